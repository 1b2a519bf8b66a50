"""Grey stored as RGB. It holds one channel's noise, which a colour prior would take for detail."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.imaging.choice import Model
from torchfp.imaging.pixels import is_grey
from torchfp.imaging.restoration.certificates import weaker
from torchfp.imaging.restoration.result import Restoration
from torchfp.noise import Noise
from torchfp.physics import Physics
from torchfp.priors.learned import FAMILIES

_Run = Callable[[Tensor], Restoration]
_PER_SAMPLE = ("x", "converged", "iterations", "residual", "error_bound", "misfit", "uncertainty")


def applies(y: Tensor, physics: Physics, noise: Noise | None, model: Model) -> bool:
    """Whether one channel of `y` can be restored by itself, with the family's grey model."""
    if y.dim() != 4 or y.shape[1] != 3 or y.is_complex() or physics.tiling() is None:
        return False
    if not (isinstance(model, str) and model in ("tv", *FAMILIES)):
        return False
    if any(
        held.dim() == 4 and held.shape[1] > 1
        for held in (*physics.buffers(), *physics.parameters())
    ):
        return False
    if noise is None or noise.uniform:
        return True
    try:
        return noise.deviation(y[:, :1]).shape[-3:-2] != (3,)
    except ValueError:  # it has a map for each channel
        return False


def restored(run: _Run, y: Tensor, physics: Physics, reads: bool) -> Restoration:
    """`run` on one channel of each grey sample, and on all three of any other.

    Marks in colour have no noise, so in denoising a grey sample may have some, and keeps them.
    """
    result = _by_kind(run, y, physics.task == "denoise", reads)
    if result.certificate.sensitivity is None:
        return result
    held = (*result.certificate.held_fixed, "whether the picture counts as grey")
    return replace(result, certificate=replace(result.certificate, held_fixed=held))


def _by_kind(run: _Run, y: Tensor, marked: bool, reads: bool) -> Restoration:
    grey = is_grey(y, marked)
    if not _state.anywhere(grey, reads):
        return run(y)
    first = y[:, :1]  # a value that any channel lacks is missing
    first = first.masked_fill(~y.isfinite().all(1, keepdim=True), torch.nan)
    apart = (y - first).nan_to_num(0)
    shift = apart.mean(1, keepdim=True)
    one = run(first + shift)  # all share the gradient
    x = one.x + (apart - shift) if marked else one.x.repeat_interleave(3, 1)
    if marked and one.ignored is not None:  # a dot in colour is no impulse
        x = torch.where(one.ignored & apart.any(1, keepdim=True), y, x)
    one = replace(one, x=x, error_bound=one.error_bound * 3**0.5)
    if one.uncertainty is not None:
        one = replace(one, uncertainty=one.uncertainty.repeat_interleave(3, 1))
    if not _state.anywhere(~grey, reads):
        return one
    three = run(y)
    pairs = {name: (getattr(one, name), getattr(three, name)) for name in _PER_SAMPLE}
    if one.ignored is not None or three.ignored is not None:
        none = torch.zeros_like(y, dtype=torch.bool)
        pairs["ignored"] = tuple(none if r.ignored is None else r.ignored for r in (one, three))  # type: ignore[assignment]
    mixed = {name: _state.where(grey, *pair) for name, pair in pairs.items() if pair[0] is not None}
    return replace(three, certificate=weaker(three.certificate, one.certificate), **mixed)
