"""What each device can compute exactly, and keeping it to that."""

import contextlib
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _warnings

_Result = TypeVar("_Result")
_LEAST_FOR_BFLOAT16 = 128 * 128  # pixels. Below this, casting the weights costs what it saves


def wide_device(device: torch.device) -> torch.device:
    """Where float64 work on the tensors of `device` runs. Apple's MPS, for one, has no float64."""
    return device if device.type in ("cpu", "cuda") else torch.device("cpu")


def widened(x: Tensor) -> Tensor:
    """`x` in double precision, on `wide_device`. Meta tensors have no values to move."""
    dtype = torch.promote_types(x.dtype, torch.float64)
    if x.is_meta:
        return _without_values(x, dtype)
    return x.to(wide_device(x.device)).to(dtype)


def _without_values(x: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.ones(x.shape, dtype=dtype, device="cpu")


def _own_setting(level: Any, parent: Any) -> str:
    """Reading a setting gives what it inherits. Writing that back would cut it off its parent."""
    found, above = level.fp32_precision, parent.fp32_precision
    parent.fp32_precision = "tf32" if found == "ieee" else "ieee"
    follows = level.fp32_precision != found
    parent.fp32_precision = above
    return "none" if follows else found


@contextlib.contextmanager
def _by_new_flags() -> Iterator[None]:
    backends: Any = torch.backends
    with contextlib.ExitStack() as undo:

        def demand(level: Any, before: str) -> None:
            undo.callback(setattr, level, "fp32_precision", before)
            level.fp32_precision = "ieee"

        operations = backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul
        if any(level.fp32_precision == "tf32" for level in operations):
            demand(backends.cudnn, _own_setting(backends.cudnn, backends))
        for level in operations:
            if level.fp32_precision == "tf32":  # it did not follow its parent, so this is its own
                demand(level, "tf32")
        yield


class _Switch:
    """The flags belong to the whole process, so they come back only when their last user ends."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.RLock(), 0, contextlib.ExitStack()
        self.by_old_flags = False


_switch = _Switch()


@contextlib.contextmanager
def _ieee(by_old_flags: bool = False) -> Iterator[None]:
    with _switch.lock:
        if _switch.users == 0 or by_old_flags > _switch.by_old_flags:
            _switch.undo.close()
            _switch.undo.enter_context(_by_old_flags() if by_old_flags else _by_new_flags())
            _switch.by_old_flags = by_old_flags
        _switch.users += 1
    try:
        yield
    finally:
        with _switch.lock:
            _switch.users -= 1
            if _switch.users == 0:
                _switch.undo.close()


def no_tf32(x: Tensor) -> contextlib.AbstractContextManager[None]:
    """Full float32 products on CUDA: TF32 puts a floor near 1e-3 under a residual.

    The global flags come back exactly as they were, also those that were never set.
    """
    return _ieee() if x.is_cuda and not torch.compiler.is_compiling() else contextlib.nullcontext()


@contextlib.contextmanager
def _by_old_flags() -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        owners: tuple[Any, ...] = torch.backends.cudnn, torch.backends.cuda.matmul
        for owner in owners:
            undo.callback(setattr, owner, "allow_tf32", owner.allow_tf32)
            owner.allow_tf32 = False
        yield


@_internals.while_tracing
def _warn_of_tf32() -> None:
    backends: Any = torch.backends
    if "tf32" in (backends.cudnn.conv.fp32_precision, backends.cuda.matmul.fp32_precision):
        _warnings.warn(
            "a solve inside one compiled graph cannot turn TF32 off, so its steps are good to "
            "about 1e-3 only, and no error bound allows for that. For what it gives uncompiled, "
            'set torch.backends.fp32_precision = "ieee"'
        )


def without_tf32(x: Tensor, work: Callable[[], _Result]) -> _Result:
    """`work()` under `no_tf32`, for work that runs a user's code.

    torch refuses to read its older `allow_tf32` flags once the newer ones differ. Code that tries
    is run again under the older flags, which cannot be put back as exactly.
    """
    if x.is_cuda and torch.compiler.is_compiling() and not _internals.is_exporting():
        _warn_of_tf32()
    try:
        with no_tf32(x):
            return work()
    except RuntimeError as error:
        if not (x.is_cuda and "legacy and new APIs" in str(error)):
            raise
    with _ieee(by_old_flags=True):
        return work()


def also_backward(results: Iterable[Tensor]) -> None:
    """Once a backward pass has reached any of `results`, the rest of it runs under `no_tf32`."""
    if torch.compiler.is_compiling():
        return

    def hold(gradient: Tensor | None) -> None:  # a result that the loss leaves out has none
        held = contextlib.ExitStack()
        held.enter_context(_ieee())

        def release() -> None:
            held.close()

        weakref.finalize(release, held.close)  # a pass that fails never calls it
        _internals.after_backward(release)

    for result in results:
        if result.grad_fn is not None and not isinstance(no_tf32(result), contextlib.nullcontext):
            result.register_hook(hold)


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether `device` multiplies bfloat16 natively, so that it beats float32."""
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.get_device_capability(device)[0] >= 8
    return (
        device.type == "cpu" and not torch.compiler.is_compiling() and _internals.cpu_has_bfloat16()
    )


def fast_arithmetic(image: Tensor) -> contextlib.AbstractContextManager[Any]:
    """bfloat16 where it is faster, for a network that no proof depends on."""
    large = image.dtype == torch.float32 and image.shape[2:].numel() >= _LEAST_FOR_BFLOAT16
    if large and has_fast_bfloat16(image.device):
        return torch.autocast(image.device.type, torch.bfloat16)
    return contextlib.nullcontext()


def call_like(network: nn.Module, image: Tensor, *others: Any) -> Any:
    """`network(image, *others)`, with the weights at the precision and on the device of `image`."""
    first = _internals.first_weight(network)
    if (first.dtype, first.device) == (image.dtype, image.device):
        return network(image, *others)
    moved = {name: weight.to(image) for name, weight in network.named_parameters()}
    return torch.func.functional_call(network, moved, (image, *others))
