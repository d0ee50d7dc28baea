"""Standard deviations for the paper's estimates, which it gives without any."""

import numpy as np
from numpy.typing import NDArray

from relaxtrack.estimation.paper.constants import (
    CANDIDATE_PRIOR,
    CANDIDATE_SOH,
    LEAST_CONTRACTION,
    RIVAL_GRID,
    UNKNOWN_SOH,
    UNKNOWN_SOH_STD,
    UNRELAXED_SHARE,
    UNSEEN_AGE_SLOPE,
    UNSEEN_AGE_V,
)
from relaxtrack.estimation.paper.iteration import Solution
from relaxtrack.estimation.paper.relaxation import Relaxation
from relaxtrack.estimation.paper.surface import OcvSurface
from relaxtrack.estimation.paper.window import convergence_factor
from relaxtrack.estimation.types import Floats


def rest_error_v(rest: Relaxation) -> Floats:
    return np.hypot(rest.ocv_std_v, UNRELAXED_SHARE * rest.amplitude_v)


def soh_std(
    surface: OcvSurface,
    solution: Solution,
    ocv_v: Floats,
    ocv_std_v: Floats,
    rise_v: Floats,
    rise_error: Floats,
    temperatures_c: Floats | None,
) -> tuple[Floats, Floats]:
    """The spread about this solution, and that allowing for other ages that fit the same readings.

    A relative error e in the slope moves the fixed point by SOH x e / (1 - L).
    """
    soc, soh = solution.soc, solution.soh
    slopes = surface.at(soh, temperatures_c).derivative()
    level_error_v, slope_error = surface.errors(soc)
    bend = slopes.derivative().value(soc) / np.maximum(slopes.value(soc), 1e-3) ** 2
    variance = rise_error**2 + slope_error**2 + bend**2 * (ocv_std_v**2 + level_error_v**2)
    contraction = np.maximum(1 - convergence_factor(surface, soc, soh, temperatures_c), LEAST_CONTRACTION)
    # L is itself uncertain, so a negative one is not believed to shrink the error.
    local = (
        soh * np.sqrt(variance + (UNSEEN_AGE_SLOPE * _beyond(surface, soh)) ** 2) / np.minimum(contraction, 1)
    )
    return local, np.maximum(local, _rival_spread(surface, soh, ocv_v, rise_v, variance, temperatures_c))


def soc_with_std(
    surface: OcvSurface,
    ocv_v: Floats,
    ocv_std_v: Floats | float,
    soh: Floats,
    soh_spread: Floats,
    temperatures_c: Floats | None,
) -> tuple[Floats, Floats]:
    """SOC from an OCV, for cells of unknown SOH too."""
    soh, soh_spread = assumed_health(soh, soh_spread)
    if np.size(soh) > 1 and not np.ptp(soh):  # as before any is known: then one curve serves them all
        soh = soh[:1]
    soc = surface.soc(ocv_v, soh, temperatures_c)
    ageing_v = (
        surface.ageing(np.clip(soh, surface.soh[0], surface.soh[-1]), temperatures_c).value(soc) * soh_spread
    )
    unseen_v = UNSEEN_AGE_V * np.maximum(_beyond(surface, soh - soh_spread), _beyond(surface, soh))
    error_v = np.sqrt(ocv_std_v**2 + surface.errors(soc)[0] ** 2 + ageing_v**2 + unseen_v**2)
    # The flatter side counts: next to a plateau the local slope promises too much.
    slopes = surface.at(soh, temperatures_c).derivative()
    reach = error_v / np.maximum(slopes.value(soc), 1e-3)
    sides = (slopes.value(np.clip(soc + side * reach, *surface.soc_range)) for side in (-1, 1))
    return soc, np.maximum(reach, error_v / np.maximum(np.minimum(*sides), 1e-3))


def assumed_health(soh: Floats, soh_spread: Floats) -> tuple[Floats, Floats]:
    """For use in sums only: it is never published."""
    known = np.isfinite(soh)
    return np.where(known, soh, UNKNOWN_SOH), np.where(known, soh_spread, UNKNOWN_SOH_STD)


def _beyond(surface: OcvSurface, soh: Floats) -> Floats:
    return np.abs(soh - np.clip(soh, surface.soh[0], surface.soh[-1]))


def _rival_spread(
    surface: OcvSurface,
    soh: Floats,
    ocv_v: Floats,
    rise_v: Floats,
    variance: Floats,
    temperatures_c: Floats | None,
) -> Floats:
    """The RMS distance from soh of every age, weighted by how well it explains the OCV and its slope."""
    known_c = np.array([]) if temperatures_c is None else temperatures_c[np.isfinite(temperatures_c)]
    soc = np.linspace(*surface.soc_range, 201)
    curves = surface.at(CANDIDATE_SOH[:, None], np.full((1, 1), known_c.mean() if known_c.size else np.nan))
    levels_v = np.maximum.accumulate(curves.value(soc), axis=1)
    rises = np.log(np.maximum(curves.derivative().value(soc), 1e-6) / CANDIDATE_SOH[:, None])
    miss = _along_voltage(ocv_v, levels_v, rises)
    miss -= np.log(np.maximum(rise_v, 1e-6), dtype=np.float32)
    unseen = (UNSEEN_AGE_SLOPE * _beyond(surface, CANDIDATE_SOH[:, None])).astype(np.float32)
    precision = 1 / (variance.astype(np.float32) + unseen**2)
    weights = np.exp(-0.5 * np.minimum(miss**2 * precision, 120.0)) * np.sqrt(precision)
    total, first, second = (CANDIDATE_PRIOR * CANDIDATE_SOH ** np.arange(3)[:, None]) @ weights
    return np.asarray(np.sqrt(np.maximum((second - 2 * soh * first) / total + soh**2, 0.0)))


def _along_voltage(ocv_v: Floats, levels_v: Floats, curves: Floats) -> NDArray[np.float32]:
    """Each curve at each cell's OCV. A long string's cells are read off one fine grid, with no search."""
    known_v = np.fmin(np.fmax(ocv_v, levels_v.min()), levels_v.max())
    if len(known_v) <= RIVAL_GRID or not (span_v := np.ptp(known_v)):
        return np.array([np.interp(known_v, *c) for c in zip(levels_v, curves, strict=True)], np.float32)
    table = _along_voltage(np.linspace(known_v.min(), known_v.max(), RIVAL_GRID), levels_v, curves)
    nearest = np.rint((known_v - known_v.min()) / span_v * (RIVAL_GRID - 1)).astype(np.intp)
    return np.asarray(table.take(nearest, axis=1))
