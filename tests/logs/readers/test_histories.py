"""Long-form histories, laid out as Home Assistant's history panel and InfluxDB's annotated CSV have them."""

import datetime as dt

import numpy as np
import pytest

from relaxtrack.errors import InputError
from relaxtrack.logs.readers import ReadOptions, read_calibration_list, read_log

START = dt.datetime(2026, 6, 1, 10, 0, 7, tzinfo=dt.UTC)
TIME_S = np.arange(60) * 10.0
AMPS = np.repeat([0.0, 120.5, 80.0], 20)
VOLTS = (
    3.3 + AMPS[:, None] / 5000 + np.arange(11) / 500 + TIME_S[:, None] // (10 + np.arange(11)) / 1000
).round(3)
SENSORS = {f"cell_voltage_{cell + 1}": VOLTS[:, cell] for cell in range(11)} | {"current": AMPS}
BYSTANDERS = {
    "balancing_current": TIME_S / 1000,
    "total_voltage": VOLTS.sum(axis=1),
    "min_cell_voltage": VOLTS[:, 0],
    "max_cell_voltage": VOLTS[:, -1],
    "cell_resistance_1": TIME_S / 1e4,
    "cell_resistance_2": TIME_S / 1e4,
    "power_tube_temperature": 40 + TIME_S / 100,
    "temperature_sensor_1": 21 + TIME_S // 300,
}


def iso(seconds):
    return (START + dt.timedelta(seconds=seconds)).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def home_assistant(sensors, device="jk_bms", hourly=0):
    """One entity after another, each only where its state changed, and hourly statistics first."""
    lines = []
    for place, (name, values) in enumerate(sorted(sensors.items())):
        entity = f"sensor.{device}_{name}"
        lines += [f"{entity},{3.3 + hour / 7e3},{iso(-7 - 3600 * hour)}" for hour in range(hourly, 0, -1)]
        lines += [
            f"{entity},{value},{iso(TIME_S[row] + place / 100)}"
            for row, value in enumerate(values)
            if not row or value != values[row - 1]
        ]
    return "\n".join(["entity_id,state,last_changed", *lines, ""])


def influx_table(tags, records, kind="double"):
    names = ",".join(tags)
    return "\r\n".join(
        [
            f"#group,false,false,true,true,false,false{',true' * len(tags)}",
            f"#datatype,string,long,{'dateTime:RFC3339,' * 3}{kind}{',string' * len(tags)}",
            f"#default,_result,,,,,{',' * len(tags)}",
            f",result,table,_start,_stop,_time,_value,{names}",
            *(
                f",,{table},{iso(-99)},{iso(999)},{iso(second)},{value},{labels}"
                for table, (labels, values) in enumerate(records)
                for second, value in zip(TIME_S, values, strict=False)
            ),
            "\r\n",
        ]
    )


def assert_whole(log):
    assert log.time_s == pytest.approx(TIME_S, abs=0.3)
    assert log.current_a.tolist() == AMPS.tolist()
    assert log.voltages_v.tolist() == VOLTS.tolist()
    assert log.origin.timestamp() == pytest.approx(START.timestamp(), abs=0.3)


def test_home_assistant_holds_each_state_until_it_changes(write):
    text = home_assistant(SENSORS | BYSTANDERS) + f'sensor.jk_bms_errors,"Cell 3, low",{iso(5)}\n'
    log = read_log(path := write(text))
    assert_whole(log)
    assert log.temperatures_c[[5, -1], 0].tolist() == [21, 22]
    assert read_calibration_list(path) is None


def test_an_unavailable_sensor_is_not_held(write):
    lost = [*VOLTS[:10, 2], *["unavailable"] * 5, *VOLTS[15:, 2]]
    log = read_log(write(home_assistant(SENSORS | {"cell_voltage_3": lost})))
    assert np.flatnonzero(np.isnan(log.voltages_v[:, 2])).tolist() == [10, 11, 12, 13, 14]


