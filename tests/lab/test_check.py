import json
from pathlib import Path

import numpy as np
import pytest

from relaxtrack.lab.check.listen import Heard
from relaxtrack.lab.check.verdict import diagnose
from relaxtrack.lab.simulation.plant import Plant, PlantCell, Sensor
from relaxtrack.runtime.config.schema import parse_config
from relaxtrack.storage.profiles import load_profile
from tests.support.standins.bench import Bench, Device, Out
from tests.support.standins.chargers import EsphomeWithSwitch
from tests.support.standins.monitors import (
    BatteryEmulator,
    Daly2Mqtt,
    Diybms,
    Esphome,
    MppSolar,
    OpenDtu,
    Pace,
    YamBms,
)
from tests.support.standins.setups import OPEN_DTU, SETUPS

ESPHOME = {"preset": "esphome", "prefix": "jk-bms"}


class Native(Device):
    def __init__(self, by_cell=False, amps=1, **changes):
        self.by_cell, self.amps, self.changes = by_cell, amps, changes

    def step(self, second, readings):
        now = readings[-1]
        shared = {"time_s": now.time_s, "current_a": self.amps * now.current_a}
        if not self.by_cell:
            whole = shared | {"voltages_v": now.voltages_v.tolist()} | self.changes
            return [Out("bms/p/telemetry", json.dumps(whole))]
        return [
            Out(f"bms/p/cell/{n}/telemetry", json.dumps(shared | {"voltage_v": volts}))
            for n, volts in enumerate(now.voltages_v, 1)
        ]


class Without(Device):
    def __init__(self, device, word):
        self.device, self.word = device, word

    def step(self, second, readings):
        return [out for out in self.device.step(second, readings) if self.word not in out.topic]


def check(devices, real_cells=8, chemistry="nmc811", idle_s=0, step_v=0.001, soc=0.5, every=False, **pack):
    """The findings by subject, the worst of each; or every one."""
    pack = {"id": "p", "cells": real_cells, "profile": chemistry, "capacity_ah": 100, **pack}
    config = parse_config({"packs": [pack]}, Path())
    heard = Heard(config, config.pack(), load_profile(pack["profile"], pack["capacity_ah"]))
    model = PlantCell.typical(load_profile(chemistry).ocv_v, 100.0)
    plant = Plant(model, np.linspace(0.8, 1, real_cells), soc, sensor=Sensor(step_v=step_v))
    bench, survey = Bench(plant, devices, idle_s=idle_s), {}

    def deliver(outs, retained=False):
        for out in outs:
            survey[out.topic] = payload = out.payload.encode()
            if receive := heard.receivers.get(out.topic, "/cell/" in out.topic and heard.telemetry):
                receive(out.topic, payload, retained, bench.second)

    deliver(bench.leftovers(), retained=True)
    while not heard.done(bench.second):
        deliver(bench.step())
        for ask in heard.requests(bench.second):
            deliver(bench.hear(ask.topic, ask.payload.decode()))
    assert all(topic.startswith("R/") for topic, _ in bench.heard)
    findings = diagnose(heard, survey)
    assert all(finding.fix for finding in findings if finding.level != "ok")
    if every:
        return findings
    return {f.subject: f for f in sorted(findings, key=lambda f: ["ok", "warning", "problem"].index(f.level))}


def problems(findings):
    return {subject: f"{f.text} | {f.fix}" for subject, f in findings.items() if f.level == "problem"}


@pytest.mark.parametrize("name", SETUPS)
def test_a_good_set_up_is_measured_and_passes(name):
    setup = SETUPS[name]
    found = check(setup.devices(), setup.cells, source=setup.source, charger=setup.charger, **setup.pack)
    assert problems(found) == {}
    assert found["cells"].text == f"{setup.cells} of {setup.cells} found"
    assert found["period"].text.startswith(f"{setup.period_s} s")
    assert found["resolution"].text == f"{setup.step_mv} mV"
    assert "the sign is right" in found["current"].text
    assert "half the capacity" in found["expect"].text
    assert ("latches" in found["charger"].text) == (
        name in ("esphome", "esphome-daly", "batmon", "victron", "ovms", "custom")
    )


