"""Every private name of another library that torchfp uses. No public name serves for these.

Each is looked up when it is needed, and has a fallback for a release that has renamed it.
"""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


_FAKE_TENSOR = _find("torch._subclasses", "FakeTensor") or ()


def is_fake(x: Tensor) -> bool:
    return isinstance(x, _FAKE_TENSOR)


def real_tensors() -> contextlib.AbstractContextManager[Any]:
    """Suspends any mode that makes fake tensors."""
    unset = _find("torch._subclasses.fake_tensor", "unset_fake_temporarily")
    return unset() if unset else contextlib.nullcontext()


def has_advanced(generator: torch.Generator, earlier: torch.Generator) -> bool:
    """Compares generator states on the host, outside any dispatch mode or transform."""
    with contextlib.ExitStack() as stack:
        for guard in ("_DisableTorchDispatch", "_DisableFuncTorch", "DisableTorchFunction"):
            stack.enter_context(getattr(torch._C, guard, contextlib.nullcontext)())
        return not torch.equal(generator.get_state(), earlier.get_state())


def cpu_has_bfloat16() -> bool:
    return getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()


def version_of(x: Tensor) -> object:
    """A value that differs after `x` is written to. Where none is kept, it always differs."""
    return object() if x.is_inference() else getattr(x, "_version", object())


def forward_hooks(module: nn.Module | None) -> list[Callable[..., Any]]:
    """Those of `module`, or the global ones. If they cannot be listed, one is taken to be there."""
    owner, prefix = (nn.modules.module, "_global") if module is None else (module, "")
    tables = [getattr(owner, f"{prefix}_forward{kind}_hooks", None) for kind in ("", "_pre")]
    return [hook for table in tables for hook in ([print] if table is None else table.values())]


def with_forward_mode() -> contextlib.AbstractContextManager[Any]:
    """Lets an outer `jvp` differentiate the `jvp` rule of a custom function."""
    enable = _find("torch.autograd.forward_ad", "_set_fwd_grad_enabled")
    return enable(True) if enable else contextlib.nullcontext()


_backends: list[Any] = ["inductor"]


def outer_compiler() -> int | None:
    """While `torch.compile` traces: a handle on its backend, or None under `fullgraph`."""
    try:
        tracer = _find("torch._dynamo.symbolic_convert", "InstructionTranslator").current_tx()
        if tracer.one_graph:
            return None
        if tracer.output.compiler_fn not in _backends:
            _backends.append(tracer.output.compiler_fn)
        return _backends.index(tracer.output.compiler_fn)
    except AttributeError:
        return 0


# What `torch.compiler.assume_constant_result` sets. Calling that would load the compiler.
outer_compiler._dynamo_marked_constant = True  # type: ignore[attr-defined]


def backend_of(handle: int) -> Any:
    return _backends[handle]


def open_one_tiff(tifffile: Any, path: Any) -> Any:
    """The file alone, whatever other files its OME metadata name."""
    try:
        return tifffile.TiffFile(path, _multifile=False)
    except TypeError:
        return tifffile.TiffFile(path, is_ome=False)
