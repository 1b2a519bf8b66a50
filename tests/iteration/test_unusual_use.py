"""Inputs and settings off the beaten track: the right value, or an error that names the cause."""

import pytest
import torch
from torch import nn

import torchfp as fp
from torchfp import hulls
from torchfp import operators as ops

Y = torch.rand(3, 4, generator=torch.Generator().manual_seed(0)) + 1
PULL = fp.GradientStep(lambda x, y: x - y, lipschitz=1.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda shape: ops.Ball(0.5),
        lambda shape: ops.Simplex(2.0),
        lambda shape: ops.HalfSpace(torch.arange(12.0).view(shape), 1.0),
        lambda shape: ops.AffineSet(torch.eye(12)[:2] + 1, torch.ones(2)),
        lambda shape: ops.SubgradientProjector(lambda x: x.sum(), 1.0),
    ],
)
def test_without_a_batch_a_set_holds_the_whole_state(make):
    whole = fp.AffineHullIteration([PULL, make((3, 4))], batched=False)(Y, Y)
    row = fp.AffineHullIteration([PULL, make((12,))])(Y.view(1, 12), Y.view(1, 12))
    torch.testing.assert_close(whole.view(1, 12), row)


@pytest.mark.parametrize(
    "layer", [lambda x, gain: gain * x, lambda x, gain, y: gain * y, lambda x, y, gain: gain * y]
)
def test_a_parameter_that_is_given_by_keyword_takes_no_positional_argument(layer):
    torch.testing.assert_close(fp.AffineHullIteration([PULL, layer])(Y, Y, gain=0.5), Y / 2)


def test_a_constant_in_another_parameter_gives_no_sensitivity_to_y():
    layer = fp.Averaged(lambda x, a, y: x / 2 + a + 9 * y, None, contraction=0.5, data_lipschitz=1)
    assert fp.AffineHullIteration([layer]).solve(Y, Y, a=Y).certificate.sensitivity is None


@pytest.mark.parametrize("gain", [1.0, 1.02, -1.1, 4.0])
def test_a_solve_that_grows_is_called_diverging(gain):
    with pytest.warns(fp.ConvergenceWarning, match="diverg") as said:
        fp.AffineHullIteration([lambda z, y: gain * z + y], max_iter=200)(Y, Y)
    assert "max_iter" not in str(said[0].message)


def test_a_slow_solve_is_not():
    with pytest.warns(fp.ConvergenceWarning, match="raise max_iter"):
        fp.AffineHullIteration([lambda z, y: 0.9999 * z + y], max_iter=200)(Y, Y)


def test_a_contraction_with_alpha_one_takes_whole_steps_and_is_guaranteed():
    layer = ops.AveragedNetwork(fp.spectral_norm(nn.Linear(4, 4), 0.9), 1.0)
    for hull in (None, hulls.Memoryless(), hulls.Anderson(2)):
        solver = fp.AffineHullIteration([layer], hull)
        assert solver.relaxation == 1
        assert solver.certificate().guaranteed


def test_the_bound_allows_for_what_our_layers_round_away():
    y = 3 * torch.randn(500, 30, generator=torch.Generator().manual_seed(0))
    layers = [fp.physics.DataGradient(fp.physics.Identity(), 0.125), ops.L1(0.75)]
    found = fp.AffineHullIteration(layers).solve(0 * y, y)
    error = (found.x - nn.functional.softshrink(y.double(), 6.0)).norm(dim=1)
    assert (error <= found.error_bound).all()


def test_an_unrolled_anderson_hull_keeps_a_few_states_a_step():
    y, kept = torch.randn(4, 2000, requires_grad=True), {}
    rates = torch.linspace(0.5, 0.999, 2000)
    layer = fp.Averaged(lambda x, y: rates * x + y, 0.5)

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        fp.AffineHullIteration([layer], hulls.Anderson(30), mode="unrolled", max_iter=40)(y, y)
    assert sum(tensor.untyped_storage().nbytes() for tensor in kept.values()) < 8 * 40 * y.nbytes


def test_without_gradient_only_the_values_in_use_are_alive():
    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if func is torch.tanh and not result.is_meta:
                alive.add(result)
                counts.append(len(alive))
            return result

    alive, counts = torch.utils.weak.WeakIdKeyDictionary(), []
    alive.add = lambda tensor: alive.__setitem__(tensor, None)
    network = ops.AveragedNetwork(nn.Sequential(*(nn.Tanh() for _ in range(30))))
    with torch.no_grad(), Watch():
        fp.AffineHullIteration([network], mode="unrolled", max_iter=2)(Y)
    assert len(counts) >= 30
    assert max(counts) <= 4


def test_checkpointing_allows_a_step_that_uses_autograd():
    def gradient(rule):
        y = Y.clone().requires_grad_()
        layers = [PULL, ops.SubgradientProjector(lambda x: x.pow(4).sum(1), 0.5)]
        solver = fp.AffineHullIteration(layers, mode="unrolled", max_iter=3, gradient=rule)
        return torch.autograd.grad(solver(y, y).sum(), y)

    torch.testing.assert_close(gradient(fp.gradients.Checkpointed()), gradient(None))


def test_a_solver_with_a_learnable_is_built_on_meta_and_then_loaded():
    def build():
        return fp.AffineHullIteration([ops.SquaredL2(1.0, "data")], relaxation=fp.Learnable(0.7))

    with torch.device("meta"):
        empty = build()
    empty.load_state_dict(build().state_dict(), assign=True)
    assert empty.relaxation().item() == pytest.approx(0.7)


def test_the_nuclear_prox_takes_half_precision():
    found = ops.Nuclear(0.5)(torch.eye(3)[None].half())
    torch.testing.assert_close(found, torch.eye(3)[None].half() / 2)


def test_a_long_data_step_runs_uncertified_when_asked():
    step = fp.physics.DataGradient(fp.physics.Identity(), 3.0, strict=False)
    torch.testing.assert_close(step(0 * Y, Y), 3 * Y)
    assert not fp.AffineHullIteration([step]).certificate().guaranteed


def test_a_frozen_unrolled_solver_can_be_traced():
    layer = ops.AveragedNetwork(fp.spectral_norm(nn.Linear(4, 4)))
    solver = fp.freeze(fp.AffineHullIteration([PULL, layer], mode="unrolled", max_iter=3))
    with pytest.warns((torch.jit.TracerWarning, DeprecationWarning, FutureWarning)):
        traced = torch.jit.trace(solver, (Y, Y.clone()))
    torch.testing.assert_close(traced(Y, 2 * Y), solver(Y, 2 * Y))


def vectorised():
    solver = fp.AffineHullIteration([PULL])
    torch.autograd.functional.jacobian(lambda y: solver(Y, y), Y.clone(), vectorize=True)


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: fp.Learnable(torch.ones(2)), "one number"),
        (lambda: fp.GradientStep(torch.sin, lipschitz=torch.ones(2)), "lipschitz must be one"),
        (lambda: fp.GradientStep(torch.sin, lipschitz=None), "lipschitz must be a plain"),
        (lambda: hulls.Custom(nn.Parameter(torch.eye(2))), "no gradient"),
        (vectorised, "jacrev"),
    ],
)
def test_errors_name_the_cause(work, cause):
    with pytest.raises((TypeError, RuntimeError), match=cause):
        work()


def test_a_gradient_that_arrives_infinite_is_passed_on_without_blame():
    y = Y.clone().requires_grad_()
    fp.AffineHullIteration([lambda z, y: z / 2 + y])(Y, y).backward(torch.full_like(Y, torch.inf))
    assert not y.grad.isfinite().any()
