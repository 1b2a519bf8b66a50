"""3-D deconvolution of simulated cells against Richardson–Lucy, and its cost per voxel."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
import torch
from torch import Tensor

import torchfp as fp
from torchfp.imaging.files.kernels import read_kernel

PHOTONS, BACKGROUND, SHAPE = 200, 0.02, (32, 64, 64)


def cells(shape: tuple[int, int, int], seed: int = 0, membrane: float = 0.0) -> Tensor:
    """Ellipsoids in [0, 1] with a nucleus, a few vesicles, and a membrane of that brightness."""
    generator = torch.Generator().manual_seed(seed)
    grid = torch.stack(torch.meshgrid(*(torch.arange(n) for n in shape), indexing="ij"), -1)
    scene, size = torch.full(shape, BACKGROUND), torch.tensor(shape)

    def draw(*count: int) -> Tensor:
        return torch.rand(*count, generator=generator)

    for _ in range(max(2, size.prod() // 7000)):
        centre, radii = draw(3) * size, 6 + 8 * draw(3)
        distance = ((grid - centre) / radii).norm(dim=-1)
        body = 0.2 * torch.sigmoid(20 * (1 - distance)) + 0.4 * torch.sigmoid(
            20 * (0.45 - distance)
        )
        cell = body + membrane * torch.exp(-(((distance - 1) * radii.mean()) ** 2) / 2)
        for spot in centre + (draw(4, 3) - 0.5) * radii:
            cell = cell + 0.7 * torch.exp(-(grid - spot).square().sum(-1) / 4)
        scene = scene.maximum(cell * (0.5 + 0.5 * draw(1)))
    return (scene / scene.max())[None, None]


def confocal() -> Tensor:
    """A Gaussian of 2.5 voxels in depth and 1.2 across."""
    lines = [torch.exp(-0.5 * (torch.arange(-r, r + 1) / w) ** 2) for r, w in ((7, 2.5), (4, 1.2))]
    psf = lines[0][:, None, None] * lines[1][:, None] * lines[1]
    return psf / psf.sum()


def best_lucy(y: Tensor, psf: Tensor, truth: Tensor, white: float, steps: int) -> float:
    """Richardson–Lucy's best PSNR over its steps from a flat start, with either boundary."""
    psf, best = psf / psf.sum(), -np.inf
    for blur in (fp.physics.Blur3d(psf, "circular"), fp.physics.Blur3d(psf).prepared(y)):
        x = torch.full_like(blur.blank(y), float(y.mean()))
        bound = blur.bind(x)
        seen = bound.adjoint(torch.ones_like(y)).clamp_min(1e-4)
        for _ in range(steps):
            x = x * (bound.adjoint(y / bound.forward(x).clamp_min(1e-6)) / seen).clamp_min(0)
            best = max(best, float(fp.psnr(blur.frame(x) / white, truth / white)))
    return best


def quality(psf: Tensor, name: str, beyond: str, arguments: argparse.Namespace) -> None:
    """`beyond` the stack lie the stack again, only background, or more cells."""
    blur = fp.physics.Blur3d(psf, "circular" if beyond == "wrapped" else "open")
    scene = blur.blank(torch.empty(1, 1, *SHAPE)).fill_(BACKGROUND)
    filled = scene if beyond == "cells" else blur.frame(scene)
    filled.copy_(cells(filled.shape[2:], arguments.seed, arguments.membrane))
    y = torch.poisson(PHOTONS * blur(scene).clamp_min(0), torch.manual_seed(arguments.seed))
    truth = blur.frame(scene)
    lucy = best_lucy(y, psf, PHOTONS * truth, PHOTONS, 50)
    start, result = time.perf_counter(), fp.restore(y, blur, model=arguments.model)
    gain = float(fp.psnr(result.x / PHOTONS, truth)) - lucy
    print(
        f"{name}, {beyond}: Richardson–Lucy at its best step {lucy:.2f} dB, {arguments.model} "
        f"{gain:+.2f} dB in {int(result.iterations)} steps, {time.perf_counter() - start:.0f} s"
    )


def cost(psf: Tensor, shape: tuple[int, ...], model: str, checkout: str | None) -> None:
    """The command on a stack of `shape`, as it is installed or from another `checkout`."""
    block = fp.physics.Blur3d(psf, "circular")(PHOTONS * cells((shape[0], 64, 64)))[0, 0]
    means = np.tile(block.clamp_min(0).numpy(), (1, -(-shape[1] // 64), -(-shape[2] // 64)))
    with tempfile.TemporaryDirectory() as folder:
        names = [str(Path(folder, name)) for name in ("stack.tif", "psf.tif", "out.tif")]
        counts = np.random.default_rng(0).poisson(means[:, : shape[1], : shape[2]])
        tifffile.imwrite(names[0], counts.astype(np.uint16), imagej=True, metadata={"axes": "ZYX"})
        tifffile.imwrite(names[1], psf.numpy())
        options = ["--kernel", names[1], "--out", names[2], "--model", model, "--quiet"]
        start, line = time.perf_counter(), [sys.executable, "-m", "torchfp", "restore", names[0]]
        _, status, usage = os.wait4(subprocess.Popen([*line, *options], cwd=checkout).pid, 0)
    if status:
        raise RuntimeError("the command failed")
    micros, peak = 1e6 * (time.perf_counter() - start) / np.prod(shape), usage.ru_maxrss / 2**20
    print(f"{checkout or model}, {shape}: {micros:.1f} µs a voxel, peak {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--psf", help="a widefield PSF, beside the confocal-like Gaussian")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--membrane", type=float, default=0.0, help="0.6 stains the membranes too")
    parser.add_argument("--cost", nargs="+", metavar="DxHxW", help="measure these sizes instead")
    parser.add_argument("--against", metavar="DIR", help="with --cost: another version's checkout")
    parser.add_argument("--model", default="guided", help="as for torchfp restore")
    arguments = parser.parse_args()
    measured = None if arguments.psf is None else read_kernel(arguments.psf)
    for text in arguments.cost or ():
        shape = tuple(map(int, text.split("x")))
        for checkout in dict.fromkeys((None, arguments.against)):
            cost(confocal() if measured is None else measured, shape, arguments.model, checkout)
    for name, psf in () if arguments.cost else (("confocal", confocal()), ("widefield", measured)):
        for beyond in () if psf is None else ("wrapped", "background", "cells"):
            quality(psf, name, beyond, arguments)
