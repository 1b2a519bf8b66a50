"""Lipschitz constants of torch's elementary operations, on the tensors of one real run.

A rule gets the call's arguments by name, in which a `Moving` stands for a tensor that depends on
the input. It returns a bound on how far the result moves, given those of the `Moving` ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfp._support._precision import widened
from torchfp.lipschitz.parametrization import Geometry, operator_norm
from torchfp.lipschitz.rules import GELU_SLOPE, SILU_SLOPE, Refusal


@dataclass(frozen=True)
class Moving:
    bound: float
    shape: torch.Size
    is_complex: bool


@dataclass
class Call:
    """One operation. A rule sets `for_any_shape` to False if its bound rests on the sizes."""

    operation: Any
    given: dict[str, Any]
    shape: torch.Size  # of its first result
    for_any_shape: bool = True

    def only(self, *names: str) -> Moving:
        """The first of the arguments `names` that moves, which must be the only one that does."""
        moving = [name for name, value in self.given.items() if moving_in(value)]
        if len(moving) > 1 or moving[0] not in (names or list(self.given)[:1]):
            both = "more than one of its operands depends on the input"
            raise Refusal(both if len(moving) > 1 else f"its {moving[0]} depends on the input")
        return self.given[moving[0]]

    def real(self) -> Moving:
        if (x := self.only()).is_complex:
            raise Refusal("its bound holds only for real values")
        return x

    def spread(self, x: Any, factor: Any = 1.0) -> float:
        """How far `factor`·x moves, when both are broadcast to the result."""
        if not isinstance(x, Moving):
            self.for_any_shape &= not isinstance(x, Tensor) or x.numel() == 1
            return 0.0
        self.for_any_shape &= x.shape == self.shape
        if not isinstance(factor, Tensor):
            return x.bound * abs(factor) * math.sqrt(self.shape.numel() / max(x.shape.numel(), 1))
        self.for_any_shape &= factor.numel() == 1
        squares = widened(factor).abs().square().expand(self.shape).sum_to_size(x.shape)
        return x.bound * float(squares.max().sqrt())


Rule = Callable[[Call], float]


def moving_in(value: Any) -> list[Moving]:
    items = value if isinstance(value, list | tuple) else [value]
    return [item for item in items if isinstance(item, Moving)]


def _slope(slope: float | Callable[[dict[str, Any]], Any]) -> Rule:
    return lambda call: call.real().bound * float(slope(call.given) if callable(slope) else slope)


def _softplus(given: dict[str, Any]) -> float:
    if given["threshold"] < 20:
        raise Refusal("a threshold below 20 makes it jump")
    return 1.0


def _threshold(given: dict[str, Any]) -> float:
    if given["threshold"] != given["value"]:
        raise Refusal("it jumps at its threshold")
    return 1.0


def _elu(given: dict[str, Any]) -> float:
    if given["input_scale"] < 0:
        raise Refusal("it grows exponentially")
    return abs(given["scale"]) * max(1, abs(given["alpha"] * given["input_scale"]))


def _sum(call: Call) -> float:
    first, second, alpha = (call.given.get(name, 1) for name in ("self", "other", "alpha"))
    if call.operation.overloadpacket.__name__ == "rsub":
        first, second = second, first
    return call.spread(first) + call.spread(second, alpha)


def _product(call: Call) -> float:
    x, (first, second) = call.only("self", "other"), (call.given["self"], call.given["other"])
    return call.spread(x, second if first is x else first)


def _quotient(call: Call) -> float:
    if call.given.get("rounding_mode") is not None:
        raise Refusal("rounding jumps")
    x, other = call.only(), call.given["other"]
    if isinstance(other, Tensor):
        return call.spread(x, 1 / widened(other))
    return call.spread(x, 1 / other if other else math.inf)


def _blend(call: Call) -> float:
    if moving_in(weight := call.given["weight"]):
        raise Refusal("its weight depends on the input")
    return call.spread(call.given["self"], 1 - weight) + call.spread(call.given["end"], weight)


def _choice(call: Call) -> float:
    """Each entry is one operand's."""
    if any(moving_in(call.given.get(name)) for name in ("condition", "mask")):
        raise Refusal("its mask depends on the input, so it can jump")
    return math.hypot(*map(call.spread, call.given.values()))


