"""The uncertainty against the errors that are really made."""

import pytest
import scipy.stats
import torch
from helpers import noisy, photo, script

import torchfp as fp
from torchfp import physics
from torchfp.imaging.restoration.uncertainty.scores import calibration

CELLS = script("benchmarks/volumes.py")
pytestmark = pytest.mark.filterwarnings("ignore::torchfp.MismatchWarning")


def test_grain_that_passes_for_scene_is_not_left_under_a_tiny_uncertainty(recwarn):
    scene = photo(48, True)
    scene, y = (
        torch.nn.functional.interpolate(v, scale_factor=4, mode="bicubic")
        for v in (scene, noisy(scene, 0.02))
    )
    result = fp.restore(y, uncertainty=True)
    is_right = result.uncertainty.norm() > (result.x - scene).norm() / 2
    assert is_right or any("may be far too small" in str(said.message) for said in recwarn)
    recwarn.clear()
    fp.restore(noisy(scene, 0.02), uncertainty=True)
    assert not recwarn


def assert_calibrated(result, truth, within=2.0):
    assert result.uncertainty.shape == truth.shape
    score = calibration(result.x - truth, result.uncertainty)
    assert abs(score.excess) < within
    assert 0.88 < score.covered < 0.99
    return score


@pytest.mark.parametrize(
    ("operator", "colour", "sigma"),
    [
        (physics.Identity(), False, 0.1),
        (physics.Identity(), True, 0.04),
        (physics.Blur(physics.motion_kernel(9, 30), "open"), False, 0.01),
        (physics.Inpainting(torch.rand(96, 96, generator=torch.manual_seed(0)) < 0.5), False, 0.01),
        (physics.Downsample(2), False, 0.005),
        (physics.Mosaic(), True, 0.02),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_task_is_calibrated_and_its_result_unchanged(operator, colour, sigma):
    scene = photo(96, colour, top=110, left=200)
    y = noisy(operator(scene), sigma)
    result = fp.restore(y, operator, sigma, uncertainty=True)
    assert assert_calibrated(result, operator.frame(scene)).rank > 0.55
    assert torch.equal(result.x, fp.restore(y, operator, sigma).x)


def test_it_is_in_the_units_of_counts():
    scene = 40 * photo(96)
    y = torch.poisson(scene)
    result = fp.restore(y, uncertainty=True)
    assert_calibrated(result, scene)
    scaled = fp.restore(1e3 * y + 500, uncertainty=True).uncertainty
    torch.testing.assert_close(scaled, 1e3 * result.uncertainty, rtol=0.05, atol=0)
    assert_calibrated(fp.restore(y, noise=fp.noise.PoissonGaussian(1.0), uncertainty=True), scene)


@pytest.mark.parametrize("options", [{"model": "tv"}, {"strength": 0.3}, {"strength": 3}], ids=str)
def test_other_models_and_strengths_are_calibrated(options):
    scene = photo(96)
    assert_calibrated(
        fp.restore(noisy(scene, 0.05), None, 0.05, uncertainty=True, **options), scene
    )


def test_a_complex_image_and_volumes_are_calibrated():
    rows = torch.fft.fftfreq(96).abs()
    scanner = physics.Fourier(((rows < 0.08) | (torch.rand(96) < 0.3)).expand(96, 96))
    scene = photo(96) * (0.6 + 0.8j)
    y = fp.noise.Gaussian(0.01).simulate(scanner(scene))
    assert_calibrated(fp.restore(y, scanner, 0.01, uncertainty=True), scene, 3)
    cells, blur = 200 * CELLS["cells"]((24, 40, 40), 0, 0.6), physics.Blur3d(CELLS["confocal"]())
    assert_calibrated(
        fp.restore(torch.poisson(cells[:, :, :8]), uncertainty=True), cells[:, :, :8], 3
    )
    with pytest.warns(UserWarning, match="stack is rough"):
        result = fp.restore(torch.poisson(blur(cells)), blur, uncertainty=True)
    score = calibration(result.x - blur.frame(cells), result.uncertainty)
    assert (score.covered > 0.9, score.rank > 0.5) == (True, True)


def test_tiles_and_batches_change_little():
    y = noisy(photo(200), 0.05)
    whole, tiled = (
        fp.restore(y, None, 0.05, uncertainty=True, tile=n).uncertainty for n in (0, 128)
    )
    assert (tiled / whole).log().abs().mean() < 0.05
    both = fp.restore(torch.cat([y, 3 * y.mT]), None, 0.05, uncertainty=True).uncertainty
    torch.testing.assert_close(both[:1], whole, rtol=0.02, atol=0)


def test_it_rises_in_a_hole_and_where_faint_spots_were_removed():
    y = noisy(photo(96), 0.01)
    y[..., 40:60, 40:60] = torch.nan
    deviation = fp.restore(y, sigma=0.01, uncertainty=True).uncertainty
    assert deviation[..., 44:56, 44:56].mean() > 5 * deviation[..., :30, :].mean()
    distance = (torch.arange(96.0) % 24 - 12).square()
    spots = torch.exp(-(distance + distance[:, None]) / (2 * 0.8**2))[None, None]
    deviation = fp.restore(
        noisy(0.2 + 0.09 * spots, 0.03), sigma=0.03, uncertainty=True
    ).uncertainty
    assert deviation[spots == 1].mean() > 2 * deviation.median()


def test_a_users_prior_or_physics_is_said_not_to_be_calibrated():
    y = noisy(photo(32), 0.05)
    with pytest.warns(UserWarning, match="not calibrated for your own prior"):
        fp.restore(y, model=fp.operators.Box(0.0, 1.0), uncertainty=True)
    own = physics.LinearFunction(lambda x: x.flip(-1), (1, 32, 32))
    with pytest.warns(UserWarning, match="not calibrated for LinearFunction"):
        assert fp.restore(y, own, 0.05, uncertainty=True).uncertainty.isfinite().all()


@pytest.mark.parametrize(
    "y", [torch.zeros(1, 1, 9, 5), torch.ones(2, 3, 1, 1), 1e20 * photo(16).double()]
)
def test_it_is_finite_and_has_no_gradient(y):
    deviation = fp.restore(y.clone().requires_grad_(), uncertainty=True).uncertainty
    assert (deviation.dtype, deviation.requires_grad) == (y.dtype, False)
    assert deviation.isfinite().all()


def test_the_scores_are_what_they_say():
    deviation = torch.rand(1, 1, 64, 64).double()
    error = 2 * deviation * torch.randn_like(deviation)
    score = calibration(error, deviation)
    blocks = [torch.nn.functional.avg_pool2d(v**2, 4).flatten() for v in (error, deviation)]
    assert score.rank == pytest.approx(scipy.stats.spearmanr(*blocks).statistic)
    assert (score.excess, score.covered) == pytest.approx((-6.02, 0.683), rel=0.05)


@pytest.mark.filterwarnings("ignore:the uncertainty of a deconvolved stack")
def test_a_nearly_noiseless_stack_under_a_wrong_psf_gets_no_absurd_uncertainty():
    psf = CELLS["confocal"]()
    leaning = physics.Blur3d(psf * torch.linspace(0.3, 1.7, len(psf))[:, None, None])
    scene = torch.full((1, 1, 28, 40, 40), 0.02)
    scene[..., 12:16, 18:22, 18:22] = 10
    result = fp.restore(noisy(leaning(scene), 1e-4), physics.Blur3d(psf), uncertainty=True)
    assert calibration(result.x - leaning.frame(scene), result.uncertainty).excess < 10
