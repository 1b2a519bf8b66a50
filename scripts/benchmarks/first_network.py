"""Which denoiser to start from: 200 steps of Adam at 3e-3 under `ProximalGradient`, at equilibrium.

Each step deblurs four 32² patches of scikit-image's `camera`, under a Gaussian of width 1.5 and
noise of 0.01. The score is the mean over all such tiles of another picture; that of 16 random
ones would move by several dB with the draw.
"""

import argparse
import time

import torch
from skimage import color, data
from torch import Tensor

import torchfp as fp

BLUR, NOISE = fp.physics.Blur(fp.physics.gaussian_kernel(1.5)), 0.01


def measured(x: Tensor) -> tuple[Tensor, Tensor]:
    return BLUR(x) + NOISE * torch.randn_like(x), x


def patches(picture: Tensor, count: int) -> tuple[Tensor, Tensor]:
    corners = torch.randint(min(picture.shape) - 32, (count, 2)).tolist()
    return measured(torch.stack([picture[None, i : i + 32, j : j + 32] for i, j in corners]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scored", default="astronaut", help="chelsea served to choose settings")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    camera = torch.from_numpy(data.camera()) / 255
    other = torch.tensor(color.rgb2gray(getattr(data, arguments.scored)())).float()
    y, truth = measured(other.unfold(0, 32, 32).unfold(1, 32, 32).reshape(-1, 1, 32, 32))
    print(f"input: {fp.psnr(y, truth).mean():.2f} dB")
    print(f"tv: {fp.psnr(fp.restore(y, BLUR, NOISE, model='tv').x, truth).mean():.2f} dB")
    model = fp.networks.ProximalGradient(fp.networks.ProvedDenoiser(1))
    optimiser, start = torch.optim.Adam(model.parameters(), 3e-3), time.perf_counter()
    for step in range(201):
        if step in (0, 200):
            with torch.no_grad():
                found = model.solve(y, BLUR)
            print(
                f"step {step}: {fp.psnr(found.x, truth).mean():.2f} dB in {found.iterations.max()} "
                f"iterations, {found.certificate.evidence}, at {time.perf_counter() - start:.0f} s"
            )
        blurred, x = patches(camera, 4)
        optimiser.zero_grad()
        (model(blurred, BLUR) - x).square().mean().backward()
        optimiser.step()
