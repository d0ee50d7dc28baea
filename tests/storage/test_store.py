import contextlib
import errno
import os
import random
import sqlite3
import subprocess
import sys
import time
import zlib
from pathlib import Path
from unittest.mock import ANY, Mock

import pytest

from relaxtrack.errors import InputError
from relaxtrack.storage import store
from relaxtrack.storage.lock import FileLock
from relaxtrack.storage.schema import VERSION
from relaxtrack.storage.store import (
    Changes,
    DamagedError,
    NewEstimate,
    PackStore,
    Series,
    Stored,
    StoreError,
    read_history,
    read_pauses,
    write_pauses,
)

SERIES = Series(2, "abc", 5.0)


def estimate(n, status="ok", rest=None):
    return NewEstimate(f"k{n}", {"time_s": n, "trigger": "rest", "cells": {"status": [status] * 2}}, rest)


@pytest.fixture
def shed(tmp_path):
    return PackStore(tmp_path, "shed", SERIES, "cell")


@pytest.mark.parametrize("change", [{"cells": 3}, {"fingerprint": "other"}, {"capacity_ah": 6.0}])
def test_another_series_is_kept_apart_but_inherits_what_is_owed(shed, tmp_path, change):
    shed.write(Changes({"p1": {"a": 1}}, ["k1"], [estimate(1)], snapshot={"old": True}))
    other = PackStore(tmp_path, "shed", SERIES._replace(**change), "cell")
    stored = other.load()
    assert (stored.snapshot, stored.replaced) == (None, SERIES)
    assert (list(stored.pauses), list(stored.outbox)) == (["p1"], ["k1"])
    other.write(Changes(estimates=[estimate(2)], snapshot={"old": False}))
    assert [row["time_s"] for row in read_history(tmp_path, "shed").estimates] == [2]
    assert shed.load().snapshot == {"old": True}


def rows(store, query):
    with contextlib.closing(sqlite3.connect(store.path)) as db, db:
        return db.execute(query).fetchall()


def test_an_unfit_snapshot_is_not_overwritten(shed):
    shed.write(Changes(snapshot={"n": 0}))
    shed.write(Changes(keep_old_snapshot=True))
    assert shed.load().snapshot is None
    for n in range(1, 5):
        shed.write(Changes(snapshot={"n": n}))
    assert [zlib.decompress(kept) for (kept,) in rows(shed, "SELECT engine FROM unfit_snapshots")] == [
        b'{"n":0}'
    ]
    assert rows(shed, "SELECT count(*) FROM snapshots") == [(2,)]


def test_each_method_keeps_its_own_snapshot_and_they_share_the_history(shed, tmp_path):
    shed.write(Changes(estimates=[estimate(1)], snapshot={"of": "fused"}, state={"n": 0}))
    other = PackStore(tmp_path, "shed", SERIES, "cell", "dr")
    assert other.load() == Stored(cell_counts=(2,))
    for n in range(2, 6):
        other.write(Changes(estimates=[estimate(n)], snapshot={"of": "dr"}, state={"n": n}))
    other.write(Changes(keep_old_snapshot=True, snapshot={"of": "dr"}, state={"n": 6}))
    assert (shed.load().snapshot, other.load().snapshot) == ({"of": "fused"}, {"of": "dr"})
    history = read_history(tmp_path, "shed")
    assert (len(history.estimates), history.state) == (5, {"n": 6})


def test_a_write_leaves_alone_the_pauses_and_outbox_that_it_does_not_name(shed, tmp_path):
    shed.write(Changes({"p1": {"a": 1}}, ["k1"], [estimate(1)]))
    shed.write(Changes(snapshot={}))
    assert (shed.load().pauses, shed.load().outbox) == ({"p1": {"a": 1}}, {"k1": estimate(1).payload})
    write_pauses(tmp_path, "shed", {"p2": {"a": 2}})
    assert read_pauses(tmp_path, "shed") == {"p2": {"a": 2}}
    shed.write(Changes({}, []))
    assert shed.load() == Stored(snapshot={}, read_s=ANY, cell_counts=(2,))


def test_a_write_that_changes_nothing_spares_the_card(shed):
    changes = Changes({"p1": {"a": 1}}, ["k1"])
    shed.write(changes)
    before = shed.path.read_bytes()
    shed.write(changes)
    assert shed.path.read_bytes() == before


