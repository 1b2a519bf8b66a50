import pytest
import torch
from helpers import noisy, photo

import torchfp as fp
from torchfp import noise, physics

pytestmark = pytest.mark.filterwarnings("error::torchfp.MismatchWarning")
LENS = physics.Blur(physics.gaussian_kernel(1.3), "open")


def camera_scene(colour=True):
    return torch.nn.functional.interpolate(
        photo(96, colour, 30, 150), scale_factor=2, mode="bicubic"
    ).clamp(0, 1)


@pytest.mark.parametrize(
    ("gain", "read", "offset", "peak"),
    [(1, 0, 0, 1), (1, 0, 0, 40), (3, 4, 100, 60), (1e-9, 0, 0, 20)],
)
def test_photon_noise_is_found_with_its_gain(gain, read, offset, peak):
    truth = noise.PoissonGaussian(gain, read, offset)
    clean = offset + gain * peak * photo(256)
    found = noise.estimate(truth.simulate(clean))
    assert isinstance(found, noise.PoissonGaussian)
    middle = clean.mean().expand(1, 1, 1, 1)
    assert float(found.gain) == pytest.approx(gain, rel=0.15)
    assert float(found.deviation(middle)) == pytest.approx(float(truth.deviation(middle)), rel=0.06)


@pytest.mark.parametrize("colour", [False, True])
def test_white_and_camera_noise_are_told_apart(colour):
    assert isinstance(noise.estimate(noisy(photo(192, colour), 0.03)), noise.Gaussian)
    assert isinstance(
        noise.estimate(noise.Camera(0.06).simulate(camera_scene(colour))), noise.Camera
    )


@pytest.mark.parametrize("mat", [0.0, 0.5, 1.0])
def test_a_mat_does_not_fool_the_estimate(mat):
    page = torch.nn.functional.pad(noisy(photo(96), 0.05), (60,) * 4, value=mat)
    assert float(noise.estimate(page).sigma) == pytest.approx(0.05, rel=0.12)


@pytest.mark.parametrize("colour", [False, True])
def test_blind_denoising_is_as_good_as_being_told(colour):
    clean = photo(128, colour)
    y = noisy(clean, 0.08)
    assert fp.psnr(fp.restore(y).x, clean) > fp.psnr(fp.restore(y, sigma=0.08).x, clean) - 0.1


@pytest.mark.parametrize("model", ["guided", "averaged", "tv"])
def test_camera_noise_is_removed_by_every_prior(model):
    clean = camera_scene()
    y = noise.Camera(0.07).simulate(clean.expand(3, -1, -1, -1), torch.Generator().manual_seed(3))
    gains = fp.psnr(fp.restore(y, model=model).x, clean.expand_as(y)) - fp.psnr(
        y, clean.expand_as(y)
    )
    assert gains.min() > 0
    assert gains.mean() > (1.5 if model == "guided" else 0.5)


@pytest.mark.parametrize("model", ["guided", "averaged", "convex", "tv"])
def test_no_noise_returns_the_input_and_a_clean_picture_is_left_alone(model):
    clean = photo(64, colour=True)
    assert torch.equal(fp.restore(clean, sigma=0.0, model=model).x, clean)
    assert (fp.restore(clean, sigma=0.1 / 255, model=model).x - clean).abs().max() < 2 / 255
    assert fp.psnr(fp.restore(photo(192, True)).x, photo(192, True)) > 42


@pytest.mark.parametrize("model", ["guided", "tv"])
@pytest.mark.parametrize("operator", [physics.Identity(), LENS], ids=["denoise", "deblur"])
@pytest.mark.parametrize("peak", [1, 30])
def test_counts_come_back_nonnegative_with_their_flux(peak, operator, model):
    scene = peak * photo(128)
    y, truth = torch.poisson(operator(scene)), operator.frame(scene)
    solution = fp.restore(y, operator, model=model)
    assert solution.certificate.guaranteed == (model == "tv" or operator is LENS)
    assert solution.x.min() >= 0
    assert float(solution.x.sum()) == pytest.approx(float(y.sum()), rel=0.02)
    assert (solution.x - truth).norm() < 0.6 * (y - truth).norm()


