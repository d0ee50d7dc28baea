"""Draws a calibration, so that a bad log can be seen."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from relaxtrack.estimation.cell_model import SOC_GRID
from relaxtrack.estimation.types import INTERVAL_STDS
from relaxtrack.lab.calibration.fit import Calibration
from relaxtrack.lab.calibration.sweeps import Sweep

LEGEND_ROWS = 40
MOST_NAMED = 120
DASHES = ("-", "--", ":", "-.")


def save_plot(calibration: Calibration, path: Path) -> None:
    profile = calibration.profile
    columns = -(-min(len(calibration.curves), MOST_NAMED) // LEGEND_ROWS)
    figure = Figure(figsize=(12 + 3 * columns, 8), layout="constrained")
    (volts, slopes), (residuals, held_out) = figure.subplots(2, 2)
    inside = (SOC_GRID >= 0) & (SOC_GRID <= 1)
    soc = SOC_GRID[inside]
    for place, curves in enumerate(calibration.curves):
        sweep, main = curves.sweep, curves.sweep.main
        line = {
            "color": colormaps["tab10"](place % 10),
            "linestyle": DASHES[place // 10 % 4],
            "linewidth": 0.9,
        }
        ocv_v = profile.ocv_v(soc, sweep.soh)
        modelled_v = profile.model.voltage_v(sweep.soc, np.array(sweep.soh), sweep.inputs)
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
    misfits_mv = [float(np.median(np.abs(line.get_ydata()))) for line in residuals.lines]
    named = sorted(np.argsort(misfits_mv)[-MOST_NAMED:].tolist())  # the worst, if not all have room
    legend = figure.legend(
        [residuals.lines[place] for place in named],
        [_label(calibration.curves[place].sweep, misfits_mv[place]) for place in named],
        loc="outside right center",
        ncols=columns,
        fontsize=8,
        title="log, SOH, distance from the model",
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.suptitle(f"{profile.name}: {profile.description}", parse_math=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(path, dpi=100)


def _label(sweep: Sweep, misfit_mv: float) -> str:
    name = sweep.name if len(sweep.name) <= 32 else f"...{sweep.name[-29:]}"
    return f" {name}, {100 * sweep.soh:.0f} %, {misfit_mv:.0f} mV"  # a leading underscore would hide it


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
