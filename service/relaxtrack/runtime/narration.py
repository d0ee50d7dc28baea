"""The log lines and counts for what an engine reports."""

import logging
from collections import Counter

import numpy as np

from relaxtrack.control import events
from relaxtrack.control.faults import FAULTS
from relaxtrack.estimation.types import OK, Estimate
from relaxtrack.runtime.context import PackLog

NOT_RESUMED = "charger_not_resumed"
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
        rule = FAULTS[fault.reason]
        log.log(level, "fault%s: %s. %s %s", where, fault.reason, rule.meaning, rule.advice)
    else:
        log.info("fault cleared%s: %s", where, fault.reason)


def _narrate_estimate(estimate: Estimate, log: PackLog) -> None:
    statuses = Counter(estimate.status)
    for status, cells in statuses.items():
        log.count("cell_estimates", status, cells)
    good = statuses.pop(OK, 0)
    log.count("estimates", "refused" if not good else "partial" if statuses else OK)
    parts = [f"{cells} {status}" for status, cells in statuses.items()]
    if np.isfinite(estimate.soh).any():
        weakest = int(np.nanargmin(estimate.soh))
        health = f"{100 * estimate.soh[weakest]:.1f} +/- {100 * estimate.soh_std[weakest]:.1f} %"
        parts.insert(0, f"{good} ok, the weakest being cell {weakest + 1} at SOH {health}")
    level = logging.DEBUG if estimate.trigger == "progress" else logging.INFO
    log.log(level, "estimate (%s, at %s) of cells: %s", estimate.method, estimate.trigger, "; ".join(parts))
