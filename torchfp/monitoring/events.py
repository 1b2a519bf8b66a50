"""TensorBoard's files, written by the calling thread, so that a full disk is a plain error."""

import os
import socket
import struct
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import FileWriter, SummaryWriter

_FLUSH_SECONDS = 5


def last_steps(folder: Path) -> dict[str, int]:
    """For each tag, the step at which the folder's files leave it."""
    found: dict[str, int] = {}
    for path in sorted(folder.glob("*tfevents*")):
        contents, place = path.read_bytes(), 0
        while place + 12 <= len(contents):  # a length, its check, the event, and its check
            end = place + 12 + struct.unpack_from("<Q", contents, place)[0]
            if end + 4 > len(contents) or end == place + 12:
                break
            event = Event.FromString(contents[place + 12 : end])
            found |= {value.tag: event.step for value in event.summary.value}
            place = end + 4
    return found


class _File(FileWriter):
    def __init__(self, folder: Path):
        # TensorBoard reads files in the order of their names, which only a later second ensures.
        if any(folder.glob(f"*.tfevents.{int(time.time())}.*")):
            time.sleep(1 - time.time() % 1)
        self.folder, self.flushed, self.broken = folder, time.monotonic(), False
        name = f"events.out.tfevents.{int(time.time())}.{socket.gethostname()}.{os.getpid()}"
        folder.mkdir(parents=True, exist_ok=True)
        self.records = RecordWriter((folder / name).open("ab"))
        self.add_event(Event(file_version="brain.Event:2"))

    def _guarded(self, work: Any, *arguments: Any) -> None:
        try:
            work(*arguments)
        except OSError as error:
            if not self.broken:  # once, or closing would hide the first error
                self.broken = True
                raise OSError(f"{self.folder}: cannot write: {error.strerror or error}") from None

    def get_logdir(self) -> str:
        return str(self.folder)

    def add_event(self, event: Any, step: int | None = None, walltime: float | None = None) -> None:
        event.wall_time = time.time() if walltime is None else walltime
        event.step = event.step if step is None else int(step)
        self._guarded(self.records.write, event.SerializeToString())
        if time.monotonic() > self.flushed + _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        self.flushed = time.monotonic()
        if not self.records.closed:
            self._guarded(self.records.flush)

    def close(self) -> None:
        self._guarded(self.records.close)


class Writer(SummaryWriter):
    """With a `purge_step`, TensorBoard drops old points from that step on."""

    file_writer: Any
    all_writers: Any

    def _get_file_writer(self) -> Any:
        if self.all_writers is None or self.file_writer is None:
            self.file_writer = file = _File(Path(self.log_dir))
            self.all_writers = {file.get_logdir(): file}
            # TensorBoard ignores a run's first mark of a restart, and the first run may have none.
            for _ in range(0 if self.purge_step is None else 2):
                file.add_event(
                    Event(session_log=SessionLog(status=SessionLog.START)), self.purge_step
                )
            self.purge_step = None
        return self.file_writer

    def add_all(self, scalars: dict[str, float], step: int) -> None:
        """As one event, which takes a fraction of the time."""
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self._get_file_writer().add_summary(Summary(value=values), step)
