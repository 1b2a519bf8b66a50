"""The function that `restore` descends for a learned energy."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchfp.imaging.restoration import volumes
from torchfp.imaging.restoration.guides import make_guide, with_clipping_undone
from torchfp.imaging.restoration.problem import Problem
from torchfp.imaging.restoration.slices import AlongThreeAxes
from torchfp.operators.base import Bound, runs_foreign_code
from torchfp.operators.descent import Descending, Landscape, anchored, half_squares, with_data_term
from torchfp.operators.facts import Facts
from torchfp.priors import EnergyDenoiser

TOL = 1e-4
LAST_STEP = "the last step. The result is D(z) = z − ∇R(z), one step beyond the stationary point z"
START = (
    "the start. Passes of the network at falling noise make it, and the objective pulls towards it"
)
# Where the data say little, R alone can move an edge far, for a tiny fall. R curves by about 1.
_ANCHORING = 0.05


class EnergyDescent(Descending):
    """F(z) = ½γ‖Az − y‖² + R(z) + ½ε‖z − z₀‖². Rounds at falling noise make the start z₀."""

    def __init__(self, problem: Problem, prior: EnergyDenoiser):
        super().__init__()
        self.problem, self.prior = problem, prior
        self.keeps_samples_apart = not any(map(runs_foreign_code, (problem.physics, prior)))

    def smoothness(self) -> Facts:
        return with_data_term(self.prior.smoothness(), self.problem.physics.facts())

    def bind(self, *data: Any) -> Bound:
        problem, task = self.problem, self.problem.task
        noise = problem.per_image(problem.typical) / problem.gain
        levels, gain = self.prior.schedule(task, noise.clamp_min(1e-6))
        prior: EnergyDenoiser | AlongThreeAxes = self.prior
        energy = self.prior.bind_energy(levels[-1], task)
        if problem.start.dim() == 5:
            prior = volumes.along_three_axes(self.prior, problem)
            energy = prior.bind_energy(problem.start, levels[-1], task)
        start, _ = make_guide(problem, prior, prior.binder(problem.start), levels, gain)
        y, physics = with_clipping_undone(problem, start).y, problem.bound
        gamma = problem.data_weight(levels[-1], gain)

        def measure(z: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = anchored(energy(z), z - start, _ANCHORING)
            miss = physics.forward(z) - y
            value = value + gamma.flatten() * half_squares(miss)
            return value, gradient + gamma * physics.adjoint(miss)

        precondition = (physics.precondition or physics.inverse)(gamma)
        return replace(
            Landscape(measure, gamma.new_ones(()), precondition).bound(),
            start=lambda _: start,
            answer=lambda z, n: z - energy(z)[1],
            settled=lambda z, residual, n: problem.is_still(residual, 1 / _ANCHORING),
        )