def test_hourly_means_are_not_taken_for_readings(write):
    log = read_log(write(home_assistant(SENSORS, hourly=48)))
    assert_whole(log)
    assert "first 48 hours are hourly means" in log.notes[0]
    with pytest.raises(InputError, match=r"only hourly means.*purge_keep_days"):
        read_log(write(home_assistant({name: [] for name in SENSORS}, hourly=48)))


def test_a_quiet_spell_is_no_gap_but_an_outage_is(write):
    changes = [(0, 3.301), (10, 3.302), (20, 3.301), (320, 3.302), (330, 3.301), (9000, 3.3)]
    lines = [f"sensor.cell_{cell},{volts},{iso(second)}" for cell in (1, 2) for second, volts in changes]
    log = read_log(write("\n".join(["entity_id,state,last_changed", f"sensor.current,0,{iso(0)}", *lines])))
    assert np.diff(log.time_s).tolist() == [10, 10, *[30] * 10, 10, 8670]
    assert log.voltages_v[2:12, 0].tolist() == [3.301] * 10


def test_cells_are_not_repeated_beside_a_quicker_current(write):
    lines = [f"sensor.current,{second},{iso(second)}" for second in range(90)]
    lines += [f"sensor.cell_{n},{3.3 + s / 1000:.3f},{iso(s)}" for n in (1, 2) for s in (0, 30, 60)]
    log = read_log(write("\n".join(["entity_id,state,last_changed", *lines])))
    assert log.current_a.tolist() == list(range(90))
    assert np.flatnonzero(np.isfinite(log.voltages_v[:, 0])).tolist() == [0, 30, 60]


def test_of_two_packs_the_user_chooses(write):
    barn = home_assistant({name: values / 1.01 for name, values in SENSORS.items()}, "barn")
    path = write(barn + home_assistant(SENSORS, "shed"))
    with pytest.raises(InputError, match=r"barn_current.*shed_current.*--current-column"):
        read_log(path)
    assert_whole(
        read_log(path, ReadOptions(current_column="*shed_current", voltage_columns=("*shed_cell*",)))
    )


def test_influx_with_a_field_for_each_sensor(write):
    records = [(f"{name},bms,pi4", values) for name, values in (SENSORS | BYSTANDERS).items()]
    assert_whole(read_log(write(influx_table(["_field", "_measurement", "host"], records))))


def test_influx_with_a_tag_for_the_cell_and_a_new_table_for_other_columns(write):
    cells = [(f"voltage,battery,{cell + 1}", VOLTS[:, cell]) for cell in range(11)]
    text = influx_table(["_field", "_measurement", "cell"], cells)
    text += influx_table(["_field", "_measurement"], [("mode,battery", ["float 2"] * 9)], "string")
    current = influx_table(["_measurement", "_field"], [("battery,", AMPS)])
    assert_whole(read_log(write(text + current.replace(",,,,,,,\r", ",,,,,,,current\r", 1))))


def test_influx_as_home_assistant_fills_it(write):
    records = [
        (
            f"value,{'mA' if name == 'current' else 'V'},sensor,jk_{name}",
            values * (1000 if name == "current" else 1),
        )
        for name, values in SENSORS.items()
    ]
    records.append(("friendly_name,V,sensor,jk_cell_voltage_1", [1] * 60))
    assert_whole(read_log(write(influx_table(["_field", "_measurement", "domain", "entity_id"], records))))


def test_influx_1_has_nanoseconds(write):
    lines = [
        f"bms,{int(START.timestamp() + second)}000000000,{name},{value}"
        for name, values in SENSORS.items()
        for second, value in zip(TIME_S, values, strict=True)
    ]
    log = read_log(write("\n".join(["name,time,entity_id,value", *lines])))
    assert log.time_s == pytest.approx(START.timestamp() + TIME_S, abs=1e-3)
    assert log.voltages_v.tolist() == VOLTS.tolist()


