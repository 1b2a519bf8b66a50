"""Arithmetic on states: a tensor, or a tuple or dict of tensors, whose dimension 0 is the batch."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchfp._support import _internals, _transforms

# Operators each accept one shape of state, which a union cannot say.
State: TypeAlias = Any

_RUN, _MANY = 256, 1 << 18  # entries
_LEAST_LENGTH = 1e-10  # above it, the squares that underflow add nothing
_for_onnx = ContextVar("torchfp_for_onnx", default=False)


def parts(state: State) -> tuple[Tensor, ...]:
    """A dict's come in the order of its keys' names, whatever order it was built in."""
    if isinstance(state, Tensor):
        return (state,)
    return (
        tuple(state[key] for key in sorted(state, key=str))
        if isinstance(state, dict)
        else tuple(state)
    )


def like(template: State, tensors: tuple[Tensor, ...]) -> State:
    """Undo `parts`."""
    if isinstance(template, Tensor):
        return tensors[0]
    if isinstance(template, dict):
        found = dict(zip(sorted(template, key=str), tensors, strict=True))
        return {key: found[key] for key in template}
    return type(template)(*tensors) if hasattr(template, "_fields") else tuple(tensors)


def each(fn: Callable[..., Tensor], *states: State) -> State:
    if isinstance(states[0], Tensor):
        return fn(*states)
    groups = zip(*[parts(state) for state in states], strict=True)
    return like(states[0], tuple(fn(*group) for group in groups))


def map_leaves(fn: Callable[..., Any], *trees: Any) -> Any:
    """`fn` on all that nested tuples and dicts hold, other than None."""
    first = trees[0]
    if isinstance(first, tuple | list | dict):
        groups = zip(*[parts(tree) for tree in trees], strict=True)
        return like(first, tuple([map_leaves(fn, *group) for group in groups]))
    return None if first is None else fn(*trees)


def add(a: State, b: State) -> State:
    return each(torch.add, a, b)


def subtract(a: State, b: State) -> State:
    return a - b if isinstance(a, Tensor) else each(torch.sub, a, b)


def clone(a: State) -> State:
    """What a user's function is given: one that works in place would fake a zero residual."""
    return each(Tensor.clone, a)


def detach(a: State) -> State:
    return each(Tensor.detach, a)


def matched(value: Any, x: Tensor) -> Any:
    """A number as it is, or a tensor on the device and at the precision of `x`."""
    if not isinstance(value, Tensor):
        return value
    return value.to(x.device, x.dtype if value.is_complex() else x.real.dtype)


def per_sample(values: Tensor, x: Tensor) -> Tensor:
    """View one value per sample (or one for all) so that it broadcasts against `x`."""
    return values.reshape(-1, *[1] * (x.dim() - 1))


def add_scaled(a: State, scale: float | Tensor, b: State) -> State:
    """a + scale·b, with one scale for all or one per sample."""
    if isinstance(scale, Tensor):
        return each(lambda u, v: torch.addcmul(u, per_sample(scale, v).to(v), v), a, b)
    return each(lambda u, v: torch.add(u, v, alpha=scale), a, b)


def towards(a: State, share: float | Tensor, b: State) -> State:
    """a + share·(b − a), in one pass where it can be."""
    if isinstance(share, Tensor):
        return add_scaled(a, share, subtract(b, a))
    return each(lambda u, v: u.lerp(v, share) if u.dtype == v.dtype else u + share * (v - u), a, b)


def where(chosen: Tensor, a: State, b: State) -> State:
    return each(lambda u, v: torch.where(per_sample(chosen, u), u, v), a, b)


def rows(x: Tensor) -> Tensor:
    """One real row per sample, in at least single precision."""
    if x.is_complex():
        x = torch.view_as_real(x.resolve_conj())
    if x.dim() != 2:
        x = x.flatten(1) if x.dim() > 1 else x.unsqueeze(1)
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def flattened(state: State) -> Tensor:
    """One real row per sample, of all parts."""
    return torch.cat([rows(part) for part in parts(state)], 1)


