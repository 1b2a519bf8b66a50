"""A sum of terms with its data, as the steps and the conditions of its method."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp._support._subclasses import is_ours
from torchfp.operators.arguments import Data
from torchfp.operators.resolvents import Resolve
from torchfp.operators.smooth import Curvatures
from torchfp.splitting.balance import Balance
from torchfp.splitting.linear import BoundLinear
from torchfp.splitting.optimality import Dual, is_saddle
from torchfp.splitting.terms import Term, total

Terms = Iterable[Term]
_SHARE = 1 / 32


class Problem:
    """The terms of one solve, bound at the shape of `x`."""

    def __init__(self, smooth_terms: Terms, primal: Terms, duals: Terms, data: Data, x: Tensor):
        smooth = [term.smooth(data, x) for term in smooth_terms]
        self.smooth = total(smooth, x)
        self.functions = [part.function for part in smooth]
        self.empty = torch.zeros(x.shape[0], dtype=torch.bool, device=x.device)
        self.maps: list[BoundLinear] = []
        self.conjugates: list[Resolve] = []
        self.prox: Resolve | None = None
        for term in (*primal, *duals):
            operator, is_dual = term.operator, not any(term is own for own in primal)
            ours = is_ours(type(operator))
            bound = term.map_at(x, data, balanced=ours and operator._entrywise)
            self.functions.append(term.function(data, bound))
            if ours and (is_empty := operator._is_empty(*data)) is not None:
                self.empty = self.empty | is_empty(bound.image).detach()
            if not is_dual:
                self.prox = operator._scaled_resolver(*data)
            elif term.has_own_split:
                forward, adjoint, norm, conjugate = operator._split(x, *data)
                image = forward(torch.zeros_like(x)).detach()
                self.maps.append(BoundLinear(forward, adjoint, image, bound.norm * norm))
                self.conjugates.append(conjugate)
            else:
                self.maps.append(bound)
                self.conjugates.append(operator._conjugate(*data))
        self.descends = bool(smooth)
        self.curvature, self.found = self.smooth.lipschitz, None
        separable = all(is_ours(type(t.operator)) and t.operator._entrywise for t in primal)
        if smooth and separable and all(part.diagonal is not None for part in smooth):
            self.curvature = sum(part.diagonal for part in smooth) + torch.zeros_like(x.real)
        elif any(part.guessed for part in smooth):
            self.found = Curvatures(self.curvature.detach().flatten().expand(x.shape[0]))
        if self.descends:
            with torch.no_grad():
                sizes = [_state.norm(self.smooth.gradient(v)) for v in (x, torch.zeros_like(x))]
            self.first_force = torch.fmax(*sizes)
        if self.maps:
            self.balance = Balance(x, [k.unit() for k in self.maps], self.smooth.lipschitz)

    def objective(self, x: Tensor) -> Tensor | None:
        if any(function is None for function in self.functions):
            return None
        values = [function(x) for function in self.functions if function is not None]
        return sum(values, x.real.new_zeros(x.shape[0]))

    def _step_size(self) -> Tensor:
        return 1 / self.curvature.masked_fill(self.curvature == 0, 1)

    def forward_backward(self, x: Tensor, n: int) -> Tensor:
        slope = self.smooth.gradient(x) if self.descends else None
        if self.found is not None:
            self.curvature = _state.per_sample(self.found.at(n, x, slope), x)
        step = self._step_size()
        x = x if slope is None else torch.addcmul(x, step, slope, value=-1)
        return x if self.prox is None else self.prox(x, step, n)

    def primal_step(self, state: tuple[Tensor, ...], tau: Tensor, n: int) -> Tensor:
        x, *duals = state
        pulls = [linear.adjoint(v) for linear, v in zip(self.maps, duals, strict=True)]
        pull = self.smooth.gradient(x) if self.descends else pulls.pop()
        x = torch.addcmul(x, tau, sum(pulls, pull), value=-1)
        return x if self.prox is None else self.prox(x, tau, n)

    def primal_dual(self, state: tuple[Tensor, ...], n: int) -> tuple[Tensor, ...]:
        tau, sigmas = self.balance.at(n, state)
        moved = self.primal_step(state, tau, n)
        ahead = torch.lerp(state[0], moved, 2.0)
        each = zip(self.maps, self.conjugates, state[1:], sigmas, strict=True)
        return moved, *(
            conjugate(torch.addcmul(v, sigma, linear.forward(ahead)), sigma, n)
            for linear, conjugate, v, sigma in each
        )

    @torch.no_grad()
    def is_optimal(self, state: State, residual: State, n: int, tol: float) -> Tensor:
        (x, *values), (move, *moves) = _state.parts(_state.detach(state)), _state.parts(residual)
        tau, sigmas = self.balance.at(n) if self.maps else (self._step_size(), [])
        duals = [Dual(*each) for each in zip(self.maps, values, moves, sigmas, strict=True)]
        if self.descends:  # it may vanish at the answer, so a share of its first size counts
            first = self.first_force.minimum(_state.norm(x * self.smooth.lipschitz))
            force = _state.norm(self.smooth.gradient(x)) + _SHARE * first
        else:
            force = _state.norm(x) * (not self.maps)
        return is_saddle(x, move, tau, duals, force, tol) & ~self.empty
