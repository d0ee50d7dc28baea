"""The Prometheus page.

The packs' series are written as text a pack at a time: the client library takes a third of a second over
a large fleet, and the event loop must not stop for that long.
"""

import asyncio
import functools
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version
from typing import TypeAlias, get_args

import numpy as np
from prometheus_client import ProcessCollector, disable_created_metrics, generate_latest

from relaxtrack.control.cells import PHASES
from relaxtrack.control.events import PackState
from relaxtrack.estimation.types import COMPARED, Belief, Level
from relaxtrack.runtime.context import Context
from relaxtrack.runtime.event_log import NOT_RESUMED
from relaxtrack.runtime.orphans import Orphan
from relaxtrack.runtime.pack import Pack
from relaxtrack.runtime.scheduling import TURN_S
from relaxtrack.runtime.session import Session
from relaxtrack.wire.payloads import state_payload
from relaxtrack.wire.wording import explain_status, explain_waiting

Point: TypeAlias = tuple[str, str, float | None]  # the name, further labels and the value

_CELLS_AT_ONCE, _SLICE_S = 1000, TURN_S / 2  # a slice comes on top of the packs' turn
_PHASE_CODES = {phase: code for code, phase in enumerate(PHASES)}

GAUGES = {
    "cell_soc": "State of charge, as a fraction.",
    "cell_soc_std": "Standard deviation of the state of charge.",
    "cell_soh": "Capacity over a new cell's.",
    "cell_soh_std": "Standard deviation of the state of health.",
    "cell_soh_vs_pack": "State of health less the median cell's.",
    "cell_soh_vs_pack_std": "Standard deviation of the health against the pack.",
    "cell_self_discharge_per_day": "State of charge lost in a day, beyond the median cell's.",
    "cell_self_discharge_per_day_std": "Standard deviation of the self-discharge.",
    "cell_resistance_ohms": "Resistance.",
    "cell_voltage_volts": "The latest believed reading.",
    "cell_phase": ", ".join(f"{code} {phase}" for phase, code in _PHASE_CODES.items()),
    "cell_fault": "1 while the cell has this fault.",
    "pack_owner": "1 if this instance serves the pack, 0 if it stands by.",
    "pack_info": "How the pack is configured.",
    "pack_cells": "Configured cells.",
    "pack_phase": "1 for the pack's present phase.",
    "pack_waiting": "1 for the reason why no pause is being asked for.",
    "pack_enabled": "0 after the control action disable.",
    "pack_current_amperes": "Charging is positive.",
    "pack_soc": "Charge held, as a fraction of the usable capacity.",
    "pack_soh": "Usable capacity over a new cell's.",
    "pack_soh_min": "The weakest cell's state of health.",
    "pack_soh_mean": "Mean state of health of the cells with a figure.",
    "pack_weakest_cell": "The weakest cell's number.",
    "pack_weakest_cell_soh_std": "Standard deviation of the weakest cell's state of health.",
    "pack_weakest_cell_soh_vs_pack": "The weakest cell's state of health less the median cell's.",
    "pack_weakest_cell_soh_vs_pack_std": "Standard deviation of the weakest cell's health against the pack.",
    "pack_self_discharge_per_day_max": "The highest self-discharge of any cell.",
    "pack_verdict_info": "1, with the pack's state in a few words.",
    "pack_waiting_info": "1, with a sentence on why no pause is being asked for.",
    "pack_cells_by_status": "Cells with this status, with a sentence on it.",
    "pack_findings": "How many findings are at this level.",
    "pack_finding": "1 while this finding stands.",
    "pack_finding_info": "1, with a finding's words.",
    "pack_next_step_info": "1, with the words of what would narrow the error bars most.",
    "pack_limiting_cell": "The number of the first cell to run empty.",
    "pack_cells_below_range": "Cells too far gone to be given a figure.",
    "pack_health_outliers": "Cells far weaker than the rest.",
    "pack_resistance_outliers": "Cells with far more resistance than the rest.",
    "pack_changed_cells": "Cells that seem to have been replaced, or to be failing suddenly.",
    "pack_usable_capacity_ah": "From the first cell empty to the first cell full.",
    "pack_balancing_gain_ah": "The capacity that balancing would win back.",
    "pack_imbalance_soc": "Highest state of charge less lowest.",
    "pack_fault": "1 while this fault is active.",
    "pack_paused": "1 from a pause until the charger is known to be released.",
    "pack_charger_not_resumed": "1 while a stop of ours may still stand, two minutes after its resume.",
    "pack_last_frame_age_seconds": "Time since the last reading, or since the start.",
    "pack_estimate_age_seconds": "Sender's time since the last good estimate.",
    "pack_estimate_due": "1 if there is no estimate, it is too old, or one was asked for.",
    "pack_queued_messages": "Messages waiting for the pack's task.",
    "store_ok": "0 while the pack's store cannot be written.",
    "outbox_estimates": "Estimates that the broker has not confirmed.",
    "recording_ok": "0 while the recording cannot be written.",
    "build_info": "The running version.",
    "broker_connected": "1 while connected.",
    "cells_not_exported": "Cells left out by metrics.max_cells.",
}
# Each with the name of its label, and the values that are shown from the start.
COUNTERS = {
    "messages": ("Messages received.", "", ()),
    "frames": ("Readings of the whole pack given to the engine.", "", ()),
    "messages_rejected": ("Messages and frames not used.", "reason", ("bad_json",)),
    "pauses": ("Pauses that ended.", "outcome", ("completed",)),
    "commands": ("Commands sent to the charger.", "action", ("pause", "resume")),
    "estimates": (
        "Estimates, by whether all, some or no cells got a figure, or the fit failed.",
        "outcome",
        ("ok",),
    ),
    "cell_estimates": ("Cells in estimates.", "status", ("ok",)),
    "faults": ("Faults raised.", "reason", ()),
    "pack_errors": ("Internal errors after which the pack was restarted.", "", ("",)),
    "store_errors": ("Faults of the pack's store.", "reason", ("write_failed", "damaged", "changed")),
    "outbox_dropped": ("Estimates not published because the outbox was full.", "", ("",)),
    "recording_dropped": ("Frames not recorded.", "", ()),
    "broker_connections": ("Connections made.", "", ()),
    "broker_errors": ("Failures of the link to the broker.", "reason", ()),
}
_FROM_THE_START = {(name, value): 0 for name, (*_, values) in COUNTERS.items() for value in values}
_HEADS = {
    name: f"# HELP relaxtrack_{name} {text}\n# TYPE relaxtrack_{name} gauge\n"
    for name, text in GAUGES.items()
}
_HEADS |= {
    f"{name}_total": f"# HELP relaxtrack_{name}_total {text}\n# TYPE relaxtrack_{name}_total counter\n"
    for name, (text, *_) in COUNTERS.items()
}
_SUMMARY = ("soc", "soh", "soh_min", "soh_mean", "weakest_cell", "limiting_cell", "imbalance_soc")
_SUMMARY_AH = ("usable_capacity_ah", "balancing_gain_ah")


