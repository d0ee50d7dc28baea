"""What a page is made from, whether the service holds it, stored it, or a log gave it."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.types import COMPARED, INTERVAL_STDS, Evidence, Floats, Level, from_json
from relaxtrack.logs.analyze import Analysis
from relaxtrack.storage.store import History
from relaxtrack.storage.timeline import AGREE_S, is_date
from relaxtrack.wire import wording
from relaxtrack.wire.payloads import estimate_payload, rest_payload, state_payload

Json: TypeAlias = dict[str, Any]

_COLUMNS = ("soc", "soc_std", "soh", "soh_std", *COMPARED, "resistance_ohm", "voltage_v", "fault", "phase")


@dataclass(frozen=True)
class Record:
    name: str
    source: str  # a phrase: where the figures come from
    profile: str
    capacity_ah: float
    state: Json  # a payload
    estimates: list[Json] = field(default_factory=list)  # payloads, oldest first
    evidence: Evidence | None = None
    earlier_faults: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # with their cells
    why_no_estimate: str | None = None
    age_s: float | None = None  # of the newest estimate
    reading_age_s: float | None = None  # of the last reading
    read_s: float | None = None  # its date, on the timeline of a stored history
    notes: tuple[str, ...] = ()

    @property
    def cells(self) -> int:
        return len(self.status)

    @property
    def status(self) -> list[str]:
        return list(self.state["cells"]["status"])

    def now(self, key: str) -> Floats:
        """The latest value for every cell."""
        return from_json(self.state["cells"][key])

    def interval(self, key: str) -> Floats:
        """Half the width of the 95 % interval; NaN for a figure that has none."""
        return INTERVAL_STDS * from_json(self.state["cells"].get(f"{key}_std", [None] * self.cells))

    @cached_property
    def concerns(self) -> list[wording.Concern]:
        return wording.concerns(self.state)

    @cached_property
    def levels(self) -> dict[int, Level]:
        """For each index of a cell that is singled out, the worst level at which it is; the worst first."""
        named = [each for each in self.concerns if each.level != "info" and len(each.cells) < self.cells]
        levels: dict[int, Level] = {}
        for concern in named:
            levels |= {number - 1: concern.level for number in concern.cells if number - 1 not in levels}
        return levels

    @cached_property
    def compared(self) -> bool:
        return self.cells > 1 and bool(np.isfinite(self.now("soh_vs_pack")).any())

    @cached_property
    def ranking(self) -> list[int]:
        """Cell indexes: the pack's weakest, then the measured from the weakest up, then the unknown."""
        health = self.now("soh_vs_pack" if self.compared else "soh")
        if weakest := self.state["summary"].get("weakest_cell"):
            health[weakest - 1] = -np.inf
        return list(np.argsort(health, kind="stable").tolist())


def from_store(pack_id: str, history: History, now_s: float, evidence: Evidence | None = None) -> Record:
    newest = history.estimates[-1] if history.estimates else {}
    return Record(
        name=pack_id,
        source=f"from the service's store, read on {date_text(now_s)}",
        profile=history.profile,
        capacity_ah=history.capacity_ah,
        state=_completed(history.state or newest, history.cells),
        estimates=history.estimates,
        evidence=evidence,
        age_s=age_s(newest.get("date_s"), now_s),
        reading_age_s=age_s(history.read_s, now_s),
        read_s=history.read_s,
    )


def age_s(date_s: float | None, now_s: float) -> float | None:
    """None if it cannot be told, as on a computer whose clock has yet to be set."""
    if date_s is None or is_date(date_s) != is_date(now_s) or date_s > now_s + AGREE_S:
        return None
    return now_s - date_s


def _completed(stored: Json, cells: int) -> Json:
    """An earlier release stored fewer fields, and a new store has no state at all."""
    unknown = dict.fromkeys(("time_s", "phase", "current_a", "waiting_for", "next_step"))
    columns = {key: [None] * cells for key in _COLUMNS} | {"status": ["no_estimate"] * cells}
    state = {**unknown, "faults": [], "findings": [], "summary": {}, **stored}
    return state | {"cells": columns | stored.get("cells", {})}


def from_analysis(name: str, analysis: Analysis, profile: Profile, notes: tuple[str, ...] = ()) -> Record:
    estimates = [estimate_payload(estimate) for estimate in analysis.estimates]
    for payload, estimate in zip(estimates, analysis.estimates, strict=True):
        if estimate.rest is not None:
            payload["rest"] = rest_payload(estimate.rest)
    return Record(
        name=name,
        source="from a log, as of its last row",
        profile=profile.name,
        capacity_ah=profile.capacity_ah,
        state=state_payload(analysis.state),
        estimates=estimates,
        evidence=analysis.evidence,
        earlier_faults={f.reason: f.cells for f in analysis.faults if f.reason not in analysis.state.faults},
        why_no_estimate=analysis.why_no_estimate,
        notes=notes,
    )


def date_text(unix_s: float, pattern: str = "%Y-%m-%d %H:%M UTC") -> str:
    return dt.datetime.fromtimestamp(unix_s, dt.UTC).strftime(pattern)
