"""The store's tables, as the steps that lead to them. A released step is never edited: add another."""

import contextlib
import json
import sqlite3
import zlib
from typing import Any, TypeAlias

from pydantic_core import from_json, to_json

from relaxtrack.storage import rows

Json: TypeAlias = dict[str, Any]

APPLICATION_ID = 0x524C5854  # "RLXT"


def encode(value: Json) -> str:
    """json.dumps would hold the GIL, and so the event loop, several times as long."""
    try:
        return to_json(value).decode()
    except ValueError:  # text from a device that is not valid Unicode
        return json.dumps(value, separators=(",", ":"))


def decode(text: Any) -> Json | None:
    """None for anything but a JSON object."""
    for parse in (from_json, json.loads):  # as in `encode`
        with contextlib.suppress(TypeError, ValueError):
            return value if isinstance(value := parse(text), dict) else None
    return None


def pack_snapshot(text: str) -> bytes:
    """Less than half the size, and with a checksum: SQLite would not notice a changed digit."""
    return zlib.compress(text.encode(), 1)


def unpack_snapshot(packed: Any) -> Json | None:
    try:
        return decode(zlib.decompress(packed))
    except (TypeError, zlib.error):
        return None


def _run(db: sqlite3.Connection, statements: str) -> None:
    """executescript would commit the transaction that the steps run in."""
    for statement in statements.split(";"):
        db.execute(statement)


def _to_version_1(db: sqlite3.Connection) -> None:
    _run(
        db,
        f"""CREATE TABLE series (
            id INTEGER PRIMARY KEY, cells INTEGER NOT NULL, fingerprint TEXT NOT NULL,
            capacity_ah REAL NOT NULL, profile TEXT NOT NULL, UNIQUE (cells, fingerprint, capacity_ah));
        CREATE TABLE current (series INTEGER NOT NULL);
        CREATE TABLE snapshots (
            series INTEGER PRIMARY KEY, saved_s REAL NOT NULL, state TEXT,
            engine TEXT NOT NULL, crc INTEGER NOT NULL);
        CREATE TABLE unfit_snapshots (series INTEGER NOT NULL, saved_s REAL NOT NULL, engine TEXT NOT NULL);
        CREATE TABLE estimates (
            series INTEGER NOT NULL, number INTEGER NOT NULL, key TEXT NOT NULL UNIQUE,
            stored_s REAL NOT NULL, worth INTEGER NOT NULL, payload TEXT NOT NULL,
            PRIMARY KEY (series, number));
        CREATE TABLE rests (series INTEGER PRIMARY KEY, key TEXT NOT NULL, curve TEXT NOT NULL);
        CREATE TABLE outbox (key TEXT PRIMARY KEY) WITHOUT ROWID;
        CREATE TABLE intents (id TEXT PRIMARY KEY, intent TEXT NOT NULL) WITHOUT ROWID;
        PRAGMA application_id = {APPLICATION_ID}""",
    )


def _to_version_2(db: sqlite3.Connection) -> None:
    """Each method has snapshots of its own, and gets back the one that a change of method had put aside."""
    aside = db.execute("SELECT series, saved_s, NULL, engine, NULL FROM unfit_snapshots ORDER BY rowid")
    found = [*aside, *db.execute("SELECT series, saved_s, state, engine, crc FROM snapshots")]
    _run(
        db,
        """DROP TABLE snapshots;
        CREATE TABLE snapshots (
            generation INTEGER PRIMARY KEY, series INTEGER NOT NULL, method TEXT NOT NULL,
            saved_s REAL NOT NULL, state TEXT, engine BLOB NOT NULL);
        ALTER TABLE intents RENAME TO pauses;
        ALTER TABLE pauses RENAME COLUMN intent TO record""",
    )
    for series, saved_s, state, engine, crc in found:
        snapshot = decode(engine)
        if snapshot is not None and crc in (None, zlib.crc32(engine.encode())):
            row = (series, snapshot.get("method", ""), saved_s, state, pack_snapshot(engine))
            db.execute("INSERT INTO snapshots VALUES (NULL, ?, ?, ?, ?, ?)", row)
        elif crc is not None:
            db.execute("INSERT INTO unfit_snapshots VALUES (?, ?, ?)", (series, saved_s, engine))


