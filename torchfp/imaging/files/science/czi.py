"""Zeiss CZI, through pylibCZIrw. Each scene is a series, with its mosaic put together."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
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


class _Tile(NamedTuple):
    place: dict[str, int]
    area: czi.Rectangle
    kind: str


def _tiles(file: Any) -> list[_Tile]:
    """Those at full resolution. The library's own ranges start at 0 even if the file's do not."""
    found = []

    def note(index: int, block: Any) -> bool:
        at = block.logicalRect
        if block.physicalSize.w >= at.w:
            area = czi.Rectangle(at.x, at.y, at.w, at.h)
            found.append(_Tile(block.coordinate.to_dict(), area, block.pixelType.name))
        return True

    file.enumerate_subblocks(note)
    return found


def _covered(area: Any, tiles: list[_Tile]) -> NDArray[np.bool_]:
    found = np.zeros((area.h, area.w), bool)
    for x, y, width, height in (tile.area for tile in tiles):
        top, left = y - area.y, x - area.x
        found[max(top, 0) : max(top + height, 0), max(left, 0) : max(left + width, 0)] = True
    return found


def _scene(
    file: Any, scene: int | None, area: Any, tiles: list[_Tile], metadata: Metadata
) -> tuple[dict[str, int], Callable[[dict[str, int]], Any], Metadata]:
    """What no tile covers is missing: NaN in a grey image, whose counts may be 0, or else black."""
    steps = {a: sorted({tile.place[a] for tile in tiles}) for a in tiles[0].place if a != "S"}
    sizes, planes = {axis: len(at) for axis, at in steps.items()}, defaultdict(list)
    check_size(area.w * area.h, math.prod(sizes.values()))
    for tile in tiles:
        planes[tuple(tile.place[axis] for axis in steps)].append(tile)
    layouts = {frozenset(tile.area for tile in plane): plane for plane in planes.values()}
    gaps = len(planes) < math.prod(sizes.values())
    gaps = gaps or not all(_covered(area, plane).all() for plane in layouts.values())
    is_colour = tiles[0].kind.startswith("Bgr")

    def fetch(place: dict[str, int]) -> Any:
        plane = {axis: steps[axis][place[axis]] for axis in steps}
        values = file.read(roi=tuple(area), plane=plane, scene=scene, pixel_type=tiles[0].kind)
        if is_colour or not gaps:
            return values[..., ::-1]  # colours are BGR
        covered = _covered(area, planes[tuple(plane.values())])
        return np.where(covered[..., None], values, np.nan).astype(np.float32)

    if gaps:
        how = "black" if is_colour else "NaN, in float32"
        said = (f"its tiles leave gaps, which are missing values and stay {how}",)
        metadata = replace(metadata, no_data=0 if is_colour else None, warnings=said)
    return sizes, fetch, metadata


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    file = resources.enter_context(czi.open_czi(str(path.resolve())))
    tiles, optics = _tiles(file), _optics(file.raw_metadata)
    if len({tile.kind for tile in tiles}) != 1:
        raise ValueError(
            "its channels differ in type; export them apart" if tiles else "it is empty"
        )
    lost = "the CZI attachments, levels, and settings other than the optics"
    metadata = Metadata(optics=optics, source="CZI", dropped=(lost,))
    scenes = file.scenes_bounding_rectangle_no_pyramid
    scenes = scenes or {None: file.total_bounding_rectangle_no_pyramid}
    found: list[Series] = []
    for scene, area in scenes.items():
        name = f"scene {scene + 1}" if scene is not None and len(scenes) > 1 else None
        own = [tile for tile in tiles if scene is None or tile.place.get("S") == scene]
        found += chunks.split(*_scene(file, scene, area, own, metadata), name)
    return found
