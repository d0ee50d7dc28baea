"""Real LFP storage cells: whole charges, parts of them, and strings made of them."""

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks.accuracy.judging import EVER_WRONG, Count, Errors, Outcome, confidently_wrong, versus_pack
from benchmarks.accuracy.runner import Entry, Runner, cached_log, sides_of_cells
from benchmarks.accuracy.scoring import counted_ah, cut, read_rows
from benchmarks.accuracy.table import ASIDE, DEVELOPMENT, Line, describe
from relaxtrack.estimation.profile import Profile
from relaxtrack.logs.analyze import analyze
from relaxtrack.logs.log import Log
from relaxtrack.storage.profiles import load_profile

SET = "essl-lfp"
WHOLE, *PARTS = itertools.product(("empty", "start", "soc30"), ("full", "end"))
STRING_SPREAD, STRING_START_SOC, FEWEST_CELLS = 0.1, 0.05, 4

Case = dict[str, str]
Trial = tuple[Case, tuple[str, str], bool]  # with the marks that it runs between, and whether calibrated


def _name(case: Case) -> str:
    return case["file"].removesuffix(".csv.gz")


def _soh(case: Case) -> float:
    return float(case["capacity_ah"]) / float(case["new_capacity_ah"])


def _log(runner: Runner, case: Case) -> Log:
    return cached_log(runner.data / SET / case["file"])


def _profile(runner: Runner, trial: Trial) -> Profile:
    case, _, calibrated = trial
    new_ah = float(case["new_capacity_ah"])
    return runner.calibrated(SET, case["cell"], new_ah) if calibrated else load_profile("lfp", new_ah)


def _window(runner: Runner, trial: Trial) -> Outcome:
    case, window, _ = trial
    log, soh = _log(runner, case), _soh(case)
    start_s, end_s = (float(case[f"{mark}_s"]) for mark in window)
    analysis = analyze(cut(log, start_s, end_s), _profile(runner, trial))
    soc = counted_ah(log) / float(case["capacity_ah"])
    soc += float(case["soc_at_end"]) - np.interp(float(case["end_s"]), log.time_s, soc)
    wrong = confidently_wrong(analysis, log.time_s - start_s, soc[:, None], np.full((log.rows, 1), soh))
    belief = analysis.state.belief
    figures = {
        "SOH": Errors(belief.soh - soh, belief.soh_std),
        "SOC": Errors(belief.soc - np.interp(end_s, log.time_s, soc), belief.soc_std),
        EVER_WRONG: Count(bool(wrong)),
    }
    return Outcome(figures, [f"true SOH {100 * soh:.1f}", belief.status[0], *wrong])


def strings(runner: Runner, cases: list[Case]) -> list[list[Case]]:
    """Every largest group of charges at one current that lie within ten points of each other."""
    by_current: dict[float, list[Case]] = {}
    for case in cases:
        by_current.setdefault(round(float(np.median(_log(runner, case).current_a)), -1), []).append(case)
    groups: list[list[Case]] = []
    for alike in by_current.values():
        for best in sorted(map(_soh, alike), reverse=True):
            group = [case for case in alike if 0 <= best - _soh(case) <= STRING_SPREAD]
            if len(group) >= FEWEST_CELLS and not (groups and all(case in groups[-1] for case in group)):
                groups.append(group)
    return groups


def in_series(logs: list[Log]) -> Log:
    """Lined up at full, from where the weakest is at 5 %, with one thermometer."""
    to_full_ah = [charge_ah[-1] - charge_ah for charge_ah in map(counted_ah, logs)]
    weakest = int(np.argmin([left_ah[0] for left_ah in to_full_ah]))
    rows = to_full_ah[weakest] <= (1 - STRING_START_SOC) * to_full_ah[weakest][0]
    before_s = logs[weakest].time_s[rows] - logs[weakest].time_s[-1]

    def lined_up(field: str) -> np.ndarray:
        columns = [np.interp(before_s, x.time_s - x.time_s[-1], np.ravel(getattr(x, field))) for x in logs]
        return np.column_stack(columns)

    return Log(
        before_s - before_s[0],
        np.median(lined_up("current_a"), axis=1),
        lined_up("voltages_v"),
        lined_up("temperatures_c").mean(axis=1, keepdims=True),
    )


def _string(runner: Runner, group: list[Case]) -> Outcome:
    log, soh = in_series([_log(runner, case) for case in group]), np.array([_soh(case) for case in group])
    belief = analyze(log, load_profile("lfp", float(group[0]["new_capacity_ah"]))).state.belief
    errors = Errors(belief.soh_vs_pack - versus_pack(soh), belief.soh_vs_pack_std)
    return Outcome({"SOH against the pack": errors}, detail=describe(belief, soh))


def _string_entries(runner: Runner, cases: list[Case], sides: dict[str, str]) -> list[Entry]:
    """Development strings are made of development cells alone. One set-aside cell sets its string aside."""
    aside = [case for case in cases if sides[case["cell"]] == ASIDE]
    groups = {
        DEVELOPMENT: strings(runner, [case for case in cases if case not in aside]),
        ASIDE: [group for group in strings(runner, cases) if any(case in aside for case in group)],
    }
    return [Entry(" ".join(map(_name, group)), side, group) for side in groups for group in groups[side]]


def report(runner: Runner) -> Iterator[Line]:
    cases, sides = read_rows(runner.data / SET / "cases.csv"), sides_of_cells(runner.data / SET)
    for calibrated, (span, windows) in itertools.product(
        (False, True), (("whole", [WHOLE]), ("part", PARTS))
    ):
        entries = [
            Entry(f"{_name(case)} {'-'.join(window)}", sides[case["cell"]], (case, window, calibrated))
            for window, case in itertools.product(windows, cases)
        ]
        label = f"{SET}, {span}, {'calibrated' if calibrated else 'built-in'}"
        yield from runner.score(label, entries, _window, runner.every, _profile)
    yield from runner.score(f"{SET}, strings", _string_entries(runner, cases, sides), _string, runner.every)
