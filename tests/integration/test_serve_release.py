"""Whatever has become of the config, the disk or the owner, a charger is released, and only once."""

import asyncio
import contextlib
import resource
import shutil
import socket
import sqlite3

import pytest

from relaxtrack.cli.main import main
from relaxtrack.control.pause import PauseRecord
from relaxtrack.estimation.paper.gauge import PaperGauge
from relaxtrack.runtime import orphans, rescue, session
from relaxtrack.runtime import pack as pack_module
from relaxtrack.storage import pauses
from relaxtrack.storage.pauses import StoredPause, open_pauses
from relaxtrack.storage.store import Changes, PackStore, Series, StoreError
from tests.support.broker import wait_until
from tests.support.listener import Listener
from tests.support.service import LivePack, ServiceProcess, ServiceThread, latching, pack, write_config

LATCHING = [pack(charger=latching())]
OFF = "The charger of pack 'shed' (paused on switch/shed) may be off"


@pytest.fixture(autouse=True)
def quick(monkeypatch, caplog):
    caplog.set_level("INFO", "relaxtrack")  # and back afterwards, as `serve` sets it
    monkeypatch.setattr(orphans, "TICK_S", 0.01)
    monkeypatch.setattr(session, "ROUND_S", 0.1)
    monkeypatch.setattr(session, "CLAIM_WAIT_S", 0.05)
    monkeypatch.setattr(pack_module, "RELEASE_WAIT_S", 0.05)
    monkeypatch.setattr(rescue, "LAST_RESUME_S", 0.05)


@pytest.fixture
def live(broker):
    with LivePack(broker.port) as running:
        yield running


def leave_pause(folder):
    record = PauseRecord("p1", 180.0, before_a=1.5, stopped_a=0.0)
    stored = StoredPause(until_s=0.0, prefix="bms", charger=latching(), cells=3, record=record)
    store = PackStore(folder / "state", "shed", Series(3, "print", 5.0), "cell")
    store.write(Changes({"p1": stored.model_dump(mode="json")}))
    return store.path


def disable(live):
    """As the manual says, before the owner stops the charger."""
    live.control("disable")
    live.run(until=lambda: not live.state["enabled"] and live.state["phase"] not in ("resume", "fault"))
    live.publish("bms/status/marker", b"", qos=1)
    wait_until(lambda: live.payloads("bms/status/marker"))
    return len(live.commands)


def commands_after_a_start(live, config):
    live.heard.clear()
    with ServiceThread(config):
        wait_until(lambda: b"online" in live.payloads("bms/status"))  # which follows any resume that is owed
    return len(live.commands)


REFUSALS = {
    "port taken": ("", "", 1),
    "profile gone": ("cell.json", "moved.json", 2),
    "unknown key": ("cells =", "sells =", 2),
    "not TOML": ("cells =", "cells = =", 2),
    "later store": ("", "", 2),
}


@pytest.mark.parametrize("refusal", REFUSALS)
def test_a_refused_start_still_releases_the_charger(broker, tmp_path, monkeypatch, capsys, refusal):
    (old, new, code), store = REFUSALS[refusal], leave_pause(tmp_path)
    if refusal == "later store":
        with contextlib.closing(sqlite3.connect(store)) as db:
            db.execute("PRAGMA user_version = 99")

    def obey(heard):
        charger.publish("bms/shed/telemetry", {"current_a": 1.5, "voltages_v": [3.8] * 3})

    monkeypatch.setattr("gc.freeze", lambda: None)
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        Listener(broker.port, "switch/#", on_message=obey) as charger,
    ):
        metrics = {"port": taken.getsockname()[1]} if refusal == "port taken" else {}
        config = write_config(tmp_path, broker.port, LATCHING, metrics=metrics)
        config.write_text(config.read_text().replace(old, new))
        assert main(["serve", "--config", str(config)]) == code
    assert set(charger.payloads("switch/shed")) == {b"ON"}
    assert not open_pauses(tmp_path / "state", "shed")
    assert "may be off" not in capsys.readouterr().err


@pytest.mark.parametrize("trouble", ["broker down", "broker unknown"])
def test_the_last_words_name_a_charger_that_could_not_be_released(
    broker, tmp_path, monkeypatch, capsys, trouble
):
    monkeypatch.setattr(rescue, "RESCUE_S", 0.1)
    leave_pause(tmp_path)
    config = write_config(tmp_path, broker.port, [pack(profile="moved.json")])
    if trouble == "broker down":
        broker.stop()
    else:
        monkeypatch.setattr(rescue, "connect", lambda *_: pytest.fail("the broker was guessed"))
        config.write_text(config.read_text().replace("mqtt =", "mqt ="))
    assert main(["serve", "--config", str(config)]) == 2
    assert capsys.readouterr().err.splitlines()[-1].startswith(OFF)
    assert open_pauses(tmp_path / "state", "shed")


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_pause_that_ended_on_a_full_disk_is_not_resumed_after_a_restart(broker, live, tmp_path):
    config = write_config(tmp_path, broker.port, LATCHING)
    with ServiceProcess(config) as service:
        service.wait_ready()
        live.run_into_rest()
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        sent = disable(live)
    live.publish("bms/shed/owner", b"", qos=1, retain=True)  # as a broker that has restarted too
    assert commands_after_a_start(live, config) == sent
    assert not live.state["enabled"]


