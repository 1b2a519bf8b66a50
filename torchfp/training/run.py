"""The training loop, for any module."""

import contextlib
import math
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _precision, _random, _warnings
from torchfp._support._steady import buffers_kept
from torchfp.iteration.solution import ConvergenceWarning
from torchfp.physics import Physics
from torchfp.physics.base import MismatchWarning
from torchfp.storage.atomic import check_writable, remove_leftovers
from torchfp.storage.models import describe, fill, save, weights_of
from torchfp.training.batches import Batch, Batches, stream
from torchfp.training.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from torchfp.training.objective import Objective
from torchfp.training.optimiser import Optimiser
from torchfp.training.report import Report, solutions_of
from torchfp.training.schedule import Stage
from torchfp.training.world import World

MODEL, CHECKPOINT = "model.safetensors", "checkpoint.safetensors"
_STEPS_PER_READ = 20


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """A first Ctrl-C asks to stop at the next checkpoint. A second one stops at once."""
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


def earlier_run(out: Path, resume: bool, world: World) -> Checkpoint | None:
    """The checkpoint to continue from, as the first process finds it."""

    def find() -> Checkpoint | Exception | None:
        try:
            if resume and (out / CHECKPOINT).exists():
                return read_checkpoint(out / CHECKPOINT)
        except (OSError, ValueError) as error:
            return error
        if not ((out / MODEL).exists() or (out / CHECKPOINT).exists()):
            return None
        advice = "it has no checkpoint to resume" if resume else "continue it with --resume"
        return FileExistsError(f"{out}: a run is here already; {advice}, or choose another --out")

    found = world.from_first(find() if world.rank == 0 else None)
    if isinstance(found, Exception):  # raised in every process, so that none is left waiting
        raise found
    assert found is None or isinstance(found, Checkpoint)
    return found


