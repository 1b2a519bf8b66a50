"""3-D deconvolution of simulated cells against Richardson–Lucy, and its cost per voxel."""

import argparse
import resource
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
from torchfp._padding import mirror_axes
from torchfp.files.kernels import read_kernel

PHOTONS = 200


def cells(shape: tuple[int, int, int], seed: int = 0, membrane: float = 0.0) -> Tensor:
    """Ellipsoids in [0, 1] with a nucleus, a few vesicles, and a membrane of that brightness."""
    generator = torch.Generator().manual_seed(seed)
    grid = torch.stack(torch.meshgrid(*(torch.arange(n) for n in shape), indexing="ij"), -1)
    scene, size = torch.full(shape, 0.02), torch.tensor(shape)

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
    """Richardson–Lucy's best PSNR over its steps, with a mirrored border or an open one."""
    psf, best = psf / psf.sum(), -np.inf
    margins = [
        (min(k // 2, n), min(k // 2, n)) for k, n in zip(psf.shape, y.shape[2:], strict=True)
    ]
    inside = (..., *(slice(m, m + n) for (m, _), n in zip(margins, y.shape[2:], strict=True)))
    wrapped, framed = fp.physics.Blur3d(psf, "circular"), fp.physics.Blur3d(psf).prepared(y)
    for blur, data, frame in (
        (wrapped, mirror_axes(y, margins), lambda x: x[inside]),
        (framed, y, framed.frame),
    ):
        x = blur.first_guess(data).clamp_min(1e-3)
        bound = blur.bind(x)
        seen = bound.adjoint(torch.ones_like(data)).clamp_min(1e-4)
        for _ in range(steps):
            x = x * (bound.adjoint(data / bound.forward(x).clamp_min(1e-6)) / seen).clamp_min(0)
            best = max(best, float(fp.psnr(frame(x) / white, truth / white)))
    return best


def quality(psf: Tensor, name: str, seed: int, membrane: float) -> None:
    blur, torch_seed = fp.physics.Blur3d(psf), torch.manual_seed(seed)
    scene = PHOTONS * cells(
        tuple(n + k - 1 for n, k in zip((32, 64, 64), psf.shape, strict=True)), seed, membrane
    )
    y, truth = torch.poisson(blur(scene).clamp_min(0), torch_seed), blur.frame(scene)
    lucy = best_lucy(y, psf, truth, PHOTONS, 100)
    print(f"{name}: Richardson–Lucy at its best step {lucy:.2f} dB")
    for model in ("guided", "tv"):
        start, result = time.perf_counter(), fp.restore(y, blur, model=model)
        gain = float(fp.psnr(result.x / PHOTONS, truth / PHOTONS)) - lucy
        print(
            f"  {model}: {gain:+.2f} dB, {int(result.iterations)} steps, "
            f"{time.perf_counter() - start:.0f} s"
        )


def cost(psf: Tensor, shape: tuple[int, int, int], model: str) -> None:
    """The command on a stack of `shape`. Sizes must rise, since the peak is that of all runs."""
    block = fp.physics.Blur3d(psf, "circular")(PHOTONS * cells((shape[0], 64, 64)))[0, 0].clamp_min(
        0
    )
    plane_means = np.tile(block.numpy(), (1, -(-shape[1] // 64), -(-shape[2] // 64)))
    with tempfile.TemporaryDirectory() as folder:
        names = [str(Path(folder, name)) for name in ("stack.tif", "psf.tif", "out.tif")]
        counts = np.random.default_rng(0).poisson(plane_means[:, : shape[1], : shape[2]])
        tifffile.imwrite(names[0], counts.astype(np.uint16), imagej=True, metadata={"axes": "ZYX"})
        tifffile.imwrite(names[1], psf.numpy())
        options = ["--kernel", names[1], "--out", names[2], "--model", model, "--quiet"]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "torchfp", "restore", names[0], *options], check=True)
    micros = 1e6 * (time.perf_counter() - start) / np.prod(shape)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(f"{model}, {'×'.join(map(str, shape))}: {micros:.1f} µs a voxel, peak {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--psf", help="a widefield PSF, beside the confocal-like Gaussian")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--membrane", type=float, default=0.0, help="0.6 stains the membranes too")
    parser.add_argument("--cost", nargs="+", metavar="DxHxW", help="measure these sizes instead")
    parser.add_argument("--model", default="guided", help="for --cost")
    arguments = parser.parse_args()
    measured = None if arguments.psf is None else read_kernel(arguments.psf)
    for text in arguments.cost or ():
        cost(
            confocal() if measured is None else measured,
            tuple(map(int, text.split("x"))),
            arguments.model,
        )
    if not arguments.cost:
        quality(confocal(), "confocal", arguments.seed, arguments.membrane)
        if measured is not None:
            quality(measured, "widefield", arguments.seed, arguments.membrane)
