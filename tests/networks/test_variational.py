"""`Variational`, against dense solves, SciPy's minimiser and finite differences."""

import copy
import pickle
import re

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from helpers import dense, events, photo, script
from torch import nn

import torchfp as fp
from torchfp.networks import Variational
from torchfp.physics import Blur, Inpainting, MultiCoil

BLUR = Blur(fp.physics.gaussian_kernel(0.6))


def normalised(channels=1, activation=nn.SiLU):
    return nn.Sequential(
        nn.Conv2d(channels, 8, 3, padding=1),
        nn.GroupNorm(2, 8),
        activation(),
        nn.Conv2d(8, 4, 3, padding=1),
    )


def halves(x):
    return x.abs().square().flatten(1).sum(1) / 2


def steepness(objective, x):
    return torch.func.grad(lambda u: objective(u).sum())(x).flatten(1).norm(dim=1)


@pytest.mark.parametrize(
    "hull", [None, fp.hulls.Anderson(), fp.hulls.Nesterov(), fp.hulls.Memoryless()], ids=repr
)
def test_a_linear_network_gives_the_least_squares_solution(hull, double):
    net, y = nn.Conv2d(1, 3, 3, bias=False), torch.rand(2, 1, 6, 6)
    found = Variational(net, 0.7, hull=hull, tol=1e-9).solve(y, BLUR)
    a = dense(BLUR, y[:1])
    w = torch.autograd.functional.jacobian(lambda x: net(x.view(1, 6, 6)).flatten(), y[0].flatten())
    expected = torch.linalg.solve(a.T @ a + 0.7 * w.T @ w, a.T @ y.flatten(1).T).T
    torch.testing.assert_close(found.x.flatten(1), expected, atol=1e-6, rtol=0)
    assert found.certificate.guaranteed


def test_an_untrained_normalised_network_converges_with_a_falling_objective():
    net, y, values = normalised(), BLUR(photo(16)) + 0.02 * torch.randn(3, 1, 16, 16), []
    found = Variational(net, 0.3).solve(y, BLUR, lambda step: values.append(step.objective))

    def objective(x):
        return halves(BLUR(x) - y) + 0.3 * halves(net(x))

    assert found.converged.all()
    assert (torch.stack(values).diff(dim=0) <= 0).all()
    torch.testing.assert_close(found.objective.float(), objective(found.x))
    assert (steepness(objective, found.x) < 1e-2 * steepness(objective, y)).all()
    certificate = found.certificate
    assert (certificate.guaranteed, certificate.evidence) == (True, "proved")
    assert {certificate.phi, certificate.contraction, certificate.sensitivity} == {None}
    assert found.error_bound.isinf().all()
    assert "stationary point" in certificate.reason


@pytest.mark.parametrize(("gain", "weight"), [(1, 1e4), (1, 1e-3), (30, 0.1), (1, 1.0)])
@pytest.mark.filterwarnings("ignore::torchfp.ConvergenceWarning")
def test_terms_of_unlike_stiffness_are_not_called_converged_far_from_their_balance(gain, weight):
    physics = fp.physics.Tomography(torch.arange(0, 180, 45), 6, pixel_size=float(gain))
    y = physics(x := torch.rand(2, 1, 6, 6))

    def rough(x):
        return torch.cat([x.diff().flatten(1), x.diff(dim=2).flatten(1)], 1)

    found = Variational(rough, weight, max_iter=300).solve(y, physics)
    a, w = dense(physics, x[:1]).double(), rough(torch.eye(36).view(-1, 1, 6, 6)).T.double()
    best = torch.linalg.solve(a.T @ a + weight * w.T @ w, a.T @ y.flatten(1).T.double()).T
    near = (found.x.flatten(1) - best).norm(dim=1) < 0.02 * best.norm(dim=1)
    assert (near | ~found.converged).all()
    assert found.converged.all() or weight != 1


@pytest.mark.parametrize("kind", [Variational, fp.networks.ProximalGradient])
def test_a_network_that_couples_its_batch_is_solved_as_one_sample(kind):
    net = nn.BatchNorm2d(1, eps=4.0)
    with pytest.warns(fp.ConvergenceWarning, match="couple"):
        found = kind(net).solve(torch.rand(3, 1, 4, 4), BLUR)
    assert found.converged.tolist() == [True] * 3
    assert not found.certificate.guaranteed


def test_each_sample_gets_what_it_gets_alone(double):
    model, y = Variational(normalised(), 0.3), torch.rand(3, 1, 8, 8)
    y = y * torch.tensor([0.1, 1, 20]).view(-1, 1, 1, 1)
    together = model.solve(y, BLUR)
    for row in range(3):
        alone = model.solve(y[row : row + 1], BLUR)
        assert alone.iterations == together.iterations[row]
        torch.testing.assert_close(alone.x[0], together.x[row], atol=1e-6, rtol=1e-6)


