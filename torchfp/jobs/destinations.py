"""Which outputs each input gets. No input is ever replaced, and none shared."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

from torchfp.files.folders import survey
from torchfp.files.formats import FORMATS, output_format

# Inside an input folder, only this record can tell an earlier result from an original.
_RECORD = ".torchfp-results"


@dataclass(frozen=True)
class Outputs:
    """The files that are written for one input."""

    result: Path
    uncertainty: Path | None = None
    kernel: Path | None = None

    def paths(self) -> list[Path]:
        return [path for path in vars(self).values() if path is not None]


@dataclass
class Destinations:
    """`skipped` counts what was passed over, by reason.

    `records` are the output folders that lie among the inputs.
    """

    pairs: list[tuple[Path, Outputs]] = field(default_factory=list)
    skipped: dict[str, int] = field(default_factory=dict)
    records: list[Path] = field(default_factory=list)

    def skip(self, reason: str, count: int = 1) -> None:
        if count:
            self.skipped[reason] = self.skipped.get(reason, 0) + count

    def note_result(self, outputs: Outputs) -> None:
        for record in self.records:
            inside = [p.resolve() for p in outputs.paths() if p.resolve().is_relative_to(record)]
            with (record / _RECORD).open("a", encoding="ascii") as file:
                file.writelines(_entry(path, record) + "\n" for path in inside)


def _entry(path: Path, folder: Path) -> str:
    return json.dumps([path.relative_to(folder).as_posix(), path.stat().st_size])


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _written(name: Path) -> Path:
    return name.with_name(name.name + ".png") if name.suffix.lower() == ".gif" else name


def _of_any_values(name: Path) -> Path:
    """`name`, in a format that holds floats."""
    kind = FORMATS.get(name.suffix.lower())
    return name if kind is not None and kind.is_general else name.with_name(name.name + ".tif")


def _is_folder(text: str) -> bool:
    return Path(text).is_dir() or text.endswith(("/", os.sep)) or not Path(text).suffix


def _folder_images(
    found: Destinations, source: Path, outs: list[Path], protected: list[Path]
) -> list[Path]:
    """Originals inside one of `outs` are no inputs, and are added to the `protected`."""
    listing = survey(source)
    images = listing.images
    for out in outs:
        if (home := out.resolve()) == source.resolve() or not home.is_relative_to(source.resolve()):
            continue
        found.records.append(home)
        record = home / _RECORD
        earlier = record.read_text("ascii", "replace").splitlines() if record.is_file() else []
        inside = [path for path in images if path.parent.resolve().is_relative_to(home)]
        images = [path for path in images if path not in inside]
        kept = [p for p in inside if _entry(p.parent.resolve() / p.name, home) not in earlier]
        found.skip("inside the output folder", len(kept))
        protected += kept
        if not images:
            raise ValueError(f"{source}: no images here outside {out}")
    found.skip("of unknown formats", len(listing.other_files))
    found.skip("linked folders", len(listing.linked_folders))
    return images


def _check_apart(found: Destinations, protected: list[Path], report: Path | None) -> None:
    inputs = {_identity(p) for p in (*(pair[0] for pair in found.pairs), *protected) if p.is_file()}
    claims = [("the report", report)] if report else []
    for source, outputs in found.pairs:
        for name, path in vars(outputs).items():
            claims += [(f"the {name} of {source}", path)] if path else []
    claimed: dict[str, str] = {}
    for owner, target in claims:
        if target.is_file() and _identity(target) in inputs:
            raise ValueError(f"{target}: the output would replace an input; choose another name")
        key = os.path.normcase(target.parent.resolve() / target.name)
        if claimed.setdefault(key, owner) != owner:
            raise ValueError(f"{claimed[key]} and {owner} would both be written to {target}")


def plan(
    sources: list[Path], places: dict[str, str], protected: list[Path], report: Path | None = None
) -> Destinations:
    """Where everything goes.

    Args:
        places: for fields of `Outputs`, a file or a folder.
        protected: further files that the run reads, such as the kernel.
    """
    found, protected = Destinations(), list(protected)
    several = len(sources) > 1 or sources[0].is_dir()
    for text in places.values():
        if several and Path(text).exists() and not Path(text).is_dir():
            raise ValueError(f"{text}: there are several inputs, so this must be a folder")
    folders = {key: Path(text) for key, text in places.items() if several or _is_folder(text)}

    def outputs(name: Path) -> Outputs:
        names = {
            "result": _written(name),
            "uncertainty": _of_any_values(name),
            "kernel": name.with_name(name.name + ".tif"),
        }
        paths = {key: folders[key] / names[key] for key in folders}
        return Outputs(**{key: Path(text) for key, text in places.items()} | paths)

    for source in dict.fromkeys(sources):
        if source.is_dir():
            images = _folder_images(found, source, list(folders.values()), protected)
            found.pairs += [(path, outputs(path.relative_to(source))) for path in images]
        elif source.exists():
            found.pairs.append((source, outputs(Path(source.name))))
        else:
            raise FileNotFoundError(f"{source}: no such file or folder")
    path = found.pairs[0][1].uncertainty
    if path is not None and not output_format(path).is_general:
        raise ValueError(f"{path}: the uncertainty needs a format for floats, such as .tif")
    _check_apart(found, protected, report)
    return found
