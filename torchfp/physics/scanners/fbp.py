"""Filtered back-projection for any angles, after Kak and Slaney (1988, chapter 3).

A line is measured twice in a full turn, and once or never in a short scan. Each ray takes a smooth
share of its line, as in Noo, Defrise, Clackdoyle and Kudo (2002).
"""

import functools
import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support._transpose import transposed
from torchfp.physics.scanners.geometry import Geometry
from torchfp.physics.transposes import paired

# Of the frequency, which is 1 at Nyquist's.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": lambda f: torch.sinc(f / 2),
    "cosine": lambda f: torch.cos(math.pi / 2 * f),
    "hann": lambda f: torch.cos(math.pi / 2 * f).square(),
}
_TURN = 2 * math.pi
_FADE = math.radians(15)  # over which a ray hands its line to the opposite one, near a scan's end
_MOST_WEDGES = 4
_AT_ONCE = 2**20  # values


def _coverage(angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The arc that each view stands for, and the middles and widths of the arcs that none does."""
    ordered, order = (angles % _TURN).sort()
    gaps = torch.cat([ordered[1:], ordered[:1] + _TURN]) - ordered
    largest = gaps.sort(descending=True).values[: _MOST_WEDGES + 1]
    # Wedges stand out from all other gaps, and leave some of the turn covered.
    covered = _TURN - largest.cumsum(0)[:-1]
    apart = ((largest[:-1] > 2 * largest[1:]) & (covered > largest[:-1] / 100)).nonzero()
    usual = largest[int(apart.max()) + 1 if len(apart) else 0]
    wedges, spans = gaps > usual, gaps.minimum(usual)
    arcs = torch.empty_like(angles).index_copy(0, order, (spans + spans.roll(1)) / 2)
    return arcs, (ordered + gaps / 2)[wedges], (gaps - usual)[wedges]


def _weights(angles: Tensor, geometry: Geometry) -> Tensor:
    """For each view and cell: its arc, its share of its line, and the cosine of its slant."""
    (arcs, middles, widths), u = _coverage(angles), geometry.places(angles)
    ends, slant = (
        (u[0] - geometry.cell / 2, u[-1] + geometry.cell / 2),
        (u / geometry.source).atan(),
    )

    def trust(angle: Tensor, u: Tensor) -> Tensor:
        away = ((angle[..., None] - middles + math.pi) % _TURN - math.pi).abs() - widths / 2
        in_turn = F.pad(away / _FADE, (0, 1), value=1.0).amin(-1)
        on_detector = torch.minimum(u - ends[0], ends[1] - u) / (ends[1] - ends[0]) * 10
        in_turn, on_detector = ((math.pi / 2 * v.clamp(0, 1)).sin() for v in (in_turn, on_detector))
        return (in_turn * on_detector).square()

    own, opposite = trust(angles[:, None], u), trust(angles[:, None] + math.pi - 2 * slant, -u)
    return arcs[:, None] * slant.cos() * own / (own + opposite).clamp_min(1e-30)


def _filtered(y: Tensor, window: str) -> Tensor:
    """With as many cells again on each side, since the filter spreads beyond the detector."""
    cells = y.shape[-1]
    lags = torch.fft.fftfreq(4 * cells, 1 / (4 * cells), device=y.device).round().to(y.dtype)
    # Sampled in space, the ramp keeps the mean right.
    ramp = torch.where(lags == 0, 0.25, -(lags % 2) / (math.pi * lags).square().clamp_min(1))
    gains = torch.fft.rfft(ramp).real
    gains = gains * WINDOWS[window](torch.linspace(0, 1, len(gains)).to(gains))
    return torch.fft.irfft(gains * torch.fft.rfft(F.pad(y, (cells, 2 * cells))))[..., : 3 * cells]


def _smeared(views: Tensor, angles: Tensor, geometry: Geometry) -> Tensor:
    """Each pixel's sum over some `_filtered` views."""
    (places, gain), cells = geometry.shadows(angles), geometry.detectors
    places = (places.flatten(1) + cells).clamp(0, 3 * cells - 2)
    left = places.floor()
    index = left.long().expand(len(views), -1, -1)
    values = views.gather(2, index).lerp(views.gather(2, index + 1), places - left)
    return (values.unflatten(2, gain.shape[1:]) * gain.square()).sum(1)


def filtered_back_projection(y: Tensor, angles: Tensor, geometry: Geometry, window: str) -> Tensor:
    """From real (B, views, detectors) to (B, size, size). `angles` are in radians, on the host."""
    weights = _weights(angles, geometry) / (geometry.cell * geometry.pixel_size)
    weights, angles = (part.to(y.dtype).to(y.device) for part in (weights, angles))
    count = max(1, _AT_ONCE // (geometry.size**2 * max(1, len(y))))
    parts = [
        functools.partial(_smeared, angles=some, geometry=geometry) for some in angles.split(count)
    ]

    def forward(views: Tensor) -> Tensor:
        image = views.new_zeros(len(views), geometry.size, geometry.size)
        for part, some in zip(parts, views.split(count, 1), strict=True):
            image += part(some)
        return image

    def adjoint(image: Tensor) -> Tensor:
        views = image.new_empty(len(image), len(angles), 3 * geometry.detectors)
        for part, some in zip(parts, views.split(count, 1), strict=True):
            some.copy_(transposed(part, some, image))
        return views

    # Left to autograd, each view would keep several images.
    smear = forward if angles.requires_grad else paired(forward, adjoint)[0]
    return smear(_filtered(y * weights, window))
