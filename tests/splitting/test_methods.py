import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import lasso, rotation, total_variation

import torchfp as fp
from torchfp import hulls, splitting
from torchfp import operators as ops

pytestmark = pytest.mark.usefixtures("double")
TIGHT = {"tol": 1e-10, "max_iter": 3000}


def optimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(
        cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9
    )


def data_prox(matrix):
    def prox(x, step_size, y):
        system = torch.eye(matrix.shape[1]) + step_size * matrix.T @ matrix
        return torch.linalg.solve(system, (x + step_size * y @ matrix).T).T

    return fp.Prox(prox)


L1 = ops.L1(0.3)
LASSO = {
    "forward-backward": lambda m, step, **o: splitting.forward_backward(step, L1, **o),
    "mean value": lambda m, step, **o: splitting.forward_backward(
        step, L1, hull=hulls.Segmenting(), relaxation=1.5, **o
    ),
    "anderson": lambda m, step, **o: splitting.forward_backward(
        step, L1, hull=hulls.Anderson(), **o
    ),
    "varying step": lambda m, step, **o: splitting.forward_backward(
        fp.GradientStep(
            step.fn, lambda n: step.step_size * (1 + 0.5 * (n % 2)), lipschitz=1 / step.cocoercivity
        ),
        L1,
        **o,
    ),
    "fista": lambda m, step, **o: splitting.fista(step, L1, **o),
    "douglas-rachford": lambda m, step, **o: splitting.douglas_rachford(data_prox(m), L1, 0.7, **o),
    "peaceman-rachford": lambda m, step, **o: splitting.peaceman_rachford(
        L1, data_prox(m), 0.7, **o
    ),
    "davis-yin": lambda m, step, **o: splitting.davis_yin(step, ops.L1(0.1), ops.L1(0.2), **o),
    "chambolle-pock": lambda m, step, **o: splitting.primal_dual(
        L1, ops.SquaredL2(center="data"), lambda x: x @ m.T, norm=step.cocoercivity**-0.5, **o
    ),
    "condat-vu": lambda m, step, **o: splitting.primal_dual(
        ops.L1(0.1), ops.L1(0.1), lambda x: 2 * x, norm=2, step=step, **o
    ),
}


@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
@pytest.mark.parametrize("name", LASSO)
def test_lasso_agrees_with_cvxpy(name, mode):
    matrix, y, step, _ = lasso(batch=1)
    options = {"tol": 1e-9, "max_iter": 3000 if mode == "equilibrium" else 700, "mode": mode}
    solution = LASSO[name](matrix, step, **options).solve(torch.zeros(1, 20), y)
    u = cp.Variable(20)
    objective = cp.sum_squares(matrix.numpy() @ u - y[0].numpy()) / 2 + 0.3 * cp.norm1(u)
    best, u.value = optimum(objective), solution.x[0].numpy()
    assert solution.certificate.guaranteed
    assert objective.value == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("name", sorted(set(LASSO) - {"varying step"}))
def test_implicit_gradient_matches_the_lasso_closed_form(name):
    matrix, y, step, _ = lasso(batch=1)
    x = LASSO[name](matrix, step, **TIGHT)(torch.zeros(1, 20), y.requires_grad_())
    active = matrix[:, x[0].abs() > 1e-6]
    expected = torch.linalg.pinv(active).sum(0)
    torch.testing.assert_close(torch.autograd.grad(x.sum(), y)[0][0], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("how", ["restore", "inexact forward-backward"])
def test_tv_denoising_agrees_with_cvxpy(how):
    y, u = torch.rand(1, 1, 7, 9), cp.Variable((7, 9))
    if how == "restore":
        solution = fp.restore(y, model=fp.priors.TotalVariation(0.1), **TIGHT)
    else:
        step = fp.GradientStep(lambda x, y: x - y, 0.7, lipschitz=1)
        prox = fp.priors.TotalVariation(0.1, decay=2.5)
        solution = splitting.forward_backward(step, prox, tol=1e-9).solve(y, y)
    objective = cp.sum_squares(u - y[0, 0].numpy()) / 2 + 0.1 * total_variation(u)
    best, u.value = optimum(objective), solution.x[0, 0].numpy()
    assert solution.certificate.guaranteed
    assert objective.value == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hull": hulls.Inertial(0.2, False)},
        {"hull": hulls.Memoryless(), "relaxation": 1.2, "reach": 1.5},
    ],
)
def test_polyak_solves_a_constrained_nonsmooth_problem(options):
    matrix, target, u = (
        torch.eye(4) + torch.randn(4, 4) / 5,
        torch.tensor([1.0, 0.1, -0.2, 0]),
        cp.Variable(4),
    )
    objective = cp.norm1(matrix.numpy() @ u - target.numpy())
    best = optimum(objective, [cp.abs(u) <= 0.4])
    solver = splitting.polyak(
        lambda x: (x @ matrix.T - target).abs().sum(1),
        best + 1e-8,
        ops.Box(-0.4, 0.4),
        **options,
        **TIGHT,
    )
    solution = solver.solve(torch.zeros(1, 4))
    u.value = solution.x[0].numpy()
    assert solution.certificate.guaranteed
    assert np.abs(u.value).max() <= 0.4 + 1e-7
    assert objective.value == pytest.approx(best, abs=1e-6)


