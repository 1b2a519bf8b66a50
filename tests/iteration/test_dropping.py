"""Samples that have stopped are spared where an operator says how, and no result changes for it."""

import torch

import torchfp as fp
from torchfp.operators import Bound, Facts
from torchfp.operators.base import on_rows

RATES = torch.tensor([0.1, 0.2, 0.3, 0.97])[:, None]
Y = torch.rand(4, 2000, generator=torch.Generator().manual_seed(0))


class Sparing(fp.Operator):
    def __init__(self):
        super().__init__()
        self.sizes = []

    def facts(self, n=0):
        return Facts(0.5, "declared")

    def bind(self, rates, y):
        def step(rows):
            return lambda x, n: self.sizes.append(len(x)) or rates[rows] * x + y[rows]

        return Bound(step(slice(None)), narrow=lambda rows: on_rows(step(rows), rows))


def solver(layer):
    return fp.AffineHullIteration([layer], fp.hulls.Memoryless(), max_iter=2000)


def test_only_the_slow_sample_is_evaluated_in_the_end():
    solution = solver(layer := Sparing()).solve(torch.zeros_like(Y), RATES, Y)
    assert torch.allclose(solution.x, Y / (1 - RATES), rtol=1e-3)
    assert sum(layer.sizes) < 1.3 * len(layer.sizes)
    for i in range(4):
        alone = solver(Sparing()).solve(torch.zeros(1, 2000), RATES[i : i + 1], Y[i : i + 1])
        assert torch.equal(alone.x[0], solution.x[i])
        assert alone.iterations[0] == solution.iterations[i]


def test_a_function_that_says_nothing_keeps_the_whole_batch():
    """Its cap comes from the samples that stop first."""
    y = Y * torch.tensor([[9.0], [1], [1], [1]])
    layer = fp.Averaged(lambda x, r, y: torch.minimum(r * x + y, y.max()), 0.5, contraction=0.97)
    solution = solver(layer).solve(torch.zeros_like(y), RATES, y)
    exact = (y.double() / (1 - RATES.double())).clamp(max=y.max())
    assert ((solution.x - exact).norm(dim=1) <= solution.error_bound).all()


def test_gradients_reach_the_samples_that_were_dropped():
    y = Y.clone().requires_grad_()
    solver(Sparing())(torch.zeros(4, 2000), RATES, y).sum().backward()
    assert torch.allclose(y.grad, (1 / (1 - RATES)).expand_as(y), rtol=1e-3)


def test_restore_denoises_fewer_samples_once_some_have_stopped(monkeypatch):
    model, sizes = fp.load("convex-gray").requires_grad_(False), []
    grouped = model._grouped
    monkeypatch.setattr(model, "_grouped", lambda x: sizes.append(len(x)) or grouped(x))
    y = torch.rand(4, 1, 40, 40, generator=torch.Generator().manual_seed(0))
    sigma = torch.tensor([0.002, 0.002, 0.002, 0.2])
    together = fp.restore(y, sigma=sigma, model=model).x
    assert sizes.count(1) > sizes.count(4)
    alone = fp.restore(y[3:], sigma=0.2, model=model).x
    assert (together[3:] - alone).square().mean().sqrt() < 1 / 255
