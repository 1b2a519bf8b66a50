"""What people wait for, each against what they would use instead. Random weights cost the same."""

import argparse
import functools
import itertools
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from _bench import SIGMA
from _timing import keep_freed_memory, medians, report
from PIL import Image
from skimage import data
from torch import Tensor

import torchfp as fp
from torchfp._support import _precision
from torchfp.imaging.files.kernels import read_kernel

NOISE = 25 / 255
ELSEWHERE = f"""
import statistics, sys, timeit, torch, torchfp as fp
y = torch.load(sys.argv[1], weights_only=True)
times = timeit.repeat(lambda: fp.restore(y, sigma={NOISE}, model="convex"), number=1, repeat=4)
print(statistics.median(times[1:]))
"""


def picture(height: int, width: int, channels: int) -> Tensor:
    photo = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255
    photo = photo if channels == 3 else photo.mean(1, keepdim=True)
    resized = F.interpolate(photo, (height, width), mode="bilinear", antialias=True)
    return resized.contiguous().to(arguments.device)


def denoising_run(height: int, width: int, channels: int, model: object) -> functools.partial:
    y = picture(height, width, channels)
    return functools.partial(fp.restore, y + NOISE * torch.randn_like(y), sigma=NOISE, model=model)


def deblurring_run(side: int, channels: int, boundary: str = "open") -> functools.partial:
    blur = fp.physics.Blur(read_kernel(arguments.kernel), boundary).to(arguments.device)
    y = blur(picture(*blur.blank(torch.empty(1, 1, side, side)).shape[2:], channels))
    return functools.partial(fp.restore, y + SIGMA * torch.randn_like(y), blur, SIGMA)


def at_its_best(net: torch.nn.Module, *inputs: Tensor) -> Callable[[], object]:
    """One pass of a peer, in the fastest of the layouts and precisions that ours may use."""
    keep_freed_memory()
    device, runs = inputs[0].device, {}
    dtypes = torch.float32, *[torch.bfloat16] * _precision.has_fast_bfloat16(device)
    for layout, dtype in itertools.product((torch.contiguous_format, torch.channels_last), dtypes):
        options = {"device": device, "dtype": dtype, "memory_format": layout}
        copy = deepcopy(net).eval().to(**options)
        runs[f"{layout}, {dtype}"] = functools.partial(copy, *(x.to(**options) for x in inputs))
    times = medians(runs, 1)
    print(f"    {type(net).__name__} is fastest with {min(times, key=times.get)}")
    return runs[min(times, key=times.get)]


def denoising() -> None:
    """384² grey, told σ and with no options, against DnCNN."""
    from deepinv.models import DnCNN

    told = denoising_run(384, 384, 1, "guided")
    theirs = at_its_best(DnCNN(1, 1, depth=17, pretrained=None), y := told.args[0])
    runs = {"told σ": told, "no options": functools.partial(fp.restore, y), "DnCNN": theirs}
    report(medians(runs, 2 * arguments.repeats))


def deblurring() -> None:
    """307² colour with an open boundary, against DPIR's 8 DRUNet passes without its data steps."""
    from deepinv.models import DRUNet

    ours = deblurring_run(307, 3)
    y = F.pad(ours.args[0], (0, 5) * 2)  # to a multiple of 8, or deepinv would split it in four
    theirs = at_its_best(DRUNet(3, 3, pretrained=None), y, torch.full_like(y[:, :1], SIGMA))
    times = medians({"fp.restore": ours, "DPIR": theirs}, 3)
    report(times | {"DPIR": 8 * times["DPIR"]})


def convex() -> None:
    """A 481×321 colour image, against `averaged`, and against the checkout `--against`."""
    runs = {model: denoising_run(321, 481, 3, model) for model in ("convex", "averaged")}
    times = medians(runs, arguments.repeats)
    if arguments.against:
        with tempfile.TemporaryDirectory() as folder:
            torch.save(runs["convex"].args[0], path := Path(folder, "y.pt"))
            line = [sys.executable, "-c", ELSEWHERE, path]
            times[arguments.against] = float(subprocess.check_output(line, cwd=arguments.against))
    report(times)


def stable() -> None:
    """A 481×321 image, against `averaged`."""
    for channels, colour in ((1, "gray"), (3, "color")):
        runs = {
            f"{m}, {colour}": denoising_run(321, 481, channels, m) for m in ("averaged", "stable")
        }
        report(medians(runs, arguments.repeats))


def energy() -> None:
    """Deblurring 256² grey pixels, against `guided`."""
    for boundary in ("circular", "open"):
        run = deblurring_run(256, 1, boundary)
        runs = {f"{m}, {boundary}": functools.partial(run, model=m) for m in ("guided", "energy")}
        report(medians(runs, 3))


def sizes() -> None:
    """Time per megapixel at awkward sizes, against the nearest friendly ones."""
    makers = {"denoising": lambda n: denoising_run(n, n, 1, "guided")}
    makers["deblurring"] = lambda n: deblurring_run(n, 1)
    for name, make in makers.items():
        for sides in ((304, 307), (512, 513)):
            times = medians({f"{name}, {n}²": make(n) for n in sides}, arguments.repeats)
            report({k: 1e6 * t / n**2 for (k, t), n in zip(times.items(), sides, strict=True)})


def command(*words: object) -> functools.partial:
    line = [sys.executable, "-m", "torchfp", "restore", *map(str, words), "--quiet"]
    return functools.partial(subprocess.run, [*line, "--device", arguments.device], check=True)


def save(image: Tensor, path: Path) -> None:
    pixels = (255 * image[0].permute(1, 2, 0).squeeze(2).cpu()).round().clamp(0, 255)
    Image.fromarray(pixels.numpy().astype(np.uint8)).save(path)


def start() -> None:
    """The command on a 64² image, against importing torch."""
    with tempfile.TemporaryDirectory() as folder:
        save(denoising_run(64, 64, 1, None).args[0], source := Path(folder, "a.png"))
        bare = functools.partial(subprocess.run, [sys.executable, "-c", "import torch"], check=True)
        runs = {
            "import torch": bare,
            "torchfp restore": command(source, "--out", f"{folder}/b.png"),
        }
        report(medians(runs, 2 * arguments.repeats))


def large() -> None:
    """The command deblurs 3000×2000 colour pixels. Both pictures stay in the working folder."""
    blur = fp.physics.Blur(read_kernel(arguments.kernel))
    y = blur(picture(1000, 1000, 3).cpu()).repeat(1, 1, 2, 3)
    save(y + SIGMA * torch.randn_like(y), Path("large.tif"))
    began = time.perf_counter()
    command("large.tif", "--out", "large-restored.tif", "--kernel", arguments.kernel)()
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(f"  {time.perf_counter() - began:.0f} s, peak {peak:.2f} GB")


if __name__ == "__main__":
    usual = denoising, stable, deblurring, sizes, start
    checks = {check.__name__: check for check in (*usual, convex, energy, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=", ".join(checks))
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    parser.add_argument("--kernel", default="motion:19:30", help="as for torchfp restore")
    parser.add_argument("--against", metavar="DIR", help="for convex: another version's checkout")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--float32", action="store_true", help="keep both sides from bfloat16")
    arguments = parser.parse_args()
    if arguments.float32:
        _precision.has_fast_bfloat16 = lambda device: False
    torch.manual_seed(0)
    warnings.simplefilter("ignore", fp.MismatchWarning)
    with torch.no_grad():
        for check in [checks[name] for name in arguments.checks] or usual:
            print(check.__doc__)
            check()
