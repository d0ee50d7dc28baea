"""Damage to a store's bytes costs only the rows that it touches, and never goes unsaid."""

import gzip
import random
import re

import pytest

from relaxtrack.errors import InputError
from relaxtrack.storage import store
from relaxtrack.storage.sqlite_pages import PAGE_BYTES
from relaxtrack.storage.store import Changes, NewEstimate, PackStore, Series, read_history, read_pauses
from tests.storage.test_stored_formats import EXPECTED, SERVICE

PAUSES = {"p1": {"charger": "x" * 1500}}  # about as long as a real one
VERSION_BYTES = range(60, 64)  # a flip there may name a later release, whose store is refused


def estimate(n):
    """Every fourth is longer than a page."""
    cells = {"status": [], "soh": [0.9] * (1500 if n % 4 == 0 else 200)}
    return NewEstimate(f"k{n}", {"time_s": n, "cells": cells}, made_s=1.7e9 + n)


@pytest.fixture
def shed(tmp_path):
    shed = PackStore(tmp_path, "shed", Series(2, "abc", 5.0), "cell")
    shed.write(Changes(estimates=[estimate(n) for n in range(1, 21)], snapshot={"n": 1}, state={"n": 1}))
    shed.write(Changes(PAUSES, snapshot={"n": 2}, state={"n": 2}))
    return shed


def count_lost(shed, damaged):
    shed.path.write_bytes(damaged)
    history = read_history(shed.path.parent, "shed")
    assert all(row["cells"] == estimate(row["time_s"]).payload["cells"] for row in history.estimates)
    assert all(row["stored_s"] == 1.7e9 + row["time_s"] for row in history.estimates)
    assert read_pauses(shed.path.parent, "shed") == PAUSES
    assert shed.path.read_bytes() == damaged
    if lost := 20 - len(history.estimates):
        assert f"Lost: {lost} of 20 estimates" in history.loss
    return lost


def flipped(whole, at, bit):
    return whole[:at] + bytes([whole[at] ^ 1 << bit]) + whole[at + 1 :]


def test_no_flipped_bit_changes_a_figure_or_loses_the_pause(shed):
    whole, chance = shed.path.read_bytes(), random.Random(1)
    used = [at for at, byte in enumerate(whole) if byte and at not in VERSION_BYTES]
    headers = [at for at in used if at % PAGE_BYTES < 12 or at < PAGE_BYTES]
    places = chance.sample(used, 70) + chance.sample(headers, 30)
    lost = [count_lost(shed, flipped(whole, at, chance.randrange(8))) for at in places]
    assert max(lost) <= 4  # those of one page
    assert lost.count(1) > 30


def test_any_one_page_may_be_lost(shed):
    whole = shed.path.read_bytes()
    for start in range(0, len(whole), PAGE_BYTES):
        assert count_lost(shed, whole[:start] + bytes(PAGE_BYTES) + whole[start + PAGE_BYTES :]) <= 4


def test_a_short_file_keeps_all_that_it_still_holds(shed):
    whole = shed.path.read_bytes()
    first = whole.index(b'{"time_s":1,') // PAGE_BYTES * PAGE_BYTES
    for size in random.Random(2).sample(range(first, len(whole)), 20):
        begun = len(set(re.findall(rb'\{"time_s":\d+,', whole[: size // PAGE_BYTES * PAGE_BYTES])))
        assert 20 - count_lost(shed, whole[:size]) >= begun - 1
    assert shed.salvage().kept.read_bytes() == whole[:size]
    assert (shed.load().snapshot, shed.load().pauses) == ({"n": 2}, PAUSES)


def test_a_pause_that_is_over_does_not_come_back(shed, tmp_path, caplog):
    shed.write(Changes({f"p{n}": PAUSES["p1"] for n in range(9)}))  # several pages of them
    shed.path.write_bytes(shed.path.read_bytes().replace(b'{"time_s":3,', b'{"time_s":2,'))
    store.write_pauses(tmp_path, "shed", {})
    assert "Lost: 1 of 20 estimates" in caplog.text
    shed.write(Changes({f"p{n}": PAUSES["p1"] for n in range(9)}))
    shed.write(Changes({}))
    shed.path.write_bytes(shed.path.read_bytes().replace(b'{"pauses"', b'{"causes"'))  # the manifest
    assert "check that the charger is on" in shed.salvage().loss
    assert shed.load().pauses == {}


def test_a_damaged_store_of_the_first_release_keeps_its_pause_and_its_disable(tmp_path):
    shed = PackStore(tmp_path, "shed", Series(3, "", 5.0), "cell")
    whole = gzip.decompress((SERVICE / "shed.sqlite3.gz").read_bytes())
    shed.path.write_bytes(whole)
    pauses = read_pauses(tmp_path, "shed")
    shed.path.write_bytes(bytes(PAGE_BYTES) + whole[PAGE_BYTES:])
    assert (read_pauses(tmp_path, "shed"), shed.is_enabled()) == (pauses, False)
    assert len(read_history(tmp_path, "shed").estimates) == EXPECTED["estimates"]
    shed.path.write_bytes(flipped(whole, whole.index(b'"r1_ohm":', whole.index(b'"trigger"')) + 1, 0))
    assert "Lost: 1 of 5 estimates" in shed.salvage().loss
    assert (shed.load().pauses, shed.is_enabled()) == (pauses, False)


def test_a_file_with_nothing_to_read_says_so(shed, tmp_path):
    shed.path.write_bytes(random.Random(3).randbytes(100 * PAGE_BYTES))
    with pytest.raises(InputError, match=r"it is damaged\. Saved: 0 estimate"):
        read_history(tmp_path, "shed")
