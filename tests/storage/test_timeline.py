"""Times in the cases are days: from ORIGIN_S as `date(...)`, and from 1970 as `count(...)`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaxtrack.storage.timeline import date_readings

DAY_S, ORIGIN_S = 86400.0, 1.76e9


def count(*days):
    return [day * DAY_S for day in days]


def date(*days):
    return [ORIGIN_S + day * DAY_S for day in days]


TRUE = date(1, 2, 3, 4, 5, 6)
CASES = {  # the sender's clock, and this computer's
    "both are right": (TRUE, TRUE),
    "an uptime that restarts": (count(7, 8, 0.5, 1.5, 0.2, 1.2), TRUE),
    "an uptime that leaps": (count(1, 2, 3, 24, 25, 26), TRUE),
    "the sender gets its date": (count(1, 2, 3) + TRUE[3:], TRUE),
    "the sender starts years behind": (date(-3000, -2999, -3000.5) + TRUE[3:], TRUE),
    "the sender falls behind": (TRUE[:2] + date(-400, -399, -398, -397), TRUE),
    "the sender leaps ahead": (TRUE[:2] + date(403, 404, 405, 406), TRUE),
    "the sender has one wild time": (date(1, 2, 6, 4, 5, 6), TRUE),
    "the computer has no date": (TRUE, count(1, 2, 0.1, 1.1, 2.1, 3.1)),
    "the computer stood still while off": (TRUE, date(1, 2, 2.1, 3.1, 4.1, 4.2)),
    "an uptime, and the computer gets its date": (count(1, 2, 3, 4, 5, 6), count(1, 2, 3) + TRUE[3:]),
    "an uptime, and the computer loses its date": (count(1, 2, 3, 4, 5, 6), TRUE[:3] + count(1, 2, 3)),
    "an uptime, and the computer is once years out": (count(1, 2, 3, 4, 5, 6), date(1, 2, -900, 4, 900, 6)),
    "stamped on arrival before the date is known": (count(1, 2) + date(2) + TRUE[2:],) * 2,
    "a dated replay": (TRUE, date(6, 6, 6, 6, 6, 6)),
    "an undated replay": (count(1, 2, 3, 4, 5, 6), date(6, 6, 6, 6, 6, 6)),
    "an old undated import, then dates": (count(1, 2, 3, 4) + TRUE[4:], date(4, 4, 4, 4, 5, 6)),
    "an old undated import, then an uptime": (count(1, 2, 3, 4, 90, 91), date(4, 4, 4, 4, 5, 6)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_true_dates_are_found(case):
    dates_s = date_readings(*map(np.array, CASES[case]), now_s=TRUE[-1])
    assert np.unique(dates_s).tolist() == pytest.approx(TRUE, abs=1)


@pytest.mark.parametrize("stale_s", [0.0, np.nan, TRUE[1]])
def test_what_was_stored_without_a_reading_is_as_old_as_the_last_one(stale_s):
    sent_s, local_s = np.array([*TRUE[:2], stale_s]), np.array(date(1, 2, 6))
    assert date_readings(sent_s, local_s, TRUE[-1]).tolist() == date(1, 2, 2)


def test_a_simulation_that_runs_into_the_future_keeps_its_spacing():
    assert date_readings(np.array(TRUE), np.full(6, TRUE[0]), TRUE[0]).tolist() == TRUE


TIMES = st.sampled_from([0.0, -5.0, *count(1, 2, 900), *date(-400, 1, 1.001, 2, 400), 1e12])


@given(st.lists(st.tuples(TIMES | st.just(np.nan), TIMES), max_size=8), TIMES)
def test_any_clocks_give_finite_dates_in_order(clocks, now_s):
    dates_s = date_readings(*np.reshape(clocks, (-1, 2)).T, now_s)
    assert np.isfinite(dates_s).sum() == len(clocks)
    assert (np.diff(dates_s) >= 0).all()
