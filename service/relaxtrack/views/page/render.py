"""Fills the HTML templates."""

import functools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

import jinja2
import numpy as np

from relaxtrack.estimation.types import INTERVAL_STDS, OK
from relaxtrack.storage.store import is_fitted
from relaxtrack.views.page import cells, numbers
from relaxtrack.views.page.charts import Chart
from relaxtrack.views.page.pause import RestFit, pause_chart, paused_at
from relaxtrack.views.page.proofs import proof
from relaxtrack.views.page.record import Json, Record
from relaxtrack.views.page.trend import find_trend, trend_chart
from relaxtrack.wire import wording

MAX_LIVE_ROWS = 512  # a browser would spend its time on more; the charts and the report show every cell
MAX_PICTURES = 12
OLD_READING_S = 1200.0  # longer than the slowest monitor's period
GUESSED_CHARGE = 0.15  # with a wider interval, the pack's charge is called a guess
LISTED = ("time_s", "phase", "verdict", "summary", "findings", "next_step", "faults", "waiting_for")
_VERDICT_ORDER = ("act", "watch", "unknown", "ok")


@dataclass(frozen=True, slots=True)
class Live:
    """What only a running service knows."""

    notices: Sequence[str] = ()  # what is wrong with the service itself
    several: bool = False  # there is a list of packs to go back to
    phases: Sequence[tuple[float, str]] = ()  # how long ago each began, newest first


@dataclass(frozen=True, slots=True)
class Past:
    """The parts that change only with a new estimate."""

    trend: Chart | None = None
    settling: bool = False
    pause: tuple[Chart, list[RestFit]] | None = None
    paused_at: str = ""


def draw_past(record: Record) -> Past:
    trend = find_trend(record.estimates, record.state, record.read_s)
    rested = next((each for each in reversed(record.estimates) if is_fitted(each.get("rest"))), None)
    return Past(
        trend=trend_chart(trend, record.ranking) if trend else None,
        settling=trend is not None and trend.settling,
        pause=pause_chart(rested, record.ranking) if rested else None,
        paused_at=paused_at(rested, record.state["time_s"]) if rested else "",
    )


def draw_proofs(record: Record) -> dict[tuple[str, tuple[int, ...]], Chart]:
    """By each finding's kind and cells."""
    if record.evidence is None:
        return {}
    keys = [(each["kind"], tuple(each["cells"])) for each in record.state["findings"][:MAX_PICTURES]]
    return {key: chart for key in keys if (chart := proof(*key, record.evidence, record.levels))}


def render_report(record: Record) -> str:
    return render_pack(record, draw_past(record), draw_proofs(record))


def render_pack(
    record: Record, past: Past, proofs: dict[tuple[str, tuple[int, ...]], Chart], live: Live | None = None
) -> str:
    along = cells.known_quantities(record) if record.cells > cells.ALL_LISTED_UP_TO else []
    if live and not along and record.cells > 1 and cells.known_quantities(record)[:1] == [cells.VOLTAGE]:
        along = [cells.VOLTAGE]
    return _render(
        "pack.html",
        live=live,
        record=record,
        state=record.state,
        verdict=wording.verdict(record.state),
        weakest=_weakest(record.state),
        usual_interval=_usual_interval(record, "soh"),
        charge_is_a_guess=(_usual_interval(record, "soc") or 0) > GUESSED_CHARGE,
        is_old=(record.reading_age_s or 0) > OLD_READING_S,
        proofs=proofs,
        declined=_grouped([None if status == OK else status for status in record.status]),
        unmeasured=_why_unmeasured(record),
        cell_phases=_grouped(record.state["cells"]["phase"]),
        table=cells.cell_table(record, MAX_LIVE_ROWS if live else None),
        along=[cells.string_chart(record, quantity) for quantity in along],
        past=past,
    )


class Listed(NamedTuple):
    """One pack in a list of them."""

    name: str
    state: Json  # without its cells, as a fleet's would take megabytes
    weakest: Json


def rank_packs(states: Iterable[tuple[str, Json]]) -> list[Listed]:
    """By verdict, then by how far the weakest cell lies behind its pack, then by its health."""

    def rank(pack: Listed) -> tuple[int, float, float]:
        level = _VERDICT_ORDER.index(pack.state["verdict"]["level"])
        return level, pack.weakest.get("soh_vs_pack") or 0.0, pack.weakest.get("soh") or 0.0

    packs = (Listed(name, {key: state[key] for key in LISTED}, _weakest(state)) for name, state in states)
    return sorted(packs, key=rank)


def render_packs(packs: list[Listed], live: Live) -> str:
    levels = Counter(pack.state["verdict"]["level"] for pack in packs)
    return _render("packs.html", live=live, packs=packs, levels=levels)


def script() -> str:
    """What keeps a live page up to date."""
    return _render("page.js")


def _weakest(state: Json) -> Json:
    """The weakest cell's figures; empty if it is not known which that is."""
    number = 1 if len(state["cells"]["soh"]) == 1 else state["summary"].get("weakest_cell")
    return {"number": number, **{k: v[number - 1] for k, v in state["cells"].items()}} if number else {}


def _why_unmeasured(record: Record) -> str:
    """Empty if some cell has a figure for its health, or a finding or fault says why none has."""
    if np.isfinite(record.now("soh")).any():
        return ""
    if record.state["time_s"] is None and record.state["waiting_for"]:
        return wording.explain_waiting("no_telemetry")
    why = record.why_no_estimate or wording.UNMEASURED * (set(record.status) <= set(wording.WAITS))
    return "" if any(why == each.text for each in record.concerns) else why


def _usual_interval(record: Record, key: str) -> float | None:
    """Of a cell's figure. Most of it is shared, so it is nearly the mean's too."""
    intervals = record.interval(key)
    return float(np.nanmedian(intervals)) if np.isfinite(intervals).any() else None


def _grouped(words: Sequence[str | None]) -> list[tuple[str, str]]:
    """Each word with the cells that have it."""
    found: dict[str, list[int]] = {}
    for number, word in enumerate(words, 1):
        if word:
            found.setdefault(word, []).append(number)
    return [(word, wording.name_cells(named, len(words))) for word, named in found.items()]


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("relaxtrack.views.page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(fixed=numbers.fixed, figure=numbers.figure, duration=numbers.duration)
    environment.globals.update(wording=wording, version=version("relaxtrack"), INTERVAL_STDS=INTERVAL_STDS)
    return environment
