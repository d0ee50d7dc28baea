"""How a simulated pack's weeks of use are judged, whichever simulator made them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.accuracy.judging import (
    DAY_S,
    EVER_WRONG,
    HOUR_S,
    Count,
    Named,
    Outcome,
    Truth,
    at_times,
    in_words,
    is_among,
    named,
    states_shown,
    unfounded,
)
from benchmarks.accuracy.scoring import counted_ah, read_rows
from benchmarks.accuracy.table import describe, listed
from relaxtrack.control.events import PackState
from relaxtrack.logs.analyze import Analysis, analyze
from relaxtrack.logs.log import Log
from relaxtrack.logs.readers import read_log
from relaxtrack.storage.profiles import load_profile

SOC_FROM_S = 3 * DAY_S
LOSSES = ("low_capacity", "capacity_dropped")
GROUPS = {
    "weak cells and step losses named": LOSSES,
    "joints named": ("high_resistance",),
    "leaks named": ("self_discharge",),
    "imbalances named": ("imbalance",),
}


@dataclass(frozen=True)
class Expected:
    due: set[Named]
    optional: set[Named]  # true, but the log need not show it
    drop_as_weak: bool = False  # a step loss counts as named when its cell is called weak

    @property
    def true(self) -> set[Named]:
        """A cell that has lost part of its capacity also has less than the others, and more resistance."""
        planted = self.due | self.optional
        dropped = [cell for kind, cell in planted if kind == "capacity_dropped"]
        return planted | {(kind, cell) for cell in dropped for kind in ("low_capacity", "high_resistance")}

    def missed(self, names: set[Named]) -> set[Named]:
        if self.drop_as_weak:
            names = names | {("capacity_dropped", cell) for kind, cell in names if kind == "low_capacity"}
        return {cause for cause in self.due if not is_among(cause, names)}


def read_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the other columns."""
    table = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
    return table[:, 0], table[:, 1:]


def soc_at_rows(log: Log, known_s: np.ndarray, soc: np.ndarray, capacity_ah: np.ndarray) -> np.ndarray:
    """The truth is hourly. Between its rows SOC follows the counted charge, which is no straight line."""
    counted = counted_ah(log)[:, None] / capacity_ah
    return counted + at_times(log.time_s, known_s, soc - at_times(known_s, log.time_s, counted))


def run_pack(folder: Path, pack: dict[str, str]) -> tuple[Analysis, Truth, set[Named]]:
    """The analysis of one row of packs.csv, its truth, and the findings planted in it."""
    name, capacity_ah = pack["name"], float(pack["capacity_ah"])
    log, cells = read_log(folder / f"{name}.csv.gz"), read_rows(folder / f"{name}.cells.csv")
    analysis = analyze(log, load_profile(pack["profile"], capacity_ah), every_s=HOUR_S)
    soh_s, soh = log.time_s[-1:], np.array([[float(cell["soh"]) for cell in cells]])
    if (history := folder / f"{name}.soh.csv").exists():
        soh_s, soh = read_table(history)
    soc = soc_at_rows(log, *read_table(folder / f"{name}.soc.csv"), soh[-1] * capacity_ah)
    planted = {(cell["finding"], int(cell["cell"])) for cell in cells if cell["finding"]}
    return analysis, Truth(log.time_s, soc, soh_s, soh), planted


def judge(analysis: Analysis, truth: Truth, expected: Expected, wrong: list[str]) -> Outcome:
    """SOH and the findings at the last row, and SOC hourly from the end of day 3."""
    belief, states = analysis.state.belief, analysis.states
    *hourly, last = states_shown(analysis)
    late = [shown for shown in hourly if shown[0] >= states[0].time_s + SOC_FROM_S]
    names = named(belief.findings)
    missed, false = expected.missed(names), unfounded(names, expected.true)
    false_acts = unfounded(named(belief.findings, ("act",)), expected.true)
    earlier = unfounded(named(f for state in states for f in state.belief.findings) - names, expected.true)
    figures = {
        "SOH": truth.errors("soh", [last]),
        "SOH against the pack": truth.errors("soh_vs_pack", [last]),
        "SOC": truth.errors("soc", late),
        EVER_WRONG: Count(bool(wrong)),
        "end with no SOH": Count(bool(np.isnan(belief.soh).all())),
    }
    for what, kinds in GROUPS.items():
        due = {cause for cause in expected.due if cause[0] in kinds}
        figures[what] = Count(len(due - missed), len(due))
    figures["end with a false act"] = Count(bool(false_acts))
    figures["end with a false watch or act"] = Count(bool(false))
    said = {
        "named": names,
        "MISSED": missed,
        "FALSE": false,
        "FALSE act": false_acts,
        "false earlier": earlier,
    }
    notes = [f"{what} [{listed(in_words(found))}]" for what, found in said.items() if found]
    detail = [
        *describe(belief, truth.soh[-1]),
        f"days needed: {'; '.join(_days_needed(states, expected.due))}",
        f"faults: {listed([fault.reason for fault in analysis.faults])}",
    ]
    return Outcome(figures, [*wrong, *notes], detail)


def _days_needed(states: Sequence[PackState], due: set[Named]) -> list[str]:
    """After which each figure, and each finding that is due, is there for good."""
    there = {k: [np.isfinite(getattr(s.belief, k)).all() for s in states] for k in ("soh_vs_pack", "soh")}
    for cause in sorted(due, key=str):
        there[cause[0]] = [is_among(cause, named(state.belief.findings)) for state in states]
    lacking = {what: np.flatnonzero(np.logical_not(given)).max(initial=0) for what, given in there.items()}
    return [f"{what} {(states[n].time_s - states[0].time_s) / 86400:.1f}" for what, n in lacking.items()]
