"""The learned energy, and `restore`'s descent of it."""

import pytest
import torch
from helpers import noisy, photo

import torchfp as fp
from torchfp.networks import smoothness
from torchfp.priors import EnergyDenoiser

pytestmark = pytest.mark.filterwarnings("ignore::torchfp.MismatchWarning")
BLUR = fp.physics.Blur(fp.physics.gaussian_kernel(0.8))


def small(channels=1):
    """Untrained, and gentle enough to be descended in a few steps."""
    model = EnergyDenoiser(channels, (4, 4, 4))
    model.network.head.weight.data.mul_(0.1)
    return model


def test_its_network_is_as_smooth_as_it_claims():
    network, level = small(3).network, torch.zeros(2, 1)
    assert smoothness.read(lambda x: network(x, level, 1), torch.rand(2, 3, 9, 7)).obstacle is None


def test_its_step_is_the_gradient_of_its_energy_which_ignores_offsets(double):
    model, x, way = small(), torch.rand(2, 2, 9, 7), torch.randn(2, 2, 9, 7)
    energy = model.bind_energy(sigma := torch.tensor([0.05, 0.4]))
    slope = (energy(x + 1e-6 * way)[0] - energy(x - 1e-6 * way)[0]) / 2e-6
    torch.testing.assert_close(((x - model(x, sigma)) * way).sum((1, 2, 3)), slope)
    torch.testing.assert_close(model(x + 3, sigma), model(x, sigma) + 3)


@pytest.mark.parametrize(
    ("physics", "shape"),
    [
        (BLUR, (2, 1, 12, 12)),
        (fp.physics.Fourier(torch.rand(12, 12) < 0.7), (1, 1, 12, 12)),
        (fp.physics.Blur3d(torch.ones(3, 3, 3) / 27), (1, 1, 6, 8, 8)),
    ],
)
def test_restore_descends_and_says_that_its_answer_is_a_step_beyond(physics, shape):
    y, values = noisy(physics(torch.rand(shape)), 0.05), []
    with torch.no_grad():
        found = fp.restore(
            y, physics, 0.05, model=small(), callback=lambda step: values.append(step.objective)
        )
    assert found.converged.all()
    assert (torch.stack(values).diff(dim=0) <= 0).all()
    assert found.certificate.guaranteed
    assert found.certificate.sensitivity is None
    assert found.error_bound.isinf().all()
    assert "one step beyond" in found.certificate.not_covered[-1]


def test_denoising_is_one_pass_and_says_so():
    certificate = fp.restore(noisy(photo(16), 0.1), sigma=0.1, model=small()).certificate
    assert not (certificate.guaranteed or certificate.iterated)
    assert "one pass" in certificate.reason


@pytest.mark.parametrize("options", [{"tol": 1e-11}, {"mode": "unrolled", "max_iter": 3}], ids=str)
def test_the_gradient_of_a_restoration_matches_finite_differences(options, double):
    model, y = small().requires_grad_(False), BLUR(photo(8).double()).requires_grad_()

    def restored(y):
        return fp.restore(y, BLUR, 0.05, model=model, data_range=1.0, **options).x

    assert torch.autograd.gradcheck(restored, y, atol=1e-4, fast_mode=True)
