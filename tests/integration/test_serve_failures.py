"""Whatever fails, the charger is released and what was learned is kept."""

import asyncio
import contextlib
import resource
import sqlite3
import threading
import time
from contextlib import ExitStack
from unittest.mock import AsyncMock, Mock

import pytest

from relaxtrack.chargers.control import ChargerControl
from relaxtrack.control.engine import Engine
from relaxtrack.control.events import Estimated
from relaxtrack.runtime import driver, wiring, writer
from relaxtrack.runtime import pack as pack_module
from relaxtrack.runtime import service as service_module
from relaxtrack.runtime.driver import Driver
from relaxtrack.storage.store import PackStore, StoreError, read_history, read_pauses
from tests.support.broker import wait_until
from tests.support.listener import Listener
from tests.support.relay import Relay
from tests.support.service import LivePack, ServiceProcess, ServiceThread, latching, pack, write_config

LATCHING = [pack(charger=latching())]


@pytest.fixture
def live(broker):
    with LivePack(broker.port) as running:
        yield running


def stop_is_stored(service):
    pauses = read_pauses(service.config.state_dir, "shed").values()
    return any(pause["record"]["stopped_a"] is not None for pause in pauses)


def released(live):
    return wait_until(lambda: live.actions[-1:] == ["resume"], lambda: f"a resume after {live.actions}")


def test_after_kill_9_a_latched_charger_is_released_and_health_is_as_it_was(broker, live, tmp_path):
    with ServiceProcess(write_config(tmp_path, broker.port, LATCHING)) as service:
        service.wait_ready()
        assert "latches" in service.log
        live.run(until=lambda: live.estimates and live.state["current_a"] > 0)
        soh = live.state["cells"]["soh"]
        live.skip_a_day()
        live.control("estimate")
        live.run_into_rest()
        # Killed before this is stored, it would wait out the lease, as the stop might be still to come.
        wait_until(lambda: stop_is_stored(service), "the stop to be stored")
        service.kill()
        wait_until(lambda: live.payloads("bms/status")[-1] == b"offline", "the will")
        assert live.switched_off

        service.start().wait_ready()
        released(live)
        wait_until(lambda: live.state["messages"] == 0)
        assert live.state["cells"]["soh"] == soh
        assert None not in soh
        assert read_pauses(service.config.state_dir, "shed")  # until the current is seen
        live.run(40)
        wait_until(lambda: not read_pauses(service.config.state_dir, "shed"))
        assert service.metric("pack_owner") == 1


def test_health_that_is_refined_between_estimates_is_stored_before_it_is_shown(broker, live, tmp_path):
    packs = [pack(method="fused", charger={"preset": "none"})]
    with ServiceThread(write_config(tmp_path, broker.port, packs)) as service:
        service.wait_ready()
        shown = set()

        def refined():
            state, stored = live.state, read_history(service.config.state_dir, "shed")
            if any(soh := state["cells"]["soh"]):
                assert stored.state["cells"]["soh"] == soh or stored.state["time_s"] == state["time_s"]
                shown.add((len(stored.estimates), *soh))
            return len(shown) - len({estimates for estimates, *_ in shown}) >= 1

        live.run(5000, until=lambda: live.estimates)
        live.rig.mode = "discharge"  # in which most fits are not published
        live.run(8000, until=refined)


@pytest.mark.parametrize(("bytes_per_s", "saves"), [(200, 2), (0.1, 1)])
def test_a_large_snapshot_is_saved_less_often(broker, live, tmp_path, monkeypatch, bytes_per_s, saves):
    monkeypatch.setattr(driver, "ROUTINE_BYTES_PER_S", bytes_per_s)
    ahead_s, write, written = [0.0], PackStore.write, []
    monkeypatch.setattr(PackStore, "write", lambda *call: written.append(call[1].snapshot) or write(*call))
    with ServiceThread(write_config(tmp_path, broker.port), lambda: time.time() + ahead_s[0]) as service:
        store = service.wait_ready().service.packs[0].driver.store.file
        for _ in range(2):
            ahead_s[0] += 4 * 3600
            live.run(40)
            wait_until(lambda: store.save_bytes)
            time.sleep(0.3)  # several turns of the pack's timer
        assert min(2, len([*filter(None, written)])) == saves


