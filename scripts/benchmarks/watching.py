"""What `watch` adds to 100 training steps, which is one round of all that it logs."""

import argparse
import functools
import tempfile

import torch
from _timing import keep_freed_memory, medians, report
from torch import nn

import torchfp as fp
from torchfp.networks import HalfQuadratic, ProvedDenoiser, ProximalGradient

BLUR = fp.physics.Blur(fp.physics.gaussian_kernel(1.0))


def steps(model: nn.Module, count: int) -> None:
    for _ in range(count):
        model.zero_grad()
        (model(y, BLUR) - x).square().mean().backward()


def watched(model: nn.Module, count: int) -> None:
    with tempfile.TemporaryDirectory() as logdir, fp.monitoring.watch(model, logdir):
        steps(model, count)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    device = parser.parse_args().device
    keep_freed_memory()
    torch.manual_seed(0)
    x = nn.functional.interpolate(torch.rand(4, 1, 6, 6), 48).to(device)
    y = BLUR.to(device)(x) + 0.01 * torch.randn_like(x)
    models = {
        "8 unrolled steps": HalfQuadratic(ProvedDenoiser(), mode="unrolled", max_iter=8),
        "an equilibrium": ProximalGradient(ProvedDenoiser(level=0.02), tol=1e-3),
    }
    for name, model in models.items():
        runs = {name: steps, "under watch": watched}
        report(
            medians(
                {n: functools.partial(run, model.to(device), 100) for n, run in runs.items()}, 5
            )
        )
