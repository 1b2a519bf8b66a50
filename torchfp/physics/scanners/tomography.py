"""X-ray tomography of a slice, with parallel or fan beams."""

import math
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp._support import _internals, _parameters, _precision, _state, _transforms, _warnings
from torchfp.operators.base import store
from torchfp.physics.base import BoundPhysics, Linear, MismatchWarning, scalar_inverse
from torchfp.physics.general import nonnegative_norm
from torchfp.physics.scanners.base import Scanner
from torchfp.physics.scanners.fbp import WINDOWS, filtered_back_projection
from torchfp.physics.scanners.geometry import Geometry
from torchfp.physics.scanners.projector import Projector, Rays


class _Built(NamedTuple):
    """For the `angles` as they were at `version`, and one device and dtype."""

    angles: Tensor
    version: object
    pair: tuple[Linear, Linear]
    norm: list[Tensor]  # once it is asked for


_built = weakref.WeakKeyDictionary["Tomography", dict[Any, _Built]]()


def _as_angles(angles: Any) -> Tensor:
    degrees = angles if isinstance(angles, Tensor) else torch.as_tensor(angles).clone()
    if degrees.dim() != 1 or not len(degrees) or degrees.is_complex():
        raise ValueError(
            f"angles must be a list of degrees, such as torch.arange(180), got shape "
            f"{tuple(degrees.shape)}"
        )
    if _state.has_values(degrees):
        if not math.isfinite(reach := float(degrees.detach().abs().max())):
            raise ValueError("the angles contain NaN or infinite values")
        if 0 < reach <= 2 * math.pi + 1e-3 and len(degrees) > 1:
            _warnings.warn(
                f"the angles reach only {reach:.3g}, and are taken as degrees. If they are "
                "radians, convert them with torch.rad2deg",
                MismatchWarning,
            )
    with torch.inference_mode(False):  # or no version would tell when they change
        degrees = degrees if degrees.is_floating_point() else degrees.float()
        return degrees.clone() if degrees.is_inference() else degrees


def _on_planes(fn: Linear, x: Tensor, shape: tuple[int, int]) -> Tensor:
    """`fn` takes real planes, in at least single precision."""
    if x.is_complex():
        return torch.complex(_on_planes(fn, x.real, shape), _on_planes(fn, x.imag, shape))
    if not x.is_floating_point():
        raise TypeError(f"expected floating-point values, got {x.dtype}")
    planes = x.flatten(0, 1).to(_working_dtype(x))
    return fn(planes).reshape(*x.shape[:2], *shape).to(x.dtype)


def _working_dtype(x: Tensor) -> torch.dtype:
    return torch.promote_types(x.real.dtype, torch.float32)


