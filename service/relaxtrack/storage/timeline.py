"""Puts a pack's stored readings on one line of dates, in the order in which they came.

Each is stored with two clocks: the sender's, and this computer's. Either may show no date, step, restart or
stand still while it is off, and a replay runs the sender's fast. Dates are therefore worked out when they are
read, so a clock that is set later corrects what was stored before.
"""

import bisect
from typing import Any

import numpy as np

from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.screening.clock import UNIX_S

AGREE_S = 3600.0  # clocks this close show the same date
LEAST_STEP_S = 60.0  # a shorter step does not show how fast a clock runs
LONGEST_REPLAYED_STEP_S = 31 * 86400.0


def is_date(time_s: Any) -> Any:
    """For a number or an array: whether it is Unix time, and not an uptime or a log's own count."""
    return (time_s > UNIX_S[0]) & (time_s < UNIX_S[1])


def date_readings(sent_s: Floats, local_s: Floats, now_s: float) -> Floats:
    """Unix times that never fall. NaN stands for a clock that was not read.

    A reading takes the first of these that is a date, is not in the future, and keeps the order:
    1. the time on which both clocks agree;
    2. the sender's time, if that is ahead of this computer's or is being replayed;
    3. this computer's time;
    4. a neighbour's date, and the time that passed in between.
    """
    # Where the sender's time has not moved there was no reading. Earlier releases then stored a time of 0.
    moved = (np.nan_to_num(sent_s) != 0) & (np.diff(sent_s, prepend=np.nan) != 0)
    moved[:1] = True
    return _dates(sent_s[moved], local_s[moved], now_s)[np.cumsum(moved) - 1] if len(moved) else sent_s


def _dates(sent_s: Floats, local_s: Floats, now_s: float) -> Floats:
    steps_s, replayed = _elapsed(sent_s, local_s)
    latest_s = now_s + AGREE_S if is_date(now_s) else np.inf
    local_is_sound = is_date(local_s) & (local_s <= latest_s)
    in_replay = np.append(replayed, False) | np.append(False, replayed)
    dates_s = np.full(len(sent_s), np.nan)
    for offered_s in (
        np.where(np.abs(sent_s - local_s) <= AGREE_S, sent_s, np.nan),
        np.where((sent_s > local_s) | in_replay | ~local_is_sound, sent_s, np.nan),
        _allow_for_replays(local_s, steps_s, replayed),
    ):
        floor_s, ceiling_s = _bounds(dates_s)
        fits = is_date(offered_s) & (offered_s >= floor_s) & (offered_s <= np.minimum(ceiling_s, latest_s))
        chosen = _longest_in_order(offered_s, fits & np.isnan(dates_s))
        dates_s[chosen] = offered_s[chosen]
    if np.isnan(dates_s).all():
        dates_s[-1] = next((time_s for time_s in (sent_s[-1], local_s[-1]) if is_date(time_s)), now_s)
    first, ceiling_s = int(np.isfinite(dates_s).argmax()), _bounds(dates_s)[1]
    dates_s[:first] = dates_s[first] - np.cumsum(steps_s[:first][::-1])[::-1]
    for row in np.flatnonzero(np.isnan(dates_s)):
        dates_s[row] = min(dates_s[row - 1] + steps_s[row - 1], ceiling_s[row])
    return dates_s


def _elapsed(sent_s: Floats, local_s: Floats) -> tuple[Floats, Bools]:
    """The time from each reading to the next, and whether it was replayed faster than it had passed."""
    sender_s, computer_s = _forward_steps(sent_s), _forward_steps(local_s)
    faster = sender_s > 2 * computer_s + LEAST_STEP_S
    real_time = np.pad((computer_s >= LEAST_STEP_S) & (np.abs(sender_s - computer_s) < computer_s / 2), 1)
    # A sender that keeps real time just before or after was not being replayed: its clock was set.
    was_set = faster & (real_time[:-2] | real_time[2:] | (sender_s > LONGEST_REPLAYED_STEP_S))
    return np.nan_to_num(np.where(was_set | np.isnan(sender_s), computer_s, sender_s)), faster & ~was_set


def _forward_steps(times_s: Floats) -> Floats:
    """NaN where the clock went back, or gained or lost its date."""
    steps_s = np.diff(times_s)
    return np.where((steps_s >= 0) & ~np.diff(is_date(times_s)), steps_s, np.nan)


def _allow_for_replays(local_s: Floats, steps_s: Floats, replayed: Bools) -> Floats:
    """Moves a replay's start back, so that it ends when it was stored. Its other readings follow on."""
    spread_s, stored_steps_s = local_s.copy(), np.diff(local_s)
    for row in np.flatnonzero(stored_steps_s >= 0)[::-1]:
        step_s = steps_s[row] if replayed[row] else min(steps_s[row], stored_steps_s[row])
        spread_s[row] = min(local_s[row], spread_s[row + 1] - step_s)
    return np.where(np.append(False, replayed), np.nan, spread_s)


def _bounds(dates_s: Floats) -> tuple[Floats, Floats]:
    """For each reading, the nearest known dates before and after it."""
    floor_s = np.maximum.accumulate(np.nan_to_num(dates_s, nan=-np.inf))
    return floor_s, np.minimum.accumulate(np.nan_to_num(dates_s, nan=np.inf)[::-1])[::-1]


def _longest_in_order(times_s: Floats, among: Bools) -> list[int]:
    """The rows of a longest non-decreasing subsequence, so that a few wild times cannot outvote the rest."""
    ends: list[int] = []  # for each length, the row with the lowest time that ends such a sequence
    previous: dict[int, int] = {}
    for row in np.flatnonzero(among).tolist():
        length = bisect.bisect_right(ends, times_s[row], key=lambda end: float(times_s[end]))
        if length:
            previous[row] = ends[length - 1]
        ends[length : length + 1] = [row]
    chosen = ends[-1:]
    while chosen and chosen[-1] in previous:
        chosen.append(previous[chosen[-1]])
    return chosen
