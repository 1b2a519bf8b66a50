"""Intermediate answers, warm starts, callbacks, mixed precision and comparisons."""

import pytest
import torch
from helpers import photo
from torch import nn

import torchfp as fp
from torchfp import hulls
from torchfp._support import _precision

WEIGHT = 0.9 * torch.linalg.qr(torch.randn(6, 6, generator=torch.Generator().manual_seed(0))).Q
Y = torch.randn(3, 6, generator=torch.Generator().manual_seed(1)) / 4
X0 = torch.zeros_like(Y)


def cell(z, y):
    return torch.tanh(z @ WEIGHT.to(z) + y)


def solver(**options):
    return fp.AffineHullIteration([fp.Averaged(cell, None, contraction=0.9)], **options)


def gradient(x, y):
    return torch.autograd.grad(x.square().sum(), y, retain_graph=True)[0]


@pytest.mark.parametrize("mode", ["unrolled", "equilibrium"])
def test_iterates_are_those_of_the_literal_recursion(mode):
    y, z = Y.clone().requires_grad_(), X0
    options = {"max_iter": 4} if mode == "unrolled" else {}
    found = solver(hull=hulls.Memoryless(), mode=mode, keep_iterates=True, **options).solve(X0, y)
    assert len(found.iterates) == found.iterations.max()
    assert found.iterates[-1] is found.x
    for iterate in found.iterates[:3]:
        z = cell(z, y)
        torch.testing.assert_close(iterate, z)
        if mode == "unrolled":
            torch.testing.assert_close(gradient(iterate, y), gradient(z, y))
        else:
            wanted = torch.autograd.grad(cell(z.detach(), y), y, 2 * z.detach())[0]
            torch.testing.assert_close(gradient(iterate, y), wanted)


def test_a_splitting_method_keeps_and_shows_answers_and_not_shadows():
    parts = fp.operators.Box(0.0, 0.1), fp.operators.SquaredL2(1.0, "data")
    steps, method = [], fp.splitting.douglas_rachford(*parts, keep_iterates=True)
    found = method.solve(X0, Y, callback=steps.append)
    torch.testing.assert_close([step.x for step in steps], list(found.iterates))
    torch.testing.assert_close(found.x, Y.clamp(0, 0.1), atol=1e-4, rtol=0)
    assert not torch.allclose(found.x, found.state, atol=1e-2)


def test_a_solution_is_a_warm_start():
    earlier = solver().solve(X0, Y)
    assert solver().solve(earlier, Y).iterations.max() <= 3
    assert solver().solve(earlier, 1.001 * Y).iterations.max() < earlier.iterations.max()


def test_the_adjoint_takes_the_hull_that_it_is_given():
    y, steps = Y.double().requires_grad_(), []
    for hull in (hulls.Window([0.5, 0.5]), hulls.Anderson(6)):
        found = solver(tol=1e-10, gradient=fp.gradients.Implicit(hull=hull)).solve(X0.double(), y)
        z = X0.double()
        for _ in range(300):
            z = cell(z, y)
        torch.testing.assert_close(gradient(found.x, y), gradient(z, y))
        steps.append(found.backward.iterations.max())
    assert steps[0] > 2 * steps[1]


def test_several_callbacks_see_each_step_with_its_residuals():
    history, steps = fp.monitoring.History(), []
    solver(hull=hulls.Memoryless()).solve(X0, Y, callback=[history, steps.append])
    assert len(history.residuals) == len(steps)
    moved = (steps[1].x - steps[0].x).norm(dim=1)
    torch.testing.assert_close(steps[1].absolute_residual, moved)
    torch.testing.assert_close(steps[1].residual, moved / steps[1].x.norm(dim=1))
    assert not any(step.safeguarded.any() for step in steps)


def test_a_step_says_when_the_safeguard_acted():
    def run(hull):
        steps, flat = [], fp.GradientStep(lambda x: torch.sigmoid(x) - 0.01, lipschitz=0.25)
        options = {"mode": "unrolled", "max_iter": 40}
        fp.AffineHullIteration([flat], hull, **options).solve(X0 + 30, callback=steps.append)
        return steps

    guarded, free = run(hulls.Anderson(2)), run(hulls.Anderson(2, safeguard=False))
    parted = next(a.n for a, b in zip(guarded, free, strict=True) if not torch.allclose(a.x, b.x))
    assert [bool(step.safeguarded.any()) for step in guarded].index(True) == parted


