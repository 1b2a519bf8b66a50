"""Logging every solver in a model, around any training loop."""

import contextlib
import functools
import math
import os
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _parameters, _state, _transforms
from torchfp.iteration.observers import Glance, Interest, observing
from torchfp.iteration.solution import Step
from torchfp.iteration.solver import AffineHullIteration
from torchfp.iteration.tally import relative
from torchfp.monitoring import spectrum
from torchfp.monitoring.board import TensorBoard, error_bounds

_STEPS_PER_WRITE = 20


class Watch:
    """Figures stay on their device until `write` fetches all of them at once.

    Attributes:
        step: the x-axis, if a trainer sets it. It then also calls `write`. Otherwise each solver's
            solves are counted.
        validating: set by a trainer, whose validation may need gradients.
        unconverged: for each tag, the share of the samples of its equilibria in the last `write`.
    """

    def __init__(self, model: nn.Module, board: TensorBoard, detail_every: int):
        self.model, self.board, self.detail_every = model, board, detail_every
        self.step: int | None = None
        self.validating = False
        self.unconverged: dict[str, float] = {}
        self._names = {module: name for name, module in model.named_modules()}
        solving = (
            n
            for m, n in self._names.items()
            if isinstance(getattr(m, "_template", m), AffineHullIteration)
        )
        self._first = next(solving, "unnamed")
        self._counts, self._detailed = Counter[str](), dict[str, int]()
        self._waiting: dict[tuple[str, int], Tensor | float] = {}
        self._later: list[Callable[[], None]] = []
        self._equilibria, self._lock = set[str](), threading.Lock()

    def _name(self, solver: nn.Module) -> str | None:
        """A network's own solver, and the one of `restore`, are made anew for each call."""
        if (owner := getattr(solver, "_stands_for", solver)) in self._names:
            return self._names[owner]
        return "unnamed" if any(part in self._names for part in solver.modules()) else None

    def note(self, tag: str, step: int, **figures: Tensor | float | None) -> None:
        with self._lock:  # a GPU's backward pass has a thread of its own
            self._waiting |= {(f"{tag}/{n}", step): v for n, v in figures.items() if v is not None}

    def __call__(self, solver: nn.Module) -> Interest | None:
        if _transforms.active() or (name := self._name(solver)) is None:
            return None
        ending = "" if name == self._first else f"/{name}"
        training = torch.is_grad_enabled() and not self.validating
        tag = ("train" if training else "eval") + ending
        self._counts[tag] += 1
        if (step := self.step) is None:
            step = self.board._last(f"{tag}/converged") + self._counts[tag]
            if self._counts[tag] % _STEPS_PER_WRITE == 0:
                self.write()
        # It follows from a trainer's step alone, since a callback can change how a solve rounds.
        due = (
            self.validating
            or (self.step or self._counts[tag]) % self.detail_every == 1 % self.detail_every
        )
        if not due or self._detailed.get(tag) == step:
            return Interest(done=functools.partial(self._glance, tag, step))
        self._detailed[tag], curve = step, list[Tensor]()

        def on_step(seen: Step) -> None:
            curve.append(seen.residual.max())

        def done(glance: Glance) -> None:
            self._glance(tag, step, glance)
            self._detail(tag, step, glance, curve)

        # A callback would take a compiled solve off its graph.
        return Interest(done=done, reports=True, callback=None if solver.compiled else on_step)

    def _glance(self, tag: str, step: int, glance: Glance) -> None:
        if not _state.is_concrete(glance.size):
            return
        self._equilibria |= set() if glance.unrolled else {f"{tag}/converged"}
        certificate = glance.certificate()
        self.note(
            tag,
            step,
            converged=glance.converged.float().mean(),
            forward_iterations=glance.iterations.max(),
            final_residual=relative(glance.size, glance.scale).max(),
            absolute_residual=glance.size.max(),
            iterate_norm=glance.scale.max(),
            objective=None if glance.objective is None else glance.objective.mean(),
            phi=certificate.phi,
            contraction=certificate.contraction,
        )
        backward = glance.backward  # and not the solve, which the hook would keep alive

        def after_backward() -> None:
            found = [w.grad for w in self.model.parameters() if w.grad is not None]
            own = [g.to_local() if hasattr(g, "to_local") else g for g in found]  # of FSDP
            self.note(tag, step, gradient_norm=nn.utils.get_total_norm(own) if own else None)
            if backward.converged is not None and backward.iterations is not None:
                share, steps = backward.converged.float().mean(), backward.iterations.max()
                self.note(tag, step, backward_converged=share, backward_iterations=steps)

        def on_gradient(_: Tensor) -> None:
            # Queued from the queue, it comes after the callbacks that gather the gradients.
            _internals.after_backward(lambda: _internals.after_backward(after_backward))

        for part in [part for part in _state.parts(glance.x) if part.grad_fn is not None][:1]:
            part.register_hook(on_gradient)

    def _detail(self, tag: str, step: int, glance: Glance, curve: list[Tensor]) -> None:
        if glance.solution is None or not _state.is_concrete(glance.size):
            return
        self.note(tag, step, **error_bounds(glance.solution))
        text, name = str(glance.solution.certificate), f"{tag}/curve_log10_residual"
        self._later.append(lambda: self.board.writer.add_text(f"{tag}/certificate", text, step))
        first = self.board._last(name) + self._counts[name] + 1
        self._counts[name] += len(curve)
        logarithms = torch.stack(curve).clamp_min(1e-20).log10() if curve else ()
        for place, value in enumerate(logarithms, first):
            self.note(tag, place, curve_log10_residual=value)
        if torch.is_inference_mode_enabled() or (jacobian := glance.jacobian()) is None:
            return
        model = spectrum.small_model(jacobian, glance.state)
        self._later.append(lambda: self.note(tag, step, spectral_radius=spectrum.radius(model)))

    def write(self) -> None:
        """This waits for the device."""
        while self._later:
            self._later.pop(0)()
        with self._lock:
            waiting, self._waiting = self._waiting, {}
        places = defaultdict(list)
        for key, value in waiting.items():
            if isinstance(value, Tensor):
                places[value.device].append(key)
        for keys in places.values():
            values = torch.stack([waiting[key].detach().float() for key in keys])  # type: ignore[union-attr]
            waiting |= zip(keys, values.tolist(), strict=True)
        steps, shares = (
            defaultdict[int, dict[str, float]](dict),
            defaultdict[str, list[float]](list),
        )
        for (tag, step), value in waiting.items():
            steps[step] |= {tag: float(value)} if math.isfinite(value) else {}
            shares[tag] += [1 - float(value)] * (tag in self._equilibria)
        self.unconverged = {tag: sum(each) / len(each) for tag, each in shares.items() if each}
        for step, scalars in sorted(steps.items()):
            self.board.writer.add_all(scalars, step)


@contextlib.contextmanager
def watch(
    model: nn.Module, logdir: str | os.PathLike[str], *, detail_every: int = 100
) -> Iterator[None]:
    """Log to TensorBoard each solve that `model` makes in the block, in this thread.

    Solves with gradient go under `train`, and others under `eval`. Each solver counts its own
    solves, and goes on from where `logdir` left off. [The tags](tensorboard.md) are written every
    20 solves, and only then is a GPU waited for.

    Args:
        model: any module with solvers or networks in it.
        logdir: the folder to write to.
        detail_every: solves between the costlier figures: the spectral radius, the error bound,
            the certificate and one solve's whole curve.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"watch takes a torch module, got {type(model).__name__}")
    every = _parameters.count(detail_every, "detail_every")
    with TensorBoard(logdir) as board, observing(watcher := Watch(model, board, every)):
        try:
            yield
        finally:
            watcher.write()
