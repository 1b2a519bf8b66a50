"""The scanners: scores on real data, and the projector's speed and memory."""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from _timing import medians, report
from torch import Tensor

import torchfp as fp
from torchfp.physics import MultiCoil, Tomography, coil_maps

# Chosen on arcs of the whole discs, with `teaching`.
WEIGHT, STEPS = 0.03, 1000
DENSEST = 0.035  # per mm: acrylic, as `fbp` shows it in those discs


def brain_at_4x(path: Path) -> tuple[Tensor, MultiCoil, Tensor]:
    """Every fourth column and the central 24, their physics, and the magnitude of all the data."""
    kspace = torch.from_numpy(np.load(path)["kspace"])[None]
    columns = torch.arange(kspace.shape[-1])
    mask = (columns % 4 == 0) | ((columns - len(columns) // 2 + 0.5).abs() < 12)
    maps = coil_maps(kspace * mask)
    truth = MultiCoil(torch.ones_like(mask), maps).adjoint(kspace).abs()
    return kspace * mask, MultiCoil(mask, maps), truth


def magnitude_psnr(x: Tensor, truth: Tensor) -> float:
    return float(-10 * ((x.abs() - truth) / truth.max()).square().mean().log10())


def brain(path: Path) -> None:
    y, physics, truth = brain_at_4x(path)
    print(f"zero filling: {magnitude_psnr(physics.adjoint(y), truth):.2f} dB")
    for model in ("tv", "guided", "energy"):
        found = fp.restore(y, physics, model=model)
        print(f"{model}: {magnitude_psnr(found.x, truth):.2f} dB, {found.certificate.evidence}")


def helsinki(angles: np.ndarray, size: int) -> Tomography:
    distances = {"source_distance": 410.66, "detector_distance": 143.08}
    pixel = 0.14832 * 512 / size
    return Tomography(angles, size, detectors=560, pixel_size=pixel, detector_size=0.2, **distances)


def matthews(x: Tensor, segmentation: np.ndarray) -> float:
    from skimage.filters import threshold_otsu

    image = F.interpolate(x, size=segmentation.shape, mode="bilinear")[0, 0].clamp_min(0).numpy()
    return float(np.corrcoef((image > threshold_otsu(image)).ravel(), segmentation.ravel())[0, 1])


def limited(sinogram: np.ndarray, angles: np.ndarray, weight: float) -> Tensor:
    """Total variation at 128², between air and acrylic, within the circle that every view sees."""
    y, physics = torch.from_numpy(sinogram).float()[None, None], helsinki(angles, 128)
    misfit = (fp.operators.SquaredL2(center="data"), physics)
    places = torch.linspace(-1, 1, 128)
    top = DENSEST * (torch.hypot(places, places[:, None]) <= 1)
    terms = [misfit, fp.priors.TotalVariation(weight), fp.operators.Box(0.0, top)]
    return fp.splitting.minimize(terms, mode="unrolled", max_iter=STEPS)(0 * top[None, None], y)


def discs(path: Path) -> None:
    for file in sorted(path.glob("teaching-*.npz")):
        scan = np.load(file)
        x = helsinki(scan["angles"], 512).fbp(
            torch.from_numpy(scan["sinogram"]).float()[None, None]
        )
        print(f"{file.stem}, fbp: {np.corrcoef(x.ravel(), scan['fbp'].ravel())[0, 1]:.3f}")
    scans = [np.load(file) for file in sorted(path.glob("test-*.npz"))]
    scores = [
        matthews(limited(s["sinogram"], s["angles"], WEIGHT), s["segmentation"]) for s in scans
    ]
    print(f"limited angles: {np.mean(scores):.3f}, of", *(f"{score:.2f}" for score in scores))


def teaching(path: Path) -> None:
    scans = [np.load(file) for file in sorted(path.glob("teaching-*.npz"))]
    arcs = [
        slice(start, start + views) for start, views in ((0, 161), (100, 121), (200, 101), (60, 81))
    ]
    for weight in (0.03, 0.1, 0.3):
        scores = [
            matthews(limited(s["sinogram"][arc], s["angles"][arc], weight), s["segmentation"])
            for s, arc in zip(scans, arcs, strict=True)
        ]
        print(f"weight {weight:g}: {np.mean(scores):.3f}, of", *(f"{s:.2f}" for s in scores))


def speed(device: str) -> None:
    """AᵀA for four images of 256² and 60 views. DeepInverse gets each of its ways."""
    from deepinv.physics import Tomography as Theirs

    x, angles = torch.rand(4, 1, 256, 256, device=device), torch.arange(60.0) * 3
    start, ours = time.perf_counter(), Tomography(angles, 256)
    ours.norm_bound(x)
    print(f"building ours takes {time.perf_counter() - start:.2f} s")
    runs = {"torchfp": lambda: ours.adjoint(ours(x))}
    for exact in (True, False):
        for parallel in (True, False):
            options = {"adjoint_via_backprop": exact, "parallel_computation": parallel}
            theirs = Theirs(angles.to(device), 256, normalize=False, device=device, **options)
            runs[f"DeepInverse, {options}"] = lambda theirs=theirs: theirs.A_adjoint(theirs.A(x))
    report(medians(runs, 7))


def memory(device: str) -> None:
    """A gradient through three data steps at 512² with 720 views, and `fbp`."""
    physics, start = Tomography(torch.arange(720) / 4, 512), time.perf_counter()
    y = physics(torch.rand(1, 1, 512, 512, device=device)).requires_grad_()
    solver = fp.AffineHullIteration([fp.physics.DataGradient(physics)], mode="unrolled", max_iter=3)
    with torch.enable_grad():
        solver(physics.fbp(y), y).sum().backward()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    peak = peak if device == "cpu" else torch.cuda.max_memory_allocated() / 2**30
    print(f"{peak:.2f} GB at the most, in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "what",
        nargs="?",
        default="speed",
        choices=["brain", "discs", "teaching", "speed", "memory"],
    )
    parser.add_argument("path", nargs="?", type=Path, help="brain.npz, or the folder of discs")
    parser.add_argument("--device", default="cpu", help="cpu or cuda, for speed and memory")
    arguments = parser.parse_args()
    torch.set_grad_enabled(False)
    globals()[arguments.what](arguments.path or arguments.device)
