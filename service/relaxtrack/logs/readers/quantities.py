"""Brings readings to amperes, volts and degrees Celsius, and checks the result."""

import re
from collections.abc import Sequence

import numpy as np

from relaxtrack.errors import InputError
from relaxtrack.estimation.types import Floats
from relaxtrack.logs.log import CELL_V, typical_cell_v
from relaxtrack.logs.readers import names
from relaxtrack.logs.readers.cells import has_minus_sign
from relaxtrack.logs.readers.layout import Column, Layout, is_cell
from relaxtrack.logs.readers.numbers import scaled
from relaxtrack.logs.readers.options import ReadOptions
from relaxtrack.screening.current import MAX_OFFSET_A

MAX_UNLABELLED_A = 100.0  # more than this could well be milliamperes
MAX_UNLABELLED_PACK_A = 1000.0  # for a string, if it has decimals, which milliamperes rarely have
MAX_ROUNDING = 0.02
NOISE_TURNS = 0.25  # of the readings: a current that changes sign this often is only the sensor's noise
RELAXING_S = 1800.0  # a log may begin just after a heavy current
MAX_RESTING_V = 0.06  # what relaxation and temperature may add after that
STORAGE_V_PER_DAY = 0.05  # self-discharge, and the monitor's own draw
_FIXED = re.compile(r"-?[0-9]+[.,]([0-9]+)")


