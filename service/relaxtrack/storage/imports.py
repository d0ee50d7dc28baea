"""The store's side of importing a history: what it already covers, and one transaction that adds to it."""

import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from relaxtrack.storage import rows
from relaxtrack.storage.database import reading, save_copy, writing
from relaxtrack.storage.store import (
    OLDER_ESTIMATES,
    Changes,
    NewEstimate,
    PackStore,
    insert_estimate,
    read_dates,
)


@dataclass(frozen=True, slots=True)
class Coverage:
    """Times are dates on the pack's timeline, or None where there is nothing."""

    digests: frozenset[str]  # of the logs imported so far
    first_estimate_s: float | None
    last_estimate_s: float | None
    read_s: float | None  # the last reading in the method's state, or when one with none was saved


def read_coverage(store: PackStore) -> Coverage:
    with reading(store.path) as db:
        keys = store.keys(db)
        digests = db.execute("SELECT digest FROM imports WHERE series = :series AND method = :method", keys)
        dates_s, read_s = read_dates(db, keys)
        first_s, last_s = min(dates_s.values(), default=None), max(dates_s.values(), default=None)
        query = "SELECT max(saved_s) FROM snapshots WHERE series = :series AND method = :method"
        (saved_s,) = db.execute(query, keys).fetchone()
        return Coverage(frozenset(digest for (digest,) in digests), first_s, last_s, read_s or saved_s)


def keep_copy(store: PackStore) -> Path:
    """A whole store, which can be put back by renaming it."""
    copy = Path(f"{store.path}.before-import-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}")
    partial = Path(f"{store.path}.before-import.partial")
    with reading(store.path) as db:
        save_copy(db, partial)
        partial.rename(copy)
    return copy


def write_import(store: PackStore, digest: str, earlier: Sequence[NewEstimate], changes: Changes) -> None:
    """All or nothing. The earlier estimates go before those stored, thinned as old ones are."""
    with writing(store.path) as db:
        store.apply(db, changes)
        keys = store.keys(db)
        (first,) = db.execute(
            "SELECT coalesce(min(number), 1) FROM estimates WHERE series = :series", keys
        ).fetchone()
        for back, estimate in enumerate(earlier[:: -(1 + len(earlier) // OLDER_ESTIMATES)], 1):
            insert_estimate(db, keys["series"], first - back, estimate)
        rows.insert(db, "imports", (keys["series"], keys["method"], digest), "IGNORE")
