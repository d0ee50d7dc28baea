"""Each finding's threshold, level, direction and hysteresis, from symptoms that are written down by hand."""

from dataclasses import replace

import numpy as np
import pytest

from relaxtrack.estimation.findings import findings, next_step
from relaxtrack.estimation.findings.symptoms import CellSymptoms, Measured, PackSymptoms
from relaxtrack.estimation.types import Finding

CELLS, ODD = 8, 3


def odd(value, usual=0.0):
    return np.where(np.arange(CELLS) == ODD - 1, value, usual)


def measured(value, std, usual=0.0):
    return Measured(odd(value, usual), np.full(CELLS, std))


def amps(value, std=0.01):
    return Measured(np.array(value), np.array(std))


SOUND_CELLS = CellSymptoms(
    days=np.full(CELLS, 10.0),
    soh_vs_pack=measured(0.0, 0.005),
    capacity_chance=odd(0.0),
    before_change=measured(np.nan, np.nan, np.nan),
    leak_per_day=measured(0.0, 0.0002),
    leak_chance=odd(0.0),
    at_empty=measured(0.0, 0.003),
    at_full=measured(0.0, 0.003),
    best_known=measured(0.0, 0.003),
    resistance=measured(1.0, 0.02, 1.0),
    cold_ratio=np.ones(CELLS),
    cabled=odd(False, False),
    usual_ohm=0.001,
    fed_soc=odd(0.0),
    fed_a=odd(0.0),
    offset_v=measured(0.0, 0.001),
    latest_v=np.full(CELLS, 3.3),
    median_v=3.3,
    empty=odd(False, False),
    resting_v_per_day=measured(0.0, 0.0005),
    standing=(),
)
SOUND_PACK = PackSymptoms(
    capacity_ah=100.0,
    soh=0.95,
    soh_std=0.02,
    counted_soh=np.nan,
    end_of_life_soh=0.8,
    status="ok",
    dropped=0.0,
    other_curve="",
    mistaken=False,
    lowest_v=3.1,
    highest_v=3.5,
    offset_a=amps(0.0),
    hidden_a=amps(0.0),
    hidden_h=100.0,
    step_a=0.01,
    rounding_share=0.0,
    run_down_v=3.1,
    run_up_v=3.55,
    soh_std_after={},
    cells_unseen=False,
    standing=(),
)


def holding(value, std=0.005):
    return {"soh_vs_pack": measured(value, std)}


def sitting(value):
    return dict.fromkeys(("at_empty", "at_full", "best_known"), measured(value, 0.003))


def leaking(per_day, days=10.0):
    leak = {"leak_per_day": measured(per_day, 0.0002), "leak_chance": odd(1.0), "days": np.full(CELLS, days)}
    return leak | sitting(-0.02)


def resisting(times):
    return {"resistance": measured(times, 0.02, 1.0)}


def changing(before, since):
    return holding(since) | {"before_change": measured(before, 0.005, np.nan)}


