"""Long-form histories, with one reading to a row: Home Assistant's export, InfluxDB's CSV and their like."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import itemgetter

import numpy as np

from relaxtrack.errors import InputError
from relaxtrack.estimation.types import Floats
from relaxtrack.logs.readers import names
from relaxtrack.logs.readers.clock import TimeColumn
from relaxtrack.logs.readers.layout import Column
from relaxtrack.logs.readers.limits import MAX_COLUMNS, MAX_SINGLE_READINGS, check_limit
from relaxtrack.logs.readers.numbers import MARKS, BadValue, decimal_mark, parse_numbers, split_unit
from relaxtrack.logs.readers.options import Progress, ReadOptions
from relaxtrack.logs.readers.rows import Damage, located
from relaxtrack.logs.readers.tables import Row, Table, batches, quoted

TIMES = ("lastchanged", "lastupdated", "lastupdatedts", *names.TIMES, *names.DATES)
VALUES = ("value", "state", "reading", "mean", "median", "last")  # the later ones from a GROUP BY time
LABELS = ("entityid", "entity", "field", "measurement", "name", "sensor", "topic", "metric", "series", "key")
CELL_LABELS = ("cell", "cellid", "cellno", "cellnumber", "cellindex")
# InfluxDB's bookkeeping. Any other column of its tables is a tag.
NO_LABELS = ("", "result", "table", "start", "stop", "domain")
UNIT_LABELS = ("unit", "units", "unitofmeasurement")
TAGS = "tags"  # where InfluxDB 1 puts what a query groups by, as in cell=3,host=pi
HOUR_S = 3600.0
_TAG = re.compile(r"((?:\\.|[^\\,=])+)=((?:\\.|[^\\,])*)")


@dataclass(frozen=True, slots=True)
class EntitySeries:
    title: str
    time_s: Floats  # in order
    values: Floats  # NaN from where the sensor was unavailable


@dataclass(frozen=True, slots=True)
class _Form:
    """Where one table keeps things. InfluxDB begins a new table wherever the columns change."""

    header: Row
    time: int
    labels: tuple[int, ...]
    values: tuple[int, ...]


def is_history(header: Row, sample: Sequence[Row] = ()) -> bool:
    return _find_form(header, sample) is not None


def _find_form(header: Row, sample: Sequence[Row] = ()) -> _Form | None:
    stems = [names.parse_name(title).stem for title in header]
    time = next((stems.index(stem) for stem in TIMES if stem in stems), None)
    if time is None:
        return None
    value = next((stems.index(stem) for stem in VALUES if stem in stems), None)
    measured = [at for at, title in enumerate(header) if _is_measured(title)]
    if value is not None and set(stems) & set(LABELS) and ("last_changed" in header or not measured):
        tagged = header[value].strip() == "_value"
        labels = [
            at
            for at, stem in enumerate(stems)
            if stem in (*LABELS, *CELL_LABELS, *UNIT_LABELS, TAGS) or (tagged and stem not in NO_LABELS)
        ]
        return _Form(header, time, tuple(at for at in labels if at not in (time, value)), (value,))
    # One row for each cell in turn: time, cell, voltage, current.
    cell = next((stems.index(stem) for stem in (*CELL_LABELS, TAGS) if stem in stems), None)
    if cell is not None and stems.count(stems[cell]) == 1 and measured and not names.find_maker(header):
        rows = (row for row in sample if len(row) > cell and row != header)
        numbers = {_cell(_labels(header[cell], row[cell])) for row in rows}
        least = 1 if stems[cell] == TAGS else 2  # grouped rows come one cell after another
        if len(numbers) >= least and all(map(str.isdecimal, numbers)) and max(map(int, numbers)) < 1000:
            return _Form(header, time, (cell,), tuple(measured))
    return None


def _labels(title: str, text: str) -> dict[str, str]:
    """What one field says of its row, by the label's name."""
    if (stem := names.parse_name(title).stem) != TAGS:
        return {stem: text.strip()}
    tags = {names.parse_name(key).stem: value.replace("\\", "").strip() for key, value in _TAG.findall(text)}
    return {key: value for key, value in tags.items() if key not in NO_LABELS}


