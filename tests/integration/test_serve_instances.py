"""Several instances on one broker."""

import pytest

from relaxtrack.runtime import session
from tests.support.broker import wait_until
from tests.support.listener import Listener
from tests.support.relay import Relay
from tests.support.service import LivePack, ServiceProcess, ServiceThread, latching, pack, write_config


@pytest.mark.parametrize("same_state_dir", [False, True])
def test_a_second_instance_stands_by_and_later_takes_over(
    broker, tmp_path, caplog, monkeypatch, same_state_dir
):
    monkeypatch.setattr(session, "ROUND_S", 0.3)
    first = ServiceThread(write_config(tmp_path / "a", broker.port))
    second = ServiceThread(write_config(tmp_path / ("a" if same_state_dir else "b"), broker.port))
    with LivePack(broker.port) as live, first:
        first.wait_ready()
        with second:
            second.wait_ready()
            live.run(until=lambda: live.estimates and live.state["current_a"] > 0)
            assert (live.actions, len(live.estimates)) == (["pause", "resume"], 1)
            assert (first.metric("pack_owner"), second.metric("pack_owner")) == (1, 0)
            assert second.metric("cell_soh") is None
            assert ("same state_dir" if same_state_dir else "already commands this pack") in caplog.text

            first.stop()
            wait_until(lambda: second.metric("pack_owner") == 1)
            wait_until(lambda: live.payloads("bms/status")[-2:] == [b"offline", b"online"])
            live.skip_a_day()
            live.control("estimate")
            live.run(until=lambda: live.actions.count("pause") == 2)
            assert live.commands[-1]["id"] != live.commands[0]["id"]


def test_instances_started_together_choose_one_owner(broker, tmp_path):
    configs = [write_config(tmp_path / name, broker.port, instance=name) for name in "ab"]
    with ServiceThread(configs[0]) as one, ServiceThread(configs[1]) as other, LivePack(broker.port) as live:
        one.wait_ready()
        other.wait_ready()
        wait_until(lambda: one.metric("pack_owner") + other.metric("pack_owner") == 1)
        live.run(until=lambda: live.estimates)
    assert live.actions == ["pause", "resume"]


def test_a_stand_in_ends_its_pause_when_the_cut_off_owner_returns(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "ROUND_S", 0.2)
    packs = [pack(charger=latching())]
    with Relay(broker.port) as relay, LivePack(broker.port) as live:
        owner = ServiceThread(write_config(tmp_path / "a", relay.port, packs, mqtt={"keepalive_s": 1}))
        stand_in = ServiceThread(write_config(tmp_path / "b", broker.port, packs))
        with owner:
            owner.wait_ready()
            with stand_in:
                stand_in.wait_ready()
                relay.cut()
                wait_until(lambda: stand_in.metric("pack_owner") == 1)
                live.run_into_rest()
                relay.mend()
                wait_until(lambda: live.actions == ["pause", "resume"])
                assert (owner.metric("pack_owner"), stand_in.metric("pack_owner")) == (1, 0)
                live.send(5)


def test_two_replicas_share_a_fleet_and_one_is_killed_and_restarted(broker, tmp_path):
    ids = [f"bike-{n}" for n in range(8)]
    packs = [pack(name, charger=latching(name)) for name in ids]
    replicas = [
        ServiceProcess(
            write_config(tmp_path / str(index), broker.port, packs),
            env={"RELAXTRACK_REPLICAS": "2", "RELAXTRACK_INSTANCE": f"relaxtrack-{index}"},
        )
        for index in (0, 1)
    ]

    def owned(replica):
        return [
            sample.labels["pack"] for sample in replica.wait_ready().samples("pack_owner") if sample.value
        ]

    with replicas[0] as victim, replicas[1] as survivor, Listener(broker.port, "bms/status/#") as status:
        lost, kept = owned(victim), owned(survivor)
        assert sorted(lost + kept) == ids
        with LivePack(broker.port, lost[0]) as orphan, LivePack(broker.port, kept[0]) as other:
            orphan.run_into_rest()
            other.run_into_rest()
            victim.kill()
            other.run(until=lambda: other.estimates)
            wait_until(lambda: status.payloads("bms/status/relaxtrack-0")[-1] == b"offline")
            assert (orphan.actions, other.actions) == (["pause"], ["pause", "resume"])

            assert owned(victim.start()) == lost
            wait_until(lambda: orphan.actions == ["pause", "resume"])
        assert status.payloads("bms/status/relaxtrack-1") == [b"online"]
        assert owned(survivor) == kept
