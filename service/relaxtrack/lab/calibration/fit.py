"""From logs to a profile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from relaxtrack.errors import InputError
from relaxtrack.estimation.cell_model import SOC_GRID
from relaxtrack.estimation.paper.constants import ROOM_C
from relaxtrack.estimation.paper.relaxation import fit_relaxation
from relaxtrack.estimation.paper.surface import OcvCurve, fit_surface
from relaxtrack.estimation.profile import Profile
from relaxtrack.lab.calibration.ageing import fit_model
from relaxtrack.lab.calibration.curves import Curves, fit_curves, fit_dynamics
from relaxtrack.lab.calibration.quality import check_sweeps
from relaxtrack.lab.calibration.sweeps import CalibrationLog, Sweep, find_sweep
from relaxtrack.lab.calibration.validation import HeldOut, hold_out

MIN_PAPER_RESTS = 15  # fewer cannot hold a ninth-order polynomial


@dataclass(frozen=True, slots=True)
class Calibration:
    profile: Profile
    curves: tuple[Curves, ...]
    held_out: HeldOut | None


def calibrate(
    logs: Sequence[CalibrationLog],
    capacity_ah: float,
    name: str = "calibrated",
    progress: Callable[[float], None] = lambda _: None,
) -> Calibration:
    """InputError, naming the log, if one cannot be used."""
    if not logs:
        raise InputError("calibration needs at least one log")
    sweeps = []
    for done, log in enumerate(logs, 1):
        sweeps.append(find_sweep(log, capacity_ah))
        progress(0.4 * done / len(logs))
    check_sweeps(sweeps)
    return calibrate_sweeps(sweeps, capacity_ah, name, lambda done: progress(0.4 + 0.6 * done))


def calibrate_sweeps(
    sweeps: Sequence[Sweep],
    capacity_ah: float,
    name: str = "calibrated",
    progress: Callable[[float], None] = lambda _: None,
) -> Calibration:
    known_c = [sweep.temperature_c for sweep in sweeps if not np.isnan(sweep.temperature_c)]
    dynamics = fit_dynamics(sweeps, float(np.mean(known_c)) if known_c else ROOM_C)
    curves = []
    for done, sweep in enumerate(sweeps, 1):
        curves.append(fit_curves(sweep, dynamics))
        progress(0.2 + 0.3 * done / len(sweeps))
    held_out = hold_out(curves, dynamics, lambda done: progress(0.5 + 0.5 * done))
    model = fit_model(curves, dynamics)
    if held_out:
        model = held_out.widen(model)
    try:
        surface = fit_surface([_paper_curve(c) for c in curves])
    except ValueError as error:
        raise InputError(f"the logs give no OCV surface: {error}") from error
    cells = len({sweep.cell for sweep in sweeps})
    description = f"calibrated on {len(sweeps)} log(s) of {cells} cell(s)"
    return Calibration(Profile(name, capacity_ah, surface, model, description), tuple(curves), held_out)


def _paper_curve(curves: Curves) -> OcvCurve:
    """The OCV as a pause will read it: from the rests if there are enough, by the same three points."""
    sweep, rows = curves.sweep, curves.sweep.rows
    points = []
    for first, last in sweep.rests:
        rest = slice(first, last + 1)
        time_s = rows.time_s[rest] - rows.time_s[first - 1]
        fit = fit_relaxation(
            time_s, rows.voltages_v[rest], rows.voltages_v[first - 1], rows.current_a[first - 1]
        )
        if np.isfinite(fit.ocv_v[0]):
            points.append((sweep.row_soc[first], fit.ocv_v[0]))
    if len(points) >= MIN_PAPER_RESTS:
        soc, ocv_v = np.array(points).T
        return OcvCurve(soc, ocv_v, sweep.soh, sweep.temperature_c)
    return OcvCurve(SOC_GRID, curves.ocv_v, sweep.soh, sweep.temperature_c)
