"""A microscope's point spread function, from its objective."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _parameters
from torchfp.physics.fourier_filters import convolve, spectrum, wrapped

_SAMPLES = 6  # to the first dark ring, at least. Coarser voxels are means of finer ones
_MOST_REACH = 32, 63  # voxels along and across the axis, unless the central spot needs more
_LARGEST_REACH = 256
_COARSEST = 20  # Airy radii to a pixel


def _intensity(radii: Tensor, depth: int, step: float, na: float, immersion: float) -> Tensor:
    """(depth, radii), by the scalar Debye integral. Lengths are in wavelengths."""
    from psf_generator import ScalarSphericalPropagator  # slow to import

    unit, reach = 1e6, step * (depth - 1) / 2  # it rounds the range of z to whole units
    turns = float(radii.max()) * na + reach * (immersion - math.sqrt(immersion**2 - na**2))
    lens = ScalarSphericalPropagator(
        n_pix_pupil=2 * max(64, math.ceil(6 * turns)) + 1,
        n_pix_psf=3,
        wavelength=unit,
        na=na,
        n_i=immersion,
        n_i0=immersion,
        defocus_step=2 * unit * reach / depth,  # it spreads n planes over n steps
        n_defocus=depth,
        cos_factor=True,  # an evenly filled pupil, which gives Airy's pattern
    )
    lens.rs, lens.rr_indices = (unit * radii).float(), torch.arange(len(radii))
    return lens.compute_focus_field()[:, 0].abs().square().float()


def _revolved(profiles: Tensor, step: float, radius: Tensor) -> Tensor:
    below = (radius / step).floor().long()
    return profiles[:, below].lerp(profiles[:, below + 1], (radius / step - below).float())


def microscope_psf(
    spacing: Sequence[float],
    *,
    na: float,
    wavelength: float,
    immersion: float,
    kind: Literal["widefield", "confocal"] = "widefield",
    pinhole: float = 1.0,
    excitation: float | None = None,
) -> Tensor:
    """The PSF of an objective without aberrations, summing to 1, for `Blur3d` or `Blur`.

    Each value is the mean over its voxel. The optics are those of psf-generator (Liu, Stergiopoulou
    and others, 2025). A widefield PSF is cut off six axial radii from its focus.

    Args:
        spacing: the voxel's sides (z, y, x), or a pixel's (y, x), in µm.
        na: the numerical aperture.
        wavelength: of the emitted light, in µm.
        immersion: the refractive index, such as 1.518 for oil. The sample is taken to match it.
        kind: "widefield" or "confocal".
        pinhole: a confocal pinhole's diameter, in Airy units.
        excitation: a confocal laser's wavelength. By default it is 0.94 of the emission's.

    >>> microscope_psf((0.1, 0.1), na=1.4, wavelength=0.52, immersion=1.518).shape
    torch.Size([29, 29])
    """
    if kind not in ("widefield", "confocal"):
        raise ValueError(f'kind must be "widefield" or "confocal", got {kind!r}')
    if len(spacing) not in (2, 3):
        raise ValueError(f"spacing is (z, y, x) or (y, x), got {spacing}")
    sides = [_parameters.positive(side, "spacing") for side in spacing]
    excitation = 0.94 * wavelength if excitation is None else excitation
    for name, value in (("wavelength", wavelength), ("excitation", excitation)):
        if not 0.1 <= value <= 5:
            raise ValueError(f"the {name} is in µm, from 0.1 to 5, got {value:g}")
    if not _parameters.positive(na, "na") < immersion < 2.5:
        raise ValueError(f"the immersion's index must be above the NA of {na:g}, got {immersion:g}")
    _parameters.positive(pinhole, "pinhole")

    cosine = math.sqrt(immersion**2 - na**2)
    airy, axial = 0.61 * wavelength / na, wavelength / (immersion - cosine)  # the first zeros
    if max(sides[-2:]) > _COARSEST * airy:
        raise ValueError(
            f"the spacing is in µm, and {max(sides[-2:]):g} dwarfs a PSF of {airy:.2g} µm"
        )
    deep = (6 if kind == "widefield" else 2.5 + pinhole) * axial * (len(sides) == 3)
    wide = 6 * airy + min(na / cosine, 1.2) * deep if kind == "widefield" else (2 + pinhole) * airy
    sides = [axial, *sides][-3:]
    radii, reaches, fine = (axial, airy, airy), [], []
    for side, zero, span, most in zip(
        sides, radii, (deep, wide, wide), (*_MOST_REACH, _MOST_REACH[1]), strict=True
    ):
        reaches.append(min(math.ceil(span / side), max(most, math.ceil(2 * zero / side))))
        fine.append(min(math.ceil(_SAMPLES * side / zero) // 2 * 2 + 1, 31) if span else 1)
    if max(reaches) > _LARGEST_REACH:
        raise ValueError(f"voxels of {tuple(spacing)} µm are too fine for a PSF of {airy:.2g} µm")

    with torch.device("cpu"):
        counts = [(2 * reach + 1) * n for reach, n in zip(reaches, fine, strict=True)]
        down, across = (
            (torch.arange(counts[i]) - counts[i] // 2) * (sides[i] / fine[i]) for i in (1, 2)
        )
        radius, step = torch.hypot(down[:, None], across), airy / 24
        line = step * torch.arange(int(radius.max() / step) + 2)

        def spot(colour: float) -> Tensor:
            pitch = sides[0] / fine[0] / colour
            return _revolved(
                _intensity(line / colour, counts[0], pitch, na, immersion), step, radius
            )

        psf = spot(wavelength)
        if kind == "confocal":
            hole = ((pinhole * airy - radius) * fine[2] / sides[2] + 0.5).clamp(0, 1)[None, None]
            passed = convolve(psf[:, None], spectrum(wrapped(hole.to(psf), radius.shape)))[:, 0]
            psf = spot(excitation) * passed.clamp_min(0)
        psf = F.avg_pool3d(psf[None], fine)[0]
    return (psf / psf.sum()).reshape(psf.shape[-len(spacing) :]).to(torch.get_default_dtype())
