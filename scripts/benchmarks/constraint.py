"""What a proved norm costs: wide 3×3 convolutions, against plain ones."""

import argparse

import torch
from _timing import medians, report
from torch import nn

import torchfp as fp


def compare(width: int, side: int, repeats: int) -> None:
    x = torch.randn(8, width, side, side, device=arguments.device, requires_grad=True)

    def plain() -> nn.Conv2d:
        return nn.Conv2d(width, width, 3, padding=1)

    layers = {
        "plain": plain(),
        "fp.spectral_norm": fp.spectral_norm(plain()),
        "fp.layers.OrthogonalConv2d": fp.layers.OrthogonalConv2d(width, width, 3),
        "PyTorch's unsound spectral_norm": nn.utils.parametrizations.spectral_norm(plain()),
    }

    def training_step(layer: nn.Module):
        optimiser = torch.optim.Adam(layer.to(arguments.device).parameters(), 1e-3)

        def step() -> None:
            optimiser.zero_grad()
            (layer(x) - x).square().mean().backward()
            optimiser.step()

        return step

    print(f"{width} channels on 8×{side}×{side}: a training step")
    report(medians({name: training_step(m) for name, m in layers.items()}, repeats))
    print("inference with unchanged weights")
    layers["fp.spectral_norm, after fp.freeze"] = fp.freeze(layers["fp.spectral_norm"])
    with torch.no_grad():
        runs = {name: lambda m=m: m.eval()(x) for name, m in layers.items()}
        report(medians(runs, repeats))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    arguments = parser.parse_args()
    compare(128, 48, 15)
    compare(512, 16, 3)
