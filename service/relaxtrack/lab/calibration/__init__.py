"""Fits a cell profile from whatever full charges or discharges there are."""

from relaxtrack.lab.calibration.fit import Calibration, calibrate
from relaxtrack.lab.calibration.sweeps import CalibrationLog

__all__ = ["Calibration", "CalibrationLog", "calibrate"]
