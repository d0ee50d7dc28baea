"""Real packs, held against what their own logs show."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.accuracy.judging import HOUR_S, Count, Errors, Outcome, in_words, named
from benchmarks.accuracy.runner import Entry, Runner, cached_log, side_of
from benchmarks.accuracy.table import DEVELOPMENT, Line, describe, listed, number
from relaxtrack.logs.analyze import Analysis, analyze
from relaxtrack.storage.profiles import load_profile

Check = Callable[
    [Analysis], tuple[str, str, str, bool]
]  # what, as said, as the log shows, whether they agree

HENAN_CELLS = {112, 116}


def limiting_cell(cell: int) -> Check:
    def check(analysis: Analysis):
        found = analysis.state.summary.limiting_cell
        return "limiting_cell", str(found), str(cell), found == cell

    return check


def _cells_named(analysis: Analysis, levels: tuple[str, ...]) -> set[int]:
    return {cell for _, cell in named(analysis.state.belief.findings, levels) if cell}


def both_named(analysis: Analysis):
    cells = _cells_named(analysis, ("watch", "act"))
    in_order = sorted(cells, key=lambda cell: (cell not in HENAN_CELLS, cell))
    return "cells named", listed(in_order), "112 and 116 among them", cells >= HENAN_CELLS


def only_those_at_act(analysis: Analysis):
    cells = _cells_named(analysis, ("act",))
    return "cells at act", listed(sorted(cells)), "112 and 116 alone", cells == HENAN_CELLS


def never_named(cell: int) -> Check:
    def check(analysis: Analysis):
        states = (*analysis.states, analysis.state)
        said = in_words(
            name for name in named(f for s in states for f in s.belief.findings) if name[1] == cell
        )
        said += ["health outlier"] * any(cell in state.summary.health_outliers for state in states)
        return f"said of cell {cell} at any time", listed(said), "none", not said

    return check


def ends_full(analysis: Analysis):
    lowest, pack = float(analysis.state.belief.soc.min()), analysis.state.summary.soc
    figure = f"lowest cell {number(lowest, '.1%')}, pack {number(pack, '.1%')}"
    return "SOC", figure, "≥ 96%", lowest >= 0.96 and not pack < 0.96


def every_cell_has(field: str) -> Check:
    def check(analysis: Analysis):
        known = np.isfinite(getattr(analysis.state.belief, field))
        return f"cells with {field}", str(known.sum()), str(known.size), bool(known.all())

    return check


@dataclass(frozen=True)
class OwnersPack:
    file: str
    profile: str
    capacity_ah: float
    checks: tuple[Check, ...]
    logged_ah: float | None = None  # from full to the first cell empty


# In the order of the data's README, which decides the split.
PACKS = {
    "overkill-4s": OwnersPack("owners/overkill-4s", "lfp", 90, (limiting_cell(4),), logged_ah=90),
    "henan-charge": OwnersPack("owners/henan-charge", "lfp", 150, (both_named,)),
    "henan-rest": OwnersPack("owners/henan-rest", "lfp", 150, (both_named, only_those_at_act)),
    "batrium-wall": OwnersPack("owners/batrium-wall", "nmc532", 624, (limiting_cell(27), never_named(8))),
    "icharger-6s": OwnersPack("owners/icharger-6s", "nmc532", 22, (limiting_cell(6),), logged_ah=23.34),
    "industrial-24s": OwnersPack("owners/industrial-24s", "lfp", 460, (ends_full,)),
    "leaf, auto": OwnersPack(
        "owners/leaf", "auto", 66, (every_cell_has("soc"), every_cell_has("resistance_ohm"))
    ),
}
CAR_CHECKS = (every_cell_has("soc"), every_cell_has("soh_vs_pack"))
CARS = {
    "car1, nmc532": OwnersPack("ev-pack/car1", "nmc532", 120, CAR_CHECKS),
    "car1, auto": OwnersPack("ev-pack/car1", "auto", 120, CAR_CHECKS),
}


def _run(runner: Runner, pack: OwnersPack) -> Outcome:
    log = cached_log(runner.data / f"{pack.file}.csv.gz")
    analysis = analyze(log, load_profile(pack.profile, pack.capacity_ah), every_s=HOUR_S)
    state, checks = analysis.state, [check(analysis) for check in pack.checks]
    figures = {"facts of the log told right": Count(sum(agrees for *_, agrees in checks), len(checks))}
    if pack.logged_ah:
        figures["usable capacity, % of that logged"] = Errors.one(
            state.summary.usable_capacity_ah / pack.logged_ah - 1
        )
    notes = [f"{what} [{said}]" + f" NOT {shown}" * (not agrees) for what, said, shown, agrees in checks]
    notes.append(f"named [{listed(in_words(named(state.belief.findings)))}]")
    faults = f"faults: {listed([fault.reason for fault in analysis.faults])}"
    return Outcome(figures, notes, [*describe(state.belief), str(state.summary), faults])


def report(runner: Runner) -> Iterator[Line]:
    packs = [Entry(name, side_of(n), pack) for n, (name, pack) in enumerate(PACKS.items())]
    yield from runner.score("owners", packs, _run)
    yield from runner.score("ev-pack", [Entry(name, DEVELOPMENT, car) for name, car in CARS.items()], _run)
