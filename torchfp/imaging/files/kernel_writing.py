"""Writing kernels, so that `--kernel` reads them back."""

import io
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchfp.imaging.files import Metadata, Picture, images
from torchfp.imaging.files.optics import Optics
from torchfp.storage.atomic import write_atomically

_TABLES, _STACKS = (".csv", ".txt"), (".tif", ".tiff", ".npy")


def check_kernel_name(path: Path, flat: bool) -> None:
    """`flat` says that there is one 2-D kernel."""
    suffixes = (*_STACKS, *_TABLES, ".png") if flat else _STACKS
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: this kernel can be written as {', '.join(suffixes)}")


def write_kernel(path: Path, values: NDArray[np.float32], axes: str, optics: Optics) -> None:
    """`axes` names those before the rows, such as "ZC"."""
    check_kernel_name(path, not axes)
    suffix, buffer = path.suffix.lower(), io.BytesIO()
    if suffix == ".png":
        pixels = np.rint(65535 * values.clip(0) / values.max()).astype(np.uint16)
        images.write(path, Picture(pixels[..., None]).as_contents(Metadata()))
        return
    if suffix in _TABLES:
        np.savetxt(buffer, values, "%.7g", "," if suffix == ".csv" else " ")
    elif suffix == ".npy":
        np.save(buffer, values)
    else:
        import tifffile

        z, y, x = optics.voxel
        fields = {"axes": axes + "YX"} | ({"unit": "um", "spacing": z or 1} if x and y else {})
        resolution = (1 / x, 1 / y) if x and y else None
        tifffile.imwrite(buffer, values, imagej=True, resolution=resolution, metadata=fields)
    write_atomically(path, buffer.getvalue())