def test_only_the_latest_rest_is_kept_and_its_estimate_says_when_it_was_stored(shed, tmp_path):
    began_s = time.time()
    shed.write(Changes(estimates=[estimate(1, rest={"v": 1}), estimate(2, rest={"v": 2}), estimate(3)]))
    history = read_history(tmp_path, "shed")
    assert [row.get("rest") for row in history.estimates] == [None, {"v": 2}, None]
    assert began_s <= history.estimates[0]["stored_s"] <= time.time()
    assert (history.state, history.profile, history.capacity_ah, history.cells) == (None, "cell", 5.0, 2)


def test_a_rest_too_short_to_fit_does_not_replace_one_that_was_fitted(shed, tmp_path):
    fitted, short = {"fitted_v": [[3.9, None]] * 4}, {"fitted_v": [[3.9, 3.9]] * 3}
    shed.write(Changes(estimates=[estimate(n, rest=rest) for n, rest in enumerate([fitted, fitted, short])]))
    assert [row.get("rest") for row in read_history(tmp_path, "shed").estimates] == [None, fitted, None]


def test_saving_a_state_again_makes_it_no_newer(shed, tmp_path):
    shed.write(Changes(snapshot={}, state={"time_s": 500}, read_s=1.7e9))
    for time_s in (500, None, None):  # a restart has no time until its first reading
        shed.write(Changes(snapshot={}, state={"time_s": time_s}))
        assert read_history(tmp_path, "shed").read_s == 1.7e9


@pytest.mark.parametrize("disaster", ["none", "deleted", "junk", "salvaged", "another series"])
def test_disable_survives_whatever_befalls_the_store(shed, tmp_path, disaster):
    assert shed.is_enabled()
    shed.set_enabled(False)
    shed.set_enabled(False)
    shed.write(Changes(snapshot={}, state={"enabled": True}))
    if disaster == "deleted":
        shed.path.unlink()
    elif disaster == "another series":
        shed = PackStore(tmp_path, "shed", Series(9, "x", 1.0), "cell", "dr")
    elif disaster != "none":
        shed.path.write_text("junk" * 100)
    if disaster == "salvaged":
        shed.salvage()
    assert not shed.is_enabled()
    assert "format 1" in (tmp_path / "shed.disabled").read_text()
    shed.set_enabled(True)
    assert shed.is_enabled()


def test_a_disable_that_cannot_be_looked_for_is_taken_to_stand(shed, monkeypatch):
    shed.set_enabled(False)
    monkeypatch.setattr(Path, "exists", Mock(side_effect=OSError(errno.EIO, "Input/output error")))
    assert not shed.is_enabled()


def test_a_salvage_that_was_cut_short_is_done_afresh_and_the_old_journal_is_put_away(shed):
    shed.write(Changes(pauses={"p": {}}))
    Path(f"{shed.path}.salvaged").write_text("junk" * 100)
    kept = shed.salvage().kept
    assert (Path(f"{kept}-journal").exists(), Path(f"{shed.path}-journal").exists()) == (True, False)
    assert list(shed.load().pauses) == ["p"]


def test_the_first_write_makes_its_folders_and_an_estimate_keeps_its_own_date(tmp_path):
    folder = tmp_path / "new" / "state"
    PackStore(folder, "shed", SERIES, "cell").write(Changes(estimates=[estimate(1)._replace(made_s=1e9)]))
    assert read_history(folder, "shed").estimates[0]["stored_s"] == 1e9


