"""MRI with samples off the grid, such as radial or spiral scans."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _parameters, _precision, _state, _warnings
from torchfp.operators.base import store
from torchfp.physics.base import BoundPhysics, MismatchWarning, scalar_inverse
from torchfp.physics.scanners import nufft
from torchfp.physics.scanners.base import Scanner
from torchfp.physics.scanners.coils import as_complex, as_maps, check_kspace, check_scene, for_batch

_DENSITY_STEPS = 10
_SLACK = 10  # times FINUFFT's own estimate of its error
_BRIGHTER = 3.0  # in power


def _as_trajectory(trajectory: Any, shape: tuple[int, ...]) -> Tensor:
    points, axes = torch.as_tensor(trajectory), len(shape)
    if (
        points.dim() not in (2, 3)
        or axes not in points.shape[-2:]
        or points.is_complex()
        or not points.numel()
    ):
        raise ValueError(
            f"the trajectory must be real, and (samples, {axes}) or (B, samples, {axes}), got "
            f"{points.dtype} of shape {tuple(points.shape)}"
        )
    if not _state.has_values(points):
        return points
    if not math.isfinite(reach := float(points.detach().abs().max())):
        raise ValueError("the trajectory contains NaN or infinite values")
    if reach > 2 * math.pi:
        raise ValueError(
            f"the trajectory reaches {reach:.4g}, and must be in radians per pixel, within ±π. For "
            f"cycles per field of view, multiply it by 2π/{max(shape)}"
        )
    if 0 < reach <= 1.01:
        _warnings.warn(
            f"the trajectory reaches only {reach:.3g}, and is taken in radians per pixel, where "
            "the grid ends at ±π. For cycles per pixel, multiply it by 2π, "
            "and if it ends at ±1, by π",
            MismatchWarning,
        )
    return points if points.is_floating_point() else points.float()


class NonCartesian(Scanner):
    """MRI off the grid, from complex (B, 1, *shape) to (B, coils, samples). It needs FINUFFT.

    Sample j is Σᵣ map(r)·x(r)·exp(−i kⱼ·r)/√pixels, for r counted from the middle pixel, so on the
    grid it agrees with `MultiCoil`. AᵀA takes two FFTs of twice the size and no interpolation.
    Gradients reach the trajectory and the maps.

    Args:
        trajectory: the kⱼ in radians per pixel, within ±π, in the order of the image's axes:
            (samples, axes) or (B, samples, axes). torchkbnufft's (axes, samples) works too.
        shape: (H, W) or (D, H, W).
        maps: the coils' sensitivities, (coils, *shape) or (B, coils, *shape), or None for one coil.
    """

    trajectory: Tensor
    maps: Tensor | None

    def __init__(self, trajectory: Any, shape: Sequence[int], maps: Any = None):
        super().__init__()
        nufft.library()
        if not isinstance(shape, Sequence) or len(shape) not in (2, 3):
            raise ValueError(f"shape must be (H, W) or (D, H, W), got {shape}")
        self.shape = tuple(_parameters.count(side, "each side of shape") for side in shape)
        store(self, "trajectory", _as_trajectory(trajectory, self.shape))
        store(self, "maps", None if maps is None else as_maps(maps, len(shape)))
        if self.maps is not None and self.maps.shape[-len(shape) :] != self.shape:
            raise ValueError(f"maps of shape {tuple(self.maps.shape)} do not fit {self.shape}")

    def _all_points(self) -> Tensor:
        points = self.trajectory[(None,) * (3 - self.trajectory.dim())]
        return points if points.shape[-1] == len(self.shape) else points.mT

    def _points(self, like: Tensor) -> Tensor:
        points = self._all_points()
        if len(points) not in (1, like.shape[0]):
            raise ValueError(
                f"there are trajectories for {len(points)} samples, but the batch has {len(like)}. "
                f"If those are spokes, flatten them to (samples, {len(self.shape)})"
            )
        return points.to(like.device)

    def _maps(self, like: Tensor) -> Tensor:
        """Over √pixels, which makes the transform orthonormal on the grid."""
        maps = like.real.new_ones(1) if self.maps is None else self.maps
        maps = maps[(None,) * (2 + len(self.shape) - maps.dim())]
        return for_batch(maps, like, "maps") / math.sqrt(math.prod(self.shape))

    def blank(self, y: Tensor) -> Tensor:
        coils = 1 if self.maps is None else self.maps.shape[-1 - len(self.shape)]
        check_kspace(y, (coils, self._points(y).shape[1]), "coils, samples")
        return y.new_empty(y.shape[0], 1, *self.shape)

    def forward(self, x: Tensor) -> Tensor:
        check_scene(x, self.shape)
        return nufft.nufft(as_complex(self._maps(x) * x), self._points(x), self.shape)

    def _back(self, y: Tensor) -> Tensor:
        images = nufft.nufft(y, self._points(y), self.shape, adjoint=True)
        return (self._maps(y).conj() * images).sum(1, keepdim=True)

    def adjoint(self, y: Tensor) -> Tensor:
        self.blank(y)
        self._inspect(y)
        return self._back(y)

    def density(self) -> Tensor:
        """Each sample's share of k-space, in cells of the grid, as (1 or B, 1, samples).

        It is Pipe and Menon's (1999) iteration with Fejér's kernel, so lone samples get about 1.
        """
        points, twice = self._all_points(), tuple(2 * side for side in self.shape)
        weights = points.new_ones(len(points), 1, points.shape[1])
        tents = [(1 - torch.arange(-n, n).to(points).abs() / n) / n for n in self.shape]
        window = math.prod(torch.meshgrid(*tents, indexing="ij"))
        for _ in range(_DENSITY_STEPS):
            lags = window * nufft.nufft(as_complex(weights), points, twice, adjoint=True)
            weights = weights / nufft.nufft(lags, points, twice).real
        return weights

    def first_guess(self, y: Tensor) -> Tensor:
        """Gridding: the adjoint of y times its `density`, over the coils' Σ|map|²."""
        seen = self._maps(y).abs().square().sum(1, keepdim=True) * math.prod(self.shape)
        floor = 1e-3 * _state.per_sample(_state.peak(seen), seen)
        self.blank(y)
        self._inspect(y)
        return self._back(y * self.density().to(y.real)) / seen.maximum(floor)

    def _radii(self, y: Tensor) -> Tensor:
        radii = self._points(y).detach().norm(dim=2)
        return (radii / radii.amax(1, keepdim=True))[:, None].expand(y.shape)

    def noise_level(self, y: Tensor) -> Tensor:
        """From the outermost samples. The median modulus of complex noise is √(2 ln 2)·σ."""
        return _state.masked_median(y.abs().flatten(1), self._radii(y).flatten(1) >= 0.8) / 1.1774

    def doubts(self, y: Tensor) -> list[str]:
        power, radii = (y / y.abs().amax()).abs().square(), self._radii(y)
        inner, outer = power[radii < 0.25], power[radii >= 0.25]
        if min(len(inner), len(outer)) < 64 or not outer.mean() > _BRIGHTER * inner.mean():
            return []
        return [
            "the k-space is not centred: it is brightest far from the trajectory's origin. The "
            "samples may be in another order than the trajectory, or that may lack a shift by −π"
        ]

    def _circulant(self, like: Tensor) -> Tensor:
        """The spectrum of the circulant on twice the grid, of which FᵀF is a corner."""
        points, axes = self._points(like), tuple(range(2, like.dim()))
        ones = as_complex(_precision.widened(like.new_ones(len(points), 1, points.shape[1])))
        twice = tuple(2 * side for side in self.shape)
        lags = nufft.nufft(ones, points.to(ones.device), twice, adjoint=True)
        # No two pixels lie a whole side apart. Without those lags, the spectrum is real.
        inside = [torch.arange(side, device=ones.device) > 0 for side in twice]
        lags = lags * math.prod(torch.meshgrid(*inside, indexing="ij"))
        spectrum = torch.fft.fftn(torch.fft.ifftshift(lags, axes), dim=axes).real
        return spectrum.to(like.real.dtype).to(like.device)

    def bind(self, x: Tensor) -> BoundPhysics:
        check_scene(x, self.shape)
        x, axes = as_complex(x), tuple(range(2, x.dim()))
        maps, spectrum = self._maps(x), self._circulant(x)
        seen = _state.peak(maps.abs().square().sum(1)).clamp_min(torch.finfo(x.dtype).tiny)
        # Each entry of F is off by at most the accuracy, and no norm is above Frobenius'.
        entries = self._points(x).shape[1] * math.prod(self.shape)
        error = _SLACK * nufft.accuracy(x.dtype) * math.sqrt(entries)
        norm = seen.sqrt() * (spectrum.flatten(1).amax(1).sqrt() + error)

        def normal(image: Tensor) -> Tensor:
            wide = spectrum * torch.fft.fftn(maps * image, spectrum.shape[2:], axes)
            corner = torch.fft.ifftn(wide, dim=axes)[(..., *map(slice, self.shape))]
            return (maps.conj() * corner).sum(1, keepdim=True)

        return BoundPhysics(
            forward=self.forward,
            adjoint=self._back,
            norm=norm,
            inverse=scalar_inverse(norm),
            exact=False,
            normal=normal,
        )

    def extra_repr(self) -> str:
        return f"trajectory={tuple(self.trajectory.shape)}, shape={self.shape}"
