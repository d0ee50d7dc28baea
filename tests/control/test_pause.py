"""The engine and its pause machine in closed loop with a simulated charger."""

import math
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from relaxtrack.control import cells
from relaxtrack.control.cells import Work
from relaxtrack.control.engine import Engine
from relaxtrack.control.events import CurrentStopped, Estimated, Pause, PauseEnded, Released, Resume
from relaxtrack.control.pause import PauseMachine
from relaxtrack.estimation.types import OK, GaugeSettings, PauseAdvice
from relaxtrack.lab.simulation.plant import Sensor
from tests.support.bench import Bench, ScriptedGauge, adopt_pause, drive, with_cell

FULL_A = 1.1


def test_a_charge_is_paused_measured_resumed_and_tracked():
    bench, phases = Bench(), []
    step = bench.engine.step

    def noting_step(frame):
        phases.append(bench.state.cell_phases[0])
        events = step(frame)
        phases.append(bench.state.cell_phases[0])
        return events

    bench.engine.step = noting_step
    bench.run(400)
    assert list(dict.fromkeys(phases)) == ["idle", "cc_charging", "relax", "estimate", "resume", "track"]
    kinds = (Pause, CurrentStopped, PauseEnded, Resume, Estimated, Released)
    assert tuple(type(event) for _, event in bench.log if isinstance(event, kinds)) == kinds
    assert bench.pauses == [Pause("p1", 180.0)]
    assert bench.paused_s == 120
    assert bench.events(Estimated)[0].estimate.time_s == bench.times(Resume)[0]
    assert (bench.state.phase, bench.state.estimate_due, bench.raised) == ("track", False, {})


@pytest.mark.parametrize(
    ("phase", "lost", "pauses", "estimates"),
    [("cc_charging", Work.ASK, 0, 0), ("relax", Work.COUNT, 1, 0), ("estimate", Work.SOLVE, 1, 0)],
)
def test_a_phase_that_loses_its_work_no_longer_gets_it_done(monkeypatch, phase, lost, pauses, estimates):
    monkeypatch.setitem(cells.WORK, phase, cells.WORK[phase] & ~lost)
    bench = Bench().run(300, 5)
    assert (len(bench.pauses), len(bench.events(Estimated))) == (pauses, estimates)


def test_a_cells_figures_are_shown_only_in_a_phase_that_shows_them(monkeypatch):
    bench = Bench().run(300, 5)
    assert np.isfinite(bench.state.belief.soh).all()
    monkeypatch.setitem(cells.WORK, "track", Work.ASK)
    assert np.isnan(Bench().run(300, 5).state.belief.soh).all()


def test_an_input_that_a_cells_phase_does_not_take_raises():
    with pytest.raises(RuntimeError, match="cannot take 'solved' in 'idle'"):
        cells.CellMachines(2, None)._signal("solved", np.array([False, True]))


def test_cells_advance_independently():
    bench = Bench(status=(OK, "outside_window", OK, OK)).run(400, edit=lambda f: with_cell(f, 3, 65.535))
    assert bench.state.cell_phases == ("track", "cc_charging", "track", "fault")
    estimate = bench.events(Estimated)[0].estimate
    assert estimate.status == (OK, "outside_window", OK, "voltage_invalid")
    assert np.isnan(estimate.soh).tolist() == [False, True, False, True]


@pytest.mark.parametrize("period_s", [0.5, 1, 2, 5, 7, 10, 13, 30])
def test_two_rests_fit_the_budget_and_a_third_is_refused(period_s):
    bench = Bench(pauses=9).run(1000, period_s)
    assert bench.outcomes == ["completed"] * 2
    assert len(bench.gauge.named("finish_rest")) == 2
    assert 225 <= bench.paused_s <= 240
    assert bench.state.waiting_for == "budget_spent"


def test_jitter_does_not_cost_the_second_rest():
    bench, random = Bench(pauses=2), np.random.default_rng(1)
    for _ in range(400):
        bench.run(dt_s := random.uniform(1.7, 2.3), dt_s)
    assert len(bench.gauge.named("finish_rest")) == 2
    assert bench.paused_s <= 240.5


@pytest.mark.parametrize("phase_s", [0, 5, 25, 55])
def test_cells_read_once_a_minute_get_three_readings_in_the_rest(phase_s):
    def edit(frame):
        return frame if frame.time_s % 60 == phase_s else replace(frame, voltages_v=np.full(4, np.nan))

    bench = Bench(pauses=2).run(1200, 5, edit)
    resting = [s for s in bench.gauge.samples if s.current_a == 0 and np.isfinite(s.voltages_v).all()]
    assert bench.outcomes[0] == "completed"
    assert len(resting) >= 3
    assert bench.paused_s <= 240
    assert bench.raised == {}


