"""Blur kernels as people supply them."""

import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfp.imaging.files import Picture, Series, images
from torchfp.imaging.files.kernel_repair import Note, Values, from_colours, repaired, trimmed
from torchfp.imaging.files.optics import Optics
from torchfp.imaging.files.stacks import channel_planes
from torchfp.imaging.files.tables import parse_table
from torchfp.imaging.files.units import full_scale
from torchfp.imaging.formats import by_suffix, is_zarr
from torchfp.imaging.text import read_text
from torchfp.physics import disk_kernel, gaussian_kernel, motion_kernel

NAMES = "gaussian:WIDTH, disk:RADIUS, box:SIDE or motion:LENGTH:ANGLE"
LARGEST_SIDE = 513
_MOST_VALUES = 1 << 24  # in a kernel's file, before its empty border is cut off
_USUAL_NAMES = ("psf", "kernel", "k", "h", "f")


def _box_kernel(side: float) -> Tensor:
    if not 1 <= side <= LARGEST_SIDE or side != int(side):
        raise ValueError(f"the side must be a whole number from 1 to {LARGEST_SIDE}, got {side:g}")
    return torch.full((int(side), int(side)), 1 / side**2)


_NAMED: dict[str, Any] = {
    "gaussian": gaussian_kernel,
    "disk": disk_kernel,
    "box": _box_kernel,
    "motion": motion_kernel,
}


def _check_count(count: int) -> None:
    if count > _MOST_VALUES:
        raise ValueError(f"a kernel's file may hold at most {_MOST_VALUES} values, got {count}")


def _only_array(shapes: dict[str, tuple[int, ...]]) -> str:
    names = [name for name, shape in shapes.items() if np.prod(shape) > 1]
    usual = [name for name in names if name.lower() in _USUAL_NAMES]
    if len(names) != 1 and len(usual) != 1:
        raise ValueError(
            f"the file must hold one array, or one named psf or kernel; it has {names}"
        )
    name = names[0] if len(names) == 1 else usual[0]
    _check_count(int(np.prod(shapes[name])))
    return name


def _from_archive(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        _check_count(sum(member.file_size for member in archive.infolist()) // 8)
    with np.load(path, allow_pickle=False) as arrays:
        return arrays[_only_array({name: arrays[name].shape for name in arrays.files})]


def _from_matlab(path: Path) -> Any:
    from scipy import io

    try:
        name = _only_array({name: shape for name, shape, _ in io.whosmat(path)})
    except NotImplementedError:
        raise ValueError("MATLAB's -v7.3 files are not read; save it with -v7") from None
    values = io.loadmat(path, variable_names=[name])[name]
    return np.moveaxis(values, 2, 0) if values.ndim == 3 else values  # MATLAB counts slices last


def _plane_values(picture: Picture, note: Note) -> Values:
    pixels = picture.pixels.astype(np.float64)
    coloured = pixels.shape[2] == 3 and np.isfinite(pixels).all() and np.ptp(pixels, axis=2).any()
    scale = full_scale(picture.pixels.dtype)
    plane = from_colours(pixels / scale, note) if coloured else pixels.mean(2)
    # A kernel that is drawn in black on transparency lies in the alpha channel.
    if picture.alpha is not None and np.ptp(picture.alpha):
        plane = (plane if plane.any() else 1) * picture.alpha[..., 0].astype(np.float64)
    return plane


def _from_image(path: Path, note: Note) -> tuple[list[Values], Optics]:
    with images.opened(path, volumetric=True) as contents:
        series: Series = contents[0]
        _check_count(series.count * series.plane(0).pixels[..., 0].size)
        if len(contents) > 1:
            raise ValueError(f"a kernel must be one plane or one stack, not {len(contents)}")
        stacks = [
            np.stack([_plane_values(series.plane(index), note) for index in indices])
            for indices in channel_planes(series)
        ]
    if path.suffix.lower() == ".npy" and stacks[0].shape[2] <= 4 < min(stacks[0].shape[:2]):
        return [stacks[0].mean(2)], Optics()  # H×W×C
    return [stack[0] if len(stack) == 1 else stack for stack in stacks], series.metadata.optics


def _from_numbers(path: Path) -> Values:
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat"):
        _check_count(path.stat().st_size // 8)
        return parse_table(read_text(path))
    values = np.asarray(_from_archive(path) if suffix == ".npz" else _from_matlab(path))
    values = np.atleast_2d(values.squeeze()) if values.ndim != 2 else values
    if values.dtype.kind not in "buif" or values.ndim > 3:
        raise ValueError(
            f"a kernel must be a 2-D or 3-D array of real numbers, got {values.dtype} "
            f"{values.shape}"
        )
    return values.astype(np.float64)


def _normalised(values: Values, note: Note) -> Tensor:
    if not np.isfinite(values).all():
        raise ValueError("the kernel contains NaN or infinite values")
    if abs(values.sum()) <= 1e-6 * np.abs(values).sum():
        raise ValueError("the kernel sums to zero, so it cannot be normalised")
    values = repaired(values, note)
    values = trimmed(values) if max(values.shape) > 64 else values
    return torch.from_numpy(values / values.sum()).float()


@dataclass(frozen=True)
class Kernels:
    """One 2-D or 3-D kernel, or one for each channel, with the voxel that they are sampled on."""

    channels: list[Tensor]
    optics: Optics = field(default_factory=Optics)


def _from_file(path: Path, note: Note) -> Kernels:
    is_image = by_suffix(path) is not None
    channels, optics = _from_image(path, note) if is_image else ([_from_numbers(path)], Optics())
    return Kernels([_normalised(values, note) for values in channels], optics)


def read_kernels(source: str, note: Note = lambda text: None) -> Kernels:
    """From a file, or from a name such as gaussian:1.5. Each is normalised to sum 1."""
    path = Path(source)
    name, *numbers = re.split(r"[:,=()]", source.lower().rstrip(")"))
    if name in _NAMED and not path.exists():
        try:
            found = Kernels([_NAMED[name](*map(float, numbers))])
        except (TypeError, ValueError) as error:
            cause = f" ({error})" if isinstance(error, ValueError) else ""
            raise ValueError(f"{source}: write the kernel as {NAMES}{cause}") from None
    elif path.is_file() or is_zarr(path):
        with images.naming(path):
            found = _from_file(path, lambda text: note(f"{path}: {text}"))
    else:
        raise FileNotFoundError(f"{source}: no such kernel file; names are {NAMES}")
    if (side := max(max(kernel.shape) for kernel in found.channels)) > LARGEST_SIDE:
        raise ValueError(f"{source}: the kernel is {side} pixels wide; the limit is {LARGEST_SIDE}")
    return found


def read_kernel(source: str, note: Note = lambda text: None) -> Tensor:
    first, *others = read_kernels(source, note).channels
    if others:
        raise ValueError(f"{source}: one kernel is needed, but this has {1 + len(others)} channels")
    return first
