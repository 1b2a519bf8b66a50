"""The solver's reports, and its manners as an nn.Module."""

import copy
import gc
import pickle

import pytest
import torch
from helpers import rotation
from torch import nn

import torchfp as fp


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        self.hidden, self.inject = fp.spectral_norm(nn.Linear(4, 4), 0.9), nn.Linear(4, 4)

    def forward(self, x, y):
        return torch.tanh(self.hidden(x) + self.inject(y))


def trainable(**options):
    layers = [
        fp.operators.AveragedNetwork(Cell()),
        fp.operators.L1(0.01, step_size=fp.Learnable(1.0)),
    ]
    return fp.AffineHullIteration(layers, **options)


X0, Y = torch.zeros(3, 4), torch.linspace(-1, 1, 12).reshape(3, 4)


def test_each_sample_stops_on_its_own():
    solver = fp.AffineHullIteration(
        [fp.Averaged(lambda x: (x + 1) / 2, 0.5)], fp.hulls.Memoryless(), tol=0, atol=1e-3
    )
    solution = solver.solve(torch.tensor([[1.0], [2.0], [1025.0]]))
    assert solution.iterations.tolist() == [1, 10, 20]
    assert solution.x.flatten().tolist() == [1, 1 + 2**-10, 1 + 2**-10]
    assert solution.residual[1].item() == pytest.approx(2**-10 / (1 + 2**-10))


@pytest.mark.parametrize("check_every", [None, 5])
@pytest.mark.parametrize("hull", [fp.hulls.Memoryless(), fp.hulls.Inertial(0.2)])
def test_spaced_tests_stop_each_sample_at_its_first_passed_test(hull, check_every):
    rates, x0, seen = torch.tensor([[0.3], [0.9]]), torch.zeros(2, 3), []
    layer = fp.Averaged(lambda x: rates * x + 1, 0.5)
    solver = fp.AffineHullIteration([layer], hull, 1.2, test_every=3, check_every=check_every)
    solution = solver.solve(x0)
    assert torch.equal(solver.solve(x0, callback=seen.append).x, solution.x)
    for sample in (0, 1):
        first = next(step for step in seen[2::3] if step.residual[sample] <= 1e-5)
        assert solution.iterations[sample] == first.n + 1
        assert torch.equal(solution.x[sample], first.state[sample])


def test_missing_the_tolerance_warns_and_shows():
    solver = fp.AffineHullIteration([rotation(0.1)], fp.hulls.Memoryless(), max_iter=5)
    with pytest.warns(fp.ConvergenceWarning, match=r"samples \[0\] did not converge"):
        solution = solver.solve(torch.tensor([[0.0, 0.0], [1.0, 2.0]]))
    assert solution.converged.tolist() == [False, True]
    assert solution.iterations.tolist() == [5, 1]


def test_overflow_is_not_convergence():
    with pytest.warns(fp.ConvergenceWarning, match="NaN or infinite"):
        solution = fp.AffineHullIteration([lambda x: 1e10 * x]).solve(torch.ones(1, 2))
    assert not solution.converged.any()


def test_untied_weights_run_in_turn_and_the_solve_waits_for_the_last():
    layers = [fp.Averaged(lambda x, k=k: x * 0 + k, 0.5) for k in (0, 0, 0, 7)]
    solver = fp.AffineHullIteration([fp.operators.Untied(layers)], fp.hulls.Memoryless())
    assert solver(torch.zeros(1, 1)).item() == 7


def test_data_goes_only_to_required_parameters():
    layers = [
        fp.Averaged(lambda x, y: (x + y) / 2, 0.5),
        fp.Averaged(lambda x, top=5.0: x.clamp(max=top), 0.5),
        nn.ReLU(),
        torch.abs,
    ]
    x = fp.AffineHullIteration(layers)(torch.zeros(1, 2), torch.tensor([[9.0, -3.0]]))
    assert x.tolist() == [[5, 0]]


@pytest.mark.parametrize(
    ("x0", "error", "message"),
    [
        (torch.zeros(2, 2, dtype=torch.long), TypeError, "floating point"),
        (torch.tensor(1.0), ValueError, "batch"),
        ((torch.zeros(2, 2), torch.zeros(3, 2)), ValueError, "batch"),
        (3.0, TypeError, "tensor"),
        (torch.zeros(2, 3), ValueError, "shape"),
    ],
)
def test_bad_states_are_named(x0, error, message):
    with pytest.raises(error, match=message):
        fp.AffineHullIteration([lambda x: x[:, :1]])(x0)


