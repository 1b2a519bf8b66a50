"""A folder of images as a source of patches."""

import hashlib
import random
import warnings
from collections import OrderedDict
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms.v2 import functional as augment

from torchfp._padding import mirror
from torchfp.imaging import files
from torchfp.imaging.units import read_tensor

_CACHE_BYTES = 1 << 30
_VALIDATION_SIDE = 192


class ImageFolder:
    """Images read on demand and kept while they fit in a cache, with a fixed part held out."""

    def __init__(self, folder: Path, channels: int, held_out: int):
        self.folder, self.channels = folder, channels
        paths = files.list_images(folder)
        names = {
            path: path.relative_to(folder).as_posix().encode(errors="replace") for path in paths
        }
        self.fingerprint = hashlib.sha256(b"\0".join(names.values())).hexdigest()
        self._cache: OrderedDict[Path, Tensor] = OrderedDict()
        self._cached_bytes = 0
        self._unreadable: set[Path] = set()
        paths.sort(key=lambda path: hashlib.sha256(names[path]).digest())
        wanted = min(held_out, max(1, len(paths) // 10))
        self.validation: list[Tensor] = []
        while paths and len(self.validation) < wanted:
            if (image := self._read(paths.pop())) is not None:
                side = [min(size, _VALIDATION_SIDE) for size in image.shape[-2:]]
                self.validation.append(_at_least(augment.center_crop(image, side), 16).clone())
        self.paths = paths
        if not any(self._read(path) is not None for path in paths):
            raise ValueError(f"{folder}: training needs two readable images, as one is held out")

    def _read(self, path: Path) -> Tensor | None:
        if path in self._cache:
            self._cache.move_to_end(path)
            return self._cache[path]
        if path in self._unreadable:
            return None
        try:
            image = read_tensor(path)[0]
        except (OSError, ValueError) as error:
            self._unreadable.add(path)
            warnings.warn(f"skipping {error}", stacklevel=2)
            return None
        if len(image) != self.channels:
            grey = augment.rgb_to_grayscale(image) if len(image) == 3 else image.mean(0, True)
            image = grey.expand(self.channels, -1, -1)
        self._cache[path] = image
        self._cached_bytes += image.nbytes
        while self._cached_bytes > _CACHE_BYTES and len(self._cache) > 1:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
        return image

    def patch(self, rng: random.Random, side: int) -> Tensor:
        """A random crop, flipped and turned. It depends on nothing but `rng`."""
        first = rng.randrange(len(self.paths))
        for index in range(first, first + len(self.paths)):
            if (image := self._read(self.paths[index % len(self.paths)])) is not None:
                break
        else:
            raise ValueError(f"{self.folder}: no image can be read any more")
        image = _at_least(image, side)
        top, left = (rng.randrange(size - side + 1) for size in image.shape[-2:])
        patch = augment.crop(image, top, left, side, side)
        patch = augment.horizontal_flip(patch) if rng.random() < 0.5 else patch
        return torch.rot90(patch, rng.randrange(4), (1, 2))


def _at_least(image: Tensor, side: int) -> Tensor:
    height, width = image.shape[-2:]
    if min(height, width) >= side:
        return image
    return mirror(image, 0, max(0, side - height), 0, max(0, side - width))
