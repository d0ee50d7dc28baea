"""The engine with its real gauges, under arbitrary telemetry and control messages."""

import copy
import functools
import json
import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from relaxtrack.control.engine import Engine
from relaxtrack.control.events import Estimated, Frame, Pause, PauseEnded, Released, Resume
from relaxtrack.control.settings import PAUSE_BUDGET_S, EngineSettings
from relaxtrack.estimation.types import GaugeSettings
from relaxtrack.lab.simulation.plant import Plant, PlantCell
from relaxtrack.lab.simulation.rig import Rig
from relaxtrack.storage.profiles import load_profile
from relaxtrack.wire.payloads import estimate_payload, state_payload
from tests.support.bench import ScriptedGauge, SketchProfile, adopt_pause, drive

CELLS, PERIOD_S = 3, 5.0
SILENCE_S = 30.0
PROFILE = load_profile("nmc532", 2.2)

EXTREMES = [math.nan, math.inf, -math.inf, 1e308, -1e308, 5e-324, 0.0, 65535.0]
numbers = st.one_of(st.sampled_from(EXTREMES), st.floats(-6, 6), st.floats(3, 4.3), st.floats())
arrays = st.one_of(st.lists(numbers, min_size=CELLS, max_size=CELLS), st.lists(numbers, max_size=5))
flags = st.lists(st.booleans(), min_size=CELLS - 1, max_size=CELLS)
damage = st.fixed_dictionaries(
    {},
    optional={
        "time_s": numbers,
        "current_a": numbers,
        "voltages_v": arrays.map(np.array),
        "temperatures_c": arrays.map(np.array),
        "ages_s": arrays.map(np.array),
        "balancing": flags.map(np.array),
    },
)


def new_engine(method):
    if method == "greedy":  # asks for pauses without end, so that only the budget stops it
        return Engine(PROFILE, CELLS, gauge=ScriptedGauge(CELLS, pauses=99))
    return Engine(PROFILE, CELLS, EngineSettings(GaugeSettings(method)))


def new_rig():
    model = PlantCell.typical(PROFILE.ocv_v, PROFILE.capacity_ah, PROFILE.resistance_ohm)
    return Rig(Plant(model, [0.95, 0.9, 0.85], 0.25))


@functools.cache
def at_deciding_pause(method):
    engine, rig, rested_s = new_engine(method), new_rig(), 0.0
    for frame in rig.run("charge", dt_s=PERIOD_S):
        events = drive(engine, [frame])
        if any(isinstance(event, Pause) for event in events) and rested_s >= (120 if method == "dr" else 0):
            return engine, rig, events, rested_s
        rig.obey(events)
        rested_s += PERIOD_S * rig.paused
    pytest.fail("a whole charge went by with no pause")


