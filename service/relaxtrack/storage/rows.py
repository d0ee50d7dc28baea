"""What shows that a store is as it was written: a checksum in each row, and a manifest of the rows.

The manifest counts the rows of the large tables, so that a loss can be named. It repeats those of the small
tables, on which all else depends, so that no one bad page loses them.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

Row: TypeAlias = Sequence[Any]

REPEATED = ("pauses", "series", "current")
COUNTED = {
    "estimates": "estimates",
    "snapshots": "saved states",
    "rests": "pause curves",
    "outbox": "estimates still to be published",
    "imports": "marks of imported logs",
    "unfit_snapshots": "states that were kept apart",
}
TABLES = (*REPEATED, *COUNTED, "manifest")


def checksum(table: str, values: Row) -> int:
    """Part of the format. Bytes are left out: they are packed states, which have a checksum of their own."""
    crc = zlib.crc32(table.encode())
    for value in values:
        if not isinstance(value, bytes):  # SQLite may give back 5.0 as 5
            text = repr(value + 0.0) if isinstance(value, int | float) else str(value)
            crc = zlib.crc32(f"\0{text}".encode(), crc)
    return crc


def is_sound(table: str, row: Row) -> bool:
    return bool(row[-1] == checksum(table, row[:-1]))


def insert(db: sqlite3.Connection, table: str, values: Row, conflict: str = "ABORT") -> None:
    marks = ", ".join("?" * (len(values) + 1))
    db.execute(f"INSERT OR {conflict} INTO {table} VALUES ({marks})", (*values, checksum(table, values)))


def replace_all(db: sqlite3.Connection, table: str, rows: Iterable[Row]) -> None:
    wanted = {(*row, checksum(table, row)): row for row in rows}
    if set(db.execute(f"SELECT * FROM {table}")) != set(wanted):  # an unchanged page is not written
        db.execute(f"DELETE FROM {table}")
        for row in wanted.values():
            insert(db, table, row)


def count(db: sqlite3.Connection, table: str) -> int:
    return int(db.execute(f"SELECT count(*) FROM {table}").fetchone()[0])


def read_manifest(db: sqlite3.Connection) -> dict[str, Any] | None:
    row = db.execute("SELECT contents FROM manifest").fetchone()
    return dict(json.loads(row[0])) if row else None


def write_manifest(db: sqlite3.Connection) -> None:
    replace_all(db, "manifest", [(json.dumps(_contents(db)),)])


def find_damage(db: sqlite3.Connection) -> str | None:
    for table in TABLES:
        if not all(is_sound(table, row) for row in db.execute(f"SELECT * FROM {table}")):
            return f"a row of {table} fails its checksum"
    return None if read_manifest(db) == _contents(db) else "its rows are not those that its manifest lists"


def _contents(db: sqlite3.Connection) -> dict[str, Any]:
    repeated = {
        table: [list(row[:-1]) for row in db.execute(f"SELECT * FROM {table} ORDER BY 1")]
        for table in REPEATED
    }
    return repeated | {table: count(db, table) for table in COUNTED}
