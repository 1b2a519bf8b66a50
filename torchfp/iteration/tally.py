"""Which samples have stopped, and the result that each had then."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfp._support import _state, _transforms
from torchfp.iteration.plan import Outcome, Plan, Trial

_RUNNING, _CONVERGED, _BLEW_UP, _ALARM = range(4)


def check_interval(device: torch.device) -> int:
    """Steps between stopping checks. Each makes the host wait for an accelerator."""
    return 1 if device.type == "cpu" else 8


def relative(size: Tensor, scale: Tensor) -> Tensor:
    ratio = (size / scale).masked_fill(size == 0, 0)
    return ratio.masked_fill(~(size + scale).isfinite(), math.nan)


class Tally:
    """Keeps each sample's result as of the step at which it stops, as it would be alone.

    Between checks this is all tensor work. A check reads the device once.
    """

    def __init__(self, plan: Plan, x0: Tensor):
        self.plan, self.readable = plan, plan.early and _state.is_concrete(x0)
        steps = plan.check_every or check_interval(x0.device)
        self.interval = -(-steps // plan.test_every) * plan.test_every
        # Under `vmap` a code that stays the same does not show that no mapped entry has stopped.
        self.reads_every_test = (
            self.readable and self.interval == plan.test_every and not _transforms.active()
        )
        self.kept: tuple[Tensor, Outcome] | None = None
        self.codes = [_RUNNING] * len(x0) if self.readable else []

    def running(self) -> list[int]:
        """The samples that had not stopped at the last check."""
        return [i for i, code in enumerate(self.codes) if code == _RUNNING]

    def _status(self, trial: Trial) -> Tensor:
        passed = self.plan.stop(trial)
        if trial.n < self.plan.min_iter:  # cut short before its lasting operator
            passed = torch.zeros_like(passed)
        if self.kept is not None:
            passed = passed & (self.kept[0] == _RUNNING)
        for confirm in self.plan.confirm:
            if self.reads_every_test and not passed.any():
                break
            with torch.no_grad():
                passed = passed & confirm(trial)
        status = torch.where(trial.size + trial.scale < math.inf, passed, _BLEW_UP)
        if self.kept is not None:
            status = torch.where(self.kept[0] != _RUNNING, self.kept[0], status)
        return status if self.plan.alarm is None else status.masked_fill(self.plan.alarm, _ALARM)

    def record(self, trial: Trial) -> Outcome | None:
        """The outcome of the whole solve, if this step ends it."""
        status, final = self._status(trial), trial.n + 1 == self.plan.max_iter
        checking = self.readable and (final or (trial.n + 1) % self.interval == 0)
        staggered = any(self.codes)  # a running sample has the code 0
        if checking:
            before, self.codes = self.codes, _transforms.read_least(status)
            if self.reads_every_test and self.codes == before and not final:
                return None  # nobody stopped at this step, so there is nothing to copy

        x, size, scale = trial.x, trial.size, trial.scale
        steps = torch.full_like(status, trial.n + 1)
        if self.kept is not None:
            done, old = self.kept[0] != _RUNNING, self.kept[1]
            x = _state.where(done, old.state, x)
            steps, size, scale = _state.where(
                done, (old.iterations, old.size, old.scale), (steps, size, scale)
            )
        outcome = Outcome(
            state=x,
            converged=status == _CONVERGED,
            iterations=steps,
            size=size,
            scale=scale,
            last=trial.n,
            precision=_state.parts(trial.image)[0].dtype,
        )
        self.kept = status, outcome
        if not (final or (checking and _RUNNING not in self.codes)):
            return None
        return replace(
            outcome,
            failed=self.running(),
            blew_up=[i for i, code in enumerate(self.codes) if code == _BLEW_UP],
            alarmed=_ALARM in self.codes,
            staggered=staggered,
        )
