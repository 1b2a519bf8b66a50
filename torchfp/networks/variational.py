"""A network with no constraint, which converges because it defines an energy."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchfp._support import _parameters, _state
from torchfp._support._parameters import Learnable, Scalar
from torchfp._support._steady import Steady, modules_of
from torchfp._support._transpose import value_and_gradient
from torchfp.hulls import QuasiNewton
from torchfp.networks import smoothness
from torchfp.networks.base import UNROLLED_STEPS, Network, Scan
from torchfp.networks.denoising import FIRST_LEVEL
from torchfp.operators import Bound, Facts, Operator, Smooth
from torchfp.operators.arguments import Takes
from torchfp.operators.descent import (
    Descending,
    Landscape,
    Measure,
    anchored,
    half_squares,
    refuse_export,
    with_data_term,
)
from torchfp.operators.facts import assuming, unknown
from torchfp.operators.smooth import curvature
from torchfp.physics import Identity
from torchfp.physics.data import LARGEST_DATA_WEIGHT
from torchfp.priors import EnergyDenoiser, Prior

_FIRST_WEIGHT, _PROBES, _EXAMPLE_SIDE = 0.1, 2, 32
_MOST_STEPS = 2000
_BOUNDED = "the iterates stay bounded, which any anchor above 0 ensures"


def _is_an_energy(found: Any) -> bool:
    return isinstance(found, Tensor) and found.dim() == 1 and not found.is_complex()


def _energy_of(found: Any, x: Tensor) -> Tensor:
    parts = _state.parts(found) if isinstance(found, Tensor | tuple | list | dict) else [found]
    if not all(isinstance(part, Tensor) and part.shape[:1] == x.shape[:1] for part in parts):
        shown = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(
            f"net must give features or one energy for each of {len(x)} samples, got {shown}"
        )
    return _state.total(found) if _is_an_energy(found) else half_squares(parts)


def _example_for(net: Any) -> Tensor | None:
    """An input that its first convolution takes."""
    kinds = nn.Conv1d | nn.Conv2d | nn.Conv3d
    if (first := next((m for m in modules_of(net) if isinstance(m, kinds)), None)) is None:
        return None
    shape = 2, first.in_channels, *[_EXAMPLE_SIDE] * len(first.kernel_size)
    return _state.irregular(first.weight.new_empty(shape)).clone()


class _Objective(Descending):
    """The data term plus the weighted energy, for one scan. It is bound to (y, the start)."""

    _wanted = Takes(2)

    def __init__(self, model: "Variational", scan: Scan):
        super().__init__()
        self.net, self.weight, self.level = model.net, model.weight, model.level
        self.data, self.anchor, self.scan = model.data, model.anchor, scan
        self.y: Tensor | None = None

    def _energy(self, start: Tensor) -> Measure:
        if self.level is None:
            call = Steady(self.net, self.net)
            return lambda x: value_and_gradient(
                lambda u: _energy_of(call(_state.as_channels(u)), u), x
            )
        learned = self.net.bind_energy(self.level().to(start.real), "deblur")

        def measure(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = learned(_state.as_channels(x))
            return value, _state.as_complex(gradient) if x.is_complex() else gradient

        return measure

    def _loss(self, y: Tensor) -> Callable[[Tensor], Tensor]:
        assert self.data is not None
        return self.data._gradient((y,))[1]

    def _misfit(self, y: Tensor) -> Measure:
        physics, loss = self.scan.bound, None if self.data is None else self._loss(y)

        def measure(x: Tensor) -> tuple[Tensor, Tensor]:
            if loss is None:
                miss = physics.forward(x) - y
                return half_squares(miss), physics.adjoint(miss)
            value, gradient = value_and_gradient(loss, physics.forward(x))
            if value.shape != x.shape[:1]:
                raise ValueError("the data term must give one value for each sample, not their sum")
            return value, physics.adjoint(gradient)

        return measure

    def bind(self, *data: Any) -> Bound:
        refuse_export()
        self.y, start = data
        energy, misfit, physics = self._energy(start), self._misfit(data[0]), self.scan.bound
        weight = _parameters.bind(self.weight)(0)

        def prior(x: Tensor) -> tuple[Tensor, Tensor]:
            found = _state.each(lambda part: weight * part, energy(x))
            return anchored(found, x - start, self.anchor) if self.anchor else found

        def measure(x: Tensor) -> tuple[Tensor, Tensor]:
            return _state.add(misfit(x), prior(x))

        with _state.full_precision(start):
            curved = prior if self.data is None else measure
            step = 4 / curvature(lambda x: curved(x)[1], start, _PROBES)
        landscape = Landscape(measure, step, lambda v: v)
        if self.data is None:  # its step inverts AᵀA plus the energy's curvature at the start
            self.scan._inspect(data[0])
            most = _state.unit_of(LARGEST_DATA_WEIGHT / physics.norm.flatten().square())
            step = step.minimum(most)
            inverse = (physics.precondition or physics.inverse)(_state.per_sample(step, start))
            landscape = Landscape(measure, step, inverse)
        return replace(landscape.bound(), is_optimal=partial(landscape.balances, misfit))

    def _of_the_energy(self) -> Facts:
        if self.level is not None:
            return self.net.smoothness()
        start = self.scan.start
        x = _example_for(self.net) if start is None else _state.as_channels(start)
        try:
            found = None if x is None else smoothness.read(self.net, x)
        except (RuntimeError, ValueError, AssertionError):
            if start is not None:
                raise
            found = None
        if found is None:
            return unknown("the network is read from a run on data; see solve(y).certificate")
        if found.obstacle is not None:
            return unknown(f"the network must be smooth, and {found.obstacle}")
        direct = [len(shape) for shape in found.shapes] == [1] and not found.never_negative
        return Facts(None, assumptions=("the energy is bounded below",) * direct)

    def smoothness(self) -> Facts:
        known, start = self._of_the_energy(), self.scan.start
        if known.evidence == "unknown":
            return known
        if self.data is not None:
            if self.y is None or start is None:
                return unknown("the data term is read from a run on data; see solve(y).certificate")
            with torch.no_grad():
                measured = self.scan.bound.forward(start)
            if (found := smoothness.read(self._loss(self.y), measured).obstacle) is not None:
                return unknown(f"the data term must be smooth, and {found}")
            known = assuming(known, "the data term is bounded below")
        denoises = self.data is None and type(self.scan.physics) is Identity
        if not (denoises or self.anchor):
            known = assuming(known, _BOUNDED)
        return with_data_term(replace(known, alpha=None), self.scan.facts())


class Variational(Network):
    """Descends ½‖Ax − y‖² + weight·½‖net(x)‖², from the physics' first guess.

    Nothing constrains `net`. Each sample has its own line search, so the objective never rises. If
    `net` is smooth, the iterates converge to a stationary point for any weights. The certificate
    reads that from a run of `net`, and names what is not smooth. A complex image reaches `net`
    with its real parts as the first half of the channels.

    Args:
        net: gives features of any shape, or a tuple of them. If it gives one number for each
            sample, of shape (B,), that is the energy itself, and must be bounded below. An
            `EnergyDenoiser` gives its own energy, at a learned noise level.
        weight: a number or a `Learnable`. By default it is learned, from 0.1.
        data: `Smooth(loss)` puts loss(Ax, y), bounded below, in the place of ½‖Ax − y‖².
        anchor: ε in a further term ½ε‖x − start‖². Where A measures nothing, an energy may fall for
            ever, as with `GroupNorm`. Any ε above 0 keeps the iterates bounded.
        mode: "equilibrium", by default to `tol` = 1e-4 within 2,000 steps; or "unrolled", by
            default for 10. Each step runs `net` and its backward pass once.
        options: further arguments of `AffineHullIteration`. The hull is `QuasiNewton()` by default.

    >>> net = nn.Sequential(nn.Conv2d(1, 4, 3), nn.SiLU(), nn.Conv2d(4, 4, 3))
    >>> found = Variational(net).solve(torch.rand(1, 1, 8, 8))
    >>> found.certificate.guaranteed, bool(found.converged)
    (True, True)
    """

    def __init__(
        self,
        net: Callable[[Tensor], Any],
        weight: Scalar | None = None,
        *,
        data: Smooth | None = None,
        anchor: float = 0.0,
        mode: Literal["equilibrium", "unrolled"] = "equilibrium",
        **options: Any,
    ):
        super().__init__()
        if not callable(net) or (isinstance(net, Prior) and not isinstance(net, EnergyDenoiser)):
            raise TypeError(
                f"net must be a module or a function of x alone, or an EnergyDenoiser, got "
                f"{type(net).__name__}; a denoiser goes into fp.networks.ProximalGradient"
            )
        if data is not None and not isinstance(data, Smooth):
            raise TypeError(f"data must be fp.operators.Smooth(loss), got {type(data).__name__}")
        weight = Learnable(_FIRST_WEIGHT) if weight is None else weight
        weight = _parameters.checked(weight, "weight")
        if _parameters.is_schedule(weight):
            raise ValueError("weight cannot follow a schedule, since a descent has one objective")
        _parameters.at_least_zero(_parameters.extremes(weight, 0)[0], "weight")
        self.net: Any = net
        self.weight, self.data = weight, data
        self.level = Learnable(FIRST_LEVEL) if isinstance(net, EnergyDenoiser) else None
        self.anchor = _parameters.at_least_zero(anchor, "anchor")
        options.setdefault("max_iter", UNROLLED_STEPS if mode == "unrolled" else _MOST_STEPS)
        self._keep_settings(options | {"mode": mode, "hull": options.get("hull") or QuasiNewton()})

    def _check_start(self, start: Tensor, blank: Tensor) -> None:
        if self.data is None:  # a loss of its own may compare x with a y of any kind
            super()._check_start(start, blank)

    def _operator(self, scan: Scan) -> Operator:
        return _Objective(self, scan)
