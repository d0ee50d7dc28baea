"""From the posterior to each cell's figures and bars, and how SOC is carried on from there by counting."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relaxtrack.estimation.arrays import clip, fill, median_of_known, quantile
from relaxtrack.estimation.cell_model import SOC_GRID, USUAL_SOH, curve_at
from relaxtrack.estimation.dynamics import SECONDS_PER_DAY
from relaxtrack.estimation.findings.symptoms import Measured
from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.cell_differences import ASTRAY_SPAN, CellDifferences
from relaxtrack.estimation.fused.cell_types import UNKNOWN, CellType
from relaxtrack.estimation.fused.count import Cause, Count
from relaxtrack.estimation.fused.mixtures import interval
from relaxtrack.estimation.fused.observations.inputs import TOTALS, Col
from relaxtrack.estimation.fused.observations.points import Points
from relaxtrack.estimation.fused.pack_fit import PackFit
from relaxtrack.estimation.types import INTERVAL_STDS, OK, Belief, Bools, Floats

# A figure is published only while its standard deviation is under these. Past them it is mostly the prior.
KNOWN_SOH, KNOWN_VS_PACK, KNOWN_LEAK_PER_DAY = 0.095, 0.04, 0.001
KNOWN_LOG_RESISTANCE, KNOWN_OFFSET_C = 0.35, 0.001
TELLING_STD = 0.16  # of SOH, as the readings alone would give it
KNOWN_PLACE = 0.05  # from full or from empty. Cells are compared only along a known stretch of the curve
PLAIN_STDS = 1.5  # a difference this far out is told, however wide its bar

# What may lie beyond three published deviations. The pack's prior has a far tail, for wrong settings, that no
# bar could span, and a cell's wrong SOC is soon put right.
PACK_TAIL_CHANCE, SOH_TAIL_CHANCE, SOC_TAIL_CHANCE = 0.015, 0.002, 0.008

STEP_RESPONSES = 4  # those that a pause is long enough to show
QUICK_SHARE = sum(priors.LOAD_WEIGHTS[:2])
LOST_STD = 0.3  # of an SOC that may be anything
LEAST_CHARGE = 0.02
MAX_C_RATE = 4.0
LOWEST_SOH, HIGHEST_SOH = 0.6, 1.15


@dataclass(frozen=True, slots=True)
class PackFigures:
    """Of the median cell."""

    soh: float
    soh_std: float
    told: bool  # by the readings, and not only by the prior
    unmeasurable_var: float  # the part of that which no voltage can take away
    soc: float
    soc_std: float
    cross: float  # the covariance of the two
    located: bool  # it is known where along its curve the pack is
    resistance_v: float  # per C, settled, at half charge
    resistance_known: bool
    count: Count

    @classmethod
    def of(cls, fit: PackFit) -> "PackFigures":
        best, (chances, means, covariances) = fit.best, fit.mixture
        cell_type, rows = best.account.model.type, best.account.model.shared.rows
        depth, soh = means[:, 0], np.maximum(means[:, 1], 0.1)
        ones, zeros = np.ones(len(soh)), np.zeros(len(soh))
        # SOH, SOC, and the charge that the cell holds and lacks.
        values = np.array([soh, 1 - depth / soh, soh - depth, depth])
        gradients = np.array([[zeros, ones], [-1 / soh, depth / soh**2], [-ones, ones], [ones, zeros]]).mT
        mean, std = interval(
            chances[None],
            values,
            np.maximum(np.vecdot(gradients, np.matvec(covariances, gradients)), 1e-12),
            PACK_TAIL_CHANCE,
        )
        cross = chances @ (
            np.vecdot(gradients[0], np.matvec(covariances, gradients[1]))
            + (values[0] - mean[0]) * (values[1] - mean[1])
        )
        prior_std = best.posterior.problem.prior.std[rows["soh"]].item()
        std[:2] = _as_trials_found(cell_type, std[0], std[1], float(cross), prior_std)
        learned = cell_type.calibrated * cell_type.model.unseen_type
        unmeasurable_var = (learned * priors.LEARNED_SOH) ** 2 + sum(
            (part.at(cell_type.novelty) * mean[0]) ** 2 for part in (priors.SOH_DEFINITION, priors.GAIN)
        )

        covariance, gradient = best.posterior.covariance, np.zeros(len(best.posterior.factor))
        scaled_v = np.interp(0.5, SOC_GRID, curve_at(cell_type.model.resistance_v, best.sketch.soh)) * np.exp(
            best.weights("resistance").item()
        )
        # What takes many minutes to build up, a pause cannot show, and it is taken as usual.
        gradient[rows["responses"]][:STEP_RESPONSES], gradient[rows["resistance"]] = 1.0, scaled_v
        resistance_v = float(max(scaled_v + best.weights("responses").sum(), scaled_v / 2))
        return cls(
            soh=mean.item(0),
            soh_std=math.sqrt(std[0] ** 2 + unmeasurable_var + _uncalibrated_var(cell_type, mean[0])),
            told=fit.soh_reading_var < TELLING_STD**2,
            unmeasurable_var=unmeasurable_var,
            soc=mean.item(1),
            soc_std=math.hypot(
                std[1],
                priors.SOC_DEFINITION.at(cell_type.novelty),
                learned * priors.LEARNED_SOC,
                priors.MISFIT_SOC * (best.scales.misfit - 1) * (not cell_type.model.flat),
            ),
            cross=float(cross),
            located=bool(std[2:].min() < KNOWN_PLACE),
            resistance_v=resistance_v,
            resistance_known=best.account.stepped
            and float(gradient @ covariance @ gradient) < (KNOWN_LOG_RESISTANCE * resistance_v) ** 2,
            count=Count(
                best.weights("causes").copy(),
                covariance[rows["causes"], rows["causes"]].copy(),
                best.scales.walk,
            ),
        )

    def checked(self, counted_soh: float) -> "PackFigures":
        """The cells hold at least what they have just delivered. If the model says less, its bar widens."""
        short = counted_soh - self.soh
        return replace(self, soh_std=max(self.soh_std, short / INTERVAL_STDS)) if short > 0 else self


@dataclass(frozen=True, slots=True)
class CellFigures:
    """Whether or not they are sharp enough to publish. Past today's cells are their earlier periods."""

    soh: Measured
    soc: Measured
    vs_pack: Measured
    likely_vs_pack: Measured  # its deviation does not reach for unlikely faults
    leak_per_day: Measured  # of SOC
    resistance: Floats  # as a ratio to the median cell's, once settled
    quick_resistance: Measured  # the same within seconds, as a tester reads it
    bled_share: Floats  # of what a balancer can move, while it is flagged

    @classmethod
    def of(
        cls, pack: PackFigures, cells: CellDifferences | None, cell_type: CellType, count: int
    ) -> "CellFigures":
        if cells is None:
            soh, soh_std, soc, soc_std, nothing = np.outer(
                [pack.soh, pack.soh_std, pack.soc, pack.soc_std, 0.0], np.ones(count)
            )
            alike = Measured(nothing, nothing)
            return cls(
                Measured(soh, soh_std),
                Measured(soc, soc_std),
                alike,
                alike,
                alike,
                nothing + 1,
                Measured(nothing + 1, nothing),
                nothing,
            )
        (apart, apart_std), novelty = cells.measure(soh=1.0), cell_type.novelty
        unlike_var = (
            priors.OWN_SOH_ERROR**2
            + (priors.OWN_SOH_SHARE.at(novelty) ** 2 + cells.ageing_doubt**2) * apart**2
        )
        unlike_var += sum(
            (priors.OWN_ELECTRODE_SHARE * cells.own(**{name: 1.0})) ** 2 for name in ("anode", "cathode")
        )
        unlike_var += (cells.astray / ASTRAY_SPAN) ** 2
        unlike_var += np.maximum(
            _uncalibrated_var(cell_type, pack.soh + apart) - _uncalibrated_var(cell_type, pack.soh), 0.0
        )
        vs_pack, soh = cells.interval(unlike_var, SOH_TAIL_CHANCE, soh=1.0), np.maximum(pack.soh + apart, 0.1)
        depth = (1 - pack.soc) * pack.soh + cells.measure(depth=1.0).value
        soc_std = cells.interval(
            (pack.soc_std * pack.soh / soh) ** 2 + unlike_var / (2 * soh**2),
            SOC_TAIL_CHANCE,
            depth=-1 / soh,
            soh=depth / soh**2,
        ).std
        scale = np.exp(own := cells.own(resistance=1.0))
        level = scale * (1 - own) - priors.RESISTANCE_PER_FADE.mean * apart
        settled, quick = (
            cells.measure(resistance=scale, joint=1 / (share * pack.resistance_v))
            for share in (1.0, QUICK_SHARE)
        )
        return cls(
            Measured(soh, cells.interval(pack.soh_std**2 + unlike_var, SOH_TAIL_CHANCE, soh=1.0).std),
            Measured(1 - depth / soh, soc_std),
            vs_pack,
            Measured(apart, np.sqrt(apart_std**2 + unlike_var)),
            cells.measure(leak=1 / soh),
            np.maximum(level + settled.value, 0.05),
            Measured(level + quick.value, quick.std),
            np.maximum(cells.own(bled=1.0), 0.0),
        )