def test_an_iterate_that_runs_away_is_not_called_converged_and_an_anchor_holds_it():
    net = nn.Sequential(nn.Conv2d(1, 1, 1), nn.Sigmoid())  # which falls for ever
    holes, y = Inpainting(torch.arange(16).view(4, 4) > 3), torch.rand(1, 1, 4, 4)
    with pytest.warns(fp.ConvergenceWarning, match="still growing.*anchor"):
        found = Variational(lambda x: 1 / (1 + x.square()), max_iter=25).solve(holes(y), holes)
    assert not found.converged
    assert "stay bounded" in found.certificate.assumptions[0]
    held = Variational(net, anchor=0.01).solve(holes(y), holes)
    assert held.converged
    assert held.certificate.assumptions == ()


def test_an_energy_of_its_own_and_a_smooth_data_term_agree_with_scipy(double):
    def energy(x):
        return (x.diff().square() + 0.01).sqrt().flatten(1).sum(1)

    def loss(z, y):
        return F.huber_loss(z, y, reduction="none", delta=0.1).flatten(1).sum(1)

    y = torch.rand(1, 1, 5, 5)
    found = Variational(energy, 0.02, data=fp.operators.Smooth(loss), tol=1e-8).solve(y, BLUR)

    def objective(x):
        return (loss(BLUR(x.view_as(y)), y) + 0.02 * energy(x.view_as(y))).sum()

    def both(x):
        gradient, value = torch.func.grad_and_value(objective)(torch.from_numpy(x))
        return float(value), gradient.numpy()

    best = scipy.optimize.minimize(both, np.zeros(25), jac=True, tol=1e-10)
    assert float(found.objective) == pytest.approx(best.fun, rel=1e-7)
    assert found.certificate.guaranteed


def test_a_step_into_nan_is_taken_back():
    counts = torch.poisson(torch.full((2, 1, 6, 6), 3.0)) + 0.01
    poisson = fp.operators.Smooth(lambda z, y: (z - y * z.log()).flatten(1).sum(1))
    model = Variational(lambda x: x, 0.5, data=poisson)
    found = model.solve(counts, start=torch.full_like(counts, 40))
    torch.testing.assert_close(found.x, (1 + 2 * counts).sqrt() - 1, atol=2e-3, rtol=0)
    assert "log" in found.certificate.reason


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-11},
        {"tol": 1e-11, "gradient": fp.gradients.LastSteps(40)},
        {"mode": "unrolled", "max_iter": 5},
        {"mode": "unrolled", "max_iter": 5, "gradient": fp.gradients.Checkpointed()},
        {"mode": "unrolled", "max_iter": 80},
    ],
    ids=str,
)
def test_gradients_match_finite_differences_on_complex_images(options, double):
    physics = MultiCoil(torch.ones(1, 1, 4), torch.randn(1, 2, 4, 4, dtype=torch.complex128) / 2)
    net = nn.Sequential(nn.Conv2d(2, 3, 3, padding=1), nn.SiLU(), nn.Conv2d(3, 3, 3, padding=1))
    model, y = Variational(net, **options), physics(torch.randn(2, 1, 4, 4)).requires_grad_()
    probe, inputs = torch.randn(2, 1, 4, 4, dtype=y.dtype), [y, *model.parameters()]
    found = torch.autograd.grad((model(y, physics) * probe).real.sum(), inputs)
    ways, ends = [torch.randn_like(part) for part in inputs], []
    with torch.no_grad():
        for step in (1e-5, -2e-5):
            for part, way in zip(inputs, ways, strict=True):
                part += step * way
            ends.append((model(y, physics) * probe).real.sum())
    slope = sum((g.conj() * way).real.sum() for g, way in zip(found, ways, strict=True))
    assert float(slope) == pytest.approx(float(ends[0] - ends[1]) / 2e-5, rel=2e-3)


def test_second_derivatives_and_transforms(double):
    model = Variational(nn.Sequential(nn.Conv2d(1, 2, 2), nn.Tanh()), 0.5, tol=1e-12)
    y = torch.rand(1, 1, 3, 3, requires_grad=True)
    assert torch.autograd.gradgradcheck(model, y, atol=1e-4, fast_mode=True)
    expected = torch.autograd.functional.jacobian(model, y)
    torch.testing.assert_close(torch.func.jacrev(model)(y), expected)
    with torch.inference_mode():
        inferred = model.solve(y)
    assert inferred.certificate.guaranteed
    torch.testing.assert_close(pickle.loads(pickle.dumps(copy.deepcopy(model)))(y), inferred.x)


