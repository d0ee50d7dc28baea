"""One machine per cell, held in an array and moved by one table. Its phase selects the work done."""

from enum import Flag, auto
from functools import cache, partial

import numpy as np

from relaxtrack.control.feed import GaugeFeed
from relaxtrack.estimation.types import Bools, Floats, Sample


class Work(Flag):
    NONE = 0
    SHOW = auto()  # what the method makes of its readings is published
    ASK = auto()  # a pause may be asked for on its account, and it joins a rest that begins
    COUNT = auto()  # its readings count towards the rest being long enough
    SOLVE = auto()  # the method is to solve the rest


WORK = {
    "idle": Work.SHOW,
    "cc_charging": Work.SHOW | Work.ASK,
    "relax": Work.SHOW | Work.COUNT,
    "estimate": Work.SHOW | Work.SOLVE,
    "resume": Work.SHOW,
    "track": Work.SHOW | Work.ASK,
    "fault": Work.NONE,
}
PHASES = tuple(WORK)

# (phase, input): next phase. Any other pair is a bug, and raises.
TRANSITIONS = {
    ("idle", "charging"): "cc_charging",
    ("idle", "known"): "track",
    ("cc_charging", "rest"): "relax",
    ("cc_charging", "known"): "track",
    ("cc_charging", "unknown"): "idle",
    ("relax", "rested"): "estimate",
    ("relax", "charging"): "cc_charging",
    ("relax", "known"): "track",
    ("relax", "unknown"): "idle",
    ("estimate", "solved"): "resume",
    ("resume", "known"): "track",
    ("resume", "charging"): "cc_charging",
    ("resume", "unknown"): "idle",
    ("track", "charging"): "cc_charging",
    ("track", "rest"): "relax",
    ("track", "unknown"): "idle",
    **{(phase, "fault"): "fault" for phase in PHASES if phase != "fault"},
    ("fault", "recovered"): "idle",
}
READ_SHARE = 0.75  # of the cells read at all in a rest: a few slow ones must not hold the charger

_CODES = {phase: code for code, phase in enumerate(PHASES)}
_NEXT = {
    signal: np.array([_CODES.get(TRANSITIONS.get((phase, signal), ""), -1) for phase in PHASES])
    for _, signal in TRANSITIONS
}
_NAMES = np.array(PHASES, dtype=object)


@cache
def _among(phases: tuple[str, ...]) -> Bools:
    return np.array([phase in phases for phase in PHASES])


class CellMachines:
    """Rests reach the gauge only through these. Every screened reading does, in any phase."""

    def __init__(self, cells: int, feed: GaugeFeed) -> None:
        self.known = np.zeros(cells, dtype=np.bool_)  # has ever been estimated
        self.measured = np.zeros(cells, dtype=np.bool_)  # has been in this charge
        self.phases: tuple[str, ...] = (PHASES[0],) * cells
        self._feed = feed
        self._codes = np.zeros(cells, dtype=np.intp)
        self._readings = np.zeros(cells, dtype=np.int64)  # in the running rest
        self._present = {PHASES[0]}
        self._work = WORK[PHASES[0]]  # of any cell
        self.solving = False  # the same, for the hot path
        self._counted: Bools | None = None  # the cells that do Work.COUNT, if any
        self.hidden: Bools | None = None  # those that do not do Work.SHOW, if any
        self.any_known = self.any_measured = False
        self._settled: tuple[bool, bool, bool] | None = None
        self._moved = False

    def any_does(self, work: Work) -> bool:
        return work in self._work

    @property
    def settled(self) -> bool:
        """Whether `settle` has nothing to do, so long as it is told the same again."""
        return self._settled is not None

    def doing(self, work: Work) -> Bools:
        return self._in(*(phase for phase in self._present if work in WORK[phase]))

    def observe(self, sample: Sample, sender_s: float) -> None:
        if self._counted is not None:
            self.count_readings(sample.voltages_v[None])
        self._feed.observe(sample, sender_s)

    def count_readings(self, voltages_v: Floats) -> None:
        """(rows, cells), towards the running rest."""
        if self._counted is not None:
            self._readings += np.add.reduce(np.isfinite(voltages_v) & self._counted)

    def begin_charge(self) -> None:
        self.measured[:], self.any_measured, self._settled = False, False, None
        self._feed.call(self._feed.gauge.begin_charge)

    def end_charge(self) -> None:
        self._feed.call(self._feed.gauge.end_charge)

    def begin_rest(self) -> None:
        """Also to begin a running rest afresh."""
        self.settle(charging=True, resting=False, resuming=False)
        self._signal("rest", self.doing(Work.ASK))
        self._readings[:] = 0

    def have_readings(self, wanted: int) -> bool:
        read = np.count_nonzero(self._readings)
        return bool(read and np.count_nonzero(self._readings >= wanted) >= READ_SHARE * read)

    def finish_rest(self, start_s: float) -> None:
        self._signal("rested", self.doing(Work.COUNT))
        if self.solving:
            self._feed.call(partial(self._feed.gauge.finish_rest, start_s))

    def solved(self) -> None:
        self._signal("solved", self.doing(Work.SOLVE))

    def learn(self, cells: Bools, known: bool) -> None:
        self.known[cells] = self.measured[cells] = known
        self.any_known, self.any_measured = bool(self.known.any()), bool(self.measured.any())
        self._settled = None

    def lose(self, lost: Bools) -> None:
        at_fault = self._in("fault")
        self._signal("fault", lost & ~at_fault)
        self._signal("recovered", at_fault & ~lost)

    def settle(self, charging: bool, resting: bool, resuming: bool) -> None:
        """A cell with no part in a rest waits for its estimate, or is tracked."""
        if self._settled == (charging, resting, resuming):
            return
        free = ~self._in("fault", "estimate", *["relax"] * resting, *["resume"] * resuming)
        waiting = ~self.measured & charging
        self._signal("charging", free & waiting & ~self._in("cc_charging"))
        self._signal("known", free & ~waiting & self.known & ~self._in("track"))
        self._signal("unknown", free & ~waiting & ~self.known & ~self._in("idle"))
        self._settled = (charging, resting, resuming)

    def refresh(self) -> bool:
        """Bring `phases` up to date. Returns whether any has changed."""
        if not self._moved:
            return False
        before, self.phases, self._moved = self.phases, tuple(_NAMES[self._codes].tolist()), False
        return self.phases != before

    def _in(self, *phases: str) -> Bools:
        return _among(phases)[self._codes]

    def _signal(self, signal: str, where: Bools) -> None:
        if not np.count_nonzero(where):
            return
        codes = np.where(where, _NEXT[signal][self._codes], self._codes)
        if codes.min() < 0:
            raise RuntimeError(f"a cell cannot take {signal!r} in {_NAMES[self._codes[codes.argmin()]]!r}")
        self._codes, self._moved, self._settled = codes, True, None
        self._present, self._work = set(_NAMES[codes].tolist()), Work.NONE
        for phase in self._present:
            self._work |= WORK[phase]
        self.solving = Work.SOLVE in self._work
        self._counted = self.doing(Work.COUNT) if Work.COUNT in self._work else None
        shown = self.doing(Work.SHOW)
        self.hidden = None if shown.all() else ~shown
