"""`AffineHullIteration`: the module that configures and runs the loop."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import nn

from torchfp._support import _internals, _parameters, _state, _transforms, _warnings
from torchfp._support._parameters import Learnable, Scalar
from torchfp._support._state import State
from torchfp._support._steady import buffers_kept
from torchfp.hulls import Anderson, Hull, Memoryless, Nesterov, Window
from torchfp.hulls.base import Setting
from torchfp.iteration import coupling, observers, sensitivity
from torchfp.iteration.certificate import (
    Certificate,
    Survey,
    certify,
    of_descent,
    over_relaxed,
    survey,
)
from torchfp.iteration.checks import check_sharding, check_state
from torchfp.iteration.gradients import Checkpointed, Gradient, Implicit, LastSteps
from torchfp.iteration.run import Run
from torchfp.iteration.settings import Settings
from torchfp.iteration.solution import Callback, Solution, as_one
from torchfp.operators.arguments import packed, together
from torchfp.operators.base import Operator, as_operator
from torchfp.operators.descent import descending
from torchfp.operators.drive import Occasion
from torchfp.operators.network import AveragedNetwork, read_again, traced_once


@dataclass(frozen=True, kw_only=True)
class _Call:
    """What one call asks for, beyond the solver's settings."""

    reports: bool = True
    callback: Callback | None = None
    tol: float | None = None
    max_iter: int | None = None


