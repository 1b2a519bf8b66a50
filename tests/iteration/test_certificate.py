import math

import pytest
import torch
from helpers import random_averaged, rotation
from hypothesis import assume, given
from hypothesis import strategies as st

import torchfp as fp
from torchfp import hulls, operators
from torchfp.hulls.base import Setting
from torchfp.hulls.inertial import _admits

pytestmark = pytest.mark.usefixtures("double")


def op(alpha, quasi=False):
    return fp.Averaged(lambda x: x, alpha, quasi)


def gradient(step_size=1.0):
    return fp.GradientStep(lambda x: x, step_size, lipschitz=1.0)


def noisy(operator, decay=None):
    return operators.Perturbed(operator, lambda x, n: 0 * x, decay)


RAW = hulls.Nesterov(3.0, safeguard=False)
TABLE = [
    ([op(0.5)], hulls.Memoryless(), 1.99, True),
    ([op(0.5)], hulls.Memoryless(), 2.0, False),
    ([op(0.5), op(0.5)], hulls.Memoryless(), 1.5, False),
    ([op(1.0)], hulls.Memoryless(), 1.0, False),
    ([op(1.0)], hulls.Window([0.5, 0.5]), 1.0, True),
    ([op(0.5), op(0.5)], hulls.Window([0.2, 0.8]), 1.5, True),
    ([op(1.0)], hulls.Window([1.0, 0.0]), 1.0, False),
    ([op(1.0)], hulls.Window([0.5, 0.0, 0.5]), 1.0, False),
    ([op(0.5)], hulls.Window([0.0, 1.0]), 1.0, False),
    ([op(1.0)], hulls.Segmenting(0.5), 1.0, True),
    ([op(1.0)], hulls.Segmenting(1.0), 1.0, False),
    ([op(0.5)], hulls.Cesaro(), 1.0, False),
    ([op(0.5)], hulls.Custom(lambda n: [1.0]), 1.0, False),
    ([op(0.5)], hulls.Inertial(0.333, False), 1.0, True),
    ([op(0.5)], hulls.Inertial(0.334, False), 1.0, False),
    ([op(0.5)], hulls.Inertial(lambda n: 0.3 * n / (n + 1), False), 1.0, True),
    ([op(0.5)], hulls.Inertial(lambda n: 0.3 / n, False), 1.0, False),
    ([noisy(op(0.5))], hulls.Inertial(0.1, False), 1.0, False),
    ([noisy(op(0.5))], hulls.Inertial(0.9), 1.0, True),
    ([noisy(op(0.5), 1.0)], hulls.Memoryless(), 1.0, False),
    ([op(1.0)], hulls.Inertial(0.9), 1.0, False),
    ([op(0.5)], hulls.Inertial(1.5, strict=False), 1.0, False),
    ([op(0.5)], hulls.Anderson(), 1.9, True),
    ([op(1.0)], hulls.Anderson(), 1.0, False),
    ([op(0.5)], hulls.Anderson(safeguard=False), 1.0, False),
    ([op(0.5)], RAW, 1.0, False),
    ([gradient(), operators.L1()], RAW, 1.0, True),
    ([gradient(1.1), operators.L1()], RAW, 1.0, False),
    ([gradient(), operators.L1()], RAW, 0.9, False),
    ([gradient(lambda n: 0.5 + n % 2 / 2), operators.Box()], RAW, 1.0, False),
    ([operators.L1(), gradient()], RAW, 1.0, False),
    ([gradient(), op(0.5)], RAW, 1.0, False),
    ([gradient(), operators.Resolvent(lambda x, step: x)], RAW, 1.0, False),
    ([operators.CocoerciveStep(lambda x: x, cocoercivity=1), operators.L1()], RAW, 1.0, False),
    ([gradient(), noisy(operators.Box(0, 1), 2.5)], RAW, 1.0, True),
    ([gradient(), noisy(operators.Box(0, 1), 2.0)], RAW, 1.0, False),
    ([gradient(), noisy(operators.L1(), 2.5)], RAW, 1.0, False),
    ([op(1.0, True)], hulls.Window([0.5, 0.5]), 1.0, True),
    ([op(0.5, True), op(0.5)], hulls.Memoryless(), 1.0, True),
    ([op(0.5), op(0.5, True)], hulls.Memoryless(), 1.0, False),
    ([op(1.0, True), op(0.5)], hulls.Memoryless(), 0.5, False),
    ([op(0.5), operators.Composition([op(0.5, True), op(0.5)])], hulls.Memoryless(), 1.0, False),
    ([torch.nn.Tanh()], hulls.Memoryless(), 0.5, False),
    ([op(0.5)], hulls.Memoryless(), lambda n: 2.0 if n == 300 else 1.0, False),
    ([operators.Untied([op(0.5), torch.nn.Tanh()])], hulls.Memoryless(), 1.0, False),
]


