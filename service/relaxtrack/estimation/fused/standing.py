"""What is believed of every cell as of the latest fit, and how that is carried on by counting."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relaxtrack.estimation.arrays import clip, fill, median_of_known, quantile
from relaxtrack.estimation.fused.count import Cause, Count
from relaxtrack.estimation.fused.differences import Gaussians, Own, prior_stds
from relaxtrack.estimation.fused.drives import TOTALS, Col
from relaxtrack.estimation.fused.dynamics import SECONDS_PER_DAY
from relaxtrack.estimation.fused.error_model import stepped
from relaxtrack.estimation.fused.fit import StringFit
from relaxtrack.estimation.fused.history import Remembered
from relaxtrack.estimation.fused.memory import POINTS
from relaxtrack.estimation.fused.model import USUAL_SOH
from relaxtrack.estimation.fused.placement import GUESS_STD
from relaxtrack.estimation.fused.usual import TELLING_STD, Fault, Weighed, weigh
from relaxtrack.estimation.types import OK, Belief, Bools, Floats

LOST_STD = 0.3  # of an SOC that may be anything
LEAST_SPAN = 0.02
MAX_C_RATE = 4.0
LOWEST_SOH, HIGHEST_SOH = 0.6, 1.15
# No two cells have quite one curve, however well the fit goes: a floor, and a share of the difference.
OWN_FLOOR_STD, OWN_SHARE_STD, OWN_SOC_STD = 0.004, 0.15, 0.003
ASTRAY_POINTS, ASTRAY_STDS, ASTRAY_SPAN = 30, 4.0, 0.4
OVERSIZE_SOC_STD = 0.15  # a cell that seems too large may as well be of another chemistry
UNCALIBRATED_STD = 0.3  # per unit of SOH past the oldest cell of the profile
FLAT_KNEE_SOC = 0.94
UNTOLD_SOC_STD = 0.04  # on the plateau, a small cell passes for one that is level
KNOWN_OFFSET_C = 0.001
KNOWN_LEAK_STD = 0.004
KNOWN_RESISTANCE_STD = 0.3


@dataclass(frozen=True)
class Standing:
    belief: Belief
    totals: Floats  # the count's, at that moment
    bled_h: Floats
    soh: Floats  # to count with, even where it is too vague to show
    soh_var: Floats
    cross: Floats  # the covariance of SOC and SOH
    leak_per_day: Floats
    bled_c: Floats  # while it is flagged as balancing

    @classmethod
    def of(cls, belief: Belief, totals: Floats) -> "Standing":
        """From bare figures."""
        zeros = np.zeros(len(belief.soh))
        return cls(
            belief,
            totals,
            zeros,
            fill(belief.soh, USUAL_SOH),
            fill(belief.soh_std, 0.1) ** 2,
            zeros,
            zeros,
            zeros,
        )

    @classmethod
    def unknown(cls, cells: int) -> "Standing":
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
        return clip(soc, 0.0, 1.0), np.sqrt(clip(variance, OWN_SOC_STD**2 / 9, LOST_STD**2))

    @cached_property
    def _terms(self) -> tuple[Floats, Floats]:
        per_charge, leak = 1 / self.soh, self.leak_per_day / self.soh
        from_soh = -2 * self.cross * per_charge**2, self.soh_var * per_charge**4
        return (
            np.array([self.belief.soc, per_charge, -leak]),
            np.array([self.belief.soc_std**2, *from_soh, per_charge**2, leak**2 / 9]),
        )

    def forgetting(self, cells: Bools) -> "Standing":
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


@dataclass(frozen=True, slots=True)
class HealthHistory:
    pack: Remembered  # the median cell's SOH
    cells: Remembered  # each one's SOH less that

    @classmethod
    def nothing(cls, cells: int) -> "HealthHistory":
        return cls(Remembered.nothing(1), Remembered.nothing(cells))


def own_differences(found: StringFit) -> tuple[Weighed, Bools]:
    """Each cell against the median one, and whether the readings told its capacity."""
    if found.differences is None:
        nothing = Weighed(
            np.zeros((1, len(Own))), np.zeros((1, len(Own), len(Own))), np.zeros((1, len(Fault)))
        )
        return nothing, np.ones(1, dtype=bool)
    weighed = weigh(found.differences, prior_stds(found.reference.balancer_c))
    # A difference that is plainly there is told, however roughly its size is.
    rough = np.abs(weighed.means[:, Own.SOH]) > 3 * weighed.std(Own.SOH)
    told = _std_unfed(found.differences, Own.SOH) < TELLING_STD
    # LFP loses capacity from its top, and so shows nothing of it until some cell has been there.
    shown = not found.learned.curve.model.flat or _reached_full(found)
    return weighed, (told | rough) & (shown and np.ptp(found.learned.charge) > LEAST_SPAN)


def _reached_full(found: StringFit) -> bool:
    assert found.differences is not None
    return bool(found.placement.ends[1] > FLAT_KNEE_SOC)


def _std_unfed(found: Gaussians, own: Own) -> Floats:
    """What the readings leave open, if no balancer is at work unseen."""
    fed_var = found.covariances[:, own, Own.FED] ** 2 / found.std(Own.FED) ** 2
    return np.sqrt(np.maximum(found.std(own) ** 2 - fed_var, 0.0))


def assess(
    found: StringFit,
    own: Weighed,
    told: Bools,
    capacity_ah: float,
    before: Standing,
    history: HealthHistory,
    changed: Bools,
) -> tuple[Standing, HealthHistory]:
    """The figures, without findings. A `changed` cell is not taken to be like the others."""
    placed, learned, points = found.placement, found.learned, found.reference.points
    totals, read = points.drives[-1, :TOTALS].copy(), ~np.isnan(found.apart_v).all(axis=1)
    moved = np.maximum(totals - before.totals, 0.0)
    days, travel = moved[Col.TIME_S] / SECONDS_PER_DAY, moved[Col.TRAVEL]
    lowest, highest = learned.curve.model.soh_range
    guesswork = learned.curve.model.guesswork
    mature = len(points) >= POINTS  # readings have begun to leave the memory
    several = found.differences is not None
    short = np.ptp(learned.charge) < LEAST_SPAN
    too_high = quantile(np.abs(points.drives[:, Col.C_RATE]), 0.8) > MAX_C_RATE

    usable = placed.informative and not (placed.misfit or short or too_high)
    fitted = np.array([[placed.soh], [placed.soh_std]]) * (1.0 if usable else np.nan)
    pack, pack_soh, pack_std = history.pack.meet(fitted[0], fitted[1], days, travel, mature)
    apart = own.means[:, Own.SOH]
    astray = _astray(found)
    apart_std = np.hypot(
        _unshrunk_std(own, found.differences),
        several * np.hypot(OWN_FLOOR_STD, OWN_SHARE_STD * guesswork * apart),
    )
    uncalibrated = np.clip(lowest - placed.soh - apart, 0.0, np.abs(apart))
    apart_std = np.sqrt(apart_std**2 + (astray / ASTRAY_SPAN) ** 2 + (UNCALIBRATED_STD * uncalibrated) ** 2)
    hide = np.where(told & read, 1.0, np.nan)
    cells, vs_pack, vs_std = history.cells.meet(apart * hide, apart_std * hide, days, travel, mature)
    known = ~np.isnan(vs_pack)
    apart, apart_std = (
        np.where(known, vs_pack, apart),
        np.where(known, vs_std, np.maximum(apart_std, TELLING_STD)),
    )
    # What a calibration knows of the differences between cells is in the pack's error already.
    soh = np.where(known | ~changed, pack_soh + apart, np.nan)
    soh_std = (
        np.sqrt(pack_std**2 + np.maximum(apart_std**2 - (1 - guesswork) * pack_std**2, apart_std**2 / 3))
        + 0 * soh
    )

    bottom, top = min(LOWEST_SOH, lowest - 0.1), max(HIGHEST_SOH, highest + 0.05)
    causes = {
        "current_too_high": np.full(len(soh), too_high),
        "misfit": np.full(len(soh), placed.misfit),
        "no_data": ~(read | known),
        "too_little_charge": np.isnan(soh) & short,
        "below_range": soh + np.maximum(soh_std - placed.telling_std / 2, 0.0) < bottom,
        "uninformative": ~(soh_std < placed.telling_std) & ~(soh > 1.5),
        "above_range": soh - soh_std > top,
    }
    status = np.select(list(causes.values()), list(causes), OK)
    # A cell that was found collapsed is not called well merely because its neighbours are.
    was = np.array(before.belief.status)
    status = np.where((was == "below_range") & ~(known & (soh - soh_std > bottom)), was, status)
    shown, fitting = np.where(status == OK, 1.0, np.nan), np.nan if placed.misfit or too_high else 1.0

    counting_soh = np.maximum(placed.soh + own.means[:, Own.SOH], 0.1)
    soc = (placed.soc * placed.soh + own.means[:, Own.LEAD]) / counting_soh
    own_soc_std = own.along({Own.LEAD: 1 / counting_soh, Own.SOH: -soc / counting_soh})[1]
    soc_var = (
        placed.covariance[0, 0]
        + own_soc_std**2
        + several * (OWN_SOC_STD**2 + (0.1 * guesswork * (soc - placed.soc)) ** 2)
    )
    soc_var += learned.drift_var / counting_soh**2
    soc_var += (UNTOLD_SOC_STD * (learned.curve.model.flat & ~told)) ** 2
    soc_var += astray**2 + (OVERSIZE_SOC_STD * ((status == "above_range") | (placed.soh > top))) ** 2
    own_cross = (own.covariances[:, Own.LEAD, Own.SOH] - soc * own.std(Own.SOH) ** 2) / counting_soh
    cross = placed.covariance[0, 1] + own_cross
    counting_soh += (USUAL_SOH - placed.soh) * min(
        placed.soh_std / GUESS_STD, 1.0
    ) ** 4  # a guess may be a plain one
    if not np.isnan(pack_soh[0]) and pack_std[0] < placed.soh_std:  # the history knows better
        counting_soh, cross = np.maximum(soh, 0.1), own_cross

    compared = np.where(known & several, fitting, np.nan)
    leak, leak_std = own.means[:, Own.LEAK] / counting_soh, own.std(Own.LEAK) / counting_soh
    leak_known = np.full(len(soh), np.nan)
    if found.differences is not None:
        leak_known[_std_unfed(found.differences, Own.LEAK) < KNOWN_LEAK_STD] = fitting
    share, share_std = own.along({Own.RESISTANCE: 1.0, Own.JOINT: 1.0})
    usual_ohm = median_of_known(before.belief.resistance_ohm)
    if stepped(points.drives) and learned.resistance_std < KNOWN_RESISTANCE_STD:
        usual_ohm = learned.curve.resistance_v(np.array(0.5)) / capacity_ah
    ohm = usual_ohm * np.maximum(1 + share, 0.05)
    offset_c, offset_std_c = learned.count.causes[Cause.OFFSET], learned.count.stds[Cause.OFFSET]
    seen = np.where(read, fitting, np.nan)
    belief = Belief(
        soc=soc * seen,
        soc_std=np.sqrt(soc_var) * seen,
        soh=soh * shown,
        soh_std=soh_std * shown,
        resistance_ohm=np.where(read & (share_std < KNOWN_RESISTANCE_STD), ohm, before.belief.resistance_ohm),
        status=tuple(status.tolist()),
        current_offset_a=offset_c * capacity_ah
        if offset_std_c < max(KNOWN_OFFSET_C, abs(offset_c) / 3)
        else np.nan,
        soh_vs_pack=(apart - _middle(apart * compared)) * compared,
        soh_vs_pack_std=apart_std * compared,
        self_discharge_per_day=(leak - _middle(leak * leak_known)) * leak_known,
        self_discharge_per_day_std=leak_std * leak_known,
    )
    soh_var = np.fmin(placed.soh_std**2 + apart_std**2, soh_std**2)
    standing = Standing(
        belief,
        totals,
        points.bled_h[-1].copy(),
        counting_soh,
        soh_var,
        cross,
        own.means[:, Own.LEAK],
        np.maximum(own.means[:, Own.BLED], 0.0),
    )
    return standing, HealthHistory(pack, cells)


def _unshrunk_std(own: Weighed, read: Gaussians | None) -> Floats:
    """Of SOH. A cell that the readings leave vaguer than its neighbours is unlike them in some way, so its
    bar gains no more than theirs from taking it to be usual."""
    variance = own.std(Own.SOH) ** 2
    if read is None:
        return np.sqrt(variance)
    read_var = read.std(Own.SOH) ** 2
    return np.sqrt(np.maximum(variance, read_var - median_of_known(read_var - variance)))


def _astray(found: StringFit) -> Floats:
    """How far, in SOC, each cell's latest readings are from its fit, where that is more than noise.

    The fit sets odd readings aside. They may as well be the first sign of a change.
    """
    if (differences := found.differences) is None:
        return np.zeros(1)
    latest = slice(-ASTRAY_POINTS, None)
    scores = np.abs(fill(differences.scores[:, latest]))
    odd = scores > ASTRAY_STDS * max(1.4826 * float(np.median(scores)), 1.0)
    away = np.abs(fill(differences.residuals_v[:, latest])) / np.maximum(differences.slopes_v[:, latest], 0.3)
    return np.asarray(np.sqrt(((odd * away) ** 2).mean(axis=1)))


def _middle(values: Floats) -> float:
    """The median, if most cells are known. Otherwise the reference that they were fitted against stands."""
    return float(median_of_known(values)) if np.isnan(values).mean() < 0.25 else 0.0
