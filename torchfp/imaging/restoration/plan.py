"""What a call of `restore` is to do, decided before any value of the measurement is read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from torchfp.hulls import Hull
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
        full_range: what the prior sees as 1, or None if that is to be measured.
        centres: the prior sees the image with its mean at mid-grey.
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
        self.full_range = 1.0 if not scales else stated if self.wants_level else None
        self.assumes_range = self.wants_level and as_sigma and data_range is None
        self.centres = scales and prior.ignores_offsets
        self.seeks_impulses = self.wants_level and (not as_sigma or physics.smooths)
        self.stabilises = self.wants_level and scales and physics.pointwise
