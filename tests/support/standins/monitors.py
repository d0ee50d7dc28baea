"""Battery monitors. Those with a charge switch of their own get it in chargers.py."""

import json
import math

import numpy as np

from tests.support.standins.bench import Device, Out


class Esphome(Device):
    """A JK by default: cells, then current, all retained. Its spare cell inputs read zero."""

    def __init__(
        self,
        node="jk-bms",
        period_s=5,
        current_digits=3,
        current_first=False,
        named="",
        cell="cell_voltage_{}",
        current="current",
        temperature="temperature_sensor_1",
    ):
        self.node, self.period_s, self.current_digits = node, period_s, current_digits
        self.current_first, self.named, self.cell = current_first, named, cell
        self.current, self.temperature = current, "temperature_1" if current_first else temperature
        self.linked = True

    def _sensor(self, name, text):
        return Out(f"{self.node}/sensor/{self.named}{name}/state", text if self.linked else "nan", True)

    def leftovers(self):
        stale = [self._sensor(self.cell.format(n), "4.150") for n in range(1, 5)]
        return [*stale, self._sensor("current", "-40.0")]

    def step(self, second, readings):
        if second % self.period_s:
            return []
        now = readings[-1]
        volts = [*now.voltages_v, 0.0]
        cells = [self._sensor(self.cell.format(n), f"{v:.3f}") for n, v in enumerate(volts, 1)]
        rest = [
            self._sensor("total_voltage", f"{now.voltages_v.sum():.3f}"),
            self._sensor(self.current, f"{now.current_a:.{self.current_digits}f}"),
            self._sensor(self.temperature, f"{now.temperatures_c[0]:.1f}"),
        ]
        return rest + cells if self.current_first else cells + rest


class EsphomeDaly(Esphome):
    """ESPHome's own daly_bms, with sensors named after its keys. It has no switch."""

    def __init__(self):
        super().__init__("daly", 30, 1, current_first=True, cell="cell_{}_voltage")


class YamBms(Esphome):
    """Each BMS's package has its own names. The node's total of all packs is called Current."""

    def __init__(self, packs=2, cell="cell_voltage_{:02}", current="battery_current", **names):
        super().__init__("yambms", 3, cell=cell, current=current, **names)
        self.packs = packs

    def step(self, second, readings):
        own = super().step(second, readings)
        return own and [*own, self._sensor("current", f"{self.packs * readings[-1].current_a:.1f}")]


class Batmon(Device):
    """Samples every second, current before cells, and keeps an unchanged value back for 10 s."""

    def __init__(self, alias="battery1"):
        self.alias = alias
        self._sent = {}

    def _send(self, second, values):
        out = []
        for name, value in values.items():
            before, when = self._sent.get(name, (None, 0))
            if value != before or second - when >= 10:
                self._sent[name] = (value, second)
                out.append(Out(f"{self.alias}/{name}", str(value)))
        return out

    def step(self, second, readings):
        now = readings[-1]
        millivolts = np.rint(now.voltages_v * 1000)
        values = {"soc/current": float(f"{now.current_a:.2f}")}
        values |= {f"cell_voltages/{n}": mv / 1000 for n, mv in enumerate(millivolts, 1)}
        values["cell_voltages/min_index"] = int(millivolts.argmin()) + 1
        values["temperatures/1"] = float(now.temperatures_c[0])
        return self._send(second, values)


class Venus(Device):
    """A GX device with serialbattery: changes only, and only while kept alive."""

    def __init__(self, portal="c0619ab12345", cell="Voltages/Cell{}"):
        """With BATTERY_CELL_DATA_FORMAT 2 or 3 there is only Cell/{}/Volts."""
        self.portal, self.cell = portal, cell
        self.listens_to = [f"R/{portal}/#"]
        self.bus = {}
        self._alive_until_s = 0

    def _notify(self, paths):
        return [Out(f"N/{self.portal}/{path}", json.dumps({"value": self.bus[path]})) for path in paths]

    def _set(self, second, values):
        changed = [path for path, value in values.items() if self.bus.get(path) != value]
        self.bus |= values
        return self._notify(changed) if second < self._alive_until_s else []

    def step(self, second, readings):
        now = readings[-1]
        values = {"battery/1/Dc/0/Current": round(now.current_a, 2), "battery/1/Dc/0/Temperature": 25.0}
        for n, volts in enumerate(now.voltages_v, 1):
            values[f"battery/1/{self.cell.format(n)}"] = float(np.float32(volts))
            values[f"battery/1/Balances/Cell{n}"] = 0
        out = self._set(second, values)
        if second % 97 == 0 and second < self._alive_until_s:  # someone opens the remote console
            out += self.hear(f"R/{self.portal}/keepalive", "", self._alive_until_s - 60)
        return out

    def hear(self, topic, payload, second):
        path = topic.split("/", 2)[2]
        if path != "keepalive":
            return self._notify([known for known in self.bus if f"{known}/".startswith(f"{path}/")])
        self._alive_until_s = second + 60
        if "suppress-republish" in payload:
            return []
        return [*self._notify(self.bus), Out(f"N/{self.portal}/full_publish_completed", '{"value":1}')]


