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
_SECONDS = {"usec": 1e-6, "h": 3600.0, "hour": 3600.0, "min": 60.0, "minute": 60.0}
_SECONDS |= dict.fromkeys(("ms", "msec", "millisecond"), 1e-3)
_SECONDS |= dict.fromkeys(("s", "sec", "second"), 1.0)


def seconds(time: str | float, unit: object) -> float | None:
    """None unless it is a time other than 0, in a known unit."""
    return float(time) * _SECONDS.get(str(unit), 0) or None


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
