"""Fit models/stack.safetensors on simulated specimens under simulated microscopes.

The second network learns from what the first makes of other specimens. Each stage is kept in the
cache, and is not fitted again.
"""

import argparse
import random
import warnings
from pathlib import Path

import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save
from specimens import microscopy
from torch import Tensor
from torch.utils.data import Dataset
from tqdm import tqdm

import torchfp as fp
from torchfp.imaging import shipped
from torchfp.imaging.restoration.stack import StackNetwork, StackNetworks
from torchfp.storage.atomic import write_atomically
from torchfp.training.optimiser import muon_and_adam

FRAME, CROP, BATCH, RATE = (24, 48, 48), (16, 32, 32), 3, 5e-3


class Seen(Exception):
    """Carries the network's inputs out of `restore`."""


def _interrupt(network: StackNetwork, inputs: tuple[Tensor, Tensor]) -> None:
    raise Seen(*inputs)


@torch.no_grad()
def simulate(index: int, network: StackNetwork, path: Path) -> None:
    """Keep what `restore` shows the network, with the truth in the same units."""
    y, truth, blur = microscopy(FRAME, random.Random(index))
    try:
        with network.register_forward_pre_hook(_interrupt):
            fp.restore(y, blur)
    except Seen as seen:
        light, figures = seen.args
    lit = light[:, :1] > 0
    slope = light[:, :1][lit].std() / y[lit].std()
    truth = (truth - y[lit].mean()) * slope + light[:, :1][lit].mean()
    values = torch.cat([light, truth], 1)
    if values.isfinite().all():
        write_atomically(path, save({"values": values[0], "figures": figures[0]}))


def _crop(values: Tensor, rng: random.Random) -> Tensor:
    """Of two crops the busier, flipped at random. It often touches a face of the stack."""
    crops = []
    for _ in range(2):
        spare = [size - side for size, side in zip(values.shape[1:], CROP, strict=True)]
        starts = [rng.choice([0, room, rng.randint(0, room)]) for room in spare]
        crops.append(values[:, *(slice(s, s + n) for s, n in zip(starts, CROP, strict=True))])
    crop = max(crops, key=lambda found: float(found[-1].std()))
    crop = crop.flip([dim for dim in (1, 2, 3) if rng.random() < 0.5])
    return crop.mT if rng.random() < 0.5 else crop


def loss_of(error: Tensor, truth: Tensor) -> Tensor:
    """The log of each sample's squared error, and of that in blocks, which keeps spots' flux."""
    least = 3e-4 * truth.square().mean((1, 2, 3, 4))
    fine, coarse = (e.square().mean((1, 2, 3, 4)) for e in (error, F.avg_pool3d(error, 4)))
    return ((fine + least).log() + 0.3 * (coarse + least).log()).mean()


class Crops(Dataset):
    def __init__(self, cache: Path):
        self.examples = [load_file(path) for path in sorted(cache.glob("*.safetensors"))]

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        values = _crop(self.examples[index]["values"], random.Random(random.getrandbits(63)))
        return {"y": values[:-1], "x": values[-1:], "figures": self.examples[index]["figures"]}


def fit(model: StackNetwork, cache: Path, steps: int) -> None:
    fp.train(
        model,
        Crops(cache),
        cache / "run",
        steps,
        physics=lambda batch: batch["figures"],  # the network's second argument
        loss=lambda x, batch: loss_of(x - batch["x"], batch["x"]),
        batch=BATCH,
        clip=3.0,
        resume=True,
        **muon_and_adam(model, RATE, steps),
    )


@torch.no_grad()
def start_from_first(model: StackNetworks) -> None:
    """The second network gets the first one's features, and at first returns its stack."""
    model.second.load_state_dict(model.first.state_dict())
    model.second.head.weight.zero_()
    model.second.head.bias.zero_()[4:8] = 2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, required=True, help="takes 1.3 MB a stack")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--stacks", type=int, default=650, help="for each network")
    parser.add_argument("--steps", type=int, default=6500, help="likewise")
    parser.add_argument("--further", action="store_true", help="start from the shipped weights")
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    model, in_use = StackNetworks(), shipped.by_name("stack", torch.empty(0), StackNetworks)
    if arguments.further:
        model.load_state_dict(in_use.state_dict())
    for stage, name in enumerate(("first", "second")):
        (cache := arguments.cache / name).mkdir(parents=True, exist_ok=True)
        if (fitted := arguments.cache / f"{name}.safetensors").exists():
            fp.load(fitted, into=getattr(model, name))
        else:
            for index in tqdm(range(arguments.stacks), "simulating", mininterval=30):
                if not (path := cache / f"{index}.safetensors").exists():
                    with warnings.catch_warnings(action="ignore"):
                        simulate(10**6 * stage + index, getattr(in_use, name), path)
            if name == "second" and not arguments.further:
                start_from_first(model)
            fit(getattr(model, name), cache, arguments.steps)
            fp.save(getattr(model, name).cpu(), fitted)
        in_use.load_state_dict(model.state_dict())
    fp.save(model, arguments.out)
