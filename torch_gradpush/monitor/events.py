"""The monitors' event files.

A ``SummaryWriter`` would not do: its thread dies at the first failed write, it goes on writing to a deleted file, and
each one adds a file to the directory.
"""

import functools
import io
import os
import shutil
import socket
import struct
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

_SUFFIX = ".gradpush"
"""This suffix marks the event files that a monitor wrote."""
_HEADER, _FOOTER = struct.Struct("<Q4x"), 4
"""A record has its length and that number's checksum before it, and its own checksum after it."""


class EventFile:
    """The file to which all of this process's monitors add their points in one directory."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._lock = directory, threading.Lock()
        self._path: Path | None = None
        self._size = self._last_step = 0

    def write(self, scalars: dict[str, float], step: int, is_first: bool) -> None:
        """Add a point. A monitor's first one replaces those from its step on, so that a resumed run draws one curve."""
        event = Event(wall_time=time.time(), step=step)
        for tag, value in scalars.items():
            event.summary.value.add(tag=tag, simple_value=value)
        with self._lock:
            if is_first and (self._path is None or step <= self._last_step):
                self._path = None
                for path in self._directory.glob(f"*tfevents*{_SUFFIX}"):
                    _retract(path, step)
            self._append(event)
            self._last_step = step

    def _append(self, event: Event) -> None:
        if not (self._path and self._path.exists()):
            self._directory.mkdir(parents=True, exist_ok=True)
            origin = f"{time.time():.6f}.{socket.gethostname()}.{uuid.uuid4().hex[:8]}"
            self._path, self._size = self._directory / f"events.out.tfevents.{origin}{_SUFFIX}", 0
        records = RecordWriter(data := io.BytesIO())
        for each in [event] if self._size else [Event(wall_time=event.wall_time, file_version="brain.Event:2"), event]:
            records.write(each.SerializeToString())
        with self._path.open("ab") as file:
            if file.tell() > self._size:  # Half a record, from a full disk, would hide all that follow.
                file.truncate(self._size)
            file.write(data.getvalue())
        self._size += data.tell()


@functools.cache
def event_file(directory: Path, pid: int) -> EventFile:
    """Return the file of that process, as a forked child must not add to its parent's."""
    return EventFile(directory)


def _retract(path: Path, step: int) -> None:
    """Cut an earlier monitor's file off before its first point from ``step`` on.

    TensorBoard's own ``purge_step`` would hide the user's scalars too. The whole file is kept, under a name that
    TensorBoard skips.
    """
    if (end := next((start for start, event in _events(path.read_bytes()) if event.step >= step), None)) is not None:
        if not (whole := path.with_name(path.name.replace("tfevents", "superseded"))).exists():
            shutil.copyfile(path, whole)
        os.truncate(path, end)


def _events(data: bytes) -> Iterator[tuple[int, Event]]:
    """Yield the whole events with their offsets. TensorBoard's reader would take seconds over the checksums."""
    start = 0
    while (body := start + _HEADER.size) <= len(data):
        if (end := body + _HEADER.unpack_from(data, start)[0]) + _FOOTER > len(data):
            return
        yield start, Event.FromString(data[body:end])
        start = end + _FOOTER
