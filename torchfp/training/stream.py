"""A run's batches in order, made ahead by worker processes."""

import io
import multiprocessing
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, get_worker_info

from torchfp.training.batches import Batch, Batches

_MOST_WORKERS = 4


@dataclass(frozen=True, kw_only=True)
class _Parcel:
    """The steps that share their images, with any warnings about the data, or else an error.

    From a worker they come `packed`, since shared tensors would each hold a file open. The run's
    `noise` does not travel, as it may be no data.
    """

    steps: list[list[Batch]]
    notes: list[str]
    packed: bytes | None = None

    def sent(self, noise: object) -> "_Parcel":
        class Packer(pickle.Pickler):
            def persistent_id(self, item: object) -> bool | None:
                return True if item is noise and noise is not None else None

        Packer(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(self.steps)
        return replace(self, steps=[], packed=stream.getvalue())

    def opened(self, noise: object) -> list[list[Batch]]:
        class Opener(pickle.Unpickler):
            def persistent_load(self, mark: object) -> object:
                return noise

        return self.steps if self.packed is None else Opener(io.BytesIO(self.packed)).load()


@dataclass(frozen=True)
class _Parcels(Dataset[_Parcel]):
    batches: Batches[Any]
    first: int
    last: int

    def __getitem__(self, start: int) -> _Parcel:
        batches, notes = self.batches, self.batches.source.notes
        steps = range(
            max(start, self.first), min(start + batches.source.steps_per_image, self.last)
        )
        try:
            found = [
                [batches.batch(n, piece) for piece in range(batches.accumulate)] for n in steps
            ]
        except (OSError, ValueError) as error:  # a worker would wrap it in its traceback
            return _Parcel(steps=[], notes=[str(error)])
        parcel = _Parcel(steps=found, notes=[notes.pop() for _ in notes[:]])
        return parcel if get_worker_info() is None else parcel.sent(batches.noise)


def _as_it_is(parcel: Any) -> Any:
    return parcel


def _leave_interrupts_to_the_parent(worker: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def default_workers() -> int:
    """Without `fork`, a worker would run the user's whole script again, so it must be asked for."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 0
    cores = len(os.sched_getaffinity(0)) // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    return max(1, min(_MOST_WORKERS, cores - 1))


def stream(
    batches: Batches[Any], first: int, last: int, workers: int
) -> Generator[list[Batch], None, None]:
    """The batches of each step from `first` to `last` − 1, on the world's device."""
    shown = set[str]()

    def show(notes: list[str]) -> None:
        for note in sorted(set(notes) - shown):
            shown.add(note)
            warnings.warn(note, stacklevel=2)

    show(batches.source.notes)
    size, device = batches.source.steps_per_image, batches.world.device
    on_host = batches.source.validation[0].image.is_cpu  # a forked worker cannot use a GPU
    workers, pins = workers if on_host else 0, on_host and device.type == "cuda"
    loader = DataLoader(
        _Parcels(batches, first, last),
        batch_size=None,
        sampler=range(first // size * size, last if first < last else 0, size),
        num_workers=workers,
        collate_fn=_as_it_is,
        worker_init_fn=_leave_interrupts_to_the_parent,
        multiprocessing_context="fork" if workers and sys.platform == "linux" else None,
        generator=torch.Generator(),  # so that the global random state is left alone
    )
    for parcel in loader:
        if not (steps := parcel.opened(batches.noise)):
            raise ValueError(parcel.notes[0])
        show(parcel.notes)
        for pieces in steps:
            yield [(batch.pin_memory() if pins else batch).to(device) for batch in pieces]
