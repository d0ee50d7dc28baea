"""`relaxtrack import`, on six days of a simulated string whose truth is known."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from relaxtrack.cli import logs
from relaxtrack.cli.main import main
from relaxtrack.control.engine import Engine
from relaxtrack.lab.simulation.plant import Plant, PlantCell
from relaxtrack.lab.simulation.rig import Rig, record
from relaxtrack.storage.lock import pack_lock
from relaxtrack.storage.profiles import load_profile
from relaxtrack.storage.store import Changes, NewEstimate, PackStore, Series, read_history

SOH = [0.97, 0.84, 0.92]
DAY_S = 86400
START_S = 1_700_000_000
PROFILE = load_profile("nmc532", 5.0)
STORE = Path("state/shed.sqlite3")


@pytest.fixture(scope="module")
def charge():
    rig = Rig(Plant(PlantCell.typical(PROFILE.ocv_v, 5.0, PROFILE.resistance_ohm), SOH, 0.15), 0.3)
    steps = [("rest", 300), ("charge", 7200), ("rest", 300)]
    return record(frame for mode, duration_s in steps for frame in rig.run(mode, duration_s, 30))


@pytest.fixture
def days(charge, tmp_path, monkeypatch):
    """Writes a log with one charge on each of these days, beside a config."""
    monkeypatch.chdir(tmp_path)
    Path("relaxtrack.toml").write_text(
        '[[packs]]\nid = "shed"\ncells = 3\nprofile = "nmc532"\ncapacity_ah = 5'
    )

    def save(*numbers, start_s=START_S, cells=3, amps=1.0, rows=None):
        table = np.vstack(
            [
                np.column_stack(
                    [start_s + day * DAY_S + charge.time_s, amps * charge.current_a, charge.voltages_v]
                )
                for day in numbers
            ]
        )
        header = "time_s,current_a," + ",".join(f"cell_{n + 1}_v" for n in range(cells))
        np.savetxt("log.csv", table[:rows, : 2 + cells], "%.3f", ",", header=header, comments="")
        return "log.csv"

    return save


def store():
    return PackStore(Path("state"), "shed", Series(3, PROFILE.fingerprint, 5.0), PROFILE.name)


def restored():
    engine = Engine(PROFILE, 3)
    engine.restore(store().load().snapshot)
    return engine


def trend_days():
    made_s = [estimate["date_s"] for estimate in read_history("state", "shed").estimates]
    assert made_s == sorted(set(made_s))
    return sorted({int(second - START_S) // DAY_S for second in made_s})


def test_the_service_starts_out_knowing_the_pack_and_twice_changes_nothing(days, capsys):
    assert main(["import", days(0, 1)]) == 0
    assert "Imported" in capsys.readouterr().out
    assert restored().state().belief.soh == pytest.approx(SOH, abs=0.06)
    assert trend_days() == [0, 1]
    assert (store().load().outbox, read_history("state", "shed").state["summary"]["weakest_cell"]) == ({}, 2)
    before = STORE.read_bytes()
    for flags in ([], ["--replace"]):
        assert main(["import", "log.csv", *flags]) == 0
        assert "imported before" in capsys.readouterr().out
    assert main(["import", days(1)]) == 0
    assert STORE.read_bytes() == before


def test_an_overlapping_log_adds_only_what_is_new_at_either_end(days):
    main(["import", days(1, 2)])
    stored = read_history("state", "shed").estimates
    assert main(["import", days(0, 1, 2, 3)]) == 0
    assert trend_days() == [0, 1, 2, 3]
    kept = [e for e in read_history("state", "shed").estimates if 1 <= (e["time_s"] - START_S) / DAY_S < 3]
    assert [e["cells"] for e in kept] == [e["cells"] for e in stored]
    assert restored().sender_s > START_S + 3 * DAY_S


def test_an_older_log_lengthens_the_trend_and_replaces_the_state_only_if_asked(days, capsys):
    main(["import", days(5)])
    snapshot = store().load().snapshot
    assert main(["import", days(0, 1)]) == 0
    assert "--replace" in capsys.readouterr().out
    assert (trend_days(), store().load().snapshot) == ([0, 1, 5], snapshot)
    assert main(["import", "log.csv", "--replace"]) == 0
    assert (trend_days(), (restored().sender_s - START_S) // DAY_S) == ([0, 1, 5], 1)
    Path(capsys.readouterr().out.split("as it was is in ")[1].split(".\n")[0]).replace(STORE)
    assert store().load().snapshot == snapshot


def test_a_state_that_knows_nothing_yet_gives_way_and_disable_stays(days):
    main(["import", days(5, rows=5)])
    store().set_enabled(False)
    assert main(["import", days(0)]) == 0
    assert restored().state().belief.soh == pytest.approx(SOH, abs=0.06)
    assert not store().is_enabled()
    assert read_history("state", "shed").state["enabled"] is False


def test_a_log_without_dates_needs_one_to_follow_another(days, capsys):
    main(["import", days(0)])
    assert main(["import", days(0, 1, start_s=0)]) == 2
    assert "--start" in capsys.readouterr().err
    assert main(["import", "log.csv", "--start", "2023-11-17T22:13:20+00:00"]) == 0
    assert trend_days() == [0, 3, 4]


def test_a_log_without_dates_is_taken_to_end_now_and_live_readings_follow_it(days, capsys):
    began_s = time.time()
    assert main(["import", days(0, 2, start_s=0)]) == 0
    assert "taken to end now. If it is older, delete" in capsys.readouterr().out
    imported = read_history("state", "shed")
    assert began_s <= imported.read_s <= time.time()
    dates_s = [estimate["date_s"] for estimate in imported.estimates]
    assert 2 * DAY_S < imported.read_s - dates_s[0] < 2.1 * DAY_S
    for sent_s in (40.0, time.time()):
        store().write(
            Changes(estimates=[NewEstimate(str(sent_s), {"time_s": sent_s, "cells": {"status": []}})])
        )
        *old, new = [estimate["date_s"] for estimate in read_history("state", "shed").estimates]
        assert old[: len(dates_s)] == pytest.approx(dates_s, abs=60)
        assert began_s <= new <= time.time()


@pytest.mark.parametrize(("flags", "hours"), [([], -9), (["--utc"], 0)])
def test_times_with_no_zone_are_local_unless_said_to_be_utc(days, capsys, monkeypatch, flags, hours):
    with monkeypatch.context() as tokyo:
        tokyo.setenv("TZ", "JST-9")
        time.tzset()
        code = main(["import", days(0, start_s=0, rows=5), "--start", "2023-11-14 22:13:20", *flags])
    time.tzset()
    assert (code, "this computer's (JST)" in capsys.readouterr().out) == (0, not flags)
    assert restored().sender_s == START_S + 3600 * hours + 120


@pytest.mark.parametrize(
    ("changes", "flags", "cause"),
    [
        ({"cells": 2}, [], "has 2 cell(s) and the pack 'shed' has 3"),
        ({"amps": -1}, [], "against the current"),
        ({"amps": 3}, [], "real one"),
        ({"start_s": time.time() + 30 * DAY_S}, [], "in the future"),
        ({}, ["--voltage-unit", "mV"], "not those of the profile"),
        ({"rows": 5}, ["--replace"], "was not replaced"),
    ],
)
def test_a_wrong_log_is_refused_and_the_store_untouched(days, capsys, changes, flags, cause):
    main(["import", days(0)])
    before = STORE.read_bytes()
    assert main(["import", days(1, 2, **changes), *flags]) == 2
    assert cause in capsys.readouterr().err
    assert STORE.read_bytes() == before


def test_it_keeps_away_from_a_running_service_and_from_an_open_pause(days, capsys):
    lock = pack_lock(Path("state"), "shed")
    assert lock.acquire()
    assert main(["import", days(0)]) == 1
    assert "stop the service" in capsys.readouterr().err
    assert not STORE.exists()
    lock.release()
    store().write(Changes(pauses={"p1": {"id": "p1"}}))
    assert main(["import", "log.csv"]) == 1
    assert "charger may still be off" in capsys.readouterr().err


def test_a_damaged_store_is_left_for_the_service_to_salvage(days, capsys):
    STORE.parent.mkdir()
    STORE.write_bytes(b"not a database" * 100)
    assert main(["import", days(0)]) == 1
    assert "damaged" in capsys.readouterr().err
    assert STORE.read_bytes() == b"not a database" * 100


def test_a_crash_in_the_middle_of_the_write_loses_nothing(days):
    main(["import", days(1)])
    before = store().load(), read_history("state", "shed")
    dies = (
        "import os, sys; from relaxtrack.cli.main import main; from relaxtrack.storage import imports;"
        "imports.insert_estimate = lambda *_: os._exit(9); main(['import', sys.argv[1]])"
    )
    assert subprocess.run([sys.executable, "-c", dies, days(0, 1, 2)], check=False).returncode == 9
    assert (store().load(), read_history("state", "shed")) == before
    assert main(["import", "log.csv"]) == 0
    assert trend_days() == [0, 1, 2]


def test_a_long_run_shows_progress_in_a_pipe_too(days, capsys, monkeypatch):
    monkeypatch.setattr(logs, "PLAIN_PROGRESS_S", 0)
    main(["import", days(0)])
    assert "Importing: 100%" in capsys.readouterr().err