class Abused(RuleBasedStateMachine):
    """The plant's clock is the wall clock. Its charger latches, so only a resume ends a pause."""

    def __init__(self, method, totals):
        super().__init__()
        self.method, self.totals = method, totals
        self.engine, self.rig = new_engine(method), new_rig()
        self.held, self.open = {}, set()  # deadlines of pauses not resumed; those not released
        self.obeys, self.skew_s, self.heard_s = True, 0.0, 0.0
        self.rested_s, self.slack_s = 0.0, 0.0

    @initialize(frames=st.sampled_from([3, 0, 1, 20, 30, None]))
    def start(self, frames):
        """Most runs begin at the pause that will give an estimate, or a little after it."""
        if frames is not None:
            self.engine, self.rig, events, self.rested_s = copy.deepcopy(
                at_deciding_pause(self.method), {id(PROFILE): PROFILE}
            )
            self.heard_s = self.rig.plant.time_s
            self.take(events)
            self.run(frames)

    def take(self, events):
        for event in events:
            if isinstance(event, Pause):
                assert not self.open
                assert 0 < event.lease_s <= 60 + PAUSE_BUDGET_S
                self.held[event.id] = self.rig.plant.time_s + event.lease_s + 2 * SILENCE_S
                self.open.add(event.id)
                self.totals["pauses"] += 1
                if self.obeys:
                    self.rig.pause(event.id, math.inf)
            elif isinstance(event, Resume):
                assert event.id in self.open
                self.held.pop(event.id, None)
                self.rig.resume(event.id)
            elif isinstance(event, Released):
                assert event.id not in self.held
                self.open.remove(event.id)
            elif isinstance(event, PauseEnded):
                self.totals[event.outcome] += 1
            elif isinstance(event, Estimated):
                self.totals["estimates"] += 1
                payload = estimate_payload(event.estimate)
                json.dumps(payload, allow_nan=False)
                for status, soh in zip(payload["cells"]["status"], payload["cells"]["soh"], strict=True):
                    assert (status == "ok") == (soh is not None)
        if self.engine.work_due:
            self.take(self.engine.work())

    def tick(self, changes=None, lost=False):
        self.rested_s += PERIOD_S * self.rig.paused
        # The engine cannot be held to time that it was lied to about.
        self.slack_s += PERIOD_S * (self.rig.paused and bool(changes or lost))
        frame = self.rig.step(PERIOD_S)
        now_s = self.rig.plant.time_s
        if not lost:
            self.heard_s = now_s
            self.take(self.engine.step(replace(frame, **{"time_s": now_s + self.skew_s, **(changes or {})})))
        for second in range(round(PERIOD_S)):
            self.take(self.engine.silence(now_s - self.heard_s + second))
        assert all(now_s <= deadline_s for deadline_s in self.held.values())
        assert self.rested_s <= PAUSE_BUDGET_S + self.slack_s

    @rule(frames=st.sampled_from([1, 5, 30, 70]))
    def run(self, frames):
        for _ in range(frames):
            self.tick()

    @rule(changes=damage, frames=st.sampled_from([1, 4, 15]))
    def corrupt(self, changes, frames):
        self.forget_budget_if(bool({"time_s", "current_a"} & changes.keys()))
        for _ in range(frames):
            self.tick(changes)

    @rule(frames=st.sampled_from([1, 8, 50]))
    def lose(self, frames):
        for _ in range(frames):
            self.tick(lost=True)

    @rule(by_s=st.sampled_from([-1e9, -500, -8, 40, 700, 1e6, 1e10]))
    def set_clock(self, by_s):
        self.skew_s += by_s
        self.slack_s += 3 * PERIOD_S
        self.forget_budget_if(abs(by_s) > 600)

    @rule(mode=st.sampled_from(["charge", "charge", "rest", "discharge"]), obeys=st.booleans())
    def operate(self, mode, obeys):
        self.rig.mode, self.obeys = mode, obeys
        self.forget_budget_if(mode != "charge")

    @rule(
        action=st.sampled_from(["estimate", "abort", "disable", "enable", "reset"]),
        cells=st.lists(st.integers(-1, 5), max_size=2),
    )
    def control(self, action, cells):
        self.take(self.engine.control(action, cells))

    @rule()
    def crash(self):
        snapshot = json.loads(json.dumps(self.engine.snapshot(), allow_nan=False))
        self.engine = new_engine(self.method)
        self.engine.restore(snapshot)
        for pause_id in sorted(self.open):
            self.take(adopt_pause(self.engine, pause_id))

    def forget_budget_if(self, may_begin_a_new_charge):
        if may_begin_a_new_charge:
            self.slack_s += PAUSE_BUDGET_S

    @invariant()
    def publishes_no_nan(self):
        json.dumps(state_payload(self.engine.state()), allow_nan=False)

    def teardown(self):
        self.take(self.engine.shutdown())
        assert not self.held


@pytest.mark.parametrize("method", ["fused", "single", "dr", "greedy"])
def test_no_exception_no_nan_no_stranded_charger_and_the_budget_kept(method):
    totals = Counter()
    run_state_machine_as_test(
        lambda: Abused(method, totals),
        settings=settings(max_examples=20, stateful_step_count=15, suppress_health_check=list(HealthCheck)),
    )
    assert totals["completed"] and totals["estimates"], "the runs never reached what they are meant to test"


@given(st.lists(st.tuples(st.floats(0, 100), damage), max_size=30))
def test_no_frame_at_all_raises_or_lets_a_wild_number_through(steps):
    gauge, time_s = ScriptedGauge(CELLS), 0.0
    engine = Engine(SketchProfile(), CELLS, gauge=gauge)
    for step_s, changes in steps:
        time_s += step_s
        drive(engine, [replace(Frame(time_s, 1.0, np.full(CELLS, 3.7)), **changes)])
    for sample in gauge.samples:
        assert math.isfinite(sample.time_s) and abs(sample.current_a) <= 44
        assert not (np.abs(sample.voltages_v - 2.7) > 2.2).any()
        assert sample.temperatures_c is None or (np.abs(sample.temperatures_c) < 150).all()
        assert sample.ages_s is None or np.isfinite(sample.ages_s).all()
