"""Linear functions that autograd cannot follow."""

import copy

import pytest
import torch

import torchfp as fp
from torchfp.physics import DataGradient, DataProx, LinearFunction
from torchfp.physics.base import MismatchWarning

pytestmark = pytest.mark.usefixtures("double")
MATRIX = torch.rand(7, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def project(x):
    return x.numpy() @ MATRIX.numpy().T


def back(y):
    return y.numpy() @ MATRIX.numpy()


class FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(project(x.detach()))

    @staticmethod
    def backward(ctx, gradient):
        return torch.from_numpy(back(gradient.detach()))


def half_seen(x):
    return (x + x.detach()) @ MATRIX.T / 2


def gradient(method, fn, adjoint=None):
    weight, y = (
        torch.nn.Parameter(torch.tensor(0.3)),
        torch.arange(14.0).view(2, 7).requires_grad_(),
    )
    physics, shrink = (
        LinearFunction(fn, (5,), adjoint=adjoint, norm=5),
        fp.operators.SquaredL2(weight),
    )
    misfit = fp.operators.SquaredL2(center="data")
    solver = {
        "step": lambda: fp.AffineHullIteration([DataGradient(physics), shrink], tol=1e-10),
        "prox": lambda: fp.AffineHullIteration(
            [DataProx(physics), shrink], mode="unrolled", max_iter=3
        ),
        "saddle": lambda: fp.splitting.primal_dual(
            shrink, misfit, fn, adjoint=adjoint, norm=5, mode="unrolled", max_iter=9
        ),
    }[method]()
    return torch.autograd.grad(solver(torch.zeros(2, 5), y).square().sum(), (weight, y))


@pytest.mark.parametrize("method", ["step", "prox", "saddle"])
@pytest.mark.parametrize(
    "pair", [(project, back), (FirstOrder.apply,), (half_seen, lambda y: y @ MATRIX)]
)
def test_the_gradient_is_that_of_the_matrix(method, pair):
    torch.testing.assert_close(gradient(method, *pair), gradient(method, lambda x: x @ MATRIX.T))


@pytest.mark.parametrize(
    ("adjoint", "cause"),
    [(lambda y: 4 * back(y), "is 4 times"), (lambda y: back(y.flip(1)), "does not match")],
)
def test_a_wrong_adjoint_is_named_and_gives_no_guarantee(adjoint, cause):
    physics = LinearFunction(project, (5,), adjoint=adjoint, norm=20)
    solver = fp.AffineHullIteration([DataGradient(physics), fp.operators.SquaredL2()])
    with pytest.warns(MismatchWarning, match=cause):
        found = solver.solve(torch.zeros(1, 5), torch.ones(1, 7))
    assert not (found.certificate.guaranteed or solver.certificate().guaranteed)
    assert found.error_bound.isinf().all()


def test_what_can_have_no_true_gradient_is_refused_or_warned_of():
    with pytest.raises(ValueError, match="needs its adjoint"):
        LinearFunction(project, (5,)).adjoint(torch.ones(1, 7))
    gain = torch.nn.Parameter(torch.tensor(1.0))
    with pytest.warns(UserWarning, match="own weights get no gradient"):
        LinearFunction(lambda x: gain * x @ MATRIX.T, (5,), adjoint=back)(torch.ones(1, 5))


def test_it_keeps_its_gradient_when_compiled_and_its_refutation_when_copied():
    physics, x = LinearFunction(project, (5,), adjoint=back), torch.ones(1, 5, requires_grad=True)
    torch.compile(lambda v: physics(v).sum() + v.sum(), backend="aot_eager")(x).backward()
    torch.testing.assert_close(x.grad[0], MATRIX.sum(0) + 1)
    lifted = LinearFunction(torch.clone, (4096,), adjoint=lambda y: y + y.mean(1, True), norm=1)
    with pytest.warns(MismatchWarning):
        lifted(torch.ones(1, 4096))
    assert copy.deepcopy(lifted).facts().evidence == "unknown"


def test_an_adjoint_by_autograd_works_on_tensors_from_inference_mode():
    with torch.inference_mode():
        gain = torch.rand(1, 5)
        assert torch.equal(LinearFunction(lambda x: gain * x, (5,)).adjoint(gain), gain * gain)
