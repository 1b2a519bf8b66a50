"""The training loop, for any module."""

import contextlib
import math
import signal
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _precision, _random, _warnings
from torchfp._support._steady import buffers_kept
from torchfp.iteration.observers import observing
from torchfp.iteration.solution import ConvergenceWarning
from torchfp.operators import Operator
from torchfp.physics.base import MismatchWarning
from torchfp.priors import Prior
from torchfp.storage.atomic import check_writable, remove_leftovers
from torchfp.storage.models import describe, fill, save, weights_of
from torchfp.training.batches import Batch, Batches
from torchfp.training.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from torchfp.training.identity import check_unchanged
from torchfp.training.method import Method
from torchfp.training.objective import Objective
from torchfp.training.optimiser import Average, Descent
from torchfp.training.report import Report
from torchfp.training.schedule import Stage
from torchfp.training.stream import stream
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


def _watching(report: Report | None, step: int) -> contextlib.AbstractContextManager[None]:
    if report is None:
        return contextlib.nullcontext()
    report.watch.step = step
    report.bar.update(step - report.bar.n)
    return observing(report.watch)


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
        physics: the run's own physics, or a `FromBatch`, if it has one.
        settings: what must not change when it resumes.
        last: the step to stop after.
    """

    model: nn.Module
    batches: Batches[Any]
    physics: Any
    method: Method = field(default_factory=Method)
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
                settings=self.settings,
                data=data,
            )
        check_unchanged(self.settings, earlier.settings, self.out)
        if earlier.data != data:
            raise ValueError(f"these are not the images that the run in {self.out} began with")
        if earlier.step > self.last:
            raise ValueError(
                f"{self.out}: the run is at step {earlier.step}; pass --steps "
                f"{earlier.step} or more"
            )
        fill(self.model, earlier.weights, self.out / CHECKPOINT)
        return replace(earlier, settings=self.settings)

    def _keep(self, state: Checkpoint) -> None:
        if not all(weight.isfinite().all() for weight in self.model.parameters()):
            raise FloatingPointError(
                f"the weights are not finite after step {state.step}; the last good "
                f"checkpoint is in {self.out}. Resume it with a lower learning rate"
            )
        write_checkpoint(self.out / CHECKPOINT, replace(state, weights=weights_of(self.model)))

    def _mixed(self) -> bool:
        """Emulated bfloat16 is far slower than float32."""
        device = self.batches.world.device
        return self.batches.schedule.mixed_precision and _precision.has_fast_bfloat16(device)

    def _calls_user(self) -> bool:
        return self.method.loss is not None or not isinstance(self.physics, nn.Module | None)

    def _draws(self, loss: Objective, batch: Batch) -> bool:
        """Only a model that draws, as for dropout, has the process's generator seeded for it."""
        if self._calls_user():  # which may keep a state, and so is called only for a step
            return True
        with _random.OwnDraws() as own, buffers_kept(self.model):
            loss(batch.measured(self.physics))
        return own.drew

    def _loss_now(self, loss: Objective, batch: Batch) -> Tensor:
        with _random.OwnDraws(), buffers_kept(self.model), loss.without_training():
            return loss(batch.measured(self.physics))[0].detach()

    def _descend(self, objective: Any, pieces: list[Batch], stage: Stage) -> Tensor:
        """Leave the clipped gradient on the weights. Returns this process's part of the figures."""
        world, figures = self.batches.world, []
        share = len(world.share(stage.batch)) / stage.batch / len(pieces)
        self.model.zero_grad()
        for batch in pieces:
            alone = world.size > 1 and batch is not pieces[-1]
            with objective.no_sync() if alone else contextlib.nullcontext():
                batch = batch.measured(self.physics)
                with (
                    torch.autocast(world.device.type, torch.bfloat16)
                    if self._mixed()
                    else contextlib.nullcontext()
                ):
                    loss, errors = objective(batch)
                (loss * (share * world.size)).backward()  # the processes' gradients are averaged
            score = (
                loss * torch.nan if errors is None else -10 * errors.clamp_min(1e-12).log10().mean()
            )
            figures.append(share * torch.stack([loss, score]).detach().float())
        weights = [weight for weight in self.model.parameters() if weight.grad is not None]
        size = nn.utils.clip_grad_norm_(weights, stage.clip)
        for weight in weights:  # until the failure is read, the weights must stay usable
            weight.grad.nan_to_num_(0, 0, 0)  # type: ignore[union-attr]
        return torch.cat([torch.stack(figures).sum(0), size[None].float()])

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
                    f"checkpoint is in {self.out}. Resume it with a lower learning rate"
                )
            if report is not None:
                report.note_loss(step, label, loss, score)
        if report is not None:
            report.flush()
        figures.clear()
        return flags[0] > 0

    def _descent(
        self, trainable: dict[str, Tensor], stage: Stage, start: Checkpoint, index: int
    ) -> Descent:
        uses = self.batches.uses(stage)
        descent = self.method.descent(self.model, trainable, stage, uses, self._mixed())
        if index:
            descent.resume(index, start.optimiser, start.numbers)
        return descent

    def _validate(self, report: Report, step: int, loss: Objective, stage: Stage) -> None:
        device = self.batches.world.device
        held_out: dict[str, Iterable[Batch]] = {
            label: (batch.to(device).measured(self.physics) for batch in batches)
            for label, batches in self.batches.validation(stage).items()
        }
        with _random.seeded(0, device) if self._calls_user() else contextlib.nullcontext():
            report.validate(step, loss, held_out)

    def _loop(
        self, start: Checkpoint, report: Report | None, interrupted: threading.Event
    ) -> Average:
        schedule, world = self.batches.schedule, self.batches.world
        named = [(name, w) for name, w in self.model.named_parameters() if w.requires_grad]
        trainable: dict[str, Tensor] = {_internals.uncompiled_name(n): w for n, w in named}
        average = Average(trainable, self.method.average, start.average)
        figures: list[tuple[int, str, Tensor]] = []
        with contextlib.ExitStack() as stack:
            stack.callback(lambda: [weight.requires_grad_() for weight in trainable.values()])
            batches = stack.enter_context(
                contextlib.closing(stream(self.batches, start.step, self.last, self.workers))
            )
            for step, pieces in enumerate(batches, start.step):
                (stage, index), done = schedule.locate(step), step + 1
                if step == start.step or index == 0:
                    loss = self._begin(stage, index)
                    descent = self._descent(trainable, stage, start, index)
                    draws, objective = self._draws(loss, pieces[0]), world.wrap(loss)
                seeded = _random.seeded(hash((schedule.seed, step, world.rank)), world.device)
                with seeded if draws else contextlib.nullcontext(), _watching(report, done):
                    figures.append((done, pieces[0].label, self._descend(objective, pieces, stage)))
                descent.step()
                average.update(done)
                ending = self.method.ends(done, figures[-1][2][0]) or done == self.last

                validating = done % schedule.validate_every == 0 or index + 1 == stage.steps
                keeping = done % schedule.checkpoint_every == 0 or ending
                asked_alone = interrupted.is_set() and world.size == 1
                if not (validating or keeping or asked_alone or done % _STEPS_PER_READ == 0):
                    continue
                if keeping:  # finite weights can be past saving too, and must not be kept as good
                    figures[-1][2][2] += 0 * self._loss_now(loss, pieces[0])
                stopping = self._read(figures, interrupted.is_set(), report) and not ending
                if report is not None and (validating or ending):
                    with average.in_use(), _watching(report, done):
                        self._validate(report, done, loss, stage)
                if report is not None and (keeping or stopping):
                    report.board.writer.flush()
                    tensors, numbers = descent.state()
                    self._keep(
                        replace(
                            start,
                            step=done,
                            optimiser=tensors,
                            numbers=numbers,
                            average=average.values,
                        )
                    )
                if stopping:
                    raise KeyboardInterrupt(f"stopped after step {done}; continue with --resume")
                if ending:
                    break
        return average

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
                self._keep(start)
                report = Report(self.model, self.out / "logs", start.step, self.last)
                stack.callback(report.close)
            stack.enter_context(_warnings.ignored(ConvergenceWarning))  # the report sums them up
            if isinstance(self.model, Prior | Operator):  # which misfits until it has trained
                stack.enter_context(_warnings.ignored(MismatchWarning))
            self._loop(start, report, stack.enter_context(_deferred_interrupt())).swap()
            if world.rank == 0:
                save(self._as_stored(), self.out / MODEL)
        return self.out / MODEL

    def _begin(self, stage: Any, index: int) -> Objective:
        """The loss of `stage`, which is entered at its step `index`."""
        return Objective(self.model, stage, self.method.loss)

    def _as_stored(self) -> nn.Module:
        return self.model
