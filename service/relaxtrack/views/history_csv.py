"""The history of estimates as CSV, a row for each cell of each."""

import csv
import io

from relaxtrack.views.page.record import Record, date_text

VALUES = ("status", "soh", "soh_std", "soc", "soc_std", "capacity_ah", "ocv_v", "r1_ohm", "r2_ohm", "tau_s")


def history_csv(record: Record) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(("pack", "stored_utc", "time_s", "method", "trigger", "cell", *VALUES, "date_utc"))
    for estimate in record.estimates:
        stored, date = (
            date_text(estimate[key], "%Y-%m-%d %H:%M:%S") if key in estimate else None
            for key in ("stored_s", "date_s")
        )
        shared = (record.name, stored, estimate["time_s"], estimate["method"], estimate.get("trigger"))
        for cell, values in enumerate(zip(*(estimate["cells"][key] for key in VALUES), strict=True), 1):
            writer.writerow(map(_inert, (*shared, cell, *values, date)))
    return text.getvalue()


def _inert(value: object) -> object:
    """A spreadsheet runs text that begins like a formula, and some split fields at semicolons and tabs."""
    if not isinstance(value, str):
        return value
    text = "".join(char if char.isprintable() and char != ";" else "_" for char in value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