class Metrics:
    def __init__(
        self, context: Context, packs: Sequence[Pack], session: Session, orphans: Callable[[], list[Orphan]]
    ) -> None:
        self._context, self._packs, self._session, self._orphans = context, packs, session, orphans
        self._version = version("relaxtrack")
        disable_created_metrics()  # type: ignore[no-untyped-call]
        ProcessCollector(namespace="relaxtrack", registry=context.registry)

    async def render(self) -> bytes:
        lines: defaultdict[str, bytearray] = defaultdict(bytearray)
        turn_ends_s = time.perf_counter() + _SLICE_S
        for _ in self._write(lines):
            if time.perf_counter() > turn_ends_s:
                await asyncio.sleep(0)
                turn_ends_s = time.perf_counter() + _SLICE_S
        page = [part for name, head in _HEADS.items() if lines[name] for part in (head.encode(), lines[name])]
        # The process's figures are read from files, and each read would hand Python's lock to a fit.
        return b"".join([*page, await asyncio.to_thread(generate_latest, self._context.registry)])

    def _write(self, lines: defaultdict[str, bytearray]) -> Iterator[None]:
        """Yields wherever the event loop may have a turn."""
        room, left_out = self._context.config.metrics.max_cells, 0
        alarms = {orphan.pack_id: True for orphan in self._orphans() if orphan.alarmed}
        for pack in self._packs:
            alarms.setdefault(pack.config.id, NOT_RESUMED in pack.driver.state.faults)
            label = f'pack="{pack.config.id}"'
            _add(lines, label, self._pack_points(pack))
            if pack.owned and pack.config.cells <= room:
                room -= pack.config.cells
                yield from _add_cells(lines, label, pack.driver.state)
            elif pack.owned:
                left_out += pack.config.cells
            yield
        for pack_id, alarmed in alarms.items():
            _add(lines, f'pack="{pack_id}"', [("pack_charger_not_resumed", "", alarmed)])
        _add(lines, "", self._service_points(left_out))

    def _service_points(self, left_out: int) -> Iterator[Point]:
        yield "build_info", _labels(version=self._version), 1
        yield "broker_connected", "", self._session.connected
        yield "cells_not_exported", "", left_out
        yield "broker_connections_total", "", self._session.connections
        for reason, count in self._session.errors.items():
            yield "broker_errors_total", _labels(reason=reason), count

    def _pack_points(self, pack: Pack) -> Iterator[Point]:
        driver = pack.driver
        yield "pack_owner", "", pack.owned
        yield "store_ok", "", driver.store.ok
        yield "messages_total", "", pack.inbox.received
        yield "frames_total", "", driver.frames
        for (name, value), count in {**_FROM_THE_START, **pack.log.counts}.items():
            yield f"{name}_total", _labels(**{COUNTERS[name][1]: value}) if value else "", count
        if pack.recorder:
            yield "recording_ok", "", not pack.recorder.failing
            yield "recording_dropped_total", "", pack.recorder.dropped
        if pack.owned:
            config = pack.config
            presets = {"source": config.source.preset, "charger": config.charger.preset}
            yield "pack_info", _labels(method=config.method, profile=pack.profile.name, **presets), 1
            yield "pack_cells", "", config.cells
            yield "pack_paused", "", driver.pause.open
            yield "pack_last_frame_age_seconds", "", self._context.steady() - driver.last_frame_s
            yield "pack_queued_messages", "", len(pack.inbox)
            yield "outbox_estimates", "", len(driver.store.outbox)
            yield from _state_points(driver.state)


