"""Weeks of a string's use, in a fixed number of points.

Blocks are averaged into points, which are closest together after a step in the current and on a knee. When
there are too many, those most like another are dropped, so a rare deep discharge outlasts the usual days.
"""

import math
from collections.abc import Sequence

import numpy as np

from relaxtrack.estimation.arrays import fill, median_of_known, quantile
from relaxtrack.estimation.dynamics import RESPONSES, SECONDS_PER_HOUR
from relaxtrack.estimation.fused.observations.blocks import TYPICAL_V_PER_C, Block, average
from relaxtrack.estimation.fused.observations.inputs import RESPONSE_COLS, Col
from relaxtrack.estimation.fused.observations.points import Points, StoredPoints, age_days
from relaxtrack.estimation.types import Bools, Floats

POINTS, SPARE_POINTS = 170, 24  # the fit's work grows with the cube of their sum
PROTECTED_POINTS = 16  # the latest ones, on which the present SOC rests
OPEN_BLOCKS = 12  # kept apart, at most: an hour of rest has ten times as many
HORIZON_DAYS = 90.0  # by then the cells have aged

# What ends a point.
POINT_CHARGE, POINT_S, POINT_V = 0.015, 3600.0, 0.03
POINT_STEP = 0.1  # in the responses, as a share of the current
POINT_UNSEEN = 0.003  # of charge
# A restless load steps all the time, and is better averaged. So steps are rationed by charge and time.
SAVED_STEPS, STEPS_PER_CHARGE, STEPS_PER_S = 14.0, 60.0, 1 / 1200

# Differences that make two points equally unlike.
UNLIKE_CHARGE, UNLIKE_V, UNLIKE_CURRENT, UNLIKE_HYSTERESIS, UNLIKE_LOG_AGE = 0.04, 0.025, 0.5, 0.8, 0.2

# Plain numbers are several times quicker as indices.
_TIME_S, _THROUGHPUT, _CHARGE_VAR = int(Col.TIME_S), int(Col.THROUGHPUT), int(Col.CHARGE_VAR)
_SINCE_START_S, _JITTER_C2, _C_RATE = int(Col.SINCE_START_S), int(Col.JITTER_C2), int(Col.C_RATE)


class Memory:
    def __init__(self, cells: int) -> None:
        self.bled_h, self.bled = np.zeros(cells), False  # each cell's total, and whether any has one
        self.closed = StoredPoints(Points.none(cells), 0)
        self._open: list[Block] = []
        self._steps = SAVED_STEPS
        self._time_s = math.nan
        self._risen_v = 0.0  # no cell is further than this from where it was in the first open block
        self._size_c = 0.0  # the largest response in that block

    def add(self, block: Block) -> bool:
        """Returns whether a point was closed."""
        time_s = block.values[_TIME_S]
        self._risen_v += block.leap_v
        closes = bool(block.readings and self._open) and self._is_new_point(block)
        if closes:
            self.close()
        if block.balancing is not None and time_s > self._time_s:
            self.bled_h = (
                self.bled_h + block.balancing * min(time_s - self._time_s, POINT_S) / SECONDS_PER_HOUR
            )
            self.bled = True
        self._time_s = time_s
        if block.readings:
            if not self._open:
                self._risen_v, self._size_c = 0.0, max(*map(abs, block.values[RESPONSE_COLS]), 0.05)
            elif len(self._open) == OPEN_BLOCKS:
                self._open[1:] = [Block(*_average(self._open[1:]), None)]
            self._open.append(block)
        return closes

    def restore(self, points: Points, bled_h: Floats) -> None:
        self.bled_h, self.bled = bled_h, points.bled or bool(bled_h.any())
        self._keep(points)

    def close(self) -> None:
        if self._open:
            if len(self.closed) == self.closed.rows:
                self._keep(self.closed.points())
            self.closed.add(self._open_point())
            self._open = []
        if len(self.closed) >= POINTS + SPARE_POINTS:
            points = self.closed.points()
            self._keep(points[_most_unlike(points, POINTS)])

    def points(self) -> Points:
        """With the one that is still being averaged."""
        return self.closed.points() + self._open_point() if self._open else self.closed.points()

    def expire(self) -> None:
        """Drops what is past the horizon."""
        if len(self.closed) and (days := age_days(self.closed.totals))[0] > HORIZON_DAYS:
            self._keep(self.closed.points()[days <= 0.9 * HORIZON_DAYS])

    def forget(self, cells: Bools, until_s: float = np.inf) -> None:
        self.close()
        points = self.closed.points()
        self._keep(points.without((points.time_s < until_s)[:, None] & cells))

    def _keep(self, points: Points) -> None:
        spare = min(len(points), SPARE_POINTS, POINTS + SPARE_POINTS - len(points))
        self.closed = StoredPoints(points, len(points) + max(spare, 1))

    def _open_point(self) -> Points:
        input_row, mean_v, readings = _average(self._open)
        return Points(input_row[None], mean_v[None], np.array([readings]), self.bled_h[None])

    def _is_new_point(self, block: Block) -> bool:
        first, input_row = self._open[0].values, block.values
        elapsed_s, throughput = (
            input_row[_TIME_S] - first[_TIME_S],
            input_row[_THROUGHPUT] - first[_THROUGHPUT],
        )
        unseen_var = input_row[_CHARGE_VAR] - self._open[-1].values[_CHARGE_VAR]
        # Young points are short, as they must show how a current that was met in full flow settles.
        young = elapsed_s > input_row[_SINCE_START_S] / 2 and elapsed_s > (
            15.0 if self._steps >= 1 else 120.0
        )
        ends = throughput > POINT_CHARGE or young or elapsed_s > POINT_S or unseen_var > POINT_UNSEEN**2
        if not (ends or (throughput > 0.001 and self._risen_v > POINT_V / 1.01 and self._has_risen(block))):
            if self._steps < 1 or not self._has_stepped(first, input_row):
                return False
            self._steps -= 1
        self._steps = min(self._steps + STEPS_PER_CHARGE * throughput + STEPS_PER_S * elapsed_s, SAVED_STEPS)
        return True

    def _has_risen(self, block: Block) -> bool:
        first = self._open[0]
        self._risen_v = float(np.fmax.reduce(np.abs(block.voltages_v - first.voltages_v)))
        if math.isnan(self._risen_v):  # they have no cell in common
            self._risen_v = math.inf
            return False
        step_c = abs(block.values[_C_RATE] - first.values[_C_RATE])
        return self._risen_v > POINT_V + 3 * TYPICAL_V_PER_C * step_c

    def _has_stepped(self, first: Sequence[float], input_row: Sequence[float]) -> bool:
        """Whether the responses have changed by more than the current's own ripple explains."""
        moved_c = math.dist(input_row[RESPONSE_COLS], first[RESPONSE_COLS])
        moved_c2 = moved_c * moved_c / RESPONSES
        if moved_c2 <= (POINT_STEP * self._size_c) ** 2:
            return False
        size_c = max(self._size_c, abs(input_row[_C_RATE]))
        return moved_c2 > (POINT_STEP * size_c) ** 2 + min(first[_JITTER_C2], input_row[_JITTER_C2])