def test_old_history_is_thinned_evenly_and_good_estimates_are_preferred(shed, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "RECENT_ESTIMATES", 10)
    monkeypatch.setattr(store, "OLDER_ESTIMATES", 20)
    made = [estimate(n, "ok" if n % 5 == 1 else "misfit") for n in range(650)]
    shed.write(Changes(estimates=made))
    kept = [row["time_s"] for row in read_history(tmp_path, "shed").estimates]
    assert kept[-10:] == list(range(640, 650))
    assert [n // 32 for n in kept[:-10]] == list(range(20))
    assert all(n % 5 == 1 for n in kept[:-10])


def test_a_full_database_keeps_what_it_had(shed, tmp_path, monkeypatch):
    shed.write(Changes(estimates=[estimate(1)]))
    connect = sqlite3.connect

    def capped(*arguments, **options):
        db = connect(*arguments, **options)
        db.execute("PRAGMA max_page_count = 1")  # no page beyond those that it has
        return db

    monkeypatch.setattr(sqlite3, "connect", capped)
    with pytest.raises(StoreError, match="full") as caught:
        shed.write(
            Changes(estimates=[estimate(2)], snapshot={"big": random.Random(0).randbytes(100_000).hex()})
        )
    assert not isinstance(caught.value, DamagedError)
    assert len(read_history(tmp_path, "shed").estimates) == 1


def test_damage_anywhere_is_a_store_error_or_harmless(shed):
    shed.write(
        Changes({"p1": {"a": 1}}, ["k1"], [estimate(n) for n in range(50)], {"x": [*range(3000)]}, {"a": 1})
    )
    whole, chance, found = shed.path.read_bytes(), random.Random(0), 0
    for _ in range(300):
        start = chance.choice([chance.randrange(len(whole)), chance.randrange(4096)])
        cut = whole[:start] + chance.randbytes(8) + whole[start + 8 :]
        shed.path.write_bytes(chance.choice([cut, cut, whole[: start + 100]]))
        try:
            shed.load()
        except StoreError:
            found += 1
            if found % 5 == 0:  # each takes several syncs
                shed.salvage()
                assert shed.load().snapshot in (None, {"x": [*range(3000)]})
    assert found > 100


def test_a_flipped_bit_in_a_snapshot_costs_that_snapshot_alone(shed, tmp_path):
    shed.write(Changes({"p1": {"a": 1}}, estimates=[estimate(1)], snapshot={"soh": 0.85}))
    shed.write(Changes(snapshot={"soh": 0.84}))
    (older,), (latest,) = rows(shed, "SELECT engine FROM snapshots ORDER BY generation")
    for packed, expected in ((latest, ({"soh": 0.85}, 1)), (older, (None, 2))):
        flipped = packed[:10] + bytes([packed[10] ^ 1]) + packed[11:]
        shed.path.write_bytes(shed.path.read_bytes().replace(packed, flipped))
        stored = shed.load()
        assert (stored.snapshot, stored.damaged_snapshots) == expected
    assert (stored.pauses, len(read_history(tmp_path, "shed").estimates)) == ({"p1": {"a": 1}}, 1)


def test_a_lost_page_costs_only_its_own_rows(shed, tmp_path):
    made = [estimate(n, rest={"v": n}) for n in range(180)]
    shed.write(Changes({"p1": {"a": 1}}, ["k179"], made, {"soh": 0.84}))
    whole = shed.path.read_bytes().replace(b'{"time_s":5,', b'{"time_s"?5,')
    page = whole.index(b'{"time_s":90,') // 4096 * 4096
    damaged = whole[:page] + b"\xff" * 4096 + whole[page + 4096 :]
    shed.path.write_bytes(damaged)
    with pytest.raises(DamagedError):
        shed.load()
    assert shed.salvage().kept.read_bytes() == damaged
    assert shed.load() == Stored(
        {"soh": 0.84}, ANY, 0, {"p1": {"a": 1}}, {"k179": made[-1].payload}, cell_counts=(2,)
    )
    kept = {row["time_s"] for row in read_history(tmp_path, "shed").estimates}
    assert {0, 179} <= kept and not {5, 90} & kept and len(kept) > 100


def test_a_pause_is_stored_twice_and_is_known_to_be_open_if_both_are_unreadable(shed, tmp_path):
    shed.write(Changes({"p1": {"a": 1}}))
    rows(shed, "UPDATE pauses SET record = '[1'")
    assert read_pauses(tmp_path, "shed") == {"p1": {"a": 1}}
    rows(shed, "UPDATE manifest SET contents = '[1'")
    assert read_pauses(tmp_path, "shed") == {"p1": {}}


@pytest.mark.parametrize("change", ["application_id = 7", "user_version = 0", "user_version = 65536"])
def test_another_programs_database_is_not_taken_for_a_store(shed, change):
    shed.write(Changes())
    rows(shed, f"PRAGMA {change}")
    with pytest.raises(DamagedError, match="not a relaxtrack store"):
        shed.load()


@pytest.mark.parametrize("version", [VERSION + 1, 65535])
def test_a_store_from_a_later_release_is_neither_read_nor_written(shed, version):
    shed.write(Changes())
    rows(shed, f"PRAGMA user_version = {version}")
    for use in (shed.load, lambda: shed.write(Changes())):
        with pytest.raises(InputError, match="upgrade relaxtrack"):
            use()


WRITER = """
import itertools, sys
from relaxtrack.storage.store import *
shed = PackStore(sys.argv[1], "shed", Series(2, "abc", 5.0), "cell")
for n in itertools.count((shed.load().snapshot or {"n": 0})["n"] + 1):
    made = NewEstimate(f"k{n}", {"time_s": n, "cells": {"status": []}})
    shed.write(Changes({str(n): {}}, (), [made], {"n": n, "bulk": str(n) * 1_000_000}))
    print(n, flush=True)
"""


def test_kill_9_at_any_moment_leaves_whole_transactions(shed, tmp_path):
    for delay_s in (0.001, 0.004, 0.007, 0.012, 0.02):
        with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], stdout=subprocess.PIPE) as writer:
            confirmed = int(writer.stdout.readline())
            with contextlib.suppress(subprocess.TimeoutExpired):
                writer.wait(delay_s)
            writer.kill()
        times = [row["time_s"] for row in read_history(tmp_path, "shed").estimates]
        stored = shed.load()
        n = stored.snapshot["n"]
        assert n >= confirmed
        assert (times, list(stored.pauses)) == (list(range(1, n + 1)), [str(n)])


