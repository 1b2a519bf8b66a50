"""Masks as people supply them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfp.imaging.files.images import read_first
from torchfp.imaging.formats import BY_NAME
from torchfp.imaging.pixels import dilate

_REACH = 6  # pixels from a known one, beyond which nothing can really be filled in


def read_mask(path: Path, note: Callable[[str], object]) -> Tensor:
    """True at the pixels to fill, which are the nonzero ones."""
    picture, metadata = read_first(path)
    if picture.pixels.dtype.kind == "f" and not np.isfinite(picture.pixels).all():
        raise ValueError(f"{path}: the mask contains NaN or infinite values")
    values = np.abs(picture.pixels.astype(np.float32)).max(2)
    marked, faint = values != 0, (values != 0) & (values < 0.15 * values.max())
    # Ringing takes many faint values, where the labels of a segmentation take a few.
    if faint.any() and (BY_NAME[metadata.source].lossy or len(np.unique(values[faint])) > 8):
        note(
            f"{path}: the mask was compressed or smoothed; only its brighter half counts as marked"
        )
        marked = values > values.max() / 2
    if picture.alpha is not None:  # what is transparent is not painted
        painted = picture.alpha[..., 0] != 0
        marked = marked & painted if marked[painted].any() or painted.all() else painted
    if marked.all():
        raise ValueError(f"{path}: the mask marks every pixel; nonzero pixels are the ones to fill")
    mask = torch.from_numpy(marked.copy())
    share = float(marked.mean())
    if share > 0.75 and dilate(~mask[None, None], _REACH).float().mean() < 0.8:
        note(
            f"{path}: the mask marks {share:.0%} of the picture, so it was taken as black on white"
        )
        return ~mask
    if share > 0.5:
        note(
            f"{path}: {share:.0%} of the pixels are nonzero, and will be filled; invert "
            "the mask if not meant"
        )
    return mask
