"""Synthetic specimens and their stacks, each a pure function of its generator."""

import math
import random

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.imaging.simulation.draws import log_uniform, normal, source_of, uniform
from torchfp.physics import Blur3d, microscope_psf

_Shape = tuple[int, ...]


def _clouds(shape: _Shape, rng: random.Random) -> Tensor:
    """Of mean 0 and deviation 1, with detail at every scale."""
    z, rows = torch.fft.fftfreq(shape[0])[:, None, None], torch.fft.fftfreq(shape[1])[:, None]
    radius = (z.square() + rows.square() + torch.fft.rfftfreq(shape[2]).square()).sqrt()
    gain = (radius + log_uniform(rng, 0.02, 0.12)) ** -rng.uniform(2.2, 5)
    field = torch.fft.irfftn(torch.fft.rfftn(normal(shape, rng)) * gain, shape)
    return (field - field.mean()) / field.std()


def _bodies(shape: _Shape, stretch: Tensor, density: float, rng: random.Random) -> Tensor:
    """Cells, nuclei and hollow beads: solid or with a shell, smooth or ragged, some nested."""
    scene, size = torch.zeros(shape), torch.tensor(shape)
    ragged = _clouds(shape, rng) * rng.choice([0, rng.uniform(0, 1.5)])
    typical, shells, edge = (
        log_uniform(rng, 3, 16),
        rng.choice([0, 0.3, 1]),
        log_uniform(rng, 0.1, 1),
    )
    nuclei, organelles = rng.choice([0, 0.4, 1]), rng.choice([0, 0, 1])
    inside = _spots(shape, stretch, log_uniform(rng, 1, 6), rng) * organelles * rng.uniform(1, 5)
    count = density * math.prod(shape) * float(stretch[0]) / (25 * typical**3)
    for _ in range(min(math.ceil(count), 200)):
        radius, centre = typical * log_uniform(rng, 0.5, 1.5), size * uniform((3,), rng)
        radii = radius * (1 + rng.choice([0, 0.7]) * (uniform((3,), rng) - 0.5)) / stretch
        low, high = (
            (centre - radii - 4).clamp_min(0).long(),
            (centre + radii + 5).long().minimum(size),
        )
        box = tuple(map(slice, low.tolist(), high.tolist()))
        axes = [
            ((torch.arange(shape[i])[box[i]] - centre[i]) / radii[i]).square() for i in range(3)
        ]
        depth = radius * (1 - (axes[0][:, None, None] + axes[1][:, None] + axes[2]).sqrt())
        depth, light = depth + ragged[box], rng.uniform(0.2, 1)
        body = torch.sigmoid(depth / edge)
        if rng.random() < nuclei:
            inner = torch.sigmoid((depth - radius * rng.uniform(0.25, 0.7)) / edge)
            body = body + rng.choice([-1, rng.uniform(-1, 3), rng.uniform(0, 3)]) * inner
        if rng.random() < shells:
            shell = torch.exp(-0.5 * (depth / rng.uniform(0.4, 1.2)).square().clamp(max=60))
            body = shell + rng.choice([0, 0.6 * rng.random()]) * body
        body = body + inside[box] * torch.sigmoid(depth - radius * 0.3)
        scene[box] = torch.maximum(scene[box], light * body.clamp_min(0))
    return scene


def _blurred(points: Tensor, widths: Tensor) -> Tensor:
    """Each point keeps its height."""
    for width in widths:
        steps = torch.arange(len(points))
        taps = torch.exp(-0.5 * ((steps[:, None] - steps) / width).square().clamp(max=60))
        points = torch.tensordot(points, taps * (taps > 1e-6), ([0], [0]))
    return points


def _spots(shape: _Shape, stretch: Tensor, density: float, rng: random.Random) -> Tensor:
    chosen = uniform(shape, rng) < density * log_uniform(rng, 1e-4, 4e-3)
    heights = chosen * uniform(shape, rng) ** rng.uniform(0.2, 2)
    return _blurred(heights, rng.uniform(0.4, 1.8) / stretch)


def _threads(shape: _Shape, stretch: Tensor, density: float, rng: random.Random) -> Tensor:
    points, size = torch.zeros(shape), torch.tensor(shape)
    for _ in range(math.ceil(density * math.prod(shape) * log_uniform(rng, 2e-5, 3e-4))):
        bends = log_uniform(rng, 0.01, 0.15) * normal((160, 3), rng).cumsum(0)
        heading = F.normalize(normal((3,), rng) / stretch + bends, dim=1)
        path = (size * uniform((3,), rng) + heading.cumsum(0) / 2 / stretch).long() % size
        points.index_put_(tuple(path.T), torch.tensor(rng.uniform(0.3, 1)), accumulate=True)
    layer = _blurred(points, rng.uniform(0.6, 1.6) / stretch)
    return layer / layer.max()