@pytest.mark.parametrize("field", ["value", "mean"])
def test_influx_1_grouped_by_entity(write, field):
    lines = [
        f'{"VA"[name == "current"]},"domain=sensor,entity_id=jk_{name},room=a\\,b",{iso(second)},{value}'
        for name, values in SENSORS.items()
        for second, value in zip(TIME_S, values, strict=True)
    ]
    assert_whole(read_log(write("\n".join([f"name,tags,time,{field}", *lines]))))


def test_influx_1_grouped_by_cell(write):
    lines = [
        f'bms,"cell={n + 1},host=pi",{iso(second)},{VOLTS[row, n]},{AMPS[row]}'
        for n in range(11)
        for row, second in enumerate(TIME_S)
    ]
    assert_whole(read_log(write("\n".join(["name,tags,time,voltage,current", *lines]))))


@pytest.mark.parametrize("head", [",result,table,_time", "a,b,c,Time"])
def test_a_pivoted_history_with_one_reading_to_a_row_is_aligned(write, head):
    rows = [
        f",,0,{iso(second + place / 100)},{',' * place}{values[row]}{',' * (len(SENSORS) - place - 1)}"
        for row, second in enumerate(TIME_S)
        for place, values in enumerate(SENSORS.values())
    ]
    assert_whole(read_log(write("\n".join([f"{head},{','.join(SENSORS)}", *rows]))))


@pytest.mark.parametrize(
    ("written", "given", "celsius", "note"),
    [
        (21, None, 21, "as Celsius"),
        (68, None, 20, "as Fahrenheit"),
        (95, None, 35, "as Fahrenheit"),
        (41, "F", 5, None),
        (68, "C", 68, None),
        (293.15, "K", 20, None),
    ],
)
def test_a_temperature_with_no_unit_is_read_as_told_or_else_with_a_note(write, written, given, celsius, note):
    path = write(home_assistant(SENSORS | {"temperature_sensor_1": [written] * 60}))
    log = read_log(path, ReadOptions(temperature_unit=given))
    assert log.temperatures_c[-1, 0] == pytest.approx(celsius)
    assert [note in text for text in log.notes if "--temperature-unit" in text] == [True] * bool(note)


def test_a_pivoted_influx_table_is_an_ordinary_log(write):
    head = f"#group,false,false,false\n#default,_result,,\n,result,table,_time,{','.join(SENSORS)}\n"
    rows = [
        f",,0,{iso(s)},{','.join(str(v[row]) for v in SENSORS.values())}\n" for row, s in enumerate(TIME_S)
    ]
    assert_whole(read_log(write(head + "".join(rows[:30]) + "\n" + head + "".join(rows[30:]))))


def test_an_export_that_influx_broke_off_is_refused(write):
    text = influx_table(["_field"], list(SENSORS.items()))
    with pytest.raises(InputError, match="broke off the export"):
        read_log(write(text + "#datatype,string,long\n,error,reference\n,out of memory,897\n"))


def test_a_row_for_each_cell_in_turn(write):
    rows = [
        f"{iso(s)},{n + 1},{VOLTS[row, n]},{AMPS[row]}" for row, s in enumerate(TIME_S) for n in range(11)
    ]
    assert_whole(read_log(write("\n".join(["time,cell,voltage,current", *rows]))))


def test_a_history_without_the_current_says_what_it_has(write):
    with pytest.raises(InputError, match=r"no current column among.*jk_bms_cell_voltage_1"):
        read_log(write(home_assistant({name: SENSORS[name] for name in list(SENSORS)[:3]})))


@pytest.mark.parametrize(("separator", "zone"), [("T", dt.UTC), (" ", None)])
def test_times_with_no_zone_are_utc_as_influxdb_3_writes_them(tmp_path, separator, zone):
    text = home_assistant(SENSORS).replace("state,last_changed", "value,time")
    (tmp_path / "log.csv").write_text(text.replace("Z", "").replace("T", separator))
    assert read_log(tmp_path / "log.csv").origin.tzinfo == zone
