"""Finds the full charge, the full discharge, or both, in a calibration log."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from relaxtrack.errors import InputError
from relaxtrack.estimation.dynamics import SECONDS_PER_HOUR
from relaxtrack.estimation.fused.observations.blocks import BlockBuilder
from relaxtrack.estimation.fused.observations.inputs import Col
from relaxtrack.estimation.paper.surface import true_runs
from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.logs.log import Log
from relaxtrack.screening.cycler import find_gaps, flowing
from relaxtrack.screening.labels import Labeller

TURN = 0.1  # of the capacity: smaller reversals are pulses within one sweep
WHOLE = 0.85  # of the cell's capacity: a sweep that covers less is partial
BLOCK_CHARGE = 0.003
MIN_REST_S = 55.0
SOH_LIMITS = (0.35, 1.25)


@dataclass(frozen=True, slots=True)
class CalibrationLog:
    log: Log
    cell: str
    capacity_ah: float | None = None  # measured at this age; counted from the log if absent
    temperature_c: float | None = None  # taken from the log if absent
    name: str = ""


@dataclass(frozen=True, slots=True)
class Sweep:
    """One cell's rows from end to end, and the same averaged into blocks."""

    name: str
    cell: str
    soh: float
    temperature_c: float  # NaN if unknown
    rows: Log
    row_soc: Floats
    rests: list[tuple[int, int]]  # the first and last row of each rest that breaks into the charge
    inputs: Floats
    voltage_v: Floats
    readings: Floats
    soc: Floats
    rising: Bools  # the blocks of the charge, its rests included
    unlogged_s: float = 0.0  # in the middle of a current

    @property
    def incremental(self) -> bool:
        return len(self.rests) >= 4

    @property
    def c_rate(self) -> float:
        """The steady current of the charge, or of the discharge if that is all there is."""
        return float(np.percentile(np.abs(self.inputs[self.main, Col.C_RATE]), 85))

    @property
    def main(self) -> Bools:
        return self.rising if self.rising.any() else ~self.rising

    @property
    def kind(self) -> str:
        if self.incremental:
            return "incremental OCV test"
        if not self.rising.any():
            return "discharge"
        return "charge" if self.rising.all() else "charge and discharge"


def find_sweep(source: CalibrationLog, new_capacity_ah: float) -> Sweep:
    name = source.name or f"the log of cell {source.cell}"
    rows = _usable_rows(source, name)
    charge_ah, gaps = _count(rows)
    swings = _swings(charge_ah, TURN * new_capacity_ah)
    if 0.3 < 1000 * np.ptp(charge_ah) / new_capacity_ah < 3:
        raise InputError(
            f"{name}: {np.ptp(charge_ah):.3g} Ah flow in it, so {new_capacity_ah:g} looks like mAh: give "
            f"--capacity-ah {new_capacity_ah / 1000:g}, or check the unit of the current"
        )
    if not swings:
        raise InputError(
            f"{name}: only {np.ptp(charge_ah):.3g} Ah flow in it, of {new_capacity_ah:g} Ah. "
            "Calibration needs a whole charge or discharge: check --capacity-ah and the unit of the current"
        )
    up, down = _choose(swings, charge_ah, rows.time_s, rows.current_a)
    chosen = [swing for swing in (up, down) if swing]
    first, last = max(chosen, key=lambda swing: abs(charge_ah[swing[1]] - charge_ah[swing[0]]))
    swept_ah = abs(float(charge_ah[last] - charge_ah[first]))
    capacity_ah = source.capacity_ah or swept_ah
    _check(
        name, rows.voltages_v[first : last + 1, 0], charge_ah[first : last + 1], capacity_ah, new_capacity_ah
    )

    if up and charge_ah[up[1]] - charge_ah[up[0]] >= 0.95 * capacity_ah:
        soc = (charge_ah - charge_ah[up[0]]) / capacity_ah
    else:
        soc = 1 + (charge_ah - max(charge_ah[first], charge_ah[last])) / capacity_ah
    keep = slice(min(swing[0] for swing in chosen), max(swing[1] for swing in chosen) + 1)
    rising = np.zeros(rows.rows, dtype=bool)
    if up:
        rising[up[0] : up[1] + 1] = True
    rows, soc, gaps, rising = rows.take(keep), soc[keep], gaps[keep], rising[keep]
    inputs, voltage_v, readings = _blocks(rows, gaps, new_capacity_ah)
    known_c = inputs[np.isfinite(inputs[:, Col.TEMPERATURE_C]), Col.TEMPERATURE_C]
    return Sweep(
        name=name,
        cell=source.cell,
        soh=capacity_ah / new_capacity_ah,
        temperature_c=float(known_c.mean()) if known_c.size else np.nan,
        rows=rows,
        row_soc=soc,
        rests=_rests(rows, rising),
        inputs=inputs,
        voltage_v=voltage_v,
        readings=readings,
        soc=np.interp(inputs[:, Col.TIME_S], rows.time_s, soc),
        rising=np.interp(inputs[:, Col.TIME_S], rows.time_s, rising) > 0.5,
        unlogged_s=_unlogged_s(rows, gaps),
    )


