"""Whether a network is smooth enough to be descended, read from one real run.

Each operation that is admitted has a locally Lipschitz derivative, and on a bounded set it is
definable in the o-minimal structure of restricted analytic functions. docs/proofs.md needs both.
"""

import enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp._support import _random, _state
from torchfp._support._steady import buffers_kept
from torchfp._support._transpose import outside_inference
from torchfp.iteration.coupling import samples_interact
from torchfp.lipschitz.any_network import name_of, reads_of
from torchfp.lipschitz.real_run import Read, RealRun, Step


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_KEEP_SIGN = _names(
    "sum mean clone _to_copy avg_pool2d avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d flip "
    "roll repeat reflection_pad1d reflection_pad2d reflection_pad3d replication_pad1d "
    "replication_pad2d replication_pad3d pixel_shuffle pixel_unshuffle cumsum"
)
_POSITIVE = _names("exp exp2 sigmoid softplus cosh _softmax")
_ANALYTIC = _names(
    "add sub rsub neg mul addcmul lerp convolution mm bmm addmm baddbmm mv addmv dot cat stack "
    "copy constant_pad_nd index index_select gather embedding where masked_fill fill zero tril "
    "triu complex conj_physical _conj_physical _fft_c2c _fft_r2c _fft_c2r im2col col2im trace "
    "channel_shuffle upsample_nearest1d upsample_nearest2d upsample_nearest3d upsample_linear1d "
    "upsample_bilinear2d upsample_bicubic2d upsample_trilinear3d _upsample_nearest_exact2d "
    "silu gelu mish tanh glu log_sigmoid_forward _log_softmax _safe_softmax logsumexp logaddexp "
    "expm1 sin cos sinh atan asinh erf erfc var var_mean mse_loss "
    "_scaled_dot_product_flash_attention_for_cpu _scaled_dot_product_efficient_attention"
)
_NORMS = _names(
    "native_group_norm native_layer_norm native_batch_norm _native_batch_norm_legit "
    "_native_batch_norm_legit_no_training cudnn_batch_norm"
)
_NEED_POSITIVE = _names("sqrt rsqrt reciprocal log log2 log10")
_SMOOTH_SQUARES = _names("abs relu")  # their squares have a Lipschitz derivative
_ACTIVATIONS = _names(
    "relu leaky_relu _prelu_kernel hardtanh hardswish hardsigmoid threshold elu clamp clamp_min "
    "clamp_max rrelu_with_noise softshrink hardshrink"
)


class Smoothness(NamedTuple):
    """What keeps a network from being one smooth function of each sample, and what it gives."""

    obstacle: str | None
    shapes: list[torch.Size]
    never_negative: bool


class _Sign(enum.IntEnum):
    ANY, NEVER_NEGATIVE, POSITIVE = range(3)


def _exponent(step: Step) -> float | None:
    """Of a power whose base alone varies."""
    power = step.given.get("exponent") if name_of(step) == "pow" else None
    return power if isinstance(power, int | float) else None


