"""The figures for real and simulated sensors that `torchfp evaluate` alone cannot give."""

import argparse
import gzip
import statistics
import time
import warnings
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from _bench import read_tensor
from skimage import data
from torch import Tensor

import torchfp as fp
from torchfp.imaging.files.folders import list_images
from torchfp.imaging.files.kernels import read_kernel
from torchfp.imaging.restoration.uncertainty.scores import calibration, in_words


def score(x: Tensor, truth: Tensor) -> float:
    return float(fp.psnr(x, truth))


def show(title: str, rows: list[tuple[float, ...]], *columns: str) -> None:
    means = [statistics.fmean(column) for column in zip(*rows, strict=True)]
    print(
        f"{title}: "
        + ", ".join(f"{name} {mean:.2f}" for name, mean in zip(columns, means, strict=True))
    )


def photons(folder: Path | None) -> None:
    """192² crops from the middle of four of scikit-image's pictures, each scaled to 1."""
    scenes = []
    for picture in (data.camera(), data.astronaut(), data.cell(), data.hubble_deep_field()):
        grey = torch.from_numpy(np.atleast_3d(picture).mean(2)).float()
        top, left = ((size - 192) // 2 for size in grey.shape)
        crop = grey[None, None, top : top + 192, left : left + 192]
        scenes.append(crop / crop.max())
    lens = fp.physics.Blur(fp.physics.gaussian_kernel(1.6))
    for title, peak, physics in (
        ("50 photons", 50, fp.physics.Identity()),
        ("500 photons, blur 1.6", 500, lens),
    ):
        counts = [torch.poisson(physics(scene).clamp_min(0) * peak) for scene in scenes]
        results = [fp.restore(y, physics).x for y in counts]
        triples = zip(counts, results, scenes, strict=True)
        show(
            title,
            [(score(y / peak, s), score(x / peak, s)) for y, x, s in triples],
            "input",
            "result",
        )


def widefield(folder: Path) -> None:
    """Each file was stretched by itself, so a gain and an offset are fitted before scoring."""

    def fitted(x: Tensor, truth: Tensor) -> float:
        design = torch.stack([x.flatten(), torch.ones(x.numel())], 1).double()
        weights = torch.linalg.lstsq(design, truth.flatten().double()[:, None]).solution
        return score((design @ weights).float().view_as(x), truth)

    pairs = [
        (read_tensor(p), read_tensor(folder / "clean" / p.name))
        for p in list_images(folder / "noisy")
    ]
    rows = [(score(y, x), fitted(y, x), fitted(fp.restore(y).x, x)) for y, x in pairs]
    show("widefield", rows, "input as it is", "input fitted", "result")


def aligned(x: Tensor, truth: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """Both without a border of 15 pixels, at the best shift within `reach` pixels in quarter steps.

    The first sample of `x` decides the shift of all.
    """
    truth, fine = truth[..., 15:-15, 15:-15], [4 * (size - 1) + 1 for size in x.shape[2:]]
    x = F.interpolate(x.clamp(0, 1), fine, mode="bilinear", align_corners=True)
    height, width = truth.shape[2:]
    starts = range(60 - 4 * reach, 61 + 4 * reach)
    shifted = (x[..., i::4, j::4][..., :height, :width] for i in starts for j in starts)
    return max(shifted, key=lambda part: score(part[:1], truth)), truth


def shaken(folder: Path) -> None:
    rows, calibrations = [], []
    for path in list_images(folder / "blurred"):
        kernel = read_kernel(str(folder / f"{path.stem.split('_')[1]}.csv"))
        result = fp.restore(read_tensor(path), fp.physics.Blur(kernel, "open"), uncertainty=True)
        layers = torch.cat([result.x, result.uncertainty])
        layers, truth = aligned(layers, read_tensor(folder / "sharp" / path.name), 5)
        rows.append((score(layers[:1], truth),))
        calibrations.append(calibration(layers[:1] - truth, layers[1:]))
    show("shaken", rows, "result")
    print(f"uncertainty: {in_words(calibrations)}")


def unknown_kernel(folder: Path) -> None:
    """The same photographs, with their kernels estimated."""
    rows = []
    for path in list_images(folder / "blurred"):
        y, start = read_tensor(path), time.perf_counter()
        with warnings.catch_warnings(record=True, action="always") as said:
            kernel = fp.physics.estimate_kernel(y)
        middle, x = time.perf_counter(), fp.restore(y, fp.physics.Blur(kernel, "open")).x
        ratio = (middle - start) / (time.perf_counter() - middle)
        result = score(*aligned(x, read_tensor(folder / "sharp" / path.name), 7))
        rows.append((result, ratio, len(said)))
    show("unknown kernel", rows, "result", "estimate over solve", "warnings")
    print(f"least {min(rows)[0]:.2f}")


def already_sharp(folder: Path) -> None:
    """Sharp pictures, deblurred with an estimated kernel, against themselves."""
    scores = []
    for x in map(read_tensor, list_images(folder)):
        blur = fp.physics.Blur(fp.physics.estimate_kernel(x), "open")
        scores.append(score(fp.restore(x, blur).x, x))
    print("already sharp: " + ", ".join(f"{value:.1f}" for value in sorted(scores)))


def blind(folder: Path) -> None:
    """White noise, estimated against told; and the clean images against what comes back."""
    images = [read_tensor(path) for path in list_images(folder)]
    for level in (5, 25):
        noisy = [(x + level / 255 * torch.randn_like(x), x) for x in images]
        rows = [
            (score(fp.restore(y).x, x), score(fp.restore(y, sigma=level / 255).x, x))
            for y, x in noisy
        ]
        show(f"σ = {level}/255", rows, "estimated", "told")
    unchanged = [score(fp.restore(x).x, x) for x in images]
    print(
        f"clean, against the input: mean {statistics.fmean(unchanged):.2f}, least "
        f"{min(unchanged):.2f}"
    )


def scanner(folder: Path | None) -> None:
    """matplotlib's head slice at 160², under deepinv's Tomography with 45 views."""
    import deepinv
    import matplotlib

    packed = Path(matplotlib.get_data_path(), "sample_data", "s1045.ima.gz").read_bytes()
    head = np.frombuffer(gzip.decompress(packed), np.uint16).reshape(256, 256).astype(np.float32)
    scene = F.interpolate(torch.from_numpy(head)[None, None], 160, mode="bilinear", antialias=True)
    scene = scene / scene.max()
    theirs = deepinv.physics.Tomography(angles=45, img_width=160, normalize=False)
    sigma, ours = (
        0.003 * float((y := theirs.A(scene)).max()),
        fp.interop.from_deepinv_physics(theirs, (1, 160, 160)),
    )
    y = y + sigma * torch.randn_like(y)
    for model in ("guided", "energy", "tv"):
        start, x = time.perf_counter(), fp.restore(y, ours, sigma, model=model).x
        print(f"CT, {model}: {score(x, scene):.2f} dB in {time.perf_counter() - start:.1f} s")


def open_boundary(folder: Path) -> None:
    """Set12's images 1, 2 and 5 under Levin's kernels 2 and 4, with noise 2.55/255."""
    rows = []
    for image in ("01", "02", "05"):
        for kernel in (2, 4):
            blur = fp.physics.Blur(read_kernel(str(folder / f"levin09/kernel{kernel}.csv")), "open")
            scene = read_tensor(folder / f"set12/{image}.png")
            y = blur(scene) + 0.01 * torch.randn_like(blur(scene))
            start, x = time.perf_counter(), fp.restore(y, blur, 0.01).x
            rows.append((score(x, blur.frame(scene)), time.perf_counter() - start))
    show("open boundary", rows, "result", "seconds")


if __name__ == "__main__":
    checks = {
        check.__name__: check
        for check in (
            photons,
            widefield,
            shaken,
            unknown_kernel,
            already_sharp,
            blind,
            scanner,
            open_boundary,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("folder", type=Path, nargs="?")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    with torch.no_grad():
        checks[arguments.check](arguments.folder)
