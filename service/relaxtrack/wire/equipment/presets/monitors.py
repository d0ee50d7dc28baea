"""What each kind of monitor speaks, written as a user would write it in the config."""

from typing import Any

_VENUS_BATTERY = "N/{prefix}/battery/{device}"
# An empty keep-alive would make the GX device send every value it has to every client.
VENUS_KEEP_ALIVE = {
    "topic": "R/{prefix}/keepalive",
    "payload": '{"keepalive-options": ["suppress-republish"]}',
    "every_s": 25,
}


def _esphome_sensors(*names: str) -> list[str]:
    return [f"{{prefix}}/sensor/{{device}}{name}/state" for name in names]


SOURCES: dict[str, dict[str, Any]] = {
    "esphome": {
        # The second is ESPHome's own daly_bms.
        "voltage": {"topic": _esphome_sensors("cell_voltage_{n}", "cell_{n}_voltage")},
        "current": {"topic": _esphome_sensors("current")},
        "temperature": {"topic": _esphome_sensors("temperature_sensor_1", "temperature_1")},
        "noise_a": 0.15,
    },
    "batmon": {
        "voltage": {"topic": "{prefix}/cell_voltages/{n}", "hold_s": 11},
        "current": {"topic": "{prefix}/soc/current", "hold_s": 11},
        "temperature": {"topic": "{prefix}/temperatures/1"},
        "skew_s": 1.5,
        "noise_a": 0.15,
    },
    "victron": {
        "device": "1",
        "voltage": {
            "topic": [_VENUS_BATTERY + "/Voltages/Cell{n}", _VENUS_BATTERY + "/Cell/{n}/Volts"],
            "path": "value",
            "hold_s": 12,
        },
        "current": {"topic": _VENUS_BATTERY + "/Dc/0/Current", "path": "value", "hold_s": 12},
        "temperature": {"topic": _VENUS_BATTERY + "/Dc/0/Temperature", "path": "value"},
        "balancing": {"topic": _VENUS_BATTERY + "/Balances/Cell{n}", "path": "value"},
        "skew_s": 1.5,
        "noise_a": 0.25,
        # Venus sends changes only, so asking is the one way to tell a steady value from a dead link.
        "requests": [
            VENUS_KEEP_ALIVE,
            {"topic": "R/{prefix}/battery/{device}/Dc", "every_s": 5},
            {"topic": "R/{prefix}/battery/{device}/Voltages", "every_s": 10},
            {"topic": "R/{prefix}/battery/{device}/Cell", "every_s": 10},
            {"topic": "R/{prefix}/battery/{device}/Balances", "every_s": 60},
        ],
    },
    "battery-emulator": {
        "voltage": {"topic": "{prefix}/spec_data{device}", "path": "cell_voltages"},
        "current": {"topic": "{prefix}/info{device}", "path": "battery_current"},
        "temperature": {"topic": "{prefix}/info{device}", "path": "temperature_min"},
        "balancing": {"topic": "{prefix}/spec_data{device}", "path": "cell_balancing"},
        "skew_s": 4,
        "noise_a": 0.35,
    },
    "diybms": {
        "prefix": "emon/diybms",
        "device": "0",
        "voltage": {"topic": "{prefix}/{device}/{n}", "path": "voltage", "first": 0},
        "current": {"topic": "{prefix}/modbus_A90", "path": "current", "valid": "valid"},
        "temperature": {"topic": "{prefix}/{device}/{n}", "path": "exttemp", "first": 0, "absent": -40},
        "balancing": {"topic": "{prefix}/{device}/{n}", "path": "bypass", "first": 0},
        "parallel": "{prefix}/1/0",  # a second bank's first module
        "skew_s": 4,
        "noise_a": 0.15,
    },
    "ovms": {
        # The list is not held: how often a vehicle measures its cells is its own affair.
        "voltage": {"topic": "{prefix}/metric/v/b/c/voltage"},
        "current": {"topic": "{prefix}/metric/v/b/current", "sign": -1, "hold_s": 1260},
        "temperature": {"topic": "{prefix}/metric/v/b/c/temp", "hold_s": 1260},
        "heartbeat": "{prefix}/metric/m/monotonic",
        "skew_s": 4,
        "noise_a": 0.6,
        "caution": "A paused car reports only every 600 s unless OVMS's updatetime.idle is 60 or less, "
        "and a Leaf stops reading its cells. Neither can be seen from here, and either wastes the pause.",
    },
    "opendtu": {
        "prefix": "solar",
        "voltage": {"topic": "{prefix}/battery/Cell{n}MilliVolt", "scale": 0.001},
        "current": {"topic": "{prefix}/battery/current"},
        "temperature": {"topic": "{prefix}/battery/BatteryTempOneCelsius"},
        "data_age": "{prefix}/battery/dataAge",  # with its BMS lost, it repeats the last values for ever
        "skew_s": 6,  # a JBD's current and cells are polled in turn, by default 5 s apart
        "noise_a": 0.15,
    },
    # Each BMS's package has its own names. `current` is also the name of the node's total, so it comes last.
    "yambms": {
        "voltage": {"topic": _esphome_sensors("cell_voltage_{n:02}", "cell_voltage_{n}")},
        "current": {"topic": _esphome_sensors("battery_current", "current")},
        "temperature": {
            "topic": _esphome_sensors(
                "temperature_sensor_1", "temperature_1", "cell_temperature_1", "battery_temperature_1"
            )
        },
        "noise_a": 0.15,
        "caution": "ESPHome's topics do not tell sub-devices apart. So several BMSs on one node mix their "
        "readings, and even one shares topics with the node's total Current, a shunt or a balancer. SOH is "
        "then wrong, and that cannot be seen from here. Give this BMS's sensors names of their own.",
    },
    "daly2mqtt": {
        "prefix": "BMS01",
        "voltage": {"topic": "{prefix}/Pack_Cells_Voltage/Cell_{n}"},
        "current": {"topic": "{prefix}/Pack_Current"},
        "temperature": {"topic": "{prefix}/Pack_Cell_Temperature_1"},
        "balancing": {"topic": "{prefix}/Pack_Cells_Balance/Cell_{n}"},  # not sent by every version
        "offline": {"topic": "{prefix}/Pack_Status"},  # it then repeats the last values for ever
        "skew_s": 3,
        "noise_a": 0.15,
    },
    "pace": {
        "prefix": "bmspace",
        "device": "1",
        "voltage": {
            "topic": [
                "{prefix}/pack_{device}/v_cells/cell_{n}",
                "{prefix}/pack_{device}/v_cells/cell_{n:02}",
            ],
            "scale": 0.001,
        },
        "current": {"topic": "{prefix}/pack_{device}/i_pack"},
        "temperature": {"topic": "{prefix}/pack_{device}/temps/temp_1"},
        "noise_a": 0.15,
    },
    # JK02 and jkv11 call the current balance_current, which in JK02_32 is the balancer's: so never take both.
    "mpp-solar": {
        "device": "battery_current",
        "voltage": {"topic": "{prefix}/status/voltage_cell{n:02}/value"},
        "current": {"topic": "{prefix}/status/{device}/value"},
        "temperature": {"topic": "{prefix}/status/battery_t1/value", "absent": -200},
        "noise_a": 0.15,
    },
    "custom": {},
}
