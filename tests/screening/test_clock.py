"""The sender's clock, and what outlives a restart."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from relaxtrack.control.engine import Engine
from relaxtrack.control.events import Dropped, Estimated, FaultChanged, Frame, Pause, Released, Resume
from relaxtrack.control.settings import EngineSettings
from relaxtrack.estimation.types import GaugeSettings
from relaxtrack.lab.simulation.plant import Plant, PlantCell
from relaxtrack.screening.clock import UNKNOWN_GAP_S
from relaxtrack.storage.profiles import load_profile
from tests.support.bench import Bench, ScriptedGauge, SketchProfile, adopt_pause, drive


def feed(times, current_a=0.1):
    """The gauge's times, those that follow a gap, and why frames were dropped."""
    gauge = ScriptedGauge(1, pauses=0)
    frames = [Frame(float(t), current_a, np.array([3.7 + t % 1000 * 1e-7])) for t in times]
    engine = Engine(SketchProfile(), 1, gauge=gauge)
    events = drive(engine, frames) + engine.finish()
    return (
        [round(sample.time_s, 2) for sample in gauge.samples],
        [round(sample.time_s, 2) for sample in gauge.samples if sample.after_gap],
        [event.reason for event in events if isinstance(event, Dropped)],
    )


@pytest.mark.parametrize(
    ("times", "seen", "gaps", "dropped"),
    [
        ([5, 6, 6, 7], [0, 1, 2], [], ["duplicate"]),
        ([0, 20, 40, 60, 80, 0, 20, 40, 100], [0, 20, 40, 60, 80, 100], [], ["duplicate"] * 3),
        ([0, 1, 3, 2, 4], [0, 1, 3, 4], [], ["out_of_order"]),
        ([0, 1, 1e9, 2, 3], [0, 1, 2, 3], [], ["wild_time"]),
        ([0, 1, -1e9, 2, 3], [0, 1, 2, 3], [], ["out_of_order"]),
        ([0, 1, math.nan, 1e308, 2], [0, 1, 2], [], ["bad_time"] * 2),
        ([0, 1, 2, 200, 201], [0, 1, 2, 200, 201], [200], []),
        ([0, 1, 5000, 9000, 9001], [0, 1, 5000, 9000, 9001], [5000, 9000], []),
        ([0, 1, 5000], [0, 1, 5000], [5000], []),
        ([0, 1, 1e9], [0, 1], [], ["wild_time"]),
        ([0, 1, 5030, 5000, 5031], [0, 1, 5000, 5030, 5031], [5000], []),
        ([0, 933, 1870, 2770], [0, 933, 1870, 2770], [933], []),
        ([0, 1, 61, 121], [0, 1, 61, 121], [], []),
        ([0, 300, 600, 900], [0, 300, 600, 900], [], []),
        ([0, 1, 301, 601, 901], [0, 1, 301, 601, 901], [301], []),
        ([500, 501, 0, 1, 2, 3], [0, 1, 14401, 14402], [14401], ["out_of_order"] * 2),
        ([1e12, 0, 1, 2, 3], [0, 14400, 14401], [14400], ["out_of_order"] * 2),
        ([0, 1, 1.7e9, 1.7e9 + 1], [0, 1, 14401, 14402], [14401], []),
    ],
)
def test_the_gauge_gets_an_orderly_clock(times, seen, gaps, dropped):
    assert feed(times) == (seen, gaps, dropped)


def test_a_frame_that_ends_a_gap_need_not_wait_if_the_wall_clock_bears_it_out():
    bench = Bench(pauses=0).run(10)
    bench.be_silent(500)
    assert bench.run(1).gauge.samples[-1].time_s == 510


@pytest.mark.parametrize(("silent_s", "step_s"), [(500, 1), (700, UNKNOWN_GAP_S), (86400, 86400)])
def test_a_clock_that_stood_still_through_an_outage_does_not_make_it_short(silent_s, step_s):
    bench = Bench(pauses=0).run(10)
    bench.engine.silence(silent_s)
    before, after = bench.run(1).gauge.samples[-2:]
    assert (after.time_s - before.time_s, after.after_gap) == (step_s, step_s > 1)


def test_logging_may_slow_to_five_minutes_at_rest():
    assert feed([0, 1, 301, 601], current_a=0.0)[1] == []