def _typical(values: Floats) -> float:
    sample = values[:: max(1, len(values) // 500)]
    sample = sample[np.isfinite(sample) & (sample != 0)]
    return float(np.median(sample)) if sample.size else np.nan


def drop_minus_signs(values: Floats, notes: list[str]) -> None:
    """In place."""
    count = 0
    for cell in values.T:
        signed = has_minus_sign(cell)
        cell[signed] *= -1
        count += int(signed.sum())
    if count:
        notes.append(f"{count:,} cell voltages have a minus sign, and were read without it")


def cells_in_use(values: Floats, layout: Layout, notes: list[str]) -> int:
    """A monitor for 24 cells logs 24 columns whatever is wired, and fills the rest with 0 or 65535."""
    cells: int = values.shape[1]
    while (
        cells and not ((values[:, cells - 1] > 0.1) & ~np.isin(values[:, cells - 1], (65.535, 65535))).any()
    ):
        cells -= 1
    if not 0 < cells < values.shape[1]:
        return int(values.shape[1])
    notes.append(f"from {layout.voltages[cells].title} on there are no readings, so it has {cells} cell(s)")
    return cells


def to_volts(values: Floats, layout: Layout, options: ReadOptions, notes: list[str]) -> Floats:
    """Scales in place."""
    if options.voltage_unit:
        values[:] = scaled(values, names.VOLTS[options.voltage_unit.lower()])
        return values
    for place, column in enumerate(layout.voltages[: values.shape[1]]):
        if column.unit not in (None, *names.VOLTS):
            raise InputError(f"{column.title} has an unknown unit; give --voltage-unit V or mV")
        values[:, place] = scaled(values[:, place], names.VOLTS[column.unit or "v"])
    first, typical = layout.voltages[0], _typical(values)
    # Maccor keeps the name Volts when it exports millivolts.
    if is_cell(typical / 1000) and (first.unit is None or first.stem == "volts"):
        notes.append(f"{first.title} is near {typical:.0f} and was read as millivolts")
        values /= 1000
    elif first.unit is None and values.shape[1] > 1 and (is_cell(typical / 100) or is_cell(typical / 10_000)):
        per_volt = 100 if typical < 1000 else 10_000
        notes.append(f"{first.title} is near {typical:.0f} and was read in steps of {1000 / per_volt:g} mV")
        values /= per_volt
    elif is_cell(typical / 1000) or is_cell(typical * 1000):
        unit = "mV" if typical > 1 else "V"
        raise InputError(
            f"{first.title} comes to {typical:.4g} V, which no cell has; give --voltage-unit {unit} "
            "if that is its unit, and check the current's unit too"
        )
    elif typical > CELL_V[1] and len(layout.voltages) == 1:
        notes.append(f"{first.title} is near {typical:.3g} V, too high for one cell; see --voltage-column")
    return values


def to_amperes(values: Floats, layout: Layout, options: ReadOptions, notes: list[str]) -> Floats:
    """From the layout's one or two columns of current."""
    parts_a = [
        _amperes(values[:, at], column, layout, options, notes) for at, column in enumerate(layout.currents)
    ]
    if not layout.discharge:
        return parts_a[0]
    into_a, out_a = np.abs(np.nan_to_num(parts_a))
    return np.where(np.isnan(parts_a).all(axis=0), np.nan, into_a - out_a)


def _amperes(
    values: Floats, column: Column, layout: Layout, options: ReadOptions, notes: list[str]
) -> Floats:
    fix = "give --current-unit A, mA or uA"
    unit = options.current_unit.lower() if options.current_unit else column.unit
    if unit is None and layout.maker not in ("Arbin", "Maccor"):
        peak = float(np.abs(np.nan_to_num(values)).max())
        of_a_pack = len(layout.voltages) > 1 and np.nan_to_num(values % 1).any()
        if peak > (MAX_UNLABELLED_PACK_A if of_a_pack else MAX_UNLABELLED_A):
            raise InputError(f"{column.title} has no unit and reaches {peak:.4g}; {fix}")
        notes.append(f"{column.title} has no unit and was read as amperes (--current-unit changes that)")
    elif unit is not None and unit not in names.AMPERES:
        raise InputError(f"{column.title} has an unknown unit; {fix}")
    return scaled(values, names.AMPERES[unit or "a"])


def rounding_note(values: Floats, written: Sequence[str], column: Column) -> str | None:
    """Cyclers export a fixed number of decimals, which can be far too few for a small cell."""
    decimals = {len(found[1]) if (found := _FIXED.fullmatch(text.strip())) else 0 for text in written}
    if len(decimals) != 1 or not (places := decimals.pop()):
        return None
    share = 0.5 * 10.0**-places / _typical(np.abs(values))
    if not share > MAX_ROUNDING:
        return None
    return (
        f"{column.title} is rounded by up to {100 * share:.0f} % of its usual value, and health will be "
        "off by as much; export it with more decimals or in a smaller unit"
    )


def to_celsius(values: Floats, layout: Layout, options: ReadOptions, notes: list[str]) -> Floats | None:
    if np.isnan(values).all():
        return None
    first, unit = layout.temperatures[0], (options.temperature_unit or "").lower()
    if layout.maker and not np.nan_to_num(values).any():
        notes.append(f"{first.title} is 0 throughout, so no sensor seems fitted and it was left out")
        return None
    assumed = "c"  # as cyclers write it, whose chambers may well be hot
    if not (unit or layout.maker or first.unit in names.DEGREES):
        assumed = names.likely_degrees(_typical(values))
        name = "Fahrenheit, being too hot for Celsius" if assumed == "f" else "Celsius"
        notes.append(f"{first.title} has no unit and was read as {name} (--temperature-unit changes that)")
    for place, column in enumerate(layout.temperatures[: values.shape[1]]):
        own = column.unit if column.unit in names.DEGREES else assumed
        values[:, place] = names.celsius(values[:, place], unit or own)
    return values


def check_current_is_measured(time_s: Floats, current_a: Floats, voltages_v: Floats, column: Column) -> None:
    """Refuses a current that is only zero or noise while the cells are plainly charged or discharged."""
    flowing_a = current_a[np.nan_to_num(current_a) != 0]
    is_noise = np.abs(flowing_a).max(initial=0) <= MAX_OFFSET_A and (
        np.count_nonzero(np.diff(flowing_a > 0)) >= NOISE_TURNS * flowing_a.size
    )
    if not is_noise or np.isnan(current_a).all():
        return
    elapsed_s = np.cumsum(np.maximum(np.diff(time_s, prepend=time_s[0]), 0))
    volts = typical_cell_v(voltages_v)
    volts = volts[np.isfinite(volts) & (elapsed_s > RELAXING_S)]
    if not volts.size:
        return
    levels_v = np.array([np.median(part) for part in np.array_split(volts, min(-(-volts.size // 3), 200))])
    leaked_v = np.clip(levels_v[0] - levels_v[-1], 0, STORAGE_V_PER_DAY * elapsed_s[-1] / 86400)
    if np.ptp(levels_v) - leaked_v > MAX_RESTING_V:
        raise InputError(
            f"{column.title} shows no current, yet the cells' voltage moves by {np.ptp(levels_v):.2f} V, "
            "too much for a rest; check the current sensor, or name another with --current-column"
        )
