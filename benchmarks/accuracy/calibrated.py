"""One charge of one cell, calibrated on the other cells of its set."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy import scoring
from benchmarks.accuracy.judging import Count, Errors, Outcome
from benchmarks.accuracy.runner import Entry, Runner, sides_of_cells
from benchmarks.accuracy.scoring import Answer, Case
from benchmarks.accuracy.table import Line
from relaxtrack.estimation.profile import Profile

REAL = ("arts-30q", "calce-cs2", "oxford-kokam")
SIMULATED = ("sim-nmc532-mixed", "sim-nmc532-lli", "sim-nmc811-mixed")
# Real charges, with this many times the profile's resistance added, and the temperature reported.
HANDICAPS = {"resistive": (2.0, None), "cold": (1.0, 5.0)}
HANDICAPPED_SET, HANDICAPPED_EVERY = "calce-cs2", 4
WORN_SET = "oxford-kokam"


class Charge(NamedTuple):
    """A row of a set's cases.csv. Its log is only read if it is chosen."""

    folder: str
    row: dict[str, str]
    full: bool = False

    def read(self, runner: Runner) -> Case:
        return scoring.read_case(runner.data / self.folder, self.row, self.full)


def charges(runner: Runner, name: str, full: bool = False, file: str = "cases.csv") -> list[Entry]:
    sides = sides_of_cells(runner.data / name)
    return [
        Entry(row["file"].removesuffix(".csv.gz"), sides[row["cell"]], Charge(name, row, full))
        for row in scoring.read_rows(runner.data / name / file)
    ]


def from_other_cells(runner: Runner, charge: Charge) -> Profile:
    return runner.calibrated(charge.folder, charge.row["cell"], float(charge.row["new_capacity_ah"]))


def judge(case: Case, answer: Answer) -> Outcome:
    soh, soh_std, soc, soc_std = answer
    figures = {"SOH": Errors.one(soh - case.soh, soh_std), "SOC": Errors.one(soc - case.soc, soc_std)}
    wrong = [f"WRONG {what}" for what, errors in figures.items() if errors.confidently_wrong.any()]
    return Outcome(figures, [f"true SOH {100 * case.soh:.1f}", *wrong])


def run(
    runner: Runner,
    charge: Charge,
    method: str = "fused",
    profile_for: Callable[[Runner, Charge], Profile] = from_other_cells,
) -> Outcome:
    case = charge.read(runner)
    return judge(case, scoring.final_state(case.log, profile_for(runner, charge), method))


def _handicapped(runner: Runner, charge: Charge, handicap: str) -> Outcome:
    times, temperature_c = HANDICAPS[handicap]
    case, profile = charge.read(runner), from_other_cells(runner, charge)
    added_v = times * profile.resistance_ohm * case.log.current_a[:, None]
    log = replace(case.log, voltages_v=case.log.voltages_v + added_v)
    if temperature_c is not None:
        log = replace(log, temperatures_c=np.full((log.rows, 1), temperature_c))
    answer = scoring.final_state(log, profile)
    refused = np.isnan(answer[0]) and not np.isnan(scoring.final_state(case.log, profile)[0])
    outcome = judge(case, answer)
    outcome.figures["refused for that alone"] = Count(bool(refused))
    return outcome


def _worn(runner: Runner, charge: Charge) -> Outcome:
    """A cell far below any that the profile has seen, so a refusal is right too."""
    outcome = run(runner, charge)
    wrong = Errors.pooled(outcome.figures.values()).confidently_wrong.any()
    outcome.figures["end confidently wrong"] = Count(bool(wrong))
    return outcome


def report(runner: Runner) -> Iterator[Line]:
    score = partial(runner.score, prepare=from_other_cells)
    for name in (*REAL, *SIMULATED):
        yield from score(name, charges(runner, name), run, runner.every)
    for name in SIMULATED:
        yield from score(f"{name}, full", charges(runner, name, full=True), run, runner.every)
    for handicap in HANDICAPS:
        work, every = partial(_handicapped, handicap=handicap), max(runner.every, HANDICAPPED_EVERY)
        yield from score(f"{HANDICAPPED_SET}, made {handicap}", charges(runner, HANDICAPPED_SET), work, every)
    yield from score(f"{WORN_SET}, worn", charges(runner, WORN_SET, file="worn.csv"), _worn)
