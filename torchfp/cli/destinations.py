"""Which output each input of `torchfp restore` gets. No input is ever replaced, and none shared."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

from torchfp.files.folders import survey

# Inside an input folder, only this record can tell an earlier result from an original.
_RECORD = ".torchfp-results"


@dataclass
class Destinations:
    """`skipped` counts what was passed over, by reason.

    `record` is set if results join the inputs.
    """

    pairs: list[tuple[Path, Path]] = field(default_factory=list)
    skipped: dict[str, int] = field(default_factory=dict)
    record: Path | None = None

    def skip(self, reason: str, count: int = 1) -> None:
        if count:
            self.skipped[reason] = self.skipped.get(reason, 0) + count

    def note_result(self, target: Path) -> None:
        if self.record is not None:
            with self.record.open("a", encoding="ascii") as file:
                file.write(_entry(target, self.record.parent) + "\n")


def _entry(path: Path, folder: Path) -> str:
    return json.dumps([path.relative_to(folder).as_posix(), path.stat().st_size])


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _written(name: Path) -> Path:
    return name.with_name(name.name + ".png") if name.suffix.lower() == ".gif" else name


def _add_folder(found: Destinations, source: Path, out: Path) -> list[Path]:
    """Returns the originals that lie inside `out`, and so are no inputs but must not be lost."""
    listing, home = survey(source), out.resolve()
    images, kept = listing.images, list[Path]()
    if home != source.resolve() and home.is_relative_to(source.resolve()):
        found.record = out / _RECORD
        earlier = (
            found.record.read_text("ascii", "replace").splitlines()
            if found.record.is_file()
            else []
        )
        inside = [path for path in images if path.parent.resolve().is_relative_to(home)]
        images = [path for path in images if path not in inside]
        kept = [p for p in inside if _entry(p.parent.resolve() / p.name, home) not in earlier]
        found.skip("inside the output folder", len(kept))
        if not images:
            raise ValueError(f"{source}: no images here outside {out}")
    found.skip("of unknown formats", len(listing.other_files))
    found.skip("linked folders", len(listing.linked_folders))
    found.pairs += [(path, out / _written(path.relative_to(source))) for path in images]
    return kept


def plan(sources: list[Path], out_text: str, protected: list[Path]) -> Destinations:
    """`protected` are further files that the run reads, such as the kernel."""
    out, found = Path(out_text), Destinations()
    to_folder = out.is_dir() or out_text.endswith(("/", os.sep)) or not out.suffix
    if len(sources) > 1 or sources[0].is_dir():
        if out.exists() and not out.is_dir():
            raise ValueError(f"{out}: there are several inputs, so --out must be a folder")
        to_folder = True
    for source in dict.fromkeys(sources):
        if source.is_dir():
            protected = protected + _add_folder(found, source, out)
        elif source.exists():
            found.pairs.append((source, out / _written(Path(source.name)) if to_folder else out))
        else:
            raise FileNotFoundError(f"{source}: no such file or folder")

    inputs = {_identity(p) for p in (*(pair[0] for pair in found.pairs), *protected) if p.is_file()}
    claimed: dict[str, Path] = {}
    for source, target in found.pairs:
        if target.is_file() and _identity(target) in inputs:
            raise ValueError(f"{target}: the output would replace an input; choose another --out")
        key = os.path.normcase(target.parent.resolve() / target.name)
        if claimed.setdefault(key, source) != source:
            raise ValueError(f"{claimed[key]} and {source} would both be written to {target}")
    return found
