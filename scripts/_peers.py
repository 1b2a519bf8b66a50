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
    ("fixed_point_iter", {"tau": 1.9}),
    ("anderson", {}),
    *(("anderson", {"m": m, "lam": lam}) for m in (6, 10) for lam in (1e-7, 1e-10)),
    ("broyden", {"LBFGS_thres": 30}),
]
DEEPINV: list[tuple[str, dict[str, Any]]] = [
    ("FISTA", {}),
    *(("PGD", {"history_size": 6, "beta": 1.0, "eps": eps}) for eps in (1e-4, 1e-9)),
]


def torchdeq(name: str, settings: dict[str, Any], step: Map, x0: Tensor, steps: int) -> Tensor:
    """Exactly `steps` evaluations of `step`."""
    extra = {"fixed_point_iter": 0, "anderson": 0, "broyden": -1}[name]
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