def unflattened(flat: Tensor, template: State) -> State:
    pieces = flat.split(
        [part.shape[1:].numel() * (1 + part.is_complex()) for part in parts(template)], 1
    )
    found = [
        (torch.complex(piece[:, ::2], piece[:, 1::2]) if part.is_complex() else piece)
        .reshape(part.shape)
        .to(part.dtype)
        for piece, part in zip(pieces, parts(template), strict=True)
    ]
    return like(template, tuple(found))


def has_channels_last(x: Tensor) -> bool:
    """Whether dimension 1 runs fastest in memory, so that `rows` would have to copy."""
    plain = x.dim() > 2 and is_concrete(x) and not exporting()
    return plain and x.stride(1) == 1 and x.shape[1] > 1


def length(x: Tensor, dim: int) -> Tensor:
    """The Euclidean norm along `dim`, which is kept. No square can underflow or overflow."""
    if x.shape[dim] == 0:
        return torch.linalg.vector_norm(x, dim=dim, keepdim=True)
    if x.dtype == torch.float32 and x.device.type == "cpu":
        return torch.linalg.vector_norm(x, dim=dim, keepdim=True, dtype=torch.float64).float()
    limits = torch.finfo(x.dtype)
    peak = torch.linalg.vector_norm(x.detach(), torch.inf, dim, True).clamp(limits.tiny, limits.max)
    return torch.linalg.vector_norm(x / peak, dim=dim, keepdim=True) * peak


