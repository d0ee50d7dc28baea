"""The model's unknowns and their priors: what the string shares, and what each cell has of its own.

Patterns that run in time are zero at the last point, so `depth` and `soh` are today's.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.cell_model import SOC_GRID, SOC_STEP, USUAL_SOH, CellModel, Lookup, curve_at
from relaxtrack.estimation.dynamics import SECONDS_PER_DAY, resistance_factor
from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.cell_types import CellType
from relaxtrack.estimation.fused.count import CountErrors
from relaxtrack.estimation.fused.model import Channel, StringModel, Terms
from relaxtrack.estimation.fused.observations.inputs import RESPONSE_COLS, Col
from relaxtrack.estimation.fused.observations.points import Points, age_days
from relaxtrack.estimation.fused.tables import leading_modes, locate, matern
from relaxtrack.estimation.types import Bools, Floats

AGEING_KNOTS_DAYS = (0.0, 4.0, 12.0, 35.0, 100.0, 300.0)
FLAT_PRIOR = 2.0  # of depth: it may be anything


class Term(NamedTuple):
    name: str
    channel: Channel
    basis: ArrayLike  # one pattern over the points, or several
    std: ArrayLike
    mean: ArrayLike = 0.0


@dataclass(frozen=True, slots=True)
class Prior:
    """Independent normals. The heavy tails and the faults act by changing these between rounds."""

    mean: Floats
    std: Floats
    own_mean: Floats  # (cells, own terms)
    own_std: Floats


class Forcing:
    """What the current and the temperature do to a usual cell of a type, at some points."""

    def __init__(self, cell_type: CellType, inputs: Floats) -> None:
        model = cell_type.model
        factor = resistance_factor(inputs[:, Col.TEMPERATURE_C], model.temperature_c)
        self.cold = np.log(factor)
        self.warmth_k = fill(inputs[:, Col.TEMPERATURE_C] - model.temperature_c)
        self.responses = inputs[:, RESPONSE_COLS] * factor[:, None]
        self.c_rate, self.load = self.responses[:, 0], self.responses @ model.load_weights
        slower = factor ** (priors.LAG_ACTIVATION_SHARE - 1)
        self.lag, self.slow_lag = (
            slower * (self.responses @ model.lag_weights),
            slower * self.responses[:, -1] / 3600,
        )
        # 0 on the branch that the tables give, and 1 on the other.
        self.branches = inputs[:, [Col.HYSTERESIS, Col.SLOW_HYSTERESIS]].T
        self.hysteresis_v = -cell_type.chemistry.hysteresis_v * self.branches[0]
        # Errors in these vanish where the curve was measured: at a calibration's current and on its branch.
        self.off_branch = self.branches - (model.seen_hysteresis if cell_type.calibrated else 0.5)
        self.seen_c = float(np.median(model.seen_c_rate))


def shared_model(
    cell_type: CellType,
    inputs: Floats,
    count: CountErrors,
    soc: Floats,
    ratio: float,
    stepped: bool,
    leading: Bools,
) -> tuple[StringModel, Prior]:
    """A string of one cell with no terms of its own. `soc` and `ratio`, of the resistance, are rough."""
    forcing, ones = Forcing(cell_type, inputs), np.ones(len(inputs))
    cause_prior, novelty = count.prior, cell_type.novelty
    terms = [
        Term("depth", Channel.DEPTH, ones, FLAT_PRIOR, 0.5),
        Term("soh", Channel.SOH, ones, *priors.SOH[0][1][::-1]),
        Term("lead", Channel.DEPTH, -1.0 * leading, *priors.LEAD[::-1]),
        Term("anode", Channel.ANODE, ones, priors.ANODE_SIZE.at(novelty)),
        Term("cathode", Channel.CATHODE, ones, priors.CATHODE_SIZE.at(novelty)),
        Term(
            "resistance",
            Channel.RESISTANCE,
            ones,
            math.hypot(priors.LOG_RESISTANCE.at(novelty), stepped * priors.LOG_RESISTANCE_FAULT),
        ),
        *dynamic_terms(cell_type, forcing, ratio * cell_type.model.usual_resistance_v),
        *_ageing_terms(age_days(inputs)),
        Term("causes", Channel.DEPTH, -count.causes, cause_prior.stds, cause_prior.causes),
        Term("drift", Channel.DEPTH, -count.drift, count.drift_std_c),
        Term("walk", Channel.DEPTH, -count.walk, 1.0),
    ]
    shared, mean, std = stack(terms, len(inputs))
    edges = list(accumulate([len(mean), *(curve.modes for curve in cell_type.electrodes)]))
    shared.rows.update(anode_curve=slice(*edges[:2]), cathode_curve=slice(*edges[1:]))
    modes = edges[-1] - edges[0]
    own, nothing = Terms(np.zeros((1, 0, len(inputs))), np.zeros(0, np.intp), {}), np.zeros((1, 0))
    fixed = fixed_channels(cell_type, forcing, count.counted, soc)
    return (
        StringModel(cell_type, forcing.c_rate, forcing.load, fixed, shared, own),
        Prior(np.pad(mean, (0, modes)), np.pad(std, (0, modes), constant_values=1.0), nothing, nothing),
    )


def fixed_channels(cell_type: CellType, forcing: Forcing, counted: Floats, soc: Floats) -> Floats:
    fixed = np.zeros((len(Channel), len(counted)))
    fixed[Channel.DEPTH], fixed[Channel.CATHODE_LAG] = -counted, forcing.lag
    fixed[Channel.ANODE_LAG] = forcing.lag * (not cell_type.calibrated)  # a calibration has sorted what lags
    entropic_v = forcing.warmth_k * np.interp(soc, SOC_GRID, cell_type.model.ocv_v_per_k)
    fixed[Channel.VOLTS] = forcing.hysteresis_v + entropic_v
    return fixed


def dynamic_terms(cell_type: CellType, forcing: Forcing, resistance_v: float) -> list[Term]:
    model, novelty, ones = cell_type.model, cell_type.novelty, np.ones(len(forcing.load))
    unseen = forcing.responses - forcing.seen_c
    unseen_lag = forcing.lag - forcing.seen_c * model.lag_weights.sum()
    bending = np.arcsinh(forcing.c_rate / priors.RATED_C) * priors.RATED_C - forcing.c_rate
    bending -= math.asinh(forcing.seen_c / priors.RATED_C) * priors.RATED_C - forcing.seen_c
    lag_shapes = [unseen_lag, forcing.slow_lag, forcing.lag * forcing.cold, forcing.off_branch[1]]
    slow_s, cold = priors.SLOW_LAG_S.at(novelty), priors.ACTIVATION_SHARE.std
    anode_stds = [priors.ANODE_LAG_SHARE.at(novelty), slow_s, cold, priors.ANODE_HYSTERESIS.at(novelty)]
    cathode_stds = [model.lag_doubt, slow_s, cold, priors.CATHODE_HYSTERESIS.at(novelty)]
    level_v = math.hypot(novelty * cell_type.chemistry.level_v, priors.REFERENCE_V)
    return [
        Term("level", Channel.VOLTS, ones, level_v),
        Term("activation", Channel.RESISTANCE, forcing.cold, cold, priors.ACTIVATION_SHARE.mean * novelty),
        Term(
            "responses",
            Channel.VOLTS,
            unseen.T,
            resistance_v * math.hypot(priors.RESPONSE_SHARE.at(novelty), model.resistance_doubt / 2),
        ),
        Term("kinetics", Channel.VOLTS, bending, resistance_v * priors.KINETICS_SHARE.at(novelty)),
        Term("hysteresis", Channel.VOLTS, forcing.off_branch, priors.HYSTERESIS_V.at(novelty)),
        Term("anode_lag", Channel.ANODE_LAG, lag_shapes, anode_stds),
        Term("cathode_lag", Channel.CATHODE_LAG, lag_shapes, cathode_stds),
    ]


def _ageing_terms(days: Floats) -> list[Term]:
    """Capacity fades at a rate that changes from one stretch of life to the next, and so does the rest."""
    knots = np.array([knot for knot in AGEING_KNOTS_DAYS if 2 * knot <= days[0]])
    stretches = np.clip(days - knots[:, None], 0.0, np.diff(knots, append=np.inf)[:, None])
    change, mix = priors.FADE_CHANGE_PER_DAY, priors.ELECTRODE_LOSS_STD * priors.FADE_CHANGE_PER_DAY
    return [
        Term("fade", Channel.SOH, days, *priors.FADE_PER_DAY[::-1]),
        Term("fade_changes", Channel.SOH, stretches, change),
        Term("anode_fade", Channel.ANODE, stretches, mix),
        Term("cathode_fade", Channel.CATHODE, stretches, mix),
        Term("resistance_growth", Channel.RESISTANCE, -stretches, priors.RESISTANCE_PER_FADE.std * change),
    ]


def with_cells(
    model: StringModel, points: Points, soc: Floats, balancer_c: float
) -> tuple[StringModel, Floats]:
    """The model with each cell's own terms, and their standard deviations in a sound cell."""
    forcing, ones = Forcing(model.type, points.inputs), np.ones(len(points))
    days = (points.time_s[-1] - points.time_s) / SECONDS_PER_DAY
    ages = age_days(points.inputs)
    knots = max(days[0], 1e-3) * np.linspace(0.0, 1.0, priors.OWN_WANDER_KNOTS + 1) ** 1.5  # closest lately
    spans = np.diff(knots)[:, None]
    patterns = {
        "soh": (Channel.SOH, ones),
        "depth": (Channel.DEPTH, ones),
        "anode": (Channel.ANODE, ones),
        "cathode": (Channel.CATHODE, ones),
        "leak": (Channel.DEPTH, -days),
        "joint": (Channel.VOLTS, points.inputs[:, Col.C_RATE]),
        "resistance": (Channel.RESISTANCE, ones),
        "offset": (Channel.VOLTS, ones),
        "fed": (Channel.DEPTH, ones),  # like "bled", its pattern is each cell's own
        "fade": (Channel.SOH, [ages, np.minimum(ages, ages[0] / 4)]),
        "shape": (Channel.VOLTS, _own_shapes_v(model.type, soc, forcing.load)),
        "lag": (Channel.DEPTH, -forcing.lag),
        "hysteresis": (Channel.VOLTS, forcing.branches[0] - 0.5),
        "wander": (Channel.DEPTH, np.sqrt(spans) * np.clip((days - knots[:-1, None]) / spans, 0.0, 1.0)),
        "bled": (Channel.DEPTH, ones),
    }
    own, _, std = stack(
        [Term(name, *pattern, priors.OWN_STD[name]) for name, pattern in patterns.items()], len(points)
    )
    basis = np.tile(own.basis, (points.voltages_v.shape[1], 1, 1))
    basis[:, own.rows["fed"].start] = balancer_c * _unfed_h(points)
    basis[:, own.rows["bled"].start] = balancer_c * (points.bled_h - points.bled_h[-1]).T
    return replace(model, own=replace(own, basis=basis)), std


