"""Where training examples come from: the interface, and a user's `Dataset`."""

import contextlib
import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, TensorDataset

from torchfp._support import _random

_MOST_CHANNELS = 4  # of an array that has them last


@dataclass(frozen=True)
class Example:
    """A target, a measurement if that is not to be simulated, and what else a dict item holds."""

    clean: Any
    measured: Tensor | None = None
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def image(self) -> Tensor:
        return self.measured if self.clean is None else self.clean  # type: ignore[return-value]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Example":
        """`change` also reaches the extras that have the image's size, such as a mask."""
        sides = self.image.shape[-2:]
        clean, measured = (None if v is None else change(v) for v in (self.clean, self.measured))
        extras = {
            name: change(v) if isinstance(v, Tensor) and v.shape[-2:] == sides else v
            for name, v in self.extras.items()
        }
        return Example(clean, measured, extras)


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
    has_dicts = False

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
    if isinstance(item, np.ndarray) and item.ndim > 2:
        first, last = (side <= _MOST_CHANNELS for side in (item.shape[0], item.shape[-1]))
        if item.ndim == 3 and first == last and item.shape[0] != 1:
            raise ValueError(
                f"an array of shape {item.shape} could have its channels first or last; give a "
                "tensor, with them first"
            )
        item = item if item.ndim == 3 and last and not first else torch.from_numpy(item.copy())
    if not isinstance(item, Tensor):
        from torchvision.transforms.v2.functional import to_image  # slow to import

        item = to_image(item).as_subclass(Tensor)
    if item.dtype == torch.uint8:
        return item / 255
    if not (item.is_floating_point() or item.is_complex()):
        raise TypeError(f"a dataset must give floating-point or uint8 images, got {item.dtype}")
    return item.detach()


def _from_dict(item: Mapping[str, Any]) -> Example:
    """Its arrays keep their axes, since a measurement need not be an image."""
    extras = {
        n: torch.from_numpy(v.copy()) if isinstance(v, np.ndarray) else v for n, v in item.items()
    }
    x, y = (None if (v := extras.pop(name, None)) is None else _as_tensor(v) for name in "xy")
    if x is None and y is None:
        raise TypeError(f'an item needs a measurement "y" or a truth "x", and has {list(item)}')
    return Example(x, y, extras)


class FromDataset(Source):
    """A map-style dataset of clean images, of (measurement, clean) pairs, or of dicts."""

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
        if isinstance(item, Mapping):
            self.has_dicts = True
            return _from_dict(item)
        parts = item if isinstance(item, tuple | list) else (item,)
        if len(parts) not in (1, 2) or any(isinstance(part, int | float | dict) for part in parts):
            raise TypeError(
                "each item must be a clean image, or a (measurement, clean) pair, or a dict"
            )
        return Example(_as_tensor(parts[-1]), _as_tensor(parts[0]) if len(parts) == 2 else None)

    def example(self, rng: random.Random, side: int | None, chooser: random.Random) -> Example:
        found = self._item(chooser.choice(self.indices), rng.getrandbits(63))
        if side is None:
            return found
        sizes = found.image.shape[-2:]
        if min(sizes) < side or (found.measured is not None and found.measured.shape[-2:] != sizes):
            raise ValueError(
                f"a patch of {side} needs images at least that large, and pairs of one size; got "
                f"{tuple(sizes)}"
            )
        top, left = (rng.randrange(size - side + 1) for size in sizes)
        return found.mapped(lambda image: image[..., top : top + side, left : left + side])
