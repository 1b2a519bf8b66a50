"""Searching for violations of a claimed α. A search can refute a constant, never prove it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _parameters, _precision, _state
from torchfp._support._transpose import outside_inference
from torchfp.lipschitz import refutations

Map = Callable[[Tensor], Tensor]


def _reflected(fn: Map, alpha: float) -> Map:
    """R with fn = (1 − α) Id + α R. The claim holds exactly when R is nonexpansive."""
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha must be in (0, 1], got {alpha}")

    def reflected(x: Tensor) -> Tensor:
        image = fn(x.clone())
        if alpha == 1:
            return _by_sample(image, len(x))
        if not isinstance(image, Tensor) or image.shape != x.shape:
            raise ValueError(
                f"an α below 1 needs a map that keeps the shape {tuple(x.shape)}; for any other, "
                "alpha=1 claims that it is 1-Lipschitz"
            )
        return x + (image - x) / alpha

    return reflected


def _by_sample(image: Any, count: int) -> Tensor:
    """One row for each sample, or a single row if the result is not one for each."""
    parts = [torch.view_as_real(p) if p.is_complex() else p for p in _state.parts(image)]
    rows = count if all(part.dim() and len(part) == count for part in parts) else 1
    return torch.cat([part.reshape(rows, -1) for part in parts], 1)


def _unit(v: Tensor) -> Tensor:
    return v / _state.per_sample(_state.norm(v).clamp_min(1e-30), v).to(v.dtype)


@dataclass(frozen=True, eq=False)
class Audit:
    """The worst pair of points found, and its ‖Rx − Ry‖/‖x − y‖, which the claim caps at 1.

    Attributes:
        alpha: the claimed α, for which T = (1 − α) Id + α R.
        ratio: the largest that was found.
        violated: whether it refutes the claim.
        witness: the pair.
    """

    alpha: float
    ratio: float
    violated: bool
    witness: tuple[Tensor, Tensor] = field(repr=False)

    def __str__(self) -> str:
        found = f"the largest ‖Rx − Ry‖/‖x − y‖ found is {self.ratio:.4f}"
        if self.violated:
            return f"α = {self.alpha:g} is refuted: {found}, above 1."
        return f"No violation of α = {self.alpha:g}: {found}. A search is not a proof."


def audit(fn: Map, alpha: float, x: Tensor, *, steps: int = 60, seed: int = 0) -> Audit:
    """Search around the samples `x` for a pair of points that refutes "fn is α-averaged".

    Pairs far apart and close together climb the ratio: their direction by power iteration, and
    their position by gradient ascent. Only a measured finite difference counts as a violation.
    An operator that declares a refuted α for `fn` gives no guarantee, until a later audit finds
    that the same pair no longer refutes it.

    Args:
        fn: the map, on a batch. At α = 1 its result may have any shape.
        alpha: the claimed α.
        x: where to start looking.
        steps: of the search.
        seed: of its first directions.
    """
    reflect, steps = _reflected(fn, alpha), _parameters.count(steps, "steps")
    with _precision.no_tf32(x), _state.full_precision(x):
        earlier = refutations.of(fn)
        if earlier is not None and earlier.witness[0].shape == x.shape:  # it may have trained since
            pair = (point.to(x) for point in earlier.witness)
            still = bool(_trial(_reflected(fn, earlier.alpha), earlier.alpha, *pair)[1])
            refutations.note(fn, earlier if still else None)
        found = _search(reflect, alpha, x.detach(), steps, seed)
    if found.violated and alpha >= refutations.alpha_of(fn):
        refutations.note(fn, refutations.Refutation(alpha, found.witness))
    return found


def _trial(reflect: Map, alpha: float, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair's ratio, and whether any is above 1 by more than rounding."""
    image = reflect(a)
    gap, size = _state.norm((a - b).detach()), _state.norm(a.detach())
    if len(image) != len(a):
        gap, size = _state.norm(gap[None]), _state.norm(size[None])
    ratios = _state.norm(image - reflect(b)) / gap
    scale = ((size + _state.norm(image.detach())) / gap).nan_to_num(0, 0)
    rounding = 16 * torch.finfo(a.dtype).eps * (1 + scale) / alpha
    return ratios, (ratios.detach().nan_to_num(nan=torch.inf) > 1 + rounding).any()


def _search(reflect: Map, alpha: float, x: Tensor, steps: int, seed: int) -> Audit:
    generator = torch.Generator().manual_seed(seed)
    size = _state.per_sample(_state.norm(x), x).to(x.real.dtype)
    size = size.masked_fill(size == 0, 1)
    worst, violated, witness = -1.0, False, (x, x)
    for share in (1.0, 0.1, 0.01):
        centre, gap = x, share * size
        direction = torch.randn(x.shape, dtype=x.dtype, generator=generator, device="cpu")
        direction = _unit(direction.to(x.device))
        for _ in range(steps):
            with outside_inference(), torch.enable_grad():
                a, b = ((centre + sign * gap / 2 * direction).requires_grad_() for sign in (1, -1))
                ratios, refutes = _trial(reflect, alpha, a, b)
                pull_a, pull_b = torch.autograd.grad(ratios.sum(), (a, b))
            highest = float(ratios.detach().nan_to_num(nan=torch.inf).max())
            if (bool(refutes), highest) > (violated, worst):
                violated, worst, witness = bool(refutes), highest, (a.detach(), b.detach())
            direction = _unit(_unit((pull_a - pull_b).nan_to_num()) + 1e-3 * direction)
            centre = centre + 0.2 * gap * _unit((pull_a + pull_b).nan_to_num())
    return Audit(alpha, worst, violated, witness)


def jacobian_penalty(
    fn: Map, alpha: float, x: Tensor, *, steps: int = 10, margin: float = 0.05
) -> Tensor:
    """A loss that pushes `fn` towards being α-averaged near `x`. It proves nothing.

    It is the mean of max(‖J‖ − (1 − margin), 0)² over the samples, with J the Jacobian of
    R = Id + (fn − Id)/α and its norm estimated by `steps` power iterations.

    Args:
        alpha: the α to aim for.
        margin: how far below 1 the norm is pushed.
    """
    with outside_inference(), torch.enable_grad():
        point = x.detach().requires_grad_()
        image = _reflected(fn, alpha)(point)
        u = torch.randn_like(image).requires_grad_()
        (transposed,) = torch.autograd.grad(image, point, u, create_graph=True)
        left = _unit(u.detach())
        for _ in range(_parameters.count(steps, "steps")):
            (right,) = torch.autograd.grad(image, point, left, retain_graph=True)
            # Jᵀu is linear in u, so differentiating it by u applies J.
            left = _unit(torch.autograd.grad(transposed, u, right, retain_graph=True)[0])
        (right,) = torch.autograd.grad(image, point, left, create_graph=True)
        return (_state.norm(right) - (1 - margin)).clamp_min(0).square().mean()
