"""The JSON that the service publishes. What is not known is null."""

import math
from dataclasses import fields
from typing import Any

import numpy as np
from pydantic_core import to_json as _dump

from relaxtrack.control.events import Frame, PackState
from relaxtrack.estimation.summary import PackSummary
from relaxtrack.estimation.types import COMPARED, Estimate, Floats, RestCurve, to_json
from relaxtrack.wire.wording import explain_waiting, verdict, word_next_step

_PLACES = 6
_OHM_PLACES = 9
_HEALTH = ("soh", "soh_std", *COMPARED)
_SUMMARY_FIELDS = tuple(field.name for field in fields(PackSummary))


def encode(payload: Any) -> bytes:
    return _dump(payload, inf_nan_mode="null")


def estimate_payload(estimate: Estimate) -> dict[str, Any]:
    return {
        "time_s": _number(estimate.time_s),
        "method": estimate.method,
        "trigger": estimate.trigger,
        "cells": {
            "soc": _rounded(estimate.soc),
            "soh": _rounded(estimate.soh),
            "soc_std": _rounded(estimate.soc_std),
            "soh_std": _rounded(estimate.soh_std),
            "capacity_ah": _rounded(estimate.capacity_ah),
            "ocv_v": _rounded(estimate.ocv_v),
            "r1_ohm": _rounded(estimate.r1_ohm, _OHM_PLACES),
            "r2_ohm": _rounded(estimate.r2_ohm, _OHM_PLACES),
            "tau_s": _rounded(estimate.tau_s),
            "status": list(estimate.status),
        },
    }


def rest_payload(rest: RestCurve) -> dict[str, Any]:
    return {field.name: _rounded(getattr(rest, field.name)) for field in fields(rest)}


def state_payload(state: PackState) -> dict[str, Any]:
    belief, payload = state.belief, _moving(state)
    payload["cells"] |= {
        "phase": list(state.cell_phases),
        **{name: _rounded(getattr(belief, name)) for name in _HEALTH},
        "resistance_ohm": _rounded(belief.resistance_ohm, _OHM_PLACES),
        "status": list(belief.status),
        "fault": list(state.cell_faults),
    }
    payload["findings"] = [
        {"kind": f.kind, "level": f.level, "cells": list(f.cells), "text": f.text} for f in belief.findings
    ]
    judged = verdict(payload | {"next_step": belief.next_step})
    return payload | {
        "verdict": judged._asdict(),
        "next_step": word_next_step(belief.next_step, judged.level),
    }


def _moving(state: PackState) -> dict[str, Any]:
    """The part of a state payload that any reading may change."""
    belief, summary = state.belief, state.summary
    soc, soc_std, voltage_v = _rounded(np.array([belief.soc, belief.soc_std, state.voltages_v]))
    return {
        "time_s": _number(state.time_s),
        "phase": state.phase,
        "enabled": state.enabled,
        "current_a": _number(state.current_a),
        "current_offset_a": _plain(belief.current_offset_a),
        "waiting_for": state.waiting_for,
        "waiting_text": state.waiting_for and explain_waiting(state.waiting_for),
        "faults": list(state.faults),
        "estimate_age_s": _plain(state.estimate_age_s),
        "estimate_due": state.estimate_due,
        "summary": {name: _plain(getattr(summary, name)) for name in _SUMMARY_FIELDS},
        "cells": {"soc": soc, "soc_std": soc_std, "voltage_v": voltage_v},
    }


def cell_state_payloads(state: dict[str, Any]) -> list[dict[str, Any]]:
    """Each cell's part of a state payload."""
    columns = state["cells"]
    return [
        {"time_s": state["time_s"], **dict(zip(columns, row, strict=True))}
        for row in zip(*columns.values(), strict=True)
    ]


def telemetry_payload(frame: Frame) -> dict[str, Any]:
    """A frame as the native message, to the last digit."""
    payload = {
        "time_s": _number(frame.time_s),
        "current_a": _number(frame.current_a),
        "voltages_v": to_json(frame.voltages_v),
    }
    if frame.temperatures_c is not None:
        payload["temperatures_c"] = to_json(frame.temperatures_c)
    if frame.ages_s is not None:
        payload["ages_s"] = to_json(frame.ages_s)
    if frame.balancing is not None:
        payload["balancing"] = frame.balancing.tolist()
    return payload


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _rounded(values: Floats, places: int = _PLACES) -> Any:
    with np.errstate(over="ignore", invalid="ignore"):
        return to_json(values.round(places))


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        # As the arrays are rounded, which is several times quicker than `round` to so many places.
        return round(value * 10**_PLACES) / 10**_PLACES if abs(value) < 1e9 else _number(value)
    return list(value) if isinstance(value, tuple) else value