def _copy(call: Call) -> float:
    return call.spread(call.given["src"])


def _join(call: Call) -> float:
    return math.hypot(*(x.bound for x in moving_in(call.given["tensors"])))


def _convolution(call: Call) -> float:
    x, given = call.only(), call.given
    pairs = zip(given["stride"], given["dilation"], strict=False)
    stride = [step if dilation == 1 else 1 for step, dilation in pairs]
    stride = (stride * given["weight"].dim())[: given["weight"].dim() - 2]
    layout = Geometry(given["groups"], tuple(stride), 1)
    return x.bound * float(operator_norm(given["weight"], layout))


def _matrix_product(left: str, right: str) -> Rule:
    def rule(call: Call) -> float:
        given = call.given
        factors = [given[left], given[right]]
        adds = left != "self" and moving_in(given["self"])
        added = call.spread(given["self"], given["beta"]) if adds else 0
        fixed = [factor for factor in factors if isinstance(factor, Tensor)]
        if not fixed:
            raise Refusal("it multiplies two values that depend on the input, as attention does")
        if len(fixed) == 2:
            return added
        matrices = widened(fixed[0].to_dense()).reshape(-1, *(1, *fixed[0].shape)[-2:])
        norm = max(float(operator_norm(matrix, None)) for matrix in matrices)
        return added + moving_in(factors)[0].bound * norm * abs(given.get("alpha", 1))

    return rule


def _normalisation(call: Call) -> float:
    """By its own statistics, its Jacobian is at most 1/√eps. That is reached where x is flat."""
    x, given = call.real(), call.given
    gain = 1 if given["weight"] is None else widened(given["weight"]).abs()
    fixed = given.get("running_var") is not None and not given.get("training", False)
    variance = widened(given["running_var"]) if fixed else torch.zeros((), device="cpu").double()
    eps = given["eps" if "eps" in given else "epsilon"]
    return x.bound * float((gain / (variance + eps).sqrt()).max())


