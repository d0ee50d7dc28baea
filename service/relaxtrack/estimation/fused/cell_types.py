"""The rival accounts of what the cells are: the profile, the other chemistries, and none of them.

Each is a CellModel whose OCV is split into two electrodes, with the spread of each electrode's curve. A
calibration brings its own tables and little spread. A built-in profile stands for its whole chemistry.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit

from relaxtrack.estimation.cell_model import (
    SOC_GRID,
    SOH_GRID,
    USUAL_SOH,
    CellModel,
    curve_at,
    lagging_part,
    ohmic_part,
)
from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.priors import ChemistryPrior
from relaxtrack.estimation.fused.tables import Curve, Surface, leading_modes, matern
from relaxtrack.estimation.paper.constants import ROOM_C
from relaxtrack.estimation.types import Floats

LFP, SPINEL, UNKNOWN = "lfp", "manganese spinel", "unknown"
WARP_GRID_V = np.linspace(0.0, 6.0, 3001)


class LatentCurve:
    """U(x) = usual(x + shift(x)) + level(x), over SOC_GRID. Each of the two is a sum of weighted modes."""

    def __init__(self, usual_v: Floats, shifts: Floats, levels_v: Floats, as_departure: bool) -> None:
        self._usual, self._shifts, self._levels_v = Curve(SOC_GRID, usual_v), shifts.T, levels_v.T
        self._less_v = usual_v if as_departure else 0.0  # a calibration's own tables hold the usual curve
        self.modes = len(shifts) + len(levels_v)

    def __call__(self, weights: Floats) -> tuple[Floats, Floats]:
        """The curve, and its derivatives by the weights as (SOC_GRID, modes)."""
        shifts, levels = weights[: self._shifts.shape[1]], weights[self._shifts.shape[1] :]
        shifted_v, slope_v = self._usual(SOC_GRID + self._shifts @ shifts)
        return shifted_v - self._less_v + self._levels_v @ levels, np.hstack(
            [slope_v[:, None] * self._shifts, self._levels_v]
        )


@dataclass(frozen=True, eq=False)
class CellType:
    name: str  # of its chemistry
    model: CellModel
    novelty: float  # 1 for a chemistry's general curve, falling to 0 for a thorough calibration
    chemistry: ChemistryPrior

    @property
    def calibrated(self) -> bool:
        return self.model.unseen_type < 1

    @cached_property
    def new_electrodes_v(self) -> tuple[Floats, Floats]:
        """What the anode and the cathode of a new cell add to its voltage, over SOC_GRID."""
        cathode_v = curve_at(self.model.lagging_ocv_v, 1.0)
        return curve_at(self.model.ocv_v, 1.0) - cathode_v, cathode_v

    @cached_property
    def measured_electrodes(self) -> tuple[Surface, Surface] | None:
        """The same at every age that a calibration saw. Past those, they age as a usual cell's do."""
        if not self.calibrated:
            return None
        model, (low, high) = self.model, self.model.soh_range
        reach = priors.TREND_REACH_SHARE * (high - low)
        seen = SOH_GRID.clip(low - reach, high + reach)
        stretches = (SOH_GRID / electrode_size(SOH_GRID)) / (seen / electrode_size(seen))

        def aged(table_v: Floats, fixed_soc: float) -> Floats:
            places = fixed_soc + np.outer(stretches, SOC_GRID - fixed_soc)
            return np.array(
                [
                    np.interp(at, SOC_GRID, curve_at(table_v, soh))
                    for at, soh in zip(places, seen, strict=True)
                ]
            )

        # What a calibration takes for the cathode holds the anode's broad slope too, which ages otherwise.
        usual = general_type(self.name).model
        broad_v = lagging_part(usual.ocv_v) - usual.lagging_ocv_v
        anode_v = aged(model.ocv_v - model.lagging_ocv_v + broad_v, 0.0) - aged(broad_v, 1.0)
        return Surface(anode_v), Surface(aged(model.lagging_ocv_v, 1.0))

    @cached_property
    def resistance(self) -> Surface:
        return Surface(self.model.resistance_v)

    @cached_property
    def ohmic_v(self) -> Floats:
        """Over SOH_GRID, the part of the resistance that is no charge transfer."""
        return ohmic_part(self.model.resistance_v)[:, 0]

    @cached_property
    def soh_prior(self) -> Floats:
        """Rows of chance, mean and deviation. Whoever calibrates worn cells expects to meet them."""
        usual, (low, high) = (
            np.array([(chance, *normal) for chance, normal in priors.SOH]),
            self.model.soh_range,
        )
        usual[0, 1] -= priors.REUSED_SOH * (not self.model.flat)
        if not self.calibrated or high - low < usual[0, 2]:
            return usual
        share = priors.CALIBRATED_AGES_CHANCE
        return np.vstack([usual * [1 - share, 1, 1], [share, (low + high) / 2, (high - low) / 2]])

    @cached_property
    def usual_ocv_v(self) -> Floats:
        """Over SOC_GRID, between the two branches."""
        return curve_at(self.model.ocv_v, USUAL_SOH) - self.chemistry.hysteresis_v / 2

    def warp(self, rested_v: Floats, doubt_v: Floats) -> tuple[Floats, Floats]:
        """psi and its slope. Voltages that may only seem to be on a knee, by `doubt_v`, are kept off it."""
        middle_v, middle_slope = self._middle
        inner_v = np.minimum(np.maximum(rested_v - middle_v, -doubt_v), doubt_v)
        warped_v, slope = self._warp(rested_v - inner_v)
        return warped_v + middle_slope * inner_v, slope

    @cached_property
    def _middle(self) -> tuple[float, float]:
        middle_v = np.interp([0.5], SOC_GRID, self.usual_ocv_v)
        return middle_v.item(), self._warp(middle_v)[1].item()

    @cached_property
    def _warp(self) -> Curve:
        """psi(V), with psi' = 1 / sqrt(1 + (slope / WARP_SLOPE_V)^2) for the slope of the knees at V."""
        # Only the knees count. Were psi to follow every feature, an error in level would seem one in shape.
        slope_v, (low, high) = np.gradient(self.usual_ocv_v, SOC_GRID), priors.WARP_STRAIGHT_SOC
        middle_v = np.mean(slope_v, where=(low < SOC_GRID) & (high > SOC_GRID))
        beyond = np.clip(
            np.maximum(low - SOC_GRID, (SOC_GRID - high) * self.model.flat) / priors.KNEE_WIDTH, 0.0, 1.0
        )
        slope_v = np.interp(
            WARP_GRID_V, self.usual_ocv_v, middle_v + beyond * np.maximum(slope_v - 2 * middle_v, 0.0)
        )
        rises = np.gradient(WARP_GRID_V) / np.hypot(1.0, slope_v / priors.WARP_SLOPE_V)
        return Curve(WARP_GRID_V, np.cumsum(rises))

    @cached_property
    def electrodes(self) -> tuple[LatentCurve, LatentCurve]:
        """The anode, by the charge that it holds, and the cathode, by the SOC of a new cell."""
        novelty, (anode_v, cathode_v) = self.novelty, self.new_electrodes_v
        # Empty and full are where they are, so a shift or a cathode's departure grows from nothing there.
        held, depth = np.maximum(SOC_GRID, 0.0), np.abs(1 - SOC_GRID)
        shifts = np.sum(
            [
                _process(each.size.at(novelty) * -np.expm1(-held / each.length), each.length)
                for each in priors.ANODE_SHIFTS
            ],
            axis=0,
        )
        silicon_v = _tail_v(held, *priors.SILICON_TAIL) - _tail_v(
            held, priors.SILICON_TAIL[0], priors.GRAPHITE_KNEE[1]
        )
        levels = _process(np.full(len(held), priors.ANODE_LEVEL.size.at(novelty)), priors.ANODE_LEVEL.length)
        levels += (novelty * self.chemistry.silicon_std) ** 2 * np.outer(silicon_v, silicon_v)
        for step_v, at, width in priors.GRAPHITE_STEPS:
            past = (SOC_GRID - at * self.chemistry.step_at) / width
            stretch, height_v = (
                width * past * np.exp(-((past / 3) ** 2) / 2) * np.tanh(held / (3 * width)) ** 2,
                step_v * expit(-past),
            )
            shifts += priors.STAGE_STRETCH.at(novelty) ** 2 * np.outer(stretch, stretch)
            levels += priors.STAGE_HEIGHT.at(novelty) ** 2 * np.outer(height_v, height_v)
        inside = np.where((SOC_GRID < -0.02) | (SOC_GRID > 1.05), 0.1, 1.0)
        along = (
            inside
            * np.clip(np.gradient(anode_v, SOC_GRID), priors.WARP_SLOPE_V / 10, priors.WARP_SLOPE_V) ** 0.5
        )
        anode_modes = (
            leading_modes(shifts, along, priors.ANODE_SHIFT_MODES),
            leading_modes(levels, inside, priors.ANODE_MODES),
        )

        spread_v = math.hypot(novelty * self.chemistry.spread_v, priors.CATHODE_CALIBRATED_V)
        low, growth = priors.CATHODE_LOW_SPREAD
        near = np.minimum(depth / priors.CATHODE_FINE_LENGTH, 1.0)
        levels = _process(
            spread_v * np.sqrt(2 * depth * near) * (1 + growth * np.maximum(depth - low, 0.0)),
            priors.CATHODE_BROAD_LENGTH,
        )
        levels += _process(spread_v * priors.CATHODE_FINE_SHARE * near, priors.CATHODE_FINE_LENGTH)
        knee = priors.LFP_KNEE_STRETCH
        stretch = (
            self.model.flat * knee.size.at(novelty) * knee.length * np.tanh((1 - SOC_GRID) / knee.length)
        )
        cathode_modes = stretch[None], leading_modes(levels, inside, priors.CATHODE_MODES)
        return LatentCurve(anode_v, *anode_modes, self.calibrated), LatentCurve(
            cathode_v, *cathode_modes, self.calibrated
        )


