"""Every private name of another library that torchfp uses. No public name serves for these.

Each is looked up when it is needed, and has a fallback for a release that has renamed it.
"""

import contextlib
import importlib
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

_Function = TypeVar("_Function")


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


_FAKE_TENSOR = _find("torch._subclasses", "FakeTensor") or ()


DispatchMode: Any = (
    _find("torch.utils._python_dispatch", "TorchDispatchMode") or contextlib.nullcontext
)


def is_fake(x: Tensor) -> bool:
    return isinstance(x, _FAKE_TENSOR)


def is_legacy_batched(x: Tensor) -> bool:
    """Whether `x` is mapped over by `torch.autograd`'s own older `vmap`."""
    return getattr(getattr(torch._C, "_functorch", None), "is_legacy_batchedtensor", _never)(x)


def _never(x: Tensor) -> bool:
    return False


def behind_proxy(module: Any) -> Any:
    """Where a model holds one module twice, `torch.export` wraps all of them in subclasses."""
    wrapped = type(module).__bases__[0].__name__ == "AttrProxy"
    return module.get_base() if wrapped and is_exporting() else module


def below_autograd() -> contextlib.AbstractContextManager[Any]:
    """As fast as `inference_mode`, but what it makes are ordinary tensors."""
    return getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", contextlib.nullcontext)()


def assert_later(condition: Tensor, message: str) -> None:
    """On the device, without waiting for it. Inside a graph it is checked at every run."""
    getattr(torch, "_assert_async", torch._assert)(condition, message)


def saving_hooks() -> object:
    """What tells the innermost activation checkpoint that records a graph from any other."""
    top = getattr(getattr(torch._C, "_autograd", None), "_top_saved_tensors_default_hooks", None)
    return top(True) if top else None


def first_weight(network: nn.Module) -> Any:
    """Or None. The replicas of `nn.DataParallel` have weights, but list no parameters."""
    for module in network.modules():
        for weight in (
            *module.parameters(False),
            *getattr(module, "_former_parameters", {}).values(),
        ):
            return weight
    return None


def behind_compiler(module: nn.Module) -> tuple[str, nn.Module] | None:
    """The module that `torch.compile` has wrapped in `module`, and its name there."""
    wrapped = type(module).__name__ == "OptimizedModule" and "_orig_mod" in module._modules
    return ("_orig_mod", module.get_submodule("_orig_mod")) if wrapped else None


def uncompiled_name(name: str) -> str:
    return name.replace("_orig_mod.", "")


def in_a_custom_function() -> bool:
    """The `forward` of an `autograd.Function` turns tangents off too, which `no_grad` does not."""
    tangents = getattr(torch._C, "_is_fwd_grad_enabled", lambda: True)()
    return not (tangents or torch.is_grad_enabled() or torch.is_inference_mode_enabled())


def real_tensors() -> contextlib.AbstractContextManager[Any]:
    """Suspends any mode that makes fake tensors."""
    unset = _find("torch._subclasses.fake_tensor", "unset_fake_temporarily")
    return unset() if unset else contextlib.nullcontext()


def after_backward(callback: Callable[[], None]) -> None:
    """Call it when the running backward pass ends, or else at once."""
    engine = getattr(torch.autograd.Variable, "_execution_engine", None)
    getattr(engine, "queue_callback", operator.call)(callback)


def arguments_of(operation: Any) -> list[Any]:
    return getattr(getattr(operation, "_schema", None), "arguments", [])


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


class _Looked(dict[str, Any]):
    """A table whose entries pass through `seen` when they are asked for by name."""

    seen: Callable[[str, Any], Any]

    def __getitem__(self, name: str) -> Any:
        return self.seen(name, super().__getitem__(name))


def shallow_copy(
    module: nn.Module,
    *,
    child: Callable[[str, nn.Module], nn.Module],
    tensor: Callable[[str, Any], Any],
    call: Callable[..., Any] | None,
) -> nn.Module:
    """With stand-ins for its children, for its weights as they are read, and for a call of it."""
    copy = object.__new__(type(module))
    own = vars(copy)
    for name, value in vars(module).items():
        own[name] = value.copy() if type(value) in (list, dict, set) else value
    own["_modules"] = {k: m if m is None else child(k, m) for k, m in module._modules.items()}
    for name in ("_parameters", "_buffers"):
        own[name] = _Looked(own[name])
        own[name].seen = tensor
    own["_compiled_call_impl"] = call  # which comes before any hook
    return copy


def with_forward_mode() -> contextlib.AbstractContextManager[Any]:
    """Lets an outer `jvp` differentiate the `jvp` rule of a custom function."""
    enable = _find("torch.autograd.forward_ad", "_set_fwd_grad_enabled")
    return enable(True) if enable else contextlib.nullcontext()


_backends: list[Any] = ["inductor"]


def while_tracing(function: _Function) -> _Function:
    """What `torch.compiler.assume_constant_result` does. Calling that would load the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@while_tracing
def is_exporting() -> bool:
    """Asked directly under `torch.compile`, torch 2.11 and earlier always say yes."""
    return torch.compiler.is_exporting()


@while_tracing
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


def backend_of(handle: int) -> Any:
    return _backends[handle]


def open_one_tiff(tifffile: Any, path: Any) -> Any:
    """The file alone, whatever other files its OME metadata name."""
    try:
        return tifffile.TiffFile(path, _multifile=False)
    except TypeError:
        return tifffile.TiffFile(path, is_ome=False)
