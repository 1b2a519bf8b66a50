import itertools

import pytest
import torch
from helpers import noisy, photo

import torchfp as fp
from torchfp import physics

pytestmark = pytest.mark.filterwarnings("ignore::torchfp.MismatchWarning")
NOISES = {
    "white": lambda x: noisy(x, 0.03),
    "photons": lambda x: torch.poisson(100 * x.clamp_min(0)),
    "impulses": lambda x: noisy(x, 0.03).masked_fill(torch.rand_like(x) < 0.05, 1),
    "stripes": lambda x: noisy(x, 0.01) + 0.05 * torch.randn(x.shape[-1]),
}


def roughness(x):
    return float(x.diff(dim=-1).abs().mean() + x.diff(dim=-2).abs().mean())


@pytest.mark.parametrize("model", ["guided", "stable", "tv"])
@pytest.mark.parametrize("noise", NOISES)
def test_denoising_returns_the_data_at_0_and_smooths_ever_more(noise, model):
    y = NOISES[noise](photo(48))
    results = [fp.restore(y, model=model, strength=s).x for s in (0, 0.5, 1, 2)]
    torch.testing.assert_close(results[0], y, atol=1e-5 * float(y.max()), rtol=0)
    assert all(a > b for a, b in itertools.pairwise(map(roughness, results)))


@pytest.mark.parametrize(
    "operator",
    [
        physics.Blur(physics.gaussian_kernel(1.0)),
        physics.Downsample(2),
        physics.Mosaic(),
        physics.Inpainting(torch.arange(48 * 48).reshape(48, 48) % 5 > 0),
    ],
    ids=lambda operator: type(operator).__name__,
)
@pytest.mark.parametrize("sigma", [0.0, 0.03])
def test_in_every_task_more_strength_fits_less_and_smooths_more(operator, sigma):
    y = noisy(operator(photo(48, isinstance(operator, physics.Mosaic))), sigma)
    strengths = (0, 0.5, 1, 3) if sigma else (1, 8)
    results = [fp.restore(y, operator, sigma, strength=s).x for s in strengths]
    misses = [float((operator(x) - y).mul(operator(torch.ones_like(x))).norm()) for x in results]
    assert misses == sorted(misses)
    assert all(a > b for a, b in itertools.pairwise(map(roughness, results)))


def test_faint_spots_keep_most_of_their_flux_while_the_error_falls():
    distance = (torch.arange(192.0) % 12 - 6).square()
    spots = 0.09 * torch.exp(-(distance + distance[:, None]) / 2)[None, None]
    spots = spots * (torch.rand(16, 16) < 0.4).repeat_interleave(12, 0).repeat_interleave(12, 1)
    y, near = noisy(0.2 + spots, 0.03), spots > 1e-3
    x = fp.restore(y, strength=0.6).x - 0.2
    assert x[near].sum() > 0.7 * (y - 0.2)[near].sum()
    assert (x - spots).square().mean() < 0.03**2 / 10**0.5


def test_a_prior_with_its_own_weight_has_that_multiplied():
    y = noisy(photo(24), 0.1)
    doubled = fp.restore(y, model=fp.priors.TotalVariation(0.05), strength=2, tol=1e-5).x
    plain = fp.restore(y, model=fp.priors.TotalVariation(0.1), tol=1e-5).x
    torch.testing.assert_close(doubled, plain, atol=1e-3, rtol=0)
    shrunk = fp.restore(y, model=fp.operators.L1(0.1), strength=3).x
    torch.testing.assert_close(shrunk, torch.nn.functional.softshrink(y, 0.3))
    with pytest.raises(ValueError, match="strength cannot change Box"):
        fp.restore(y, model=fp.operators.Box(0.0, 1.0), strength=2)
    with pytest.raises(ValueError, match="strength"):
        fp.restore(y, strength=-1)
