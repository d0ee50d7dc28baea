"""The one table of faults, and the board that debounces them."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, TypeVar

import numpy as np

from relaxtrack.control.events import Event, FaultChanged
from relaxtrack.estimation.types import COMPARED, Belief, Bools, Estimate

ESTIMATED = ("soc", "soh", "soc_std", "soh_std", "capacity_ah", "ocv_v", "r1_ohm", "r2_ohm", "tau_s")
BELIEVED = ("soc", "soh", "soc_std", "soh_std", "resistance_ohm", *COMPARED)

Figures = TypeVar("Figures", Estimate, Belief)
LATCHED = math.inf  # stays until its cause is seen to have gone


class Effect(StrEnum):
    """What a fault does while it is raised. A suspect reading is withheld at once, raised or not."""

    REPORT = "reported"
    CELL = "cell not estimated"
    BAR = "no pause"
    DISTRUST = "no pause, no estimate"


@dataclass(frozen=True, slots=True)
class Rule:
    sightings: int  # to raise it, with no quiet spell of clear_s between them
    clear_s: float
    effect: Effect
    meaning: str
    advice: str


# fmt: off
FAULTS: dict[str, Rule] = {
    "voltage_invalid": Rule(1, 130, Effect.CELL,
        "Eight readings in a row are outside 0.5-4.9 V, such as 0, 7.0 or 65535.",
        "Check the cell's channel and its sense wire."),
    "voltage_spike": Rule(1, 130, Effect.REPORT,
        "A reading leapt with no cause, or was invalid, and came back.",
        "If it recurs, look for a loose contact or interference."),
    "voltage_shifted": Rule(1, 70, Effect.CELL,
        "A reading stepped away from the other cells' and stayed there, as under unflagged balancing.",
        "Supply the balancing flags, or check the sense wire."),
    "voltage_frozen": Rule(1, 70, Effect.CELL,
        "A reading stayed the same while charge flowed or the current stepped.",
        "Check the link between the monitor and the cell."),
    "sense_wire": Rule(1, 130, Effect.CELL,
        "Two neighbours read high and low by the same amount.",
        "Check the sense wire that they share: it is open or misplaced."),
    "cell_missing": Rule(1, 10, Effect.CELL,
        "A cell has had no reading for 200 s, or three periods if that is longer.",
        "Check the cell's channel, the name of its reading, and the cell count."),
    "balancing": Rule(1, 70, Effect.REPORT,
        "The monitor says that a cell is being balanced, so its readings are withheld.",
        "Nothing, unless it never stops."),
    "no_cell_data": Rule(1, 10, Effect.BAR,
        "The current arrives but no cell voltage does.",
        "Turn on cell data in the monitor, and check the names of its readings."),
    "cell_count": Rule(1, 130, Effect.BAR,
        "The number of voltages is not the configured number of cells.",
        "Correct `cells`, or the sender."),
    "voltage_units": Rule(3, 130, Effect.BAR,
        "The voltages look like millivolts or another multiple of volts.",
        "Correct the voltage scale."),
    "cell_overvoltage": Rule(3, 130, Effect.BAR,
        "A cell is above `max_cell_v`.",
        "Check the charger and the protection BMS now."),
    "cell_undervoltage": Rule(3, 130, Effect.BAR,
        "A cell is below `min_cell_v`.",
        "Check the load cut-off and the cell."),
    "over_temperature": Rule(1, 130, Effect.BAR,
        "A temperature is above `max_temperature_c`.",
        "Check the pack now, then the sensor and its unit."),
    "under_temperature": Rule(1, 130, Effect.BAR,
        "A temperature is below `min_temperature_c`.",
        "Do not charge until the pack is warmer."),
    "temperature_invalid": Rule(3, 130, Effect.REPORT,
        "A temperature is impossible, or there is neither one per pack nor one per cell.",
        "Check the sensor and its unit."),
    "current_missing": Rule(1, 30, Effect.BAR,
        "Voltages arrive but the current does not.",
        "Check the current sensor, and the name of its reading."),
    "current_invalid": Rule(1, 130, Effect.BAR,
        "The current is beyond 20 C: a sentinel, milliamps, or a capacity set far too low.",
        "Correct the current's scale or `capacity_ah`."),
    "current_glitch": Rule(1, 130, Effect.REPORT,
        "The current dropped to zero or leapt for one sample, and the voltages did not follow.",
        "Nothing, unless it is frequent."),
    "current_sign": Rule(1, LATCHED, Effect.DISTRUST,
        "The voltages keep moving against the current.",
        "Invert the current: charging is positive."),
    "current_scale": Rule(1, LATCHED, Effect.DISTRUST,
        "Twice the capacity has flowed in one direction.",
        "Correct the current's scale or `capacity_ah`."),
    "current_offset": Rule(1, LATCHED, Effect.REPORT,
        "A small current is reported for hours and the voltages do not follow. It is taken for a rest.",
        "Zero the current sensor."),
    "clock_stuck": Rule(1, 130, Effect.BAR,
        "Frames keep arriving under one timestamp.",
        "Fix the clock that stamps them. A live monitor may leave `time_s` out."),
    "telemetry_silent": Rule(1, LATCHED, Effect.BAR,
        "The readings have stopped: none for `silence_s`, or 2.5 usual intervals if that is longer.",
        "Check the monitor and its link to the broker."),
    "pause_ignored": Rule(1, LATCHED, Effect.REPORT,
        "The current did not stop within `stop_timeout_s` of a pause.",
        "Check the charger's topic, and whether a second charger feeds the pack."),
    "charger_not_resumed": Rule(1, LATCHED, Effect.BAR,
        "Two minutes after a resume, the charger's switch and the current do not show it running.",
        "Check the charger and switch it on. If it is meant to be off, send `abort`."),
    "resume_current_low": Rule(1, LATCHED, Effect.REPORT,
        "The charge came back at less than half of its current before the pause.",
        "Check whether a low limit has stuck in the charger."),
}
# fmt: on


class _Watch:
    """One reason's debounce, over the cells or for the pack as a whole."""

    def __init__(self, size: int, by_cell: bool) -> None:
        self.by_cell = by_cell
        self.sightings = np.zeros(size, dtype=np.int64)
        self.seen_s = np.zeros(size)
        self.expires_s = 0.0  # of the oldest sighting
        self.raised = np.zeros(size, dtype=np.bool_)
        # The cells, as bytes, while it is raised on all that were sighted. Seeing them again only renews it.
        self.lasting: bytes | None = None
        self.repeated_s: float | None = None  # the latest such sighting, which seen_s does not have yet

    def catch_up(self) -> None:
        if self.repeated_s is not None:
            self.seen_s[self.raised] = self.repeated_s
        self.lasting = self.repeated_s = None


