"""OME-XML: reading the optics, and carrying a description over to a result."""

from xml.etree import ElementTree

from torchfp.files.optics import Channel, Optics, microns, refractive_index

_OME_TYPES = {"float32": "float", "float64": "double"}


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
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "utf-8")
