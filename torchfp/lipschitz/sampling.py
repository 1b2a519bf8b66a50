"""Searching for violations of a claimed α. A search can refute a constant, never prove it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfp._support import _parameters, _state

Map = Callable[[Tensor], Tensor]


def _reflected(fn: Map, alpha: float) -> Map:
    """R with fn = (1 − α) Id + α R. The claim holds exactly when R is nonexpansive."""
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha must be in (0, 1], got {alpha}")
    return lambda x: x + (fn(x) - x) / alpha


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

    Args:
        fn: the map, on a batch.
        alpha: the claimed α.
        x: where to start looking.
        steps: of the search.
        seed: of its first directions.
    """
    reflect, generator = _reflected(fn, alpha), torch.Generator().manual_seed(seed)
    size = _state.per_sample(_state.norm(x.detach()), x).to(x.real.dtype)
    size = size.masked_fill(size == 0, 1)
    worst, violated, witness = -1.0, False, (x, x)
    for share in (1.0, 0.1, 0.01):
        centre, gap = x.detach(), share * size
        direction = _unit(torch.randn(x.shape, dtype=x.dtype, generator=generator).to(x.device))
        for _ in range(_parameters.count(steps, "steps")):
            with torch.enable_grad():
                a, b = ((centre + sign * gap / 2 * direction).requires_grad_() for sign in (1, -1))
                image = reflect(a)
                ratios = _state.norm(image - reflect(b)) / _state.norm((a - b).detach())
                pull_a, pull_b = torch.autograd.grad(ratios.sum(), (a, b))
            ratios = ratios.detach().nan_to_num(nan=torch.inf)
            scale = (_state.norm(a.detach()) + _state.norm(image.detach())) / gap.flatten()
            rounding = 16 * torch.finfo(x.dtype).eps * (1 + scale.nan_to_num(0, 0)) / alpha
            violated = violated or bool((ratios > 1 + rounding).any())
            index = int(ratios.argmax())
            if float(ratios[index]) > worst:
                worst, witness = float(ratios[index]), (a.detach(), b.detach())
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
    with torch.enable_grad():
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
