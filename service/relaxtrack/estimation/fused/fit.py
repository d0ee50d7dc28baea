"""One fit of the string to all that is remembered: its curve, its place on the profile, and each cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.fused.anchoring import place_latest
from relaxtrack.estimation.fused.candidates import HOPELESS, LIKELY, Candidate
from relaxtrack.estimation.fused.cell_places import is_worth_placing_cells, place_cells
from relaxtrack.estimation.fused.comparison import compare
from relaxtrack.estimation.fused.count import Count, CountPrior
from relaxtrack.estimation.fused.differences import Differences, Reference, reference_v
from relaxtrack.estimation.fused.drawing import Learned, learn
from relaxtrack.estimation.fused.error_model import Sensors, allow_for_late_start
from relaxtrack.estimation.fused.placement import Placement
from relaxtrack.estimation.fused.points import Points
from relaxtrack.estimation.fused.tracks import counted_track, is_alike, learned_track, with_scouts
from relaxtrack.estimation.types import Bools, Floats

DRAWINGS = 3  # of the curve, at most
MOVED_SOC = 0.03  # a placement that has moved this far needs its curve drawn again
KNEES_SOC = (0.08, 0.94)
SHARING_CELLS, SHARED_MISFIT = 5, 0.5


@dataclass(frozen=True, slots=True)
class Start:
    """What one fit hands to the next, which only saves it work."""

    time_s: float
    soc: float  # of the median cell, then
    soh: float
    count: Count
    weights: Floats  # of the candidates
    differences: Floats | None


@dataclass(frozen=True, slots=True)
class Setting:
    candidates: Sequence[Candidate]
    tried: Bools | None  # which of them; None for all
    sensors: Sensors
    count_prior: CountPrior
    balancer_c: float
    since_s: Floats  # each cell's readings from before this are of another cell


@dataclass(frozen=True, slots=True)
class StringFit:
    learned: Learned
    placement: Placement  # at the latest point
    reference: Reference
    apart_v: Floats  # (cells, points): from the median cell
    differences: Differences | None  # None for a lone cell
    start: Start  # for the next


def fit(points: Points, setting: Setting, start: Start | None) -> StringFit:
    voltage_v = reference_v(points, np.isfinite(setting.since_s))
    points = replace(points, drives=allow_for_late_start(points.drives, voltage_v[:, None]))
    white_v2 = setting.sensors.white_v2(points.readings)
    now_s, latest = float(points.time_s[-1]), len(points) - 1
    candidates, tried = setting.candidates, setting.tried
    differences, placed_track = None if start is None else start.differences, None

    if start is None or _overruns(start, points):
        count = Count.unlearned(setting.count_prior) if start is None else start.count
        placed_track = counted_track(points, count, voltage_v, white_v2)
        placed, frame = place_latest(candidates, tried, placed_track, placed_track.charge[-1], latest)
        start, tried = Start(now_s, *frame, count, placed.weights, None), placed.weights > HOPELESS

    for _ in range(DRAWINGS):
        learned = _draw(points, voltage_v, white_v2, setting, start)
        reference = Reference(points, voltage_v, white_v2, learned.curve, learned.soc, setting.balancer_c)
        apart_v, found = _compare(reference, setting.since_s, differences)
        track = learned_track(learned, reference)
        scouted = track if found is None else with_scouts(track, reference, apart_v, found)
        alike = placed_track is not None and is_alike(track, placed_track)
        if not alike or scouted is not track:
            among = placed.weights > LIKELY if alike else tried
            placed, frame = place_latest(candidates, among, scouted, learned.charge[-1], latest)
        placed_track = None
        start = Start(now_s, *frame, learned.count, placed.weights, None if found is None else found.means)
        if _was_drawn_near(learned, start, candidates):
            break

    if found is not None and is_worth_placing_cells(reference, apart_v, placed, found):
        likely, charge = placed.weights > LIKELY, learned.charge[-1]
        placed, found = place_cells(
            lambda one: place_latest(candidates, likely, one, charge, len(one.charge) - 1)[0],
            *(track, apart_v, placed, found),
        )
    return StringFit(learned, placed, reference, apart_v, found, start)


def _draw(points: Points, voltage_v: Floats, white_v2: Floats, setting: Setting, start: Start) -> Learned:
    drives, model = points.drives, setting.candidates[int(start.weights.argmax())].model
    first_soc = start.soc - np.interp(start.time_s, points.time_s, start.count.charge(drives)) / start.soh
    where = first_soc, start.soh
    return learn(model, drives, voltage_v, white_v2, points.readings, setting.count_prior, start.count, where)


def _was_drawn_near(learned: Learned, place: Start, candidates: Sequence[Candidate]) -> bool:
    moved = np.abs(place.soc + (learned.charge - learned.charge[-1]) / place.soh - learned.soc)
    same = learned.curve.model is candidates[int(place.weights.argmax())].model
    return bool(same and median_of_known(moved) + moved.max() < 2 * MOVED_SOC)


def _compare(
    reference: Reference, since_s: Floats, start: Floats | None
) -> tuple[Floats, Differences | None]:
    points = reference.points
    apart_v = np.where(points.time_s < since_s[:, None], np.nan, points.voltages_v.T - reference.voltage_v)
    if len(apart_v) == 1:
        return apart_v, None
    found = compare(reference, apart_v, points.bled_h.T, start)
    # The median passes from cell to cell, which shows as a residual that they all share.
    if len(apart_v) >= SHARING_CELLS and np.mean(fill(median_of_known(found.scores.T)) ** 2) > SHARED_MISFIT:
        apart_v -= fill(median_of_known(found.residuals_v.T))
        found = compare(reference, apart_v, points.bled_h.T, found.means)
    return apart_v, found


def _overruns(start: Start, points: Points) -> bool:
    """Whether counting on from the last fit has run into a knee that it had not seen, and placed by guess."""
    charge = start.count.charge(points.drives)
    soc = start.soc + (charge - np.interp(start.time_s, points.time_s, charge)) / start.soh
    new, old = soc[points.time_s > start.time_s], soc[points.time_s <= start.time_s]
    if not len(new) or not len(old):
        return not len(old)
    low, high = min(old.min() - MOVED_SOC / 2, KNEES_SOC[0]), max(old.max() + MOVED_SOC / 2, KNEES_SOC[1])
    return bool(new.min() < low or new.max() > high)
