"""Which outputs each input gets. No input is ever replaced, and none shared."""

import importlib.util
import json
import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from torchfp._support import _warnings
from torchfp.imaging.files.folders import survey
from torchfp.imaging.formats import by_suffix, is_dicom, is_zarr, output_format, result_name
from torchfp.storage.atomic import hidden_beside

# Inside an input folder, only this record can tell an earlier result from an original.
_RECORD = ".torchfp-results"


@dataclass(frozen=True)
class Input:
    """A file or a store, or the first of the `members` of a DICOM series."""

    path: Path
    members: tuple[Path, ...] = ()

    def __str__(self) -> str:
        return (
            f"{self.path} and {len(self.members) - 1} more" if self.members[1:] else str(self.path)
        )


@dataclass(frozen=True)
class Outputs:
    """The files that are written for one input."""

    result: Path
    uncertainty: Path | None = None
    kernel: Path | None = None

    def paths(self) -> list[Path]:
        return [path for path in vars(self).values() if path is not None]

    @property
    def unconverged(self) -> Path:
        """It is there while the result is a last iterate, so that a rerun does not skip that."""
        return hidden_beside(self.result, ".unconverged")

    def are_done(self, source: Input) -> bool:
        """A series may have gained or mended a slice since its result was written."""
        if not all(map(Path.exists, self.paths())) or self.unconverged.exists():
            return False
        written = self.result.stat().st_mtime
        return all(member.stat().st_ctime <= written for member in source.members)


@dataclass
class Destinations:
    """`skipped` counts what was passed over, by reason.

    `records` are the output folders that lie among the inputs.
    """

    pairs: list[tuple[Input, Outputs]] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    records: list[Path] = field(default_factory=list)

    def skip(self, reason: str, count: int) -> None:
        self.skipped += Counter({reason: count})

    def note_result(self, outputs: Outputs) -> None:
        written = [path.resolve() for path in outputs.paths() if path.exists()]
        for record in self.records:
            inside = [path for path in written if path.is_relative_to(record)]
            if not inside:
                continue
            with (record / _RECORD).open("a", encoding="ascii") as file:
                file.writelines(_entry(path, record) + "\n" for path in inside)


def _entry(path: Path, folder: Path) -> str:
    return json.dumps([path.relative_to(folder).as_posix(), path.stat().st_size])


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _of_any_values(name: Path) -> Path:
    """`name`, in a format that holds floats."""
    kind = by_suffix(name)
    return name if kind is not None and kind.is_general else name.with_name(name.name + ".tif")


def _is_folder(text: str) -> bool:
    path = Path(text)
    if path.suffix.lower() == ".zarr" and (is_zarr(path) or not path.exists()):
        return False
    return path.is_dir() or text.endswith(("/", os.sep)) or not path.suffix


def _named_inputs(images: list[Path], folder: Path) -> list[tuple[Input, Path]]:
    """Each with its result's name below the output folder. A DICOM series is one input."""
    slices = [path for path in images if is_dicom(path)]
    if importlib.util.find_spec("pydicom") is None:
        found = [(Input(path), path.with_name(path.name + ".nii.gz")) for path in slices]
    elif slices:
        from torchfp.imaging.files.science.dicom import series_among

        with _warnings.ignored():  # which could quote a patient's details
            groups = series_among(slices)
        found = [(Input(paths[0], paths), paths[0].with_name(name)) for name, paths in groups]
    else:
        found = []
    found += [(Input(path), result_name(path)) for path in sorted(set(images) - set(slices))]
    return [(source, name.relative_to(folder)) for source, name in found]


def _folder_images(
    found: Destinations, source: Path, outs: list[Path], protected: list[Path]
) -> list[Path]:
    """Originals inside one of `outs` are no inputs, and are added to the `protected`."""
    listing = survey(source)
    images = listing.images
    for out in outs:
        home, is_file = out.resolve(), by_suffix(out) is not None and not out.is_dir()
        if is_file or home == source.resolve() or not home.is_relative_to(source.resolve()):
            continue
        found.records.append(home)
        record = home / _RECORD
        earlier = set(record.read_text("ascii", "replace").splitlines() if record.is_file() else ())
        inside = [path for path in images if path.parent.resolve().is_relative_to(home)]
        images = sorted(set(images) - set(inside))
        kept = [p for p in inside if _entry(p.parent.resolve() / p.name, home) not in earlier]
        found.skip("inside the output folder", len(kept))
        protected += kept
        if not images:
            raise ValueError(f"{source}: no images here outside {out}")
    found.skip("of unknown formats", len(listing.other_files))
    found.skip("linked folders", len(listing.linked_folders))
    return images


def _check_apart(found: Destinations, protected: list[Path], report: Path | None) -> None:
    read = [path for source, _ in found.pairs for path in (source.path, *source.members)]
    inputs = {_identity(path) for path in (*read, *protected) if path.exists()}
    stores = [path.resolve() for path in read if path.is_dir()]
    claims = [("the report", report)] if report else []
    for source, outputs in found.pairs:
        for name, path in vars(outputs).items():
            claims += [(f"the {name} of {source}", path)] if path else []
    claimed: dict[str, str] = {}
    for owner, target in claims:
        place = target.parent.resolve() / target.name
        nested = any(map(place.is_relative_to, stores)) or (
            target.is_dir() and any(p.resolve().is_relative_to(place) for p in (*read, *protected))
        )
        if nested or (target.exists() and _identity(target) in inputs):
            raise ValueError(f"{target}: the output would replace an input; choose another name")
        if claimed.setdefault(key := os.path.normcase(place), owner) != owner:
            raise ValueError(f"{claimed[key]} and {owner} would both be written to {target}")


def plan(
    sources: list[Path], places: dict[str, str], protected: list[Path], report: Path | None = None
) -> Destinations:
    """Where everything goes.

    Args:
        places: for fields of `Outputs`, a file or a folder.
        protected: further files that the run reads, such as the kernel.
    """
    found, protected, named = Destinations(), list(protected), list[tuple[Input, Path]]()
    listed = [source for source in sources if source.is_dir() and not is_zarr(source)]
    for source in dict.fromkeys(sources):
        if not source.exists():
            raise FileNotFoundError(f"{source}: no such file or folder")
        if source in listed:
            images = _folder_images(found, source, [*map(Path, places.values())], protected)
            named += _named_inputs(images, source)
        else:
            named += _named_inputs([source], source.parent)
    several = len(named) > 1 or (bool(listed) and not named[0][0].members)
    for text in places.values():
        if several and Path(text).exists() and not _is_folder(text):
            raise ValueError(f"{text}: there are several inputs, so this must be a folder")
    folders = {key: Path(text) for key, text in places.items() if several or _is_folder(text)}
    for item, name in named:
        kernel = name.with_name(name.name + ".tif")
        names = {"result": name, "uncertainty": _of_any_values(name), "kernel": kernel}
        paths = {key: folders[key] / names[key] for key in folders}
        found.pairs.append((item, Outputs(**{k: Path(text) for k, text in places.items()} | paths)))
    path = found.pairs[0][1].uncertainty
    if path is not None and not output_format(path).is_general:
        raise ValueError(f"{path}: the uncertainty needs a format for floats, such as .tif")
    _check_apart(found, protected, report)
    return found