def _as_trials_found(
    cell_type: CellType, soh_std: float, soc_std: float, cross: float, prior_std: float
) -> tuple[float, float]:
    """A calibration's own trials show by how much the readings are overrated. The prior is as it was."""
    model = cell_type.model
    from_prior = min((soh_std / prior_std) ** 2, 1.0)
    soh_spread = (from_prior + (1 - from_prior) / model.soh_spread**2) ** -0.5
    from_soh = min((cross / soh_std / soc_std) ** 2, 1.0) * from_prior
    return soh_std * soh_spread, soc_std * math.sqrt(from_soh + (1 - from_soh) * model.soc_spread**2)


def _uncalibrated_var(cell_type: CellType, soh: Floats | float) -> Floats:
    below = np.maximum(cell_type.model.soh_range[0] - soh, 0.0) * cell_type.calibrated
    return np.asarray((priors.UNCALIBRATED_SHARE * below) ** 2)


def publish(
    cell_type: CellType,
    points: Points,
    pack: PackFigures,
    figures: CellFigures,
    capacity_ah: float,
    before: Belief,
) -> Belief:
    """The figures that are sharp enough, and why the others are not. It has no findings yet."""
    cells, inputs, model = slice(len(before.soh)), points.inputs, cell_type.model
    soh, soh_std = (part[cells] for part in figures.soh)
    read = ~np.asarray(np.isnan(points.voltages_v).all(axis=0))
    misfit = cell_type.name == UNKNOWN
    too_high = quantile(np.abs(inputs[:, Col.C_RATE]), 0.8) > MAX_C_RATE
    vague = ~(soh_std < KNOWN_SOH) | (not pack.told)
    causes: dict[str, Bools | np.bool | bool] = {
        "current_too_high": too_high,
        "misfit": misfit,
        "no_data": ~read & vague,
        "too_little_charge": vague & (np.ptp(inputs[:, Col.CHARGE]) < LEAST_CHARGE),
        "below_range": soh + np.maximum(soh_std - KNOWN_SOH / 2, 0.0)
        < min(LOWEST_SOH, model.soh_range[0] - 0.1),
        "above_range": soh - soh_std > max(HIGHEST_SOH, model.soh_range[1] + 0.05),
        "uninformative": vague,
    }
    status = np.select(
        [np.broadcast_to(cause, soh.shape) for cause in causes.values()], np.array(list(causes)), OK
    )
    fitting = not (misfit or too_high)

    def shown(measured: Measured, where: Bools) -> Measured:
        return Measured(*(np.where(where & fitting, part[cells], np.nan) for part in measured))

    def sharp(measured: Measured, likely: Measured, limit: float) -> Measured:
        """A difference that is plainly there is told, however rough its size."""
        known = (measured.std < limit) | (np.abs(likely.value) > PLAIN_STDS * likely.std)
        return shown(measured, known[cells] & (len(soh) > 1) & pack.located)

    vs_pack = sharp(figures.vs_pack, figures.likely_vs_pack, KNOWN_VS_PACK)
    leak = sharp(figures.leak_per_day, figures.leak_per_day, KNOWN_LEAK_PER_DAY)
    usual_ohm = (
        pack.resistance_v / capacity_ah
        if pack.resistance_known
        else float(median_of_known(before.resistance_ohm))
    )
    count = pack.count
    offset_c, offset_std_c = count.causes[Cause.OFFSET], count.stds[Cause.OFFSET]
    return Belief(
        *shown(figures.soc, read),
        *shown(figures.soh, status == OK),
        resistance_ohm=np.where(read, usual_ohm * figures.resistance[cells], np.nan),
        status=tuple(status.tolist()),
        current_offset_a=offset_c * capacity_ah
        if offset_std_c < max(KNOWN_OFFSET_C, abs(offset_c) / 3)
        else np.nan,
        soh_vs_pack=vs_pack.value,
        soh_vs_pack_std=vs_pack.std,
        self_discharge_per_day=leak.value,
        self_discharge_per_day_std=leak.std,
    )


