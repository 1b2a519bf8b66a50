"""OME-XML: reading the optics, and carrying a description over to a result.

It is edited as plain XML. ome-types refuses files that stray from the schema, as with a unit "um"
or a size of 0, drops attributes that it does not know, and adds 0.7 s to a run.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from torchfp._support._plain_text import plain
from torchfp.imaging.files import Series
from torchfp.imaging.files.optics import Channel, Optics, microns, refractive_index, seconds

_DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>'
TYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")
_OME_TYPES = {"float32": "float", "float64": "double"}


def is_ome(path: Path) -> bool:
    with tifffile.TiffFile(path) as file:
        return bool(file.is_ome)


def _length(element: ElementTree.Element, name: str, unit: str) -> float | None:
    return microns(element.get(name), element.get(f"{name}Unit", unit))


def optics(xml: str, index: int) -> Optics:
    """Of the image `index`. Its objective is the one that it names, or the file's only one."""
    root = ElementTree.fromstring(xml)
    images = root.findall("{*}Image")
    if index >= len(images) or (pixels := images[index].find("{*}Pixels")) is None:
        return Optics()
    settings = next((e.attrib for e in images[index].findall("{*}ObjectiveSettings")), {})
    objectives = [e.attrib for e in root.findall("{*}Instrument/{*}Objective")]
    named = [objective for objective in objectives if objective.get("ID") == settings.get("ID")]
    objective = (named or objectives)[0] if len(named or objectives) == 1 else {}
    media = settings.get("RefractiveIndex"), objective.get("Immersion"), settings.get("Medium")
    z, y, x = (_length(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX")
    return Optics(
        voxel=(z, y, x),
        interval=seconds(pixels.get("TimeIncrement", 0), pixels.get("TimeIncrementUnit", "s")),
        na=float(objective.get("LensNA", 0)) or None,
        immersion=next(filter(None, map(refractive_index, media)), None),
        channels=tuple(
            Channel(
                name=channel.get("Name"),
                emission=_length(channel, "EmissionWavelength", "nm"),
                excitation=_length(channel, "ExcitationWavelength", "nm"),
            )
            for channel in pixels.findall("{*}Channel")
        ),
    )


def rewritten(xml: str, counts: list[int], types: list[str], scale: int) -> bytes:
    """For planes in this one file, in their dimension order. The old file's name must not stay."""
    root = ElementTree.fromstring(xml)
    namespace = root.tag.removesuffix("OME")
    ElementTree.register_namespace("", namespace.strip("{}"))
    root.attrib.pop("UUID", None)
    for index, (pixels, count) in enumerate(
        zip(root.findall("{*}Image/{*}Pixels"), counts, strict=False)
    ):
        if pixels.get("Type") != (kind := _OME_TYPES.get(types[index], types[index])):
            pixels.set("Type", kind)
            pixels.attrib.pop("SignificantBits", None)
        for axis in "XY":
            pixels.set(f"Size{axis}", str(int(pixels.get(f"Size{axis}", 0)) * scale))
            if scale > 1 and (side := pixels.get(f"PhysicalSize{axis}")):
                pixels.set(f"PhysicalSize{axis}", str(float(side) / scale))
        for old in pixels.findall("{*}TiffData"):
            pixels.remove(old)
        place = {"IFD": str(sum(counts[:index])), "PlaneCount": str(count)}
        pixels.insert(
            len(pixels.findall("{*}Channel")), ElementTree.Element(f"{namespace}TiffData", place)
        )
    return _DECLARATION + ElementTree.tostring(root, "utf-8")


def _fields(series: Series) -> dict[str, Any]:
    stated, (z, y, x) = series.metadata.optics, series.metadata.optics.voxel
    sides = {"Z": z, "Y": y and y / series.scale, "X": x and x / series.scale}
    found = {f"PhysicalSize{axis}": side for axis, side in sides.items()}
    return {
        key: value for key, value in (found | {"TimeIncrement": stated.interval}).items() if value
    }


def _add_optics(
    root: ElementTree.Element, image: ElementTree.Element, stated: Optics, n: int
) -> None:
    """tifffile describes the pixels, but no instrument."""
    for element, channel in zip(image.findall(".//{*}Channel"), stated.channels, strict=False):
        colours = {"Emission": channel.emission, "Excitation": channel.excitation}
        element.attrib |= {f"{k}Wavelength": f"{1000 * w:.6g}" for k, w in colours.items() if w}
        element.attrib |= {"Name": plain(channel.name)} if channel.name else {}
    if stated.na is None and stated.immersion is None:
        return
    space, lens, device = root.tag.removesuffix("OME"), f"Objective:{n}:0", f"Instrument:{n}"
    root.insert(0, instrument := ElementTree.Element(f"{space}Instrument", ID=device))
    aperture = {"LensNA": f"{stated.na:g}"} if stated.na else {}
    ElementTree.SubElement(instrument, f"{space}Objective", aperture, ID=lens)
    medium = {"RefractiveIndex": f"{stated.immersion:g}"} if stated.immersion else {}
    image.insert(0, ElementTree.Element(f"{space}ObjectiveSettings", medium, ID=lens))
    image.insert(0, ElementTree.Element(f"{space}InstrumentRef", ID=device))


def described(contents: Sequence[Series]) -> bytes:
    """For series that came from another format, and whose axes are among T, Z and C."""
    document = tifffile.OmeXml()
    for series in contents:
        first = series.plane(0).with_alpha()
        colour = first.shape[2] > 1
        document.addimage(
            first.dtype,
            (*series.shape, *first.shape[: 2 + colour]),
            (series.count, 1, 1, first.shape[0], first.shape[1], first.shape[2]),
            axes=series.axes + "YXS"[: 2 + colour],
            **_fields(series),
        )
    root = ElementTree.fromstring(document.tostring())
    for n, (series, image) in enumerate(zip(contents, root.findall("{*}Image"), strict=True)):
        image.attrib |= {"Name": plain(series.name)} if series.name else {}
        _add_optics(root, image, series.metadata.optics, n)
    ElementTree.register_namespace("", root.tag.removesuffix("OME").strip("{}"))
    return _DECLARATION + ElementTree.tostring(root, "utf-8")
