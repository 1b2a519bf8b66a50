"""From a problem and a prior to the operator that is iterated."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchfp.hulls import Memoryless, QuasiNewton
from torchfp.imaging.restoration import descent, fourier_tv, primal_dual, volumes
from torchfp.imaging.restoration.half_quadratic import HalfQuadratic
from torchfp.imaging.restoration.one_pass import SinglePass
from torchfp.imaging.restoration.problem import Problem
from torchfp.operators import Bound, Composition, Facts, Operator
from torchfp.operators.base import runs_foreign_code
from torchfp.operators.facts import lipschitz
from torchfp.priors import EnergyDenoiser, Prior, TotalVariation
from torchfp.priors.base import Method
from torchfp.splitting.step_size import depends_on_step, with_step

_LOOSE_TOL = 1e-2  # a tolerance that leaves the stopping to a proved error bound
_LEAST_STRENGTH = 1e-12  # a prox's step must be above 0


class _DataGradient(Operator):
    """x − Aᵀ(Ax − y)/L."""

    def __init__(self, problem: Problem, lipschitz: float | Tensor):
        super().__init__()
        self.problem, self.lipschitz = problem, lipschitz
        self.keeps_samples_apart = not runs_foreign_code(problem.physics)

    def facts(self, n: int = 0) -> Facts:
        known = replace(self.problem.physics.facts(), alpha=0.5, gradient_step=True)
        at_once = self.problem.noisy is not None and self.problem.root is None
        return replace(known, contraction=0.0 if at_once else None)

    def bind(self, *data: Any) -> Bound:
        bound, y = self.problem.bound, self.problem.y
        return Bound(lambda x, n: x - bound.adjoint(bound.forward(x) - y) / self.lipschitz)


@dataclass(frozen=True)
class Formulations:
    """The methods that a prior can choose from for `problem`."""

    problem: Problem

    def half_quadratic(self, prior: Prior) -> Method:
        problem = self.problem
        if problem.start.dim() == 5:
            prior = volumes.along_three_axes(prior, problem)
            if prior.needs_guide and problem.noisy is None:
                problem = volumes.with_first_guess(problem)
        if (noisy := problem.noisy) is not None and prior.single_pass:
            blends = noisy.reading is None and noisy.unevenness is not None
            single = SinglePass(noisy, problem.white, prior, problem.reads)
            constant = single.constant
            return Method(
                operator=single,
                single_pass=prior.single_pass,
                blends=blends,
                sensitivity=constant and constant * (math.sqrt(3) if blends else 1),
            )
        operator = HalfQuadratic(problem, prior)
        # A bound from the data term alone is tight, so stopping at it would leave a visible error.
        contracts = prior.facts().contraction is not None and operator.modulus is not None
        tol = _LOOSE_TOL if contracts and problem.reads else prior.tolerance(problem.task)
        return Method(
            operator=operator,
            tol=tol,
            relaxation=prior.relaxation(),
            sensitivity=operator.sensitivity(),
        )

    def descent(self, prior: EnergyDenoiser) -> Method:
        if self.problem.noisy is not None:
            return self.half_quadratic(prior)
        return Method(
            operator=descent.EnergyDescent(self.problem, prior),
            tol=descent.TOL,
            hull=QuasiNewton(),
            not_covered=(descent.START, descent.LAST_STEP),
        )

    def primal_dual(self, prior: TotalVariation) -> Method:
        problem = self.problem
        power = problem.physics._power(problem.start) if problem.bound.exact else None
        if power is None:
            operator, tol = primal_dual.PrimalDualTV(problem, prior), primal_dual.TOL
        else:
            operator, tol = fourier_tv.FourierTV(problem, prior, power), fourier_tv.TOL
        return Method(
            operator=operator,
            tol=tol,
            hull=Memoryless(),
            relaxation=primal_dual.RELAXATION,
            test_every=primal_dual.TEST_EVERY,
            sensitivity=self.problem.denoising_sensitivity(),
        )

    def forward_backward(self, operator: Operator) -> Method:
        """A prox of g minimises ½‖Ax − y‖² + g(x). Any other layer follows a unit gradient step."""
        problem = self.problem
        squared = problem.norm.detach().square()
        largest = float(squared.max()) if problem.reads else squared.max()
        if problem.strength != 1 and not depends_on_step(operator):
            raise ValueError(
                f"strength cannot change {type(operator).__name__}, which is no prox with a "
                "weight; leave it at 1"
            )
        stepped = with_step(operator, max(problem.strength, _LEAST_STRENGTH) / largest)
        # Any step leads a prox to the same minimiser, so one serves the batch.
        step = _DataGradient(problem, largest if depends_on_step(operator) else squared)
        return Method(
            operator=Composition([step, stepped]), sensitivity=self._after_a_step(step, stepped)
        )

    def _after_a_step(self, step: _DataGradient, operator: Operator) -> float | None:
        """The sensitivity of the fixed point. The step's drive is at most 1/‖A‖."""
        if step.facts().contraction == 0:
            q, drive = 0.0, 1.0
        elif self.problem.reads:
            q, drive = 1.0, 1 / float(self.problem.norm.detach().min())
        else:
            return None
        lasting = operator.settles_at()
        if lasting is None or operator._takes().count != 0:
            return None
        constant = lipschitz(operator.facts(lasting))
        return constant * drive / (1 - q * constant) if q * constant < 1 else None