def test_a_pause_that_was_given_up_is_saved_at_once(broker, live, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "FIRST_SAVE_S", 1e9)
    monkeypatch.setattr(live, "_obey", lambda: None)
    with ServiceThread(write_config(tmp_path, broker.port)) as service:
        store = service.wait_ready().service.packs[0].driver.store.file
        live.run(until=lambda: "resume" in live.actions)
        assert wait_until(lambda: store.load().snapshot)["schedule"]["pauses"] == 1


def test_a_fit_in_a_pause_does_not_queue_behind_other_packs(broker, live, tmp_path, monkeypatch):
    freed, owed, due, work = threading.Event(), [], Engine.work_due.fget, Engine.work
    monkeypatch.setattr(Engine, "work_due", property(lambda self: bool(owed) or due(self)))
    monkeypatch.setattr(Engine, "work", lambda self: owed.clear() or work(self))
    with ServiceThread(write_config(tmp_path, broker.port)) as service:
        service.wait_ready()
        live.run_into_rest()
        service.service._context.sums.submit(freed.wait, 60)
        owed.append(True)
        wait_until(lambda: not owed)
        live.send(40)
        released(live)
        freed.set()


def test_a_request_is_told_why_it_waits_and_then_gets_its_pause(broker, live, tmp_path, caplog):
    caplog.set_level("INFO", "relaxtrack")
    with ServiceThread(write_config(tmp_path, broker.port)) as service:
        service.wait_ready()
        live.rig.mode = "rest"
        live.control("estimate")
        live.run(until=lambda: "has to wait: not_charging" in caplog.text)
        live.rig.mode = "charge"
        live.run_into_rest()


def test_a_reset_is_stored_before_it_is_shown(broker, live, tmp_path, monkeypatch):
    write, shown_before_commit = PackStore.write, []

    def watched_write(self, changes):
        if changes.state and changes.state["cells"]["soh"] == [None] * 3:
            live.publish("bms/status/marker", b"", qos=1)
            wait_until(lambda: live.payloads("bms/status/marker"))
            shown_before_commit.append(live.state["cells"]["soh"])
        write(self, changes)

    with ServiceThread(write_config(tmp_path, broker.port)) as service:
        service.wait_ready()
        live.run(until=lambda: live.estimates and live.state["phase"] == "track")
        monkeypatch.setattr(PackStore, "write", watched_write)
        live.control("reset", cells=[1, 2, 3])
        wait_until(lambda: shown_before_commit)
    assert None not in shown_before_commit[0]


def test_sigterm_in_a_pause_releases_the_charger(broker, live, tmp_path):
    with ServiceProcess(write_config(tmp_path, broker.port, LATCHING)) as service:
        service.wait_ready()
        live.run_into_rest()
        service.process.terminate()
        released(live)
        live.send(5)
        assert service.process.wait(30) == 0
    assert live.actions == ["pause", "resume"]
    assert not read_pauses(service.config.state_dir, "shed")


def test_a_latching_pause_stays_stored_after_a_clean_stop_that_saw_no_current(
    broker, live, tmp_path, monkeypatch
):
    monkeypatch.setattr(pack_module, "RELEASE_WAIT_S", 0.3)
    with ServiceThread(write_config(tmp_path, broker.port, LATCHING)) as service:
        service.wait_ready()
        live.run_into_rest()
    released(live)
    assert read_pauses(service.config.state_dir, "shed")


