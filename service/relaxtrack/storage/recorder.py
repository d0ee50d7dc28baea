"""Records a pack's frames as plain logs: numbered gzip files in one folder, the oldest deleted first.

Each write appends one whole gzip member, so a crash can only cost the last one, and its checksum shows that.
"""

import gzip
import logging
import math
import os
import re
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from relaxtrack.control.events import Frame
from relaxtrack.storage.files import create, make_folder

logger = logging.getLogger(__name__)

MARK = "# relaxtrack recording, format "
FORMAT = 1
FLUSH_S = 60.0  # few, large appends spare an SD card
QUEUE_BYTES = 4_000_000
FILES = 16  # so that deleting the oldest costs a small share of the history
MAX_FILES = 1000  # each start opens a file, and a crash loop must not fill the folder with them
MEMBER_VALUES = 20_000
CLOSE_S = 10.0
_NAME = re.compile(r"telemetry-([0-9]{6,})\.csv\.gz")


def recorded_files(folder: Path) -> list[Path]:
    """Oldest first."""
    return sorted((path for path in folder.iterdir() if _NAME.fullmatch(path.name)), key=_number)


def _number(path: Path) -> int:
    return int(path.name.removeprefix("telemetry-").partition(".")[0])


def _trimmed(frame: Frame) -> Frame:
    """Without the extras of a wrong length, which the engine passes over too."""
    cells = len(frame.voltages_v)
    for name, lengths in (("temperatures_c", (1, cells)), ("ages_s", (cells,)), ("balancing", (cells,))):
        if (values := getattr(frame, name)) is not None and len(values) not in lengths:
            absent: dict[str, Any] = {name: None}
            frame = replace(frame, **absent)
    return frame


