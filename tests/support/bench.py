"""An engine wired to a simulated string, with a gauge that does as it is told and notes every call."""

from dataclasses import dataclass, replace

import numpy as np

from relaxtrack.control.engine import Engine
from relaxtrack.control.events import FaultChanged, Pause, PauseEnded
from relaxtrack.control.pause import PauseRecord
from relaxtrack.control.settings import EngineSettings
from relaxtrack.estimation.types import OK, Belief, Estimate, PauseAdvice
from relaxtrack.lab.simulation.plant import MONITOR, Plant, PlantCell
from relaxtrack.lab.simulation.rig import Rig

NMC = ([0, 0.05, 0.15, 0.5, 0.7, 0.95, 1], [3.0, 3.4, 3.53, 3.72, 3.9, 4.14, 4.2])
LFP = ([0, 0.05, 0.15, 0.35, 0.6, 0.7, 0.95, 1], [2.5, 3.1, 3.22, 3.29, 3.292, 3.33, 3.335, 3.6])


@dataclass(frozen=True)
class SketchProfile:
    """The part of a profile that the engine itself reads."""

    families = ()
    capacity_ah: float = 2.2
    curve: tuple = NMC
    fingerprint: str = "sketch"

    @property
    def resistance_ohm(self):
        return 0.09 / self.capacity_ah

    @property
    def min_v(self):
        return self.curve[1][0]

    @property
    def max_v(self):
        return self.curve[1][-1]

    def ocv_v(self, soc, soh):
        return np.interp(soc, *self.curve)


class ScriptedGauge:
    """Wants `pauses` rests a charge, and answers 0.9 for every cell after each."""

    def __init__(self, cells, pauses=1, status=None):
        self.pauses, self.status = pauses, status or (OK,) * cells
        self.samples, self.calls, self.work_due = [], [], False
        self.soh = np.full(cells, np.nan)

    def observe(self, sample):
        assert not self.work_due
        assert not self.samples or sample.time_s > self.samples[-1].time_s
        self.samples.append(sample)

    def _note(self, name, *values):
        self.calls.append((name, len(self.samples), *values))

    def named(self, name):
        return [call for call in self.calls if call[0] == name]

    def begin_charge(self):
        self._note("begin_charge")

    def finish_rest(self, start_s):
        self._note("finish_rest", start_s)
        self.work_due = True

    def end_charge(self):
        self._note("end_charge")

    def advise_pause(self, rests_taken, wanted_anyway):
        return PauseAdvice(True, OK) if rests_taken < self.pauses else PauseAdvice(False, "enough_rests")

    def work(self):
        self.work_due = False
        self.soh = np.where(np.array(self.status) == OK, 0.9, np.nan)
        return Estimate(self.samples[-1].time_s, "fused", "rest", *[self.soh] * 9, self.status)

    def catch_up(self):
        self._note("catch_up")

    def evidence(self):
        return None

    def belief(self):
        return Belief(*[self.soh] * 5, self.status)

    def reset_cells(self, cells):
        self.soh = np.where(cells, np.nan, self.soh)

    def snapshot(self):
        return {"known": np.isfinite(self.soh).tolist()}

    def restore(self, snapshot):
        self.soh = np.where(snapshot["known"], 0.9, np.nan)


def drive(engine, frames):
    events = []
    for frame in frames:
        events += engine.step(frame)
        if engine.work_due:
            events += engine.work()
    return events


def with_cell(frame, cell, value=None, shift=0.0):
    """The frame with one reading (counted from 0) replaced or shifted."""
    voltages = frame.voltages_v.copy()
    voltages[cell] = (voltages[cell] if value is None else value) + shift
    return replace(frame, voltages_v=voltages)


def adopt_pause(engine, pause_id):
    """As the service does for one that an earlier run left open."""
    engine._pause.adopt(PauseRecord(pause_id), 0.0)
    return engine.follow_pause()


class Bench:
    def __init__(
        self, cells=4, *, c_rate=0.5, soc=0.3, pauses=1, sensor=MONITOR, profile=None, status=None, **settings
    ):
        self.profile, self.settings = profile or SketchProfile(), EngineSettings(**settings)
        model = PlantCell.typical(self.profile.ocv_v, self.profile.capacity_ah)
        self.plant = Plant(model, np.linspace(0.98, 0.85, cells), soc, sensor=sensor)
        self.rig = Rig(self.plant, c_rate, cutoff_c=min(0.05, c_rate / 2))
        self.gauge = ScriptedGauge(cells, pauses, status)
        self.engine = Engine(self.profile, cells, self.settings, gauge=self.gauge)
        self.log, self.frames, self.obeys, self.paused_s = [], [], True, 0.0

    def take(self, events):
        self.log += [(self.plant.time_s, event) for event in events]
        if self.obeys:
            self.rig.obey(events)
        return events

    def send(self, frame):
        self.frames.append(frame)
        self.take(self.engine.step(frame))
        if self.engine.work_due:
            self.take(self.engine.work())

    def run(self, duration_s, dt_s=1.0, edit=None, until=None):
        """`edit` may change each frame, or lose it by returning None; `until` is a pack phase."""
        for _ in range(round(duration_s / dt_s)):
            self.paused_s += dt_s * self.rig.paused
            frame = self.rig.step(dt_s)
            if (frame := edit(frame) if edit else frame) is not None:
                self.send(frame)
            if until and self.state.phase == until:
                return self
        assert until is None, f"never reached {until}"
        return self

    def be_silent(self, duration_s):
        for second in range(1, duration_s + 1):
            self.rig.step(1.0)
            self.take(self.engine.silence(second))

    def restart(self, snapshot, away_s=0.0):
        self.gauge = ScriptedGauge(len(self.gauge.status), self.gauge.pauses)
        self.engine = Engine(self.profile, len(self.gauge.status), self.settings, gauge=self.gauge)
        self.engine.restore(snapshot, away_s)

    def events(self, kind):
        return [event for _, event in self.log if isinstance(event, kind)]

    def times(self, kind):
        return [time_s for time_s, event in self.log if isinstance(event, kind)]

    @property
    def state(self):
        return self.engine.state()

    @property
    def pauses(self):
        return self.events(Pause)

    @property
    def outcomes(self):
        return [event.outcome for event in self.events(PauseEnded)]

    @property
    def raised(self):
        """Every fault that was raised, with the cells that last had it."""
        return {event.reason: event.cells for event in self.events(FaultChanged) if event.active}

    @property
    def seen_v(self):
        return np.array([sample.voltages_v for sample in self.gauge.samples])
