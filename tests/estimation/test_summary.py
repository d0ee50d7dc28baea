import math

import numpy as np
import pytest

from relaxtrack.estimation.summary import summarize
from relaxtrack.estimation.types import Belief


def summary(soc, soh, resistance_ohm=0.01, status=None):
    soc, soh, ohms = np.broadcast_arrays(*(np.array(x, dtype=float) for x in (soc, soh, resistance_ohm)))
    return summarize(Belief(soc, soc * 0, soh, soh * 0, ohms, status or ("ok",) * len(soh)), 100.0)


def test_a_string_worked_by_hand():
    # Holding 30, 48 and 45 Ah, with room for 70, 32 and 45.
    found = summary([0.3, 0.6, 0.5], [1.0, 0.8, 0.9])
    assert found.usable_capacity_ah == pytest.approx(62.0)
    assert found.soc == pytest.approx(30 / 62)
    assert found.balancing_gain_ah == pytest.approx(18.0)
    assert found.imbalance_soc == pytest.approx(0.3)
    assert (found.limiting_cell, found.weakest_cell) == (1, 2)


def test_one_unknown_cell_makes_the_strings_capacity_unknown():
    found = summary([0.5, 0.5, 0.5], [0.9, np.nan, 0.8])
    assert math.isnan(found.usable_capacity_ah)
    assert (found.limiting_cell, found.weakest_cell) == (None, 3)


def test_outliers_stand_clear_of_the_ordinary_spread():
    found = summary(0.5, [0.93, 0.95, 0.94, 0.82, 0.92, 0.96], [0.010, 0.011, 0.020, 0.010, 0.009, 0.010])
    assert (found.health_outliers, found.resistance_outliers) == ((4,), (3,))
    assert summary(0.5, [0.95, 0.95, 0.95, 0.93]).health_outliers == ()


def test_a_collapsed_cell_is_the_weakest_without_a_figure():
    found = summary(0.5, [0.9, np.nan, 0.8], status=("ok", "below_range", "ok"))
    assert (found.weakest_cell, found.health_outliers) == (2, (2,))
    assert math.isnan(found.soh_min)
