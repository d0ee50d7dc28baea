"""Logs, calibration, simulation and reports. Internal."""
