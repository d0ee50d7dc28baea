import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relaxtrack.control.engine import Engine
from relaxtrack.lab.simulation.plant import PERFECT, Plant, PlantCell, Sensor
from relaxtrack.wire.equipment import build_source
from relaxtrack.wire.equipment.config import SourceConfig
from relaxtrack.wire.equipment.presets import SOURCES
from relaxtrack.wire.ports import Rejection
from tests.support.bench import ScriptedGauge, SketchProfile, drive
from tests.support.standins.bench import Bench, Device
from tests.support.standins.monitors import Daly2Mqtt, Diybms, MppSolar, OpenDtu, Pace, Venus, YamBms
from tests.support.standins.setups import SETUPS

NAN = math.nan


def custom(cells=1, skew_s=0, **keys):
    keys = {"voltage": {"topic": "v"}, "current": {"topic": "i"}, **keys}
    return build_source(SourceConfig(preset="custom", skew_s=skew_s, **keys), cells)


def preset(name, cells=1):
    return build_source(SourceConfig(preset=name, prefix="x"), cells)


def feed(source, *messages):
    return [
        frame
        for time_s, topic, payload in messages
        for frame in source.receive(topic, str(payload).encode(), False, time_s)
    ]


def readings(frames, cell=0):
    """(when it was read, volts, amps) of every voltage in the frames."""
    return [
        (frame.time_s - frame.ages_s[cell], frame.voltages_v[cell], frame.current_a)
        for frame in frames
        if np.isfinite(frame.voltages_v[cell])
    ]


def listen(setup, seconds, stop_s, sensor):
    """The frames of a charge with a 190 s stop, from a cell at 3.7 V that shows 30 mV more under current."""
    model = PlantCell(lambda soc, soh: 3.7 + 0 * soc, 100.0, 0.001, (), soc_dependence=0)
    switch = Device()
    bench = Bench(Plant(model, np.ones(setup.cells), sensor=sensor, spread=0), [*setup.devices(), switch])
    bench.rig.max_v = 4.2
    source = build_source(SourceConfig(**setup.source), setup.cells)
    frames = [
        f for out in bench.leftovers() for f in source.receive(out.topic, out.payload.encode(), True, 0)
    ]
    for second in range(1, seconds):
        switch.charging = not stop_s <= second < stop_s + 190
        sent = bench.step()
        sent += [out for ask in source.tick(second) for out in bench.hear(ask.topic, ask.payload.decode())]
        frames += feed(source, *((second, out.topic, out.payload) for out in sent))
    return frames


@pytest.mark.parametrize("name", [name for name in SETUPS if name != "observe"])
def test_every_voltage_goes_with_the_current_it_was_read_at(name):
    setup = SETUPS[name]
    for stop_s in (119, 121, 122, 123, 125)[:: 4 if setup.period_s == 1 else 1]:  # each phase of the reports
        frames = listen(setup, 400, stop_s, Sensor())
        assert np.all(np.diff([frame.time_s for frame in frames]) > 0)
        for cell in (0, setup.cells - 1):
            _, volts, amps = np.array(readings(frames, cell)).T
            assert set(amps) == {0.0, 30.0}
            assert volts == pytest.approx(3.7 + 0.001 * amps, abs=0.004)


@pytest.mark.parametrize(
    ("name", "device", "keys"),
    [
        ("pace", Pace(digits=2), {}),
        ("mpp-solar", MppSolar("JK02"), {"device": "balance_current"}),
        ("yambms", YamBms(1, cell="cell_voltage_{}", current="current"), {}),
        ("diybms", Diybms(banks=2), {"device": 1, "current": {"scale": 0.5}}),
    ],
)
def test_other_forms_of_a_monitor_are_read(name, device, keys):
    setup = replace(SETUPS[name], devices=lambda: [device], source=SETUPS[name].source | keys)
    _, volts, amps = np.array(readings(listen(setup, 200, 100, Sensor()))).T
    assert set(amps) == {0.0, 30.0}
    assert volts == pytest.approx(3.7 + 0.001 * amps, abs=0.004)


@pytest.mark.parametrize(("keys", "warnings"), [({}, 1), ({"device": 1}, 1), ({"parallel": False}, 0)])
def test_a_second_bank_is_warned_of_once_and_stops_no_reading(keys, warnings):
    """With capacity_ah set to that of all banks, the whole current is the right one."""
    model = PlantCell(lambda soc, soh: 3.7 + 0 * soc, 100.0, 0.001, ())
    bench = Bench(Plant(model, np.ones(1)), [Diybms(banks=2)])
    bench.rig.max_v = 4.2
    source, frames, warned = build_source(SourceConfig(preset="diybms", **keys), 1), [], []
    for second in range(1, 200):
        for out in bench.step():
            try:
                frames += feed(source, (second, out.topic, out.payload))
            except Rejection as rejection:
                warned.append(str(rejection))
    assert ["current.scale" in text for text in warned] == [True] * warnings
    assert readings(frames)[-1][2] == pytest.approx(60, abs=1)


