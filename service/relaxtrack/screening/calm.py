"""Takes a stretch of rows in which no screen has anything to decide, so that each only keeps its sums."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any

from relaxtrack.screening.clock import Clock
from relaxtrack.screening.current import REST, FlowTracker
from relaxtrack.screening.frames import Sightings
from relaxtrack.screening.survey import Survey
from relaxtrack.screening.trends import TrendWatch
from relaxtrack.screening.voltages import VoltageScreen

LEAST_CALM_ROWS = 6  # fewer are quicker one by one


@dataclass(frozen=True, slots=True)
class CalmStretches:
    clock: Clock
    voltages: VoltageScreen
    trends: TrendWatch
    flow: FlowTracker
    board: Sightings

    def end(self, survey: Survey, start: int) -> int:
        """The first row from here that may bring a verdict. The row before `start` was the latest taken."""
        if not (self.voltages.all_settled and self.clock.untied):
            return start
        stop, travel_soc = survey.calm_ends[start], survey.travel_soc
        stop = bisect_left(travel_soc, travel_soc[start - 1] + self.trends.quiet_soc, start, stop)
        return bisect_left(survey.sender_s, self.board.review_s, start, stop, key=self.clock.time_of)

    def take(self, survey: Survey, start: int, stop: int) -> Iterator[Any] | None:
        """The rows' labels, as FrameScreen lists them. None, with nothing taken, if the flow may change."""
        currents_a, clock, flow = survey.current_a[start:stop], self.clock, self.flow
        passed_a = survey.current_a[start - 1 : stop]
        if not flow.holds(min(passed_a), max(passed_a), clock.time_of(survey.sender_s[stop - 1])):
            return None
        times_s = clock.pass_over(survey.sender_s[start:stop])
        self.board.now_s, self.board.period_s = clock.now_s, clock.period_s
        noise = self.voltages.pass_over(times_s, currents_a, survey.changes, start)
        self.trends.pass_over(times_s, currents_a)
        levels_a = flow.pass_over(times_s, currents_a)
        flags = repeat(flow.flow is REST), repeat(False), repeat(flow.interrupted)
        return chain.from_iterable(zip(times_s, *flags, levels_a, *noise, strict=False))
