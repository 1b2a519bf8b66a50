"""A restoration in one line of plain words."""

import math

from torch import Tensor

from torchfp.imaging.files.units import Units
from torchfp.imaging.noise.estimation import named
from torchfp.imaging.restoration.overexposure import LAMPS
from torchfp.imaging.restoration.result import Restoration
from torchfp.iteration.certificate import rounded_up
from torchfp.iteration.solution import Solution
from torchfp.noise import Camera, Gaussian, PoissonGaussian

_FAR_BELOW = 10  # ranges. With such an offset, the variance grows by under a tenth up to white


def _number(value: float | Tensor | None) -> float:
    return float(value.float().mean()) if isinstance(value, Tensor) else value or 0.0


def _level(name: str, value: float | Tensor | None, units: Units, nominal: float) -> str:
    level = _number(value)
    text = f"{name} {level:.4f} ({255 * level:.1f}/255)"
    if (units.black, units.span) == (0, nominal):
        return text
    return f"{text} of the range {units.black:.6g} to {units.black + units.span:.6g}"


def noise_found(result: Restoration, units: Units, nominal: float, estimated: bool) -> str:
    """Levels are fractions of the full range, and counts in the file's own units."""
    noise, found, origin = result.noise, result.found, "estimated " * estimated
    parts = []
    if isinstance(noise, PoissonGaussian):
        if found and estimated and _number(noise.offset) < -_FAR_BELOW:
            return "nearly white noise, " + _level("estimated sigma", found.sigma, units, nominal)
        gain, offset = (_number(value) * units.span for value in (noise.gain, noise.offset))
        parts = ["photon noise", f"{origin}gain {gain:.4g} and offset {units.black + offset:.4g}"]
    elif isinstance(noise, Gaussian):
        parts = ["white noise", _level(f"{origin}sigma", noise.sigma, units, nominal)]
    elif isinstance(noise, Camera):
        told = found is None or not estimated
        parts = ["camera noise", *[_level(f"{origin}level", noise.level, units, nominal)] * told]
    if found is None or not estimated:
        return ", ".join(parts) or "no noise model"
    if not parts or type(named(found)) is type(noise):  # else the kind was the user's choice
        parts[:1] = [found.words()]
    if not isinstance(noise, Gaussian):
        parts.append(_level("estimated sigma", found.sigma, units, nominal))
    return ", ".join(parts) + found.caveat()


def what_is_proved(solution: Solution, values: int, when: str = "") -> str:
    """The error bound is spread over the result's `values`. `when` is said of each bound."""
    certificate, steps = solution.certificate, int(solution.iterations.max())
    if not certificate.iterated:
        kind = "a network of proved constant"
        if certificate.sensitivity is not None:
            kind = f"a network of proved sensitivity {rounded_up(certificate.sensitivity)}"
            kind += f" at this noise and range{when}"
        kind = kind if certificate.guaranteed else "an unconstrained network"
        return f"one pass of {kind}, so nothing needs to converge"
    if not solution.converged.all():
        return (
            f"did not converge in {steps} iterations, residual {float(solution.residual.max()):.1e}"
        )
    error = 255 * float(solution.error_bound.max()) / math.sqrt(values)
    when += ", apart from the clipped highlights" * (LAMPS in certificate.not_covered)
    if error < 255:  # a bound beyond the whole range says nothing
        ceiling = math.ceil(100 * error) / 100
        return (
            f"converged in {steps} iterations, proved within {ceiling:.2f}/255 "
            f"per pixel of its limit{when}"
        )
    proof = "as guaranteed" if certificate.guaranteed else "without a guarantee"
    return f"converged in {steps} iterations, {proof}"


def expected_error(error: float, units: Units, kernel: Tensor | None = None) -> str:
    """`error` is a share of the range."""
    text = f"measured, not proved: expected RMS error against the scene {255 * error:.1f}/255"
    text += "" if units.span in (1, 255) else f", or {error * units.span:.3g} in its units"
    return text if kernel is None else f"{text}, if the kernel is right"
