"""Zeiss CZI, through pylibCZIrw. Each scene is a series, with its mosaic put together."""

import functools
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pylibCZIrw import czi

from torchfp.imaging.files import Metadata, Request, Series, check_size
from torchfp.imaging.files.optics import Channel, Optics, microns, refractive_index
from torchfp.imaging.files.science import chunks


def _optics(xml: str) -> Optics:
    root = ElementTree.fromstring(xml)
    z, y, x = (microns(root.findtext(f".//Scaling//Distance[@Id='{a}']/Value"), "m") for a in "ZYX")
    lenses = root.findall(".//Information/Instrument/Objectives/Objective")
    used = {ref.get("Id") for ref in root.findall(".//Image/ObjectiveSettings/ObjectiveRef")}
    lens = next(
        (e for e in lenses if e.get("Id") in used or len(lenses) == 1), ElementTree.Element("")
    )
    media = root.findtext(".//Image/ObjectiveSettings/RefractiveIndex"), lens.findtext("Immersion")
    channels = [
        Channel(
            name=element.get("Name"),
            emission=microns(element.findtext("EmissionWavelength"), "nm"),
            excitation=microns(element.findtext("ExcitationWavelength"), "nm"),
        )
        for element in root.findall(".//Information/Image/Dimensions/Channels/Channel")
    ]
    return Optics(
        voxel=(z, y, x),
        interval=float(root.findtext(".//Dimensions/T//Interval/Increment") or 0) or None,
        na=float(lens.findtext("LensNA") or 0) or None,
        immersion=next(filter(None, map(refractive_index, media)), None),
        channels=tuple(channels),
    )


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    file = resources.enter_context(czi.open_czi(str(path.resolve())))
    ranges = {a: ends for a, ends in file.total_bounding_box_no_pyramid.items() if a not in "XY"}
    sizes, optics = (
        {axis: stop - start for axis, (start, stop) in ranges.items()},
        _optics(file.raw_metadata),
    )
    if len(set(file.pixel_types.values())) > 1:
        raise ValueError("its channels differ in type; export them apart")
    metadata = Metadata(
        spacing=optics.spacing,
        optics=optics,
        source="CZI",
        dropped=("the CZI attachments, levels, and settings other than the optics",),
    )

    def fetch(scene: int | None, area: Any, place: dict[str, int]) -> Any:
        plane = {axis: ranges[axis][0] + at for axis, at in place.items()}
        return file.read(roi=tuple(area), plane=plane, scene=scene)[..., ::-1]  # colours are BGR

    scenes = file.scenes_bounding_rectangle_no_pyramid or {
        None: file.total_bounding_rectangle_no_pyramid
    }
    found: list[Series] = []
    for scene, area in scenes.items():
        check_size(area.w * area.h, math.prod(sizes.values()))
        name = f"scene {scene + 1}" if scene is not None and len(scenes) > 1 else None
        found += chunks.split(sizes, functools.partial(fetch, scene, area), metadata, name)
    return found
