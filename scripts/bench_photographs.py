"""What real photographs cost: an estimated noise level, and a scene that does not wrap around."""

import argparse
from pathlib import Path

import torch

import torchfp as fp
from torchfp.imaging.kernel_files import read_kernel
from torchfp.imaging.noise import estimate_sigma
from torchfp.imaging.units import read_tensor


def noise_estimates(images: list[torch.Tensor]) -> None:
    for level in (15, 25, 50):
        noisy = [(x + level / 255 * torch.randn_like(x)).clamp(0, 1) for x in images]
        ratios = torch.cat([estimate_sigma(y) for y in noisy]) * 255 / level
        print(f"σ = {level}/255: estimated over true, {ratios.min():.2f} to {ratios.max():.2f}")


def open_boundary(images: list[torch.Tensor], kernel: torch.Tensor) -> None:
    wrapped, framed = fp.physics.Blur(kernel), fp.physics.Blur(kernel, "open")
    for scene in images:
        y, truth = wrapped(scene) + 0.01 * torch.randn_like(scene), framed.frame(scene)
        best = fp.psnr(framed.frame(fp.restore(y, wrapped, 0.01).x), truth)
        found = fp.psnr(fp.restore(framed.frame(y), framed, 0.01).x, truth)
        print(f"an open boundary costs {float(best - found):.2f} dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, nargs="+")
    parser.add_argument("--kernel", help="measure deblurring with it, in place of the estimate")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    images = [read_tensor(path) for path in arguments.images]
    if arguments.kernel is None:
        noise_estimates(images)
    else:
        open_boundary(images, read_kernel(arguments.kernel))
