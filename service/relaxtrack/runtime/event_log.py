"""The log lines and counts for what an engine reports."""

import logging
from collections import Counter
from collections.abc import Callable

import numpy as np

from relaxtrack.control import events
from relaxtrack.estimation.types import OK, Belief, Estimate, Kind, Level
from relaxtrack.runtime.context import PackLog
from relaxtrack.wire.wording import WAITS, explain_fault, explain_status, headline, percent

NOT_RESUMED = "charger_not_resumed"
KEPT_PHASES = 10
NEXT_STEP_EVERY_S = 6 * 3600.0
_ACL_HINT = " (a broker's ACL can drop a command without a word)"


def narrate(event: events.Event, log: PackLog) -> None:
    match event:
        case events.Dropped(reason):
            log.reject(reason)
        case events.PauseEnded(pause_id, outcome):
            log.count("pauses", outcome)
            if outcome == "completed":
                log.info("pause %s completed", pause_id)
            else:
                log.warning(
                    "pause %s given up: %s%s", pause_id, outcome, _ACL_HINT * (outcome == "not_obeyed")
                )
        case events.CurrentStopped(_, delay_s):
            log.info("the current stopped %.1f s after the pause", delay_s)
        case events.Estimated(estimate):
            _narrate_estimate(estimate, log)
        case events.FaultChanged():
            _narrate_fault(event, log)


def _narrate_fault(fault: events.FaultChanged, log: PackLog) -> None:
    if fault.active:
        log.count("faults", fault.reason)
    if not log.is_news(f"{fault.reason} {fault.active}"):
        return
    cells = ", ".join(map(str, fault.cells[:12])) + (" and more" if len(fault.cells) > 12 else "")
    where = f" on cell {cells}" if cells else ""
    if fault.active:
        level = logging.ERROR if fault.reason == NOT_RESUMED else logging.WARNING
        log.log(level, "fault%s: %s. %s", where, fault.reason, explain_fault(fault.reason))
    else:
        log.info("fault cleared%s: %s", where, fault.reason)


def _narrate_estimate(estimate: Estimate, log: PackLog) -> None:
    statuses = Counter(estimate.status)
    for status, cells in statuses.items():
        log.count("cell_estimates", status, cells)
    good = statuses.pop(OK, 0)
    log.count("estimates", "refused" if not good else "partial" if statuses else OK)
    parts = [f"{cells} {status} ({explain_status(status)})" for status, cells in statuses.items()]
    if np.isfinite(estimate.soh).any():
        lowest = int(np.nanargmin(estimate.soh))
        health = percent(estimate.soh[lowest], estimate.soh_std[lowest])
        parts.insert(0, f"{good} ok, the lowest being cell {lowest + 1} at SOH {health} % (95 % interval)")
    # Under solar every cloud makes an estimate, and most of the first ones say only that more must be seen.
    waiting = not good and set(statuses) <= set(WAITS)
    routine = estimate.trigger == "progress" or (waiting and not log.is_news("waiting", NEXT_STEP_EVERY_S))
    level = logging.DEBUG if routine else logging.INFO
    log.log(level, "estimate (%s, at %s) of cells: %s", estimate.method, estimate.trigger, "; ".join(parts))


class StateNarrator:
    """Logs what is new in each state, and remembers the latest phases for the page."""

    def __init__(self, log: PackLog, clock: Callable[[], float]) -> None:
        self._log, self._clock = log, clock
        self.phases: tuple[tuple[float, str], ...] = ()  # with when each began, oldest first
        self._findings: set[tuple[Kind, Level, tuple[int, ...]]] = set()
        self._next_step: str | None = None

    def follow(self, state: events.PackState) -> None:
        log, belief = self._log, state.belief
        if not self.phases or state.phase != self.phases[-1][1]:
            if self.phases and log.is_news(f"phase {state.phase}"):
                log.info("phase: %s", state.phase)
            self.phases = (*self.phases[1 - KEPT_PHASES :], (self._clock(), state.phase))
        if belief.findings or self._findings:
            self._follow_findings(belief)
        if belief.next_step != self._next_step and log.is_news("next step", NEXT_STEP_EVERY_S):
            self._next_step = belief.next_step
            log.info("next step: %s", belief.next_step or "none")

    def _follow_findings(self, belief: Belief) -> None:
        """A finding's figure moves all the time. Only a new kind, level or cell is news."""
        log, cells = self._log, len(belief.soh)
        standing = {(each.kind, each.level, each.cells): each.text for each in belief.findings}
        for (kind, level, named), text in standing.items():
            if (kind, level, named) not in self._findings and log.is_news(f"{kind} {level} {named[:8]}"):
                loudness = logging.WARNING if level == "act" else logging.INFO
                log.log(loudness, "finding (%s): %s. %s", level, headline(kind, named, cells, level), text)
        for kind, level, named in sorted(self._findings - set(standing)):
            goes_on = any(kind == other and (not named or set(named) & set(of)) for other, _, of in standing)
            if not goes_on and log.is_news(f"{kind} gone {named[:8]}"):
                log.info("no longer found: %s", headline(kind, named, cells, level))
        self._findings = set(standing)
