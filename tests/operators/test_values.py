"""Weights and bounds that are learned, or come with the batch."""

import pytest
import torch

import torchfp as fp
from torchfp import operators as ops

X = torch.randn(3, 1, 4, 5, generator=torch.Generator().manual_seed(0))
VALUES = torch.tensor([0.2, 0.5, 0.9])
KINDS = {
    "l1": ops.L1,
    "l21": ops.L21,
    "squares": ops.SquaredL2,
    "centre": lambda v: ops.SquaredL2(center=v),
    "nuclear": ops.Nuclear,
    "lower": ops.Box,
    "ball": ops.Ball,
    "half-space": lambda v: ops.HalfSpace(torch.ones(1, 4, 5), v),
    "simplex": ops.Simplex,
    "gain": fp.noise.PoissonLikelihood,
    "offset": lambda v: fp.noise.PoissonLikelihood(offset=v),
    "tv": fp.priors.TotalVariation,
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_value_may_be_one_for_each_sample_a_function_or_a_learnable(kind):
    make, y = KINDS[kind], X.abs()
    alone = [make(v.item())(X[i : i + 1], y[i : i + 1]) for i, v in enumerate(VALUES)]
    from_data = make(lambda y, v: v)(X, y, VALUES), make(lambda v: v)(X, y, v=VALUES)
    for found in (make(VALUES)(X, y), *from_data):
        torch.testing.assert_close(found, torch.cat(alone), atol=5e-3, rtol=0)
    learned = make(fp.Learnable(0.2))
    found = learned(X[:1], y[:1])
    torch.testing.assert_close(found, alone[0], atol=5e-3, rtol=0)
    assert torch.autograd.grad(found.square().sum(), list(learned.parameters()))[0].isfinite()


def test_a_vector_that_fits_both_ways_warns_and_one_that_fits_neither_is_refused():
    with pytest.warns(UserWarning, match="both the batch and the last axis"):
        assert ops.L1(torch.tensor([0.0, 1.0]))(torch.ones(2, 2)).tolist() == [[1, 0], [1, 0]]
    with pytest.raises(ValueError, match="weight of shape"):
        ops.L1(torch.ones(7))(X)


def test_an_affine_set_takes_a_matrix_for_each_sample():
    matrices, targets = torch.randn(3, 2, 20), torch.randn(3, 2)
    found = ops.AffineSet(lambda a, b: a, lambda a, b: b)(X, matrices, targets)
    alone = [ops.AffineSet(matrices[i], targets[i])(X[i : i + 1]) for i in range(3)]
    torch.testing.assert_close(found, torch.cat(alone))


def test_a_weight_below_zero_gets_only_the_gradient_that_raises_it():
    weight = torch.nn.Parameter(torch.tensor(-0.1))
    for share, rises in ((0.5, True), (2.0, False)):
        (slope,) = torch.autograd.grad((ops.L1(weight)(X) - share * X).square().sum(), weight)
        assert slope < 0 if rises else slope == 0


def test_a_weight_that_reads_the_data_ends_a_claim_of_sensitivity():
    layers = [ops.SquaredL2(lambda y: y.abs(), "data"), ops.SquaredL2()]
    assert fp.AffineHullIteration(layers).solve(X, X).certificate.sensitivity is None


@pytest.mark.parametrize("method", ["forward_backward", "fista"])
def test_a_data_step_gives_its_own_size_to_the_prox(method):
    """Of ½‖3x − y‖² + |x|."""
    step = fp.physics.DataGradient(fp.physics.Blur(torch.full((1, 1), 3.0)), 0.5)
    found = getattr(fp.splitting, method)(step, ops.L1(), tol=1e-6)(X, X)
    torch.testing.assert_close(found, torch.nn.functional.softshrink(X / 3, 1 / 9))


def test_untied_steps_each_give_theirs():
    sizes = 0.3, 0.8
    steps = [fp.GradientStep(lambda x, y: x - y, fp.Learnable(s), lipschitz=1) for s in sizes]
    options = {"hull": fp.hulls.Memoryless(), "mode": "unrolled", "max_iter": 2}
    solver, x = fp.splitting.forward_backward(ops.Untied(steps), ops.L1(0.2), **options), 0 * X
    for size in sizes:
        x = torch.nn.functional.softshrink(x - size * (x - X), 0.2 * size)
    torch.testing.assert_close(solver(0 * X, X), x)


def test_smooth_finds_a_step_for_a_loss_of_any_scale():
    for scale in (1e-4, 1e4):
        step = ops.Smooth(lambda x, y, s=scale: s * (x - y).cosh().sum((1, 2, 3)))
        found = fp.AffineHullIteration([step], max_iter=3000).solve(0 * X, X)
        torch.testing.assert_close(found.x, X, atol=1e-2, rtol=0)
        assert not found.certificate.guaranteed


def test_a_second_derivative_of_nuclear_warns_on_a_low_rank_matrix():
    x = torch.ones(1, 3, 3, requires_grad=True)
    (slope,) = torch.autograd.grad(ops.Nuclear(0.1)(x).pow(3).sum(), x, create_graph=True)
    with pytest.warns(UserWarning, match="second derivative"):
        slope.sum().backward()
