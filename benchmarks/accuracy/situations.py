"""What owners report: simulated packs, each with one thing changed from a control."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.accuracy.judging import (
    DAY_S,
    Count,
    Named,
    Outcome,
    Truth,
    all_shown,
    named,
    unfounded,
    wrong_figures,
)
from benchmarks.accuracy.packs import Expected, judge, run_pack
from benchmarks.accuracy.runner import Runner, listing
from benchmarks.accuracy.scoring import read_rows
from benchmarks.accuracy.table import Line
from relaxtrack.estimation.types import Finding

SET = "situations"
CABLE, HEATER, SWAPPED = "long-cable-lfp16", "heater-lfp", "swapped-lfp"
SWAP_S, SWAPPED_CELLS = 5 * DAY_S, (3, 6)
# What packs.csv allows in words, beyond the findings in each cells.csv.
OPTIONAL: dict[str, set[Named]] = {
    CABLE: {("high_resistance", 9)},
    "first-cells-lfp": {("imbalance", cell) for cell in (1, 2, 3, 4)},
    "never-full-lfp": {("low_capacity", 3), ("imbalance", 3)},
}


def with_swap(truth: Truth) -> Truth:
    """cells.csv has the truth only from the swap on."""
    after, columns = truth.soh[-1], np.array(SWAPPED_CELLS) - 1
    before = after.copy()
    before[columns] = after[columns[::-1]]
    return replace(truth, soh_s=np.array([SWAP_S - 1, SWAP_S]), soh=np.array([before, after]))


def expected_of(name: str, planted: set[Named], findings: Sequence[Finding]) -> Expected:
    optional = OPTIONAL.get(name, set())
    if name == HEATER:  # no cell is at fault, but the count of the pack's charge is
        optional = {(finding.kind, None) for finding in findings if not finding.cells}
    return Expected(planted - optional, optional)


def told_right(name: str, expected: Expected, findings: Sequence[Finding]) -> bool:
    names = named(findings)
    advice = [finding.text for finding in findings if finding.kind == "high_resistance"]
    allows_for_cable = name != CABLE or all("cable" in text.lower() for text in advice)
    return allows_for_cable and not expected.missed(names) and not unfounded(names, expected.true)


def _run(runner: Runner, pack: dict[str, str]) -> Outcome:
    analysis, truth, planted = run_pack(runner.data / SET, pack)
    name, findings = pack["name"], analysis.state.belief.findings
    if name == SWAPPED:
        truth = with_swap(truth)
    expected, wrong = expected_of(name, planted, findings), wrong_figures(all_shown(analysis), truth)
    outcome, right = judge(analysis, truth, expected, wrong), told_right(name, expected, findings)
    outcome.figures["end with the right findings"] = Count(right)
    outcome.figures["right findings, and never wrong"] = Count(right and not wrong)
    if not right:
        outcome.notes.append(f"NOT AS DUE: {pack['situation']}")
    return outcome


def report(runner: Runner) -> Iterator[Line]:
    return runner.score(SET, listing(read_rows(runner.data / SET / "packs.csv")), _run)
