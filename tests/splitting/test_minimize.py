"""Sums of terms, against CVXPY and finite differences."""

import random

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchfp as fp
from torchfp import operators as ops
from torchfp.splitting import minimize

pytestmark = pytest.mark.usefixtures("double")
N = 6


def draw(rng, weight):
    """A term, and the same for CVXPY as u -> (a cost, constraints). All hold u = 1/N."""
    scales = torch.tensor([10 ** rng.uniform(-1, 2) for _ in range(4)])
    kind, matrix = rng.choice(["none", "matrix", "function"]), torch.rand(4, N) + 0.1
    matrix = torch.eye(N) if kind == "none" else matrix * torch.randn(4, N).sign()
    name = rng.choice(["l1", "l21", "squares", "box", "ball", "simplex", "softmax", "smooth"])
    matrix = matrix.abs() if name == "simplex" else matrix
    matrix = scales[:, None] * matrix if name == "box" and kind != "none" else matrix
    inside, target = matrix.mean(1), torch.randn(len(matrix))
    top, radius, w = inside + 0.2 * matrix.norm(dim=1), float(inside.norm()) + 0.1, weight.item()
    counts, t = torch.randint(1, 5, inside.shape).double(), target.numpy()
    total = float(inside.sum().abs())
    operator, cost = {
        "l1": (ops.L1(weight), lambda v: (w * cp.norm1(v), [])),
        "l21": (ops.L21(weight), lambda v: (w * cp.norm2(v), [])),
        "squares": (ops.SquaredL2(weight, target), lambda v: (w * cp.sum_squares(v - t) / 2, [])),
        "box": (ops.Box(upper=top), lambda v: (0, [v <= top.numpy()])),
        "ball": (ops.Ball(radius), lambda v: (0, [cp.norm2(v) <= radius])),
        "simplex": (ops.Simplex(total), lambda v: (0, [v >= 0, cp.sum(v) == total])),
        "softmax": (
            ops.Smooth(lambda v: torch.logsumexp(v, 1), lipschitz=1),
            lambda v: (cp.log_sum_exp(v), []),
        ),
        "smooth": (
            ops.Smooth(lambda v: (counts * (v - target).square()).sum(1), lipschitz=8),
            lambda v: (counts.numpy() @ cp.square(v - t), []),
        ),
    }[name]
    linear = {"matrix": matrix, "function": lambda x: x @ matrix.T}.get(kind)
    return operator if linear is None else (operator, linear), lambda u: cost(matrix.numpy() @ u)


