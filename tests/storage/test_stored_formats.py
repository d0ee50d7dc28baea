"""What a release wrote must go on opening. Never regenerate these fixtures: add new ones beside them."""

import contextlib
import gzip
import json
import sqlite3
from pathlib import Path

import numpy as np
import pytest

from relaxtrack.control.engine import Engine
from relaxtrack.control.settings import EngineSettings
from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.types import GaugeSettings
from relaxtrack.logs.readers import read_log
from relaxtrack.storage.pauses import read_pause
from relaxtrack.storage.profiles import load_profile
from relaxtrack.storage.store import Changes, NewEstimate, PackStore, Series, read_history

FIXTURES = Path(__file__).parents[1] / "fixtures"
# What the first release's service left after a change from single to fused, and a disable in a pause.
SERVICE = FIXTURES / "service-v1"
EXPECTED = json.loads((SERVICE / "expected.json").read_text())
# What a service with store 3 left when it was killed in a latching pause. It had run for three days on four
# simulated cells, of which cell 2 is weak and cell 4 has a bad joint.
SERVICE_3 = FIXTURES / "service-v3"
EXPECTED_3 = json.loads((SERVICE_3 / "expected.json").read_text())


def released_store(folder, method="fused"):
    for name in ("shed.sqlite3", "cell.json"):
        (folder / name).write_bytes(gzip.decompress((SERVICE / f"{name}.gz").read_bytes()))
    profile = load_profile(folder / "cell.json")
    series = Series(3, profile.fingerprint, profile.capacity_ah)
    return PackStore(folder, "shed", series, profile.name, method), profile


def change(store, script):
    with contextlib.closing(sqlite3.connect(store.path)) as db:
        db.executescript(script)


@pytest.mark.parametrize("migrated", [False, True])
@pytest.mark.parametrize("method", ["fused", "single"])
def test_what_the_first_release_stored_opens_whole(tmp_path, method, migrated):
    store, profile = released_store(tmp_path, method)
    before = store.path.read_bytes()
    if migrated:
        store.write(Changes())
    stored, history = store.load(), read_history(tmp_path, "shed")
    assert (list(stored.pauses), stored.replaced, store.is_enabled()) == (EXPECTED["pauses"], None, False)
    assert (len(history.estimates), history.state["cells"]["soh"]) == (
        EXPECTED["estimates"],
        EXPECTED["fused"],
    )
    engine = Engine(profile, 3, EngineSettings(GaugeSettings(method)))
    engine.restore(stored.snapshot)
    # A gauge that migrates its own part may move a figure a little.
    assert engine.state().belief.soh == pytest.approx(EXPECTED[method], abs=0.01)
    assert (store.path.read_bytes() == before) != migrated


@pytest.mark.parametrize(
    "mishap",
    [
        "UPDATE snapshots SET crc = crc + 1",
        "INSERT INTO unfit_snapshots SELECT series, saved_s, engine FROM snapshots; DELETE FROM snapshots",
        "DROP TABLE rests",
    ],
)
def test_its_disable_is_found_wherever_it_was_left(tmp_path, mishap):
    store, _ = released_store(tmp_path)
    change(store, mishap)
    if "DROP" in mishap:
        store.salvage()
        assert (tmp_path / "shed.disabled").exists()
        assert list(store.load().pauses) == EXPECTED["pauses"]
    store.write(Changes())
    assert not store.is_enabled()
    assert (store.load().snapshot is None) == ("crc" in mishap)
    assert len(read_history(tmp_path, "shed").estimates) == EXPECTED["estimates"]
    with contextlib.closing(sqlite3.connect(store.path)) as db:
        assert db.execute("SELECT count(*) FROM unfit_snapshots").fetchone() == (1 + ("DROP" not in mishap),)


def test_junk_that_it_had_put_aside_does_not_stop_the_migration(tmp_path):
    store, _ = released_store(tmp_path)
    change(store, "UPDATE unfit_snapshots SET engine = 'junk'")
    store.write(Changes())
    assert store.load().snapshot["method"] == "fused"


def test_its_disable_can_be_undone_before_any_other_write(tmp_path):
    store, _ = released_store(tmp_path)
    store.set_enabled(True)
    store.write(Changes())
    assert store.is_enabled()


@pytest.mark.parametrize(
    "script",
    [
        "UPDATE snapshots SET state = '{}'",
        "UPDATE snapshots SET state = NULL, engine = ''",
        "DELETE FROM snapshots",
    ],
)
def test_a_pack_that_it_had_not_disabled_stays_enabled(tmp_path, script):
    store, _ = released_store(tmp_path)
    change(store, script.replace("{}", '{"enabled":true}') + "; DELETE FROM unfit_snapshots")
    store.write(Changes())
    assert store.is_enabled()


