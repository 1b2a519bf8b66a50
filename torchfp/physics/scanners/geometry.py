"""Where the rays of a tomograph run.

With X to the right and Y up, the view at θ has the axes u = X cos θ + Y sin θ along the detector,
and v = −X sin θ + Y cos θ from the source towards it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp.physics.scanners.projector import Rays, rays_through


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """All but the angles. Lengths are in pixels, but for `pixel_size` itself.

    Attributes:
        cell: the width of a detector cell, scaled to the axis of rotation.
        center: the cell on which that axis falls.
        source: the distance from the axis to the source, which is inf for parallel beams.
    """

    size: int
    pixel_size: float
    detectors: int
    cell: float
    center: float
    source: float = math.inf

    def places(self, like: Tensor) -> Tensor:
        """The u at which each cell's ray passes the axis."""
        return (torch.arange(self.detectors).to(like) - self.center) * self.cell

    def rays(self, angles: Tensor) -> Rays:
        """`angles` are in radians."""
        cos, sin, u = angles.cos()[:, None], angles.sin()[:, None], self.places(angles)
        lean = u / self.source  # du/dv
        point, way = (-u * sin, u * cos), (-lean * sin - cos, lean * cos - sin)
        return rays_through(point, way, self.size, self.pixel_size)

    def shadows(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """For each view and pixel, the cell on which it falls, and its magnification."""
        across = torch.arange(self.size).to(angles) - (self.size - 1) / 2
        x, y, cos, sin = (
            across,
            -across[:, None],
            angles.cos()[:, None, None],
            angles.sin()[:, None, None],
        )
        gain = 1 / (1 + (y * cos - x * sin) / self.source)
        return (x * cos + y * sin) * gain / self.cell + self.center, gain