class Tomography(Scanner):
    """Line integrals, from (B, C, size, size) to sinograms (B, C, views, detectors).

    With X to the right and Y up from the middle of the image, the view at θ sees a point at
    X cos θ + Y sin θ along the detector. A fan beam magnifies that by
    (source_distance + detector_distance)/(source_distance − X sin θ + Y cos θ).

    The first use builds the projector, so make one and keep it. Gradients reach the angles.

    Args:
        angles: in degrees, in any order and spacing.
        size: the side of the image, in pixels.
        detectors: how many cells the flat detector has. By default it covers the image's corners.
        pixel_size: the side of a pixel, in any unit of length. The image is attenuation per unit.
        detector_size: the width of a cell. By default that of a pixel's shadow at the centre.
        source_distance, detector_distance: for a fan beam, how far each is from the centre.
        center: the cell on which the axis of rotation falls, if not (detectors − 1)/2.

    >>> physics = Tomography(torch.arange(0, 180, 2), 32)
    >>> physics.fbp(physics(torch.ones(1, 1, 32, 32)))[0, 0, 16, 16].round(decimals=1)
    tensor(1.)
    """

    angles: Tensor

    def __init__(
        self,
        angles: Any,
        size: int,
        *,
        detectors: int | None = None,
        pixel_size: float = 1.0,
        detector_size: float | None = None,
        source_distance: float | None = None,
        detector_distance: float | None = None,
        center: float | None = None,
    ):
        super().__init__()
        store(self, "angles", _as_angles(angles))
        size, pixel = (
            _parameters.count(size, "size"),
            _parameters.positive(pixel_size, "pixel_size"),
        )
        source, magnification, corner = math.inf, 1.0, size / math.sqrt(2)
        if (source_distance is None) != (detector_distance is None):
            raise ValueError("a fan beam needs both source_distance and detector_distance")
        if source_distance is not None and detector_distance is not None:
            source = _parameters.positive(source_distance, "source_distance") / pixel
            magnification += (
                _parameters.at_least_zero(detector_distance, "detector_distance") / source_distance
            )
        if source <= corner:
            raise ValueError(
                f"the source at {source_distance:g} lies inside the image, whose corners are "
                f"{corner * pixel:.4g} from its centre; give pixel_size in the same unit"
            )
        cell = 1.0
        if detector_size is not None:
            cell = _parameters.positive(detector_size, "detector_size") / magnification / pixel
        if detectors is None:
            detectors = math.ceil(2 * corner / math.sqrt(1 - (corner / source) ** 2) / cell)
        detectors = _parameters.count(detectors, "detectors")
        center = (detectors - 1) / 2 if center is None else float(center)
        if not 0 <= center <= detectors - 1:
            raise ValueError(f"center must be a cell from 0 to {detectors - 1}, got {center}")
        self.size, self.detectors = size, detectors
        self._geometry = Geometry(
            size=size,
            pixel_size=pixel,
            detectors=detectors,
            cell=cell,
            center=center,
            source=source,
        )

    def _radians(self) -> Tensor:
        return _precision.widened(self.angles).deg2rad()

    def _build(self, like: Tensor) -> _Built:
        *lengths, flat = self._geometry.rays(self._radians())
        moved = (part.to(_working_dtype(like)).to(like.device) for part in lengths)
        pair = Projector(Rays._make([*moved, flat.to(like.device)]), self.size).pair()
        return _Built(self.angles, _internals.version_of(self.angles), pair, [])

    def _projector(self, like: Tensor) -> _Built:
        angles = self.angles
        trains = angles.requires_grad or _transforms.is_transformed(angles)
        if trains or not (_state.is_concrete(like) and _state.is_concrete(angles)):
            return self._build(like)
        kept, key = _built.setdefault(self, {}), (like.device, _working_dtype(like))
        found = kept.get(key)
        if (
            found is None
            or found.angles is not angles
            or found.version != _internals.version_of(angles)
        ):
            with torch.inference_mode(False), torch.no_grad():
                found = kept[key] = self._build(like)
        return found

    def _maps(self, like: Tensor) -> tuple[Linear, Linear]:
        project, back_project = self._projector(like).pair
        views, side = (len(self.angles), self.detectors), (self.size, self.size)
        return (
            lambda x: _on_planes(project, x, views),
            lambda y: _on_planes(lambda planes: back_project(planes.flatten(1)), y, side),
        )

    def _check_image(self, x: Tensor) -> None:
        if x.dim() != 4 or x.shape[2:] != (self.size, self.size):
            raise ValueError(
                f"the images must be (B, C, {self.size}, {self.size}), got {tuple(x.shape)}"
            )

    def blank(self, y: Tensor) -> Tensor:
        wanted = len(self.angles), self.detectors
        if y.dim() != 4 or y.shape[2:] != wanted:
            hint = "; transpose its last two axes" * (y.shape[-2:] == wanted[::-1] != wanted)
            hint = hint or "; give detectors= for its width" * (
                y.shape[-2:-1] == wanted[:1] and y.dim() == 4
            )
            raise ValueError(
                f"the sinogram must be (B, C, views, detectors) = (B, C, {wanted[0]}, "
                f"{wanted[1]}), got {tuple(y.shape)}{hint}"
            )
        return y.new_empty(*y.shape[:2], self.size, self.size)

    def forward(self, x: Tensor) -> Tensor:
        self._check_image(x)
        return self._maps(x)[0](x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._maps(self.blank(y))[1](y)

    def fbp(self, y: Tensor, window: str = "ramp") -> Tensor:
        """Filtered back-projection, for a full turn, a short scan or any other set of angles.

        Args:
            window: "ramp", or for less and less noise "shepp-logan", "cosine" or "hann".
        """
        if window not in WINDOWS:
            raise ValueError(f"window must be one of {', '.join(WINDOWS)}, got {window!r}")
        side, angles = self.blank(y).shape[2:], self._radians().cpu()
        self._inspect(y)
        return _on_planes(
            lambda planes: filtered_back_projection(planes, angles, self._geometry, window),
            y,
            side,  # type: ignore[arg-type]
        )

    def first_guess(self, y: Tensor) -> Tensor:
        return self.fbp(y, "hann")

    def doubts(self, y: Tensor) -> list[str]:
        """The centre of mass of a whole object circles round the axis, and so shows it."""
        views, geometry = _precision.widened(y.real).cpu().mean((0, 1)), self._geometry
        angles, cells = self._radians().detach().cpu(), torch.arange(self.detectors).to(views)
        waves = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], 1)
        mass, peak = views.sum(1), views.amax()
        whole = (
            views[:, [0, -1]].abs().mean(0).amax() < 0.02 * peak
            and mass.std(correction=0) < 0.1 * mass.mean()
        )
        # Over less than most of a half turn, a shift of the object looks like one of the axis. A
        # fan beam adds higher waves, which cancel only over a whole turn.
        most = 8 if geometry.source == math.inf else 1.1 * math.sqrt(2)
        if not (whole and len(angles) > 8 and torch.linalg.cond(waves) < most):
            return []
        found = float(torch.linalg.lstsq(waves, (views @ cells / mass)[:, None]).solution[0])
        if abs(found - geometry.center) <= max(1.0, 0.01 * self.detectors):
            return []
        return [
            f"the axis of rotation seems to fall on cell {found:.1f} of the detector, and is taken "
            f"to fall on {geometry.center:g}; pass center="
        ]

    def bind(self, x: Tensor) -> BoundPhysics:
        self._check_image(x)
        (forward, adjoint), kept = self._maps(x), self._projector(x).norm
        if not kept:
            with torch.inference_mode(False):
                like = torch.empty(
                    1, 1, self.size, self.size, device=x.device, dtype=_working_dtype(x)
                )
                norm = nonnegative_norm(lambda v: adjoint(forward(v)), like)
            kept = kept if not _transforms.active() else []
            kept.append(norm)
        return BoundPhysics(
            forward=forward,
            adjoint=adjoint,
            norm=kept[0],
            inverse=scalar_inverse(kept[0]),
            exact=False,
        )

    def extra_repr(self) -> str:
        beam = "parallel" if self._geometry.source == math.inf else "fan"
        return (
            f"views={len(self.angles)}, size={self.size}, detectors={self.detectors}, {beam} beam"
        )
