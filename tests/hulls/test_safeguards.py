import math

import pytest
import torch
from helpers import lasso, rotation

import torchfp as fp
from torchfp import hulls
from torchfp.hulls import safeguard

pytestmark = pytest.mark.usefixtures("double")
GUARDED = [hulls.Inertial(0.9), hulls.Inertial(0.99), hulls.Nesterov(3.0), hulls.Anderson(5)]


def steps(layers, hull, *inputs, tol=1e-6):
    solution = fp.AffineHullIteration(layers, hull, max_iter=50_000, tol=tol).solve(*inputs)
    assert solution.converged.all()
    assert solution.certificate.guaranteed
    return int(solution.iterations.max())


@pytest.mark.parametrize("alpha", [0.5, 0.9])
@pytest.mark.parametrize("angle", [0.3, 1.0, 2.0, 3.0])
def test_rotations_cost_at_most_three_times_the_memoryless_steps(angle, alpha):
    layers, x0 = [rotation(angle, alpha)], torch.zeros(1, 2)
    plain = steps(layers, hulls.Memoryless(), x0, tol=1e-5)
    for hull in GUARDED:
        assert steps(layers, hull, x0, tol=1e-5) <= 3 * plain, hull


@pytest.mark.parametrize("hull", GUARDED, ids=repr)
def test_guarded_hulls_speed_up_an_ill_conditioned_problem(hull):
    _, y, step, prox = lasso(30, 60, 0.05)
    x0 = torch.zeros(2, 60)
    assert steps([step, prox], hull, x0, y) < steps([step, prox], hulls.Memoryless(), x0, y) / 2


@pytest.mark.parametrize("hull", GUARDED, ids=repr)
def test_the_enforced_sum_is_the_one_of_the_proof(hull, monkeypatch):
    monkeypatch.setattr(safeguard, "SCALE", 3.0)  # small enough to bite
    points, orbit = [], [x0 := torch.zeros(1, 4)]

    def slow(x):
        points.append(x)
        return x - (x - 1) * torch.tensor([1e-3, 1e-2, 0.1, 0.5])

    solver = fp.AffineHullIteration([fp.Averaged(slow, 0.5)], hull, mode="unrolled", max_iter=200)
    solver.solve(x0, callback=lambda step: orbit.append(step.state))
    first = (orbit[1] - x0).norm()
    jumps = [(point - x).norm() for point, x in zip(points, orbit, strict=False)]
    assert any(jumps)
    assert all(jump <= 3 * first / n**2 + 1e-12 for n, jump in enumerate(jumps) if n)


def test_nesterov_needs_more_than_averagedness():
    solver = fp.AffineHullIteration([rotation(0.3)], hulls.Nesterov(3.0, False), mode="unrolled")
    assert solver(torch.zeros(1, 2)).norm() > 1e40
    assert not solver.certificate().guaranteed


def test_raw_constant_inertia_diverges_on_a_rotation():
    solver = fp.AffineHullIteration([rotation(1.0)], hulls.Inertial(0.9, False), mode="unrolled")
    assert solver(torch.zeros(1, 2)).norm() > 1e10
    assert not solver.certificate().guaranteed


@pytest.mark.parametrize("guarded", [True, False])
@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
@pytest.mark.parametrize("fixed", [0.0, 1.0])
def test_anderson_survives_singular_history(fixed, mode, guarded):
    target = torch.full((2, 3), fixed, requires_grad=True)
    layers = [fp.Averaged(lambda x: (x + target) / 2, 0.5)]
    solver = fp.AffineHullIteration(layers, hulls.Anderson(5, guarded), mode=mode, max_iter=40)
    x = solver(target.detach().clone())
    x.sum().backward()
    assert torch.equal(x, target)
    torch.testing.assert_close(target.grad, torch.ones(2, 3), atol=1e-4, rtol=0)


@pytest.mark.parametrize("check_every", [1, 7])
@pytest.mark.parametrize("hull", [hulls.Memoryless(), hulls.Window([0.5, 0.5]), *GUARDED], ids=repr)
def test_a_nan_sample_leaves_the_others_as_they_would_be_alone(hull, check_every):
    rates = torch.linspace(0.05, 0.9, 6)
    layers = [fp.Averaged(lambda x, y: x - rates * torch.tanh(x - y), 0.5)]
    y = torch.randn(3, 6) * torch.tensor([[1.0], [math.nan], [5.0]])
    solver = fp.AffineHullIteration(layers, hull, max_iter=2000, check_every=check_every)
    with pytest.warns(fp.ConvergenceWarning, match=r"samples \[1\] became NaN"):
        together = solver.solve(torch.zeros(3, 6), y)
    assert together.converged.tolist() == [True, False, True]
    assert together.residual[1].isnan()
    for i in (0, 2):
        alone = fp.AffineHullIteration(layers, hull, max_iter=2000).solve(torch.zeros(1, 6), y[[i]])
        assert alone.iterations == together.iterations[i]
        torch.testing.assert_close(alone.x[0], together.x[i], atol=1e-10, rtol=0)
