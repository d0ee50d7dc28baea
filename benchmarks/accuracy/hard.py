"""Cases where the right answer is a wide bar, a refusal or a named misfit."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.accuracy import calibrated, scoring
from benchmarks.accuracy.judging import Count, Errors, Outcome
from benchmarks.accuracy.runner import Entry, Runner
from benchmarks.accuracy.table import DEVELOPMENT, Line
from relaxtrack.estimation.profile import Profile
from relaxtrack.lab.calibration import CalibrationLog
from relaxtrack.lab.calibration.fit import calibrate_sweeps
from relaxtrack.lab.calibration.sweeps import Sweep, find_sweep
from relaxtrack.logs.analyze import analyze
from relaxtrack.logs.log import Log
from relaxtrack.logs.readers import read_log
from relaxtrack.storage.profiles import load_profile

KENTECH, COLLAPSED_SOH = "kentech-55ah", 0.5
WRONG_PROFILES = (  # a set, and the one that its profile comes from
    ("sim-nmc811-mixed", "sim-nmc532-mixed"),
    ("sim-nmc532-mixed", "sim-nmc811-mixed"),
    ("calce-cs2", "sim-nmc811-mixed"),
    ("arts-30q", "calce-cs2"),
)
WRONG_PROFILE_EVERY = 4


def _judge(log: Log, profile: Profile, soh: float) -> Outcome:
    belief = analyze(log, profile).state.belief
    figures = {
        "SOH": Errors(belief.soh - soh, belief.soh_std),
        "called a misfit": Count(belief.status[0] == "misfit"),
    }
    return Outcome(figures, [f"true SOH {100 * soh:.1f}", belief.status[0]])


@cache
def one_cell_ageing(folder: Path) -> tuple[list[tuple[Log, Sweep, Profile]], float]:
    """Each check-up of a lone cell with a profile from its other check-ups, and its new capacity."""
    rows = scoring.read_rows(folder / "capacities.csv")
    new_ah, logs = float(rows[0]["capacity_ah"]), [read_log(folder / row["file"]) for row in rows]
    entries = [
        CalibrationLog(log, "1", float(row["capacity_ah"])) for log, row in zip(logs, rows, strict=True)
    ]
    sweeps = [find_sweep(entry, new_ah) for entry in entries]
    profiles = [
        calibrate_sweeps([other for other in sweeps if other is not own], new_ah).profile for own in sweeps
    ]
    return list(zip(logs, sweeps, profiles, strict=True)), new_ah


def part(sweep: Sweep, start_soc: float, end_soc: float) -> Log:
    rising = np.arange(sweep.rows.rows) <= sweep.row_soc.argmax()
    return scoring.thin(sweep.rows, rising & (sweep.row_soc > start_soc) & (sweep.row_soc < end_soc))


def last_charge(log: Log) -> Log:
    """From the end of the last discharge."""
    return scoring.cut(log, log.time_s[np.flatnonzero(log.current_a < -0.1)[-1] + 1], np.inf)


Window = Callable[[Log, Sweep], Log]

# The set, the rows taken from each check-up, and a built-in profile to use in place of the cell's own.
LONE_CELLS: dict[str, tuple[str, Window, str | None]] = {
    "edf-lfp, 25-75 % SOC": ("edf-lfp", lambda _, sweep: part(sweep, 0.25, 0.75), None),
    "edf-lfp, last charge": ("edf-lfp", lambda log, _: last_charge(log), None),
    "edf-lfp, last charge, built-in": ("edf-lfp", lambda log, _: last_charge(log), "lfp"),
    "edf-lfp, last charge, as nmc532": ("edf-lfp", lambda log, _: last_charge(log), "nmc532"),
    "edf-lfp, a full charge": ("edf-lfp", lambda _, sweep: part(sweep, -1, 2), None),
    "tum-p45b, 62-70 % SOC": (
        "tum-p45b",
        lambda _, sweep: part(sweep, 0.62, 0.7),
        None,
    ),  # all that a pause sees
    "tum-p45b, 30-80 % SOC": ("tum-p45b", lambda _, sweep: part(sweep, 0.3, 0.8), None),
}


def _check_up(runner: Runner, case: tuple[str, int]) -> Outcome:
    label, index = case
    name, window, builtin = LONE_CELLS[label]
    ages, new_ah = one_cell_ageing(runner.data / name)
    log, sweep, profile = ages[index]
    return _judge(window(log, sweep), load_profile(builtin, new_ah) if builtin else profile, sweep.soh)


def _kentech(runner: Runner, collapsed: bool) -> Outcome:
    (case,) = scoring.read_cases(runner.data / KENTECH)
    profile = runner.calibrated(KENTECH, case.cell, case.new_capacity_ah)
    if collapsed:
        return _judge(read_log(runner.data / KENTECH / "QC1C_cycle0600.csv.gz"), profile, COLLAPSED_SOH)
    return _judge(case.log, profile, case.soh)


def _on_wrong_profile(runner: Runner, charge: calibrated.Charge, other: str) -> Outcome:
    case, wrong = (
        charge.read(runner),
        calibrated.from_other_cells(runner, calibrated.charges(runner, other)[0].case),
    )
    return _judge(case.log, wrong.with_capacity(case.new_capacity_ah), case.soh)


def report(runner: Runner) -> Iterator[Line]:
    # These sets score one cell each, so nothing of them is set aside.
    for label, (name, _, _) in LONE_CELLS.items():
        rows = scoring.read_rows(runner.data / name / "capacities.csv")
        entries = [Entry(row["file"], DEVELOPMENT, (label, n)) for n, row in enumerate(rows)]
        yield from runner.score(label, entries, _check_up, runner.every)
    for label, collapsed in (("a step and its rest", False), ("collapsed", True)):
        yield from runner.score(f"{KENTECH}, {label}", [Entry(label, DEVELOPMENT, collapsed)], _kentech)
    for name, other in WRONG_PROFILES:
        work, every = partial(_on_wrong_profile, other=other), max(runner.every, WRONG_PROFILE_EVERY)
        yield from runner.score(f"{name} as {other}", calibrated.charges(runner, name), work, every)
