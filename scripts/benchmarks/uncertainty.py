"""The uncertainty against real captures whose reference is itself noisy, and what it costs."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from _timing import medians, report
from skimage import data

import torchfp as fp
from torchfp.imaging.files.folders import list_images
from torchfp.imaging.files.pairs import matched_units
from torchfp.imaging.files.units import read_pixels
from torchfp.imaging.restoration.uncertainty.scores import calibration, in_words
from torchfp.imaging.simulation.draws import soften


def pairs(folder: Path, frames: int | None, smooth: bool) -> None:
    """The reference's own variance is added to the predicted one, and then taken from both."""
    scores = []
    for path in list_images(folder / "noisy"):
        (pixels, own), (clean, units) = read_pixels(path), read_pixels(folder / "clean" / path.name)
        y = matched_units(pixels, own, clean, units)[0].to_tensor(pixels)
        truth, result = units.to_tensor(clean), fp.restore(y, uncertainty=True)
        floor = 0 * truth if frames is None else soften((y - truth).square(), 4) / (frames + 1)
        floor = floor + smooth * (truth - soften(truth, 2)).var() / 0.94
        error, variance = result.x - truth, result.uncertainty.square()
        score = calibration(error, (variance + floor).sqrt())
        true = (error.square() - floor).mean().clamp_min(1e-12)
        scores.append(replace(score, excess=float(10 * (variance.mean() / true).log10())))
    print(f"{folder.name}: {in_words(scores)}")


def cost() -> None:
    colour = torch.from_numpy(data.astronaut()[:384, :384]).permute(2, 0, 1)[None] / 255
    blur = fp.physics.Blur(fp.physics.motion_kernel(15, 30), "open")
    for name, scene, physics in (
        ("grey denoising", colour.mean(1, keepdim=True), fp.physics.Identity()),
        ("colour denoising", colour, fp.physics.Identity()),
        ("colour deblurring", colour, blur),
    ):
        y = physics(scene) + 0.02 * torch.randn_like(physics(scene))
        runs = {
            f"{name}{' with uncertainty' * wanted}": partial(
                fp.restore, y, physics, 0.02, uncertainty=wanted
            )
            for wanted in (False, True)
        }
        report(medians(runs, 3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", help="with noisy/ and clean/; else, the cost"
    )
    parser.add_argument("--frames", type=int, help="how many the reference is the mean of")
    parser.add_argument(
        "--smooth", action="store_true", help="the reference's fine detail is noise"
    )
    arguments = parser.parse_args()
    with torch.no_grad():
        if arguments.folder is None:
            cost()
        else:
            pairs(arguments.folder, arguments.frames, arguments.smooth)
