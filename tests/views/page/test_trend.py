import numpy as np
import pytest

from relaxtrack.views.page.trend import find_trend, trend_chart
from tests.views.page.samples import DAY_S, START_S, estimate, state

NAN = np.nan


def test_the_trend_takes_the_last_figure_of_each_charge():
    steps = [(0, 0.9), (600, 0.95), (DAY_S, 0.91), (DAY_S + 600, 0.94), (DAY_S + 900, NAN)]
    trend = find_trend([estimate([soh], START_S + time_s) for time_s, soh in steps])
    assert (trend.soh[:, 0].tolist(), trend.one_charge) == ([0.95, 0.94], False)


def test_the_trend_ends_on_the_figure_that_the_table_shows():
    history = [estimate([soh], START_S + day * DAY_S) for day, soh in enumerate([0.9, 0.92])]
    trend = find_trend(history, state(estimate([0.95], 5.0)), START_S + 40 * DAY_S)
    assert (trend.soh[:, 0].tolist(), trend.settling) == ([0.9, 0.92, 0.95], False)
    assert find_trend(history, state(history[-1])).settling


def test_one_vague_figure_does_not_flatten_the_chart():
    history = [estimate([0.9], START_S + day * DAY_S, std) for day, std in enumerate([0.4, 0.02, 0.02])]
    y = trend_chart(find_trend(history), [0]).y
    assert 80 < y.low < 86 < 94 < y.high < 100


@pytest.mark.parametrize(
    ("sent_s", "clock", "when"),
    [
        ([START_S, START_S + DAY_S], "date", [START_S, START_S + DAY_S]),
        ([0, DAY_S], "elapsed", [0, DAY_S]),
        ([9e4, 50], "count", [1, 2]),
        ([50, START_S], "count", [1, 2]),
    ],
    ids=["dates", "no dates", "a restart", "a clock that is set"],
)
def test_a_logs_trend_uses_its_clock_if_that_can_be_believed(sent_s, clock, when):
    history = [estimate([0.9], sent) for sent in sent_s]
    trend = find_trend([{key: each[key] for key in ("time_s", "cells")} for each in history])
    assert (trend.clock, trend.when.tolist()) == (clock, when)
