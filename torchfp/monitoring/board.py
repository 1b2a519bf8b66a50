"""TensorBoard logging."""

import os
from typing import Self

from torch import Tensor

from torchfp.iteration.solution import Solution, Step


class TensorBoard:
    """A callback that logs the worst sample's residual at every step, under `tag`.

    Later solves through the same callback continue the curve. `writer` is the `SummaryWriter`,
    for logging anything else. With `resume_from`, TensorBoard drops old points from that step on.
    """

    def __init__(
        self, logdir: str | os.PathLike[str], tag: str = "solve", *, resume_from: int | None = None
    ):
        from torch.utils.tensorboard import SummaryWriter  # slow to import, and rarely needed

        self.writer = SummaryWriter(os.fspath(logdir), purge_step=resume_from)
        self.tag, self._steps = tag, 0

    def __call__(self, step: Step) -> None:
        self._steps += 1
        worst = step.residual.max()
        self.writer.add_scalar(f"{self.tag}/residual", worst, self._steps)
        self.writer.add_scalar(
            f"{self.tag}/log10_residual", worst.clamp_min(1e-20).log10(), self._steps
        )

    def log_solution(self, solution: Solution, step: int = 0) -> None:
        """Log the certificate, φ, and the forward and (once it has run) backward step counts."""
        self.writer.add_text(f"{self.tag}/certificate", str(solution.certificate), step)
        self.log_counts(solution, step)

    def log_counts(self, solution: Solution, step: int) -> None:
        """The numbers of `log_solution`, without the text."""
        backward = solution.backward.iterations
        values = {
            "phi": solution.certificate.phi,
            "forward_iterations": solution.iterations.max(),
            "backward_iterations": None if backward is None else backward.max(),
        }
        for name, value in values.items():
            if value is not None:
                self.writer.add_scalar(f"{self.tag}/{name}", value, step)

    def log_image(self, name: str, image: Tensor, step: int = 0) -> None:
        """Log the first sample of a (B, C, H, W) batch in [0, 1], thinned to about 1024 pixels."""
        stride = -(-max(image.shape[-2:]) // 1024)
        shown = image[0, : 3 if image.shape[1] == 3 else 1, ::stride, ::stride].detach()
        shown = shown.abs() if shown.is_complex() else shown
        self.writer.add_image(f"{self.tag}/{name}", shown.float().nan_to_num().clamp(0, 1), step)

    def close(self) -> None:
        self.writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