def _to_version_3(db: sqlite3.Connection) -> None:
    """The logs that have been imported, so that none is taken twice."""
    db.execute(
        """CREATE TABLE imports (
            series INTEGER NOT NULL, method TEXT NOT NULL, digest TEXT NOT NULL,
            UNIQUE (series, method, digest))"""
    )


def _to_version_4(db: sqlite3.Connection) -> None:
    """Checksums, the manifest, and the time of each row's reading by the sender and by this computer.

    A pause now fits on its table's own page. Before, it spilled onto one at the end of the file.
    """
    pauses = db.execute("SELECT id, CAST(record AS TEXT) FROM pauses").fetchall()
    _run(
        db,
        """DROP TABLE pauses;
        CREATE TABLE pauses (id TEXT NOT NULL, record TEXT NOT NULL, crc INTEGER);
        CREATE TABLE manifest (contents TEXT NOT NULL, crc INTEGER);
        ALTER TABLE estimates ADD COLUMN sent_s REAL;
        ALTER TABLE snapshots ADD COLUMN sent_s REAL;
        ALTER TABLE snapshots ADD COLUMN read_s REAL""",
    )
    for pause in pauses:
        rows.insert(db, "pauses", pause)
    db.create_function("checksum", -1, lambda table, *values: rows.checksum(table, values))
    db.create_function("sent_s", 1, _sent_s)
    db.create_function("is_estimate", 1, _is_estimate)
    db.create_function("is_object", 1, lambda text: decode(text) is not None)
    db.execute("UPDATE estimates SET sent_s = sent_s(payload)")
    db.execute("UPDATE snapshots SET sent_s = sent_s(state), read_s = saved_s")
    # A row that is damaged already gets no checksum, and is then found like any other.
    readable = {"estimates": "is_estimate(payload)", "rests": "is_object(curve)"}
    for table in (
        "series",
        "current",
        "snapshots",
        "unfit_snapshots",
        "estimates",
        "rests",
        "outbox",
        "imports",
    ):
        names = ", ".join(name for (name,) in db.execute("SELECT name FROM pragma_table_info(?)", (table,)))
        db.execute(f"ALTER TABLE {table} ADD COLUMN crc INTEGER")
        db.execute(f"UPDATE {table} SET crc = checksum('{table}', {names}) WHERE {readable.get(table, 1)}")
    rows.write_manifest(db)


def _sent_s(text: Any) -> float | None:
    time_s = (decode(text) or {}).get("time_s")
    return float(time_s) if isinstance(time_s, int | float) else None


def _is_estimate(text: Any) -> bool:
    """Whether it has no field but those that versions 1 to 3 wrote."""
    payload = decode(text) or {}
    known = "soc soh soc_std soh_std capacity_ah ocv_v r1_ohm r2_ohm tau_s status"
    cells, outer = payload.get("cells"), {"time_s", "method", "trigger", "cells"}
    return set(payload) <= outer and isinstance(cells, dict) and set(cells) <= set(known.split())


STEPS = (_to_version_1, _to_version_2, _to_version_3, _to_version_4)
VERSION = len(STEPS)


def migrate(db: sqlite3.Connection, version: int, target: int = VERSION) -> None:
    """Within the caller's transaction."""
    for reached, step in enumerate(STEPS[version:target], version + 1):
        step(db)
        db.execute(f"PRAGMA user_version = {reached}")


def disabled_in_version_1(db: sqlite3.Connection) -> bool:
    """It kept `disable` in the latest state, which a change of method or profile left empty for a while."""
    query = """SELECT state, engine FROM (
        SELECT saved_s, state, engine FROM snapshots
        UNION ALL SELECT saved_s, NULL, engine FROM unfit_snapshots) ORDER BY saved_s DESC LIMIT 1"""
    for state, engine in db.execute(query):
        holder = decode(state) or (decode(engine) or {}).get("schedule", {})
        return holder.get("enabled") is False
    return False
