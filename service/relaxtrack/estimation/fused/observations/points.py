"""Remembered readings, as a fit takes them and as they are kept in between."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from relaxtrack.estimation.dynamics import SECONDS_PER_DAY
from relaxtrack.estimation.fused.observations.inputs import RESPONSE_COLS, TOTALS, Col
from relaxtrack.estimation.types import Bools, Floats, Ints


@dataclass(frozen=True, slots=True)
class Points:
    """In order of time."""

    inputs: Floats  # (points, Col)
    voltages_v: Floats  # (points, cells), NaN where a cell was not read
    readings: Floats  # behind each voltage
    bled_h: Floats  # (points, cells): for how long each cell has been flagged as balancing

    def __len__(self) -> int:
        return len(self.readings)

    def __getitem__(self, rows: Bools | Ints | slice) -> "Points":
        return Points(self.inputs[rows], self.voltages_v[rows], self.readings[rows], self.bled_h[rows])

    def __add__(self, later: "Points") -> "Points":
        voltages_v = np.concatenate((self.voltages_v, later.voltages_v))
        return Points(
            np.concatenate((self.inputs, later.inputs)),
            voltages_v,
            np.concatenate((self.readings, later.readings)),
            np.concatenate((self.bled_h, later.bled_h))
            if self.bled or later.bled
            else _unbled(voltages_v.shape),
        )

    @classmethod
    def none(cls, cells: int) -> "Points":
        return cls(np.zeros((0, RESPONSE_COLS.stop)), np.zeros((0, cells)), np.zeros(0), np.zeros((0, cells)))

    @property
    def time_s(self) -> Floats:
        return self.inputs[:, Col.TIME_S]

    @property
    def bled(self) -> bool:
        return bool(np.count_nonzero(self.bled_h[-1:]))  # the hours only add up

    def without(self, unwanted: Bools) -> "Points":
        """Blanks these readings, given by point and cell. Points with none left go."""
        voltages_v = np.where(unwanted, np.nan, self.voltages_v)
        return replace(self, voltages_v=voltages_v)[np.flatnonzero(~np.isnan(voltages_v).all(axis=1))]


class StoredPoints:
    """Room for so many points, which are most of a pack's memory.

    Only the totals need double precision, and the hours of balancing take no room until there are some.
    """

    def __init__(self, points: Points, rows: int) -> None:
        self.rows, self.totals = rows, np.zeros((0, TOTALS))  # of the points that it holds
        self._totals = np.zeros((rows, TOTALS))
        self._others = np.zeros((rows, RESPONSE_COLS.stop - TOTALS), np.float32)
        self._voltages_v = np.zeros((rows, points.voltages_v.shape[1]), np.float32)
        self._readings = np.zeros(rows, np.float32)
        self._bled_h: NDArray[np.float32] | None = None
        self.add(points)

    def __len__(self) -> int:
        return len(self.totals)

    def add(self, points: Points) -> None:
        rows = slice(len(self), len(self) + len(points))
        self._totals[rows], self._others[rows] = points.inputs[:, :TOTALS], points.inputs[:, TOTALS:]
        self._voltages_v[rows], self._readings[rows] = points.voltages_v, points.readings
        if self._bled_h is None and points.bled:
            self._bled_h = np.zeros_like(self._voltages_v)
        if self._bled_h is not None:
            self._bled_h[rows] = points.bled_h
        self.totals = self._totals[: rows.stop]

    def points(self, start: int = 0) -> Points:
        rows = slice(start, len(self))
        voltages_v = self._voltages_v[rows].astype(np.float64)
        return Points(
            np.concatenate([self._totals[rows], self._others[rows]], axis=1),
            voltages_v,
            self._readings[rows].astype(np.float64),
            _unbled(voltages_v.shape) if self._bled_h is None else self._bled_h[rows].astype(np.float64),
        )


def age_days(totals: Floats) -> Floats:
    """Of each point. A full cycle counts as a day."""
    before = totals[-1] - totals
    return np.asarray(before[:, Col.TIME_S] / SECONDS_PER_DAY + before[:, Col.THROUGHPUT] / 2)


def _unbled(shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(0.0, shape)
