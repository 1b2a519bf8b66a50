"""What a call of `restore` is to do, decided before any value of the measurement is read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from torch import Tensor

from torchfp.hulls import Hull
from torchfp.imaging.restoration.units import PriorUnits, fitted_units, own_units
from torchfp.iteration.gradients import Gradient
from torchfp.iteration.solution import Step
from torchfp.noise import Noise
from torchfp.physics import Physics
from torchfp.priors import Prior


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `restore` that concern the solver, and whether the device may be read."""

    max_iter: int
    mode: Literal["equilibrium", "unrolled"]
    reads: bool
    strength: float = 1.0
    uncertainty: bool = False
    tol: float | None = None
    max_error: float | None = None
    hull: Hull | None = None
    relaxation: float | None = None
    gradient: Gradient | None = None
    callback: Callable[[Step], object] | None = None
    spacing: tuple[float, ...] | None = None
    compiled: bool = False
    tile: int | None = 0
    progress: Callable[[int, int], object] | None = None


class Plan:
    """A prior's flags for noise and units are read here alone.

    Args:
        noise: what the caller said of it, if anything.
        as_sigma: it came as `sigma`, which promises white noise, no hot pixels and a range of 1.

    Attributes:
        wants_level: the prior is told the noise's level. Otherwise noise only weighs the values.
        camera_share: of a camera's level, what the prior is told.
        held_fixed: the decisions that a sensitivity takes as given, besides those on the noise.
    """

    def __init__(
        self,
        prior: Prior,
        physics: Physics,
        options: Options,
        noise: Noise | None,
        as_sigma: bool,
        data_range: float | None,
    ):
        self.prior, self.physics, self.options, self.noise = prior, physics, options, noise
        self.wants_level, self.camera_share = prior.needs_noise, prior.camera_share
        stated, scales = data_range or (1.0 if as_sigma else None), not prior.keeps_units
        self.full_range = stated if self.wants_level else None
        self.assumes_range = self.full_range is not None and data_range is None
        self.seeks_impulses = self.wants_level and (not as_sigma or physics.smooths)
        self.stabilises = self.wants_level and scales and physics.pointwise
        self.units: Callable[[Tensor, Tensor | None, Physics], PriorUnits] = (
            partial(fitted_units, centred=prior.ignores_offsets) if scales else own_units
        )
        self.held_fixed = ("the range, which was measured",) * (scales and not self.full_range)
