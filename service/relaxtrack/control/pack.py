"""The machine that owns the charger. Every way out of a pause passes through a resume."""

import math
from dataclasses import dataclass

from relaxtrack.control.activity import Activity, Flow, Rest
from relaxtrack.control.events import CurrentStopped, Event, Pause, PauseEnded, Released, Resume
from relaxtrack.control.faults import FaultBoard
from relaxtrack.control.recovery import ALARM_LIFE_S, ALARM_S, FIRST_REPEAT_S, CurrentCheck, ResumeTimer
from relaxtrack.control.schedule import Schedule
from relaxtrack.control.settings import EngineSettings

PHASES = ("idle", "cc_charging", "pausing", "relax", "resume", "track", "fault")

# (phase, input): next phase. An input that is not listed for a phase leaves it alone.
TRANSITIONS = {
    ("idle", "charging"): "cc_charging",
    ("idle", "known"): "track",
    ("idle", "adopted"): "resume",
    ("cc_charging", "pause"): "pausing",
    ("cc_charging", "known"): "track",
    ("cc_charging", "unknown"): "idle",
    ("cc_charging", "adopted"): "resume",
    ("pausing", "stopped"): "relax",
    ("pausing", "abandoned"): "resume",
    ("pausing", "unsent"): "cc_charging",
    ("relax", "rested"): "resume",
    ("relax", "abandoned"): "resume",
    ("resume", "released"): "idle",
    ("resume", "overdue"): "fault",
    ("fault", "released"): "idle",
    ("track", "charging"): "cc_charging",
    ("track", "pause"): "pausing",
    ("track", "unknown"): "idle",
    ("track", "adopted"): "resume",
}
HOLDING = ("pausing", "relax")
UNSENT_RETRY_S = 60.0


@dataclass(slots=True)
class OpenPause:
    id: str
    rest_s: float = 0.0  # as planned
    lease_s: float = 0.0
    before_a: float = 0.0
    rests_used: int = 0
    age_s: float = 0.0
    flowed_s: float = 0.0  # its age when the current was last seen flowing
    may_yet_stop: bool = False
    adopted: tuple[str, ...] = ()  # others, found after a restart, that are released with it

    @property
    def ids(self) -> tuple[str, ...]:
        return (self.id, *self.adopted)


