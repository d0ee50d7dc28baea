"""The stored record of a pause, which is enough to release it, and the mark of one that is over.

The record is in the store, with a spare in a small file that outlives any damage to the store. The mark is an
empty file. It fits on a full disk, where the record could not be deleted.
"""

import contextlib
import os
import sqlite3
from pathlib import Path
from urllib.parse import quote, unquote

from pydantic import BaseModel, ConfigDict

from relaxtrack.control.pause import PauseRecord
from relaxtrack.errors import InputError
from relaxtrack.storage.database import StoreError, translated, writing
from relaxtrack.storage.disable import sync_folder
from relaxtrack.storage.files import create
from relaxtrack.storage.schema import Json, decode, encode
from relaxtrack.storage.store import read_pauses, store_path

VERSION = 3
VERSION_1_LEASE_S = 180.0  # it stored only the end, and this was the default


class StoredPause(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    version: int = VERSION
    until_s: float  # the end of the lease, on the steady clock of this boot:
    boot_id: str = ""  # empty if unknown, as in versions 1 and 2, which used the wall clock
    prefix: str
    charger: Json
    source: Json = {}  # and the cells, so that the current can be watched once the pack has left the config
    cells: int = 1
    record: PauseRecord

    def age_s(self, now_s: float, boot_id: str) -> float | None:
        """None if no clock that cannot step has run since the pause began."""
        age_s = now_s - self.until_s + self.record.lease_s
        return age_s if boot_id and boot_id == self.boot_id and age_s >= 0 else None


def read_pause(pause_id: str, stored: Json) -> StoredPause:
    """One that cannot be read comes back with no charger: it can still raise the alarm."""
    try:
        if "version" not in stored:
            stored = {**stored, "record": {"lease_s": VERSION_1_LEASE_S, **stored["saved"]}}
        record = {**stored["record"], "id": pause_id}
        return StoredPause.model_validate({**stored, "version": VERSION, "record": record})
    except (KeyError, TypeError, ValueError):
        return StoredPause(until_s=0.0, prefix="bms", charger={}, record=PauseRecord(pause_id))


def open_pauses(state_dir: Path, pack_id: str) -> dict[str, Json]:
    """Those that are stored and not marked as over. Raises StoreError."""
    records = read_spare(state_dir, pack_id)
    try:
        stored = _read_any_version(state_dir, pack_id)
    except StoreError:
        if not records:
            raise
        stored = {}
    records |= {key: record for key, record in stored.items() if record or key not in records}
    over = released_ids(state_dir, pack_id) if records else ()
    return {pause_id: record for pause_id, record in records.items() if pause_id not in over}


def _read_any_version(state_dir: Path, pack_id: str) -> dict[str, Json]:
    try:
        return read_pauses(state_dir, pack_id)
    except InputError:  # a later release's store is refused, but its charger must not stay off
        name = f"{store_path(state_dir, pack_id).absolute().as_uri()}?mode=ro"
        with translated(), contextlib.closing(sqlite3.connect(name, uri=True)) as db:
            return {key: decode(text) or {} for key, text in db.execute("SELECT id, record FROM pauses")}


def read_spare(state_dir: Path, pack_id: str) -> dict[str, Json]:
    with contextlib.suppress(OSError):
        found = decode((state_dir / f"{pack_id}.pause").read_bytes()) or {}
        return {pause_id: record for pause_id, record in found.items() if isinstance(record, dict)}
    return {}


def write_spare(state_dir: Path, pack_id: str, records: dict[str, Json]) -> None:
    """Never raises. A native pause needs none, as it always ends by itself."""
    path, fresh = state_dir / f"{pack_id}.pause", state_dir / f"{pack_id}.pause-new"
    wanted = {
        key: each for key, each in records.items() if read_pause(key, each).charger.get("preset") != "native"
    }
    with contextlib.suppress(OSError):
        if not wanted:
            path.unlink(missing_ok=True)
        elif wanted != read_spare(state_dir, pack_id):
            create(fresh)
            with fresh.open("w", encoding="utf-8") as file:
                file.write(encode(wanted))
                file.flush()
                os.fsync(file.fileno())
            fresh.replace(path)
            sync_folder(state_dir)


def released_ids(state_dir: Path, pack_id: str) -> list[str]:
    with contextlib.suppress(OSError):
        return [unquote(mark.stem.partition("@")[2]) for mark in state_dir.glob(f"{pack_id}@*.released")]
    return []


def mark_released(state_dir: Path, pack_id: str, pause_id: str) -> None:
    """Never raises: on a disk that takes nothing, the broker's retained claim has to do."""
    with contextlib.suppress(OSError, ValueError):
        create(_mark(state_dir, pack_id, pause_id))
        sync_folder(state_dir)


def forget_pause(state_dir: Path, pack_id: str, pause_id: str) -> None:
    """Marks it, and deletes its record if the store allows. Only the latest mark is then needed."""
    mark_released(state_dir, pack_id, pause_id)
    earlier = set(released_ids(state_dir, pack_id)) - {pause_id}
    with contextlib.suppress(StoreError, InputError, OSError):
        with writing(store_path(state_dir, pack_id)) as db:
            db.executemany("DELETE FROM pauses WHERE id = ?", [(each,) for each in (pause_id, *earlier)])
        spare = read_spare(state_dir, pack_id)
        write_spare(state_dir, pack_id, {key: spare[key] for key in spare.keys() - earlier - {pause_id}})
        for each in earlier - read_spare(state_dir, pack_id).keys():
            _mark(state_dir, pack_id, each).unlink()


def _mark(state_dir: Path, pack_id: str, pause_id: str) -> Path:
    return state_dir / f"{pack_id}@{quote(pause_id, safe='')}.released"
