"""One SQLite file for each pack. Everything here blocks, so the service calls it from a thread."""

import contextlib
import json
import logging
import math
import sqlite3
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from relaxtrack.errors import InputError
from relaxtrack.estimation.types import from_json
from relaxtrack.storage import rows
from relaxtrack.storage.database import DamagedError as DamagedError
from relaxtrack.storage.database import (
    Salvaged,
    is_disabled,
    read_around_damage,
    reading,
    salvage,
    translated,
    writing,
)
from relaxtrack.storage.database import StoreError as StoreError
from relaxtrack.storage.disable import set_disabled
from relaxtrack.storage.files import SUFFIX
from relaxtrack.storage.schema import Json as Json
from relaxtrack.storage.schema import decode, encode, pack_snapshot, unpack_snapshot
from relaxtrack.storage.timeline import date_readings
from relaxtrack.wire.topics import check_name

logger = logging.getLogger(__name__)

RECENT_ESTIMATES = 200  # all of these are kept
OLDER_ESTIMATES = 800  # at most this many more, spread evenly over the pack's life
GENERATIONS = 2  # of a method's snapshot: if the latest is damaged, the one before stands in
FITTED_READINGS = 4  # a rest's fit has three unknowns
TRANSACTION_BYTES = 40_000  # of whole pages and their journal, beyond the rows themselves

_OF_METHOD = "series = :series AND method = :method"


class Series(NamedTuple):
    """What estimates must share to belong to one history."""

    cells: int
    fingerprint: str
    capacity_ah: float


class Clocks(NamedTuple):
    """The two times of one reading."""

    sent_s: float | None
    local_s: float


class NewEstimate(NamedTuple):
    key: str
    payload: Json
    rest: Json | None = None
    made_s: float | None = None  # this computer's time at its reading, if that is not now


@dataclass(slots=True)
class Stored:
    snapshot: Json | None = None  # the method's latest that is whole
    read_s: float | None = None  # this computer's time at its last reading
    damaged_snapshots: int = 0  # later ones that are not
    pauses: dict[str, Json] = field(default_factory=dict)
    outbox: dict[str, Json] = field(default_factory=dict)
    replaced: Series | None = None  # the series last written, if it is not this one
    cell_counts: tuple[int, ...] = ()  # of every series


@dataclass(frozen=True, slots=True)
class Changes:
    """One transaction. The pauses and the outbox replace those stored; None leaves them as they are."""

    pauses: Mapping[str, Json] | None = None
    outbox: Sequence[str] | None = None
    estimates: Sequence[NewEstimate] = ()
    snapshot: Json | None = None
    state: Json | None = None  # goes with the snapshot
    keep_old_snapshot: bool = False  # for good, out of the way of later ones
    read_s: float | None = None  # this computer's time at the state's last reading, if that is not now


@dataclass(frozen=True, slots=True)
class History:
    """Dates are those of the pack's timeline."""

    estimates: list[Json]  # payloads with "stored_s" and "date_s", oldest first; one may have "rest"
    state: Json | None
    profile: str
    capacity_ah: float
    cells: int
    read_s: float | None = None  # the date of the last reading
    loss: str | None = None  # if the store is damaged


