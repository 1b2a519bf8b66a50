"""What there is to say of a restored file."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class RestoredFile:
    """What `restore_file` did.

    Attributes:
        path: of the result.
        converged: whether every solve did. If not, its last iterate was written.
        lines: for each plane or volume, the noise that was found and what is proved.
        changes: what was done to the result's values to fit them into the file.
        notes: what else the result lacks, or what was corrected on the way.
    """

    path: Path
    converged: bool
    lines: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
