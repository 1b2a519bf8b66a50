"""What a proved norm costs: a 3×3 convolution of 128 channels on 8×48×48, against a plain one."""

import torch
from _bench import options
from _timing import medians, report
from torch import nn

import torchfp as fp

if __name__ == "__main__":
    arguments = options(__doc__)
    x = torch.randn(8, 128, 48, 48, device=arguments.device, requires_grad=True)

    def plain() -> nn.Conv2d:
        return nn.Conv2d(128, 128, 3, padding=1)

    layers = {
        "plain": plain(),
        "fp.spectral_norm": fp.spectral_norm(plain()),
        "fp.layers.OrthogonalConv2d": fp.layers.OrthogonalConv2d(128, 128, 3),
        "PyTorch's unsound spectral_norm": nn.utils.parametrizations.spectral_norm(plain()),
    }

    def training_step(layer: nn.Module):
        optimiser = torch.optim.Adam(layer.to(arguments.device).parameters(), 1e-3)

        def step() -> None:
            optimiser.zero_grad()
            (layer(x) - x).square().mean().backward()
            optimiser.step()

        return step

    print("a training step")
    report(medians({name: training_step(m) for name, m in layers.items()}, 3 * arguments.repeats))
    print("inference with unchanged weights")
    with torch.no_grad():
        runs = {name: lambda m=m: m.eval()(x) for name, m in layers.items()}
        report(medians(runs, 3 * arguments.repeats))
