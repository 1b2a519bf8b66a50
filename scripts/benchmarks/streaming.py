"""The command's peak memory on chunked files, at two sizes ten times apart. For Linux.

Total variation with a loose tolerance keeps it quick. A learned model adds a fixed amount.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import tifffile
import zarr

_Shape = tuple[int, int, int]


def planes(shape: _Shape) -> Iterator[np.ndarray]:
    rng, ramp = np.random.default_rng(0), np.linspace(50, 900, shape[2])
    return (rng.poisson(ramp, shape[1:]).astype(np.uint16) for _ in range(shape[0]))


def filled(array: h5py.Dataset | zarr.Array) -> None:
    for index, plane in enumerate(planes(array.shape)):
        array[index] = plane


def write(path: Path, shape: _Shape) -> None:
    chunks = (4, 256, 256)
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            filled(file.create_dataset("frames", shape, "u2", chunks=chunks))
    elif path.suffix == ".zarr":
        group = zarr.create_group(path)
        filled(group.create_array("0", shape=shape, dtype="u2", chunks=chunks))
        axes = [{"name": n, "type": "time" if n == "t" else "space"} for n in "tyx"]
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1]}]}
        scales = [{"axes": axes, "datasets": [level]}]
        group.attrs["ome"] = {"version": "0.5", "multiscales": scales}
    else:
        tifffile.imwrite(path, planes(shape), shape=shape, dtype="u2", metadata={"axes": "TYX"})


def peak(source: Path) -> float:
    """In MB, with mapped files counted in."""
    out = source.with_name(f"out{source.suffix}")
    options = ["--out", out, "--model", "tv", "--sigma", "0.02", "--tol", "1", "--quiet"]
    process = subprocess.Popen([sys.executable, "-m", "torchfp", "restore", source, *options])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"restoring {source.name} failed")
    return usage.ru_maxrss / 1024


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--planes", type=int, default=20, help="of 512², in the smaller file")
    arguments = parser.parse_args()
    for suffix in (".h5", ".zarr", ".tif"):
        for count in (arguments.planes, 10 * arguments.planes):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, f"in{suffix}"), (count, 512, 512))
                print(f"{suffix}, {count / 2:.0f} MB of pixels: {peak(path):.0f} MB", flush=True)