def _usable_rows(source: CalibrationLog, name: str) -> Log:
    """One cell, no empty or impossible readings, and a clock that only runs forward."""
    log = source.log
    plausible = (log.voltages_v > 0.5) & (log.voltages_v < 5.5)
    # In a string, the cell whose voltage swings furthest comes nearest to both empty and full.
    lowest, highest = (
        np.where(plausible, log.voltages_v, 9).min(0),
        np.where(plausible, log.voltages_v, 0).max(0),
    )
    cell = int((highest - lowest).argmax())
    good = plausible[:, cell] & np.isfinite(log.current_a) & np.isfinite(log.time_s)
    if good.sum() < 20:
        raise InputError(
            f"{name}: only {good.sum()} rows have a time, a current and a cell voltage between 0.5 and 5.5 V"
        )
    steps_s = np.diff(log.time_s[good])
    steps_s = np.maximum(np.where(steps_s < 0, np.median(steps_s), steps_s), 1e-3)
    temperatures_c = None
    if log.temperatures_c is not None and np.isfinite(log.temperatures_c).any():
        temperatures_c = log.temperatures_c[good][:, [min(cell, log.temperatures_c.shape[1] - 1)]]
    elif source.temperature_c is not None:
        temperatures_c = np.full((good.sum(), 1), source.temperature_c)
    time_s = np.concatenate([[0.0], np.cumsum(steps_s)])
    return Log(time_s, log.current_a[good], log.voltages_v[good][:, [cell]], temperatures_c)


def _count(rows: Log) -> tuple[Floats, Bools]:
    """Counted charge, and the rows that follow an unlogged spell."""
    steps_s, current_a = np.diff(rows.time_s), rows.current_a
    direction = np.sign(current_a) * flowing(current_a)
    same = direction[1:] == direction[:-1]
    mean_a = np.where(same, (current_a[1:] + current_a[:-1]) / 2, current_a[1:])
    gaps = find_gaps(steps_s, same)
    charge_ah = np.cumsum(np.where(gaps, 0.0, mean_a * steps_s)) / SECONDS_PER_HOUR
    return np.concatenate([[0.0], charge_ah]), np.concatenate([[False], gaps])


def _unlogged_s(rows: Log, gaps: Bools) -> float:
    ways = np.sign(rows.current_a) * flowing(rows.current_a)
    return float(np.diff(rows.time_s)[gaps[1:] & (ways[1:] * ways[:-1] > 0)].sum())


def _swings(charge_ah: Floats, turn_ah: float) -> list[tuple[int, int]]:
    """The first and last row of each run from one extreme of charge to the next."""
    values = charge_ah.tolist()
    turns: list[int] = []
    low = high = direction = 0
    for row, value in enumerate(values):
        low, high = (row if value <= values[low] else low), (row if value >= values[high] else high)
        if direction <= 0 and value - values[low] > turn_ah:
            turns.append(low)
            direction, high = 1, row
        elif direction >= 0 and values[high] - value > turn_ah:
            turns.append(high)
            direction, low = -1, row
    turns.append(high if direction > 0 else low)
    return list(itertools.pairwise(turns))


