"""DeepInverse's noise models as ours."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfp.noise import Gaussian, Noise, PoissonGaussian
from torchfp.noise.base import broadcast


class _OfTheModulus(Gaussian):
    """On complex data their σ is that of the whole value, and ours that of each part."""

    def deviation(self, signal: Tensor) -> Tensor:
        return super().deviation(signal) / (2**0.5 if signal.is_complex() else 1)


@dataclass(frozen=True, eq=False)
class _Speckle(Noise):
    """Gamma noise of `looks` looks."""

    looks: Tensor

    def variance(self, signal: Tensor) -> Tensor:
        return signal.square() / broadcast(self.looks, signal, "l")


@dataclass(frozen=True, eq=False)
class _Transmission(Noise):
    """The logarithm of the counts that pass an absorber, as in low-dose CT."""

    photons: Tensor
    absorption: Tensor

    def variance(self, signal: Tensor) -> Tensor:
        mu = broadcast(self.absorption, signal, "mu")
        return (mu * signal).exp() / (broadcast(self.photons, signal, "N0") * mu.square())


@dataclass(frozen=True, eq=False)
class Stacked(Noise):
    """The noise of each part of a flattened stacked measurement, whose parts have these shapes."""

    parts: Sequence[Noise]
    shapes: Sequence[torch.Size]

    def variance(self, signal: Tensor) -> Tensor:
        pieces = signal.split([shape[1:].numel() for shape in self.shapes], 1)
        triples = zip(self.parts, pieces, self.shapes, strict=True)
        return torch.cat([n.variance(p.reshape(s)).expand(s).flatten(1) for n, p, s in triples], 1)


def from_deepinv_noise(noise_model: Any) -> Noise | None:
    """Our model with the same variance, or None where the noise is better estimated from the data.

    Args:
        noise_model: one of `deepinv.physics`' noise models. Its present parameters are copied.
    """
    from deepinv import physics as theirs

    def given(name: str) -> Tensor:
        return torch.as_tensor(getattr(noise_model, name)).clone()

    if noise_model is None or isinstance(noise_model, theirs.ZeroNoise):
        return Gaussian(0.0)
    builders = {
        theirs.GaussianNoise: lambda: _OfTheModulus(given("sigma")),
        theirs.RicianNoise: lambda: Gaussian(given("sigma")),
        theirs.UniformNoise: lambda: Gaussian(given("a") / 3**0.5),
        theirs.LaplaceNoise: lambda: Gaussian(given("b") * 2**0.5),
        theirs.PoissonNoise: lambda: PoissonGaussian(
            given("gain") if noise_model.normalize else 1.0
        ),
        theirs.PoissonGaussianNoise: lambda: PoissonGaussian(given("gain"), given("sigma")),
        theirs.GammaNoise: lambda: _Speckle(given("l")),
        theirs.LogPoissonNoise: lambda: _Transmission(given("N0"), given("mu")),
    }
    return next(
        (build() for kind, build in builders.items() if isinstance(noise_model, kind)), None
    )
