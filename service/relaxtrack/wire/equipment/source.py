"""Telemetry from any equipment that a SourceConfig describes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from relaxtrack.control.events import Frame
from relaxtrack.estimation.types import Floats
from relaxtrack.wire.equipment import values
from relaxtrack.wire.equipment.config import Signal, SourceConfig
from relaxtrack.wire.equipment.joiner import Joiner, Timing
from relaxtrack.wire.equipment.requests import Requests
from relaxtrack.wire.equipment.templates import placeholders
from relaxtrack.wire.ports import Publish, Rejection

MAX_DATA_AGE_S = 30.0  # several polls of a BMS
SHARED_CURRENT = (
    "a second bank is heard, and SOH is wrong if the current is that of several: set current.scale to this "
    "bank's share, like 0.5, or parallel = false if the current is its own or capacity_ah is that of them all"
)


@dataclass(frozen=True, slots=True)
class Route:
    """One quantity that a topic carries."""

    name: str
    signal: Signal
    cell: int | None  # from 0; None if the topic is the whole pack's
    rank: int = field(compare=False)  # its place among the signal's alternative topics

    def read(self, document: Any) -> Floats | None:
        """In our units and sign, NaN where unknown. None if the message does not hold the quantity."""
        signal = self.signal
        if signal.valid:
            valid = values.find(document, signal.valid)
            if valid is not values.MISSING and not values.number(valid, flag=True) > 0:
                return np.array([math.nan])
        value = values.find(document, signal.path)
        if value is values.MISSING:
            return None
        raw = values.numbers(value, flag=self.name == "balancing")
        if raw.size != 1 and (self.cell is not None or self.name == "current"):
            raise Rejection("bad_value", f"expected one {self.name}, found {raw.size} values")
        with np.errstate(over="ignore"):
            scaled = raw * (signal.scale * signal.sign) + 0.0  # adding zero turns -0.0 into 0.0
        return np.where(np.isfinite(scaled) & (raw != signal.absent), scaled, np.nan)


def routes(config: SourceConfig, cells: int) -> dict[str, list[Route]]:
    """By exact topic: with no wildcard, nothing else under the prefix is ever delivered."""
    table: dict[str, list[Route]] = defaultdict(list)
    for name, signal in config.signals.items():
        for rank, topic in enumerate(signal.topic):
            for cell in range(cells) if "n" in placeholders(topic) else [None]:
                carried = table[config.fill(topic, n=signal.first + (cell or 0))]
                if (route := Route(name, signal, cell, rank)) not in carried:  # alternatives may coincide
                    carried.append(route)
    if config.heartbeat:
        table.setdefault(config.fill(config.heartbeat), [])
    return dict(table)


class MappedSource:
    def __init__(self, config: SourceConfig, cells: int) -> None:
        if not (config.voltage and config.current):
            raise ValueError(f'the preset "{config.preset}" has no mapping')
        self._cells = cells
        self._routes = routes(config, cells)
        self._requests = Requests(config)
        holds_s = {f"{name}_hold_s": s.hold_s for name, s in config.signals.items() if name != "balancing"}
        self._joiner = Joiner(cells, Timing(config.skew_s, config.noise_a, **holds_s))
        self._age_topic = config.fill(config.data_age) if config.data_age else None
        self._offline = config.offline
        self._offline_topic = config.fill(config.offline.topic) if config.offline else None
        self._parallel_topic = config.parallel_topic
        self._warned = False
        self._best_rank: dict[tuple[str, int | None], int] = {}
        self.stale_topics: set[str] = set()  # those that say that the readings are only repeats
        self.oldest_age_s = 0.0  # of the readings that were used, by the monitor's own word

    @property
    def topics(self) -> Sequence[str]:
        others = self._age_topic, self._offline_topic, self._parallel_topic
        return list(dict.fromkeys([*self._routes, *filter(None, others)]))

    def connected(self, now_s: float) -> Sequence[Publish]:
        self._joiner.forget()
        return self._requests.all(now_s)

    def tick(self, now_s: float) -> Sequence[Publish]:
        return self._requests.due(now_s)

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> Sequence[Frame]:
        if retained:  # it may be of any age
            return []
        if topic == self._parallel_topic and not self._warned:
            self._warned = True  # only once: the owner may have allowed for it in the capacity
            raise Rejection("shared_current", SHARED_CURRENT)
        if topic in (self._age_topic, self._offline_topic):
            self._note_staleness(topic, values.decode(payload))
        carried = self._routes.get(topic)
        if carried is None or self.stale_topics:
            return []
        if carried and not (carried := [r for r in carried if r.rank <= self._rank_in_use(r)]):
            return []
        try:
            document = values.decode(payload) if carried else None
            readings = [(r, self._fit(r, x)) for r in carried if (x := r.read(document)) is not None]
        except Rejection:
            self._end_holds(carried)
            raise
        frames = self._joiner.arrive(now_s)
        for route, reading in readings:
            self._best_rank[route.name, route.cell] = route.rank
            if route.name != "current":
                self._hand_over(route, reading)
        for route, reading in readings:  # last, so that the frame holds the rest of its message
            if route.name == "current":
                frames += self._joiner.current(float(reading[0]))
        return frames

    def _note_staleness(self, topic: str, value: object) -> None:
        if self._offline and topic == self._offline_topic:
            stale = str(value).lower() == self._offline.payload.lower()
        else:
            age_s = values.number(value)
            stale = not age_s <= MAX_DATA_AGE_S
            self.oldest_age_s = max(self.oldest_age_s, 0.0 if stale else age_s)
        if stale:
            self.stale_topics.add(topic)
            self._joiner.forget()
        else:
            self.stale_topics.discard(topic)

    def _rank_in_use(self, route: Route) -> int:
        """A later alternative may be another sensor, such as the whole bank's, so the two are never mixed."""
        return self._best_rank.get((route.name, route.cell), route.rank)

    def _fit(self, route: Route, reading: Floats) -> Floats:
        if route.cell is not None or route.name == "current" or reading.size == self._cells:
            return reading
        known = reading[np.isfinite(reading)]
        if not known.size:
            return np.array([math.nan])
        if route.name == "temperature":  # a few sensors for many cells: the middle one stands for all
            return np.sort(known)[[known.size // 2]]
        if route.name == "balancing" and reading.size == 1:
            return reading
        raise Rejection("wrong_length", f"{reading.size} values of {route.name} for {self._cells} cells")

    def _hand_over(self, route: Route, reading: Floats) -> None:
        cells = slice(None) if route.cell is None else route.cell
        getattr(self._joiner, route.name)(cells, reading if reading.size > 1 else float(reading[0]))

    def _end_holds(self, carried: list[Route]) -> None:
        """An unreadable message may have been a change, so the value before it no longer stands."""
        for route in carried:
            if route.signal.hold_s and route.name == "voltage":
                self._hand_over(route, np.array([math.nan]))
            elif route.signal.hold_s and route.name == "current":
                self._joiner.doubt_current()
