import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

import torchfp as fp
from torchfp import gradients, hulls

pytestmark = pytest.mark.usefixtures("double")
HULLS = [None, hulls.Memoryless(), hulls.Window([0.6, 0.4]), hulls.Inertial(0.5), hulls.Anderson(2)]


def closure_solver(weight, **options):
    def layer(x, y):
        return (x + torch.tanh(x @ weight + y)) / 2

    return fp.AffineHullIteration([fp.Averaged(layer, 0.5)], **options)


def inputs():
    return (0.2 * torch.randn(3, 3)).requires_grad_(), torch.randn(2, 3, requires_grad=True)


@pytest.mark.parametrize("hull", HULLS, ids=repr)
@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
def test_gradients_reach_closed_over_tensors_and_the_measurement(mode, hull):
    options = {
        "hull": hull,
        "mode": mode,
        "tol": 1e-13,
        "max_iter": 6 if mode == "unrolled" else 900,
    }
    assert gradcheck(
        lambda w, y: closure_solver(w, **options)(torch.zeros(2, 3), y), inputs(), fast_mode=True
    )


@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
@pytest.mark.parametrize("hull", [None, hulls.Anderson(2)], ids=repr)
def test_tuple_and_complex_states(mode, hull):
    def run(y):
        layer = fp.Averaged(
            lambda s: (0.4j * s[0] + y + 0.1 * s[1].sum(1, True), 0.3 * s[0].real[:, :1]), 0.9
        )
        solver = fp.AffineHullIteration(
            [layer], hull, mode=mode, tol=1e-13, max_iter=5 if mode == "unrolled" else 500
        )
        return solver((torch.zeros_like(y), torch.zeros(2, 1)))

    assert gradcheck(
        run, torch.randn(2, 2, dtype=torch.complex128, requires_grad=True), fast_mode=True
    )


def test_implicit_gradient_equals_the_dense_solve():
    matrix, y = 0.2 * torch.randn(4, 4), torch.randn(1, 4, requires_grad=True)
    solver = fp.AffineHullIteration([fp.Averaged(lambda x, y: x @ matrix + y, 0.9)], tol=1e-13)
    solution = solver.solve(torch.zeros(1, 4), y)
    solution.x.sum().backward()
    torch.testing.assert_close(y.grad[0], torch.linalg.inv(torch.eye(4) - matrix).sum(1))
    assert solution.backward.converged.all()
    assert solution.backward.iterations > 1


@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
@pytest.mark.parametrize(
    ("rule", "terms"), [(gradients.JacobianFree(), 1), (gradients.LastSteps(3), 3)]
)
def test_truncated_gradients_are_a_neumann_series(mode, rule, terms):
    y = torch.ones(1, 1, requires_grad=True)
    layers = [fp.Averaged(lambda x: x / 2 + y, 0.5)]
    x = fp.AffineHullIteration(layers, hulls.Memoryless(), mode=mode, max_iter=50, gradient=rule)(
        0 * y.detach()
    )
    x.sum().backward()
    assert x.item() == pytest.approx(2, abs=1e-4)
    assert y.grad.item() == pytest.approx(2 - 2 ** (1 - terms))


def saved_bytes(solver, *arguments):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: (sizes.append(t.nbytes), t)[1], lambda t: t
    ):
        x = solver(*arguments)
    return x, sum(sizes)


def test_checkpointing_gives_the_same_gradient_from_less_memory():
    net = nn.Sequential(
        fp.spectral_norm(nn.Linear(4, 64)), nn.Tanh(), fp.spectral_norm(nn.Linear(64, 4))
    )
    found, x0 = [], torch.randn(50, 4)
    for rule in (None, gradients.Checkpointed()):
        solver = fp.AffineHullIteration(
            [fp.operators.AveragedNetwork(net)], mode="unrolled", max_iter=8, gradient=rule
        )
        x, size = saved_bytes(solver, x0)
        found.append((torch.autograd.grad(x.square().sum(), list(net.parameters())), size))
    torch.testing.assert_close(found[0][0], found[1][0])
    assert found[1][1] < found[0][1] / 3


@pytest.mark.filterwarnings("ignore::torchfp.ConvergenceWarning")
def test_equilibrium_saves_the_same_at_any_iteration_count():
    weight, y = inputs()
    sizes = [
        saved_bytes(closure_solver(weight, max_iter=n, tol=0), torch.zeros(2, 3), y)[1]
        for n in (3, 30)
    ]
    assert sizes[0] == sizes[1] > 0


def test_a_closed_over_spectral_norm_layer_trains_at_equilibrium():
    layer, y = fp.spectral_norm(nn.Linear(3, 3), 0.8), torch.randn(2, 3)
    found = []
    for mode in ("equilibrium", "unrolled"):
        solver = fp.AffineHullIteration(
            [fp.Averaged(lambda x: torch.tanh(layer(x) + y), 0.9)],
            mode=mode,
            tol=1e-12,
            max_iter=200,
        )
        found.append(torch.autograd.grad(solver(y).sum(), list(layer.parameters())))
    torch.testing.assert_close(*found)


def test_learnable_step_inertia_and_relaxation_receive_gradients():
    step = fp.GradientStep(lambda x, y: x - y, fp.Learnable(0.3, upper=1), lipschitz=1)
    hull = hulls.Inertial(fp.Learnable(0.3))
    solver = fp.splitting.forward_backward(
        step,
        fp.operators.L1(0.1),
        hull=hull,
        relaxation=fp.Learnable(1.0),
        mode="unrolled",
        max_iter=4,
    )
    solver(torch.zeros(2, 5), torch.randn(2, 5)).square().sum().backward()
    assert [bool(weight.grad != 0) for weight in solver.parameters()] == [True] * 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_adjoint_system_is_reported(dtype):
    shift = torch.zeros(1, 2, dtype=dtype, requires_grad=True)
    solver = fp.AffineHullIteration(
        [fp.Averaged(lambda x: x + shift, 0.5)], tol=1e-3, max_iter=3000
    )
    solution = solver.solve(torch.ones(1, 2, dtype=dtype))
    with pytest.warns(fp.ConvergenceWarning, match="singular"):
        solution.x.sum().backward()
    assert not solution.backward.converged.any()


def test_double_backward_works_in_both_modes():
    weight, y = inputs()
    assert gradgradcheck(lambda y: closure_solver(weight, mode="unrolled", max_iter=4)(0 * y, y), y)
    assert gradgradcheck(lambda w, y: closure_solver(w, tol=1e-13)(0 * y, y), (weight, y))


def test_two_calls_before_one_backward():
    weight, y = inputs()
    solver, x0 = closure_solver(weight, tol=1e-12), torch.zeros(2, 3)
    together = torch.autograd.grad(solver(x0, y).sum() + solver(x0, 2 * y).sum(), weight)[0]
    apart = sum(torch.autograd.grad(solver(x0, k * y).sum(), weight)[0] for k in (1, 2))
    torch.testing.assert_close(together, apart)


def test_nothing_trainable_gives_a_plain_tensor():
    assert not closure_solver(0.1 * torch.eye(3))(torch.zeros(2, 3), torch.ones(2, 3)).requires_grad
