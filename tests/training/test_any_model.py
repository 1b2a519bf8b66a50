"""`fp.train` on a user's own modules, datasets, physics and noise."""

import random

import numpy as np
import pytest
import torch
from helpers import events, photo, tiny
from torch import nn
from torch.utils.data import Dataset, TensorDataset

import torchfp as fp

CLEAN = torch.cat(
    [photo(16, top=top, left=left) for top in (60, 110, 160) for left in (170, 210, 250)]
)
BLUR = fp.physics.Blur(fp.physics.gaussian_kernel(0.7))


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        self.hidden = fp.spectral_norm(nn.Conv2d(4, 4, 3, padding=1), 0.7)
        self.inject = nn.Conv2d(1, 4, 3, padding=1)

    def forward(self, z, y):
        return torch.tanh(self.hidden(z) + self.inject(y))


class Own(nn.Module):
    def __init__(self):
        super().__init__()
        self.solver = fp.AffineHullIteration([fp.operators.AveragedNetwork(Cell())], tol=1e-3)
        self.head = nn.Sequential(nn.BatchNorm2d(4), nn.Dropout(0.1), nn.Conv2d(4, 1, 1))

    def forward(self, y, physics):
        x = physics.adjoint(y)
        return x + 0.1 * self.head(self.solver(x.new_zeros(len(x), 4, *x.shape[2:]), x))


class Augmented(Dataset):
    def __len__(self):
        return len(CLEAN)

    def __getitem__(self, index):
        return (
            CLEAN[index] * random.uniform(0.8, 1) + 0.01 * np.random.rand() + 0.01 * torch.rand(())
        )


def run(out, steps, seed=0, **options):
    torch.manual_seed(seed)
    options["device"] = "cpu"  # where runs repeat bit for bit
    return fp.train(Own(), Augmented(), out, steps, BLUR, fp.noise.PoissonGaussian(0.01), **options)


def test_a_users_model_resumes_exactly_with_any_number_of_workers(tmp_path):
    whole = run(tmp_path / "whole", 7, workers=0)
    run(tmp_path / "parts", 3, workers=2)
    parts = run(tmp_path / "parts", 7, seed=9, resume=True, workers=1)
    torch.testing.assert_close(parts.state_dict(), whole.state_dict(), atol=0, rtol=0)
    torch.testing.assert_close(
        fp.load(tmp_path / "parts", into=Own()).state_dict(), whole.state_dict()
    )
    logged = events(tmp_path / "parts/logs")
    for tag in (
        "loss",
        "forward_iterations",
        "backward_iterations",
        "final_residual",
        "converged",
        "gradient_norm",
    ):
        assert [event.step for event in logged.Scalars(f"train/{tag}")] == list(range(1, 8))
    assert [event.step for event in logged.Scalars("train/error_bound")] == [1]
    assert logged.Scalars("norm_bound/solver.layers.0.network.hidden")[-1].value == pytest.approx(
        0.7
    )
    with pytest.raises(ValueError, match="your own Own"):
        fp.load(tmp_path / "parts")
    with pytest.raises(ValueError, match="do not match Linear"):
        fp.load(tmp_path / "parts", into=nn.Linear(2, 2))
    with pytest.raises(ValueError, match="batch = 2"):
        run(tmp_path / "parts", 9, resume=True, batch=2)


def test_noisy_targets_teach_a_prior_to_denoise(tmp_path):
    y, target = (CLEAN + 0.1 * torch.randn_like(CLEAN) for _ in range(2))
    model = fp.priors.AveragedDenoiser(size=5, layers=1)
    before = fp.psnr(model(y, 0.1), CLEAN).mean()
    fp.train(
        model,
        TensorDataset(y, target),
        tmp_path,
        30,
        noise=fp.noise.Gaussian(0.1),
        learning_rate=0.1,
    )
    assert fp.psnr(fp.load(tmp_path)(y, 0.1), CLEAN).mean() > before + 0.2


@pytest.mark.parametrize("mode", ["unrolled", "equilibrium"])
@pytest.mark.parametrize("kind", ["averaged", "pulled"])
def test_a_prior_trains_through_restore_on_a_given_physics(tmp_path, kind, mode):
    model = tiny(kind)
    before = model.task_settings.detach().clone()
    fp.train(model, TensorDataset(CLEAN), tmp_path, 2, BLUR, mode=mode, max_iter=4, batch=2)
    assert (model.task_settings.cpu() != before).any(1).tolist() == [True, False, False, False]
    assert events(tmp_path / "logs").Scalars("train/forward_iterations")[0].value <= 4


def test_steps_read_the_device_only_to_check_convergence(tmp_path, monkeypatch):
    counts = []
    for name in ("tolist", "item", "__float__", "__bool__"):
        real = getattr(torch.Tensor, name)
        monkeypatch.setattr(
            torch.Tensor,
            name,
            lambda t, real=real: (counts.append(t.grad_fn is None and t.dim()), real(t))[1],
        )
    monkeypatch.setattr(
        torch.optim.Adam, "step", lambda self: None
    )  # it reads its counts on the host
    totals = []
    for steps in (2, 12):
        counts.clear()
        model = fp.priors.AveragedDenoiser(size=5, layers=1)
        fp.train(
            model,
            TensorDataset(CLEAN),
            tmp_path / str(steps),
            steps,
            BLUR,
            mode="unrolled",
            max_iter=2,
            workers=1,
        )
        totals.append(len(counts))
    assert abs(totals[1] - totals[0]) < 10


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (TensorDataset(CLEAN[:1]), ValueError, "two examples"),
        ([(image, 3) for image in CLEAN], TypeError, "a clean image, or a"),
        ([image[:, : 8 + i] for i, image in enumerate(CLEAN)], ValueError, "differ in size"),
        (iter(CLEAN), TypeError, "a length and indexing"),
    ],
)
def test_bad_data_is_named(tmp_path, data, error, message):
    with pytest.raises(error, match=message):
        fp.train(nn.Conv2d(1, 1, 1), data, tmp_path, 2)
