"""Times charges and rests from the samples' labels, and tells the cell machines.

Nothing here knows what was commanded, so a live pack and its replayed log give the same estimates.
"""

import math
from bisect import bisect_left
from enum import Enum, auto

import numpy as np

from relaxtrack.control.cells import CellMachines
from relaxtrack.estimation.types import GaugeSettings, Sample, Samples
from relaxtrack.screening.current import CHARGE, LOAD, RAMP_S, REST, FlowTracker
from relaxtrack.screening.current import Flow as Flow
from relaxtrack.screening.expectation import Expectation

CHARGE_OVER_S = 1800.0  # of rest or gap
DISCHARGE_S, DISCHARGE_SOC = 60.0, 0.005  # either ends a charge, except in a break
REGENERATION_S = 30.0  # so soon after a load, a charge must last this long to be one
SETTLE_S = 60.0
START_NUDGE_S = 5e-4
EARLY_SHARE = 0.25  # of a rest: the most by which it is ended early


class Rest(Enum):
    NONE = auto()  # or one of no use
    RUNNING = auto()
    USED = auto()


NONE, RUNNING, USED = Rest  # several times quicker to look up


def find_turns(samples: Samples) -> list[int]:
    """The rows whose flow, or whose break in a charge, is not that of the row before; and the end."""
    kinds = np.where(samples.resting, 0, 1 + (np.array(samples.current_a) > 0)) + 3 * np.array(
        samples.interrupted
    )
    return [0, *(np.flatnonzero(kinds[1:] != kinds[:-1]) + 1).tolist(), len(samples)]


