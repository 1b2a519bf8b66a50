"""What a file says of its microscope, and the units that files say it in."""

import math
from dataclasses import dataclass

IMMERSIONS = {
    "air": 1.0,
    "dry": 1.0,
    "water": 1.333,
    "silicone": 1.406,
    "glycerol": 1.47,
    "oil": 1.518,
}
_MICRONS = {
    **dict.fromkeys(("å", "angstrom"), 1e-4),
    **dict.fromkeys(("nm", "nanometer"), 1e-3),
    **dict.fromkeys(("µm", "μm", "um", "\\u00b5m", "micron", "micrometer"), 1.0),
    **dict.fromkeys(("mm", "millimeter"), 1e3),
    **dict.fromkeys(("cm", "centimeter"), 1e4),
    **dict.fromkeys(("m", "meter"), 1e6),
}


def microns(length: object, unit: object) -> float | None:
    """None unless it is a positive length in a known unit."""
    name = str(unit).strip().lower().replace("metre", "meter").removesuffix("s")
    try:
        value = abs(float(length)) * _MICRONS.get(name, 0)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return value if 0 < value < math.inf else None


def refractive_index(immersion: object) -> float | None:
    """From a number or a name."""
    try:
        return float(immersion) or None  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return IMMERSIONS.get(str(immersion).strip().lower())


@dataclass(frozen=True, kw_only=True)
class Channel:
    """Wavelengths are in µm."""

    name: str | None = None
    emission: float | None = None
    excitation: float | None = None


@dataclass(frozen=True, kw_only=True)
class Optics:
    """None stands for whatever the file does not say.

    Attributes:
        voxel: its sides (z, y, x) in µm.
        interval: the seconds between time points.
        immersion: a refractive index.
    """

    voxel: tuple[float | None, float | None, float | None] = (None, None, None)
    interval: float | None = None
    na: float | None = None
    immersion: float | None = None
    channels: tuple[Channel, ...] = ()

    @property
    def spacing(self) -> tuple[float, float, float] | None:
        z, y, x = self.voxel
        return (z, y, x) if z and y and x else None
