"""What `test_devices.py` runs on the stand-in GPU, each in a process of its own."""

import copy
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import stand_in
import tifffile
import torch
from helpers import noisy, photo, pixels, tiny

import torchfp as fp
from torchfp import physics
from torchfp.cli import main
from torchfp.physics.scanners import projector

SHAKE = physics.motion_kernel(9, 30)


def restores():
    mask = torch.rand(24, 24) < 0.6
    cases = [
        (physics.Identity(), photo(24, True), "guided", {}),
        (physics.Identity(), photo(24), "averaged", {}),
        (physics.Identity(), photo(24), "convex", {"noise": fp.noise.PoissonGaussian(0.01)}),
        (physics.Blur(SHAKE, "open"), photo(32), "guided", {}),
        (physics.Inpainting(mask), photo(24), "tv", {}),
        (physics.Mosaic(), photo(24, True), "guided", {"sigma": 0.03}),
        (physics.Fourier(mask), photo(24) + 0j, "tv", {}),
        (physics.Blur3d(torch.ones(3, 3, 3) / 27), torch.rand(1, 1, 10, 10, 10), "guided", {}),
    ]
    problems = [(noisy(case[0](case[1]), 0.03), *case) for case in cases]
    problems[3][0][..., 5, 5] = torch.nan
    wanted = [fp.restore(y, op, model=model, **more).x for y, op, _, model, more in problems]
    with stand_in.plug_in("cuda"):
        for (y, operator, _, model, more), x in zip(problems, wanted, strict=True):
            found = fp.restore(y.cuda(), operator, model=model, **more).x
            assert found.is_cuda
            assert (found.cpu() - x).abs().square().mean().sqrt() < 1 / 255, (operator, model)
    y = noisy(physics.Blur(SHAKE, "open")(photo(96)), 0.01)
    kernel = physics.estimate_kernel(y, 13)
    with stand_in.plug_in("cuda"):
        assert (physics.estimate_kernel(y.cuda(), 13).cpu() - kernel).abs().max() < 0.01


def scanners():
    """The stand-in has no sparse tensors, so tomography goes a few rays at a time."""
    projector._STORED, maps, x = 0, torch.randn(2, 16, 16, dtype=torch.cfloat) / 2, photo(16)
    each = [
        physics.MultiCoil(torch.arange(16) % 2, maps),
        physics.NonCartesian(6 * torch.rand(200, 2) - 3, (16, 16), maps),
        physics.Tomography(torch.arange(0, 180, 20), 16),
    ]

    def solved(operator, x):
        return physics.DataProx(operator, 0.1)(operator.first_guess(y := operator(x)), y).cpu()

    wanted = [solved(operator, x) for operator in each]
    with stand_in.plug_in("cuda"), torch.no_grad():
        for operator, answer in zip(each, wanted, strict=True):
            for moved in (operator, copy.deepcopy(operator).cuda()):
                torch.testing.assert_close(solved(moved, x.cuda()), answer, atol=1e-4, rtol=0)


def waits():
    y = noisy(physics.Blur(SHAKE, "open")(photo(96)), 0.01)
    with stand_in.plug_in("cuda"):
        y, blur = y.cuda(), physics.Blur(SHAKE.cuda(), "open")
        for _ in range(2):  # the first call uploads the model
            for counter in (stand_in.waits, stand_in.uploads, stand_in.dtypes):
                counter.clear()
            fp.restore(y, blur, 0.01)
    print(stand_in.waits.total(), "waits and", stand_in.uploads.total(), "uploads")
    assert stand_in.waits.total() <= 25, stand_in.waits
    assert not stand_in.uploads
    assert torch.float64 not in stand_in.dtypes


def bfloat16():
    """On a card that has it, both a guide and the early steps of a mixed solve use it."""
    y, weight = noisy(photo(128), 0.05), torch.linalg.qr(torch.randn(16, 16)).Q
    denoised, push = fp.restore(y, sigma=0.05).x, torch.randn(4, 16)
    layer = fp.Averaged(lambda z, w, y: torch.tanh(0.9 * z @ w + y), None, contraction=0.9)
    exact = fp.AffineHullIteration([layer], tol=1e-12)(
        *map(torch.Tensor.double, (push, weight, push))
    )
    with stand_in.plug_in("cuda", (9, 0)), torch.no_grad():
        assert fp.psnr(fp.restore(y.cuda(), sigma=0.05).x.cpu(), denoised) > 50
        assert torch.bfloat16 in stand_in.dtypes
        stand_in.dtypes.clear()
        solver = fp.AffineHullIteration([layer], precision="mixed")
        found = solver.solve(push.cuda(), weight.cuda(), push.cuda())
        assert torch.bfloat16 in stand_in.dtypes
        assert ((found.x.cpu() - exact).norm(dim=1) <= found.error_bound.cpu()).all()
        assert found.error_bound.max() < 1e-3


def commands():
    with tempfile.TemporaryDirectory() as folder:
        source, stack = Path(folder, "in.tif"), Path(folder, "stack.tif")
        tifffile.imwrite(source, pixels(32, sigma=0.05))
        planes = np.stack([pixels(16, sigma=0.05) for _ in range(5)])
        tifffile.imwrite(stack, planes, imagej=True, metadata={"axes": "ZYX"})
        tifffile.imwrite(series := Path(folder, "series.tif"), planes)
        runs = [
            f"{source}",
            f"{source} --kernel box:3 --report {folder}/report.html",
            f"{source} --scale 2 --model tv",
            f"{stack} --uncertainty {folder}/deviation.tif",
            f"{series} --across-time --strength 0.5",
        ]
        for index, run in enumerate(runs):
            assert main(f"restore {run} --out {folder}/cpu{index}.tif --device cpu".split()) == 0
        with stand_in.plug_in("cuda"):
            for index, run in enumerate(runs):
                assert main(f"restore {run} --out {folder}/gpu{index}.tif".split()) == 0
                host, device = (
                    tifffile.imread(f"{folder}/{on}{index}.tif") for on in ("cpu", "gpu")
                )
                assert np.abs(host.astype(float) - device).mean() < 1
            assert main(f"evaluate --data {source} --device cuda".split()) == 0
        assert stand_in.uploads


def training():
    """A step at equilibrium has the host's gradient, and a `Dataset` on the device trains."""
    model, clean, blur = tiny("pulled"), photo(16), physics.Blur(SHAKE[2:-2, 2:-2], "open")
    y = noisy(blur(clean), 0.02)

    def gradient(y):
        x = fp.restore(y, blur, 0.02, model=model, tol=1e-6).x
        return torch.autograd.grad(x.square().sum(), model.network.slopes.weight)[0].cpu()

    wanted = gradient(y)
    with stand_in.plug_in("standin"), tempfile.TemporaryDirectory() as folder:
        device = stand_in.OnGpu.where
        model.to(device)
        assert (gradient(y.to(device)) - wanted).norm() < 0.01 * wanted.norm()
        print(stand_in.waits.total(), "waits in a training step")
        before = model.network.slopes.weight.detach().cpu()
        data = [photo(16, top=9 * k)[0].to(device) for k in range(4)]
        fp.train(model, data, folder, steps=2, batch=2, device=device, workers=1)
        assert not torch.equal(fp.load(folder).network.slopes.weight, before)


if __name__ == "__main__":
    torch.manual_seed(0)
    warnings.simplefilter("ignore", fp.MismatchWarning)
    globals()[sys.argv[1]]()