@pytest.mark.parametrize("by_cell", [False, True])
def test_native_telemetry(by_cell):
    found = check([Native(by_cell)], step_v=0)
    assert problems(found) == {}
    assert (found["period"].text, found["resolution"].text) == ("1 s", "finer than 0.1 mV")


@pytest.mark.parametrize(
    ("devices", "keys", "subject", "fix"),
    [
        ([Esphome()], {"source": ESPHOME | {"current": {"sign": -1}}}, "current", "current.sign = 1"),
        ([Native(amps=-1)], {"idle_s": 15}, "current", "charging as positive"),
        ([Native(amps=1000)], {}, "current", "mA"),
        ([Without(Esphome(), "current")], {"source": ESPHOME}, "current", "jk-bms/sensor/current/state"),
        ([Esphome()], {"source": ESPHOME, "cells": 6}, "cells", "set cells = 8"),
        ([Esphome()], {"source": ESPHOME, "cells": 12}, "cells", "set cells = 8"),
        ([Native()], {"cells": 6}, "cells", "set cells = 8"),
        (
            [BatteryEmulator()],
            {"source": SETUPS["battery-emulator"].source, "cells": 9},
            "cells",
            "cells = 8",
        ),
        ([Without(Esphome(), "voltage_3")], {"source": ESPHOME}, "cells", "cell_voltage_3/state"),
        (
            [Without(BatteryEmulator(), "spec_data")],
            {"source": SETUPS["battery-emulator"].source},
            "cells",
            "turn on the sending",
        ),
        ([Esphome("shed")], {"source": ESPHOME}, "topics", 'preset = "esphome", prefix = "shed"'),
        ([Esphome(named="jk-bms_")], {"source": ESPHOME}, "topics", 'device = "jk-bms_"'),
        (SETUPS["diybms"].devices(), {}, "topics", 'preset = "diybms", prefix = "emon/diybms"'),
        ([YamBms()], {}, "topics", 'shows: [packs.source] with preset = "yambms", prefix = "yambms"'),
        ([Pace(digits=2)], {}, "topics", 'preset = "pace", prefix = "bmspace"'),
        ([MppSolar("JK02")], {}, "topics", 'prefix = "jk", device = "balance_current"'),
        ([MppSolar("jkv11")], {"source": SETUPS["mpp-solar"].source}, "current", '"balance_current"'),
        ([Daly2Mqtt(linked_s=10)], {"source": {"preset": "daly2mqtt"}}, "monitor", "lost its BMS"),
        ([Daly2Mqtt(300)], {"source": {"preset": "daly2mqtt"}}, "topics", "refresh time"),
        ([Esphome(period_s=999)], {"source": ESPHOME}, "topics", "only retained values"),
        ([], {}, "topics", "bms/p/telemetry"),
        ([Esphome()], {"source": ESPHOME, "profile": "lfp", "soc": 0.8}, "profile", "choose another"),
        (
            SETUPS["custom"].devices(),
            {"source": OPEN_DTU | {"voltage": {"topic": OPEN_DTU["voltage"]["topic"]}}},
            "profile",
            "voltage.scale = 0.001",
        ),
        (
            SETUPS["ovms"].devices(),
            {"source": SETUPS["ovms"].source, "charger": {"preset": "evcc", "device": 2}},
            "charger",
            'preset = "evcc", prefix = "evcc"',
        ),
    ],
)
def test_each_problem_comes_with_its_fix(devices, keys, subject, fix):
    found = problems(check(devices, **keys))
    assert list(found) == [subject]
    assert fix in found[subject]


