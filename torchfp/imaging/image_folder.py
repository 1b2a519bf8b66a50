"""Folders of images as sources of patches."""

import hashlib
import random
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfp._support._padding import mirror
from torchfp.imaging.files.folders import list_images, pair_with
from torchfp.imaging.files.pairs import count_paired_planes, matched_units
from torchfp.imaging.files.units import Units, read_pixels
from torchfp.training.sources import Example, Source

_CACHE_BYTES = 1 << 30
_VALIDATION_SIDE = 192
# Decoding a large image costs far more than a step should, so it then serves this many steps.
_STEPS_PER_LARGE_IMAGE = 16
_LARGE_IMAGE = 1_000_000
_LUMA = (0.2989, 0.587, 0.114)

_Plane = tuple[Path, int]


@dataclass(frozen=True)
class _Stored:
    """An image in its file's own dtype, which takes a quarter of the memory for 8 bits."""

    pixels: NDArray[np.generic]
    units: Units

    def crop(self, top: int, left: int, height: int, width: int, channels: int) -> Tensor:
        """Where the image is too small, it is mirrored."""
        image = self.units.to_tensor(self.pixels[top : top + height, left : left + width])[0]
        if len(image) != channels:
            weights = torch.tensor(_LUMA if len(image) == 3 else [1 / len(image)] * len(image))
            image = (image * weights[:, None, None]).sum(0, keepdim=True).expand(channels, -1, -1)
        return mirror(image, 0, height - image.shape[1], 0, width - image.shape[2])


@dataclass(frozen=True)
class _Entry:
    clean: _Stored
    measured: _Stored | None = None

    @property
    def scale(self) -> int:
        return len(self.clean.pixels) // len((self.measured or self.clean).pixels)

    @property
    def size(self) -> int:
        return sum(part.pixels.nbytes for part in (self.clean, self.measured) if part is not None)


class ImageFolder(Source):
    """Images read on demand and kept while they fit in a cache, with a fixed part held out.

    Args:
        channels: to convert to, or None for those of the first image.
        inputs: a folder of measurements with the same names.
        turns: whether patches are flipped and turned, which a fixed physics of pairs forbids.
        matches: whether a training input is made as bright as its target, for a prior, which
            cannot learn that. Held-out inputs never are.
    """

    def __init__(
        self,
        folder: Path,
        channels: int | None,
        held_out: int,
        *,
        inputs: Path | None = None,
        turns: bool = True,
        matches: bool = False,
    ):
        super().__init__()
        self.folder, self.turns, self._matches, self._said = folder, turns, False, False
        paths = list_images(folder)
        self.partners = {} if inputs is None else pair_with(paths, folder, inputs)
        names = {p: p.relative_to(folder).as_posix().encode(errors="replace") for p in paths}
        self.fingerprint = hashlib.sha256(b"\0".join(names.values())).hexdigest()
        self._cache: OrderedDict[_Plane, _Entry] = OrderedDict()
        self._unreadable: set[_Plane] = set()
        paths.sort(key=lambda path: hashlib.sha256(names[path]).digest())
        # Planes of one stack are alike, so whole files are held out, unless there is only one.
        groups = [planes for path in paths if (planes := self._planes(path))]
        groups = [[plane] for plane in groups[0]] if len(groups) == 1 else groups
        wanted, held = min(held_out, max(1, len(groups) // 10)), list[_Entry]()
        while groups and len(held) < wanted:
            group = groups.pop()
            if (entry := self._read(group[len(group) // 2])) is not None:
                held.append(entry)
        self._matches = matches
        self.planes = [plane for group in groups for plane in group]
        if not any(self._read(plane) is not None for plane in self.planes):
            raise ValueError(f"{folder}: training needs two readable images, as one is held out")
        self.channels = channels or (3 if held[0].clean.pixels.shape[2] == 3 else 1)
        self.validation = [self._centre(entry) for entry in held]
        typical = sum(entry.size for entry in held) / len(held)
        if typical > _LARGE_IMAGE and typical * len(self.planes) > _CACHE_BYTES:
            self.steps_per_image = _STEPS_PER_LARGE_IMAGE
        self._cache.clear()  # a worker should not inherit the held-out images

    def _planes(self, path: Path) -> list[_Plane]:
        """A file that cannot be read keeps its place, and is named when its turn comes."""
        try:
            return [(path, n) for n in range(count_paired_planes(path, self.partners.get(path)))]
        except (OSError, ValueError):
            return [(path, -1)]

    def _load(self, path: Path, index: int) -> _Entry:
        if index < 0:
            count_paired_planes(path, self.partners.get(path))
        clean = _Stored(*read_pixels(path, index))
        if path not in self.partners:
            return _Entry(clean)
        pixels, own = read_pixels(self.partners[path], index)
        units, change = clean.units if pixels.dtype == clean.pixels.dtype else own, None
        if self._matches:
            units, change = matched_units(pixels, own, clean.pixels, clean.units)
        if change is not None and not self._said:
            self._said = True
            self.notes.append(
                "pairs differ in brightness, so each input is matched to its target, except those "
                "that are held out"
            )
        measured = _Stored(pixels, units)
        entry = _Entry(clean, measured)
        if clean.pixels.shape[:2] != tuple(n * entry.scale for n in measured.pixels.shape[:2]):
            raise ValueError(f"{path}: its size is no whole multiple of {self.partners[path]}'s")
        return entry

    def _read(self, plane: _Plane) -> _Entry | None:
        if plane in self._cache:
            self._cache.move_to_end(plane)
            return self._cache[plane]
        if plane in self._unreadable:
            return None
        try:
            self._cache[plane] = entry = self._load(*plane)
        except (OSError, ValueError) as error:
            self._unreadable.add(plane)
            self.notes.append(f"skipping {error}")
            return None
        while len(self._cache) > 1 and sum(e.size for e in self._cache.values()) > _CACHE_BYTES:
            self._cache.popitem(last=False)
        return entry

    def _cut(self, entry: _Entry, top: int, left: int, height: int, width: int) -> Example:
        """The window is in measured pixels."""
        window = top, left, height, width
        clean = entry.clean.crop(*(n * entry.scale for n in window), self.channels)  # type: ignore[call-arg]
        if entry.measured is None:
            return Example(clean)
        return Example(clean, entry.measured.crop(*window, self.channels))

    def _centre(self, entry: _Entry) -> Example:
        sizes = (entry.measured or entry.clean).pixels.shape[:2]
        height, width = (max(min(size, _VALIDATION_SIDE // entry.scale), 16) for size in sizes)
        top, left = (
            max(round((n - side) / 2), 0) for n, side in zip(sizes, (height, width), strict=True)
        )
        return self._cut(entry, top, left, height, width)

    def example(self, rng: random.Random, side: int | None, chooser: random.Random) -> Example:
        assert side is not None
        first = chooser.randrange(len(self.planes))
        for index in range(first, first + len(self.planes)):
            if (entry := self._read(self.planes[index % len(self.planes)])) is not None:
                break
        else:
            raise ValueError(f"{self.folder}: no image can be read any more")
        side = max(side // entry.scale, 1)
        sizes = (entry.measured or entry.clean).pixels.shape[:2]
        top, left = (rng.randrange(max(size - side, 0) + 1) for size in sizes)
        found = self._cut(entry, top, left, side, side)
        if not self.turns:
            return found
        flips, turns = rng.random() < 0.5, rng.randrange(4)
        return found.mapped(
            lambda image: torch.rot90(image.flip(-1) if flips else image, turns, (1, 2))
        )
