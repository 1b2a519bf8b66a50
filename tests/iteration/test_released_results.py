"""The iterates and gradients of every hull, against those that version 1.2.0 gave."""

from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

import torchfp as fp
from torchfp import hulls

RECORDED = Path(__file__).parents[1] / "fixtures/iterates-1.2.0.safetensors"
STEPS = 24


class Anchored(hulls.Hull):
    def start(self, x0, alpha):
        return lambda n, x, residual, size: x + (x0 - x) / (n + 1.0) ** 8


HULLS = {
    "default": lambda: None,
    "memoryless": hulls.Memoryless,
    "window": lambda: hulls.Window([0.5, 0.3, 0.2]),
    "segmenting": lambda: hulls.Segmenting(fp.Learnable(0.6)),
    "cesaro": hulls.Cesaro,
    "inertial": lambda: hulls.Inertial(fp.Learnable(0.7)),
    "plain inertial": lambda: hulls.Inertial(0.2, safeguard=False),
    "nesterov": hulls.Nesterov,
    "plain nesterov": lambda: hulls.Nesterov(safeguard=False),
    "anderson": lambda: hulls.Anderson(2),
    "long anderson": hulls.Anderson,
    "plain anderson": lambda: hulls.Anderson(3, safeguard=False),
    "custom": lambda: hulls.Custom(lambda n: [0.25, 0.75] if n else [1.0], memory=2),
    "own": Anchored,
}


def scrambled(*shape, seed):
    """Values in [−1, 1] that depend on no random generator."""
    places = torch.arange(torch.Size(shape).numel(), dtype=torch.float64) + 100 * seed
    return places.square().sin().reshape(shape)


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        turn = torch.linalg.qr(scrambled(8, 8, seed=1)).Q
        self.weight = nn.Parameter(0.75 * (turn * torch.linspace(0.2, 1, 8)) @ turn.T + 0.2 * turn)

    def forward(self, z, y):
        return torch.tanh(z @ self.weight + y)


def smooth():
    return [fp.Averaged(Cell(), 0.975, contraction=0.95)], 0.1 * scrambled(2, 8, seed=2)


def lasso():
    matrix = scrambled(10, 8, seed=3) * torch.linspace(0.2, 1, 8, dtype=torch.float64)
    largest = float(torch.linalg.matrix_norm(matrix, 2)) ** 2
    step = fp.GradientStep(
        lambda x, y: (x @ matrix.T - y) @ matrix, fp.Learnable(0.9 / largest), lipschitz=largest
    )
    return [step, fp.operators.L1(0.1, step_size=1 / largest)], scrambled(2, 10, seed=4)


def results(problem, hull, mode):
    layers, y = problem()
    unrolled = mode == "unrolled"
    solver = fp.AffineHullIteration(
        layers, HULLS[hull](), mode=mode, max_iter=STEPS if unrolled else 1500, tol=1e-11
    ).double()
    x0, iterates = scrambled(2, 8, seed=5).requires_grad_(unrolled), []
    x = solver.solve(x0, y.requires_grad_(), callback=lambda step: iterates.append(step.state)).x
    inputs = [y, *solver.parameters(), *[x0] * unrolled]
    loss = (x * scrambled(2, 8, seed=6)).sum()
    gradients = torch.autograd.grad(loss, inputs, materialize_grads=True)
    return {
        "iterates": torch.stack(iterates[: STEPS if unrolled else 8]),
        "answer": x.detach(),
        "gradients": torch.cat([gradient.flatten() for gradient in gradients]),
    }


@pytest.mark.filterwarnings("ignore::torchfp.ConvergenceWarning")  # the slowest run out of steps
@pytest.mark.usefixtures("double")
@pytest.mark.parametrize("mode", ["unrolled", "equilibrium"])
@pytest.mark.parametrize("hull", HULLS)
@pytest.mark.parametrize("problem", [smooth, lasso])
def test_a_solve_gives_what_the_release_gave(problem, hull, mode):
    recorded = safetensors.torch.load_file(RECORDED)
    each = results(problem, hull, mode)
    if mode == "equilibrium" and hull in ("default", "anderson", "long anderson"):
        del each["iterates"]  # a guarded Anderson hull takes another way to the same fixed point
    for name, found in each.items():
        wanted = recorded[f"{problem.__name__}/{hull}/{mode}/{name}"]
        torch.testing.assert_close(found, wanted, atol=1e-7, rtol=1e-6, msg=f"{name}: {{}}".format)
