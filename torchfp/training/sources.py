"""Where training examples come from: the interface, and a user's `Dataset`."""

import contextlib
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, TensorDataset

from torchfp._support import _random


@dataclass(frozen=True)
class Example:
    """A target, with its measurement if that is not to be simulated."""

    clean: Tensor
    measured: Tensor | None = None

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Example":
        measured = None if self.measured is None else change(self.measured)
        return Example(change(self.clean), measured)


class Source:
    """Examples that depend on nothing but the generators given, so that a run can resume exactly.

    Attributes:
        fingerprint: tells these data from others when a run resumes.
        validation: the held-out examples.
        steps_per_image: for how many steps a place in the batch keeps its image.
        notes: warnings that the training process has yet to show.
    """

    fingerprint: str
    validation: list[Example]
    steps_per_image = 1

    def __init__(self) -> None:
        self.notes: list[str] = []

    def example(self, rng: random.Random, side: int | None, chooser: random.Random) -> Example:
        """`chooser` picks the image, and `rng` a patch of `side` pixels in it."""
        raise NotImplementedError


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators that a dataset's own augmentation may use."""
    with _random.seeded(seed):
        states = random.getstate(), np.random.get_state()
        random.seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


def _as_tensor(item: Any) -> Tensor:
    if not isinstance(item, Tensor):
        from torchvision.transforms.v2.functional import to_image  # slow to import

        item = to_image(item).as_subclass(Tensor)
    if item.dtype == torch.uint8:
        return item / 255
    if not (item.is_floating_point() or item.is_complex()):
        raise TypeError(f"a dataset must give floating-point or uint8 images, got {item.dtype}")
    return item.detach()


class FromDataset(Source):
    """A map-style dataset of clean images, or of (measurement, clean) pairs."""

    def __init__(self, dataset: Dataset[Any], held_out: int):
        super().__init__()
        if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
            raise TypeError("data must be a folder, or a Dataset with a length and indexing")
        size = len(dataset)
        if size < 2:
            raise ValueError("training needs two examples, as one is held out")
        self.dataset, self.fingerprint = dataset, f"a dataset of {size} examples"
        order = random.Random(0).sample(range(size), size)
        count = min(held_out, max(1, size // 10))
        self.indices = order[count:]
        self.validation = [self._item(index, index) for index in order[:count]]

    def _item(self, index: int, seed: int) -> Example:
        stored = type(self.dataset) in (list, tuple, Tensor, np.ndarray, TensorDataset)
        with contextlib.nullcontext() if stored else seeded(seed):
            item = self.dataset[index]
        parts = item if isinstance(item, tuple | list) else (item,)
        if len(parts) not in (1, 2) or any(isinstance(part, int | float | dict) for part in parts):
            raise TypeError(
                "each item of the dataset must be a clean image, or a (measurement, clean) pair"
            )
        return Example(*map(_as_tensor, reversed(parts)))

    def example(self, rng: random.Random, side: int | None, chooser: random.Random) -> Example:
        found = self._item(chooser.choice(self.indices), rng.getrandbits(63))
        if side is None:
            return found
        sizes = found.clean.shape[-2:]
        if min(sizes) < side or (found.measured is not None and found.measured.shape[-2:] != sizes):
            raise ValueError(
                f"a patch of {side} needs images at least that large, and pairs of one size; got "
                f"{tuple(sizes)}"
            )
        top, left = (rng.randrange(size - side + 1) for size in sizes)
        return found.mapped(lambda image: image[..., top : top + side, left : left + side])