def test_a_missed_resume_beside_a_second_source_is_alarmed_and_repeated(broker, tmp_path):
    class BesideSolar(LivePack):
        deaf = True

        def _obey(self):
            for command in self.commands[self._obeyed :]:
                self._obeyed += 1
                self.switched_off = command["action"] == "pause" or (self.switched_off and self.deaf)
            self.rig.charge_a = 0.9 if self.switched_off else 1.5
            self.publish("switch-state", b"OFF" if self.switched_off else b"ON")

    charger = {**latching(), "state": {"topic": "switch-state", "paused": "OFF"}}
    config = write_config(tmp_path, broker.port, [pack(charger=charger)])
    with BesideSolar(broker.port) as live, ServiceThread(config) as service:
        service.wait_ready()
        live.run(until=lambda: live.state.get("faults") == ["charger_not_resumed"])
        assert service.metric("pack_paused") == service.metric("pack_charger_not_resumed") == 1
        assert read_pauses(service.config.state_dir, "shed")
        live.deaf = False
        live.run(until=lambda: live.state["waiting_for"] == "current_remained")
    assert (live.switched_off, live.state["faults"], live.actions) == (False, [], ["pause", "resume"])


def test_a_stored_pause_is_released_though_the_charger_has_left_the_config(broker, live, tmp_path):
    with ServiceProcess(write_config(tmp_path, broker.port, LATCHING)) as service:
        service.wait_ready()
        live.run_into_rest()
    with ServiceThread(write_config(tmp_path, broker.port, [pack(charger={"preset": "none"}, method="dr")])):
        released(live)
        live.run(40)
    assert not live.switched_off


def test_the_intent_is_on_disk_before_a_latching_pause_goes_out(broker, live, tmp_path, monkeypatch):
    write, commands_before_commit = PackStore.write, []

    def slow_write(self, changes):
        if changes.pauses and not commands_before_commit:
            live.publish("bms/status/marker", b"", qos=1)
            wait_until(lambda: live.payloads("bms/status/marker"))
            commands_before_commit.append(list(live.commands))
        write(self, changes)

    monkeypatch.setattr(PackStore, "write", slow_write)
    with ServiceThread(write_config(tmp_path, broker.port, LATCHING)) as service:
        service.wait_ready()
        live.run(until=lambda: live.commands)
        assert commands_before_commit == [[]]
        assert read_pauses(service.config.state_dir, "shed")
        live.control("abort")
        released(live)
        live.run(120)


def test_a_full_disk_stops_latching_pauses_but_not_leased_ones(broker, live, tmp_path, monkeypatch, caplog):
    def full(self, changes):
        raise StoreError("database or disk is full")

    config = write_config(tmp_path, broker.port, [*LATCHING, pack("leased")])
    with ServiceThread(config) as service, LivePack(broker.port, "leased") as leased:
        service.wait_ready()
        monkeypatch.setattr(PackStore, "write", full)
        live.run(800)
        leased.run(until=lambda: leased.estimates)
        assert live.commands == []
        assert service.metric("pauses_total", pack="shed", outcome="store_failed") >= 1
        assert service.metric("store_ok") == 0
        assert "disk is full" in caplog.text
        monkeypatch.undo()
    assert len(read_history(service.config.state_dir, "leased").estimates) == 1  # written once there was room


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_writes_that_the_kernel_refuses_harm_nothing_and_are_made_up(broker, live, tmp_path):
    with ServiceProcess(write_config(tmp_path, broker.port)) as service:
        service.wait_ready()
        live.control("disable")
        wait_until(lambda: live.state.get("enabled") is False)  # so the store exists
        pid, limit = service.process.pid, resource.RLIMIT_FSIZE
        unlimited = resource.prlimit(pid, limit)
        resource.prlimit(pid, limit, (16_384, unlimited[1]))  # room for the log, and for part of a write
        live.control("enable")
        live.run(until=lambda: live.estimates and live.state["current_a"] > 0)
        assert service.metric("store_ok") == 0
        assert "cannot write" in service.log
        resource.prlimit(pid, limit, unlimited)
        assert service.stop() == 0
    assert not list(service.config.state_dir.glob("*.damaged-*"))
    assert len(read_history(service.config.state_dir, "shed").estimates) == 1


