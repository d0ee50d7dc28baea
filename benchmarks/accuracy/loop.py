"""The real service, through a broker, choosing its own pauses on a string of PyBaMM cells."""

import asyncio
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from benchmarks.accuracy.judging import Errors, Outcome
from benchmarks.accuracy.runner import Entry, Runner
from benchmarks.accuracy.table import DEVELOPMENT, Line
from benchmarks.electrochemistry import Ageing, aged_cell, incremental_ocv_test, pybamm
from relaxtrack.control.events import Frame
from relaxtrack.lab.calibration import CalibrationLog, calibrate
from relaxtrack.lab.simulation.demo import run_demo
from relaxtrack.lab.simulation.live import SimulatedPack
from relaxtrack.lab.simulation.rig import Rig
from relaxtrack.runtime.config.schema import parse_config
from relaxtrack.runtime.mqtt.broker import embedded_broker
from relaxtrack.storage.profiles import save_profile

HYSTERESIS_V = 0.008  # of the anode, either side of its mean
TEMPERATURES_C = np.linspace(18.0, 32.0, 6)
PERIOD_S = 5.0


def model() -> pybamm.BaseModel:
    return pybamm.lithium_ion.SPMe({"open-circuit potential": ("one-state hysteresis", "single")})


def with_hysteresis(parameter_set: str) -> pybamm.ParameterValues:
    values = pybamm.ParameterValues(parameter_set)
    mean = values["Negative electrode OCP [V]"]
    added = {
        "Negative electrode lithiation OCP [V]": lambda filled: mean(filled) - HYSTERESIS_V,
        "Negative electrode delithiation OCP [V]": lambda filled: mean(filled) + HYSTERESIS_V,
        "Negative particle lithiation hysteresis decay rate": 40.0,
        "Negative particle delithiation hysteresis decay rate": 40.0,
        "Initial hysteresis state in negative electrode": 0.0,
    }
    values.update(added)
    return values


def ageing(random: np.random.Generator, lithium_lost: np.ndarray) -> list[Ageing]:
    """One cell at these ages."""
    anode, cathode = random.uniform(0.2, 0.8, 2)
    return [Ageing(lost, anode * lost, cathode * lost) for lost in lithium_lost]


class String:
    """Enough of lab.plant.Plant for a Rig that stops short of the voltage limit."""

    def __init__(self, parameters: pybamm.ParameterValues, new_ah: float, soc: float, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        self.model, self.time_s, self._current_a = SimpleNamespace(capacity_ah=new_ah), 0.0, 0.0
        self._cells, capacities_ah = [], []
        for celsius in TEMPERATURES_C:
            age = ageing(self._random, self._random.uniform(0.02, 0.18, 1))[0]
            values, capacity_ah = aged_cell(parameters, age, soc)
            kelvin = 273.15 + celsius
            values.update({"Ambient temperature [K]": kelvin, "Initial temperature [K]": kelvin})
            values["Current function [A]"] = "[input]"
            self._cells.append(pybamm.Simulation(model(), parameter_values=values))
            capacities_ah.append(capacity_ah)
        self.soh, self.soc = np.array(capacities_ah) / new_ah, np.full(len(self._cells), soc)

    def step(self, current_a: float, dt_s: float) -> None:
        inputs = {"Current function [A]": -current_a}
        solutions = [cell.step(dt_s, inputs=inputs, save=False) for cell in self._cells]
        self._volts = np.array([solution["Voltage [V]"].entries[-1] for solution in solutions])
        self.time_s, self._current_a = self.time_s + dt_s, current_a
        self.soc = self.soc + current_a * dt_s / 3600 / (self.soh * self.model.capacity_ah)

    def current_to_reach(self, voltage_v: float, dt_s: float) -> float:
        return np.inf

    def read(self) -> Frame:
        volts = np.round(self._volts + self._random.normal(0, 0.0005, len(self._cells)), 3)
        return Frame(self.time_s, self._current_a, volts, TEMPERATURES_C)


def use(rig: Rig, pauses: list[float]) -> Iterator[Frame]:
    """A discharge, a minute's rest, and a charge that stops at 80 %."""
    yield from rig.run("discharge", dt_s=PERIOD_S)
    yield from rig.run("rest", 60.0, PERIOD_S)
    paused = False
    for frame in rig.run("charge", dt_s=PERIOD_S):
        yield frame
        if rig.paused and not paused:
            pauses.append(float(np.median(rig.plant.soc)))
        paused = rig.paused
        if rig.plant.soc.max() > 0.8 and not paused:
            return


def calibrated(parameters: pybamm.ParameterValues):
    random, logs = np.random.default_rng(0), []
    for cell in range(4):
        for age in ageing(random, np.array([0.0, 0.09, 0.18]) + 0.01 * cell):
            values, capacity_ah = aged_cell(parameters, age)
            logs.append(
                CalibrationLog(incremental_ocv_test(model(), values, capacity_ah), str(cell), capacity_ah)
            )
    return calibrate(logs, logs[0].capacity_ah).profile


def run(parameter_set: str, c_rate: float, folder: Path) -> Outcome:
    parameters = with_hysteresis(parameter_set)
    profile = calibrated(parameters)
    save_profile(profile, folder / "profile.json")
    string, pauses = String(parameters, profile.capacity_ah, soc=0.35, seed=1), []
    rig = Rig(string, c_rate, empty_soc=0.25, max_v=4.2, mode="rest")
    with embedded_broker(port=0) as port:
        packs = [{"id": "string", "cells": len(TEMPERATURES_C), "profile": "profile.json"}]
        values = {"state_interval_s": 0.05, "mqtt": {"port": port}, "metrics": {"port": 0}, "packs": packs}
        config = parse_config(values, folder)
        pack = SimulatedPack(rig, use(rig, pauses), config.topics(config.pack()), speed=1e4)
        asyncio.run(run_demo(config, pack, lambda: None, asyncio.Event()))
    cells = {
        name: np.array(pack.state["cells"][name], dtype=float)
        for name in ("soh", "soh_std", "soc", "soc_std")
    }
    figures = {
        "SOH": Errors(cells["soh"] - string.soh, cells["soh_std"]),
        "SOC": Errors(cells["soc"] - pack.true_soc, cells["soc_std"]),
    }
    return Outcome(figures, ["pauses at SOC " + (", ".join(f"{soc:.0%}" for soc in pauses) or "none")])


def _run(runner: Runner, case: tuple[str, float]) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        return run(*case, Path(folder))


def report(runner: Runner) -> Iterator[Line]:
    for parameter_set, c_rate in (("Mohtat2020", 0.5), ("Chen2020", 0.3)):
        entry = Entry(f"{c_rate} C", DEVELOPMENT, (parameter_set, c_rate))
        yield from runner.score(f"closed loop, {parameter_set}", [entry], _run)