class Activity:
    def __init__(
        self, cells: CellMachines, expected: Expectation, settings: GaugeSettings, flow: FlowTracker
    ) -> None:
        self.flow = REST
        self.rest = NONE  # a break in a charge counts, even if some other current flows on
        self.in_charge = False
        self.charges = 0
        self.rests_taken = 0  # in the latest charge
        self.rests_used = 0  # ever
        self.current_a = self.time_s = self.step_s = 0.0
        self.charged_s = -math.inf  # when charging current was last seen
        # Two pauses of three readings each do not fit the budget when cells come once a minute.
        self.readings_wanted = 2 if settings.method == "dr" else 3
        self._expected, self._cells, self._rest_s, self._tracker = expected, cells, settings.rest_s, flow
        self._wander = 0.6 if settings.method == "fused" else 0.2
        self._flow_since_s = self._unsteady_s = self._stopped_s = 0.0
        self._loaded_s = -math.inf
        self._drawn_as = 0.0
        self._interrupted = False

    @property
    def charging(self) -> bool:
        return self.in_charge and self.flow is CHARGE and self.rest is NONE

    @property
    def level_a(self) -> float:
        """The charging current, smoothed."""
        return self._tracker.level_a

    @property
    def rest_a(self) -> float:
        return self._tracker.rest_a

    @property
    def zero_a(self) -> float:
        """What the sensor reads at zero, which outlives a restart."""
        return self._tracker.learned_zero_a

    @zero_a.setter
    def zero_a(self, zero_a: float) -> None:
        self._tracker.learned_zero_a = zero_a

    @property
    def steady(self) -> bool:
        """Settled enough, and strong enough that a stop would be seen."""
        return self.time_s - self._unsteady_s >= SETTLE_S and self._tracker.stops_visibly

    def observe(self, sample: Sample, sender_s: float, level_a: float) -> None:
        """`level_a` is the tracker's, which in a run has gone ahead."""
        time_s = sample.time_s
        self.step_s = time_s - self.time_s
        flow = REST if sample.resting else CHARGE if sample.current_a > 0 else LOAD
        if self.rest is not NONE and (sample.after_gap or not (sample.interrupted or sample.resting)):
            self._break_rest()
        if self.in_charge and sample.after_gap and self._is_charge_over(time_s):
            self.end_charge()
        if sample.interrupted or self.rest is RUNNING:
            self._time_stop(sample)
        if flow is not self.flow or sample.after_gap or sample.interrupted < self._interrupted:
            self._change_flow(flow, sample)
        self._cells.observe(sample, sender_s)
        self.time_s, self.current_a, self._interrupted = time_s, sample.current_a, sample.interrupted
        if self.rest is RUNNING:
            self._follow_rest()
        elif self.rest is NONE and flow is CHARGE:
            self._follow_charge(level_a)
        elif self.rest is NONE and flow is LOAD:
            self._follow_load()
        if self.in_charge and self._is_charge_over(time_s):
            self.end_charge()

    def quiet_until(self, times_s: list[float], start: int, stop: int) -> int:
        """Of rows that are labelled like the latest sample, the first at which anything may be decided."""
        if self.rest is RUNNING:
            row = bisect_left(times_s, self.charged_s + (1 - EARLY_SHARE) * self._rest_s - 1e-3, start, stop)
            while row < stop and not self._is_rest_over(times_s[row], times_s[row] - times_s[row - 1]):
                row += 1
            return row
        if self.rest is USED and not (self._interrupted or self.flow is REST):
            return start
        if self.rest is NONE and self.flow is not REST:
            return stop if self.in_charge == (self.flow is CHARGE) else start
        if not self.in_charge:
            return stop
        return bisect_left(times_s, True, start, stop, key=self._is_charge_over)

    def pass_over(self, samples: Samples, levels_a: list[float], start: int, stop: int) -> None:
        """In place of `observe` for quiet rows, which the gauge has been given."""
        times_s, currents_a = samples.time_s, samples.current_a
        self.time_s, self.current_a = times_s[stop - 1], currents_a[stop - 1]
        self.step_s = self.time_s - times_s[stop - 2]
        self._cells.count_readings(samples.voltages_v[start:stop])
        if self.rest is NONE and self.flow is LOAD:
            self._loaded_s = self.time_s
        elif self.rest is NONE and self.flow is CHARGE:
            self.charged_s = self.time_s
            for row in range(bisect_left(times_s, self.time_s - SETTLE_S, start, stop), stop):
                self._note_wander(times_s[row], currents_a[row], levels_a[row])

    def _is_charge_over(self, time_s: float) -> bool:
        return time_s - self.charged_s > CHARGE_OVER_S

    def end_charge(self) -> None:
        if self.in_charge:
            self.in_charge, self.rest = False, NONE
            self._cells.end_charge()

    def _time_stop(self, sample: Sample) -> None:
        if sample.interrupted and not self._interrupted and self.charging and not sample.after_gap:
            self.rest, self._stopped_s = RUNNING, sample.time_s
            self._cells.begin_rest()
        elif self.rest is RUNNING and sample.resting and self._may_be_ramping():
            self.charged_s = self.time_s
            self._cells.begin_rest()

    def _may_be_ramping(self) -> bool:
        """Whether what still flowed was the charger's own current, on its way down."""
        return self.flow is CHARGE and self.time_s - self._stopped_s < RAMP_S

    def _change_flow(self, flow: Flow, sample: Sample) -> None:
        self.flow = flow
        self._flow_since_s = self._unsteady_s = sample.time_s
        self._drawn_as = 0.0
        if sample.after_gap:
            self.step_s = 0.0

    def _is_charge(self) -> bool:
        after_load = self._flow_since_s - self._loaded_s < REGENERATION_S
        return not after_load or self.time_s - self._flow_since_s >= REGENERATION_S

    def _follow_charge(self, level_a: float) -> None:
        if not self.in_charge and self._is_charge():
            self.in_charge, self.rests_taken = True, 0
            self.charges += 1
            self._cells.begin_charge()
        self.charged_s = self.time_s
        self._note_wander(self.time_s, self.current_a, level_a)

    def _note_wander(self, time_s: float, current_a: float, level_a: float) -> None:
        if abs(current_a - level_a) > self._wander * level_a + self._expected.offset_a:
            self._unsteady_s = time_s

    def _follow_load(self) -> None:
        self._loaded_s = self.time_s
        self._drawn_as -= self.current_a * self.step_s
        if (
            self.time_s - self._flow_since_s >= DISCHARGE_S
            or self._drawn_as > DISCHARGE_SOC * self._expected.capacity_as
        ):
            self.end_charge()

    def _follow_rest(self) -> None:
        if self._is_rest_over(self.time_s, self.step_s) and self._cells.have_readings(self.readings_wanted):
            self._use_rest()

    def _is_rest_over(self, time_s: float, step_s: float) -> bool:
        # Rather a sample early than a sample late: two rests must fit the budget.
        early_s = min(EARLY_SHARE * self._rest_s, max(step_s / 2, step_s - 0.02 * self._rest_s))
        return time_s - self.charged_s >= self._rest_s - early_s

    def nearly_rested(self) -> bool:
        """Whether the running rest would still count if it ended now."""
        short_s = min(0.3 * self._rest_s, max(0.05 * self._rest_s, 1.5 * self.step_s))
        return self.time_s - self.charged_s >= self._rest_s - short_s and self._cells.have_readings(2)

    def _break_rest(self) -> None:
        if self.rest is RUNNING and self.nearly_rested():
            self._use_rest()
        self.rest = NONE

    def _use_rest(self) -> None:
        self.rest = USED
        self.rests_taken += 1
        self.rests_used += 1
        self._cells.finish_rest(self.charged_s + START_NUDGE_S)
