"""Poisson deblurring with total variation at 256², by `minimize` and by PyProximal.

Each is timed until it has closed all but `--gap` of the objective's gap. `minimize` gets no option
but that count of steps. PyProximal gets an FFT blur, a Poisson prox, and its best step sizes.
"""

import argparse
import functools
import warnings
from typing import Any

import numpy as np
import pylops
import pyproximal
import scipy.fft
import torch
from _timing import medians, report
from skimage import data

import torchfp as fp
from torchfp.operators import L1, Box

PHOTONS, WEIGHT, SIDE = 30, 0.2, 256
SIZE, EVERY = SIDE * SIDE, 10


def across(x: torch.Tensor) -> torch.Tensor:
    return x.diff(dim=3)


def down(x: torch.Tensor) -> torch.Tensor:
    return x.diff(dim=2)


def solver(**options: Any) -> fp.AffineHullIteration:
    likelihood = fp.noise.PoissonLikelihood()
    terms = [(likelihood, blur), (L1(WEIGHT), across), (L1(WEIGHT), down), Box(0.0)]
    return fp.splitting.minimize(terms, **options)


def objective(x: Any) -> float:
    x = torch.as_tensor(x).reshape(y.shape).double()
    variation = across(x).abs().sum() + down(x).abs().sum()
    return float((blur(x) - torch.xlogy(y, blur(x))).sum() + WEIGHT * variation)


class Stacked(pyproximal.ProxOperator):
    """The likelihood on the first rows, and the 1-norm on the others."""

    def __call__(self, v: Any) -> float:
        return 0.0

    def proxdual(self, v: Any, sigma: float) -> Any:
        found, first = np.clip(v, -WEIGHT, WEIGHT), v[:SIZE]
        found[:SIZE] = (first + 1 - np.sqrt((first - 1) ** 2 + 4 * sigma * counts)) / 2
        return found


def with_pyproximal(tau: float, steps: int, callback: Any = None) -> Any:
    def convolve(by: Any) -> Any:
        return lambda v: scipy.fft.irfft2(scipy.fft.rfft2(v.reshape(SIDE, SIDE)) * by).ravel()

    both = convolve(response), convolve(response.conj())
    gradient = pylops.Gradient((SIDE, SIDE), kind="forward", edge=False, dtype="float32")
    maps = [pylops.FunctionOperator(*both, SIZE, dtype="float32"), gradient]
    stack, box = pylops.VStack(maps, dtype="float32"), pyproximal.Box(0.0)
    solve, dual = pyproximal.optimization.primaldual.PrimalDual, Stacked(None, False)
    return solve(box, dual, stack, counts, tau, 1 / (8.1 * tau), niter=steps, callback=callback)


def steps_needed(values: list[float]) -> int:
    """From which on every tenth value is close enough."""
    far = [n for n, value in enumerate(values, 1) if not value - least <= enough]
    return EVERY * (max(far, default=0) + 1)


def their_steps(tau: float) -> int:
    seen: list[Any] = []
    with_pyproximal(tau, 800, lambda x: seen.append(objective(x) if len(seen) % EVERY == 9 else 0))
    return steps_needed(seen[EVERY - 1 :: EVERY])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gap", type=float, default=1e-4)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    warnings.simplefilter("ignore", fp.ConvergenceWarning)
    blur = fp.physics.Blur(fp.physics.gaussian_kernel(1.5))
    y = torch.poisson(PHOTONS * blur(torch.from_numpy(data.camera())[None, None, ::2, ::2] / 255))
    impulse = torch.zeros_like(y).index_put((torch.tensor(0),) * 4, torch.tensor(1.0))
    counts, response = y.numpy().ravel(), scipy.fft.rfft2(blur(impulse)[0, 0].numpy())
    least = objective(solver(tol=0, max_iter=2500)(y, y))
    enough, values = arguments.gap * (objective(y) - least), list[float]()

    def note(step: fp.Step) -> None:
        values.extend([objective(step.x)] if step.n % EVERY == EVERY - 1 else [])

    whole = solver().solve(y, y, callback=note)
    ours = steps_needed(values)
    theirs, tau = min((their_steps(tau), tau) for tau in (1.0, 1.4, 2.0, 2.8, 4.0))
    runs = {
        f"minimize, {ours} steps": functools.partial(solver(max_iter=ours), y, y),
        f"PyProximal, τ = {tau:g}, {theirs} steps": functools.partial(with_pyproximal, tau, theirs),
        f"minimize to its own tolerance, {int(whole.iterations)} steps": lambda: solver()(y, y),
    }
    report(medians(runs, 5))