def _unfed_h(points: Points) -> Floats:
    """(cells, points): for how long since each point an active balancer would have fed each cell."""
    apart_v = fill(points.voltages_v - median_of_known(points.voltages_v)[:, None])
    feeding = np.clip(2 * np.abs(apart_v) / priors.BALANCER_V - 1, 0.0, 1.0) * -np.sign(apart_v)
    hours = np.minimum(np.diff(points.time_s, prepend=points.time_s[0]) / 3600, 24.0)
    fed_h = np.cumsum(feeding * hours[:, None], axis=0)
    return np.asarray((fed_h[-1] - fed_h).T)


def _own_shapes_v(cell_type: CellType, soc: Floats, load: Floats) -> Floats:
    """How one cell's curve differs from another's, beyond its lithium and electrodes."""
    size_v = priors.OWN_SHAPE.size.at(cell_type.novelty)
    shapes_v = size_v * Lookup(soc, np.array(USUAL_SOH)).along_soc(_smooth_shapes().T).T
    if not cell_type.calibrated:
        return shapes_v
    shapes_v = np.vstack([shapes_v, calibration_modes_v(cell_type.model, soc, USUAL_SOH, load)])
    return np.asarray(np.linalg.eigh(shapes_v @ shapes_v.T)[1][:, -priors.OWN_SHAPE_MODES :].T @ shapes_v)


