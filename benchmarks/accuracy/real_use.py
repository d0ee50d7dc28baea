"""Real cells in use, with built-in profiles: drives, capacity tests and whole lives."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.accuracy.judging import (
    ANY_LEVEL,
    EVER_WRONG,
    HOUR_S,
    Count,
    Errors,
    Outcome,
    Truth,
    all_shown,
    in_words,
    named,
    states_shown,
    wrong_figures,
)
from benchmarks.accuracy.packs import read_table
from benchmarks.accuracy.runner import Entry, Runner, listing
from benchmarks.accuracy.scoring import read_rows
from benchmarks.accuracy.table import Line, describe, listed
from relaxtrack.control.events import PackState
from relaxtrack.logs.analyze import Analysis, analyze
from relaxtrack.logs.readers import read_log
from relaxtrack.storage.profiles import load_profile
from relaxtrack.wire.payloads import state_payload
from relaxtrack.wire.wording import verdict

SET = "real-use"
SHORT_SETS, LIVES = ("plett-a123", "panasonic-pf", "ornl-leaf"), ("camp-life", "calce-cs2-life")
WHOLE_RUNS = ("whole", "drive-from-full")
# The one life whose truth is what each run delivered, and so what a plain count should find.
COUNTED_LIFE, WORN_SOH = "calce-cs2-life", 0.65

Case = tuple[Path, dict[str, str]]


def _truth_path(folder: Path, row: dict[str, str]) -> Path:
    return folder / row["file"].replace(".csv.gz", ".truth.csv.gz")


def _analyze(folder: Path, row: dict[str, str], every_s: float | None) -> Analysis:
    profile = load_profile(row["profile"], float(row["capacity_ah"]))
    return analyze(read_log(folder / row["file"]), profile, every_s=every_s)


def _verdict_level(state: PackState) -> str:
    return verdict(state_payload(state)).level


def _ending(state: PackState) -> str:
    findings = listed(in_words(named(state.belief.findings, ANY_LEVEL)))
    return f"ends {state.belief.status[0]}, verdict {_verdict_level(state)}, findings [{findings}]"


def _short(runner: Runner, case: Case) -> Outcome:
    folder, row = case
    soh, last_soc = (float(row[key] or "nan") for key in ("soh", "soc_at_end"))
    if _truth_path(folder, row).exists():
        soc_s, soc = read_table(_truth_path(folder, row))
        analysis = _analyze(folder, row, float(np.median(np.diff(soc_s))))  # a state for each row of truth
        shown = all_shown(analysis)
    else:  # its health may have changed on the way, and only that at the end is known
        soc_s, soc = np.zeros(1), np.array([[last_soc]])
        analysis = _analyze(folder, row, None)
        shown = states_shown(analysis)
    wrong = wrong_figures(shown, Truth(soc_s, soc, np.zeros(1), np.array([[soh]])))
    belief, figures = analysis.state.belief, {}
    soh_error = Errors(belief.soh - soh, belief.soh_std)
    if row["kind"] in WHOLE_RUNS:
        figures["whole runs: SOH"] = soh_error
        figures["whole runs: refused"] = Count(bool(np.isnan(belief.soh[0])))
        figures[f"whole runs: {EVER_WRONG}"] = Count(bool(wrong))
    elif not np.isnan(soh):
        figures["other cases: SOH"] = soh_error
    if not np.isnan(last_soc):
        figures["all cases: SOC at the end"] = Errors(belief.soc - last_soc, belief.soc_std)
    figures[f"all cases: {EVER_WRONG}"] = Count(bool(wrong))
    return Outcome(figures, [*wrong, _ending(analysis.state)], describe(belief, np.array([soh])))


def once_worn(
    states: Sequence[PackState], soh_s: np.ndarray, soh: np.ndarray
) -> list[tuple[PackState, float]]:
    """Each state after the cell has fallen under WORN_SOH for good, with what its latest run delivered."""
    first_worn = np.flatnonzero(soh >= WORN_SOH).max(initial=-1) + 1
    latest = np.searchsorted(soh_s, [state.time_s for state in states], side="right") - 1
    return [(state, soh[row]) for state, row in zip(states, latest, strict=True) if row >= first_worn]


def measured_errors(worn: Sequence[tuple[PackState, float]], new_ah: float) -> Errors:
    measured_ah = np.array([getattr(s.summary, "measured_capacity_ah", None) for s, _ in worn], dtype=float)
    return Errors(measured_ah / new_ah - [soh for _, soh in worn], np.full(len(worn), np.nan))


def _life(runner: Runner, case: Case) -> Outcome:
    folder, row = case
    soh_s, soh = read_table(_truth_path(folder, row))
    analysis, truth = _analyze(folder, row, HOUR_S), Truth(np.zeros(1), np.array([[np.nan]]), soh_s, soh)
    shown = states_shown(analysis)
    # The first state that has seen each check-up, held against that check-up.
    following = np.searchsorted([at_s for at_s, _ in shown], soh_s).clip(max=len(shown) - 1)
    checked = truth.errors("soh", [(at_s, shown[n][1]) for at_s, n in zip(soh_s, following, strict=True)])
    # Check-ups lie weeks apart, so a difference between two is ageing and excuses nothing.
    wrong = wrong_figures(all_shown(analysis), truth, grace_s=None)
    figures = {
        "SOH, hourly": truth.errors("soh", shown),
        "SOH just after each check-up": checked,
        EVER_WRONG: Count(bool(wrong)),
    }
    if folder.name == COUNTED_LIFE:
        worn = once_worn([*analysis.states, analysis.state], soh_s, soh[:, 0])
        called_ok = sum(_verdict_level(state) == "ok" for state, _ in worn)
        figures[f"under {WORN_SOH:.0%}: states called ok"] = Count(called_ok, len(worn))
        figures[f"under {WORN_SOH:.0%}: measured capacity"] = measured_errors(worn, float(row["capacity_ah"]))
    detail = [
        f"day {soh_s[n] / 86400:5.1f}: true {100 * soh[n, 0]:5.1f}, "
        f"SOH {100 * checked.error[n, 0]:+5.1f} std {100 * checked.std[n, 0]:4.1f}"
        for n in range(0, soh_s.size, max(soh_s.size // 20, 1))
    ]
    return Outcome(figures, [*wrong, _ending(analysis.state)], detail)


def _entries(folder: Path, **settings: str) -> list[Entry]:
    return [
        Entry(f"{folder.name}/{entry.name}", entry.side, (folder, entry.case | settings))
        for entry in listing(read_rows(folder / "cases.csv"), "file")
    ]


def report(runner: Runner) -> Iterator[Line]:
    for label, settings in (("named profile", {}), ("auto", {"profile": "auto"})):
        entries = [entry for name in SHORT_SETS for entry in _entries(runner.data / SET / name, **settings)]
        yield from runner.score(f"{SET}, {label}", entries, _short)
    for name in LIVES:
        yield from runner.score(f"{SET}, {name}", _entries(runner.data / SET / name), _life)
