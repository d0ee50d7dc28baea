"""Leave-one-cell-out scoring of any method on a set with calibration.csv and cases.csv."""

import csv
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from relaxtrack.control.settings import EngineSettings
from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.types import INTERVAL_STDS, GaugeSettings
from relaxtrack.lab.calibration import CalibrationLog
from relaxtrack.lab.calibration.fit import calibrate_sweeps
from relaxtrack.lab.calibration.sweeps import Sweep, find_sweep
from relaxtrack.logs.analyze import analyze
from relaxtrack.logs.log import Log
from relaxtrack.logs.readers import read_log

DATA = Path(__file__).parents[3] / "shared" / "data"

Answer = tuple[float, float, float, float]  # SOH, its std, SOC, its std; NaN for a refusal


@dataclass(frozen=True)
class Case:
    cell: str
    new_capacity_ah: float
    soh: float
    soc: float  # at the log's last row
    log: Log


@dataclass(frozen=True)
class Score:
    """Of SOH or of SOC, in points, over the cases that were answered."""

    rmse: float
    held: float  # the share within the 95 % interval
    width: float  # the mean standard deviation over the RMSE: 1 is just right
    refused: float

    @classmethod
    def of(cls, errors: Iterable[float], stds: Iterable[float]) -> "Score":
        error, std = np.array(list(errors)), np.array(list(stds))
        answered = ~np.isnan(error)
        if not answered.any():
            return cls(math.nan, math.nan, math.nan, 1.0)
        error, std = error[answered], std[answered]
        rmse = float(np.sqrt(np.mean(error**2)))
        held = math.nan if np.isnan(std).all() else float(np.mean(np.abs(error) <= INTERVAL_STDS * std))
        width = float(std.mean()) / rmse if rmse else math.inf
        return cls(100 * rmse, held, width, float(1 - answered.mean()))


def read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def cut(log: Log, start_s: float, end_s: float) -> Log:
    """The rows from start_s to end_s, with the clock shifted to 0."""
    kept = thin(log, (log.time_s >= start_s) & (log.time_s <= end_s))
    return replace(kept, time_s=kept.time_s - kept.time_s[0])


def thin(log: Log, rows: np.ndarray) -> Log:
    temperatures_c = None if log.temperatures_c is None else log.temperatures_c[rows]
    return Log(log.time_s[rows], log.current_a[rows], log.voltages_v[rows], temperatures_c)


def counted_ah(log: Log) -> np.ndarray:
    steps = np.diff(log.time_s) * (log.current_a[1:] + log.current_a[:-1]) / 7200
    return np.concatenate([[0.0], np.cumsum(steps)])


def read_case(folder: Path, row: dict[str, str], full: bool = False) -> Case:
    log, end_s = read_log(folder / row["file"]), float(row["end_s"])
    capacity_ah, new_ah, soc = (float(row[k]) for k in ("capacity_ah", "new_capacity_ah", "soc_at_end"))
    if full:
        charge_ah = counted_ah(log)
        soc += (charge_ah[-1] - np.interp(end_s, log.time_s, charge_ah)) / capacity_ah
    rows = cut(log, float(row["start_s"]), math.inf if full else end_s)
    return Case(row["cell"], new_ah, capacity_ah / new_ah, soc, rows)


def read_cases(folder: Path, full: bool = False, every: int = 1) -> list[Case]:
    return [read_case(folder, row, full) for row in read_rows(folder / "cases.csv")[::every]]


@cache
def read_sweeps(folder: Path) -> tuple[Sweep, ...]:
    sweeps = []
    for row in read_rows(folder / "calibration.csv"):
        temperature_c = float(row["temperature_c"]) if "temperature_c" in row else None
        entry = CalibrationLog(
            read_log(folder / row["file"]), row["cell"], float(row["capacity_ah"]), temperature_c
        )
        sweeps.append(find_sweep(entry, float(row["new_capacity_ah"])))
    return tuple(sweeps)


@cache
def from_other_cells(folder: Path, cell: str, capacity_ah: float) -> Profile:
    return calibrate_sweeps(
        [sweep for sweep in read_sweeps(folder) if sweep.cell != cell], capacity_ah
    ).profile


@cache
def from_one_new_cell(folder: Path, cell: str, capacity_ah: float) -> Profile:
    """The youngest log of the next cell in the list."""
    sweeps = read_sweeps(folder)
    other = min({sweep.cell for sweep in sweeps} - {cell}, key=lambda name: (name < cell, name))
    newest = max((sweep for sweep in sweeps if sweep.cell == other), key=lambda sweep: sweep.soh)
    return calibrate_sweeps([newest], capacity_ah).profile


def final_state(log: Log, profile: Profile, method: str = "fused") -> Answer:
    belief = analyze(log, profile, EngineSettings(GaugeSettings(method))).state.belief
    return belief.soh[0], belief.soh_std[0], belief.soc[0], belief.soc_std[0]


def score(cases: list[Case], answer: Callable[[Case], Answer]) -> tuple[Score, Score]:
    """Of SOH, then of SOC."""
    soh, soh_std, soc, soc_std = np.array([answer(case) for case in cases]).T
    return (
        Score.of(soh - [case.soh for case in cases], soh_std),
        Score.of(soc - [case.soc for case in cases], soc_std),
    )