class AffineHullIteration(nn.Module):
    """Algorithm 1 of Combettes and Glaudin: xₙ₊₁ = x̄ₙ + λₙ(T x̄ₙ − x̄ₙ), x̄ₙ = Σⱼ μₙⱼ xⱼ.

    Args:
        layers: the operators of T, applied left to right. A plain callable runs uncertified.
        hull: the array μ. Left out, an accelerated one that can be certified.
        relaxation: λ in (0, 1/φ]: a number, a schedule n -> λ, or a `Learnable`.
        mode: "equilibrium" iterates to the tolerance and differentiates implicitly; "unrolled"
            takes exactly `max_iter` steps and differentiates through them.
        max_iter: the most steps to take.
        tol, atol: a sample stops when ‖T x̄ − x̄‖ ≤ atol + tol·‖T x̄‖, unless an offset or a flat
            region could be what makes that ratio small.
        gradient: a rule from `torchfp.gradients`, in place of the mode's own.
        test_every: steps between stopping tests. For a cheap operator, fewer tests save time.
        check_every: steps between reads of the stopping test; 1 on CPU and 8 on CUDA by default.
            It does not change the result.
        strict: False lets a relaxation above 1/φ run, uncertified.
        max_error: stop when `Solution.error_bound` is at most this, in place of `tol` and `atol`.
            The layers must be a contraction.
        batched: False says that the whole state is one sample, such as the nodes of a graph. The
            layers get it as it is, and the report has one entry.
        compiled: run the steps of an equilibrium through `torch.compile`, three to five at a time,
            with the hull and the stopping test. The first solve at each shape waits for it.
        precision: "mixed" takes the early steps of an equilibrium in bfloat16, where the hardware
            has it. The last steps, the stopping test and the error bound stay in full precision.
        keep_iterates: `Solution.iterates` holds the answer after each step, for losses on them.
            Unrolled, their gradients are exact. At equilibrium each has that of one step from
            there, and the last is `x`.

    >>> import torchfp as fp
    >>> step = fp.GradientStep(lambda x, y: x - y, step_size=0.5, lipschitz=1.0)
    >>> solver = AffineHullIteration([step, fp.operators.Box(0.0, 1.0)])
    >>> solver(torch.zeros(1, 3), torch.tensor([[-1.0, 0.5, 2.0]])).round(decimals=3)
    tensor([[0.0000, 0.5000, 1.0000]])
    >>> solver.certificate().guaranteed
    True
    """

    # For a solver that was pickled before it had them.
    precision, keep_iterates, _chosen_hull = "full", False, False
    _void: torch.Tensor | None = (
        None  # samples whose data stand in for NaN, as their answer then is
    )

    def __init__(
        self,
        layers: Iterable[Callable[..., State]] | Callable[..., State],
        hull: Hull | None = None,
        relaxation: Scalar | None = None,
        mode: Literal["equilibrium", "unrolled"] = "equilibrium",
        max_iter: int = 500,
        tol: float = 1e-5,
        atol: float = 0.0,
        *,
        gradient: Gradient | None = None,
        test_every: int = 1,
        check_every: int | None = None,
        strict: bool = True,
        max_error: float | None = None,
        batched: bool = True,
        compiled: bool = False,
        precision: Literal["full", "mixed"] = "full",
        keep_iterates: bool = False,
    ):
        super().__init__()
        listed = layers if isinstance(layers, Iterable) else [layers]
        operators = [as_operator(layer) for layer in listed]
        self.layers: Any = nn.ModuleList(operators)
        if not operators:
            raise ValueError("at least one layer is needed")
        if hull is not None and not isinstance(hull, Hull):
            raise TypeError(f"hull must be an instance such as fp.hulls.Anderson(5), got {hull!r}")
        self.mode, self.max_iter, self.tol, self.atol = mode, max_iter, tol, atol
        self.gradient, self.strict = gradient, strict
        self.test_every, self.check_every = test_every, check_every
        self.max_error, self.batched, self.compiled = max_error, batched, compiled
        self.precision, self.keep_iterates, self._chosen_hull = (
            precision,
            keep_iterates,
            hull is not None,
        )
        self._check_options()

        known = survey(operators, 1.0, max_iter)
        phi = known.facts.alpha and max(known.by_alphas.phis)
        if relaxation is None:
            # A merely nonexpansive T is best averaged halfway.
            halfway = hull is None and phi and _setting(known, mode).reaches_limit
            relaxation = 0.5 if halfway else 1.0
        self.relaxation = _parameters.checked(relaxation, "relaxation")
        if isinstance(self.relaxation, Learnable) and phi is not None and strict:
            self.relaxation.confine(1 / phi, "relaxation")
        found = self._survey()
        self.hull = hull if hull is not None else _fastest_hull(found, mode)
        if phi is not None:
            self.hull.confine(found.by_alphas)
        if not descending(operators):  # whose certificate runs its network
            self.certificate()

    def _check_options(self) -> None:
        if self.mode not in ("equilibrium", "unrolled"):
            raise ValueError(f'mode must be "equilibrium" or "unrolled", got {self.mode!r}')
        if self.precision not in ("full", "mixed"):
            raise ValueError(f'precision must be "full" or "mixed", got {self.precision!r}')
        if self.precision == "mixed" and self.mode == "unrolled":
            raise ValueError(
                'precision="mixed" needs mode="equilibrium": early steps in bfloat16 would change '
                "what an unrolled model computes"
            )
        _parameters.count(self.max_iter, "max_iter")
        _parameters.count(self.test_every, "test_every")
        if self.check_every is not None:
            _parameters.count(self.check_every, "check_every")
        if not (self.tol >= 0 and self.atol >= 0):
            raise ValueError(f"tol and atol must be at least 0, got {self.tol} and {self.atol}")
        if self.max_error is not None:
            _parameters.positive(self.max_error, "max_error")
        own = Implicit if self.mode == "equilibrium" else Checkpointed
        if self.gradient is not None and not isinstance(self.gradient, own | LastSteps):
            raise ValueError(
                f"in {self.mode} mode, gradient must be fp.gradients.{own.__name__}(), "
                f"LastSteps(k) or JacobianFree(), got {self.gradient!r}"
            )

    def _survey(self, max_iter: int | None = None) -> Survey:
        if descending(self.layers) and (self.relaxation != 1 or self.precision != "full"):
            raise ValueError(
                "a line search finds the length of its own steps, and compares values in full "
                "precision; leave out relaxation and precision"
            )
        found = survey(self.layers, self.relaxation, max_iter or self.max_iter)
        if self.strict and (problem := over_relaxed(found)) is not None:
            raise ValueError(f"{problem}; pass strict=False to run it uncertified")
        return found

    def certificate(self) -> Certificate:
        """Whether the theory guarantees convergence, and on what assumptions."""
        found = self._survey()
        if (descent := descending(self.layers)) is not None:
            return of_descent(descent.smoothness())
        # Before a solve, the first further argument may come by position or under its name.
        parts = [part for part in self.layers.modules() if isinstance(part, Operator)]
        names = dict.fromkeys([None, *(part._takes().first for part in parts)])
        each = [self._certify(found, Occasion(keyword=name)) for name in names]
        return max(each, key=lambda certificate: certificate.sensitivity or math.inf)

    def _certify(self, found: Survey, at: Occasion) -> Certificate:
        if (descent := descending(self.layers)) is not None:
            return of_descent(descent.smoothness())
        certificate = certify(found, self.hull, self.relaxation)
        if torch.compiler.is_compiling() or over_relaxed(found) is not None:
            return certificate
        if self.mode == "equilibrium":
            constant = sensitivity.at_equilibrium(self.layers, found, at)
            return sensitivity.with_sensitivity(certificate, found, constant, at)
        if type(self.hull) is not Memoryless:
            return certificate
        constant = sensitivity.unrolled(self.layers, found, at, self.relaxation)
        return sensitivity.with_sensitivity(certificate, found, constant, at, "the start x0")

    def forward(self, x0: State, *data: Any, **named: Any) -> State:
        """The answer alone.

        `data`, such as a measurement y, goes to the layers that take it, by position or by keyword.
        """
        return self._call(x0, data, named, _Call(reports=False))

    def solve(
        self,
        x0: State,
        *data: Any,
        callback: Callback | Iterable[Callback] | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        **named: Any,
    ) -> Solution:
        """The answer with its report.

        `x0` may be an earlier `Solution`, for a warm start. `callback`, or each of a list of them,
        is called after every step. `tol` and `max_iter` hold for this call alone.
        """
        if tol is not None and not tol >= 0:
            raise ValueError(f"tol must be at least 0, got {tol}")
        steps = None if max_iter is None else _parameters.count(max_iter, "max_iter")
        return self._call(
            x0, data, named, _Call(callback=as_one(callback), tol=tol, max_iter=steps)
        )

    def check(self, x0: State, *data: Any, **named: Any) -> None:
        """Raise `ValueError` if, near `x0`, the layers break what a solve relies on.

        That is that they give the same twice, and that each row of dimension 0 is a sample of its
        own. The second needs a batch of two or more. A pass is no proof.
        """
        check_state(x0, self.batched)
        with torch.no_grad(), traced_once(), buffers_kept(self.layers):
            coupling.check(self.layers, x0, packed(data, named), self.batched)

    def _call(self, x0: State, data: tuple[Any, ...], named: dict[str, Any], call: _Call) -> Any:
        x0 = x0.state if isinstance(x0, Solution) else x0
        in_pieces = torch.compiler.is_compiling() and not _internals.is_exporting()
        if (backend := _internals.outer_compiler() if in_pieces else None) is not None:
            # A graph can neither stop early nor turn TF32 off, so such a loop stays outside it.
            if self.mode == "equilibrium":
                return torch.compiler.disable(self._eagerly)(x0, data, named, call, backend)
            if any(isinstance(layer, AveragedNetwork) for layer in self.layers.modules()):
                torch.compiler.disable(read_again)(self.layers)
        run = self._run if torch.compiler.is_compiling() else self._eagerly
        return run(x0, data, named, call, None)

    def _eagerly(self, *arguments: Any) -> Any:
        check_sharding(self.layers)
        with traced_once():
            return self._run(*arguments)

    def _check_data(self, data: tuple[Any, ...], named: dict[str, Any]) -> None:
        wanted = together([layer._takes() for layer in self.layers])
        if wanted.names is not None and (unknown := sorted(set(named) - wanted.names)):
            raise TypeError(f"no layer takes an argument named {unknown[0]}")
        if wanted.count is not None and len(data) > wanted.count:
            _warnings.warn(
                f"the layers take {wanted.count} further arguments by position, so the last "
                f"{len(data) - wanted.count} of those given are not used. A parameter that has a "
                "default takes its value only by keyword",
            )

    def _run(
        self,
        x0: State,
        data: tuple[Any, ...],
        named: dict[str, Any],
        call: _Call,
        backend: int | None,
    ) -> Any:
        """`backend` is that of a `torch.compile` around this call, which then compiles one step."""
        self._check_options()
        check_state(x0, self.batched)
        watchers = observers.interests(self)
        callbacks = [call.callback, *(each.callback for each in watchers)]
        if not torch.compiler.is_compiling():
            self._check_data(data, named)
        compiler = None
        if backend is not None:
            compiler = functools.partial(torch.compile, backend=_internals.backend_of(backend))
        settings = Settings(
            hull=self.hull,
            chosen_hull=self._chosen_hull,
            relaxation=self.relaxation,
            unrolled=self.mode == "unrolled",
            max_iter=call.max_iter or self.max_iter,
            tol=self.tol if call.tol is None else call.tol,
            atol=self.atol,
            max_error=self.max_error if call.tol is None else None,
            gradient=self.gradient,
            test_every=self.test_every,
            check_every=self.check_every,
            batched=self.batched,
            compiled=self.compiled,
            outer_compiler=compiler,
            mixed=self.precision == "mixed",
            keep_iterates=self.keep_iterates,
            reports=call.reports or any(each.reports for each in watchers),
            callback=as_one(c for c in callbacks if c is not None) if watchers else call.callback,
        )
        found = self._survey(call.max_iter)
        run = Run(self.layers, settings, found, packed(data, named), self._void)
        x = run.answer(x0)
        solution = self._report(run, x0, data, named) if settings.reports else None
        for watcher in watchers:
            watcher.done(run.glance(lambda: certify(found, self.hull, self.relaxation), solution))
        return solution if call.reports else x

    def _report(
        self, run: Run, x0: State, data: tuple[Any, ...], named: dict[str, Any]
    ) -> Solution:
        found = run.found
        keyword, y = (None, data[0]) if data else next(iter(named.items()), (None, None))
        reads = self.mode == "equilibrium" and _state.has_values(_state.parts(x0)[0])
        reads = reads and not _transforms.active()
        at = Occasion(x=x0, y=y, keyword=keyword, named=tuple(named), reads=reads)
        solution = run.report(self._certify(found, at))
        if found.facts.evidence not in ("declared", "estimated") or torch.compiler.is_compiling():
            return solution
        # A layer may check what was declared of it when it first runs.
        if (found := self._survey(run.settings.max_iter)).facts.evidence != "unknown":
            return solution
        certificate = certify(found, self.hull, self.relaxation)
        return replace(solution, certificate=certificate, error_bound=None)  # type: ignore[arg-type]

    def extra_repr(self) -> str:
        text = f"mode={self.mode!r}, relaxation={_parameters.describe(self.relaxation)}, "
        text += f"max_iter={self.max_iter}, tol={self.tol:g}"
        return text + (f", gradient={self.gradient}" if self.gradient else "")


def _setting(found: Survey, mode: str) -> Setting:
    return found.setting if mode == "equilibrium" else found.by_alphas


def _fastest_hull(found: Survey, mode: str) -> Hull:
    if found.facts.alpha is None:
        return Memoryless()
    if _setting(found, mode).reaches_limit:
        return Window([0.5, 0.5])
    # Anderson's extrapolation needs one fixed operator, and is costly to differentiate through.
    steady = len(found.setting.phis) == 1 and found.facts.error_decay is None
    return Anderson() if mode == "equilibrium" and steady else Nesterov()
