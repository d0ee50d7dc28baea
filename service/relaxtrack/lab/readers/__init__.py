"""Logs and calibration lists, whatever wrote them."""

import csv
import gzip
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from relaxtrack.errors import InputError
from relaxtrack.lab.log import Log
from relaxtrack.lab.readers.options import Progress, ReadOptions
from relaxtrack.runtime.text import read_text

__all__ = ["ListRow", "Progress", "ReadOptions", "read_calibration_list", "read_log"]


@dataclass(frozen=True, slots=True)
class ListRow:
    file: Path  # resolved against the list's folder
    cell: str
    capacity_ah: float | None = None
    temperature_c: float | None = None


def read_log(path: str | Path, options: ReadOptions = ReadOptions(), progress: Progress | None = None) -> Log:  # noqa: B008
    try:
        data = Path(path).read_bytes()
        text = (gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode()
        header, _, body = text.partition("\n")
        names = header.strip().split(",")
        body = body.replace(",,", ",nan,").replace(",,", ",nan,").replace(",\n", ",nan\n")
        table = np.loadtxt(io.StringIO(body), delimiter=",", ndmin=2)
        cells = [i for i, name in enumerate(names) if name.startswith("cell_")] or [names.index("voltage_v")]
        heat = table[:, [names.index("temperature_c")]] if "temperature_c" in names else None
        return Log(table[:, names.index("time_s")], table[:, names.index("current_a")], table[:, cells], heat)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from error


def read_calibration_list(path: str | Path) -> list[ListRow] | None:
    if Path(path).suffix != ".csv":
        return None
    rows = list(csv.DictReader(io.StringIO(read_text(path))))
    if not rows or "file" not in rows[0]:
        return None
    return [
        ListRow(
            Path(path).parent / row["file"],
            row["cell"],
            *(float(row[key]) if row.get(key) else None for key in ("capacity_ah", "temperature_c")),
        )
        for row in rows
    ]
