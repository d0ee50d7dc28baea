"""The CPU time of reading and analysing a log, as ratios, which vary less between machines than seconds."""

import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.accuracy.owners import PACKS
from benchmarks.accuracy.runner import Runner
from benchmarks.accuracy.table import DEVELOPMENT, Line, TableRow
from relaxtrack.logs.analyze import analyze
from relaxtrack.logs.readers import read_log
from relaxtrack.storage.profiles import load_profile

REFERENCE_LOG, REFERENCE_SETTINGS = "lives/lfp-deep.csv.gz", ("lfp", 280)
WALL = PACKS["batrium-wall"]
WRONG_SETTINGS = (("lfp", WALL.capacity_ah), (WALL.profile, 100))  # the chemistry, then the capacity


def _cpu_s(work: Callable[[], object], repeats: int = 1) -> float:
    spent_s = []
    for _ in range(repeats):
        started_s = time.process_time()
        work()
        spent_s.append(time.process_time() - started_s)
    return min(spent_s)


def _analysis_s(path: Path, profile: str, capacity_ah: float, repeats: int = 1) -> float:
    return _cpu_s(lambda: analyze(read_log(path), load_profile(profile, capacity_ah)), repeats)


@cache
def _reference_s(data: Path) -> float:
    return _analysis_s(data / REFERENCE_LOG, *REFERENCE_SETTINGS, repeats=2)  # the first pays for imports


def _ratio(data: str, what: str, spent_s: float, base_s: float) -> TableRow:
    return TableRow(
        data, what, {DEVELOPMENT: f"{spent_s / base_s:.1f}x ({spent_s:.3g} s over {base_s:.3g} s)"}
    )


def _wanted(runner: Runner, data: str) -> bool:
    return DEVELOPMENT in runner.sides and runner.wants(data)  # neither log is set aside


def _wall(runner: Runner, profile: str, capacity_ah: float) -> Iterator[Line]:
    if _wanted(runner, data := f"batrium-wall, {profile}, {capacity_ah:g} Ah"):
        base_s = _reference_s(runner.data)
        spent_s = _analysis_s(runner.data / f"{WALL.file}.csv.gz", profile, capacity_ah)
        yield _ratio(data, "CPU time against lfp-deep", spent_s, base_s)


def report(runner: Runner) -> Iterator[Line]:
    if _wanted(runner, "lfp-deep"):
        base_s = _cpu_s(lambda: np.loadtxt(runner.data / REFERENCE_LOG, delimiter=",", skiprows=1), repeats=5)
        yield _ratio("lfp-deep", "CPU time against numpy.loadtxt", _reference_s(runner.data), base_s)
    yield from _wall(runner, WALL.profile, WALL.capacity_ah)


def report_wrong_settings(runner: Runner) -> Iterator[Line]:
    for settings in WRONG_SETTINGS:
        yield from _wall(runner, *settings)
