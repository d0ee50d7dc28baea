"""Findings about single cells. Each symptom is put down to one cause, the likeliest."""

from collections.abc import Iterator

import numpy as np

from relaxtrack.estimation.arrays import fill, robust_std
from relaxtrack.estimation.findings import thresholds as limit
from relaxtrack.estimation.findings.symptoms import CellSymptoms, Measured
from relaxtrack.estimation.findings.thresholds import SURE_STDS
from relaxtrack.estimation.types import INTERVAL_STDS, Bools, Finding, Floats, Kind, Level

MOST_NAMED = 8  # in one sentence
LEAST_FOR_SCATTER = 7  # fewer cells cannot say what is usual among them
SPLIT_SPREADS = 4.0  # of each group's own scatter, between two groups of cells


def cell_findings(seen: CellSymptoms) -> Iterator[Finding]:
    dropped = _dropped(seen)
    draining = seen.empty & seen.resting_v_per_day.below(-limit.DRAINING_V_PER_DAY, SURE_STDS)
    leaking, older = _leaking(seen) & ~draining, _older_group(seen)
    weak = _weak(seen) & ~(dropped | draining | older)
    fed = seen.fed_soc > limit.FED_SOC[0] * _ease(seen, "unflagged_balancing")

    for n in _worst(dropped, seen.lost.value):
        text = (
            f"Cell {n + 1} lost {_points(seen.lost, n)} points of capacity in one step. In a parallel "
            "group that is usually a blown cell fuse or a broken weld: inspect the group before the next "
            "charge."
        )
        yield Finding("capacity_dropped", "act", (n + 1,), text)
    yield from _self_discharge(seen, draining, leaking)
    yield from _low_capacity(seen, weak, older)
    yield from _high_resistance(seen, dropped)
    yield from _imbalance(seen, dropped | draining | leaking | weak | older | fed)
    if fed.any():
        n = int(seen.fed_soc.argmax())
        text = (
            f"A balancer seems to move about {seen.fed_a[n]:.2g} A without saying so: "
            f"{100 * seen.fed_soc[n]:.0f} points of cell {n + 1}'s charge. That is allowed for, with wider "
            "error bars. Send the balancing flags if the BMS has them."
        )
        much = seen.fed_soc[n] > limit.FED_SOC[1] * _ease(seen, "unflagged_balancing", "watch")[n]
        yield Finding("unflagged_balancing", "watch" if much else "info", (), text)
    wrong, eased = Measured(np.abs(seen.offset_v.value), seen.offset_v.std), _ease(seen, "voltage_sensor")
    for n in _worst(wrong.above(eased * limit.OFFSET_V, eased * SURE_STDS) & ~(dropped | weak), wrong.value):
        text = (
            f"Cell {n + 1} reads {1000 * wrong.value[n]:.0f} mV "
            f"{'high' if seen.offset_v.value[n] > 0 else 'low'} at every state of charge, which points to "
            "its channel. Compare it with a multimeter."
        )
        yield Finding("voltage_sensor", "watch", (n + 1,), text)


def _dropped(seen: CellSymptoms) -> Bools:
    """A cell that fell to where another was, as that one rose to where it was, has only changed places."""
    lost, eased, now = seen.lost, _ease(seen, "capacity_dropped"), seen.soh_vs_pack
    # A cell far above the rest is likelier a poor reading of it than a cell that has since lost that much.
    fell = (np.minimum(lost.value, limit.LOW_CAPACITY[0] - now.value) > eased * limit.STEP_SOH) & lost.above(
        0.0, eased * 2.0
    )
    risen = seen.changed & (lost.value < 0)
    exchanged = np.abs(lost.value[:, None] + lost.value[risen]) < SURE_STDS * np.hypot(
        lost.std[:, None], lost.std[risen]
    )
    return np.asarray(fell & ~exchanged.any(axis=1))


def _weak(seen: CellSymptoms) -> Bools:
    # The error grows with the difference, so a large one is sure long before it is exact.
    less, eased = -seen.soh_vs_pack, _ease(seen, "low_capacity")
    sure = less.above(0.0, eased * limit.LIKELY_STDS) & (seen.capacity_chance > eased * limit.CAPACITY_CHANCE)
    least = max(limit.LOW_CAPACITY[0], limit.OUTLIER_SPREADS * _scatter(less.value))
    return (less.value > eased * least) & (sure | less.above(0.0, eased * SURE_STDS))


