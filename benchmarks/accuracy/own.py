"""Lives from the project's own simulator, of other sizes and chemistries, with built-in profiles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.accuracy.judging import (
    ANY_LEVEL,
    HOUR_S,
    Count,
    Outcome,
    Truth,
    all_shown,
    is_among,
    named,
    wrong_figures,
)
from benchmarks.accuracy.packs import Expected, judge
from benchmarks.accuracy.runner import Entry, Runner, side_of
from benchmarks.accuracy.table import Line
from relaxtrack.lab.simulation.life import Scenario
from relaxtrack.logs.analyze import analyze
from relaxtrack.storage.profiles import load_profile

PROFILES = {"lfp": "lfp", "lfp-soft": "lfp", "nmc": "nmc811", "lmo": "auto"}
FAULTS = ("weak", "leak", "joint")
# Where a charger holds the cells high for hours, the balancer hides a smaller leak.
SLOPED_FAULTS = ("weak", "leak=0.02", "joint")


@dataclass(frozen=True)
class Trial:
    scenario: Scenario
    # False where the instruments are at fault: then it need only be honest, and give figures or the cause.
    accurate: bool = True
    answerable: bool = True  # False where the use cannot show the capacity: a refusal is right too
    profile: str | None = None  # by default the one for its chemistry


def _pack(chemistry: str, cells: int, capacity_ah: float, *troubles: str, **others) -> Scenario:
    others = {"days": 10, **others}
    return Scenario(chemistry=chemistry, cells=cells, capacity_ah=capacity_ah, troubles=troubles, **others)


def _flawed(chemistry: str, cells: int, *troubles: str, **others) -> Trial:
    others = {"days": 6, "reserve_soc": 0.25, **others}
    return Trial(_pack(chemistry, cells, 200, *troubles, **others), accurate=False)


def _uninformative(**others) -> Trial:
    return Trial(_pack("lfp", 16, 100, days=6, soh=0.8, **others), accurate=False, answerable=False)


_TRIALS = {
    "sound-lfp-4s": Trial(_pack("lfp", 4, 100, reserve_soc=0.3)),
    "sound-lfp-15s-new": Trial(_pack("lfp", 15, 50, soh=1.02, soh_std=0.005, depth=0.7)),
    "sound-lfp-soft-16s": Trial(_pack("lfp-soft", 16, 314, period_s=30, flagged=True, reserve_soc=0.2)),
    "sound-nmc-7s-old": Trial(_pack("nmc", 7, 180, soh=0.78, depth=0.4, reserve_soc=0.4)),
    "sound-nmc-10s-rides": Trial(_pack("nmc", 10, 14, use="rides", period_s=30)),
    "sound-nmc-14s-cold": Trial(_pack("nmc", 14, 60, temperature_c=8, temperature_swing_c=7)),
    "sound-lmo-12s": Trial(_pack("lmo", 12, 66, soh=0.8)),
    "faults-lfp-8s": Trial(_pack("lfp", 8, 230, *FAULTS, reserve_soc=0.35)),
    "faults-lfp-24s-deep": Trial(_pack("lfp", 24, 105, *FAULTS, depth=0.8)),
    "faults-lfp-16s-slow": Trial(_pack("lfp", 16, 100, *FAULTS, period_s=300, days=14, reserve_soc=0.25)),
    "faults-lfp-16s-tested": Trial(
        _pack("lfp", 16, 280, *FAULTS, depth=0.3, reserve_soc=0.65, test_on_day=6)
    ),
    "faults-lfp-soft-15s": Trial(_pack("lfp-soft", 15, 74, *FAULTS, depth=0.65)),
    "faults-lfp-20s-rides": Trial(_pack("lfp", 20, 30, *FAULTS, use="rides", period_s=30)),
    "faults-nmc-7s": Trial(_pack("nmc", 7, 200, *SLOPED_FAULTS, reserve_soc=0.35)),
    "faults-nmc-13s-rides": Trial(_pack("nmc", 13, 17.5, *SLOPED_FAULTS, use="rides", period_s=30)),
    "faults-nmc-14s-as-532": Trial(_pack("nmc", 14, 120, *SLOPED_FAULTS), profile="nmc532"),
    "faults-nmc-14s-as-auto": Trial(_pack("nmc", 14, 120, *FAULTS, balancer="none"), profile="auto"),
    "faults-lmo-48s": Trial(_pack("lmo", 48, 66, *SLOPED_FAULTS, soh=0.8, period_s=120)),
    "weak-lfp-4s": Trial(_pack("lfp", 4, 100, "weak=0.2")),
    "weak-twice-nmc-6s-bench": Trial(
        _pack("nmc", 6, 3, "weak", "weak=0.15", use="cycles", depth=0.7, days=3.5)
    ),
    "fuse-nmc-14s": Trial(_pack("nmc", 14, 100, "fuse=0.2")),
    "fuse-lfp-8s": Trial(_pack("lfp", 8, 200, "fuse=0.25", reserve_soc=0.35)),
    "low-lfp-16s": Trial(_pack("lfp", 16, 100, "low", balancer="none")),
    "low-nmc-12s": Trial(_pack("nmc", 12, 40, "low", balancer="none")),
    "active-lfp-16s": _flawed("lfp", 16, "low", balancer="active"),
    "active-nmc-7s": _flawed("nmc", 7, "weak", balancer="active"),
    "offset-lfp-8s": _flawed("lfp", 8, "offset"),
    "gain-nmc-7s": _flawed("nmc", 7, "gain=1.02"),
    "dead-band-lfp-4s": _flawed("lfp", 4, "dead-band"),
    "coarse-current-lfp-8s": _flawed("lfp", 8, "coarse-current"),
    "held-late-current-nmc-14s": _flawed("nmc", 14, "held-current", "late-current"),
    "ripple-lfp-16s": _flawed("lfp", 16, "ripple"),
    "voltage-offsets-lfp-8s": _flawed("lfp", 8, "voltage-offsets"),
    "coarse-voltage-nmc-7s": _flawed("nmc", 7, "coarse-voltage"),
    "sentinels-lfp-8s": _flawed("lfp", 8, "sentinels"),
    "drop-outs-nmc-12s": _flawed("nmc", 12, "drop-outs=600"),
    "shallow-lfp-16s": _uninformative(reserve_soc=0.75, soc=0.8),
    "standby-lfp-16s": _uninformative(use="standby", soc=0.9),
    # A restless current, read once in two minutes.
    "sparse-nmc-7s-rides": _flawed("nmc", 7, use="rides", period_s=120, depth=0.7),
    "sparse-lfp-7s-rides": _flawed("lfp", 7, use="rides", period_s=120, depth=0.7),
}
TRIALS = {
    name: replace(trial, scenario=replace(trial.scenario, seed=seed))
    for seed, (name, trial) in enumerate(_TRIALS.items())
}


def _run(runner: Runner, trial: Trial) -> Outcome:
    scenario = trial.scenario
    log, life = runner.life(scenario)
    profile = load_profile(trial.profile or PROFILES[scenario.chemistry], scenario.capacity_ah)
    analysis, truth = (
        analyze(log, profile, every_s=HOUR_S),
        Truth(life.time_s, life.soc, life.time_s, life.soh),
    )
    real = set(life.causes)
    if scenario.balancer == "active" and not scenario.flagged:
        real.add(("unflagged_balancing", None))
    expected = Expected(real, set()) if trial.accurate else Expected(set(), real)
    outcome = judge(analysis, truth, expected, wrong_figures(all_shown(analysis), truth))
    if not trial.accurate and trial.answerable:
        belief = analysis.state.belief
        explained = any(is_among(cause, named(belief.findings, ANY_LEVEL)) for cause in expected.true)
        answered = bool(np.isfinite(belief.soh + belief.soc).all())
        outcome.figures["end with figures or the cause"] = Count(answered or explained)
    return outcome


def report(runner: Runner) -> Iterator[Line]:
    entries = [Entry(name, side_of(n), trial) for n, (name, trial) in enumerate(TRIALS.items())]
    for label, accurate in (("own, ordinary sensors", True), ("own, poor sensors or use", False)):
        chosen = [entry for entry in entries if entry.case.accurate == accurate]
        yield from runner.score(label, chosen, _run, runner.every)
