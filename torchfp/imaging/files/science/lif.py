"""Leica LIF, through liffile. Each image, and each tile of a mosaic, is a series."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import liffile

from torchfp.imaging.files import Metadata, Request, Series, check_size
from torchfp.imaging.files.optics import Channel, Optics, microns, refractive_index
from torchfp.imaging.files.science import chunks


def _optics(image: Any) -> Optics:
    """A confocal channel's wavelength is the middle of its detector's band, if that is fixed."""
    steps = {axis: at[1] - at[0] for axis, at in image.coords.items() if len(at) > 1}
    z, y, x = (microns(steps.get(axis), "m") for axis in "ZYX")
    elements = image.xml_element.findall("./Data/Image/Attachment//*[@NumericalAperture]")
    lens = elements[0].attrib if elements else {}
    media = lens.get("RefractionIndex"), lens.get("Immersion")
    colours = []
    if elements:
        active = {e.get("Channel") for e in elements[0].findall("./DetectorList/*[@IsActive='1']")}
        bands = [
            e for e in elements[0].findall("./Spectro/MultiBand") if e.get("Channel") in active
        ]
        colours = [
            (float(e.get("LeftWorld", 0)) + float(e.get("RightWorld", 0))) / 2 for e in bands
        ]
        colours += [e.get("EmissionWavelength") for e in elements[0].iter("WideFieldChannelInfo")]
    known = len(colours) == image.sizes.get("C", 1) and "λ" not in image.sizes
    return Optics(
        voxel=(z, y, x),
        interval=float(steps.get("T", 0)) or None,
        na=float(lens.get("NumericalAperture", 0)) or None,
        immersion=next(filter(None, map(refractive_index, media)), None),
        channels=tuple(Channel(emission=microns(colour, "nm")) for colour in colours * known),
    )


def _plane_axes(image: Any) -> str:
    return "".join(axis for axis in image.dims if axis != "S")[-2:]


def _series(image: Any, dropped: tuple[str, ...]) -> Iterator[Series]:
    """A scan of XZ planes has its rows along Z, and then Y takes the place of depth."""
    rows, optics, warnings = _plane_axes(image)[0], _optics(image), list[str]()
    roles = {axis: axis for axis in image.sizes if axis not in (rows, "X", "S")}
    if rows == "Z":
        (z, y, x), roles = optics.voxel, roles | ({"Y": "Z"} if "Y" in roles else {})
        optics = replace(optics, voxel=(y, z, x), na=None)  # which would give a turned PSF
        warnings.append("it was scanned as XZ planes, so the result's rows run along Z")
    sizes = {role: image.sizes[axis] for axis, role in roles.items()}
    check_size(image.sizes[rows] * image.sizes["X"], math.prod(sizes.values()))
    metadata = Metadata(optics=optics, source="LIF", dropped=dropped, warnings=tuple(warnings))

    def fetch(place: dict[str, int]) -> Any:
        return image.frame(**{axis: place[role] for axis, role in roles.items()})

    return chunks.split(sizes, fetch, metadata, image.path)


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    file = resources.enter_context(liffile.LifFile(path))
    if file.type != liffile.LifFileType.LIF:
        raise ValueError("it refers to other Leica files, which are not followed")
    images = [i for i in file.images if not i.is_flim and _plane_axes(i) in ("YX", "ZX")]
    if not images:
        raise ValueError("it holds no images with rows and columns")
    dropped = ["the LIF settings other than the optics"]
    if others := len(file.images) - len(images):
        dropped.append(f"{others} lifetime or line scans")
    return [series for image in images for series in _series(image, tuple(dropped))]
