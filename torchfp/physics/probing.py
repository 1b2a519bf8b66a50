"""What `restore` needs of an operator that does not describe itself, found by applying it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import fill
from torchfp.operators.facts import Facts
from torchfp.physics.base import BoundPhysics, Linear, Physics, normal_of
from torchfp.physics.conjugate_gradients import Effort, conjugate_gradients
from torchfp.physics.fourier_filters import convolve, from_spectrum, spectrum

_FIRST_WEIGHT = 10.0  # of the data against ‖x − smooth‖² in the first guess, in units of 1/‖A‖²
_FIRST_STEPS = 5
_LONGEST_LAG = 0.3  # of the image's side


def _nearest_circulant(normal: Linear, like: Tensor) -> Tensor:
    """The spectrum of the convolution that acts most like `normal`, from one white probe."""
    shape, phases = like.shape[2:], spectrum(_state.irregular(like)).sgn()
    # Its power, not its phase-aligned part: what leaks between frequencies must be allowed for too.
    image = normal(from_spectrum(phases, shape))
    unit = _state.per_sample(_state.unit_of(_state.norm(image)), image)
    response = spectrum(image / unit).abs()
    lags = from_spectrum(response.mean(1, keepdim=True), shape)
    for dim, size in enumerate(shape, 2):  # a lag window averages neighbouring frequencies
        lag = torch.fft.fftfreq(size, device=like.device, dtype=like.dtype).abs()
        window = torch.cos(torch.pi / 2 * (lag / _LONGEST_LAG).clamp(max=1)).square()
        lags = lags * window.reshape(-1, *[1] * (like.dim() - 1 - dim))
    return spectrum(lags).real.abs() * unit


class Probed(Physics):
    """`physics` on real images, with a preconditioner, a first guess and a `task` from probes.

    None of these enters a proof: they decide only how fast and how well the solve goes.
    """

    def __init__(self, physics: Physics, y: Tensor, reads: bool):
        super().__init__()
        self.physics, self.task = physics, "general"
        like = physics.blank(y)
        bound, ones = physics.bind(like), torch.ones_like(like)
        normal, self.gain = normal_of(bound), physics._typical_gain(bound, like)
        self.row_sums, self.is_diagonal = normal(ones), False
        if reads:
            probe = _state.irregular(like)
            miss = _state.norm(normal(probe) - self.row_sums * probe)
            self.is_diagonal = bool((miss <= 1e-4 * _state.norm(self.row_sums)).all())
        if self.is_diagonal:
            self.task = "inpaint"
        elif physics.smooths or physics.task != Physics.task:
            self.task = physics.task
        self.spectrum = (
            None if self.is_diagonal or bound.exact else _nearest_circulant(normal, like)
        )
        self.bound = bound if bound.exact else replace(bound, precondition=self._precondition)

    def _precondition(self, gamma: Any) -> Linear:
        if self.spectrum is None:
            return lambda v: v / (1 + gamma * self.row_sums)
        damping = 1 / (1 + gamma * self.spectrum)
        return lambda v: convolve(v, damping)

    def bind(self, x: Tensor) -> BoundPhysics:
        return self.bound

    def blank(self, y: Tensor) -> Tensor:
        return self.physics.blank(y)

    def frame(self, x: Tensor) -> Tensor:
        return self.physics.frame(x)

    def measured(self, y: Tensor) -> Tensor | None:
        return self.physics.measured(y)

    def _typical_gain(self, bound: BoundPhysics, x: Tensor) -> Tensor | None:
        return self.gain

    def facts(self) -> Facts:
        return self.physics.facts()

    def _smooth_guess(self, back: Tensor, squared: Tensor) -> Tensor:
        """Aᵀy over AᵀA1, continued into the pixels that are hardly seen.

        Where AᵀA1 says nothing of how well a pixel is seen, it is the flat image that fits best.
        """
        spatial, sums = tuple(range(2, back.dim())), self.row_sums
        seen = sums.mean(spatial, keepdim=True)
        flat = back.mean(spatial, keepdim=True) / seen.maximum(1e-4 * squared)
        telling = (seen > 0.05 * squared) & (sums.amin(spatial, keepdim=True) > -0.01 * seen)
        weak = 0.1 * seen.maximum(0.05 * squared)
        well_seen = (sums > weak).to(back.dtype)
        local = fill(well_seen * back / sums.maximum(weak), well_seen)
        return torch.where(telling, local, flat)

    def first_guess(self, y: Tensor) -> Tensor:
        """A smooth image that explains y, plus damped least squares for the rest."""
        if self.gain is not None:  # such a scanner has a better one of its own
            return self.physics.first_guess(y)
        bound, back = self.bound, self.bound.adjoint(y)
        squared = _state.per_sample(bound.norm, back).square().clamp_min(1e-36)
        if self.is_diagonal:
            weak = 1e-3 * squared
            return fill(back / self.row_sums.maximum(weak), (self.row_sums / weak).clamp(max=1))
        smooth, gamma = self._smooth_guess(back, squared), _FIRST_WEIGHT / squared
        residual = gamma * (back - normal_of(bound)(smooth))
        if bound.exact:
            return smooth + bound.inverse(gamma)(residual)
        unit = _state.per_sample(_state.unit_of(_state.norm(residual)), residual)
        return smooth + unit * conjugate_gradients(
            lambda x: x + gamma * normal_of(bound)(x),
            self._precondition(gamma),
            start=torch.zeros_like(back),
            residual=residual / unit,
            effort=Effort(accuracy=back.new_zeros(()), most_steps=_FIRST_STEPS, reads=False),
        )
