"""One machine per cell, held in an array and moved by one table."""

import numpy as np

from relaxtrack.estimation.types import Bools

PHASES = ("idle", "cc_charging", "relax", "estimate", "resume", "track", "fault")

# (phase, input): next phase. An input that is not listed for a phase leaves it alone.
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


def _compile(signal: str) -> np.ndarray[tuple[int], np.dtype[np.intp]]:
    return np.array([PHASES.index(TRANSITIONS.get((phase, signal), phase)) for phase in PHASES])


_NEXT = {signal: _compile(signal) for _, signal in TRANSITIONS}
_NAMES = np.array(PHASES, dtype=object)


class CellMachines:
    def __init__(self, cells: int) -> None:
        self.known = np.zeros(cells, dtype=np.bool_)  # has ever been estimated
        self.measured = np.zeros(cells, dtype=np.bool_)  # has been in this charge
        self.phases: tuple[str, ...] = (PHASES[0],) * cells
        self._codes = np.zeros(cells, dtype=np.intp)
        self._touched = False

    def signal(self, signal: str, where: Bools | None = None) -> None:
        following = _NEXT[signal][self._codes]
        self._codes = following if where is None else np.where(where, following, self._codes)
        self._touched = True

    def settle(self, charging: bool) -> None:
        """Outside a rest, each cell waits for its estimate or is tracked."""
        waiting = ~self.measured & charging
        self.signal("charging", waiting)
        self.signal("known", ~waiting & self.known)
        self.signal("unknown", ~waiting & ~self.known)

    def refresh(self) -> bool:
        """Bring `phases` up to date. Returns whether any has changed."""
        if not self._touched:
            return False
        before, self.phases, self._touched = self.phases, tuple(_NAMES[self._codes].tolist()), False
        return self.phases != before
