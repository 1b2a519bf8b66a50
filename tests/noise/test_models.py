import cvxpy as cp
import pytest
import torch

import torchfp as fp
from torchfp import noise


@pytest.mark.parametrize(
    "model",
    [
        noise.Gaussian(0.3),
        noise.Gaussian(torch.tensor([0.1, 2.0])),
        noise.PoissonGaussian(2.0, 3.0, 10.0),
    ],
)
def test_simulations_have_the_models_mean_and_variance(model):
    signal = torch.full((2, 1, 200, 200), 50.0)
    error = model.simulate(signal, torch.Generator().manual_seed(1)) - signal
    ratio = error / model.deviation(signal)
    assert ratio.mean((1, 2, 3)).abs().max() < 0.02
    assert (ratio.std((1, 2, 3)) - 1).abs().max() < 0.02
    assert torch.equal(error, model.simulate(signal, torch.Generator().manual_seed(1)) - signal)


@pytest.mark.usefixtures("double")
def test_the_poisson_likelihood_under_a_blur_agrees_with_cvxpy():
    matrix = torch.rand(12, 6) / 3
    counts = torch.poisson(matrix @ (10 * torch.rand(6)))
    solver = fp.splitting.primal_dual(
        fp.operators.Box(5.0),
        noise.PoissonLikelihood(2.0, 5.0),
        lambda x: x @ matrix.T,
        norm=float(matrix.norm()),
        max_iter=20_000,
        tol=1e-9,
    )
    x, u = solver(torch.full((1, 6), 20.0), (5 + 2 * counts)[None]), cp.Variable(6)
    rate = (matrix.numpy() @ u - 5) / 2
    objective = cp.sum(rate) - counts.numpy() @ cp.log(rate)
    best, u.value = cp.Problem(cp.Minimize(objective), [u >= 5]).solve(cp.CLARABEL), x[0].numpy()
    assert objective.value == pytest.approx(best, abs=1e-4)
