"""Pack states with chosen figures, for the tests of what shows them."""

from collections import defaultdict

import numpy as np

from relaxtrack.control.events import PackState
from relaxtrack.estimation.summary import PackSummary
from relaxtrack.estimation.types import Belief, Evidence, Finding
from relaxtrack.runtime import metrics

WEAK = Finding("low_capacity", "act", (2,), "Cell 2 holds 13 ± 2 points less than the others. Test it.")
LEAK = Finding("self_discharge", "watch", (3,), 'Cell 3 loses 0.4 % a day more: "<b>watch</b>" it.')
NEXT_STEP = "Let it run down until a cell reads 3.1 V, once: ±7 becomes about ±2."


def belief(cells=3, **known):
    """Nothing is known but what is given. One number stands for every cell."""
    figures = dict.fromkeys(("soc", "soc_std", "soh", "soh_std", "resistance_ohm"), np.nan)
    given = figures | {"status": ("uninformative",) * cells} | known
    words = ("status", "findings", "next_step", "changed_cells", "current_offset_a")
    return Belief(**{k: v if k in words else np.full(cells, v, dtype=float) for k, v in given.items()})


def compared(**more):
    """Three cells known only against each other, with a finding on two of them."""
    known = {
        "soh_vs_pack": [0.01, -0.13, 0.0],
        "soh_vs_pack_std": 0.01,
        "self_discharge_per_day": [0.0, -0.0002, 0.004],
        "self_discharge_per_day_std": 0.0005,
        "findings": (WEAK, LEAK),
        "next_step": NEXT_STEP,
    }
    return belief(**known | more)


def pack_state(known, summary=None, **more):
    cells = len(known.soh)
    usual = {
        "time_s": 1767225600.0,
        "phase": "track",
        "enabled": True,
        "current_a": 0.0,
        "waiting_for": "not_charging",
        "faults": (),
        "estimate_age_s": 0.0,
        "estimate_due": False,
        "cell_phases": ("track",) * cells,
        "cell_faults": (None,) * cells,
        "voltages_v": np.full(cells, 3.3),
    }
    return PackState(**usual | more, belief=known, summary=PackSummary(**summary or {}))


def exposition(state, labels='pack="shed"'):
    """The state's series, as /metrics has them."""
    lines = defaultdict(bytearray)
    metrics._add(lines, labels, metrics._state_points(state))
    list(metrics._add_cells(lines, labels, state))
    assert set(lines) <= set(metrics.GAUGES)
    return b"".join(lines.values()).decode()


def evidence(cells=3):
    """Five days of cycles. Cell 2 is small, cell 3 leaks, and the last has 1 mOhm more than the others."""
    time_s = np.linspace(-5 * 86400, 0, 300)
    angle = 2 * np.pi * time_s / 86400
    soc, current_a = 0.55 + 0.42 * np.cos(angle), -11 * np.sin(angle)
    lead = np.zeros((300, cells))
    lead[:, 1], lead[:, 2] = -0.13 * (0.97 - soc), -0.004 * (5 + time_s / 86400)
    own = soc[:, None] + lead
    voltages_v = 3.25 + 0.08 * own - 0.3 * np.exp(-14 * own) + 0.001 * current_a[:, None]
    voltages_v[:, -1] += 0.001 * current_a
    return Evidence(time_s, current_a, soc, voltages_v.round(3), 100 * lead)
