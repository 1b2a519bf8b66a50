"""One round of the search for a kernel: sharp edges from the kernel, then the kernel from them."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support._blocks import Residual, channels_last, compressed, phases
from torchfp._support._neighbourhoods import tent, wide_mean
from torchfp.physics.fourier_filters import fast_size, from_spectrum, spectrum, wrapped

_SMOOTHING = 0.005  # of the linear deconvolution that the network sees
_EDGE_COST = {False: 3e-3, True: 1e-3}  # in a cartoon, at the coarse scales and at the finest
_RIDGES = (0.02, 0.5)  # of the two least-squares kernels, over the edges' mean power
_WIDTH, _KERNEL_WIDTH = 32, 24


@dataclass(frozen=True, kw_only=True)
class Patches:
    """(N, 1, H, W) parts of one grey picture at one scale, each on a torus with room for the blur.

    Attributes:
        y: with a guess wherever it is not `inside`.
        inside: 1 at the picture's own pixels.
        clipped: 1 where the sensor was full, or a value is missing.
        finest: whether these are the picture's own pixels.
    """

    y: Tensor
    inside: Tensor
    clipped: Tensor
    finest: bool


@dataclass(frozen=True, kw_only=True)
class Round:
    """What a round finds.

    Attributes:
        y: that of the patches, with a better guess beyond their edges.
        edges, weights, scale: the sharp picture's gradient, the trust in it, and its local size.
        misfit: the blurred picture's gradient, less what the old kernel makes of `edges`.
    """

    kernel: Tensor
    y: Tensor
    edges: Tensor
    weights: Tensor
    scale: Tensor
    misfit: Tensor


def gradient(x: Tensor) -> Tensor:
    return torch.cat([x.roll(-1, 2) - x, x.roll(-1, 3) - x], 1)


def roughness(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """The spectrum of ∇ᵀ∇."""
    down = torch.fft.fftfreq(shape[0], device=like.device)[:, None]
    across = torch.fft.rfftfreq(shape[1], device=like.device)
    return 4 * ((math.pi * down).sin().square() + (math.pi * across).sin().square())


def _lags(values: Tensor, shape: tuple[int, ...], reach: int) -> Tensor:
    """The middle of the image whose spectrum is `values`."""
    steps = torch.arange(-reach, reach + 1, device=values.device)
    return from_spectrum(values, shape)[:, :, steps % shape[0]][..., steps % shape[1]]


def cartoon(back: Tensor, power: Tensor, rough: Tensor, start: Tensor, cost: float) -> Tensor:
    """The spectrum of argmin ‖k ∗ x − y‖² + cost·‖∇x‖₀, roughly (Xu, Zheng and Jia 2013).

    `back` and `power` are the spectra of kᵀy and kᵀk.
    """
    values, shape = spectrum(start), start.shape[2:]
    for step in range(6):
        weight, slopes = 3 * cost * 3**step, gradient(from_spectrum(values, shape))
        down, across = (slopes * (slopes.square().sum(1, True) > cost / weight)).split(1, 1)
        pull = spectrum(down.roll(1, 2) - down + across.roll(1, 3) - across)
        values = torch.add(back, pull, alpha=weight) * (power + weight * rough).reciprocal()
    return values


def corrections(edges: Tensor, weights: Tensor, misfit: Tensor, side: int) -> Tensor:
    """Changes of the kernel by weighted least squares under each ridge, and then their noise.

    Each is (1, 1, side, side). The edges' autocorrelation is tapered, which keeps it positive.
    """
    shape, small, reach = edges.shape[2:], (fast_size(2 * side),) * 2, side // 2
    power = torch.view_as_real(spectrum(weights.sqrt() * edges)).square().sum((0, 1, -1))
    taper = 1 - torch.arange(1 - side, side, device=edges.device).abs() / side
    auto = _lags(power[None, None] + 0j, shape, side - 1) * taper * taper[:, None]
    energy = auto[0, 0, side - 1, side - 1] + 1e-12
    cross = (spectrum(misfit) * spectrum(weights * edges).conj()).sum((0, 1), True)
    cross, power = (spectrum(wrapped(v, small)) for v in (_lags(cross, shape, reach), auto))
    found = [_lags(cross / (power.real + ridge * energy), small, reach) for ridge in _RIDGES]
    noise = ((weights * edges * misfit).square().sum() + 1e-20).sqrt() / energy
    return torch.cat([*found, noise.expand_as(found[0])], 1)


class ScaleNetwork(nn.Module):
    """One small network guesses the sharp edges, and another cleans the kernel that fits them."""

    def __init__(self) -> None:
        super().__init__()
        self.pixels = nn.Conv2d(4 * 8, _WIDTH, 1)
        self.fine, self.last = Residual(_WIDTH), Residual(_WIDTH)
        self.coarse = nn.Sequential(
            nn.Conv2d(_WIDTH, _WIDTH, 2, 2), Residual(_WIDTH), Residual(_WIDTH)
        )
        self.edge_head = nn.Conv2d(_WIDTH, 4 * 4, 1)
        self.taps = nn.Conv2d(6, _KERNEL_WIDTH, 3, padding=1)
        self.near = Residual(_KERNEL_WIDTH)
        self.whole = nn.Linear(2 * _KERNEL_WIDTH, _KERNEL_WIDTH)
        self.far = nn.Sequential(Residual(_KERNEL_WIDTH), Residual(_KERNEL_WIDTH))
        self.kernel_head = nn.Conv2d(_KERNEL_WIDTH, 3, 1)
        for head in (self.edge_head, self.kernel_head):
            nn.init.zeros_(head.weight)
            nn.init.zeros_(head.bias)  # type: ignore[arg-type]
        self.to(memory_format=torch.channels_last)

    def _edges(self, patches: Patches, response: Tensor) -> tuple[Tensor, ...]:
        y, shape = patches.y, patches.y.shape[2:]
        back, rough = spectrum(y) * response.conj(), roughness(shape, y)
        power = response.real.square() + response.imag.square()
        linear = from_spectrum(back * (power + _SMOOTHING * rough).reciprocal(), shape)
        flat = cartoon(back, power, rough, linear, _EDGE_COST[patches.finest])
        bold, calm = gradient(linear), gradient(from_spectrum(flat, shape))
        again = from_spectrum(flat * response, shape)
        energy = F.avg_pool2d(bold.square().mean(1, keepdim=True), 2)
        scale = F.interpolate((tent(energy) / 2 + wide_mean(energy) + 1e-5).sqrt(), shape)
        signs = compressed(torch.cat([bold, calm, 4 * (y - again)], 1) / scale)
        flags = scale.log() / 2 + 1.5, patches.inside - 1, patches.clipped
        features = self.fine(self.pixels(phases(torch.cat([signs, *flags], 1))))
        features = self.last(features + F.interpolate(self.coarse(features), scale_factor=2))
        gain, change, trust = F.pixel_shuffle(self.edge_head(features), 2).split([1, 2, 1], 1)
        edges = calm * (1 + gain) + scale * change
        weights = (trust.sigmoid() + 1e-4) / (1 + 4 * scale) ** 2
        return edges, weights, scale, again.lerp(y, patches.inside)

    def _cleaned(self, kernel: Tensor, changes: Tensor, finest: bool) -> Tensor:
        unit, changes, noise = kernel.norm(), changes[:, :2], changes[:, 2:]
        taps = compressed(torch.cat([kernel, kernel + changes], 1) * (20 / unit))
        flags = (
            (noise / unit).log() / 2 + 2.5,
            (unit.log() + 1.5).expand_as(noise),
            0 * noise + finest,
        )
        features = self.near(self.taps(channels_last(torch.cat([taps, *flags], 1))))
        pooled = torch.cat([(features * kernel).sum((2, 3)), features.relu().mean((2, 3))], 1)
        features = self.far(features + self.whole(pooled)[..., None, None])
        step, shift, keep = self.kernel_head(features).split(1, 1)
        moved = kernel + (1 + step) * changes[:, :1] + unit * (0.05 * shift - 0.015)
        found = F.softplus(moved / unit, beta=200) * (2 * keep + 2).sigmoid()
        return found / found.sum().clamp_min(1e-30)

    def forward(self, patches: Patches, kernel: Tensor) -> Round:
        """`kernel` is (1, 1, side, side)."""
        shape, inside = patches.y.shape[2:], patches.inside
        response = spectrum(wrapped(kernel, shape))
        edges, weights, scale, y = self._edges(patches, response)
        counted = inside * (1 - patches.clipped)
        counted = counted * torch.cat([counted.roll(-1, 2), counted.roll(-1, 3)], 1)
        misfit = counted * (gradient(y) - from_spectrum(spectrum(edges) * response, shape))
        changes = corrections(edges, weights, misfit, kernel.shape[-1])
        return Round(
            kernel=self._cleaned(kernel, changes, patches.finest),
            y=y,
            edges=edges,
            weights=weights,
            scale=scale,
            misfit=misfit,
        )


class KernelNetwork(nn.Module):
    """The coarse scales must find the kernel's shape, and the finest its exact taps."""

    def __init__(self) -> None:
        super().__init__()
        self.coarse, self.finest = ScaleNetwork(), ScaleNetwork()

    def forward(self, patches: Patches, kernel: Tensor) -> Round:
        return (self.finest if patches.finest else self.coarse)(patches, kernel)
