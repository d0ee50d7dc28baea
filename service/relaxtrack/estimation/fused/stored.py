"""The stored form of what a pack has learned. Its keys and the order of its columns are the format."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from relaxtrack.estimation.arrays import median_of_known
from relaxtrack.estimation.fused.count import Cause, Count
from relaxtrack.estimation.fused.differences import Own
from relaxtrack.estimation.fused.drives import RESPONSE_COLS, TOTALS, Meter
from relaxtrack.estimation.fused.fit import Start
from relaxtrack.estimation.fused.history import Remembered
from relaxtrack.estimation.fused.knowledge import ChangeLog, Knowledge
from relaxtrack.estimation.fused.points import Points
from relaxtrack.estimation.fused.standing import HealthHistory, Standing
from relaxtrack.estimation.types import COMPARED, Belief, Finding, Floats, from_json, to_json

VERSION = 2  # version 1 had no number of its own
BELIEF = ("soc", "soc_std", "soh", "soh_std", "resistance_ohm", *COMPARED)
STANDING = ("bled_h", "soh", "soh_var", "cross", "leak_per_day", "bled_c")
REMEMBERED = ("value", "std", "disputed")
CHANGES = ("since_s", "soh", "soh_std")
V1_UNKNOWN_STD = 0.06  # where few cells had a figure, they were the weak ones, and are no guide to the rest
V1_OWN_SHARE = 0.5  # of a version 1 error, the part that is the cell's own and not the string's

Json = dict[str, Any]


def store(known: Knowledge, meter: Meter) -> Json:
    standing, belief, start, memory = known.standing, known.standing.belief, known.start, known.memory
    return {
        "version": VERSION,
        "meter": {name: None if value != value else float(value) for name, value in asdict(meter).items()},
        "points": [_store_points(memory.points())],
        "bled_h": to_json(memory.bled_h),
        "rest_c": known.rest_c,
        "belief": {
            **_arrays(belief, BELIEF),
            "status": list(belief.status),
            "current_offset_a": to_json(np.array(belief.current_offset_a)),
            "changed_cells": list(belief.changed_cells),
            "findings": [[f.kind, f.level, list(f.cells), f.text] for f in belief.findings],
            "next_step": belief.next_step,
        },
        "standing": _arrays(standing, ("totals", *STANDING)),
        "history": [_arrays(part, REMEMBERED) for part in (known.history.pack, known.history.cells)],
        "changes": _arrays(known.changes, CHANGES),
        "start": start
        and {
            "place": [start.time_s, float(start.soc), float(start.soh)],
            "weights": to_json(start.weights),
            "differences": None if start.differences is None else _pack(start.differences, "<f4"),
            "count": {
                **_arrays(start.count, ("causes", "covariance")),
                "walk": _pack(np.column_stack([start.count.time_s, start.count.walk]), "<f8"),
            },
        },
    }


def _store_points(points: Points) -> Json:
    return {
        "totals": _pack(points.drives[:, :TOTALS], "<f8"),
        "drives": _pack(points.drives[:, TOTALS:], "<f4"),
        **{name: _pack(getattr(points, name), "<f4") for name in ("voltages_v", "readings", "bled_h")},
    }


def restore(known: Knowledge, stored: Mapping[str, Any]) -> Meter:
    """Into a blank Knowledge. ValueError, KeyError or TypeError if it does not fit."""
    if "version" not in stored:
        return _restore_version_1(known, stored)
    if stored["version"] != VERSION:
        raise ValueError(
            f"its fused state has version {stored['version']!r}, and this release reads {VERSION}"
        )
    cells = len(known.standing.soh)
    figures = stored["belief"]
    belief = Belief(
        **_read(figures, BELIEF, cells),
        status=_statuses(figures["status"], cells),
        current_offset_a=float(from_json(figures["current_offset_a"], ())),
        changed_cells=tuple(map(int, figures["changed_cells"])),
        findings=tuple(
            Finding(kind, level, tuple(named), str(text)) for kind, level, named, text in figures["findings"]
        ),
        next_step=figures["next_step"],
    )
    totals = from_json(stored["standing"]["totals"], (TOTALS,))
    known.standing = Standing(belief, totals, **_read(stored["standing"], STANDING, cells))
    pack, own = stored["history"]
    known.history = HealthHistory(
        Remembered(**_read(pack, REMEMBERED, 1)), Remembered(**_read(own, REMEMBERED, cells))
    )
    known.changes = ChangeLog(**_read(stored["changes"], CHANGES, cells + 1))
    points = sum((_read_points(part, cells) for part in stored["points"]), Points.none(cells))
    known.memory.restore(points, from_json(stored["bled_h"], (cells,)))
    known.rest_c = float(stored["rest_c"])
    if (start := stored["start"]) is not None:
        count, causes = start["count"], len(Cause)
        time_s, walk = _unpack(count["walk"], "<f8", 2).T
        weights = from_json(start["weights"])
        if weights.shape != (len(known.candidates),):  # another release had other candidates
            weights = np.ones(len(known.candidates))
        fitted_s, soc, soh = from_json(start["place"], (3,)).tolist()
        known.start = Start(
            fitted_s,
            soc,
            soh,
            Count(
                from_json(count["causes"], (causes,)),
                from_json(count["covariance"], (causes, causes)),
                time_s,
                walk,
            ),
            weights,
            start["differences"] and _unpack(start["differences"], "<f4", len(Own)).reshape(cells, -1),
        )
    return Meter(**{name: float(from_json(value, ())) for name, value in stored["meter"].items()})


def _restore_version_1(known: Knowledge, stored: Mapping[str, Any]) -> Meter:
    """It kept figures and no readings. They become the history, which the pack's own fits then check."""
    cells, tracker, ledger = len(known.standing.soh), stored["tracker"], stored["ledger"]
    status = _statuses(ledger["status"], cells)
    health = _read(ledger["health"], ("soh", "random_var", "repeated_std"), cells)
    soh = np.where(np.isin(status, ("misfit", "below_range", "above_range")), np.nan, health["soh"])
    soh_std = np.sqrt(health["random_var"] + health["repeated_std"] ** 2) + 0 * soh
    belief = Belief(
        **_read(tracker, ("soc", "soc_std"), cells),
        soh=soh,
        soh_std=soh_std,
        resistance_ohm=np.full(cells, np.nan),
        status=status,
    )
    changed = np.flatnonzero(from_json(ledger["changed"], (cells,))) + 1
    meter = Meter(float(from_json(stored["time_s"], ())))
    known.standing = Standing.of(
        replace(belief, changed_cells=tuple(changed.tolist())), np.nan_to_num(np.array(meter.totals))
    )
    middle, middle_std = (median_of_known(values)[None] for values in (soh, soh_std))
    unknown_std = V1_UNKNOWN_STD * np.isnan(soh).mean()
    own_share = V1_OWN_SHARE * (cells > 1)
    known.history = HealthHistory(
        Remembered(middle, np.hypot(middle_std * np.sqrt(1 - own_share**2), unknown_std), np.zeros(1)),
        Remembered(soh - middle, soh_std * own_share, np.zeros(cells)),
    )
    known.rest_c = max(float(tracker["offset_c"]), 0.0)
    return meter


def _arrays(owner: object, names: tuple[str, ...]) -> Json:
    return {name: to_json(getattr(owner, name)) for name in names}


def _read(stored: Mapping[str, Any], names: tuple[str, ...], size: int) -> Json:
    return {name: from_json(stored[name], (size,)) for name in names}


def _statuses(stored: Any, cells: int) -> tuple[str, ...]:
    if len(stored) != cells:
        raise ValueError(f"the stored health is of {len(stored)} cells, not {cells}")
    return tuple(map(str, stored))


def _read_points(stored: Mapping[str, Any], cells: int) -> Points:
    totals, others = (
        _unpack(stored["totals"], "<f8", TOTALS),
        _unpack(stored["drives"], "<f4", RESPONSE_COLS.stop - TOTALS),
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