class PackStore:
    """The file is open only during a call, so a thousand packs hold no descriptors and no page caches.

    Each series has a history of its own, and within it each method has its own snapshots.
    """

    def __init__(
        self, state_dir: Path, pack_id: str, series: Series, profile: str, method: str = "fused"
    ) -> None:
        self.path = store_path(state_dir, pack_id)
        self.series = series
        self.save_bytes = 0  # about what the latest snapshot took to write
        self._profile, self._method = profile, method

    def load(self) -> Stored:
        with reading(self.path) as db:
            return self._load(db)

    def load_around_damage(self) -> Stored:
        return read_around_damage(self.path, self._load)[0]

    def _load(self, db: sqlite3.Connection) -> Stored:
        stored = Stored(pauses=_pauses(db))
        query = "SELECT key, payload FROM outbox JOIN estimates USING (key) ORDER BY number"
        stored.outbox = {key: _whole(payload) for key, payload in db.execute(query)}
        query = f"SELECT engine, read_s FROM snapshots WHERE {_OF_METHOD} ORDER BY generation DESC"
        for packed, stored.read_s in db.execute(query, self.keys(db)).fetchall():
            stored.snapshot = unpack_snapshot(packed)
            if stored.snapshot is not None:
                self.save_bytes = len(packed) + TRANSACTION_BYTES
                break
            stored.damaged_snapshots += 1
        for last in db.execute(_CURRENT.format("cells, fingerprint, capacity_ah")):
            stored.replaced = None if last == self.series else Series(*last)
        stored.cell_counts = tuple(n for (n,) in db.execute("SELECT DISTINCT cells FROM series"))
        return stored

    def write(self, changes: Changes) -> None:
        """Durable when it returns."""
        with writing(self.path) as db:
            self.apply(db, changes)

    def apply(self, db: sqlite3.Connection, changes: Changes) -> None:
        """Within the caller's transaction."""
        rows.insert(db, "series", (_next(db, "id", "series"), *self.series, self._profile), "IGNORE")
        keys = self.keys(db)
        rows.replace_all(db, "current", [(keys["series"],)])
        if changes.pauses is not None:
            _replace_pauses(db, changes.pauses)
        if changes.outbox is not None:
            rows.replace_all(db, "outbox", [(key,) for key in changes.outbox])
        if changes.keep_old_snapshot:
            old = f"FROM snapshots WHERE {_OF_METHOD}"
            for row in db.execute(f"SELECT series, saved_s, engine {old}", keys).fetchall():
                rows.insert(db, "unfit_snapshots", row)
            db.execute(f"DELETE {old}", keys)
        if changes.snapshot is not None:
            self._add_snapshot(db, keys, changes.snapshot, changes)
        for estimate in changes.estimates:
            _append(db, keys["series"], estimate)

    def is_enabled(self) -> bool:
        return not is_disabled(self.path)

    def set_enabled(self, enabled: bool) -> None:
        """Durable when it returns. Disabling needs no working store."""
        with translated():
            set_disabled(self.path, not enabled)
            if enabled and not self.is_enabled():  # an older store holds the flag until it is migrated
                with writing(self.path):
                    pass
                set_disabled(self.path, False)

    def salvage(self) -> Salvaged:
        return salvage(self.path)

    def keys(self, db: sqlite3.Connection) -> dict[str, Any]:
        query = "SELECT max(id) FROM series WHERE cells = ? AND fingerprint = ? AND capacity_ah = ?"
        return {"series": db.execute(query, self.series).fetchone()[0], "method": self._method}

    def _add_snapshot(self, db: sqlite3.Connection, keys: Json, snapshot: Json, changes: Changes) -> None:
        packed, state = pack_snapshot(encode(snapshot)), changes.state
        clocks = Clocks(state.get("time_s") if state else None, changes.read_s or time.time())
        if (before := _last_reading(db, _OF_METHOD, keys)) and clocks.sent_s in (None, before.sent_s):
            clocks = before  # saving a state again makes it no newer
        row = (keys["series"], self._method, time.time(), state and encode(state), packed, *clocks)
        rows.insert(db, "snapshots", (_next(db, "generation", "snapshots"), *row))
        latest = f"SELECT generation FROM snapshots WHERE {_OF_METHOD} ORDER BY 1 DESC LIMIT {GENERATIONS}"
        db.execute("PRAGMA secure_delete = OFF")  # zeroing so many pages would double the card's wear
        db.execute(f"DELETE FROM snapshots WHERE {_OF_METHOD} AND generation NOT IN ({latest})", keys)
        db.execute("PRAGMA secure_delete = ON")
        self.save_bytes = len(packed) + TRANSACTION_BYTES


_CURRENT = "SELECT {} FROM current JOIN series ON series.id = current.series"


def _next(db: sqlite3.Connection, column: str, table: str) -> int:
    return int(db.execute(f"SELECT coalesce(max({column}), 0) + 1 FROM {table}").fetchone()[0])


def _last_reading(db: sqlite3.Connection, where: str, keys: Json) -> Clocks | None:
    query = f"SELECT sent_s, read_s FROM snapshots WHERE {where} ORDER BY generation DESC"
    return Clocks(*row) if (row := db.execute(query, keys).fetchone()) else None


def read_dates(
    db: sqlite3.Connection, keys: Json, latest: Clocks | None = None
) -> tuple[dict[int, float], float | None]:
    """Of a series' estimates by number, and of its last reading: `latest`, or else the stored one."""
    query = "SELECT number, sent_s, stored_s FROM estimates WHERE series = :series ORDER BY number"
    clocks = {number: Clocks(*times) for number, *times in db.execute(query, keys)}
    latest = latest or _last_reading(db, _OF_METHOD if "method" in keys else "series = :series", keys)
    last = [latest] if latest and (clocks or latest.sent_s is not None) else []
    sent_s, local_s = from_json([*clocks.values(), *last]).reshape(-1, 2).T
    dates_s = date_readings(sent_s, local_s, time.time()).tolist()
    return dict(zip(clocks, dates_s, strict=False)), dates_s[-1] if last else None


def is_fitted(rest: Json | None) -> bool:
    """A slow log's rests have too few readings to be fitted, and show nothing."""
    fitted_v = from_json((rest or {}).get("fitted_v", []))
    return bool(np.any(np.isfinite(fitted_v).sum(axis=0) >= FITTED_READINGS))


def _replace_pauses(db: sqlite3.Connection, pauses: Mapping[str, Json]) -> None:
    rows.replace_all(db, "pauses", [(key, encode(record)) for key, record in pauses.items()])


def worth(payload: Json) -> int:
    """Of neighbouring estimates, thinning keeps the highest."""
    return int(2 * payload["cells"]["status"].count("ok") + (payload.get("trigger") != "progress"))


