"""The two variants: SOC and SOH from one pause, or from two with dR compensation."""

from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.paper.iteration import iterate
from relaxtrack.estimation.paper.pause import PauseReading
from relaxtrack.estimation.paper.relaxation import Relaxation, share_tau
from relaxtrack.estimation.paper.slope import Rise
from relaxtrack.estimation.paper.surface import OcvSurface
from relaxtrack.estimation.paper.uncertainty import rest_error_v, soc_with_std, soh_std
from relaxtrack.estimation.paper.window import MAX_SOH_STD, Window
from relaxtrack.estimation.types import OK, Bools, Floats, Ints

# From best to worst. A cell that fails at both pauses reports the one that got further.
STATUSES = (OK, "below_range", "uninformative", "not_converged", "misfit", "outside_window", "no_data")
GOOD, BELOW_RANGE, UNINFORMATIVE, NOT_CONVERGED, MISFIT, OUTSIDE_WINDOW, NO_DATA = range(len(STATUSES))

WINDOW_MARGIN_SOC = 0.03
WORN_OUT_SOH = 0.7
IMPLAUSIBLE_SOH = 1.15
CURRENT_GAIN_ERROR = 0.005
# How much the overpotential changes per unit of SOC, as a share of itself: all of it unseen with one
# pause, and with two the part that is not a straight line.
UNSEEN_DR, LEFTOVER_DR = 0.35, 0.15


@dataclass(frozen=True, slots=True)
class Health:
    soh: Floats
    std: Floats
    code: Ints  # into STATUSES


@dataclass(frozen=True, slots=True)
class Measurement:
    """As of the last pause. SOC is given wherever the OCV tells it, even if the SOH is refused."""

    health: Health
    soc: Floats
    soc_std: Floats
    rest: Relaxation
    resistance_ohm: Floats
    pause: PauseReading


@dataclass(frozen=True, slots=True)
class Estimator:
    surface: OcvSurface
    capacity_ah: float
    windows: tuple[Window, ...]

    def single(self, pause: PauseReading) -> Measurement:
        rise = pause.span.rise(pause.rest)
        health = self._health(pause, pause.rest, rise, rise.slope_v_per_ah, 0.0, UNSEEN_DR)
        return self._measurement(pause, pause.rest, rise, health)

    def dr(self, first: PauseReading, second: PauseReading) -> Measurement:
        """Both pauses with I d(R1 + R2)/dt taken off their slopes, then averaged."""
        rest_a, rest_b, ocv_gap_std_v = share_tau(first.rest, second.rest)
        rise_a, rise_b = first.span.rise(rest_a), second.span.rise(rest_b)
        between_ah = second.charge_ah - first.charge_ah
        dr_ohm_per_ah = (rise_b.resistance_ohm - rise_a.resistance_ohm) / between_ah
        dr_std_v = np.sqrt(ocv_gap_std_v**2 + rise_a.level_std_v**2 + rise_b.level_std_v**2)
        # The stop's timing moves the OCV and not the last reading under charge, so it reads as dR.
        timing_v = np.hypot(first.charge_std_ah, second.charge_std_ah) * rise_a.slope_v_per_ah
        dr_std = np.hypot(dr_std_v, timing_v) / between_ah

        def compensated(pause: PauseReading, rest: Relaxation, rise: Rise) -> Health:
            slope = rise.slope_v_per_ah - pause.span.current_a * dr_ohm_per_ah
            return self._health(pause, rest, rise, slope, dr_std, LEFTOVER_DR)

        health = _average(compensated(first, rest_a, rise_a), compensated(second, rest_b, rise_b))
        return self._measurement(second, rest_b, rise_b, health)

    def inside(self, soc: Floats) -> Bools:
        inside = np.zeros(soc.shape, dtype=np.bool_)
        for window in self.windows:
            inside |= (soc > window.low_soc - WINDOW_MARGIN_SOC) & (soc < window.high_soc + WINDOW_MARGIN_SOC)
        return inside

    def _health(
        self,
        pause: PauseReading,
        rest: Relaxation,
        rise: Rise,
        slope_v_per_ah: Floats,
        dr_std_v_per_ah: Floats | float,
        dr_share: float,
    ) -> Health:
        rise_v, current_a = slope_v_per_ah * self.capacity_ah, pause.span.current_a
        solution = iterate(self.surface, rise.ocv_v, rise_v, pause.temperatures_c)
        noise_v = np.hypot(rise.slope_std_v_per_ah, dr_std_v_per_ah) * self.capacity_ah
        rise_std_v = np.hypot(noise_v, dr_share * rise.resistance_ohm * current_a)
        counting = CURRENT_GAIN_ERROR**2 + (pause.stray_a / current_a) ** 2
        rise_error = np.sqrt((rise_std_v / np.maximum(rise_v, 1e-6)) ** 2 + counting)
        local_std, std = soh_std(
            self.surface, solution, rise.ocv_v, rest_error_v(rest), rise_v, rise_error, pause.temperatures_c
        )
        soh, (low, high) = solution.soh, self.surface.soc_range
        worn_out = soh + 2 * local_std < min(WORN_OUT_SOH, self.surface.soh[0])
        tests = (
            (np.isnan(rise_v) | np.isnan(rise.ocv_v), NO_DATA),
            (rise_v <= 0, UNINFORMATIVE),
            (~self.inside(solution.soc) | (solution.soc <= low) | (solution.soc >= high), OUTSIDE_WINDOW),
            (~solution.converged, NOT_CONVERGED),
            (soh - 2 * local_std > max(IMPLAUSIBLE_SOH, self.surface.soh[-1]), MISFIT),
            (worn_out, BELOW_RANGE),
            (~(std < MAX_SOH_STD), UNINFORMATIVE),
        )
        return Health(soh, std, np.select([failed for failed, _ in tests], [code for _, code in tests], GOOD))

    def _measurement(self, pause: PauseReading, rest: Relaxation, rise: Rise, health: Health) -> Measurement:
        soh, std = (np.where(health.code == GOOD, x, np.nan) for x in (health.soh, health.std))
        soc, soc_std = soc_with_std(
            self.surface, rest.ocv_v, rest_error_v(rest), soh, std, pause.temperatures_c
        )
        lost = (health.code == GOOD) & np.isnan(soc)
        soh[lost] = std[lost] = np.nan
        health = Health(soh, std, np.where(lost, MISFIT, health.code))
        return Measurement(health, soc, soc_std, rest, rise.resistance_ohm, pause)


def _average(first: Health, second: Health) -> Health:
    """Weighted by variance. The two share most of their errors, so averaging does not narrow the spread."""
    good = np.array([first.code, second.code]) == GOOD
    soh, std = np.where(good, [first.soh, second.soh], 0.0), np.where(good, [first.std, second.std], 1.0)
    weights = good / std**2
    weights /= np.maximum(weights.sum(axis=0), 1e-9)
    mean = (weights * soh).sum(axis=0)
    spread = np.sqrt((weights * (std**2 + (soh - mean) ** 2)).sum(axis=0))
    code = np.minimum(first.code, second.code)
    return Health(mean, spread, np.where((code == GOOD) & (spread >= MAX_SOH_STD), UNINFORMATIVE, code))