def test_a_tolerance_beyond_the_dtype_is_reported():
    solver = fp.AffineHullIteration([fp.Averaged(lambda x: (x + 1) / 2, 0.5)], tol=1e-5)
    with pytest.warns(fp.ConvergenceWarning, match="bfloat16 can resolve"):
        solution = solver.solve(torch.zeros(1, 3, dtype=torch.bfloat16))
    assert solution.residual.dtype == torch.float32


def test_under_autocast_norms_stay_float32_and_weights_train():
    solver = trainable(tol=1e-2, hull=fp.hulls.Anderson(3))
    with torch.autocast("cpu", torch.bfloat16):
        solution = solver.solve(X0, Y)
    solution.x.sum().backward()
    assert solution.residual.dtype == torch.float32
    assert all(weight.grad is not None for weight in solver.parameters())


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))]
)
def test_copies_are_equal_and_independent(clone):
    solver = trainable()
    before, other = solver(X0, Y), clone(clone(solver))
    assert torch.equal(other(X0, Y), before)
    assert other.certificate() == solver.certificate()
    assert list(other.state_dict()) == list(solver.state_dict())
    for weight in other.parameters():
        weight.data.add_(1)
    assert torch.equal(solver(X0, Y), before)


def test_state_dict_double_and_inference_mode():
    solver, other = trainable(), trainable()
    keys = list(solver.state_dict())
    other.load_state_dict(solver.state_dict())
    with torch.inference_mode():
        assert torch.equal(other(X0, Y), solver(X0, Y))
    torch.testing.assert_close(
        other.double()(X0.double(), Y.double()).float(), solver(X0, Y), atol=1e-4, rtol=0
    )
    assert list(solver.state_dict()) == keys
    assert all(word in repr(solver) for word in ("equilibrium", "Anderson", "L1", "alpha=0.5"))


def test_an_equilibrium_layer_trains_inside_a_network_without_leaking():
    solver, head = trainable(tol=1e-2, max_iter=50), nn.Linear(4, 1)
    optimiser = torch.optim.Adam([*solver.parameters(), *head.parameters()], 3e-3)
    losses, tensors = [], []
    gc.disable()  # memory must come back without the cycle collector
    try:
        for step in range(200):
            optimiser.zero_grad()
            loss = (head(solver(X0, Y)) - Y[:, :1] ** 2).square().mean()
            loss.backward()
            optimiser.step()
            losses.append(loss.item())
            if step in (10, 199):
                tensors.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    finally:
        gc.enable()
    assert losses[-1] < losses[0] / 10
    assert tensors[1] <= tensors[0]
    assert solver.certificate().guaranteed


@pytest.mark.parametrize("hull", [None, fp.hulls.Anderson(2), fp.hulls.Cesaro()], ids=repr)
def test_an_unrolled_model_compiles_whole_and_exports(hull):
    torch.compiler.reset()
    solver = trainable(mode="unrolled", max_iter=3, hull=hull)
    expected = solver(X0, Y)
    torch.testing.assert_close(
        torch.compile(solver, fullgraph=True, backend="aot_eager")(X0, Y), expected
    )
    torch.testing.assert_close(torch.export.export(solver, (X0, Y)).module()(X0, Y), expected)


def test_a_layer_that_works_in_place_cannot_fake_convergence():
    x0 = torch.ones(1, 2)
    solution = fp.AffineHullIteration([fp.Averaged(lambda x: x.mul_(0.5).add_(1), 0.5)]).solve(x0)
    assert x0.tolist() == [[1, 1]]
    torch.testing.assert_close(solution.x, 2 * x0, atol=1e-4, rtol=0)


def test_a_gradient_that_works_in_place_still_finds_the_minimiser():
    y, step = torch.rand(2, 3), fp.GradientStep(lambda x, y: x.sub_(y), 0.5, lipschitz=1.0)
    torch.testing.assert_close(fp.AffineHullIteration([step])(torch.zeros(2, 3), y), y)
