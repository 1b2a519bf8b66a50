"""What a run is about, as plain data that tells whether it is the same when the run resumes."""

import dataclasses
import dis
import functools
import inspect
import itertools
import math
import types
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _precision, _state
from torchfp.noise import Noise
from torchfp.physics import Physics

_DEEPEST = 8


def _of_tensor(x: Tensor) -> list[Any]:
    """Its shape, its norm and its distance from a fixed point, in which rounding does not show."""
    values = x.detach().cpu()
    values = (
        values if values.layout == torch.strided else values.to_sparse_coo().coalesce().values()
    )
    values = _state.rows(_precision.widened(values).reshape(1, -1)).nan_to_num(0, 0, 0)
    probe = _state.probes(values, 1)[0] * values.square().mean().sqrt()
    return [list(x.shape), float(values.norm()), float((values + probe).norm())]


def _codes(code: types.CodeType) -> list[types.CodeType]:
    inner = (_codes(value) for value in code.co_consts if isinstance(value, types.CodeType))
    return [code, *itertools.chain.from_iterable(inner)]


def _of_function(function: Any, depth: int, *owners: Any) -> list[Any]:
    """The names and constants in its code, and the values that it reads but does not write."""
    codes, seen = _codes(function.__code__), inspect.getclosurevars(function)
    steps = [step for code in codes for step in dis.get_instructions(code)]
    written = {step.argval for step in steps if step.opname.startswith("STORE_")}
    names = sorted({name for code in codes for name in code.co_names})
    constants = [v for code in codes for v in code.co_consts if v is not function.__doc__]
    read = [value for n, value in {**seen.nonlocals, **seen.globals}.items() if n not in written]
    read += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for holder in [item for item in (*read, *owners) if not inspect.ismodule(item)]:
        held = holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})
        wanted = [n for n in (*names, *constants) if isinstance(n, str) and n not in written]
        read += [held[n] for n in wanted if isinstance(held.get(n), float | int | str)]
    return [names, [identity(v, depth) for v in (*constants, *read) if _counts(v)]]


def _counts(value: Any) -> bool:
    """A model or a list may change as the run goes."""
    if isinstance(value, nn.Module):
        return isinstance(value, Physics) or not value.state_dict()
    return isinstance(value, float | int | str | Tensor | types.FunctionType)


def identity(thing: Any, depth: int = 0) -> Any:
    """The values that it holds or, for a function, uses. Weights that train count for nothing."""
    if thing is None or isinstance(thing, bool | int | float | str):
        return thing
    if (depth := depth + 1) > _DEEPEST:
        return None
    if isinstance(thing, Tensor):
        return list(thing.shape) if thing.requires_grad else _of_tensor(thing)
    if isinstance(thing, list | tuple):
        return [identity(item, depth) for item in thing]
    if isinstance(thing, dict):
        return [[str(key), identity(thing[key], depth)] for key in sorted(thing, key=str)]
    if isinstance(thing, functools.partial):
        return identity([thing.func, thing.args, thing.keywords], depth)
    if isinstance(thing, types.FunctionType):  # a library's may change with its version
        installed = "site-packages" in thing.__code__.co_filename
        return thing.__qualname__ if installed else _of_function(thing, depth)
    name = getattr(thing, "__name__", type(thing).__name__)
    public = {n: v for n, v in getattr(thing, "__dict__", {}).items() if n[0] != "_"}
    if isinstance(thing, nn.Module):
        held = {n: v for n, v in public.items() if n != "training" and _counts(v)}
        held |= dict(thing.named_buffers(recurse=False)) | dict(thing.named_children())
        return [name, identity([held, getattr(thing, "_geometry", None)], depth - 1)]
    if dataclasses.is_dataclass(thing) or isinstance(thing, Noise):
        return [name, identity(public, depth)]
    call = getattr(thing, "__func__", type(thing).__call__)
    if isinstance(call, types.FunctionType):
        return [name, _of_function(call, depth, getattr(thing, "__self__", thing))]
    return name


def is_same(now: Any, then: Any) -> bool:
    if isinstance(now, list | tuple) and isinstance(then, list):
        return len(now) == len(then) and all(map(is_same, now, then))
    if isinstance(now, float) and isinstance(then, float):
        return math.isclose(now, then, rel_tol=1e-5) or (math.isnan(now) and math.isnan(then))
    return now == then


def check_unchanged(now: dict[str, Any], then: dict[str, Any], place: object) -> None:
    """Learning rates may fall, since that is the cure for a run that has diverged."""
    for key, value in then.items():
        if key.endswith("learning_rate") and isinstance(value, float | int):
            if now.get(key, math.inf) <= value:
                continue
        elif is_same(now.get(key), value):
            continue
        if key.startswith("the "):
            raise ValueError(f"{place}: cannot resume, since {key} has changed; start another run")
        raise ValueError(
            f"{place}: cannot resume with {key} = {now.get(key)!r}; the run had {value!r}"
        )
