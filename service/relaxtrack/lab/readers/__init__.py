"""Logs and calibration lists, whatever wrote them."""

from relaxtrack.lab.readers.lists import ListRow, read_calibration_list
from relaxtrack.lab.readers.logs import read_log
from relaxtrack.lab.readers.options import Progress, ReadOptions

__all__ = ["ListRow", "Progress", "ReadOptions", "read_calibration_list", "read_log"]
