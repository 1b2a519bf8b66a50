"""TensorBoard logging."""

import math
import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfp._support import _state
from torchfp._support._plain_text import plain
from torchfp.iteration.solution import Solution, Step


def error_bounds(solution: Solution) -> dict[str, Tensor]:
    """Of the worst sample: in all, and for each entry."""
    entries = sum(part.numel() for part in _state.parts(solution.x)) / len(solution.error_bound)
    worst = solution.error_bound.max()
    return {"error_bound": worst, "error_bound_rms": worst / math.sqrt(max(entries, 1))}


def _norm(step: Step) -> Tensor:
    """With one residual, the whole state is one sample."""
    one = step.residual.numel() == 1
    return _state.norm(_state.each(lambda part: part[None] if one else part, step.state)).max()


class TensorBoard(AbstractContextManager["TensorBoard"]):
    """A callback that logs the worst sample's residuals and norm at every step, under `tag`.

    Later solves continue the curves, also from an earlier run in `logdir`. `writer` is the
    `SummaryWriter`, for logging anything else. With `resume_from`, TensorBoard drops old points
    from that step on.

    Args:
        logdir: the folder to write to.
    """

    def __init__(
        self, logdir: str | os.PathLike[str], tag: str = "solve", *, resume_from: int | None = None
    ):
        from torchfp.monitoring.events import Writer, last_steps  # slow to import

        self.tag, self._before = tag, last_steps(Path(logdir))
        self.writer = Writer(os.fspath(logdir), purge_step=resume_from)
        if resume_from is not None:
            self._before = {name: min(n, resume_from - 1) for name, n in self._before.items()}
        self._steps = max(self._last(f"{tag}/residual"), (resume_from or 0) - 1)

    def _last(self, tag: str) -> int:
        """The step at which earlier runs left `tag`."""
        return self._before.get(tag, 0)

    def _add(self, figures: dict[str, Any], step: int) -> None:
        known = {f"{self.tag}/{name}": float(v) for name, v in figures.items() if v is not None}
        self.writer.add_all(known, step)

    def __call__(self, step: Step) -> None:
        self._steps += 1
        worst, absolute = step.residual.max(), step.absolute_residual
        figures = {
            "residual": worst,
            "log10_residual": worst.clamp_min(1e-20).log10(),
            "absolute_residual": None if absolute is None else absolute.max(),
            "iterate_norm": _norm(step),
        }
        self._add(figures, self._steps)

    def log_solution(self, solution: Solution, step: int = 0) -> None:
        """Log the certificate, φ, the error bound, and the forward and backward step counts."""
        self.writer.add_text(f"{self.tag}/certificate", str(solution.certificate), step)
        self.log_counts(solution, step)

    def log_counts(self, solution: Solution, step: int) -> None:
        """The numbers of `log_solution`, without the text."""
        backward = solution.backward.iterations
        figures: dict[str, Any] = error_bounds(solution) | {
            "phi": solution.certificate.phi,
            "contraction": solution.certificate.contraction,
            "converged": solution.converged.float().mean(),
            "forward_iterations": solution.iterations.max(),
            "backward_iterations": None if backward is None else backward.max(),
            "final_residual": solution.residual.max(),
        }
        self._add({n: v for n, v in figures.items() if v is not None and math.isfinite(v)}, step)

    def log_image(self, name: str, image: Tensor, step: int = 0) -> None:
        """Log the first sample of a (B, C, H, W) batch in [0, 1], or its middle slice, thinned."""
        image = image if image.dim() == 4 else image[:, :, image.shape[2] // 2]
        stride = -(-max(image.shape[-2:]) // 1024)
        shown = image[0, : 3 if image.shape[1] == 3 else 1, ::stride, ::stride].detach()
        shown = shown.abs() if shown.is_complex() else shown
        self.writer.add_image(
            f"{self.tag}/{plain(name)}", shown.float().nan_to_num().clamp(0, 1), step
        )

    def close(self) -> None:
        self.writer.close()

    def __exit__(self, *exception: object) -> None:
        self.close()
