"""What the speed benchmark sends: simulated packs that charge and take their pauses, recorded beforehand."""

import functools
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from relaxtrack.control.engine import Engine
from relaxtrack.control.events import Estimated, Pause
from relaxtrack.control.settings import EngineSettings
from relaxtrack.lab.simulation.electrodes import TwoElectrodeCell
from relaxtrack.lab.simulation.plant import Plant, PlantCell, Sensor
from relaxtrack.lab.simulation.rig import Mode, Rig
from relaxtrack.wire.payloads import encode, telemetry_payload
from tests.support.calibrated import CAPACITY_AH, LOSS_SHARES, demo_profile

ESTIMATE_MAX_AGE_S = 3600.0  # so that every charge is due a pause; the default asks for one a week
CHARGE_C = 0.5
DAY_S = 86400.0

profile = functools.cache(demo_profile)


def new_plant(cells: int, soc: float, seed: int = 0, noise_a: float = 0.0) -> Plant:
    random = np.random.default_rng(seed)
    model = PlantCell.typical(TwoElectrodeCell(*random.uniform(*LOSS_SHARES, (2, cells))), CAPACITY_AH)
    soh, socs = random.uniform(0.82, 0.98, cells), soc + random.uniform(-0.015, 0.015, cells)
    return Plant(model, soh, socs, sensor=Sensor(noise_a=noise_a), seed=seed)


@dataclass
class Recording:
    """Telemetry payloads, and the numbers of the frames at which things happen."""

    frames: list[bytes] = field(default_factory=list)
    pauses: list[int] = field(default_factory=list)
    fits: list[int] = field(default_factory=list)
    rest_estimates: list[int] = field(default_factory=list)


class Take:
    """A pack in closed loop with an engine. The service's engine will ask for the same pauses."""

    def __init__(self, cells: int, soc: float, seed: int = 0, dead_channel: bool = False) -> None:
        self.plant = new_plant(cells, soc, seed, noise_a=0.001 * CAPACITY_AH)
        self.recording = Recording()
        self._rig = Rig(self.plant, CHARGE_C)
        self._engine = Engine(profile(), cells, EngineSettings(estimate_max_age_s=ESTIMATE_MAX_AGE_S))
        self._dead_channel = dead_channel

    def step(self, mode: Mode, dt_s: float) -> None:
        self._rig.mode, noted = mode, self.recording
        frame = self._rig.step(dt_s)
        frame = replace(frame, current_a=round(frame.current_a, 3), temperatures_c=np.array([25.0]))
        if self._dead_channel:
            frame.voltages_v[0] = np.nan
        number, events = len(noted.frames), self._engine.step(frame)
        noted.frames.append(encode(telemetry_payload(frame)))
        self._rig.obey(events)
        noted.pauses += [number for event in events if isinstance(event, Pause)]
        if self._engine.work_due:
            before = self._engine.soh
            estimates = [event.estimate for event in self._engine.work() if isinstance(event, Estimated)]
            noted.fits += [number] * (self._engine.soh is not before)
            noted.rest_estimates += [number for estimate in estimates if estimate.trigger == "rest"]

    def run(self, mode: Mode, frames: int, dt_s: float) -> "Take":
        for _ in range(frames):
            self.step(mode, dt_s)
        return self

    def reach(self, soc: float, dt_s: float) -> "Take":
        rising = soc > self.plant.soc.mean()
        while (soc > self.plant.soc.mean()) == rising:
            self.step("charge" if rising else "discharge", dt_s)
        return self

    def reach_pause(self, dt_s: float) -> "Take":
        while not self.recording.pauses:
            if self.plant.soc.mean() > 0.9:
                raise RuntimeError("the simulated pack was never paused")
            self.step("charge", dt_s)
        return self


@functools.cache
def charge(cells: int, dt_s: float, soc: float = 0.2, dead_channel: bool = False) -> Recording:
    """Up to 80 %."""
    return Take(cells, soc, dead_channel=dead_channel).run("rest", 3, dt_s).reach(0.8, dt_s).recording


def up_to_a_pause(cells: int, seed: int, frames_after: int) -> Recording:
    """At 1 Hz for the last minute or so. Each seed starts at another SOC, so that refits do not coincide."""
    soc = np.random.default_rng(seed).uniform(0.57, 0.63)
    rehearsal = Take(cells, soc, seed).run("rest", 3, 10.0).reach_pause(10.0)
    take = Take(cells, soc, seed).run("rest", 3, 10.0).run("charge", rehearsal.recording.pauses[0] - 10, 10.0)
    return take.reach_pause(1.0).run("charge", frames_after, 1.0).recording


def days(cells: int, count: int) -> list[list[bytes]]:
    """Each day's frames: a charge from 55 to 73 % and a discharge, read once a minute, and then silence."""
    take, ends = Take(cells, 0.55), [0]
    for day in range(1, count + 1):
        take.run("rest", 3, 60.0).reach(0.73, 60.0).run("rest", 3, 60.0).reach(0.55, 60.0)
        take.plant.step(0.0, day * DAY_S - take.plant.time_s)
        take.plant.age(0.0002)
        ends.append(len(take.recording.frames))
    return [take.recording.frames[start:end] for start, end in itertools.pairwise(ends)]
