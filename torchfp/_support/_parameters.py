"""Scalar parameters of a solve: a number, a schedule n -> value, or a `Learnable`."""

import functools
import math
import struct
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

# Learnable values stay this far inside a bound, so that rounding cannot reach it.
INSIDE = 0.995


RANGE_KEY = "range_bits"


def _load_number(name: str, module: Any, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
    """Before format 4 such a weight had no dimension."""
    if (found := state.get(prefix + name)) is not None and found.dim() == 0:
        state[prefix + name] = found.reshape(getattr(module, name).shape)


def add_number(module: nn.Module, name: str) -> None:
    """A weight of one entry, at 0. FSDP cannot shard one that has no dimension."""
    setattr(module, name, nn.Parameter(torch.zeros(1)))
    module.register_load_state_dict_pre_hook(functools.partial(_load_number, name))


def with_idle(x: Tensor, weights: Iterable[Tensor]) -> Tensor:
    """`x`, from which `weights` get a gradient of at least 0, as optimisers and DDP expect."""
    sums = [w.sum().real for w in weights if w.requires_grad] if torch.is_grad_enabled() else []
    return x + 0 * torch.stack(sums).sum().to(x) if sums else x


def _save_range(module: Any, state: dict[str, Tensor], prefix: str, metadata: Any) -> None:
    """`raw` means nothing without its range. As integers, no cast or average can round the ends."""
    ends = struct.unpack("2q", struct.pack("2d", module.lower, module.upper))
    state[prefix + RANGE_KEY] = torch.tensor(ends, device="cpu")


def _load_range(module: Any, state: dict[str, Tensor], prefix: str, *details: Any) -> None:
    """Take the saved range if it is admissible here, and else just the saved value."""
    if prefix + RANGE_KEY not in state or prefix + "raw" not in state:
        return
    lower, upper = struct.unpack("2d", struct.pack("2q", *state.pop(prefix + RANGE_KEY).tolist()))
    least, most = module._limits
    if not 0 < lower < upper < math.inf:
        raise ValueError(f"{prefix}{RANGE_KEY} is damaged")
    value = lower * (upper / lower) ** float(state[prefix + "raw"].double().sigmoid())
    if not least * INSIDE <= value <= most / INSIDE:
        raise ValueError(f"{prefix}raw was saved at {value:.6g}, outside ({least:.6g}, {most:.6g})")
    module.lower, module.upper = max(lower, least), min(upper, most)
    if (module.lower, module.upper) != (lower, upper):
        module._assign(value, f"the saved {prefix.rstrip('.') or 'Learnable'}")
        state[prefix + "raw"] = module.raw.detach().clone()


class Learnable(nn.Module):
    """A positive scalar that trains inside a fixed range, whatever the optimiser does.

    Whoever receives it (a step, a hull, the solver) narrows the range to what is proved, and the
    certificate covers that whole range. The default range is `initial` times 1/1000 to 1000.

    Args:
        initial: the value to start from.
        lower, upper: the ends of its range.

    >>> step_size = Learnable(0.5, upper=1.0)
    >>> round(step_size().item(), 3)
    0.5
    """

    raw: Tensor

    def __init__(self, initial: float, *, lower: float | None = None, upper: float | None = None):
        super().__init__()
        if not 0 < _number(initial, "a Learnable's initial value") < math.inf:
            raise ValueError(f"a Learnable must start above 0, got {initial}")
        self.lower = initial / 1000 if lower is None else float(lower)
        self.upper = initial * 1000 if upper is None else float(upper)
        if not 0 < self.lower < self.upper < math.inf:
            raise ValueError(f"need 0 < lower < upper < inf, got {self.lower} and {self.upper}")
        add_number(self, "raw")
        self._assign(initial, "Learnable")
        # What the user or a proof demands of the range, as against its default.
        self._limits = [
            0.0 if lower is None else self.lower,
            math.inf if upper is None else self.upper,
        ]
        self.register_state_dict_post_hook(_save_range)
        self.register_load_state_dict_pre_hook(_load_range)

    def _assign(self, value: float, name: str) -> None:
        if not self.lower * INSIDE <= value <= self.upper / INSIDE * (1 + 1e-6):
            raise ValueError(
                f"{name} starts at {value:.6g}, outside its range "
                f"({self.lower:.6g}, {self.upper:.6g})"
            )
        share = math.log(value / self.lower) / math.log(self.upper / self.lower)
        self._assigned = value
        share = min(max(share, 1e-3), 1 - 1e-3)  # at the very end the sigmoid would not train
        with torch.no_grad():
            self.raw.fill_(math.log(share / (1 - share)))

    def confine(self, upper: float, name: str) -> None:
        """Keep the present value, and stay below `upper` from now on."""
        self._limits = [self._limits[0], min(self._limits[1], upper * INSIDE)]
        if upper * INSIDE < self.upper:
            value = self._assigned if self.raw.is_meta else float(self().detach())
            if value > upper * (1 + 1e-6) or upper * INSIDE <= self.lower:
                raise ValueError(f"{name} must be at most {upper:.6g}, got {value:.6g}")
            self.upper = upper * INSIDE
            self._assign(value, name)

    def forward(self) -> Tensor:
        raw = self.raw.reshape(()).to(torch.promote_types(self.raw.dtype, torch.float32))
        value = self.lower * torch.exp(math.log(self.upper / self.lower) * torch.sigmoid(raw))
        return value.clamp(max=self.upper)

    def extra_repr(self) -> str:
        return f"lower={self.lower:.4g}, upper={self.upper:.4g}"


Scalar: TypeAlias = float | Callable[[int], float] | Learnable


def checked(value: Any, name: str) -> Any:
    """`value` as a `Scalar`. A bare tensor is refused: training could move it anywhere."""
    if isinstance(value, Tensor):
        raise TypeError(
            f"{name} cannot be a tensor: pass a number, or fp.Learnable(initial) to train it "
            "inside its proved range"
        )
    if isinstance(value, Real):
        return float(value)
    if not callable(value):
        raise TypeError(f"{name} must be a number, a schedule n -> value or a Learnable")
    return value


def is_schedule(value: Scalar) -> bool:
    return not isinstance(value, float | int | Learnable)


def largest(value: Scalar, n: int) -> float:
    """The most that `value` can be at step n. It reads no tensor, so it costs no device sync."""
    if isinstance(value, Learnable):
        return value.upper
    return float(value(n) if callable(value) else value)


def extremes(value: Scalar, n: int) -> tuple[float, float]:
    """The least and the most that `value` can be at step n."""
    most = largest(value, n)
    return value.lower if isinstance(value, Learnable) else most, most


def bind(value: Scalar) -> Callable[[int], Any]:
    """n -> number or tensor. A learnable value is computed once, with gradients."""
    if callable(value) and not isinstance(value, Learnable):
        return value
    # The certificate relies on the range, which a subclass or a hook could otherwise leave.
    constant = value().clamp(value.lower, value.upper) if isinstance(value, Learnable) else value
    return lambda n: constant


def describe(value: Scalar) -> str:
    if isinstance(value, Learnable):
        return "learnable"
    return "schedule" if callable(value) else f"{value:g}"


def _number(value: Any, name: str) -> Any:
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) != 1:
        raise TypeError(f"{name} must be one number, got an array of shape {tuple(value.shape)}")
    if not (isinstance(value, float | int) or hasattr(value, "__float__")):
        raise TypeError(f"{name} must be a plain number, got {type(value).__name__}")
    return value


def positive(value: float, name: str) -> float:
    if isinstance(value, Tensor) and value.requires_grad:
        raise TypeError(f"{name} must be a plain number: a constant of a proof cannot be trained")
    if not 0 < _number(value, name) < math.inf:
        raise ValueError(f"{name} must be finite and above 0, got {value}")
    return float(value)


def at_least_zero(value: float, name: str) -> float:
    if _number(value, name) < 0:
        raise ValueError(f"{name} must be 0 or more, got {value}")
    return 0.0 if value == 0 else positive(value, name)


def count(value: int, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return value