def test_a_pause_that_ended_on_a_read_only_disk_is_not_resumed_either(broker, live, tmp_path, monkeypatch):
    def refuse(*_):
        raise StoreError("attempt to write a readonly database")

    config = write_config(tmp_path, broker.port, LATCHING)
    with ServiceThread(config) as service:
        service.wait_ready()
        live.run_into_rest()
        monkeypatch.setattr(PackStore, "write", refuse)
        monkeypatch.setattr(pauses, "writing", refuse)
        monkeypatch.setattr(pauses, "mark_released", lambda *_: None)
        sent = disable(live)
    assert open_pauses(tmp_path / "state", "shed")
    assert commands_after_a_start(live, config) == sent


@pytest.mark.parametrize("others", [[], [pack(charger=latching("van"))]], ids=["renamed", "swapped"])
def test_a_stored_pause_goes_to_the_pack_that_now_has_its_charger(broker, tmp_path, others):
    leave_pause(tmp_path)
    config = write_config(tmp_path, broker.port, [pack("van", charger=latching("shed")), *others])
    with LivePack(broker.port, "van") as live, Listener(broker.port, "switch/#") as chargers:
        with ServiceThread(config):
            wait_until(lambda: chargers.heard and live.state.get("phase") == "resume")
            disable(live)
        sent = len(chargers.heard)
        assert not open_pauses(tmp_path / "state", "shed")
        commands_after_a_start(live, config)
    assert [heard[:2] for heard in chargers.heard] == [("switch/shed", b"ON")] * sent


def test_a_disabled_pack_stays_disabled_when_it_is_renamed(broker, tmp_path):
    PackStore(tmp_path / "state", "old", Series(3, "print", 5.0), "cell").set_enabled(False)
    with LivePack(broker.port) as live, ServiceThread(write_config(tmp_path, broker.port, LATCHING)):
        assert wait_until(lambda: live.state)["enabled"] is False


def test_a_pause_is_released_though_its_store_is_emptied_and_the_broker_keeps_nothing(broker, live, tmp_path):
    with ServiceThread(write_config(tmp_path / "first", broker.port, LATCHING)) as service:
        service.wait_ready()
        live.run_into_rest()
        shutil.copytree(tmp_path / "first", tmp_path / "crashed")
    wait_until(lambda: live.actions == ["pause", "resume"])
    sent = len(live.commands)
    (tmp_path / "crashed" / "state" / "shed.sqlite3").write_bytes(b"")
    live.publish("bms/shed/owner", b"", qos=1, retain=True)
    assert commands_after_a_start(live, write_config(tmp_path / "crashed", broker.port, LATCHING)) > sent


def test_a_pause_is_released_though_its_state_dir_is_lost(broker, live, tmp_path):
    with ServiceThread(write_config(tmp_path / "lost", broker.port, LATCHING)) as service:
        service.wait_ready()
        live.run_into_rest()
        with service.hung(), ServiceThread(write_config(tmp_path / "new", broker.port, LATCHING)):
            wait_until(lambda: live.actions == ["pause", "resume"])


@pytest.mark.parametrize("same_state_dir", [False, True])
def test_a_standby_releases_the_pause_of_a_hung_owner(broker, live, tmp_path, same_state_dir):
    owner = ServiceThread(write_config(tmp_path / "a", broker.port, LATCHING))
    standby = ServiceThread(write_config(tmp_path / ("a" if same_state_dir else "b"), broker.port, LATCHING))
    with owner, contextlib.ExitStack() as stack:
        owner.wait_ready()
        stack.enter_context(standby).wait_ready()
        live.run_into_rest()
        with owner.hung():
            wait_until(lambda: live.actions == ["pause", "resume"])
            if same_state_dir:  # it cannot take over, and must not hide that
                wait_until(lambda: live.payloads("bms/status")[-1] == b"offline")
            with Listener(broker.port, "bms/shed/owner") as claims:
                wait_until(
                    lambda: live.send() or any(each["released"] for each in claims.json("bms/shed/owner"))
                )
            sent = len(live.commands)
        wait_until(lambda: owner.metric("pack_paused") == 0 and live.payloads("bms/status")[-1] == b"online")
    assert len(live.commands) == sent, "the owner woke, and resumed a pause that was over"


@pytest.mark.parametrize("error", [StopIteration, SystemExit, asyncio.CancelledError, MemoryError])
def test_an_error_in_a_fit_costs_that_fit_only(broker, live, tmp_path, monkeypatch, error):
    errors, use_rest = [error], PaperGauge._use_rest

    def fragile(self, start_s):
        if errors:
            raise errors.pop()
        return use_rest(self, start_s)

    monkeypatch.setattr(PaperGauge, "_use_rest", fragile)
    with ServiceThread(write_config(tmp_path, broker.port)) as service:
        service.wait_ready()
        live.run(until=lambda: not errors and live.state["current_a"] > 0)
        live.control("estimate")
        live.run(until=lambda: live.estimates)
        assert service.metric("estimates_total", outcome="failed") == 1
        assert service.metric("pack_errors_total") == 0
        assert service.metric("pauses_total", outcome="completed") == 2


def test_a_restarted_pack_that_hears_nothing_shows_the_age_and_makes_no_estimate(broker, live, tmp_path):
    config = write_config(tmp_path, broker.port)
    with ServiceThread(config) as service:
        service.wait_ready()
        live.run(until=lambda: live.estimates)
    ahead_s = [0.0]
    with ServiceThread(config, lambda: ahead_s[0]) as service:
        service.wait_ready()
        ahead_s[0] = 86400.0
        wait_until(lambda: live.state["estimate_age_s"] >= 86400)
        assert service.metric("pack_estimate_age_seconds") >= 86400
    assert len(live.estimates) == 1