def test_a_damaged_store_is_kept_and_estimation_goes_on(broker, live, tmp_path, caplog):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "shed.sqlite3").write_bytes(b"not a database" * 1000)
    with ServiceThread(write_config(tmp_path, broker.port)) as service:
        service.wait_ready()
        live.run(until=lambda: live.estimates)
        assert service.metric("store_errors_total", reason="damaged") == 1
    (kept,) = (tmp_path / "state").glob("*.damaged-*")
    assert kept.read_bytes() == b"not a database" * 1000
    assert kept.name in caplog.text
    assert len(read_history(tmp_path / "state", "shed").estimates) == 1


@pytest.mark.parametrize("disk", ["has room", "is full"])
def test_a_pause_is_released_from_a_store_that_was_cut_short(
    broker, live, tmp_path, monkeypatch, caplog, disk
):
    monkeypatch.setattr(pack_module, "RELEASE_WAIT_S", 0)
    config, path = write_config(tmp_path, broker.port, LATCHING), tmp_path / "state" / "shed.sqlite3"
    with ServiceThread(config) as service:
        service.wait_ready()
        live.run_into_rest()
        in_the_pause = wait_until(lambda: read_pauses(path.parent, "shed") and path.read_bytes())
    wait_until(lambda: live.payloads("bms/status")[-1] == b"offline")
    live.commands.clear()
    path.write_bytes(in_the_pause[:-4096])
    if disk == "is full":
        monkeypatch.setattr(PackStore, "salvage", Mock(side_effect=StoreError("disk is full")))
    with ServiceThread(config):
        released(live)
        wait_until(lambda: ("disk is full" if disk == "is full" else "is kept as") in caplog.text)


def test_a_changed_cell_count_starts_afresh_and_stays_disabled(broker, live, tmp_path, caplog):
    with ServiceThread(write_config(tmp_path, broker.port)) as service:
        service.wait_ready()
        live.run(until=lambda: live.estimates)
        live.control("disable")
        wait_until(lambda: not live.state["enabled"])
    soh = live.state["cells"]["soh"]
    for cells, expected in ((4, [None] * 4), (3, soh)):
        with ServiceThread(write_config(tmp_path, broker.port, [pack(cells=cells)])):
            wait_until(lambda: live.state["cells"]["soh"] == expected)  # noqa: B023
            assert not live.state["enabled"]
    assert "cell count (3 to 4)" in caplog.text


def stored_soh(folder):
    return read_history(folder / "state", "shed").state["cells"]["soh"]


def learn(broker, live, folder):
    with ServiceThread(write_config(folder, broker.port)) as service:
        service.wait_ready()
        live.run(until=lambda: live.estimates and live.state["phase"] == "track")
        live.control("disable")
        wait_until(lambda: not live.state["enabled"])
    assert None not in stored_soh(folder)
    return stored_soh(folder)


def first_state(broker, live, folder, **change):
    """Of a service that then loses power, and so saves nothing."""
    live.heard.clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Driver, "_note_snapshot", AsyncMock())
        with ServiceThread(write_config(folder, broker.port, [pack(**change)])):
            return wait_until(lambda: live.state.get("messages") == 0 and live.state)


def test_trying_another_method_or_capacity_loses_neither_health_nor_disable(broker, live, tmp_path):
    soh = learn(broker, live, tmp_path)
    for change in ({"method": "fused"}, {"capacity_ah": 5.5}):
        assert not first_state(broker, live, tmp_path, **change)["enabled"]
        assert not first_state(broker, live, tmp_path, **change)["enabled"]
    with ServiceThread(write_config(tmp_path, broker.port, [pack(method="dr")])) as service:
        service.wait_ready()
    assert stored_soh(tmp_path) == [None] * 3
    state = first_state(broker, live, tmp_path)
    assert (state["cells"]["soh"], state["enabled"]) == (soh, False)


def test_a_snapshot_that_fails_its_checksum_costs_nothing_else(broker, live, tmp_path, caplog):
    soh = learn(broker, live, tmp_path)
    with contextlib.closing(sqlite3.connect(tmp_path / "state" / "shed.sqlite3")) as db, db:
        db.execute(
            "UPDATE snapshots SET engine = x'00' WHERE generation = (SELECT max(rowid) FROM snapshots)"
        )
    state = first_state(broker, live, tmp_path)
    assert (state["cells"]["soh"], state["enabled"]) == (soh, False)
    assert len(read_history(tmp_path / "state", "shed").estimates) == 1
    assert "the one before it is used" in caplog.text