def test_running_out_of_steps_under_vmap_warns():
    y, blur = torch.rand(2, 1, 1, 12, 12), fp.physics.Blur(fp.physics.gaussian_kernel(1.0))
    model = Variational(nn.Sequential(nn.Conv2d(1, 4, 3), nn.SiLU()), max_iter=4)
    with pytest.warns(fp.ConvergenceWarning):
        assert torch.func.vmap(lambda one: model(one, blur))(y).isfinite().all()


def test_it_trains_under_the_trainer_which_logs_its_objective(tmp_path):
    net = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.SiLU(), nn.Conv2d(8, 8, 3, padding=1))
    model, clean = Variational(net), photo(64).unfold(2, 16, 16).unfold(3, 16, 16)
    clean, noise = clean.reshape(16, 1, 16, 16), fp.noise.Gaussian(0.1)
    y = noise.simulate(clean)
    before = fp.psnr(model(y).detach(), clean).mean()
    fp.train(model, clean, out=tmp_path, noise=noise, steps=40, patch=16, learning_rate=2e-2)
    assert fp.psnr(model(y).detach(), clean).mean() > before + 3
    assert all(event.value > 0 for event in events(tmp_path / "logs").Scalars("train/objective"))


def test_random_networks_give_no_false_claim():
    search = script("benchmarks/random_energies.py")
    counts = [search["audit"](seed) for seed in range(9000, 9008)]
    assert sum(count["stationary points"] for count in counts) > 8
    assert not any(count[name] for count in counts for name in search["FAULTS"])


def hooked(module):
    module.register_full_backward_hook(lambda module, given, got: (0 * given[0],))
    return module


class Through(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.conv, self.function = nn.Conv2d(1, 4, 3), function

    def forward(self, x):
        return self.function(self.conv(x))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (nn.ReLU(inplace=True), r"relu in function \(ReLU\).*SiLU"),
        (nn.SELU(), "SiLU"),
        (nn.Softplus(threshold=1), "softplus"),
        (nn.MaxPool2d(2), "average pooling"),
        (nn.BatchNorm2d(4), "couples"),
        (lambda x: x - x.mean(), "couples"),
        (nn.Dropout(), "random"),
        (lambda x: x.square().sqrt(), "positive constant"),
        (lambda x: x / x.sum(1, keepdim=True), "positive constant"),
        (lambda x: x.abs().square() + x.abs(), "abs"),
        (lambda x: x * (x > 0), "gt"),
        (lambda x: x * x.detach(), "autograd"),
        (lambda x: x * torch.no_grad()(torch.sin)(x), "autograd"),
        (hooked(nn.Tanh()), "hook"),
        (lambda x: x.bfloat16().float(), "not known to be smooth"),
        (lambda x: x if x.sum() > 0 else -x, "another path"),
    ],
)
def test_what_is_not_smooth_is_named(function, reason):
    model = Variational(Through(function), mode="unrolled", max_iter=2)
    for certificate in (model.solve(torch.rand(2, 1, 6, 6)).certificate, model.certificate()):
        assert not certificate.guaranteed
        assert re.search(reason, certificate.reason)


@pytest.mark.parametrize(
    "function",
    [
        nn.Sequential(nn.GELU(), nn.InstanceNorm2d(4), nn.ELU(), nn.Upsample(scale_factor=2)),
        nn.BatchNorm2d(4).eval(),
        lambda x: F.rms_norm(x, x.shape[-1:]),
        lambda x: x * (x.square().mean(1, keepdim=True) + 1e-3).rsqrt(),
        lambda x: (x.softmax(1), x.relu().square(), torch.fft.fft2(x).abs().square().log1p()),
    ],
)
def test_what_is_smooth_is_proved(function):
    assert Variational(Through(function)).certificate().evidence == "proved"


def test_a_relu_that_keeps_a_solve_from_converging_is_named_in_the_warning():
    with pytest.warns(fp.ConvergenceWarning, match="SiLU"):
        Variational(normalised(activation=nn.ReLU), 3.0, max_iter=5)(torch.rand(1, 1, 8, 8))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Variational(torch.sin, relaxation=0.5), "line search"),
        (lambda: Variational(torch.sin, precision="mixed"), "line search"),
        (lambda: fp.export(Variational(nn.Tanh()), torch.rand(2, 1, 4, 4), "no.pt2"), "backward"),
        (lambda: Variational(torch.sin)(torch.rand(2, 1, 4, 4), start=torch.rand(2, 1)), "start"),
        (lambda: Variational(torch.sin, -1.0), "weight"),
        (lambda: Variational(torch.sin, data=torch.sin), "Smooth"),
        (lambda: Variational(fp.load("averaged-gray")), "ProximalGradient"),
        (lambda: Variational(torch.sum)(torch.rand(2, 1, 4, 4)), "each of 2 samples"),
        (
            lambda: fp.AffineHullIteration([torch.sin], fp.hulls.QuasiNewton())(torch.ones(1, 2)),
            "objective",
        ),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
