"""The one rule each for a step in the current, a rest, and a break in a charge."""

import math
from enum import Enum, auto

from relaxtrack.screening.clock import MIN_GAP_S, steps_from

ZERO_C_RATE = 0.01
MAX_OFFSET_A = 0.16  # seen in the field: 0.122 A, and 0.1 A steps
MAX_OFFSET_C_RATE = 0.1
STEP_SHARE = 0.15  # of the current: a smaller change is a wander, not a step
LEVEL_S = 60.0  # over which the charging current is smoothed
STOP_SHARE = 0.3  # of the charging current: falling below it within LEVEL_S is a stop, not a taper
LOAD_SHARE = 0.9  # of it: a house may draw this in a break, but a cycler's discharge is no break
BACK_SHARE = 0.1  # of it: what a second source may gain in a break
STOP_WANDERS = 4.0  # a fall to anything but zero must stand this far out of the current's ripple
SMALL_CURRENT_S = 60.0  # a current that could be the sensor's own must last this long to be one
RAMP_S = 20.0  # for a charger's current to fall to zero
ZEROING_S = (60.0, 120.0)  # into a break: from when the sensor's zero is known, to when it is final
LONGEST_BREAK_S = 420.0  # the longest pause, and three minutes for the charger to come back


class Flow(Enum):
    REST = auto()
    CHARGE = auto()
    LOAD = auto()


REST, CHARGE, LOAD = Flow  # several times quicker to look up


def zero_bands_a(capacity_ah: float) -> tuple[float, float]:
    """A current as small as the first is a rest. One as small as the second may be, on a poor sensor."""
    zero_a = ZERO_C_RATE * capacity_ah
    return zero_a, max(zero_a, min(MAX_OFFSET_A, MAX_OFFSET_C_RATE * capacity_ah))


def is_step(from_a: float, to_a: float, noise_a: float) -> bool:
    """False if either is unknown."""
    size_a = abs(to_a - from_a)
    return size_a > noise_a and size_a > STEP_SHARE * abs(from_a) and size_a > STEP_SHARE * abs(to_a)


