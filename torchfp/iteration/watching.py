"""Showing each step to the callbacks, and keeping its answer."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfp._support import _state, _transforms
from torchfp._support._state import State
from torchfp._support._steady import buffers_kept
from torchfp.iteration import coupling, derivatives
from torchfp.iteration.accuracy import Accuracy
from torchfp.iteration.plan import Outcome, Trial
from torchfp.iteration.settings import Settings
from torchfp.iteration.solution import Step
from torchfp.iteration.tally import relative
from torchfp.operators.base import Operator


class Watcher:
    def __init__(
        self, layers: Sequence[Operator], settings: Settings, accuracy: Accuracy, one_sample: bool
    ):
        self.layers, self.settings, self.accuracy = layers, settings, accuracy
        self.one_sample = one_sample
        self.states: list[State] = []

    def _answer(self, x: State, n: int) -> State:
        if (answer := self.accuracy.bound.answer) is not None:
            with buffers_kept(self.layers):
                x = answer(x, self.accuracy.step(n))
        return coupling.drop_batch(x) if self.one_sample else x

    def objective(self, answer: State) -> Tensor | None:
        if (function := self.accuracy.bound.objective) is None:
            return None
        with buffers_kept(self.layers):
            return function(answer)

    def __call__(self, trial: Trial, result: State, guarded: Tensor | None) -> None:
        if self.settings.keep_iterates:
            self.states[trial.n :] = [result]  # a solve that starts again replaces its steps
        if self.settings.callback is None:
            return
        n, size, result = trial.n, trial.size, _state.detach(result)

        def objective(x: State) -> Tensor | None:
            if trial.value is not None:
                return trial.value
            return self.objective(coupling.add_batch(x) if self.one_sample else x)

        step = Step(
            n=n,
            state=_state.detach(trial.x),
            residual=relative(size, trial.scale),
            absolute_residual=size,
            safeguarded=torch.zeros_like(size, dtype=torch.bool) if guarded is None else guarded,
            answer=torch.no_grad()(lambda: self._answer(result, n)),
            function=torch.no_grad()(objective),
        )
        self.settings.callback(step)

    def iterates(self, outcome: Outcome) -> list[State]:
        """The answers before the last. On the way to an equilibrium no step was recorded, so each
        gets the gradient of one step from there, which is run again only if a loss uses it.
        """
        states, apply = self.states[:-1], self.accuracy.bound.apply
        if states and not self.settings.unrolled and _state.is_concrete(outcome.iterations):
            # A GPU's loop runs on until its next check.
            states = states[: -_transforms.read_least(-outcome.iterations.max()) - 1]
        if states and not self.settings.unrolled and torch.is_grad_enabled():
            if _transforms.can_recompute(_state.parts(outcome.state)[0]):
                apply = derivatives.recomputed(apply, self.layers)
            with buffers_kept(self.layers):
                states = [
                    derivatives.with_gradient_of(x, apply(x, self.accuracy.step(n)))
                    for n, x in enumerate(states)
                ]
        return [self._answer(x, n) for n, x in enumerate(states)]
