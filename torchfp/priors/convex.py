"""The convex denoiser: no guide, and averaged in its input."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _parameters, _state
from torchfp._support._subclasses import is_ours
from torchfp.iteration.solver import AffineHullIteration
from torchfp.layers.bank import FilterBank, huber, opponents
from torchfp.operators.base import Bound
from torchfp.operators.learned import LearnedProx
from torchfp.operators.proxes import SquaredL2
from torchfp.priors.denoiser import LearnedDenoiser
from torchfp.priors.learned import trained_task

_EXPORTED_DIGITS = 10  # an exported graph lowers the error by e to this power
_ANCHORING = 4e-3  # of the softness. More would cost quality, and move stored models' pictures
# The start of denoising. Fitted on training images.
_HEAVY_STEPS, _NARROWING_STEPS, _FIRST_WIDTH = 16, 10, 8.0
_INERTIA, _STRIDE = 0.48, 2.65  # stable below a stride of 2·(1 + inertia)
_CALMING = 1.3, 1.0  # the strides of two last steps, which end the ringing of fine detail
# Per task: the level's multiple of σ, its floor, and the data gain.
_SETTINGS = [(5.0, 10 / 255, 0.8), (2.0, 25 / 255, 0.7), (2.0, 20 / 255, 1.0), (2.0, 15 / 255, 1.0)]


class ConvexDenoiser(LearnedDenoiser):
    """A learned convex regulariser R(x) = Σ huber(W x), with thresholds that follow the noise.

    As a `LearnedProx` it is one gradient step on R. Called as a module it returns the much
    stronger prox of R/`softness`, found by iteration, which is firmly nonexpansive in its input.

    Args:
        channels: 1 or 3.
        size: the side of the filters.
        softness: the data's weight in denoising. Smaller is sharper and slower.
        tied: whether each filter's transpose shares its weights. Untied, a grey model has 48
            filters in place of 64, and can treat rows and columns differently.
        opponent: whether each colour filter sees only brightness, or one opponent colour. Free
            filters learn nearly that anyway, and cost more time.
        tol: the residual at which `restore` may stop denoising. By default it follows `softness`.
    """

    kind = "convex"
    exponent: Tensor
    camera_share = 0.7

    def __init__(
        self,
        channels: int = 1,
        size: int = 7,
        softness: float = 0.005,
        *,
        tied: bool = True,
        tol: float | None = None,
        opponent: bool = False,
    ):
        if opponent and not (channels == 3 and tied):
            raise ValueError("opponent filters need 3 channels, and must be tied")
        self.opponent = bool(opponent)
        self.tied, self._tol = bool(tied), None if tol is None else _parameters.positive(tol, "tol")
        self.softness = _parameters.positive(softness, "softness")
        # Inverse problems gain nothing from a sharper Huber function, and would converge slowly.
        blunt = max(1.0, 0.005 / softness)
        settings = [[a * blunt, b * blunt, g * softness / blunt, 1.0] for a, b, g in _SETTINGS]
        super().__init__(channels, size, settings)
        filters, gains, forces = huber.starting_parameters(channels, size, tied)
        filters = opponents.as_grey(filters) if opponent else filters
        self.filters, self.gains, self.forces = map(nn.Parameter, (filters, gains, forces))
        _parameters.add_number(self, "exponent")

    def config(self) -> dict[str, Any]:
        found = {**super().config(), "softness": self.softness}
        found |= {} if self.tied else {"tied": False}
        found |= {"opponent": True} if self.opponent else {}
        return found if self._tol is None else found | {"tol": self._tol}

    def raw_filters(self) -> Tensor:
        stored = opponents.on_their_axes(self.filters) if self.opponent else self.filters
        return huber.symmetric_filters(stored, self.gains, self.size, self.tied)

    def bank(self) -> FilterBank:
        filters = self.bound_filters()
        forces = self.softness * huber.positive(self.forces.to(filters))
        return huber.huber_bank(filters, forces, self.opponent)

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        if trained_task(task) == "denoise":
            return [sigma.clamp_min(1e-6)], self.softness
        return super().schedule(task, sigma)

    def bind_prox(
        self,
        sigma: float | Tensor,
        guide: Tensor | None = None,
        task: str = "denoise",
        bank: FilterBank | None = None,
    ) -> Bound:
        filters = bank or self.bank()

        def unit(x: Tensor) -> Tensor:
            return huber.threshold_unit(self._levels(sigma, x), self.exponent)

        def apply(x: Tensor, n: int) -> Tensor:
            return huber.huber_step(filters, self._grouped(x), unit(x)).reshape(x.shape).to(x.dtype)

        def linearize(x: Tensor, n: int) -> Callable[[Tensor], Tensor]:
            jacobian = huber.huber_jacobian(filters, self._grouped(x), unit(x))
            return lambda u: jacobian(self._grouped(u)).reshape(u.shape).to(u.dtype)

        return Bound(apply, linearize=linearize)

    def _usual_tol(self) -> float:
        """A sharper prior takes shorter steps."""
        return min(max(5e-4 * self.softness, 5e-7), 1e-5)

    @property
    def tol(self) -> float:
        """The residual at which denoising has converged."""
        return self._tol or self._usual_tol()

    def _anchoring(self) -> float:
        return _ANCHORING * min(self.softness, 1.0)

    def tolerance(self, task: str) -> float:
        if trained_task(task) == "denoise":
            return self.tol
        return min(max(3e-4 * self.softness, 3e-6), 1e-5)  # every force grows with the softness

    def _head_start(self) -> float | None:
        """What the data leave open moves only by the Huber functions' force, which is small."""
        return _FIRST_WIDTH if is_ours(type(self)) else None

    def _rough_denoising(self, y: Tensor, level: Tensor) -> Tensor:
        """Heavy-ball steps on Huber functions that start wide, and narrow to the true ones.

        At first nearly every coefficient of the noise is clipped, and the true steps would crawl.
        A Huber function that is c times as wide, with c times the data's weight, pulls c times as
        far in a step.
        """
        if not is_ours(type(self)):
            return y
        bank, z, before = self.bank(), y, y
        unit = huber.threshold_unit(self._levels(level, y), self.exponent)
        for n in range(_HEAVY_STEPS + len(_CALMING)):
            width = _FIRST_WIDTH ** (max(1 - n / _NARROWING_STEPS, 0) ** 1.5)
            stepped = huber.huber_step(bank, self._grouped(z), width * unit).reshape(y.shape).to(y)
            stepped = stepped.lerp(y, 1 - 1 / (1 + width * self.softness))
            if n < _HEAVY_STEPS:
                z, before = z.lerp(stepped, _STRIDE).add_(z - before, alpha=_INERTIA), z
            else:
                z = z.lerp(stepped, _CALMING[n - _HEAVY_STEPS])
        return z

    def relaxation(self) -> float:
        return 1.8

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `y`."""
        centred = _state.centred(y)  # an offset would cost the short steps their digits
        if _state.exporting():
            return self._in_a_graph(centred, sigma) + (y - centred)
        layers = [LearnedProx(self, sigma), SquaredL2(self.softness, center="data")]
        solver = AffineHullIteration(layers, tol=3 * self._usual_tol())
        return self._as_a_whole(solver(centred, centred) + (y - centred))

    def _in_a_graph(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Nesterov's method for a strongly convex problem, as one loop of a fixed length."""
        root, descend = math.sqrt(self.softness / (1 + self.softness)), self.bind_prox(sigma).apply
        steps, inertia = math.ceil(_EXPORTED_DIGITS / root), (1 - root) / (1 + root)

        def step(n: Tensor, x: Tensor, before: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            moved = descend(x + inertia * (x - before), 0)
            return n + 1, moved + root**2 * (y - moved), x.clone()

        start = step(torch.zeros((), dtype=torch.int64, device=y.device), y, y)
        return torch.while_loop(lambda n, *_: n < steps, step, start)[1]
