"""The operator that `restore` iterates for a denoising prior. docs/proofs.md has the proof.

It takes the data term through `physics.data.data_step`, so it needs no inner solve, and it is
averaged in a metric of its own.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _rounding, _state, _transforms
from torchfp._support._subclasses import is_ours, overridden
from torchfp.hulls import Anderson
from torchfp.imaging.restoration.guides import make_guide
from torchfp.imaging.restoration.problem import ACCURACY, Problem
from torchfp.imaging.restoration.warm_start import warm_start
from torchfp.operators.base import Apply, Bound, Operator, on_rows, runs_foreign_code
from torchfp.operators.facts import Facts, derived, if_below_one, lipschitz, unknown
from torchfp.physics import BoundPhysics
from torchfp.physics.base import Linear, misfit_gradient
from torchfp.physics.data import LARGEST_DATA_WEIGHT, data_step
from torchfp.priors.base import Prior
from torchfp.priors.learned import LearnedPrior

_LONGEST_HORIZON = 2000.0  # beyond this, rounding alone would look like drift
_FFT_ROUNDING = 2.0  # in eps, for A and its adjoint together


class HalfQuadratic(Operator):
    """z -> z − H⁻¹B(z), with B(z) = γAᵀ(Az − y) + z − D(z) and H = I + γQ.

    If D is a prox, B is the gradient of a convex function. For Q = AᵀA the step is prox_γf(D(z)).

    Attributes:
        anchoring: the share of the first guess in D.
        modulus: B is strongly monotone with it: from a contractive D, or from A = I.
        stops_by_proof: whether that is large enough for the error bound to end the solve.
    """

    def __init__(self, problem: Problem, prior: Prior):
        super().__init__()
        self.problem, self.prior = problem, prior
        self.keeps_samples_apart = not any(map(runs_foreign_code, (problem.physics, prior)))
        noise = problem.per_image(problem.typical) / problem.gain
        self.levels, self.gain = prior.schedule(problem.task, noise.clamp_min(1e-6))
        self.gamma = problem.data_weight(self.levels[-1], self.gain)
        step, self.anchoring = prior.facts(), 0.0 if problem.noisy else prior._anchoring()
        if self.anchoring and step.alpha is not None:
            step = replace(step, contraction=(1 - self.anchoring) * lipschitz(step))
        self._facts = self._derive(step)
        self.modulus: Tensor | None = None
        if self._facts.evidence in ("proved", "declared") and (step.contraction or problem.noisy):
            from_data = self.gamma.detach().flatten() * problem.curvature
            self.modulus = from_data + (1 - lipschitz(step))
        self.stops_by_proof = self.modulus is not None and not self.anchoring

    def _derive(self, step: Facts) -> Facts:
        problem = self.problem
        if step.quasi or step.metric or step.error_decay is not None:
            return unknown("a prior must be exact, and averaged in the Euclidean norm")
        known = derived(max(step.alpha or 1.0, 0.5), [problem.physics.facts(), step])
        if known.alpha is None:
            return known
        q, least, most = lipschitz(step), 0.0, LARGEST_DATA_WEIGHT
        most = most if problem.gain is problem.norm else math.inf
        if problem.reads:
            scaled = (self.gamma * problem.norm.square()).detach().nan_to_num(0.0).flatten()
            least, most = torch.stack([(scaled * problem.curvature).amin(), scaled.amax()]).tolist()
        if problem.bound.exact:
            q = q / (1 + least * (1 - 1e-6))
        else:
            gain = (1 - q) / (1 + most * (1 + 1e-6))
            q = 1 - gain if step.prox else math.sqrt(1 - 2 * (1 - known.alpha) * gain)
        even_denoising = problem.noisy is not None and problem.root is None
        return replace(
            known,
            gradient_step=step.prox,
            contraction=if_below_one(q),
            metric=None if even_denoising else "the metric I + γQ of the data term",
        )

    def facts(self, n: int = 0) -> Facts:
        return self._facts

    def sensitivity(self) -> float | None:
        """Of the fixed point to the measurement. Strong monotonicity gives √(γ/4ε) for the data."""
        problem = self.problem
        if self.modulus is None or self.prior.needs_guide:
            return None
        if problem.noisy is not None:
            return problem.denoising_sensitivity()
        from_guess = problem.physics._guess_constant(problem.y) if self.anchoring else 0.0
        if from_guess is None or overridden(type(problem.physics)) or not problem.reads:
            return None
        from_data = (self.gamma.flatten() / (4 * self.modulus)).sqrt().max()
        return float((from_data + from_guess).detach())

    def _anchored(self, step: Bound, anchor: Tensor) -> Bound:
        share, linearize = self.anchoring, step.linearize
        if not share:
            return step

        def scaled(x: Tensor, n: int) -> Linear:
            jacobian = linearize(x, n)  # type: ignore[misc]
            return lambda u: (1 - share) * jacobian(u)

        return Bound(
            lambda x, n: step.apply(x, n).lerp(anchor, share), linearize=linearize and scaled
        )

    def bind(self, *data: Any) -> Bound:
        problem, guide = self.problem, None
        bind_step = self.prior.binder(problem.start)
        if self.prior.needs_guide:
            guide, problem = make_guide(problem, self.prior, bind_step, self.levels, self.gain)
        denoise = self._anchored(bind_step(self.levels[-1], guide, problem.task), problem.start)
        step = _Step(self, problem, problem.bound, denoise)

        def narrow(rows: Tensor) -> Apply:
            """The denoiser is most of a step's cost, so the data term keeps the whole batch."""
            level = self.levels[-1].expand(len(problem.start), *self.levels[-1].shape[1:])
            few = bind_step(level[rows], None if guide is None else guide[rows], problem.task)
            few = self._anchored(few, problem.start[rows])
            return functools.partial(step.apply, denoise=on_rows(few.apply, rows))

        def start(x0: Tensor) -> Tensor:
            times = self.prior._head_start()
            if times and problem.reads and not (problem.noisy or problem.unrolled):
                rough = bind_step(times * self.levels[-1], guide, problem.task)
                tol = times * self.prior.tolerance(problem.task)
                x0 = warm_start(
                    _Step(self, problem, problem.bound, self._anchored(rough, problem.start)).apply,
                    x0,
                    hull=Anderson(period=1),
                    relaxation=self.prior.relaxation() or 1.0,
                    stop=lambda trial: trial.size <= tol * trial.scale,
                )
            return step.warmed(x0 if guide is None else guide)

        return Bound(
            apply=step.apply,
            start=start,
            answer=step.denoised if self.prior.single_pass or guide is not None else None,
            linearize=step.linearize if denoise.linearize is not None else None,
            distance=step.distance if self.modulus is not None else None,
            settled=step.settled,
            # Only our own denoisers are known to take each sample by itself.
            narrow=narrow
            if isinstance(self.prior, LearnedPrior) and is_ours(type(self.prior))
            else None,
        )


