"""A sum of terms with its data, as the steps and the conditions of its method."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp._support._subclasses import is_ours
from torchfp.operators.arguments import Data
from torchfp.operators.resolvents import Function, Resolve
from torchfp.operators.smooth import Curvatures
from torchfp.splitting.balance import Balance
from torchfp.splitting.linear import BoundLinear
from torchfp.splitting.optimality import Dual, is_saddle
from torchfp.splitting.terms import Term

Terms = Iterable[Term]
# A gradient may vanish at the answer, so this share of its first size counts as a force.
_SHARE = 1 / 32


class Problem:
    """The smooth terms and the prox of one solve, bound at the shape of `x`."""

    def __init__(self, smooth: Terms, primal: Terms, data: Data, x: Tensor):
        self.smooth = [term.smooth(data, x) for term in smooth]
        constant = sum((part.lipschitz for part in self.smooth), x.real.new_zeros(1))
        self.lipschitz = _state.per_sample(constant, x).to(x.real.dtype)
        self.functions: list[Function | None] = [part.function for part in self.smooth]
        self.empty = torch.zeros(x.shape[0], dtype=torch.bool, device=x.device)
        self.prox: Resolve = lambda x, step_size, n: x
        for term in primal:
            self._add(term, data, x)
            self.prox = term.operator._scaled_resolver(*data)
        with torch.no_grad():
            self.first_force = torch.fmax(self._force(x), self._force(torch.zeros_like(x)))

    def _add(self, term: Term, data: Data, x: Tensor) -> BoundLinear:
        bound = term.map_at(x, data, balanced=term.is_entrywise)
        self.functions.append(term.function(data, bound))
        if is_ours(type(term.operator)) and (is_empty := term.operator._is_empty(*data)):
            self.empty = self.empty | is_empty(bound.image).detach()
        return bound

    def _gradients(self, x: Tensor) -> list[Tensor]:
        return [part.gradient(x) for part in self.smooth]

    def _force(self, x: Tensor) -> Tensor:
        return _state.norm(_sum(self._gradients(x), x))

    def _scale(self, x: Tensor) -> Tensor:
        """What the smooth terms add to the scale of the primal condition."""
        return self._force(x) + _SHARE * self.first_force.minimum(_state.norm(x * self.lipschitz))

    def objective(self, x: Tensor) -> Tensor | None:
        if any(function is None for function in self.functions):
            return None
        values = [function(x) for function in self.functions if function is not None]
        return sum(values, x.real.new_zeros(x.shape[0]))


def _sum(parts: list[Tensor], like: Tensor) -> Tensor:
    return sum(parts[1:], parts[0]) if parts else torch.zeros_like(like)


class ForwardBackward(Problem):
    """x -> prox_γf(x − γ∇h(x)), with γ = 1/curvature."""

    def __init__(self, smooth: Terms, primal: Terms, data: Data, x: Tensor):
        super().__init__(smooth, primal, data, x)
        curvature, diagonals = self.lipschitz, [part.diagonal for part in self.smooth]
        if all(term.is_entrywise for term in primal) and all(d is not None for d in diagonals):
            curvature = sum(diagonals, torch.zeros_like(x.real))
        self.fixed = 1 / curvature.masked_fill(curvature == 0, 1)
        guessed = any(part.guessed for part in self.smooth)
        self.found = Curvatures(curvature.detach().flatten().expand(len(x))) if guessed else None

    def step_sizes(self, n: int) -> Tensor:
        if self.found is None:
            return self.fixed
        return 1 / _state.per_sample(self.found.at(n), self.fixed)

    def step(self, x: Tensor, n: int) -> Tensor:
        slope = _sum(self._gradients(x), x)
        if self.found is not None:
            self.found.show(n, x, slope)
        size = self.step_sizes(n)
        return self.prox(torch.addcmul(x, size, slope, value=-1), size, n)

    @torch.no_grad()
    def is_optimal(self, x: Tensor, move: Tensor, n: int, tol: float) -> Tensor:
        x = x.detach()
        force = self._scale(x) if self.smooth else _state.norm(x)
        return is_saddle(x, move, self.step_sizes(n), [], force, tol) & ~self.empty


class PrimalDual(Problem):
    """Condat and Vũ's step on (x, v₁, v₂, …), with one dual for each of `duals`."""

    def __init__(self, smooth: Terms, primal: Terms, duals: Terms, data: Data, x: Tensor):
        super().__init__(smooth, primal, data, x)
        self.maps: list[BoundLinear] = []
        self.conjugates: list[Resolve] = []
        for term in duals:
            bound = self._add(term, data, x)
            if term.has_own_split:
                forward, adjoint, norm, conjugate = term.operator._split(x, *data)
                image = forward(torch.zeros_like(x)).detach()
                bound = BoundLinear(forward, adjoint, image, bound.norm * norm)
            else:
                conjugate = term.operator._conjugate(*data)
            self.maps.append(bound)
            self.conjugates.append(conjugate)
        self.balance = Balance(x, [linear.unit() for linear in self.maps], self.lipschitz)

    def step_sizes(self, n: int) -> tuple[Tensor, ...]:
        """τ, and then each σ."""
        tau, sigmas = self.balance.at(n)
        return tau, *sigmas

    def primal_step(self, state: tuple[Tensor, ...], n: int) -> Tensor:
        (x, *duals), tau = state, self.balance.at(n)[0]
        pulls = [linear.adjoint(v) for linear, v in zip(self.maps, duals, strict=True)]
        pull = _sum([*self._gradients(x), *pulls], x)
        return self.prox(torch.addcmul(x, tau, pull, value=-1), tau, n)

    def step(self, state: tuple[Tensor, ...], n: int) -> tuple[Tensor, ...]:
        sigmas = self.balance.at(n, state)[1]
        moved = self.primal_step(state, n)
        ahead = torch.lerp(state[0], moved, 2.0)
        each = zip(self.maps, self.conjugates, state[1:], sigmas, strict=True)
        return moved, *(
            conjugate(torch.addcmul(v, sigma, linear.forward(ahead)), sigma, n)
            for linear, conjugate, v, sigma in each
        )

    @torch.no_grad()
    def is_optimal(self, state: State, residual: State, n: int, tol: float) -> Tensor:
        (x, *values), (move, *moves) = _state.detach(state), residual
        tau, sigmas = self.balance.at(n)
        duals = [Dual(*each) for each in zip(self.maps, values, moves, sigmas, strict=True)]
        force = self._scale(x) if self.smooth else self.first_force
        return is_saddle(x, move, tau, duals, force, tol) & ~self.empty
