"""Lone photons on exact black, which the reader takes for impulses or for heavy tails."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import planes
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.noise.reader import KINDS
from torchfp.imaging.pixels import box_sum

_SURE = 10.0  # log-odds
_WINDOW = 15  # pixels over which the rate of photons is taken


def with_lone_photons(found: Measured, known: Tensor, reads: bool) -> Measured:
    """A sample is read as counts if most of what is not black is lone values of one least step."""
    y, reading = found.y, found.reading
    black = _state.per_sample(y.masked_fill(~known, torch.inf).flatten(1).amin(1), y)
    light = torch.where(known, y - black, 0)
    gain = _state.per_sample(light.masked_fill(light <= 0, torch.inf).flatten(1).amin(1), y)
    lit = light > 0
    lone = (light == gain) & (box_sum(lit.to(torch.uint8), 1) <= 2)  # a line's pixel counts 3
    sparse = 2 * lone.flatten(1).sum(1) > lit.flatten(1).sum(1)
    if not _state.anywhere(sparse, reads):
        return found

    rate = F.avg_pool2d(F.pad(planes(light), (_WINDOW // 2,) * 4, "replicate"), _WINDOW, 1)
    rate = rate.reshape(y.shape).lerp(_state.per_sample(light.flatten(1).mean(1), y), 0.1)
    is_photon = torch.arange(len(KINDS) + 1, device=y.device) == KINDS.index("photon")
    as_counts = {
        "deviation": (gain.nan_to_num(posinf=1) * rate).clamp_min(1e-30).sqrt(),
        "outliers": torch.full_like(y, -_SURE),
        "kinds": (_SURE * is_photon).to(y).expand_as(reading.kinds),
        "traits": torch.full_like(reading.traits, -_SURE),
    }
    chosen = {k: _state.where(sparse, v, getattr(reading, k)) for k, v in as_counts.items()}
    counted = _state.where(sparse, known, found.counted)
    return replace(found, reading=replace(reading, **chosen), counted=counted)
