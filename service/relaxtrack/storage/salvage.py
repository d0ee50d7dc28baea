"""Builds a sound store in memory from all that can be read of a damaged one."""

import sqlite3
from collections.abc import Iterator
from types import UnionType
from typing import Any, NamedTuple

from relaxtrack.storage import rows, schema
from relaxtrack.storage.sqlite_pages import PAGE_BYTES, scan

_TYPES: dict[str, type | UnionType] = {"INTEGER": int, "REAL": int | float, "TEXT": str, "BLOB": bytes}

Records = list[tuple[int | None, list[Any]]]


class Rescued(NamedTuple):
    db: sqlite3.Connection
    loss: str  # a sentence for the owner
    disabled: bool  # by a flag that only version 1 kept in the store


def rescue(data: bytes) -> Rescued:
    records = list(scan(data))
    # The header may be what is damaged, so the rows themselves tell the version.
    db, version = _filled(records, schema.VERSION), schema.VERSION
    if not any(rows.count(db, table) for table in rows.TABLES):
        db.close()
        db, version = _filled(records, 1), 1
        if not rows.count(db, "snapshots"):
            db.close()
            db, version = _filled(records, 3), 3
    disabled = version == 1 and schema.disabled_in_version_1(db)
    was_counted = version == schema.VERSION and rows.count(db, "manifest") > 0
    schema.migrate(db, version)
    if manifest := rows.read_manifest(db):
        for table in rows.REPEATED:
            rows.replace_all(db, table, manifest[table])
    else:  # that there was a pause matters, even if its record is lost
        for row in _fitting(db, "pauses", records):
            if not rows.is_sound("pauses", row):
                rows.insert(db, "pauses", (row[0], ""))
    _drop_unreadable(db)
    loss = _loss(db, manifest or {}, was_counted)
    rows.write_manifest(db)
    return Rescued(db, loss, disabled)


def _filled(records: Records, version: int) -> sqlite3.Connection:
    db = sqlite3.connect(":memory:", isolation_level=None)
    db.execute(f"PRAGMA page_size = {PAGE_BYTES}")
    schema.migrate(db, 0, version)
    for (table,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
        db.execute(f"DELETE FROM {table}")
        for row in _fitting(db, table, records):
            if version < schema.VERSION or rows.is_sound(table, row):
                db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(row))})", row)
    return db


def _fitting(db: sqlite3.Connection, table: str, records: Records) -> Iterator[rows.Row]:
    """The records that have this table's types of column."""
    columns = db.execute('SELECT type, "notnull", pk FROM pragma_table_info(?)', (table,)).fetchall()
    # A state that was kept apart is packed, or text if version 1 put it there.
    types = _TYPES | ({"TEXT": str | bytes} if table == "unfit_snapshots" else {})
    # A lone integer key is the rowid, and the record holds NULL in its place.
    keyed = [(kind, key) for kind, _, key in columns if key] == [("INTEGER", 1)]
    for rowid, values in records:
        if len(values) == len(columns) and keyed == (values[0] is None and rowid is not None):
            row = [rowid, *values[1:]] if keyed else values
            if all(
                not (required or key) if value is None else isinstance(value, types[kind])
                for value, (kind, required, key) in zip(row, columns, strict=True)
            ):
                yield row


def _drop_unreadable(db: sqlite3.Connection) -> None:
    for table in rows.COUNTED:
        db.execute(f"DELETE FROM {table} WHERE crc IS NULL")  # as the migration marks them
    for generation, packed in db.execute("SELECT generation, engine FROM snapshots").fetchall():
        if schema.unpack_snapshot(packed) is None:
            db.execute("DELETE FROM snapshots WHERE generation = ?", (generation,))


def _loss(db: sqlite3.Connection, manifest: dict[str, Any], was_counted: bool) -> str:
    lost = ", ".join(
        f"{missing} of {manifest[table]} {name}"
        for table, name in rows.COUNTED.items()
        if (missing := manifest.get(table, 0) - rows.count(db, table)) > 0
    )
    if was_counted:
        return f"Lost: {lost}. All else was saved" if lost else "Nothing was lost"
    estimates, states, pauses = (rows.count(db, table) for table in ("estimates", "snapshots", "pauses"))
    return (
        f"Saved: {estimates} estimate(s), {states} saved state(s) and {pauses} open pause(s). "
        f"{f'Lost: {lost}, and perhaps more' if lost else 'What was lost cannot be told'}. "
        "If the service last stopped during a pause, check that the charger is on"
    )
