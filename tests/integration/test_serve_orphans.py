"""A latching pause is released, by the same machine, even if its pack is no longer this instance's."""

import time

import pytest

from relaxtrack.runtime import orphans
from relaxtrack.runtime.config.schema import replica_of
from relaxtrack.storage.lock import pack_lock
from relaxtrack.storage.store import Changes, PackStore, Series, read_history, read_pauses
from tests.support.broker import wait_until
from tests.support.listener import Listener
from tests.support.service import LivePack, ServiceThread, latching, pack, write_config

MODE = "evcc/loadpoints/1/mode"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(orphans, "TICK_S", 0.002)


def hurried():
    return 200 * time.monotonic()


def leave_pause(folder, charger, pack_id="shed", **saved):
    """As the first release stored it."""
    store = PackStore(folder / "state", pack_id, Series(3, "print", 5.0), "cell")
    store.write(Changes({"p1": {"until_s": 0, "prefix": "bms", "charger": charger, "saved": saved}}))


def stored(folder, pack_id="shed"):
    return read_pauses(folder / "state", pack_id)


@pytest.mark.parametrize(
    "now",
    [
        {"packs": [pack("renamed")]},
        {"packs": [pack(charger=latching())], "replicas": 2, "replica_index": 1 - replica_of("shed", 2)},
    ],
    ids=["removed", "moved"],
)
def test_the_resumes_and_the_alarm_go_on_until_a_person_dismisses_them(broker, tmp_path, caplog, now):
    leave_pause(tmp_path, latching())
    with (
        Listener(broker.port, "switch/#") as charger,
        ServiceThread(write_config(tmp_path, broker.port, **now), hurried) as service,
    ):
        service.wait_ready()
        wait_until(
            lambda: len(charger.heard) >= 3 and service.metric("pack_charger_not_resumed", pack="shed")
        )
        assert stored(tmp_path) and "send abort on bms/shed/control" in caplog.text
        charger.publish("bms/shed/control", {"action": "abort"}, qos=1)
        wait_until(lambda: not stored(tmp_path))
        assert not service.metric("pack_charger_not_resumed")
    assert set(charger.payloads("switch/shed")) == {b"ON"}
    assert read_history(tmp_path / "state", "shed").cells == 3


def test_the_current_of_a_pack_that_has_left_still_ends_its_pause(broker, tmp_path):
    with LivePack(broker.port) as live:
        with ServiceThread(write_config(tmp_path, broker.port, [pack(charger=latching())])) as service:
            service.wait_ready()
            live.run_into_rest()
        with ServiceThread(write_config(tmp_path, broker.port, [pack("renamed")])) as service:
            service.wait_ready()
            assert stored(tmp_path)
            wait_until(lambda: live.send() or not stored(tmp_path))
    assert not live.switched_off


def test_only_a_stop_that_is_still_ours_is_undone(broker, tmp_path):
    for point in "12":
        leave_pause(tmp_path, {"preset": "evcc", "device": point}, f"car{point}", earlier="now")
    leave_pause(tmp_path, {"preset": "tasmota", "prefix": "plug"}, "leased")
    leave_pause(tmp_path, latching())
    held_by_another_replica = pack_lock(tmp_path / "state", "shed")
    assert held_by_another_replica.acquire()

    def evcc_loop():
        chargers.publish(MODE, b"now" if chargers.heard else b"off", qos=1)
        chargers.publish("evcc/loadpoints/2/mode", b"pv", qos=1)  # the owner has chosen since
        return not (stored(tmp_path, "car1") or stored(tmp_path, "car2"))

    with (
        Listener(broker.port, f"{MODE}/set", "evcc/loadpoints/2/mode/set", "cmnd/#", "switch/#") as chargers,
        ServiceThread(write_config(tmp_path, broker.port, [pack("other")]), hurried),
    ):
        wait_until(evcc_loop)
    held_by_another_replica.release()
    commands = {heard[:2] for heard in chargers.heard if heard.payload}  # an empty one asks for a report
    assert commands == {(f"{MODE}/set", b"now")}
    assert stored(tmp_path)


def test_the_pause_stays_stored_while_the_broker_is_out_of_reach(broker, tmp_path):
    leave_pause(tmp_path, latching())
    broker.stop()
    with ServiceThread(write_config(tmp_path, broker.port, [pack("other")])) as service:
        wait_until(lambda: (service.metric("broker_errors_total", reason="unreachable") or 0) >= 3)
    assert stored(tmp_path)
