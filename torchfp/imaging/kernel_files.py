"""Blur kernels and masks as people supply them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfp.imaging import files
from torchfp.imaging.tables import parse_table
from torchfp.imaging.text import read_text
from torchfp.physics import disk_kernel, gaussian_kernel, motion_kernel

NAMES = "gaussian:WIDTH, disk:RADIUS, box:SIDE or motion:LENGTH:ANGLE"
_LARGEST_SIDE = 1025


def _box_kernel(side: float) -> Tensor:
    if not 1 <= side <= _LARGEST_SIDE or side != int(side):
        raise ValueError(f"the side must be a whole number from 1 to {_LARGEST_SIDE}, got {side:g}")
    return torch.full((int(side), int(side)), 1 / side**2)


_NAMED: dict[str, Any] = {
    "gaussian": gaussian_kernel,
    "disk": disk_kernel,
    "box": _box_kernel,
    "motion": motion_kernel,
}


def _read_values(path: Path) -> NDArray[np.float64]:
    if path.suffix.lower() in files.FORMATS:
        page = files.read(path)[0]
        values = page.pixels.astype(np.float64).mean(2)
        return values if page.alpha is None else values * page.alpha[..., 0]
    text = read_text(path)
    with files.naming(path):
        return parse_table(text)


def read_kernel(source: str) -> Tensor:
    """A kernel from a file or a name such as gaussian:1.5, normalised to sum 1."""
    path = Path(source)
    name, *numbers = re.split(r"[:,=()]", source.lower().rstrip(")"))
    if name in _NAMED and not path.exists():
        try:
            return _NAMED[name](*map(float, numbers))
        except (TypeError, ValueError) as error:
            cause = f" ({error})" if isinstance(error, ValueError) else ""
            raise ValueError(f"{source}: write the kernel as {NAMES}{cause}") from None
    if not path.is_file():
        raise FileNotFoundError(f"{source}: no such kernel file; names are {NAMES}")
    values = _read_values(path)
    if not np.isfinite(values).all():
        raise ValueError(f"{path}: the kernel contains NaN or infinite values")
    if max(values.shape) > _LARGEST_SIDE:
        raise ValueError(f"{path}: a kernel may be at most {_LARGEST_SIDE} pixels wide")
    if abs(values.sum()) <= 1e-6 * np.abs(values).sum():
        raise ValueError(f"{path}: the kernel sums to zero, so it cannot be normalised")
    return torch.from_numpy(values / values.sum()).float()


def read_mask(path: Path) -> Tensor:
    """True where the file is nonzero: the pixels to fill."""
    page = files.read(path)[0]
    if page.pixels.dtype.kind == "f" and not np.isfinite(page.pixels).all():
        raise ValueError(f"{path}: the mask contains NaN or infinite values")
    marked = (page.pixels != 0).any(2)
    if page.alpha is not None:  # what is transparent is not painted
        marked = marked & (page.alpha[..., 0] != 0)
    if marked.all():
        raise ValueError(f"{path}: the mask marks every pixel; nonzero pixels are the ones to fill")
    return torch.from_numpy(marked.copy())
