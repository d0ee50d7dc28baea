"""Strings of single-particle cells, from a simulator that shares nothing with the project's own."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.accuracy.judging import DAY_S, Named, Outcome, states_shown, versus_pack, wrong_figures
from benchmarks.accuracy.packs import LOSSES, Expected, judge, run_pack
from benchmarks.accuracy.runner import Entry, Runner, listing
from benchmarks.accuracy.scoring import read_rows
from benchmarks.accuracy.table import ASIDE, DEVELOPMENT, Line

DUE_UNDER_MEDIAN = 0.06
PHYSICS_SEED, FIRST_ASIDE_SEED = 1, 100


def seed_of(folder: Path) -> int:
    if not (match := re.fullmatch(r"seed(\d+)", folder.name)):
        raise ValueError(f"{folder} must be named seedN, as its seed decides whether it is set aside")
    return int(match[1])


def side_of_seed(seed: int, listed_side: str) -> str:
    if seed == PHYSICS_SEED:
        return listed_side
    return ASIDE if seed >= FIRST_ASIDE_SEED else DEVELOPMENT


def expected_of(planted: set[Named], last_soh: np.ndarray, active_balancer: bool) -> Expected:
    gaps = versus_pack(last_soh)
    slight = {
        (kind, cell) for kind, cell in planted if kind in LOSSES and gaps[cell - 1] >= -DUE_UNDER_MEDIAN
    }
    balancer = {("unflagged_balancing", None)} if active_balancer else set()
    return Expected(planted - slight, slight | balancer, drop_as_weak=True)


def _run(runner: Runner, case: tuple[Path, dict[str, str]]) -> Outcome:
    folder, pack = case
    analysis, truth, planted = run_pack(folder, pack)
    expected = expected_of(planted, truth.soh[-1], pack["active"] == "True")
    return judge(analysis, truth, expected, wrong_figures(states_shown(analysis), truth, DAY_S))


def _entries(folder: Path) -> list[Entry]:
    return [entry._replace(case=(folder, entry.case)) for entry in listing(read_rows(folder / "packs.csv"))]


def report(runner: Runner) -> Iterator[Line]:
    return runner.score("physics", _entries(runner.data / "physics"), _run)


def report_long(runner: Runner) -> Iterator[Line]:
    return runner.score("physics-long", _entries(runner.data / "physics-long"), _run)


def report_seeds(runner: Runner) -> Iterator[Line]:
    entries = [
        Entry(f"{folder.name}/{entry.name}", side_of_seed(seed_of(folder), entry.side), entry.case)
        for folder in runner.seeds
        for entry in _entries(folder)
    ]
    return runner.score("physics, other seeds", entries, _run)
