"""Work that a solve spares itself changes no result."""

import pytest
import torch
from torch import nn

import torchfp as fp
from torchfp._support import _state
from torchfp.operators import AveragedNetwork, network


class Cell(nn.Module):
    """It reads `inner` twice and `y` at every step, so it may write over neither."""

    def __init__(self):
        super().__init__()
        self.first = fp.spectral_norm(nn.Conv2d(4, 4, 3, padding=1))
        self.second = fp.spectral_norm(nn.Conv2d(4, 4, 3, padding=1), bound=0.5)

    def forward(self, z, y):
        inner = self.first(z)
        outer = torch.tanh(self.second(torch.relu(inner))) + y.relu()
        return torch.relu(outer + 0.2 * inner + 0.2 * z.relu())


@pytest.fixture
def problem():
    torch.manual_seed(0)
    return Cell(), torch.randn(3, 4, 9, 9)


@torch.no_grad()
def test_steps_in_place_give_the_literal_recursion(problem):
    cell, y = problem
    z = start = torch.randn_like(y)
    kept = start.clone(), y.clone()
    for _ in range(4):
        z = cell(z, y)
    solver = fp.AffineHullIteration(
        AveragedNetwork(cell, 1.0), fp.hulls.Memoryless(), mode="unrolled", max_iter=4
    )
    assert torch.equal(solver(start, y), z)
    assert torch.equal(start, kept[0]) and torch.equal(y, kept[1])


@torch.no_grad()
def test_a_solve_traces_once_and_spends_no_step_on_probes(problem, monkeypatch):
    cell, y = problem
    solver = fp.AffineHullIteration(AveragedNetwork(cell, 1.0))
    steps, calls = int(solver.solve(0 * y, y).iterations.max()), []
    trace, run = network.trace, network.BoundProgram.__call__
    monkeypatch.setattr(network, "trace", lambda net: calls.append("trace") or trace(net))
    monkeypatch.setattr(
        network.BoundProgram, "__call__", lambda *given: calls.append("step") or run(*given)
    )
    solver(0 * y, y)
    assert calls == ["trace", *["step"] * steps]


def test_anderson_keeps_channels_last_and_finds_the_same_gradient(problem):
    cell, y = problem
    solver, found = fp.AffineHullIteration(AveragedNetwork(cell, 1.0), tol=1e-6), []
    for layout in (torch.contiguous_format, torch.channels_last):
        data = y.clone(memory_format=layout).requires_grad_()
        x = solver(torch.zeros_like(data), data)
        assert x.is_contiguous(memory_format=layout)
        found.append((x, *torch.autograd.grad(x.square().sum(), data)))
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("scale", [0.0, 1e-30, 1e-21, 1e-11, 1.0, 1e18, 1e30])
def test_norms_of_long_rows_hold_at_every_scale(scale):
    x = torch.rand(4, 3, 151, 149, generator=torch.Generator().manual_seed(0)) * scale
    exact = x.double().flatten(1).norm(dim=1)
    for layout in (torch.contiguous_format, torch.channels_last):
        found = _state.norm(x.contiguous(memory_format=layout))
        torch.testing.assert_close(found.double(), exact, rtol=3e-7, atol=0)
