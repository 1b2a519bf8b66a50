"""How tight the proved bounds are, and how exact the convex models' gradients and exports."""

import argparse
import itertools
import math
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import onnxruntime
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from skimage import data
from torch import Tensor, nn

import torchfp as fp
from torchfp.cli import main

SIGMAS = (2 / 255, 10 / 255, 25 / 255)


def photograph(channels: int, step: int) -> Tensor:
    """Every `step`-th pixel of a face of 192²."""
    image = torch.from_numpy(data.astronaut()[32:224:step, 128:320:step]).permute(2, 0, 1) / 255
    return image[None] if channels == 3 else image.mean(0)[None, None]


def noisy(x: Tensor, sigma: float) -> Tensor:
    return x + sigma * torch.randn_like(x)


@torch.no_grad()
def bounds() -> None:
    """Of the models that are pulled to their first guess, and what that pull costs."""
    scene = photograph(1, 2)
    tasks = (
        fp.physics.Blur(fp.physics.motion_kernel(9, 30), "open"),
        fp.physics.Inpainting(torch.rand_like(scene) < 0.5),
        fp.physics.Downsample(2, boundary="open"),
    )
    for model in map(fp.load, ("averaged-gray", "convex-gray")):
        for physics in tasks:
            for sigma in (0.001, 0.01, 0.05):
                y = noisy(physics(scene), sigma)
                found = fp.restore(y, physics, sigma, model=model)
                with mock.patch.object(model, "_anchoring", lambda: 0.0):
                    free = fp.restore(y, physics, sigma, model=model)
                truth, rms = physics.frame(scene), found.error_bound / found.x.numel() ** 0.5
                cost = fp.psnr(free.x, truth) - fp.psnr(found.x, truth)
                print(
                    f"{model.kind}, {physics.task}, σ = {sigma}: error bound "
                    f"{255 * float(rms):.0f}/255, sensitivity "
                    f"{found.certificate.sensitivity:.0f}, the pull costs {float(cost):.3f} dB"
                )


@torch.no_grad()
def norms() -> None:
    """How far the bound of `spectral_norm` lies above a new layer's norm, by Lanczos' method."""
    layers = [(nn.Linear(n, n, bias=False), (1, n)) for n in (8, 64, 512)]
    for width, size, stride in itertools.product((1, 8, 32), (3, 5, 7), (1, 2)):
        layer = nn.Conv2d(width, width, size, stride, size // 2, bias=False)
        layers.append((layer, (1, width, 64, 64)))
    for layer, shape in layers:
        layer = fp.freeze(fp.spectral_norm(layer))

        def normal(values: np.ndarray, layer=layer, shape=shape) -> np.ndarray:
            y, transposed = torch.func.vjp(layer, torch.tensor(values).float().view(shape))
            return transposed(y)[0].flatten().numpy()

        square = eigsh(LinearOperator((math.prod(shape),) * 2, normal), 1, tol=1e-4)[0][0]
        stride = getattr(layer, "stride", (1,))[0]
        print(f"{tuple(layer.weight.shape)}, stride {stride}: {square**-0.5 - 1:.2%}")


def gradients() -> None:
    """Of `convex` denoising in its input, against a solve to 1e-8 in float64."""

    def gradient(y: Tensor, direction: Tensor, sigma: float, tol: float | None) -> Tensor:
        x = fp.restore(y.requires_grad_(), sigma=sigma, model="convex", tol=tol).x
        return torch.autograd.grad(x, y, direction.to(x))[0]

    for channels in (1, 3):
        for sigma in SIGMAS:
            y = noisy(photograph(channels, 4), sigma)
            direction = torch.randn_like(y)
            exact = gradient(y.double(), direction, sigma, 1e-8)
            for tol in (None, 1e-7):
                off = (gradient(y, direction, sigma, tol) - exact).norm() / exact.norm()
                print(f"{channels} channels, σ = {255 * sigma:.0f}/255, tol = {tol}: {off:.0%} off")


@torch.no_grad()
def exports() -> None:
    """The RMS distance of a convex model's ONNX graph from the model."""
    for name in ("convex-gray", "convex-color"):
        model = fp.load(name)
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, "model.onnx"))
            main(["export", name, "--out", path])
            session = onnxruntime.InferenceSession(path)
        for sigma in SIGMAS:
            y = noisy(photograph(model.channels, 3), sigma)
            inputs = {"image": y.numpy(), "sigma": torch.tensor([sigma]).numpy()}
            off = torch.from_numpy(session.run(None, inputs)[0]) - model(y, sigma)
            print(f"{name}, σ = {255 * sigma:.0f}/255: {off.square().mean().sqrt():.1e}")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (bounds, norms, gradients, exports)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    torch.manual_seed(0)
    checks[parser.parse_args().check]()
