"""What a solve refuses before it begins."""

import sys

import torch
from torch import Tensor, nn

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.lipschitz.parametrization import SpectralNorm


def check_state(x0: State, batched: bool) -> None:
    tensors = _state.parts(x0) if isinstance(x0, Tensor | tuple | list | dict) else ()
    if not tensors or not all(isinstance(part, Tensor) for part in tensors):
        raise TypeError(
            f"x0 must be a tensor, or a dict or a tuple of tensors, got {type(x0).__name__}"
        )
    for part in tensors:
        if not (part.is_floating_point() or part.is_complex()):
            raise TypeError(f"x0 must be floating point or complex, got {part.dtype}")
        if batched and (part.dim() == 0 or part.shape[0] != tensors[0].shape[0]):
            shapes = [tuple(part.shape) for part in tensors]
            raise ValueError(
                f"dimension 0 of every tensor in x0 must be the batch, got {shapes}; "
                "pass batched=False if they are one sample"
            )


def check_sharding(layers: nn.Module) -> None:
    """FSDP collects a unit's gradients before a weight that was normalised once has got its own."""
    if not (torch.is_grad_enabled() and "torch.distributed.fsdp" in sys.modules):
        return
    fsdp = sys.modules["torch.distributed.fsdp"]
    for name, part in layers.named_modules():
        is_unit = isinstance(part, (fsdp.FSDPModule, fsdp.FullyShardedDataParallel))
        if is_unit and any(isinstance(inner, SpectralNorm) for inner in part.modules()):
            raise ValueError(
                f"layers.{name} is an FSDP unit of its own, and would get its gradients a step "
                "late. Shard the solver as a whole, or the model around it"
            )
