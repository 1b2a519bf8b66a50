import numpy as np
import pytest
import scipy.signal
import torch
from helpers import dense, script

import torchfp as fp
from torchfp import physics

CELLS = script("benchmarks/volumes.py")


@pytest.mark.usefixtures("double")
@pytest.mark.parametrize("boundary", ["open", "circular"])
def test_the_3d_blur_is_a_convolution_with_its_adjoint_and_norm(boundary):
    psf, x = torch.randn(3, 2, 3), torch.randn(1, 1, 4, 5, 6)
    blur = physics.Blur3d(psf, boundary)
    matrix, y = dense(blur, x), blur(x)
    torch.testing.assert_close(blur.adjoint(y).flatten(), matrix.T @ y.flatten())
    assert torch.linalg.matrix_norm(matrix, 2) <= blur.norm_bound(x)
    inside = physics.Blur3d(psf).frame(y) if boundary == "circular" else y
    np.testing.assert_allclose(
        inside[0, 0], scipy.signal.convolve(x[0, 0], psf, "valid"), atol=1e-12
    )


@pytest.mark.parametrize(
    ("model", "boundary"),
    [("tv", "open"), ("guided", "open"), ("guided", "circular"), ("averaged", "circular")],
)
def test_volumes_are_deconvolved_past_richardson_lucy(model, boundary):
    psf = CELLS["confocal"]()[2:-2, 1:-1, 1:-1]
    scene, blur = 200 * CELLS["cells"]((24, 40, 40)), physics.Blur3d(psf / psf.sum(), boundary)
    y, truth = torch.poisson(blur(scene).clamp_min(0)), blur.frame(scene)
    solution = fp.restore(y, blur, model=model)
    assert (solution.certificate.guaranteed, bool(solution.converged)) == (True, True)
    assert fp.psnr(solution.x / 200, truth / 200) > CELLS["best_lucy"](y, psf, truth, 200, 20)


@pytest.mark.parametrize("model", ["tv", "guided", "convex"])
def test_a_volume_is_denoised_better_than_its_slices_and_spacing_counts(model):
    clean = CELLS["cells"]((12, 24, 24))
    y = clean + 0.1 * torch.randn_like(clean)
    slices = fp.restore(y[0].transpose(0, 1), sigma=0.1, model=model).x.transpose(0, 1)[None]
    whole, far = (fp.restore(y, sigma=0.1, model=model, spacing=s).x for s in (None, (1e4, 1, 1)))
    assert fp.psnr(whole, clean) > fp.psnr(slices, clean)
    assert (far - slices).norm() < 0.2 * (whole - slices).norm()