def _cell(labels: dict[str, str]) -> str:
    return next((labels[key] for key in CELL_LABELS if key in labels), "")


def _is_measured(title: str) -> bool:
    name, wordings = names.parse_name(title), (names.CURRENT_WORDING, names.VOLTAGE_WORDING)
    named = name.stem in (*names.CURRENTS, *names.VOLTAGES, "temperature", "temp")
    return named or any(wording.fits(title) for wording in wordings)


class EntityHistory:
    """Gathers each sensor's readings."""

    def __init__(self, table: Table, sample: Sequence[Row], options: ReadOptions) -> None:
        form = _find_form(table.header, sample)
        if form is None:
            raise ValueError("not a long-form history")
        check_limit(table.most_rows * len(form.values), MAX_SINGLE_READINGS, "single readings")
        title = table.header[form.time]
        self.clock = TimeColumn(Column(0, quoted([title]), *names.parse_name(title)), options)
        self.from_home_assistant = "last_changed" in table.header
        self._table, self._form = table, form
        self._mark = MARKS[options.decimal] if options.decimal else None
        self._defaults: Row = table.above if table.above[:1] == ["#default"] else []
        self._damage = Damage(table)
        self._rows = 0
        self._parts: dict[str, list[tuple[np.ndarray, Floats]]] = defaultdict(list)
        self._spellings: dict[tuple[str, ...], str] = {}
        self._units: dict[str, str | None] = {}

    def read(self, progress: Progress) -> None:
        for batch, first in batches(self._table, progress):
            for form, rows, numbers in self._records(batch, first):
                self._add(form, rows, numbers)
        self._damage.settle(self._rows)

    def series(self, time_s: Floats) -> list[EntitySeries]:
        """Given every row's time. In the order of their names, with cell 2 before cell 10."""
        found = []
        for title in sorted(self._parts, key=_natural_order):
            rows, values = map(np.concatenate, zip(*self._parts.pop(title), strict=True))
            order = np.argsort(time_s[rows], kind="stable")
            unit = self._units[title]
            if np.isfinite(values).any():
                found.append(
                    EntitySeries(f"{title} ({unit})" if unit else title, time_s[rows[order]], values[order])
                )
        return found

    @property
    def rows(self) -> int:
        return self._rows

    def _records(self, batch: list[Row], first: int) -> Iterator[tuple[_Form, list[Row], list[int]]]:
        rows: list[Row] = []
        numbers: list[int] = []
        form, filled = self._form, self._filled()
        needed = 1 + max(form.time, *form.labels, *form.values)
        for number, row in enumerate(batch, first):
            if filled and not "".join(row[:1]).startswith("#") and any(row):
                row = [text or filled.get(at, "") for at, text in enumerate(row)]
            fits = needed <= len(row) and not any(row[len(form.header) :])
            if fits and row[form.time][:1].isdigit() and not row[0].startswith("#"):
                rows.append(row)
                numbers.append(number)
            elif row[:1] == ["#default"]:
                self._defaults = row
            elif row[1:3] == ["error", "reference"]:
                raise InputError(f"InfluxDB broke off the export with an error at row {number}; run it again")
            elif not "".join(row).strip() or row[0].startswith(("#", "```")):
                continue
            elif following := _find_form(row) or (form if row == form.header else None):
                yield form, rows, numbers
                form = self._form = following
                rows, numbers, filled = [], [], self._filled()
                needed = 1 + max(form.time, *form.labels, *form.values)
            elif fits and any(map(str.isdigit, row[form.time])):
                rows.append(row)
                numbers.append(number)
            else:
                self._damage.add(number, row)
        yield form, rows, numbers

    def _filled(self) -> dict[int, str]:
        """What stands for an empty field in the columns that matter."""
        used = (*self._form.labels, *self._form.values)
        return {at: text for at, text in enumerate(self._defaults) if text and at and at in used}

    def _add(self, form: _Form, rows: list[Row], numbers: list[int]) -> None:
        if not rows:
            return
        times = [row[form.time] for row in rows]
        with located(self.clock.column, numbers, self._table):
            self.clock.add(
                times, partial(parse_numbers, times, decimal_mark(times, small=False), small=False)
            )
        labels = list(map(itemgetter(*form.labels, form.labels[0]), rows))
        for label, group in groupby(sorted(range(len(rows)), key=labels.__getitem__), labels.__getitem__):
            places = list(group)
            for value in form.values:
                if title := _title(form, label, value):
                    title = self._spellings.setdefault(names.split_words(title), title)
                    self._add_readings(title, [rows[at][value] for at in places], places)
        self._rows += len(rows)

    def _add_readings(self, title: str, texts: list[str], places: list[int]) -> None:
        if title not in self._units:
            check_limit(len(self._units) + 1, MAX_COLUMNS, "sensors", "export one pack's")
            written = (split_unit(text)[1] for text in texts[:20])
            self._units[title] = next((unit for unit in written if unit in names.UNITS), None)
        mark = self._mark or decimal_mark(texts, small=True) or "."
        parse = partial(parse_numbers, mark=mark, small=True, unit=self._units[title], words=set())
        try:
            values = parse(texts)
        except BadValue:  # an export holds every kind of sensor, and some give text
            values = np.full(len(texts), np.nan)
            for at, text in enumerate(texts):
                try:
                    values[at] = parse([text])[0]
                except BadValue:
                    continue
        values[~(np.abs(values) < 1e100)] = np.nan
        self._parts[title].append(((self._rows + np.array(places)).astype(np.int32), values))


