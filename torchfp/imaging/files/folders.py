"""Finding the images in a folder."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torchfp.imaging.formats import FORMATS, by_suffix, is_dicom, is_zarr


@dataclass(frozen=True)
class Listing:
    """The images in and below a folder, in a fixed order, and what else is there.

    A Zarr store counts as one image. Hidden files are sidecars, and are in neither list.
    """

    images: list[Path]
    other_files: list[Path]
    linked_folders: list[Path]


def survey(folder: Path) -> Listing:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    files, linked, zarrs = [], [], []
    for root, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        stores = [name for name in folders if is_zarr(Path(root, name))]
        zarrs += [Path(root, name) for name in stores if not Path(root, name).is_symlink()]
        linked += [Path(root, name) for name in folders if Path(root, name).is_symlink()]
        files += [Path(root, name) for name in names if not name.startswith(".")]
        folders[:] = [name for name in folders if name not in stores]
    images = sorted([path for path in files if by_suffix(path) or is_dicom(path)] + zarrs)
    if not images:
        raise ValueError(f"{folder}: no images here; looked for {', '.join(FORMATS)}")
    return Listing(images, sorted(set(files) - set(images)), sorted(linked))


def list_images(folder: Path) -> list[Path]:
    return survey(folder).images


def pair_with(paths: Sequence[Path], folder: Path, inputs: Path) -> dict[Path, Path]:
    """For each of `paths` in `folder`, the file of that name in `inputs`, in any format."""
    found = {p.relative_to(inputs).with_suffix(""): p for p in reversed(list_images(inputs))}
    pairs = {}
    for path in paths:
        name = path.relative_to(folder)
        partner = inputs / name if (inputs / name).is_file() else found.get(name.with_suffix(""))
        if partner is None:
            raise FileNotFoundError(f"{path}: {inputs} has no image of this name")
        pairs[path] = partner
    return pairs
