"""Measured figures, with the development cases and the set-aside ones in a column each."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.accuracy.judging import Count, Errors, Outcome
from relaxtrack.estimation.types import Belief, Finding

DEVELOPMENT, ASIDE = "development", "aside"
WIDTHS = (32, 36, 48, 48)


@dataclass(frozen=True)
class TableRow:
    data: str
    what: str
    figures: dict[str, str]  # by side of the split

    def text(self, sides: Sequence[str]) -> str:
        return _ruled([self.data, self.what, *(self.figures.get(side, "") for side in sides)])


# Plain text is about one case, and is only made when asked for.
Line = TableRow | str


def _ruled(cells: Sequence[str]) -> str:
    return "| " + " | ".join(cell.ljust(width) for cell, width in zip(cells, WIDTHS, strict=False)) + " |"


def heading(sides: Sequence[str]) -> str:
    names = ["data", "figure", *sides]
    return _ruled(names) + "\n" + _ruled(["-" * width for width in WIDTHS[: len(names)]])


def number(value: float, style: str = ".2f") -> str:
    return "-" if math.isnan(value) else format(value, style)


def in_figures(parts: Sequence[Errors] | Sequence[Count]) -> str:
    """One figure, pooled over cases. Empty if there was nothing to count."""
    if isinstance(parts[0], Count):
        found = sum(part.found for part in parts)
        out_of = sum(part.out_of for part in parts)
        return f"{found} of {out_of}" if out_of else ""
    errors = Errors.pooled(parts)
    if not errors.error.size:
        return ""
    score = errors.score
    if score.refused == 1:
        return "no figure"
    bars = "" if math.isnan(score.held) else f" ±{errors.bar:.1f}, {score.held:.0%} held"
    refused = f", {score.refused:.1%} refused" if score.refused else ""
    return f"{score.rmse:.2f}{bars}, worst {errors.worst:.1f}{refused}"


def pooled_rows(data: str, outcomes: dict[str, list[Outcome]]) -> list[TableRow]:
    """A row for each figure, from the outcomes on each side of the split."""
    parts: dict[str, dict[str, list]] = {}
    for side, cases in outcomes.items():
        for outcome in cases:
            for what, figure in outcome.figures.items():
                parts.setdefault(what, {}).setdefault(side, []).append(figure)
    rows = [
        TableRow(data, what, {side: in_figures(figures) for side, figures in sides.items()})
        for what, sides in parts.items()
    ]
    return [row for row in rows if any(row.figures.values())]


def case_line(name: str, outcome: Outcome) -> str:
    errors = [
        f"{what} {_briefly(figure)}"
        for what, figure in outcome.figures.items()
        if isinstance(figure, Errors) and figure.error.size
    ]
    return f"{name}: " + "; ".join([*errors, *outcome.notes])


def _briefly(errors: Errors) -> str:
    """A lone error keeps its sign."""
    size = (
        number(100 * errors.error.item(), "+.1f")
        if errors.error.size == 1
        else number(errors.score.rmse, ".1f")
    )
    return size if math.isnan(errors.bar) else f"{size} ±{errors.bar:.1f}"


def listed(items: Sequence[object], most: int = 6) -> str:
    more = f" and {len(items) - most} more" * (len(items) > most)
    return "; ".join(map(str, items[:most])) + more if items else "none"


def describe_findings(findings: Iterable[Finding]) -> list[str]:
    return [f"{f.level} {f.kind} {list(f.cells)}: {f.text}" for f in findings]


def describe(belief: Belief, true_soh: np.ndarray | None = None, most: int = 32) -> list[str]:
    """Each cell's figures with their standard deviations, in points, then all that is said of the pack."""
    soh = np.full(belief.soh.shape, np.nan) if true_soh is None else true_soh
    lines = ["cell    SOH   std   true | vs pack  std   true |    SOC   std |  mohm | leak %/d  std | status"]
    for n in range(min(belief.soh.size, most)):
        lines.append(
            f"{n + 1:4} {100 * belief.soh[n]:6.1f} {100 * belief.soh_std[n]:5.1f} {100 * soh[n]:6.1f} | "
            f"{100 * belief.soh_vs_pack[n]:6.1f} {100 * belief.soh_vs_pack_std[n]:5.1f} "
            f"{100 * (soh[n] - np.median(soh)):6.1f} | "
            f"{100 * belief.soc[n]:6.1f} {100 * belief.soc_std[n]:5.1f} | "
            f"{1000 * belief.resistance_ohm[n]:5.2f} | {100 * belief.self_discharge_per_day[n]:7.2f} "
            f"{100 * belief.self_discharge_per_day_std[n]:5.2f} | {belief.status[n]}"
        )
    lines.append(f"current offset: {belief.current_offset_a:.3f} A")
    return [*lines, *describe_findings(belief.findings), f"next step: {belief.next_step}"]