@pytest.mark.parametrize("publish_s", [1, 2, 5])
def test_a_jbd_that_opendtu_polls_in_turn_gives_no_false_pairs(publish_s):
    for stop_s in range(40, 50):
        setup = replace(SETUPS["opendtu"], devices=lambda: [OpenDtu(True, publish_s)], cells=1)
        _, volts, amps = np.array(readings(listen(setup, 120, stop_s, Sensor()))).T
        assert set(amps) == {0.0, 30.0}
        assert volts == pytest.approx(3.7 + 0.001 * amps, abs=0.004)


def test_of_alternative_topics_the_first_that_is_heard_shuts_out_the_later_ones():
    source = custom(current={"topic": ["own", "total"]})
    frames = feed(source, (0, "total", 40), (1, "own", 20), (2, "total", 40), (3, "own", 21))
    assert [frame.current_a for frame in frames] == [40, 20, 21]


@pytest.mark.parametrize(("name", "kind"), [("opendtu", OpenDtu), ("daly2mqtt", Daly2Mqtt)])
def test_what_a_monitor_repeats_of_a_lost_bms_is_not_used(name, kind):
    monitor, source, frames = kind(), build_source(SourceConfig(preset=name), 1), []
    bench = Bench(Plant(PlantCell(lambda soc, soh: 3.7 + 0 * soc, 100.0, 0.001, ()), np.ones(1)), [monitor])
    for second in range(1, 401):
        monitor.linked = not 70 < second < 300
        frames += feed(source, *((second, out.topic, out.payload) for out in bench.step()))
    assert [frame.time_s for frame in frames if 100 < frame.time_s < 300] == []
    assert readings(frames)[-1][0] > 380


@pytest.mark.parametrize(
    "setup",
    [
        SETUPS["batmon"],
        SETUPS["victron"],
        replace(SETUPS["victron"], devices=lambda: [Venus(cell="Cell/{}/Volts")]),
    ],
)
def test_a_perfectly_flat_rest_is_not_silence(setup):
    frames = listen(setup, 220, 60, PERFECT)
    times_s = [time_s for time_s, _, amps in readings(frames) if amps == 0]
    assert np.diff([60, *times_s, 220]).max() <= 20


def test_a_voltage_is_given_once_with_its_age():
    frames = feed(custom(), (0, "i", 5), (2, "v", 3.8), (5, "i", 5), (10, "i", 5))
    assert len(frames) == 3
    assert readings(frames) == [(2, 3.8, 5)]