def _choose(
    swings: list[tuple[int, int]], charge_ah: Floats, time_s: Floats, current_a: Floats
) -> tuple[tuple[int, int] | None, tuple[int, int] | None]:
    """The gentlest whole charge and a whole discharge next to it; or a discharge and what charge there is."""
    sizes = np.array([charge_ah[last] - charge_ah[first] for first, last in swings])
    whole = np.abs(sizes) >= 0.9 * np.abs(sizes).max()

    def harshness(index: int) -> float:
        span = slice(swings[index][0], swings[index][1] + 1)
        return float(np.trapezoid(current_a[span] ** 2, time_s[span]) / abs(sizes[index]))

    charges = np.flatnonzero(whole & (sizes > 0))
    best = min((charges if charges.size else np.flatnonzero(whole)).tolist(), key=harshness)
    beside = [i for i in (best + 1, best - 1) if 0 <= i < len(swings) and (whole[i] or sizes[i] > 0)]
    other = swings[beside[0]] if beside else None
    return (swings[best], other) if sizes[best] > 0 else (other, swings[best])


def _check(name: str, voltage_v: Floats, charge_ah: Floats, capacity_ah: float, new_ah: float) -> None:
    swept_ah = abs(charge_ah[-1] - charge_ah[0])
    if np.corrcoef(voltage_v + 1e-12 * charge_ah, charge_ah)[0, 1] < 0:
        raise InputError(
            f"{name}: the voltage falls while the current is positive. Charging must be positive"
        )
    if not WHOLE <= swept_ah / capacity_ah <= 1 / WHOLE:
        raise InputError(
            f"{name}: its longest sweep is {swept_ah:.4g} Ah, but its capacity_ah is {capacity_ah:g}. "
            "Calibration needs a sweep between empty and full"
        )
    if not SOH_LIMITS[0] <= capacity_ah / new_ah <= SOH_LIMITS[1]:
        raise InputError(
            f"{name}: it holds {capacity_ah:.4g} Ah, {capacity_ah / new_ah:.0%} of {new_ah:g} Ah when new. "
            "Check --capacity-ah, and that the log runs between empty and full"
        )
    share = (charge_ah - charge_ah.min()) / swept_ah
    level_v = [voltage_v[np.abs(share - at).argmin()] for at in (0.005, 0.1, 0.2, 0.5)]
    if level_v[1] - level_v[0] < 1.5 * max(level_v[2] - level_v[1], (level_v[3] - level_v[2]) / 3) and (
        level_v[0] > 3.45
    ):
        raise InputError(
            f"{name}: its sweep does not reach the knee near empty (it ends at {level_v[0]:.2f} V), so the "
            "SOC along it is unknown. Discharge the cell fully first"
        )


def _blocks(rows: Log, gaps: Bools, capacity_ah: float) -> tuple[Floats, Floats, Floats]:
    c_rate = np.percentile(np.abs(rows.current_a), 90) / capacity_ah
    builder = BlockBuilder(capacity_ah, float(np.clip(BLOCK_CHARGE * SECONDS_PER_HOUR / c_rate, 8.0, 50.0)))
    every = list(map(Labeller(capacity_ah).sample, rows.frames(), gaps.tolist()))
    # A sweep starts from rest or from the other direction, not from its own steady state.
    builder.add(replace(every[0], time_s=-1.0, current_a=0.0, voltages_v=np.array([np.nan])))
    blocks = [block for block in (*map(builder.add, every), builder.flush()) if block and block.readings]
    voltage_v, readings = np.array([(block.voltages_v[0], block.readings) for block in blocks]).T
    return np.array([block.input_row for block in blocks]), voltage_v, readings


def _rests(rows: Log, rising: Bools) -> list[tuple[int, int]]:
    return [
        (first, last)
        for first, last in true_runs(~flowing(rows.current_a) & rising)
        if first
        and rows.current_a[first - 1] > 0
        and rows.time_s[last] - rows.time_s[first - 1] >= MIN_REST_S
    ]
