"""What a run is about, as plain data that tells whether it is the same when the run resumes."""

import dataclasses
import functools
import inspect
import math
import types
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _precision, _state
from torchfp.physics import Physics

_DEEPEST = 6


def _of_tensor(x: Tensor) -> list[Any]:
    """Its shape, its norm and one projection, in which another machine's rounding does not show."""
    values = x.detach().cpu()
    values = (
        values if values.layout == torch.strided else values.to_sparse_coo().coalesce().values()
    )
    values = _state.rows(_precision.widened(values).reshape(1, -1)).nan_to_num(0, 0, 0)
    weights = 2 + _state.irregular(values)
    return [list(x.shape), float(values.norm()), float((values.abs() * weights).sum())]


def identity(thing: Any, depth: int = 0) -> Any:
    """Of a function, the names, numbers and physics that it uses; else the values that it holds.

    Weights that train count for nothing.
    """

    def each(items: Any) -> list[Any]:
        return [identity(item, depth + 1) for item in items] if depth < _DEEPEST else []

    if thing is None or isinstance(thing, bool | int | float | str):
        return thing
    if isinstance(thing, Tensor):
        return list(thing.shape) if thing.requires_grad else _of_tensor(thing)
    if isinstance(thing, list | tuple):
        return each(thing)
    if isinstance(thing, dict):
        return each(sorted(thing.items(), key=lambda item: str(item[0])))
    if isinstance(thing, functools.partial):
        return each([thing.func, thing.args, thing.keywords])
    if isinstance(thing, types.FunctionType):
        seen, code = inspect.getclosurevars(thing), thing.__code__
        values = (*(thing.__defaults__ or ()), *seen.nonlocals.values(), *seen.globals.values())
        numbers = [value for value in code.co_consts if type(value) in (int, float)]
        return [
            sorted(code.co_names),
            numbers,
            each(v for v in values if isinstance(v, float | Physics)),
        ]
    if isinstance(thing, nn.Module):
        own = {n: v for n, v in vars(thing).items() if n[0] != "_" and n != "training"}
        own = {n: v for n, v in own.items() if isinstance(v, bool | int | float | str)}
        held = [own, dict(thing.named_buffers(recurse=False)), list(thing.children())]
        return [type(thing).__name__, thing.extra_repr(), *each(held)]
    public = {n: v for n, v in getattr(thing, "__dict__", {}).items() if n[0] != "_"}
    keeps_values = dataclasses.is_dataclass(thing) or hasattr(thing, "variance")
    return [getattr(thing, "__name__", type(thing).__name__), *each([public] * keeps_values)]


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
