"""The gradient step on a sum of Huber functions of filters, with mirrored borders.

The filters are closed under mirroring, up to sign and shift. Mirror padding then
gives exactly the circular operator on the mirrored image, so the norm bound holds at the border
too.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support._padding import mirror
from torchfp.layers.bank import FilterBank
from torchfp.layers.bank.cosines import cosines
from torchfp.layers.bank.filters import gabor_pairs, in_colour
from torchfp.layers.bank.opponents import OpponentBank

REFERENCE_LEVEL = 25 / 255
# Each unit of a stored logarithm counts this much, so that one learning rate suits all parameters.
_LOG_UNIT = 5.0
_TURNS = 0, 1, 0, 2, 0, 1, 0, 1  # in which the families of filters get one more angle


def _starting_bank(channels: int, size: int, pairs: int) -> tuple[Tensor, Tensor, Tensor]:
    """Unit filters, odd and even in turn, with their gains and forces."""
    coarse = size / 7.5, size / 3.7, 6.5 / size
    # Per family: width, length and frequency; then gain and force, of the odd and the even filter.
    families = [
        ((0.65, 1.6, 1.7), (0.5, 1.0), (0.048, 0.18)),
        (coarse, (0.35, 0.35), (0.04 / size**0.7, 0.1 / size**0.7)),
        ((0.55, 0.7, 2.2), (0.4, 1.1), (0.01, 0.125)),
    ]

    def bank(count: int) -> list[Tensor]:
        angles = [
            sum(_TURNS[k % len(_TURNS)] == family for k in range(count)) for family in range(3)
        ]
        found = [
            (gabor_pairs(size, n, *shape), torch.tensor(gain * n), torch.tensor(force * n) / n)
            for n, (shape, gain, force) in zip(angles, families, strict=True)
            if n
        ]
        return [torch.cat(column) for column in zip(*found, strict=True)]

    if channels == 1:
        filters, gains, forces = bank(pairs)
        return filters[:, None], gains, forces
    luma, chroma = bank(max(pairs - 2 * (each := max(pairs // 4, 1)), 1)), bank(each)
    gains, forces = (torch.cat([luma[i], 2 * chroma[i], 2 * chroma[i]]) for i in (1, 2))
    return in_colour(luma[0], chroma[0], channels), gains, forces


def starting_parameters(
    channels: int, size: int, tied: bool = True, pairs: int = 8
) -> tuple[Tensor, Tensor, Tensor]:
    """The filters' shapes, gains and forces, as they are stored.

    Shapes are DCT coefficients, so that an optimiser scales each frequency's step on its own. A
    filter's gain sets how sharp its Huber function is, and its force the slope beyond. Unless
    `tied`, the transposed filters are stored too. Each of the `pairs` becomes eight filters.
    """
    shapes, gains, forces = _starting_bank(channels, size, pairs if tied or channels > 1 else 6)
    if not tied:
        shapes, gains, forces = torch.cat([shapes, shapes.mT]), gains.repeat(2), forces.repeat(2)
    coefficients = shapes.flatten(2) @ cosines(size)[1:].flatten(1).T
    return coefficients, gains.log() / _LOG_UNIT, forces.log() / _LOG_UNIT


def positive(stored: Tensor) -> Tensor:
    return (_LOG_UNIT * stored).clamp(-15, 15).exp()


def symmetric_filters(coefficients: Tensor, gains: Tensor, size: int, tied: bool = True) -> Tensor:
    """The stored filters, their transposes if those are `tied` to them, and all mirror images."""
    basis = cosines(size, coefficients.device)[1:].to(coefficients.dtype)
    free = (coefficients[..., None, None] * basis).sum(2)
    odd, even = free[0::2, :, :-1, :-1], free[1::2]
    odd = F.pad(odd - odd.flip(-2, -1), (0, 1, 0, 1))
    shapes = torch.stack([odd, even + even.flip(-2, -1)], 1).flatten(0, 1)
    stored = (F.normalize(shapes.flatten(1)) * positive(gains)[:, None]).view_as(shapes)
    half = torch.cat([stored, stored.mT]) if tied else stored
    return torch.cat([half, half.flip(-1)])


def huber_bank(filters: Tensor, forces: Tensor, opponent: bool = False) -> FilterBank:
    """`symmetric_filters` of norm at most 1, clipped where the stored ones pull by `forces`."""
    norms = torch.linalg.vector_norm(filters[: len(forces)], dim=(1, 2, 3)).clamp_min(1e-6)
    thresholds = (forces / norms).repeat(repeats := len(filters) // len(forces))
    return (
        OpponentBank(filters, thresholds, repeats) if opponent else FilterBank(filters, thresholds)
    )


def threshold_unit(level: Tensor, exponent: Tensor) -> Tensor:
    """Thresholds grow with the noise level, by a learned power between 0 and 2."""
    return level * (level / REFERENCE_LEVEL).clamp(0.02, 2.0) ** torch.tanh(exponent.to(level))


def _pad(x: Tensor, reach: int) -> Tensor:
    return mirror(x, reach, reach + x.shape[-2] % 2, reach, reach + x.shape[-1] % 2)


def huber_step(bank: FilterBank, x: Tensor, unit: Tensor, length: float = 1.0) -> Tensor:
    """x − length·Wᵀ clip(W x, ±unit·t)."""
    step = bank.clipped(_pad(x / unit, bank.reach))[..., : x.shape[-2], : x.shape[-1]]
    return torch.addcmul(x, step, unit, value=-length)


def huber_jacobian(bank: FilterBank, x: Tensor, unit: Tensor) -> Callable[[Tensor], Tensor]:
    """Of the unit step at `x`. It is symmetric."""
    smooth = bank.weighted(bank.coefficients(_pad(x / unit, bank.reach)).abs_().lt_(1))
    return lambda u: u - smooth(_pad(u, bank.reach))[..., : x.shape[-2], : x.shape[-1]]