def test_a_stream_too_slow_for_any_rest_is_not_paused():
    bench = Bench(c_rate=0.2).run(3000, 150)
    assert (bench.pauses, bench.state.waiting_for) == ([], "telemetry_too_slow")


@pytest.mark.parametrize(("method", "paused"), [("fused", True), ("single", False)])
def test_a_wandering_current_is_steady_enough_only_for_fused(method, paused):
    bench = Bench(gauge=GaugeSettings(method))
    for second in range(600):
        bench.rig.charge_a = FULL_A * (1 + 0.4 * math.sin(second / 11))
        bench.run(1)
    assert bench.outcomes == ["completed"] * paused
    assert bench.raised == {}


@pytest.mark.parametrize("c_rate", [0.2, 1.0])
@pytest.mark.parametrize("flaw", ["offset", "negative offset", "steps"])
def test_a_poor_current_sensor_does_not_hide_the_rest(flaw, c_rate):
    sensor = Sensor(noise_a=0.03 if flaw == "steps" else 0, offset_a=0.03 if flaw == "steps" else 0.122)
    if flaw == "negative offset":
        sensor = Sensor(offset_a=-0.122 * min(1, 2 * c_rate))
    rounded = (lambda f: replace(f, current_a=round(f.current_a, 1))) if flaw == "steps" else None
    bench = Bench(sensor=sensor, c_rate=c_rate).run(300, edit=rounded)
    assert bench.outcomes == ["completed"]
    bench.rig.mode = "rest"
    bench.run(2000, 5, rounded)
    assert [call[0] for call in bench.gauge.calls][-2:] == ["finish_rest", "end_charge"]


def test_a_slow_ramping_stop_still_gets_its_whole_rest():
    bench = Bench()
    bench.obeys = False
    bench.run(100, until="pausing").run(30)
    for share in np.linspace(1, 0, 20)[1:-1]:
        bench.send(bench.plant.step(FULL_A * share, 1.0) or bench.plant.read())
    bench.rig.mode = "rest"
    bench.run(200, until="resume")
    assert bench.outcomes == ["completed"]
    assert bench.times(Resume)[0] - bench.times(CurrentStopped)[0] == pytest.approx(120, abs=1)
    assert bench.times(Resume)[0] - bench.times(Pause)[0] <= bench.pauses[0].lease_s


def test_a_pause_never_obeyed_is_reported_and_retried_only_twice():
    bench = Bench(c_rate=0.2)
    bench.obeys = False
    bench.run(3000, 5)
    assert bench.outcomes == ["not_obeyed"] * 3
    assert [event.id for event in bench.events(Released)] == ["p1", "p2", "p3"]
    assert (bench.state.faults, bench.state.waiting_for) == (("pause_ignored",), "too_many_retries")


def hot(frame):
    return replace(frame, temperatures_c=np.array([70.0]))


ABANDONS = {
    "aborted": lambda b: b.take(b.engine.control("abort")),
    "disabled": lambda b: b.take(b.engine.control("disable")),
    "shutdown": lambda b: b.take(b.engine.shutdown()),
    "telemetry_silent": lambda b: b.be_silent(31),
    "gap": lambda b: b.run(190, edit=lambda f: None).run(2),
    "current_returned": lambda b: (b.rig.resume("p1"), b.run(2)),
    "over_temperature": lambda b: b.run(5, edit=hot),
    "current_missing": lambda b: b.run(25, edit=lambda f: replace(f, current_a=math.nan)),
    "cell_count": lambda b: b.run(5, edit=lambda f: replace(f, voltages_v=f.voltages_v[:2])),
}


@pytest.mark.parametrize("cause", ABANDONS)
def test_the_charger_is_released_when_the_rest_is_abandoned(cause):
    bench = Bench().run(100, until="relax").run(10)
    ABANDONS[cause](bench)
    assert bench.outcomes == [cause]
    assert bench.events(Resume)[0] == Resume("p1")
    assert not bench.rig.paused
    bench.rig.mode = "charge"
    bench.run(20)
    assert bench.events(Released) == [Released("p1")]
    assert bench.gauge.named("finish_rest") == []


@pytest.mark.parametrize("edit", [lambda f: replace(f, time_s=70.0), lambda f: replace(f, time_s=math.nan)])
def test_a_clock_that_stops_in_a_rest_does_not_hold_the_charger(edit):
    bench = Bench().run(100, until="relax")
    for _ in range(60):
        bench.run(1, edit=edit).take(bench.engine.silence(0.5))
    assert len(bench.outcomes) == 1
    assert not bench.rig.paused


def test_abandoned_rests_count_against_the_budget():
    bench = Bench(c_rate=0.2, pauses=9).run(100, until="relax").run(50)
    bench.rig.resume("p1")
    bench.run(2000, 2)
    assert bench.outcomes == ["current_returned", "completed"]
    assert bench.state.waiting_for == "budget_spent"


