"""The calibrated sets again: with the paper's methods, with less calibration, and through poorer monitors."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.accuracy import scoring
from benchmarks.accuracy.calibrated import SIMULATED, Charge, charges, from_other_cells, judge, run
from benchmarks.accuracy.judging import Errors, Outcome
from benchmarks.accuracy.runner import Runner
from benchmarks.accuracy.table import Line
from relaxtrack.estimation.profile import Profile
from relaxtrack.logs.log import Log
from relaxtrack.storage.profiles import load_profile

# The built-in profile that an owner would pick for each.
SETS = {
    "sim-nmc532-mixed": "nmc532",
    "sim-nmc532-lli": "nmc532",
    "sim-nmc811-mixed": "nmc811",
    "arts-30q": "nmc811",
    "calce-cs2": "lco",
}
MONITOR_SET = "sim-nmc532-mixed"
PERIODS_S = (1, 5, 10, 30, 60)
STEPS_MV = (0.1, 1, 2, 5)


def _ukf(runner: Runner, charge: Charge) -> Outcome:
    from benchmarks.ukf import run_ukf  # filterpy is only needed for this row

    case, profile = charge.read(runner), from_other_cells(runner, charge)
    found = run_ukf(case.log, profile.surface, profile.capacity_ah, profile.resistance_ohm)
    return judge(case, (found.soh, found.soh_std, found.soc, found.soc_std))


def _constant(runner: Runner, charge: Charge) -> Outcome:
    """The mean health of the other cells, which any method should beat."""
    case, sweeps = charge.read(runner), scoring.read_sweeps(runner.data / charge.folder)
    guess = float(np.mean([sweep.soh for sweep in sweeps if sweep.cell != case.cell]))
    return Outcome({"SOH": Errors.one(guess - case.soh)})


def report(runner: Runner) -> Iterator[Line]:
    methods = {method: partial(run, method=method) for method in ("single", "dr")}
    for name in SETS:
        for method, work in (methods | {"ukf": _ukf, "constant": _constant}).items():
            yield from runner.score(
                f"{name}, {method}", charges(runner, name), work, runner.every, from_other_cells
            )
    yield from runner.score("essl-lfp, constant", charges(runner, "essl-lfp"), _constant, runner.every)


def _one_new_cell(runner: Runner, charge: Charge) -> Profile:
    new_ah = float(charge.row["new_capacity_ah"])
    return scoring.from_one_new_cell(runner.data / charge.folder, charge.row["cell"], new_ah)


def _builtin(runner: Runner, charge: Charge) -> Profile:
    return load_profile(SETS[charge.folder], float(charge.row["new_capacity_ah"]))


def report_little_calibration(runner: Runner) -> Iterator[Line]:
    for name, full in [*((name, False) for name in SETS), *((name, True) for name in SIMULATED)]:
        for label, profile_for in (("one new cell", _one_new_cell), ("built-in", _builtin)):
            data, work = f"{name}{', full' * full}, {label}", partial(run, profile_for=profile_for)
            yield from runner.score(data, charges(runner, name, full), work, runner.every, profile_for)


def as_monitored(log: Log, period_s: float, step_v: float) -> Log:
    """Every reading that falls due, and the last, so that the true SOC stays that of the case."""
    due = np.diff(log.time_s // period_s, prepend=-1) > 0
    due[-1] = True
    seen = scoring.thin(log, due)
    return replace(seen, voltages_v=np.round(seen.voltages_v / step_v) * step_v)


def _monitored(runner: Runner, charge: Charge, period_s: float, step_v: float) -> Outcome:
    case = charge.read(runner)
    log = as_monitored(case.log, period_s, step_v)
    return judge(case, scoring.final_state(log, from_other_cells(runner, charge)))


def report_monitors(runner: Runner) -> Iterator[Line]:
    """The simulated sets come in 1 mV steps, so finer ones are only tried on real laboratory logs."""
    trials = [(MONITOR_SET, period_s, 1) for period_s in PERIODS_S[1:]]
    trials += [(MONITOR_SET, 5, step_mv) for step_mv in STEPS_MV[2:]] + [(MONITOR_SET, 60, 5)]
    trials += [("arts-30q", period_s, 1) for period_s in PERIODS_S]
    trials += [("calce-cs2", 30, step_mv) for step_mv in STEPS_MV]
    for name, period_s, step_mv in trials:
        data, work = (
            f"{name}, {period_s} s, {step_mv} mV",
            partial(_monitored, period_s=period_s, step_v=step_mv / 1000),
        )
        yield from runner.score(data, charges(runner, name), work, runner.every, from_other_cells)
