"""What the scanners share."""

import weakref
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchfp._support import _state, _warnings
from torchfp.physics.base import BoundPhysics, MismatchWarning, Physics, normal_of

_inspected = weakref.WeakSet[Physics]()


class Scanner(Physics):
    """An operator whose measurement is no picture, and whose data prox takes an inner solve."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast of the model around it must not round the angles, or make the maps real."""

        def cast(x: Tensor) -> Tensor:
            with _warnings.ignored(UserWarning):  # that imaginary parts are discarded
                like = fn(x.new_empty(0))
            real = torch.promote_types(like.real.dtype, torch.float32)
            dtype = real.to_complex() if x.is_complex() else real
            return fn(x) if like.dtype == dtype else x.to(like.device, dtype)

        return super()._apply(cast, recurse)

    def _solves_by_steps(self) -> bool:
        return True

    def describes_itself(self) -> bool:
        return False

    def _typical_gain(self, bound: BoundPhysics, x: Tensor) -> Tensor:
        """All spokes meet at frequency 0. Twice the RMS gain is 1 for a mask of a quarter."""
        probe = _state.irregular(x)
        squared = _state.inner(probe, normal_of(bound)(probe)) / _state.inner(probe, probe)
        return (2 * squared.clamp_min(1e-36).sqrt()).minimum(bound.norm)

    def _inspect(self, y: Tensor) -> None:
        """Only the first measurement, since a GPU must be waited for."""
        if _state.has_values(y) and self not in _inspected:
            _inspected.add(self)
            for text in self.doubts(y.detach()):
                _warnings.warn(text, MismatchWarning)