def test_a_passing_load_does_not_renew_the_budget_but_a_discharge_does():
    bench = Bench(pauses=9).run(600, 5)
    for load_s, pauses in ((100, 2), (900, 4)):
        bench.rig.mode = "discharge"
        bench.run(load_s, 5)
        bench.rig.mode = "charge"
        bench.engine.control("estimate")
        assert len(bench.run(600, 5).pauses) == pauses


def test_an_abort_before_the_stop_is_not_confirmed_by_a_current_that_may_yet_stop():
    bench = Bench()
    bench.obeys = False
    bench.run(100, until="pausing").take(bench.engine.control("abort"))
    assert bench.run(20).events(Released) == []
    bench.rig.mode = "rest"  # the pause takes effect late, and the resume was lost
    assert len(bench.run(30).events(Resume)) > 1


def stranded(**options):
    bench = Bench(**options).run(400, until="resume")
    bench.rig.mode = "rest"
    return bench


def test_an_unanswered_resume_is_repeated_and_alarmed_until_a_person_dismisses_it():
    bench = stranded().run(110, 5)
    assert bench.state.faults == ()
    bench.run(20, 5)
    assert (bench.state.phase, bench.state.faults) == ("fault", ("charger_not_resumed",))
    bench.run(1500, 10).run(3 * 3600, 60)
    sent_s = np.array(bench.times(Resume))
    assert np.diff(sent_s)[:6] == pytest.approx([10, 20, 40, 80, 160, 300], abs=10)
    assert bench.plant.time_s - sent_s[-1] <= 300
    assert (bench.events(Released), bench.state.faults) == ([], ("charger_not_resumed",))
    bench.take(bench.engine.control("abort"))
    assert (bench.run(900, 60).state.faults, len(bench.times(Resume))) == ((), len(sent_s))


def test_a_channel_that_died_near_full_does_not_silence_the_alarm():
    bench = Bench(soc=0.93, pauses=0).run(600, 10)
    assert bench.state.voltages_v[1] > 4.15

    def dead(frame):
        return with_cell(frame, 1, np.nan)

    bench.rig.mode, bench.rig.empty_soc = "discharge", 0.5
    bench.run(3600, 20, dead)
    bench.gauge.pauses, bench.rig.mode = 1, "charge"
    bench.run(900, 10, dead, until="relax").rig.mode = "rest"
    assert "charger_not_resumed" in bench.run(600, 10, dead).state.faults


def test_the_alarm_clears_when_the_current_returns():
    bench = stranded().run(200, 5)
    bench.rig.mode = "charge"
    assert (bench.run(10, 5).state.faults, bench.state.phase) == ((), "track")


def test_a_charge_that_had_finished_raises_no_alarm():
    bench = stranded(soc=0.95, c_rate=0.2).run(2000, 10)
    assert (bench.raised, bench.events(Released)) == ({}, [Released("p1")])


def test_resumes_go_on_in_silence_and_quicken_when_telemetry_returns():
    bench = stranded()
    bench.be_silent(1000)
    sent = len(bench.events(Resume))
    assert sent == 8
    assert bench.state.faults == ("telemetry_silent", "charger_not_resumed")
    assert (len(bench.run(45, 5).events(Resume)), bench.events(Released)) == (sent + 2, [])


def test_silence_ends_the_data_once_as_the_end_of_a_file_does():
    bench = Bench(pauses=0).run(100)
    for times in (1, 2):
        bench.be_silent(100)
        assert len(bench.run(20).gauge.named("catch_up")) == times


@pytest.mark.parametrize(
    ("method", "other_a", "outcome"),
    [
        ("fused", -0.5, "completed"),
        ("fused", 0.6, "completed"),
        ("single", -0.8, "completed"),
        ("single", -4.0, "load"),
        ("single", 0.7, "current_remained"),
    ],
)
def test_a_pause_in_which_current_goes_on_flowing_is_taken_once(method, other_a, outcome):
    bench = Bench(gauge=GaugeSettings(method))
    for _ in range(300):
        bench.plant.step(other_a if bench.rig.paused else FULL_A, 5.0)
        bench.send(bench.plant.read())
    assert (bench.outcomes, bench.events(Released), bench.raised) == ([outcome], [Released("p1")], {})
    if outcome == "completed":
        assert 115 <= bench.times(Resume)[0] - bench.times(Pause)[0] <= 180


