"""A pack's state for the terminal."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from rich import box
from rich.table import Table
from rich.text import Text

from relaxtrack.control.events import PackState
from relaxtrack.estimation.types import OK, Belief
from relaxtrack.wire.payloads import state_payload
from relaxtrack.wire.wording import (
    concerns,
    explain_status,
    name_cells,
    percent,
    rivals_of_weakest,
)

TABLE_KEY = (
    "At the last row, with 95 % intervals. SOH is health: capacity over a new cell's. SOC is charge. "
    "Both vs pack (SOH, in points) and loss (self-discharge) are against the median cell."
)
_IN_ASCII = str.maketrans({"±": "+/-", "Ω": "Ohm", "°": ""})
_STYLES = {"act": "bold red", "watch": "bold yellow", "info": "bold"}


def in_ascii(text: str) -> str:
    return text.translate(_IN_ASCII).encode("ascii", "replace").decode()


def finding_lines(state: Mapping[str, Any], ascii_only: bool = False) -> Iterator[Text]:
    """From a state payload."""

    printable = in_ascii if ascii_only else str
    for each in concerns(state):
        yield Text.assemble(
            (f"{each.level.upper()}  {each.title}.", _STYLES[each.level]), " ", printable(each.text)
        )
    if state["next_step"]:
        yield Text.assemble(("Next step:", "bold"), " ", printable(state["next_step"]))


def pack_line(state: PackState) -> str:
    """Whatever is known of the string as a whole."""
    summary = state.summary
    rivals = rivals_of_weakest(state_payload(state))
    parts = [f"Weakest cell: {summary.weakest_cell}."] if summary.weakest_cell else []
    parts += [f"{rivals.capitalize()}."] if rivals else []
    if summary.limiting_cell:
        parts.append(f"First to run empty: cell {summary.limiting_cell}.")
    if math.isfinite(summary.usable_capacity_ah):
        gain_ah = summary.balancing_gain_ah
        gain = f"; balancing would add {_number(gain_ah)} Ah" if math.isfinite(gain_ah) else ""
        parts.append(f"Usable capacity: about {_number(summary.usable_capacity_ah)} Ah{gain}.")
    if math.isfinite(summary.soc):
        parts.append(f"Charge: about {100 * summary.soc:.0f} %.")
    return " ".join(parts)


def cell_table(state: PackState, capacity_ah: float) -> Table | None:
    """Only the columns in which something is known; None if there is none."""
    belief, leak = state.belief, state.belief.self_discharge_per_day
    compared = zip(belief.soh_vs_pack, belief.soh_vs_pack_std, strict=True)
    leaks = zip(leak, belief.self_discharge_per_day_std, strict=True)
    columns = {
        "SOH %": list(map(percent, belief.soh, belief.soh_std)),
        "vs pack": [percent(*pair, signed=True) for pair in compared] if len(leak) > 1 else [],
        "Ah": list(map(_number, belief.soh * capacity_ah)),
        "SOC %": list(map(percent, belief.soc, belief.soc_std)),
        "mOhm": list(map(_number, 1000 * belief.resistance_ohm)),
        "loss %/day": [percent(*pair, signed=True, places=2) for pair in leaks] if len(leak) > 1 else [],
    }
    columns = {heading: texts for heading, texts in columns.items() if set(texts) - {"-"}}
    if not columns:
        return None
    table = Table(box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for heading in ("cell", *columns):
        table.add_column(heading, justify="right", no_wrap=True)
    for cell, row in enumerate(zip(*columns.values(), strict=True), 1):
        table.add_row(str(cell), *(text.replace(" +/- ", " +/-") for text in row))
    return table


def status_lines(belief: Belief, but_for: Collection[str] = ()) -> Iterator[str]:
    """A sentence for each reason why cells were declined."""
    statuses = np.array(belief.status)
    for status in sorted(set(belief.status) - {OK, *but_for}):
        cells = name_cells((np.flatnonzero(statuses == status) + 1).tolist(), statuses.size)
        yield f"No figure for the health of {cells} ({status}). {explain_status(status)}"


def _number(value: float) -> str:
    return f"{value:.{1 if value >= 10 else 2}f}" if math.isfinite(value) else "-"