@dataclass(frozen=True, slots=True)
class Candidate:
    type: CellType
    chance: float
    named: bool  # by the owner. The others are tried only if this one fits badly


@lru_cache(maxsize=32)
def candidates_for(model: CellModel | None) -> tuple[Candidate, ...]:
    """None if the owner has named no chemistry. Packs of one type share the result."""
    unknown = Candidate(general_type(UNKNOWN), priors.NO_CHEMISTRY_CHANCE, False)
    if model is None:
        return (
            *(
                Candidate(general_type(name), priors.LFP_ODDS if name == LFP else 1.0, True)
                for name in priors.CHEMISTRIES
            ),
            unknown,
        )
    family = _family(model)
    if model.unseen_type >= 1:
        own = [Candidate(general_type(family), 1.0, True)]
    else:
        unlike = Candidate(general_type(family), priors.UNLIKE_CALIBRATION_CHANCE, False)
        own = [Candidate(calibrated_type(model), 1.0, True), unlike]
    others = [name for name in priors.CHEMISTRIES if name != family and not model.flat]
    return (
        *own,
        *(
            Candidate(
                general_type(name),
                priors.SPINEL_CHANCE if name == SPINEL else priors.OTHER_CHEMISTRY_CHANCE,
                False,
            )
            for name in others
        ),
        unknown,
    )


