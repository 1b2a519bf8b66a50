"""Uses the library as if only the packages named as arguments, and what they need, were there."""

import importlib.metadata
import sys
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def hide_all_but(wanted):
    kept = {"torchfp"}
    while wanted:
        if (name := canonicalize_name(wanted.pop())) not in kept:
            kept.add(name)
            needs = map(Requirement, importlib.metadata.requires(name) or [])
            wanted += [r.name for r in needs if not r.marker or r.marker.evaluate({"extra": ""})]
    for module, owners in importlib.metadata.packages_distributions().items():
        if kept.isdisjoint(map(canonicalize_name, owners)):
            sys.modules.setdefault(module, None)


def use_the_library():
    import torch
    from torch import nn

    import torchfp as fp

    class Own(nn.Module):
        def __init__(self, physics):
            super().__init__()
            net = nn.Sequential(fp.layers.OrthogonalConv2d(1, 1, 3), nn.ReLU())
            layers = [fp.physics.DataGradient(physics), fp.operators.AveragedNetwork(net)]
            self.solver = fp.AffineHullIteration(layers, mode="unrolled", max_iter=2)

        def forward(self, y):
            return self.solver(y, y)

    blur, clean = fp.physics.Blur(fp.physics.gaussian_kernel(0.5)), torch.rand(4, 1, 12, 12)
    for out, data, more in (
        ("random", list(clean), {}),
        ("photons", list(clean), {"physics": blur, "noise": fp.noise.PoissonGaussian(0.01)}),
        ("pairs", list(zip(blur(clean), clean, strict=True)), {}),
    ):
        fp.train(Own(blur), data, out, 1, workers=0, **more)
        model = fp.train(Own(blur), data, out, 2, resume=True, workers=0, **more)
    fp.save(model, "own.safetensors")
    assert (
        fp.psnr(fp.load("own.safetensors", into=Own(blur))(clean), model(clean).clamp(0, 1)).min()
        > 99
    )

    for prior in (fp.priors.GuidedDenoiser(1, 5, (2, 2, 2)), fp.load("averaged-gray")):
        assert prior(clean, 0.1).shape == clean.shape
    solver = fp.splitting.douglas_rachford(
        fp.physics.DataProx(blur), fp.priors.TotalVariation(0.01), tol=1e-2
    )
    with fp.monitoring.TensorBoard("logs") as board:
        board.log_solution(solver.solve(clean, clean, callback=board))
    assert fp.interop.from_deepinv_denoiser(prior, 0.1)(clean).shape == clean.shape
    assert not [name for name in sys.modules if name.startswith(("torchfp.imaging", "torchfp.cli"))]


def miss_a_codec():
    import torch
    from PIL import Image

    import torchfp as fp

    Path("photos").mkdir()
    for name in "ab":
        Image.new("L", (16, 16)).save(f"photos/{name}.png")
    try:
        fp.train(torch.nn.Conv2d(1, 1, 1), "photos", "folder", 1)
    except ModuleNotFoundError as error:
        return error.name


if __name__ == "__main__":
    hide_all_but(sys.argv[1:])
    assert sys.modules["scipy"] is sys.modules["pydantic"] is None
    use_the_library()
    assert miss_a_codec() == "imagecodecs"