def calibration_modes_v(model: CellModel, soc: Floats, soh: float, load: Floats) -> Floats:
    """(modes, points): the differences that a calibration saw between its cells."""
    interval, along = locate(soc.clip(SOC_GRID[0], SOC_GRID[-1]), SOC_GRID[0], SOC_STEP, len(SOC_GRID))
    before, after = (
        model.ocv_modes_v[:, n] + model.resistance_modes_v[:, n] * load for n in (interval, interval + 1)
    )
    return np.asarray((before + along * (after - before)) * curve_at(model.mode_scale, soh)[:, None])


@cache
def _smooth_shapes() -> Floats:
    covariance = matern(np.abs(SOC_GRID[:, None] - SOC_GRID) / priors.OWN_SHAPE.length)
    return leading_modes(
        covariance, np.where((SOC_GRID > 0) & (SOC_GRID < 1), 1.0, 0.1), priors.OWN_SHAPE_MODES
    )


def stack(terms: list[Term], points: int) -> tuple[Terms, Floats, Floats]:
    bases = [np.reshape(term.basis, (-1, points)) for term in terms]
    counts = [len(basis) for basis in bases]
    rows = {
        term.name: slice(*ends)
        for term, ends in zip(terms, pairwise(accumulate(counts, initial=0)), strict=True)
    }
    mean, std = np.empty((2, sum(counts)))
    for term in terms:
        mean[rows[term.name]], std[rows[term.name]] = term.mean, term.std
    return Terms(np.vstack(bases), np.repeat([term.channel for term in terms], counts), rows), mean, std