def test_voltages_on_either_side_of_a_step_are_withheld():
    currents = [(t, "i", 5 if t < 20 else 0) for t in range(0, 45, 5)]
    volts = [(t, "v", 3.8 - t / 1000) for t in (9, 14, 17, 21, 26)]
    frames = feed(custom(skew_s=2), *sorted(currents + volts))
    assert [(time_s, amps) for time_s, _, amps in readings(frames)] == [(9, 5), (26, 0)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_restless_load_does_not_hide_the_cells_but_a_restless_charge_gives_no_false_pairs(order):
    def restless(sign):
        amps = {t: sign * (10 if t % 10 else 30) for t in range(0, 400, 5)}
        reports = [[(t, "v", 3.7 + a / 1000), (t, "i", a)][::order] for t, a in amps.items()]
        return readings(feed(custom(skew_s=1), *(message for report in reports for message in report)))

    times_s, volts, amps = np.array(restless(-1)).T
    assert np.diff([0, *times_s, 400]).max() < 100
    assert volts == pytest.approx(3.7 + amps / 1000)
    assert restless(1) == []


@pytest.mark.parametrize("ripple", [0.3, 0.9])
def test_a_rippled_charge_reaches_the_gauge_and_its_stop_is_still_a_step(ripple):
    random, messages = np.random.default_rng(3), []
    for t in range(0, 1200, 5):
        on = t < 1000
        amps = on * 1.1 * (1 + ripple * math.sin(random.uniform(0, 2 * np.pi)))
        volts = round(3.7 + 0.04 * on + 2e-5 * min(t, 1000) + random.normal(0, 0.001), 3)
        messages += [(t, "v", volts), (t, "i", amps)]
    gauge = ScriptedGauge(1, pauses=0)
    drive(Engine(SketchProfile(), 1, gauge=gauge), feed(custom(skew_s=1), *messages))
    seen = [(s.current_a > 0, s.voltages_v[0] > 3.73) for s in gauge.samples if np.isfinite(s.voltages_v[0])]
    assert seen.count((True, True)) > 150  # of 200
    assert set(seen) == {(True, True), (False, False)}


def test_wander_and_noise_are_not_steps():
    for amps in ([10, 10.9, 10.1, 9.5], [0.1, 0, -0.1, 0]):
        messages = [m for t, a in enumerate(amps) for m in ((5 * t, "i", a), (5 * t + 1, "v", 3.8))]
        assert len(readings(feed(custom(noise_a=0.15), *messages))) == 3


def test_a_republished_voltage_from_before_a_step_is_not_taken_for_one_after_it():
    cell, current = "N/x/battery/1/Voltages/Cell1", "N/x/battery/1/Dc/0/Current"
    messages = []
    for t in range(0, 40, 2):
        messages.append((t, current, json.dumps({"value": 20 if t < 10 else 0})))
        messages.append((t, cell, json.dumps({"value": 3.85 if t < 30 else 3.8})))
    found = readings(feed(preset("victron"), *messages))
    assert {(volts, amps) for _, volts, amps in found} == {(3.85, 20), (3.8, 0)}


def test_a_held_value_lasts_only_as_long_as_the_rule_says():
    messages = [(0, "x/soc/current", 5), (0, "x/cell_voltages/1", 3.8)]
    messages += [(t, "x/soc/current", 5 + t / 1000) for t in range(1, 60)]
    assert max(time_s for time_s, _, _ in readings(feed(preset("batmon"), *messages))) == 11


def test_nothing_is_made_up_for_a_dead_link():
    source = preset("batmon")
    feed(source, *[(t, *m) for t in range(5) for m in (("x/soc/current", 5), ("x/cell_voltages/1", 3.8))])
    frames = feed(source, (300, "x/temperatures/1", 25), (301, "x/soc/current", 5), (305, "x/soc/current", 5))
    assert [frame.time_s for frame in frames] == [301, 305]
    assert readings(frames) == []


def test_a_heartbeat_keeps_a_withheld_current_alive_until_we_reconnect():
    source = preset("ovms")
    beats = [(t, "x/metric/m/monotonic", t) for t in (10, 20, 30)]
    frames = feed(source, (0, "x/metric/v/b/current", -12), *beats)
    assert [(frame.time_s, frame.current_a) for frame in frames] == [(0, 12), (10, 12), (20, 12)]
    source.connected(35)
    assert feed(source, *[(t + 30, *rest) for t, *rest in beats]) == []


@pytest.mark.parametrize(
    "unknown", ["nan", "NaN", "None", "", "null", '{"value": null}', "unavailable", "inf"]
)
def test_an_unknown_value_ends_a_hold_and_is_no_reading(unknown):
    path = "value" if "value" in unknown else ""
    source = custom(voltage={"topic": "v", "path": path, "hold_s": 100})
    good = '{"value": 3.8}' if path else 3.8
    frames = feed(
        source, (0, "i", 1), (1, "v", good), (2, "i", 1), (3, "v", unknown), (4, "i", 1), (9, "i", 1)
    )
    assert max(time_s for time_s, _, _ in readings(frames)) <= 2


def test_an_unreadable_change_ends_a_hold():
    source = custom(current={"topic": "i", "hold_s": 100})
    feed(source, (0, "i", 5))
    with pytest.raises(Rejection):
        feed(source, (1, "i", "zero"))
    assert feed(source, (2, "v", 3.8), (3, "v", 3.9)) == []


def test_retained_values_are_never_readings():
    source = custom()
    assert source.receive("i", b"5", True, 0) == source.receive("v", b"4.1", True, 2) == []
    assert readings(feed(source, (1, "i", 5), (5, "i", 5))) == []


def test_voltages_with_no_current_still_reach_the_engine():
    frames = feed(custom(), *[(t, "v", 3.8) for t in range(0, 120, 5)])
    assert frames
    assert all(math.isnan(frame.current_a) and frame.voltages_v[0] == 3.8 for frame in frames)


def test_a_clock_set_back_does_not_stop_the_frames():
    frames = feed(custom(), (1000, "i", 5), (1001, "v", 3.9), (10, "i", 5), (11, "v", 3.8), (15, "i", 5))
    assert readings(frames) == [(11, 3.8, 5)]


def test_diybms_flags_sensors_and_shunt_validity():
    def module(bypass, exttemp):
        return json.dumps({"voltage": 4.0, "bypass": bypass, "exttemp": exttemp})

    shunt = "x/modbus_A90", '{"valid":1,"current":2}'
    frames = feed(
        preset("diybms", 2),
        (0, *shunt),
        *[(5, "x/0/0", module(1, -40)), (5, "x/0/1", module(0, 21)), (5, *shunt)],
        *[(10, "x/0/0", module(0, -40)), (10, *shunt), (15, "x/modbus_A90", '{"valid":1}')],
        *[(20, "x/0/0", module(0, -40)), (20, *shunt), (25, *shunt)],
        (30, "x/modbus_A90", '{"valid":0,"current":2}'),
    )
    assert [frame.time_s for frame in frames] == [0, 5, 10, 20, 25, 30]
    assert frames[2].balancing.tolist() == [True, False]  # it was being bled when this voltage was read
    assert frames[4].balancing.tolist() == [False, False]
    np.testing.assert_equal(frames[2].temperatures_c, [NAN, 21])
    assert math.isnan(frames[-1].current_a)


def test_path_scale_sign_and_numbering():
    source = custom(
        2,
        voltage={"topic": "bms", "path": "pack.cells.*.mv", "scale": 0.001},
        current={"topic": "bms", "path": "amps.1", "sign": -1},
        temperature={"topic": "t/{n:02}", "first": 9},
    )
    report = json.dumps({"pack": {"cells": [{"mv": 3800}, {"mv": "3900"}]}, "amps": [0, -4]})
    frame = feed(source, (0, "bms", report), (1, "t/09", 20), (1, "t/10", 22), (5, "bms", report))[-1]
    assert frame.current_a == 4
    assert frame.voltages_v == pytest.approx([3.8, 3.9])
    assert frame.temperatures_c.tolist() == [20, 22]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"3.8,3.9", "wrong_length"),
        (b"3.8", "wrong_length"),
        (b"3_8,1,1", "bad_value"),
        (b"[true, 1, 1]", "bad_value"),
        (b"[1, 2", "bad_json"),
        (b"\xff", "bad_json"),
        pytest.param(b"[" * 100_000, "too_deep", id="deep"),
        pytest.param(b"1" * 2_000_000, "too_large", id="large"),
        pytest.param(b"1," * 100_000, "wrong_length", id="long"),
    ],
)
def test_bad_payloads_are_rejected_with_a_reason(payload, reason):
    with pytest.raises(Rejection) as caught:
        custom(3).receive("v", payload, False, 0)
    assert caught.value.reason == reason


