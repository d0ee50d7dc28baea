"""Other layouts of the same makers. Every sample is made up, and tells the same story."""

import datetime as dt

import pytest

from relaxtrack.errors import InputError
from relaxtrack.logs.readers import ReadOptions, read_log

TIME_S, CURRENT_A, VOLTAGE_V = [0, 36, 72, 108], [0, 1.5, 1.5, -2], [3.6, 3.7, 3.72, 3.5]

EXPORTS = {
    "maccor days and millivolts": """Today's Date\t03/28/2024 12:50:27 PM

Rec#\tCyc#\tStep\tTestTime\tStepTime\tmAmps\tVolts\tState\tDPt Time
1\t0\t1\t  0d 00:00:00.00\t  0d 00:00:00.00\t0.0\t3600.0\tR\t03/04/2024 6:04:00 PM
2\t0\t2\t  0d 00:00:36.00\t  0d 00:00:00.00\t1500.0\t3700.0\tC\t03/04/2024 6:04:36 PM
3\t0\t2\t  0d 00:01:12.00\t  0d 00:00:36.00\t1500.0\t3720.0\tC\t03/04/2024 6:05:12 PM
4\t0\t3\t  0d 00:01:48.00\t  0d 00:00:00.00\t2000.0\t3500.0\tD\t03/04/2024 6:05:48 PM
""",
    "maccor minutes that only the wall clock shows": """Filename:\tcell.001
Rec\tCycle P\tCycle C\tStep\tTestTime\tCurrent [A]\tVoltage [V]\tMd\tES\tDPT Time
1\t0\t1\t1\t0,0\t0,0\t3,6\tR\t0\t04/03/2024 18:04:00\t
2\t0\t1\t2\t0,6\t1,5\t3,7\tC\t0\t04/03/2024 18:04:36\t
3\t0\t1\t2\t1,2\t1,5\t3,72\tC\t0\t04/03/2024 18:05:12\t
4\t0\t1\t3\t1,8\t2,0\t3,5\tD\t0\t04/03/2024 18:05:48\t7
""",
    "neware layered": """Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah),Chg. Time
,Step Index,Step Type,Step Time,Capacity(Ah),Oneset Volt.(V),End Voltage(V)
,,DataPoint,Time,Total Time,Current(A),Voltage(V),T1(?)
1,0.015,0.0,00:00:36,1,1,Rest,00:00:36,0.0,3.6,3.6
,,1,00:00:00,00:00:00,0.0,3.6,25.5
,2,CC Chg,00:00:36,0.015,3.7,3.72,1
,,2,00:00:00,00:00:36,1.5,3.7,25.5
,,3,00:00:36,00:01:12,1.5,3.72,25.5
,3,CC DChg,00:00:36,0.0,3.5,3.5,1
,,4,00:00:00,00:01:48,-2.0,3.5,25.5
""",
    "neware layered with step times only": """"Cycle ID","\tCap_Chg(mAh)"
,"\tStep ID","\tStep Name"
,,"\tRecord ID","\tTime(h:min:s.ms)","\tVoltage(V)","\tCurrent(mA)","\tTemperature(C)","\tRealtime"
"1","\t15"
,"\t1","\tRest"
,,"\t1","\t0:00:00.000","\t3.6","\t0.0","\t0.0","\t2024-03-04 18:04:00"
,"\t2","\tCC_Chg"
,,"\t2","\t0:00:00.000","\t3.7","\t1500.0","\t0.0","\t2024-03-04 18:04:36"
,,"\t3","\t0:00:36.000","\t3.72","\t1500.0","\t0.0","\t2024-03-04 18:05:12"
,"\t3","\tCC_DChg"
,,"\t4","\t0:00:36.000","\t3.5","\t-2000.0","\t0.0","\t2024-03-04 18:05:48"
""",
    "neware with no wall clock": """Record Index,Status,Cur(μA),Voltage(mV),Relative Time(h:min:s.ms)
1,Rest,0,3600,0:00:00:000
2,CC_Chg,1500000,3700,0:00:36:000
3,CC_Chg,1500000,3720,0:01:12:000
4,CC_DChg,2000000,3500,0:00:36:000
""",
    "neware in chinese": """数据序号,工步类型,时间,总时间,电流(A),电压(V)
1,搁置,00:00:00,00:00:00,0,3.6
2,恒流充电,00:00:00,00:00:36,1.5,3.7
3,恒流充电,00:00:36,00:01:12,1.5,3.72
4,恒流放电,00:00:00,00:01:48,2,3.5
""".encode("gb18030"),
    "biologic three electrodes and dates": """EC-Lab ASCII FILE
Nb header lines : 5
\tEwe min = 2,45 V
I Range             10 mA               1 A
mode\ttime/s\tcontrol/V/mA\tEwe/V\t<I>/mA\tEce/V\tEwe-Ece/V\t
3\t11/20/2024 11:38:00,5000\t0\t3,7E+000\t0,0E+000\t0,1\t3,6E+000
1\t11/20/2024 11:38:36,5000\t1\t3,8E+000\t1,5E+003\t0,1\t3,7E+000
1\t11/20/2024 11:39:12,5000\t1\t3,8E+000\t1,5E+003\t0,1\t3,72E+000
1\t11/20/2024 11:39:48,5000\t1\t3,6E+000\t-2,0E+003\t0,1\t3,5E+000
""",
    "basytec hours and spaces": """~Resultfile from Basytec Battery Test System
~Start of Test: 04.03.2024 18:04:00
~Time[h] DataSet DateTime Command U[V] I[A] T1[°C] State
0 1 04.03.2024 18:04:00 Pause 3.6 0 25.5 3
0.01 2 04.03.2024 18:04:36 Charge 3.7 1.5 25.5 0
0.02 3 04.03.2024 18:05:12 Charge 3.72 1.5 25.5 2
0.03 4 04.03.2024 18:05:48 Discharge 3.5 -2 25.5 0
""".encode("cp1252"),
    "biologic magnitudes and averages": """time/s\t|I|/A\tEwe/V\tI/mA\t<I>/mA
0\t9\t3.6\t0\t0
36\t9\t3.7\t1500\t1500
72\t9\t3.72\t1500\t1500
108\t9\t3.5\t-2000\t-2000
""",
    "novonix": """[Summary],,,
Cell: one,,,
[Data],,,
Date and Time, Step Number, Run Time (h), Step Time (h), Current (A), Potential (V)
3/4/2024 6:04:00 PM, 0, 0, 0, 0, 3.6
3/4/2024 6:04:36 PM, 1, 0.01, 0, 1.5, 3.7
3/4/2024 6:05:12 PM, 1, 0.02, 0.01, 1.5, 3.72
3/4/2024 6:05:48 PM, 2, 0.03, 0, -2, 3.5
""",
    "bdf labels": "Test Time / s,Voltage / V,Current / A\n0,3.6,0\n36,3.7,1.5\n72,3.72,1.5\n108,3.5,-2\n",
    "bdf milliseconds": (
        "test_time_millisecond,date_time_millisecond,current_ampere,voltage_volt\n"
        "0,1709575440000,0,3.6\n36000,1709575476000,1.5,3.7\n72000,1709575512000,1.5,3.72\n"
        "108000,1709575548000,-2,3.5\n"
    ),
}
ARBIN = ["Data_Point", "Test_Time(s)", "Current(A)", "Voltage(V)"]
ROWS = [list(row) for row in zip([1, 2, 3, 4], TIME_S, CURRENT_A, VOLTAGE_V, strict=True)]


