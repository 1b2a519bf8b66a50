"""Synthetic scenes, for what instruments see and photographs do not show.

Each maker returns a (1, side, side) layer of about 0 to 1, as a pure function of its generator.
"""

import math
import random
import string

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torchfp.imaging.simulation.draws import log_uniform, normal, smooth_field, soften, uniform


def _grid(side: int) -> tuple[Tensor, Tensor]:
    steps = torch.arange(float(side))
    return steps[:, None], steps[None]


def _unit(layer: Tensor) -> Tensor:
    return (layer - layer.min()) / (layer.max() - layer.min() + 1e-9)


def _gaussians(places: Tensor, heights: Tensor, widths: Tensor, side: int) -> Tensor:
    """Spots at the (2, n) `places`, which lie between pixels too."""
    offsets = (torch.arange(side) - places[..., None]) / widths[:, None]
    down, across = torch.exp(-0.5 * offsets.square().clamp(max=60))
    return ((down * heights[:, None]).T @ across)[None]


def field(side: int, rng: random.Random) -> Tensor:
    """Smooth light, or clouds with detail at every scale."""
    if rng.random() < 0.55:
        return _unit(smooth_field((side, side), round(log_uniform(rng, 2, side / 5)), rng))
    radius = torch.hypot(torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side))
    white = torch.fft.rfft2(normal((1, side, side), rng))
    spectrum = white / (radius + 0.02) ** rng.uniform(1.3, 3)
    return _unit(torch.fft.irfft2(spectrum, (side, side))) ** rng.uniform(1, 3)


def stars(side: int, rng: random.Random) -> Tensor:
    count = math.ceil(side**2 * log_uniform(rng, 3e-4, 1e-2))
    heights = uniform((count,), rng) ** rng.uniform(0.3, 5) * rng.choice([1, 1, 1, 4])
    width = rng.uniform(0.34, 0.55) if rng.random() < 0.4 else log_uniform(rng, 0.45, 2.2)
    widths = width * (1 + rng.choice([0, 0, 2]) * uniform((count,), rng) ** 4)
    return _gaussians(side * uniform((2, count), rng), heights, widths, side)


def particles(side: int, rng: random.Random) -> Tensor:
    """Grains, strewn at random or packed so that they do not overlap."""
    width = log_uniform(rng, 0.7, 2.2)
    if rng.random() < 0.5:
        count = math.ceil(side**2 * log_uniform(rng, 0.012, 0.09) / width**2)
        places = side * uniform((2, count), rng)
    else:
        pitch = width * rng.uniform(3, 6)
        steps = torch.arange(0, side + pitch, pitch)
        places = torch.cartesian_prod(steps, steps).T
        count = places.shape[1]
        places = places + pitch * rng.uniform(0.2, 0.4) * normal((2, count), rng)
    heights = 1 - rng.uniform(0.2, 1) * uniform((count,), rng)
    widths = width * (1 + rng.uniform(0, 0.4) * (2 * uniform((count,), rng) - 1))
    layer = _unit(_gaussians(places, heights, widths, side))
    return 1 - layer if rng.random() < 0.2 else layer


def cells(side: int, rng: random.Random) -> Tensor:
    """Bodies with membranes, or the grains of a metal."""
    (rows, columns), count = _grid(side), round(log_uniform(rng, 3, 40))
    centres = side * uniform((2, count, 1, 1), rng)
    rows, columns = (
        v + rng.uniform(0, 3) * smooth_field((side, side), 7, rng) for v in (rows, columns)
    )
    distances, owners = torch.hypot(rows - centres[0], columns - centres[1]).topk(2, 0, False)
    depth = (distances[1] - distances[0]) / 2
    if rng.random() < 0.6:
        depth = depth.minimum(side / count**0.5 * rng.uniform(0.2, 0.5) - distances[0])
    body = uniform((count,), rng)[owners[0]] * torch.sigmoid(depth / rng.uniform(0.3, 1.5))
    body = body * (1 + rng.uniform(0, 1) * (field(side, rng) - 0.5))
    membrane = torch.exp(-0.5 * (depth / rng.uniform(0.5, 2)).square().clamp(max=60))
    return _unit(body + rng.choice([0, rng.uniform(-0.5, 2)]) * membrane)


