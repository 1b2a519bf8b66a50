"""What a run shows: the progress bar, validation and TensorBoard."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from tqdm import tqdm

from torchfp.iteration.solution import Solution
from torchfp.iteration.solver import observing
from torchfp.layers.bank.filters import normalised
from torchfp.lipschitz.parametrization import SpectralNorm
from torchfp.monitoring.board import TensorBoard, counts
from torchfp.physics import Physics
from torchfp.training.batches import Batch
from torchfp.training.objective import predict, squared_errors


@contextlib.contextmanager
def solutions_of(model: nn.Module) -> Iterator[dict[str, Solution]]:
    """The last solve of each solver that runs in the block, by tag. The first one is "train"."""
    names, found = {module: name for name, module in model.named_modules()}, dict[str, Solution]()
    tags: dict[str, str] = {}

    def note(solver: nn.Module, solution: Solution) -> None:
        name = names.get(solver, "unnamed")
        found[tags.setdefault(name, f"train/{name}" if tags else "train")] = solution

    with observing(note):
        yield found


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
    """Numbers stay on the device until `flush` fetches all of them at once."""

    def __init__(self, folder: Path, first: int, last: int):
        self.board = TensorBoard(folder, "train", resume_from=first + 1)
        self.bar = tqdm(total=last, initial=first, unit="step", mininterval=1.0)
        self._shown: dict[str, str] = {}
        self._waiting: list[tuple[str, int, Tensor]] = []

    def note_solves(self, step: int, solutions: dict[str, Solution]) -> None:
        for tag, solution in solutions.items():
            for name, value in counts(solution).items():
                if isinstance(value, Tensor):
                    self._waiting.append((f"{tag}/{name}", step, value.detach().float()))
                else:
                    self.board.writer.add_scalar(f"{tag}/{name}", value, step)
        self.bar.update()

    def note_loss(self, step: int, label: str, loss: float, score: float) -> None:
        self.board.writer.add_scalar("train/loss", loss, step)
        self.board.writer.add_scalar(f"train/psnr_{label}", score, step)
        self._shown["loss"] = f"{loss:.4f}"
        self.bar.set_postfix(self._shown, refresh=False)

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        values = torch.stack([value for _, _, value in waiting]).tolist() if waiting else []
        for (tag, step, _), value in zip(waiting, values, strict=True):
            if math.isfinite(value):
                self.board.writer.add_scalar(tag, value, step)

    @torch.no_grad()
    def validate(
        self, step: int, model: nn.Module, held_out: dict[str, list[Batch]], fixed: Physics | None
    ) -> None:
        """Score the model as it would be used: in eval mode, and a prior with default settings."""
        writer, device = self.board.writer, next(model.parameters()).device
        modes = {module: module.training for module in model.modules()}
        model.eval()
        with solutions_of(model) as solutions:
            for label, batches in held_out.items():
                scores = [
                    self._score(step, model, batch.to(device).measured(fixed), i)
                    for i, batch in enumerate(batches)
                ]
                mean = float(torch.cat(scores).mean())
                writer.add_scalar(f"validation/psnr_{label}", mean, step)
                self._shown[label] = f"{mean:.2f} dB"
                self.bar.write(f"step {step}: validation PSNR {mean:.3f} dB ({label})")
        for module, mode in modes.items():
            module.training = mode
        for tag, solution in solutions.items():
            writer.add_text(f"{tag}/certificate", str(solution.certificate), step)
        for name, bound in norm_bounds(model).items():
            writer.add_scalar(f"norm_bound/{name}", bound, step)

    def _score(self, step: int, model: nn.Module, batch: Batch, index: int) -> Tensor:
        x, truth, y, physics = predict(model, batch, None), batch.truth, batch.y, batch.physics
        if index == 0 and x.dim() == 4 and y is not None:
            ours = isinstance(physics, Physics)
            start = physics.frame(physics.first_guess(y)) if ours and physics else y
            panels = [image for image in (start, x, truth) if image.shape == truth.shape]
            self.board.log_image(f"{batch.label}_input_result_truth", torch.cat(panels, -1), step)
        in_range = not truth.is_complex() and truth.min() >= 0 and truth.max() <= 1
        return (
            -10 * squared_errors(x.clamp(0, 1) if in_range else x, truth).clamp_min(1e-12).log10()
        )

    def close(self) -> None:
        self.bar.close()
        self.board.close()
