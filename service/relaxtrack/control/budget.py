"""Whether an estimate is due, and what is left of this charge's allowance of pauses."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from relaxtrack.control.activity import CHARGE_OVER_S, Activity
from relaxtrack.control.events import PauseEnded
from relaxtrack.control.settings import PAUSE_BUDGET_S, EngineSettings
from relaxtrack.screening.current import CHARGE, REST

MAX_FAILURES = 3
RETRY_S, UNSENT_RETRY_S = 300.0, 60.0
NEW_CHARGE_SOC = 0.05  # drawn since the last pause; a passing cloud does not renew the allowance


@dataclass(slots=True)
class ScheduleState:
    """The part that outlives a restart. Times are on the engine's own clock."""

    enabled: bool = True
    requested: bool = False
    aborted: bool = False
    estimated_s: float | None = None  # the latest good estimate
    rested_s: float | None = None  # the latest that had a rest behind it
    charged_s: float = 0.0
    spent_s: float = 0.0
    drawn_soc: float = 0.0
    failures: int = 0
    retry_s: float = 0.0
    pauses: int = 0
    paused: bool = False  # a pause has ever been completed
    current_remained: bool = False  # through a pause in this charge, so that another would go the same way


class Schedule:
    def __init__(self, settings: EngineSettings, capacity_as: float) -> None:
        self.state = ScheduleState()
        self.wanted = False  # kept for the whole charge, so that the gauge may have a second pause
        self._settings, self._capacity_as = settings, capacity_as

    @property
    def left_s(self) -> float:
        return PAUSE_BUDGET_S - self.state.spent_s

    def age_s(self, now_s: float) -> float:
        return math.nan if self.state.estimated_s is None else now_s - self.state.estimated_s

    def due(self, now_s: float) -> bool:
        # An estimate from the charge alone does not put off the pause that would sharpen it.
        last_s = self.state.rested_s if self._settings.can_pause else self.state.estimated_s
        return self.state.requested or last_s is None or now_s - last_s > self._settings.estimate_max_age_s

    def observe(self, activity: Activity, pausing: bool) -> None:
        self.follow(activity, [(activity.time_s, activity.step_s, activity.current_a)], pausing)

    def follow(self, activity: Activity, rows: Iterable[tuple[float, float, float]], pausing: bool) -> None:
        """Rows of time, step and current, up to the activity's latest, and all of its present flow."""
        state, flow = self.state, activity.flow
        for now_s, step_s, current_a in rows:
            if not pausing and (now_s - state.charged_s > CHARGE_OVER_S or state.drawn_soc > NEW_CHARGE_SOC):
                state.spent_s, state.drawn_soc, state.failures, state.aborted = 0.0, 0.0, 0, False
                state.charged_s, state.current_remained = now_s, False
            if flow is not REST:
                drawn_soc = state.drawn_soc - current_a * step_s / self._capacity_as
                state.drawn_soc = drawn_soc if drawn_soc > 0 else 0.0
            if flow is CHARGE:
                state.charged_s = now_s
        self.wanted = activity.in_charge and (self.wanted or self.due(activity.time_s))

    def discount(self, assumed_s: float) -> None:
        """Time that is only assumed to have passed renews no allowance, and makes no estimate due."""
        for name in ("estimated_s", "rested_s", "charged_s", "retry_s"):
            if (time_s := getattr(self.state, name)) is not None:
                setattr(self.state, name, time_s + assumed_s)

    def objection(self, now_s: float, rest_s: float) -> str | None:
        state = self.state
        if state.aborted:
            return "aborted"
        if state.current_remained:
            return "current_remained"
        if state.failures >= MAX_FAILURES:
            return "too_many_retries"
        if self.left_s < 0.95 * rest_s:
            return "budget_spent"
        return "retry_delay" if now_s < state.retry_s else None

    def request(self) -> None:
        self.state.requested, self.state.aborted = True, False
        self.state.failures, self.state.retry_s, self.state.current_remained = 0, 0.0, False

    def abort(self, in_charge: bool) -> None:
        self.state.requested, self.state.aborted = False, in_charge

    def wanted_anyway(self, rests_taken: int) -> bool:
        """Whatever the method expects to gain."""
        return self.state.requested or not (self.state.paused or rests_taken)

    def has_paused(self, activity: Activity) -> bool:
        """In this charge, and in a way that the method can use."""
        partly = self.state.current_remained and self._settings.gauge.method == "fused"
        return activity.rests_taken > 0 or partly

    def book(self, ended: PauseEnded, now_s: float) -> None:
        state = self.state
        state.spent_s += ended.held_s
        if not ended.sent:
            state.retry_s = now_s + UNSENT_RETRY_S
        elif ended.outcome == "completed":
            state.paused, state.requested = True, False
        else:
            state.failures, state.retry_s = state.failures + 1, now_s + RETRY_S
        state.current_remained |= not ended.rested and ended.outcome in (
            "completed",
            "current_remained",
            "load",
        )

    def estimated(self, now_s: float, with_rest: bool) -> None:
        state = self.state
        state.estimated_s = now_s
        if with_rest or not self._settings.can_pause:
            state.rested_s = now_s
        state.requested &= self._settings.can_pause

    def snapshot(self, committed_s: float) -> dict[str, Any]:
        """A running pause is booked in full: a crash must not hand its rest back."""
        return asdict(self.state) | {"spent_s": min(PAUSE_BUDGET_S, self.state.spent_s + committed_s)}
