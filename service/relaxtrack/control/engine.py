"""One pack's engine: frames in, events out. It does no I/O and reads no clock."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from relaxtrack.control.activity import RUNNING, USED, Activity, find_turns
from relaxtrack.control.budget import Schedule
from relaxtrack.control.cells import CellMachines
from relaxtrack.control.events import (
    Action,
    Dropped,
    Estimated,
    Event,
    Frame,
    Frames,
    PackState,
    PhaseChanged,
)
from relaxtrack.control.faults import FaultBoard
from relaxtrack.control.feed import GaugeFeed
from relaxtrack.control.pause import PauseMachine
from relaxtrack.control.scheduler import PauseScheduler
from relaxtrack.control.settings import EngineSettings
from relaxtrack.control.snapshot import VERSION, check_identity, read_snapshot
from relaxtrack.control.stopwatch import Stopwatch
from relaxtrack.estimation.gauges import make_gauge
from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.summary import summarize
from relaxtrack.estimation.types import OK, Estimate, Evidence, Floats, Gauge, Sample
from relaxtrack.screening.clock import Clock, Tick
from relaxtrack.screening.current import REST
from relaxtrack.screening.expectation import expect
from relaxtrack.screening.screen import FrameScreen, ScreenedRun
from relaxtrack.screening.survey import Survey

DEFAULT_SETTINGS = EngineSettings()
LEAST_RUN = 8  # fewer rows are quicker one by one


class Engine:
    def __init__(
        self,
        profile: Profile,
        cells: int,
        settings: EngineSettings = DEFAULT_SETTINGS,
        *,
        id_prefix: str = "p",
        gauge: Gauge | None = None,
        pause: PauseMachine | None = None,  # the service's own, which outlives any engine
    ) -> None:
        self._profile, self._count, self.settings = profile, cells, settings
        self._expected = expect(profile, settings)
        self._gauge = make_gauge(profile, cells, settings.gauge) if gauge is None else gauge
        self._feed = GaugeFeed(self._gauge)
        self._clock = Clock(cells)
        self._stopwatch = Stopwatch(settings.silence_s)
        self._board = FaultBoard(cells)
        self._screen = FrameScreen(cells, self._expected, settings, self._clock, self._board)
        self._cells = CellMachines(cells, self._feed)
        self._activity = Activity(self._cells, self._expected, settings.gauge, self._screen.flow)
        self._schedule = Schedule(settings, self._expected.capacity_as)
        self._pause = pause or PauseMachine()
        parts = (self._activity, self._schedule, self._screen.voltages, self._cells, self._board, self._feed)
        self._scheduler = PauseScheduler(settings, self._pause, *parts, id_prefix)
        self._announced = "idle"

    @property
    def work_due(self) -> bool:
        return self._cells.solving or self._feed.work_due

    @property
    def soh(self) -> Floats:
        """As a snapshot would hold it. `work` may refine it without reporting an estimate."""
        return self._gauge.belief().soh

    @property
    def sender_s(self) -> float:
        """The latest frame's time, which a snapshot keeps; NaN before the first."""
        return self._clock.sender_s

    @property
    def charges_seen(self) -> int:
        return self._activity.charges

    @property
    def rests_used(self) -> int:
        return self._activity.rests_used

    def step(self, frame: Frame) -> list[Event]:
        events = self.work() if self.work_due else []
        resting = self._activity.flow is REST and abs(frame.current_a) <= self._activity.rest_a
        ticks = self._clock.admit(frame, resting, events)
        if not ticks:
            self._stopwatch.unusable_frame()
            if Dropped("clock_stuck") in events:
                self._board.see("clock_stuck")
        for tick in ticks:
            self._take(tick, events)
        self._review(events)
        if ticks:
            self._settle_cells()
            self._scheduler.consider(self._clock.now_s, self._clock.period_s)
            self._scheduler.follow(events)
        return self._announce(events)

    def run(self, frames: Frames) -> list[tuple[int, Event]]:
        """Exactly as `step` for each frame, with `work` whenever it is due. Each event comes with its row.

        It is several times quicker while no pause can be asked for, and best at a few thousand rows a call.
        """
        found: list[tuple[int, Event]] = []
        row, rows = 0, len(frames)
        survey = self._screen.survey(frames) if rows >= LEAST_RUN else None
        while row < rows:
            runs = survey and survey.ends[row] - row >= LEAST_RUN and self._may_run
            if survey and runs and (stop := self._take_run(survey, row, found)) > row:
                row = stop
                continue
            events = self.step(frames[row])
            if self.work_due:
                events += self.work()
            found += [(row, event) for event in events]
            row += 1
        return found

    def work(self) -> list[Event]:
        """The expensive sums. Call it when `work_due`, after acting on the events of `step`."""
        return self._work(self._clock.now_s)

    def finish(self) -> list[Event]:
        """The data has ended, as at the end of a file: draw what can be drawn from its last part."""
        events: list[Event] = []
        for tick in self._clock.flush(events):
            self._take(tick, events)
        for sample, sender_s in self._screen.flush():
            self._observe(sample, sender_s, self._activity.level_a)
        self._feed.call(self._gauge.catch_up)
        return self._conclude(events) + self.work()

    def evidence(self) -> Evidence | None:
        return self._gauge.evidence()

    def control(self, action: Action, cells: Sequence[int] = ()) -> list[Event]:
        """`cells`, numbered from 1, are those to reset; none means all."""
        if action == "estimate":
            self._schedule.request()
        elif action == "abort":
            self._pause.dismiss()
            self._pause.abandon("aborted")
            self._schedule.abort(self._activity.in_charge)
        elif action == "reset":
            self._reset(cells)
        else:
            self._schedule.state.enabled = action == "enable"
            self._pause.disabled = action == "disable"
            if action == "disable":
                self._pause.abandon("disabled")
        return self._conclude([])

    def silence(self, silent_s: float) -> list[Event]:
        """Call it about once a second with the time since the last frame, on a clock that cannot step."""
        was_silent = self._stopwatch.silent
        passed_s = self._stopwatch.check(silent_s, self._clock.period_s, self._pause.hold_left_s)
        if passed_s:
            self._clock.silent_s += passed_s
            self._board.see("telemetry_silent")
            self._pause.wait_blind(passed_s, "telemetry_silent")
            # As at the end of a file: a test to cut-off may take the monitor down with it.
            if not was_silent and self._feed.has_new_readings:
                self._feed.call(self._gauge.catch_up)
        return self._conclude([])

    def follow_pause(self) -> list[Event]:
        """After the pause machine has been told something directly."""
        return self._conclude([])

    def shutdown(self) -> list[Event]:
        self._scheduler.inhibit("shutdown")
        self._pause.abandon("shutdown")
        return self._conclude([])

    def inhibit(self, reason: str | None) -> None:
        """While a reason is set no pause starts."""
        self._scheduler.inhibit(reason)

    def state(self) -> PackState:
        belief, now_s = self._board.censor(self._gauge.belief(), self._cells.hidden), self._clock.now_s
        if self._board.distrusted:
            unknown = np.full(self._count, np.nan)
            belief = belief.with_soc(unknown, unknown)
        return PackState(
            time_s=self._clock.sender_s if self._clock.running else math.nan,
            phase=self._phase,
            enabled=self._schedule.state.enabled,
            current_a=self._screen.current_a,
            waiting_for=self._scheduler.waiting_for,
            faults=self._board.active,
            estimate_age_s=self._schedule.age_s(now_s + self._clock.silent_s),
            estimate_due=self._schedule.due(now_s),
            cell_phases=self._cells.phases,
            cell_faults=self._board.cell_reasons,
            voltages_v=self._screen.voltages.believed_v,
            belief=belief,
            summary=summarize(belief, self._profile.capacity_ah, self._clock.sender_s),
        )

    def snapshot(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            **self._identity(),
            "clock": self._clock.snapshot(),
            "zero_a": self._activity.zero_a,
            "pause_id": self._pause.record.id if self._pause.open else None,
            "schedule": self._schedule.snapshot(self._pause.committed_s),
            "gauge": self._gauge.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any], away_s: float = 0.0) -> None:
        """For a new engine. ValueError if it does not fit; even then a disabled pack stays disabled.

        `away_s` is the time since its last reading, as far as the host knows.
        """
        saved = read_snapshot(snapshot)
        self._schedule.state.enabled = saved.schedule.enabled
        check_identity(snapshot, self._identity())
        try:
            self._gauge.restore(saved.gauge)
        except (KeyError, TypeError, IndexError) as error:
            raise ValueError(f"the stored state cannot be read: {error!r}") from error
        self._clock.restore(saved.clock.now_s, saved.clock.sender_s, away_s)
        self._stopwatch.restart(saved.clock.now_s)
        self._schedule.state, self._scheduler.booked = saved.schedule, saved.pause_id
        self._activity.zero_a = saved.zero_a
        self._cells.learn(np.isfinite(self._gauge.belief().soh), True)
        self._settle_cells()
        self._announce([])

    def _identity(self) -> dict[str, Any]:
        return {
            "cells": self._count,
            "method": self.settings.gauge.method,
            "capacity_ah": self._profile.capacity_ah,
            "profile": self._profile.fingerprint,
        }

    def _take(self, tick: Tick, events: list[Event]) -> None:
        self._board.now_s, self._board.period_s = tick.time_s, self._clock.period_s
        samples = self._screen.admit(tick, events)
        if tick.assumed_s:
            self._schedule.discount(tick.assumed_s)
        for sample, sender_s in samples:
            self._observe(sample, sender_s, self._activity.level_a)
        if not samples and (passed_s := self._stopwatch.blind(tick.time_s, self._clock.period_s)):
            self._pause.wait_blind(passed_s, "bad_telemetry")

    @property
    def _may_run(self) -> bool:
        waiting = self.work_due or self._stopwatch.silent or self._board.distrusted != self._feed.muted
        return not waiting and self._scheduler.stands_by and self._screen.may_run

    def _take_run(self, survey: Survey, start: int, found: list[tuple[int, Event]]) -> int:
        """Returns the first row not taken. Screening goes ahead, as far as a fault that has an effect."""
        happened: list[tuple[int, Event]] = []

        def review(row: int) -> bool:
            events: list[Event] = []
            grave = self._board.look(events)
            happened.extend((row, event) for event in events)
            return not grave

        if (run := self._screen.admit_run(survey, start, review)) is None:
            return start
        happened += [(start + row, event) for row, event in self._follow_run(run)]
        found += sorted(happened, key=operator.itemgetter(0))
        return start + len(run.samples)

    def _follow_run(self, run: ScreenedRun) -> Iterator[tuple[int, Event]]:
        samples, times_s, last = run.samples, run.samples.time_s, len(run.samples) - 1
        self._feed.begin_run(samples, run.sender_s)
        for turn, end in pairwise(find_turns(samples)):
            row = turn
            while row < end:
                events: list[Event] = []
                quiet = turn < row < last and self._cells.settled
                if quiet and (stop := self._activity.quiet_until(times_s, row, min(end, last))) > row:
                    row = self._pass_over(run, row, stop) - 1
                else:
                    self._observe(samples[row], run.sender_s[row], run.levels_a[row])
                    if row == last:
                        self._review(events)
                        self._scheduler.consider(self._clock.now_s, self._clock.period_s)
                    self._settle_cells()
                    self._announce(events)
                if self.work_due:
                    events += self._work(times_s[row])
                for event in events:
                    yield row, event
                row += 1

    def _pass_over(self, run: ScreenedRun, start: int, stop: int) -> int:
        """Rows at which the machines decide nothing. Returns the first not taken, as a fit may fall due."""
        stop = self._feed.observe_until(stop)
        times_s = run.samples.time_s[start:stop]
        steps_s = map(operator.sub, times_s, run.samples.time_s[start - 1 : stop])
        self._stopwatch.pass_over(times_s)
        self._activity.pass_over(run.samples, run.levels_a, start, stop)
        rows = zip(times_s, steps_s, run.samples.current_a[start:stop], strict=True)
        self._schedule.follow(self._activity, rows, pausing=False)
        return stop

    def _work(self, now_s: float) -> list[Event]:
        estimates = self._feed.work()
        trusted = not self._board.distrusted
        events: list[Event] = [Estimated(self._record(each, now_s)) for each in estimates if trusted]
        if self._cells.solving:
            self._cells.solved()
        elif events:
            self._settle_cells()
        return self._announce(events)

    def _observe(self, sample: Sample, sender_s: float, level_a: float) -> None:
        if self._stopwatch.silent:
            self._board.clear("telemetry_silent")
        passed_s = self._stopwatch.sample(sample.time_s)
        if self._board.distrusted != self._feed.muted:
            self._activity.end_charge()
            self._feed.muted = self._board.distrusted
            sample = replace(sample, after_gap=True)
        self._activity.observe(sample, sender_s, level_a)
        self._scheduler.observe(passed_s, sample.after_gap, self._expected.full_v)

    def _review(self, events: list[Event]) -> None:
        board = self._board
        if board.review(events):
            self._cells.lose(board.lost_cells)
        if board.bar:
            self._pause.abandon(board.bar)
        self._scheduler.follow(events)

    @property
    def _phase(self) -> str:
        """The pack's: the pause machine's while a pause is open, and otherwise what its cells come to."""
        if self._pause.open:
            return "pausing" if self._pause.phase == "storing" else self._pause.phase
        if self._activity.charging and not self._cells.any_measured:
            return "cc_charging"
        return "track" if self._cells.any_known else "idle"

    def _settle_cells(self) -> None:
        activity = self._activity
        resuming = self._pause.phase == "resume" and activity.rest is USED
        self._cells.settle(activity.charging, activity.rest is RUNNING, resuming)

    def _record(self, estimate: Estimate, now_s: float) -> Estimate:
        estimate = self._board.censor(estimate, self._cells.hidden)
        good = np.array([status == OK for status in estimate.status])
        self._cells.learn(good, True)
        # Most cells: one that can never be estimated must not cost every charge a pause.
        if good.any() and 2 * good.sum() >= (~self._board.lost_cells).sum():
            with_rest = self._schedule.has_paused(self._activity) or estimate.trigger == "deep_cycle"
            self._schedule.estimated(now_s, with_rest)
        return estimate

    def _reset(self, numbers: Sequence[int]) -> None:
        chosen = np.full(self._count, not numbers)
        chosen[[number - 1 for number in numbers if 1 <= number <= self._count]] = True
        if chosen.any():
            self._gauge.reset_cells(chosen)
            self._screen.voltages.forget(chosen)
            self._cells.learn(chosen, False)
            self._schedule.request()

    def _conclude(self, events: list[Event]) -> list[Event]:
        self._review(events)
        self._settle_cells()
        return self._announce(events)

    def _announce(self, events: list[Event]) -> list[Event]:
        if self._cells.refresh() or self._phase != self._announced:
            self._announced = self._phase
            events.append(PhaseChanged(self._announced))
        return events