def version_3_store(folder):
    profile = load_profile("nmc811", 100)
    store = PackStore(folder, "shed", Series(4, profile.fingerprint, 100), profile.name)
    folder.mkdir(exist_ok=True)
    store.path.write_bytes(gzip.decompress((SERVICE_3 / "shed.sqlite3.gz").read_bytes()))
    return store, profile


@pytest.mark.parametrize("fate", ["as it is", "migrated", "salvaged"])
def test_a_version_3_store_opens_whole(tmp_path, fate):
    store, profile = version_3_store(tmp_path)
    if fate == "migrated":
        store.write(Changes())
    elif fate == "salvaged":
        store.salvage()
    stored, history = store.load(), read_history(tmp_path, "shed")
    assert [[row["date_s"], row["cells"]["soh"][1]] for row in history.estimates] == EXPECTED_3["history"]
    assert [row["time_s"] for row in history.estimates if "rest" in row] == EXPECTED_3["rest_s"]
    assert (list(stored.pauses), stored.replaced, history.loss) == (EXPECTED_3["pauses"], None, None)
    assert read_pause(*stored.pauses.popitem()).charger["resume"]["payload"] == "ON"
    engine = Engine(profile, 4)
    engine.restore(stored.snapshot)
    belief = engine.state().belief
    assert belief.soh == pytest.approx(EXPECTED_3["soh"], abs=1e-6)
    assert belief.resistance_ohm == pytest.approx(EXPECTED_3["resistance_ohm"], abs=1e-9)
    assert [[each.kind, list(each.cells)] for each in belief.findings] == EXPECTED_3["findings"]


def test_what_the_first_release_recorded_reads_whole():
    log = read_log(SERVICE / "recording")
    found = {"rows": log.rows, "sum_v": log.voltages_v.sum(), "sum_a": log.current_a.sum()}
    assert found == pytest.approx(EXPECTED["recording"], rel=1e-12)


def test_a_version_1_store_keeps_its_outbox_and_takes_more(tmp_path):
    store = PackStore(tmp_path, "shed", Series(2, "abc", 5.0), "cell")
    change(store, (FIXTURES / "store-v1.sql").read_text())
    assert [payload["cells"]["soh"] for payload in store.load().outbox.values()] == [[0.95, 0.84]]
    store.write(Changes(estimates=[NewEstimate("k2", {"time_s": 9000, "cells": {"status": []}})]))
    history = read_history(tmp_path, "shed")
    assert [(row["time_s"], "rest" in row) for row in history.estimates] == [(600, True), (9000, False)]
    assert (history.profile, history.capacity_ah, history.cells) == ("cell", 5.0, 2)


@pytest.mark.parametrize("method", ["fused", "single", "dr"])
def test_a_version_1_snapshot_gives_back_its_health(method):
    profile = Profile.from_dict(json.loads(gzip.decompress((FIXTURES / "profile-v1.json.gz").read_bytes())))
    stored = json.loads((FIXTURES / "engine-v1.json").read_text())[method]
    engine = Engine(profile, 3, EngineSettings(GaugeSettings(method)))
    engine.restore(stored["snapshot"])
    belief = engine.state().belief
    assert belief.soh.tolist() == stored["soh"]
    assert np.isfinite(belief.soc).all()


def test_a_version_2_fused_snapshot_gives_back_its_findings_and_its_readings():
    stored = json.loads(gzip.decompress((FIXTURES / "fused-v2.json.gz").read_bytes()))
    engine = Engine(load_profile("lfp", 100), 4)
    engine.restore(stored["snapshot"])
    assert engine.state().belief.soh.tolist() == stored["soh"]
    engine.finish()  # a fit of the remembered readings alone
    assert [(f.kind, f.cells) for f in engine.state().belief.findings] == [("low_capacity", (2,))]
    np.testing.assert_allclose(engine.state().belief.soh, stored["true_soh"], atol=0.04)


def test_a_version_1_recording_reads_whole():
    log = read_log(FIXTURES / "recording-v1")
    assert (log.time_s.tolist(), log.current_a.tolist()) == ([1000, 1005], [1.5, 0])
    np.testing.assert_array_equal(log.voltages_v, [[3.701, 3.702], [3.681, np.nan]])
    assert (log.temperatures_c[0].tolist(), log.ages_s[0].tolist()) == ([24.5, 25], [0, 2])
    assert log.balancing.tolist() == [[False, True], [False, False]]
