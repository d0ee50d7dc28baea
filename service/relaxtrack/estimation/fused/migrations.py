"""The states that earlier releases stored, in the present form. Their figures stay on show until a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.cell_model import USUAL_SOH, CellModel, Lookup
from relaxtrack.estimation.fused.observations.inputs import TOTALS
from relaxtrack.estimation.types import COMPARED, Floats, from_json, to_json

V1_UNKNOWN_STD = 0.06  # where few cells had a figure, they were the weak ones, and are no guide to the rest
V1_OWN_SHARE = 0.5  # of a version 1 error, the part that is the cell's own and not the string's
V1_STEP_PRIOR_V2 = 0.002**2  # with which version 1 drew a cell's resistance towards the profile's
V2_WIDENING = 2.0  # version 2's bars were too narrow by about this, and some of their readings are used again


def from_version_1(stored: Mapping[str, Any], model: CellModel, capacity_ah: float) -> dict[str, Any]:
    """It kept figures and no readings. They become a prior, which the pack's own readings then check."""
    tracker, ledger = stored["tracker"], stored["ledger"]
    cells = len(ledger["status"])
    soh, random_var, repeated_std = (
        from_json(ledger["health"][name], (cells,)) for name in ("soh", "random_var", "repeated_std")
    )
    soh = np.where(np.isin(ledger["status"], ("misfit", "below_range", "above_range")), np.nan, soh)
    soh_std, counting_soh = np.sqrt(random_var + repeated_std**2) + 0 * soh, fill(soh, USUAL_SOH)
    read_v2, expected_v2 = fill(from_json(tracker["steps"], (2, cells)))
    scale = (read_v2 + V1_STEP_PRIOR_V2) / np.where(expected_v2 > 0, expected_v2 + V1_STEP_PRIOR_V2, np.nan)
    ohm = scale.clip(0.1, 20.0) * Lookup(np.array(0.5), counting_soh)(model.resistance_v) / capacity_ah
    middle, middle_std = (float(median_of_known(values)) for values in (soh, soh_std))
    own_share, zeros = V1_OWN_SHARE * (cells > 1), [0.0] * cells
    pack_std = np.hypot(middle_std * np.sqrt(1 - own_share**2), V1_UNKNOWN_STD * np.isnan(soh).mean())
    totals = [stored["time_s"] or 0.0] + [0.0] * (TOTALS - 1)
    return {
        "meter": {"time_s": stored["time_s"]},
        "points": [],
        "bled_h": zeros,
        "belief": {
            **dict.fromkeys(COMPARED, [None] * cells),
            **{name: tracker[name] for name in ("soc", "soc_std")},
            **{"soh": to_json(soh), "soh_std": to_json(soh_std), "resistance_ohm": to_json(ohm)},
            "current_offset_a": None,
            "status": ledger["status"],
            "changed_cells": (np.flatnonzero(from_json(ledger["changed"], (cells,))) + 1).tolist(),
            "findings": [],
            "next_step": None,
        },
        "estimates": {
            **dict.fromkeys(("bled_h", "cross", "leak_per_day", "bled_c"), zeros),
            **{"totals": totals, "soh": to_json(counting_soh), "soh_var": to_json(fill(soh_std, 0.1) ** 2)},
        },
        "count": None,
        "capacity_count": None,
        "inherited": _inherited(totals, middle, pack_std, soh - middle, soh_std * own_share),
        "pause_c": max(float(tracker["offset_c"]), 0.0),
        "warmth_k": zeros,
        "pack_change": [None, None],
    }


def from_version_2(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Its readings are fitted afresh. Figures whose readings it had dropped become a prior."""
    points, standing, start = stored["points"], stored["standing"], stored["start"]
    meter = {"throughput" if name == "travel" else name: value for name, value in stored["meter"].items()}
    (soh, soh_std), (vs_pack, vs_pack_std) = (
        (from_json(part["value"]), V2_WIDENING * from_json(part["std"])) for part in stored["history"]
    )
    return {
        **{name: stored[name] for name in ("belief", "bled_h")},
        "meter": meter,
        "points": [{**part, "inputs": part["drives"]} for part in points],
        "estimates": standing,
        "count": start and {**start["count"], "walk_scale": 1.0},
        "capacity_count": None,
        "inherited": _inherited(standing["totals"], soh.item(), soh_std.item(), vs_pack, vs_pack_std),
        "pause_c": stored["rest_c"],
        "warmth_k": [0.0] * len(vs_pack),
        "pack_change": [stored["changes"][name][-1] for name in ("since_s", "soh")],
    }


def _inherited(
    totals: list[float], soh: float, soh_std: float, vs_pack: Floats, vs_pack_std: Floats
) -> dict[str, Any] | None:
    if np.isnan(soh):
        return None
    return {
        "totals": totals,
        "soh": soh,
        "soh_std": soh_std,
        "vs_pack": to_json(vs_pack),
        "vs_pack_std": to_json(vs_pack_std),
    }