def calibrated_type(model: CellModel) -> CellType:
    family = _family(model)
    novelty = math.hypot(
        model.unseen_type,
        min(model.unseen_cells, priors.NOVELTY_OF_ONE_CELL),
        priors.NOVELTY_PER_UNSEEN_AGEING * model.unseen_ageing,
    )
    chemistry = priors.CHEMISTRIES[family]._replace(hysteresis_v=model.hysteresis_v)
    return CellType(family, model, min(novelty, 1.0), chemistry)


@cache
def general_type(name: str) -> CellType:
    """A chemistry's usual cell at every age, as it loses lithium and ELECTRODE_LOSS of each electrode."""
    middle_v, slope_v = priors.UNKNOWN_CURVE_V
    line_v = tuple(middle_v + slope_v * (0.5 - depth) for depth in priors.CATHODE_DEPTHS)
    chemistry = priors.CHEMISTRIES.get(name) or ChemistryPrior(
        line_v, 0.0, 0.0, 0.0, priors.UNKNOWN_SPREAD_V, priors.UNKNOWN_LEVEL_V, 0.01
    )
    soh = np.minimum(SOH_GRID, 1.0)[:, None]
    used = soh / electrode_size(soh)  # of each electrode's new range
    depth, held = (1 - SOC_GRID) * used, SOC_GRID * used
    cathode_v = PchipInterpolator(priors.CATHODE_DEPTHS, chemistry.cathode_v)(depth)
    if name == LFP:
        cathode_v += _knee_v(depth, *priors.LFP_KNEES[0]) + _tail_v(depth, *priors.LFP_KNEES[1])
    anode_v = 0.0 * held if name == UNKNOWN else _anode_v(held, chemistry)
    rise, width = priors.RESISTANCE_NEAR_EMPTY
    resistance_v = priors.RESISTANCE_V * (1 + _tail_v(SOC_GRID, rise, width))
    no_modes = np.zeros((0, len(SOC_GRID)))
    model = CellModel(
        ocv_v=cathode_v - anode_v + chemistry.hysteresis_v / 2,
        resistance_v=resistance_v * np.exp(priors.RESISTANCE_PER_FADE.mean * (USUAL_SOH - soh)),
        lagging_ocv_v=cathode_v,
        ocv_v_per_k=np.zeros(len(SOC_GRID)),
        load_weights=np.array(priors.LOAD_WEIGHTS),
        measured_at_c=priors.RATED_C,
        lag_s=priors.LAG_S,
        temperature_c=ROOM_C,
        ocv_modes_v=no_modes,
        resistance_modes_v=no_modes,
        mode_scale=np.zeros((len(SOH_GRID), 0)),
        unseen_ageing=0.0,
        unseen_cells=0.0,
        unseen_type=1.0,
        seen_c_rate=np.zeros(len(SOC_GRID)),
        seen_hysteresis=0.0,
        resistance_doubt=0.0,
        lag_doubt=priors.LAG_SHARE,
        soh_range=(0.7, 1.05),
    )
    return CellType(name, model, 1.0, chemistry)


