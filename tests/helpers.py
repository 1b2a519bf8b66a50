"""Small problems with known answers. Importing them needs only the library's own packages."""

import math
import runpy
import socket
from pathlib import Path

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchfp as fp
from torchfp.cli import main
from torchfp.imaging.choice import choose_prior
from torchfp.imaging.restoration.formulations import Formulations
from torchfp.imaging.restoration.pipeline import weigh
from torchfp.imaging.restoration.plan import Options, Plan
from torchfp.imaging.restoration.solve import Context, TileSolve


def rotation(angle, alpha=0.5):
    """An α-averaged rotation about (1, 2)."""
    c, s = math.cos(angle), math.sin(angle)

    def turn(x):
        centre = x.new_tensor([1.0, 2.0])
        return x + alpha * ((x - centre) @ x.new_tensor([[c, s], [-s, c]]) + centre - x)

    return fp.Averaged(turn, alpha)


def random_averaged(size, alpha, generator, fixed=None):
    """A nonlinear α-averaged operator that fixes `fixed`, and its plain function."""
    left, right = torch.linalg.qr(torch.randn(2, size, size, generator=generator)).Q
    fixed = torch.zeros(size) if fixed is None else fixed

    def fn(x):
        return x + alpha * (
            torch.nn.functional.leaky_relu((x - fixed) @ left, 0.8) @ right + fixed - x
        )

    return fp.Averaged(fn, alpha), fn


class Cell(nn.Module):
    def __init__(self, p=0.0):
        super().__init__()
        self.mix, self.drop = fp.spectral_norm(nn.Linear(4, 4), 0.4), nn.Dropout(p)

    def forward(self, z, y, shift=0.0):
        return self.drop(torch.tanh(self.mix(z) + y + shift))


def lasso(rows=12, columns=20, weight=0.3, batch=2):
    matrix, y = torch.randn(rows, columns) / rows**0.5, torch.randn(batch, rows)
    lipschitz = float(torch.linalg.matrix_norm(matrix, 2)) ** 2
    step = fp.GradientStep(lambda x, y: (x @ matrix.T - y) @ matrix, lipschitz=lipschitz)
    return matrix, y, step, fp.operators.L1(weight, step_size=1 / lipschitz)


def dense(fn, x):
    """The matrix of a linear `fn` on single samples like `x`."""
    basis = torch.eye(x[0].numel(), dtype=x.dtype).reshape(-1, *x.shape[1:])
    return torch.stack([fn(vector[None]).flatten() for vector in basis], 1)


def photo(side=64, colour=False, top=60, left=170):
    from skimage import data

    pixels = data.astronaut() if colour else data.camera()[..., None]
    crop = np.ascontiguousarray(pixels[top : top + side, left : left + side])
    return torch.from_numpy(crop).permute(2, 0, 1)[None].to(torch.get_default_dtype()) / 255


def tiny(kind, channels=1):
    """A small denoiser with weights well away from their start."""
    model = {
        "guided": lambda: fp.priors.GuidedDenoiser(channels, 5, (4, 4, 4), guide_steps=2),
        "pulled": lambda: fp.priors.GuidedDenoiser(
            channels, 5, (4, 4, 4), 2, blocks=(2, 1, 1), pull=0.1
        ),
        "convex": lambda: fp.priors.ConvexDenoiser(channels, 5, softness=0.2),
        "averaged": lambda: fp.priors.AveragedDenoiser(channels, 5, layers=2),
        "stable": lambda: fp.priors.StableDenoiser(channels, 5, 2, groups=4, dilations=(1, 2)),
    }[kind]()
    with torch.no_grad():
        for weight in model.parameters():
            weight.add_(0.03 * torch.randn_like(weight))
    return model


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def total_variation(u):
    """Isotropic Neumann total variation of a CVXPY matrix."""
    import cvxpy as cp

    down = cp.vstack([cp.diff(u, axis=0), np.zeros((1, u.shape[1]))])
    right = cp.hstack([cp.diff(u, axis=1), np.zeros((u.shape[0], 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(right, "C")]), axis=0))


def command(capsys, *arguments):
    """Run the command line in this process: (exit code, stdout, stderr)."""
    try:
        code = main([str(argument) for argument in arguments])
    except SystemExit as stop:
        code = stop.code
    return code, *capsys.readouterr()


def pixels(side=32, colour=False, dtype=np.uint8, white=255, sigma=0.0):
    """A photograph as a file would hold it."""
    image = photo(side, colour)[0].permute(1, 2, 0).squeeze(2).double()
    values = (image + sigma * torch.randn_like(image)).numpy() * white
    return (values if np.dtype(dtype).kind == "f" else values.clip(0, white).round()).astype(dtype)


def operator_for(y, physics, model, sigma):
    """The operator that `restore` iterates, and its first guess."""
    prior, noise = choose_prior(model, physics.blank(y)), fp.noise.Gaussian(sigma)
    options = Options(max_iter=1, mode="unrolled", reads=False)
    plan = Plan(prior, physics, options, noise, as_sigma=True, data_range=None)
    measurement, guess = weigh(plan, y, noise, None), physics.first_guess(y)
    context = Context(plan, measurement, physics, guess)
    problem = TileSolve(measurement, physics, context, guess).problem()
    return prior.method(Formulations(problem)).operator, problem.start


def noisy(clean, sigma):
    return clean + sigma * torch.randn_like(clean)


def script(name):
    """The names that a file of `scripts/` defines."""
    return runpy.run_path(str(Path(__file__).parents[1] / "scripts" / name))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