@pytest.mark.parametrize("when", ["at the start", "after an exception"])
def test_a_store_that_cannot_be_read_is_not_written_until_it_can(broker, live, tmp_path, monkeypatch, when):
    soh = learn(broker, live, tmp_path)
    monkeypatch.setattr(writer, "RETRY_S", 0.05)
    with ServiceThread(write_config(tmp_path, broker.port)) if "after" in when else ExitStack() as running:
        if "after" in when:
            running.wait_ready()
        with monkeypatch.context() as patch:
            patch.setattr(PackStore, "load", Mock(side_effect=StoreError("disk I/O error")))
            if "after" in when:
                with monkeypatch.context() as once:
                    once.setattr(Engine, "step", Mock(side_effect=RuntimeError))
                    live.send()
                    wait_until(lambda: running.metric("pack_errors_total"))
            else:
                running.enter_context(ServiceThread(write_config(tmp_path, broker.port))).wait_ready()
            wait_until(lambda: live.state["cells"]["soh"] == [None] * 3)
            assert not live.state["enabled"]
            live.control("enable")  # which saves at once
            wait_until(lambda: live.state["enabled"])
            assert stored_soh(tmp_path) == soh
        wait_until(lambda: live.state["cells"]["soh"] == soh)
    assert (stored_soh(tmp_path), live.state["enabled"]) == (soh, True)


def test_a_store_from_a_newer_release_is_refused_untouched(broker, tmp_path):
    config = write_config(tmp_path, broker.port)
    with ServiceThread(config) as service:
        service.wait_ready()
    path = tmp_path / "state" / "shed.sqlite3"
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    with ServiceProcess(config) as service:
        assert service.process.wait(30) == 2
    assert "schema version 99" in service.log
    assert path.read_bytes() == before


def test_a_broker_restart_in_a_pause_delays_only_the_resume(broker, live, tmp_path):
    ahead_s = [0.0]
    with Relay(broker.port) as relay:
        config = write_config(tmp_path, relay.port, LATCHING)
        with ServiceThread(config, lambda: time.time() + ahead_s[0]) as service:
            service.wait_ready()
            live.run_into_rest()
            broker.stop()
            wait_until(lambda: service.metric("broker_connected") == 0 and not live.subscribed.is_set())
            relay.cut()  # so that the charger is back on the broker before the service is
            broker.start()
            ahead_s[0] = 60.0
            wait_until(lambda: service.metric("pauses_total", outcome="telemetry_silent"))
            wait_until(lambda: service.get("/readyz")[0] == 503)
            assert service.get("/healthz")[0] == 200
            wait_until(live.subscribed.is_set)
            relay.mend()
            released(live)
            service.wait_ready()
            live.run(10)
    assert live.actions.count("pause") == 1
    assert not live.switched_off


def test_a_pause_lost_in_a_dead_link_is_never_sent_again(broker, live, tmp_path, monkeypatch):
    monkeypatch.setattr(wiring, "TIMEOUT_S", 0.3)
    pause = ChargerControl.pause

    def cut_and_pause(self, record):
        relay.cut()
        pause(self, record)

    monkeypatch.setattr(ChargerControl, "pause", cut_and_pause)
    with Relay(broker.port) as relay, ServiceThread(write_config(tmp_path, relay.port)) as service:
        service.wait_ready()
        live.send(200)
        wait_until(lambda: b'"pause"' in relay.swallowed and service.get("/readyz")[0] == 503)
        relay.mend()
        service.wait_ready()
        live.run(until=lambda: live.commands)
    assert set(live.actions) == {"resume"}


