"""A solver under `torch.compile` and activation checkpointing."""

import warnings

import pytest
import torch
from helpers import Cell
from parts import HULLS
from torch.utils.checkpoint import checkpoint

import torchfp as fp
from torchfp.operators import AveragedNetwork

pytestmark = [
    pytest.mark.usefixtures("double"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_repeats_the_solve_once(reentrant):
    layer, calls = Cell(0.3), []
    solver = fp.AffineHullIteration([fp.Averaged(layer, 0.9)], tol=1e-12)

    def block(y):
        calls.append(1)
        return solver(torch.zeros_like(y), y)

    found = []
    for run in (block, lambda y: checkpoint(block, y, use_reentrant=reentrant)):
        torch.manual_seed(1)
        layer.zero_grad()
        y = torch.randn(2, 4, requires_grad=True)
        run(y).square().sum().backward()
        found.append((y.grad, layer.mix.bias.grad.clone()))
    torch.testing.assert_close(*found)
    assert len(calls) == 3


def test_compiling_a_model_compiles_one_step():
    def compiled(max_iter):
        torch.manual_seed(0)
        torch.compiler.reset()
        solver, nodes = (
            fp.AffineHullIteration([AveragedNetwork(Cell(), 0.9)], max_iter=max_iter),
            [],
        )

        def model(y):
            return solver(torch.zeros_like(y), 2 * y).sum()

        def backend(graph, inputs):
            nodes.extend(str(node.target) for node in graph.graph.nodes)
            return graph

        y = torch.randn(2, 4, requires_grad=True)
        found = torch.compile(model, backend=backend)(y)
        torch.testing.assert_close(*(torch.autograd.grad(v, y) for v in (found, model(y))))
        return nodes

    few, many = compiled(50), compiled(5000)
    assert len(few) == len(many)
    assert sum("tanh" in node for node in many) == 1


def test_one_whole_graph_can_still_be_asked_for():
    torch.compiler.reset()
    solver, y = fp.AffineHullIteration([lambda z, y: 0.001 * z + y], max_iter=4), torch.ones(1, 2)
    with torch.no_grad():
        torch.testing.assert_close(
            torch.compile(solver, fullgraph=True, backend="eager")(y, y), y / 0.999
        )


class Anchored(fp.hulls.Anderson):
    def start(self, x0, alpha):
        return lambda n, x, residual, size: x + (x0 - x) / (n + 1.0) ** 8


def contraction(**options):
    torch.manual_seed(0)
    weight = 0.9 * torch.linalg.qr(torch.randn(6, 6)).Q
    layer = fp.Averaged(lambda z, y: torch.tanh(z @ weight + y), None, contraction=0.9)
    return fp.AffineHullIteration([layer], tol=1e-9, **options), 0.2 * torch.randn(3, 6)


def test_inductor_reaches_the_same_equilibrium_with_the_same_gradient():
    torch.compiler.reset()
    found = []
    for compiled in (True, False):
        solver, y = contraction(compiled=compiled)
        solution = solver.solve(torch.zeros_like(y), y.requires_grad_())
        found.append((solution, torch.autograd.grad(solution.x.square().sum(), y)))
    (fast, gradient), (plain, wanted) = found
    assert ((fast.x - plain.x).norm(dim=1) <= fast.error_bound + plain.error_bound).all()
    assert fast.error_bound.max() < 1e-7
    torch.testing.assert_close(gradient, wanted, atol=1e-6, rtol=0)


@pytest.mark.parametrize("max_iter", [400, 401, 402])
@pytest.mark.parametrize("hull", [*HULLS, Anchored()], ids=repr)
def test_blocks_of_steps_end_where_single_steps_do(hull, max_iter, monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda function: function)
    with warnings.catch_warnings(action="ignore"):  # Cesàro's mean is too slow
        blocks, single = (
            solver.solve(torch.zeros_like(y), y)
            for solver, y in (contraction(hull=hull, max_iter=max_iter, compiled=c) for c in (1, 0))
        )
    assert torch.equal(blocks.converged, single.converged)
    assert (blocks.iterations <= (1.3 * single.iterations + 6).clamp(max=max_iter)).all()
    assert ((blocks.x - single.x).norm(dim=1) <= blocks.error_bound + single.error_bound).all()
