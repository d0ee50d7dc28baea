"""The real service, as a process or a thread, and a simulated pack to run it against."""

import asyncio
import contextlib
import dataclasses
import functools
import itertools
import json
import os
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from relaxtrack.estimation.paper.surface import OcvCurve, fit_surface
from relaxtrack.lab.simulation.plant import LABORATORY, Plant, PlantCell
from relaxtrack.lab.simulation.rig import Rig
from relaxtrack.runtime.config.schema import load_config
from relaxtrack.runtime.service import Service
from relaxtrack.storage.profiles import load_profile, save_profile
from relaxtrack.wire.payloads import telemetry_payload
from tests.support.broker import free_port, wait_until
from tests.support.listener import Listener

PROFILE = "cell.json"  # written beside each config
SOH = (0.95, 0.84, 0.92)


@functools.cache
def cell_profile():
    """An invented cell so simple that one pause of `single` gives a good estimate at any SOC."""
    soc = np.linspace(0.0, 1.0, 60)
    ages = (0.75, 0.85, 0.95, 1.0)
    curves = [OcvCurve(soc, 3.3 + 0.7 * soc + 0.2 * soc**2, soh, 25.0) for soh in ages]
    return dataclasses.replace(load_profile("nmc811", 5.0), surface=fit_surface(curves))


def pack(pack_id="shed", **more):
    """A pack's config that pauses about ten minutes into a LivePack's charge."""
    base = {"cells": len(SOH), "profile": PROFILE, "method": "single"}
    return {"id": pack_id, **base, "trigger_v": 3.5, **more}


def latching(pack_id="shed"):
    """A charger's config for LivePack's plain switch."""
    switch = f"switch/{pack_id}"
    return {
        "preset": "custom",
        "pause": {"topic": switch, "payload": "OFF"},
        "resume": {"topic": switch, "payload": "ON"},
    }


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value, default=str)


def write_config(folder, port, packs=None, *, mqtt=(), metrics=(), **more):
    save_profile(cell_profile(), folder / PROFILE)
    values = {
        "state_interval_s": 0.05,
        "mqtt": {"port": port, **dict(mqtt)},
        "metrics": {"port": free_port(), **dict(metrics)},
        "packs": packs or [pack()],
        **more,
    }
    path = folder / "relaxtrack.toml"
    path.write_text("".join(f"{key} = {toml(value)}\n" for key, value in values.items()))
    return path