class _Step:
    """`HalfQuadratic` with its guide frozen."""

    def __init__(
        self, operator: HalfQuadratic, problem: Problem, bound: BoundPhysics, denoise: Bound
    ):
        self.operator, self.problem, self.bound, self.denoise = operator, problem, bound, denoise
        self.gamma, self.modulus = operator.gamma, operator.modulus
        self.inverse, self.slope = bound.inverse(self.gamma), misfit_gradient(bound, problem.y)
        self.exact_step = data_step(bound, problem.y, self.gamma) if bound.exact else None
        self.force_size: Tensor | None = None  # ‖B‖ at the last point that `apply` saw
        self.last_answer: tuple[Tensor, Tensor] | None = None

    def _force(self, z: Tensor, denoised: Tensor) -> Tensor:
        return torch.addcmul(z - denoised, self.gamma, self.slope(z))

    def apply(self, z: Tensor, n: int, denoise: Apply | None = None) -> Tensor:
        denoised = (denoise or self.denoise.apply)(z, n)
        if self.exact_step is not None:
            return self.exact_step(denoised, z)
        force = self._force(z, denoised)
        if self.operator.stops_by_proof:
            self.force_size = _state.norm(force.detach())
        return z - self.inverse(force)

    def denoised(self, z: Tensor, n: int) -> Tensor:
        """D(z). Since D is nonexpansive, it is as near its limit as z is."""
        answer = self.denoise.apply(z, n)
        self.last_answer = z, answer.detach()
        return answer

    def linearize(self, z: Tensor, n: int) -> Linear:
        assert self.denoise.linearize is not None
        pull = self.denoise.linearize(z, n)

        def transposed(u: Tensor) -> Tensor:
            v = self.inverse(u)
            if self.bound.exact:
                return pull(v)
            return pull(v) + u - v - self.gamma * self.problem.normal(v)

        return transposed

    def distance(self, z: Tensor) -> Tensor:
        """‖z − z*‖ ≤ ‖B(z)‖/μ.

        Where the step is a Euclidean contraction, its residual does as well.
        """
        assert self.modulus is not None
        problem, known = self.problem, self.last_answer
        plain = _state.has_values(z) and not _transforms.active()
        same = known is not None and plain and known[0].data_ptr() == z.data_ptr()
        denoised = known[1] if known is not None and same else self.denoise.apply(z, 0)
        if self.exact_step is None or problem.noisy:
            size = _state.norm(self._force(z, denoised))
        else:
            size = _state.norm(self.exact_step(denoised, z) - z)
        return (size + self._rounding(z)) / self.modulus

    def _rounding(self, z: Tensor) -> Tensor:
        """What one evaluation may be off by.

        An FFT's errors are multiplied by the data's weight.
        """
        scale = _state.norm(z.detach())
        units = _rounding.UNITS * scale
        if not self.problem.physics.pointwise:
            weight = (self.gamma * self.problem.norm.square()).detach().flatten()
            units = units + _FFT_ROUNDING * weight * (scale + self.problem.offset)
        return torch.finfo(z.dtype).eps * units

    def settled(self, z: Tensor, residual: Tensor, n: int) -> Tensor:
        limit = self.problem.error_limit
        if self.modulus is None or limit is None or not self.operator.stops_by_proof:
            # An accelerated hull reaches in n steps what plain steps would in about n²/4.
            return self.problem.is_still(residual, min(1 + n * n / 4, _LONGEST_HORIZON))
        size = _state.norm(residual.detach()) if self.force_size is None else self.force_size
        if self.problem.noisy:
            size = size * (1 + self.gamma.detach().flatten())
        return size <= torch.maximum(limit * self.modulus, self._rounding(z))

    def warmed(self, start: Tensor) -> Tensor:
        operator, problem = self.operator, self.problem
        with torch.no_grad():
            if problem.noisy and problem.root is None and problem.reads:
                return operator.prior._rough_denoising(start, operator.levels[-1])
            bound = problem.preconditioned(self.gamma)
            if bound is None:
                return start
            if problem.accuracy is None:
                problem = replace(problem, accuracy=problem.sigma.new_full((), ACCURACY))
            quick = _Step(self.operator, problem, bound, self.denoise)
        tol = 0.1 if self.operator.stops_by_proof else self.operator.prior.tolerance(problem.task)
        return warm_start(
            quick.apply,
            start,
            hull=Anderson(),
            relaxation=1.0,
            stop=lambda t: (t.size <= tol * t.scale) & quick.settled(t.x, t.residual, t.n),
        )
