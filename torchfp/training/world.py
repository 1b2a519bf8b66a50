"""One process, or several started by torchrun."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchfp._support._devices import own_device, place_in_launch


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device

    def share(self, batch: int) -> range:
        """This process's samples of a global batch. They may be fewer than another's, or none."""
        return range(self.rank * batch // self.size, (self.rank + 1) * batch // self.size)

    def wrap(self, module: nn.Module) -> nn.Module:
        return module if self.size == 1 else nn.parallel.DistributedDataParallel(module)

    def total(self, values: Tensor) -> Tensor:
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def from_first(self, value: object) -> object:
        """The first process's value. Only that one touches the output folder."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box)
        return box[0]


def _backend(device: torch.device) -> str:
    """NCCL exists only on Linux, and needs a GPU for each process."""
    own_gpu = int(os.environ.get("LOCAL_WORLD_SIZE", "1")) <= torch.cuda.device_count()
    return "nccl" if device.type == "cuda" and dist.is_nccl_available() and own_gpu else "gloo"


@contextlib.contextmanager
def join(device: torch.device) -> Iterator[World]:
    """Use the caller's process group, or torchrun's, or none."""
    joined = dist.is_available() and dist.is_initialized()
    if device.type == "mps" and (joined or place_in_launch(device)[1] > 1):
        warnings.warn(
            "processes cannot share gradients on MPS, so they train on the CPU", stacklevel=3
        )
        device = torch.device("cpu")
    if joined:
        yield World(dist.get_rank(), dist.get_world_size(), own_device(device))
        return
    world = World(*place_in_launch(device))
    if world.size == 1:
        yield world
        return
    dist.init_process_group(_backend(world.device))
    try:
        yield world
        if dist.is_initialized():
            dist.barrier()  # the first may still be saving, and torchrun ends all with one
    finally:
        dist.destroy_process_group()
