"""Samples that have stopped leave the batch, and no result changes for it."""

import pytest
import torch

import torchfp as fp

RATES = torch.tensor([0.1, 0.2, 0.3, 0.97])[:, None]


def problem():
    y = torch.rand(4, 2000, generator=torch.Generator().manual_seed(0))
    return y, y / (1 - RATES)


def solver(fn):
    return fp.AffineHullIteration([fp.Averaged(fn, 0.5)], fp.hulls.Memoryless(), max_iter=2000)


def test_only_the_slow_sample_is_evaluated_in_the_end():
    (y, answer), sizes = problem(), []

    def step(x, rates, y):
        sizes.append(len(x))
        return rates * x + y

    solution = solver(step).solve(torch.zeros_like(y), RATES, y)
    assert torch.allclose(solution.x, answer, rtol=1e-3)
    assert sum(sizes) < 1.3 * len(sizes)
    for i in range(4):
        alone = solver(step).solve(torch.zeros(1, 2000), RATES[i : i + 1], y[i : i + 1])
        assert torch.equal(alone.x[0], solution.x[i])
        assert alone.iterations[0] == solution.iterations[i]


@pytest.mark.parametrize("rows", [lambda x: slice(None), lambda x: slice(len(x))])
def test_a_layer_that_closes_over_the_batch_keeps_all_of_it(rows):
    y, answer = problem()
    solution = solver(lambda x: RATES[rows(x)] * x + y[rows(x)]).solve(torch.zeros_like(y))
    assert torch.allclose(solution.x, answer, rtol=1e-3)


def test_gradients_reach_the_samples_that_were_dropped():
    y = problem()[0].requires_grad_()
    solver(lambda x, rates, y: rates * x + y)(torch.zeros(4, 2000), RATES, y).sum().backward()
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
