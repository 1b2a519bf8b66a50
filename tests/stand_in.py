"""A stand-in for a GPU: tensors that say they are on another device, and hold real values.

Unlike fake tensors they run the branches that read the device. Mixing them with host tensors
raises, as it would on a GPU, and each wait and upload is counted. `plug_in` changes torch for good,
so it runs in a process of its own.
"""

import collections
import traceback

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
READS = (aten._local_scalar_dense.default, aten.nonzero.default, aten.equal.default)
READS += (aten.is_nonzero.default, aten.item.default, aten.masked_select.default)
TAKE_HOST_INDICES = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)
waits, uploads, dtypes = collections.Counter(), collections.Counter(), set()


def plug_in(kind, capability=(7, 5)):
    """Either "cuda" or a new name, since autograd asks the driver about a CUDA device."""
    if kind == "cuda":
        torch.cuda._lazy_init = lambda: None
        torch._C._ensureCUDADeviceGuardSet()
        torch.cuda.is_available, torch.cuda.device_count = lambda: True, lambda: 1
        torch.cuda.get_device_capability = lambda device=None: capability
        torch.cuda.is_bf16_supported = lambda *_, **__: capability >= (8, 0)
    else:
        torch.utils.backend_registration._setup_privateuseone_for_python_backend(kind)
        getattr(torch, kind).get_amp_supported_dtype = lambda: [torch.bfloat16, torch.float16]
        torch.autograd.set_multithreading_enabled(False)
    torch._C._set_only_lift_cpu_tensors(True)
    OnGpu.where = torch.device(kind, 0)
    return StandIn()


def place():
    ours = [frame for frame in traceback.extract_stack() if "/torchfp/" in frame.filename]
    return " < ".join(f"{f.filename.rpartition('/')[2]}:{f.lineno}" for f in ours[:-5:-1])


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=cls.where, **layout
        )
        self.host = host
        return self

    def tolist(self):
        waits[place()] += 1
        return self.host.tolist()

    def data_ptr(self):
        return self.host.data_ptr()

    def __format__(self, spec):
        return format(self.tolist(), spec)

    def __repr__(self):
        return f"OnGpu({self.host!r})"

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


def on_host(tensor):
    """A number on the host may meet a tensor on any device."""
    return tensor.dim() > 0 and not isinstance(tensor, OnGpu)


def dispatch(function, args, kwargs):
    tensors = [
        item for item in pytree.tree_leaves((args, kwargs)) if isinstance(item, torch.Tensor)
    ]
    there = {id(item.host): item for item in tensors if isinstance(item, OnGpu)}
    target = kwargs.get("device")
    to_gpu = bool(there) if target is None else torch.device(target).type == OnGpu.where.type
    if not (there or to_gpu):
        return function(*args, **kwargs)
    if function is aten.copy_.default:
        to_gpu = isinstance(args[0], OnGpu)
    if function in (aten.copy_.default, aten._to_copy.default):
        source = args[function is aten.copy_.default]
        if isinstance(source, OnGpu) != to_gpu:
            (uploads if to_gpu else waits)[place()] += 1
    elif target is None and function not in TAKE_HOST_INDICES and any(map(on_host, tensors)):
        raise RuntimeError(f"{function} got tensors on two devices, at {place()}")
    if function in READS:
        waits[place()] += 1
    if target is not None and to_gpu:
        kwargs = kwargs | {"device": torch.device("cpu")}
    args, kwargs = pytree.tree_map_only(OnGpu, lambda item: item.host, (args, kwargs))
    keys = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.Negative, False),
    ):
        result = function(*args, **kwargs)
        result = pytree.tree_map_only(
            torch.Tensor, lambda t: t.resolve_conj().resolve_neg(), result
        )

    def wrapped(host):
        dtypes.add(host.dtype)
        return there[id(host)] if function._schema.is_mutable and id(host) in there else OnGpu(host)

    return pytree.tree_map_only(torch.Tensor, wrapped, result) if to_gpu else result


class StandIn(TorchDispatchMode):
    """Inside it, tensors can be made on that device and moved to it."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})
