"""Seeing the charger come back after a pause."""

from dataclasses import dataclass

FIRST_REPEAT_S = 10.0
MAX_REPEAT_S = 300.0
ALARM_S = 120.0
GIVE_UP_S = 1800.0  # past this the stop may well be someone else's
ALARM_LIFE_S = 2 * 3600.0  # after giving up: the charger may simply have been unplugged
LOW_SHARE, RECOVERED_SHARE = 0.5, 0.7
RAMP_UP_S = 180.0


@dataclass(slots=True)
class ResumeTimer:
    """When to repeat a resume, when to alarm and when to stop."""

    interval_s: float
    waited_s: float = 0.0
    watched_s: float = 0.0  # since telemetry was last interrupted
    _since_sent_s: float = 0.0
    _late_repeats: int = 3

    def advance(self, step_s: float, watching: bool) -> bool:
        """Returns whether the resume should be repeated now."""
        returned = watching and self.watched_s == 0 and self.waited_s > 0
        self.waited_s += step_s
        self._since_sent_s += step_s
        self.watched_s = self.watched_s + step_s if watching else 0.0
        if self.waited_s > GIVE_UP_S:
            # Whatever cut the telemetry may have cut every resume too, so its return earns one more.
            self._late_repeats -= returned
            return returned and self._late_repeats >= 0
        if self._since_sent_s < (FIRST_REPEAT_S if returned else self.interval_s):
            return False
        self._since_sent_s, self.interval_s = 0.0, min(2 * self.interval_s, MAX_REPEAT_S)
        return True

    @property
    def overdue(self) -> bool:
        return self.waited_s >= ALARM_S

    @property
    def exhausted(self) -> bool:
        return self.waited_s > GIVE_UP_S and self.watched_s >= ALARM_S


@dataclass(slots=True)
class CurrentCheck:
    """Compares the current after a pause with that before it."""

    before_a: float
    waited_s: float = 0.0
    best_a: float = 0.0

    def advance(self, step_s: float, current_a: float) -> None:
        self.waited_s += step_s
        self.best_a = max(self.best_a, current_a)

    @property
    def recovered(self) -> bool:
        return self.best_a >= RECOVERED_SHARE * self.before_a

    @property
    def low(self) -> bool:
        return self.waited_s > RAMP_UP_S and self.best_a < LOW_SHARE * self.before_a