class _Reading:
    """Works through a run, with the sign that each value has for every input."""

    def __init__(self, run: RealRun):
        self.steps, self.signs = run.steps, {-1: _Sign.ANY}
        for place, step in enumerate(run.steps):
            whole = step.beside is None and isinstance(step.given.get("self"), Read)
            in_part = step.operation.overloadpacket.__name__.endswith("_") and not whole
            plain = step.is_main and step.value.is_floating_point() and not in_part
            self.signs[place] = self._sign_after(step) if plain else _Sign.ANY

    def _sign(self, item: Any) -> _Sign:
        if isinstance(item, Read):
            return self.signs[item.source]
        value = torch.as_tensor(item)
        if value.is_complex() or not (value >= 0).all():
            return _Sign.ANY
        return _Sign.POSITIVE if (value > 0).all() else _Sign.NEVER_NEGATIVE

    def _sign_after(self, step: Step) -> _Sign:
        name, given, power = name_of(step), step.given, _exponent(step)
        if name in _POSITIVE:
            return _Sign.POSITIVE if given.get("beta", 1) > 0 else _Sign.ANY
        if name in _KEEP_SIGN | {"sqrt", "rsqrt", "reciprocal", "log1p"} or power is not None:
            even = power is not None and power % 2 == 0
            return max(self._sign(given["self"]), _Sign(even))
        if name in ("add", "mul", "div") and given.get("alpha", 1) > 0:
            least, most = sorted([self._sign(given["self"]), self._sign(given["other"])])
            return most if name == "add" and least else least
        return _Sign(name in _SMOOTH_SQUARES | {"var", "linalg_vector_norm"})

    def _needs_positive(self, step: Step) -> Any:
        """The argument that must stay above 0, if any."""
        name, given, power = name_of(step), step.given, _exponent(step)
        if name == "div" and isinstance(given["other"], Read):
            return given["other"]
        fractional = name == "pow" and not (power is not None and power >= 0 and power % 1 == 0)
        return given["self"] if name in _NEED_POSITIVE or fractional else None

    def _is_smooth(self, step: Step) -> bool:
        name, given = name_of(step), step.given
        if not step.value.numel():
            return True
        if step.value.is_complex() and name in ("tanh", "sigmoid", "atan", "asinh", "logsumexp"):
            return False
        if step.value.dtype.to_real() not in (torch.float32, torch.float64):  # a staircase
            return False
        if name in _NORMS:
            return given["eps" if "eps" in given else "epsilon"] > 0
        if name == "_fused_rms_norm":  # as CUDA runs it. None stands for the dtype's own eps
            return given["eps"] is None or given["eps"] > 0
        if name in ("elu", "celu"):
            return name == "celu" or given["alpha"] * given["input_scale"] == 1
        if name == "softplus":  # which jumps by e^−threshold to its asymptote
            return given["threshold"] >= 20
        if name in ("huber_loss", "smooth_l1_loss"):
            return given.get("beta", 1) > 0
        if name == "log1p":
            return self._sign(given["self"]) >= _Sign.NEVER_NEGATIVE
        others = _KEEP_SIGN | _POSITIVE | _ANALYTIC | _NEED_POSITIVE | {"pow", "div"}
        return name in others and given.get("rounding_mode") is None

    def _only_squared(self, step: Step, users: list[Step | None]) -> bool:
        name = name_of(step)
        euclidean = name == "linalg_vector_norm" and step.given["ord"] == 2
        squares = [user is not None and _exponent(user) == 2 for user in users]
        return (name in _SMOOTH_SQUARES or euclidean) and all(squares)

    def obstacle(self, outputs: list[Read]) -> str | None:
        """The first operation that an output depends on, and that may not be smooth."""
        users: dict[int, list[Step | None]] = {read.source: [None] for read in outputs}
        found = None
        for place, step in reversed(list(enumerate(self.steps))):
            if place not in users:
                continue
            for source in reads_of(step):
                users.setdefault(source.source, []).append(step)
            if step.beside is not None:
                users.setdefault(step.beside, []).append(None)
            where = f"{name_of(step)} in {step.layer}" if step.layer else name_of(step)
            base = self._needs_positive(step)
            if base is not None and self._sign(base) != _Sign.POSITIVE:
                found = (
                    f"{where} is not smooth at 0, which its argument may reach; give it a square, "
                    "as by square(), plus a positive constant"
                )
            elif not (self._is_smooth(step) or self._only_squared(step, users[place])):
                found = f"{where} is not known to be smooth{_advice(name_of(step))}"
        return found


def _advice(name: str) -> str:
    if name in _ACTIVATIONS:
        return "; use nn.SiLU, nn.GELU or nn.Softplus instead"
    if "max_pool" in name:
        return "; use average pooling or a strided convolution instead"
    return "; use (x.square() + ε).sqrt() instead" if name in ("abs", "linalg_vector_norm") else ""


def _couples(network: Any, x: Tensor) -> bool:
    with torch.no_grad():
        return len(x) > 1 and bool(samples_interact(network, x.detach(), thorough=True))


def read(network: Any, x: Tensor) -> Smoothness:
    """For inputs of the shape of `x`."""
    with outside_inference(), buffers_kept(network), _state.full_precision(x):
        with _random.OwnDraws() as draws:
            run = RealRun(network, x, (), differentiable=True)
        reading = _Reading(run)
        found = reading.obstacle(run.outputs)
        if draws.drew:
            found = "it draws random numbers; take out its dropout, or call eval()"
        if found is None and (escapes := run.branches + run.leaks):
            found = f"a value leaves torch at {escapes[0]}, so another input may take another path"
        if found is None and run.hidden:
            found = f"autograd is cut or altered at {run.hidden[0]}, so its gradient may be false"
        if found is None and _couples(network, x):
            found = (
                "it couples the samples of a batch, as batch norm does and nn.GroupNorm does not, "
                "or gives another result each time"
            )
    signs = [reading.signs[output.source] for output in run.outputs]
    return Smoothness(found, [output.shape for output in run.outputs], all(signs))
