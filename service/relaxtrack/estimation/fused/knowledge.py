"""All that a pack has learned, and one fit's worth of learning more."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from relaxtrack.estimation.arrays import fill
from relaxtrack.estimation.findings import findings, next_step
from relaxtrack.estimation.findings.symptoms import Measured
from relaxtrack.estimation.fused import symptoms
from relaxtrack.estimation.fused.candidates import UNLIKELY, Candidate
from relaxtrack.estimation.fused.changes import DROP_SOH, PACK_SPAN, disproved, find_changes, pack_change
from relaxtrack.estimation.fused.count import CountPrior
from relaxtrack.estimation.fused.differences import reference_v
from relaxtrack.estimation.fused.drives import Col, Meter
from relaxtrack.estimation.fused.dynamics import SECONDS_PER_DAY
from relaxtrack.estimation.fused.error_model import Sensors
from relaxtrack.estimation.fused.fit import Setting, Start, StringFit, fit
from relaxtrack.estimation.fused.forecast import Forecast
from relaxtrack.estimation.fused.memory import POINTS, Memory
from relaxtrack.estimation.fused.points import Points
from relaxtrack.estimation.fused.standing import HealthHistory, Standing, assess, own_differences
from relaxtrack.estimation.fused.trail import Trail
from relaxtrack.estimation.types import Bools, Floats

BALANCER_A, BALANCER_C = 1.5, 0.02  # what a balancer may move is the lesser of these
RETRY_FITS, RETRY_SPAN = 12, 0.1  # an unlikely candidate is left out, until this much has changed
YOUNG_TRAVEL, YOUNG_S = 1.1, 6 * 3600.0  # one whole charge, before the sensor's errors have added up
KNOWN_TRAVEL = 1.0  # before this, a new figure for the whole pack is a correction and no change
CHANGE_NEWS_S = 30 * 86400.0  # for how long a change is reported


@dataclass(slots=True)
class ChangeLog:
    """For each cell, and in the last place for the whole pack."""

    since_s: Floats  # when it last changed
    soh: Floats  # before that: a cell's against the pack, and the pack's own
    soh_std: Floats
    suspected_s: float = np.nan  # since when the whole pack has seemed another
    suspected_soh: float = 0.0  # and by how much

    @classmethod
    def none(cls, cells: int) -> "ChangeLog":
        return cls(*np.full((3, cells + 1), np.nan))


def is_brief(travel: float, time_s: float) -> bool:
    return travel < YOUNG_TRAVEL and time_s < YOUNG_S


def is_young(totals: Floats) -> bool:
    """Whether these are of the first points, of which none has yet had to make room."""
    span = totals[-1] - totals[0]
    return bool(len(totals) < POINTS and is_brief(span[Col.TRAVEL], span[Col.TIME_S]))


class Knowledge:
    """The fields up to `rest_c` are stored. The first fit after a restart brings the others back."""

    def __init__(self, candidates: Sequence[Candidate], capacity_ah: float, cells: int) -> None:
        self.candidates, self.capacity_ah = candidates, capacity_ah
        self.memory = Memory(cells)
        self.standing = Standing.unknown(cells)
        self.history = HealthHistory.nothing(cells)
        self.changes = ChangeLog.none(cells)
        self.start: Start | None = None
        self.rest_c = 0.0  # what the sensor read in the latest pause
        self.expected: Forecast | None = None
        self.trail: Trail | None = None
        self.stepped = False  # whether steps in the current have shown the resistance
        self._trusted: Forecast | None = None  # the latest that the whole pack has been checked against
        self._fits, self._tried_span = 0, 0.0

    @property
    def best(self) -> Candidate:
        return self.candidates[0 if self.start is None else int(self.start.weights.argmax())]

    @property
    def balancer_c(self) -> float:
        return min(BALANCER_A / self.capacity_ah, BALANCER_C)

    def surprise(self, points: Points) -> Floats:
        assert self.expected is not None
        return self.expected.surprise(points, self._reference_v(points))

    def learn(self, meter: Meter, sensors: Sensors) -> None:
        self.memory.expire()
        if not len(points := self.memory.points()):
            return
        if self._pack_has_changed(points, sensors):
            points = self.memory.points()
        if is_young(points.drives) and self.start is not None and self.start.time_s >= points.time_s[0]:
            self.start = None  # so that the answer does not depend on when the earlier fits fell
        prior = CountPrior.of(meter, self.capacity_ah, self.rest_c)
        since_s = fill(self.changes.since_s[:-1], -np.inf)
        setting = Setting(self.candidates, self._tried(points), sensors, prior, self.balancer_c, since_s)
        found = fit(points, setting, self.start)
        changes, undone = find_changes(found), disproved(found, since_s)
        if changes or undone:
            self.changes.since_s[undone] = self.changes.soh[undone] = np.nan
            for change in changes:
                self._note_change(change.cell, change.time_s, change.soh, change.soh_std)
            found = fit(
                points, replace(setting, since_s=fill(self.changes.since_s[:-1], -np.inf)), self._after(found)
            )
        self._conclude(found, meter)

    def forget(self, cells: Bools) -> None:
        self.memory.forget(cells)
        self.standing = self.standing.forgetting(cells)
        whole = np.append(cells, cells.all())
        self.history = HealthHistory(
            self.history.pack.forgetting(whole[-1:]), self.history.cells.forgetting(cells)
        )
        self.changes.since_s[whole] = self.changes.soh[whole] = np.nan
        if self.start is not None:
            self.start = None if cells.all() else replace(self.start, differences=None)
        self.expected = self._trusted = self.trail = None

    def _reference_v(self, points: Points) -> Floats:
        return reference_v(points, ~np.isnan(self.changes.since_s[:-1]))

    def _tried(self, points: Points) -> Bools | None:
        self._fits += 1
        span = float(np.ptp(points.drives[:, Col.CHARGE]))
        stale = self._fits % RETRY_FITS == 0 or span > min(
            2 * self._tried_span + 0.01, self._tried_span + RETRY_SPAN
        )
        if self.start is None or stale or "misfit" in self.standing.belief.status:
            self._tried_span = span
            return None
        return self.start.weights > UNLIKELY

    def _pack_has_changed(self, points: Points, sensors: Sensors) -> bool:
        """Once may be an odd day. Twice running, the earlier readings are of another pack, and go."""
        changes, trusted = self.changes, self._trusted or self.expected
        if trusted is None or self.start is None:
            return False
        self._trusted = trusted  # the fits since may have bent to suit the change
        new = points[points.time_s > trusted.drive[Col.TIME_S]]
        if not len(new) or np.ptp(new.drives[:, Col.CHARGE]) < PACK_SPAN:
            self._trusted = trusted if len(new) and np.ptp(new.time_s) < SECONDS_PER_DAY else None
            return False
        change = 0.0
        known = trusted.drive[Col.TRAVEL] - points.drives[0, Col.TRAVEL] > KNOWN_TRAVEL
        if known and np.mean(trusted.surprise(new, self._reference_v(new)) > 1) > 0.25:
            expected, count_std = trusted.median_cell(new, sensors, self.balancer_c)
            change = pack_change(expected, self._reference_v(new), count_std)
        if change * changes.suspected_soh <= 0:
            changes.suspected_s, changes.suspected_soh = float(new.time_s[-1]), change
            self._trusted = trusted if change else None
            return False
        if np.ptp(points[points.time_s >= changes.suspected_s].drives[:, Col.TRAVEL]) < PACK_SPAN:
            return False
        self._note_change(
            -1, changes.suspected_s, trusted.curve.soh, float(np.sqrt(self.standing.soh_var.min()))
        )
        self.memory.forget(np.ones(len(self.standing.soh), dtype=bool), changes.suspected_s)
        self.history = HealthHistory.nothing(len(self.standing.soh))
        self.start, self._trusted, changes.suspected_soh = None, None, 0.0
        return True

    def _note_change(self, cell: int, time_s: float, soh: float, soh_std: float) -> None:
        changes = self.changes
        # A change that is only now placed exactly is still the one change, from the cell as it first was.
        if not time_s - changes.since_s[cell] < CHANGE_NEWS_S or soh > changes.soh[cell]:
            changes.soh[cell], changes.soh_std[cell] = soh, soh_std
        changes.since_s[cell] = time_s
        changed = np.arange(len(self.standing.soh)) == cell
        self.history = replace(self.history, cells=self.history.cells.forgetting(changed))

    @staticmethod
    def _after(found: StringFit) -> Start:
        return replace(found.start, differences=None)

    def _conclude(self, found: StringFit, meter: Meter) -> None:
        points, changes = found.reference.points, self.changes
        own, told = own_differences(found)
        was_changed = ~np.isnan(changes.since_s[:-1])
        standing, self.history = assess(
            found, own, told, self.capacity_ah, self.standing, self.history, was_changed
        )
        self.start, belief = found.start, standing.belief

        recent = np.where(points.time_s[-1] - changes.since_s < CHANGE_NEWS_S, changes.soh, np.nan)
        moved = np.append(belief.soh_vs_pack, found.placement.soh) - recent
        sure = np.hypot(np.append(belief.soh_vs_pack_std, 0.0), np.append(changes.soh_std[:-1], 0.0))
        changed = np.abs(moved) > np.maximum(DROP_SOH, 2 * sure)
        dropped = -float(moved[-1]) if changed[-1] and moved[-1] < 0 else 0.0
        pack = symptoms.pack_symptoms(
            found, standing, self.best, self.capacity_ah, meter.step_a, dropped, bool(self.rest_c)
        )
        cells = None
        if found.differences is not None and not found.placement.misfit:
            said = () if is_young(points.drives) else self.standing.belief.findings
            before = Measured(recent[:-1], changes.soh_std[:-1])
            cells = symptoms.cell_symptoms(found, own, standing, self.capacity_ah, before, said)
        belief = replace(
            belief,
            soh_std=np.hypot(belief.soh_std, changes.suspected_soh / 1.5),
            changed_cells=tuple((np.flatnonzero(changed[:-1] | changed[-1]) + 1).tolist()),
            findings=findings(pack, cells),
            next_step=next_step(pack),
        )
        self.standing = replace(standing, belief=belief)
        self.expected = Forecast.of(found, own)
        self.trail = Trail.of(found)
        self.stepped = not np.isnan(belief.resistance_ohm).all()
