"""Keeps a second process away from a pack's store. The system drops the lock when its holder dies."""

import sys
from pathlib import Path
from typing import BinaryIO

from relaxtrack.storage.files import create

if sys.platform == "win32":
    import msvcrt

    def _take(file: BinaryIO) -> None:
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error

else:
    import fcntl

    def _take(file: BinaryIO) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


class FileLock:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: BinaryIO | None = None

    def acquire(self) -> bool:
        """False if another holds it. A folder that takes no lock is no obstacle: the store reports it."""
        self.release()
        try:
            create(self.path)
            self._file = self.path.open("ab", buffering=0)
            _take(self._file)
        except OSError as error:
            self.release()
            return not isinstance(error, BlockingIOError)
        return True

    def release(self) -> None:
        if self._file:
            self._file.close()
        self._file = None


def pack_lock(state_dir: Path, pack_id: str) -> FileLock:
    return FileLock(state_dir / f"{pack_id}.lock")
