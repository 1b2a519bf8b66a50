"""Total variation under a blur, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import dense

import torchfp as fp
from torchfp.physics import Blur, Blur3d
from torchfp.priors import TotalVariation


def gradients(shape, weights):
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    found = []
    for axis, weight in enumerate(weights, 1):
        steps = np.diff(basis, axis=axis, append=basis.take([-1], axis))
        found.append(weight * steps.reshape(len(basis), -1).T)
    return found


@pytest.mark.parametrize("boundary", ["circular", "open"])
@pytest.mark.parametrize(
    ("shape", "spacing"), [((7, 6), None), ((1, 5), None), ((3, 4, 4), (2, 1, 1))]
)
def test_it_finds_the_minimum(shape, spacing, boundary):
    torch.manual_seed(0)
    kernel = torch.rand((2, 3, 2)[-len(shape) :], dtype=torch.float64)
    blur = (Blur if len(shape) == 2 else Blur3d)(kernel / kernel.sum(), boundary)
    y = torch.rand(1, 1, *shape, dtype=torch.float64)
    options = {"tol": 1e-9, "max_iter": 50_000, "spacing": spacing}
    solution = fp.restore(y, blur, model=TotalVariation(0.02), **options)
    scene, x = solution.state[0], solution.x
    # The state is in the solver's units, which its frame and the result give away.
    slope, offset = np.polyfit(blur.prepared(y).frame(scene).flatten(), x.flatten(), 1)
    weights = [1 / side for side in spacing or (1, 1)]
    matrix, u = dense(blur.prepared(y), scene).numpy(), cp.Variable(scene.numel())
    field = cp.vstack([part @ u for part in gradients(scene.shape[2:], weights)])
    objective = cp.sum_squares(matrix @ u - y.flatten().numpy()) / 2
    objective += 0.02 * cp.sum(cp.norm(field, 2, axis=0))
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    u.value = slope * scene.flatten().numpy() + offset
    assert objective.value == pytest.approx(best, abs=1e-6)
