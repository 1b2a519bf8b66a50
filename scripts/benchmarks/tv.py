"""Total-variation deblurring to 1e-3 relative error, against deepinv and pyproximal.

Peers get the FFT prox of the data term, their best step size, and a step count found beforehand.
torchfp gets the loosest tolerance that reaches that error, and is timed at its default too.
"""

import functools
from collections.abc import Callable
from typing import Any

import deepinv as dinv
import numpy as np
import pylops
import pyproximal
import scipy.fft
import torch
from _bench import options, problem
from _timing import medians, report

import torchfp as fp

WEIGHT, ERROR = 1e-3, 1e-3


class DataTerm(pyproximal.ProxOperator):
    def __init__(self, tau: float):
        super().__init__(None, False)
        impulse = torch.zeros_like(y)
        impulse[..., 0, 0] = 1
        response = scipy.fft.rfft2(blur(impulse)[0, 0].cpu().numpy())
        self.damping = 1 / (1 + tau * np.abs(response) ** 2)
        self.anchor = tau * blur.adjoint(y)[0, 0].cpu().numpy()

    def __call__(self, x: Any) -> float:
        return 0.0

    def prox(self, x: Any, tau: float) -> Any:
        spectrum = scipy.fft.rfft2(x.reshape(self.anchor.shape) + self.anchor) * self.damping
        return scipy.fft.irfft2(spectrum, self.anchor.shape).ravel()


def with_pyproximal(tau: float, steps: int) -> torch.Tensor:
    gradient = pylops.Gradient(y.shape[2:], kind="forward", edge=False, dtype="float32")
    x = pyproximal.optimization.primaldual.PrimalDual(
        DataTerm(tau),
        pyproximal.L21(ndim=2, sigma=WEIGHT),
        gradient,
        y.cpu().numpy().ravel(),
        tau,
        1 / (8 * tau),
        niter=steps,
    )
    return torch.from_numpy(x).reshape(y.shape).to(y)


class DualBall(dinv.optim.Prior):
    def prox_conjugate(self, field: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        length = torch.hypot(field[..., :1], field[..., 1:])
        return field / (length / WEIGHT).clamp_min(1)


def with_deepinv(tau: float, steps: int) -> torch.Tensor:
    tv = dinv.models.TVDenoiser
    solver = dinv.optim.PDCP(
        K=tv.nabla,
        K_adjoint=tv.nabla_adjoint,
        data_fidelity=dinv.optim.L2(),
        prior=DualBall(),
        stepsize=tau,
        stepsize_dual=1 / (8 * tau),
        g_first=True,
        max_iter=steps,
        custom_init=lambda y, physics: {"est": (y, y, 0 * tv.nabla(y))},
    )
    return solver(y, theirs)


def error(x: torch.Tensor) -> float:
    return float((x - exact).norm() / exact.norm())


def tuned(run: Callable[[float, int], torch.Tensor]) -> tuple[float, int]:
    """The step size that needs the fewest steps, and that count."""
    chosen, steps = 0.0, 400
    for tau in (10.0, 14.0, 7.0, 20.0, 5.0, 30.0):
        if error(run(tau, steps - 1)) <= ERROR:
            low, chosen, steps = 0, tau, steps - 1
            while steps - low > 1:
                middle = (low + steps) // 2
                low, steps = (low, middle) if error(run(tau, middle)) <= ERROR else (middle, steps)
    if not chosen:
        raise RuntimeError(f"{run.__name__} never reached the target error")
    return chosen, steps


if __name__ == "__main__":
    arguments = options(__doc__)
    _, blur, y = problem(arguments)
    theirs = dinv.physics.BlurFFT(y.shape[1:], blur.kernel[None, None], device=y.device)
    prior = fp.priors.TotalVariation(WEIGHT)
    exact = fp.restore(y.double(), blur, model=prior, mode="unrolled", max_iter=2000).x
    ours = functools.partial(fp.restore, y, blur, model=prior)
    loosest = next(tol for k in range(30) if error(ours(tol=(tol := 2e-3 * 0.8**k)).x) <= ERROR)
    runs: dict[str, Callable[[], Any]] = {}
    for name, tol in ((f"tol = {loosest:.1e}", loosest), ("by default", None)):
        found = ours(tol=tol)
        label = f"fp.restore, {name}, {int(found.iterations)} steps, error {error(found.x):.1e}"
        runs[label] = functools.partial(ours, tol=tol)
    for name, run in (("deepinv PDCP", with_deepinv), ("pyproximal PrimalDual", with_pyproximal)):
        tau, steps = tuned(run)
        runs[f"{name}, τ = {tau:g}, {steps} steps"] = functools.partial(run, tau, steps)
    report(medians(runs, 4 * arguments.repeats))