def filaments(side: int, rng: random.Random) -> Tensor:
    count, length = round(log_uniform(rng, 2, 25)), side
    turns = normal((count, length), rng).cumsum(1) * log_uniform(rng, 0.01, 0.15)
    angles = turns + rng.uniform(0, 7) + rng.choice([0.3, 7]) * uniform((count, 1), rng)
    paths = 0.8 * torch.stack([angles.sin(), angles.cos()]).cumsum(2)
    places = (paths - paths.mean(2, keepdim=True) + side * uniform((2, count, 1), rng)).flatten(1)
    heights = (0.15 + uniform((count,), rng)).repeat_interleave(length)
    return _unit(_gaussians(places, heights, 0 * heights + log_uniform(rng, 0.55, 2), side))


def lattice(side: int, rng: random.Random) -> Tensor:
    """Columns of atoms, gratings and fringes."""
    (rows, columns), period = _grid(side), log_uniform(rng, 3, 18)
    angle = rng.choice([0, math.pi / 2, rng.uniform(0, math.pi), rng.uniform(0, math.pi)])
    between = rng.choice([math.pi / 2, math.pi / 3, rng.uniform(0.6, 2)])
    warp = rng.choice([0, 0, rng.uniform(0, 2)]) * smooth_field((side, side), 3, rng)
    first, second = (
        2 * math.pi / (period * stretch) * (rows * math.sin(a) + columns * math.cos(a)) + warp
        for a, stretch in ((angle, 1), (angle + between, rng.choice([1, rng.uniform(1, 1.7)])))
    )
    waves = [first, second, first - second, first + second][: rng.choice([1, 2, 3, 3, 4])]
    layer = _unit(sum((torch.cos(w + rng.uniform(0, 7)) for w in waves), 0 * warp))
    return layer ** rng.uniform(1, max(1, period / 4))


def shapes(side: int, rng: random.Random) -> Tensor:
    """Phantoms, depth maps and drawings: flat or shaded pieces, with sharp edges."""
    rows, columns = _grid(side)
    layer = torch.full((1, side, side), rng.choice([0.0, rng.random()]))
    edge, shading = rng.choice([1e-3, log_uniform(rng, 0.15, 0.8)]), rng.choice([0, rng.random()])
    for index in range(round(log_uniform(rng, 1, 20))):
        angle, size = rng.choice([0, rng.uniform(0, math.pi)]), side * rng.uniform(0.2, 0.8)
        down, across = rows - rng.uniform(0, side), columns - rng.uniform(0, side)
        u = (down * math.cos(angle) + across * math.sin(angle)).abs()
        v = (across * math.cos(angle) - down * math.sin(angle)).abs() * log_uniform(rng, 1, 4)
        depth = size / (1 + index / 2) - (torch.hypot(u, v) if rng.random() < 0.6 else u.maximum(v))
        depth = rng.uniform(0.5, 3) - depth.abs() if rng.random() < 0.3 else depth
        light = rng.random() * torch.exp(0.4 * shading * smooth_field((side, side), 3, rng))
        layer = layer.lerp(light, torch.sigmoid((depth / edge).clamp(-30, 30)))
    return layer / max(1, float(layer.max()))


def phantom(side: int, rng: random.Random) -> Tensor:
    """Shapes as a scanner reconstructs them from their lower frequencies, with Gibbs's ringing."""
    spectrum, half = torch.fft.fftshift(torch.fft.fft2(shapes(2 * side, rng)), (1, 2)), side // 2
    measured = spectrum[:, side - half : 2 * side - half, side - half : 2 * side - half]
    return torch.fft.ifft2(torch.fft.ifftshift(measured, (1, 2))).abs() / 4


