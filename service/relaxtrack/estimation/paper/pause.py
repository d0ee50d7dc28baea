"""What one pause measured, cut from the history."""

from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.paper.history import SPAN_SOC, History
from relaxtrack.estimation.paper.relaxation import POINT_WIDTH, Relaxation, fit_relaxation
from relaxtrack.estimation.paper.slope import Span
from relaxtrack.estimation.types import Floats, RestCurve

RESTING_SHARE = 0.3  # of the charging current
SHOWN_POINTS = 20


@dataclass(frozen=True, slots=True)
class PauseReading:
    span: Span
    rest: Relaxation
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
    near[np.flatnonzero(usable)[-4:]] = True  # a slow logger needs a longer span
    span = Span(charge.take(usable & near), stop_ah, history.step_v)

    time_s = rest.time_s - start_s
    noise_v = _bin_noise_v(span.noise_v(resistance_ohm), history.step_v, rest.readings)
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
        charge_ah=stop_ah,
        charge_std_ah=float(span.rows.current_a[-1]) * history.dt_s / 3600 / 12**0.5,
        stray_a=float(np.median(rest.current_a)),
        temperatures_c=temperatures_c,
        curve=RestCurve(time_s[shown], rest.voltages_v[shown], fit.voltage_v(time_s[shown])),
    )


def _bin_noise_v(noise_v: Floats, step_v: float, readings: Floats) -> Floats:
    """Averaging does not remove a quiet monitor's rounding while the voltage hardly moves."""
    rounding = step_v**2 / 12
    undithered = np.exp(-((2 * np.pi / step_v) ** 2) * np.maximum(noise_v**2 - 2 * rounding, 0.0))
    repeats = max(readings.size * POINT_WIDTH / 2, 1.0)
    return np.asarray(np.sqrt(noise_v**2 / np.median(readings) + undithered * rounding * repeats))
