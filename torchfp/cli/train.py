"""`torchfp train`."""

import argparse

import torch

from torchfp.cli.options import device_from
from torchfp.training.recipe import read_recipe


def run(arguments: argparse.Namespace) -> int:
    recipe, device = read_recipe(arguments.recipe), device_from(arguments.device)
    from torchfp.training import run as training  # torchvision is slow to import
    from torchfp.training import world

    torch.set_flush_denormal(True)  # saturated slopes leave gradients that a CPU crawls through
    try:
        with world.join(device) as processes:
            path = training.train(
                recipe, arguments.data, arguments.out, processes, arguments.steps, arguments.resume
            )
    finally:
        torch.set_flush_denormal(False)
    if processes.rank == 0:
        print(f"wrote {path}; see the curves with: tensorboard --logdir {arguments.out}")
    return 0
