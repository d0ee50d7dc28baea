"""Finds the run of numbered columns that holds the cells' voltages, whatever it is called."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from relaxtrack.errors import InputError
from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.logs.readers import names
from relaxtrack.logs.readers.tables import Row, quoted

SIGNED_CELL_V = (2.0, 5.0)
NUMBER = "#"
CHOOSE = "list the cells in order with --voltage-column, where * matches several"
_SAYS_VOLTAGE = re.compile(r".*(volt|spannung|电压).*|m?v|u|vc(ell)?")
_SAYS_CELL = re.compile(r".*(cell|zell|电芯|单体).*|cp|cv")
_SAYS_OTHER = re.compile(
    r".*(temp|resist|ohm|温度).*|(balanc|bleed|capac|curr|amp|wire|flag|stat|fault|alarm|error|count).*"
    r"|t|r|ir|res|bal|age|ntc|i|soc|soh"
)
_SAYS_DERIVED = re.compile(r"open|ocv|av(g|erage)|max|min")
# Packs stand side by side, each with its own current. Modules and boards are parts of one string.
_PACK = re.compile(r"pack|batt?(ery)?|bms|string|bank|rack")


@dataclass(frozen=True, slots=True)
class Run:
    """Columns whose names differ only in their numbers."""

    words: tuple[str, ...]
    members: tuple[tuple[tuple[int, ...], int], ...]  # each one's numbers and column, in order
    certain: bool  # named as cells' voltages and nothing else, so that the values need not bear it out
    merit: int

    @property
    def columns(self) -> list[int]:
        return [column for _, column in self.members]


def numbered_runs(titles: Row) -> list[Run]:
    """Those that could be voltages, by their names alone."""
    groups: dict[tuple[str, ...], list[tuple[tuple[int, ...], int]]] = defaultdict(list)
    for column, title in enumerate(titles):
        words, unit = names.split_words(title), names.parse_name(title).unit
        numbers = tuple(int(word) for word in words if word.isdecimal())
        if numbers and (unit in names.VOLTS or unit not in names.UNITS):
            bare = words[:-1] if words[-1] == unit and unit in names.VOLTS else words
            groups[tuple(NUMBER if word.isdecimal() else word for word in bare)].append((numbers, column))
    runs = []
    unnumbered_at = {names.split_words(title): column for column, title in enumerate(titles)}
    for words, members in groups.items():
        first = names.parse_name(titles[members[0][1]])
        # Copies of a name are often numbered from 2, and the first is left bare.
        plain = tuple(word for word in names.split_words(titles[members[0][1]]) if not word.isdecimal())
        if min(members)[0] == (2,) and plain in unnumbered_at:
            members.append(((1,), unnumbered_at[plain]))
        certain = names.cell_quantity(first) == "voltage" and words.count(NUMBER) == 1
        voltage = first.unit in names.VOLTS or any(map(_SAYS_VOLTAGE.fullmatch, words))
        several = len({numbers for numbers, _ in members}) > 1
        if certain or (several and (voltage or not any(map(_SAYS_OTHER.fullmatch, words)))):
            merit = 4 * certain + 2 * any(map(_SAYS_CELL.fullmatch, words)) + voltage
            merit -= 4 * any(map(_SAYS_DERIVED.fullmatch, words))
            runs.append(Run(words, tuple(sorted(members)), certain, merit))
    return runs


def choose_run(header: Row, runs: Sequence[Run], holds_cells: Callable[[int], bool | None]) -> Run | None:
    """holds_cells says whether a column's first values are a cell's voltage, or None if it has none."""
    fitting = []
    for run in runs:
        seen = [held for held in map(holds_cells, run.columns[:32]) if held is not None]
        borne_out = 2 * sum(seen) > len(seen)
        if borne_out or run.certain or (not seen and run.merit % 2):
            fitting.append(((borne_out, run.merit), run))
    if not fitting:
        return None
    top = max(rank for rank, _ in fitting)
    best, *rivals = sorted((run for rank, run in fitting if rank == top), key=lambda run: len(run.words))
    # 'Cell 1' is meant rather than 'Max cell 1', but 'Shed cell 1' is no better than 'Barn cell 1'.
    if rivals := [run for run in rivals if not Counter(best.words) < Counter(run.words)]:
        examples = quoted([header[run.columns[0]] for run in (best, *rivals)], 4)
        raise InputError(f"several runs of columns could be the cells: {examples}; {CHOOSE}")
    return best


def in_cell_order(header: Row, run: Run, notes: list[str]) -> list[int]:
    members = list(run.members)
    copies = set(Counter(numbers for numbers, _ in members).values())
    if len(copies) == 1 and (repeats := copies.pop()) > 1 and len(members) > repeats:
        members = members[::repeats]
        notes.append(f"the cells' columns stand {repeats} times, and the first of each was read")
    varying = [at for at, values in enumerate(zip(*dict(members), strict=True)) if len(set(values)) > 1]
    places = [at for at, word in enumerate(run.words) if word == NUMBER]
    if len(varying) > 1 and _PACK.fullmatch(run.words[places[varying[0]] - 1]):
        ends = quoted([header[members[0][1]], header[members[-1][1]]])
        raise InputError(f"it seems to hold several packs ({ends}); {CHOOSE}, and give --current-column")
    last = varying[-1] if varying else -1
    for (before, _), (numbers, column) in pairwise(members):
        if before[:last] == numbers[:last] and numbers[last] != before[last] + 1:
            twice = numbers == before
            fault = (
                f"has cell {numbers[last]} twice" if twice else f"has no column for cell {before[last] + 1}"
            )
            raise InputError(f"the header {fault}, at {quoted([header[column]])}; mend it, or {CHOOSE}")
    return [column for _, column in members]


def has_minus_sign(values: Floats) -> Bools:
    """Which readings are a cell's volts or millivolts but for their sign, which LeafSpy uses as a flag.

    A cell that is really driven into reverse stays well short of these.
    """
    low_v, high_v = SIGNED_CELL_V
    return ((low_v <= -values) & (-values <= high_v)) | ((1e3 * low_v <= -values) & (-values <= 1e3 * high_v))


def unnumbered(titles: Row) -> list[int]:
    """Neighbours that are all just called 'Cell', or three or more called 'Voltage'."""
    parsed = [names.parse_name(title) for title in titles]
    for stems, least in ((("cell", "cellvoltage"), 2), (names.VOLTAGES, 3)):
        columns = [column for column, name in enumerate(parsed) if name.stem in stems]
        alike = len({parsed[column] for column in columns}) == 1
        if alike and len(columns) >= least and columns[-1] - columns[0] == len(columns) - 1:
            return columns
    return []


def extremes(titles: Row) -> list[int]:
    """The columns of the highest and the lowest cell's voltage."""
    found = []
    for column, title in enumerate(titles):
        words = names.split_words(title)
        extreme = any(word.startswith(("max", "min", "high", "low")) for word in words)
        says = any(map(_SAYS_VOLTAGE.fullmatch, words)) or any(map(_SAYS_CELL.fullmatch, words))
        if (
            extreme
            and says
            and not any(word.startswith(("no", "num", "id", "ind", "temp")) for word in words)
        ):
            found.append(column)
    return found if len(found) > 1 else []
