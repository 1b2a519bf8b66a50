"""Every derivative that PyTorch can take of an equilibrium, against dense solves."""

import functools

import pytest
import torch
from helpers import Cell
from torch import func
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torchfp as fp
from torchfp.operators import AveragedNetwork

pytestmark = [
    pytest.mark.usefixtures("double"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]


def cell(z, w, y):
    return torch.tanh(z @ w + y)


def ours(w, y, **options):
    solver = fp.AffineHullIteration(
        [fp.Averaged(lambda z, y: cell(z, w, y), 0.9)], tol=1e-13, **options
    )
    return solver(torch.zeros(y.shape), y)


def newton(w, y):
    """Dense Newton steps, whose derivatives of every order converge to the fixed point's."""
    z = torch.zeros(y.shape)
    for _ in range(9):
        image = cell(z, w, y)
        jacobian = (1 - image**2)[..., None] * w.mT
        z = z + ((torch.eye(len(w)) - jacobian).inverse() @ (image - z)[..., None])[..., 0]
    return z


def loss(solve):
    return lambda w, y: solve(w, y).pow(3).sum()


def with_duals(solve, w, y):
    with forward_ad.dual_level(), torch.no_grad():
        duals = forward_ad.make_dual(w, w.flip(0)), forward_ad.make_dual(y, y.cos())
        return forward_ad.unpack_dual(solve(*duals)).tangent


def backward(times):
    def run(solve, w, y):
        w, y = w.clone().requires_grad_(), y.clone().requires_grad_()
        scaled = 1.5 * y  # no leaf
        value = loss(solve)(w, scaled)
        for _ in range(times - 1):
            value = sum(
                g.square().sum() for g in torch.autograd.grad(value, (w, scaled), create_graph=True)
            )
        return torch.autograd.grad(value, (w, y))

    return run


def through_a_map(solve, w, y):
    w = w.clone().requires_grad_()
    return torch.autograd.grad(
        func.vmap(loss(solve), (0, None))(torch.stack([w, -w / 2]), y).sum(), w
    )


def meta_step(solve, w, y):
    def adapted(w, y):
        return loss(solve)(w - 0.01 * func.grad(loss(solve))(w, y), y.flip(1))

    return func.grad(lambda w: func.vmap(adapted, (None, 0))(w, y[:, None]).sum())(w)


TRANSFORMS = {
    "grad": lambda s, w, y: func.grad(loss(s), (0, 1))(w, y),
    "jacrev": lambda s, w, y: func.jacrev(s, (0, 1))(w, y),
    "jacfwd": lambda s, w, y: func.jacfwd(s, (0, 1))(w, y),
    "jvp": lambda s, w, y: func.jvp(s, (w, y), (w.flip(0), y.cos())),
    "vmap of data": lambda s, w, y: func.vmap(s, (None, 0))(w, torch.stack([y, 9 * y, 0 * y])),
    "vmap of weights": lambda s, w, y: func.vmap(s, (0, None))(torch.stack([w, w / 9]), y),
    "per-sample gradients": lambda s, w, y: func.vmap(func.grad(loss(s)), (None, 0))(w, y[:, None]),
    "hessian": lambda s, w, y: func.hessian(loss(s))(w, y),
    "jacrev twice": lambda s, w, y: func.jacrev(func.jacrev(loss(s), 1))(w, y),
    "jacfwd twice": lambda s, w, y: func.jacfwd(func.jacfwd(loss(s), 1))(w, y),
    "jacrev of jacfwd": lambda s, w, y: func.jacrev(func.jacfwd(loss(s), 1))(w, y),
    "dual numbers": with_duals,
    "double backward": backward(2),
    "triple backward": backward(3),
    "backward through vmap": through_a_map,
    "meta-learning": meta_step,
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_each_transform_agrees_with_dense_solves(name):
    w, y = 0.25 * torch.randn(3, 3), torch.randn(2, 3)
    found, wanted = (TRANSFORMS[name](solve, w, y) for solve in (ours, newton))
    torch.testing.assert_close(found, wanted, atol=1e-8, rtol=1e-7)


@pytest.mark.parametrize("wrap", [lambda c: AveragedNetwork(c, 0.9), lambda c: fp.Averaged(c, 0.9)])
def test_a_modules_weights_get_second_derivatives_and_functional_gradients(wrap):
    layer, y, found = wrap(Cell()), torch.randn(3, 4, requires_grad=True), []
    for mode in ("equilibrium", "unrolled"):
        solver = fp.AffineHullIteration(
            [layer], fp.hulls.Memoryless(), mode=mode, tol=1e-13, max_iter=70
        )
        weights = {n: w for n, w in solver.named_parameters() if "mix" in n}
        (slope,) = torch.autograd.grad(
            solver(0 * y.detach(), y).square().sum(), y, create_graph=True
        )

        def energy(weights, y, solver=solver):
            return func.functional_call(solver, weights, (torch.zeros(1, 4), y)).square().sum()

        each = func.vmap(func.grad(energy), (None, 0))(weights, y.detach()[:, None])
        found.append((torch.autograd.grad(slope.square().sum(), list(weights.values())), each))
    torch.testing.assert_close(*found)


def test_a_solver_inside_a_cell_is_differentiated_twice():
    def nested(solve):
        def outer(w, y):
            layer = fp.Averaged(lambda z: solve(w, y + z) / 4, 0.9)
            return fp.AffineHullIteration([layer], tol=1e-11)(torch.zeros(1, 2))

        return outer

    w, y = 0.2 * torch.randn(2, 2), torch.randn(1, 2)
    torch.testing.assert_close(
        *(backward(2)(nested(s), w, y) for s in (ours, newton)), atol=1e-7, rtol=0
    )


@pytest.mark.filterwarnings("ignore::torchfp.ConvergenceWarning")
def test_second_derivatives_keep_no_more_for_more_steps():
    def kept(steps):
        w, y = (0.2 * torch.ones(3, 3)).requires_grad_(), torch.ones(2, 3)
        z = fp.AffineHullIteration([lambda z: cell(z, w, y)], tol=0, max_iter=steps)(0 * y)
        seen, pending = set(), [torch.autograd.grad(z.sum(), w, create_graph=True)[0].grad_fn]
        while pending:
            if (node := pending.pop()) is not None and node not in seen:
                seen.add(node)
                pending += [following for following, _ in node.next_functions]
        return len(seen)

    assert kept(3) == kept(30) > 0


def test_a_tensor_that_is_hidden_from_a_second_derivative_is_named():
    w, cache = torch.tensor(0.3, requires_grad=True), {}

    def lazy(z):
        if torch.is_grad_enabled() and "w" not in cache:
            cache["w"] = w.sin()
        return cache.get("w", w.sin()) * z + 1

    z = fp.AffineHullIteration([lazy])(torch.zeros(1, 1))
    with pytest.raises(RuntimeError, match="hidden"):
        torch.autograd.grad(z.sum(), w, create_graph=True)


@pytest.mark.parametrize("model", ["tv", "guided", "convex"])
def test_restore_under_transforms(model):
    y, blur = torch.rand(2, 1, 1, 6, 6), fp.physics.Blur(torch.tensor([[0.7, 0.2], [0.1, 0.0]]))

    def run(y):
        return fp.restore(y, blur, 0.05, model=model, tol=1e-9, max_iter=5000).x

    direction, weights = torch.randn(2, *y[0].shape)
    point = y[0].clone().requires_grad_()
    (wanted,) = torch.autograd.grad(run(point), point, weights)
    torch.testing.assert_close(
        func.grad(lambda y: (run(y) * weights).sum())(y[0]), wanted, atol=1e-5, rtol=0
    )
    tangent = func.jvp(run, (y[0],), (direction,))[1]
    assert float((tangent * weights).sum()) == pytest.approx(
        float((wanted * direction).sum()), abs=1e-4
    )
    torch.testing.assert_close(
        func.vmap(run)(y), torch.stack([run(one) for one in y]), atol=1e-5, rtol=0
    )


def test_a_step_that_has_changed_since_its_solve_is_never_differentiated_wrongly():
    def total(w):
        found = 0
        for y in torch.tensor([0.1, 3.0]):
            solver = fp.AffineHullIteration([lambda z: torch.tanh(w * z + y)], tol=1e-12)  # noqa: B023
            found = found + solver(torch.zeros(1, 1)).sum()
        return found

    w = torch.tensor(0.5, requires_grad=True)
    slope = (total(w + 1e-6) - total(w - 1e-6)).detach() / 2e-6
    torch.testing.assert_close(
        torch.autograd.grad(checkpoint(total, w, use_reentrant=False), w)[0],
        slope,
        atol=1e-5,
        rtol=0,
    )
    for derivative in (
        func.grad(total),
        lambda w: torch.autograd.grad(total(w), w, create_graph=True),
    ):
        with pytest.raises(RuntimeError, match="no longer give"):
            derivative(w)


@pytest.mark.parametrize("name", ["grad", "jvp", "double backward"])
@pytest.mark.parametrize("kind", ["primal-dual", "energy", "variation"])
def test_steps_that_take_derivatives_themselves(kind, name):
    def solve(w, y, **options):
        y, data = (y @ w)[None], fp.operators.SquaredL2(1.0, center="data")
        if kind == "primal-dual":
            solver = fp.splitting.primal_dual(
                data, fp.operators.SquaredL2(0.3), lambda x: x.diff(), norm=2.0, **options
            )
        elif kind == "energy":
            slope = func.grad(lambda z, y: (z - y).square().sum() / 2 + z.cos().sum() / 4)
            solver = fp.AffineHullIteration(
                [fp.GradientStep(lambda z, y: slope(z, y), lipschitz=1.25)], **options
            )
        else:
            y, prior = y[None], fp.priors.TotalVariation(0.02, accuracy=1e-8)
            solver = fp.AffineHullIteration([data, prior], **options)
        return solver(torch.zeros(y.shape), y)

    w, y = torch.randn(3, 3), torch.randn(2, 3)
    found, wanted = (
        TRANSFORMS[name](functools.partial(solve, **options), w, y)
        for options in (
            {"tol": 1e-10},
            {
                "mode": "unrolled",
                "max_iter": 70 if kind == "primal-dual" else 26,
                "hull": fp.hulls.Memoryless(),
            },
        )
    )
    torch.testing.assert_close(found, wanted, atol=1e-4, rtol=1e-4)