@dataclass(kw_only=True)
class Trainer:
    """One run.

    Attributes:
        physics: the run's fixed physics, if it has one.
        settings: what must not change when it resumes.
        last: the step to stop after.
    """

    model: nn.Module
    batches: Batches[Any]
    physics: Physics | None
    settings: dict[str, Any]
    out: Path
    last: int
    workers: int

    def _starting_point(self, earlier: Checkpoint | None) -> Checkpoint:
        data = self.batches.source.fingerprint
        if earlier is None:
            return Checkpoint(
                step=0,
                description=describe(self.model),
                weights={},
                optimiser={},
                settings=self.settings,
                data=data,
            )
        for key, value in earlier.settings.items():
            if (now := self.settings.get(key)) != value:
                raise ValueError(
                    f"{self.out}: cannot resume with {key} = {now!r}; the run had {value!r}"
                )
        if earlier.data != data:
            raise ValueError(f"these are not the images that the run in {self.out} began with")
        if earlier.step > self.last:
            raise ValueError(
                f"{self.out}: the run is at step {earlier.step}; pass --steps "
                f"{earlier.step} or more"
            )
        fill(self.model, earlier.weights, self.out / CHECKPOINT)
        return replace(earlier, settings=self.settings)

    def _keep(self, start: Checkpoint, step: int, optimiser: dict[str, Tensor]) -> None:
        if not all(weight.isfinite().all() for weight in self.model.parameters()):
            raise FloatingPointError(
                f"the weights are not finite after step {step}; the last good "
                f"checkpoint is in {self.out}"
            )
        state = replace(start, step=step, weights=weights_of(self.model), optimiser=optimiser)
        write_checkpoint(self.out / CHECKPOINT, state)

    def _mixed(self) -> bool:
        """Emulated bfloat16 is far slower than float32."""
        device = self.batches.world.device
        return self.batches.schedule.mixed_precision and _precision.has_fast_bfloat16(device)

    def _draws(self, loss: Objective, batch: Batch) -> bool:
        """Only a model that draws, as for dropout, has the process's generator seeded for it."""
        with _random.OwnDraws() as own, buffers_kept(self.model):
            loss(batch.measured(self.physics))
        return own.drew

    def _descend(self, objective: nn.Module, batch: Batch, stage: Stage) -> Tensor:
        """Leave the clipped gradient on the weights. Returns this process's part of the figures."""
        world = self.batches.world
        share = bool(world.share(stage.batch)) / stage.batch
        self.model.zero_grad()
        with torch.autocast(world.device.type, torch.bfloat16, enabled=self._mixed()):
            losses, errors = objective(batch.measured(self.physics))
        loss = losses.sum() * share
        (loss * world.size).backward()  # the processes' gradients are averaged
        weights = [weight for weight in self.model.parameters() if weight.grad is not None]
        size = nn.utils.clip_grad_norm_(weights, stage.clip)
        for weight in weights:  # until the failure is read, the weights must stay usable
            weight.grad.nan_to_num_(0, 0, 0)  # type: ignore[union-attr]
        score = -10 * errors.clamp_min(1e-12).log10().sum() * share
        return torch.stack([loss.detach(), score, size]).float()

    def _read(
        self, figures: list[tuple[int, str, Tensor]], asked: bool, report: Report | None
    ) -> bool:
        """Fetch the waiting steps' figures at once.

        Returns whether any process was asked to stop.
        """
        rows = torch.stack([row for _, _, row in figures])
        *values, flags = self.batches.world.total(
            torch.cat([rows, torch.full_like(rows[:1], asked)])
        ).tolist()
        for (step, label, _), (loss, score, size) in zip(figures, values, strict=True):
            if not math.isfinite(loss + size):
                raise FloatingPointError(
                    f"the loss or its gradient is not finite at step {step}; the last good "
                    f"checkpoint is in {self.out}. Lower the learning rates"
                )
            if report is not None:
                report.note_loss(step, label, loss, score)
        if report is not None:
            report.flush()
        figures.clear()
        return flags[0] > 0

    def _loop(self, start: Checkpoint, report: Report | None, interrupted: threading.Event) -> None:
        schedule, world = self.batches.schedule, self.batches.world
        trainable = {name: w for name, w in self.model.named_parameters() if w.requires_grad}
        figures: list[tuple[int, str, Tensor]] = []
        with contextlib.ExitStack() as stack:
            stack.callback(lambda: [weight.requires_grad_() for weight in trainable.values()])
            batches = stack.enter_context(
                contextlib.closing(stream(self.batches, start.step, self.last, self.workers))
            )
            for step, batch in enumerate(batches, start.step):
                (stage, index), done = schedule.locate(step), step + 1
                if step == start.step or index == 0:
                    loss, uses = self._begin(stage, index), self.batches.uses(stage)
                    optimiser = Optimiser(self.model, trainable, stage, uses, self._mixed())  # type: ignore[arg-type]
                    optimiser.load(start.optimiser if index else {})
                    draws, objective = self._draws(loss, batch), world.wrap(loss)
                seeded = _random.seeded(hash((schedule.seed, step, world.rank)), world.device)
                with (
                    seeded if draws else contextlib.nullcontext(),
                    solutions_of(self.model) as solutions,
                ):
                    figures.append((done, batch.label, self._descend(objective, batch, stage)))
                optimiser.step(index)
                if report is not None:
                    report.note_solves(done, solutions)

                validating = done % schedule.validate_every == 0 or index + 1 == stage.steps
                keeping = done % schedule.checkpoint_every == 0 or done == self.last
                asked_alone = interrupted.is_set() and world.size == 1
                if not (validating or keeping or asked_alone or done % _STEPS_PER_READ == 0):
                    continue
                stopping = self._read(figures, interrupted.is_set(), report) and done < self.last
                if report is not None and (validating or done == self.last):
                    report.validate(done, self.model, self.batches.validation(stage), self.physics)
                if report is not None and (keeping or stopping):
                    report.board.writer.flush()
                    self._keep(start, done, optimiser.tensors())
                if stopping:
                    raise KeyboardInterrupt(f"stopped after step {done}; continue with --resume")

    def run(self, earlier: Checkpoint | None) -> Path:
        """Train, and return the model's path."""
        world, start = self.batches.world, self._starting_point(earlier)
        self.model.to(world.device)
        if isinstance(self.physics, nn.Module):
            self.physics.to(world.device)
        with contextlib.ExitStack() as stack:
            report = None
            if world.rank == 0:
                check_writable(self.out / MODEL)
                remove_leftovers(self.out)
                self._keep(start, start.step, start.optimiser)
                report = Report(self.out / "logs", start.step, self.last)
                stack.callback(report.close)
            # Iterations are capped on purpose, and an untrained model misfits; TensorBoard shows
            # both.
            for category in (ConvergenceWarning, MismatchWarning):
                stack.enter_context(_warnings.ignored(category))
            self._loop(start, report, stack.enter_context(_deferred_interrupt()))
            if world.rank == 0:
                save(self._as_stored(), self.out / MODEL)
        return self.out / MODEL

    def _begin(self, stage: Any, index: int) -> Objective:
        """The loss of `stage`, which is entered at its step `index`."""
        return Objective(self.model, stage)

    def _as_stored(self) -> nn.Module:
        return self.model
