"""`Certificate.sensitivity` of a solver, against closed forms and dense Jacobians."""

import pytest
import torch
from helpers import script
from torch import nn

import torchfp as fp
from torchfp import operators as ops
from torchfp.operators.drive import Occasion
from torchfp.physics import Blur, DataGradient, DataProx, Identity

pytestmark = pytest.mark.usefixtures("double")


class Cell(nn.Module):
    def __init__(self, inject):
        super().__init__()
        self.mix, self.inject = fp.spectral_norm(nn.Linear(4, 4), 0.8), inject

    def forward(self, z, y):
        return torch.tanh(self.mix(z) + self.inject(y))


def pull(**options):
    return fp.GradientStep(lambda x, y: x - y, 0.5, lipschitz=1.0, strong_convexity=1.0, **options)


def true_constant(solver, x0, y):
    jacobian = torch.autograd.functional.jacobian(lambda y: solver(x0, y), y)
    return float(torch.linalg.matrix_norm(jacobian.reshape(-1, y.numel()), 2))


BLUR = Blur(torch.tensor([[0.1, 0.3, 0.1]], dtype=torch.float64))
# The layers, and the constant that follows for them.
PROBLEMS = {
    "declared": (lambda: [pull(data_lipschitz=1.0), ops.L1(0.01)], 1),
    "cell": (lambda: [ops.AveragedNetwork(Cell(fp.spectral_norm(nn.Linear(4, 4), 3.0)))], 15),
    "centre": (lambda: [ops.SquaredL2(2.0, "data"), ops.Box(-9.0, 9.0)], 1),
    "denoising": (lambda: [DataGradient(Identity(), 0.5)], 1),
    "gradient": (lambda: [DataGradient(BLUR), ops.SquaredL2(0.25)], 8),
    "prox": (lambda: [DataProx(BLUR, 4.0), ops.SquaredL2(0.25)], 4),
    "relaxed": (lambda: [ops.Relaxed(pull(data_lipschitz=1.0), 0.5)], 1),
    "mixed": (lambda: [ops.ConvexCombination([pull(data_lipschitz=1.0), ops.L1(0.01)])], 1),
    "untied": (lambda: [ops.Untied([pull(), pull(data_lipschitz=1.0)])], 1),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_has_its_closed_form_and_bounds_the_jacobian(name):
    layers, expected = PROBLEMS[name]
    solver, y = fp.AffineHullIteration(layers(), tol=1e-11), 0.1 * torch.randn(1, 1, 2, 4)
    certificate = solver.solve(0 * y, y).certificate
    assert certificate.sensitivity == pytest.approx(expected, rel=1e-5)
    assert true_constant(solver, 0 * y, y) <= certificate.sensitivity + 1e-8
    assert "held fixed" in str(certificate)


@pytest.mark.parametrize(
    "layers",
    [
        lambda: [pull()],
        lambda: [ops.AveragedNetwork(Cell(nn.Linear(4, 4)))],
        lambda: [fp.Averaged(lambda x, y: (x + y).clamp(0, 1), 0.5, data_lipschitz=1.0)],
        lambda: [type("Mine", (ops.SquaredL2,), {})(1.0, "data")],
        lambda: [ops.Perturbed(ops.SquaredL2(1.0, "data"), lambda x, n: 1e-9 * x, decay=0)],
    ],
    ids=["undeclared", "free injection", "no contraction", "subclass", "lasting errors"],
)
def test_there_is_none_without_a_proof(layers):
    y = torch.rand(2, 4)
    assert fp.AffineHullIteration(layers()).solve(y, y).certificate.sensitivity is None


def test_broadcast_data_counts_or_ends_the_claim():
    x0, y = torch.zeros(9, 4), torch.randn(1, 4)
    centred = fp.AffineHullIteration([ops.SquaredL2(1.0, "data")])
    assert centred.solve(x0, y).certificate.sensitivity == pytest.approx(3)
    declared = fp.AffineHullIteration([pull(data_lipschitz=1.0)])
    assert declared.solve(x0, y).certificate.sensitivity == pytest.approx(3)
    solver = fp.AffineHullIteration([ops.AveragedNetwork(Cell(nn.Identity()))])
    assert "not broadcast" in " ".join(solver.certificate().held_fixed)
    assert solver.solve(x0, y).certificate.sensitivity is None
    assert solver.solve(x0, y=y.repeat(9, 1)).certificate.sensitivity == pytest.approx(5)


def test_a_declared_constant_is_for_the_first_further_parameter_alone():
    layer = fp.Averaged(
        lambda x, y, b: x / 2 + y + 100 * b, None, contraction=0.5, data_lipschitz=1
    )
    solver, y = fp.AffineHullIteration([layer]), torch.rand(1, 2)
    assert solver.solve(y, y=y, b=y).certificate.sensitivity == 2
    assert solver.solve(y, b=y, y=y).certificate.sensitivity is None


def test_an_unrolled_solve_has_one_only_without_memory():
    def unrolled(hull):
        return fp.AffineHullIteration([pull(data_lipschitz=1.0)], hull, 1.0, "unrolled", 3)

    solver, y = unrolled(fp.hulls.Memoryless()), torch.randn(1, 3)
    assert solver.certificate().sensitivity == pytest.approx(true_constant(solver, 0 * y, y))
    assert "the start x0" in solver.certificate().held_fixed
    assert unrolled(fp.hulls.Nesterov()).certificate().sensitivity is None


def test_the_search_refutes_no_claim_but_one_that_was_made_wrong(monkeypatch):
    search = script("benchmarks/false_claims.py")["sensitivity"]
    found = [search(seed) for seed in range(20)]
    assert sum(counts.get("sensitivities", 0) for counts in found) > 12
    assert not any(counts.get("false sensitivities") for counts in found)
    monkeypatch.setattr(Occasion, "repeats", lambda self, image: 1.0)
    assert any(search(seed).get("false sensitivities") for seed in range(100))
