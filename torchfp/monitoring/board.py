"""TensorBoard logging."""

import math
import os
import time
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfp._support import _state
from torchfp._support._plain_text import plain
from torchfp.iteration.solution import Solution, Step


def counts(solution: Solution) -> dict[str, float | Tensor]:
    """What is logged of a solve, each for its worst sample. It reads nothing from the device."""
    backward, certificate = solution.backward.iterations, solution.certificate
    size = sum(part[0].numel() if part.dim() else 1 for part in _state.parts(solution.x))
    found = {
        "phi": certificate.phi,
        "contraction": certificate.contraction,
        "forward_iterations": solution.iterations.max(),
        "backward_iterations": None if backward is None else backward.max(),
        "final_residual": solution.residual.max(),
        "error_bound": solution.error_bound.max(),
        "error_bound_rms": solution.error_bound.max() / math.sqrt(size),
    }
    return {name: value for name, value in found.items() if value is not None}


class TensorBoard(AbstractContextManager["TensorBoard"]):
    """A callback that logs the worst sample's residual at every step, under `tag`.

    Later solves through the same callback continue the curve. `writer` is the `SummaryWriter`,
    for logging anything else. With `resume_from`, TensorBoard drops old points from that step on.

    Args:
        logdir: the folder to write to.
    """

    def __init__(
        self, logdir: str | os.PathLike[str], tag: str = "solve", *, resume_from: int | None = None
    ):
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog
        from torch.utils.tensorboard import SummaryWriter  # slow to import, and rarely needed

        # TensorBoard reads files in the order of their names, which only a later second ensures.
        if resume_from is not None and any(Path(logdir).glob(f"*.tfevents.{int(time.time())}.*")):
            time.sleep(1 - time.time() % 1)
        self.writer = SummaryWriter(os.fspath(logdir), purge_step=resume_from)
        if resume_from is not None:
            # TensorBoard ignores a run's first mark of a restart, and the first run may have none.
            events: Any = self.writer.file_writer
            events.add_event(
                Event(session_log=SessionLog(status=SessionLog.START)), step=resume_from
            )
        self.tag, self._steps = tag, max((resume_from or 0) - 1, 0)

    def __call__(self, step: Step) -> None:
        self._steps += 1
        worst = step.residual.max()
        self.writer.add_scalar(f"{self.tag}/residual", worst, self._steps)
        self.writer.add_scalar(
            f"{self.tag}/log10_residual", worst.clamp_min(1e-20).log10(), self._steps
        )

    def log_solution(self, solution: Solution, step: int = 0) -> None:
        """Log the certificate, φ, the error bound, and the forward and backward step counts."""
        self.writer.add_text(f"{self.tag}/certificate", str(solution.certificate), step)
        self.log_counts(solution, step)

    def log_counts(self, solution: Solution, step: int) -> None:
        """The numbers of `log_solution`, without the text."""
        for name, value in counts(solution).items():
            if math.isfinite(value):
                self.writer.add_scalar(f"{self.tag}/{name}", value, step)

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