@pytest.mark.parametrize(("layers", "hull", "relaxation", "guaranteed"), TABLE)
def test_the_rules(layers, hull, relaxation, guaranteed):
    certificate = fp.AffineHullIteration(layers, hull, relaxation).certificate()
    assert certificate.guaranteed is guaranteed
    assert ("not guaranteed" in str(certificate)) is not guaranteed
    assert ("a fixed point exists" in certificate.assumptions) is guaranteed


def test_phi_follows_remark_1_3():
    assert fp.AffineHullIteration([gradient(0.5), op(0.5)]).certificate().phi == pytest.approx(
        4 / 7
    )
    assert fp.AffineHullIteration([op(0.1), op(1.0)]).certificate().phi == 1


def test_evidence_is_that_of_the_weakest_layer():
    assert fp.AffineHullIteration([operators.L1()]).certificate().evidence == "proved"
    assert fp.AffineHullIteration([operators.L1(), op(0.5)]).certificate().evidence == "declared"


def test_quasi_layers_list_what_they_need():
    text = str(fp.AffineHullIteration([op(0.5, True), op(0.5)]).certificate())
    assert "demiclosed" in text
    assert "in common" in text


def test_out_of_range_raises_unless_opted_out():
    with pytest.raises(ValueError, match="1/φ = 2"):
        fp.AffineHullIteration([op(0.5)], relaxation=2.1)
    with pytest.raises(ValueError, match="at step 7"):
        fp.AffineHullIteration([op(0.5)], relaxation=lambda n: 2.5 if n == 7 else 1)
    with pytest.raises(ValueError, match="2β"):
        gradient(2.5)
    with pytest.raises(TypeError, match="Learnable"):
        gradient(torch.nn.Parameter(torch.ones(())))
    loose = fp.GradientStep(lambda x: x, 2.5, lipschitz=1, strict=False)
    assert not fp.AffineHullIteration([loose]).certificate().guaranteed
    window = hulls.Window([0.5, 0.5])
    assert not fp.AffineHullIteration([op(0.5)], window, 2.1, strict=False).certificate().guaranteed


