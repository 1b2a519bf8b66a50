"""Residuals as a list, or as a progress bar."""

from contextlib import AbstractContextManager

from torch import Tensor
from tqdm import tqdm

from torchfp._support._plain_text import plain
from torchfp.iteration.solution import Step


class History:
    """A callback that keeps each step's per-sample residual in `residuals`."""

    def __init__(self) -> None:
        self.residuals: list[Tensor] = []

    def __call__(self, step: Step) -> None:
        self.residuals.append(step.residual)


class ProgressBar(AbstractContextManager["ProgressBar"]):
    """A callback that shows steps and the residual on stderr, once a solve has run `delay` seconds.

    Pass `tiles` as `progress=` to `restore`, and it counts a large image's tiles instead.

    Args:
        description: the bar's label.
    """

    def __init__(self, description: str = "solving", delay: float = 2.0):
        self._bar = tqdm(
            desc=plain(description), unit="step", leave=False, delay=delay, mininterval=0.5
        )

    def __call__(self, step: Step) -> None:
        self._bar.set_postfix_str(f"residual {step.residual.max():.1e}", refresh=False)
        self._bar.update(int(self._bar.total is None))

    def tiles(self, done: int, total: int) -> None:
        self._bar.total, self._bar.unit, self._bar.n = total, "tile", done
        self._bar.refresh()

    def close(self) -> None:
        self._bar.close()

    def __exit__(self, *exception: object) -> None:
        self.close()
