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
    [
        ("tv", "open"),
        ("guided", "open"),
        ("guided", "circular"),
        ("averaged", "circular"),
        ("stable", "circular"),
    ],
)
def test_volumes_are_deconvolved_and_guided_passes_richardson_lucy(model, boundary):
    psf = CELLS["confocal"]()[2:-2, 1:-1, 1:-1]
    scene, blur = (
        200 * CELLS["cells"]((24, 40, 40), 0, 0.6),
        physics.Blur3d(psf / psf.sum(), boundary),
    )
    y, truth = torch.poisson(blur(scene).clamp_min(0)), blur.frame(scene)
    solution = fp.restore(y, blur, model=model)
    assert (solution.certificate.guaranteed, bool(solution.converged)) == (True, True)
    score = fp.psnr(solution.x / 200, truth / 200)
    assert score > fp.psnr(y / 200, truth / 200) + 1
    assert model != "guided" or score > CELLS["best_lucy"](y, psf, truth, 200, 30) + 0.5


@pytest.mark.parametrize("model", ["tv", "guided", "convex"])
def test_a_volume_is_denoised_better_than_its_slices_and_spacing_counts(model):
    clean = CELLS["cells"]((12, 24, 24))
    y = clean + 0.1 * torch.randn_like(clean)
    slices = fp.restore(y[0].transpose(0, 1), sigma=0.1, model=model).x.transpose(0, 1)[None]
    whole, far = (fp.restore(y, sigma=0.1, model=model, spacing=s).x for s in (None, (1e4, 1, 1)))
    assert fp.psnr(whole, clean) > fp.psnr(slices, clean)
    assert (far - slices).norm() < 0.2 * (whole - slices).norm()


@pytest.mark.parametrize("membrane", [0.0, 0.6])
def test_a_widefield_blur_is_deconvolved_past_richardson_lucy(membrane):
    """Each plane of its PSF holds the same light, so it passes far less than a confocal one."""
    width = 1 + 0.8 * torch.arange(-8, 8.0).abs()[:, None, None]
    side = torch.arange(-16, 16.0)
    psf = torch.exp(-(side[:, None] ** 2 + side**2) / (2 * width**2))
    psf = psf / psf.sum((1, 2), keepdim=True) / len(psf)
    truth, blur = 200 * CELLS["cells"]((16, 40, 40), 0, membrane), physics.Blur3d(psf, "circular")
    y = torch.poisson(blur(truth).clamp_min(0))
    score = fp.psnr(fp.restore(y, blur).x / 200, truth / 200)
    assert score > CELLS["best_lucy"](y, psf, truth, 200, 60) + 1


@pytest.mark.parametrize("seed", range(3))
def test_photons_are_recognised_where_only_the_background_is_flat(seed):
    blur = physics.Blur3d(CELLS["confocal"]())
    light = blur(200 * CELLS["cells"]((28, 42, 42), seed)).clamp_min(0)
    found = fp.noise.estimate(torch.poisson(light), blur)
    assert isinstance(found, fp.noise.PoissonGaussian)
    assert float(found.gain) == pytest.approx(1, rel=0.3)
    white = fp.noise.estimate(light + 3 * torch.randn_like(light), blur)
    assert isinstance(white, fp.noise.Gaussian)


@pytest.mark.parametrize("noise", ["photons", "white"])
def test_a_shell_stays_hollow_and_spots_keep_their_flux(noise):
    steps = torch.arange(-9, 10.0)
    spread = 0.5 + (0.5 * steps[:, None, None]) ** 2
    psf = torch.exp(-(steps[:, None] ** 2 + steps**2) / (2 * spread)) / spread
    blur = physics.Blur3d(psf / psf.sum())
    scene = blur.blank(torch.empty(1, 1, 20, 32, 48)).fill_(30)
    z, rows, columns = torch.meshgrid(*map(torch.arange, (20, 32, 48)), indexing="ij")
    radius = ((1.5 * (z - 10)) ** 2 + (rows - 16) ** 2 + (columns - 14) ** 2).sqrt()
    shell, spots = (radius - 5).abs() < 1, {(8, 8, 36): 4e4, (12, 24, 38): 1.5e5}
    blur.frame(scene)[0, 0][shell] = 1500
    for place, flux in spots.items():
        blur.frame(scene)[0, 0][place] += flux
    y = (
        torch.poisson(blur(scene))
        if noise == "photons"
        else blur(scene) + 6 * torch.randn(20, 32, 48)
    )
    x = fp.restore(y, blur).x[0, 0]
    assert x[radius < 2].mean() < 0.3 * x[shell].mean()
    for place, flux in spots.items():
        near = x[*(slice(at - 3, at + 4) for at in place)]
        assert float((near - 30).sum()) == pytest.approx(flux, rel=0.1)


def microscope(kind):
    lens = {"na": 1.2, "wavelength": 0.52, "immersion": 1.33}
    return physics.microscope_psf((0.3, 0.11, 0.11), kind=kind, **lens).float()


@pytest.mark.parametrize("shape", [(1, 32, 32), (3, 32, 32), (12, 2, 32)])
def test_no_spot_is_invented_in_a_very_thin_stack(shape):
    psf = microscope("widefield")[6:-6, 40:-40, 40:-40]
    y = torch.poisson(torch.full((1, 1, *shape), 100.0))
    with pytest.warns(fp.MismatchWarning, match="too thin"):
        x = fp.restore(y, physics.Blur3d(psf / psf.sum())).x
    assert (x - 100).abs().max() < (y - 100).abs().max()


@pytest.mark.parametrize("depth", [6, 7, 8])
def test_a_thin_stack_draws_a_warning_and_keeps_a_bodys_brightness(depth, recwarn):
    psf = microscope("widefield")[6:-6, 40:-40, 40:-40]
    blur = physics.Blur3d(psf / psf.sum())
    scene = blur.blank(torch.empty(1, 1, depth, 32, 32)).fill_(20)
    blur.frame(scene)[..., 1:-1, 10:22, 10:22] = 1000
    x = fp.restore(torch.poisson(blur(scene)), blur).x
    assert float(x[..., 2:-2, 12:20, 12:20].mean()) == pytest.approx(1000, rel=0.25)
    assert any("too thin" in str(said.message) for said in recwarn) == (depth < 8)


def test_bright_bodies_that_the_frame_cuts_keep_their_brightness_at_its_faces():
    blur = physics.Blur3d(microscope("confocal"))
    scene = blur.blank(torch.empty(1, 1, 12, 40, 40)).fill_(40)
    places = torch.stack(torch.meshgrid(*map(torch.arange, scene.shape[2:]), indexing="ij"), -1)
    for centre in torch.rand(12, 3) * torch.tensor(scene.shape[2:]):
        scene[0, 0][((places - centre) * torch.tensor([2, 1, 1])).norm(dim=-1) < 8] = 2000
    truth, x = blur.frame(scene), fp.restore(torch.poisson(blur(scene)), blur).x
    faces = torch.ones_like(x, dtype=torch.bool)
    faces[..., 1:-1, 1:-1, 1:-1] = False
    assert float(x[faces].sum()) == pytest.approx(float(truth[faces].sum()), rel=0.05)