def test_plain_peaceman_rachford_cycles_where_its_mean_value_form_converges():
    lines = [
        ops.AffineSet(torch.tensor([normal]), torch.tensor([1.0]))
        for normal in ([1.0, 0.0], [1.0, 1.0])
    ]
    x0 = torch.tensor([[3.0, 2.0]])
    with pytest.warns(fp.ConvergenceWarning):
        plain = splitting.peaceman_rachford(*lines, hull=hulls.Memoryless()).solve(x0)
    assert not plain.certificate.guaranteed
    assert (plain.state - torch.tensor([1.0, 0.0])).norm() == pytest.approx(8**0.5)
    mean = splitting.peaceman_rachford(*lines, **TIGHT).solve(x0)
    assert mean.certificate.guaranteed
    torch.testing.assert_close(mean.x, torch.tensor([[1.0, 0.0]]))


def test_the_answer_is_the_shadow_not_the_orbit_point():
    y = torch.tensor([[2.0]])
    solution = splitting.douglas_rachford(ops.L1(0.5), ops.SquaredL2(center=y), **TIGHT).solve(y)
    assert (solution.x.item(), solution.state.item()) == pytest.approx((1.5, 2.0))


@pytest.mark.parametrize(
    "build",
    [
        splitting.krasnoselskii_mann,
        splitting.mann,
        splitting.inertial_mann,
        lambda turn, **o: splitting.over_relaxed([ops.Relaxed(turn, 0.25)] * 2, 2.0, **o),
        lambda turn, **o: splitting.proximal_point(ops.Relaxed(turn, 0.5), **o),
    ],
)
def test_fixed_point_methods_settle_a_rotation(build):
    solution = build(rotation(1.0, 1.0), **TIGHT).solve(torch.zeros(1, 2))
    assert solution.certificate.guaranteed
    torch.testing.assert_close(solution.x, torch.tensor([[1.0, 2.0]]))


def test_a_monotone_inclusion_that_is_no_minimisation():
    skew, target = torch.tensor([[0.0, 2.0], [-2.0, 0.0]]), torch.tensor([[1.0, -1.0]])
    cocoercive = torch.eye(2) + skew / 2
    step = ops.CocoerciveStep(lambda x: x @ cocoercive - target, cocoercivity=0.5)
    resolvent = ops.Resolvent(
        lambda x, step_size: x @ torch.linalg.inv(torch.eye(2) + step_size * skew)
    )
    x = splitting.forward_backward(step, resolvent, **TIGHT)(torch.zeros(1, 2))
    torch.testing.assert_close(x @ (cocoercive + skew), target)


def test_primal_dual_names_its_metric_and_its_step_bound():
    solver = splitting.primal_dual(L1, L1, lambda x: x, norm=1)
    assert "primal–dual metric" in str(solver.certificate())
    other = splitting.primal_dual(L1, L1, lambda x: x, norm=1, step_size=9)
    assert not fp.AffineHullIteration([*solver.layers, *other.layers]).certificate().guaranteed
    assert not fp.AffineHullIteration([solver.layers[0], L1]).certificate().guaranteed
    with pytest.raises(ValueError, match="τσ‖K‖²"):
        splitting.primal_dual(L1, L1, lambda x: x, norm=1, step_size=1, dual_step_size=1)


def test_a_weak_resolvent_is_not_certified():
    assert not splitting.douglas_rachford(L1, fp.Averaged(torch.tanh, 0.7)).certificate().guaranteed