def test_a_map_of_sigma_beats_its_mean():
    clean, sigma = photo(64), torch.linspace(0.02, 0.15, 64).expand(1, 1, 64, 64)
    y = clean + sigma * torch.randn_like(clean)
    scores = [
        fp.psnr(fp.restore(y, noise=noise.Gaussian(s)).x, clean)
        for s in (sigma, float(sigma.mean()))
    ]
    assert scores[0] > scores[1] + 0.3


def test_each_sample_of_a_batch_gets_its_own_kind_of_noise():
    y = torch.cat([noisy(photo(96), 0.1), torch.poisson(10 * photo(96))])
    torch.testing.assert_close(
        fp.restore(y).x, torch.cat([fp.restore(s[None]).x for s in y]), atol=1e-3, rtol=1e-3
    )


def test_grey_stored_as_rgb_is_grey():
    y = noisy(photo(48), 0.1)
    assert torch.equal(fp.restore(y.expand(1, 3, 48, 48)).x[:, 2:], fp.restore(y).x)


@pytest.mark.parametrize("model", ["guided", "stable", "tv"])
def test_marks_in_colour_stay_on_a_grey_picture_that_is_denoised_as_grey(model):
    scene = photo(64)
    grey = noisy(scene, 0.08)
    y = grey.repeat(1, 3, 1, 1)
    y[..., 10, 5:14] = y[..., 20:23, 8:11] = 0
    y[:, 0, 10, 5:14] = y[:, 1, 20:23, 8:11] = 1
    x, alone = (fp.restore(v, model=model).x for v in (y, grey))
    torch.testing.assert_close(x.diff(dim=1), y.diff(dim=1))
    away = ..., slice(32, None), slice(None)
    assert fp.psnr(x[:, :1][away], scene[away]) > fp.psnr(alone[away], scene[away]) - 0.3


def test_dots_in_colour_are_no_impulses():
    y = noisy(torch.full((1, 1, 64, 64), 0.3), 0.02).repeat(1, 3, 1, 1)
    y[:, :2, 30, 8:56:4], y[:, 2, 30, 8:56:4] = 1, 0
    torch.testing.assert_close(
        fp.restore(y).x[..., 30, 8:56:4], y[..., 30, 8:56:4], atol=0.05, rtol=0
    )


@pytest.mark.parametrize("ground", [torch.ones(1, 1, 96, 96), photo(96)], ids=["white", "grey"])
def test_an_inset_with_noise_in_colour_is_no_mark(ground):
    scene = ground.repeat(1, 3, 1, 1)
    scene[..., :32, :32] = photo(32, True)
    y = scene.clone()
    y[..., :32, :32] = noisy(scene[..., :32, :32], 0.08)
    assert (fp.restore(y, sigma=0.08).x - scene).diff(dim=1).norm() < (y - scene).norm() / 2


BAD = {"hot": 9.0, "dead": -4.0, "nan": torch.nan, "infinite": torch.inf}


@pytest.mark.parametrize("value", BAD)
@pytest.mark.parametrize(
    "operator",
    [physics.Identity(), LENS, physics.Downsample(2, boundary="open"), physics.Mosaic()],
    ids=repr,
)
def test_bad_pixels_are_no_data_in_any_task(operator, value):
    scene = photo(80, isinstance(operator, physics.Mosaic))
    y, truth = noisy(operator(scene), 0.01), operator.frame(scene)
    damaged = y.clone()
    damaged[..., [5, 17, 30], [9, 25, 12]] = BAD[value]
    solution = fp.restore(damaged, operator)
    assert solution.ignored[..., [5, 17, 30], [9, 25, 12]].all()
    assert fp.psnr(solution.x, truth) > fp.psnr(fp.restore(y, operator).x, truth) - 0.3


def test_a_point_of_light_is_no_hot_pixel():
    star = torch.zeros(1, 1, 49, 49)
    star[..., 20:29, 20:29] = 6 * physics.gaussian_kernel(0.8)
    solution = fp.restore(noisy(star, 0.01))
    assert solution.ignored is None
    assert solution.x.max() > 0.95 * star.max()