def assert_story(log):
    assert log.time_s == pytest.approx(TIME_S)
    assert log.current_a == pytest.approx(CURRENT_A)
    assert log.voltages_v[:, 0] == pytest.approx(VOLTAGE_V)


@pytest.mark.parametrize("name", EXPORTS)
def test_export_is_recognised_by_content(write, name):
    log = read_log(write(EXPORTS[name], "export.dat"))
    assert_story(log)
    assert log.temperatures_c is None or (log.temperatures_c == 25.5).all()


def test_arbin_sheets_are_joined_and_its_statistics_left_out(workbook):
    sheets = {
        "Global_Info": [["TEST REPORT"]],
        "Channel_8_1": [ARBIN, *ROWS[:2]],
        "Channel_8_2": [ARBIN, *ROWS[2:]],
        "Statistics_8": [ARBIN, ROWS[3]],
    }
    assert_story(read_log(workbook(sheets)))


def test_two_channels_are_not_taken_for_one_test(workbook):
    path = workbook({"Channel_1": [ARBIN, *ROWS[:3]], "Channel_2": [ARBIN, *ROWS]})
    with pytest.raises(InputError, match=r"'Channel_1', 'Channel_2'.*--sheet"):
        read_log(path)
    assert_story(read_log(path, ReadOptions(sheet="channel_2")))
    with pytest.raises(InputError, match="'x' matches none of the sheets 'Channel_1'"):
        read_log(path, ReadOptions(sheet="x"))


@pytest.mark.parametrize(
    "cell",
    [
        lambda s: dt.timedelta(hours=47, minutes=59, seconds=s),
        lambda s: dt.datetime(2024, 3, 4, 23, 59, 24) + dt.timedelta(seconds=s),
        lambda s: dt.time(0, s // 60, s % 60),
    ],
)
def test_a_workbook_may_hold_times_as_times(workbook, cell):
    header = ["DataPoint", "Total Time", "Current(A)", "Voltage(V)"]
    rows = [[n, cell(s), *rest] for n, s, *rest in ROWS]
    log = read_log(workbook({"test": [header, rows[0]], "record": [["Title"], [], header, *rows]}))
    assert log.time_s - log.time_s[0] == pytest.approx(TIME_S, abs=1e-3)


def test_a_bad_value_in_a_workbook_names_the_sheet_and_row(workbook):
    with pytest.raises(InputError, match=r"sheet 'Data', row 4, column 'Current\(A\)': '1x5'"):
        read_log(workbook({"Data": [[], ARBIN, ROWS[0], [2, 36, "1x5", 3.7]]}))


@pytest.mark.parametrize(
    ("header", "maker"),
    [
        ("test_time_second,voltage_volt,current_ampere,record_index,step_id", "Battery Data Format"),
        ("Test Time / s,Voltage / V,Current / A,Step Index / 1,Cycle Index", "Battery Data Format"),
        ("Test Time (s),Voltage (V),Current (A),a,b", "Cycler"),
    ],
)
def test_bdf_is_known_by_its_spelling_whatever_else_it_holds(write, header, maker):
    assert read_log(write(f"{header}\n0,3.6,0,1,1\n36,3.7,1.5,2,1\n")).notes[0].startswith(f"{maker} columns")
