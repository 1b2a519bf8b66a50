"""DICOM files and series, through pydicom. Only their pixels and geometry are taken."""

import gzip
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray

from torchfp.imaging.files import Metadata, Picture, Request, Series, check_size, native
from torchfp.imaging.files.optics import Optics, microns
from torchfp.imaging.files.packing import is_packed

_UNEVEN = 0.02  # of the step between slices
_SIDES = "PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing"
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "SliceThickness": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
}


def _open(path: Path) -> Any:
    return gzip.open(path) if is_packed(path) else path.open("rb")


def _header(path: Path) -> Any:
    with _open(path) as file:
        header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
    if not header.get("Rows") or not header.get("Columns"):
        raise ValueError("this DICOM file holds no image")
    return header


@dataclass(frozen=True)
class _Frame:
    path: Path
    header: Any
    index: int

    def numbers(self, key: str) -> NDArray[np.float64] | None:
        """From the frame's own groups, the shared ones, or the file."""
        own = self.header.get("PerFrameFunctionalGroupsSequence", [])[self.index : self.index + 1]
        groups = [*own, *self.header.get("SharedFunctionalGroupsSequence", [])]
        holders = [item for group in groups for item in group.get(_GROUPS.get(key, ""), [])]
        values = [value for h in (*holders, self.header) if (value := h.get(key)) not in (None, "")]
        return np.atleast_1d(np.array(values[0], float)) if values else None

    def number(self, key: str, default: float) -> float:
        return default if (values := self.numbers(key)) is None else float(values[0])

    def moment(self) -> tuple[float | str, ...]:
        """Orders the frames at one position in time. Instance numbers may start again with each."""
        keys = "TemporalPositionIdentifier", "InstanceNumber", "AcquisitionNumber"
        clock = str(self.header.get("AcquisitionTime") or "")
        return *(self.number(k, 0) for k in keys), clock, self.number("TriggerTime", 0), self.index

    def position(self) -> NDArray[np.float64] | None:
        """Of this very frame. A dose grid gives its planes' offsets from the first."""
        place, offsets = self.numbers("ImagePositionPatient"), self.numbers("GridFrameOffsetVector")
        turn = self.numbers("ImageOrientationPatient")
        if place is None or turn is None:
            return None
        if offsets is not None and len(offsets) > self.index:
            return place + (offsets[self.index] - offsets[0]) * np.cross(turn[:3], turn[3:])
        alone = int(self.header.get("NumberOfFrames") or 1) == 1
        return place if alone or "PerFrameFunctionalGroupsSequence" in self.header else None

    def padding(self) -> int | None:
        """The stored value of what lies outside the scanned field."""
        value = self.header.get("PixelPaddingValue")
        if not isinstance(value, int) or "ModalityLUTSequence" in self.header:
            return None
        signed = self.header.get("PixelRepresentation") == 1
        return value - 2**16 if signed and value >= 2**15 else value

    def scaling(self) -> tuple[float, float]:
        slope = self.number("RescaleSlope", 1) * self.number("DoseGridScaling", 1)
        return slope, self.number("RescaleIntercept", 0)

    def pixels(self, scaled: bool, marker: float | None) -> NDArray[Any]:
        """In real units, such as Hounsfield's, if they are `scaled`. Padding becomes `marker`."""
        try:
            several = int(self.header.get("NumberOfFrames") or 1) > 1
            with _open(self.path) as file:
                source = file if several else pydicom.dcmread(file, force=True)
                values = pydicom.pixels.pixel_array(source, index=self.index)
        except (RuntimeError, NotImplementedError, AttributeError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise ValueError(
                f"the DICOM pixels of {self.path.name} cannot be decoded: {cause}"
            ) from None
        if self.header.get("PhotometricInterpretation") == "PALETTE COLOR":
            return native(pydicom.pixels.apply_color_lut(values, self.header))
        if "ModalityLUTSequence" in self.header:
            return native(pydicom.pixels.apply_modality_lut(values, self.header))
        slope, intercept = self.scaling()
        real = (slope * values + intercept).astype(np.float32) if scaled else values
        if marker is not None:
            real = np.where(values == self.padding(), marker, real).astype(real.dtype)
        return native(real)


def _pixel_sides(header: Any) -> tuple[str, ...]:
    return tuple(f"{float(side):.4g}" for side in header.get("PixelSpacing") or ())


def series_among(paths: Sequence[Path]) -> list[tuple[str, tuple[Path, ...]]]:
    """The files of each series, with a name for its result. A file that is none stands alone."""
    groups: dict[Any, list[Path]] = defaultdict(list)
    names = {}
    for path in paths:
        key: Any = path
        try:
            header = _header(path)
            turn = _Frame(path, header, 0).numbers("ImageOrientationPatient")
            colour = (
                header.get("SamplesPerPixel", 1) > 1 or "RedPaletteColorLookupTableData" in header
            )
            if turn is not None and int(header.get("NumberOfFrames") or 1) == 1:
                size = header.Rows, header.Columns, colour, _pixel_sides(header)
                key = path.parent, header.get("SeriesInstanceUID"), size, tuple(turn.round(2) + 0)
            names[key] = int(header.get("SeriesNumber") or 0), ".ome.tif" if colour else ".nii.gz"
        except Exception:  # it is read again by itself, and its fault is then named
            names[key] = 0, ".nii.gz"
        groups[key].append(path)
    found, taken = [], set[Path]()
    for key, members in groups.items():
        number, suffix = names[key]
        stem = members[0].name if len(members) == 1 else f"series-{number}"
        while members[0].with_name(stem) in taken:
            stem += "+"
        taken.add(members[0].with_name(stem))
        found.append((stem + suffix, tuple(members)))
    return found


def _arranged(frames: list[_Frame]) -> tuple[list[_Frame], dict[str, int], NDArray[Any] | None]:
    """In the order of time and then depth, with the sizes of those and the slices' positions."""
    frames = sorted(frames, key=_Frame.moment)
    turn, places = frames[0].numbers("ImageOrientationPatient"), [f.position() for f in frames]
    if turn is None or any(place is None for place in places):
        axis = "T" if "FrameTime" in frames[0].header else "Q"
        return frames, {axis: len(frames)}, None
    slices: dict[float, list[int]] = defaultdict(list)
    for index, depth in enumerate(np.array(places) @ np.cross(turn[:3], turn[3:])):
        slices[round(float(depth), 3)].append(index)
    rows = [indices for _, indices in sorted(slices.items())]
    if len({len(row) for row in rows}) > 1:
        raise ValueError("this DICOM series has more images at some positions than at others")
    ordered = [frames[index] for index in np.array(rows).T.ravel()]
    return ordered, {"T": len(rows[0]), "Z": len(rows)}, np.array([places[row[0]] for row in rows])


def _affine(first: _Frame, positions: NDArray[Any], sides: NDArray[Any]) -> NDArray[np.float64]:
    turn = first.numbers("ImageOrientationPatient")
    assert turn is not None
    step = np.cross(turn[:3], turn[3:]) * (first.number("SliceThickness", 1) or 1)
    step = (positions[-1] - positions[0]) / (len(positions) - 1) if len(positions) > 1 else step
    columns = np.stack([turn[:3] * sides[1], turn[3:] * sides[0], step, positions[0]], 1)
    signs = [[-1], [-1], [1]]  # DICOM counts to the left and back
    return np.vstack([columns * signs, [0, 0, 0, 1]])


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    headers = {member: _header(member) for member in request.members or (path,)}
    counts = {member: int(header.get("NumberOfFrames") or 1) for member, header in headers.items()}
    check_size(headers[path].Rows * headers[path].Columns, sum(counts.values()))
    if counts[path] > path.stat().st_size:
        raise ValueError("this DICOM file is truncated")
    frames = [_Frame(m, header, i) for m, header in headers.items() for i in range(counts[m])]
    frames, sizes, positions = _arranged(frames)
    if "MOSAIC" in (headers[path].get("ImageType") or ()):
        raise ValueError("it is a mosaic of slices; make a volume of it first, as with dcm2niix")
    sides = next((found for key in _SIDES if (found := frames[0].numbers(key)) is not None), None)
    affine, warnings = None, list[str]()
    if positions is not None and sides is not None:
        affine = _affine(frames[0], positions, sides)
        steps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        if len(steps) and np.ptp(steps) > _UNEVEN * steps.mean():
            warnings.append("its slices lie at uneven positions, but the result spaces them evenly")
    depth = None if affine is None else np.linalg.norm(affine[:3, 2])
    z, y, x = (microns(n, "mm") for n in (depth, *((None, None) if sides is None else sides)))
    optics = Optics(voxel=(z, y, x), interval=frames[0].number("FrameTime", 0) / 1e3 or None)
    (slope, intercept), padding = frames[0].scaling(), frames[0].padding()
    marker = None if padding is None else float(np.float32(slope * padding + intercept))
    metadata = Metadata(
        no_data=marker,
        inverted=headers[path].get("PhotometricInterpretation") == "MONOCHROME1",
        optics=optics,
        affine=affine,
        source="DICOM",
        dropped=("the DICOM tags",),
        warnings=tuple(warnings),
    )
    scaled = any(frame.scaling() != (1, 0) for frame in frames)
    sizes = {axis: size for axis, size in sizes.items() if size > 1}

    def plane(index: int) -> Picture:
        return Picture(frames[index].pixels(scaled, marker))

    axes, shape = "".join(sizes), tuple(sizes.values())
    return [Series(plane=plane, axes=axes, shape=shape, metadata=metadata)]
