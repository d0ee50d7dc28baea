"""Places the median cell along its profile, which gives the SOC and SOH that the whole string shares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from relaxtrack.estimation.arrays import quantile
from relaxtrack.estimation.findings.symptoms import UNLIKE
from relaxtrack.estimation.fused.candidates import PASSED_OVER, Candidate
from relaxtrack.estimation.fused.drives import Col
from relaxtrack.estimation.fused.error_model import Track, away_from_ends, stepped
from relaxtrack.estimation.fused.memory import likeness
from relaxtrack.estimation.fused.model import USUAL_SOH, CellModel
from relaxtrack.estimation.fused.posterior import Posterior, mixture, soh_log_prior, solve
from relaxtrack.estimation.types import Bools, Floats

TRACK_POINTS = 32
LOOSE_STD = 0.06  # a point whose charge is less sure than this says nothing of capacity
POOR_FIT, BAD_FIT, MAX_MISFIT = 1.6, 5.0, 25.0  # mean squared residuals: look further, give no SOH, give up
# A calibration that fits this well, this near its ages and over this much charge, is tried alone. In 630 such
# placements, with right and wrong profiles, no other candidate came to 2 % of the weight.
PLAIN_FIT, PLAIN_SOH, PLAIN_SPAN = 0.4, 0.03, 0.1
OVERSIZE_SOH, LARGEST_SOH = 1.12, 2.6  # past the first, capacity_ah may be wrong, and the search goes on
# Past these a figure is little better than a constant guess. LFP's errors have the longer tail.
MAX_SOH_STD, MAX_FLAT_SOH_STD = 0.12, 0.07
HIGHEST_FLAT_V = 3.72  # no LFP cell stays above this
GAIN_STD = (
    0.03  # up to this, an error in the count's scale is not fitted from the curve's shape, only allowed for
)
GUESS_STD = 0.15
SOH_FLOOR_STD = 0.003
SHORT_SPAN_STD = 0.0012  # over the span squared: under a fifth of SOC, any small bend passes for a feature
EXTRAPOLATION_STD = 0.2  # per unit of SOH beyond the calibrated ages
# However well a guessed curve seems to fit, it may be this far out: for its type, and per unit of ageing.
GUESSED_SOC = (0.05, 0.3)
GUESSED_V = (0.012, 0.05)
# On LFP only landmarks give a place: the knee at empty, the shoulder, the step, and the knee at full.
# These are SOCs reached, and how well the nearest landmark passed is placed on another maker's cell.
LOW_LANDMARKS = ((0.04, 0.1, 0.25, 0.33, 0.5, 0.65), (0.012, 0.021, 0.023, 0.035, 0.045, 0.1))
HIGH_LANDMARKS = ((0.93, 0.97), (0.1, 0.005))
MISTAKEN_STD = 0.12  # with no knee to go by, the shoulder may be taken for the step
LOADED_KNEE_PER_V = 0.12  # under load a knee comes early, by an amount that is not known
RESISTIVE_RATIO, RESISTIVE_CHANCE = 2.25, 0.05  # a cold cell or a poor contact, with no step to show it
KNEES_V, KNEELESS_SOC = (3.25, 3.34), (0.25, 0.9)  # a knee counts only if the voltage has left the plateau
NEARLY_WHOLE = 0.85
OTHER_CURVE_V = 0.008  # cells that miss their calibration by more may as well be of another chemistry
OTHER_CHEMISTRY = 2.0  # times the difference between two makers of one
BLURRING_V = 0.05  # an overpotential that smears the shoulder and the step to twice that
EMPTY_STD = 0.015  # makers call a cell empty at anything from 2.5 to 3 V
UNSTEPPED_SOH = (0.0, 0.45)
INTERPOLATED_AGEING = 0.01  # this much is no guess, only the space between calibrated ages
EVIDENCE_TRUST = 0.5  # the error model is rough, so the odds that it gives are taken to this power


@dataclass(frozen=True, slots=True)
class Placement:
    soc: float  # where the track's charge is zero
    soh: float
    covariance: Floats
    telling_std: float  # an SOH with a smaller error than this is more than a guess
    misfit: bool
    weights: Floats  # of the candidates
    ends: Floats  # the lowest and highest SOC that was seen

    @property
    def informative(self) -> bool:
        return self.soh_std < self.telling_std * max(self.soh, 1.0)

    @property
    def soh_std(self) -> float:
        return math.sqrt(self.covariance[1, 1])

    def after(self, charge: float) -> tuple[float, Floats]:
        """The SOC once this much more has flowed, and its covariance with the SOH."""
        lever = np.array([[1.0, -charge / self.soh**2], [0.0, 1.0]])
        return self.soc + charge / self.soh, lever @ self.covariance @ lever.T


def condense(track: Track) -> Track:
    """Averages the points that are most alike, whenever they were read, until few are left."""
    doubt_var = track.charge_covariance.diagonal()
    near = np.flatnonzero(doubt_var <= max(LOOSE_STD**2, doubt_var.min()))
    places = likeness(track.drives, track.charge, track.voltage_v / 2)[near]
    apart, group = np.full(len(near), np.inf), np.zeros(len(near), dtype=np.intp)
    seed = int(doubt_var[near].argmin())
    for number in range(min(TRACK_POINTS, len(near))):  # each seed is the point furthest from all before it
        to_seed = ((places - places[seed]) ** 2).sum(axis=1)
        group[to_seed < apart], apart = number, np.minimum(apart, to_seed)
        seed = int(apart.argmax())
    shares = np.zeros((group.max() + 1, len(doubt_var)))
    shares[group, near] = np.sqrt(track.readings[near]) / (doubt_var[near] + 0.01**2)
    shares /= shares.sum(axis=1, keepdims=True)
    shares = shares[np.argsort(shares @ track.charge)]
    drives = shares @ np.nan_to_num(track.drives)
    warm = shares * ~np.isnan(track.drives[:, Col.TEMPERATURE_C])
    drives[:, Col.TEMPERATURE_C] /= np.where(warm.any(axis=1), warm.sum(axis=1), np.nan)
    return replace(
        track,
        drives=drives,
        charge=shares @ track.charge,
        charge_covariance=shares @ track.charge_covariance @ shares.T,
        voltage_v=shares @ track.voltage_v,
        readings=(shares > 0) @ track.readings,
        noise_v2=shares**1.5 @ track.noise_v2,
    )


def place(candidates: Sequence[Candidate], track: Track, tried: Bools | None = None) -> Placement:
    """`tried` leaves out the candidates for which it is false."""
    numbers = list(range(len(candidates))) if tried is None else np.flatnonzero(tried).tolist()
    if too_high := quantile(track.voltage_v, 0.8) > HIGHEST_FLAT_V:
        numbers = [n for n in numbers if not candidates[n].model.flat] or numbers
    track = _without_gain(track, gain_std := min(track.gain_std, GAIN_STD))
    found, every = [], np.zeros(len(candidates))
    for number in numbers:
        model = candidates[number].model
        found.append(_widen(model, track, posterior := _solve(model, track)))
        if number == 0 and _is_plainly_calibrated(model, track, posterior):
            every[numbers] = [min(candidates[n].chance, PASSED_OVER) for n in numbers]
            numbers = [0]
            break
    odds = np.array([EVIDENCE_TRUST * posterior.log_evidence for posterior in found])
    weights = np.exp(odds - odds.max()) * [candidates[n].chance for n in numbers]
    weights /= weights.sum()
    means, covariances = np.array([p.mean for p in found]), np.array([p.covariance for p in found])
    (soc, soh), covariance = mixture(weights, means, covariances)
    covariance[1, 1] += (gain_std * soh) ** 2
    # A poor count can make a cell seem small, and then its error, being a share, seems small too.
    covariance[1, 1] = max(covariance[1, 1], min(track.sampling_std, GUESS_STD) ** 2)
    every[numbers] = weights
    misfit = min(posterior.misfit for posterior in found)
    if misfit > BAD_FIT:
        covariance[1, 1] = max(covariance[1, 1], (GUESS_STD * max(soh, 1.0)) ** 2)
    best = candidates[int(every.argmax())]
    flat, ends = best.model.flat, soc + np.array([track.charge.min(), track.charge.max()]) / soh
    if (
        best.name == UNLIKE
        and not flat
        and _typical_miss_v(candidates[0].model, track, soc, soh) > OTHER_CURVE_V
    ):
        strange = replace(best.model, unseen_type=OTHER_CHEMISTRY)
        covariance[0, 0] = max(
            covariance[0, 0], (_guessed(strange, GUESSED_SOC) * _anchorage(ends, soc)) ** 2
        )
        covariance[1, 1] = max(covariance[1, 1], min(guessed_soh_std(strange, ends, soh), 2 * GUESS_STD) ** 2)
    return Placement(
        soc,
        soh,
        covariance,
        MAX_FLAT_SOH_STD if flat else MAX_SOH_STD,
        misfit > MAX_MISFIT or (flat and too_high),
        every,
        ends,
    )


def _is_plainly_calibrated(model: CellModel, track: Track, found: Posterior) -> bool:
    low, high = model.soh_range
    usual = not (model.unseen_type or model.flat) and low <= found.mean[1] <= high + PLAIN_SOH
    return bool(usual and found.misfit < PLAIN_FIT and np.ptp(track.charge) >= PLAIN_SPAN)


def _typical_miss_v(model: CellModel, track: Track, soc: float, soh: float) -> float:
    """Apart from resistance. A late current sensor spoils a few points, and another chemistry most."""
    missed_v = track.voltage_v - model.voltage_v(soc + track.charge / soh, np.array(soh), track.drives)
    c_rate = track.drives[:, Col.C_RATE]
    loaded = np.abs(c_rate) > np.abs(c_rate).max() / 2
    per_c = np.median(missed_v[loaded] / c_rate[loaded]) if loaded.any() else 0.0
    return float(np.median(np.abs(missed_v - per_c * c_rate)))


def _without_gain(track: Track, gain_std: float) -> Track:
    gain = gain_std**2 * np.outer(track.charge, track.charge)
    return replace(track, charge_covariance=track.charge_covariance - gain)


@lru_cache(maxsize=16)
def _with_resistance(model: CellModel, ratio: float) -> CellModel:
    if ratio == 1:
        return model
    # What calibration could not tell of its own cells' resistance is no larger for this one's being so.
    return replace(
        model,
        resistance_v=ratio * model.resistance_v,
        resistance_doubt=model.resistance_doubt / max(ratio, 1.0),
    )


def _solve(model: CellModel, track: Track) -> Posterior:
    model = _with_resistance(model, track.resistance_ratio)
    found = solve(model, track)
    if not (found.mean[1] > OVERSIZE_SOH or (found.misfit > POOR_FIT and np.ptp(track.charge) > 0.3)):
        return found
    if not 0 < model.unseen_type < 1:  # a wrong capacity is only believed of a cell that has the right curve
        found = solve(model, track, LARGEST_SOH)
    if not (stepped(track.drives) or model.unseen_type):
        other = solve(
            _with_resistance(model, RESISTIVE_RATIO), replace(track, resistance_ratio=RESISTIVE_RATIO)
        )
        other = replace(other, log_evidence=other.log_evidence + math.log(RESISTIVE_CHANCE))
        return max(found, other, key=lambda posterior: posterior.log_evidence)
    return found


def _widen(model: CellModel, track: Track, found: Posterior) -> Posterior:
    """With the errors that a fit cannot see in its own residuals."""
    soc, soh = found.mean
    low, high = model.soh_range
    beyond = max(low - soh, min(soh, 1.15) - high, 0.0)
    ends = soc + np.array([track.charge.min(), track.charge.max()]) / soh
    beyond *= min(max(2.5 * (1 - float(np.ptp(ends))), 0.2), 1.0)  # from end to end, the curve hardly matters
    # These were measured on charges of half the range, and say nothing of a single reading.
    scales = np.array([model.soc_spread, model.soh_spread]) ** min(float(np.ptp(ends)) / 0.3, 1.0)
    covariance = found.covariance * np.outer(scales, scales)
    if model.flat:
        covariance += _landmark_covariance(model, track, ends, soc, soh)
    else:
        covariance[0, 0] += (_guessed(model, GUESSED_SOC) * _anchorage(ends, soc) / 2) ** 2
        covariance[1, 1] = max(covariance[1, 1], min(guessed_soh_std(model, ends, soh), GUESS_STD) ** 2)
    covariance[0, 0] += (EXTRAPOLATION_STD * beyond * min(max(1 - soc, 0.0), 0.5)) ** 2
    covariance[1, 1] += (EXTRAPOLATION_STD * beyond) ** 2 + SOH_FLOOR_STD**2
    if not stepped(track.drives):  # then a resistance that grew with age passes for a fuller, healthier cell
        covariance[1, 1] += _guessed(model, UNSTEPPED_SOH) ** 2
    if np.ptp(ends) < NEARLY_WHOLE:
        covariance[1, 1] = max(covariance[1, 1], (_doubted_loss(model, track, soh) / 2) ** 2)
    return _weighed_again(found, covariance)


def _doubted_loss(model: CellModel, track: Track, soh: float) -> float:
    """One pass over part of a curve can match a far smaller cell by chance. This much loss may be so."""
    if model.unseen_type >= 1 and (model.flat or not track.at_rest):
        return max(USUAL_SOH - 0.1 - soh, 0.0)
    if model.unseen_type or track.at_rest or stepped(track.drives):
        return 0.0
    # Past its oldest cell, a calibration may have met another chemistry.
    return min(max(model.soh_range[0] - soh, 0.0) / 0.05, 1.0) * (USUAL_SOH - soh)


def _weighed_again(found: Posterior, covariance: Floats) -> Posterior:
    """The wider the error, the more say the prior has: few cells hold more than they are rated for."""
    added_var = covariance[1, 1] - found.covariance[1, 1]
    if added_var <= 0 or found.mean[1] > OVERSIZE_SOH:
        return replace(found, covariance=covariance)
    steps = np.linspace(-3.0, 3.0, 25)
    moves = steps * math.sqrt(added_var)
    weights = np.exp(soh_log_prior(found.mean[1] + moves) - steps**2 / 2)
    move = float(weights @ moves / weights.sum())
    return replace(found, mean=found.mean + covariance[1] / covariance[1, 1] * move, covariance=covariance)


def _landmark_covariance(model: CellModel, track: Track, ends: Floats, soc: float, soh: float) -> Floats:
    """Each end of what was seen may be out of place, which moves the SOC between them and the SOH."""
    load_v = float(np.median(np.abs(track.drives[:, Col.C_RATE]))) * model.usual_resistance_v
    shown = np.array([track.voltage_v.min() < KNEES_V[0], track.voltage_v.max() > KNEES_V[1]])
    low, high = np.where(shown, ends, np.clip(ends, *KNEELESS_SOC))
    stds = np.array([np.interp(low, *LOW_LANDMARKS), np.interp(high, *HIGH_LANDMARKS)])
    stds *= min(model.unseen_type / 2 + 0.75, 1.0) * (
        1 + load_v / BLURRING_V * np.clip(np.minimum(ends, 1 - ends) / 0.1 - 0.5, 0.0, 1.0)
    )
    stds = np.hypot(stds, LOADED_KNEE_PER_V * load_v)
    span = max(float(np.ptp(ends)), 1e-3)
    stds = np.minimum(stds, stds.min() + GUESS_STD * span)  # one end places the other this well
    up = min(max((soc - ends[0]) / span, 0.0), 1.0)
    moves = np.array([[1 - up, up], np.array([1, -1]) * max(soh, USUAL_SOH) / span]) * stds
    moves[1] *= min(GUESS_STD / np.hypot(*moves[1]), 1.0)
    kneeless = low > LOW_LANDMARKS[0][0] and high < HIGH_LANDMARKS[0][1]
    mistaken = MISTAKEN_STD * kneeless * max(1 - span / 0.6, 0.0)
    return np.asarray(moves @ moves.T + np.diag([mistaken**2, 0.0]))


def _anchorage(ends: Floats, soc: float) -> float:
    """1 where SOC rests on the middle of the curve, and less once an end has been seen."""
    return float(min(away_from_ends(np.array(soc)), (away_from_ends(ends) + np.abs(ends - soc) / 2).min()))


def guessed_soh_std(model: CellModel, ends_soc: Floats, soh: float) -> float:
    """The least error of a guessed curve, which can match a short or flat stretch of a cell's by chance.

    Capacity is charge over the change in SOC, so this is the doubt in the SOC at either end.
    """
    span = max(float(np.ptp(ends_soc)), 1e-3)
    # A steep stretch just inside an end marks the place nearly as well.
    inside = np.clip(ends_soc[:, None] + np.outer([1, -1], [0.0, 0.1]) * np.ptp(ends_soc), 0.02, 0.98)
    slopes_v = np.maximum(model.slope_v(inside, soh).max(axis=1), 1e-3)
    ends_var = (_guessed(model, GUESSED_SOC) * away_from_ends(ends_soc) / 3) ** 2
    ends_var[0] += (EMPTY_STD * model.unseen_type) ** 2
    ends_var += np.minimum(_guessed(model, GUESSED_V) / slopes_v, 0.15) ** 2
    return math.hypot(math.sqrt(ends_var.sum()) / span, SHORT_SPAN_STD / span**2)


def _guessed(model: CellModel, sizes: tuple[float, float]) -> float:
    return math.hypot(
        sizes[0] * model.unseen_type, sizes[1] * max(model.unseen_ageing - INTERPOLATED_AGEING, 0.0)
    )