class PackMachine:
    def __init__(
        self, settings: EngineSettings, activity: Activity, schedule: Schedule, board: FaultBoard
    ) -> None:
        self.phase = "idle"
        self.pause: OpenPause | None = None
        self._settings, self._activity, self._schedule, self._board = settings, activity, schedule, board
        self._timer = ResumeTimer(FIRST_REPEAT_S)
        self._check: CurrentCheck | None = None
        self._alarm_left_s = 0.0

    @property
    def committed_s(self) -> float:
        """Rest that the running pause will take, and that is not in the ledger yet."""
        if self.pause is None or self.phase not in HOLDING:
            return 0.0
        return max(self.pause.rest_s, self.pause.age_s - self.pause.flowed_s)

    @property
    def hold_left_s(self) -> float:
        """How much longer the charger may be held, by the lease and by the budget."""
        if self.pause is None or self.phase not in HOLDING:
            return math.inf
        rested_s = self.pause.age_s - self.pause.flowed_s
        return min(self.pause.lease_s - self.pause.age_s, self._schedule.left_s - rested_s)

    def signal(self, signal: str) -> None:
        self.phase = TRANSITIONS.get((self.phase, signal), self.phase)

    def start(self, pause_id: str, rest_s: float, events: list[Event]) -> None:
        lease_s = self._settings.stop_timeout_s + rest_s
        activity = self._activity
        before_a = min(activity.level_a, activity.current_a)
        self.pause = OpenPause(pause_id, rest_s, lease_s, before_a, activity.rests_used, may_yet_stop=True)
        self.signal("pause")
        events.append(Pause(pause_id, lease_s))

    def observe(self, step_s: float, after_gap: bool, full: bool, events: list[Event]) -> None:
        """Act on a sample. `full` says that a charger would have stopped by itself."""
        if self.pause is None:
            if self._check or self._alarm_left_s:
                self._watch_afterwards(step_s)
            return
        self.pause.age_s += step_s
        if self.phase not in HOLDING:
            # A gap may be a restart or a clock being set: it is no time spent watching for the current.
            self._await_current(
                self.pause, min(step_s, FIRST_REPEAT_S) if after_gap else step_s, full, events
            )
        elif after_gap:
            self.abandon("gap", events)
        elif self.phase == "pausing":
            self._await_stop(self.pause, step_s, events)
        else:
            self._time_rest(self.pause, step_s, events)

    def wait_blind(self, step_s: float, reason: str, events: list[Event]) -> None:
        """Time has passed with no sample."""
        if self.pause is None:
            return
        self.pause.age_s += step_s
        if self.phase in HOLDING:
            self.abandon(reason, events)
        else:
            self._insist(min(step_s, ALARM_S), False, events)

    def _await_stop(self, pause: OpenPause, step_s: float, events: list[Event]) -> None:
        flow = self._activity.flow
        if flow is Flow.CHARGE:
            pause.flowed_s = pause.age_s
            if pause.age_s >= self._settings.stop_timeout_s:
                self._board.see("pause_ignored")
                self.abandon("not_obeyed", events)
            return
        pause.may_yet_stop = False
        self._board.clear("pause_ignored")
        if flow is Flow.LOAD:
            self.abandon("load", events)
            return
        self.signal("stopped")
        events.append(CurrentStopped(pause.id, pause.age_s))
        self._time_rest(pause, step_s, events)

    def _time_rest(self, pause: OpenPause, step_s: float, events: list[Event]) -> None:
        activity = self._activity
        rested_s = pause.age_s - pause.flowed_s
        if activity.rests_used > pause.rests_used:
            self._end(pause, "completed", events)
        elif activity.flow is not Flow.REST:
            self.abandon("load" if activity.flow is Flow.LOAD else "current_returned", events)
        elif rested_s + step_s > self._schedule.left_s or pause.age_s + step_s > pause.lease_s:
            # No time for another sample. The rest is then used when the current comes back.
            usable = activity.rest is Rest.RUNNING and activity.nearly_rested()
            self._end(pause, "completed" if usable else "too_few_readings", events)

    def abandon(self, reason: str, events: list[Event]) -> None:
        if self.pause is not None and self.phase in HOLDING:
            self._end(self.pause, reason, events)

    def _end(self, pause: OpenPause, outcome: str, events: list[Event]) -> None:
        self._schedule.ledger.spent_s += min(pause.age_s, pause.lease_s) - min(pause.flowed_s, pause.lease_s)
        if outcome != "completed":
            self._schedule.fail(self._activity.time_s)
        self.signal("rested" if outcome == "completed" else "abandoned")
        self._timer = ResumeTimer(max(FIRST_REPEAT_S, 1.5 * self._activity.step_s))
        events.append(PauseEnded(pause.id, outcome))
        self.repeat_resume(events)

    def repeat_resume(self, events: list[Event]) -> None:
        if self.pause is not None and self.phase not in HOLDING:
            events.extend(Resume(pause_id) for pause_id in self.pause.ids)

    def _await_current(self, pause: OpenPause, step_s: float, full: bool, events: list[Event]) -> None:
        if self._activity.flow is Flow.CHARGE:
            # A current that never stopped proves nothing while a slow charger may still act on the pause.
            if not pause.may_yet_stop or pause.age_s >= self._settings.stop_timeout_s:
                self.dismiss_alarm()
                self._check = CurrentCheck(pause.before_a)
                self._release(pause, events)
            return
        pause.may_yet_stop = False
        self._insist(step_s, True, events, alarm=not full)
        if self._timer.exhausted:
            self._alarm_left_s = ALARM_LIFE_S
            self._release(pause, events)

    def _insist(self, step_s: float, watching: bool, events: list[Event], alarm: bool = True) -> None:
        if self._timer.advance(step_s, watching):
            self.repeat_resume(events)
        if alarm and self._timer.overdue and self.phase == "resume":
            self.signal("overdue")
            self._board.see("charger_not_resumed")

    def _release(self, pause: OpenPause, events: list[Event]) -> None:
        self.pause = None
        self.signal("released")
        events.extend(Released(pause_id) for pause_id in pause.ids)

    def _watch_afterwards(self, step_s: float) -> None:
        activity = self._activity
        if self._alarm_left_s:
            self._alarm_left_s -= step_s
            if self._alarm_left_s <= 0 or activity.charging:
                self.dismiss_alarm()
        if self._check is not None:
            self._check.advance(step_s * activity.charging, activity.current_a)
            if self._check.recovered or not activity.in_charge:
                self._check = None
                self._board.clear("resume_current_low")
            elif self._check.low and "resume_current_low" not in self._board.active:
                self._board.see("resume_current_low")

    def dismiss_alarm(self) -> None:
        self._alarm_left_s = 0.0
        self._board.clear("charger_not_resumed")

    def refuse(self, pause_id: str, reason: str, events: list[Event]) -> None:
        if self.pause is None or self.pause.id != pause_id:
            return
        if self.phase != "pausing":  # too late to be sure that nothing went out
            self.abandon(reason, events)
            return
        self.pause = None
        self._schedule.ledger.retry_s = self._activity.time_s + UNSENT_RETRY_S
        self.signal("unsent")
        events += [PauseEnded(pause_id, reason), Released(pause_id)]

    def adopt(self, pause_id: str, events: list[Event]) -> None:
        self.abandon("restart", events)
        if self.pause is None:
            self.pause = OpenPause(pause_id)
            self._timer = ResumeTimer(FIRST_REPEAT_S)
            self.signal("adopted")
        elif pause_id not in self.pause.ids:
            self.pause.adopted += (pause_id,)
        events.append(Resume(pause_id))
