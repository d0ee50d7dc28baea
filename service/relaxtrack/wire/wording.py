"""The words that people see, wherever they see them. Findings and faults bring their own."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

from relaxtrack.control.faults import FAULTS, Effect
from relaxtrack.estimation.types import INTERVAL_STDS, Level

LISTED_CELLS = 8
HARMLESS_FAULTS = ("balancing", "voltage_spike", "current_glitch")  # they come and go on sound packs

STATUSES = {
    "ok": "The latest estimate gave a figure.",
    "no_estimate": "Health has not been measured yet.",
    "no_data": "There were too few usable readings. Check the monitor's channel and the sense wire.",
    "too_little_charge": "Too little charge has flowed to tell.",
    "uninformative": "Too little of the range between empty and full has been seen to tell the capacity.",
    "misfit": "The voltages do not fit the profile. Check the chemistry, capacity and current scale.",
    "below_range": "It seems to hold far less than a new cell, too little for a figure. Check the capacity "
    "that you gave and the sense wires, then test it.",
    "above_range": "It seems to hold far more than a new cell. Check the capacity and the current's scale.",
    "current_too_high": "The current is above 4 C. Check the capacity and the current's unit.",
    "no_deep_cycle": "It has not been seen near both empty and full.",
    "outside_window": "The pause fell where the voltage says little about health.",
    "not_converged": "The method found no single answer.",
}

WAITS = ("no_estimate", "too_little_charge", "uninformative")  # more use of the pack ends these

UNMEASURED = (
    "Health is learned as the pack is used. It needs to see the cells charged and discharged over a good "
    "part of their range."
)

# Why no pause is being asked for.
WAITING = {
    "observe_only": "No charger is set up, so the pack is only watched and never paused.",
    "disabled": "Pauses are switched off. Send the control message enable to allow them.",
    "not_owner": "Another instance commands this pack's charger.",
    "owner_topic_denied": "The broker's ACL denies the pack's owner topic, so no pause is safe.",
    "broker_down": "The broker cannot be reached, so the charger cannot be paused.",
    "store_failed": "The store cannot be written, so a crash could leave a pause standing. Check the disk.",
    "internal_error": "An internal error has stopped the pauses for now. The log says more.",
    "stopping": "The service is stopping.",
    "shutdown": "The service is stopping.",
    "charger_setting_unknown": "The charger's setting has not been seen lately, so it could not be put back.",
    "charger_already_stopped": "Something else has stopped the charger.",
    "charger_controlled_elsewhere": "Something else has commanded the charger lately.",
    "charger_timer_set": "The plug has a cut-off timer of its own, which a pause would start afresh.",
    "charger_boost_on": "Battery boost is on in evcc, and a pause would cancel it.",
    "charger_discharge_off": "The BMS's discharge switch is off, and a pause could leave it so.",
    "charger_risk_not_accepted": "A pause can change this charger's settings: it needs accept_risk = true.",
    "current_remained": "Other current flowed all through this charge's pause, so there will be no second.",
    "no_telemetry": "No reading has arrived yet. Check the monitor and its topics with relaxtrack check.",
    "not_charging": "The pack is not charging, and a pause is only asked for during a charge.",
    "not_due": "The last estimate is recent, so no pause is needed.",
    "telemetry_too_slow": "The readings come too seldom for a pause to be of use.",
    "aborted": "The pause was called off for this charge.",
    "too_many_retries": "Three pauses were given up in this charge. The next charge will try again.",
    "budget_spent": "This charge has had all the pause time that it is allowed.",
    "retry_delay": "A pause was given up, and the next try is in a few minutes.",
    "unsteady_current": "The current is too small or too unsteady for a pause.",
    "estimating": "The last readings are still being worked out.",
    "already_measured": "This charge has been measured already.",
    "too_little_charge": "Too little charge has flowed yet for a pause to tell anything.",
    "misfit": "The readings do not fit the profile or the capacity, and no pause can mend that.",
    "pause_cannot_help": "A pause would not narrow the error bars.",
    "no_window": "The profile has no stretch where a pause would tell health. Method fused needs none.",
    "before_window": "The charge has not yet reached the point where a pause tells most.",
    "past_window": "The charge is past the point where a pause would help.",
    "before_second_pause": "A little more charge must flow before the second pause.",
    "below_trigger": "The cells have not reached the voltage set in trigger_v.",
}

KINDS = {
    "low_capacity": "Low capacity",
    "worn": "Worn",
    "capacity_dropped": "Capacity dropped",
    "self_discharge": "Self-discharge",
    "high_resistance": "High resistance",
    "imbalance": "Out of balance",
    "unflagged_balancing": "Unreported balancing",
    "current_sensor": "Current sensor",
    "voltage_sensor": "Voltage sensor",
    "settings": "Check the settings",
}

# A method that makes no findings still has its summary's lists of cells.
_LISTED = {
    "changed_cells": ("changed", "Its health has jumped. If you replaced it, send the control action reset."),
    "health_outliers": ("stands_out", "Its health is far from the others'. Confirm it with a capacity test."),
    "resistance_outliers": ("high_resistance", "Its resistance is far above the others'. Check its joints."),
}

# Of a pack or a cell: a name, and a sentence.
PHASES = {
    "idle": ("Idle", "Not charging, and not measured yet."),
    "cc_charging": ("Charging", "Charging, and not yet measured in this charge."),
    "pausing": ("Pausing", "The charger has been asked to stop for a moment."),
    "relax": ("Resting", "The current has stopped, and the voltages are settling."),
    "estimate": ("Estimating", "The rest is being worked out."),
    "resume": ("Resuming", "The charger has been released, and its current is awaited."),
    "track": ("Tracking", "Measured, and followed through charge, rest and discharge."),
    "fault": ("Fault", "Something is wrong with the readings or the charger."),
}


class Concern(NamedTuple):
    """A finding or an active fault."""

    level: Level
    kind: str  # or the fault's reason
    cells: tuple[int, ...]
    title: str
    text: str


class Verdict(NamedTuple):
    level: Literal["act", "watch", "ok", "unknown"]
    text: str  # a few words


def spaced(word: str) -> str:
    return word.replace("_", " ")


def explain_status(status: str) -> str:
    return STATUSES.get(status) or _fault_or(status, f"The latest estimate was declined: {spaced(status)}.")


def explain_waiting(reason: str) -> str:
    return WAITING.get(reason) or _fault_or(reason, f"No pause is asked for now: {spaced(reason)}.")


def explain_phase(phase: str) -> tuple[str, str]:
    return PHASES.get(phase, (spaced(phase).capitalize(), ""))


def explain_fault(reason: str) -> str:
    return _fault_or(reason, "The service's log says more.")


def _fault_or(reason: str, fallback: str) -> str:
    rule = FAULTS.get(reason)
    if rule is None:
        return fallback
    return f"{rule.meaning} {rule.advice.replace('Nothing,', 'There is nothing to do,')}".replace("`", "")


def fault_level(reason: str) -> Level:
    if reason in HARMLESS_FAULTS:
        return "info"
    return "watch" if reason not in FAULTS or FAULTS[reason].effect is Effect.REPORT else "act"


def name_cells(numbers: Sequence[int], cells: int) -> str:
    if len(numbers) == cells:
        return "the cell" if cells == 1 else "every cell"
    if len(numbers) == 1:
        return f"cell {numbers[0]}"
    shown = [str(number) for number in numbers[:LISTED_CELLS]]
    last = shown.pop() if len(numbers) <= LISTED_CELLS else f"{len(numbers) - LISTED_CELLS} more"
    return f"cells {', '.join(shown)} and {last}"


def headline(word: str, numbers: Sequence[int], cells: int, level: Level = "act") -> str:
    """A title for a finding's kind, or a fault's reason, on these cells."""
    title = KINDS.get(word) or spaced(word).capitalize()
    if (word, level) == ("settings", "info"):  # there is nothing to check
        title = "About the profile"
    return f"{title}: {name_cells(numbers, cells)}" if numbers and cells > 1 else title


def percent(value: float, std: float, *, signed: bool = False, places: int = 1, mark: str = "+/-") -> str:
    """A fraction in percent, with its 95 % interval."""
    if not math.isfinite(value):
        return "-"
    figure = f"{round(100 * value, places) + 0.0:{'+' if signed else ''}.{places}f}"
    return f"{figure} {mark} {100 * INTERVAL_STDS * std:.{places}f}" if math.isfinite(std) else figure


def fault_concern(reason: str, numbers: Sequence[int], cells: int) -> Concern:
    title = headline(reason, numbers, cells)
    return Concern(fault_level(reason), reason, tuple(numbers), title, explain_fault(reason))


def concerns(state: Mapping[str, Any]) -> list[Concern]:
    """All that a state payload says is wrong, worst first."""
    columns = state["cells"]
    cells = len(columns["soh"])
    found = [
        fault_concern(reason, [n for n, fault in enumerate(columns["fault"], 1) if fault == reason], cells)
        for reason in state["faults"]
    ]
    findings = [(each["level"], each["kind"], each["cells"], each["text"]) for each in state["findings"]]
    if not findings and all(value is None for value in columns["soh_vs_pack"]):
        listed = ((kind, state["summary"].get(key), text) for key, (kind, text) in _LISTED.items())
        findings = [("watch", kind, numbers, text) for kind, numbers, text in listed if numbers]
    for level, kind, numbers, text in findings:
        found.append(Concern(level, kind, tuple(numbers), headline(kind, numbers, cells, level), text))
    return sorted(found, key=lambda concern: get_args(Level).index(concern.level))


def word_next_step(step: str | None, level: str) -> str | None:
    """The step is usually a charge or a discharge, which must not be read as coming before a repair."""
    return f"See to the trouble first. {step}" if step and level == "act" else step


def rivals_of_weakest(state: Mapping[str, Any]) -> str:
    """Some cell is always the lowest. This says so where others may as well be, and is otherwise empty."""
    columns, number = state["cells"], state["summary"].get("weakest_cell")
    gaps, stds = columns["soh_vs_pack"], columns["soh_vs_pack_std"]
    if not number or gaps[number - 1] is None or stds[number - 1] is None:
        return ""
    reach = gaps[number - 1] + INTERVAL_STDS * stds[number - 1]
    near = [n for n, gap in enumerate(gaps, 1) if n != number and gap is not None and gap < reach]
    if not near:
        return ""
    return f"{name_cells(near, len(gaps)) if len(near) <= 2 else f'{len(near)} others'} may be as low"


def verdict(state: Mapping[str, Any]) -> Verdict:
    """A state payload in a few words."""
    found, columns = concerns(state), state["cells"]
    cells = len(columns["soh"])
    if found and (level := found[0].level) != "info":
        kind, worst = found[0].kind, [concern for concern in found if concern.level == level]
        named = sorted({number for concern in worst if concern.kind == kind for number in concern.cells})
        others = sum(concern.kind != kind for concern in worst)
        return Verdict(level, headline(kind, named, cells) + f" (and {others} more)" * bool(others))
    pairs = zip(columns["soh"], columns["soh_vs_pack"], strict=True)
    unknown = sum(soh is None and (gap is None or cells == 1) for soh, gap in pairs)
    if unknown == cells:
        return Verdict(
            "unknown", "Waiting for readings" if state["time_s"] is None else "Health not known yet"
        )
    if unknown:
        return Verdict("unknown", f"Health not known yet for {unknown} of {cells} cells")
    if cells > 1 and None not in columns["soh_vs_pack"]:
        return Verdict("ok", "No cell stands out")
    if cells > 1 and state.get("next_step"):  # only a method that compares the cells has one
        return Verdict("ok", "No alarm, but the pack has not been low enough to show a weak cell")
    return Verdict("ok", "Health measured")
