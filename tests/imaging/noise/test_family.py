"""The simulator tells the reader the truth."""

import random

import pytest
import scipy.stats
import torch
from helpers import photo

from torchfp.imaging.noise.spectra import band_powers
from torchfp.imaging.simulation import any_noise, family


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("source", family.SOURCES)
def test_each_source_has_the_variance_that_it_states(source, channels):
    scene, ratios = 0.1 + 0.8 * photo(96, channels == 3)[0], []
    for seed in range(12):
        draw = family.simulate(scene, source, random.Random(seed))
        assert torch.equal(draw.y, family.simulate(scene, source, random.Random(seed)).y)
        if "impulses" not in draw.traits:
            ratios.append(
                ((draw.y - draw.truth).square().mean() + 1e-12) / (draw.variance.mean() + 1e-12)
            )
    assert 0.75 < min(ratios) <= max(ratios) < 1.3
    assert float(torch.tensor(ratios).median()) == pytest.approx(1, abs=0.06)


def test_a_magnitude_image_has_rices_mean_and_variance(monkeypatch):
    monkeypatch.setattr(family, "log_uniform", lambda *ends: 0.1)
    x = torch.linspace(0, 1, 8).expand(1, 8, 8)
    draws = (family._rician(x, random.Random(seed)) for seed in range(20))
    draw = next(draw for draw in draws if not draw.traits)
    mean, variance = scipy.stats.rice.stats(x[0, 0].numpy() / 0.1, scale=0.1)
    assert draw.truth[0, 0].tolist() == pytest.approx(mean, rel=1e-4)
    assert draw.variance[0, 0].tolist() == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize("channels", [1, 3])
def test_every_example_is_finite_and_of_its_size(channels):
    def crop(side):
        return photo(side, channels == 3)[0]

    for seed in range(150):
        truth, y, answers = any_noise.example(crop, channels, 24, 0.6, random.Random(seed))
        assert truth.shape == y.shape == answers.variance.shape == (channels, 24, 24)
        assert all(part.isfinite().all() for part in (truth, y, *vars(answers).values()))


def test_white_noise_has_its_variance_in_every_band_and_a_grating_in_its_own():
    powers = band_powers(3 * torch.randn(1, 1, 256, 256)).mean((2, 3))
    torch.testing.assert_close(powers, torch.full_like(powers, 9), atol=0, rtol=0.1)
    grating = torch.cos(torch.pi / 2 * torch.arange(64.0)).expand(1, 1, 64, 64)
    inside = band_powers(grating)[0, :, 8, 8]
    assert inside.topk(6).values[-1] < 1e-3 * inside.max()
