"""What the demo shows: the service's published state, beside the truth that only the simulator knows."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.console import Group
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from relaxtrack.estimation.types import INTERVAL_STDS, Floats, from_json
from relaxtrack.lab.simulation.demo import CHARGE_C, SCENARIO, DemoPack
from relaxtrack.lab.simulation.scenario import TROUBLES
from relaxtrack.views.terminal import in_ascii
from relaxtrack.wire.wording import explain_phase, headline

PHASES = ("idle", "cc_charging", "relax", "estimate", "resume", "track")
SCALE_VS_PACK, SCALE_WIDTH = (-0.15, 0.05), 17
SCALE = f"{'-15':<8}{'-5':<4}{'0':<3}+5"
PLANTED = {
    "weak": "holds {:.0%} less than the pack",
    "leak": "loses {:.0%} of its charge a day",
    "joint": "has a joint that adds {:.0%} of a new cell's resistance",
}
COLOURS = {"act": "red", "watch": "yellow", "info": "default"}
BARRED = ("SOH", "vs pack")
STORY_LINES = 4


class Glyphs(NamedTuple):
    line: str
    blank: str
    point: str
    plus_minus: str


UNICODE, ASCII = Glyphs("─", "·", "●", "±"), Glyphs("-", ".", "o", "+-")


class DemoView:
    def __init__(self, pack: DemoPack, ascii_only: bool = False) -> None:
        self._glyphs = ASCII if ascii_only else UNICODE
        self._pack = pack
        self._story: deque[Text] = deque([Text()] * STORY_LINES, maxlen=STORY_LINES)
        self._doing, self._told = "", set[str]()

    def news(self) -> list[Text]:
        """What has happened since the last call."""
        pack, lines = self._pack, []
        doing = "pause" if pack.site.paused else "mains" if pack.on_mains else "solar"
        if doing != self._doing:
            lines.append(self._change(self._doing, doing))
            self._doing = doing
        measured = np.isfinite(self._column("soh")).any()
        said = [Text("First health figures. They sharpen with use.")] if measured else []
        for line in (*said, *map(self._title, self._findings)):
            if line.plain not in self._told:
                self._told.add(line.plain)
                lines.append(line)
        stamped = [Text.assemble((f"{self._clock()}  ", "dim"), line) for line in lines]
        self._story.extend(stamped)
        return stamped

    def render(self, story: bool = True) -> Panel:
        parts: list[Table | Text] = [
            self._heading(),
            Text(),
            self._cells(),
            *((Text(), *self._story) if story else ()),
        ]
        title = "[not dim][bold]relaxtrack demo[/]: a [yellow]simulated[/] pack, the real service"
        return Panel(
            Group(*parts),
            title=title,
            subtitle="In points, with 95 % intervals",
            box=box.ROUNDED,
            border_style="dim",
            width=80,
        )

    def verdict(self) -> list[Text]:
        """What the service says, then what is true."""
        site, lines = self._pack.site, [Text("Findings:" if self._findings else "Findings: none.", "bold")]
        printable = in_ascii if self._glyphs is ASCII else str
        lines += [
            Text.assemble(self._title(finding), " ", printable(finding["text"])) for finding in self._findings
        ]
        if next_step := self._pack.state.get("next_step"):
            lines.append(Text.assemble(("Next step: ", "bold"), printable(next_step)))
        lines += [Text(), Text("The truth:", "bold")]
        for trouble in site.troubles:
            kind = TROUBLES[trouble.kind].finding
            found = any(f["kind"] == kind and trouble.cell in f["cells"] for f in self._findings)
            words = PLANTED[trouble.kind].format(trouble.amount).replace("%", " %")
            lines.append(Text(f"Cell {trouble.cell} {words}: {'found' if found else 'not found'}."))
        if site.days < SCENARIO.days:
            lines.append(Text(f"This run was cut to {site.days:.1f} of its {SCENARIO.days:g} days."))
        return [
            *lines,
            Text(self._errors()),
            Text("These cells are simulated; expect larger errors on real ones."),
        ]

    @property
    def _findings(self) -> list[dict[str, Any]]:
        return list(self._pack.state.get("findings", []))

    @property
    def _truth(self) -> dict[str, Floats]:
        soh = self._pack.site.plant.soh
        return {"soc": self._pack.true_soc, "soh": soh, "soh_vs_pack": soh - np.median(soh)}

    def _errors(self) -> str:
        errors = {name: self._column(name) - truth for name, truth in self._truth.items()}
        known = [
            f"{label} {100 * np.sqrt(np.nanmean(errors[name] ** 2)):.1f}"
            for name, label in (("soh", "SOH"), ("soh_vs_pack", "against the pack"), ("soc", "SOC"))
            if np.isfinite(errors[name]).any()
        ]
        if not known:
            return "The demo ended before the first estimate."
        weakest = self._pack.state["summary"]["weakest_cell"] or "not known yet"
        return (
            f"Weakest cell: {weakest} (truth: {self._truth['soh'].argmin() + 1}).\n"
            f"RMS error in points: {', '.join(known)}."
        )

    def _title(self, finding: dict[str, Any]) -> Text:
        words = headline(finding["kind"], finding["cells"], SCENARIO.cells, finding["level"])
        return Text(f"{finding['level'].upper()}  {words}.", f"bold {COLOURS[finding['level']]}")

    def _change(self, before: str, now: str) -> Text:
        if now == "pause":
            return Text("The service asks the charger for a pause, and watches.", "yellow")
        if before == "pause":
            return Text("The service releases the charger.")
        if now == "mains":
            return Text(f"A mains charge at {CHARGE_C:g} C, slowed down to watch.")
        return Text("Days of sun, clouds and house loads. The service only listens.")

    def _clock(self) -> str:
        days, minutes = divmod(round(60 * self._pack.site.surroundings.hours), 1440)
        return f"day {days + 1} {minutes // 60:02}:{minutes % 60:02}"

    def _column(self, name: str) -> Floats:
        values: Any = self._pack.state.get("cells", {}).get(name)
        return np.full(self._pack.true_soc.size, np.nan) if values is None else from_json(values)

    def _heading(self) -> Table:
        state = self._pack.state
        phases = (
            Text(explain_phase(name)[0], "bold reverse" if name == state.get("phase") else "dim")
            for name in PHASES
        )
        current_a = state.get("current_a")
        heading = Table.grid(expand=True)
        heading.add_column()
        heading.add_column(justify="right")
        reading = "" if current_a is None else f"{current_a:+z.0f} A  "
        heading.add_row(Text("  ").join(phases), f"{reading}{self._clock()}")
        return heading

    def _cells(self) -> Table:
        table = Table(box=None, padding=(0, 1, 0, 0), pad_edge=False, expand=True)
        for name in ("cell", "volts", "SOC", "true", "SOH", "true", SCALE, "vs pack", "true"):
            table.add_column(name, justify="right", no_wrap=True, min_width=11 if name in BARRED else None)
        colours = {
            cell: COLOURS[f["level"]]
            for f in reversed(self._findings)
            if f["level"] != "info"
            for cell in f["cells"]
        }
        names = ("voltage_v", "soc", "soh", "soh_std", "soh_vs_pack", "soh_vs_pack_std")
        rows = zip(*map(self._column, names), *self._truth.values(), strict=True)
        for cell, (volts, soc, soh, soh_std, versus, versus_std, *truths) in enumerate(rows, 1):
            true_soc, true_soh, true_versus = truths
            table.add_row(
                str(cell),
                "" if np.isnan(volts) else f"{volts:.3f}",
                _percent(soc),
                Text(_percent(true_soc), "dim"),
                _percent(soh) + self._reach(soh_std),
                Text(_percent(true_soh), "dim"),
                _interval(versus, INTERVAL_STDS * versus_std, colours.get(cell, "green"), self._glyphs),
                _percent(versus, "+z") + self._reach(versus_std),
                Text(_percent(true_versus, "+z"), "dim"),
                style=f"bold {colours[cell]}" if cell in colours else None,
            )
        return table

    def _reach(self, std: float) -> str:
        return "" if np.isnan(std) else f" {self._glyphs.plus_minus}{100 * INTERVAL_STDS * std:.1f}"


def _percent(fraction: float, sign: str = "") -> str:
    return "?" if np.isnan(fraction) else f"{100 * fraction:{sign}.1f}"


def _interval(value: float, reach: float, colour: str, glyphs: Glyphs) -> Text:
    """The estimate and its 95 % interval, on the scale in the heading."""
    marks = [(glyphs.blank, "bright_black")] * SCALE_WIDTH
    if not np.isnan(value + reach):
        places = np.interp([value - reach, value, value + reach], SCALE_VS_PACK, (0, SCALE_WIDTH - 1))
        low, middle, high = places.round().astype(int)
        marks[low : high + 1] = [(glyphs.line, colour)] * (high - low + 1)
        marks[middle] = (glyphs.point, colour)
    return Text.assemble(*marks)
