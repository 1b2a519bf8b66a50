"""What the certificate of a restoration says of how far it can move, and of its own error."""

import pytest
import torch
from helpers import dense, noisy, photo, tiny

import torchfp as fp
from torchfp import physics
from torchfp.imaging.pixels import filled

TASKS = {
    "denoise": physics.Identity,
    "deblur": lambda: physics.Blur(0.5 * physics.gaussian_kernel(0.7)),
    "open": lambda: physics.Blur(physics.gaussian_kernel(0.5), "open"),
    "inpaint": lambda: physics.Inpainting(torch.rand(12, 12) < 0.6),
    "upscale": lambda: physics.Downsample(2),
    "demosaic": physics.Mosaic,
}


def largest_gain(restore, y, steps=4):
    """By power iteration, confirmed on real pairs."""
    point = y.clone().requires_grad_()
    x = restore(point).x
    direction = torch.randn_like(x)
    for _ in range(steps):
        (step,) = torch.autograd.grad(x, point, direction, retain_graph=True)
        direction = (restore(y + 1e-3 * step / step.norm()).x - x).detach()
    return float(direction.norm()) / 1e-3


@pytest.mark.parametrize("kind", ["averaged", "convex"])
@pytest.mark.parametrize("task", TASKS)
def test_every_task_has_an_error_bound_and_a_sensitivity(task, kind):
    operator, model = (
        TASKS[task](),
        tiny(kind, 3 if task == "demosaic" else 1).requires_grad_(False),
    )
    y = noisy(operator(photo(12, task == "demosaic")), 0.03)
    result = fp.restore(y, operator, 0.03, model=model)
    exact = fp.restore(y.double(), operator, 0.03, model=model, tol=1e-9, max_iter=3000)
    assert (result.x - exact.x).norm() <= result.error_bound + exact.error_bound < torch.inf
    gain = largest_gain(lambda y: fp.restore(y, operator, 0.03, model=model), y.double(), 2)
    assert gain <= result.certificate.sensitivity * 1.001


@pytest.mark.parametrize(("name", "constant"), [("stable", 2), ("averaged", 1), ("tv", 1)])
@pytest.mark.parametrize("colour", [False, True])
def test_shipped_denoisers_keep_to_their_sensitivity(name, constant, colour):
    def restore(y):
        return fp.restore(y, sigma=0.1, model=name, tol=1e-6, max_iter=5000)

    y = noisy(photo(20, colour), 0.1).double()
    certificate = restore(y).certificate
    assert (certificate.sensitivity, certificate.evidence) == (constant, "proved")
    assert ("whether the picture counts as grey" in certificate.held_fixed) == colour
    assert largest_gain(restore, y) <= constant * 1.001


@pytest.mark.parametrize("name", ["stable", "averaged"])
def test_a_proved_pass_rounds_by_less_than_its_error_bound(name):
    y = noisy(photo(48), 0.1)
    result, exact = (fp.restore(v, sigma=0.1, model=name) for v in (y, y.double()))
    assert (result.x - exact.x).norm() <= result.error_bound < 1e-3


def test_what_was_read_from_the_measurement_is_named_as_held_fixed():
    certificate = fp.restore(noisy(photo(48), 0.05), model="stable").certificate
    held = " ".join(certificate.held_fixed)
    assert certificate.sensitivity == 2
    assert all(word in held for word in ("noise", "range", "impulse"))


@pytest.mark.parametrize("share", [0.01, 0.3, 0.9])
def test_the_guess_at_missing_values_is_counted(share):
    y, lost = photo(12).double(), torch.rand(1, 1, 12, 12) < share
    lost[..., 3, 3] = True
    result = fp.restore(y.masked_fill(lost, torch.nan), None, 0.02, model=tiny("averaged"))
    filling = torch.linalg.matrix_norm(dense(lambda y: filled(y, ~lost), y), 2)
    assert filling <= result.certificate.sensitivity < 3 * filling


def test_tiles_and_uneven_noise_raise_it():
    y, model = torch.rand(1, 1, 8, 300), tiny("stable")
    tiled = fp.restore(y, sigma=0.1, model=model, tile=128)
    assert tiled.certificate.sensitivity == pytest.approx(2 * 2**0.5)
    uneven = fp.noise.Gaussian(torch.linspace(0.1, 0.3, 300).expand(1, 1, 8, -1))
    assert fp.restore(y, noise=uneven, model=model).certificate.sensitivity == 2 * 3**0.5


@pytest.mark.parametrize("case", ["guided", "guide", "counts", "unrolled"])
def test_there_is_none_where_no_proof_covers_the_way(case):
    y, blur = noisy(photo(24), 0.02), physics.Blur(physics.gaussian_kernel(0.7), "open")
    result = {
        "guided": lambda: fp.restore(y, sigma=0.02),
        "guide": lambda: fp.restore(y, blur, 0.02, model="stable"),
        "counts": lambda: fp.restore(y, noise=fp.noise.PoissonGaussian(0.01), model="stable"),
        "unrolled": lambda: fp.restore(y, None, 0.02, model="convex", mode="unrolled", max_iter=3),
    }[case]()
    assert result.certificate.sensitivity is None
    assert "held fixed" not in str(result.certificate)


def test_a_users_contraction_as_the_prior():
    y, halve = torch.rand(1, 1, 8, 8), fp.Averaged(lambda x: x / 2, None, contraction=0.5)
    mask = physics.Inpainting(torch.rand(8, 8) < 0.5)
    assert fp.restore(y, model=halve).certificate.sensitivity == 0.5
    assert fp.restore(mask(y), mask, model=halve).certificate.sensitivity == pytest.approx(1)


def test_a_range_that_was_measured_in_spite_of_the_caller_is_held_fixed():
    class Clamp(fp.priors.Prior):
        needs_noise, single_pass = False, "one pass"

        def facts(self):
            return fp.operators.Facts(0.5, evidence="declared", prox=True)

        def bind_prox(self, sigma, guide=None, task="denoise"):
            return fp.operators.Bound(lambda x, n: x.clamp(0.4, 0.6))

    certificate = fp.restore(torch.rand(1, 1, 8, 8), model=Clamp(), data_range=1.0).certificate
    assert "the range, which was measured" in certificate.held_fixed
    assert "declared" in certificate.reason
