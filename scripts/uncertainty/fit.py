"""Fit models/uncertainty.safetensors to the errors of the shipped guided models.

Simulated problems are restored once and kept in the cache, which several processes can fill at
the same time. Run it again with an empty cache whenever a guided model or its solve changes.
"""

import argparse
import random
import warnings
from collections import defaultdict
from pathlib import Path

import torch
from examples import SHARES, SIDE
from safetensors.torch import load_file, save
from torch import Tensor, nn
from torch.utils.data import Dataset
from tqdm import tqdm

import torchfp as fp
from torchfp.imaging import shipped
from torchfp.imaging.image_folder import ImageFolder
from torchfp.imaging.restoration.uncertainty import network
from torchfp.storage.atomic import write_atomically
from torchfp.training.optimiser import muon_and_adam

COLOUR, BATCH, RATE = 0.3, 10, 4e-3
KEPT = 3 * SIDE**2  # pixels of each problem
UNSEEN = 3e-4  # of the range. Errors below it are not worth telling apart


@torch.no_grad()
def simulate(index: int, folders: dict[int, ImageFolder], cache: Path) -> None:
    """Keep a few planes of one problem's evidence, with their true errors."""
    rng = random.Random(index)
    make = rng.choices(list(SHARES), list(SHARES.values()))[0]
    if (path := cache / f"{make.__name__}-{index}.safetensors").exists():
        return
    channels = 3 if rng.random() < COLOUR or make.__name__ == "demosaicing" else 1
    case = make(lambda side: folders[channels].example(rng, side, rng).clean, channels, rng)
    seen = []
    estimator = shipped.by_name("uncertainty", case.y, network.ErrorNetwork)
    with estimator.register_forward_pre_hook(lambda _, given: seen.extend(given)):
        error = fp.restore(case.y, case.physics, uncertainty=True, **case.options).x - case.truth
    error = torch.cat([error.real, error.imag], 1) if error.is_complex() else error
    error = (error[:, : seen[0].x.shape[1]] / seen[0].unit).flatten(0, -3)[:, None]
    maps, summary = network.as_planes(seen[0])
    kept = rng.sample(range(len(maps)), min(len(maps), KEPT // error[0].numel()))
    planes = {"maps": torch.cat([maps, error], 1)[kept], "summary": summary[kept]}
    if all(values.isfinite().all() for values in planes.values()):
        write_atomically(path, save(planes))


def loss_of(log_variance: Tensor, error: Tensor) -> Tensor:
    """Gauss's likelihood of each error, and the miss in each plane's mean squared error."""
    squares, variance = error.square() + UNSEEN**2, log_variance.exp() + UNSEEN**2
    ratio = squares / variance
    tamed = 50 * (ratio / 50).log1p()  # so that one lost star does not take a whole step
    miss = (variance.mean((1, 2, 3)) / squares.mean((1, 2, 3))).log()
    return (tamed + variance.log()).mean() + 0.3 * (miss.square() + 0.01).sqrt().mean()


class Planes(Dataset):
    """Each item is a batch of planes of one size, drawn afresh."""

    def __init__(self, cache: Path):
        by_size = defaultdict(list)
        for path in sorted(cache.glob("*.safetensors")):
            planes = load_file(path)
            by_size[planes["maps"].shape[-1]].append((planes["maps"], planes["summary"]))
        self.groups = list(by_size.values())

    def __len__(self) -> int:
        return sum(map(len, self.groups))

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        # Small planes are those of stacks, which are costly to make, so they are drawn more often.
        group = random.choices(self.groups, [len(g) ** 0.7 for g in self.groups])[0]
        drawn = [(pair, random.randrange(len(pair[0]))) for pair in random.choices(group, k=BATCH)]
        maps = torch.stack([pair[0][i].rot90(random.randrange(4), (1, 2)) for pair, i in drawn])
        maps = maps.flip(3) if random.random() < 0.5 else maps
        summary = torch.stack([pair[1][i] for pair, i in drawn])
        return {"y": maps[:, :-1], "summary": summary, "error": maps[:, -1:]}


class LogVariance(nn.Module):
    def __init__(self, model: network.ErrorNetwork):
        super().__init__()
        self.model = model

    def forward(self, maps: Tensor, summary: Tensor) -> Tensor:
        return self.model.log_variance(maps[0], summary[0])


def fit(cache: Path, steps: int, model: network.ErrorNetwork, rate: float) -> None:
    fp.train(
        LogVariance(model),
        Planes(cache),
        cache / "run",
        steps,
        physics=lambda batch: batch["summary"],  # the network's second argument
        loss=lambda log_variance, batch: loss_of(log_variance, batch["error"][0]),
        batch=1,
        clip=1.0,
        resume=True,
        **muon_and_adam(model, rate, steps),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder of clean photographs")
    parser.add_argument("--cache", type=Path, required=True, help="takes 0.5 MB a problem")
    parser.add_argument("--out", type=Path, help="without it, only fill the cache")
    parser.add_argument("--problems", type=int, default=6000)
    parser.add_argument("--steps", type=int, default=5000)
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    folders = {channels: ImageFolder(arguments.data, channels, 16) for channels in (1, 3)}
    with warnings.catch_warnings(action="ignore"):
        for index in tqdm(random.sample(range(arguments.problems), arguments.problems), "solving"):
            simulate(index, folders, arguments.cache)
    if arguments.out is not None:
        torch.manual_seed(0)
        torch.set_flush_denormal(True)
        fit(arguments.cache, arguments.steps, model := network.ErrorNetwork(), RATE)
        fp.save(model, arguments.out)
