"""The peers' fixed-point solvers, each with a grid of settings to choose its best from."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import deepinv as dinv
import torch
from torch import Tensor
from torchdeq.solver import get_solver

Map = Callable[[Tensor], Tensor]

TORCHDEQ: list[tuple[str, dict[str, Any]]] = [
    ("broyden", {"LBFGS_thres": 30}),
    ("anderson", {"m": 6, "lam": 1e-7}),
    ("anderson", {"m": 10, "lam": 1e-10}),
    ("anderson", {"m": 6, "lam": 1e-10, "tau": 1.8}),
    ("anderson", {"m": 6, "lam": 1e-10}),
]
TORCHDEQ_DEFAULTS: list[tuple[str, dict[str, Any]]] = [
    (name, {}) for name in ("fixed_point_iter", "anderson", "broyden")
]
DEEPINV: list[tuple[str, dict[str, Any]]] = [
    ("FISTA", {}),
    *(("PGD", {"history_size": 6, "beta": 1.0, "eps": eps}) for eps in (1e-4, 1e-9)),
]


def torchdeq(name: str, settings: dict[str, Any], x0: Tensor, step: Map, steps: int) -> Tensor:
    """Exactly `steps` evaluations of `step`."""
    extra = -1 if name == "broyden" else 0
    return get_solver(name)(step, x0, max_iter=steps + extra, tol=0, stop_mode="rel", **settings)[0]


class Denoiser(torch.nn.Module):
    def __init__(self, denoise: Map):
        super().__init__()
        self.denoise = denoise

    def forward(self, x: Tensor, sigma: Any = None) -> Tensor:
        return self.denoise(x)


def deepinv_solver(
    name: str, anderson: dict[str, Any], denoise: Map, gamma: float, steps: int, **more: Any
) -> Any:
    """z -> prox_γf(D(z)), written as a gradient step on the prior and the data term's prox."""
    if anderson:
        more["anderson_acceleration"] = dinv.optim.AndersonAccelerationConfig(**anderson)
    return getattr(dinv.optim, name)(
        data_fidelity=dinv.optim.L2(),
        prior=dinv.optim.RED(Denoiser(denoise)),
        stepsize=gamma,
        lambda_reg=1 / gamma,
        g_first=True,
        max_iter=steps,
        **more,
    )


class _Reached(Exception):
    pass


def evaluations(
    run: Callable[[Map, int], Any], inner: Map, outer: Map, tol: float, most: int
) -> int | None:
    """How often `run(inner, most)` calls `inner` until T = outer∘inner has a residual of `tol`."""
    count = 0

    def watched(x: Tensor) -> Tensor:
        nonlocal count
        count += 1
        image = outer(result := inner(x))
        if (image - x).norm() <= tol * image.norm():
            raise _Reached
        return result

    try:
        with contextlib.suppress(torch.linalg.LinAlgError):
            run(watched, most)
    except _Reached:
        return count
    return None


def best(
    runs: dict[str, Callable[[Map, int], Any]], inner: Map, outer: Map, tol: float, most: int
) -> tuple[str, Callable[[Map], Any]] | None:
    """The run that needs the fewest evaluations, set to take exactly that many."""
    found = None
    for label, run in runs.items():
        count = evaluations(run, inner, outer, tol, most)
        print(f"    {label}: {count or f'more than {most}'} evaluations")
        if count is not None:
            most = count
            found = f"{label}, {count} steps", functools.partial(run, steps=count)
    return found
