"""Opens a store's SQLite file at the present schema, and salvages a damaged one."""

import contextlib
import os
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from relaxtrack.errors import InputError
from relaxtrack.storage import rows, schema
from relaxtrack.storage.disable import may_be_disabled, set_disabled
from relaxtrack.storage.files import create
from relaxtrack.storage.salvage import Rescued, rescue
from relaxtrack.storage.sqlite_pages import PAGE_BYTES

_DAMAGE_CODES = (
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_CONSTRAINT,
)

T = TypeVar("T")


class StoreError(Exception):
    """The file cannot be used for now: a full disk, a read-only folder."""


class DamagedError(StoreError):
    """The file is not what was written."""


class Salvaged(NamedTuple):
    kept: Path  # the damaged file
    loss: str

    def __str__(self) -> str:
        return f"The damaged file is kept as {self.kept}. {self.loss}"


@contextlib.contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Checks every row first. A missing or older store is migrated in memory, so reading changes nothing."""
    with translated(), _as_found(path) as found, contextlib.closing(sqlite3.connect(":memory:")) as copy:
        db, version = found, _version(found, path)
        if (verdict := found.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise DamagedError(" ".join(verdict.split()))
        try:
            if version < schema.VERSION:
                found.backup(db := copy)
                schema.migrate(copy, version)
            damage = rows.find_damage(db)
        except (TypeError, AttributeError):
            damage = "a value is of the wrong type"
        if damage:
            raise DamagedError(damage)
        yield db


def read_around_damage(path: Path, read: Callable[[sqlite3.Connection], T]) -> tuple[T, str | None]:
    """Changes nothing. Of a damaged store it reads what a salvage would keep, and says what that lacks."""
    try:
        with reading(path) as db:
            return read(db), None
    except DamagedError:
        with _rescued(path) as rescued:
            return read(rescued.db), rescued.loss


@contextlib.contextmanager
def writing(path: Path) -> Iterator[sqlite3.Connection]:
    """One synced transaction, which also migrates an older store."""
    with translated():
        create(path)
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
            # A journal that keeps its blocks spares the card's directory, and still works on a full disk.
            # Deleted rows are overwritten, or a salvage could bring back a pause that is over.
            db.executescript(
                f"""PRAGMA page_size = {PAGE_BYTES}; PRAGMA journal_mode = PERSIST; PRAGMA secure_delete = ON;
                PRAGMA synchronous = FULL; BEGIN IMMEDIATE"""
            )
            version = _version(db, path)
            if _holds_disable(db, version):
                set_disabled(path, True)
            schema.migrate(db, version)
            yield db
            rows.write_manifest(db)
            db.execute("COMMIT")


def is_disabled(path: Path) -> bool:
    """Whatever state the store is in."""
    if may_be_disabled(path):
        return True
    with contextlib.suppress(StoreError):
        with contextlib.suppress(DamagedError), translated(), _as_found(path) as db:
            return _holds_disable(db, _version(db, path))
        with _rescued(path) as rescued:
            return rescued.disabled
    return False


def salvage(path: Path) -> Salvaged:
    """Replaces a damaged file with every row that can still be read. At no moment is there no store."""
    kept, fresh = Path(f"{path}.damaged-{time.time_ns()}"), Path(f"{path}.salvaged")
    with _rescued(path) as rescued:
        if rescued.disabled:
            set_disabled(path, True)
        save_copy(rescued.db, fresh)
        try:
            os.link(path, kept)
        except OSError:  # FAT has no links
            shutil.copyfile(path, kept)
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}-journal").rename(f"{kept}-journal")
        fresh.replace(path)
    return Salvaged(kept, rescued.loss)


def save_copy(db: sqlite3.Connection, path: Path) -> None:
    path.unlink(missing_ok=True)
    create(path)
    with contextlib.closing(sqlite3.connect(path)) as copy:
        db.backup(copy)


@contextlib.contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT)  # no code: text that is not UTF-8
        raise (DamagedError if code & 0xFF in _DAMAGE_CODES else StoreError)(str(error)[:200]) from error
    except UnicodeDecodeError as error:
        raise DamagedError(f"unreadable contents: {error}") from error
    except OSError as error:
        raise StoreError(error.strerror or str(error)) from error


@contextlib.contextmanager
def _rescued(path: Path) -> Iterator[Rescued]:
    with translated():
        with contextlib.suppress(sqlite3.Error), _as_found(path) as db:
            db.execute("PRAGMA schema_version")  # rolls back a write that a crash cut short
        rescued = rescue(path.read_bytes())
        with contextlib.closing(rescued.db):
            yield rescued


@contextlib.contextmanager
def _as_found(path: Path) -> Iterator[sqlite3.Connection]:
    # Not mode=ro: after a crash in mid-write, the first reader has to roll the journal back.
    name = f"{path.absolute().as_uri()}?mode=rw" if path.exists() else ":memory:"
    with contextlib.closing(sqlite3.connect(name, uri=True)) as db:
        db.executescript("PRAGMA query_only = ON; BEGIN")  # one view, beside a service that writes
        yield db


def _holds_disable(db: sqlite3.Connection, version: int) -> bool:
    return version == 1 and schema.disabled_in_version_1(db)


def _version(db: sqlite3.Connection, path: Path) -> int:
    """0 for an empty file."""
    application, version, tables = db.execute(
        "SELECT * FROM pragma_application_id, pragma_user_version, (SELECT count(*) FROM sqlite_master)"
    ).fetchone()
    if (application, version, tables) == (0, 0, 0):
        return 0
    if application != schema.APPLICATION_ID or not 0 < version < 2**16:
        raise DamagedError("not a relaxtrack store")
    if version > schema.VERSION:
        raise InputError(
            f"{path} has schema version {version}, and this release reads up to {schema.VERSION}: "
            "upgrade relaxtrack, or choose another state_dir"
        )
    return int(version)
