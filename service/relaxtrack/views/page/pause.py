"""The last pause: its readings, and how well they fit."""

from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.types import from_json
from relaxtrack.storage.timeline import is_date
from relaxtrack.views.page.charts import Chart, number_axis
from relaxtrack.views.page.numbers import duration
from relaxtrack.views.page.record import Json, date_text


@dataclass(frozen=True, slots=True)
class RestFit:
    cell: int  # from 1
    ocv_v: float
    r1_ohm: float
    r2_ohm: float
    tau_s: float
    misfit_v: float  # root mean square


def pause_chart(estimate: Json, ranking: list[int]) -> tuple[Chart, list[RestFit]] | None:
    """The weakest cell beside a middling one, each from its own first reading."""
    time_s, measured_v, fitted_v = (
        from_json(estimate["rest"][key]) for key in ("time_s", "measured_v", "fitted_v")
    )
    if len(time_s) < 2:
        return None
    usable = [cell for cell in ranking if np.isfinite(measured_v[:, cell]).sum() >= 2]
    if not usable:
        return None
    shown = list(dict.fromkeys([usable[0], usable[len(usable) // 2]]))
    first_v = measured_v[np.isfinite(measured_v).argmax(axis=0), np.arange(len(ranking))]
    measured_mv, fitted_mv = 1000 * (measured_v - first_v), 1000 * (fitted_v - first_v)
    chart = Chart(
        number_axis(np.append(time_s, 0), "Seconds since the current stopped", 1),
        number_axis(np.append(measured_mv[:, shown], fitted_mv[:, shown]), "mV from the first reading", 2),
        "Voltage during the last pause, with its fit",
    )
    fits = []
    for cell, style in zip(shown, ("weak", "plain")[-len(shown) :], strict=True):
        chart.add_line(style, time_s, fitted_mv[:, cell])
        chart.add_dots(style, time_s, measured_mv[:, cell])
        chart.legend += [(style, f"Cell {cell + 1}")] if len(ranking) > 1 else []
        errors_v = np.ma.masked_invalid(measured_v[:, cell] - fitted_v[:, cell]).compressed()
        values = from_json([estimate["cells"][key][cell] for key in ("ocv_v", "r1_ohm", "r2_ohm", "tau_s")])
        misfit_v = float(np.sqrt(np.mean(errors_v**2))) if errors_v.size else np.nan
        fits.append(RestFit(cell + 1, values[0], values[1], values[2], values[3], misfit_v))
    return chart, fits


def paused_at(estimate: Json, now_s: float | None) -> str:
    time_s: float = estimate["time_s"]
    date_s = estimate.get("date_s", time_s)
    if is_date(date_s):
        return f"on {date_text(date_s)}"
    if now_s is not None and now_s >= time_s:
        return f"{duration(now_s - time_s)} before the log ends"
    return f"at {time_s:,.0f} s on the log's clock"
