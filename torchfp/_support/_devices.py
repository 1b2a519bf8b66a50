"""Which device a process works on, and its place among those that torchrun has started."""

import contextlib
import os
import time
from collections.abc import Iterator

import torch


def choose_device(name: str | torch.device) -> torch.device:
    """The name auto means CUDA or else Apple's MPS, where there is one."""
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if name == "auto":
        return torch.device(next((kind for kind, found in available.items() if found), "cpu"))
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"device must be auto, cpu, cuda, cuda:N or mps, got {name!r}") from None
    if not available.get(device.type, True):
        raise ValueError(
            f"--device {name}: no {device.type.upper()} GPU is available; use --device cpu"
        )
    return device


def own_device(device: torch.device) -> torch.device:
    """This process's GPU among several, unless `device` names one. It becomes the current one."""
    if device.type != "cuda":
        return device
    if device.index is None:
        index = int(os.environ.get("LOCAL_RANK", torch.cuda.current_device()))
        device = torch.device("cuda", index % torch.cuda.device_count())
    torch.cuda.set_device(device)
    return device


def place_in_launch(device: torch.device) -> tuple[int, int, torch.device]:
    """This process's rank, the number of processes, and its own GPU, as torchrun has set them."""
    rank, size = (int(os.environ.get(key, low)) for key, low in (("RANK", 0), ("WORLD_SIZE", 1)))
    return (rank, size, own_device(device)) if size > 1 else (0, size, device)


@contextlib.contextmanager
def leaving_together() -> Iterator[None]:
    """Under torchrun, wait for the other processes. It would end them all at one's exit code."""
    if "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("WORLD_SIZE", "1") == "1":
        yield
        return
    from torch.distributed.rendezvous import rendezvous

    store, _, processes = next(rendezvous("env://"))

    def wait() -> None:
        # The store may be the first process's own, and is then gone once that has left.
        with contextlib.suppress(torch.distributed.DistError):
            store.add("finished", 1)
            while store.add("finished", 0) < processes:
                time.sleep(0.2)

    try:
        yield
    except Exception:
        wait()
        raise
    wait()