def insert_estimate(db: sqlite3.Connection, series: int, number: int, estimate: NewEstimate) -> None:
    key, payload, _, made_s = estimate
    row = (series, number, key, made_s or time.time(), worth(payload), encode(payload), payload["time_s"])
    rows.insert(db, "estimates", row, "IGNORE")


def _append(db: sqlite3.Connection, series: int, estimate: NewEstimate) -> None:
    number = _next(db, "number", f"estimates WHERE series = {series}")
    insert_estimate(db, series, number, estimate)
    if estimate.rest is not None:
        kept = db.execute("SELECT curve FROM rests WHERE series = ?", (series,)).fetchone()
        if is_fitted(estimate.rest) or not (kept and is_fitted(decode(kept[0]))):
            rows.insert(db, "rests", (series, estimate.key, encode(estimate.rest)), "REPLACE")
    if (older := number - RECENT_ESTIMATES) > OLDER_ESTIMATES:
        stride = 2 ** math.ceil(math.log2(older / OLDER_ESTIMATES))
        db.execute(
            """DELETE FROM estimates WHERE rowid IN (SELECT rowid FROM (
                SELECT rowid, row_number() OVER (
                    PARTITION BY (number - 1) / ? ORDER BY worth DESC, number DESC) AS place
                FROM estimates WHERE series = ? AND number <= ?) WHERE place > 1)
            AND key NOT IN (SELECT key FROM outbox UNION SELECT key FROM rests)""",
            (stride, series, older),
        )


def store_path(state_dir: str | Path, pack_id: str) -> Path:
    return Path(state_dir) / f"{check_name(pack_id)}{SUFFIX}"


def stored_packs(state_dir: str | Path) -> list[str]:
    found = []
    for path in Path(state_dir).glob(f"*{SUFFIX}"):
        with contextlib.suppress(ValueError):
            found.append(check_name(path.stem))
    return sorted(found)


def read_pauses(state_dir: str | Path, pack_id: str) -> dict[str, Json]:
    """From a damaged store too."""
    return read_around_damage(store_path(state_dir, pack_id), _pauses)[0]


def write_pauses(state_dir: str | Path, pack_id: str, pauses: Mapping[str, Json]) -> None:
    """Salvages a damaged store first, so the caller must hold the pack's lock."""
    path = store_path(state_dir, pack_id)
    try:
        with reading(path):
            pass
    except DamagedError as error:
        logger.error("%s: the store is damaged (%s). %s", pack_id, error, salvage(path))
    with writing(path) as db:
        _replace_pauses(db, pauses)


def read_history(
    state_dir: str | Path, pack_id: str, most: int | None = None, latest: Clocks | None = None
) -> History:
    """What is stored under the pack's latest cell count and profile. Safe beside a running service.

    With `most`, about that many estimates, evenly spaced: the newest, and the last with a rest, among them.
    `latest` is a reading that the store has yet to see.
    """
    if pack_id not in stored_packs(state_dir):
        raise InputError(f"nothing is stored for the pack {pack_id!r} in {state_dir}")
    path = store_path(state_dir, pack_id)
    try:
        history, loss = read_around_damage(path, lambda db: _history(db, most, latest))
    except StoreError as error:
        raise InputError(f"cannot read {path}: {error}") from error
    if history is None:
        raise InputError(f"cannot read {path}: it is damaged. {loss}" if loss else f"{path} is still empty")
    return replace(history, loss=loss)


def _history(db: sqlite3.Connection, most: int | None, latest: Clocks | None) -> History | None:
    if not (row := db.execute(_CURRENT.format("id, profile, capacity_ah, cells")).fetchone()):
        return None
    series, profile, capacity_ah, cells = row
    dates_s, read_s = read_dates(db, {"series": series}, latest)
    chosen = json.dumps(list(dates_s)[:: -(1 + len(dates_s) // most) if most else 1])
    query = """SELECT number, payload, stored_s, curve FROM estimates LEFT JOIN rests USING (series, key)
        WHERE series = ? AND (curve IS NOT NULL OR number IN (SELECT value FROM json_each(?)))
        ORDER BY number"""
    estimates = [
        _whole(payload)
        | {"stored_s": stored_s, "date_s": dates_s[number]}
        | ({"rest": _whole(curve)} if curve else {})
        for number, payload, stored_s, curve in db.execute(query, (series, chosen)).fetchall()
    ]
    query = "SELECT state FROM snapshots WHERE series = ? ORDER BY generation DESC"
    (state,) = db.execute(query, (series,)).fetchone() or (None,)
    return History(estimates, decode(state), profile, capacity_ah, cells, read_s)


def _pauses(db: sqlite3.Connection) -> dict[str, Json]:
    """A record that cannot be read is empty: that there was a pause still matters."""
    return {str(key): decode(record) or {} for key, record in db.execute("SELECT id, record FROM pauses")}


def _whole(text: Any) -> Json:
    if (value := decode(text)) is None:
        raise DamagedError("unreadable contents")
    return value
