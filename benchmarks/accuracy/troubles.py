"""A simulated string with one thing wrong, and a calibrated profile."""

from collections.abc import Iterator

import numpy as np

from benchmarks.accuracy.judging import (
    ANY_LEVEL,
    EVER_WRONG,
    Count,
    Errors,
    Outcome,
    confidently_wrong,
    in_words,
    is_among,
    named,
    unfounded,
)
from benchmarks.accuracy.packs import read_table
from benchmarks.accuracy.runner import Runner, cached_log, listing
from benchmarks.accuracy.scoring import read_rows
from benchmarks.accuracy.table import Line, describe, listed
from relaxtrack.estimation.profile import Profile
from relaxtrack.logs.analyze import analyze

SET = "troubles"
CELL_AH, GROUP_AH = 4.9751, 99.502
# Where no finding is due, the one that would be true, by a word of the case's name.
CAUSES = {"ripple": "current_sensor", "current": "current_sensor", "sentinels": "voltage_sensor"}


def _profile(runner: Runner, case: dict[str, str]) -> Profile:
    return runner.calibrated(SET, "", CELL_AH).with_capacity(GROUP_AH)


def _run(runner: Runner, case: dict[str, str]) -> Outcome:
    folder, name = runner.data / SET, case["name"]
    time_s, truth = read_table(folder / f"{name}.truth.csv.gz")
    soc, soh = np.hsplit(truth, 2)
    every_s = float(np.median(np.diff(time_s)))  # a state for each row of the truth
    analysis = analyze(cached_log(folder / f"{name}.csv.gz"), _profile(runner, case), every_s=every_s)
    belief, wrong = analysis.state.belief, confidently_wrong(analysis, time_s, soc, soh)
    due = [(case["finding"], int(case["cell"]) if case["cell"] else None)] if case["finding"] else []
    real = due or [(kind, None) for word, kind in CAUSES.items() if word in name]
    given = named(belief.findings, ANY_LEVEL)
    explained = any(is_among(cause, given) for cause in real)
    false = unfounded(named(f for s in (*analysis.states, analysis.state) for f in s.belief.findings), real)
    figures = {
        "SOH": Errors(belief.soh - soh[-1], belief.soh_std),
        "SOC at the end": Errors(belief.soc - soc[-1], belief.soc_std),
        EVER_WRONG: Count(bool(wrong)),
        "due findings given": Count(bool(due) and explained, len(due)),
        "end with figures or the cause": Count(bool(np.isfinite(belief.soh + belief.soc).all() or explained)),
        "ever name something else": Count(bool(false)),
    }
    said = {"named": given, "MISSED": [] if explained else due, "also named at some time": false}
    notes = [f"{what} [{listed(in_words(found))}]" for what, found in said.items() if found]
    faults = f"faults: {listed([fault.reason for fault in analysis.faults])}"
    return Outcome(figures, [*wrong, *notes], [*describe(belief, soh[-1]), faults])


def report(runner: Runner) -> Iterator[Line]:
    return runner.score(SET, listing(read_rows(runner.data / SET / "cases.csv")), _run, prepare=_profile)
