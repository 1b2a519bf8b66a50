"""Which device a process works on."""

import os

import torch


def choose_device(name: str | torch.device) -> torch.device:
    """The name auto means CUDA or else Apple's MPS, where there is one."""
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if name == "auto":
        return torch.device(next((kind for kind, found in available.items() if found), "cpu"))
    device = torch.device(name)
    if not available.get(device.type, True):
        raise ValueError(
            f"--device {name}: no {device.type.upper()} GPU is available; use --device cpu"
        )
    return device


def place_in_launch(device: torch.device) -> tuple[int, int, torch.device]:
    """This process's rank, the number of processes, and its own GPU, as torchrun has set them."""
    rank, size = (int(os.environ.get(key, low)) for key, low in (("RANK", 0), ("WORLD_SIZE", 1)))
    if size > 1 and device.type == "cuda":
        index = int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count()
        device = torch.device("cuda", index)
        torch.cuda.set_device(device)
    return rank if size > 1 else 0, size, device