def test_restore_shows_its_callbacks_pictures():
    steps, y = [], 255 * photo(16)
    found = fp.restore(y, sigma=0.08, model="tv", data_range=255, callback=[steps.append])
    torch.testing.assert_close(steps[-1].x, found.x, atol=1e-2, rtol=0)


def test_mixed_precision_ends_in_full_precision_within_its_bound(monkeypatch):
    monkeypatch.setattr(_precision, "has_fast_bfloat16", lambda device: True)
    coarse, steps = [], []
    layer = fp.Averaged(
        lambda z, y: coarse.append(torch.is_autocast_enabled("cpu")) or cell(z, y), None, False, 0.9
    )
    mixed = fp.AffineHullIteration([layer], precision="mixed")
    found = mixed.solve(X0, Y, callback=steps.append)
    exact = solver(tol=1e-12)(X0.double(), Y.double())
    assert sum(coarse) >= 3
    assert not any(coarse[-5:])
    assert [step.n for step in steps] == list(range(found.iterations.max()))
    assert ((found.x - exact).norm(dim=1) <= found.error_bound).all()
    assert (found.error_bound < 1.5 * mixed.tol * exact.norm(dim=1) / (1 - 0.9)).all()
    with pytest.raises(ValueError, match="unrolled"):
        solver(mode="unrolled", precision="mixed")


def test_a_comparison_has_each_solvers_own_figures(tmp_path):
    solvers = [solver(hull=hulls.Anderson()), solver(hull=hulls.Cesaro(), max_iter=9)]
    found = fp.monitoring.compare(solvers, X0, Y)
    steps = int(solvers[0].solve(X0, Y).iterations.max())
    _, fast, slow = (line.split() for line in str(found).splitlines())
    assert (fast[-5], *fast[-3:-1]) == (str(steps), "3/3", "yes")
    assert (slow[-5], *slow[-3:-1]) == ("9", "0/3", "no")
    assert [len(line.get_xdata()) for line in found.plot().axes[0].lines] == [steps, 9]


def test_check_names_the_layer_that_breaks_the_contract():
    solver().check(X0, Y)
    fp.AffineHullIteration([nn.Dropout()]).check(Y)
    fp.AffineHullIteration([lambda z: z.roll(1, 0)], batched=False).check(Y)
    with pytest.raises(ValueError, match=r"layer 1 .* one row"):
        fp.AffineHullIteration([torch.tanh, lambda z: z - z.mean(0)]).check(Y)
    with pytest.raises(ValueError, match=r"layer 0 .* another result"):
        fp.AffineHullIteration([lambda z: z + torch.rand_like(z)]).check(Y)


def test_iterates_end_with_the_last_sample_however_seldom_the_test_is_read():
    often, seldom = (solver(keep_iterates=True, check_every=n).solve(X0, Y) for n in (1, 16))
    torch.testing.assert_close(seldom.iterates, often.iterates)


def test_mixed_precision_survives_a_bad_sample_and_layers_that_refuse_it(monkeypatch):
    monkeypatch.setattr(_precision, "has_fast_bfloat16", lambda device: True)
    y, steps = Y.index_fill(0, torch.tensor(0), torch.nan), []
    with pytest.warns(fp.ConvergenceWarning, match="NaN"):
        found = solver(precision="mixed").solve(X0, y, callback=steps.append)
    assert found.converged.tolist() == [False, True, True]
    assert [step.n for step in steps] == list(range(len(steps)))
    layers = [lambda z, y: z.lerp(torch.tanh(z @ WEIGHT), 0.5) / 2 + y]
    with pytest.warns(UserWarning, match="no effect"):
        x = fp.AffineHullIteration(layers, precision="mixed")(X0, Y)
    torch.testing.assert_close(x, layers[0](x, Y), atol=1e-4, rtol=0)


def test_a_comparison_takes_layers_that_couple_the_samples():
    ring = fp.AffineHullIteration([lambda z, y: z.roll(1, 0) / 2 + y])
    found = fp.monitoring.compare([ring], X0, Y)
    (curve,), (solution,) = found.residuals.values(), found.solutions.values()
    assert len(curve) == solution.iterations.max()


def test_an_empty_batch_gives_an_empty_answer():
    assert solver(keep_iterates=True).solve(X0[:0], Y[:0]).x.shape == (0, 6)