def _state_points(state: PackState) -> Iterator[Point]:
    summary = state.summary
    yield "pack_phase", _labels(phase=state.phase), 1
    yield "pack_enabled", "", state.enabled
    yield "pack_current_amperes", "", state.current_a
    yield "pack_estimate_age_seconds", "", state.estimate_age_s
    yield "pack_estimate_due", "", state.estimate_due
    if state.waiting_for:
        yield "pack_waiting", _labels(reason=state.waiting_for), 1
        yield (
            "pack_waiting_info",
            _labels(reason=state.waiting_for, text=explain_waiting(state.waiting_for)),
            1,
        )
    for status, cells in Counter(state.belief.status).items():
        yield "pack_cells_by_status", _labels(status=status, text=explain_status(status)), cells
    payload = state_payload(state)
    yield "pack_verdict_info", _labels(**payload["verdict"]), 1
    if payload["next_step"]:
        yield "pack_next_step_info", _labels(text=payload["next_step"]), 1
    for reason in dict.fromkeys(state.faults):
        yield "pack_fault", _labels(reason=reason), 1
    for name in (*_SUMMARY, *_SUMMARY_AH):
        yield f"pack_{name}", "", getattr(summary, name)
    if summary.weakest_cell:
        for name in ("soh_std", "soh_vs_pack", "soh_vs_pack_std"):
            yield f"pack_weakest_cell_{name}", "", getattr(state.belief, name)[summary.weakest_cell - 1]
    yield "pack_self_discharge_per_day_max", "", np.fmax.reduce(state.belief.self_discharge_per_day)
    yield from _finding_points(state.belief)
    yield "pack_cells_below_range", "", state.belief.status.count("below_range")
    yield "pack_changed_cells", "", len(summary.changed_cells)
    yield "pack_health_outliers", "", len(summary.health_outliers)
    yield "pack_resistance_outliers", "", len(summary.resistance_outliers)


def _finding_points(belief: Belief) -> Iterator[Point]:
    """The words have series of their own: their figures move, and an alert must not begin anew each time."""
    for level in get_args(Level):
        yield "pack_findings", _labels(level=level), sum(each.level == level for each in belief.findings)
    texts: defaultdict[str, list[str]] = defaultdict(list)
    for each in belief.findings:
        cells = ",".join(map(str, each.cells))
        texts[_labels(kind=each.kind, level=each.level, cells=cells)].append(each.text)
    for labels, sentences in texts.items():
        yield "pack_finding", labels, 1
        yield "pack_finding_info", f"{labels},{_labels(text=' '.join(sentences))}", 1


def _add(lines: defaultdict[str, bytearray], label: str, points: Iterable[Point]) -> None:
    for name, more, value in points:
        if value is not None and math.isfinite(value):
            labels = f"{label},{more}" if label and more else label or more
            series = f"relaxtrack_{name}{{{labels}}}" if labels else f"relaxtrack_{name}"
            lines[name].extend(f"{series} {float(value):.15g}\n".encode(errors="replace"))


def _add_cells(lines: defaultdict[str, bytearray], label: str, state: PackState) -> Iterator[None]:
    belief = state.belief
    columns = {
        "cell_soc": belief.soc.tolist(),
        "cell_soc_std": belief.soc_std.tolist(),
        "cell_soh": belief.soh.tolist(),
        "cell_soh_std": belief.soh_std.tolist(),
        **{f"cell_{name}": getattr(belief, name).tolist() for name in COMPARED},
        "cell_resistance_ohms": belief.resistance_ohm.tolist(),
        "cell_voltage_volts": state.voltages_v.tolist(),
        "cell_phase": [_PHASE_CODES[phase] for phase in state.cell_phases],
    }
    for name, values in columns.items():
        head = f'relaxtrack_{name}{{{label},cell="'
        for start in range(0, len(values), _CELLS_AT_ONCE):
            some = enumerate(values[start : start + _CELLS_AT_ONCE], start + 1)
            text = [f'{head}{n}"}} {value:.6g}\n' for n, value in some if math.isfinite(value)]
            lines[name].extend("".join(text).encode())
            yield
    faults = enumerate(state.cell_faults, 1)
    _add(lines, label, (("cell_fault", _labels(cell=str(n), reason=why), 1) for n, why in faults if why))


@functools.lru_cache(maxsize=4096)
def _labels(**values: str) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})
    return ",".join(f'{name}="{value.translate(escapes)}"' for name, value in values.items())
