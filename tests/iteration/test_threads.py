"""A call changes nothing that another thread can see."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import Cell, photo
from torch import nn

import torchfp as fp
from torchfp._support import _random, _warnings


def jobs(folder):
    torch.manual_seed(0)
    y, pictures = torch.randn(4, 4), list(torch.rand(6, 1, 8, 8))
    shared = fp.AffineHullIteration([fp.operators.AveragedNetwork(Cell(), 0.9)])
    unrolled = fp.AffineHullIteration(
        shared.layers, mode="unrolled", max_iter=6, gradient=fp.gradients.Checkpointed()
    )
    other = nn.Sequential(nn.Linear(4, 4), nn.ReLU())
    learners = [nn.Conv2d(1, 1, 3, padding=1) for _ in range(2)]

    def gradient(solver, scale):
        x = solver(torch.zeros_like(y), scale * y)
        return torch.autograd.grad(x.square().sum(), list(solver.parameters()))

    def train(index):
        out, model = folder / str(index), learners[index]
        fp.train(model, pictures, out, steps=3, batch=2, workers=0, device="cpu")
        return [model.weight]

    def draw():
        torch.manual_seed(1)
        return [torch.rand(3) for _ in range(3000)]

    return [
        lambda: [shared.solve(torch.zeros_like(y), k * y).error_bound for k in range(1, 6)],
        lambda: [gradient(shared, k) for k in range(1, 4)],
        lambda: [gradient(unrolled, k) for k in range(1, 4)],
        lambda: [other(y) for _ in range(1000)],
        lambda: fp.restore(photo(16), sigma=0.1, model=fp.load("averaged-gray")).x,
        lambda: train(0),
        lambda: train(1),
        draw,
    ]


def test_eight_threads_get_what_they_get_alone(tmp_path):
    alone = [job() for job in jobs(tmp_path / "alone")]
    filters, call, interval = list(warnings.filters), nn.Module.__call__, sys.getswitchinterval()
    work, start = jobs(tmp_path / "together"), threading.Barrier(8)
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(8) as pool:
            together = list(pool.map(lambda job: (start.wait(), job())[1], work))
    finally:
        sys.setswitchinterval(interval)
    torch.testing.assert_close(together, alone, atol=0, rtol=0)
    assert (warnings.filters, nn.Module.__call__) == (filters, call)


def test_reading_a_network_patches_no_class_and_leaves_nothing_on_it():
    class Caching(nn.Module):
        def forward(self, x, y):
            calls.add(nn.Module.__call__)
            self.last = x
            return x / 2 + y

    calls, network = set(), Caching()
    fp.AffineHullIteration([fp.operators.AveragedNetwork(network)])(*torch.ones(2, 1, 3))
    assert calls == {nn.Module.__call__}
    assert not hasattr(network, "last")


def test_a_warning_is_ignored_in_one_thread_alone():
    with pytest.warns(UserWarning) as said, _warnings.ignored(), ThreadPoolExecutor(1) as pool:
        warnings.warn("mine", stacklevel=1)
        pool.submit(warnings.warn, "theirs").result()
    assert [str(warning.message) for warning in said] == ["theirs"]


def test_own_draws_are_those_of_the_seed_and_leave_the_generator():
    def draws():
        x = torch.ones(50)
        each = torch.randn(3), torch.randn_like(x), torch.randint(9, (4,)), torch.poisson(x)
        return *each, nn.Linear(2, 2).weight, nn.Dropout()(x), torch.randperm(5), nn.RReLU()(-x)

    before = torch.get_rng_state()
    with _random.OwnDraws(5) as own:
        found = draws()
    assert own.drew
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(5)
    torch.testing.assert_close(found, draws(), atol=0, rtol=0)


def test_a_checkpointed_step_draws_the_same_noise_again():
    def gradient(rule):
        torch.manual_seed(0)
        y = torch.rand(2, 5, requires_grad=True)
        layers = [lambda z, y: torch.tanh(z * torch.rand_like(z) + y)]
        solver = fp.AffineHullIteration(layers, mode="unrolled", max_iter=4, gradient=rule)
        return torch.autograd.grad(solver(y, y).sum(), y)[0], torch.rand(3)

    torch.testing.assert_close(gradient(fp.gradients.Checkpointed()), gradient(None))