class BatteryEmulator(Device):
    """Current every 5 s in tenths of an amp, cells every 60 s."""

    def __init__(self, host="BE"):
        self.host = host

    def leftovers(self):
        return [Out(f"{self.host}/status", "online", True)]

    def step(self, second, readings):
        if second % 5:
            return []
        now, polled = readings[-1], readings[-3]
        info = {"battery_current": round(now.current_a, 1), "temperature_min": 24.5, "temperature_max": 25.5}
        out = [
            Out(f"{self.host}/info", json.dumps(info | {"pause_status": "RUNNING", "state_of_health": 99}))
        ]
        if second % 60 == 5:
            cells = {"cell_balancing": [False] * polled.voltages_v.size}
            if second > 5:  # the battery has not sent them all yet
                cells["cell_voltages"] = polled.voltages_v.round(3).tolist()
            out.append(Out(f"{self.host}/spec_data", json.dumps(cells)))
        return out


class Diybms(Device):
    """Eight modules every 5 s in turn, read a little earlier, in 2 mV steps. The shunt skips a few."""

    def __init__(self, banks=1):
        """Banks are in parallel, behind the one shunt."""
        self._next, self.banks = 0, banks

    def leftovers(self):
        return [Out("emon/diybms/0/0", '{"voltage":4.1,"exttemp":-40}', True)]

    def step(self, second, readings):
        if second % 5:
            return []
        volts = np.rint(readings[-3].voltages_v / 0.002) * 0.002
        modules = range(self._next, min(self._next + 8, volts.size))
        self._next = modules.stop % volts.size
        out = []
        for m in modules:
            cell = {
                "voltage": round(volts[m], 3),
                "inttemp": 31,
                "exttemp": -40 if m % 4 else 25,
                "bypass": 0,
            }
            out += [Out(f"emon/diybms/{bank}/{m}", json.dumps(cell), True) for bank in range(self.banks)]
        shunt = {"valid": 1} | (
            {"current": round(self.banks * readings[-1].current_a, 3)} if second % 85 else {}
        )
        return [*out, Out("emon/diybms/modbus_A90", json.dumps(shunt), True)]


class Ovms(Device):
    """Changes every 10 s while the car charges and every updatetime.idle otherwise. Charging is negative."""

    def __init__(self, prefix="ovms/me/car", idle_s=600):
        self.prefix, self.idle_s = prefix, idle_s
        self._sent, self._sent_s, self._all_s = {}, -idle_s, -1200

    def leftovers(self):
        return [Out(f"{self.prefix}/metric/v/b/current", "80", True)]

    def step(self, second, readings):
        now = readings[-1]
        if second - self._sent_s < (10 if now.current_a > 0.5 else self.idle_s):
            return []
        if second - self._all_s >= 1200:
            self._sent, self._all_s = {}, second
        metrics = {
            "m/monotonic": str(second),
            "v/b/c/temp": "25,25,26",
            "v/b/c/voltage": ",".join(f"{v:g}" for v in readings[-3].voltages_v),
            "v/b/current": f"{round(-now.current_a, 1) + 0:g}",
        }
        changed = {name: text for name, text in metrics.items() if self._sent.get(name) != text}
        self._sent, self._sent_s = metrics, second
        return [Out(f"{self.prefix}/metric/{name}", text, True) for name, text in changed.items()]


