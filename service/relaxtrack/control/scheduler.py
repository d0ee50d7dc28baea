"""Decides when to pause, or says why not, and books what each pause cost and showed."""

import math

import numpy as np

from relaxtrack.control.activity import Activity, Flow, Rest
from relaxtrack.control.budget import Schedule
from relaxtrack.control.cells import CellMachines, Work
from relaxtrack.control.events import CurrentStopped, Event, PauseEnded, Released
from relaxtrack.control.faults import FaultBoard
from relaxtrack.control.feed import GaugeFeed
from relaxtrack.control.pause import BACK_SHARE, Feedback, PauseMachine, PausePlan
from relaxtrack.control.settings import PAUSE_BUDGET_S, EngineSettings
from relaxtrack.screening.voltages import VoltageScreen

LOW_SHARE, RAMP_UP_S = 0.5, 180.0  # a charger that has not made up this much of the fall by then is held low
# A pause is of some use to fused at any time, so an owner's request need not wait on these.
BETTER_LATER = ("too_little_charge", "before_window", "already_measured")


class PauseScheduler:
    def __init__(
        self,
        settings: EngineSettings,
        machine: PauseMachine,
        activity: Activity,
        schedule: Schedule,
        voltages: VoltageScreen,
        cells: CellMachines,
        board: FaultBoard,
        feed: GaugeFeed,
        id_prefix: str,
    ) -> None:
        self.booked: str | None = None  # the latest pause that the schedule knows of
        self._settings, self._machine, self._activity, self._schedule = settings, machine, activity, schedule
        self._voltages, self._cells, self._board, self._feed = voltages, cells, board, feed
        self._id_prefix, self._rests_before = id_prefix, 0
        self._inhibited: str | None = None
        self._objected: str | None = "no_telemetry"
        self._ramping_s: float | None = None  # since the latest pause, until its current is back
        self._best_a = 0.0

    @property
    def waiting_for(self) -> str | None:
        return None if self._machine.open else self._standing_objection() or self._objected

    @property
    def stands_by(self) -> bool:
        """Whether it has no pause to follow, and no frame can make it start one."""
        barred = not (self._settings.can_pause and self._schedule.state.enabled) or bool(self._inhibited)
        return barred and not (self._machine.open or self._machine.events) and self._ramping_s is None

    def inhibit(self, reason: str | None) -> None:
        if self._objected and self._objected == self._inhibited:
            self._objected = "no_telemetry"  # the next frame says more
        self._inhibited = reason

    def observe(self, step_s: float, after_gap: bool, full_v: float) -> None:
        """After the activity has taken a sample."""
        activity = self._activity
        self._schedule.observe(activity, pausing=self._machine.open)
        if self._machine.open:
            feedback = Feedback(
                current_a=activity.current_a,
                charging=activity.flow is Flow.CHARGE and activity.rest is Rest.NONE,
                resting=activity.rest is not Rest.NONE,
                rested=activity.rests_used > self._rests_before,
                nearly_rested=activity.rest is Rest.RUNNING and activity.nearly_rested(),
                full=bool((self._voltages.believed_v[~self._board.lost_cells] > full_v).any()),
                after_gap=after_gap,
            )
            self._machine.observe(step_s, feedback)
        elif self._ramping_s is not None:
            self._watch_ramp(self._ramping_s + step_s * activity.charging)

    def consider(self, now_s: float, frame_period_s: float) -> None:
        if self._machine.open:
            return
        activity, schedule, settings = self._activity, self._schedule, self._settings
        self._objected = self._standing_objection() or self._idle_objection()
        if self._objected:
            return
        # Long enough for each cell to be read a few times, however seldom that is.
        period_s = max(frame_period_s, self._voltages.period_s)
        rest_s = max(settings.gauge.rest_s, float(math.ceil(activity.readings_wanted * period_s)))
        self._objected = self._objection(now_s, rest_s)
        if self._objected is None:
            schedule.state.pauses += 1
            self.booked, self._rests_before = f"{self._id_prefix}{schedule.state.pauses}", activity.rests_used
            plan = PausePlan(
                rest_s, settings.stop_timeout_s, schedule.left_s, settings.gauge.method != "fused"
            )
            self._machine.decide(self.booked, min(activity.level_a, activity.current_a), plan)

    def follow(self, events: list[Event]) -> None:
        """Takes the machine's events, and keeps the schedule and the faults in step with them."""
        machine, state = self._machine, self._schedule.state
        if not (machine.open or machine.events or "charger_not_resumed" in self._board.active):
            return
        if machine.open and machine.record.id != self.booked:  # adopted, and later than the snapshot
            state.spent_s += self._settings.gauge.rest_s
            self.booked = machine.record.id
            if (number := self.booked.removeprefix(self._id_prefix)).isdecimal():  # no id may come twice
                state.pauses = max(state.pauses, int(number[:12]))
        for event in machine.events:
            match event:
                case CurrentStopped():
                    self._board.clear("pause_ignored")
                case PauseEnded(_, outcome):
                    self._schedule.book(event, self._activity.time_s)
                    self._objected = self._objected if event.sent else outcome
                    if outcome == "not_obeyed":
                        self._board.see("pause_ignored")
                case Released() if self._activity.charging:
                    self._ramping_s = self._best_a = 0.0
        if self._board.hold("charger_not_resumed", machine.phase == "fault") or machine.events:
            events += machine.events
            machine.events.clear()
            self._board.review(events)

    def _watch_ramp(self, ramping_s: float) -> None:
        """What another source supplied during the pause does not count."""
        record, activity = self._machine.record, self._activity
        others_a = max(record.stopped_a or 0.0, 0.0)
        self._best_a, fall_a = max(self._best_a, activity.current_a - others_a), record.before_a - others_a
        waiting = activity.in_charge and self._best_a < BACK_SHARE * fall_a
        self._ramping_s = ramping_s if waiting else None
        if not waiting or (ramping_s > RAMP_UP_S and self._best_a < LOW_SHARE * fall_a):
            self._board.hold("resume_current_low", waiting)

    def _standing_objection(self) -> str | None:
        """One that holds whatever the current is doing."""
        if not self._settings.can_pause:
            return "observe_only"
        if not self._schedule.state.enabled:
            return "disabled"
        return self._inhibited or self._board.bar

    def _idle_objection(self) -> str | None:
        if not self._activity.charging:
            return "not_charging"
        return None if self._schedule.wanted else "not_due"

    def _objection(self, now_s: float, rest_s: float) -> str | None:
        activity = self._activity
        if rest_s > PAUSE_BUDGET_S:
            return "telemetry_too_slow"
        if reason := self._schedule.objection(now_s, rest_s):
            return reason
        if not activity.steady or activity.time_s != now_s:  # or the latest frame is still in doubt
            return "unsteady_current"
        if self._cells.solving:  # any other fit may as well run during the pause
            return "estimating"
        rests = activity.rests_taken
        advice = self._feed.gauge.advise_pause(rests, self._schedule.wanted_anyway(rests))
        asked = self._schedule.state.requested and self._settings.gauge.method == "fused"
        if not (advice.wanted or (asked and advice.reason in BETTER_LATER)):
            return advice.reason
        has_data = self._cells.any_does(Work.ASK) and np.isfinite(self._voltages.believed_v).any()
        return None if has_data else "no_cell_data"
