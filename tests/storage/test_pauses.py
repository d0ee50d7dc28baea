import pytest

from relaxtrack.control.pause import PauseRecord
from relaxtrack.storage.pauses import StoredPause, read_pause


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
