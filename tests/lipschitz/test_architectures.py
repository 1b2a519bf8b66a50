"""The constants of splits, resampling, masks and smooth activations, and states that are tuples."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchfp as fp
from torchfp.lipschitz.network import lipschitz_bound
from torchfp.lipschitz.tracing import trace

pytestmark = pytest.mark.usefixtures("double")


class Line(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function
        self.register_buffer("mask", (torch.rand(4, 4) > 0.3).double())

    def forward(self, x, y):
        return self.function(self, x, y)


def swap(m, x, y):
    a, b = x.chunk(2, 1)
    return torch.cat([b.relu(), 0.5 * a], 1)


def rotate(m, x, y):
    half = x.shape[1] // 2
    a, b = x[:, :half], x[:, half:]
    return torch.cat([a + b, a - b], 1) / 2


def nested(m, x, y):
    a, rest = x.split([1, 3], 1)
    return torch.cat([torch.lerp(rest, swap(m, rest, y), y.mean().sigmoid()), a], 1)


# Each function with its proved constant.
BOUNDS = {
    "split": (swap, 1),
    "slices": (rotate, 1),
    "nested": (nested, 1),
    "one piece twice": (lambda m, x, y: torch.cat([(p := x.chunk(2, 1))[1], p[-1]], 1), 2**0.5),
    "overlap": (lambda m, x, y: torch.cat([x[:, :3], x[:, 1:]], 1), 2**0.5),
    "nearest": (lambda m, x, y: F.interpolate(x, scale_factor=2), 2),
    "bilinear": (lambda m, x, y: F.interpolate(x, scale_factor=(3, 2), mode="bilinear"), 6**0.5),
    "max": (lambda m, x, y: F.max_pool2d(x, 2), 1),
    "overlapping max": (lambda m, x, y: F.max_pool2d(x, 3, 2, 1), 2),
    "buffer": (lambda m, x, y: x * m.mask + (1 - m.mask) * y, 1),
    "comparison": (lambda m, x, y: x * (y > 0).float(), 1),
    "where": (lambda m, x, y: torch.where(y > 0, x, y), 1),
    "blend by a mask": (lambda m, x, y: torch.lerp(5 * x, y, m.mask), 5),
    "two branches by a mask": (lambda m, x, y: x.lerp(x.flip(2), m.mask), 2**0.5),
    "mask in x's type": (lambda m, x, y: x * (y > 0).to(x) * m.mask.expand_as(x), 1),
    "fill": (lambda m, x, y: x.masked_fill(y > 0, 0.5), 1),
}


@pytest.mark.parametrize("name", BOUNDS)
def test_the_constant_is_as_stated_and_bounds_the_jacobian(name):
    function, constant = BOUNDS[name]
    net, x, y = Line(function), torch.randn(1, 4, 4, 4), torch.randn(1, 4, 4, 4)
    assert lipschitz_bound(net, trace(net)) == pytest.approx(constant)
    jacobian = torch.func.jacrev(net)(x, y).reshape(-1, x.numel())
    assert torch.linalg.matrix_norm(jacobian, 2) <= constant + 1e-9


@pytest.mark.parametrize("activation", [nn.GELU(), nn.GELU("tanh"), nn.SiLU()])
def test_smooth_activations_have_their_largest_slope(activation):
    net, x = nn.Sequential(activation), torch.linspace(-6, 6, 100_001, requires_grad=True)
    slope = float(torch.autograd.grad(activation(x).sum(), x)[0].abs().max())
    assert slope <= lipschitz_bound(net, trace(net)) < slope + 2e-4


def test_a_mask_that_leaves_the_unit_interval_is_refused_from_then_on():
    net, x = Line(BOUNDS["buffer"][0]), torch.randn(1, 1, 4, 4)
    operator = fp.operators.AveragedNetwork(net)
    net.mask.fill_(2)
    with pytest.raises(ValueError, match="a mask"):
        operator(x, x)


def test_upsampling_a_volume_needs_a_factor_for_each_axis():
    net = Line(lambda m, x, y: F.avg_pool3d(F.interpolate(x, scale_factor=2), 2))
    with pytest.raises(ValueError, match="each axis"):
        fp.operators.AveragedNetwork(net)(torch.randn(1, 1, 2, 2, 2), None)


def test_a_state_may_be_a_tuple():
    def cell(m, state, y):
        fine, coarse = state
        return 0.4 * F.interpolate(coarse, scale_factor=2) + y, 0.8 * F.max_pool2d(fine, 2)

    solver, y = (
        fp.AffineHullIteration([fp.operators.AveragedNetwork(Line(cell), 1.0)], tol=1e-10),
        torch.randn(2, 1, 4, 4),
    )
    solution = solver.solve((0 * y, torch.zeros(2, 1, 2, 2)), y)
    assert math.isclose(solution.certificate.contraction, 0.8)
    assert math.isclose(solution.certificate.sensitivity, 5)
    assert torch.allclose(solution.x[1], 0.8 * F.max_pool2d(y, 2) / (1 - 0.32))