def test_a_stream_that_has_quickened_is_judged_by_its_new_period():
    assert feed([0, 300, 600, *range(610, 900, 10), 1100, 1110])[1] == [1100]


def test_only_the_first_wait_between_bursts_is_a_gap():
    assert feed([100 * burst + 0.1 * n for burst in range(6) for n in range(8)])[1] == [100]


def test_both_sides_of_a_step_may_share_a_timestamp():
    gauge = ScriptedGauge(1)
    rows = [(0.0, 1.1, 3.9), (1.0, 1.1, 3.9), (1.0, 0.0, 3.87), (2.0, 0.0, 3.869)]
    drive(Engine(SketchProfile(), 1, gauge=gauge), [Frame(t, i, np.array([v])) for t, i, v in rows])
    assert [sample.voltages_v[0] for sample in gauge.samples] == [3.9, 3.9, 3.87, 3.869]


def test_a_stuck_clock_is_named():
    bench = Bench().run(60, edit=lambda f: replace(f, time_s=0.0))
    assert bench.state.faults == ("clock_stuck",)


def shifted(by_s):
    return lambda frame: replace(frame, time_s=frame.time_s + by_s)


@pytest.mark.parametrize("shift_s", [-86400, 1.7e9])
def test_events_carry_the_senders_time_and_the_estimates_age_ignores_a_clock_being_set(shift_s):
    bench = Bench().run(10).run(300, edit=shifted(shift_s))
    (made_s,) = bench.times(Estimated)
    assert bench.events(Estimated)[0].estimate.time_s == made_s + shift_s
    assert bench.state.time_s == 310 + shift_s
    assert bench.run(100, edit=shifted(shift_s)).state.estimate_age_s == pytest.approx(410 - made_s, abs=2)


def test_a_long_gap_ends_the_charge_before_the_next_sample():
    bench = Bench(pauses=0).run(10).run(5, edit=shifted(4000))
    assert bench.gauge.calls == [("begin_charge", 1), ("end_charge", 10), ("begin_charge", 11)]


def stored(bench):
    return json.loads(json.dumps(bench.engine.snapshot(), allow_nan=False))


@pytest.mark.parametrize(("shift_s", "older_s"), [(0, 5), (86400, 86405), (-1e6, 4), (1.7e9, 4)])
def test_the_estimates_age_outlives_a_restart(shift_s, older_s):
    bench = Bench().run(300)
    age_s = bench.state.estimate_age_s
    bench.restart(stored(bench))
    assert (bench.state.cell_phases[0], bench.state.estimate_age_s) == ("track", age_s)
    bench.run(5, edit=shifted(shift_s))
    assert bench.state.estimate_age_s == pytest.approx(age_s + older_s)
    assert bench.gauge.samples[0].after_gap
    assert len(bench.run(200, edit=shifted(shift_s)).pauses) == 1


def test_an_estimate_grows_older_while_nothing_is_heard():
    bench = Bench().run(300)
    age_s = bench.state.estimate_age_s
    bench.be_silent(100)
    assert bench.state.estimate_age_s == age_s + 100
    bench.restart(stored(bench), away_s=86400)
    bench.be_silent(100)
    assert bench.state.estimate_age_s == age_s + 86500
    assert bench.gauge.calls == [], "with no reading there is nothing to estimate from"


@pytest.mark.parametrize("shift_s", [-1e6, 1.7e9])
def test_a_gap_of_unknown_length_does_not_renew_the_budget(shift_s):
    bench = Bench(pauses=9, c_rate=0.2).run(900, 5)
    bench.engine.control("estimate")
    assert (len(bench.run(900, 5, shifted(shift_s)).pauses), bench.state.waiting_for) == (2, "budget_spent")


@pytest.mark.parametrize("shift_s", [-3600, 60, 200, 3600, 1.7e9])
@pytest.mark.parametrize("phase", ["pausing", "relax", "resume"])
def test_a_step_of_the_clock_does_not_age_a_pause(phase, shift_s):
    bench = Bench().run(300, until=phase)
    bench.obeys, bench.rig.mode = False, "rest"
    bench.run(400, edit=shifted(shift_s), until="fault")
    assert bench.plant.time_s - bench.times(Pause)[0] >= bench.pauses[0].lease_s - 1