class _Probed:
    """What can be seen of a service over HTTP."""

    def get(self, path):
        """The status and the body. The status is None if nothing listens."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.config.metrics.port}{path}", timeout=30) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError:
            return None, ""

    def samples(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        found = (sample for family in families for sample in family.samples)
        return [s for s in found if s.name == f"relaxtrack_{name}" and labels.items() <= s.labels.items()]

    def metric(self, name, **labels):
        """The sum of the matching series, or None if there are none."""
        found = self.samples(name, **labels)
        return sum(sample.value for sample in found) if found else None

    def wait_ready(self):
        wait_until(lambda: self.get("/readyz")[0] == 200, lambda: f"readiness: {self.get('/readyz')}")
        return self

    def __enter__(self):
        return self.start()


class ServiceProcess(_Probed):
    """`relaxtrack serve`. It can be started again after kill() or stop(); the log carries on."""

    def __init__(self, config_path, *arguments, env=None):
        self._env = {**os.environ, **(env or {})}
        self.config = load_config(config_path, self._env)
        self._command = [sys.executable, "-m", "relaxtrack", "serve", "--config", config_path, *arguments]
        self._log_path = config_path.with_name(f"serve-{self.config.metrics.port}.log")
        self.process = None

    @property
    def log(self):
        return self._log_path.read_text()

    def start(self):
        with self._log_path.open("a") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log, env=self._env)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """SIGTERM. Returns the exit code."""
        self.process.terminate()
        return self.process.wait(30)

    def __exit__(self, kind, *error):
        self.kill()
        if kind:
            print(self.log)


class ServiceThread(_Probed):
    """Quicker to start, and open to patching. Its log goes to caplog."""

    def __init__(self, config_path, clock=time.time):
        self.config = load_config(config_path)
        self._clock = clock

    def start(self):
        self.service = Service(self.config, self._clock)
        self.loop, self._stop = asyncio.new_event_loop(), asyncio.Event()
        job = self.service.run(self._stop)
        self._thread = threading.Thread(target=self.loop.run_until_complete, args=(job,), daemon=True)
        self._thread.start()
        return self

    @contextlib.contextmanager
    def hung(self):
        stuck, freed = threading.Event(), threading.Event()
        self.loop.call_soon_threadsafe(lambda: stuck.set() or freed.wait(60))
        stuck.wait(30)
        try:
            yield
        finally:
            freed.set()

    def stop(self):
        if not self.loop.is_closed():
            self.loop.call_soon_threadsafe(self._stop.set)
            self._thread.join(30)
            self.loop.close()

    def __exit__(self, *error):
        self.stop()


class LivePack(Listener):
    """A simulated string that obeys native commands and the latching switch. Time moves as it sends."""

    def __init__(self, port, pack_id="shed", *, soc=0.5, dt_s=4.0, login=None):
        model = PlantCell.typical(cell_profile().surface.ocv_v, 5.0, resistance_ohm=0.008)
        self.rig = Rig(Plant(model, SOH, soc, sensor=LABORATORY), charge_c=0.3)
        self.dt_s, self.base, self._switch = dt_s, f"bms/{pack_id}", f"switch/{pack_id}"
        self.commands = []
        self._obeyed = 0
        self.switched_off = False
        topics = [f"{self.base}/{tail}" for tail in ("state", "estimate", "charger/command")]
        super().__init__(port, *topics, self._switch, "bms/status/#", login=login, on_message=self._hear)

    @property
    def state(self):
        return self.last(f"{self.base}/state")

    @property
    def estimates(self):
        return self.json(f"{self.base}/estimate")

    @property
    def actions(self):
        """With a repeated resume counted once: how many repeats there are depends on timing."""
        runs = itertools.groupby(command["action"] for command in self.commands[:])
        return [each for action, run in runs for each in (run if action == "pause" else [action])]

    def _hear(self, heard):
        if heard.topic == self._switch:
            self.commands.append({"action": "pause" if heard.payload == b"OFF" else "resume"})
        elif heard.topic.endswith("/command"):
            self.commands.append(json.loads(heard.payload))

    def _obey(self):
        for command in self.commands[self._obeyed :]:
            self._obeyed += 1
            if "id" not in command:
                self.switched_off = command["action"] == "pause"
                self.rig.mode = "rest" if self.switched_off else "charge"
            elif command["action"] == "pause":
                self.rig.pause(command["id"], command["lease_s"])
            else:
                self.rig.resume(command["id"])

    def send(self, frames=1):
        """Without waiting for the service."""
        for _ in range(frames):
            self._obey()
            self.publish(f"{self.base}/telemetry", telemetry_payload(self.rig.step(self.dt_s)))

    def run(self, seconds=2000.0, until=None):
        """In step with the service, however loaded the machine is. `until` must come true in that time."""
        end_s = self.rig.plant.time_s + seconds
        while self.rig.plant.time_s < end_s:
            if until and until():
                return
            self.send(10)
            wait_until(lambda: self.state.get("time_s") == self.rig.plant.time_s, "the state to catch up")
        assert until is None or until(), f"not within {seconds} s: {self.commands}, {self.state}"

    def skip_a_day(self):
        """At rest and unreported, so that what follows is a new charge."""
        self.rig.plant.step(0.0, 86400.0)

    def run_into_rest(self):
        self.run(until=lambda: self.state.get("phase") == "relax")

    def control(self, action, **more):
        self.publish(f"{self.base}/control", {"action": action, **more}, qos=1)
