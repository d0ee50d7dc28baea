"""Health over time, from a history of estimates."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from relaxtrack.estimation.arrays import median_of_known
from relaxtrack.estimation.types import INTERVAL_STDS, Floats, from_json
from relaxtrack.storage.timeline import is_date
from relaxtrack.views.page.cells import HEALTH
from relaxtrack.views.page.charts import Axis, Chart, date_axis, duration_axis, number_axis
from relaxtrack.views.page.record import Json

# Estimates closer than this refine one another within a charge, and only the last of them counts.
SAME_CHARGE_S = 3 * 3600.0
AGEING_S = 30 * 86400.0  # over less, the figure moves as it is learned and not as the cell wears
MAX_POINTS = 150
MAX_LINES = 16
MAX_DOTS = 40


@dataclass(frozen=True, slots=True)
class Trend:
    clock: Literal["date", "elapsed", "count"]
    when: Floats  # Unix seconds, seconds, or the estimate's number
    soh: Floats  # (points, cells)
    interval: Floats
    one_charge: bool

    @property
    def settling(self) -> bool:
        return self.one_charge or (self.clock != "count" and bool(np.ptp(self.when) < AGEING_S))


def find_trend(estimates: list[Json], state: Json | None = None, read_s: float | None = None) -> Trend | None:
    """It ends on the state, which may have learned more since the last estimate. `read_s` is its date."""
    points = [*estimates, *_since(estimates[-1], state, read_s)] if estimates and state else estimates
    known = [each for each in points if any(soh is not None for soh in each["cells"]["soh"])]
    if len(known) < 2:
        return None
    times_s = from_json([_time_s(each) for each in known])
    clock, when = _clock(times_s)
    steps_s = np.abs(np.diff(times_s))
    ended = np.array([each.get("trigger") == "charge_end" for each in known[:-1]])
    ended[-1] &= "trigger" in known[-1]  # the state just after a charge belongs to that charge
    last_of_charge = np.flatnonzero(np.append(ended | (steps_s > SAME_CHARGE_S), True))
    one_charge = len(last_of_charge) == 1
    chosen = np.arange(len(known)) if one_charge else last_of_charge
    chosen = chosen[np.unique(np.linspace(0, len(chosen) - 1, MAX_POINTS).round().astype(int))]
    soh, std = (from_json([known[index]["cells"][key] for index in chosen]) for key in ("soh", "soh_std"))
    return Trend(clock, when[chosen], soh, INTERVAL_STDS * std, one_charge)


def _time_s(point: Json) -> Any:
    """A stored estimate has a date. One from a log has only the log's clock."""
    return point.get("date_s", point["time_s"])


def _since(latest: Json, state: Json, read_s: float | None) -> list[Json]:
    point = state | {"date_s": read_s} if "date_s" in latest else state
    if _time_s(point) is None or state["cells"]["soh"] == latest["cells"]["soh"]:
        return []
    return [point] if _time_s(point) > _time_s(latest) else []


def _clock(times_s: Floats) -> tuple[Literal["date", "elapsed", "count"], Floats]:
    """A log's clock may start anywhere, and restart."""
    dated = is_date(times_s)
    if (np.diff(times_s) >= 0).all() and dated.all() == dated.any():
        return "date" if dated.all() else "elapsed", times_s
    return "count", np.arange(1.0, len(times_s) + 1)


def trend_chart(trend: Trend, ranking: list[int]) -> Chart:
    weakest = next(cell for cell in ranking if np.isfinite(trend.soh[:, cell]).any())
    x, when = _time_axis(trend)
    soh, interval, cells = 100 * trend.soh, 100 * trend.interval[:, weakest], len(ranking)
    # The first figures may be far vaguer than the rest, and their band must not flatten the lines.
    usual = np.minimum(interval, 2 * median_of_known(interval))
    shown = np.concatenate([soh, soh[:, weakest] - usual, soh[:, weakest] + usual], axis=None)
    y = number_axis(shown, "Health, % of new", HEALTH.min_span)
    low, high = np.clip([soh[:, weakest] - interval, soh[:, weakest] + interval], y.low, y.high)
    chart = Chart(x, y, "Health over time")
    style = "weak" if cells > 1 else "plain"
    who = f"Cell {weakest + 1}" if cells > 1 else "Health"
    chart.legend.append((style, f"{who}, with its 95 % interval"))
    if cells > MAX_LINES:
        least, middle, most = np.nanquantile(soh, [0, 0.5, 1], axis=1)
        chart.add_band("rest", when, least, most)
        chart.add_line("plain", when, middle)
        chart.legend += [("plain", "Median cell"), ("rest", "Range of all cells")]
    elif cells > 1:
        for cell in np.flatnonzero(np.isfinite(soh).any(axis=0)):
            chart.add_line("rest thin", when, soh[:, cell])
        chart.legend.append(("rest", "The other cells"))
    chart.add_band(style, when, low, high)
    chart.add_line(style, when, soh[:, weakest])
    if len(when) <= MAX_DOTS:
        chart.add_dots(style, when, soh[:, weakest])
    return chart


def _time_axis(trend: Trend) -> tuple[Axis, Floats]:
    if trend.clock == "count":
        return number_axis(trend.when, "Estimate number", 1, whole=True), trend.when
    if trend.clock == "elapsed":
        return duration_axis(trend.when - trend.when[0], "since the first point")
    return date_axis(trend.when), trend.when
