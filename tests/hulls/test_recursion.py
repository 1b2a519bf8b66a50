"""The loop against a literal transcription of Algorithm 1."""

import gc
import weakref

import pytest
import torch
from helpers import random_averaged

import torchfp as fp
from torchfp import hulls

pytestmark = pytest.mark.usefixtures("double")


def window(weights):
    def row(n):
        mu = [0.0] * (n + 1)
        for k, weight in enumerate(weights):
            mu[max(n - k, 0)] += weight
        return mu

    return row


def inertial(eta):
    return lambda n: window([1 + eta(n), -eta(n)])(n)


def segmenting(n):
    return [0.7**n] + [0.3 * 0.7 ** (n - j) for j in range(1, n + 1)]


def uneven(n):
    return [(j + 1) / ((n + 1) * (n + 2) / 2) for j in range(n + 1)]


CASES = {
    "memoryless": (hulls.Memoryless(), window([1])),
    "window": (hulls.Window([0.5, 0.3, 0.2]), window([0.5, 0.3, 0.2])),
    "segmenting": (hulls.Segmenting(0.3), segmenting),
    "cesaro": (hulls.Cesaro(), lambda n: [1 / (n + 1)] * (n + 1)),
    "inertial": (hulls.Inertial(0.4, safeguard=False), inertial(lambda n: 0.4)),
    "scheduled": (
        hulls.Inertial(lambda n: n / (2 * n + 3), False),
        inertial(lambda n: n / (2 * n + 3)),
    ),
    "nesterov": (hulls.Nesterov(3.0, safeguard=False), inertial(lambda n: (n - 1) / (n + 3))),
    "custom": (hulls.Custom(uneven), uneven),
    "short rows": (hulls.Custom(lambda n: [-0.2, 1.2] if n else [1], 2), window([1.2, -0.2])),
}


@pytest.mark.filterwarnings("ignore::torchfp.ConvergenceWarning")
@pytest.mark.parametrize("mode", ["unrolled", "equilibrium"])
@pytest.mark.parametrize("name", CASES)
def test_iterates_equal_the_recursion_with_errors_and_schedules(name, mode):
    hull, row = CASES[name]
    generator = torch.Generator().manual_seed(1)
    (first, f), (second, g) = (random_averaged(5, alpha, generator) for alpha in (0.3, 0.6))
    x0, errors = torch.randn(3, 5), torch.randn(2, 3, 5)

    def relaxation(n):
        return 1.2 - 0.5 / (n + 1)

    layers = [
        fp.operators.Perturbed(first, lambda x, n: errors[0] / (n + 1) ** 2),
        fp.operators.Perturbed(second, lambda x, n: errors[1] / (n + 1) ** 3),
    ]
    seen = []
    solver = fp.AffineHullIteration(layers, hull, relaxation, mode, max_iter=15, tol=0)
    result = solver.solve(x0, callback=lambda step: seen.append(step.state)).x

    orbit = [x0]
    for n in range(15):
        mean = sum(mu * x for mu, x in zip(row(n), orbit, strict=True))
        image = g(f(mean) + errors[0] / (n + 1) ** 2) + errors[1] / (n + 1) ** 3
        orbit.append(mean + relaxation(n) * (image - mean))
    torch.testing.assert_close(
        torch.stack([*seen, result]), torch.stack([*orbit[1:], orbit[-1]]), atol=1e-12, rtol=0
    )


def test_raw_anderson_equals_its_least_squares_recursion():
    operator, fn = random_averaged(8, 0.5, torch.Generator().manual_seed(2))
    point, images, residuals = (x0 := torch.randn(8)), [], []
    for _ in range(8):
        images.append(fn(point))
        residuals.append(images[-1] - point)
        moves, changes = (torch.stack(history[-4:]).diff(dim=0) for history in (images, residuals))
        ridge = 1e-6 * (changes.square().sum(1) + residuals[-1].square().sum())
        weights = torch.linalg.solve(changes @ changes.T + ridge.diag(), changes @ residuals[-1])
        point = images[-1] - weights @ moves
    solver = fp.AffineHullIteration(
        [operator], hulls.Anderson(3, False), mode="unrolled", max_iter=8
    )
    torch.testing.assert_close(solver(x0[None])[0], images[-1], atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("hull", "most"),
    [
        (hulls.Memoryless(), 2),
        (hulls.Cesaro(), 2),
        (hulls.Window([0.25] * 4), 5),
        (hulls.Anderson(3), 3),
    ],
)
def test_only_the_needed_history_is_kept(hull, most):
    alive = []

    def halve(x):
        alive.append(weakref.ref(image := x / 2 + 1))
        return image

    def count(step):
        if step.n == 29:
            gc.collect()
            counts.append(sum(ref() is not None for ref in alive))

    counts = []
    solver = fp.AffineHullIteration([fp.Averaged(halve, 0.5)], hull, mode="unrolled", max_iter=30)
    solver.solve(torch.zeros(1, 3), callback=count)
    assert counts[0] <= most


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hulls.Window([0.5, 0.4]), "sum to 1"),
        (lambda: hulls.Window([1.5, -0.5]), "at least 0"),
        (lambda: hulls.Segmenting(0), r"\(0, 1\]"),
        (lambda: hulls.Inertial(1.0), r"\[0, 1\)"),
        (lambda: hulls.Nesterov(2.0), "above 2"),
        (lambda: hulls.Anderson(0), "at least 1"),
        (lambda: hulls.Custom([[1], [0.5, 0.6]]), "row 1 of μ must sum to 1"),
        (lambda: hulls.Custom([[0.5, 0.5]]), "after step 0"),
        (lambda: hulls.Custom([[1], [0.5, 0.5]], memory=1), "further back"),
    ],
)
def test_parameters_out_of_range_name_their_bound(build, message):
    with pytest.raises(ValueError, match=message):
        build()
