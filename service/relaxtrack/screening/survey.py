"""What can be said of many frames at once, as arrays, before the screen follows them row by row."""

import numpy as np

from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.screening.changes import RowChanges
from relaxtrack.screening.clock import MAX_TIME_S, plain_steps
from relaxtrack.screening.current import STEP_SHARE
from relaxtrack.screening.expectation import Expectation
from relaxtrack.screening.frames import Frames
from relaxtrack.screening.shifts import MIN_JUMP_V
from relaxtrack.screening.temperatures import TemperatureScreen
from relaxtrack.screening.voltages import VoltageScreen

DOUBTFUL_SHARE = 0.5  # of the current: a smaller step is believed whatever the voltages do


def has_shape(frames: Frames, cells: int) -> bool:
    """Whether each array has as many columns as the string calls for."""
    by_cell = (frames.voltages_v, frames.ages_s, frames.balancing)
    return all(values is None or values.shape[1:] == (cells,) for values in by_cell) and (
        frames.temperatures_c is None or frames.temperatures_c.shape[1:] in ((1,), (cells,))
    )


class Survey:
    """The screen corrects the readings here where it must, and its samples are views of them."""

    def __init__(
        self, frames: Frames, expected: Expectation, voltages: VoltageScreen, temperatures: TemperatureScreen
    ) -> None:
        self.frames, rows = frames, len(frames)
        self.sender_s: list[float] = frames.time_s.tolist()
        self.current_a: list[float] = frames.current_a.tolist()
        self.changes = RowChanges(frames.voltages_v)
        self.voltages_v = self.changes.voltages_v
        self.ages_s = None if frames.ages_s is None else np.zeros_like(self.voltages_v)
        self.temperatures_c: Floats | None = None

        plain = np.full(rows, frames.ages_s is None)
        if frames.temperatures_c is not None:
            self.temperatures_c, ordinary = temperatures.survey(frames.temperatures_c)
            plain &= ordinary
        if frames.balancing is not None:
            plain &= ~frames.balancing.any(axis=1)
        self.plain: list[bool] = plain.tolist()  # has nothing to screen but its voltages

        usable = (np.abs(frames.current_a) <= expected.max_a) & (np.abs(frames.time_s) < MAX_TIME_S)
        current_a = np.where(usable, frames.current_a, np.nan)
        before_a = np.append(np.nan, current_a[:-1])
        steps_a = current_a - before_a
        steady = np.abs(steps_a) <= np.maximum(expected.offset_a, DOUBTFUL_SHARE * np.abs(before_a))
        # Neither the current nor any voltage has leapt, on any sensor.
        self.smooth: list[bool] = (steady & (self.changes.size_v <= MIN_JUMP_V)).tolist()

        usable[1:] &= frames.time_s[1:] > frames.time_s[:-1]
        # From each row, the first that has no current or is out of order.
        self.ends = _ends(usable)

        sender_s = np.where(usable, frames.time_s, np.nan)
        unstepped = np.abs(steps_a) <= np.maximum(expected.zero_a, STEP_SHARE * np.abs(before_a))
        calm = plain & unstepped & plain_steps(sender_s) & voltages.find_calm(self.changes, steps_a)
        self.calm_ends = _ends(calm)  # from each row, the first that a screen may have to look at
        travel_as = np.where(calm, np.abs(current_a) * np.diff(sender_s, prepend=np.nan), 0.0)
        self.travel_soc: list[float] = (np.cumsum(travel_as) / expected.capacity_as).tolist()  # while calm


def _ends(good: Bools) -> list[int]:
    """From each row, the first that is not good."""
    backwards = np.where(good, len(good), np.arange(len(good)))[::-1]
    ends: list[int] = np.minimum.accumulate(backwards)[::-1].tolist()
    return ends
