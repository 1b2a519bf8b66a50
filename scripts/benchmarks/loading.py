"""CPU time for a batch of 16 from a folder of 800 PNGs of 2040×1356, as large as DIV2K."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data

from torchfp.training import world
from torchfp.training.batches import Batches, stream
from torchfp.training.folders import ImageFolder
from torchfp.training.recipe import parse

FILES, STEPS = 800, 160


def fill(folder: Path) -> None:
    """Links to one grainy file, which cost as much to decode as 800 different ones."""
    photo = np.asarray(Image.fromarray(data.coffee()).resize((2040, 1356)))
    grainy = photo + np.random.default_rng(0).normal(0, 3, photo.shape)
    Image.fromarray(grainy.clip(0, 255).astype(np.uint8)).save(folder / "0.png")
    for n in range(1, FILES):
        os.link(folder / "0.png", folder / f"{n}.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, world.join(torch.device("cpu")) as alone:
        fill(Path(name))
        batches = Batches(
            source=ImageFolder(Path(name), 3, 2),
            recipe=parse({"stage": {"batch": 16, "patch": 64}}),
            world=alone,
            fixed_physics=False,
            noise=None,
        )
        start, earlier = time.process_time(), os.times()
        count = sum(1 for _ in stream(batches, 0, STEPS, 2))
        own, now = time.process_time() - start, os.times()
    total = own + now.children_user - earlier.children_user
    total += now.children_system - earlier.children_system
    print(
        f"a batch costs {own / count:.4f} s in the training process, {total / count:.3f} s in all"
    )
