"""Charge controllers that know nothing of the cells."""

import re

from tests.support.standins.bench import Device, Out
from tests.support.standins.monitors import on_off


class Evcc(Device):
    """Acts on its 30 s loop, and clears each /set topic after use."""

    listens_to = ("evcc/loadpoints/1/mode/set", "evcc/site/batteryMode/set")

    def __init__(self, mode="minpv"):
        self.mode, self.battery_mode, self._battery_set_s = mode, None, 0

    def leftovers(self):
        return [Out("evcc/loadpoints/1/mode", self.mode, True)]

    def step(self, second, readings):
        if second - self._battery_set_s > 60:
            self.battery_mode = None
        if second % 30 == 13:
            self.charging = self.mode != "off" and self.battery_mode != "holdcharge"
        return []

    def hear(self, topic, payload, second):
        if not payload:
            return []
        if "batteryMode" in topic:
            self.battery_mode, self._battery_set_s = None if payload == "none" else payload, second
        elif payload in ("off", "now", "pv", "minpv"):
            self.mode = payload
        return [*self.leftovers(), Out(topic, "", True)]


class Tasmota(Device):
    """A plug with one relay. It retains nothing, and plain Power leaves a running timer alone."""

    def __init__(self, topic="plug"):
        self.topic = topic
        self.listens_to = [f"cmnd/{topic}/#"]
        self.timer = None  # when, and what the relay does then

    def _power(self, word):
        self.charging = {"on": True, "1": True, "off": False, "0": False}.get(word.lower(), self.charging)
        state = on_off(self.charging)
        return [
            Out(f"stat/{self.topic}/RESULT", f'{{"POWER":"{state}"}}'),
            Out(f"stat/{self.topic}/POWER", state),
        ]

    def step(self, second, readings):
        if self.timer and second >= self.timer[0]:
            word, self.timer = self.timer[1], None
            return self._power(word)
        return []

    def hear(self, topic, payload, second):
        command = topic.rpartition("/")[2].lower()
        if command == "backlog":
            parts = [part.strip().partition(" ") for part in payload.split(";")]
            return [out for name, _, argument in parts for out in self.hear(name, argument, second)]
        if re.fullmatch("power1?", command):
            return self._power(payload)
        if command == "timedpower1":
            self.timer = None
            if payload:
                milliseconds, _, word = payload.partition(",")
                off = word.lower() in ("0", "off")
                self.timer = (second + int(milliseconds) / 1000, on_off(off))
                return self._power(on_off(not off))
        return []


class OpenEvse(Device):
    """Has no preset: a claim stops it until the claim is released."""

    listens_to = ("openevse/claim/set",)

    def hear(self, topic, payload, second):
        self.charging = payload == "release" or (self.charging and '"disabled"' not in payload)
        return []