@dataclass(frozen=True, slots=True)
class _Columns:
    """The optional columns of one file."""

    cells: int
    temperatures: int = 0
    ages: bool = False
    balancing: bool = False

    def widened(self, frames: Sequence[Frame]) -> "_Columns":
        sensors = [len(frame.temperatures_c) for frame in frames if frame.temperatures_c is not None]
        return _Columns(
            self.cells,
            max([self.temperatures, *sensors]),
            self.ages or any(frame.ages_s is not None for frame in frames),
            self.balancing or any(frame.balancing is not None for frame in frames),
        )

    def header(self) -> str:
        kinds = ["v"] + ["temperature_c"] * (self.temperatures > 1)
        kinds += ["age_s"] * self.ages + ["balancing"] * self.balancing
        names = ["time_s", "current_a"]
        names += [f"cell_{n:03}_{kind}" for kind in kinds for n in range(1, self.cells + 1)]
        names += ["temperature_c"] * (self.temperatures == 1)
        return f"{MARK}{FORMAT}\n{','.join(names)}\n"

    def line(self, frame: Frame) -> str:
        heat = [np.nan] if frame.temperatures_c is None else frame.temperatures_c.tolist()
        values = [float(frame.time_s), float(frame.current_a), *frame.voltages_v.tolist()]
        if self.temperatures > 1:
            values += heat * (self.cells // len(heat))
        if self.ages:
            values += [0] * self.cells if frame.ages_s is None else frame.ages_s.tolist()
        if self.balancing:
            values += [0] * self.cells if frame.balancing is None else frame.balancing.astype(int).tolist()
        if self.temperatures == 1:
            values += heat
        # repr reads back as the very same float, so a replay sees what the service saw.
        return ",".join(map(repr, values)).replace("nan", "") + "\n"


class Recorder:
    """One pack's recording. The folder's files never total more than max_bytes."""

    def __init__(self, folder: str | Path, cells: int, max_bytes: int, *, flush_s: float = FLUSH_S) -> None:
        self.failing = False  # the latest write failed
        self._folder, self._max_bytes, self._flush_s = Path(folder), max_bytes, flush_s
        self._columns = _Columns(cells)
        self._file: Path | None = None
        self._file_bytes = 0
        self._sizes: dict[Path, int] = {}  # oldest first
        self._queue: deque[Frame] = deque()
        self._queue_frames = max(64, QUEUE_BYTES // (600 + 25 * cells))
        self._refused = self._lost = 0  # one counter for each thread
        self._closed = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> int:
        """Frames that were not recorded."""
        return self._refused + self._lost

    def add(self, frame: Frame) -> None:
        """Never blocks. The frame's arrays must not be changed afterwards."""
        waiting = len(self._queue)
        if waiting >= self._queue_frames or self._closed:
            self._refused += 1
            return
        self._queue.append(frame)
        if waiting == self._queue_frames // 4:
            self._wake.set()

    def close(self) -> None:
        """Writes what is waiting. Blocks, though not for ever on a dead disk."""
        self._closed = True
        self._wake.set()
        self._thread.join(CLOSE_S)

    def _run(self) -> None:
        # At 20 bytes a value and four values a cell, a member stays well inside even a small bound.
        values = min(MEMBER_VALUES, self._max_bytes // (FILES * 20))
        batch = max(1, values // (self._columns.cells + 3))
        while self._queue or not self._closed:
            if len(self._queue) < self._queue_frames // 4 and not self._closed:
                self._wake.wait(self._flush_s)
            self._wake.clear()
            frames = [self._queue.popleft() for _ in range(len(self._queue))]
            usable = [_trimmed(frame) for frame in frames if self._fits(frame)]
            self._lost += len(frames) - len(usable)
            for start in range(0, len(usable), batch):
                self._record(usable[start : start + batch])

    def _fits(self, frame: Frame) -> bool:
        return len(frame.voltages_v) == self._columns.cells and math.isfinite(frame.time_s)

    def _record(self, frames: Sequence[Frame]) -> None:
        try:
            self._write(frames)
        except OSError as error:
            self._lost += len(frames)
            self._undo_write()
            if not self.failing:
                logger.error("cannot record telemetry in %s: %s", self._folder, error.strerror or error)
            self.failing = True
        else:
            if self.failing:
                logger.info("recording telemetry in %s again", self._folder)
            self.failing = False

    def _write(self, frames: Sequence[Frame]) -> None:
        columns = self._columns.widened(frames)
        text = "".join(map(columns.line, frames))
        file = self._file
        full = self._file_bytes >= self._max_bytes // FILES
        if file is None or full or columns != self._columns or not file.exists():
            self._file, self._file_bytes, self._columns = None, 0, columns
            file = self._file = self._next_file()
            text = columns.header() + text
        member = gzip.compress(text.encode(), compresslevel=6, mtime=0)
        self._make_room(len(member))
        create(file)
        with file.open("ab") as stream:
            stream.write(member)
        self._file_bytes += len(member)
        self._sizes[file] = self._file_bytes

    def _next_file(self) -> Path:
        make_folder(self._folder)
        files = recorded_files(self._folder)
        self._sizes = {path: path.stat().st_size for path in files}
        return self._folder / f"telemetry-{_number(files[-1]) + 1 if files else 1:06}.csv.gz"

    def _make_room(self, size: int) -> None:
        if size + self._file_bytes > self._max_bytes:
            raise OSError(f"the limit of {self._max_bytes} bytes is too small")
        older = [path for path in self._sizes if path != self._file]
        while older and (sum(self._sizes.values()) + size > self._max_bytes or len(older) >= MAX_FILES):
            older[0].unlink(missing_ok=True)
            del self._sizes[older.pop(0)]

    def _undo_write(self) -> None:
        """Nothing is ever appended after a torn member, where a reader would not find it."""
        file, self._file = self._file, None
        if file is None:
            return
        with suppress(OSError):
            if self._file_bytes:
                os.truncate(file, self._file_bytes)
            else:
                file.unlink()
