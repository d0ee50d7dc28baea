"""Draws a calibration, so that a bad log can be seen."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from relaxtrack.estimation.fused.model import SOC_GRID
from relaxtrack.estimation.types import INTERVAL_STDS
from relaxtrack.lab.calibration.fit import Calibration


def save_plot(calibration: Calibration, path: Path) -> None:
    profile = calibration.profile
    figure = Figure(figsize=(12, 8), layout="constrained")
    (volts, slopes), (residuals, held_out) = figure.subplots(2, 2)
    low, high = profile.model.soh_range
    shades = ScalarMappable(Normalize(100 * min(low, high - 0.05), 100 * high), colormaps["viridis"])
    inside = (SOC_GRID >= 0) & (SOC_GRID <= 1)
    soc = SOC_GRID[inside]
    for curves in calibration.curves:
        sweep, main = curves.sweep, curves.sweep.main
        line = {"color": shades.to_rgba(np.array(100 * sweep.soh)), "linewidth": 0.8}
        ocv_v = profile.ocv_v(soc, sweep.soh)
        modelled_v = profile.model.voltage_v(sweep.soc, np.array(sweep.soh), sweep.drives)
        volts.plot(100 * sweep.soc[main], sweep.voltage_v[main], alpha=0.3, **line)
        volts.plot(100 * soc, ocv_v, **line)
        slopes.plot(100 * soc, 10 * np.gradient(ocv_v, soc), **line)
        residuals.plot(100 * sweep.soc[main], 1000 * (sweep.voltage_v - modelled_v)[main], **line)
    volts.set(title="Fitted OCV, and the logs (faint)", ylabel="V")
    volts.set_ylim(bottom=float(profile.ocv_v(0.02, 1.0)) - 0.1)
    slopes.set(title="Slope of the OCV", ylabel="mV per point of SOC", ylim=(0, 25))
    reach_mv = max(
        float(np.percentile(np.abs(np.hstack([ln.get_ydata() for ln in residuals.lines])), 95)), 1.0
    )
    residuals.set(title="Log less model", ylabel="mV", ylim=(-1.5 * reach_mv, 1.5 * reach_mv))
    for axes in (volts, slopes, residuals):
        axes.set(xlabel="SOC, %", xlim=(0, 100))
        axes.grid(alpha=0.3)
    _draw_held_out(held_out, calibration)
    figure.colorbar(shades, ax=[slopes], label="SOH, %")
    figure.suptitle(f"{profile.name}: {profile.description}", parse_math=False)
    figure.savefig(path, dpi=100)


def _draw_held_out(axes: Axes, calibration: Calibration) -> None:
    trials = calibration.held_out
    axes.set_title("Each cell estimated from the others, with 95 % intervals")
    if trials is None:
        axes.text(0.5, 0.5, "This takes charges of two cells or more.", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    true, bars = (
        100 * trials.true_soh,
        100 * INTERVAL_STDS * trials.soh_std * calibration.profile.model.soh_spread,
    )
    axes.errorbar(true, true + 100 * trials.soh_error, bars, fmt="o", markersize=3, elinewidth=0.5)
    axes.axline((true.mean(), true.mean()), slope=1, color="black", linewidth=0.8)
    axes.set(xlabel="measured SOH, %", ylabel="estimated SOH, %")
    axes.grid(alpha=0.3)