def _older_group(seen: CellSymptoms) -> Bools:
    """The lower of two groups of cells, each a third of the pack or more. The median hides such a split."""
    value, std = seen.soh_vs_pack
    ordered = np.sort(value[~np.isnan(value)])
    least = max(-(-len(value) // 3), 2)
    if len(ordered) < 2 * least:
        return np.zeros(len(value), dtype=bool)
    count = least + int(np.diff(ordered)[least - 1 : len(ordered) - least].argmax())
    low, high, older = ordered[:count], ordered[count:], value <= ordered[count - 1]
    spread = max(SPLIT_SPREADS * max(robust_std(low), robust_std(high)), SURE_STDS * float(np.nanmedian(std)))
    eased = _ease(seen, "low_capacity")[older].max()
    apart = np.median(high) - np.median(low) > eased * max(limit.LOW_CAPACITY[0], spread)
    return np.asarray(older & apart & (high[0] - low[-1] > eased * spread / 2))


def _low_capacity(seen: CellSymptoms, weak: Bools, older: Bools) -> Iterator[Finding]:
    less, eased = -seen.soh_vs_pack, _ease(seen, "low_capacity", "act")
    if older.any():
        gap = float(np.median(less.value[older]) - np.nanmedian(less.value[~older]))
        text = (
            f"{_listed(_numbers(older))} hold about {100 * gap:.0f} points less than the others, so the "
            "pack is of two kinds of cell. The smaller ones limit it, and the rest's extra goes unused."
        )
        yield Finding("low_capacity", "watch", _numbers(older), text)
    grave = (less.value > eased * limit.LOW_CAPACITY[1]) & less.above(
        eased * limit.LOW_CAPACITY[0], eased * 2.0
    )
    for n in _worst(weak, less.value):
        cure = "Test it by itself, and replace it if that agrees" if grave[n] else "See whether the gap grows"
        text = (
            f"Cell {n + 1} holds {_points(less, n)} points less than the pack's median cell, and balancing "
            f"cannot give that back. {cure}."
        )
        yield Finding("low_capacity", _level(grave[n]), (n + 1,), text)


def _leaking(seen: CellSymptoms) -> Bools:
    leak, eased = _leak_beyond_tightest(seen), _ease(seen, "self_discharge")
    # A cell that a balancer bleeds loses charge too, but only until it is level with the rest.
    sunk = (seen.best_known.value < 0) & (seen.at_full.value < 0)
    sure = leak.above(0.0, eased * limit.LIKELY_STDS) & (seen.leak_chance > eased * limit.LEAK_CHANCE)
    return (leak.value > eased * limit.LEAK_PER_DAY[0]) & sure & sunk & (seen.days >= limit.LEAK_DAYS[0])


def _leak_beyond_tightest(seen: CellSymptoms) -> Measured:
    """No cell gains charge. So if half of them drain, the others are the reference, and not the median."""
    leak = seen.leak_per_day
    sound = ~np.isnan(leak.value) & (seen.leak_chance < 0.5)
    return Measured(leak.value - (np.median(leak.value[sound]) if sound.any() else 0.0), leak.std)


def _self_discharge(seen: CellSymptoms, draining: Bools, leaking: Bools) -> Iterator[Finding]:
    for n in _worst(draining, -seen.latest_v):
        text = (
            f"Cell {n + 1} rests at {seen.latest_v[n]:.2f} V and falls "
            f"{-1000 * seen.resting_v_per_day.value[n]:.0f} mV a day against the others, which are at "
            f"{seen.median_v:.2f} V. It has drained itself empty and will soon be ruined: have it taken out "
            "and tested before the pack is used."
        )
        yield Finding("self_discharge", "act", (n + 1,), text)
    leak, eased = _leak_beyond_tightest(seen), _ease(seen, "self_discharge", "act")
    grave = leak.above(eased * limit.LEAK_PER_DAY[1], eased * 2.0) & (seen.days >= limit.LEAK_DAYS[1])
    for n in _worst(leaking, leak.value):
        text = (
            f"Cell {n + 1} loses {_points(leak, n, 2)} points of charge a day more than the "
            f"others, over {seen.days[n]:.0f} days. Check for a stuck balancer channel or a load on its "
            "taps; if there is none, the cell is "
            f"leaking{' and should be replaced' if grave[n] else ': see whether it gets worse'}."
        )
        yield Finding("self_discharge", _level(grave[n]), (n + 1,), text)


def _high_resistance(seen: CellSymptoms, explained: Bools) -> Iterator[Finding]:
    worn = np.maximum(1 + np.minimum(fill(seen.soh_vs_pack.value), 0.0), 0.3) ** -limit.RESISTANCE_PER_WEAR
    excess = Measured(*(part / (worn * seen.cold_ratio) for part in seen.resistance))
    watched, acted = (_ease(seen, "high_resistance", level) for level in (None, "act"))
    least = max(limit.RESISTANCE[0] - 1, 4 * _scatter(excess.value))
    high = (excess.value > 1 + watched * least) & excess.above(1.1, watched * SURE_STDS)
    grave = excess.above(1 + acted * (limit.RESISTANCE[1] - 1), acted * 2.0)
    for n in _worst(high & ~explained & ~seen.cabled, excess.value):
        ratio = seen.resistance.value[n]
        extra = "" if np.isnan(seen.usual_ohm) else f", or {1000 * seen.usual_ohm * (ratio - 1):.2g} mΩ more"
        text = (
            f"Cell {n + 1} has {ratio:.1f} times the others' resistance{extra}. Look first for a loose or "
            "corroded joint between its sense wires, which will be warm under load. If a long cable is read "
            "with this cell, list it in the pack's cables setting, or give analyze --cable. "
            "Otherwise it is the cell."
        )
        yield Finding("high_resistance", _level(grave[n]), (n + 1,), text)


def _imbalance(seen: CellSymptoms, explained: Bools) -> Iterator[Finding]:
    for n in _worst(seen.empty & ~explained, -seen.latest_v):
        text = (
            f"Cell {n + 1} rests empty, at {seen.latest_v[n]:.2f} V, while the others are at "
            f"{seen.median_v:.2f} V. Do not leave it there: charge the pack, which will also show whether "
            "the cell is small or only low."
        )
        yield Finding("imbalance", "watch", (n + 1,), text)
    watched, acted = (_ease(seen, "imbalance", level) for level in (None, "act"))
    least = watched * max(limit.IMBALANCE[0], 2 * _scatter(seen.best_known.value))
    for sign, side, cure in ((-1, "low", "Charge"), (1, "high", "Bleed")):
        away = Measured(sign * seen.best_known.value, seen.best_known.std)
        odd = (away.value > least) & away.above(watched * limit.IMBALANCE[0] / 2, watched * SURE_STDS)
        # One that is level with the rest at either end only differs in capacity: balancing cannot help.
        for end in (seen.at_empty, seen.at_full):
            odd &= ~Measured(sign * end.value, end.std).below(watched * limit.IMBALANCE[0], SURE_STDS)
        odd &= ~(explained | seen.empty) & (seen.days > limit.IMBALANCE_DAYS)
        if not odd.any():
            continue
        cells, n = _numbers(odd), int(np.where(odd, away.value, -np.inf).argmax())
        who = f"Cell {n + 1} sits" if len(cells) == 1 else f"{_listed(cells)} sit up to"
        text = (
            f"{who} {_points(away, n)} points {side} in charge, with no sign yet of another cause. That "
            f"costs usable capacity. Give the balancer time at full charge, or {cure.lower()} "
            f"{'it' if len(cells) == 1 else 'them'} level with the rest, and see whether the gap comes back."
        )
        yield Finding(
            "imbalance", _level(away.above(acted * limit.IMBALANCE[1], acted * 2.0)[n]), cells, text
        )


def _ease(seen: CellSymptoms, kind: Kind, level: Level | None = None) -> Floats:
    return limit.ease(seen.standing, len(seen.days), kind, level)


def _scatter(values: Floats) -> float:
    return robust_std(values) if np.count_nonzero(~np.isnan(values)) >= LEAST_FOR_SCATTER else 0.0


def _numbers(chosen: Bools) -> tuple[int, ...]:
    return tuple((np.flatnonzero(chosen) + 1).tolist())


def _worst(chosen: Bools, badness: Floats) -> list[int]:
    return sorted(np.flatnonzero(chosen).tolist(), key=lambda n: -badness[n])


def _level(grave: object) -> Level:
    return "act" if grave else "watch"


def _points(measured: Measured, n: int, places: int = 1) -> str:
    return f"{100 * measured.value[n]:.{places}f} ± {100 * INTERVAL_STDS * measured.std[n]:.{places}f}"


def _listed(cells: tuple[int, ...]) -> str:
    if len(cells) > MOST_NAMED:
        return f"{len(cells)} cells"
    return f"Cells {', '.join(map(str, cells[:-1]))} and {cells[-1]}"
