"""Random numbers that leave the process's generators alone, or else borrow them under a lock."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _internals

CPU = torch.device("cpu")
_lent = threading.RLock()


def state_of(device: torch.device) -> Tensor:
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)


def _set_state(state: Tensor, device: torch.device) -> None:
    if device.type == "cpu":
        return torch.set_rng_state(state)
    return torch.get_device_module(device).set_rng_state(state, device)


@contextlib.contextmanager
def _borrowed(generator: torch.Generator) -> Iterator[None]:
    """The process's generator stands in for `generator` during the block."""
    with _lent:
        before = state_of(generator.device)
        _set_state(generator.get_state(), generator.device)
        try:
            yield
        finally:
            generator.set_state(state_of(generator.device))
            _set_state(before, generator.device)


@contextlib.contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """For a user's code that draws from the process's generators. Such blocks take turns."""
    with contextlib.ExitStack() as stack:
        for each in {CPU, device}:
            stack.enter_context(_borrowed(torch.Generator(each).manual_seed(seed)))
        yield


def _names(operation: Any) -> list[str]:
    return [argument.name for argument in _internals.arguments_of(operation)]


class OwnDraws(_internals.DispatchMode):  # type: ignore[misc]
    """In the block, this thread draws from generators that start at `states`, or else at `seed`.

    Attributes:
        drew: whether it has drawn anything.
    """

    def __init__(self, seed: int = 0, states: dict[torch.device, Tensor] | None = None):
        super().__init__()
        self.seed, self.drew = seed, False
        self.generators = {at: torch.Generator(at).set_state(s) for at, s in (states or {}).items()}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first use would import the compiler

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        given = dict(zip(_names(func), args, strict=False)) | kwargs
        device = kwargs.get("device") or next((a.device for a in args if torch.is_tensor(a)), CPU)
        if given.get("generator") is not None or device.type == "meta":
            return func(*args, **kwargs)
        device = torch.empty(0, device=device).device  # with its index
        if device not in self.generators:
            self.generators[device] = torch.Generator(device).manual_seed(self.seed)
        generator, family = self.generators[device], func.overloadpacket
        before = generator.get_state()
        if "generator" in _names(func):
            result = func(*args, **kwargs | {"generator": generator})
        elif any("generator" in _names(getattr(family, name)) for name in family.overloads()):
            result = family(*args, **kwargs, generator=generator)
        elif given.get("dropout_p", given.get("dropout", "attention" not in family.__name__)):
            with _borrowed(generator):
                result = func(*args, **kwargs)
        else:
            return func(*args, **kwargs)
        self.drew |= not torch.equal(before, generator.get_state())
        return result
