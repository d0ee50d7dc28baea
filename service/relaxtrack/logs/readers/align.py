"""Puts sensors that were each recorded at their own times into rows."""

from collections.abc import Sequence

import numpy as np

from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.logs.readers.histories import EntitySeries
from relaxtrack.logs.readers.limits import check_readings

MAX_SWEEP_GAP_S = 5.0  # between two readings of one report
MAX_QUIET_S = 600.0  # with no change in any sensor; any longer, and the recorder was probably off
QUIET_ROW_S = 30.0
STALE_PERIODS = 3.0
MIN_STALE_S = 60.0


def align(
    currents: Sequence[EntitySeries], cells: Sequence[EntitySeries], others: Sequence[EntitySeries]
) -> tuple[Floats, Floats]:
    """The rows' times, and their readings in the order given. A row is one report of the monitor."""
    cell_period_s = float(np.median([_period_s(cell) for cell in cells if cell.values.size] or MAX_QUIET_S))
    period_s = min(_period_s(currents[0]), cell_period_s)
    time_s = _report_times(np.unique(np.concatenate([one.time_s for one in (*currents, *cells)])), period_s)
    every = (*currents, *cells, *others)
    changes_only = _changes_only(cells)
    if changes_only:
        time_s = _with_quiet_rows(time_s, max(period_s, QUIET_ROW_S), len(every))
    check_readings(time_s.size * len(every))
    readings = np.empty((time_s.size, len(every)))
    cells_age_s = np.full(time_s.size, np.inf)
    for place, one in enumerate(every):
        if not one.values.size:
            readings[:, place] = np.nan
            continue
        latest = np.searchsorted(one.time_s, time_s, side="right") - 1
        age_s = np.where(latest < 0, np.inf, time_s - one.time_s[latest])
        lasts = changes_only or _changes_only([one])
        stale = latest < 0 if lasts else age_s > max(STALE_PERIODS * _period_s(one), MIN_STALE_S)
        readings[:, place] = np.where(stale, np.nan, one.values[latest])
        if len(currents) <= place < len(currents) + len(cells):
            cells_age_s = np.minimum(cells_age_s, age_s)
    between = _between_sweeps(time_s, cells_age_s, cell_period_s, period_s)
    readings[between, len(currents) : len(currents) + len(cells)] = np.nan
    return time_s, readings


def _period_s(series: EntitySeries) -> float:
    """The shorter gaps show it, since a reading that has not changed may not be recorded."""
    gaps_s = np.diff(series.time_s)
    gaps_s = gaps_s[gaps_s > 0]
    return float(np.percentile(gaps_s, 25)) if gaps_s.size else MAX_QUIET_S


def _changes_only(series: Sequence[EntitySeries]) -> bool:
    """Whether a value stands until the next: Home Assistant records nothing while it stays the same."""
    repeats = sum(int((np.diff(one.values) == 0).sum()) for one in series)
    return repeats <= 0.02 * sum(one.values.size for one in series)


def _report_times(events_s: Floats, period_s: float) -> Floats:
    """The last moment of each burst of readings. A stream with no bursts is cut once a period."""
    begins = np.diff(events_s, prepend=-np.inf) > min(period_s / 3, MAX_SWEEP_GAP_S)
    since_s = events_s - np.maximum.accumulate(np.where(begins, events_s, -np.inf))
    begins[1:] |= np.diff(since_s // period_s) > 0
    return np.asarray(events_s[np.append(begins[1:], True)])


def _with_quiet_rows(time_s: Floats, every_s: float, columns: int) -> Floats:
    """So that a spell in which nothing changed does not look like a gap."""
    gaps_s = np.append(np.diff(time_s), 0.0)
    parts = np.where(gaps_s <= MAX_QUIET_S, np.maximum(np.rint(gaps_s / every_s), 1), 1).astype(np.intp)
    check_readings(int(parts.sum()) * columns)
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.asarray(np.repeat(time_s, parts) + within * np.repeat(gaps_s / parts, parts))


def _between_sweeps(time_s: Floats, cells_age_s: Floats, cell_period_s: float, period_s: float) -> Bools:
    """Rows of a quicker current, for which the cells have not been read again."""
    repeated = cells_age_s >= np.diff(time_s, prepend=-np.inf)
    return np.asarray(repeated & (cells_age_s < min(cell_period_s, MAX_QUIET_S) - period_s / 2))
