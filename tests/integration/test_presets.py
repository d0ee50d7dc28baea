import asyncio
import json
import shutil

import numpy as np
import pytest

from benchmarks import presets
from relaxtrack.cli.main import main
from relaxtrack.lab.check.listen import Heard, listen
from relaxtrack.lab.check.verdict import diagnose
from relaxtrack.runtime.mqtt import link as mqtt
from relaxtrack.storage.profiles import load_profile, save_profile
from relaxtrack.wire.ports import Publish
from tests.support.standins.bench import Bench
from tests.support.standins.chargers import VenusWithDvcc
from tests.support.standins.loop import aged_plant, calibrated_profile, config_for, serving, wired
from tests.support.standins.setups import SETUPS


@pytest.fixture(scope="module")
def profile(tmp_path_factory):
    path = tmp_path_factory.mktemp("profile") / "cell.json"
    save_profile(calibrated_profile(), path)
    return path


def prepare(name, port, folder, profile, **more):
    setup = SETUPS[name]
    cells = 10 if name == "diybms" else 3
    bench = Bench(aged_plant(cells, 0.45), setup.devices(), charge_c=0.5, idle_s=70)
    return bench, config_for(setup, cells, port, folder, profile, **more)


def rests(wires):
    return [estimate for estimate in wires.estimates if estimate["trigger"] == "rest"]


async def retained_topics(config):
    heard, retained = asyncio.Queue(), {}
    async with mqtt.connect(config.mqtt, lambda *message: heard.put_nowait(message)) as link:
        await link.subscribe(["#"])
        link.send(Publish("end", b""))
        while (message := await heard.get())[0] != "end":
            topic, payload, was_retained = message
            retained |= {topic: payload} if was_retained else {}
        return retained


@pytest.mark.parametrize("name", [name for name in SETUPS if name != "observe"])
def test_a_charge_is_paused_measured_and_resumed(name, broker, tmp_path, profile):
    bench, config = prepare(name, broker.port, tmp_path, profile)

    async def charge():
        async with wired(bench, config) as wires, serving(wires, config) as advance:
            assert await advance(lambda: not bench.charging, 4000)
            assert await advance(lambda: bench.charging, 280)
            assert await advance(lambda: wires.states[-1]["phase"] == "track" and rests(wires), 200)
        return wires, await retained_topics(config)

    wires, retained = asyncio.run(charge())
    cells = rests(wires)[-1]["cells"]
    assert 100 <= bench.stopped_s <= 280  # evcc is resumed only after its next report
    assert {fault for state in wires.states for fault in state["faults"]} == set()
    assert set(cells["status"]) == {"ok"}
    assert np.all(np.abs(cells["soh"] - bench.plant.soh) < 3 * np.array(cells["soh_std"]))
    assert not retained.keys() & {topic for topic, _ in bench.heard}
    if name == "victron":
        assert bench.devices[0].bus[VenusWithDvcc.LIMIT] == 35
    if name in ("ovms", "esphome-daly"):
        assert bench.devices[1].mode == "minpv"


def test_a_partial_charge_on_esphome_gives_health_within_three_points(broker, tmp_path, profile):
    error, std, _ = asyncio.run(presets.charge(SETUPS["esphome"], 1, profile, broker.port, tmp_path, cells=4))
    assert np.sqrt(np.mean(error**2)) < 3
    assert np.all(np.abs(error) < 3 * std)


def test_after_a_crash_in_a_pause_victron_gets_its_limit_back_but_never_a_higher_one(
    broker, tmp_path, profile
):
    bench, config = prepare("victron", broker.port, tmp_path / "first", profile)
    bus = bench.devices[0].bus

    async def restart(wires, name, limit_a):
        """From the store as the crash left it, and a broker that has not heard of the pause's end."""
        await wires.link.publish(Publish("bms/p/owner", b"", retain=True))
        shutil.copytree(tmp_path / "crashed", tmp_path / name)
        bus[VenusWithDvcc.LIMIT] = limit_a
        async with serving(wires, prepare("victron", broker.port, tmp_path / name, profile)[1]) as advance:
            await advance(lambda: False, 30)
            return bus[VenusWithDvcc.LIMIT]

    async def run():
        async with wired(bench, config) as wires:
            async with serving(wires, config) as advance:
                assert await advance(lambda: not bench.charging, 4000)
                shutil.copytree(tmp_path / "first", tmp_path / "crashed")
                await advance(lambda: False, 150)
            return [await restart(wires, "untouched", 0), await restart(wires, "lowered", 10)]

    assert asyncio.run(run()) == [35, 10]


def test_none_commands_nothing_and_uses_a_rest_that_happens_anyway(broker, tmp_path, profile):
    bench, config = prepare("observe", broker.port, tmp_path, profile, home_assistant={"discovery": True})

    async def charge():
        async with wired(bench, config) as wires, serving(wires, config) as advance:
            await advance(lambda: bench.plant.soc.min() > 0.68, 4000)
            bench.full = True
            assert await advance(lambda: rests(wires), 200)
        return await retained_topics(config)

    retained = asyncio.run(charge())
    assert bench.heard == []
    assert json.loads(retained["homeassistant/device/relaxtrack_bms_p/config"])["state_topic"] in retained


def test_check_listens_beside_the_service_and_only_asks(broker, tmp_path, profile):
    bench, config = prepare("victron", broker.port, tmp_path, profile)
    bench.idle_s = 0
    heard = Heard(config, config.pack(), load_profile(str(profile)))

    async def both():
        async with wired(bench, config) as wires, serving(wires, config) as advance:
            listening = asyncio.create_task(listen(config, [heard], clock=wires.clock))
            while not listening.done():
                await advance(listening.done, 1)
                await asyncio.wait([listening], timeout=0.02)
            status = (await retained_topics(config))["bms/status"]
        return listening.result(), status, wires.states

    survey, status, states = asyncio.run(both())
    assert [finding for finding in diagnose(heard, survey) if finding.level == "problem"] == []
    assert status == b"online"
    assert not any(state["faults"] or state["waiting_for"] == "not_owner" for state in states)
    assert all(topic.startswith("R/") for topic, _ in bench.heard)


def test_check_exits_1_and_prints_the_brokers_text_harmlessly(broker, tmp_path, capsys):
    path = tmp_path / "r.toml"
    cell = ["--cells", "2", "--profile", "lfp", "--capacity-ah", "9"]
    main(
        [
            "init",
            *cell,
            "--preset",
            "batmon",
            "--prefix",
            "[red]x",
            "--port",
            str(broker.port),
            "--out",
            str(path),
        ]
    )
    assert main(["check", "--config", str(path), "--seconds", "0.1"]) == 1
    assert "nothing arrived on [red]x/cell_voltages/1" in capsys.readouterr().out
    broker.stop()
    assert main(["check", "--config", str(path)]) == 1
    assert "cannot connect" in capsys.readouterr().err
