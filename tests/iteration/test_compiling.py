"""A solver under `torch.compile` and activation checkpointing."""

import pytest
import torch
from helpers import Cell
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
