"""What `--across-time` gains over restoring frame by frame, on 12 simulated frames of 96²."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import tifffile
from skimage import data

import torchfp as fp

FRAMES, SIDE, SIGMA, PHOTONS = 12, 96, 0.06, 30
FLASHES, FLASH_HEIGHT = [(t, 8 * t + 4, 15 + 30 * (t % 3)) for t in range(FRAMES)], 0.5


def spot(row: float, column: float, width: float) -> np.ndarray:
    rows, columns = np.mgrid[:SIDE, :SIDE]
    return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * width**2))


def particles(speed: float, height: float, rng: np.random.Generator) -> np.ndarray:
    start, angles = rng.uniform(0, SIDE, (15, 2)), rng.uniform(0, 2 * np.pi, 15)
    step = speed * np.stack([np.sin(angles), np.cos(angles)], 1)
    places = [(start + t * step) % SIDE for t in range(FRAMES)]
    return np.stack([0.1 + height * sum(spot(*at, 1.3) for at in now) for now in places])


def both_ways(y: np.ndarray) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        source, out, found = Path(folder, "in.tif"), Path(folder, "out.tif"), []
        tifffile.imwrite(source, y.astype("f4"), imagej=True, metadata={"axes": "TYX"})
        for together in (False, True):
            fp.restore_file(source, out, across_time=together)
            found.append(tifffile.imread(out))
    return found


if __name__ == "__main__":
    rng, view = np.random.default_rng(0), data.camera()[60:200, 160:300] / 255
    still = np.stack([view[:SIDE, :SIDE]] * FRAMES)
    scenes = {
        "still": still,
        "panning": np.stack([view[t : t + SIDE, 2 * t : 2 * t + SIDE] for t in range(FRAMES)]),
        **{f"particles, {v} pixels a frame": particles(v, 0.5, rng) for v in (0.7, 3, 8)},
        "faint particles": particles(4, 0.2, rng),
    }
    for name, x in scenes.items():
        gains = []
        for y in (rng.normal(x, SIGMA), rng.poisson(PHOTONS * x) / PHOTONS):
            apart, together = (np.mean((found - x) ** 2) for found in both_ways(y))
            gains.append(10 * np.log10(apart / together))
        print(f"{name}: {gains[0]:+.2f} dB under white noise, {gains[1]:+.2f} under photons")
    flashing = still + FLASH_HEIGHT * np.stack([spot(*place[1:], 2) for place in FLASHES])
    apart, together = (
        np.mean([(found - still)[place] for place in FLASHES]) / FLASH_HEIGHT
        for found in both_ways(rng.normal(flashing, SIGMA))
    )
    print(f"a flash keeps {together:.0%} of its height; frame by frame, {apart:.0%}")
