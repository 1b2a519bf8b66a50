"""With no options, noises and scenes from other fields are read truly, and come back better."""

import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import noisy, photo
from PIL import Image, ImageDraw
from scipy import ndimage

import torchfp as fp
from torchfp.imaging import shipped
from torchfp.imaging.noise import measuring
from torchfp.imaging.pixels import extremes

pytestmark = pytest.mark.filterwarnings("error::torchfp.MismatchWarning")
LENS = fp.physics.Blur(fp.physics.gaussian_kernel(1.2), "open")


def blurred(x, *widths):
    return torch.from_numpy(ndimage.gaussian_filter(x.numpy(), (0, 0, *widths)))


def correlated(x, *widths):
    noise = blurred(torch.randn_like(x), *widths)
    return noise / noise.std()


def gain(result, y, truth):
    return float(20 * ((y - truth).norm() / (result - truth).norm()).log10())


def spots(count, width, side=128):
    places = torch.rand(2, count, 1, 1) * side
    rows, columns = torch.arange(side)[:, None] - places[0], torch.arange(side) - places[1]
    return torch.exp(-(rows**2 + columns**2) / (2 * width**2))


# Name: the damage, what must be said of it, and the least gain in dB.
NOISES = {
    "rows": (lambda x: x + 0.07 * correlated(x, 0, 0.8), "along rows", 4),
    "columns": (lambda x: x + 0.07 * correlated(x, 0.8, 0), "along columns", 4),
    "stripes": (lambda x: noisy(x, 0.01) + 0.05 * torch.randn(x.shape[-2], 1), "stripes", 6),
    "two amplifiers": (
        lambda x: noisy(x, 0.02) + 0.06 * (-1) ** torch.arange(160) + 0.015 * torch.randn(160),
        "stripes",
        10,
    ),
    "uneven": (lambda x: noisy(x, torch.linspace(0.15, 0.02, x.shape[-2])[:, None]), "uneven", 7),
    "speckle": (lambda x: x * torch.randn(4, *x.shape).square().mean(0), "brightness", 12),
    "spikes": (
        lambda x: (
            noisy(x, 0.03) + 0.15 * (torch.rand_like(x).log() * (torch.rand_like(x) < 0.1) + 0.1)
        ),
        "heavy",
        7,
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_a_noise_is_named_measured_and_removed(name):
    (damage, word, least), clean = NOISES[name], photo(160, top=70, left=140)
    y = damage(clean)
    found, result = fp.noise.estimate(y), fp.restore(y)
    assert word in str(found)
    assert float(found.sigma) == pytest.approx(float((y - clean).square().mean().sqrt()), rel=0.2)
    assert gain(result.x, y, clean) > least
    assert torch.equal(fp.restore(y, noise=found).x, result.x)


@pytest.mark.parametrize("model", ["guided", "averaged", "convex", "tv"])
@pytest.mark.parametrize("operator", [fp.physics.Identity(), LENS], ids=["denoise", "deblur"])
def test_impulses_and_uneven_noise_serve_every_prior_and_task(operator, model):
    scene = photo(80)
    y = noisy(operator(scene), torch.linspace(0.01, 0.05, operator(scene).shape[-1]))
    hit = torch.rand_like(y) < 0.04
    y = torch.where(hit, (torch.rand_like(y) < 0.5) * 1.2 - 0.1, y)
    result = fp.restore(y, operator, model=model)
    assert (result.ignored == hit).float().mean() > 0.98
    assert gain(result.x, y, operator.frame(scene)) > 7


def test_correlated_noise_in_a_volume_is_removed():
    clean = blurred(torch.randn(1, 1, 10, 48, 48), 3, 5, 5)
    y = clean + clean.std() * correlated(clean, 0, 0, 0.7)
    result = fp.restore(y)
    assert "along rows" in str(result.found)
    assert gain(result.x, y, clean) > 10


def test_lagging_photomultiplier_noise_leaves_a_flat_field_flat():
    pulses = torch.poisson(torch.full((1, 1, 128, 128), 2.0)) * (1 + 0.3 * torch.randn(128, 128))
    y = pulses.lerp(pulses.roll(1, -2), 0.3)
    assert gain(fp.restore(y).x, y, torch.full_like(y, 2)) > 18


def test_nearly_clean_particles_and_print_are_not_made_worse():
    grains = 0.1 + 0.3 * spots(700, 1.1).sum(0)[None, None]
    y = noisy(grains, 0.006)
    assert gain(fp.restore(y).x, y, grains) > 0
    page = Image.new("L", (120, 96), 235)
    ImageDraw.Draw(page).multiline_text((3, 0), "The quick brown fox, 0123\n" * 8, fill=20)
    text = torch.from_numpy(np.array(page))[None, None] / 255
    assert fp.psnr(fp.restore(text).x, text) > 40


def test_undersampled_stars_keep_their_light():
    stars = 2000 * spots(25, 0.45)
    y = torch.poisson(50 + stars.sum(0))[None, None]
    near = F.max_pool2d(stars, 3, 1, 1) > 100
    kept = ((fp.restore(y).x[0] - 50) * near).sum((1, 2)) / (stars.sum(0) * near).sum((1, 2))
    assert kept.min() > 0.7


def test_a_scenes_one_brightest_point_is_not_marked_as_salt():
    x = torch.tensor([[0.0, 0.0, 0.4, 0.9], [0.1, 0.3, 0.9, 0.9]])
    assert extremes(x).tolist() == [[-1, -1, 0, 0], [0, 0, 1, 1]]


def test_a_bayer_mosaic_is_recognised_and_keeps_its_pattern():
    scene = photo(128, True, 200, 100) * torch.tensor([0.55, 1.0, 0.45])[:, None, None]
    clean = fp.physics.Mosaic("GRBG")(scene)
    y = noisy(clean, 0.02)
    result = fp.restore(y)
    assert "Bayer" in str(result.found)
    assert gain(result.x, y, clean) > 0
    with pytest.warns(fp.MismatchWarning, match="Bayer"):
        fp.restore(y, model="tv")


def test_stripes_that_a_deblurring_would_keep_are_warned_of():
    y = noisy(LENS(photo(96)), 0.005)
    with pytest.warns(fp.MismatchWarning) as said:
        fp.restore(y + 0.04 * torch.randn(y.shape[-1]), LENS)
    assert "stripes" in str(said[0].message)


def test_a_large_image_is_read_in_bands_as_it_is_whole(monkeypatch):
    clean = photo(256)
    y = noisy(clean, torch.linspace(0.03, 0.1, 256))
    whole = measuring.measure(y).reading.deviation
    monkeypatch.setattr(measuring, "_MOST_PIXELS", 1)
    monkeypatch.setattr(measuring, "_LEAST_ROWS", 120)
    assert (measuring.measure(y).reading.deviation / whole).log().abs().mean() < 0.06
    assert abs(gain(fp.restore(y, tile=128).x, y, clean) - gain(fp.restore(y).x, y, clean)) < 0.15


@pytest.mark.parametrize("value", [0.0, 7.0, 1e-20])
def test_a_flat_image_stays_as_it_is(value):
    y = torch.full((1, 1, 20, 20), value)
    torch.testing.assert_close(fp.restore(y).x, y, atol=1e-5 * value + 1e-7 * (not value), rtol=0)


def test_fine_bars_that_pass_for_white_noise_are_not_removed_without_a_word():
    draws = np.random.default_rng(577).integers(1, 3, 96)
    bars = torch.tensor(np.repeat(np.arange(96) % 2, draws)[:96]) * torch.linspace(0.4, 1, 96)
    with pytest.warns(fp.MismatchWarning, match="lines"):
        fp.restore(noisy(bars.expand(1, 1, 96, 96).mT, 0.01))


def test_an_unevenly_lit_barcode_warns_and_a_striped_photograph_does_not():
    torch.manual_seed(1)
    bars = (torch.arange(128) % 2).repeat_interleave(torch.randint(1, 9, (128,)))[:128]
    lit = (0.45 + 0.15 * bars) * torch.linspace(0.4, 1, 128)[:, None]
    with pytest.warns(fp.MismatchWarning, match="removed as stripes"):
        fp.restore(noisy(lit[None, None], 0.02))
    with warnings.catch_warnings(action="error"):
        assert fp.restore(noisy(photo(96, True), 0.01) + 0.02 * torch.randn(96)).noise.has(
            "stripes"
        )


@pytest.mark.parametrize(("width", "seed"), [(1, 0), (2, 0), (3, 0), (3, 20), (3, 25), (4, 20)])
def test_a_barcode_is_not_removed_without_a_word(width, seed, recwarn):
    torch.manual_seed(seed)
    bars = 0.1 + 0.8 * torch.rand(96 // width).round().repeat_interleave(width).expand(1, 1, 96, 96)
    y = noisy(bars, 0.02)
    kept = gain(fp.restore(y).x, y, bars) > 0
    assert kept or any("removed as stripes" in str(said.message) for said in recwarn)


@pytest.mark.parametrize("corner", [0.0, torch.nan, torch.inf])
@pytest.mark.parametrize(("channels", "cell"), [(3, 8), (1, 4), (1, 2)])
def test_a_clean_code_of_cells_is_not_removed_without_a_word(channels, cell, corner, recwarn):
    cells = torch.rand(1, channels, 96 // cell, 96 // cell).round()
    code = cells.repeat_interleave(cell, 2).repeat_interleave(cell, 3)
    y = code.clone()
    y[..., 0, 0] += corner
    kept = fp.psnr(fp.restore(y).x, code) > 25
    assert kept or any("own pattern" in str(said.message) for said in recwarn)


@pytest.mark.parametrize("cell", [1, 2, 3])
def test_a_photographed_code_is_not_removed_without_a_word(cell, recwarn):
    cells = 0.15 + 0.7 * torch.rand(1, 1, 96 // cell, 96 // cell).round()
    code = cells.repeat_interleave(cell, 2).repeat_interleave(cell, 3)
    code = fp.physics.Blur(fp.physics.gaussian_kernel(0.15 * cell), "circular")(code)
    kept = fp.psnr(fp.restore(noisy(code, 0.02)).x, code) > 31
    assert kept or any("own pattern" in str(said.message) for said in recwarn)


@pytest.mark.parametrize(
    ("density", "sign", "sigma"), [(0.05, 1, 0), (0.15, 1, 0.02), (0.15, -1, 0), (0.3, -1, 0)]
)
def test_a_crowd_of_spots_is_not_removed_without_a_word(density, sign, sigma, recwarn):
    points = (torch.rand(1, 1, 96, 96) < density) * torch.rand(1, 1, 96, 96)
    light = 0.02 + fp.physics.Blur(fp.physics.gaussian_kernel(0.55), "circular")(points)
    y = noisy(light, sigma) if sigma else torch.poisson(200 * light) / 200
    kept = gain(sign * fp.restore(sign * y).x, y, light) > 0
    assert kept or any("to keep" in str(said.message) for said in recwarn)
    recwarn.clear()
    told = fp.noise.Gaussian(sigma) if sigma else fp.noise.PoissonGaussian(1 / 200)
    assert gain(fp.restore(y, noise=told).x, y, light) > 0
    assert not recwarn


def test_trailed_stars_are_not_removed_without_a_word(recwarn):
    points = (torch.rand(1, 1, 96, 96) < 0.1) * torch.rand(1, 1, 96, 96)
    light = 300 + 1000 * (2 * points + points.roll(1, 3) + points.roll(-1, 3))
    y = torch.poisson(light)
    kept = (fp.restore(y).x - light).norm() < (y - light).norm()
    assert kept or any("small spots" in str(said.message) for said in recwarn)


def test_stars_that_pass_for_impulses_are_warned_of_though_the_gain_is_told(recwarn):
    points = (torch.rand(1, 1, 128, 128) < 0.04) * (0.3 + torch.rand(1, 1, 128, 128))
    light = 300 + 5000 * fp.physics.Blur(fp.physics.gaussian_kernel(0.5), "circular")(points)
    y = torch.poisson(light)
    x = fp.restore(y, noise=fp.noise.PoissonGaussian(1.0)).x
    kept = (x - light).norm() < (y - light).norm()
    assert kept or any("to keep" in str(said.message) for said in recwarn)


def test_uniform_noise_is_not_called_a_pattern(recwarn):
    fp.restore(0.5 + 0.3 * torch.rand(1, 1, 96, 96))
    assert not any("own pattern" in str(said.message) for said in recwarn)


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_missing_values_neither_hide_nor_feign_a_flat_pattern(share, recwarn):
    code = torch.rand(1, 1, 24, 24).round().repeat_interleave(4, 2).repeat_interleave(4, 3)
    missing = torch.rand_like(code) < share
    fp.restore(noisy(photo(96), 0.1).masked_fill(missing, torch.nan))
    assert not any("own pattern" in str(said.message) for said in recwarn)
    kept = fp.psnr(fp.restore(code.masked_fill(missing, torch.nan)).x, code) > 25
    assert kept or any("own pattern" in str(said.message) for said in recwarn)


@pytest.mark.parametrize("shape", [(1, 2), (2, 1)])
def test_not_every_value_is_set_aside_as_a_lamp(shape):
    y = torch.tensor([0.1, 0.9]).view(1, 1, *shape)
    blur = fp.physics.Blur(torch.ones(3, 3) / 9, "open")
    assert fp.restore(y, blur, 0.01, model="tv").x.isfinite().all()


@pytest.mark.parametrize("corner", [(60, 170), (280, 120)])
def test_a_mosaics_detail_is_not_read_as_noise(corner):
    scene, mosaic = photo(96, True, *corner), fp.physics.Mosaic()
    y = noisy(mosaic(scene), 0.01)
    blind, told = (fp.psnr(fp.restore(y, mosaic, sigma).x, scene) for sigma in (None, 0.01))
    assert blind > told - 1


@pytest.mark.parametrize("channel", range(3))
def test_grey_stored_as_rgb_stays_grey_with_a_nan_in_one_channel(channel):
    y = noisy(photo(48), 0.08)
    stored = y.repeat(1, 3, 1, 1)
    stored[0, channel, 20, 20] = y[0, 0, 20, 20] = torch.nan
    torch.testing.assert_close(fp.restore(stored).x, fp.restore(y).x.expand(1, 3, 48, 48))


def test_one_colour_at_each_pixel_is_not_taken_for_grey():
    scene = photo(48, True)
    kept = torch.randint(3, (1, 1, 48, 48)) == torch.arange(3).view(3, 1, 1)
    x = fp.restore(noisy(scene, 0.05).masked_fill(~kept, torch.nan), sigma=0.05).x
    assert (x - scene).norm() < (scene.mean(1, keepdim=True) - scene).norm()


@pytest.mark.parametrize(("rate", "most"), [(0.01, 1), (0.02, 9), (0.13, 1)])
def test_lone_photons_are_no_impulses(rate, most):
    scene = rate * torch.linspace(0, 2, 96).expand(1, 1, 96, 96)
    y = 100 + 7 * torch.poisson(scene).clamp(max=most)
    x = fp.restore(y).x
    assert (x - 100).sum() == pytest.approx(float((y - 100).sum()), rel=0.02)
    assert ((x - 100) / 7 - scene).norm() < ((y - 100) / 7 - scene).norm()


def test_reading_noise_builds_no_guided_model(monkeypatch):
    monkeypatch.setattr(shipped, "_copies", {})
    found = measuring.measure(noisy(photo(32), 0.1))
    assert not any(isinstance(m, fp.priors.Prior) for m in shipped._copies.values())
    assert shipped.by_name("guided-gray", found.y).reader is found.reader
    own = fp.load("guided-gray").reader.state_dict()
    torch.testing.assert_close(found.reader.state_dict(), own, rtol=0, atol=0)
