"""The pause machine. It owns a pause from the decision until the charger is shown to run again.

It does no I/O and reads no clock: it is told what happened, and acts through a port.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from relaxtrack.control.events import CurrentStopped, Event, Pause, PauseEnded, Released, Resume
from relaxtrack.control.resume import ResumeMachine

PHASES = ("clear", "storing", "pausing", "relax", "resume", "fault")
# (phase, input): next phase. Any other pair is a bug, and raises.
TRANSITIONS = {
    ("clear", "decided"): "storing",
    ("clear", "adopted"): "resume",
    ("storing", "stored"): "pausing",
    ("storing", "withdrawn"): "clear",
    ("pausing", "stopped"): "relax",
    ("pausing", "ended"): "resume",
    ("relax", "ended"): "resume",
    ("resume", "over"): "clear",
    ("resume", "left_to_lease"): "clear",
    ("resume", "overdue"): "fault",
    ("fault", "over"): "clear",
    ("fault", "dismissed"): "clear",
}
HOLDING, RESUMING = ("pausing", "relax"), ("resume", "fault")

ALARM_S = 120.0  # twice what the slowest charger, evcc, takes to answer and restart
ECHO_S = 45.0  # a false echo is corrected by the next poll, and Daly's default is 30 s
FALLEN_SHARE = 0.75  # of the earlier current: under it the charger has stopped, whatever else feeds the pack
BACK_SHARE = 0.7  # of the fall: more than a second source is likely to add by itself
UNFALLEN_SHARE = 0.9  # of the earlier current, where no fall was seen to measure by


@dataclass(frozen=True, slots=True)
class ChargerTraits:
    """By default, the native charger's."""

    latches: bool = False  # the stop stays until it is released
    names_pause: bool = True  # so a late resume cannot undo anyone else's stop
    echoes: bool = False  # its switch may show a command that it has not carried out
    polled_with_cells: bool = False  # but any later frame corrects that
    restores: bool = False  # the resume writes the earlier setting back
    reports_often: bool = False  # so a resume that restores can wait for a report


@dataclass(slots=True)
class PauseRecord:
    """All that must outlive a restart."""

    id: str
    lease_s: float = 0.0
    before_a: float = 0.0
    stopped_a: float | None = None  # what still flowed, if the current was seen to fall
    earlier: str | None = None  # the setting before the pause, if the charger shows one
    shown_stopped: bool = False
    lifted: bool = False  # and then shown running, by more than an echo
    alarmed: bool = False
    barred: bool = False  # a stop may be the owner's, so no resume is sent any more


class PausePlan(NamedTuple):
    rest_s: float = 0.0
    stop_timeout_s: float = 0.0
    allowance_s: float = 0.0  # of rest, left in this charge
    needs_rest: bool = False  # the method has no use for a pause in which current goes on flowing


class Feedback(NamedTuple):
    """What a sample says."""

    current_a: float
    charging: bool
    resting: bool = False
    rested: bool = False  # for long enough
    nearly_rested: bool = False
    full: bool = False  # so that a charger would have stopped by itself
    after_gap: bool = False


class PausePort(Protocol):
    def store(self, record: PauseRecord) -> None:
        """A new record is answered with `stored`."""

    def forget(self, record: PauseRecord) -> None: ...

    def pause(self, record: PauseRecord) -> None: ...

    def resume(self, record: PauseRecord) -> None:
        """Answered with `delivered` once the broker has it."""

    def ask(self) -> None:
        """For a report, if the charger can be asked."""


