"""Colour filters that each see one colour axis alone, which takes a third of the products."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfp.layers.bank import FilterBank
from torchfp.layers.bank.filters import COLOUR_AXES

_AXES = [[value / math.hypot(*row) for value in row] for row in COLOUR_AXES]  # orthonormal


def _mixed(parts: Sequence[Tensor], weights: Sequence[float]) -> Tensor:
    first, second, third = parts
    return (weights[0] * first).add(second, alpha=weights[1]).add(third, alpha=weights[2])


def _planes(image: Tensor) -> list[Tensor]:
    return [_mixed(image.split(1, 1), axis) for axis in _AXES]


def _image(planes: Sequence[Tensor]) -> Tensor:
    return torch.cat([_mixed(planes, weights) for weights in zip(*_AXES, strict=True)], 1)


def _shares(values: Tensor) -> Sequence[Tensor]:
    """Along dimension 1, half belong to brightness and a quarter to each colour."""
    quarter = values.shape[1] // 4
    return values.split([2 * quarter, quarter, quarter], 1)


def _by_axis(filters: Tensor, repeats: int) -> list[Tensor]:
    return [part.flatten(0, 1) for part in _shares(filters.unflatten(0, (repeats, -1)))]


def on_their_axes(stored: Tensor) -> Tensor:
    """(F, 1, …) grey filters as (F, 3, …) colour ones."""
    parts = zip(_by_axis(stored, 1), _AXES, strict=True)
    return torch.cat([torch.cat([value * part for value in axis], 1) for part, axis in parts])


def as_grey(filters: Tensor) -> Tensor:
    """The inverse of `on_their_axes`."""
    parts = zip(_by_axis(filters, 1), _AXES, strict=True)
    return torch.cat([_mixed(part.split(1, 1), axis) for part, axis in parts])


class OpponentBank(FilterBank):
    """For `repeats` runs of filters from `on_their_axes`. Its coefficients are listed by axis."""

    def __init__(self, filters: Tensor, thresholds: Tensor, repeats: int):
        super().__init__(filters, thresholds)
        parts = zip(_by_axis(filters, repeats), _by_axis(thresholds, repeats), _AXES, strict=True)
        self._banks = [FilterBank(_mixed(f.split(1, 1), axis), t) for f, t, axis in parts]

    def coefficients(self, padded: Tensor) -> Tensor:
        parts = zip(self._banks, _planes(padded), strict=True)
        return torch.cat([bank.coefficients(plane) for bank, plane in parts], 1)

    def synthesise(self, maps: Tensor) -> Tensor:
        parts = zip(self._banks, _shares(maps), strict=True)
        return _image([bank.synthesise(part) for bank, part in parts])

    def clipped(self, padded: Tensor) -> Tensor:
        parts = zip(self._banks, _planes(padded), strict=True)
        return _image([bank.clipped(plane) for bank, plane in parts])

    def weighted(self, slopes: Tensor) -> Callable[[Tensor], Tensor]:
        maps = [bank.weighted(s) for bank, s in zip(self._banks, _shares(slopes), strict=True)]
        return lambda padded: _image([f(p) for f, p in zip(maps, _planes(padded), strict=True)])
