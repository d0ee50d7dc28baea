"""Estimating from arrays, for notebooks. The public names are exported by the package itself."""

import os
from dataclasses import dataclass, field
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from relaxtrack.control.settings import EngineSettings
from relaxtrack.errors import InputError
from relaxtrack.estimation.dynamics import SECONDS_PER_HOUR
from relaxtrack.estimation.fused.refit_policy import is_first_charge
from relaxtrack.estimation.types import Finding, Floats, GaugeSettings, Method
from relaxtrack.logs.analyze import analyze
from relaxtrack.logs.log import Log
from relaxtrack.storage.profiles import load_profile

_THREAD_POOLS = ThreadpoolController()


def _empty() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Result:
    """The cells at the last row. Arrays have one value per cell, and NaN where it is not known."""

    soc: Floats
    soc_std: Floats
    soh: Floats
    soh_std: Floats
    capacity_ah: Floats
    resistance_ohm: Floats
    status: tuple[str, ...]  # of each cell's latest estimate: "ok", or why not
    faults: tuple[str, ...]  # every fault raised on the way
    why_no_estimate: str | None
    # These have defaults so that code which builds a Result of its own keeps working.
    soh_vs_pack: Floats = field(default_factory=_empty)  # less the median cell's
    soh_vs_pack_std: Floats = field(default_factory=_empty)
    self_discharge_per_day: Floats = field(default_factory=_empty)  # of SOC, beyond the median cell's
    self_discharge_per_day_std: Floats = field(default_factory=_empty)
    findings: tuple[Finding, ...] = ()  # worst first
    next_step: str | None = None
    weakest_cell: int | None = None  # from 1


def estimate(
    time_s: ArrayLike,
    current_a: ArrayLike,
    voltages_v: ArrayLike,
    *,
    profile: str | os.PathLike[str],
    capacity_ah: float | None = None,
    temperatures_c: ArrayLike | None = None,
    method: Method = "fused",
) -> Result:
    """Run the service's engine over a recording of one cell or one series string.

    Charging current is positive. `voltages_v` is (rows,) or (rows, cells), with NaN for a missing reading.
    `profile` is a file or a built-in's name, and `capacity_ah` overrides its new cell's capacity.
    `temperatures_c` is one number, (rows,) or (rows, cells). Raises InputError, naming the cause.
    """
    if method not in get_args(Method):
        raise InputError(f"method must be one of {', '.join(get_args(Method))}, not {method!r}")
    if capacity_ah is not None and not 0 < capacity_ah < np.inf:
        raise InputError(f"capacity_ah must be a positive number, not {capacity_ah}")
    log = _as_log(time_s, current_a, voltages_v, temperatures_c)
    cell_type = load_profile(os.fspath(profile), capacity_ah)
    # Over one charge or less each fit starts afresh, so the last one alone gives the same answer.
    travel_ah = np.nansum(np.abs(log.current_a[1:] * np.diff(log.time_s))) / SECONDS_PER_HOUR
    brief = is_first_charge(travel_ah / cell_type.capacity_ah, np.ptp(log.time_s))
    with _THREAD_POOLS.limit(limits=1, user_api="blas"):  # on matrices this small, more only spin
        analysis = analyze(log, cell_type, EngineSettings(GaugeSettings(method, final_only=bool(brief))))
    belief = analysis.state.belief
    return Result(
        soc=belief.soc,
        soc_std=belief.soc_std,
        soh=belief.soh,
        soh_std=belief.soh_std,
        capacity_ah=belief.soh * cell_type.capacity_ah,
        resistance_ohm=belief.resistance_ohm,
        status=belief.status,
        faults=tuple(fault.reason for fault in analysis.faults),
        why_no_estimate=analysis.why_no_estimate,
        soh_vs_pack=belief.soh_vs_pack,
        soh_vs_pack_std=belief.soh_vs_pack_std,
        self_discharge_per_day=belief.self_discharge_per_day,
        self_discharge_per_day_std=belief.self_discharge_per_day_std,
        findings=belief.findings,
        next_step=belief.next_step,
        weakest_cell=analysis.state.summary.weakest_cell,
    )


def _as_log(
    time_s: ArrayLike, current_a: ArrayLike, voltages_v: ArrayLike, temperatures_c: ArrayLike | None
) -> Log:
    times = _numbers("time_s", time_s)
    if times.ndim != 1 or not times.size:
        raise InputError(f"time_s must have one value per row, not the shape {times.shape}")
    voltages = _table("voltages_v", _numbers("voltages_v", voltages_v), times.size)
    currents = _table("current_a", _numbers("current_a", current_a), times.size, widths=(1,))
    if temperatures_c is None:
        return Log(times, currents[:, 0], voltages)
    degrees = _numbers("temperatures_c", temperatures_c)
    degrees = degrees if degrees.ndim else np.full(times.size, degrees)
    degrees = _table("temperatures_c", degrees, times.size, widths=(1, voltages.shape[1]))
    return Log(times, currents[:, 0], voltages, degrees)


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "mM":  # as plain numbers these would be nanoseconds or days
            raise TypeError("convert dates and durations to seconds first")
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error


def _table(name: str, values: Floats, rows: int, widths: tuple[int, ...] = ()) -> Floats:
    table = values[:, None] if values.ndim == 1 else values
    if table.ndim != 2 or len(table) != rows or not table.size:
        raise InputError(f"{name} must have {rows} rows like time_s, not the shape {values.shape}")
    if widths and table.shape[1] not in widths:
        allowed = " or ".join(map(str, sorted(set(widths))))
        raise InputError(f"{name} has {table.shape[1]} columns, and must have {allowed}")
    return table