def test_lfp_owners_are_told_what_it_takes_and_promised_no_figure():
    text = check([Native()], chemistry="lfp")["expect"].text
    assert "near full and near empty" in text
    assert not any(map(str.isdigit, text))


def test_auto_is_not_taken_for_nmc_and_promises_lfp_owners_no_more():
    found = check([Native()], chemistry="lfp", profile="auto")
    assert found["profile"].level == "ok"
    assert "near full and near empty" in found["expect"].text


class Setting(Device):
    def __init__(self, prefix, amp_hours):
        self.out = Out(f"{prefix}/sensor/total_battery_capacity_setting/state", str(amp_hours))

    def step(self, second, readings):
        return [self.out]


@pytest.mark.parametrize(
    ("capacity_ah", "said"),
    [(100, None), (200, "about double"), (50, "about half"), (100_000, "looks like mAh")],
)
def test_the_capacity_is_held_against_the_bmss_own_setting(capacity_ah, said):
    devices = [Esphome(), Setting("jk-bms", 105), Setting("barn", 280)]
    found = check(devices, source=ESPHOME, capacity_ah=capacity_ah)
    assert said in found["capacity"].text if said else "capacity" not in found


def test_a_capacity_in_mah_shows_in_the_current_and_surely_at_a_step():
    assert check([Native()], capacity_ah=100_000)["capacity"].level == "warning"
    assert "to 100." in problems(check([Native()], capacity_ah=100_000, idle_s=15))["capacity"]


def test_a_bad_message_is_quoted():
    assert "voltages_v" in problems(check([Native(voltages_v="3.8")]))["messages"]


def test_warnings():
    assert "at rest" in check([Native()], idle_s=999)["current"].text
    assert "10 mV is coarse" in check([Native()], step_v=0.01)["resolution"].text
    assert "lfp" in check([Native()], chemistry="lfp", profile="nmc811")["profile"].fix
    assert "silence_s" in check(SETUPS["ovms"].devices(), source=SETUPS["ovms"].source)["period"].fix


def test_a_second_bank_is_warned_of():
    found = check([Diybms(banks=2)], source={"preset": "diybms"}, every=True)
    assert [remark.level for remark in found if "current.scale" in remark.fix] == ["warning"]


def test_what_cannot_be_seen_of_a_monitor_is_said():
    assert "several BMSs" in check([YamBms()], source=SETUPS["yambms"].source)["monitor"].text


@pytest.mark.parametrize("cell", ["cell_voltage_{}", "cell_voltage_{:02}"])
@pytest.mark.parametrize("temperature", ["temperature_1", "cell_temperature_1", "battery_temperature_1"])
def test_a_yambms_pack_is_read_by_any_packages_names_and_with_its_own_current(cell, temperature):
    found = check([YamBms(cell=cell, temperature=temperature)], 16, source=SETUPS["yambms"].source)
    assert (found["cells"].text, found["temperature"].level) == ("16 of 16 found", "ok")
    assert found["current"].text.startswith("+30 A")


@pytest.mark.parametrize(("poll_s", "warned"), [(5, False), (15, True)])
def test_a_bms_that_is_polled_more_slowly_than_skew_s_is_warned_of(poll_s, warned):
    found = check([OpenDtu(True, 1, poll_s)], source={"preset": "opendtu"}, every=True)
    assert any("skew_s" in remark.fix for remark in found) == warned


def test_mpp_solar_over_bluetooth_works_with_a_warning():
    found = check([MppSolar(period_s=45)], source=SETUPS["mpp-solar"].source)
    assert (problems(found), found["period"].level) == ({}, "warning")


def test_the_neighbours_equipment_is_not_offered_when_ours_is_there():
    found = check(
        [Esphome("barn"), EsphomeWithSwitch(named="jk_")], source=ESPHOME, charger=ESPHOME, every=True
    )
    fixes = " ".join(finding.fix for finding in found)
    assert 'device = "jk_"' in fixes
    assert 'device = "jk_charging"' in fixes
    assert "barn" not in fixes