def electrode_size(soh: Floats) -> Floats:
    """Of a usual cell of this health, against a new one's. A cell over 100 % is simply larger."""
    return np.where(soh < 1, 1 - priors.ELECTRODE_LOSS * (1 - soh), soh)


def _anode_v(held: Floats, chemistry: ChemistryPrior) -> Floats:
    """Graphite's potential against lithium: its stages, the knee at empty, and silicon's tail."""
    steps_v = sum(
        step_v * expit((at * chemistry.step_at - held) / width) for step_v, at, width in priors.GRAPHITE_STEPS
    )
    knee_v = _knee_v(held, *priors.GRAPHITE_KNEE) + chemistry.silicon * _tail_v(held, *priors.SILICON_TAIL)
    return np.asarray(priors.GRAPHITE_V + steps_v + knee_v)


def _tail_v(inside: Floats, height_v: float, width: float) -> Floats:
    return height_v * np.exp(-np.maximum(inside, 0.0) / width)


def _knee_v(inside: Floats, height_v: float, width: float) -> Floats:
    return np.asarray(_tail_v(inside, height_v, width) + priors.KNEE_SLOPE_V * np.maximum(-inside, 0.0))


def _process(std: Floats, length: float) -> Floats:
    return np.asarray(np.outer(std, std) * matern(np.abs(SOC_GRID[:, None] - SOC_GRID) / length))


def _family(model: CellModel) -> str:
    """The chemistry whose new cell is nearest."""
    inside = (SOC_GRID > 0.1) & (SOC_GRID < 0.95)
    return min(
        priors.CHEMISTRIES,
        key=lambda name: np.abs(curve_at(model.ocv_v - general_type(name).model.ocv_v, 1.0)[inside]).mean(),
    )
