"""What a run shows: the progress bar, validation and TensorBoard."""

import statistics
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from torchfp.imaging.metrics import psnr
from torchfp.imaging.restore import restore
from torchfp.iteration.solution import Solution
from torchfp.monitoring import TensorBoard
from torchfp.priors import LearnedDenoiser
from torchfp.priors.filters import normalised
from torchfp.training.problems import validation_problem


class Report:
    def __init__(self, folder: Path, first: int, last: int):
        self.board = TensorBoard(folder, "train", resume_from=first + 1)
        self.bar = tqdm(total=last, initial=first, unit="step", mininterval=1.0)
        self._shown: dict[str, str] = {}

    def step(self, step: int, task: str, loss: float, score: float, solution: Solution) -> None:
        self.board.writer.add_scalar("train/loss", loss, step)
        self.board.writer.add_scalar(f"train/psnr_{task}", score, step)
        self.board.log_counts(solution, step)
        self._shown["loss"] = f"{loss:.4f}"
        self.bar.set_postfix(self._shown, refresh=False)
        self.bar.update()

    @torch.no_grad()
    def validate(
        self, step: int, model: LearnedDenoiser, images: list[Tensor], tasks: list[str]
    ) -> None:
        """Score the converged solve, with default settings, on the held-out images."""
        writer, device = self.board.writer, model.task_settings.device
        for task in dict.fromkeys(tasks):
            scores = []
            for index, image in enumerate(images):
                problem = validation_problem(image, task, index, device)
                solution = restore(problem.y, problem.physics, problem.sigma, model=model)
                scores.append(float(psnr(solution.x, problem.truth)))
                if index == 0:
                    start = problem.physics.frame(problem.physics.first_guess(problem.y))
                    strip = torch.cat([start, solution.x, problem.truth], -1)
                    self.board.log_image(f"{task}_input_result_truth", strip, step)
            mean = statistics.fmean(scores)
            writer.add_scalar(f"validation/psnr_{task}", mean, step)
            self._shown[task] = f"{mean:.2f} dB"
            self.bar.write(f"step {step}: validation PSNR {mean:.3f} dB ({task})")
        writer.add_text("train/certificate", str(solution.certificate), step)
        filters, divisor = normalised(model.raw_filters())
        writer.add_scalar("norm_bound/filters_before_rescaling", divisor, step)
        writer.add_scalar("norm_bound/filters", normalised(filters)[1], step)

    def close(self) -> None:
        self.bar.close()
        self.board.close()