class OpenDtu(Device):
    """Millivolts. With its BMS lost it goes on sending the last current, and the last cells once a minute.

    A JBD is asked for its current and its cells in turn, and each answer brings both out again.
    """

    def __init__(self, jbd=False, publish_s=5, poll_s=5):
        self.linked, self.jbd, self.publish_s, self.poll_s = True, jbd, publish_s, poll_s
        self._amps = self._cells = None
        self._polled_s = self._sent_s = 0

    def step(self, second, readings):
        if self.linked and (second + 1) % self.poll_s == 0:
            turn, self._polled_s = second // self.poll_s % 2, second
            self._amps = self._amps if self.jbd and turn else readings[-1]
            self._cells = self._cells if self.jbd and not turn else readings[-1]
        if second % self.publish_s or self._amps is None or self._cells is None:
            return []
        values = {"dataAge": second - self._polled_s, "current": f"{self._amps.current_a:.2f}"}
        if second % 60 == 5:
            values["BatteryTempOneCelsius"] = round(self._amps.temperatures_c[0])
        if self._polled_s > self._sent_s or second % 60 == 5:
            volts, self._sent_s = self._cells.voltages_v, second
            values |= {f"Cell{n}MilliVolt": f"{1000 * v:.0f}" for n, v in enumerate(volts, 1)}
            values["CellMinMilliVolt"] = f"{1000 * volts.min():.0f}"
        return [Out(f"solar/battery/{name}", str(value), True) for name, value in values.items()]


class Daly2Mqtt(Device):
    """Asks its BMS for the current, then for the cells, and sends both. Its own default is every 300 s.

    With its BMS lost it repeats the last values, and only Pack_Status says so.
    """

    def __init__(self, period_s=10, linked_s=math.inf):
        self.period_s, self.linked_s, self.linked = period_s, linked_s, True

    def step(self, second, readings):
        if second % self.period_s:
            return []
        if linked := self.linked and second <= self.linked_s:
            self._polled = list(readings)
        polled = self._polled
        values = {
            "Pack_Current": f"{polled[-3].current_a:3.1f}",
            "Pack_Status": "Charge" if linked else "offline",
            "Pack_Cells": polled[-1].voltages_v.size,
        }
        values |= {
            f"Pack_Cells_Voltage/Cell_{n}": f"{v:5.3f}" for n, v in enumerate(polled[-2].voltages_v, 1)
        }
        values["Pack_Cell_Temperature_1"] = round(polled[-1].temperatures_c[0])
        return [Out("BMS01/Alive", "true", True), *(Out(f"BMS01/{n}", str(v)) for n, v in values.items())]


class Pace(Device):
    """bmspace: millivolts, then the current in 10 mA steps. Some versions pad the cells' numbers."""

    def __init__(self, digits=1):
        self.digits = digits

    def step(self, second, readings):
        if second % 5:
            return []
        now = readings[-1]
        values = {
            f"v_cells/cell_{n:0{self.digits}}": round(1000 * v) for n, v in enumerate(now.voltages_v, 1)
        }
        values |= {"temps/temp_1": round(float(now.temperatures_c[0]), 1), "i_pack": round(now.current_a, 2)}
        return [Out(f"bmspace/pack_1/{name}", str(value)) for name, value in values.items()]


class MppSolar(Device):
    """jkbms -o mqtt. JK02 and jkv11 call the pack's current balance_current; in JK02_32 that is the
    balancer's. A read over Bluetooth takes most of a minute.
    """

    def __init__(self, protocol="JK02_32", period_s=10):
        self.protocol, self.period_s = protocol, period_s

    def step(self, second, readings):
        if second % self.period_s:
            return []
        now, inputs = readings[-2], 32 if self.protocol == "JK02_32" else 24
        volts = np.pad(now.voltages_v, (0, inputs - now.voltages_v.size))
        values = {f"voltage_cell{n:02}": (round(float(v), 3), "V") for n, v in enumerate(volts, 1)}
        if self.protocol == "JK02_32":
            values |= {"battery_current": (round(now.current_a, 3), "A"), "balance_current": (0.0, "A")}
        else:
            values["balance_current"] = round(now.current_a, 3), "A"
        values |= {"battery_t1": (round(float(now.temperatures_c[0]), 1), "°C"), "battery_t2": (-200.0, "°C")}
        return [
            Out(f"jk/status/{name}/{part}", str(text))
            for name, pair in values.items()
            for part, text in zip(("value", "unit"), pair, strict=True)
        ]