def holed(side: int, rng: random.Random) -> Tensor:
    """Shapes with ragged black gaps beside their edges, as in a depth map or a mask."""
    layer = 0.2 + 0.8 * shapes(side, rng)
    edges = soften((layer - layer.roll(1, 2)).abs() + (layer - layer.roll(1, 1)).abs(), 1.0)
    ragged = soften(normal(layer.shape, rng), rng.uniform(0.4, 1.2))
    return layer * (3 * _unit(edges).sqrt() + ragged / ragged.std() < rng.uniform(2.7, 3.8))


def writing(side: int, rng: random.Random) -> Tensor:
    page, size = Image.new("L", (side, side)), round(log_uniform(rng, 8, 30))
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(size)
    pen.fontmode = rng.choice(["L", "L", "L", "1"])
    letters = 3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 16 * " " + ".,"
    for top in range(-rng.randrange(size), side, round(size * rng.uniform(1.05, 2))):
        line = "".join(rng.choices(letters, k=round(2.2 * side / size * rng.uniform(0.6, 1))))
        pen.text((rng.uniform(-size, size), top), line, fill=255, font=font)
    ink = torch.from_numpy(np.array(page))[None] / 255
    return 1 - ink if rng.random() < 0.75 else ink


_MAKERS = {
    field: 3,
    stars: 5,
    particles: 3,
    cells: 2,
    filaments: 2,
    lattice: 3,
    shapes: 4,
    phantom: 2,
    holed: 1.5,
    writing: 2,
}


def _band_limited(scene: Tensor, rng: random.Random) -> Tensor:
    """With the ringing of a scanner that measures only the lower frequencies."""
    frequencies = torch.fft.fftfreq(scene.shape[-1]).abs()
    passed = torch.sigmoid((rng.uniform(0.25, 0.5) - frequencies) * log_uniform(rng, 30, 300))
    return torch.fft.ifft2(torch.fft.fft2(scene) * passed * passed[:, None]).abs()


def synthetic(channels: int, side: int, rng: random.Random) -> Tensor:
    """One to three layers, each of its own colour, on a background that may be black."""
    scene = torch.zeros(channels, side, side)
    for index in range(rng.choice([1, 1, 1, 2, 2, 3])):
        layer = rng.choices(list(_MAKERS), list(_MAKERS.values()))[0](side, rng)
        if rng.random() < 0.2:
            layer = layer * torch.sigmoid(rng.uniform(1, 8) * smooth_field((side, side), 4, rng))
        colour = 1 - rng.choice([0, 0.5, 1, 1]) * (channels > 1) * uniform((channels, 1, 1), rng)
        scene = scene + colour * layer * (log_uniform(rng, 0.08, 1) if index else 1)
    scene = _band_limited(scene, rng) if rng.random() < 0.2 else scene
    scene = scene / max(1, float(scene.max()) * rng.choice([1, 1, 1, 0.25]))
    contrast = rng.choice([1, rng.uniform(0.5, 1), log_uniform(rng, 0.08, 1)])
    return contrast * scene + (1 - contrast) * rng.random() ** 2


def mosaic(scene: Tensor, rng: random.Random) -> Tensor:
    """A grey `scene` as the raw frame of a Bayer sensor, with made-up colours."""
    side, hue = scene.shape[-1], rng.uniform(0.05, 0.4)
    red, blue = (
        log_uniform(rng, 0.3, 0.9)
        * scene ** rng.uniform(0.7, 1.4)
        * torch.exp(hue * smooth_field((side, side), rng.randrange(2, 9), rng))
        for _ in range(2)
    )
    rows, columns = ((steps + rng.randrange(2)) % 2 for steps in _grid(side))
    return torch.where(rows != columns, scene, torch.where(rows == 0, red, blue))


def defocused(scene: Tensor, kernel: Tensor | float) -> Tensor:
    """`scene` under a Gaussian blur of that width, or under a kernel of odd side."""
    if not isinstance(kernel, Tensor):
        return soften(scene, kernel)
    reach, side = len(kernel) // 2, scene.shape[-1]
    padded = F.pad(scene, (reach,) * 4, mode="replicate")
    response = torch.fft.rfft2(kernel, padded.shape[1:])
    return torch.fft.irfft2(torch.fft.rfft2(padded) * response, padded.shape[1:])[:, -side:, -side:]
