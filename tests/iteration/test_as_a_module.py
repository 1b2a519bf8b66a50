"""States, arguments, dropout, buffers and `state_dict`: what any module is expected to do."""

import collections

import pytest
import torch
import torch.nn.functional as F
from helpers import Cell
from torch import nn

import torchfp as fp
from torchfp.operators import AveragedNetwork

pytestmark = [
    pytest.mark.usefixtures("double"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]
Pair = collections.namedtuple("Pair", "low high")


@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
def test_states_may_be_dicts_and_named_tuples(mode):
    y = torch.randn(2, 3, requires_grad=True)
    layers = {
        dict: lambda s, y: {"high": s["low"].sum(1, True) / 9, "low": s["low"] / 2 + y},
        Pair: lambda s, y: (s.low / 2 + y, s.low.sum(1, True) / 9),
    }
    for kind, layer in layers.items():
        solver = fp.AffineHullIteration(
            [fp.Averaged(layer, 0.9)], mode=mode, tol=1e-12, max_iter=90
        )
        x = solver(kind(low=torch.zeros(2, 3), high=torch.zeros(2, 1)), y)
        assert type(x) is kind
        high = x["high"] if kind is dict else x.high
        torch.testing.assert_close(high, 2 * y.sum(1, True) / 9)
        torch.testing.assert_close(torch.autograd.grad(high.sum(), y)[0], torch.full_like(y, 2 / 9))


def test_data_goes_by_keyword_to_the_layers_that_name_it():
    class Shifted(fp.Operator):
        def facts(self, n=0):
            return fp.operators.Facts(0.5, "declared")

        def bind(self, offset):
            return fp.operators.Bound(lambda x, n: (x + offset) / 2)

    x0, one = torch.zeros(1, 4), torch.ones(1, 4)
    layers = [
        lambda z, injection=0: z / 2 + injection,
        fp.operators.SquaredL2(1.0, "data"),
        Shifted(),
    ]
    found = fp.AffineHullIteration(layers, tol=1e-12)(x0, offset=3 * one, y=2 * one, injection=one)
    torch.testing.assert_close(found, 18 / 7 * one)
    solver = fp.AffineHullIteration([AveragedNetwork(Cell(), 0.9)], tol=1e-12)
    torch.testing.assert_close(solver(x0, shift=one, y=one), solver(x0, 2 * one))
    with pytest.raises(TypeError, match="named shfit"):
        solver(x0, one, shfit=one)
    with pytest.warns(UserWarning, match="only by keyword"):
        solver(x0, one, one)


def test_tol_and_max_iter_hold_for_one_call():
    solver = fp.AffineHullIteration([lambda z: 0.9 * z + 1], tol=1e-3)
    x0, usual = torch.zeros(1, 1), solver.solve(torch.zeros(1, 1))
    assert solver.solve(x0, tol=1e-9).residual <= 1e-9 < usual.residual
    with pytest.warns(fp.ConvergenceWarning):
        assert solver.solve(x0, max_iter=3).iterations == 3
    assert solver.solve(x0).iterations == usual.iterations


@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
@pytest.mark.parametrize("kind", ["module", "function", "proved"])
def test_dropout_keeps_one_mask_for_a_solve(kind, mode):
    module, y = Cell(0.5), (1 + torch.rand(6, 4)).requires_grad_()
    layer = {
        "module": fp.Averaged(module, 0.9),
        "function": fp.Averaged(lambda z, y: F.dropout(torch.tanh(module.mix(z) + y)), 0.9),
        "proved": AveragedNetwork(module, 1.0),
    }[kind]
    solver = fp.AffineHullIteration(
        [layer], fp.hulls.Memoryless(), mode=mode, tol=1e-13, max_iter=150
    )
    first, second = (solver(torch.zeros(6, 4), y) for _ in range(2))
    assert not torch.equal(first == 0, second == 0)
    z = torch.zeros(6, 4)
    for _ in range(150):
        z = 2 * (first != 0) * torch.tanh(module.mix(z) + y)
    torch.testing.assert_close(first, z)
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), y) for v in (first, z)))


@pytest.mark.filterwarnings("ignore:the layers couple")
@pytest.mark.parametrize("mode", ["equilibrium", "unrolled", "checkpointed"])
@pytest.mark.parametrize("of_the_iterate", [False, True])
def test_batch_statistics_are_updated_once_a_call(mode, of_the_iterate):
    norm, plain, y = nn.BatchNorm1d(4), nn.BatchNorm1d(4), 3 * torch.randn(8, 4) + 1
    solver = fp.AffineHullIteration(
        [fp.Averaged(lambda z, y: y + norm(z + y if of_the_iterate else y) / 4, 0.9)],
        mode="equilibrium" if mode == "equilibrium" else "unrolled",
        gradient=fp.gradients.Checkpointed() if mode == "checkpointed" else None,
        tol=1e-12,
        max_iter=40,
    )
    results = [solver(k * y, k * y) for k in (1, 2)]
    sum(results).square().sum().backward()
    for k, z in enumerate(results, 1):
        plain(k * y + z.detach() * of_the_iterate)
    torch.testing.assert_close(dict(norm.named_buffers()), dict(plain.named_buffers()))


def test_a_state_dict_restores_a_learnable_whatever_its_range():
    saved = fp.Learnable(0.1)
    for fresh in (fp.Learnable(500.0), fp.Learnable(0.5, lower=0.01, upper=0.6)):
        fresh.load_state_dict(saved.state_dict())
        assert float(fresh().detach()) == pytest.approx(0.1)
    assert fresh.upper <= 0.6
    fresh.load_state_dict({"raw": torch.zeros(())})  # as earlier releases saved it
    step = fp.GradientStep(torch.tanh, fp.Learnable(0.01), lipschitz=100)
    with pytest.raises(ValueError, match="outside"):
        step.step_size.load_state_dict(saved.state_dict())


def test_buffers_are_found_through_a_list():
    norms, y = [nn.BatchNorm1d(2)], torch.randn(5, 2)
    fp.AffineHullIteration([lambda z, y: z / 2 + norms[0](y)])(y, y)
    assert norms[0].num_batches_tracked == 1