def test_a_decimal_comma_is_not_read_as_whole_volts():
    with pytest.raises(Rejection):
        feed(preset("esphome"), (0, "x/sensor/cell_voltage_1/state", "3,812"))


def test_victron_is_kept_alive_and_never_asked_to_republish_everything():
    source = preset("victron")
    sent = [(0, ask) for ask in source.connected(0)] + [(t, a) for t in range(1, 200) for a in source.tick(t)]
    keep_alives = [(t, ask) for t, ask in sent if ask.topic == "R/x/keepalive"]
    assert np.diff([0, *(t for t, _ in keep_alives), 200]).max() < 30
    assert all(
        json.loads(ask.payload) == {"keepalive-options": ["suppress-republish"]} for _, ask in keep_alives
    )
    assert all(ask.topic.startswith("R/x/") and not ask.retain for _, ask in sent)


KEYS = st.sampled_from(["value", "voltage", "current", "valid", "bypass", "cell_voltages", "battery_current"])
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)
PAYLOADS = st.binary(max_size=12) | JSON.map(lambda value: json.dumps(value).encode())


@settings(max_examples=120)
@given(
    st.sampled_from([name for name in SOURCES if name != "custom"]),
    st.lists(st.tuples(st.integers(0, 9), PAYLOADS, st.floats(-5, 100)), max_size=12),
)
def test_any_message_gives_sound_frames_or_a_rejection(name, messages):
    source, now_s = preset(name, 2), 0.0
    for place, payload, wait_s in messages:
        now_s += wait_s
        try:
            frames = source.receive(source.topics[place % len(source.topics)], payload, False, now_s)
        except Rejection as rejection:
            assert rejection.reason in {"bad_json", "bad_value", "wrong_length", "shared_current"}
            continue
        for frame in frames:
            assert frame.time_s <= now_s
            assert not np.isinf([frame.current_a, *frame.voltages_v]).any()
            assert (frame.ages_s[np.isfinite(frame.voltages_v)] >= 0).all()
