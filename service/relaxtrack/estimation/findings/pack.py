"""Findings about the whole pack, its sensor and its settings, and the next step."""

from collections.abc import Iterator

from relaxtrack.estimation.findings.symptoms import UNLIKE, PackSymptoms
from relaxtrack.estimation.types import INTERVAL_STDS, Finding

OFFSET_C = (0.002, 0.005)  # for `info` and `watch`: 5 and 12 points of SOC a day
HIDDEN_SOC = 0.04
ROUNDING_SHARE = 0.03
SURE_STDS = 4.0
WORTHWHILE = 0.7  # a step must narrow the bar to this share


def pack_findings(pack: PackSymptoms) -> Iterator[Finding]:
    yield from _settings(pack)
    yield from _current_sensor(pack)
    if pack.dropped:
        text = (
            f"The whole pack holds about {100 * pack.dropped:.0f} points less than it did, since one step. "
            "Unless the cells or the current sensor were changed, look for a parallel string that has "
            "dropped out."
        )
        yield Finding("capacity_dropped", "watch", (), text)


def _settings(pack: PackSymptoms) -> Iterator[Finding]:
    held = f"{pack.soh * pack.capacity_ah:.4g} Ah, {pack.soh:.2f} times the {pack.capacity_ah:.4g} Ah set"
    cells = f"Cells between {pack.lowest_v:.2f} and {pack.highest_v:.2f} V"
    if pack.status == "misfit" or pack.unexplained:
        text = (
            f"{cells} do not follow the profile. Set the profile to their chemistry or auto, and check the "
            "capacity and the current's sign."
        )
        yield Finding("settings", "watch", (), text)
    elif pack.other_curve and pack.mistaken:
        text = (
            f"{cells} follow {pack.other_curve} and not the profile, and are treated as that. Set the "
            f"profile to {pack.other_curve}, so that their voltage limits are right too."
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
    elif pack.status == "below_range":
        text = (
            f"The cells hold only about {held}. If that setting and the current's scale are right, they are "
            "worn out."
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
    hidden_soc = abs(hidden_a) * pack.hidden_h / pack.capacity_ah
    if abs(hidden_a) > SURE_STDS * pack.hidden_a.std and hidden_soc > HIDDEN_SOC:
        text = (
            f"About {abs(hidden_a):.2g} A flows {'out' if hidden_a > 0 else 'in'} while the sensor reads "
            f"zero: {100 * hidden_soc:.0f} points of charge so far. It is allowed for here, but the BMS's "
            "own SOC will drift. Lower the BMS's current threshold, or look for a load that bypasses the "
            "sensor."
        )
        yield Finding(
            "current_sensor", "watch" if abs(hidden_a) > OFFSET_C[0] * pack.capacity_ah else "info", (), text
        )
    offset_c = abs(offset_a) / pack.capacity_ah
    if pack.offset_shown and offset_c > OFFSET_C[0] and abs(offset_a) > SURE_STDS * pack.offset_a.std:
        text = (
            f"The current reads {abs(offset_a):.2g} A too {'high' if offset_a > 0 else 'low'}, which is "
            f"{2400 * offset_c:.0f} points of charge a day. It is allowed for here; zero the sensor to mend "
            "the BMS's own SOC."
        )
        yield Finding("current_sensor", "watch" if offset_c > OFFSET_C[1] else "info", (), text)
    if pack.rounding_share > ROUNDING_SHARE:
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
    if after[way] > WORTHWHILE * pack.soh_std:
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
    if pack.status != "ok":
        return f"{action}, once: that gives the capacity to about ±{_bar(after[way])} points."
    return f"{action}, once: ±{_bar(pack.soh_std)} points of capacity becomes about ±{_bar(after[way])}."


def _bar(std: float) -> int:
    return max(round(100 * INTERVAL_STDS * std), 1)