@pytest.mark.parametrize("relaxation", [None, 1.0])
def test_defaults_are_certified_even_for_a_merely_nonexpansive_layer(relaxation):
    solver = fp.AffineHullIteration([rotation(1.0, 1.0)], relaxation=relaxation)
    solution = solver.solve(torch.zeros(1, 2))
    assert solution.certificate.guaranteed
    torch.testing.assert_close(solution.x, torch.tensor([[1.0, 2.0]]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("raw", [-1e4, 1e4])
@pytest.mark.parametrize("guarded", [True, False])
def test_no_parameter_value_voids_the_certificate(raw, guarded):
    step_size, inertia, relaxation = (
        fp.Learnable(1.0, upper=1.2),
        fp.Learnable(0.05),
        fp.Learnable(1.0, upper=1.1),
    )
    layers = [gradient(step_size), operators.L1(step_size=fp.Learnable(1.0))]
    solver = fp.AffineHullIteration(layers, hulls.Inertial(inertia, guarded), relaxation)
    assert [round(p().item(), 6) for p in (step_size, inertia, relaxation)] == [1, 0.05, 1]
    for weight in solver.parameters():
        weight.data.fill_(raw)
    assert solver.certificate().guaranteed
    plain = hulls.Inertial(inertia().item(), guarded)
    frozen = fp.AffineHullIteration(
        [gradient(step_size().item()), op(0.5)], plain, relaxation().item()
    )
    assert frozen.certificate().guaranteed


@given(st.floats(0.1, 1), st.floats(0.02, 0.99), st.floats(0, 0.95))
def test_admitted_inertia_is_stable_on_every_averaged_rotation(phi, share, eta):
    while not _admits(eta, Setting((phi,), (share / phi,), 1)):
        eta *= 0.9  # down to just inside the admitted range, where the claim is hardest
    t = 1 + share * (torch.exp(1j * torch.linspace(0.01, math.pi, 200)) - 1)
    root = torch.sqrt(((1 + eta) * t) ** 2 - 4 * eta * t)
    assert torch.stack([(1 + eta) * t + root, (1 + eta) * t - root]).abs().max() / 2 < 1


HULLS = st.one_of(
    st.just(hulls.Memoryless()),
    st.floats(0.1, 0.9).map(lambda a: hulls.Window([a, 1 - a])),
    st.floats(0.2, 1).map(hulls.Segmenting),
    st.builds(hulls.Inertial, st.floats(0, 0.99), st.booleans()),
    st.builds(hulls.Nesterov, st.floats(2.1, 9), st.booleans()),
    st.builds(hulls.Anderson, st.integers(1, 6), st.booleans()),
)
ALPHAS = st.lists(st.sampled_from([0.2, 0.5, 0.8, 1.0]), min_size=1, max_size=3)


@given(ALPHAS, HULLS, st.sampled_from([0.3, 0.6, 0.9, 1.0]), st.integers(0, 999))
def test_whatever_is_certified_converges(alphas, hull, share, seed):
    generator, fixed = torch.Generator().manual_seed(seed), torch.ones(4)
    layers = [random_averaged(4, alpha, generator, fixed)[0] for alpha in alphas]
    phi = operators.Composition(layers).alpha
    solver = fp.AffineHullIteration(layers, hull, share / phi, max_iter=20_000, tol=1e-6)
    assume(solver.certificate().guaranteed)
    x = solver(10 * torch.randn(2, 4, generator=generator))
    torch.testing.assert_close(x, fixed.expand(2, 4), atol=0.01, rtol=0)


@given(
    ALPHAS,
    st.sampled_from([[1.0], [0.5, 0.3, 0.2], [1.6, -0.6]]),
    st.floats(0.1, 1),
    st.integers(0, 999),
)
def test_the_inequalities_of_theorem_3_1(alphas, weights, share, seed):
    generator, x = torch.Generator().manual_seed(seed), torch.ones(1, 4)
    pairs = [random_averaged(4, alpha, generator, x[0]) for alpha in alphas]
    error = 0.1 * torch.randn(1, 4, generator=generator)
    layers = [operators.Perturbed(layer, lambda _, n: error / (n + 1) ** 2) for layer, _ in pairs]
    phi = operators.Composition(layers).alpha
    lam, orbit = share / phi, [torch.randn(1, 4, generator=generator)]

    def row(n):
        return weights[::-1] if n + 1 >= len(weights) else [1.0]

    solver = fp.AffineHullIteration(layers, hulls.Custom(row), lam, "unrolled", 8)
    solver.solve(orbit[0], callback=lambda step: orbit.append(step.state))
    for n in range(8):
        terms = list(zip(row(n), orbit[: n + 1][-len(row(n)) :], strict=True))
        image = mean = sum(mu * point for mu, point in terms)
        moved = 0.0
        for alpha, (_, fn) in zip(alphas, pairs, strict=True):
            moved, image = (
                max(moved, (1 - alpha) / alpha * (image - fn(image)).norm() ** 2),
                fn(image),
            )
        theta = lam * len(alphas) * error.norm() / (n + 1) ** 2
        base = sum(mu * (point - x).norm() ** 2 for mu, point in terms)
        base -= sum(mu * nu * (a - b).norm() ** 2 for mu, a in terms for nu, b in terms) / 2
        base += theta * (2 * (mean - x).norm() + theta) + 1e-9
        distance, residual = (orbit[n + 1] - x).norm(), (image - mean).norm() ** 2
        assert distance <= sum(abs(mu) * (point - x).norm() for mu, point in terms) + theta + 1e-9
        assert distance**2 <= base - lam * (1 / phi - lam) * residual
        assert distance**2 <= base + lam * (lam - 1) * residual - lam * moved