def _max_pool(call: Call) -> float:
    """A maximum moves no more than its window, and each input is in few windows."""
    given, axes = call.given, int(call.operation.overloadpacket.__name__[len("max_pool")])
    options = given["kernel_size"], given["stride"] or given["kernel_size"], given["dilation"]
    each = zip(*(([o] if isinstance(o, int) else list(o)) * axes for o in options), strict=False)
    windows = [min(k, -(-((k - 1) * d + 1) // s)) for k, s, d in each][:axes]
    return call.real().bound * math.sqrt(math.prod(windows))


def _adaptive_max_pool(call: Call) -> float:
    x, sizes = call.real(), call.given["output_size"]
    call.for_any_shape = set(sizes) == {1}
    pairs = zip(x.shape[-len(sizes) :], sizes, strict=True)
    return x.bound * math.sqrt(math.prod(1 if n % m == 0 else 1 + -(-m // n) for n, m in pairs))


def _nonnegative(call: Call) -> float:
    """Schur's test, for a linear map with no negative entry: ‖A‖² ≤ max A1 · max Aᵀ1."""
    x, call.for_any_shape = call.only(), False
    fixed = {
        name: value.cpu() if isinstance(value, Tensor) else value
        for name, value in list(call.given.items())[1:]
        if name not in ("dtype", "out")
    }
    if "indices" in fixed:
        fixed["indices"] = [index if index is None else index.cpu() for index in fixed["indices"]]
    with torch.enable_grad():
        ones = torch.ones(x.shape, dtype=torch.float64, device="cpu", requires_grad=True)
        rows = call.operation.overloadpacket(ones, **fixed)
        (columns,) = torch.autograd.grad(rows.sum(), ones)
    return x.bound * float((rows.detach().abs().max() * columns.abs().max()).sqrt())


def _fourier(call: Call) -> float:
    """The inverse real transform also reads each mirrored frequency."""
    x, kind = call.only(), call.operation.overloadpacket.__name__
    shape, scaling = call.shape if kind == "_fft_c2r" else x.shape, call.given["normalization"]
    call.for_any_shape = scaling == 1
    entries = math.prod(shape[dim] for dim in call.given["dim"])
    return x.bound * entries ** ((1 - scaling) / 2) * (2**0.5 if kind == "_fft_c2r" else 1)


def _log_softmax(call: Call) -> float:
    call.for_any_shape = False
    return call.real().bound * math.sqrt(call.shape[call.given["dim"]] if call.shape else 1)


def _norm(call: Call) -> float:
    if not call.given["ord"] >= 2:
        raise Refusal("it is known for p ≥ 2")
    return call.only().bound


def _named(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


_RESAMPLING = "reflection_pad", "replication_pad", "upsample_nearest", "_upsample_nearest_exact"
RULES: dict[str, Rule] = {
    **_named("clone _to_copy neg abs _conj_physical conj_physical", lambda call: call.only().bound),
    **_named("flip roll tril triu constant_pad_nd", lambda call: call.only().bound),
    **_named("pixel_shuffle pixel_unshuffle channel_shuffle", lambda call: call.only().bound),
    **_named("relu tanh sin cos atan asinh hardtanh softshrink log_sigmoid_forward", _slope(1)),
    **_named("sort topk amax amin max min", _slope(1)),
    **_named("add sub rsub", _sum),
    **_named("where maximum minimum masked_fill clamp clamp_min clamp_max complex", _choice),
    **_named("cat stack", _join),
    **_named("native_batch_norm cudnn_batch_norm miopen_batch_norm", _normalisation),
    **_named("native_layer_norm native_group_norm", _normalisation),
    **_named("_native_batch_norm_legit _native_batch_norm_legit_no_training", _normalisation),
    **_named("max_pool2d_with_indices max_pool3d_with_indices", _max_pool),
    **_named("adaptive_max_pool2d adaptive_max_pool3d", _adaptive_max_pool),
    **_named("mean sum cumsum repeat index index_select gather im2col col2im", _nonnegative),
    **_named("avg_pool2d avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d", _nonnegative),
    **_named("upsample_linear1d upsample_bilinear2d upsample_trilinear3d", _nonnegative),
    **{f"{kind}{axes}d": _nonnegative for kind in _RESAMPLING for axes in (1, 2, 3)},
    **_named("_fft_c2c _fft_r2c _fft_c2r", _fourier),
    **_named("convolution _convolution", _convolution),
    **_named("mm bmm", _matrix_product("self", "mat2")),
    "mv": _matrix_product("self", "vec"),
    "addmm": _matrix_product("mat1", "mat2"),
    "mul": _product,
    "div": _quotient,
    "lerp": _blend,
    "copy": _copy,
    "sigmoid": _slope(0.25),
    "hardsigmoid": _slope(1 / 6),
    "hardswish": _slope(1.5),
    "mish": _slope(1.0885),
    "erf": _slope(1.1284),
    "gelu": _slope(GELU_SLOPE),
    "silu": _slope(SILU_SLOPE),
    "softplus": _slope(_softplus),
    "threshold": _slope(_threshold),
    "leaky_relu": _slope(lambda given: max(1, abs(given["negative_slope"]))),
    "_prelu_kernel": _slope(lambda given: given["weight"].abs().max().clamp_min(1)),
    "elu": _slope(_elu),
    "celu": _slope(lambda given: 1 if given["alpha"] > 0 else math.inf),
    "_softmax": _slope(0.5),
    "_log_softmax": _log_softmax,
    "linalg_vector_norm": _norm,
    "native_dropout": _slope(lambda given: 1 / max(1 - given["p"], 1e-300)),
}