def _title(form: _Form, label: Sequence[str], value: int) -> str | None:
    """A name for the series, as a column of its own would have had; None for one that is of no use."""
    tags: dict[str, str] = {}
    for at, text in zip(form.labels, label, strict=False):
        tags |= _labels(form.header[at], text)
    if names.parse_name(form.header[value]).stem not in VALUES:
        title = form.header[value].strip()
        name = names.parse_name(title)
        cells = name.stem in names.VOLTAGES or {"cell", "cellvoltage"} & set(names.split_words(title))
        return f"cell {_cell(tags)} {title}" if cells else title
    # Home Assistant writes to InfluxDB with the unit as the measurement, and attributes as further fields.
    if "entityid" in tags and tags.get("field", "value") != "value":
        return None
    words, unit = [], ""
    for key, text in tags.items():
        if key in (*UNIT_LABELS, "measurement", "name") and names.parse_unit(text) in names.UNITS:
            unit = f" ({text})"
        elif text.isdecimal():
            words.append(f"{key} {text}")
        elif text != "value" and key not in UNIT_LABELS and (key == "entityid" or "entityid" not in tags):
            words.append(text)
    return " ".join(filter(None, words))[-90:] + unit


def _natural_order(title: str) -> list[str]:
    return [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", title)]


def without_hourly_means(series: Sequence[EntitySeries], notes: list[str]) -> list[EntitySeries]:
    """Home Assistant puts its long-term statistics first, on the hour, in place of purged readings."""
    kept, hours = [], 0
    for one in series:
        hourly = (one.time_s % HOUR_S == 0) & (np.diff(one.time_s, prepend=-np.inf) >= HOUR_S)
        means = int(np.append(hourly, False).argmin())
        means *= means > 2
        hours = max(hours, means)
        kept.append(EntitySeries(one.title, one.time_s[means:], one.values[means:]))
    advice = "Home Assistant keeps readings for 10 days unless the recorder's purge_keep_days is raised"
    if not all(np.isfinite(one.values).any() for one in kept[:2]):
        raise InputError(f"it holds only hourly means, which cannot show a cell's health; {advice}")
    if hours:
        notes.append(f"the first {hours:,} hours are hourly means and were left out; {advice}")
    return kept