@dataclass(frozen=True)
class CellEstimates:
    """What was believed at the latest fit, with what counting on from there needs."""

    belief: Belief
    totals: Floats  # the count's, at that moment
    bled_h: Floats
    soh: Floats  # to count with, even where it is too vague to show
    soh_var: Floats
    cross: Floats  # the covariance of SOC and SOH
    leak_per_day: Floats
    bled_c: Floats  # while it is flagged as balancing

    @classmethod
    def after(
        cls, points: Points, pack: PackFigures, figures: CellFigures, belief: Belief, balancer_c: float
    ) -> "CellEstimates":
        soh, cells = figures.soh.value, slice(len(belief.soh))
        per_cell = (
            soh,
            figures.soh.std**2,
            np.full(len(soh), pack.cross),
            figures.leak_per_day.value * soh,
            figures.bled_share * balancer_c,
        )
        return cls(
            belief,
            points.inputs[-1, :TOTALS].copy(),
            points.bled_h[-1].copy(),
            *(values[cells] for values in per_cell),
        )

    @classmethod
    def of(cls, belief: Belief, totals: Floats) -> "CellEstimates":
        """From bare figures."""
        zeros = np.zeros(len(belief.soh))
        soh, soh_std = fill(belief.soh, USUAL_SOH), fill(belief.soh_std, KNOWN_SOH)
        return cls(belief, totals, zeros, soh, soh_std**2, zeros, zeros, zeros)

    @classmethod
    def unknown(cls, cells: int) -> "CellEstimates":
        soc, soc_std, soh, soh_std, ohm = np.full((5, cells), np.nan)
        return cls.of(Belief(soc, soc_std, soh, soh_std, ohm, ("no_estimate",) * cells), np.zeros(TOTALS))

    def soc_after(
        self, moved: Floats, count: Count, bled_h: Floats | None, balancer_c: float
    ) -> tuple[Floats, Floats]:
        """SOC and its error after this change in the totals. `bled_h` is each cell's total, if any."""
        charge, charge_var = map(float, count.ahead(moved))
        days, (soc_terms, variance_terms) = moved.item(Col.TIME_S) / SECONDS_PER_DAY, self._terms
        soc = np.dot((1.0, charge, days), soc_terms)
        variance = np.dot((1.0, charge, charge * charge, charge_var, days * days), variance_terms)
        if bled_h is not None:
            hours = (bled_h - self.bled_h) / self.soh
            soc -= self.bled_c * hours
            variance += (balancer_c * hours) ** 2
        return clip(soc, 0.0, 1.0), np.sqrt(clip(variance, priors.SOC_DEFINITION.calibrated**2, LOST_STD**2))

    @cached_property
    def _terms(self) -> tuple[Floats, Floats]:
        per_charge, leak = 1 / self.soh, self.leak_per_day / self.soh
        from_soh = -2 * self.cross * per_charge**2, self.soh_var * per_charge**4
        return (
            np.array([self.belief.soc, per_charge, -leak]),
            np.array([self.belief.soc_std**2, *from_soh, per_charge**2, leak**2 / 9]),
        )

    def forgetting(self, cells: Bools) -> "CellEstimates":
        belief = self.belief
        arrays = {
            name: np.where(cells, np.nan, value)
            for name in Belief.__dataclass_fields__
            if isinstance(value := getattr(belief, name), np.ndarray)
        }
        gone = {*(np.flatnonzero(cells) + 1).tolist()}
        return replace(
            self,
            belief=replace(
                belief,
                status=tuple(np.where(cells, "no_estimate", belief.status).tolist()),
                changed_cells=tuple(n for n in belief.changed_cells if n not in gone),
                findings=tuple(f for f in belief.findings if not cells.all() and gone.isdisjoint(f.cells)),
                **arrays,  # type: ignore[arg-type]
            ),
        )