def test_the_charge_is_unknown_after_an_uptime_clock_restarts():
    profile = load_profile("lfp", 100.0)
    plant = Plant(PlantCell.typical(profile.ocv_v, 100.0), [0.95, 0.92], 0.1)
    engine, origin_s = Engine(profile, 2, EngineSettings(can_pause=False)), -1e6

    def run(current_a, hours):
        for _ in range(round(hours * 60)):
            plant.step(current_a, 60.0)
            drive(engine, [replace(plant.read(), time_s=plant.time_s - origin_s)])
        return engine.state().belief

    run(0.0, 1), run(20.0, 4.15), run(0.0, 1)
    assert (run(-5.0, 1).soc_std < 0.05).all()
    plant.step(-5.0, 6 * 3600.0)
    origin_s = plant.time_s
    belief = run(-5.0, 1)
    assert not (np.abs(belief.soc - plant.soc) > 3 * belief.soc_std).any()


@pytest.mark.parametrize("snapshot_in", ["cc_charging", "relax"])
def test_crashing_in_every_pause_does_not_renew_the_budget(snapshot_in):
    bench = Bench(pauses=9, c_rate=0.2)
    for _ in range(2):
        snapshot = stored(bench.run(500, until=snapshot_in))
        bench.run(200, until="relax").run(100)
        bench.restart(snapshot)
        bench.take(adopt_pause(bench.engine, bench.pauses[-1].id))
    assert (len(bench.run(900, 5).pauses), bench.state.waiting_for) == (2, "budget_spent")


def test_a_disabled_pack_stays_disabled():
    bench = Bench()
    bench.engine.control("disable")
    bench.restart(stored(bench))
    assert (bench.run(200, 5).pauses, bench.state.enabled) == ([], False)


@pytest.mark.parametrize(
    ("cause", "cells", "profile", "method"),
    [
        ("cell count has changed from 4 to 5", 5, SketchProfile(), "fused"),
        ("profile has changed", 4, SketchProfile(fingerprint="other"), "fused"),
        ("capacity_ah has changed", 4, SketchProfile(3.0), "fused"),
        ("method has changed from fused to dr", 4, SketchProfile(), "dr"),
    ],
)
def test_a_snapshot_of_another_set_up_is_refused(cause, cells, profile, method):
    old = Bench().run(300, 5)
    old.engine.control("disable")
    engine = Engine(profile, cells, EngineSettings(GaugeSettings(method)), gauge=ScriptedGauge(cells))
    with pytest.raises(ValueError, match=cause):
        engine.restore(stored(old))
    assert (engine.state().estimate_due, engine.state().enabled) == (True, False)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"version": 99}, "version 99"),
        ({"clock": {}}, "clock.now_s: Field required"),
        ({"zero_a": "x"}, "cannot be read"),
        ({"zero_a": math.nan}, "finite"),
        ({"schedule": None}, "cannot be read"),
        ({"gauge": {}}, "cannot be read"),
    ],
)
def test_a_damaged_snapshot_is_refused(damage, cause):
    bench = Bench()
    with pytest.raises(ValueError, match=cause):
        bench.restart(stored(bench) | damage)


@pytest.mark.parametrize(
    "bad",
    [
        {"silence_s": 0},
        {"stop_timeout_s": math.nan},
        {"gauge": GaugeSettings(rest_s=241)},
        {"min_temperature_c": 60},
        {"min_cell_v": 4.0, "max_cell_v": 3.0},
    ],
)
def test_impossible_settings_are_refused(bad):
    with pytest.raises(ValueError, match="must be"):
        EngineSettings(**bad)


def test_a_day_away_does_not_use_up_the_wait_for_an_adopted_pause():
    bench = Bench().run(100, until="relax")
    bench.restart(stored(bench))
    bench.rig.mode = "rest"
    bench.take(adopt_pause(bench.engine, "p1"))
    bench.run(60, edit=shifted(86400))
    assert (bench.state.phase, bench.events(Released)) == ("resume", [])
    assert len(bench.events(Resume)) == 3


@pytest.mark.parametrize(
    ("frames", "period_s", "patience_s"), [(0, 1, 30), (1, 60, 150), (9, 1, 30), (3, 60, 150)]
)
def test_silence_is_judged_by_the_streams_period(frames, period_s, patience_s):
    bench = Bench(pauses=0).run(frames * period_s, period_s)
    bench.be_silent(200)
    assert bench.times(FaultChanged) == [frames * period_s + patience_s]
    assert bench.run(2).state.faults == ()
