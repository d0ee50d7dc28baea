"""What the pause buys: the same simulated packs in their first charge, with and without it."""

import argparse
import itertools
from functools import cache

import numpy as np

from benchmarks.accuracy.judging import Errors
from benchmarks.accuracy.table import number
from relaxtrack.control.engine import Engine
from relaxtrack.control.events import Pause
from relaxtrack.control.settings import EngineSettings
from relaxtrack.estimation.profile import Profile
from relaxtrack.lab.calibration import CalibrationLog, calibrate
from relaxtrack.lab.simulation.chemistries import CHEMISTRIES
from relaxtrack.lab.simulation.installation import Installation
from relaxtrack.lab.simulation.rig import incremental_ocv_test
from relaxtrack.lab.simulation.scenario import Scenario
from relaxtrack.lab.simulation.uses import Demand
from relaxtrack.storage.profiles import load_profile

CAPACITY_AH, CELLS, PERIOD_S, CHARGE_C = 50.0, 8, 10.0, 0.25
START_SOC = 0.2
END_SOC = {"nmc": 0.8, "lfp": 1.0}  # LFP shows nothing until it is full
BUILT_IN = {"nmc": "nmc811", "lfp": "lfp"}
SENSORS = {"good": (), "bad": ("offset=0.015", "late-current=20", "coarse-voltage=0.005")}
COLUMNS = "cells|profile|sensors|pauses|SOH without|SOH with|SOC without|SOC with|ohms without|ohms with"


@cache
def calibrated(chemistry: str) -> Profile:
    """On three other cells, each at three ages."""
    logs = []
    for cell, soh in itertools.product(range(3), (1.0, 0.9, 0.8)):
        kind = CHEMISTRIES[chemistry].cells(CAPACITY_AH, np.array([soh]), np.random.default_rng(100 + cell))
        logs.append(CalibrationLog(incremental_ocv_test(kind, soh, seed=cell), str(cell), soh * CAPACITY_AH))
    return calibrate(logs, CAPACITY_AH).profile


def first_charge(scenario: Scenario, profile: Profile, can_pause: bool, from_rest: bool) -> np.ndarray:
    """Rows over the cells: SOH's error and deviation, SOC's, the resistance's relative error, and pauses."""
    site = Installation(scenario)
    charge = Demand(CHARGE_C, 0.0, CHEMISTRIES[scenario.chemistry].charge_v)
    site.demands = itertools.chain([Demand()] * 30, itertools.repeat(charge))
    engine, pauses = Engine(profile, CELLS, EngineSettings(can_pause=can_pause)), 0
    for frame in site.frames(PERIOD_S, 0.5):
        if not from_rest and frame.time_s < 900:
            continue
        events = engine.step(frame) + engine.work()
        site.obey(events)
        pauses += sum(isinstance(event, Pause) for event in events)
        done = site.surroundings.held or np.median(site.plant.soc) > END_SOC[scenario.chemistry]
        if done and not site.paused:
            break
    engine.finish()
    belief, plant = engine.state().belief, site.plant
    errors = belief.soh - plant.soh, belief.soh_std, belief.soc - plant.soc, belief.soc_std
    return np.array([*errors, belief.resistance_ohm / plant.resistance_ohm - 1, np.full(CELLS, pauses)])


def _figure(error: np.ndarray, std: np.ndarray) -> str:
    errors = Errors(error, std)
    if errors.score.refused == 1:
        return "none"
    given = f" ({1 - errors.score.refused:.0%} given)" * (errors.score.refused > 0)
    return f"{number(errors.score.rmse, '.1f')} ±{errors.bar:.1f}{given}"


def _resistance(error: np.ndarray) -> str:
    return "none" if np.isnan(error).all() else f"{100 * np.sqrt(np.nanmean(error**2)):.0f} %"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packs", type=int, default=6, help="for each row")
    parser.add_argument("--from-rest", action="store_true", help="the service sees the charge begin")
    args = parser.parse_args()
    print("RMSE and the mean 95 % bar, in points, at the end of the charge.\n")
    print(f"| {COLUMNS.replace('|', ' | ')} |\n|{'---|' * len(COLUMNS.split('|'))}")
    for chemistry, source, sensors in itertools.product(BUILT_IN, ("built-in", "calibrated"), SENSORS):
        built_in = load_profile(BUILT_IN[chemistry], CAPACITY_AH)
        profile = built_in if source == "built-in" else calibrated(chemistry)
        common = {"cells": CELLS, "capacity_ah": CAPACITY_AH, "soc": START_SOC, "troubles": SENSORS[sensors]}
        packs = [
            Scenario(chemistry=chemistry, soh=float(soh), seed=seed, **common)
            for seed, soh in enumerate(np.linspace(0.83, 0.97, args.packs))
        ]
        both = [
            np.hstack([first_charge(p, profile, can, args.from_rest) for p in packs]) for can in (False, True)
        ]
        figures = [_figure(*found[rows]) for rows in (slice(0, 2), slice(2, 4)) for found in both]
        figures += [_resistance(found[4]) for found in both]
        row = [chemistry.upper(), source, sensors, f"{both[1][5].mean():.1f}", *figures]
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