def test_reading_a_missing_or_broken_store_names_it(shed, tmp_path):
    for pack_id in ("shed", "../shed"):
        with pytest.raises(InputError, match="nothing is stored"):
            read_history(tmp_path, pack_id)
    shed.path.write_text("junk" * 100)
    with pytest.raises(InputError, match=r"cannot read .*shed"):
        read_history(tmp_path, "shed")


def test_a_lock_has_one_holder(tmp_path):
    first, second = FileLock(tmp_path / "a.lock"), FileLock(tmp_path / "a.lock")
    assert (first.acquire(), second.acquire()) == (True, False)
    first.release()
    assert second.acquire()
    second.release()


def test_text_that_is_not_valid_unicode_is_stored_too(shed):
    intents = {"p1": {"saved": "\ud800 é", "b": 1}}
    shed.write(Changes(pauses=intents))
    assert shed.load().pauses == intents


def test_disable_makes_its_folder_is_synced_and_fits_on_a_full_disk(tmp_path, monkeypatch):
    shed, synced = PackStore(tmp_path / "new" / "folder", "shed", SERIES, "cell"), Mock()
    monkeypatch.setattr(Path, "write_text", Mock(side_effect=OSError(errno.ENOSPC, "full")))
    monkeypatch.setattr(os, "fsync", synced)
    shed.set_enabled(False)
    assert (shed.is_enabled(), synced.call_count) == (False, os.name == "posix")


def test_json_of_another_shape_is_damage(shed, tmp_path):
    shed.write(Changes({"p1": {}}, ["k1"], [estimate(1)]))
    rows(shed, "UPDATE estimates SET payload = '[1]'")
    with pytest.raises(DamagedError, match="a row of estimates fails its checksum"):
        shed.load()


def test_the_size_of_the_latest_snapshot_is_known_and_the_default_method_is_fused(shed, tmp_path):
    assert shed.save_bytes == 0
    shed.write(Changes(snapshot={"x": random.Random(0).randbytes(5000).hex()}))
    assert 5000 < shed.save_bytes - store.TRANSACTION_BYTES < 7000
    assert PackStore(tmp_path, "shed", SERIES, "cell", "fused").load().snapshot


def test_thinning_prefers_a_finished_estimate_to_one_on_the_way(shed, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "RECENT_ESTIMATES", 0)
    monkeypatch.setattr(store, "OLDER_ESTIMATES", 1)
    on_the_way = NewEstimate("k2", estimate(2).payload | {"trigger": "progress"})
    shed.write(Changes(estimates=[estimate(1), on_the_way]))
    assert [row["time_s"] for row in read_history(tmp_path, "shed").estimates] == [1]


def test_a_long_history_can_be_read_thinned(shed, tmp_path):
    shed.write(Changes(estimates=[estimate(n) for n in range(10)]))
    assert [row["time_s"] for row in read_history(tmp_path, "shed", 4).estimates] == [0, 3, 6, 9]


def test_an_empty_store_says_so_and_a_file_that_no_pack_could_own_is_passed_over(shed, tmp_path):
    shed.path.touch()
    (tmp_path / "not+a#pack.sqlite3").touch()
    assert store.stored_packs(tmp_path) == ["shed"]
    with pytest.raises(InputError, match="is still empty"):
        read_history(tmp_path, "shed")