def test_an_estimate_made_in_an_outage_is_delivered_after_a_restart(broker, live, tmp_path, monkeypatch):
    work = Engine.work

    def cut_and_work(self):
        reported = work(self)
        if any(isinstance(event, Estimated) for event in reported):
            relay.cut()
        return reported

    monkeypatch.setattr(Engine, "work", cut_and_work)
    with Relay(broker.port) as relay:
        with ServiceThread(write_config(tmp_path, relay.port)) as service:
            service.wait_ready()
            live.run_into_rest()
            live.send(70)
            wait_until(lambda: b"shed/estimate" in relay.swallowed)
            assert service.metric("outbox_estimates") == 1
            relay.__exit__()
        assert live.estimates == []
    with ServiceThread(write_config(tmp_path, broker.port)) as service:
        wait_until(lambda: live.estimates and service.metric("outbox_estimates") == 0)
    assert [estimate["cells"]["status"] for estimate in live.estimates] == [["ok"] * 3]


def test_a_flood_and_an_exception_elsewhere_do_not_disturb_a_pause(broker, live, tmp_path, monkeypatch):
    step = Engine.step

    def fragile(self, frame):
        if frame.temperatures_c is not None and frame.temperatures_c[0] == 13:
            raise ZeroDivisionError
        return step(self, frame)

    monkeypatch.setattr(Engine, "step", fragile)
    packs = [pack(), pack("flooded"), pack("broken", charger=latching("broken"))]
    config = write_config(tmp_path, broker.port, packs, limits={"messages_per_s": 200})
    with (
        ServiceThread(config) as service,
        LivePack(broker.port, "broken") as broken,
        Listener(broker.port, "x") as noise,
    ):
        service.wait_ready()
        broken.run_into_rest()
        live.run_into_rest()
        broken.publish(
            "bms/broken/telemetry", {"current_a": 0, "voltages_v": [3.8] * 3, "temperatures_c": [13]}
        )

        def flood_and_look():
            for _ in range(600):
                noise.publish("bms/flooded/telemetry", b"{}")
            return live.estimates

        live.run(until=flood_and_look)
        released(broken)
        broken.run(40)
        assert service.metric("pauses_total", pack="shed", outcome="completed") == 1
        assert service.metric("messages_rejected_total", pack="flooded", reason="too_fast") > 0
        assert service.metric("pack_errors_total", pack="broken") == 1
        assert broken.state["waiting_for"] == "internal_error"


def test_a_stuck_pack_fails_healthz_and_its_charger_is_still_released(broker, live, tmp_path, monkeypatch):
    monkeypatch.setattr(service_module, "PACK_STUCK_S", 0.2)
    monkeypatch.setattr(driver, "BACKSTOP_S", -178.0)  # 2 s into the lease
    freed = threading.Event()
    with ServiceThread(write_config(tmp_path, broker.port)) as service:
        service.wait_ready()
        live.run(until=lambda: live.commands)
        monkeypatch.setattr(Driver, "step", lambda *_: asyncio.to_thread(freed.wait, 60))
        live.send()
        wait_until(lambda: service.get("/healthz") == (503, "stuck or stopped: shed\n"))
        released(live)
        freed.set()


def test_a_stuck_event_loop_fails_healthz(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(service_module, "LOOP_STUCK_S", 0.3)
    freed = threading.Event()
    with ServiceThread(write_config(tmp_path, broker.port)) as service:
        service.wait_ready()
        service.loop.call_soon_threadsafe(freed.wait, 60)
        wait_until(lambda: service.get("/healthz") == (503, "the event loop is stuck\n"))
        freed.set()
        wait_until(lambda: service.get("/healthz")[0] == 200)


def test_silence_is_timed_on_the_injected_clock(broker, live, tmp_path):
    ahead_s = [0.0]
    with ServiceThread(write_config(tmp_path, broker.port), lambda: time.time() + ahead_s[0]) as service:
        service.wait_ready()
        live.run_into_rest()
        ahead_s[0] = 3600.0
        released(live)
        assert service.metric("pack_last_frame_age_seconds") >= 3600
        assert service.metric("pack_fault", reason="telemetry_silent") == 1
