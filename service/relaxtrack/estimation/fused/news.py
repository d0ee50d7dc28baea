"""When to fit again. A fit is dear, so a pack that is known is only watched, until it has news."""

import math
from enum import Enum, auto

from relaxtrack.estimation.fused.count import Count
from relaxtrack.estimation.fused.drives import TOTALS, Col
from relaxtrack.estimation.fused.knowledge import Knowledge, is_young
from relaxtrack.estimation.types import Floats

# A fit is due once what has happened since the last is this share of all that came before, within limits.
NEWS_TRAVEL, NEWS_TRAVEL_LIMITS = 0.5, (0.05, 2.0)
YOUNG_NEWS_TRAVEL = 0.05  # in the first charge someone is watching, and fits are cheap
CHEAP_CELLS, DEAR_PATIENCE = 32, 2.0  # but a longer string waits for this much more news than usual
NEWS_TIME, NEWS_TIME_LIMITS_S = 3.0, (300.0, 30 * 3600.0)
NEWS_COUNT_STD = 0.015  # or once the count has become this unsure
EVENT_WEIGHT = 2.5  # a pause or the end of a charge is fitted for this much less
RIPE_S, RIPE_TRAVEL = 3 * 3600.0, 0.4  # before either, only a gap or a surprise calls for a fit
LOOK_S, LOOK_TRAVEL = 3600.0, 0.1  # between looks for a surprise
# A pack that the model suits badly surprises all the time. Each surprise raises the bar, and days lower it.
BAR_RISE, BAR_FADE_S = 1.3, 2 * 86400.0


class Due(Enum):
    """Work that nothing in particular called for."""

    FIT = auto()
    LOOK = auto()  # for a surprise: too dear for the frame that may begin a pause


class News:
    def __init__(self) -> None:
        self._looked = (-math.inf, -math.inf)  # time and travel
        self._bar, self._raised_s = 1.0, -math.inf
        self._ripe = False  # at the latest look

    def at_event(self, known: Knowledge, moved: Floats, count: Count) -> bool:
        """`moved` is the change in the totals since the latest fit."""
        return self._enough(known, EVENT_WEIGHT * moved) or _unsure(EVENT_WEIGHT * moved, count)

    def at_point(self, known: Knowledge, drive: Floats, count: Count) -> Due | None:
        """After the memory has closed a point."""
        moved, now = drive[:TOTALS] - known.standing.totals, (drive[Col.TIME_S], drive[Col.TRAVEL])
        if self._enough(known, moved):
            return Due.FIT
        gap = drive[Col.CHARGE_VAR] - known.memory.closed.totals[-1, Col.CHARGE_VAR] > NEWS_COUNT_STD**2
        if not gap and now[0] < self._looked[0] + LOOK_S and now[1] < self._looked[1] + LOOK_TRAVEL:
            return None
        self._looked = now
        self._ripe = bool(
            gap
            or moved[Col.TIME_S] > RIPE_S
            or moved[Col.TRAVEL] > RIPE_TRAVEL
            or is_young(known.memory.closed.totals)
        )
        return Due.FIT if self._ripe and _unsure(moved, count) else Due.LOOK

    def _enough(self, known: Knowledge, moved: Floats) -> bool:
        closed = known.memory.closed
        before = known.standing.totals - (closed.totals[0] if len(closed) else 0.0)
        travel = min(max(NEWS_TRAVEL * before[Col.TRAVEL], NEWS_TRAVEL_LIMITS[0]), NEWS_TRAVEL_LIMITS[1])
        time_s = min(max(NEWS_TIME * before[Col.TIME_S], NEWS_TIME_LIMITS_S[0]), NEWS_TIME_LIMITS_S[1])
        if len(closed) and is_young(closed.totals):
            if len(known.standing.soh) <= CHEAP_CELLS:
                travel = min(travel, YOUNG_NEWS_TRAVEL)
            else:
                travel, time_s = DEAR_PATIENCE * travel, DEAR_PATIENCE * time_s
        return bool(moved[Col.TRAVEL] >= travel or moved[Col.TIME_S] >= time_s)

    def look(self, known: Knowledge) -> bool:
        """Whether the points since the latest fit call for another."""
        closed, expected, time_s = known.memory.closed, known.expected, self._looked[0]
        if expected is None:  # cells have been reset meanwhile
            return True
        fitted = closed.totals[:, Col.TIME_S].searchsorted(expected.drive[Col.TIME_S], "right")
        new = closed.points(int(fitted))
        if not len(new):
            return False
        if self._ripe and expected.has_more_to_show(new):
            return True
        bar = self._bar ** math.exp((self._raised_s - time_s) / BAR_FADE_S)
        if known.surprise(new[-2:]).min() < bar:  # one odd point is no news
            return False
        self._bar, self._raised_s = bar * BAR_RISE, time_s
        return True


def _unsure(moved: Floats, count: Count) -> bool:
    return bool(count.ahead(moved)[1] > NEWS_COUNT_STD**2)
