"""Real packs' files as they were saved, against plain copies that were converted by other means."""

import numpy as np
import pytest

from relaxtrack.errors import InputError
from relaxtrack.logs.readers import read_log


@pytest.mark.parametrize(
    ("saved", "plain", "rows"),
    [
        ("batrium.xlsx", "batrium-wall", 8037),
        ("icharger.txt", "icharger-6s", 1981),
        ("industrial-24s.csv", "industrial-24s", 1327),
        ("overkill-charge.TXT", "overkill-4s", 1108),
    ],
)
def test_it_reads_as_its_plain_copy(data_dir, saved, plain, rows):
    log = read_log(data_dir / "owners" / "as-saved" / saved)
    copy = np.loadtxt(
        data_dir / "owners" / f"{plain}.csv.gz",
        delimiter=",",
        skiprows=1,
        max_rows=rows,
        usecols=range(2 + log.cells),
    )
    assert log.cells == {"batrium": 28, "icharge": 6, "industr": 24, "overkil": 4}[saved[:7]]
    assert log.time_s - log.time_s[0] == pytest.approx(copy[:, 0], abs=0.006)
    assert np.column_stack([log.current_a, log.voltages_v]).tolist() == copy[:, 1:].tolist()


def test_leafspy_writes_a_charge_as_negative(data_dir):
    log = read_log(data_dir / "owners" / "as-saved" / "leafspy.csv")
    assert (log.rows, log.cells, log.time_s[-1] - log.time_s[0]) == (399, 96, 31 * 60 + 22)
    assert (log.current_a[0], log.voltages_v[0, 1], log.temperatures_c[0, 0]) == (13.051, 4.081, 25.7)


def test_leafspys_minus_signs_are_dropped(data_dir):
    log = read_log(data_dir / "awkward-files" / "minus-signs.csv")
    unsigned = read_log(data_dir / "owners" / "as-saved" / "leafspy.csv")
    assert log.voltages_v.tolist() == unsigned.voltages_v[:60].tolist()


def test_an_event_log_lacks_the_cells(data_dir):
    with pytest.raises(InputError, match="only the highest and lowest cell"):
        read_log(data_dir / "owners" / "as-saved" / "jk-event-log.csv")


@pytest.mark.parametrize(("name", "every"), [("ha-history.csv", 10), ("units-in-cells.csv", 1)])
def test_awkward_files_hold_the_same_charge(data_dir, name, every):
    log = read_log(data_dir / "awkward-files" / name)
    copy = np.loadtxt(data_dir / "awkward-files" / "charge-1.16ah.csv", delimiter=",", skiprows=1)[::every]
    assert log.time_s == pytest.approx(copy[:, 0], abs=1)
    assert np.column_stack([log.current_a, log.voltages_v]) == pytest.approx(copy[:, 1:4], abs=6e-4)


@pytest.mark.parametrize("name", ["owners/leaf", "owners/overkill-4s", "ev-pack/car1"])
def test_no_part_of_a_right_current_is_called_reversed(data_dir, write, name):
    log = read_log(data_dir / f"{name}.csv.gz")
    assert log.notes == ()
    table = np.column_stack([log.time_s, log.current_a, log.voltages_v[:, :4]])
    for part in np.array_split(table, 30):
        np.savetxt(path := write(""), part, "%.4f", ",", header="t (s),I (A),V1,V2,V3,V4", comments="")
        assert read_log(path).current_a == pytest.approx(part[:, 1], abs=1e-3, nan_ok=True)
