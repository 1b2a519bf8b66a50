"""From parsed arguments to what a job and its logs need."""

import argparse
import contextlib
import dataclasses
from pathlib import Path
from typing import Any

from torchfp.imaging.jobs.settings import Settings
from torchfp.monitoring import TensorBoard
from torchfp.storage.atomic import check_writable


def settings_from(arguments: argparse.Namespace, **changes: Any) -> Settings:
    names = [field.name for field in dataclasses.fields(Settings)]
    given = {name: getattr(arguments, name, None) for name in names} | changes
    return Settings(**{name: value for name, value in given.items() if value is not None})


def board_for(logdir: Path | None) -> contextlib.AbstractContextManager[TensorBoard | None]:
    if logdir is None:
        return contextlib.nullcontext()
    check_writable(logdir / "events")
    return TensorBoard(logdir)