def test_clipped_lamps_do_not_ring_and_white_paper_stays_sharp():
    shake, scene = physics.Blur(physics.motion_kernel(11, 70), "open"), photo(96) / 2
    lamps, paper = scene.clone(), torch.ones_like(scene)
    lamps[..., 30:33, 50:53] = 40
    paper[..., 20:70:9, 20:70] = paper[..., 20:70, 25:70:11] = 0.1
    for truth in (lamps, paper):
        y = noisy(shake(truth) * 1.02, 0.005).clamp(0, 1)
        truth = shake.frame(truth).clamp(0, 1)
        assert fp.psnr(fp.restore(y, shake).x, truth) > fp.psnr(y, truth) + 5


@pytest.mark.parametrize("exposure", [2.5, 5])
def test_small_blown_highlights_survive_deblurring(exposure):
    shake, scene = physics.Blur(physics.motion_kernel(11, 20), "open"), photo(96) / 2
    scene[..., 30:60, 40:43] = scene[..., 70:73, 20:26] = exposure
    y, truth = noisy(shake(scene), 0.005).clamp(0, 1), shake.frame(scene).clamp(0, 1)
    x = fp.restore(y, shake).x
    assert (x[truth == 1] > 0.5).float().mean() > 0.95
    assert fp.psnr(x, truth) > fp.psnr(y, truth) + 3


def test_a_disagreement_with_the_model_is_said_with_its_cause():
    y = noisy(LENS(photo(80)), 0.05)
    with pytest.warns(fp.MismatchWarning) as said:
        fp.restore(y, LENS, 0.005)
    assert "times as noisy as stated" in str(said[0].message)
    with pytest.warns(fp.MismatchWarning, match="kernel"):
        fp.restore(
            noisy(photo(80), 0.005), physics.Blur(physics.gaussian_kernel(2.5), "open"), 0.005
        )
    with pytest.warns(fp.MismatchWarning) as said:
        fp.restore(255 * y, sigma=0.05)
    assert any("data_range" in str(warning.message) for warning in said)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda y: noise.Gaussian(-1.0), ValueError, "sigma must be finite"),
        (lambda y: noise.PoissonGaussian(0.0), ValueError, "gain must be finite and above"),
        (
            lambda y: fp.restore(y, noise=noise.Gaussian(torch.ones(3, 5))),
            ValueError,
            "fits neither",
        ),
        (lambda y: fp.restore(y, sigma=0.1, noise=noise.Camera()), ValueError, "not both"),
        (lambda y: fp.restore(y, noise="photon"), TypeError, "fp.noise"),
        (lambda y: fp.restore(y * torch.nan), ValueError, "no data"),
    ],
)
def test_bad_noise_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(torch.rand(1, 1, 8, 8))


def test_sparse_beads_come_out_much_brighter_than_their_blur_and_keep_their_light():
    lens, scene = physics.Blur(physics.gaussian_kernel(1.0)), torch.full((1, 1, 64, 64), 100.0)
    scene[..., 14::17, 14::17] = 18_000
    y = noisy(lens(scene), 5)
    x = fp.restore(y, lens).x
    assert x[..., 14::17, 14::17].min() > 3 * y.max()
    assert float(x.sum()) == pytest.approx(float(scene.sum()), rel=0.02)


def test_keeping_the_flux_adds_no_pattern_under_a_kernel_with_negative_lobes():
    y, smaller = (
        torch.poisson(torch.full((1, 1, 16, 16), 5000.0)),
        physics.Downsample(2, boundary="open"),
    )
    x = fp.restore(y, smaller, noise=noise.PoissonGaussian(1.0), model="tv").x
    assert (x - 5000).abs().mean() < 20


@pytest.mark.parametrize("value", [0.0, 0.7])
def test_a_blank_sample_leaves_the_gradients_finite(value):
    model, y = fp.load("guided-gray"), 0.5 + 0.05 * torch.randn(2, 1, 32, 32)
    y[1] = value
    fp.restore(y, model=model).x.square().sum().backward()
    assert all(w.grad.isfinite().all() for w in model.parameters() if w.grad is not None)
