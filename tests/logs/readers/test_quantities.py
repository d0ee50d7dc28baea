"""Readings that cannot be taken as they are written."""

import numpy as np
import pytest

from relaxtrack.errors import InputError
from relaxtrack.logs.readers import read_log

HOURS = np.arange(240) / 120
NOISE_A = np.random.default_rng(0).normal(0, 0.02, HOURS.size).round(2)


def table(hours, amps, volts):
    rows = np.column_stack(np.broadcast_arrays(3600 * hours, amps, volts, volts))
    lines = (",".join(f"{x:.3f}" for x in row) for row in rows)
    return "\n".join(["time_s,current_a,cell_001_v,cell_002_v", *lines])


@pytest.mark.parametrize("amps", [0.0, NOISE_A])
@pytest.mark.parametrize(
    ("hours", "volts"),
    [
        (HOURS, 3.6 + 0.23 * HOURS),
        (HOURS, 3.33 - 0.05 * HOURS),
        (100 * HOURS, 3.8 + 0.1 * np.sin(25 * HOURS)),
    ],
)
def test_cells_in_use_with_no_current_are_refused(write, amps, hours, volts):
    with pytest.raises(InputError, match=r"'current_a' shows no current.*--current-column"):
        read_log(write(table(hours, amps, volts)))


@pytest.mark.parametrize(
    ("hours", "amps", "volts"),
    [
        (HOURS, 0.0, 3.4 - 0.4 * np.exp(-6 * HOURS)),  # relaxing
        (1000 * HOURS, 0.0, 4.1 - 0.1 * HOURS),  # in storage
        (HOURS, 0.0, np.where(HOURS == 1, 4.9, 3.7)),  # a spike
        (HOURS, 0.002, 3.6 + 0.23 * HOURS),  # a coin cell
    ],
)
def test_a_rest_or_a_small_current_is_read(write, hours, amps, volts):
    assert read_log(write(table(hours, amps, volts))).rows == hours.size


def test_a_current_that_is_lost_from_whole_rows_is_not_held(write):
    rows = (f"{10 * n},{n + 1 if n < 5 else ''},3.7{n},3.8{n}" for n in range(20))
    log = read_log(write("\n".join(["time (s),I (A),V1,V2", *rows])))
    assert np.isnan(log.current_a).tolist() == [False] * 5 + [True] * 15


def test_empty_cell_columns_are_not_taken_for_absent_ones(write):
    with pytest.raises(InputError, match="'CP1' and its like hold no cell voltages"):
        read_log(write("time (s),I (A),Max CP mV,Min CP mV,CP1,CP2\n0,1,3700,3600,0,0\n"))


def test_a_minus_sign_is_dropped_but_not_from_a_reversed_cell_or_a_spare_input(write):
    log = read_log(write("time (s),I (A),V1,V2,V3,V4\n0,1,-3.7,3.7,3.1,-1\n9,1,3.7,-3.7,-0.8,-1\n"))
    assert log.voltages_v.tolist() == [[3.7, 3.7, 3.1], [3.7, 3.7, -0.8]]
    assert "2 cell voltages have a minus sign" in " ".join(log.notes)
