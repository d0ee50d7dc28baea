"""Findings about the whole pack, its sensor and its settings, and the next step."""

from collections.abc import Iterator

from relaxtrack.estimation.findings import thresholds as limit
from relaxtrack.estimation.findings.symptoms import REFUSALS, UNLIKE, PackSymptoms
from relaxtrack.estimation.types import INTERVAL_STDS, Finding

SURE_STDS = 4.0  # of a sensor's error, for which a cell's slow relaxation can pass
WORTHWHILE = 0.7  # a step must narrow the bar to this share


def pack_findings(pack: PackSymptoms, cut_short: bool) -> Iterator[Finding]:
    """`cut_short` says that a cell has a fault, which would end a run early."""
    yield from _settings(pack)
    yield from _current_sensor(pack)
    yield from _worn(pack, cut_short)
    if pack.dropped:
        text = (
            f"The whole pack holds about {100 * pack.dropped:.0f} points less than it did, since one step. "
            "Unless the cells or the current sensor were changed, look for a parallel string that has "
            "dropped out."
        )
        yield Finding("capacity_dropped", "watch", (), text)


def _worn(pack: PackSymptoms, cut_short: bool) -> Iterator[Finding]:
    if pack.status in REFUSALS:
        return
    stands = {finding.level for finding in pack.standing if finding.kind == "worn"}
    end = pack.end_of_life_soh + limit.WORN_EASE * bool(stands)
    held, delivered = pack.soh + pack.soh_std, pack.counted_soh
    rated = f"of the {pack.capacity_ah:.4g} Ah set"
    if held < end:
        figure = f"The cells hold {100 * pack.soh:.0f} ± {_bar(pack.soh_std)} % {rated}"
    elif delivered < end and not cut_short:
        figure = (
            f"The latest run between full and cut-off gave {delivered * pack.capacity_ah:.3g} Ah, which is "
            f"{100 * delivered:.0f} % {rated}. Cold or a heavy load can do that too"
        )
    else:
        return
    grave = held < limit.WORN_OUT_SHARE * pack.end_of_life_soh + limit.WORN_EASE * ("act" in stands)
    text = (
        f"{figure}. The end of life is set at {100 * pack.end_of_life_soh:.0f} %: check that the capacity is "
        f"set right, and {'replace the pack' if grave else 'plan to replace the pack'}."
    )
    yield Finding("worn", "act" if grave else "watch", (), text)


def _settings(pack: PackSymptoms) -> Iterator[Finding]:
    held = f"{pack.soh * pack.capacity_ah:.4g} Ah, {pack.soh:.2f} times the {pack.capacity_ah:.4g} Ah set"
    cells = f"Cells between {pack.lowest_v:.2f} and {pack.highest_v:.2f} V"
    if pack.status == "misfit":
        text = (
            f"{cells} do not follow the profile. Set the profile to their chemistry or auto, and check the "
            "capacity and the current's sign."
        )
        yield Finding("settings", "watch", (), text)
    elif pack.other_curve and pack.mistaken:
        name = "auto" if " " in pack.other_curve else pack.other_curve  # spinel has no built-in profile
        text = (
            f"{cells} follow {pack.other_curve} and not the profile, and are treated as that. Set the "
            f"profile to {name}, so that their voltage limits are right too."
        )
        yield Finding("settings", "watch", (), text)
    elif pack.status == "current_too_high":
        text = (
            f"The current is mostly above four times the {pack.capacity_ah:.4g} Ah that is set. Check the "
            "capacity, and that the current is in amps."
        )
        yield Finding("settings", "watch", (), text)
    elif pack.status == "above_range":
        text = (
            f"The cells hold about {held}. Check that this is a new cell's capacity times the number in "
            "parallel; if it is, check the profile and the current's scale."
        )
        yield Finding("settings", "watch", (), text)
    elif pack.other_curve == UNLIKE:
        text = (
            "The cells' curve differs from those that the profile was made from, so the pack's own is used, "
            f"with wider error bars (±{_bar(pack.soh_std)} points)."
        )
        yield Finding("settings", "info", (), text)
    elif pack.other_curve:
        text = (
            f"Between {pack.lowest_v:.2f} and {pack.highest_v:.2f} V the cells are most like "
            f"{pack.other_curve}, and are treated as that."
        )
        yield Finding("settings", "info", (), text)


def _current_sensor(pack: PackSymptoms) -> Iterator[Finding]:
    hidden_a, offset_a = float(pack.hidden_a.value), float(pack.offset_a.value)
    eased, watched = (
        limit.ease(pack.standing, 1, "current_sensor", level).item() for level in (None, "watch")
    )
    hidden_soc = abs(hidden_a) * pack.hidden_h / pack.capacity_ah
    if abs(hidden_a) > eased * SURE_STDS * pack.hidden_a.std and hidden_soc > eased * limit.HIDDEN_SOC:
        text = (
            f"About {abs(hidden_a):.2g} A flows {'out' if hidden_a > 0 else 'in'} while the sensor reads "
            f"zero: {100 * hidden_soc:.0f} points of charge so far. It is allowed for here, but the BMS's "
            "own SOC will drift. Lower the BMS's current threshold, or look for a load that bypasses the "
            "sensor."
        )
        yield Finding(
            "current_sensor",
            "watch" if abs(hidden_a) > watched * limit.OFFSET_C[0] * pack.capacity_ah else "info",
            (),
            text,
        )
    offset_c = abs(offset_a) / pack.capacity_ah
    if offset_c > eased * limit.OFFSET_C[0] and abs(offset_a) > eased * SURE_STDS * pack.offset_a.std:
        text = (
            f"The current reads {abs(offset_a):.2g} A too {'high' if offset_a > 0 else 'low'}, which is "
            f"{2400 * offset_c:.0f} points of charge a day. It is allowed for here; zero the sensor to mend "
            "the BMS's own SOC."
        )
        yield Finding(
            "current_sensor", "watch" if offset_c > watched * limit.OFFSET_C[1] else "info", (), text
        )
    if pack.rounding_share > eased * limit.ROUNDING_SHARE:
        text = (
            f"The current has been small and steady, and always a multiple of {pack.step_a:g} A. If it is "
            f"read in such steps, capacities may be {_bar(pack.rounding_share)} % out, and the error bars "
            "include that."
        )
        yield Finding("current_sensor", "info", (), text)


def next_step(pack: PackSymptoms) -> str | None:
    after = pack.soh_std_after
    if not after:
        return None
    # The least trouble that gets most of what is to be had.
    best = min(after.values())
    way = next(name for name, std in after.items() if std <= best + 0.25 * max(pack.soh_std - best, 0.0))
    narrows = after[way] < WORTHWHILE * pack.soh_std
    if not narrows and not pack.cells_unseen:
        return None
    down, up = (
        f"run down until a cell reads {pack.run_down_v:.1f} V",
        f"until a cell reads {pack.run_up_v:.2f} V",
    )
    action = {
        "down": f"Let it {down}",
        "up": f"Charge it {up}",
        "both": f"Let it {down} and then charge it {up}",
    }[way]
    if not narrows:
        return f"{action}, once: that shows whether a cell is weak."
    if pack.status != "ok":
        return f"{action}, once: that gives the capacity to about ±{_bar(after[way])} points."
    return f"{action}, once: ±{_bar(pack.soh_std)} points of capacity becomes about ±{_bar(after[way])}."


def _bar(std: float) -> int:
    return max(round(100 * INTERVAL_STDS * std), 1)
