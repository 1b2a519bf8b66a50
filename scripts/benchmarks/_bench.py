"""What the benchmarks share: options and the test problem."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import torch
import torch.nn.functional as F
from skimage import data
from torch import Tensor

import torchfp as fp
from torchfp.imaging.files.kernels import read_kernel
from torchfp.imaging.files.units import read_pixels
from torchfp.imaging.restoration.half_quadratic import HalfQuadratic
from torchfp.imaging.restoration.problem import Problem
from torchfp.layers import bank

SIGMA = 0.01


def read_tensor(path: Path) -> Tensor:
    """As (1, C, H, W) in [0, 1]."""
    pixels, units = read_pixels(path)
    return units.to_tensor(pixels)


def options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    parser.add_argument("--image", type=Path, help="default: scikit-image's cameraman")
    parser.add_argument("--kernel", default="motion:15:30", help="as for torchfp restore")
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    print(f"torch {torch.__version__}, {arguments.device}, {torch.get_num_threads()} threads")
    return arguments


def problem(arguments: argparse.Namespace, side: int = 0) -> tuple[Tensor, fp.physics.Blur, Tensor]:
    """A grey image, its circular blur, and the noisy measurement."""
    camera = torch.from_numpy(data.camera())[None, None] / 255
    image = camera if arguments.image is None else read_tensor(arguments.image).mean(1, True)
    image = F.interpolate(image, side or arguments.side, mode="bilinear", antialias=True)
    blur = fp.physics.Blur(read_kernel(arguments.kernel))
    noise = torch.randn(image.shape, generator=torch.Generator().manual_seed(0))
    y = blur(image) + SIGMA * noise
    return image.to(arguments.device), blur.to(arguments.device), y.to(arguments.device)


def half_quadratic(y: Tensor, blur: fp.physics.Blur, model: fp.priors.Prior) -> HalfQuadratic:
    """The operator that `restore` builds for `problem`."""
    sigma, one = y.new_full((1,), SIGMA), y.new_ones(1)
    data_term = Problem(
        physics=blur,
        bound=blur.bind(y),
        y=y,
        start=y,
        sigma=sigma,
        typical=sigma,
        task="deblur",
        span=one,
        offset=0 * one,
    )
    return HalfQuadratic(data_term, model)


@contextlib.contextmanager
def plain_convolutions() -> Iterator[None]:
    """Run the denoisers as conv2d and conv_transpose2d, as a peer's user would write them."""
    with mock.patch.object(bank, "uses_phases", lambda x: False):
        yield
