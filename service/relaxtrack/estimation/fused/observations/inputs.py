"""What the cells of a string share: the current, its count, and what it leaves behind in them."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from relaxtrack.estimation.dynamics import RESPONSES, TAUS_S
from relaxtrack.estimation.types import Floats

REST_C = 0.015  # below this a current may be only the sensor's offset
CURRENT_STEPS_A = (1.0, 0.5, 0.25, 0.2, 0.1, 0.05, 0.01, 0.0)  # in which monitors report


class Col(IntEnum):
    """The columns of a block's inputs: all that the string's cells have in common."""

    TIME_S = 0
    CHARGE = 1  # counted as the sensor read it, since the stream began
    CHARGE_VAR = 2  # of that count, from gaps and from a current that changes between samples
    THROUGHPUT = 3  # the charge moved in either direction
    ZERO_S = 4  # spent reading exactly zero, when a dead band may hide a current
    HELD_IN_S = 5  # spent charging at a reading that did not change, when rounding does not average out
    HELD_OUT_S = 6  # the same, discharging
    HYSTERESIS = 7  # 0 after charging, 1 after discharging
    SLOW_HYSTERESIS = 8
    HYSTERESIS_DOUBT = 9
    SINCE_START_S = 10  # since the responses were last guessed rather than followed
    START_DOUBT_C = 11  # how wrong that guess may have been
    TEMPERATURE_C = 12
    JITTER_C2 = 13  # the squared change in current from one sample to the next
    C_RATE = 14  # the first of the responses


TOTALS = Col.HYSTERESIS  # the columns before this one only ever accumulate
RESPONSE_COLS = slice(Col.C_RATE, Col.C_RATE + RESPONSES)


@dataclass(slots=True)
class Meter:
    """What the builder knows of the current so far. It is all plain numbers, and outlives a restart."""

    time_s: float = math.nan
    charge: float = 0.0
    charge_var: float = 0.0
    throughput: float = 0.0
    zero_s: float = 0.0
    held_in_s: float = 0.0
    held_out_s: float = 0.0
    c_rate: float = 0.0
    restless_c2: float = 0.0  # the recent variance of the current
    strongest_c: float = 0.0  # that has flowed for a block
    least_a: float = 1e9  # the smallest reading other than zero
    step_a: float = CURRENT_STEPS_A[0]  # the coarsest step that explains every reading

    @property
    def totals(self) -> tuple[float, ...]:
        held_s = self.held_in_s, self.held_out_s
        return self.time_s, self.charge, self.charge_var, self.throughput, self.zero_s, *held_s

    @totals.setter
    def totals(self, totals: tuple[float, ...]) -> None:
        self.time_s, self.charge, self.charge_var, self.throughput = totals[: Col.ZERO_S]
        self.zero_s, self.held_in_s, self.held_out_s = totals[Col.ZERO_S :]


def resting_inputs(points: int) -> Floats:
    """Of a cell long at rest, at the profile's temperature, on a branch that is only roughly known."""
    inputs = np.zeros((points, RESPONSE_COLS.stop))
    inputs[:, Col.HYSTERESIS_DOUBT], inputs[:, Col.TEMPERATURE_C] = 1.0, np.nan
    return inputs


def forgotten_c(inputs: Floats) -> Floats:
    """How wrong each filter may still be, from having been guessed at the start or after a gap."""
    return np.asarray(
        np.exp(-inputs[..., Col.SINCE_START_S, None] / TAUS_S) * inputs[..., Col.START_DOUBT_C, None]
    )
