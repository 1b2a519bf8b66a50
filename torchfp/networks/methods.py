"""Four ways to alternate a denoiser D with the data term f = ½‖Ax − y‖²."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor, nn

from torchfp._support import _parameters, _state
from torchfp._support._parameters import Learnable, Scalar
from torchfp.hulls import Anderson, Memoryless
from torchfp.networks.base import UNROLLED_STEPS, Network, Scan
from torchfp.networks.denoising import Denoising
from torchfp.operators import Bound, Composition, Facts, Operator, Relaxed, Untied
from torchfp.operators.facts import derived
from torchfp.physics import DataGradient, DataProx, Identity
from torchfp.splitting.saddle import METRIC
from torchfp.splitting.shadow import ThreeOperator
from torchfp.splitting.step_size import with_step

Denoiser: TypeAlias = Callable[..., Tensor]
_ROOM = 0.99  # τσ‖A‖², which must stay below 1


def _data_prox(step_size: Scalar, scan: Scan) -> Operator:
    return with_step(DataProx(scan, step_size), scan.unit)


def _firm(denoiser: Operator) -> Operator:
    """A splitting method needs α ≤ ½."""
    alpha = denoiser.alpha
    return denoiser if alpha is None or alpha <= 0.5 else Relaxed(denoiser, 0.5 / alpha)


class AroundDenoiser(Network):
    """Subclasses say how a denoiser and a data step make one operator."""

    _first_step_size = 1.0

    def __init__(
        self,
        denoiser: Denoiser | Iterable[Denoiser],
        step_size: Scalar | None = None,
        *,
        tied: bool = True,
        mode: Literal["equilibrium", "unrolled"] = "equilibrium",
        **options: Any,
    ):
        super().__init__()
        listed = isinstance(denoiser, list | tuple | nn.ModuleList)
        denoisers: list[Any] = list(denoiser) if listed else [denoiser]  # type: ignore[arg-type]
        if mode == "unrolled":
            count = options.setdefault("max_iter", len(denoisers) if listed else UNROLLED_STEPS)
        elif listed or not tied:
            raise ValueError('untied steps need mode="unrolled": an equilibrium has one operator')
        count = _parameters.count(count, "max_iter") if listed or not tied else 1
        if listed and len(denoisers) != count:
            raise ValueError(f"{len(denoisers)} denoisers do not fit max_iter = {count}")
        denoisers += [copy.deepcopy(denoiser) for _ in range(count - len(denoisers))]
        self.denoisers: Any = nn.ModuleList(map(Denoising, denoisers))
        size = Learnable(self._first_step_size) if step_size is None else step_size
        sizes = [_parameters.checked(size, "step_size")]
        sizes += [copy.deepcopy(sizes[0]) for _ in range(count - 1)]
        self.step_sizes: Any = nn.ModuleList(sizes) if isinstance(size, Learnable) else sizes
        if options.get("hull") is None:
            options["hull"] = Memoryless() if mode == "unrolled" else Anderson()
            facts = self._operator(Scan(Identity(), None)).facts()
            if facts.alpha == 1 and facts.contraction is None:  # whole steps need not settle
                options.setdefault("relaxation", 0.5)
        self._keep_settings(options | {"mode": mode})

    def _step(self, denoiser: Operator, step_size: Scalar, scan: Scan) -> Operator:
        raise NotImplementedError

    def _operator(self, scan: Scan) -> Operator:
        pairs = zip(self.denoisers, self.step_sizes, strict=True)
        steps = [self._step(denoiser, size, scan) for denoiser, size in pairs]
        return steps[0] if len(steps) == 1 else Untied(steps)


class ProximalGradient(AroundDenoiser):
    """x -> D(x − c·Aᵀ(Ax − y)/‖A‖²), from the physics' first guess.

    The physics of each call enters the certificate. A complex image reaches the denoiser with its
    real parts as the first half of the channels.

    Args:
        denoiser: a `ProvedDenoiser`, an `AveragedNetwork` or another operator; a model from
            `fp.load`; or any module, which runs uncertified. One that takes a noise level gets a
            learned one, and one that takes `y` gets the first guess. A list gives one to each step.
        step_size: c, up to 2: a number or a `Learnable`. By default it is learned, from 1.
        tied: False gives each unrolled step its own copy of the denoiser and of the step size.
        mode: "equilibrium", by default with Anderson's hull and to `tol` = 1e-4; or "unrolled", by
            default for 10 plain steps.
        options: further arguments of `AffineHullIteration`.

    >>> import torchfp as fp
    >>> model = ProximalGradient(fp.networks.ProvedDenoiser())
    >>> blur = fp.physics.Blur(torch.ones(2, 2) / 4)
    >>> model.solve(torch.rand(1, 1, 8, 8), blur).certificate.evidence
    'proved'
    """

    def _step(self, denoiser: Operator, step_size: Scalar, scan: Scan) -> Operator:
        return Composition([DataGradient(scan, step_size), denoiser])


class HalfQuadratic(AroundDenoiser):
    """MoDL (Aggarwal, Mani and Jacob 2019): x -> prox_γf(D(x)), by `DataProx`.

    Args:
        denoiser, tied, mode, options: as for `ProximalGradient`.
        step_size: γ, which is MoDL's 1/λ, in units of 1/‖A‖². For spokes and rays, whose norm comes
            from frequency 0, twice the RMS gain stands for ‖A‖. By default it is learned, from 3.
    """

    _first_step_size = 3.0

    def _step(self, denoiser: Operator, step_size: Scalar, scan: Scan) -> Operator:
        return Composition([denoiser, _data_prox(step_size, scan)])


class ADMM(AroundDenoiser):
    """Plug-and-play ADMM, as Douglas–Rachford: z -> z + prox_γf(2D(z) − z) − D(z). It gives D(z).

    A denoiser whose α is above ½ is blended with the identity down to that, as the proof needs.

    Args:
        denoiser, tied, mode, options: as for `ProximalGradient`.
        step_size: γ, as for `HalfQuadratic`.
    """

    _first_step_size = 3.0

    def _step(self, denoiser: Operator, step_size: Scalar, scan: Scan) -> Operator:
        return ThreeOperator(_firm(denoiser), _data_prox(step_size, scan), None)


class _ChambollePock(Operator):
    def __init__(self, denoiser: Operator, step_size: Scalar, scan: Scan):
        super().__init__()
        self.denoiser, self.step_size, self.scan = denoiser, step_size, scan

    def facts(self, n: int = 0) -> Facts:
        return replace(derived(0.5, [self.denoiser.facts(n), self.scan.facts()]), metric=METRIC)

    def settles_at(self) -> int | None:
        return None if _parameters.is_schedule(self.step_size) else super().settles_at()

    def bind(self, *data: Any) -> Bound:
        y, physics, denoise = data[0], self.scan.bound, self.denoiser.bind(*data).apply
        self.scan._inspect(y)
        norm = physics.norm.clamp_min(1e-18)
        unit, size = (
            _state.per_sample(torch.as_tensor(self.scan.unit), y),
            _parameters.bind(self.step_size),
        )
        in_x, in_y = _state.per_sample(norm, data[1]), _state.per_sample(norm, y)

        def apply(state: tuple[Tensor, Tensor], n: int) -> tuple[Tensor, Tensor]:
            x, v = state
            moved = denoise(x - physics.adjoint(v) / in_x, n)
            miss = (physics.forward(2 * moved - x) - y) / in_y
            return moved, (v + _ROOM * miss) / (1 + _ROOM / (size(n) * unit * in_y.square()))

        return Bound(
            apply, start=lambda x: (x, torch.zeros_like(y)), answer=lambda state, n: state[0]
        )


class PrimalDual(AroundDenoiser):
    """Chambolle and Pock's method, with D as its primal prox. It needs only A and Aᵀ.

    Its equilibrium is x = D(x − γAᵀ(Ax − y)) for any γ; `ProximalGradient` allows only 2/‖A‖².
    The denoiser is blended as for `ADMM`.

    Args:
        denoiser, tied, mode, options: as for `ProximalGradient`.
        step_size: γ, as for `HalfQuadratic`.
    """

    _first_step_size = 3.0

    def _step(self, denoiser: Operator, step_size: Scalar, scan: Scan) -> Operator:
        return _ChambollePock(_firm(denoiser), step_size, scan)
