"""What looks odd but is true reaches the gauge, and a bad reading costs that reading only."""

import math
from dataclasses import replace

import numpy as np
import pytest

from relaxtrack.control.engine import Engine
from relaxtrack.control.events import FaultChanged, Frame
from relaxtrack.control.faults import FAULTS, Effect
from relaxtrack.lab.simulation.plant import Sensor
from tests.support.bench import LFP, Bench, ScriptedGauge, SketchProfile, drive, with_cell


def grave(reasons):
    return [reason for reason in reasons if FAULTS[reason].effect is not Effect.REPORT]


def screened(rows, profile):
    """For rows of time, current and voltages: the samples, and the faults raised."""
    frames = [Frame(float(t), float(i), np.round(v, 3)) for t, i, v in rows]
    gauge = ScriptedGauge(frames[0].voltages_v.size, pauses=0)
    engine = Engine(profile, frames[0].voltages_v.size, gauge=gauge)
    events = drive(engine, frames) + engine.finish()
    assert len(gauge.samples) == len(frames)
    return gauge.samples, {event.reason for event in events if isinstance(event, FaultChanged)}


def withheld(samples):
    return np.isnan([sample.voltages_v for sample in samples]).sum()


@pytest.mark.parametrize("period_s", [1, 20])
@pytest.mark.parametrize(("share", "value"), [(0.01, 65.535), (0.05, 0.0), (0.2, 65535), (0.03, 3.1)])
def test_scattered_bad_readings_cost_only_themselves(period_s, share, value):
    bad = np.random.default_rng(1).random((300, 6)) < share
    rows = iter(bad)
    bench = Bench(6, can_pause=False, c_rate=0.2).run(5 * period_s, period_s)
    bench.run(
        300 * period_s, period_s, lambda f: replace(f, voltages_v=np.where(next(rows), value, f.voltages_v))
    )
    bench.engine.finish()
    assert list(bench.raised) == ["voltage_spike"]
    np.testing.assert_equal(np.isnan(bench.seen_v[5:]), bad)


@pytest.mark.parametrize(
    "change",
    [{"current_a": 6553.5}, {"temperatures_c": np.array([85.0])}, {"voltages_v": np.full(4, 32.767)}],
)
def test_a_bad_frame_now_and_then_bars_no_pause(change):
    bench = Bench().run(400, edit=lambda f: f if f.time_s % 10 else replace(f, **change))
    assert (grave(bench.raised), bench.outcomes) == ([], ["completed"])


@pytest.mark.parametrize("period_s", [5, 900])
def test_a_dead_channel_stays_named_however_slow_the_logging(period_s):
    bench = Bench(can_pause=False, c_rate=0.02).run(4 * period_s, period_s)
    bench.run(20 * period_s, period_s, lambda f: with_cell(f, 1, 65.535))
    assert bench.events(FaultChanged) == [FaultChanged("voltage_invalid", True, (2,))]


@pytest.mark.parametrize(("value", "reason"), [(65.535, "voltage_invalid"), (math.nan, "cell_missing")])
def test_a_dead_channel_has_that_fault_alone_and_is_believed_when_it_is_back(value, reason):
    bench = Bench(can_pause=False, c_rate=0.3).run(100, 10)
    bench.run(3000, 10, lambda f: with_cell(f, 0, value))
    assert (bench.raised, bench.state.faults) == ({reason: (1,)}, (reason,))
    bench.run(200, 10)
    assert bench.state.faults == ()
    assert np.isnan(bench.seen_v).sum(axis=0).tolist() == [300, 0, 0, 0]