# The kind, the symptoms, its level when new, and its level if it already stands at that level or at `watch`.
OF_CELLS = [
    ("low_capacity", holding(-0.035), None, None),
    ("low_capacity", holding(-0.045), None, "watch"),
    ("low_capacity", holding(-0.055), "watch", "watch"),
    ("low_capacity", holding(-0.09), "watch", "act"),
    ("low_capacity", holding(-0.11), "act", "act"),
    ("low_capacity", holding(0.11), None, None),
    ("low_capacity", holding(-0.06, 0.03), None, None),
    ("low_capacity", holding(-0.06, 0.03) | {"capacity_chance": odd(0.9)}, "watch", "watch"),
    ("capacity_dropped", changing(0.025, -0.03), None, "act"),
    ("capacity_dropped", changing(0.0, -0.2), "act", "act"),
    ("capacity_dropped", changing(-0.2, 0.0), None, None),
    ("self_discharge", leaking(0.001), None, None),
    ("self_discharge", leaking(0.0013), None, "watch"),
    ("self_discharge", leaking(0.002), "watch", "watch"),
    ("self_discharge", leaking(0.003), "watch", "act"),
    ("self_discharge", leaking(0.005), "act", "act"),
    ("self_discharge", leaking(0.005, days=2), "watch", "watch"),
    ("self_discharge", leaking(0.005, days=1), None, None),
    ("self_discharge", leaking(-0.005), None, None),
    ("high_resistance", resisting(1.25), None, None),
    ("high_resistance", resisting(1.3), None, "watch"),
    ("high_resistance", resisting(1.4), "watch", "watch"),
    ("high_resistance", resisting(1.55), "watch", "act"),
    ("high_resistance", resisting(1.7), "act", "act"),
    ("high_resistance", resisting(0.5), None, None),
    ("high_resistance", resisting(1.7) | {"cabled": odd(True, False)}, None, None),
    ("high_resistance", resisting(1.7) | {"cold_ratio": odd(1.6, 1.0)}, None, None),
    ("imbalance", sitting(-0.025), None, None),
    ("imbalance", sitting(-0.03), None, "watch"),
    ("imbalance", sitting(-0.04), "watch", "watch"),
    ("imbalance", sitting(0.04), "watch", "watch"),
    ("imbalance", sitting(-0.14), "watch", "act"),
    ("imbalance", sitting(-0.17), "act", "act"),
    ("imbalance", sitting(-0.04) | {"at_full": measured(0.0, 0.003)}, None, None),
    ("voltage_sensor", {"offset_v": measured(0.013, 0.001)}, None, None),
    ("voltage_sensor", {"offset_v": measured(0.017, 0.001)}, None, "watch"),
    ("voltage_sensor", {"offset_v": measured(0.02, 0.001)}, "watch", "watch"),
    ("voltage_sensor", {"offset_v": measured(-0.02, 0.001)}, "watch", "watch"),
    ("unflagged_balancing", {"fed_soc": odd(0.01)}, None, None),
    ("unflagged_balancing", {"fed_soc": odd(0.035)}, "info", "watch"),
    ("unflagged_balancing", {"fed_soc": odd(0.05)}, "watch", "watch"),
]
OF_THE_PACK = [
    ("worn", {"soh": 0.81}, None, None),
    ("worn", {"soh": 0.79}, None, "watch"),
    ("worn", {"soh": 0.75}, "watch", "watch"),
    ("worn", {"soh": 0.75, "soh_std": 0.08}, None, None),
    ("worn", {"soh": 0.75, "end_of_life_soh": 0.7}, None, None),
    ("worn", {"soh": 0.59}, "watch", "act"),
    ("worn", {"soh": 0.5}, "act", "act"),
    ("worn", {"counted_soh": 0.7}, "watch", "watch"),
    ("current_sensor", {"offset_a": amps(0.15)}, None, None),
    ("current_sensor", {"offset_a": amps(0.45)}, "info", "watch"),
    ("current_sensor", {"offset_a": amps(0.6)}, "watch", "watch"),
    ("current_sensor", {"offset_a": amps(-0.6)}, "watch", "watch"),
    ("current_sensor", {"offset_a": amps(0.6, 0.3)}, None, None),
    ("current_sensor", {"hidden_a": amps(0.3)}, "watch", "watch"),
    ("capacity_dropped", {"dropped": 0.3}, "watch", "watch"),
    ("settings", {"status": "misfit"}, "watch", "watch"),
    ("settings", {"other_curve": "nca"}, "info", "info"),
]


def told(cells=(), pack=(), standing=()):
    symptoms = replace(SOUND_PACK, **dict(pack), standing=standing)
    found = findings(symptoms, replace(SOUND_CELLS, **dict(cells), standing=standing))
    return [(finding.kind, finding.level, finding.cells) for finding in found]


@pytest.mark.parametrize(
    ("whose", "kind", "symptoms", "new", "kept"),
    [*(("cells", *case) for case in OF_CELLS), *(("pack", *case) for case in OF_THE_PACK)],
)
def test_threshold_level_direction_and_hysteresis(whose, kind, symptoms, new, kept):
    named = (ODD,) if whose == "cells" and kind != "unflagged_balancing" else ()
    for level, standing in ((new, ()), (kept, (Finding(kind, kept or "watch", named, ""),))):
        assert told(**{whose: symptoms}, standing=standing) == ([(kind, level, named)] if level else [])


def test_a_pack_of_old_and_new_halves_is_named():
    halves = Measured(np.repeat([-0.05, 0.05], 4), np.full(CELLS, 0.005))
    assert told({"soh_vs_pack": halves}) == [("low_capacity", "watch", (1, 2, 3, 4))]


def test_cells_that_changed_places_have_not_dropped():
    since, before = np.zeros(CELLS), np.full(CELLS, np.nan)
    since[:2], before[:2] = (-0.08, 0.0), (0.0, -0.08)
    stds = np.full(CELLS, 0.005)
    swapped = {"soh_vs_pack": Measured(since, stds), "before_change": Measured(before, stds)}
    assert told(swapped) == [("low_capacity", "watch", (1,))]


def test_a_run_that_a_weak_cell_cut_short_is_not_wear():
    assert told(holding(-0.3), {"counted_soh": 0.65}) == [("low_capacity", "act", (ODD,))]


def test_the_next_step_is_the_least_trouble_that_narrows_the_bar():
    vague = replace(SOUND_PACK, soh_std=0.07)
    assert next_step(replace(vague, soh_std_after={"down": 0.065})) is None
    step = next_step(replace(vague, soh_std_after={"down": 0.025, "up": 0.06, "both": 0.02}))
    assert step == "Let it run down until a cell reads 3.1 V, once: ±14 points of capacity becomes about ±5."
