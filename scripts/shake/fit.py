"""Fit models/shake.safetensors. Each round learns to improve on the kernel of the round before."""

import argparse
import math
import random
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from photographs import photograph
from torch import Tensor, nn

import torchfp as fp
from torchfp.imaging.image_folder import ImageFolder
from torchfp.imaging.shake import pyramid
from torchfp.imaging.shake.network import KernelNetwork, Round, gradient
from torchfp.physics.fourier_filters import from_spectrum, spectrum
from torchfp.training.optimiser import muon_and_adam

POOL, BATCH, RATE = 48, 4, 4e-3
FREQUENCIES = torch.fft.fftfreq(48)
ROUGHNESS = 4 * (math.pi * FREQUENCIES).sin().square()
ROUGHNESS = ROUGHNESS + ROUGHNESS[:, None]


def waves(places: Tensor) -> Tensor:
    return torch.exp(-2j * math.pi * FREQUENCIES[:, None] * places)


def response(kernel: Tensor, factor: float = 1.0) -> Tensor:
    """On a picture that is reduced by `factor`."""
    taps = waves(factor * (torch.arange(kernel.shape[-1]) - kernel.shape[-1] // 2))
    return taps @ (kernel.reshape(kernel.shape[-2:]) + 0j) @ taps.T


@torch.no_grad()
def offset(found: Tensor, true: Tensor, weights: Tensor) -> Tensor:
    """The shift of the `true` response that suits `found` best, to a tenth of a pixel."""
    places = torch.arange(-50, 51) / 10
    match = (waves(places).T @ (weights * true * found.conj()) @ waves(places)).real
    return places[torch.stack(torch.unravel_index(match.argmax(), match.shape))]


def loss_of(found: Round, start: Tensor, true: Tensor, sharp: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the error that the kernel leaves in a deblurred picture, and the edges' error."""
    weights = 0.0025 / (ROUGHNESS + 0.01) / (true.abs().square() + 0.004 * ROUGHNESS + 0.004)
    own = response(found.kernel)
    down, across = waves(offset(own, true, weights)).T
    miss = torch.view_as_real(own - true * down[:, None] * across).square().sum(-1)
    shape, shift = found.edges.shape[2:], offset(response(start), true, weights)
    room = 0, shape[1] - sharp.shape[3], 0, shape[0] - sharp.shape[2]
    angle = (
        torch.fft.fftfreq(shape[0])[:, None] * shift[0] + torch.fft.rfftfreq(shape[1]) * shift[1]
    )
    moved = spectrum(F.pad(sharp, room, "replicate")) * torch.exp(2j * math.pi * angle)
    errors = (found.edges - gradient(from_spectrum(moved, shape))) / (found.scale + 0.02)
    errors = errors[..., 6 : sharp.shape[2] - 6, 6 : sharp.shape[3] - 6]
    return ((weights * miss).mean() + 5e-5).log(), (errors.square().mean() + 0.02).log()


def rounds(folder: ImageFolder, model: KernelNetwork, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The losses of one search after another."""
    rng = random.Random(seed)
    while True:
        side = rng.choice([21, 31, 31, 31, 41])
        frame = round(rng.triangular(2.5, 8, 7) * side) + 16
        shot = photograph(lambda size: folder.example(rng, size, rng).clean, frame, side, rng)
        sharp = shot.truth * pyramid.normalising_gain(shot.y)
        if shot.y.std() > 0.015:
            for factor, start, found in pyramid.search(shot.y, (shot.y == 1).float(), side, model):
                true = response(shot.kernel, factor)
                yield loss_of(found, start, true, pyramid.reduced(sharp, factor))


class Searches(nn.Module):
    """A pool of searches under way. Its input picks one, and it gives that one's next loss.

    The pool is in no checkpoint, so a run that resumes starts new searches.
    """

    def __init__(self, model: KernelNetwork, folder: ImageFolder):
        super().__init__()
        self.model = model
        self.pool = [rounds(folder, model, seed) for seed in range(POOL)]

    def forward(self, place: Tensor) -> Tensor:
        of_kernel, of_edges = next(self.pool[int(place)])
        return of_kernel + 0.2 * of_edges


def fit(model: KernelNetwork, folder: ImageFolder, steps: int, out: Path, rate: float) -> None:
    fp.train(
        Searches(model, folder),
        [{"y": place} for place in torch.arange(float(POOL))],
        out.with_suffix(""),
        steps,
        loss=lambda loss, batch: loss,
        batch=1,
        accumulate=BATCH,
        clip=10.0 / BATCH,
        resume=True,
        device="cpu",
        **muon_and_adam(model, rate, steps),
    )
    fp.save(model, out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder of sharp photographs")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=10000)
    parser.add_argument("--start", type=Path, help="weights to go on from, at half the rate")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    network, rate = KernelNetwork(), RATE
    if arguments.start is not None:
        network, rate = fp.load(arguments.start, into=network), RATE / 2
    fit(network, ImageFolder(arguments.data, 1, 16), arguments.steps, arguments.out, rate)
