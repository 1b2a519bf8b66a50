"""What a run shows: the progress bar, validation and TensorBoard."""

import math
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from tqdm import tqdm

from torchfp.layers.bank.filters import normalised
from torchfp.lipschitz.parametrization import SpectralNorm
from torchfp.monitoring.board import TensorBoard
from torchfp.monitoring.metrics import psnr
from torchfp.monitoring.watching import Watch
from torchfp.physics import Physics
from torchfp.training.batches import Batch
from torchfp.training.objective import Objective, is_scored, predict

_DETAIL_EVERY = 100


@torch.no_grad()
def norm_bounds(model: nn.Module) -> dict[str, Tensor | float]:
    """Of each constrained layer: the bound in use, and the one on its stored weight."""
    found: dict[str, Tensor | float] = {}
    for name, module in model.named_modules():
        if hasattr(module, "raw_filters"):
            filters, stored = normalised(module.raw_filters())
            tag = f"{name}/filters".lstrip("/")
            found |= {tag: normalised(filters)[1], f"{tag}_before_rescaling": stored}
        elif parametrize.is_parametrized(module, "weight"):
            chain = module.parametrizations["weight"]
            if isinstance(last := chain[-1], SpectralNorm) and len(chain) == 1:
                found |= {
                    name: last.bound,
                    f"{name}_before_rescaling": last.norm_bound(chain.original),
                }
    return found


class Report:
    def __init__(self, model: nn.Module, folder: Path, first: int, last: int):
        self.board = TensorBoard(folder, "train", resume_from=first + 1)
        self.watch = Watch(model, self.board, _DETAIL_EVERY)
        self.bar = tqdm(total=last, initial=first, unit="step", mininterval=1.0)
        self._shown, self._said = dict[str, str](), set[str]()

    def note_loss(self, step: int, label: str, loss: float, score: float) -> None:
        self.watch.note("train", step, loss=loss, **{f"psnr_{label}": score})
        self._shown["loss"] = f"{loss:.4g}"
        self.bar.set_postfix(self._shown, refresh=False)

    def flush(self) -> None:
        """A solve's own warning would come at every step, so each solver is spoken of once."""
        self.watch.write()
        for tag, share in self.watch.unconverged.items():
            if share > 0.5 and tag not in self._said:
                self._said.add(tag)
                self.bar.write(
                    f"step {self.watch.step}: {share:.0%} of the solves did not converge, so their "
                    f"answers and gradients are inexact; see {tag} in TensorBoard"
                )

    def validate(
        self, step: int, objective: Objective, held_out: dict[str, Iterable[Batch]]
    ) -> None:
        """Score the model as it would be used: in eval mode, and a prior with default settings."""
        model = objective.model
        modes = {module: module.training for module in model.modules()}
        model.eval()
        self.watch.validating = True
        for label, batches in held_out.items():
            with objective.without_training():
                figures = [self._score(step, objective, b, i) for i, b in enumerate(batches)]
            loss, score = torch.stack(figures).mean(0).tolist()
            self.watch.note("validation", step, **{f"psnr_{label}": score, f"loss_{label}": loss})
            self._shown[label] = f"loss {loss:.4g}" if math.isnan(score) else f"{score:.2f} dB"
            said = f"loss {loss:.4g}" if math.isnan(score) else f"PSNR {score:.3f} dB"
            self.bar.write(f"step {step}: validation {said} ({label})")
        for module, mode in modes.items():
            module.training = mode
        self.watch.validating = False
        self.watch.note("norm_bound", step, **norm_bounds(model))
        self.flush()

    def _score(self, step: int, objective: Objective, batch: Batch, index: int) -> Tensor:
        """The loss, and the PSNR or NaN."""
        x, truth, y, physics = (
            predict(objective.model, batch, None),
            batch.truth,
            batch.y,
            batch.physics,
        )
        if index == 0 and isinstance(x, Tensor) and x.dim() in (4, 5) and y is not None:
            start = physics.frame(physics.first_guess(y)) if isinstance(physics, Physics) else y
            panels = [image for image in (start, x, truth) if is_scored(x, image)]
            panels = [image.abs() if image.is_complex() else image for image in panels]
            self.board.log_image(f"{batch.label}_input_result_truth", torch.cat(panels, -1), step)
        loss = objective.of(x, batch)[0].mean()
        scored = truth is not None and is_scored(x, truth)
        score = psnr(x, truth).clamp(max=120).mean() if scored else loss * torch.nan
        return torch.stack([loss.float(), score.float()]).detach()

    def close(self) -> None:
        self.bar.close()
        self.board.close()
