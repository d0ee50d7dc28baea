"""What the parts share: the split, the choice of cases, worker processes, and caches of what is slow."""

import hashlib
import multiprocessing
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import relaxtrack
from benchmarks.accuracy import scoring
from benchmarks.accuracy.judging import Outcome
from benchmarks.accuracy.table import ASIDE, DEVELOPMENT, Line, case_line, pooled_rows
from relaxtrack.estimation.profile import Profile
from relaxtrack.lab.simulation.life import Scenario, Truth, live
from relaxtrack.logs.log import Log
from relaxtrack.logs.readers import read_log
from relaxtrack.storage.profiles import load_profile, save_profile

CALIBRATION = ("lab/calibration/*.py", "estimation/profile.py")

cached_log = lru_cache(maxsize=64)(read_log)


class Entry(NamedTuple):
    name: str
    side: str  # DEVELOPMENT or ASIDE
    case: Any  # whatever its part needs to run it


def side_of(index: int) -> str:
    """Every third entry of a set's own listing is set aside, so a set of one or two has none."""
    return ASIDE if index % 3 == 2 else DEVELOPMENT


def listing(rows: Iterable[dict[str, str]], key: str = "name") -> list[Entry]:
    return [Entry(row[key].removesuffix(".csv.gz"), side_of(n), row) for n, row in enumerate(rows)]


def sides_of_cells(folder: Path) -> dict[str, str]:
    """A leave-one-cell-out set is split by cell, so that no cell is scored on both sides."""
    cells = sorted({row["cell"] for row in scoring.read_rows(folder / "cases.csv")})
    return {cell: side_of(n) for n, cell in enumerate(cells)}


def thinned(entries: Sequence[Entry], every: int) -> list[Entry]:
    """One of each `every`, at a place that moves on: a fixed stride would pick one C-rate of three."""
    return [entry for n, entry in enumerate(entries) if n % every == n // every % every]


@dataclass(frozen=True)
class Runner:
    data: Path = scoring.DATA
    only: tuple[str, ...] = ()
    jobs: int = 1
    every: int = 1
    cache: Path | None = None
    sides: tuple[str, ...] = (DEVELOPMENT,)
    verbose: int = 0
    seeds: tuple[Path, ...] = ()

    def wants(self, name: str) -> bool:
        return not self.only or any(word in name for word in self.only)

    def choose(self, data: str, entries: Sequence[Entry], every: int = 1) -> list[Entry]:
        """A set-aside case cannot be picked by its own name, or its row would show that case alone."""
        wanted = [e for e in entries if self.wants(data) or (e.side == DEVELOPMENT and self.wants(e.name))]
        return [e for side in self.sides for e in thinned([e for e in wanted if e.side == side], every)]

    def score(
        self,
        data: str,
        entries: Sequence[Entry],
        work: Callable[["Runner", Any], Outcome],
        every: int = 1,
        prepare: Callable[["Runner", Any], object] | None = None,
    ) -> Iterator[Line]:
        """The rows of one set. `prepare` fills the caches for a case before the workers start."""
        chosen = self.choose(data, entries, every)
        for entry in chosen if prepare else ():
            prepare(self, entry.case)
        outcomes: dict[str, list[Outcome]] = {side: [] for side in self.sides}
        for entry, outcome in zip(chosen, self.map(work, [e.case for e in chosen]), strict=True):
            outcomes[entry.side].append(outcome)
            if self.verbose and entry.side == DEVELOPMENT:
                yield case_line(f"{data}, {entry.name}", outcome)
                yield from (f"    {line}" for line in outcome.detail if self.verbose > 1)
        yield from pooled_rows(data, outcomes)

    def map(self, work: Callable, items: Sequence) -> Iterator:
        """work(self, item) for each item, in order."""
        if self.jobs == 1 or len(items) < 2:
            yield from (work(self, item) for item in items)
            return
        # Forked workers inherit the profiles that are already calibrated.
        with ProcessPoolExecutor(self.jobs, multiprocessing.get_context("fork")) as pool:
            yield from pool.map(partial(work, self), items)

    def calibrated(self, name: str, left_out: str, capacity_ah: float) -> Profile:
        """From every cell of that set but one."""
        if self.cache is None:
            return scoring.from_other_cells(self.data / name, left_out, capacity_ah)
        path = self.cache / f"{name}-{left_out or 'all'}-{capacity_ah:g}-{_version(*CALIBRATION)}.json"
        if not path.exists():
            save_profile(scoring.from_other_cells(self.data / name, left_out, capacity_ah), path)
        return load_profile(path)

    def life(self, scenario: Scenario) -> tuple[Log, Truth]:
        if self.cache is None:
            return live(scenario)
        name = hashlib.sha256(repr(scenario).encode()).hexdigest()[:12]
        path = self.cache / f"life-{name}-{_version('lab/simulation/*.py')}.pickle"
        if not path.exists():
            self.cache.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(".partial")
            unfinished.write_bytes(pickle.dumps(live(scenario)))
            unfinished.replace(path)
        return pickle.loads(path.read_bytes())


@cache
def _version(*patterns: str) -> str:
    """Of these source files of the package."""
    package = Path(relaxtrack.__file__).parent
    sources = sorted(path for pattern in patterns for path in package.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