def _average(blocks: list[Block]) -> tuple[Floats, Floats, float]:
    if len(blocks) == 1:
        return blocks[0].input_row, blocks[0].voltages_v, blocks[0].readings
    return average(
        np.array([block.input_row for block in blocks]),
        np.array([block.voltages_v for block in blocks]),
        np.array([block.readings for block in blocks]),
    )


def likeness(inputs: Floats, charge: Floats, voltage_v: Floats) -> Floats:
    """Coordinates (points, any) in which points that tell the same are close."""
    responses = inputs[:, RESPONSE_COLS]
    size_c = max(quantile(np.abs(responses[:, 0]), 0.9), 0.05)
    return np.column_stack(
        [
            charge / UNLIKE_CHARGE,
            voltage_v / UNLIKE_V,
            responses / (size_c * UNLIKE_CURRENT),
            inputs[:, Col.HYSTERESIS] / UNLIKE_HYSTERESIS,
        ]
    )


def _most_unlike(points: Points, count: int) -> Bools:
    inputs = points.inputs
    level_v = median_of_known(points.voltages_v) - TYPICAL_V_PER_C * inputs[:, Col.C_RATE]
    places = likeness(inputs, inputs[:, Col.CHARGE], fill(level_v))
    # Recent days are told apart, and old weeks are not.
    places = np.column_stack([places, np.log1p(age_days(inputs) / 2) / UNLIKE_LOG_AGE])
    places -= places.mean(axis=0)
    squares = (places**2).sum(axis=1)
    # Each row is the squared distance to every point, less the row's own square.
    apart = np.column_stack([-2 * places, np.ones(len(points))]) @ np.vstack([places.T, squares])
    np.fill_diagonal(apart, np.inf)
    # Of two that are alike, the one with fewer readings behind it goes.
    weights = points.readings**0.2
    kept, nearest = np.ones(len(points), dtype=bool), apart.argmin(axis=1)
    least = (apart[np.arange(len(points)), nearest] + squares) * weights
    least[-PROTECTED_POINTS:] = np.inf
    for _ in range(len(points) - count):
        # A point whose nearest has gone is only further from the rest, so it is looked at when it comes up.
        while not kept[nearest[dropped := int(least.argmin())]]:
            nearest[dropped] = np.where(kept, apart[dropped], np.inf).argmin()
            least[dropped] = (apart[dropped, nearest[dropped]] + squares[dropped]) * weights[dropped]
        kept[dropped], least[dropped] = False, np.inf
    return kept