class PauseMachine:
    """With no port the events are the commands, and count as stored and delivered at once."""

    def __init__(self, port: PausePort | None = None) -> None:
        self.phase = "clear"
        self.traits = ChargerTraits()
        self.events: list[Event] = []  # for the engine to take
        self.disabled = False  # the owner has sent `disable`, and may be working on the pack
        self._port = port
        self._setting: str | None = None
        self._shows_stopped = False
        self._begin(PauseRecord(""), PausePlan(), 0.0)

    def _begin(self, record: PauseRecord, plan: PausePlan, age_s: float) -> None:
        self.record, self._plan = record, plan  # while clear, those of the last pause
        self._age_s = self._flowed_s = age_s  # the latter is its age when the rest began
        self._lows_a: deque[float] = deque(maxlen=256)
        self._resumes = ResumeMachine()
        self._unwatched_s = 0.0  # since the latest sample, if there was silence or a gap
        self._running_s: float | None = None  # watched, since the switch last showed stopped

    @property
    def open(self) -> bool:
        return self.phase != "clear"

    @property
    def holding(self) -> bool:
        return self.phase in HOLDING

    @property
    def committed_s(self) -> float:
        """Rest that the running pause will take."""
        return max(self._plan.rest_s, self._rested_s) if self.holding else 0.0

    @property
    def hold_left_s(self) -> float:
        """How much longer the charger may be held, by the lease and by the allowance."""
        left_s = min(self.record.lease_s - self._age_s, self._plan.allowance_s - self._rested_s)
        return left_s if self.holding else math.inf

    @property
    def may_leave(self) -> bool:
        """A charger that latches must be seen to come back; for a lease, the broker's word is enough."""
        return not self.open or (not self.traits.latches and self._resumes.settled)

    # Inputs: the schedule and the store.

    def decide(self, pause_id: str, before_a: float, plan: PausePlan) -> None:
        self._signal("decided")
        lease_s = plan.stop_timeout_s + plan.rest_s
        self._begin(PauseRecord(pause_id, lease_s, before_a, earlier=self._setting), plan, 0.0)
        if self._port:
            self._port.store(self.record)
        else:
            self.stored()

    def stored(self) -> None:
        self._signal("stored")
        self.events.append(Pause(self.record.id, self.record.lease_s))
        if self._port:
            self._port.pause(self.record)

    def adopt(self, record: PauseRecord, age_s: float | None) -> None:
        """Another run left it open. An unknown age is taken as the one that is safe to act on."""
        self._signal("adopted")
        if age_s is None:  # a lease may be long over, and a stop that latches may be still on its way
            age_s = 0.0 if self.traits.latches and not (record.lifted or record.alarmed) else record.lease_s
        self._begin(record, PausePlan(), age_s)
        self._note_unwatched(age_s)
        if record.barred:
            self._bar()
        self._resume()
        if record.alarmed:
            self._signal("overdue")

    # Inputs: the operator, faults and shutdown.

    def abandon(self, reason: str) -> None:
        if self.phase == "storing":
            self.events.append(PauseEnded(self.record.id, reason, sent=False))
            self._close("withdrawn")
        elif self.holding:
            self._end(reason)

    def dismiss(self) -> None:
        if self.phase == "fault":
            self._close("dismissed")

    def hurry(self, reason: str) -> None:
        """There may be no later chance, so a resume that waits for a report goes by the last one."""
        self.abandon(reason)
        if self.open and not self._resumes.settled:
            self._resume(looked=True)

    def yield_to_owner(self) -> None:
        """For a pause whose current cannot be seen: after `disable`, one resume that seems obeyed must do."""
        if self.disabled and self.open and self._resumes.settled and not self._shows_stopped:
            self._bar()

    def leave(self) -> None:
        if self.phase == "resume" and self.may_leave:
            self._close("left_to_lease")

    # Inputs: the broker and the charger.

    def delivered(self, pause_id: str) -> None:
        if pause_id == self.record.id:
            self._resumes.confirm()

    def connection(self, up: bool) -> None:
        if not up:
            self.shown(None)
        elif self.phase in RESUMING:  # the charger may have lost the broker too
            self._resumes.quicken(just_sent=True)
            self._resume()

    def shown(self, setting: str | None, stopped: bool = False, live: bool = False) -> None:
        """The charger's setting, or None once it is not known. A retained report is not live."""
        record, news = self.record, stopped and not self._shows_stopped
        self._setting, self._shows_stopped = setting, stopped
        if setting is None or stopped:
            self._running_s = None
        if setting is None or not self.open:
            return
        if stopped and record.lifted and (self._lapsed or self.disabled):
            if live:
                self._close("over")  # this stop is someone else's
        elif stopped:
            self._note(shown_stopped=True, lifted=False)
            if self._resumes.held and (live or not self.traits.reports_often):
                self._resume(looked=True)
            elif news:  # a corrected echo, or a charger that is back: soon, but not in a loop with it
                self._resumes.quicken()
        elif live and (record.shown_stopped or self._lapsed):
            if not self.traits.echoes:
                self._note(lifted=True)
                self.abandon("current_returned")
        elif live and self.traits.restores:  # a change that landed just ahead of our pause
            self._note(earlier=setting)

    def overridden(self) -> None:
        """Another controller's command has replaced ours, or another instance has seen the pause end."""
        self._resumes.signal("bar")
        self.abandon("charger_controlled_elsewhere")
        if self.open:
            self._close("over")

    # Inputs: telemetry, and time without it.

    def observe(self, step_s: float, feedback: Feedback) -> None:
        if self.phase not in HOLDING + RESUMING:
            return
        self._age_s += step_s
        if feedback.after_gap:
            self._note_unwatched(step_s)
        if not self.holding:
            self._await_current(step_s, feedback)
        elif feedback.after_gap:
            self._end("gap")
        else:
            self._hold(step_s, feedback)

    def wait_blind(self, step_s: float, reason: str) -> None:
        if self.phase not in HOLDING + RESUMING:
            return
        self._age_s += step_s
        self._note_unwatched(step_s)
        if self.holding:
            self._end(reason)
        else:
            self._insist(step_s)

    # The hold.

    @property
    def _rested_s(self) -> float:
        return self._age_s - self._flowed_s

    @property
    def _lapsed(self) -> bool:
        return self._age_s >= self.record.lease_s

    def _hold(self, step_s: float, feedback: Feedback) -> None:
        fallen = feedback.resting or feedback.current_a < FALLEN_SHARE * self.record.before_a
        if fallen:
            self._lows_a.append(feedback.current_a)
        if self.phase == "pausing":
            self._await_stop(step_s, feedback, fallen)
        if self.phase == "relax" and (outcome := self._outcome(step_s, feedback, fallen)):
            self._end(outcome, rested=feedback.rested or feedback.resting)

    def _await_stop(self, step_s: float, feedback: Feedback, fallen: bool) -> None:
        if feedback.resting or not fallen:
            self._flowed_s = self._age_s - step_s * fallen
        if feedback.charging and self._age_s < self._plan.stop_timeout_s:
            return  # it may be slow, or be ramping down
        if fallen:
            self._signal("stopped")
            self._note(stopped_a=feedback.current_a)
            self.events.append(CurrentStopped(self.record.id, self._age_s))
        else:
            self._end("not_obeyed")

    def _outcome(self, step_s: float, feedback: Feedback, fallen: bool) -> str | None:
        out_of_time = step_s > self.hold_left_s  # for another sample
        if feedback.rested:
            return "completed"
        if not fallen:
            return "current_returned"
        if feedback.resting:  # if it is nearly long enough, it is used when the current comes back
            return ("completed" if feedback.nearly_rested else "too_few_readings") if out_of_time else None
        if self._plan.needs_rest:
            return "current_remained" if feedback.charging else "load"
        return "completed" if out_of_time or self._rested_s >= self._plan.rest_s else None

    def _end(self, outcome: str, rested: bool = False) -> None:
        """The outcome is a label in the log and the metrics: one of the hold's, or the caller's reason."""
        self._signal("ended")
        if self._lows_a:  # the median, as a kettle may have been on for a while
            self._note(stopped_a=statistics.median(self._lows_a))
        lease_s = self.record.lease_s
        rested_s = min(self._age_s, lease_s) - min(self._flowed_s, lease_s)
        self.events.append(PauseEnded(self.record.id, outcome, rested_s, rested))
        self._resume()

    # The resume.

    def _await_current(self, step_s: float, feedback: Feedback) -> None:
        returned, self._unwatched_s = self._unwatched_s > 0, 0.0
        if self._setting is not None and not self._shows_stopped:
            self._running_s = 0.0 if self._running_s is None or returned else self._running_s + step_s
        runs = self._runs(feedback)
        if runs and (self._resumes.settled or not self._resume_is_safe()):
            self._close("over")
            return
        if returned:  # whatever cut the telemetry may have cut the resumes too
            self._resumes.quicken()
        self._insist(step_s, alarm=not runs)

    def _runs(self, feedback: Feedback) -> bool:
        """Whether the switch, where it reports, and the current agree that our stop is over."""
        record, traits = self.record, self.traits
        if self._shows_stopped or (self._setting is None and record.earlier is not None):
            return False
        if not (record.shown_stopped or record.stopped_a is not None or self._lapsed):
            return False  # the pause may be still on its way
        echo_stood = traits.polled_with_cells and (self._running_s or 0.0) >= ECHO_S
        if record.lifted or echo_stood or (self._lapsed and not traits.latches):
            return feedback.charging or feedback.full
        # Nothing else speaks for it, so the current must be more than another source accounts for.
        needed_a = UNFALLEN_SHARE * record.before_a
        if record.stopped_a is not None:
            others_a = max(record.stopped_a, 0.0)
            needed_a = others_a + BACK_SHARE * (record.before_a - others_a)
        return feedback.charging and feedback.current_a >= needed_a

    def _insist(self, step_s: float, alarm: bool = True) -> None:
        if self._resumes.repeat_due(step_s):
            self._resume()
        if alarm and self.phase == "resume" and self._resumes.waited_s >= ALARM_S and self._lapsed:
            self._signal("overdue")
            self._note(alarmed=True)

    def _resume_is_safe(self) -> bool:
        """Not if it could undo someone else's stop, or overwrite their setting."""
        record, traits = self.record, self.traits
        if self._resumes.barred or (record.lifted and (traits.latches or self._resumes.settled)):
            return False  # the one resume of a lifted lease clears its timer
        if self._setting is None:
            return not traits.restores
        unchanged = record.earlier in (None, self._setting) and not (traits.restores and traits.reports_often)
        return self._shows_stopped or unchanged

    def _resume(self, looked: bool = False) -> None:
        wait = self.traits.restores and self.traits.reports_often and not looked
        self._resumes.signal("hold" if wait or not self._resume_is_safe() else "send")
        if not (self._resumes.held or self._resumes.barred):
            self.events.append(Resume(self.record.id))
            if self._port:
                self._port.resume(self.record)
            else:
                self._resumes.confirm()
        elif wait and self._port:
            self._port.ask()

    def _note_unwatched(self, step_s: float) -> None:
        """If a lease may have run out unseen, a stop that stands now may be the owner's."""
        self._unwatched_s += step_s
        if self._lapsed and not (self.traits.latches or self.traits.names_pause):
            self._bar()

    def _bar(self) -> None:
        self._resumes.signal("bar")
        self._note(barred=True)

    def _note(self, **facts: object) -> None:
        if any(getattr(self.record, name) != value for name, value in facts.items()):
            for name, value in facts.items():
                setattr(self.record, name, value)
            if self._port:
                self._port.store(self.record)

    def _close(self, signal: str) -> None:
        self._signal(signal)
        self.events.append(Released(self.record.id))
        if self._port:
            self._port.forget(self.record)

    def _signal(self, signal: str) -> None:
        if (self.phase, signal) not in TRANSITIONS:
            raise RuntimeError(f"the pause machine cannot take {signal!r} in the phase {self.phase!r}")
        self.phase = TRANSITIONS[self.phase, signal]