def test_only_the_first_pause_and_one_that_is_asked_for_are_wanted_whatever_the_gain():
    bench = Bench(c_rate=0.1, estimate_max_age_s=1)
    bench.gauge.advise_pause = lambda _, wanted_anyway: PauseAdvice(wanted_anyway, "no_gain")
    assert (bench.run(600, 5).outcomes, bench.state.waiting_for) == (["completed"], "no_gain")
    asked_s = bench.plant.time_s
    bench.engine.control("estimate")
    assert (bench.run(600, 5).outcomes, bench.times(Pause)[1]) == (["completed"] * 2, asked_s + 5)
    bench.engine.control("estimate")
    assert bench.run(10, 5).state.waiting_for == "budget_spent"


def test_a_resume_at_a_much_lower_current_is_noticed():
    bench = Bench().run(400, until="resume")
    bench.rig.charge_a = 0.3
    assert bench.run(300, 5).state.faults == ("resume_current_low",)
    bench.rig.charge_a = FULL_A
    assert bench.run(10, 5).state.faults == ()


def test_a_pause_that_could_not_be_sent_needs_no_resume_and_is_tried_again():
    bench, port = Bench(), Mock()
    machine = PauseMachine(port)
    bench.engine = Engine(bench.profile, 4, gauge=bench.gauge, pause=machine)
    bench.run(100, until="pausing")
    machine.abandon("store_failed")
    assert bench.engine.follow_pause()[:2] == [PauseEnded("p1", "store_failed", sent=False), Released("p1")]
    assert [call[0] for call in port.method_calls] == ["store", "forget"]
    assert bench.state.waiting_for == "store_failed"
    assert bench.run(55).state.waiting_for == "retry_delay"
    bench.run(10, until="pausing")


def test_a_pause_found_after_a_restart_is_resumed_and_confirmed():
    bench = Bench()
    bench.rig.pause("old", 1e9)
    bench.obeys = False
    assert Resume("old") in adopt_pause(bench.engine, "old")
    bench.obeys = True
    assert bench.run(5).events(Released) == []
    assert bench.run(15).events(Released) == [Released("old")]


@pytest.mark.parametrize(
    ("reason", "arrange"),
    [
        ("disabled", lambda engine: engine.control("disable")),
        ("not_owner", lambda engine: engine.inhibit("not_owner")),
        ("shutdown", lambda engine: engine.shutdown()),
        ("aborted", lambda engine: engine.control("abort")),
    ],
)
def test_no_pause_starts_when_forbidden(reason, arrange):
    bench = Bench().run(10)
    arrange(bench.engine)
    assert (bench.run(300, 5).pauses, bench.state.waiting_for) == ([], reason)


@pytest.mark.parametrize(
    ("max_age_s", "action", "pauses"),
    [(1e6, None, 1), (2000, None, 2), (1e6, "estimate", 2), (1e6, "reset", 2)],
)
def test_the_next_charge_is_paused_only_if_an_estimate_is_due(max_age_s, action, pauses):
    bench = Bench(estimate_max_age_s=max_age_s).run(300, 5)
    bench.rig.mode = "discharge"
    bench.run(600, 10)
    bench.rig.mode = "rest"
    bench.run(2000, 20)
    if action:
        bench.engine.control(action, [2])
    bench.rig.mode = "charge"
    assert len(bench.run(400, 5).pauses) == pauses
    assert not bench.state.estimate_due


@pytest.mark.parametrize("can_pause", [True, False])
def test_a_replay_tells_the_gauge_exactly_what_the_live_run_did(can_pause):
    live = Bench(pauses=2).run(900)
    gauge = ScriptedGauge(4, pauses=9)
    drive(Engine(live.profile, 4, replace(live.settings, can_pause=can_pause), gauge=gauge), live.frames)
    assert gauge.calls == live.gauge.calls
    np.testing.assert_array_equal([sample.voltages_v for sample in gauge.samples], live.seen_v)


@pytest.mark.parametrize(
    ("rest_s", "period_s", "used"),
    [(119, 1, 1), (100, 1, 0), (90, 30, 1), (60, 30, 0), (120, 60, 1), (900, 300, 1)],
)
def test_an_uncommanded_rest_counts_even_a_sample_short(rest_s, period_s, used):
    bench = Bench(can_pause=False, c_rate=0.05).run(900, period_s)
    bench.rig.pause("theirs", rest_s)
    bench.run(rest_s + 3 * period_s, period_s)
    assert len(bench.events(Estimated)) == used
    for _, seen, start_s in bench.gauge.named("finish_rest"):
        assert {s.current_a for s in bench.gauge.samples[:seen] if s.time_s > start_s} == {0.0}


def test_an_inhibition_that_has_ended_is_not_given_as_the_reason():
    bench = Bench()
    bench.engine.inhibit("broker_down")
    assert bench.run(5).state.waiting_for == "broker_down"
    bench.engine.inhibit(None)
    assert bench.state.waiting_for == "no_telemetry"
    assert bench.run(1).state.waiting_for == "unsteady_current"
