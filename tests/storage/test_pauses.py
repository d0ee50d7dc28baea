import pytest

from relaxtrack.control.pause import PauseRecord
from relaxtrack.storage.pauses import (
    StoredPause,
    forget_pause,
    mark_released,
    open_pauses,
    read_pause,
    released_ids,
)
from relaxtrack.storage.store import read_pauses, write_pauses


def test_a_record_comes_back_as_it_was_stored():
    record = PauseRecord("p1", 200.0, 10.0, 0.5, "35", shown_stopped=True, lifted=True, alarmed=True)
    stored = StoredPause(until_s=9.0, prefix="x", charger={"a": 1}, source={"b": 2}, cells=4, record=record)
    assert stored.model_dump(mode="json")["version"] == 3
    assert read_pause("p1", stored.model_dump(mode="json")) == stored


def test_a_version_1_record_keeps_its_charger_and_the_earlier_setting():
    old = {"until_s": 9.0, "prefix": "x", "charger": {"preset": "evcc"}}
    assert read_pause("p1", old | {"saved": {"earlier": "pv"}}) == StoredPause(
        **old, record=PauseRecord("p1", 180.0, earlier="pv")
    )


def test_a_version_2_record_opens_whole_but_its_wall_clock_is_not_believed():
    record = {"id": "p1", "lease_s": 180.0, "before_a": 30.0, "stopped_a": 0.0, "earlier": "ON"}
    record |= {"shown_stopped": True, "lifted": False, "alarmed": False}
    old = {"until_s": 1.7e9, "prefix": "bms", "charger": {"preset": "esphome"}, "source": {}, "cells": 4}
    stored = read_pause("p1", {"version": 2, "record": record, **old})
    assert stored == StoredPause(**old, record=PauseRecord(**record))
    assert stored.age_s(1.7e9, "") is None


@pytest.mark.parametrize(("now_s", "boot_id", "age_s"), [(950, "a", 130), (950, "b", None), (10, "a", None)])
def test_a_pause_has_an_age_only_within_one_boot(now_s, boot_id, age_s):
    stored = StoredPause(until_s=1000, boot_id="a", prefix="x", charger={}, record=PauseRecord("p1", 180))
    assert stored.age_s(now_s, boot_id) == age_s


def test_a_mark_hides_a_record_until_both_can_be_deleted(tmp_path):
    write_pauses(tmp_path, "shed", {"../p1": {}, "p2": {}, "p3": {}})
    mark_released(tmp_path, "shed", "../p1")
    assert (set(open_pauses(tmp_path, "shed")), len(read_pauses(tmp_path, "shed"))) == ({"p2", "p3"}, 3)
    forget_pause(tmp_path, "shed", "p2")
    assert (set(read_pauses(tmp_path, "shed")), released_ids(tmp_path, "shed")) == ({"p3"}, ["p2"])


@pytest.mark.parametrize(
    "stored",
    [
        {},
        {"saved": 1},
        {"version": 2, "record": {}, "until_s": "soon"},
        {"version": 2, "record": {}, "until_s": float("inf"), "prefix": "x", "charger": {}},
    ],
)
def test_an_unreadable_record_is_a_pause_long_overdue_with_no_charger(stored):
    assert read_pause("p1", stored) == StoredPause(
        until_s=0, prefix="bms", charger={}, record=PauseRecord("p1")
    )
