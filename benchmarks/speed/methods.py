"""Each method's CPU time a cell, against the paper's UKF on the same readings."""

import statistics
import tempfile
import time
from collections.abc import AsyncIterator
from pathlib import Path

import relaxtrack
from benchmarks.paper.cells import paused_charge, with_rests
from benchmarks.speed.load import CHARGE_C, new_plant, profile
from benchmarks.speed.rows import Row, at_least
from benchmarks.ukf import run_ukf
from relaxtrack.control.events import Frame
from relaxtrack.estimation.gauges import make_gauge
from relaxtrack.estimation.paper.window import find_windows
from relaxtrack.estimation.types import OK, GaugeSettings, Method
from relaxtrack.lab.simulation.rig import record
from relaxtrack.storage.profiles import save_profile

BATCH = 8000
RUN_UP_SOC = 0.2  # charged before the first pause
TARGETS: dict[Method, int] = {"single": 10_000, "dr": 10_000, "fused": 300}
API_TARGET = 10
REPEATS = 5  # the middle one is reported
FILTERED_CELLS = 3


async def methods() -> AsyncIterator[Row]:
    pause_soc = find_windows(profile().surface)[-1].best_soc
    frames = list(paused_charge(new_plant(BATCH, pause_soc - RUN_UP_SOC), CHARGE_C, pause_soc))
    few = list(paused_charge(new_plant(FILTERED_CELLS, pause_soc - RUN_UP_SOC), CHARGE_C, pause_soc))
    for method, target in TARGETS.items():
        # In turn, as the machine's speed drifts.
        runs = [(*_run(method, frames), *_filter(few)) for _ in range(REPEATS)]
        estimate_s, whole_s, good, ukf_s, steps = map(statistics.median, zip(*runs, strict=True))
        following_s = ukf_s / steps * len(frames)
        what = f"`{method}`, one estimate ({good:.0%} get a figure)"
        yield at_least(what, _a_cell(estimate_s), f"UKF {1e3 * ukf_s:.0f} ms", ukf_s / estimate_s, target)
        what = f"`{method}`, all {len(frames):,} readings"
        baseline = f"UKF {1e3 * following_s:.0f} ms"
        yield at_least(what, _a_cell(whole_s), baseline, following_s / whole_s, target)


async def api() -> AsyncIterator[Row]:
    """A charge from 20 % with two rests, read every second. The UKF's time a step counts for every row."""
    cell_type = profile()
    log = record(paused_charge(new_plant(1, 0.2), CHARGE_C, find_windows(cell_type.surface)[-1].best_soc))
    with tempfile.TemporaryDirectory() as folder:
        save_profile(cell_type, path := Path(folder, "profile.json"))
        runs = []
        for _ in range(REPEATS):
            began_s = time.process_time()
            result = relaxtrack.estimate(log.time_s, log.current_a, log.voltages_v, profile=path)
            estimated_s = time.process_time()
            found = run_ukf(log, cell_type.surface, cell_type.capacity_ah, cell_type.resistance_ohm)
            runs.append((estimated_s - began_s, time.process_time() - estimated_s))
    if result.status != (OK,):
        raise RuntimeError(f"the charge gave no figure: {result.status}")
    ours_s, ukf_s = map(statistics.median, zip(*runs, strict=True))
    ukf_s *= log.rows / found.steps  # it starts at the end of the first rest
    what = f"`relaxtrack.estimate`, one charge of one cell ({log.rows:,} rows)"
    yield at_least(what, f"{1e3 * ours_s:.0f} ms", f"UKF {1e3 * ukf_s:.0f} ms", ukf_s / ours_s, API_TARGET)


def _a_cell(seconds: float) -> str:
    return f"{1e6 * seconds:.1f} µs a cell"


def _filter(frames: list[Frame]) -> tuple[float, int]:
    """Seconds a cell, and the filter's steps. As in the paper it runs from the end of the first rest."""
    log, cell_type, times_s = record(frames), profile(), []
    for cell in range(log.cells):
        began_s = time.process_time()
        found = run_ukf(log, cell_type.surface, cell_type.capacity_ah, cell_type.resistance_ohm, cell)
        times_s.append(time.process_time() - began_s)
    return sorted(times_s)[log.cells // 2], found.steps


def _run(method: Method, frames: list[Frame]) -> tuple[float, float, float]:
    """Seconds a cell for the last estimate and for everything, and the share of cells with a figure."""
    samples = list(with_rests(frames))
    gauge = make_gauge(profile(), BATCH, GaugeSettings(method))
    rests_s, good, began_s = [], 0.0, time.process_time()
    gauge.begin_charge()
    for sample, rest_start_s in samples:
        gauge.observe(sample)
        observed_s = time.process_time() if rest_start_s else 0.0
        if rest_start_s:
            gauge.finish_rest(rest_start_s)
        while gauge.work_due:
            estimate = gauge.work()
            good = max(good, estimate.status.count(OK) / BATCH) if estimate else good
        if rest_start_s:
            rests_s.append(time.process_time() - observed_s)
    # `dr` needs both rests for one estimate. The others make one at each, and the dearer is counted.
    estimate_s = sum(rests_s) if method == "dr" else max(rests_s)
    return estimate_s / BATCH, (time.process_time() - began_s) / BATCH, good