class FaultBoard:
    def __init__(self, cells: int) -> None:
        self.now_s = 0.0
        self.period_s = 0.0  # of the frames: a fault must outlast the wait for its next sighting
        self.review_s = math.inf  # until this time no fault is raised or cleared
        self.active: tuple[str, ...] = ()  # in the table's order
        self.bar: str | None = None  # the first active reason that forbids a pause
        self.distrusted = False
        self.lost_cells = np.zeros(cells, dtype=np.bool_)
        self.lost: Bools | None = None  # the same, if there are any
        self.cell_reasons: tuple[str | None, ...] = (None,) * cells
        self._watches: dict[str, _Watch] = {}
        self._touched: set[str] = set()
        self._changed = False  # since the fields above were brought up to date

    def see(self, reason: str, cells: Bools | None = None) -> None:
        """Note one sighting, on these cells or on the whole pack."""
        watch = self._watches.get(reason)
        if watch is not None and watch.lasting == (b"\1" if cells is None else cells.tobytes()):
            watch.repeated_s, watch.expires_s = self.now_s, self.now_s + self._clear_s(reason)
            if not self._touched:
                self._plan_review()
            return
        if cells is not None and not np.count_nonzero(cells):
            return
        if watch is None:
            watch = self._watches[reason] = _Watch(1 if cells is None else cells.size, cells is not None)
        watch.catch_up()
        where = True if cells is None or not watch.by_cell else cells
        watch.sightings += where
        np.copyto(watch.seen_s, self.now_s, where=where)
        self._touch(reason)

    def clear(self, reason: str) -> None:
        if (watch := self._watches.get(reason)) is not None:
            watch.catch_up()
            watch.sightings[:] = 0
            self._touch(reason)

    def hold(self, reason: str, raised: bool) -> bool:
        """For a fault that lasts exactly as long as its cause. Returns whether that is a change."""
        if changed := raised != (reason in self.active):
            (self.see if raised else self.clear)(reason)
        return changed

    def review(self, events: list[Event]) -> bool:
        """Raise and clear what is due. Returns whether anything changed."""
        if self.now_s > self.review_s:
            self.look(events)
        if changed := self._changed:
            self._summarize()
        return changed

    def look(self, events: list[Event]) -> bool:
        """The first half of a review: its events, with no effect yet. Returns whether any will have one."""
        grave = False
        for reason, watch in list(self._watches.items()):
            if reason not in self._touched and self.now_s <= watch.expires_s:
                continue
            rule, clear_s = FAULTS[reason], self._clear_s(reason)
            watch.catch_up()
            watch.sightings[watch.seen_s < self.now_s - clear_s] = 0
            raised, sighted = watch.sightings >= rule.sightings, watch.sightings > 0
            if raised.tobytes() != watch.raised.tobytes():
                self._announce(reason, watch, raised, events)
                self._changed, grave = True, grave or rule.effect is not Effect.REPORT
            if np.count_nonzero(sighted):
                watch.expires_s = min(watch.seen_s[sighted].tolist()) + clear_s
                watch.lasting = raised.tobytes() if raised.tobytes() == sighted.tobytes() else None
            else:
                del self._watches[reason]
        self._touched.clear()
        self._plan_review()
        return grave

    def _clear_s(self, reason: str) -> float:
        return max(FAULTS[reason].clear_s, 1.5 * self.period_s)

    def _touch(self, reason: str) -> None:
        self._touched.add(reason)
        self.review_s = -math.inf

    def _plan_review(self) -> None:
        self.review_s = math.inf
        for watch in self._watches.values():
            self.review_s = min(self.review_s, watch.expires_s)

    def censor(self, figures: Figures, lost: Bools | None) -> Figures:
        """A cell that is not believed gives its fault in place of numbers."""
        if lost is None:
            return figures
        names = ESTIMATED if isinstance(figures, Estimate) else BELIEVED
        table = np.where(lost, np.nan, [getattr(figures, name) for name in names])
        numbers: dict[str, Any] = dict(zip(names, table, strict=True))
        status = list(figures.status)
        for cell in np.flatnonzero(lost).tolist():
            status[cell] = self.cell_reasons[cell] or status[cell]
        return replace(figures, status=tuple(status), **numbers)

    @staticmethod
    def _announce(reason: str, watch: _Watch, raised: Bools, events: list[Event]) -> None:
        """While a fault is active, its event lists every cell that has it; at its end, the last ones."""
        active = bool(raised.any())
        cells = np.flatnonzero(raised if active else watch.raised) + 1
        events.append(FaultChanged(reason, active, tuple(cells.tolist()) if watch.by_cell else ()))
        watch.raised = raised

    def _summarize(self) -> None:
        self.active = tuple(r for r in FAULTS if r in self._watches and self._watches[r].raised.any())
        effects = {reason: FAULTS[reason].effect for reason in self.active}
        self.bar = next((r for r, e in effects.items() if e in (Effect.BAR, Effect.DISTRUST)), None)
        self.distrusted = Effect.DISTRUST in effects.values()
        self.lost_cells = np.zeros_like(self.lost_cells)
        reasons = np.full(self.lost_cells.size, None, dtype=object)
        gravity = (Effect.CELL, Effect.BAR, Effect.DISTRUST, Effect.REPORT)
        for reason in sorted(effects, key=lambda r: -gravity.index(effects[r])):
            watch = self._watches[reason]
            if watch.by_cell:
                reasons[watch.raised] = reason
                if effects[reason] is Effect.CELL:
                    self.lost_cells |= watch.raised
        self.cell_reasons, self._changed = tuple(reasons.tolist()), False
        self.lost = self.lost_cells if self.lost_cells.any() else None
