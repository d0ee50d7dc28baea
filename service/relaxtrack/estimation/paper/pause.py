"""What one pause measured, cut from the history."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relaxtrack.estimation.paper.constants import (
    CHARGING_SHARE,
    LEAST_BINS,
    LOAD_ERROR,
    POINT_WIDTH,
    SHOWN_POINTS,
    SPAN_SOC,
    TRANSIENT_S,
    UNRELAXED_SHARE,
    UNSETTLED_SHARE,
)
from relaxtrack.estimation.paper.history import RecentHistory, Rows
from relaxtrack.estimation.paper.relaxation import Relaxation, fit_relaxation, share_tau
from relaxtrack.estimation.paper.slope import Rise, Span
from relaxtrack.estimation.types import Floats, RestCurve


@dataclass(frozen=True)
class PauseReading:
    span: Span
    rest: Relaxation
    charge_ah: float  # the counter as the current stopped
    charge_std_ah: float  # for not knowing when between two samples that was
    stray_a: float  # read during the rest and not accounted for, such as an offset
    temperatures_c: Floats | None
    shown: tuple[Floats, Floats]  # the times and voltages of a few of the rest's readings
    compensated: Rise | None = None

    @cached_property
    def rise(self) -> Rise:
        return self.compensated or self.span.rise(self.rest)

    @property
    def curve(self) -> RestCurve:
        return RestCurve(*self.shown, self.rest.voltage_v(self.shown[0]))


def read_pause(
    history: RecentHistory,
    start_s: float,
    rest_s: float,
    capacity_ah: float,
    temperatures_c: Floats | None,
) -> PauseReading | None:
    """None if the history does not hold both the rest and some charge before it."""
    charge, recent = history.by_charge.rows(), history.by_time.rows()
    before = charge.time_s <= start_s
    if not before.any():
        return None
    charging_a = float(np.median(charge.current_a[before][-LEAST_BINS:]))
    rest = recent.take((recent.time_s >= start_s - 1e-6) & (recent.current_a < CHARGING_SHARE * charging_a))
    if rest.time_s.size < 2:
        return None
    loaded = history.loaded_s > start_s
    stop_ah = float(rest.charge_ah[0])
    if loaded:
        stop_ah -= float(rest.current_a[0] * (rest.time_s[0] - start_s)) / 3600
    usable = before & (charge.current_a > CHARGING_SHARE * charging_a)
    near = charge.charge_ah > stop_ah - SPAN_SOC * capacity_ah
    near &= charge.time_s > history.span_from_s + TRANSIENT_S
    near[np.flatnonzero(usable)[-LEAST_BINS:]] = True
    span = Span(charge.take(usable & near), stop_ah, history.step_v)

    time_s, stray_a = rest.time_s - start_s, float(np.median(rest.current_a))

    def fitted(rows: Rows) -> Relaxation:
        noise_v = _bin_noise_v(rows, history.noise_v, history.step_v)
        final_v, volts = span.final_v(), rows.voltages_v
        return fit_relaxation(
            time_s, volts, final_v, span.current_a, rest_s=rest_s, ages_s=rows.ages_s, noise_v=noise_v
        )

    if loaded:
        # The OCV's slope and tau come from the fit, so a rough one goes first.
        rough = fitted(_unloaded(rest, span, stop_ah, span.slope_v_per_ah()))
        rest = _unloaded(rest, span, stop_ah, span.rise(rough).slope_v_per_ah)
        rest = _allow_for_unsettled(rest, time_s, span, rough, stray_a)
    fit = fitted(rest)
    if loaded:
        fit = replace(fit, ocv_std_v=np.hypot(fit.ocv_std_v, LOAD_ERROR * stray_a * fit.r2_ohm))
    shown = np.unique(np.linspace(0, time_s.size - 1, SHOWN_POINTS).astype(np.intp))
    return PauseReading(
        span=span,
        rest=fit,
        charge_ah=stop_ah,
        charge_std_ah=float(span.rows.current_a[-1]) * history.dt_s / 3600 / 12**0.5,
        stray_a=0.0 if loaded else stray_a,
        temperatures_c=temperatures_c,
        shown=(time_s[shown], rest.voltages_v[shown]),
    )


def compensate_dr(first: PauseReading, second: PauseReading) -> tuple[PauseReading, PauseReading]:
    """Both pauses with I d(R1 + R2)/dt, which their difference reveals, taken off their slopes.

    The charge between them never settles, so the second takes dU/dt over the same interval as dR/dt,
    and what is left of that is the difference between the two OCVs.
    """
    rest_a, rest_b, ocv_gap_std_v = share_tau(first.rest, second.rest)
    rise_a, rise_b = first.span.rise(rest_a), second.span.rise(rest_b)
    between_ah = second.charge_ah - first.charge_ah
    chord = (rest_b.ocv_v - rest_a.ocv_v) / between_ah
    dr_v_per_ah = first.span.current_a * (rise_b.resistance_ohm - rise_a.resistance_ohm) / between_ah

    # The second pause follows less charge, so whatever is too slow to fit has built up less.
    slow_v = rest_a.amplitude_v * (first.span.settled_share() - second.span.settled_share())
    timing_v = np.hypot(first.charge_std_ah, second.charge_std_ah) * chord
    chord_variance = (ocv_gap_std_v**2 + timing_v**2 + (UNRELAXED_SHARE * slow_v) ** 2) / between_ah**2
    level_variance = rise_a.level_std_v**2 + rise_b.level_std_v**2 + (UNSETTLED_SHARE * slow_v) ** 2
    variance = rise_a.slope_std_v_per_ah**2 + chord_variance + level_variance / between_ah**2
    rise_a = replace(
        rise_a, slope_v_per_ah=rise_a.slope_v_per_ah - dr_v_per_ah, slope_std_v_per_ah=np.sqrt(variance)
    )
    rise_b = replace(
        rise_b,
        slope_v_per_ah=chord,
        slope_std_v_per_ah=np.sqrt(chord_variance),
        ocv_v=(rest_a.ocv_v + rest_b.ocv_v) / 2,
    )
    return replace(first, rest=rest_a, compensated=rise_a), replace(second, rest=rest_b, compensated=rise_b)


def _unloaded(rest: Rows, span: Span, stop_ah: float, slope_v_per_ah: Floats) -> Rows:
    """The voltages that a true rest would have shown, where a load or a parallel pack kept current flowing.

    The circuit is linear, so the fall is in proportion to the step, once the OCV's own drift is taken off.
    """
    drift_v = (rest.charge_ah - stop_ah)[:, None] * slope_v_per_ah
    fall_v = span.final_v() - (rest.voltages_v - drift_v)
    scale = span.current_a / (span.current_a - rest.current_a[:, None])
    return replace(rest, voltages_v=span.final_v() - fall_v * scale)


def _allow_for_unsettled(rest: Rows, time_s: Floats, span: Span, fit: Relaxation, load_a: float) -> Rows:
    """The RC pair fell from the current that had reached it, which after a short charge is not all of it."""
    rc_a = np.maximum(span.rc_current_a(fit.tau_s), span.current_a / 2)
    excess = rc_a * (span.current_a - load_a) / (span.current_a * (rc_a - load_a)) - 1
    fallen_v = -fit.amplitude_v * np.expm1(-time_s[:, None] / fit.tau_s)
    return replace(rest, voltages_v=rest.voltages_v - excess * fallen_v)


def _bin_noise_v(rest: Rows, noise_v: float, step_v: float) -> Floats:
    readings = float(np.median(rest.readings))
    variance = np.full(rest.voltages_v.shape[1], noise_v**2 / readings)
    # Averaging does not remove a quiet monitor's rounding while the voltage hardly moves.
    rounding = step_v**2 / 12
    undithered = np.exp(-((2 * np.pi / step_v) ** 2) * np.maximum(variance * readings - 2 * rounding, 0.0))
    return np.asarray(
        np.sqrt(variance + undithered * rounding * max(rest.time_s.size * POINT_WIDTH / 2, 1.0))
    )
