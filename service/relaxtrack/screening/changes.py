"""A frame's voltages against the previous frame's, as a few numbers. For one frame, or many at once."""

from typing import TypeAlias

import numpy as np

from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.screening.arrays import extremes

PLAUSIBLE_V = (0.5, 4.9)

# The readings, NaN for a dead channel; the lowest and the highest; their least and greatest change; and the
# cells that changed, as `as_bits`. The lowest is NaN or implausible if a channel has died or come back.
Change: TypeAlias = tuple[Floats, float, float, float, float, int]


def plausible(voltages_v: Floats) -> Bools:
    return (voltages_v > PLAUSIBLE_V[0]) & (voltages_v < PLAUSIBLE_V[1])


def as_bits(cells: Bools) -> int:
    """With a bit set for each. Joining two of these is many times quicker than joining arrays."""
    return int.from_bytes(cells.tobytes())


def from_bits(bits: int, cells: int) -> Bools:
    return np.frombuffer(bits.to_bytes(cells), dtype=np.bool_)


class Channels:
    """Those that were read in one frame, against which the next frames are measured."""

    def __init__(self, voltages_v: Floats, read: Bools) -> None:
        self.read = read
        self._live = np.flatnonzero(read)
        self.count = len(self._live)
        self.ends = self._live.item(0), self._live.item(-1)
        self._bits, self._blanking_v = as_bits(read), np.where(read, 0.0, np.nan)
        self._dead = np.flatnonzero(~read)
        self._blank = np.isnan(voltages_v[self._dead]).tolist()

    def measure(self, voltages_v: Floats, last_v: Floats) -> Change:
        """`last_v` is NaN for the dead channels."""
        if not self._blank:
            change_v = voltages_v - last_v
            return voltages_v, *extremes(voltages_v), *extremes(change_v), as_bits(change_v != 0)
        low_v, high_v = extremes(voltages_v[self._live])
        for value_v, blank in zip(voltages_v[self._dead].tolist(), self._blank, strict=True):
            if PLAUSIBLE_V[0] < value_v < PLAUSIBLE_V[1] or (value_v != value_v) != blank:
                low_v = np.nan
        voltages_v = voltages_v + self._blanking_v
        change_v = voltages_v - last_v
        return voltages_v, low_v, high_v, *extremes(change_v[self._live]), as_bits(change_v != 0) & self._bits


class RowChanges:
    """What `Channels.measure` finds for each row after the one before it, field by field."""

    def __init__(self, reported_v: Floats) -> None:
        read = plausible(reported_v)
        self.voltages_v = np.where(read, reported_v, np.nan)
        by_cell_v = self.voltages_v.T.copy()  # a reduction is quick only along a long axis
        change_v = np.diff(by_cell_v, prepend=np.nan)
        low_v, high_v = np.fmin.reduce(by_cell_v), np.fmax.reduce(by_cell_v)
        least_v, most_v = np.fmin.reduce(change_v), np.fmax.reduce(change_v)
        self.size_v: Floats = np.maximum(-least_v, most_v)  # NaN like low_v
        if not read.all():
            blank = np.isnan(reported_v)
            other = np.flatnonzero(((read[1:] != read[:-1]) | (blank[1:] != blank[:-1])).any(axis=1)) + 1
            low_v[other] = self.size_v[other] = np.nan
        moved = (np.abs(change_v) > 0).T.copy().view(f"V{read.shape[1]}").ravel().tolist()
        self.low_v: Floats = low_v
        self.high_v: Floats = high_v
        self.moved = list(map(int.from_bytes, moved))
        self._numbers = [values.tolist() for values in (low_v, high_v, least_v, most_v)]

    def __getitem__(self, row: int) -> Change:
        low_v, high_v, least_v, most_v = self._numbers
        return self.voltages_v[row], low_v[row], high_v[row], least_v[row], most_v[row], self.moved[row]
