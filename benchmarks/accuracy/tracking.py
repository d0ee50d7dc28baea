"""SOC between estimates: on real drive cycles from a wrong start, and over a month with a bad sensor."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.accuracy.judging import Errors, Outcome
from benchmarks.accuracy.runner import Entry, Runner
from benchmarks.accuracy.scoring import counted_ah
from benchmarks.accuracy.table import DEVELOPMENT, Line
from relaxtrack.control.engine import Engine
from relaxtrack.estimation.profile import Profile
from relaxtrack.lab.calibration import CalibrationLog, calibrate
from relaxtrack.lab.simulation.electrodes import TwoElectrodeCell
from relaxtrack.lab.simulation.plant import Plant, PlantCell, Sensor
from relaxtrack.lab.simulation.rig import Rig, incremental_ocv_test
from relaxtrack.logs.readers import read_log

CAPACITY_AH = 5.0


def drive_cycle(folder: Path, chemistry: str, start_s: float = 0.0, wrong: float = -0.2) -> np.ndarray:
    """Rows of time, SOC error and its std. The engine starts out sure of an SOC that is `wrong`."""
    slow = read_log(folder / f"{chemistry}_c20_discharge.csv.gz")
    capacity_ah = float(-counted_ah(slow)[-1])
    profile = calibrate([CalibrationLog(slow, "1")], capacity_ah).profile
    path = folder / f"{chemistry}_drive_cycle.csv.gz"
    log, true_soc = read_log(path), np.genfromtxt(path, delimiter=",", names=True)["soc_ref"]
    first = int(np.searchsorted(log.time_s, start_s))
    engine = Engine(profile, 1)
    stored = engine.snapshot()
    stored["gauge"]["belief"] |= {"soc": [true_soc[first] + wrong], "soc_std": [0.01]}
    engine.restore(stored)
    rows = []
    for frame, soc in list(zip(log.frames(), true_soc, strict=True))[first:]:
        engine.step(frame)
        if frame.time_s % 10 < 1:
            belief = engine.state().belief
            rows.append((frame.time_s - start_s, belief.soc[0] - soc, belief.soc_std[0]))
    return np.array(rows)


def cell_kind(random: np.random.Generator, cells: int) -> PlantCell:
    return PlantCell.typical(TwoElectrodeCell(*random.uniform(0.3, 0.7, (2, cells))), CAPACITY_AH)


def profile_of_other_cells() -> Profile:
    random = np.random.default_rng(1)
    kinds = [cell_kind(random, 1) for _ in range(4)]
    logs = [
        CalibrationLog(incremental_ocv_test(kind, soh, seed=n), str(n), soh * CAPACITY_AH)
        for n, kind in enumerate(kinds)
        for soh in (1.0 - 0.01 * n, 0.9 - 0.01 * n, 0.8 - 0.01 * n)
    ]
    return calibrate(logs, CAPACITY_AH).profile


def cycling(profile: Profile, days: int, offset_c: float, period_s: float = 20.0) -> tuple[np.ndarray, float]:
    """Daily 30-80 % cycles of 8 cells. Rows of day, errors and stds each hour; and the offset learned."""
    random = np.random.default_rng(2)
    sensor = Sensor(offset_a=offset_c * CAPACITY_AH, noise_a=0.001 * CAPACITY_AH)
    plant = Plant(cell_kind(random, 8), random.uniform(0.82, 0.98, 8), 0.3, sensor=sensor)
    rig, engine, rows = Rig(plant, 0.2, discharge_c=0.1, empty_soc=0.3), Engine(profile, 8), []
    for day in range(days):
        for mode, until_h in (("rest", 3), ("charge", 8), ("rest", 16), ("discharge", 22), ("rest", 24)):
            for frame in rig.run(mode, (24 * day + until_h) * 3600 - plant.time_s, period_s):
                rig.obey(engine.step(frame))
                if frame.time_s % 3600 < period_s:
                    belief = engine.state().belief
                    rows.append((np.full(8, frame.time_s / 86400), belief.soc - plant.soc, belief.soc_std))
                if mode == "charge" and plant.soc.max() > 0.8:
                    break
    return np.array(rows).transpose(0, 2, 1).reshape(
        -1, 3
    ), engine.state().belief.current_offset_a / CAPACITY_AH


def _drive(runner: Runner, case: tuple[str, float, float]) -> Outcome:
    time_s, error, std = drive_cycle(runner.data / "aboutenergy-drive", *case).T
    return Outcome({"SOC after ten minutes": Errors(error[time_s >= 600], std[time_s >= 600])})


def _month(runner: Runner, offset_c: float) -> Outcome:
    rows, learned_c = cycling(profile_of_other_cells(), 30, offset_c)
    return Outcome({"SOC": Errors(rows[:, 1], rows[:, 2])}, [f"learned an offset of {learned_c:+.4f} C"])


def report(runner: Runner) -> Iterator[Line]:
    for chemistry, (start_s, wrong) in itertools.product(("nmc", "lfp"), ((0, -0.2), (3000, 0.2))):
        entry = Entry(f"started {100 * wrong:+.0f} points", DEVELOPMENT, (chemistry, start_s, wrong))
        yield from runner.score(f"real {chemistry} drive from {start_s} s", [entry], _drive)
    for offset_c in (0.002, -0.002):
        entry = Entry("30 simulated days", DEVELOPMENT, offset_c)
        yield from runner.score(f"a month, offset {offset_c:+} C", [entry], _month)
