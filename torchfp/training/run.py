"""The training loop."""

import contextlib
import math
import signal
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from torchfp.imaging.atomic import check_writable, remove_leftovers
from torchfp.imaging.metrics import psnr
from torchfp.imaging.models import KINDS, load, save
from torchfp.imaging.restore import restore
from torchfp.iteration.gradients import Implicit
from torchfp.iteration.solution import ConvergenceWarning, Solution
from torchfp.priors import LearnedDenoiser
from torchfp.training.checkpoint import Checkpoint, identity, read_checkpoint, write_checkpoint
from torchfp.training.data import ImageFolder
from torchfp.training.optimiser import Optimiser
from torchfp.training.problems import Problem, training_problem
from torchfp.training.recipe import Recipe, Stage
from torchfp.training.report import Report
from torchfp.training.world import World

MODEL, CHECKPOINT = "model.safetensors", "checkpoint.safetensors"


class _Objective(nn.Module):
    """Root mean squared error per patch, which puts easy and hard problems on a like footing."""

    def __init__(self, model: LearnedDenoiser):
        super().__init__()
        self.model = model

    def forward(self, problem: Problem, stage: Stage, solutions: list[Solution]) -> Tensor:
        solution = restore(
            problem.y,
            problem.physics,
            problem.sigma,
            model=self.model,
            mode="unrolled" if stage.mode == "unrolled" else "equilibrium",
            max_iter=stage.max_iter,
            tol=stage.tol,
            gradient=None if stage.mode == "unrolled" else Implicit(stage.backward_tol),
        )
        solutions.append(solution)
        error = (solution.x - problem.truth).square().flatten(1).mean(1)
        # Every weight joins the graph, since DistributedDataParallel waits for all gradients.
        unused = torch.stack([weight.sum() for weight in self.model.parameters()]).sum() * 0
        return (error + 1e-6).sqrt().mean() + unused


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """A first Ctrl-C asks to stop after this step. A second one stops at once."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def ask(*details: object) -> None:
        asked.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    before = signal.signal(signal.SIGINT, ask)
    try:
        yield asked
    finally:
        signal.signal(signal.SIGINT, before)


def _starting_point(recipe: Recipe, out: Path, resume: bool) -> Checkpoint:
    if resume and (out / CHECKPOINT).exists():
        state = read_checkpoint(out / CHECKPOINT)
        now = identity(recipe)
        for key, value in state.recipe.items():
            if now.get(key) != value:
                raise ValueError(
                    f"{out}: cannot resume with {key} = {now.get(key)!r}; the run had {value!r}"
                )
        return state
    if (out / MODEL).exists() or (out / CHECKPOINT).exists():
        advice = "it has no checkpoint to resume" if resume else "continue it with --resume"
        raise FileExistsError(f"{out}: a run is here already; {advice}, or choose another --out")
    if recipe.model.init is not None:
        model = load(recipe.model.init)
    else:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(recipe.seed)
            model = KINDS[recipe.model.kind or "guided"](**recipe.model.options())
    return Checkpoint(0, model, {}, {}, "")


def train(
    recipe: Recipe, folder: Path, out: Path, world: World, steps: int | None, resume: bool
) -> Path:
    """Train for `steps` (by default the recipe's) and return the model's path."""
    leads = world.rank == 0
    state = world.from_first(_starting_point(recipe, out, resume) if leads else None)
    assert isinstance(state, Checkpoint)
    written, last = identity(recipe), steps or recipe.steps
    recipe = recipe.lengthened(last)
    if state.step > last:
        raise ValueError(
            f"{out}: the run is at step {state.step}; pass --steps {state.step} or more"
        )
    model = state.model.to(world.device).train()
    for stage in recipe.stage:
        world.share(stage.batch)
        if "demosaic" in stage.tasks and model.channels != 3:
            raise ValueError("the task demosaic needs a model with channels = 3")
    data = ImageFolder(folder, model.channels, recipe.validation_images)
    if state.data not in ("", data.fingerprint):
        raise ValueError(f"{folder}: these are not the images that the run in {out} began with")

    def keep(step: int, tensors: dict[str, Tensor]) -> None:
        write_checkpoint(
            out / CHECKPOINT, Checkpoint(step, model, tensors, written, data.fingerprint)
        )

    with contextlib.ExitStack() as stack:
        if leads:
            check_writable(out / MODEL)
            remove_leftovers(out)
            keep(state.step, state.optimiser)
            report = stack.enter_context(contextlib.closing(Report(out / "logs", state.step, last)))
        interrupted = stack.enter_context(_deferred_interrupt())
        # A recipe caps the iterations on purpose; the counts are in TensorBoard.
        stack.enter_context(warnings.catch_warnings(action="ignore", category=ConvergenceWarning))
        objective, optimiser = world.wrap(_Objective(model)), None
        for step in range(state.step, last):
            stage, index = recipe.locate(step)
            if optimiser is None or index == 0:
                optimiser = Optimiser(model, stage)
                optimiser.load(state.optimiser if index else {})
            problem = training_problem(
                data, stage, recipe.seed, step, world.share(stage.batch), world.device
            )
            solutions: list[Solution] = []
            model.zero_grad()
            with torch.autocast(world.device.type, torch.bfloat16, enabled=recipe.mixed_precision):
                loss = objective(problem, stage, solutions)
            loss.backward()
            size = nn.utils.clip_grad_norm_(model.parameters(), stage.clip, foreach=True)
            score = psnr(solutions[0].x.detach(), problem.truth).mean()
            asked = torch.full_like(size, float(interrupted.is_set()))
            means = world.mean(torch.stack([loss.detach(), size, score, asked])).tolist()
            if not math.isfinite(means[0] + means[1]):
                raise FloatingPointError(
                    f"the loss or its gradient is not finite at step {step + 1}; the last good "
                    f"checkpoint is in {out}. Lower the learning rates"
                )
            optimiser.step(index)

            done, stopping = step + 1, means[3] > 0
            if leads:
                report.step(done, problem.physics.task, means[0], means[2], solutions[0])
                if done % recipe.validate_every == 0 or index + 1 == stage.steps or done == last:
                    report.validate(done, model, data.validation, stage.tasks)
                if done % recipe.checkpoint_every == 0 or done == last or stopping:
                    _check_weights(model, done, out)
                    report.board.writer.flush()
                    keep(done, optimiser.tensors())
            if stopping and done < last:
                raise KeyboardInterrupt(f"stopped after step {done}; continue with --resume")
        if leads:
            save(model, out / MODEL)
    return out / MODEL


def _check_weights(model: LearnedDenoiser, step: int, out: Path) -> None:
    if not all(weight.isfinite().all() for weight in model.parameters()):
        raise FloatingPointError(
            f"the weights are not finite after step {step}; the last good checkpoint is in {out}"
        )
