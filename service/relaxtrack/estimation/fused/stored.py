"""The stored form of what a pack has learned. Its keys and the order of its columns are the format.

A fit needs only the remembered readings, so those and the figures on show are all that is kept of one.
"""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from relaxtrack.estimation.fused.capacity_count import CapacityCount
from relaxtrack.estimation.fused.cell_estimates import CellEstimates
from relaxtrack.estimation.fused.count import Cause, Count
from relaxtrack.estimation.fused.estimator_state import EstimatorState, InheritedHealth
from relaxtrack.estimation.fused.migrations import from_version_1, from_version_2
from relaxtrack.estimation.fused.observations.inputs import RESPONSE_COLS, TOTALS, Meter
from relaxtrack.estimation.fused.observations.points import Points
from relaxtrack.estimation.types import COMPARED, Belief, Finding, Floats, from_json, to_json

VERSION = 3  # version 1 had no number of its own
BELIEF = ("soc", "soc_std", "soh", "soh_std", "resistance_ohm", *COMPARED)
ESTIMATES = ("bled_h", "soh", "soh_var", "cross", "leak_per_day", "bled_c")

Json = dict[str, Any]


def store(state: EstimatorState, meter: Meter) -> Json:
    belief, points = state.estimates.belief, state.memory.points()
    return {
        "version": VERSION,
        "meter": _fields(meter),
        "points": [
            {
                "totals": _pack(points.inputs[:, :TOTALS], "<f8"),
                "inputs": _pack(points.inputs[:, TOTALS:], "<f4"),
                **{
                    name: _pack(getattr(points, name), "<f4") for name in ("voltages_v", "readings", "bled_h")
                },
            }
        ],
        "bled_h": to_json(state.memory.bled_h),
        "belief": {
            **_arrays(belief, (*BELIEF, "current_offset_a")),
            "status": list(belief.status),
            "changed_cells": list(belief.changed_cells),
            "findings": [[f.kind, f.level, list(f.cells), f.text] for f in belief.findings],
            "next_step": belief.next_step,
        },
        "estimates": _arrays(state.estimates, ("totals", *ESTIMATES)),
        "count": state.count and _fields(state.count),
        "capacity_count": _fields(state.capacity_count),
        "inherited": state.inherited and _fields(state.inherited),
        **_arrays(state, ("pause_c", "warmth_k", "pack_change")),
    }


def restore(state: EstimatorState, stored: Mapping[str, Any]) -> Meter:
    """Into a blank state. ValueError, KeyError or TypeError if it does not fit."""
    cells = len(state.warmth_k)
    if "version" not in stored:
        stored = from_version_1(stored, state.candidates[0].type.model, state.capacity_ah)
    elif stored["version"] == 2:
        stored = from_version_2(stored)
    elif stored["version"] != VERSION:
        raise ValueError(
            f"its fused state has version {stored['version']!r}, and this release reads {VERSION}"
        )
    figures = stored["belief"]
    if len(figures["status"]) != cells:
        raise ValueError(f"the stored health is of {len(figures['status'])} cells, not {cells}")
    belief = Belief(
        **_read(figures, BELIEF, cells),
        status=tuple(map(str, figures["status"])),
        current_offset_a=_number(figures["current_offset_a"]),
        changed_cells=tuple(map(int, figures["changed_cells"])),
        findings=tuple(
            Finding(kind, level, tuple(named), str(text)) for kind, level, named, text in figures["findings"]
        ),
        next_step=figures["next_step"],
    )
    totals = from_json(stored["estimates"]["totals"], (TOTALS,))
    state.estimates = CellEstimates(belief, totals, **_read(stored["estimates"], ESTIMATES, cells))
    points = sum((_read_points(part, cells) for part in stored["points"]), Points.none(cells))
    state.memory.restore(points, from_json(stored["bled_h"], (cells,)))
    if (count := stored["count"]) is not None:
        causes, covariance = (
            from_json(count["causes"], (len(Cause),)),
            from_json(count["covariance"], (len(Cause),) * 2),
        )
        state.count = Count(causes, covariance, _number(count["walk_scale"]))
    if (run := stored["capacity_count"]) is not None:
        at, left = (tuple(from_json(run[name], (3,)).tolist()) for name in ("at", "left"))
        state.capacity_count = CapacityCount(
            _number(run["capacity"]), _number(run["ended_s"]), _number(run["side"]), at, left
        )
    if (old := stored["inherited"]) is not None:
        state.inherited = InheritedHealth(
            from_json(old["totals"], (TOTALS,)),
            _number(old["soh"]),
            _number(old["soh_std"]),
            **_read(old, ("vs_pack", "vs_pack_std"), cells),
        )
    state.pause_c, state.warmth_k = _number(stored["pause_c"]), from_json(stored["warmth_k"], (cells,))
    state.pack_change = from_json(stored["pack_change"], (2,))
    return Meter(**{name: _number(value) for name, value in stored["meter"].items()})


def _fields(owner: Any) -> Json:
    return _arrays(owner, tuple(asdict(owner)))


def _arrays(owner: object, names: tuple[str, ...]) -> Json:
    return {name: to_json(np.asarray(getattr(owner, name), dtype=np.float64)) for name in names}


def _number(stored: Any) -> float:
    return float(from_json(stored, ()))


def _read(stored: Mapping[str, Any], names: tuple[str, ...], size: int) -> Json:
    return {name: from_json(stored[name], (size,)) for name in names}


def _read_points(stored: Mapping[str, Any], cells: int) -> Points:
    totals, others = (
        _unpack(stored["totals"], "<f8", TOTALS),
        _unpack(stored["inputs"], "<f4", RESPONSE_COLS.stop - TOTALS),
    )
    voltages_v, readings, bled_h = (
        _unpack(stored[name], "<f4", width)
        for name, width in (("voltages_v", cells), ("readings", 1), ("bled_h", cells))
    )
    if not len(totals) == len(voltages_v) == len(readings) == len(bled_h):
        raise ValueError("its remembered readings are of unequal lengths")
    return Points(np.hstack([totals, others]), voltages_v, readings[:, 0], bled_h)


def _pack(values: Floats, kind: str) -> str:
    """The like bytes of all the numbers are put together, which is what lets them be compressed."""
    planes = np.ascontiguousarray(values, dtype=kind).reshape(-1, 1).view(np.uint8).T
    return base64.b64encode(zlib.compress(planes.tobytes(), 1)).decode()


def _unpack(text: str, kind: str, width: int) -> Floats:
    try:
        planes = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
    except zlib.error as error:
        raise ValueError(f"its remembered readings are damaged: {error}") from error
    numbers = np.ascontiguousarray(planes.reshape(np.dtype(kind).itemsize, -1).T).view(kind)
    return numbers.astype(np.float64).reshape(-1, width)