def _row_lengths(x: Tensor) -> Tensor:
    """On a CPU, long rows are first summed in short runs, which need no double precision."""
    flat = rows(x.movedim(1, -1) if has_channels_last(x) else x)
    plain = flat.dtype == torch.float32 and flat.device.type == "cpu" and not flat.requires_grad
    plain = plain and is_concrete(flat) and not exporting()
    if plain and flat.numel() >= _MANY and flat.shape[1] >= _RUN:
        runs, rest = flat.tensor_split([flat.shape[1] // _RUN * _RUN], 1)
        each = torch.linalg.vector_norm(runs.unflatten(1, (-1, _RUN)), dim=2)
        found = length(torch.cat([each, rest], 1), 1)
        if has_values(found) and all(_LEAST_LENGTH < v < torch.inf for v in found[:, 0].tolist()):
            return found
    return length(flat, 1)


def norm(a: State) -> Tensor:
    norms = [_row_lengths(x) for x in parts(a)]
    return (norms[0] if len(norms) == 1 else length(torch.cat(norms, 1), 1))[:, 0]


def _plain_norm(x: Tensor) -> Tensor:
    if x.dim() == 1 or x.dtype.itemsize < 4 or x.is_complex():
        x = rows(x)
    return torch.linalg.vector_norm(x, dim=tuple(range(1, x.dim())))


def norm_in(a: State, unit: Tensor | None) -> Tensor:
    """`norm` in one pass, for samples whose squares stay in range in `unit`. None stands for 1."""
    if unit is not None:
        return norm_in(each(lambda part: part / per_sample(unit, part), a), None) * unit
    if isinstance(a, Tensor):
        return _plain_norm(a)
    return _plain_norm(torch.stack([_plain_norm(part) for part in parts(a)], 1))


def peak(a: State) -> Tensor:
    """Per sample, the largest size of any real entry."""
    peaks = [rows(part).abs().amax(1) for part in parts(a) if part.numel()]
    return functools.reduce(torch.maximum, peaks) if peaks else norm(a)


def probes(like: Tensor, count: int) -> list[Tensor]:
    """So many different `irregular` tensors. Its first thousand values are too alike."""
    values = irregular(like.new_empty(1, 1000 + count * like.shape[1:].numel()))[0, 1000:]
    return [part.expand_as(like).clone() for part in values.reshape(count, *like.shape[1:])]


def slack(a: State) -> float:
    """The share of a state's norm that rounding can explain."""
    return 64 * max(torch.finfo(part.dtype).eps for part in parts(a))


def irregular(like: Tensor) -> Tensor:
    """Fixed values that look random, which keeps results repeatable and the random state alone."""
    index = torch.arange(like.shape[1:].numel(), device=like.device) % 16_777_259
    mixed = (index * index % 16_777_259 * (index + 7919) % 16_777_259).to(torch.float32)
    return (mixed / 8_388_629.5 - 1).reshape(like.shape[1:]).to(like.dtype).expand_as(like)


def differs(a: State, b: State) -> Tensor:
    """Per sample, whether `a` and `b` are further apart than rounding explains."""
    return norm(subtract(a, b)) > slack(a) * (norm(a) + norm(b))


def unit_of(size: Tensor) -> Tensor:
    """A power of two near `size`, or 1 where that is 0. Dividing by it rounds nothing."""
    size = size.detach().nan_to_num(0, 0)
    return size.masked_fill(size < torch.finfo(size.dtype).tiny, 1).log2().floor().exp2()


def as_channels(x: Tensor) -> Tensor:
    """A complex image as a real one: its real parts, and then its imaginary ones."""
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x


def as_complex(x: Tensor) -> Tensor:
    return torch.complex(*x.chunk(2, 1))


def centred(x: Tensor) -> Tensor:
    """Each sample less its mean."""
    return x - x.mean(tuple(range(1, x.dim())), keepdim=True) if x.dim() > 1 else x - x


def inner(a: State, b: State) -> Tensor:
    products = [(rows(u) * rows(v)).sum(1) for u, v in zip(parts(a), parts(b), strict=True)]
    return functools.reduce(operator.add, products)


def total(x: Tensor) -> Tensor:
    """Each sample's sum, in double precision where the device has it."""
    return rows(x).sum(1, dtype=torch.float32 if x.device.type == "mps" else torch.float64)


def cosine(a: State, b: State) -> Tensor:
    """Of the angle between each sample of `a` and of `b`, or 0 where one is zero."""

    def direction(state: State) -> State:
        size = norm(state)
        return each(lambda part: part / per_sample(size.masked_fill(size == 0, 1), part), state)

    return inner(direction(a), direction(b))


def masked_quantile(values: Tensor, chosen: Tensor, share: float) -> Tensor:
    """Along the last axis, of the chosen entries alone; inf where there are none.

    It sorts, since `median` and `nanmedian` have no deterministic form on CUDA.
    """
    ordered = values.masked_fill(~chosen, torch.inf).sort(-1).values
    rank = ((chosen.sum(-1, keepdim=True) - 1).clamp_min(0) * share).long()
    return ordered.gather(-1, rank)[..., 0]


def masked_median(values: Tensor, chosen: Tensor) -> Tensor:
    return masked_quantile(values, chosen, 0.5)


def is_concrete(x: Tensor) -> bool:
    """Whether `x` holds numbers: it does not while tracing, or as a meta or fake tensor."""
    return not (torch.compiler.is_compiling() or x.is_meta or _internals.is_fake(x))


def check_interval(device: torch.device) -> int:
    """Steps between stopping checks. Each makes the host wait for an accelerator."""
    return 1 if device.type == "cpu" else 8


def floating(x: object, name: str) -> Tensor:
    if not isinstance(x, Tensor) or not (x.is_floating_point() or x.is_complex()):
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"{name} must be a floating-point or complex tensor, got {found}")
    return x


def exporting() -> bool:
    """Whether a graph is being recorded that must hold at other sizes, and in other runtimes."""
    return _internals.is_exporting() or torch.jit.is_tracing()  # type: ignore[attr-defined]


@contextlib.contextmanager
def recording_for_onnx(holds: bool) -> Iterator[None]:
    token = _for_onnx.set(holds)
    try:
        yield
    finally:
        _for_onnx.reset(token)


def exporting_to_onnx() -> bool:
    if not exporting() or torch.compiler.is_dynamo_compiling():
        return False
    return _for_onnx.get() or torch.onnx.is_in_onnx_export()


def has_values(x: Tensor) -> bool:
    """Whether `x` can be read. Under `vmap` it cannot, since it stands for many tensors."""
    return is_concrete(x) and not _transforms.is_mapped(x)


def autocasting(x: Tensor) -> bool:
    return x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)


def full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Turn autocast off around arithmetic that a proof relies on."""
    if autocasting(x):
        return torch.autocast(x.device.type, enabled=False)
    return contextlib.nullcontext()


def anywhere(mask: Tensor, reads: bool) -> bool:
    """False only if `mask` is known to be empty, which allows a shortcut to the same answer.

    To know it, the caller must be free to read the device.
    """
    return not reads or bool(mask.any())
