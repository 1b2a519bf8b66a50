"""The networks, against their literal recursions and their fixed-point equations."""

import copy
import io

import pytest
import torch
from helpers import dense, photo
from torch import nn

import torchfp as fp
from torchfp.networks import ADMM, HalfQuadratic, PrimalDual, ProvedDenoiser, ProximalGradient
from torchfp.physics import Blur, Blur3d, LinearFunction, MultiCoil, Tomography

KINDS = [ProximalGradient, HalfQuadratic, ADMM, PrimalDual]
BLUR = Blur(fp.physics.gaussian_kernel(0.8))


def coils(count=2, side=8):
    maps = torch.randn(count, 3, side, side, dtype=torch.get_default_dtype().to_complex())
    return MultiCoil(torch.rand(count, 1, side) < 0.6, maps / 2)


def contraction(channels):
    conv = fp.spectral_norm(nn.Conv2d(channels, channels, 3, padding=1), 0.6)
    return fp.operators.AveragedNetwork(nn.Sequential(conv, nn.Tanh()), 0.5)


@pytest.mark.parametrize("kind", KINDS)
def test_unrolled_steps_are_the_literal_recursion_on_complex_images(kind, double):
    physics, nets = coils(1, 4), [nn.Conv2d(2, 2, 3, padding=1) for _ in range(3)]
    y = physics(torch.randn(1, 1, 4, 4))
    x = z = physics.first_guess(y)
    a, norm, v = dense(physics, x), float(physics.norm_bound(x)), 0 * y
    gain = float(physics._typical_gain(physics.bind(x), x))
    gamma = 1.5 / gain**2

    def denoise(n, x):
        return torch.complex(*nets[n](torch.cat([x.real, x.imag], 1)).chunk(2, 1))

    def prox(v):
        side = v.flatten() + gamma * a.mH @ y.flatten()
        return torch.linalg.solve(torch.eye(16) + gamma * a.mH @ a, side).view_as(v)

    for n in range(3):
        if kind is ProximalGradient:
            x = denoise(n, x - 1.5 / norm**2 * physics.adjoint(physics(x) - y))
        elif kind is HalfQuadratic:
            x = prox(denoise(n, x))
        elif kind is ADMM:
            z = z + prox(2 * denoise(n, z) - z) - denoise(n, z)
            x = denoise(n, z)
        else:
            before, x = x, denoise(n, x - physics.adjoint(v) / norm)
            v = (v + 0.99 * (physics(2 * x - before) - y) / norm) / (1 + 0.99 / (gamma * norm**2))
    found = kind(nets, 1.5, mode="unrolled").solve(y, physics)
    torch.testing.assert_close(found.x, x)
    assert not found.certificate.guaranteed
    assert "AveragedNetwork" in found.certificate.reason


@pytest.mark.parametrize("kind", KINDS)
def test_equilibria_are_proved_and_have_the_gradient_of_finite_differences(kind, double):
    model, physics = kind(contraction(2), tol=1e-11, max_iter=2000), coils(2, 4)
    y = physics(torch.randn(2, 1, 4, 4))
    found = model.solve(y, physics)
    assert (found.certificate.guaranteed, found.certificate.evidence) == (True, "proved")
    weights = list(model.parameters())
    slopes, ends = torch.autograd.grad(found.x.abs().square().sum(), weights), []
    way = [torch.randn_like(weight) for weight in weights]
    with torch.no_grad():
        for step in (1e-5, -2e-5):
            for weight, move in zip(weights, way, strict=True):
                weight += step * move
            ends.append(model(y, physics).abs().square().sum())
    along = sum((slope * move).sum() for slope, move in zip(slopes, way, strict=True))
    assert along.item() == pytest.approx(((ends[0] - ends[1]) / 2e-5).item(), rel=1e-3)


def test_the_physics_of_the_call_enters_the_certificate():
    model, y = ProximalGradient(ProvedDenoiser(width=8, depth=1)), photo(8)
    footings = {
        "proved": BLUR,
        "declared": LinearFunction(torch.neg, (1, 8, 8), norm=1),
        "estimated": LinearFunction(torch.neg, (1, 8, 8)),
    }
    for evidence, physics in footings.items():
        found = model.solve(y, physics).certificate
        assert (found.evidence, found.guaranteed) == (evidence, evidence != "estimated")
        assert model.certificate(physics).evidence == evidence


