"""Leica LIF, through liffile. Each image, and each tile of a mosaic, is a series."""

import functools
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import liffile

from torchfp.imaging.files import Metadata, Request, Series, check_size
from torchfp.imaging.files.optics import Channel, Optics, microns, refractive_index
from torchfp.imaging.files.science import chunks


def _optics(image: Any) -> Optics:
    """A confocal channel's wavelength is the middle of its detector's band."""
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
    known = len(colours) == image.sizes.get("C", 1)
    return Optics(
        voxel=(z, y, x),
        interval=float(steps.get("T", 0)) or None,
        na=float(lens.get("NumericalAperture", 0)) or None,
        immersion=next(filter(None, map(refractive_index, media)), None),
        channels=tuple(Channel(emission=microns(colour, "nm")) for colour in colours * known),
    )


def _fetch(image: Any, place: dict[str, int]) -> Any:
    return image.frame(**place)


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    file = resources.enter_context(liffile.LifFile(path))
    if file.type != liffile.LifFileType.LIF:
        raise ValueError("it refers to other Leica files, which are not followed")
    images = [i for i in file.images if not i.is_flim and set("YX") <= set(i.dims[-3:])]
    if not images:
        raise ValueError("it holds no images with rows and columns")
    dropped = ["the LIF settings other than the optics"]
    dropped += [f"{len(file.images) - len(images)} lifetime or line scans"] * (
        len(images) < len(file.images)
    )
    found: list[Series] = []
    for image in images:
        sizes, optics = {a: n for a, n in image.sizes.items() if a not in "YXS"}, _optics(image)
        check_size(image.sizes["Y"] * image.sizes["X"], math.prod(sizes.values()))
        metadata = Metadata(
            spacing=optics.spacing, optics=optics, source="LIF", dropped=tuple(dropped)
        )
        found += chunks.split(sizes, functools.partial(_fetch, image), metadata, image.path)
    return found
