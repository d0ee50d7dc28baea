"""When to fit again. A fit is dear, so a pack that is known is only watched, until it has news."""

import math
from enum import Enum, auto

import numpy as np

from relaxtrack.estimation.fused.estimator_state import EstimatorState
from relaxtrack.estimation.fused.observations.inputs import REST_C, TOTALS, Col
from relaxtrack.estimation.types import Floats

# A fit is due once what has happened since the last is this share of all that came before, within limits.
NEW_THROUGHPUT, NEW_THROUGHPUT_LIMITS = 0.5, (0.05, 3.0)
NEW_TIME, NEW_TIME_LIMITS_S = 3.0, (300.0, 30 * 3600.0)
FIRST_THROUGHPUT, FIRST_S = 1.1, 6 * 3600.0  # one whole charge, during which someone is watching
FIRST_NEW_THROUGHPUT, CHEAP_CELLS = 0.05, 32  # so a short string is fitted at least this often in it
EVENT_WEIGHT = 2.5  # a pause or the end of a charge is fitted for this much less
GAP_STD = 0.015  # of the count, from one point to the next
RIPE_S, RIPE_THROUGHPUT = 3 * 3600.0, 0.25  # before either, only a gap or a surprise calls for a fit
LOOK_S, LOOK_THROUGHPUT = 3600.0, 0.1  # between looks for a surprise
NEW_GROUND = 0.04  # of charge, past where the pack had been
# A pack that the model suits badly has news all the time. Each such fit raises the bar, and days lower it.
BAR_RISE, BAR_FADE_S = 1.3, 3 * 86400.0


class Due(Enum):
    """Work that nothing in particular called for."""

    FIT = auto()
    LOOK = auto()  # for a surprise: too dear for the frame that may begin a pause


def is_first_charge(throughput: float, time_s: float) -> bool:
    return throughput < FIRST_THROUGHPUT and time_s < FIRST_S


class RefitPolicy:
    def __init__(self) -> None:
        self._looked = (-math.inf, -math.inf)  # time and throughput
        self._looked_var = 0.0  # of the count, by then
        self._bar, self._raised_s = 1.0, -math.inf

    def at_event(self, state: EstimatorState, moved: Floats) -> bool:
        """`moved` is the change in the totals since the latest fit."""
        return self._enough(state, EVENT_WEIGHT * moved)

    def at_point(self, state: EstimatorState, input_row: Floats) -> Due | None:
        """After the memory has closed a point."""
        moved, now = (
            input_row[:TOTALS] - state.estimates.totals,
            (input_row[Col.TIME_S], input_row[Col.THROUGHPUT]),
        )
        if self._enough(state, moved):
            return Due.FIT
        # The first point that a gap closes is still from before it.
        closed = state.memory.closed.totals[-1]
        gap = (
            closed[Col.CHARGE_VAR] - max(state.estimates.totals[Col.CHARGE_VAR], self._looked_var)
            > GAP_STD**2
        )
        if not gap and now[0] < self._looked[0] + LOOK_S and now[1] < self._looked[1] + LOOK_THROUGHPUT:
            return None
        self._looked, self._looked_var = now, closed[Col.CHARGE_VAR]
        return Due.LOOK

    def _enough(self, state: EstimatorState, moved: Floats) -> bool:
        closed = state.memory.closed
        before = state.estimates.totals - (closed.totals[0] if len(closed) else 0.0)
        throughput = min(
            max(NEW_THROUGHPUT * before[Col.THROUGHPUT], NEW_THROUGHPUT_LIMITS[0]), NEW_THROUGHPUT_LIMITS[1]
        )
        time_s = min(max(NEW_TIME * before[Col.TIME_S], NEW_TIME_LIMITS_S[0]), NEW_TIME_LIMITS_S[1])
        if (
            is_first_charge(before[Col.THROUGHPUT], before[Col.TIME_S])
            and len(state.estimates.soh) <= CHEAP_CELLS
        ):
            throughput = min(throughput, FIRST_NEW_THROUGHPUT)
        return bool(moved[Col.THROUGHPUT] >= throughput or moved[Col.TIME_S] >= time_s)

    def look(self, state: EstimatorState, soc_std: float) -> bool:
        """Whether the points since the latest fit call for another. `soc_std` is that of a usual cell now."""
        closed, forecast, time_s = state.memory.closed, state.forecast, self._looked[0]
        if forecast is None or state.count is None:  # cells have been reset meanwhile
            return True
        new = closed.points(
            int(closed.totals[:, Col.TIME_S].searchsorted(forecast.input_row[Col.TIME_S], "right"))
        )
        if not len(new):
            return False
        moved = new.inputs - forecast.input_row
        flowed, variance = state.count.ahead(moved)
        surprise, told_soc = forecast.check(new[-2:], state.count)  # one odd point is no news
        # What counting has added to the doubt in SOC, which the voltage could now take away.
        news = max(surprise, min(math.sqrt(variance[-1]), soc_std) / told_soc / 2)
        if moved[-1, Col.TIME_S] > RIPE_S or moved[-1, Col.THROUGHPUT] > RIPE_THROUGHPUT:
            beyond = np.maximum(forecast.seen_depth[0] + flowed, -flowed - forecast.seen_depth[1])
            if abs(new.inputs[-1, Col.C_RATE]) < REST_C or beyond[-1] < beyond.max():  # it goes no further
                news = max(news, beyond.max() / NEW_GROUND)
        bar = self._bar ** math.exp((self._raised_s - time_s) / BAR_FADE_S)
        if news < bar:
            return False
        self._bar, self._raised_s = bar * BAR_RISE, time_s
        return True
