"""A sample's result depends on neither its batch nor on whether a gradient is wanted."""

import pytest
import torch
from helpers import noisy, photo
from hypothesis import given, settings
from hypothesis import strategies as st

import torchfp as fp
from torchfp import noise, physics

SIDE = 24
SHAKE = physics.motion_kernel(5, 60)
PHYSICS = {
    "denoise": physics.Identity(),
    "circular": physics.Blur(SHAKE),
    "open": physics.Blur(SHAKE, "open"),
    "inpaint": physics.Inpainting(torch.arange(SIDE**2).reshape(SIDE, SIDE) ** 2 % 7 > 1),
    "upscale": physics.Downsample(2),
}
TOLD = {"nothing": {}, "sigma": {"sigma": 0.04}, "counts": {"noise": noise.PoissonGaussian(0.01)}}


def with_value(y, value):
    y = noisy(y, 0.02)
    y[..., 3, 4] = value
    return y


DAMAGE = {
    "white": lambda y: noisy(y, 0.05),
    "photons": lambda y: torch.poisson(40 * y.clamp_min(0)) / 40,
    "speckle": lambda y: y * noisy(torch.ones_like(y), 0.2),
    "nan": lambda y: with_value(y, torch.nan),
    "hot": lambda y: with_value(y, 20),
    "clipped": lambda y: noisy(y, 0.02).clamp(max=0.6),
    "grey": lambda y: noisy(y[:, :1], 0.05).expand_as(y),
}


@pytest.mark.filterwarnings("ignore::torchfp.MismatchWarning")
@settings(max_examples=40)
@given(
    task=st.sampled_from(list(PHYSICS)),
    told=st.sampled_from(list(TOLD)),
    model=st.sampled_from(["guided", "guided", "stable", "averaged", "convex", "tv"]),
    colour=st.booleans(),
    damages=st.lists(st.sampled_from(list(DAMAGE)), min_size=2, max_size=3, unique=True),
)
def test_alone_or_in_a_batch_with_or_without_gradients(task, told, model, colour, damages):
    torch.manual_seed(0)
    operator = PHYSICS[task]
    y = torch.cat(
        [DAMAGE[name](operator(photo(SIDE, colour, 90 + 20 * i))) for i, name in enumerate(damages)]
    )

    def run(y):
        return fp.restore(y, operator, model=model, max_iter=9000, **TOLD[told]).x

    together, tracked = run(y), run(y.clone().requires_grad_())
    alone = torch.cat([run(sample[None]) for sample in y])
    for other in (alone, tracked.detach()):
        assert (other - together).square().mean((1, 2, 3)).sqrt().max() < 0.5 / 255


@pytest.mark.parametrize("boundary", ["circular", "open"])
def test_one_missing_pixel_costs_a_deblurring_nothing(boundary):
    scene, blur = photo(72), physics.Blur(physics.gaussian_kernel(1.4), boundary)
    y = noisy(blur(scene), 0.003)
    whole = fp.restore(y, blur, 0.003).x
    y[..., 20, 30] = torch.nan
    scores = [fp.psnr(x, blur.frame(scene)) for x in (whole, fp.restore(y, blur, 0.003).x)]
    assert abs(scores[0] - scores[1]) < 0.05


def test_stacks_with_different_psfs_keep_their_own_number_of_rounds():
    narrow, wide = torch.zeros(2, 7, 9, 9)
    narrow[2:5, 3:6, 3:6], wide[:] = 1 / 27, 1 / 567
    psfs, scene = (
        torch.stack([narrow, wide]),
        photo(16)[:, :, None] * torch.linspace(0.5, 1, 8)[:, None, None],
    )
    y = noisy(physics.Blur3d(psfs, "circular")(scene.expand(2, -1, -1, -1, -1)), 0.01)
    together = fp.restore(y, physics.Blur3d(psfs, "circular"), 0.01).x
    alone = fp.restore(y[:1], physics.Blur3d(narrow, "circular"), 0.01).x
    assert (together[:1] - alone).abs().max() < 0.5 / 255


def test_a_complex_volume_is_restored_as_its_two_parts_are():
    y = noisy(torch.zeros(1, 1, 5, 10, 10, dtype=torch.complex64), 0.1)
    parts = fp.restore(torch.cat([y.real, y.imag], 1), sigma=0.07).x
    torch.testing.assert_close(fp.restore(y, sigma=0.07).x, torch.complex(*parts.chunk(2, 1)))
    assert fp.restore(y).x.abs().mean() < 0.5 * y.abs().mean()


def test_a_map_of_sigma_goes_with_tiles():
    sigma = torch.linspace(0.02, 0.1, 200).expand(1, 1, 150, 200)
    y, told = noisy(photo(200)[..., :150, :], sigma), noise.Gaussian(sigma)
    whole, tiled = (fp.restore(y, noise=told, tile=side).x for side in (0, 128))
    assert (whole - tiled).square().mean().sqrt() < 1.5 / 255