@pytest.mark.parametrize("cells", [1, 4])
@pytest.mark.parametrize("late_s", [4, 30])
def test_a_late_current_costs_no_voltage_and_is_marked(cells, late_s):
    def true_a(time_s):
        return 50.0 * (time_s // 200 % 2)

    rows = [
        (t, true_a(max(t - late_s, 0)), np.full(cells, 3.295 + 8e-4 * true_a(t))) for t in range(0, 900, 2)
    ]
    samples, raised = screened(rows, SketchProfile(100, LFP))
    assert (withheld(samples), raised) == (0, set())
    assert [s.time_s for s in samples if s.skewed] == [200, 400, 600, 800]
    assert [s.time_s - late_s for s in samples if s.stepped] == [200, 400, 600, 800]


@pytest.mark.parametrize("ripple", [0.3, 1.0])
def test_a_rippled_current_costs_next_to_no_voltage(ripple):
    phases = iter(np.random.default_rng(2).uniform(0, 2 * np.pi, 600))
    bench = Bench(8, can_pause=False)
    bench.run(600, edit=lambda f: replace(f, current_a=f.current_a * (1 + ripple * math.sin(next(phases)))))
    assert (grave(bench.raised), np.isnan(bench.seen_v[10:]).sum()) == ([], 0)


@pytest.mark.parametrize("period_s", [1, 20, 300, 900])
@pytest.mark.parametrize("current_a", [10.0, 40.0, -10.0, -40.0])
def test_one_lfp_cell_may_reach_its_end_long_before_the_others(period_s, current_a):
    # As steep as real cells: the last 0.2 V of a charge takes 0.3 % of it.
    curve = (
        [0, 0.01, 0.04, 0.1, 0.3, 0.97, 0.99, 0.997, 1],
        [2.5, 2.8, 3.1, 3.2, 3.27, 3.335, 3.36, 3.43, 3.63],
    )
    times_s = np.arange(-min(4000, 400 * period_s) // period_s, 40) * period_s
    soc = (current_a > 0) + np.minimum(times_s, 0)[:, None] * current_a / 3.6e5
    soc = soc - np.sign(current_a) * np.array([0.2, 0.0, 0.21, 0.22, 0.25])
    flowing_a = current_a * (times_s <= 0)
    voltages_v = np.interp(soc, *curve) + 5e-4 * flowing_a[:, None]
    # At rest, it falls back towards the others.
    voltages_v[:, 1] -= 0.2 * np.sign(current_a) * -np.expm1(-np.maximum(times_s, 0) / 60)
    samples, raised = screened(zip(times_s, flowing_a, voltages_v, strict=True), SketchProfile(100, LFP))
    assert grave(raised) == []
    assert withheld(samples) <= 1


@pytest.mark.parametrize(("current_a", "cell_v"), [(-20.0, 2.6), (20.0, 3.62)])
def test_a_cell_may_reach_or_leave_a_knee_during_a_gap(current_a, cell_v):
    level_v, apart_v = np.full(4, 3.28), np.array([3.28, cell_v, 3.28, 3.28])
    spells = [(0, 0.0, level_v), (4000, current_a, apart_v), (8000, 0.0, level_v)]
    samples, raised = screened(
        [(s + t, i, v) for s, i, v in spells for t in range(5)], SketchProfile(100, LFP)
    )
    assert (withheld(samples), raised) == (0, set())


@pytest.mark.parametrize("mode", ["charge", "discharge"])
@pytest.mark.parametrize("joint_ohm", [0.02, 0.2])
def test_a_resistance_that_comes_and_goes_costs_a_reading_each_time(mode, joint_ohm):
    def loose(frame):
        return with_cell(frame, 2, shift=joint_ohm * frame.current_a)

    bench = Bench(6, can_pause=False, soc=0.5)
    bench.rig.mode = mode
    bench.run(60).run(60, edit=loose)
    for bench.rig.mode in ("rest", mode):
        bench.run(60, edit=loose)
    bench.run(60)
    assert (bench.raised, np.isnan(bench.seen_v).sum()) == ({}, 2)


def test_a_hot_pack_is_barred_from_pausing_but_believed_from_its_first_reading():
    bench = Bench().run(200, 5, lambda f: replace(f, temperatures_c=np.array([56.0])))
    assert (bench.state.waiting_for, bench.pauses) == ("over_temperature", [])
    assert {sample.temperatures_c[0] for sample in bench.gauge.samples} == {56.0}


@pytest.mark.parametrize("cells", [1, 8])
@pytest.mark.parametrize(
    ("noise_v", "step_v"), [(0.0005, 0.001), (0.004, 0.001), (0.003, 0.005), (0.012, 0.001), (2e-4, 1e-4)]
)
def test_the_noise_and_the_resolution_travel_with_the_sample(cells, noise_v, step_v):
    samples = Bench(cells, can_pause=False, sensor=Sensor(noise_v, step_v)).run(900).gauge.samples
    assert samples[-1].resolution_v == pytest.approx(step_v)
    assert samples[-1].noise_v == pytest.approx(math.sqrt(noise_v**2 + step_v**2 / 12), rel=0.3)


@pytest.mark.parametrize("rest_s", [0, 40])
@pytest.mark.parametrize("way", [1, -1])
def test_recovery_from_a_heavier_current_is_no_wrong_sign_though_the_capacity_is_set_too_low(way, rest_s):
    heavy = [(t, 2.0 * way, [3.7 + way * (0.15 + 1e-5 * t)]) for t in range(0, 20, 10)]
    light = [
        (20 + t, 0.5 * way * (t >= rest_s), [3.7 + way * (0.02 * (t >= rest_s) + 0.08 * math.exp(-t / 300))])
        for t in range(0, 900, 10)
    ]
    assert "current_sign" not in screened(heavy + light, SketchProfile(0.5))[1]


def test_a_last_row_in_doubt_is_not_lost():
    rows = [(t, 1.0 * (t < 9), [3.7]) for t in range(10)]
    samples, _ = screened(rows, SketchProfile())
    assert [sample.resting for sample in samples] == [False] * 9 + [True]
