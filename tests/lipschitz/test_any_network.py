"""`lipschitz.bound`, against dense Jacobians."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor

import deepinv
import pytest
import torch
import torch.nn.functional as F
import torchvision
from helpers import script
from torch import nn

import torchfp as fp
from torchfp.lipschitz import bound


def jacobian_norm(fn, x):
    jacobian = torch.autograd.functional.jacobian(fn, x, vectorize=True)
    return float(torch.linalg.matrix_norm(jacobian.reshape(-1, x.numel()), 2))


@pytest.mark.parametrize(
    ("make", "shape", "more"),
    [
        (lambda: deepinv.models.DnCNN(1, 1, depth=4, nf=8, pretrained=None), (1, 1, 8, 8), ()),
        (lambda: deepinv.models.DRUNet(1, 1, (4,) * 4, 1, pretrained=None), (1, 1, 9, 8), (0.1,)),
        (
            lambda: nn.Sequential(*list(torchvision.models.resnet18().children())[:5]),
            (1, 3, 8, 8),
            (),
        ),
    ],
)
def test_published_networks_get_finite_bounds_that_their_jacobians_respect(make, shape, more):
    torch.manual_seed(0)
    net, x = make().eval(), torch.rand(shape)
    found = bound(net, x, *more)
    assert jacobian_norm(lambda x: net(x, *more), x) <= found.value < math.inf
    assert 0 < found.measured <= found.value
    assert all(row.measured_so_far <= 1.001 * row.bound_so_far for row in found.rows)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: F.linear(x, torch.arange(12.0).view(3, 4)),
        lambda x: F.interpolate(x, scale_factor=3),
        lambda x: F.pad(x, (3, 3, 0, 0), "replicate"),
        lambda x: x.mean((2, 3)),
        lambda x: x.expand(5, 1, 4, 4) * torch.arange(4.0),
        lambda x: torch.cat([x, x.flip(2).mul_(2)]),
        lambda x: torch.view_as_real(torch.fft.fft2(x + 0j)),
    ],
)
def test_a_single_linear_operation_gets_its_own_norm(fn):
    x = torch.rand(1, 1, 4, 4)
    found, exact = bound(fn, x), jacobian_norm(fn, x)
    assert exact * (1 - 1e-6) <= found.value <= 1.01 * exact
    assert found.measured == pytest.approx(exact, rel=0.02)


def test_it_says_what_the_bound_holds_for():
    x = torch.rand(2, 1, 6, 6)
    assert bound(nn.Sequential(nn.Conv2d(1, 2, 3), nn.ReLU()), x).holds_for == "every input"
    assert bound(lambda x: x * x.shape[-1], x).holds_for == "this shape"
    assert bound(lambda x: x.sum(), x).holds_for == "this shape"
    assert bound(lambda x: x if x.sum() > 0 else 9 * x, x).holds_for == "this path"
    assert bound(lambda x: x * len(x.nonzero()), x).holds_for == "this path"
    assert "random draws" in str(bound(nn.Dropout(), x))


def in_another_thread(x):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.sin, x).result()


@pytest.mark.parametrize(
    ("net", "cause"),
    [
        (nn.Sequential(nn.ReLU(), nn.Hardshrink()), "1 (Hardshrink)"),
        (lambda x: x * x, "mul"),
        (lambda x: x * (x > 0.5), "gt"),
        (lambda x: x / x.max().item(), "leaves torch"),
        (lambda x: torch.tensor(x.tolist()), "leaves torch"),
        (in_another_thread, "not seen"),
    ],
)
def test_what_makes_a_bound_infinite_is_named(net, cause):
    found = bound(net, torch.rand(2, 3))
    assert found.value == math.inf
    assert cause in found.causes[0]
    assert found.causes[0] in str(found)


def test_a_write_through_a_view_counts():
    def net(x):
        y = torch.zeros(2, 3)
        y[0].add_(x[0], alpha=5)
        return y

    assert bound(net, torch.rand(2, 3)).value == 5


def test_the_network_the_input_and_the_generator_are_left_alone():
    net, x = nn.Sequential(nn.ReLU(True), nn.BatchNorm1d(3), nn.Dropout()), torch.randn(4, 3)
    before = copy.deepcopy((net.state_dict(), x, torch.get_rng_state()))
    bound(net, x)
    torch.testing.assert_close((net.state_dict(), x, torch.get_rng_state()), before)
    assert net[1].weight.grad is None


def test_random_programs_refute_no_bound():
    attempt = script("benchmarks/random_programs.py")["attempt_bound"]
    verdicts = [attempt(seed)[0] for seed in range(9000, 9100)]
    assert verdicts.count("held") > 50
    assert "refuted" not in verdicts


def test_an_audit_takes_any_output_and_its_refutation_sticks():
    layer, x = nn.Linear(3, 1, bias=False), torch.rand(4, 3)
    nn.init.constant_(layer.weight, 0.5)
    assert fp.lipschitz.audit(layer, 1.0, x).ratio == pytest.approx(0.75**0.5, rel=1e-3)
    assert fp.lipschitz.audit(torch.sum, 1.0, x * 0 + 1).ratio == pytest.approx(12**0.5, rel=1e-3)
    with pytest.raises(ValueError, match="keeps the shape"):
        fp.lipschitz.audit(layer, 0.5, x)

    cell = nn.Linear(3, 3)
    nn.init.constant_(cell.weight, -0.3)  # of norm 0.9, but not ½-averaged
    solvers = [fp.AffineHullIteration([fp.Averaged(cell, a, contraction=0.9)]) for a in (0.5, 0.96)]
    assert fp.lipschitz.audit(cell, 0.5, x).violated
    assert [solver.certificate().guaranteed for solver in solvers] == [False, True]
    assert "refuted" in solvers[0].certificate().reason
    assert solvers[0].solve(x).error_bound.isinf().all()
    nn.init.constant_(cell.weight, 0.3)
    assert not fp.lipschitz.audit(cell, 0.5, x).violated
    assert solvers[0].certificate().guaranteed


def test_a_measured_constant_gives_no_guarantee_and_no_bound():
    layers = [
        fp.Averaged(lambda x: x / 2 + 1, 0.5, contraction=0.5, evidence="estimated"),
        fp.GradientStep(lambda x: x - 2, lipschitz=2, strong_convexity=1, evidence="estimated"),
    ]
    for layer in layers:
        found = fp.AffineHullIteration([layer]).solve(torch.zeros(1, 2))
        assert (found.certificate.evidence, found.certificate.guaranteed) == ("estimated", False)
        assert found.error_bound.isinf().all()
        torch.testing.assert_close(found.x, torch.full((1, 2), 2.0), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: sum(x.unbind(1)),
        lambda x: x - x.amax(1, keepdim=True),
        lambda x: x - x[:1],
        lambda x: x + x.T,
        lambda x: x.expand(-1, 1),
        lambda x: x * torch.ones_like(x).sum(),
    ],
)
def test_a_bound_that_grows_with_the_size_is_not_claimed_for_every_input(fn):
    assert bound(fn, torch.rand(1, 1)).holds_for == "this shape"


def test_numbers_that_are_gathered_into_a_new_tensor_count_as_leaving():
    found = bound(lambda x: x + torch.tensor([(x[0] - 5).relu(), x[1] * 0]), torch.rand(2))
    assert found.value == math.inf


def test_any_kind_of_module_is_read_and_keeps_its_attributes():
    class Counting(nn.Linear):
        calls = 0

        @torch.inference_mode()
        def forward(self, x, scratch):
            self.calls += 1
            return super().forward(x) + scratch.add_(1)

    net, x, scratch = Counting(3, 3), torch.rand(2, 3), torch.zeros(3)
    exact = float(torch.linalg.matrix_norm(net.weight.detach(), 2))
    for each in (net, torch.compile(net, fullgraph=True)):
        assert bound(each, x, scratch).value == pytest.approx(exact, rel=2e-3)
    assert (net.calls, scratch.sum()) == (0, 0)


def test_a_refutation_holds_for_a_method_and_for_copies():
    class Cell(nn.Module):
        def step(self, x):
            return -x

    cell = Cell()
    layer = fp.Averaged(cell.step, 0.5)
    assert fp.lipschitz.audit(cell.step, 0.5, torch.rand(2, 3)).violated
    for each in (layer, copy.deepcopy(layer)):
        assert not fp.AffineHullIteration([each]).certificate().guaranteed
