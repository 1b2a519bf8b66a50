"""Arguments that `restore` refuses, and results that it warns of."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchfp._support import _state, _warnings
from torchfp._support._neighbourhoods import box_mean, planes, wide_mean
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.restoration.result import Restoration
from torchfp.imaging.restoration.units import spread
from torchfp.noise import Noise
from torchfp.physics import Physics
from torchfp.physics.base import MismatchWarning
from torchfp.priors import Prior

_LARGEST_MISFIT = 1.6
_FALSE_IMPULSE_SHARE = 0.1  # the energy of the impulses that may be none, over that of the others
_CHECKED_SIDE = 48
_LEVEL_MISMATCH = 2.5  # times the stated level
_FAR_FROM_UNIT = 5.0
_MOSTLY, _MUCH = 0.95, 0.1  # shares of the norm: of all that was removed, and of the picture
_LEAST_KURTOSIS, _WINDOW = 1.6, 15  # no noise with one peak is below the uniform's 1.8
_MOST_SKEW = 0.25  # as `_spottiness` measures it. Speckle with grains of two pixels has about 0.2
_OVERSHOOT = 0.2  # of the range


def warn(mismatches: Iterable[str]) -> None:
    for text in mismatches:
        _warnings.warn(text, MismatchWarning)


def check_physics(physics: object) -> None:
    if not isinstance(physics, Physics):
        raise TypeError(
            f"physics must come from fp.physics, got {type(physics).__name__}; wrap your own "
            "function in fp.physics.LinearFunction"
        )


def check_noise(y: Tensor, physics: Physics, sigma: float | Tensor | None, noise: object) -> None:
    if noise is not None and not isinstance(noise, Noise):
        raise TypeError(f"noise must be a model from fp.noise, got {type(noise).__name__}")
    if noise is not None and sigma is not None:
        raise ValueError("give sigma or noise, not both; sigma means white Gaussian noise")
    if isinstance(sigma, Tensor):
        if sigma.numel() not in (1, len(y)):
            raise ValueError(
                f"need one sigma or {len(y)}, got {sigma.numel()}; give a map as "
                "noise=fp.noise.Gaussian(map)"
            )
    elif sigma is not None and not 0 <= sigma <= 1:
        # An operator's gain multiplies the noise as well.
        norm = physics.bind(physics.blank(y)).norm
        if not 0 <= sigma <= (float(norm.detach().max()) if _state.has_values(norm) else 1):
            hint = f"; did you mean {sigma:g}/255?" if sigma > 1 else ""
            raise ValueError(
                f"sigma is a fraction of the full range, in [0, 1], got {sigma:g}{hint}"
            )


def _variation(y: Tensor) -> Tensor:
    """Per sample, the standard deviation of the values."""
    return _state.norm(_state.centred(y)) / y[0].numel() ** 0.5


def about_range(guess: Tensor, sigma: Tensor, y: Tensor) -> list[str]:
    """`sigma` without `data_range` takes the image to fill about [0, 1]."""
    extent, variation = spread(guess), _variation(y)
    faint = (sigma > 10 * variation) | (y.flatten(1).abs().amax(1) < 1 / 255)
    if not ((extent > _FAR_FROM_UNIT) | (faint & (variation > 0))).any():
        return []
    return [
        f"sigma is a fraction of a full range of 1, but the image spans {float(extent.max()):.3g}; "
        "pass data_range, or the noise in the data's units as noise=fp.noise.Gaussian(…)"
    ]


def centre(y: Tensor) -> Tensor:
    """Enough of `y` to check a stated noise level on."""
    for dim in range(2, y.dim()):
        side = min(y.shape[dim], _CHECKED_SIDE if dim >= y.dim() - 2 else 1)
        y = y.narrow(dim, (y.shape[dim] - side) // 4 * 2, side)
    return y


def _is_lines(y: Tensor) -> Tensor:
    """Whether the means of whole rows and columns hold about three quarters of the variance."""
    y = y - y.mean((-2, -1), keepdim=True)
    return _variation(y.mean(-1)).hypot(_variation(y.mean(-2))) > 0.85 * _variation(y)


def about_reading(found: Measured, physics: Physics, prior: Prior) -> list[str]:
    """What was read from the measurement, and that this restoration may get wrong."""
    if physics.task == "denoise" and found.reader is prior._reader():
        # Lines that cross the whole frame, as in a barcode, look just like a sensor's stripes.
        dominant = (found.sigma > _variation(found.y) / 2) | _is_lines(found.y)
        return [
            "lines that make up much of the picture were removed as stripes, though they may "
            "belong to the scene; to keep them, give sigma"
        ] * bool((dominant & found.has("stripes")).any())
    advice = {
        "mosaic": "the measurement looks like a raw Bayer mosaic, whose pattern this restoration "
        "takes for noise or detail; demosaic it first",
        "stripes": "the measurement has stripes, which this restoration keeps or amplifies; "
        "denoise it with the guided model first",
    }
    return [text for trait, text in advice.items() if found.has(trait).any()]


def _spottiness(removed: Tensor) -> Tensor:
    """E r²r′/σ³ over neighbours r, r′. It is 0 for noise that is independent, or symmetric."""
    r = _state.centred(removed)
    r = r / _state.per_sample(_variation(r), r)
    neighbours = sum(r.roll(shift, dim) for shift in (-1, 1) for dim in (-2, -1)) / 4
    return (r.square() * neighbours).flatten(1).mean(1).abs()


def about_patterns(y: Tensor, x: Tensor, found: Measured) -> list[str]:
    """To the reader, the cells of a QR code or a crowd of stars look like correlated noise.

    But noise leaves no neighbours equal, takes more than two values, and seldom makes spots of one
    sign. Pixels beside a missing value are not judged.
    """
    flat, judged = torch.ones_like(y, dtype=torch.bool), y.isfinite()
    for dim in (-2, -1):
        same = y == y.roll(1, dim)
        flat &= same | same.roll(-1, dim)
        judged &= (y.roll(1, dim) + y.roll(-1, dim)).isfinite()
    filled = torch.where(y.isfinite(), y, x)
    contrast = _state.norm(_state.centred(filled) * judged).clamp_min(torch.finfo(x.dtype).tiny)
    removed = (filled - x) * judged / _state.per_sample(contrast, x)
    whole, squares = _state.norm(removed), planes(removed).square()
    if not (whole > _MUCH).any():
        return []
    local = box_mean(squares, _WINDOW) / box_mean(planes(judged.to(x)), _WINDOW).clamp_min(1e-6)
    two_valued = _state.total(squares * (squares - _LEAST_KURTOSIS * local)) < 0
    grain = removed * found.counted * _state.per_sample(found.has("rows", "columns"), x)
    signs = {
        "flat or two-valued cells": two_valued | (_state.norm(removed * flat) > _MOSTLY * whole),
        "small spots": _spottiness((filled - x) * judged / found.reading.deviation) > _MOST_SKEW,
        "whole lines": _is_lines(removed) & ~found.has("stripes"),
        "nearly all of the contrast": _state.norm(grain) > _MOSTLY,
    }
    return [
        f"the denoising removed {sign}, which may be the picture's own pattern and no noise; to "
        "keep it, give sigma and the full range"
        for sign, seen in signs.items()
        if (seen & (whole > _MUCH)).any()
    ][:1]


def about_impulses(found: Measured, guess: Tensor, noise: Noise) -> list[str]:
    """`guess` is the measurement with its impulses replaced.

    If any of them may be the scene's own, the expected harm is weighed against all of the noise.
    """
    sigma = _state.norm(noise.deviation(guess).expand_as(guess)) / guess[0].numel() ** 0.5
    odds, unit = found.reading.outliers, _state.per_sample(sigma, guess)
    jumps = ((found.y - guess) / unit).abs().square() * (odds > 0)
    wrong, right = ((jumps * (sign * odds).sigmoid()).flatten(1).mean(1) for sign in (-1, 1))
    doubtful = (wrong > 1) & (wrong > _FALSE_IMPULSE_SHARE * right)
    if not doubtful.any():
        return []
    return [
        f"{int((odds > 0)[doubtful].sum())} lone values were replaced as impulses, though they may "
        "belong to the scene; to keep them, give sigma"
    ]


def may_be_noisier(y: Tensor, given: Tensor) -> bool:
    """Whether `about_level` could object, even if all of the detail in `y` were noise."""
    return not (_variation(planes(y) - wide_mean(planes(y))) <= _LEVEL_MISMATCH * given).all()


def about_level(given: Tensor, found: Measured, span: Tensor) -> list[str]:
    """A noise level that is far too low leaves no misfit, since the solve then fits the noise."""
    least = found.sigma / (2 * found.doubt).exp()
    low = (least > _LEVEL_MISMATCH * given) & (least > 3 / 255 * span) & (given > 0)
    if not low.any():
        return []
    ratio = float((found.sigma / given)[low].max())
    return [
        f"the measurement looks about {ratio:.0f} times as noisy as stated. Unless that is the "
        "scene's own grain, the result keeps or amplifies noise; raise sigma, or leave it out"
    ]


def about_misfit(result: Restoration) -> list[str]:
    if result.misfit is None or not (result.misfit > _LARGEST_MISFIT).any():
        return []
    return [
        f"the result misses the measurement by {float(result.misfit.max()):.1f} times the noise. "
        "The kernel, mask or other physics may be wrong, or else the noise is stronger than "
        "modelled or has outliers"
    ]


@torch.no_grad()
def about_ringing(result: Restoration, guess: Tensor, physics: Physics) -> list[str]:
    """Undoing a blur that was not there fits the data well, and overshoots on both sides."""
    if not physics.smooths or result.x.is_complex():
        return []
    low, high = (_state.per_sample(f(guess.flatten(1), 1), guess) for f in (torch.amin, torch.amax))
    # One side alone is no ringing: deblurred print is darker than its blur, and stars brighter.
    below, above = (
        (excess > _OVERSHOOT * (high - low)).flatten(1).float().mean(1)
        for excess in (low - result.x, result.x - high)
    )
    if not ((below.minimum(above) > 0.005) & (high > low).flatten()).any():
        return []
    return [
        "the result rings far beyond the measurement's range. The kernel may be too wide "
        "or wrong, or the noise stronger than modelled"
    ]
