"""All that a pack has learned, and one fit's worth of learning more."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.dynamics import SECONDS_PER_DAY, resistance_factor
from relaxtrack.estimation.findings import findings, next_step
from relaxtrack.estimation.findings.symptoms import REFUSALS
from relaxtrack.estimation.fused import priors, symptoms
from relaxtrack.estimation.fused.capacity_count import CapacityCount
from relaxtrack.estimation.fused.cell_differences import CellDifferences
from relaxtrack.estimation.fused.cell_estimates import (
    LEAST_CHARGE,
    CellEstimates,
    CellFigures,
    PackFigures,
    publish,
)
from relaxtrack.estimation.fused.cell_fit import CellFit, CellSetting, fit_cells
from relaxtrack.estimation.fused.cell_types import UNKNOWN, Candidate, CellType
from relaxtrack.estimation.fused.count import Count
from relaxtrack.estimation.fused.discrepancy import Sensors
from relaxtrack.estimation.fused.evidence import FittedTrack
from relaxtrack.estimation.fused.forecast import Forecast
from relaxtrack.estimation.fused.observations.inputs import TOTALS, Col, Meter
from relaxtrack.estimation.fused.observations.memory import Memory
from relaxtrack.estimation.fused.observations.points import Points, age_days
from relaxtrack.estimation.fused.pack_change import find_pack_change
from relaxtrack.estimation.fused.pack_fit import PackFit, PackSetting, fit_pack
from relaxtrack.estimation.paper.constants import ROOM_C
from relaxtrack.estimation.types import Bools, Floats, GaugeSettings

CHANGE_NEWS_S = 30 * SECONDS_PER_DAY  # for how long a change is reported; then the readings before it go
SHORT_REST_S = 5400.0  # a longer one can show a leak
WARMTH_POINTS = 50  # over which each cell's temperature is averaged


@dataclass(frozen=True, slots=True)
class InheritedHealth:
    """Figures whose readings are gone, as an earlier release stored them. They are a prior that ages."""

    totals: Floats  # the count's, when they were stored
    soh: float  # of the median cell
    soh_std: float
    vs_pack: Floats  # NaN where unknown
    vs_pack_std: Floats

    def priors(self, totals: Floats, usual: Floats) -> tuple[Floats, tuple[Floats, Floats]]:
        """Of the pack's SOH, with the usual prior kept as a rival, and of each cell's against it."""
        days, fade = age_days(np.array([self.totals, totals]))[0], priors.FADE_PER_DAY
        own = [
            1 - priors.INHERITED_DOUBT,
            self.soh - fade.mean * days,
            np.hypot(self.soh_std, 2 * fade.std * days),
        ]
        pack = np.vstack([own, usual * [priors.INHERITED_DOUBT, 1, 1]])
        return pack, (self.vs_pack, np.hypot(self.vs_pack_std, priors.OWN_STD["fade"] * days))


class EstimatorState:
    """The fields up to `pack_change` are stored. The first fit after a restart brings the others back."""

    def __init__(
        self, candidates: Sequence[Candidate], capacity_ah: float, cells: int, settings: GaugeSettings
    ) -> None:
        self.candidates, self.capacity_ah, self.settings = candidates, capacity_ah, settings
        self.memory = Memory(cells)
        self.estimates = CellEstimates.unknown(cells)
        self.count: Count | None = None
        self.pause_c = 0.0  # what the sensor read in the latest pause
        self.warmth_k = np.zeros(cells)  # of each cell against the pack, where it has its own probe
        self.capacity_count = CapacityCount()
        self.inherited: InheritedHealth | None = None
        self.type: CellType = candidates[0].type  # the likeliest
        self.pack_change = np.full(2, np.nan)  # when the whole pack last changed, and its SOH before
        self.forecast: Forecast | None = None
        self.track: FittedTrack | None = None

    @property
    def balancer_c(self) -> float:
        return min(priors.BALANCER_A / self.capacity_ah, priors.BALANCER_C)

    @property
    def stepped(self) -> bool:
        """Whether steps in the current have shown the resistance."""
        return not np.isnan(self.estimates.belief.resistance_ohm).all()

    def note_temperatures(self, temperatures_c: Floats) -> None:
        warmth_k = temperatures_c - median_of_known(temperatures_c)
        self.warmth_k += fill(warmth_k - self.warmth_k) / min(len(self.memory.closed), WARMTH_POINTS)

    def learn(self, meter: Meter, sensors: Sensors) -> None:
        self.memory.expire()
        if not len(points := self.memory.points()):
            return
        # A short rest is one reading many times over, and would favour the chemistry with the least noise.
        moved = np.ptp(points.inputs[:, :TOTALS], axis=0)
        if (
            self.candidates[1].named
            and moved[Col.THROUGHPUT] < LEAST_CHARGE
            and moved[Col.TIME_S] < SHORT_REST_S
        ):
            points = points[-1:]
        soh_prior, own_soh = self.candidates[0].type.soh_prior, None
        if self.inherited is not None:
            soh_prior, own_soh = self.inherited.priors(points.inputs[-1, :TOTALS], soh_prior)
        cabled = np.isin(np.arange(len(self.warmth_k)) + 1, self.settings.cables)
        cold = np.log(resistance_factor(ROOM_C + self.warmth_k, ROOM_C))
        count = Count.prior(meter, self.capacity_ah, self.pause_c)
        pack = fit_pack(points, PackSetting(self.candidates, sensors, count, soh_prior))
        if change := find_pack_change(pack, points):
            self.pack_change, self.inherited = np.array([points.time_s[change.row], change.soh_before]), None
            self.memory.forget(np.ones(len(cold), dtype=bool), points.time_s[change.row])
            pack, points, own_soh = change.since, points[change.row :], None
        setting = CellSetting(self.balancer_c, own_soh, cold, cabled)
        comparable = len(cold) > 1 and pack.best.account.model.type.name != UNKNOWN
        cells = fit_cells(pack.best, points, setting) if comparable else None
        self._conclude(points, pack, cells, setting, meter)
        for each in cells.changes if cells else ():
            if meter.time_s - (since_s := points.time_s[each.row]) > CHANGE_NEWS_S:
                self.memory.forget(np.arange(len(cold)) == each.cell, since_s)

    def forget(self, cells: Bools) -> None:
        self.memory.forget(cells)
        self.estimates, self.capacity_count = self.estimates.forgetting(cells), CapacityCount()
        if cells.all():
            self.inherited, self.pack_change = None, np.full(2, np.nan)
        elif self.inherited is not None:
            self.inherited = replace(self.inherited, vs_pack=np.where(cells, np.nan, self.inherited.vs_pack))
        self.forecast = self.track = None

    def _recent_count(self, meter: Meter) -> float:
        """Of the latest run between full and cut-off, while it still speaks of these cells."""
        run = self.capacity_count
        return (
            run.capacity
            if meter.time_s - run.ended_s < CHANGE_NEWS_S and not run.ended_s < self.pack_change[0]
            else np.nan
        )

    def _conclude(
        self, points: Points, fit: PackFit, cells: CellFit | None, setting: CellSetting, meter: Meter
    ) -> None:
        before, self.type = self.estimates.belief, fit.best.account.model.type
        whole = PackFigures.of(fit).checked(self._recent_count(meter))
        differences = CellDifferences(cells) if cells else None
        if differences:
            whole = replace(whole, soh=whole.soh + differences.median_gain)
        figures = CellFigures.of(whole, differences, self.type, len(before.soh))
        belief, self.count = publish(self.type, points, whole, figures, self.capacity_ah, before), whole.count
        changed_s, soh_before = self.pack_change
        pack_lost = float(soh_before - whole.soh) if meter.time_s - changed_s < CHANGE_NEWS_S else 0.0
        pack = symptoms.pack_symptoms(
            fit,
            points,
            whole,
            belief,
            self.capacity_ah,
            meter.step_a,
            pack_lost,
            self._recent_count(meter),
            self.settings.end_of_life_soh,
            before.findings,
        )
        each = None
        if cells and differences and pack.status not in REFUSALS:
            each = symptoms.cell_symptoms(
                cells, points, differences, whole, figures, belief, setting, self.capacity_ah, before.findings
            )
        changed = np.full(len(belief.soh), bool(pack_lost)) | (each.changed if each else False)
        belief = replace(
            belief,
            changed_cells=tuple((np.flatnonzero(changed) + 1).tolist()),
            findings=findings(pack, each),
            next_step=next_step(pack),
        )
        self.estimates = CellEstimates.after(points, whole, figures, belief, self.balancer_c)
        self.forecast, self.track = (
            Forecast.of(fit.best, cells, len(belief.soh)),
            FittedTrack.of(fit.best, cells, len(belief.soh)),
        )