@pytest.mark.parametrize("kind", KINDS)
def test_untrained_they_improve_blurs_sinograms_and_volumes(kind):
    x, volume = photo(24), torch.zeros(1, 1, 8, 8, 8).index_fill(2, torch.arange(3), 1.0)
    cases = (
        (BLUR, x),
        (Tomography(torch.arange(0, 180, 15), 24), x),
        (Blur3d(torch.ones(3, 1, 1) / 3, "circular"), volume),
    )
    for physics, truth in cases:
        y = physics(truth) + 0.003 * torch.randn_like(physics(truth))
        with torch.no_grad():
            found = kind(ProvedDenoiser(width=16), tol=1e-3).solve(y, physics)
        assert found.certificate.guaranteed
        assert (found.x - truth).norm() < (physics.first_guess(y) - truth).norm()


@pytest.mark.parametrize(("shape", "width"), [((2, 6, 5), 8), ((3, 6, 6), 40), ((1, 4, 3, 5), 100)])
def test_the_proved_denoiser_is_averaged_for_any_weights(shape, width, double):
    denoiser, x = ProvedDenoiser(shape[0], width, level=0.5), torch.rand(1, *shape)
    for weight in denoiser.parameters():
        weight.data += 0.3 * torch.randn_like(weight)
    jacobian = torch.autograd.functional.jacobian(denoiser, x, vectorize=True).view(x.numel(), -1)
    assert torch.linalg.matrix_norm((jacobian - 0.1 * torch.eye(x.numel())) / 0.9, 2) <= 1 + 1e-9


def test_untied_steps_each_train_and_the_model_is_stored_whole(tmp_path):
    def made():
        return HalfQuadratic(
            ProvedDenoiser(width=8, depth=1), tied=False, mode="unrolled", max_iter=3
        )

    model, y = made(), photo(8)
    model(y, BLUR).square().sum().backward()
    assert len({size.raw.grad.item() for size in model.step_sizes}) == 3
    torch.optim.SGD(model.parameters(), 1.0).step()
    fp.save(model, tmp_path / "m")
    torch.save(model, pickled := io.BytesIO())
    pickled.seek(0)
    for twin in (
        fp.load(tmp_path / "m", into=made()),
        copy.deepcopy(model),
        torch.load(pickled, weights_only=False),
    ):
        assert torch.equal(twin(y, BLUR), model(y, BLUR))


@pytest.mark.parametrize("name", ["averaged-gray", "guided-gray"])
def test_a_shipped_model_gets_a_learned_level(name):
    model = HalfQuadratic(fp.load(name), mode="unrolled", max_iter=2)
    found = model.solve(BLUR(photo(16)), BLUR)
    found.x.square().sum().backward()
    assert found.certificate.guaranteed
    assert model.denoisers[0].level.raw.grad != 0


def test_a_sample_of_nan_stays_nan_and_out_of_the_gradient():
    y, cell = torch.rand(2, 1, 6, 6), contraction(1)
    y[1, 0, 2, 2] = torch.nan
    solver = fp.AffineHullIteration([fp.physics.DataGradient(BLUR), cell])
    with pytest.warns(fp.ConvergenceWarning, match="NaN"):
        plain = solver(y, y), solver(y[:1], y[:1])
    model = HalfQuadratic(cell, mode="unrolled")
    for both, alone in (plain, (model(y, BLUR), model(y[:1], BLUR))):
        assert both[1].isnan().any()
        found = [torch.autograd.grad(x[0].sum(), list(cell.parameters())) for x in (both, alone)]
        torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ADMM(ProvedDenoiser(), tied=False), 'mode="unrolled"'),
        (lambda: ADMM([ProvedDenoiser()] * 2, mode="unrolled", max_iter=3), "2 denoisers"),
        (lambda: ProximalGradient(ProvedDenoiser(), 2.5), r"\(0, 2\]"),
        (lambda: ADMM(ProvedDenoiser())(coils()(torch.ones(2, 1, 8, 8)), coils()), "complex"),
        (lambda: ADMM(nn.Conv2d(1, 1, 3))(photo(8)), "keep the shape"),
        (lambda: ADMM(ProvedDenoiser())(photo(8), torch.neg), "LinearFunction"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_deepinvs_denoisers_get_their_level_and_their_physics_works():
    import deepinv as dinv

    theirs, x = dinv.physics.Inpainting((1, 16, 16), 0.7), photo(16)
    for denoiser in (
        dinv.models.TVDenoiser(),
        dinv.models.EquivariantDenoiser(dinv.models.MedianFilter()),
    ):
        with torch.no_grad():
            found = HalfQuadratic(denoiser, mode="unrolled", max_iter=2)(
                theirs(x.repeat(2, 1, 1, 1)), theirs
            )
        assert (found[:1] - x).norm() < (theirs(x) - x).norm()
