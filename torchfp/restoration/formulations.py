"""From a problem and a prior to the operator that is iterated."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from torchfp import _state
from torchfp.hulls import Memoryless
from torchfp.operators import Bound, Composition, Facts, Operator
from torchfp.operators.base import runs_foreign_code
from torchfp.priors import Prior, TotalVariation
from torchfp.priors.base import Method
from torchfp.priors.volumes import AlongThreeAxes
from torchfp.restoration import lucy, primal_dual
from torchfp.restoration.half_quadratic import HalfQuadratic, SinglePass
from torchfp.restoration.problem import Problem
from torchfp.splitting.step_size import with_step

_LOOSE = 1e-2  # a tolerance that leaves the stopping to a proved error bound
_STRONG = 0.9  # a contraction factor


class _DataGradient(Operator):
    """x − Aᵀ(Ax − y)/L."""

    def __init__(self, problem: Problem, lipschitz: float):
        super().__init__()
        self.problem, self.lipschitz = problem, lipschitz
        self.keeps_samples_apart = not runs_foreign_code(problem.physics)

    def facts(self, n: int = 0) -> Facts:
        known = replace(self.problem.physics.facts(), alpha=0.5, gradient_step=True)
        return replace(known, contraction=0.0 if self.problem.direct else None)

    def bind(self, *data: Any) -> Bound:
        bound, y = self.problem.bound, self.problem.y
        return Bound(lambda x, n: x - bound.adjoint(bound.forward(x) - y) / self.lipschitz)


@torch.no_grad()
def _for_volume(prior: Prior, problem: Problem) -> AlongThreeAxes:
    """Where the frame lies, and how much the physics passes, are read off its own maps."""
    physics, start = problem.physics, problem.start
    places = torch.arange(start[0, 0].numel(), device="cpu").view(1, 1, *start.shape[2:])
    inside = physics.frame(places)
    corner = torch.unravel_index(inside.flatten()[0], start.shape[2:])
    frame = [slice(int(at), int(at) + n) for at, n in zip(corner, inside.shape[2:], strict=True)]
    point = torch.zeros_like(start)
    depth, row, column = ((part.start + part.stop) // 2 for part in frame)
    point[..., depth, row, column] = 1
    bound = physics.bind(start)
    passed = (_state.norm(bound.forward(point)) / bound.norm).square() / start.shape[1]
    return AlongThreeAxes(prior, problem.spacing or (1.0, 1.0, 1.0), frame, passed)


@dataclass(frozen=True)
class Formulations:
    """The methods that a prior can choose from for `problem`."""

    problem: Problem

    def half_quadratic(self, prior: Prior) -> Method:
        problem = self.problem
        if problem.start.dim() == 5:
            prior = _for_volume(prior, problem)
            if prior.needs_guide and not problem.direct:
                counts = problem.floor is not None and problem.physics.smooths
                first_guess = lucy.sharpened if counts else primal_dual.rough_solution
                problem = replace(problem, start=first_guess(problem))
        if problem.direct and prior.single_pass:
            return Method(operator=SinglePass(problem, prior), single_pass=prior.single_pass)
        operator = HalfQuadratic(problem, prior)
        # Where the data alone make it a contraction, its bound is tight, and stopping there would
        # show.
        bounded = (
            prior.facts().contraction is not None and problem.reads and operator.modulus is not None
        )
        method = Method(
            operator=operator,
            tol=_LOOSE if bounded else prior.tolerance(problem.task),
            relaxation=prior.relaxation(),
        )
        if self._plain_steps_pay(operator):
            return replace(method, hull=Memoryless(), relaxation=1.8, test_every=4)
        return method

    def _plain_steps_pay(self, operator: HalfQuadratic) -> bool:
        """Deblurring with a strong contraction takes few steps under any hull.

        On a GPU, Anderson's many small operations then cost more than the steps that they save.
        """
        problem, step = self.problem, operator.prior.facts()
        strong = step.prox and (step.contraction or 1.0) <= _STRONG
        plain_blur = problem.physics.smooths and problem.root is None and problem.start.dim() == 4
        return strong and plain_blur and problem.start.device.type != "cpu"

    def primal_dual(self, prior: TotalVariation) -> Method:
        return Method(
            operator=primal_dual.PrimalDualTV(self.problem, prior),
            tol=primal_dual.TOL,
            hull=Memoryless(),
            relaxation=primal_dual.RELAXATION,
            test_every=primal_dual.TEST_EVERY,
        )

    def forward_backward(self, operator: Operator) -> Method:
        """A prox of g minimises ½‖Ax − y‖² + g(x). Any other layer follows a unit gradient step."""
        norm = self.problem.bound.norm.detach()
        lipschitz = float(norm.max()) ** 2 if _state.has_values(norm) else 1.0
        layers = [_DataGradient(self.problem, lipschitz), with_step(operator, 1 / lipschitz)]
        return Method(operator=Composition(layers))
