import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import random_averaged, total_variation

import torchfp as fp
from torchfp import operators as ops

pytestmark = pytest.mark.usefixtures("double")
RNG = np.random.default_rng(0)
A, B, NORMAL = RNG.normal(size=(3, 12)), RNG.normal(size=3), RNG.normal(size=(3, 4))


PROXES = {
    "l1": (lambda: ops.L1(0.2, step_size=2), lambda u: (0.4 * cp.norm1(u), [])),
    "l21": (lambda: ops.L21(1.5, dim=2), lambda u: (1.5 * cp.sum(cp.norm(u, axis=0)), [])),
    "squared": (lambda: ops.SquaredL2(3.0, 0.5), lambda u: (1.5 * cp.sum_squares(u - 0.5), [])),
    "nuclear": (lambda: ops.Nuclear(1.1), lambda u: (1.1 * cp.normNuc(u), [])),
    "tv": (
        lambda: fp.priors.TotalVariation(0.3, accuracy=1e-6),
        lambda u: (0.3 * total_variation(u), []),
    ),
    "conjugate": (lambda: ops.Conjugate(ops.L1(0.4), 3.0), lambda u: (0, [cp.abs(u) <= 0.4])),
    "conjugate ball": (
        lambda: ops.Conjugate(ops.Ball(0.5), 2.0),
        lambda u: (cp.norm(u, "fro"), []),
    ),
    "box": (lambda: ops.Box(-0.2, 0.5), lambda u: (0, [u >= -0.2, u <= 0.5])),
    "ball": (lambda: ops.Ball(1.0, 0.3), lambda u: (0, [cp.norm(u - 0.3, "fro") <= 1])),
    "half-space": (
        lambda: ops.HalfSpace(torch.tensor(NORMAL), -9.0),
        lambda u: (0, [cp.sum(cp.multiply(NORMAL, u)) <= -9]),
    ),
    "affine": (
        lambda: ops.AffineSet(torch.tensor(A[[0, 1, 2, 2]]), torch.tensor(B[[0, 1, 2, 2]])),
        lambda u: (0, [A @ cp.vec(u, "C") == B]),
    ),
    "simplex": (lambda: ops.Simplex(2.0), lambda u: (0, [u >= 0, cp.sum(u) == 2])),
}


@pytest.mark.parametrize("name", PROXES)
def test_proxes_agree_with_cvxpy(name):
    build, describe = PROXES[name]
    x, u = torch.randn(2, 1, 3, 4), cp.Variable((3, 4))
    penalty, constraints = describe(u)
    cp.Problem(cp.Minimize(penalty + cp.sum_squares(u - x[1, 0].numpy()) / 2), constraints).solve(
        cp.CLARABEL
    )
    np.testing.assert_allclose(build()(x)[1, 0], u.value, atol=2e-4)
    assert build().facts().prox
    assert build().facts().evidence == "proved"


@pytest.mark.parametrize("name", PROXES)
def test_proxes_are_differentiable_and_finite_at_zero(name):
    operator = PROXES[name][0]()
    assert torch.autograd.gradcheck(
        operator, torch.randn(2, 1, 3, 4, requires_grad=True), eps=1e-4, atol=2e-3, fast_mode=True
    )
    assert operator(torch.zeros(1, 1, 3, 4)).isfinite().all()


def test_complex_soft_thresholding_keeps_the_phase():
    torch.testing.assert_close(
        ops.L1(1.0)(torch.tensor([[3 + 4j, 0.1j]])), torch.tensor([[2.4 + 3.2j, 0]])
    )


def test_a_weight_trained_below_zero_is_still_a_prox():
    x = torch.randn(2, 3)
    assert torch.equal(ops.L1(torch.nn.Parameter(torch.tensor(-1.0)))(x), x)


def test_nuclear_norm_keeps_a_nan_to_its_own_sample():
    x = torch.randn(2, 3, 3)
    x[0, 0, 0] = torch.nan
    result = ops.Nuclear(0.5)(x)
    assert result[0].isnan().all()
    torch.testing.assert_close(result[1:], ops.Nuclear(0.5)(x[1:]))


def test_inexact_prox_errors_follow_their_schedule():
    v = torch.rand(1, 1, 12, 12)
    exact = fp.priors.TotalVariation(0.1, accuracy=1e-6)(v)
    for n in (0, 3, 20):
        rough = fp.priors.TotalVariation(0.1, accuracy=0.05, decay=1.5).bind().apply(v, n)
        assert 0 < (rough - exact).norm() <= 0.05 * v.norm() / (n + 1) ** 1.5


@pytest.mark.parametrize(
    ("combine", "alpha"),
    [
        (lambda a, b: ops.Composition([a, b]), 4 / 7),
        (lambda a, b: ops.ConvexCombination([a, b], [0.2, 0.8]), 0.45),
        (lambda a, b: ops.Relaxed(a, 3.0), 0.75),
        (lambda a, b: ops.Reflection(b), 1.0),
    ],
)
def test_derived_constants_hold(combine, alpha):
    generator = torch.Generator().manual_seed(0)
    operator = combine(*(random_averaged(4, a, generator)[0] for a in (0.25, 0.5)))
    assert operator.alpha == pytest.approx(alpha)
    assert not fp.lipschitz.audit(operator, alpha, torch.randn(8, 4), steps=20).violated


def test_reflecting_more_than_firmly_nonexpansive_is_refused():
    with pytest.raises(ValueError, match="1/α"):
        ops.Reflection(fp.Averaged(torch.tanh, 0.6))


def test_subgradient_projector_is_the_identity_inside_the_level_set():
    projector = ops.SubgradientProjector(lambda x: x.abs().sum(1), 1.0)
    x = torch.tensor([[2.0, -1.0], [0.2, 0.3], [0.0, 0.0]])
    assert projector(x).tolist() == [[1, 0], [0.2, 0.3], [0, 0]]
    assert projector.facts().quasi


def test_learned_prox_refuses_an_arbitrary_network():
    with pytest.raises(TypeError, match=r"fp\.Averaged"):
        fp.LearnedProx(torch.nn.Conv2d(1, 1, 3), 0.1)
