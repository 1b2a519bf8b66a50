"""Coil sensitivities by ESPIRiT (Uecker et al. 2014).

Patches of k-space lie in a small subspace. Projecting every patch on it and averaging is a
convolution, and so at each pixel a matrix on the coils. The maps are its leading eigenvectors.
"""

import math

import torch
from torch import Tensor

from torchfp._support import _parameters, _precision, _state
from torchfp.physics.scanners.coils import PAIRS, off_centre

_AT_ONCE = 2**22  # entries of the pixels' matrices


def _middle(kspace: Tensor, side: int) -> Tensor:
    for axis in (-2, -1):
        kspace = kspace.narrow(axis, kspace.shape[axis] // 2 - side // 2, side)
    return kspace


def _calibration_region(kspace: Tensor, side: int, kernel_size: int) -> Tensor:
    if kspace.dim() != 4 or not kspace.is_complex() or not kspace.numel():
        raise ValueError(
            f"the k-space must be complex and (B, coils, H, W), got {kspace.dtype} of shape "
            f"{tuple(kspace.shape)}" + PAIRS * (kspace.shape[-1:] == (2,))
        )
    if not 2 * kernel_size <= side <= min(kspace.shape[-2:]):
        raise ValueError(
            f"calibration must be at least twice kernel_size = {kernel_size}, and fit into "
            f"{kspace.shape[-2]}×{kspace.shape[-1]}, got {side}"
        )
    if not kspace.isfinite().all():
        raise ValueError("the k-space contains NaN or infinite values")
    if shifted := off_centre(kspace):
        raise ValueError(shifted)
    sampled = (kspace != 0).any(1)
    whole = next((n for n in range(side, 0, -1) if _middle(sampled, n).all()), 0)
    if whole < side:
        raise ValueError(
            f"the central {side}×{side} of k-space must be fully sampled, but only {whole}×{whole} "
            "is; lower calibration"
        )
    return _middle(kspace, side)


def _convolution(region: Tensor, size: int, threshold: float) -> Tensor:
    """Its taps, as (2·size − 1, 2·size − 1, coils, coils)."""
    coils = len(region)
    patches = region.unfold(1, size, 1).unfold(2, size, 1).permute(0, 3, 4, 1, 2).flatten(3)
    vectors, values, _ = torch.linalg.svd(patches.flatten(0, 2), full_matrices=False)
    # Smooth maps need under twice a patch's entries, for any number of coils. The rest is noise.
    most = int(min(2, coils - 0.5) * size**2)
    basis = (vectors * (values > threshold * values[0]))[:, :most]
    projector = (basis @ basis.mH).view(coils, size, size, coils, size, size) / size**2
    taps = projector.new_zeros(2 * size - 1, 2 * size - 1, coils, coils)
    for i in range(size):
        for j in range(size):
            taps[size - 1 - i :, size - 1 - j :][:size, :size] += projector[..., i, j].permute(
                1, 2, 0, 3
            )
    return taps


def _waves(side: int, taps: Tensor) -> Tensor:
    places, lags = (torch.arange(n, device=taps.device) - n // 2 for n in (side, len(taps)))
    return torch.exp(2j * math.pi / side * torch.outer(places, lags)).to(taps.dtype)


def _maps(region: Tensor, shape: torch.Size, size: int, threshold: float, crop: float) -> Tensor:
    taps, coils = _convolution(region, size, threshold), len(region)
    across = torch.einsum("wj,ijcd->iwcd", _waves(shape[1], taps), taps)
    # An eigenvector has any phase. That of the strongest mix of coils is smooth, and is taken out.
    strongest = torch.linalg.svd(region.flatten(1), full_matrices=False)[0][:, 0]
    found = []
    for rows in _waves(shape[0], taps).split(max(1, _AT_ONCE // (shape[1] * coils**2))):
        values, vectors = torch.linalg.eigh(torch.tensordot(rows, across, 1))
        leading = vectors[..., -1] * (values[..., -1:] >= crop)
        found.append(leading * torch.exp(-1j * (leading @ strongest.conj()).angle())[..., None])
    return torch.cat(found).permute(2, 0, 1)


@torch.no_grad()
def coil_maps(
    kspace: Tensor,
    calibration: int = 24,
    *,
    kernel_size: int = 6,
    threshold: float = 0.02,
    crop: float = 0.0,
) -> Tensor:
    """The coils' sensitivities by ESPIRiT, as (B, coils, H, W), with Σ|map|² = 1 at each pixel.

    It gives one set of maps, so the object must not fold over in the field of view.

    Args:
        kspace: complex (B, coils, H, W), centred. It may be undersampled outside its middle.
        calibration: the side of the fully sampled square in the middle.
        kernel_size: the side of a patch.
        threshold: singular values of the patches below this share of the largest are noise.
        crop: the maps are 0 where their eigenvalue, which is near 1 on the object, is below this.
    """
    size, kspace = _parameters.count(kernel_size, "kernel_size"), torch.as_tensor(kspace)
    if not (0 <= threshold < 1 and 0 <= crop < 1):
        raise ValueError(f"threshold and crop must be in [0, 1), got {threshold} and {crop}")
    regions = _calibration_region(kspace, _parameters.count(calibration, "calibration"), size)
    regions = regions / _state.per_sample(_state.peak(regions), regions)
    with _precision.no_tf32(kspace):
        found = [_maps(each, kspace.shape[2:], size, threshold, crop or -1.0) for each in regions]
    return torch.stack(found)
