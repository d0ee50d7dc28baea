"""Reads a log from a file, or from a folder of recordings."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from relaxtrack.errors import InputError
from relaxtrack.estimation.types import Floats
from relaxtrack.logs.log import Log
from relaxtrack.logs.readers import quantities
from relaxtrack.logs.readers.align import align
from relaxtrack.logs.readers.clock import moment, to_seconds
from relaxtrack.logs.readers.histories import EntityHistory, EntitySeries, is_history, without_hourly_means
from relaxtrack.logs.readers.layout import Layout, find_layout, missing_roles, not_a_log, with_units
from relaxtrack.logs.readers.options import Progress, ReadOptions
from relaxtrack.logs.readers.rows import Readings
from relaxtrack.logs.readers.sign import charging_positive
from relaxtrack.logs.readers.streams import begins_torn
from relaxtrack.logs.readers.tables import Row, Table, open_tables, peek, quoted, sample
from relaxtrack.storage.recorder import recorded_files

AS_FOUND = ReadOptions()
SAMPLED_READINGS = 20


def read_log(path: str | Path, options: ReadOptions = AS_FOUND, progress: Progress | None = None) -> Log:
    """Raises InputError, naming the row and the fix, for whatever cannot be read with certainty."""
    path, report = Path(path), progress or (lambda _: None)
    log = _read_folder(path, options, report) if path.is_dir() else _read_file(path, options, report)
    if log is None:
        raise InputError(f"{path}: there are no rows of readings")
    report(1.0)
    return log


def _read_file(path: Path, options: ReadOptions, progress: Progress) -> Log | None:
    def judge(row: Row) -> float:
        return 1 if is_history(row) else 1 - len(missing_roles(row, options)) / 3

    with open_tables(path, judge, options.sheet) as tables:
        readings: Readings | None = None
        starts: dict[str, int] = {}
        notes: list[str] = []
        recording = False
        for table in _with_header(tables, options):
            titles, first_rows = _titles(table), sample(table)
            if readings is None and is_history(table.header, first_rows):
                return _read_history(
                    EntityHistory(table, first_rows, options), options, table.notes, progress
                )
            layout = find_layout(table.header, titles, first_rows, options)
            readings = readings or Readings(layout, options)
            if table.sheet is not None:
                starts[table.sheet] = readings.rows
            if layout != readings.layout:
                raise _separate_sheets(list(starts))
            readings.read(table, progress)
            notes += table.notes
            recording = table.recording
        if readings is None or not readings.rows:
            return None
        log = _read_wide(readings, options, notes, recording)
        if any(0 < row < log.rows and _restarts(readings, log.time_s, row) for row in starts.values()):
            raise _separate_sheets(list(starts))
        return replace(log, notes=(*log.notes, f"read the sheets {quoted(list(starts))}")) if starts else log


def _with_header(tables: Iterator[Table], options: ReadOptions) -> Iterator[Table]:
    misses, found = [], False
    for table in tables:
        found |= table.found or table.recording  # a crash can leave a recording without even a header
        if table.found:
            yield table
        else:
            misses.append(table.header)
    if not found:
        nearest = min(misses, key=lambda header: len(missing_roles(header, options)), default=[])
        raise not_a_log(nearest, options)


def _titles(table: Table) -> Row:
    titles = with_units(table.header, peek(table))
    if titles:
        next(table.rows)
        table.first_row += 1
    return titles or table.header


def _restarts(readings: Readings, time_s: Floats, row: int) -> bool:
    date = readings.date
    clocks = [time_s, date.values()] if date and date.kind == "stamp" else [time_s]
    return any(clock[row] < clock[row - 1] for clock in clocks)


def _separate_sheets(sheets: Sequence[str]) -> InputError:
    return InputError(f"the sheets {quoted(sheets)} are not one test continued; choose with --sheet")


def _read_wide(readings: Readings, options: ReadOptions, notes: list[str], recording: bool) -> Log:
    layout, values, directions = readings.layout, readings.columns(), readings.directions()
    if layout.maker:
        columns = (layout.time, layout.current, *layout.voltages[:1], *layout.temperatures[:1])
        notes.insert(0, f"{layout.maker} columns: {', '.join(column.title for column in columns)}")
    time_s, origin = to_seconds(readings.time, readings.date, layout.maker, options, notes)
    if layout.maker and (
        note := quantities.rounding_note(values[:, 0], readings.first_currents, layout.current)
    ):
        notes.append(note)
    steps_s = np.diff(time_s)
    if not layout.plain and (steps_s < 0).sum() > max(1, 10 * (steps_s > 0).sum()):
        notes.append("the newest row comes first, so the rows were turned round")
        time_s, values, directions = (
            time_s[::-1],
            values[::-1],
            None if directions is None else directions[::-1],
        )
        if time_s[0] < 0:
            time_s, origin = time_s - time_s[0], origin and origin + dt.timedelta(seconds=time_s[0])
    if not (layout.plain or layout.maker) and directions is None and _is_sparse(values, layout):
        order = np.argsort(time_s, kind="stable")
        rows = (order[np.isfinite(column[order])] for column in values.T)
        series = [EntitySeries("", time_s[at], column[at]) for at, column in zip(rows, values.T, strict=True)]
        time_s, values = _aligned(series, layout, sum(one.values.size for one in series), notes)
    return replace(_to_log(layout, time_s, values, directions, options, notes, recording), origin=origin)


def _is_sparse(values: Floats, layout: Layout) -> bool:
    """Whether the current and the cells mostly have rows of their own, as in a pivoted history.

    In whole rows, an empty current is a lost reading, and the one before it must not be held.
    """
    read, first_cell = np.isfinite(values), len(layout.currents)
    has_current = np.asarray(read[:, :first_cell].any(axis=1))
    read = read[:, first_cell:][:, : len(layout.voltages)]
    cells, wired = read.sum(axis=1), read.any(axis=0).sum()
    if not (has_current.any() and wired):
        return False
    return bool(has_current[cells > 0].mean() < 0.5 < (cells[has_current] < wired).mean())


def _aligned(
    series: list[EntitySeries], layout: Layout, count: int, notes: list[str]
) -> tuple[Floats, Floats]:
    first_cell, cells = len(layout.currents), len(layout.voltages)
    time_s, values = align(series[:first_cell], series[first_cell:][:cells], series[first_cell + cells :])
    notes.append(f"{count:,} single readings were put into {time_s.size:,} rows")
    return time_s, values


def _read_history(
    history: EntityHistory, options: ReadOptions, notes: list[str], progress: Progress
) -> Log | None:
    history.read(progress)
    if not history.rows:
        return None
    clock = history.clock
    stamped = clock.kind == "stamp"
    time_s, origin = (clock.values(), None) if stamped else to_seconds(clock, None, None, options, [])
    series = history.series(time_s)
    header = ["time (s)", *(one.title for one in series)]
    columns = [["0"] * SAMPLED_READINGS, *map(_some_readings, series)]
    layout = find_layout(
        header, header, list(map(list, zip(*columns, strict=True))), replace(options, time_column=None)
    )
    used = [series[column.index - 1] for column in layout.readings]
    if history.from_home_assistant:
        used = without_hourly_means(used, notes)
    time_s, values = _aligned(used, layout, history.rows, notes)
    if stamped:
        time_s, origin = np.round(time_s - time_s[0], 6), moment(clock, time_s[0])
        if origin and not origin.tzinfo and "T" in clock.first:  # as InfluxDB 3 writes its times
            origin = origin.replace(tzinfo=dt.UTC)
            notes.append("the times have no zone, and were taken as UTC")
    layout = replace(layout, notes=tuple(note.replace("'time (s)', ", "") for note in layout.notes))
    return replace(_to_log(layout, time_s, values, None, options, notes, recording=False), origin=origin)


def _some_readings(series: EntitySeries) -> list[str]:
    known = series.values[np.isfinite(series.values)]
    return list(map(str, known[np.linspace(0, known.size - 1, SAMPLED_READINGS).astype(int)]))


def _to_log(
    layout: Layout,
    time_s: Floats,
    values: Floats,
    directions: Floats | None,
    options: ReadOptions,
    notes: list[str],
    recording: bool,
) -> Log:
    notes += layout.notes
    sizes = [len(layout.currents), len(layout.voltages), len(layout.temperatures), len(layout.ages)]
    currents, volts, heat, ages_s, balancing = np.split(values, np.cumsum(sizes), axis=1)
    current_a = quantities.to_amperes(currents, layout, options, notes)
    if not (layout.plain or layout.maker):
        quantities.drop_minus_signs(volts, notes)
    if not (layout.plain or options.voltage_columns):
        cells = quantities.cells_in_use(volts, layout, notes)
        volts, heat, ages_s, balancing = (part[:, :cells] for part in (volts, heat, ages_s, balancing))
    if not recording:  # which must replay as it was received, faults and all
        for column, readings in ((layout.current, current_a), (layout.voltages[0], volts)):
            if np.isnan(readings).all():
                notes.append(f"{column.title} holds no readings")
        volts = quantities.to_volts(volts, layout, options, notes)
        quantities.check_current_is_measured(time_s, current_a, volts, layout.current)
    if not recording or options.current_sign:
        current_a = charging_positive(time_s, current_a, volts, directions, layout, options, notes)
    return Log(
        time_s,
        current_a,
        volts,
        quantities.to_celsius(heat, layout, options, notes),
        ages_s if layout.ages else None,
        balancing > 0 if layout.balancing else None,
        tuple(notes),
    )


def _read_folder(folder: Path, options: ReadOptions, progress: Progress) -> Log | None:
    try:
        files = recorded_files(folder)
        inner = [] if files else [path.name for path in sorted(folder.iterdir()) if path.is_dir()]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
    if not files:
        hint = f"one of its folders ({quoted(inner)})" if inner else "a pack's recording folder"
        raise InputError(f"{folder} holds no recording; name a file, or {hint}")
    logs: list[Log] = []
    notes: list[str] = []
    for index, file in enumerate(files):
        log = _read_recorded(file, options)
        progress((index + 1) / len(files))
        notes += [f"{file.name}: {note}" for note in (log.notes if log else ["no readings, so left out"])]
        if log and logs and log.cells != logs[0].cells:
            raise InputError(
                f"{file} has {log.cells} cells and the files before it have {logs[0].cells}; "
                "move those to another folder"
            )
        logs += [log] if log else []
    return _joined(logs, notes) if logs else None


def _read_recorded(file: Path, options: ReadOptions) -> Log | None:
    """None for a file that rotation has just deleted, or whose first write a crash tore."""
    try:
        return _read_file(file, options, lambda _: None)
    except InputError:
        if file.exists() and not begins_torn(file):
            raise
        return None


def _joined(logs: Sequence[Log], notes: list[str]) -> Log:
    def stack(parts: Sequence[np.ndarray | None], absent: float) -> np.ndarray | None:
        width = max((part.shape[1] for part in parts if part is not None), default=0)
        shapes = [(log.rows, width) for log in logs]
        filled = (np.broadcast_to(absent if p is None else p, s) for p, s in zip(parts, shapes, strict=True))
        return np.concatenate(list(filled)) if width else None

    return Log(
        np.concatenate([log.time_s for log in logs]),
        np.concatenate([log.current_a for log in logs]),
        np.concatenate([log.voltages_v for log in logs]),
        stack([log.temperatures_c for log in logs], np.nan),
        stack([log.ages_s for log in logs], 0.0),
        stack([log.balancing for log in logs], False),
        tuple(notes),
        logs[0].origin,
    )