class FlowTracker:
    """Reads the measured current alone, so a live pack and its replayed log are labelled alike."""

    def __init__(self, zero_a: float, offset_a: float) -> None:
        self.flow = REST
        self.interrupted = False  # a charge has stopped short, though other current may go on flowing
        self.level_a = 0.0  # the charging current, smoothed
        self.learned_zero_a = 0.0  # the most that the sensor read during the last break
        self._zero_a, self._offset_a = zero_a, offset_a
        self._time_s = self._charging_since_s = self._charged_s = self._wander_a = self._peak_a = 0.0
        self._least_a = self._step_s = self._share = 0.0
        self._small_since_s: float | None = None

    @property
    def rest_a(self) -> float:
        """A current this small is surely a rest."""
        return self._zero_a + self.learned_zero_a

    @property
    def stops_visibly(self) -> bool:
        return self.level_a > self._zero_a + self.rest_a

    def observe(self, time_s: float, current_a: float, after_gap: bool, offset_a: float = 0.0) -> None:
        """`offset_a` is a reported current that has been shown not to flow."""
        step_s, self._time_s = time_s - self._time_s, time_s
        was_charging = self.flow is CHARGE and not self.interrupted
        size_a = abs(current_a)
        if size_a > self._offset_a + self._zero_a:
            self._small_since_s, self.flow = None, CHARGE if current_a > 0 else LOAD
        elif self._is_zero(size_a, abs(offset_a), was_charging or self.interrupted):
            self.flow = REST
        else:
            self.flow = CHARGE if current_a > 0 else LOAD
        if after_gap:
            self.interrupted = False
        elif self.interrupted:
            self._follow_break(current_a)
        elif was_charging and self._has_stopped(current_a, step_s):
            self.interrupted, self._peak_a, self._least_a = True, 0.0, current_a
        if self.flow is CHARGE and not self.interrupted:
            self._follow_charge(current_a, step_s if was_charging and not after_gap else None)

    def holds(self, low_a: float, high_a: float, until_s: float) -> bool:
        """Whether no currents between these can change the flow by then, or begin or end a break."""
        if self.flow is REST:
            overdue = self.interrupted and until_s - self._charged_s > LONGEST_BREAK_S
            return max(-low_a, high_a) <= self._zero_a and not overdue
        stopping = self.flow is CHARGE and 2 * low_a < max(self.level_a, high_a)
        least_a = low_a if self.flow is CHARGE else -high_a
        return least_a > self._offset_a + self._zero_a and not (self.interrupted or stopping)

    def pass_over(self, times_s: list[float], currents_a: list[float]) -> list[float]:
        """As `observe`, for currents that it `holds`, with the latest. Returns the level after each."""
        if self.interrupted:
            for time_s, current_a in zip(times_s, currents_a, strict=True):
                self._time_s = time_s
                self._follow_break(current_a)
        if self.flow is not CHARGE:
            self._time_s = times_s[-1]
            return [self.level_a] * len(times_s)
        steps_s = steps_from(self._time_s, times_s)
        self._time_s = self._charged_s = times_s[-1]
        return list(map(self._follow_level, currents_a, steps_s))

    def _is_zero(self, size_a: float, offset_a: float, stopping: bool) -> bool:
        """For a current small enough to be the sensor's offset or its last digit."""
        if size_a <= self._zero_a or size_a <= max(
            STOP_SHARE * self.level_a * stopping, self.rest_a, self._zero_a + offset_a
        ):
            self._small_since_s = None
            return True
        if self.flow is not REST or stopping:
            return False
        if self._small_since_s is None:
            self._small_since_s = self._time_s
        return self._time_s - self._small_since_s < SMALL_CURRENT_S

    def _has_stopped(self, current_a: float, step_s: float) -> bool:
        if not (current_a < self.level_a / 2 and self.stops_visibly):
            return False
        if self.flow is REST:
            return True
        return (
            -LOAD_SHARE < current_a / self.level_a < STOP_SHARE
            and self.level_a - current_a > STOP_WANDERS * self._wander_a
            and step_s <= MIN_GAP_S
            and self._charged_s - self._charging_since_s >= LEVEL_S
        )

    def _follow_break(self, current_a: float) -> None:
        broken_s = self._time_s - self._charged_s
        self._least_a = min(self._least_a, current_a)
        if self.flow is not REST:
            # The charger may come back at a low current.
            back = self.flow is CHARGE and current_a - self._least_a > BACK_SHARE * self.level_a
            low = -LOAD_SHARE < current_a / self.level_a < STOP_SHARE
            self.interrupted = low and not back and broken_s <= LONGEST_BREAK_S
            return
        if broken_s > RAMP_S:
            self._peak_a = max(self._peak_a, abs(current_a))
        if ZEROING_S[0] <= broken_s <= ZEROING_S[1]:
            self.learned_zero_a = self._peak_a
        self.interrupted = broken_s <= LONGEST_BREAK_S

    def _follow_charge(self, current_a: float, step_s: float | None) -> None:
        if step_s is None:
            self._charging_since_s = self._time_s
            # A charger that comes back may ramp up, and a ripple may touch zero: neither is a new level.
            if self._time_s - self._charged_s > LONGEST_BREAK_S or not self.stops_visibly:
                self.level_a, self._wander_a = current_a, 0.0
        self._charged_s = self._time_s
        if step_s:
            self._follow_level(current_a, step_s)

    def _follow_level(self, current_a: float, step_s: float) -> float:
        if step_s != self._step_s:
            self._step_s, self._share = step_s, -math.expm1(-step_s / LEVEL_S if step_s < LEVEL_S else -1.0)
        away_a = current_a - self.level_a
        self._wander_a += self._share * (abs(away_a) - self._wander_a)
        self.level_a += self._share * away_a
        return self.level_a
