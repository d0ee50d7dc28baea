"""Whether an estimate is due, and what is left of this charge's allowance of pauses."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from relaxtrack.control.activity import CHARGE_OVER_S, Activity, Flow
from relaxtrack.control.settings import PAUSE_BUDGET_S, EngineSettings

MAX_FAILURES = 3
RETRY_S = 300.0
NEW_CHARGE_SOC = 0.05  # drawn since the last pause; a passing cloud does not renew the allowance


@dataclass(slots=True)
class Ledger:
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


class Schedule:
    def __init__(self, settings: EngineSettings, capacity_as: float) -> None:
        self.ledger = Ledger()
        self.wanted = False  # kept for the whole charge, so that the gauge may have a second pause
        self._settings, self._capacity_as = settings, capacity_as

    @property
    def left_s(self) -> float:
        return PAUSE_BUDGET_S - self.ledger.spent_s

    def age_s(self, now_s: float) -> float:
        return math.nan if self.ledger.estimated_s is None else now_s - self.ledger.estimated_s

    def due(self, now_s: float) -> bool:
        # An estimate from the charge alone does not put off the pause that would sharpen it.
        last_s = self.ledger.rested_s if self._settings.can_pause else self.ledger.estimated_s
        return self.ledger.requested or last_s is None or now_s - last_s > self._settings.estimate_max_age_s

    def observe(self, activity: Activity, pausing: bool) -> None:
        ledger, now_s = self.ledger, activity.time_s
        if not pausing and (now_s - ledger.charged_s > CHARGE_OVER_S or ledger.drawn_soc > NEW_CHARGE_SOC):
            ledger.spent_s, ledger.drawn_soc, ledger.failures, ledger.aborted = 0.0, 0.0, 0, False
            ledger.charged_s = now_s
        if activity.flow is not Flow.REST:
            moved_soc = activity.current_a * activity.step_s / self._capacity_as
            ledger.drawn_soc = max(0.0, ledger.drawn_soc - moved_soc)
        if activity.flow is Flow.CHARGE:
            ledger.charged_s = now_s
        self.wanted = activity.in_charge and (self.wanted or self.due(now_s))

    def objection(self, now_s: float, rest_s: float) -> str | None:
        ledger = self.ledger
        if ledger.aborted:
            return "aborted"
        if ledger.failures >= MAX_FAILURES:
            return "too_many_retries"
        if self.left_s < 0.95 * rest_s:
            return "budget_spent"
        return "retry_delay" if now_s < ledger.retry_s else None

    def request(self) -> None:
        self.ledger.requested, self.ledger.aborted = True, False
        self.ledger.failures, self.ledger.retry_s = 0, 0.0

    def abort(self, in_charge: bool) -> None:
        self.ledger.requested, self.ledger.aborted = False, in_charge

    def fail(self, now_s: float) -> None:
        self.ledger.failures += 1
        self.ledger.retry_s = now_s + RETRY_S

    def estimated(self, now_s: float, with_rest: bool) -> None:
        self.ledger.estimated_s = now_s
        if with_rest or not self._settings.can_pause:
            self.ledger.rested_s, self.ledger.requested = now_s, False

    def snapshot(self, committed_s: float) -> dict[str, Any]:
        """A running pause is booked in full: a crash must not hand its rest back."""
        return asdict(self.ledger) | {"spent_s": min(PAUSE_BUDGET_S, self.ledger.spent_s + committed_s)}
