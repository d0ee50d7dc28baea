"""What waits in a fleet, and what never does. Timers are run by hand, so nothing here depends on speed."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from relaxtrack.control.pause import PauseRecord
from relaxtrack.runtime import gathering
from relaxtrack.runtime.config.schema import parse_config
from relaxtrack.runtime.context import Context, PackLog
from relaxtrack.runtime.gathering import FLEET_PACKS, Gatherer, Rush
from relaxtrack.runtime.inbox import Inbox
from relaxtrack.runtime.pack import Pack
from relaxtrack.storage.profiles import load_profile


@pytest.fixture
def timers(monkeypatch):
    due = []
    loop = SimpleNamespace(call_later=lambda _, job: due.append(job))
    monkeypatch.setattr(asyncio, "get_running_loop", lambda: loop)
    return due


def test_a_later_job_replaces_one_that_waits_so_an_old_state_never_follows_a_new_one(timers):
    gatherer, done = Gatherer(0.08), []
    for key, name, at_once in ("a", "a1", False), ("b", "b1", False), ("b", "b2", False), ("a", "a2", True):
        gatherer.do(key, lambda name=name: done.append(name), at_once=at_once)
    assert done == ["a2"]
    (timer,) = timers
    timer()
    assert done == ["a2", "b2"]
    gatherer.do("a", lambda: done.append("a3"), at_once=False)
    timers[1]()
    assert done[2:] == ["a3"]


@pytest.mark.parametrize(
    ("packs", "kind", "near", "size", "waits"),
    [
        (FLEET_PACKS, "telemetry", False, 10, True),
        (FLEET_PACKS, "telemetry", True, 10, False),
        (FLEET_PACKS, "control", False, 10, False),
        (FLEET_PACKS, "charger", False, 10, False),
        (FLEET_PACKS, "telemetry", False, 1_000_000, False),
        (FLEET_PACKS - 1, "telemetry", False, 10, False),
    ],
)
def test_only_a_fleets_routine_readings_wait(tmp_path, timers, packs, kind, near, size, waits):
    pack = {"cells": 4, "profile": "lfp", "capacity_ah": 100}
    config = parse_config({"packs": [{"id": f"p{n}", **pack} for n in range(packs)]}, tmp_path)
    inbox = Inbox(Context(config, time.time), PackLog("p0"), lambda: near)
    inbox.put(kind, "t", b"x" * size, False)
    assert inbox.wake.is_set() != waits
    for timer in timers:
        timer()
    assert inbox.wake.is_set()


@pytest.mark.parametrize(
    ("packs", "others_until_s", "mail_at_s", "waited_s"),
    [
        (1, 0, 9, 0),
        (100, 0, 9, 0.1),
        (100, 0.35, 9, 0.4),
        (100, 9, 9, 1.0),
        (100, 9, 0.25, 0.3),
        (100, 9, 0, 0),
    ],
)
def test_a_pack_sits_out_a_rush_of_pauses_but_not_for_long(
    monkeypatch, packs, others_until_s, mail_at_s, waited_s
):
    rush, now_s = Rush(fleet=packs >= FLEET_PACKS), [0.0]

    async def sleep(delay_s):
        now_s[0] = round(now_s[0] + delay_s, 6)
        if now_s[0] < others_until_s:
            await rush.sit_out(lambda: True)  # another pack has sent its pause

    monkeypatch.setattr(gathering, "time", SimpleNamespace(monotonic=lambda: now_s[0]))
    monkeypatch.setattr(gathering, "asyncio", SimpleNamespace(sleep=sleep))
    asyncio.run(rush.sit_out(lambda: now_s[0] >= mail_at_s))
    assert now_s[0] == pytest.approx(waited_s, abs=0.11 * (0.3 < others_until_s < 1))


@pytest.mark.parametrize(
    ("trouble", "dozes"),
    [
        (lambda pack: None, True),
        (lambda pack: pack.driver.pause.adopt(PauseRecord("p1"), 0.0), False),
        (lambda pack: pack.driver.charger.records.update(p1={}), False),
        (lambda pack: pack.driver.note_change(), False),
        (lambda pack: pack.ask_evidence(), False),
        (lambda pack: setattr(pack.driver.store, "needs_write", True), False),
    ],
)
def test_only_a_pack_with_nothing_to_do_misses_a_ring_and_never_for_long(tmp_path, trouble, dozes):
    now_s, settings = [0.0], {"cells": 4, "profile": "lfp", "capacity_ah": 100}
    config = parse_config({"packs": [{"id": f"p{n}", **settings} for n in range(FLEET_PACKS)]}, tmp_path)
    pack = Pack(
        config.packs[0], load_profile("lfp", 100), Context(config, lambda: now_s[0]), "session", "name"
    )
    pack.has_store = True
    trouble(pack)
    now_s[0] = 1.0
    pack.ring()
    assert pack.inbox.wake.is_set() != dozes
    now_s[0] = 3.0
    pack.ring()
    assert pack.inbox.wake.is_set()