def _tissue(shape: _Shape, stretch: Tensor, density: float, rng: random.Random) -> Tensor:
    """Clouds, a sponge, or the sheets between its pores."""
    field = _clouds(shape, rng) - rng.uniform(0, 1.5)
    sheets = torch.exp(-(field * rng.uniform(2, 6)).square().clamp(max=30))
    return rng.choice([field.relu() / 3, torch.sigmoid(rng.uniform(1, 10) * field), sheets])


def specimen(shape: _Shape, rng: random.Random) -> Tensor:
    """A (1, 1, D, H, W) volume of one to three kinds of structure, with a peak of about 1."""
    stretch = torch.tensor([rng.choice([1, rng.uniform(1, 3)]), 1, 1])
    density, scene = rng.choice([1, log_uniform(rng, 0.03, 3)]), torch.zeros(shape)
    kinds = {_bodies: 7, _spots: 3, _threads: 1.5, _tissue: 1.2}
    for index, kind in enumerate(
        rng.choices(list(kinds), list(kinds.values()), k=rng.randint(1, 3))
    ):
        layer = kind(shape, stretch, density, rng)
        if rng.random() < 0.35:
            layer = layer * (rng.uniform(0.05, 0.5) * _clouds(shape, rng)).exp()
        scene = scene + layer * (log_uniform(rng, 0.2, 3) if index else 1)
    return (scene / scene.max().clamp_min(1e-6) + log_uniform(rng, 0.002, 0.15))[None, None]


def _psf(rng: random.Random) -> Tensor:
    """From real optics, from finely to coarsely sampled, or a Gaussian that may widen to a cone."""
    reach, kind = (rng.randint(7, 15), rng.randint(10, 23)), rng.choice(["widefield", "confocal"])
    if rng.random() < 0.6:
        na = rng.uniform(0.5, 1.4)
        side, along = 0.3 / na / log_uniform(rng, 0.9, 4.5), 1.2 / na**2 / log_uniform(rng, 1, 5)
        optics = {"na": na, "wavelength": 0.5, "immersion": 1.5, "kind": kind}
        psf = microscope_psf((along, side, side), **optics)  # type: ignore[arg-type]
        spare = [max(n // 2 - r, 0) for n, r in zip(psf.shape, (*reach, reach[1]), strict=True)]
        return psf[*(slice(s, n - s) for s, n in zip(spare, psf.shape, strict=True))]
    width, cone = rng.uniform(0.55, 2), rng.uniform(0.25, 0.9) * (kind == "widefield")
    deep = 1e3 if cone else width * rng.uniform(1, 2.5)
    reach = reach if cone else (min(math.ceil(3 * deep), 12), math.ceil(3 * width))
    z, across = (torch.arange(-n, n + 1.0) for n in reach)
    spread = width**2 + (cone * z[:, None, None]) ** 2
    exponent = (across[:, None] ** 2 + across**2) / spread + (z[:, None, None] / deep) ** 2
    return torch.exp(-0.5 * exponent.clamp(max=60)) / spread


def microscopy(frame: _Shape, rng: random.Random) -> tuple[Tensor, Tensor, Blur3d]:
    """A noisy stack of the size `frame`, its truth, and the blur as a user would know it."""
    psf = _psf(rng)
    blur = Blur3d(psf / psf.sum(), "circular" if rng.random() < 0.15 else "open")
    scene = specimen(tuple(blur.blank(torch.empty(1, 1, *frame)).shape[2:]), rng)
    if rng.random() < 0.4:  # the stack holds all of the specimen
        blur.frame(scene.fill_(dark := float(scene.min()))).copy_(
            specimen(frame, rng).clamp_min(dark)
        )
    true = blur
    if rng.random() < 0.25:  # aberrations lean and widen a real PSF
        lean = torch.linspace(-1, 1, len(psf))[:, None, None] * rng.uniform(-0.4, 0.4)
        wider = psf.lerp(F.avg_pool3d(psf[None], 3, 1, 1)[0], rng.uniform(0, 0.3)) * (1 + lean)
        true = Blur3d(wider / wider.sum(), blur.boundary)
    light, truth = true(scene).clamp_min(0), blur.frame(scene)
    photons = log_uniform(rng, 8, 4000) * rng.choice([1, 1, 1, 20]) / float(light.max())
    if rng.random() < 0.25:
        return light + (light.mean() / photons).sqrt() * normal(light.shape, rng), truth, blur
    read = rng.choice([0, rng.uniform(0, 3)]) * normal(light.shape, rng)
    return (torch.poisson(photons * light, source_of(rng)) + read) / photons, truth, blur
