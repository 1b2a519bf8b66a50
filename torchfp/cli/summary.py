"""A restoration in one line of plain words."""

import math

from torch import Tensor

from torchfp.files.units import Units
from torchfp.iteration.solution import Solution
from torchfp.noise import Camera, Gaussian, Noise, PoissonGaussian


def _number(value: float | Tensor | None) -> float:
    return float(value.float().mean()) if isinstance(value, Tensor) else value or 0.0


def noise_found(noise: Noise | None, units: Units, nominal: float, estimated: bool) -> str:
    """Levels are fractions of the full range, and counts in the file's own units."""
    origin = "estimated " * estimated
    if isinstance(noise, PoissonGaussian):
        gain, offset = (
            _number(noise.gain) * units.span,
            units.black + _number(noise.offset) * units.span,
        )
        return f"photon noise, {origin}gain {gain:.4g} and offset {offset:.4g}"
    if not isinstance(noise, Camera | Gaussian):
        return "no noise model"
    kind, name, level = (
        ("camera", "level", _number(noise.level))
        if isinstance(noise, Camera)
        else ("white", "sigma", _number(noise.sigma))
    )
    text = f"{kind} noise, {origin}{name} {level:.4f} ({255 * level:.1f}/255)"
    if (units.black, units.span) == (0, nominal):
        return text
    return f"{text} of the range {units.black:.6g} to {units.black + units.span:.6g}"


def what_is_proved(solution: Solution, values: int) -> str:
    """`values` is how many the result has, over which its error bound is spread."""
    certificate, steps = solution.certificate, int(solution.iterations.max())
    if not certificate.iterated:
        return "one pass of the network, so nothing needs to converge"
    if not solution.converged.all():
        return (
            f"did not converge in {steps} iterations, residual {float(solution.residual.max()):.1e}"
        )
    error = 255 * float(solution.error_bound.max()) / math.sqrt(values)
    if math.isfinite(error):
        rounded_up = math.ceil(100 * error) / 100
        return (
            f"converged in {steps} iterations, proved within {rounded_up:.2f}/255 "
            "per pixel of its limit"
        )
    proof = "as guaranteed" if certificate.guaranteed else "without a guarantee"
    return f"converged in {steps} iterations, {proof}"