@pytest.mark.parametrize("seed", range(20))
def test_random_sums_agree_with_cvxpy_and_with_finite_differences(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    weight, y = torch.nn.Parameter(torch.tensor(0.4)), torch.randn(1, N, requires_grad=True)
    terms, costs = zip(*(draw(rng, weight) for _ in range(rng.randint(1, 3))), strict=True)
    solver = minimize([*terms, ops.SquaredL2(center="data")], tol=1e-10)
    found, u = solver.solve(torch.zeros(1, N), y), cp.Variable(N)
    costs, constraints = zip(*(cost(u) for cost in costs), strict=True)
    total = sum(costs) + cp.sum_squares(u - y[0].detach().numpy()) / 2
    constraints = [c for each in constraints for c in each]
    best = cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL")
    assert found.objective.item() == pytest.approx(best, rel=1e-6, abs=1e-6)
    assert np.abs(found.x[0].detach().numpy() - u.value).max() < 1e-3

    probe, along = torch.randn(2, 1, N)
    in_y, in_weight = torch.autograd.grad(found.x, (y, weight), probe, materialize_grads=True)
    ends = []
    with torch.no_grad():
        for step in (1e-5, -1e-5):
            weight.fill_(0.4 + step)
            ends.append((solver(torch.zeros(1, N), y + step * along) * probe).sum())
    slope = (in_y * along).sum() + in_weight
    assert slope.item() == pytest.approx(((ends[0] - ends[1]) / 2e-5).item(), abs=1e-3)


def test_poisson_with_a_weight_map_agrees_with_cvxpy():
    torch.manual_seed(0)
    blur, gain = fp.physics.Blur(torch.tensor([[0.2, 0.6, 0.2]])), torch.tensor([0.5, 2.0])
    y, weights = torch.randint(0, 9, (2, 1, 4, 5)).double(), torch.rand(2, 1, 4, 5) / 2
    variation = fp.priors.TotalVariation(lambda y, weights: weights)
    solver = minimize([(fp.noise.PoissonLikelihood(gain), blur), variation, ops.Box(0.0)], tol=1e-7)
    found = solver.solve(y, y, weights)
    assert (found.certificate.guaranteed, found.certificate.method) == (True, "Chambolle–Pock")
    row = blur(torch.eye(5).view(5, 1, 1, 5)).view(5, 5).numpy()
    for i in range(2):
        u, counts = cp.Variable((4, 5), nonneg=True), (y[i, 0] / gain[i]).numpy()
        rate = u @ row / gain[i].item()
        down = cp.vstack([cp.diff(u, axis=0), np.zeros((1, 5))]).flatten("C")
        across = cp.hstack([cp.diff(u, axis=1), np.zeros((4, 1))]).flatten("C")
        cost = cp.sum(rate) - counts[counts > 0] @ cp.log(rate[counts > 0])
        cost += weights[i].flatten().numpy() @ cp.norm(cp.vstack([down, across]), axis=0)
        best = cp.Problem(cp.Minimize(cost)).solve("CLARABEL")
        assert found.objective[i].item() == pytest.approx(best, abs=1e-4)


def test_an_unrolled_lasso_is_fista():
    torch.manual_seed(0)
    matrix, y = torch.randn(10, 30), torch.randn(2, 10)
    terms = [(ops.SquaredL2(center="data"), matrix), ops.L1(0.05)]
    found = minimize(terms, mode="unrolled", max_iter=30).solve(torch.zeros(2, 30), y)
    step, x, before = 1 / torch.linalg.matrix_norm(matrix, 2) ** 2, *torch.zeros(2, 2, 30)
    for n in range(30):
        point = x + max(n - 1, 0) / (n + 3) * (x - before)
        moved = point - step * (point @ matrix.T - y) @ matrix
        before, x = x, torch.nn.functional.softshrink(moved, 0.05 * step.item())
    torch.testing.assert_close(found.x, x, atol=1e-3, rtol=0)
    assert "FISTA" in found.certificate.reason


def test_an_unrolled_saddle_has_the_exact_gradient():
    torch.manual_seed(0)
    matrix, y = torch.randn(3, 4), torch.randn(2, 4, requires_grad=True)
    terms = [ops.SquaredL2(center="data"), (ops.L1(lambda y, w: w), matrix), ops.Box(-0.5)]
    solver, w = minimize(terms, mode="unrolled", max_iter=15), torch.rand(2, requires_grad=True)
    x0 = torch.zeros(2, 4)
    assert torch.autograd.gradcheck(lambda y, w: solver(x0, y, w), (y, w), fast_mode=True)


@pytest.mark.parametrize(
    "terms",
    [
        [ops.Box(0.0, 1.0), ops.Box(1.01, 2.0)],
        [ops.Box(0.0), (ops.Box(upper=-1e-5), 1e-3 * torch.ones(1, 3))],
        [ops.Box(lambda y: y, 0.0)],
        [ops.Ball(lambda y: -y[:, 0])],
        [ops.AffineSet(torch.ones(2, 3), torch.tensor([1.0, 2.0]))],
    ],
)
def test_an_infeasible_problem_never_converges(terms):
    with pytest.warns(fp.ConvergenceWarning):
        solver = minimize([ops.SquaredL2(center="data"), *terms], max_iter=600)
        assert not solver.solve(*torch.ones(2, 1, 3)).converged.any()


def test_primal_dual_does_not_stop_while_a_small_row_is_violated():
    matrix, step = torch.tensor([[1.0, 0], [0, 1e5]]), fp.GradientStep(lambda x: x - 1, lipschitz=1)
    solver = fp.splitting.primal_dual(
        ops.Box(), ops.Box(upper=0.0), lambda x: x @ matrix, norm=1e5, step=step
    )
    with pytest.warns(fp.ConvergenceWarning):
        assert not solver.solve(torch.zeros(1, 2)).converged


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (torch.tanh, "term 1 fits no method: it is a builtin"),
        ((ops.L1(), "K"), "term 1 .* a physics, a matrix or a linear function"),
        ((ops.L1(), torch.ones(2, 5)), "term 1: .* does not fit"),
        ((ops.L1(), torch.abs), "term 1: the function is not linear"),
        ((ops.L1(), fp.physics.LinearFunction(lambda x: x + 1, (3,))), "not linear"),
        ((ops.L1(), fp.physics.LinearFunction(torch.tanh, (3,))), "not linear"),
        ((ops.L1(), torch.eye(3).to_sparse()), "term 1 .* sparse"),
        (ops.L1(step_size=lambda n: 1.0), "term 1 .* schedule"),
        (ops.Smooth(lambda x: x), "one value for each sample"),
    ],
)
def test_a_term_that_fits_no_method_is_refused_with_its_place(term, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        minimize([ops.Box(), term])(torch.ones(2, 3))


def test_what_is_only_estimated_or_unknown_is_called_so():
    def evidence(term):
        return minimize([ops.SquaredL2(), term]).certificate().evidence

    assert evidence((ops.L1(), torch.eye(3))) == "proved"
    assert evidence((ops.L1(), lambda x: x)) == "estimated"
    assert evidence(ops.Smooth(lambda x: x.sum(1))) == "unknown"
    solver, steps = minimize([ops.Prox(lambda x, step: x / (1 + step)), ops.Box(1.0)]), []
    found = solver.solve(torch.zeros(1, 2), callback=steps.append)
    assert found.objective is steps[0].objective is None


def test_weights_of_unlike_size_are_solved_entry_by_entry():
    weights = torch.tensor([1e4, 1, 1e-2]).float()
    found = minimize([ops.SquaredL2(weights, 1.0), ops.L1(1e-3)])(torch.zeros(1, 3).float())
    torch.testing.assert_close(found[0], 1 - 1e-3 / weights)


def test_a_smooth_loss_that_is_flat_at_the_start_shortens_its_step():
    loss = ops.Smooth(lambda x: (2 * x.cosh()).log().sum(1))
    plain = fp.AffineHullIteration([loss], atol=1e-9)
    for solver in (minimize([loss, ops.L1(0.1)], atol=1e-9), plain):
        assert solver(torch.full((1, 3), 3.0)).abs().max() < 1e-6


def with_singular_values(values):
    left, right = (torch.linalg.qr(torch.randn(n, len(values)))[0] for n in (30, len(values)))
    return left * values @ right.T


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("other", [[], [ops.Ball(20.0)]])
def test_a_few_flat_directions_are_found_and_named(dtype, other):
    values = torch.cat([torch.linspace(1, 0.3, 10), torch.full((2,), 1e-5)])
    matrices = torch.stack([with_singular_values(v) for v in (values, values.clamp_min(0.1))])
    matrices, x = matrices.to(dtype), torch.randn(2, 12).to(dtype)
    solver = minimize([(ops.SquaredL2(center="data"), matrices), *other])
    with pytest.warns(fp.ConvergenceWarning, match=r"samples \[0\] .* ill-conditioned"):
        found = solver.solve(torch.zeros_like(x), (matrices @ x[..., None])[..., 0])
    assert found.converged.tolist() == [False, True]
    assert (found.x - x)[0].norm() > 0.1 > 100 * (found.x - x)[1].norm()


def test_a_flat_direction_is_found_in_a_saddle_point_too():
    matrix, x = torch.tensor([[1, 1], [1, 1 + 1e-5]]).float(), torch.tensor([[2.0, 0.0]]).float()
    terms = [(ops.SquaredL2(center="data"), matrix), ops.Ball(20.0), ops.Ball(30.0)]
    with pytest.warns(fp.ConvergenceWarning, match="ill-conditioned: the solution lies"):
        assert not minimize(terms).solve(torch.zeros_like(x), x @ matrix.T).converged


def test_a_solve_goes_on_while_its_answer_drifts():
    matrix, x = torch.logspace(0, -2.7, 12).diag().float(), torch.ones(1, 12).float()
    solver = minimize([(ops.SquaredL2(center="data"), matrix), ops.Box(-5.0, 5.0)])
    assert (solver(torch.zeros_like(x), x @ matrix.T) - x).norm() < 0.01 * x.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_many_answers_are_no_ill_conditioning(dtype):
    matrix, y = torch.randn(5, 20).to(dtype), torch.randn(8, 5).to(dtype)
    solver = minimize([(ops.SquaredL2(center="data"), matrix), ops.Box(-5.0, 5.0)])
    assert solver.solve(torch.zeros(8, 20, dtype=dtype), y).converged.all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equations_that_are_nearly_singular_are_not_called_solved(dtype):
    matrix = with_singular_values(torch.tensor([1.0] * 10 + [1e-5] * 2)).to(dtype)
    y = torch.rand(1, 12, dtype=dtype) @ matrix.T
    solver = minimize([(ops.Box(lambda y: y, lambda y: y), matrix), ops.L1()], max_iter=2000)
    with pytest.warns(fp.ConvergenceWarning):
        assert not solver.solve(torch.zeros(1, 12, dtype=dtype), y).converged
