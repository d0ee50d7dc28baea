"""What one pause measured, cut from the history."""

from dataclasses import dataclass, replace

import numpy as np

from relaxtrack.estimation.paper.history import SPAN_SOC, History, Rows
from relaxtrack.estimation.paper.relaxation import POINT_WIDTH, Relaxation, fit_relaxation, share_tau
from relaxtrack.estimation.paper.slope import UNSETTLED_SHARE, Rise, Span
from relaxtrack.estimation.paper.uncertainty import UNRELAXED_SHARE
from relaxtrack.estimation.types import Floats, RestCurve

RESTING_SHARE = 0.3  # of the charging current
TRANSIENT_S = 240.0  # the start of a charge is left out of the slope, if enough bins follow
LEAST_BINS = 5
SHOWN_POINTS = 20


@dataclass(frozen=True, slots=True)
class PauseReading:
    span: Span
    rest: Relaxation
    rise: Rise
    charge_ah: float  # the counter as the current stopped
    charge_std_ah: float  # for not knowing when between two samples that was
    stray_a: float  # read during the rest: an offset, or a real current
    temperatures_c: Floats | None
    curve: RestCurve


def read_pause(
    history: History,
    start_s: float,
    rest_s: float,
    capacity_ah: float,
    resistance_ohm: Floats,
    temperatures_c: Floats | None,
) -> PauseReading | None:
    """None if the history does not hold both the rest and some charge before it."""
    charge, recent = history.by_charge.rows(), history.by_time.rows()
    before = charge.time_s <= start_s
    if not before.any():
        return None
    least_a = RESTING_SHARE * float(np.median(charge.current_a[before][-5:]))
    rest = recent.take((recent.time_s >= start_s - 1e-6) & (np.abs(recent.current_a) < least_a))
    if rest.time_s.size < 2:
        return None
    stop_ah = float(rest.charge_ah[0])
    usable = before & (charge.current_a > least_a)
    near = charge.charge_ah > stop_ah - SPAN_SOC * capacity_ah
    near &= charge.time_s > history.span_from_s + TRANSIENT_S
    near[np.flatnonzero(usable)[-LEAST_BINS:]] = True
    span = Span(charge.take(usable & near), stop_ah, history.step_v)

    time_s = rest.time_s - start_s
    noise_v = _bin_noise_v(rest, span, resistance_ohm, history.step_v)
    fit = fit_relaxation(
        time_s,
        rest.voltages_v,
        span.final_v(),
        span.current_a,
        rest_s=rest_s,
        ages_s=rest.ages_s,
        noise_v=noise_v,
    )
    shown = np.unique(np.linspace(0, time_s.size - 1, SHOWN_POINTS).astype(np.intp))
    return PauseReading(
        span=span,
        rest=fit,
        rise=span.rise(fit),
        charge_ah=stop_ah,
        charge_std_ah=float(span.rows.current_a[-1]) * history.dt_s / 3600 / 12**0.5,
        stray_a=float(np.median(rest.current_a)),
        temperatures_c=temperatures_c,
        curve=RestCurve(time_s[shown], rest.voltages_v[shown], fit.voltage_v(time_s[shown])),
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
    return replace(first, rest=rest_a, rise=rise_a), replace(second, rest=rest_b, rise=rise_b)


def _bin_noise_v(rest: Rows, span: Span, resistance_ohm: Floats, step_v: float) -> Floats:
    """From second differences late in the rest, or from the charge where the rest has too few readings."""
    readings, late = float(np.median(rest.readings)), rest.voltages_v[rest.time_s.size // 2 : -1]
    variance = np.full(late.shape[1], np.nan)
    if len(late) >= 10:
        bends = np.diff(late, 2, axis=0)
        variance = np.einsum("rc,rc->c", bends, bends) / (6 * len(bends))
    if np.isnan(variance).any():
        variance = np.where(np.isnan(variance), span.noise_v(resistance_ohm) ** 2 / readings, variance)
    # Averaging does not remove a quiet monitor's rounding while the voltage hardly moves.
    rounding = step_v**2 / 12
    undithered = np.exp(-((2 * np.pi / step_v) ** 2) * np.maximum(variance * readings - 2 * rounding, 0.0))
    return np.asarray(
        np.sqrt(variance + undithered * rounding * max(rest.time_s.size * POINT_WIDTH / 2, 1.0))
    )
