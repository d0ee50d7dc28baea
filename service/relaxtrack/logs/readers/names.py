"""What column names mean. A new spelling or maker is a word in these tables."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

from relaxtrack.estimation.types import Floats

Degrees = TypeVar("Degrees", float, Floats)


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _scales(table: dict[str, float]) -> dict[str, float]:
    return {spelling: scale for spellings, scale in table.items() for spelling in spellings.split()}


SECONDS = _scales(
    {
        "s sec secs second seconds": 1,
        "ms msec millis millisecond milliseconds": 1e-3,
        "us μs microseconds": 1e-6,
        "min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86400,
    }
)
AMPERES = _scales(
    {
        "a amp amps ampere amperes": 1,
        "0.1a 100ma": 0.1,
        "0.01a 10ma": 0.01,
        "ma milliamps milliampere": 1e-3,
        "ua μa": 1e-6,
    }
)
VOLTS = _scales(
    {"v volt volts": 1, "0.01v 10mv": 0.01, "mv 0.001v millivolt millivolts": 1e-3, "0.1mv": 1e-4}
)
DEGREES = {
    "c": "c",
    "degc": "c",
    "celsius": "c",
    "f": "f",
    "degf": "f",
    "fahrenheit": "f",
    "k": "k",
    "kelvin": "k",
}
LIKELY_FAHRENHEIT = (55.0, 125.0)  # no pack spends most of a log this hot in Celsius
UNITS = {*SECONDS, *AMPERES, *VOLTS, *DEGREES, "ah", "mah"}

# Names without their unit, case or punctuation. Of several in one file, the earliest here is used.
TEST_TIMES = _words(
    "testtime totaltime runtime cumulativetime elapsedtime test progtime programtime elapsed 总时间 测试时间"
)
TIMES = _words("time zeit t 时间 uptime seconds millis milliseconds")
STEP_TIMES = _words("relativetime recordtime worktime steptime 相对时间")
DATES = _words(
    "datetime dateandtime dpttime absolutetime realtime timestamp unixtime date datum 绝对时间 日期 记录时间"
)
CURRENTS = _words(
    "current amps mamps cur curr i packcurrent batterycurrent channelcurrent currentmeasured strom 电流 "
    "ibat ibatt ipack batti packi sumi itotal iinst iavg"
)
VOLTAGES = _words(
    "voltage volts mvolts ecell eweece ewe potential cellvoltage vol volt u v batteryvoltage channelvoltage "
    "voltagemeasured spannung 电压"
)
TEMPERATURES = _words(
    "temperature celltemperature surfacetemperature surfacetemperaturet1 temperaturet1 temperature1 temp "
    "temp1 auxtemperature auxtemperature1 t1 t auxchtu1t auxiliarychanneltu1t avgt logtemp001 "
    "surfacetemp batterytemperature temperaturemeasured temperatur 温度 evtemp ambienttemperature"
)
DIRECTIONS = _words("steptype stepname status command md state mode 工步类型 工步名称 状态")
UNIT_IN_NAME = {"amps": "a", "mamps": "ma", "volts": "v", "mvolts": "mv", "seconds": "s"}
UNIT_IN_NAME |= {"millis": "ms", "milliseconds": "ms"}

CHARGE_LABEL = re.compile(r"c|.*(chg|charg|充电).*")
DISCHARGE_LABEL = re.compile(r"d|.*(dch|dischg|discharg|放电).*")
_CELL = re.compile(
    r"(?:cell|zelle)(?P<before>voltages?|volts?|v|temperature|temp)?(?P<number>[0-9]{1,5})"
    r"(?P<after>voltage|volts?|v|temperature|temp|age|balancing)?"
)

# A maker is known by having all the names of any one group.
MAKERS = (
    ("Maccor", "rec step"),
    ("Maccor", "cyc step"),
    ("Maccor", "dpttime"),
    ("Arbin", "datapoint testtime"),
    ("Arbin", "testtime stepindex cycleindex"),
    ("Novonix", "runtime potential"),
    ("Neware", "datapoint"),
    ("Neware", "recordid"),
    ("Neware", "recordindex"),
    ("Neware", "recordnumber"),
    ("Neware", "recordserialnumber"),
    ("Neware", "steptype totaltime"),
    ("Neware", "steptype cycleindex"),
    ("Neware", "stepid cycleid"),
    ("Neware", "数据序号"),
    ("Neware", "记录序号"),
    ("BioLogic", "ecell"),
    ("BioLogic", "ewe"),
    ("Basytec", "command u"),
    ("Basytec", "dataset u"),
    ("Cycler", "testtime voltage current"),
)
# Converted files keep their makers' other columns, so only this spelling tells the format.
_BDF_TIME = re.compile(r"test_time_(milli)?second|test time / m?s")

_BRACKETED = re.compile(r"(.*?\S)\s*[(\[]([^()\[\]]*)[)\]](_[0-9]+)?")
_LAST_WORD = re.compile(r"(.*?\S)(?:[\s_]+in)?[\s_,/]+([^\s_,/]+)")
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)(?![a-z])")
_WORD = re.compile(r"[^\W\d_]+|\d+")
_NO_NAME = re.compile(r'[:"\t;|]|,.*,')  # a setting above the table, or a line split in the wrong places
MAX_WORDS = 10


class Name(NamedTuple):
    stem: str
    unit: str | None  # a key of UNITS, other text if it is unknown, None if the name gives none


@lru_cache(maxsize=65536)
def parse_name(text: str) -> Name:
    """Splits 'Test_Time(s)', '<I>/mA' or 'current_a'."""
    text = unicodedata.normalize("NFKC", text[:100]).casefold().strip().strip('"\ufeff')
    if text.startswith("|"):  # a magnitude, as in BioLogic's |I|/A
        return Name("", None)
    if (found := _BRACKETED.fullmatch(text)) and not found[2].strip().isdecimal():
        return Name(_squash(found[1] + (found[3] or "")), parse_unit(found[2]) or None)
    if (found := _LAST_WORD.fullmatch(text)) and parse_unit(found[2]) in UNITS:
        return Name(_squash(found[1]), parse_unit(found[2]))
    stem = _squash(text)
    return Name(stem, UNIT_IN_NAME.get(stem))


def parse_unit(text: str) -> str:
    unit = unicodedata.normalize("NFKC", text).casefold().strip().strip("()[]").replace(" ", "")
    # The degree sign rarely survives a change of code page.
    if found := re.fullmatch(r"(?:[^\x00-\x7f]|[?o1])[^a-z]*(?:[^\x00-\x7f]*)([cf])", unit):
        return found[1]
    return unit.replace(".", "") if unit.endswith("a.h") else unit


@lru_cache(maxsize=65536)
def split_words(title: str) -> tuple[str, ...]:
    """'sensor.jk_cellVoltage01' gives sensor, jk, cell, voltage and 01."""
    spaced = _CAMEL.sub(" ", unicodedata.normalize("NFKC", title[:100]))
    return tuple(_WORD.findall(_ORDINAL.sub(" ", spaced.casefold())))


class Wording(NamedTuple):
    """For names that are in no table: a word or a unit of the quantity, and no word that rules it out."""

    says: re.Pattern[str]
    denies: re.Pattern[str]
    units: Collection[str]

    def fits(self, title: str) -> bool:
        words, (stem, unit) = split_words(title), parse_name(title)
        if not stem or len(words) > MAX_WORDS or _NO_NAME.search(title.strip()):
            return False
        if unit in UNITS and unit not in self.units:
            return False
        # A lone letter at the end, as in 'Phase A', need be no unit; in 'Pack T1 C' it is.
        lone = title.rstrip()[-2:-1] == " " and "t" not in words
        by_unit = unit in self.units and self.units is not SECONDS and not lone
        says = by_unit or any(map(self.says.fullmatch, words))
        return says and not any(map(self.denies.fullmatch, words))


_SETTING = "max.*|min|minimum|high.*|low.*|lim.*|set.*|target|request.*|protect.*|over.*|delta|diff.*|alarm"
_ELSEWHERE = "pv|solar|grid|ac|inverter|motor|heat.*|fan|aux"
TIME_WORDING = Wording(
    re.compile(
        r".*(time|timestamp|zeit|zeitstempel|时间)|date|epoch|unix|ts|utc|created|updated?|logged|recorded"
    ),
    re.compile(r"remain.*|left|to|zone|total|runtime|uptime|delay|(dis)?charg.*|balanc.*"),
    SECONDS,
)
CURRENT_WORDING = Wording(
    re.compile(r".*(current|strom|电流)|curr?|amps?|amperes?|amperage|i(batt?|pack)|corriente|courant"),
    re.compile(
        rf"{_SETTING}|{_ELSEWHERE}|bal|balance|balancing|v|hours?|hrs?|temp.*|capac.*|power|state|time"
    ),
    AMPERES,
)
VOLTAGE_WORDING = Wording(
    re.compile(r".*(voltage|spannung|电压)|volts?|[uv](batt?|cell)"),
    re.compile(rf"{_SETTING}|{_ELSEWHERE}|av(g|erage)|mean|in|input|supply|no|nominal"),
    VOLTS,
)
TEMPERATURE_WORDING = Wording(
    re.compile(r".*(temperature?|温度)|temps?|ntc"),
    re.compile(rf"{_SETTING}|{_ELSEWHERE}|mos.*|fet|tube|pcb|board|cpu|chip|internal|out.*|room|current"),
    DEGREES,
)
OF_THE_PACK = frozenset(_words("pack battery batt bat bms shunt string total"))


def flow(words: Sequence[str]) -> int:
    """1 for a current that is named as going into the pack, -1 for one out of it, otherwise 0."""
    if any(re.fullmatch(r"discharg(e|ing)|dsg|dchg|out|放电.*", word) for word in words):
        return -1
    return int(any(re.fullmatch(r"charg(e|ing)|chg|in|充电.*", word) for word in words))


def cell_quantity(name: Name) -> str | None:
    """What a name like cell_003_v holds: voltage, temperature, age or balancing."""
    if not (found := _CELL.fullmatch(name.stem)):
        return None
    word = found["after"] or found["before"] or ("temperature" if name.unit in DEGREES else "voltage")
    if word.startswith("v"):
        return "voltage" if name.unit in (None, *VOLTS) else None
    return "temperature" if word.startswith("temp") else word


def cell_number(name: Name) -> int:
    return int("".join(filter(str.isdecimal, name.stem)))


def likely_degrees(typical: float) -> str:
    """The unit of a temperature that is given without one."""
    return "f" if LIKELY_FAHRENHEIT[0] < typical < LIKELY_FAHRENHEIT[1] else "c"


def celsius(values: Degrees, unit: str | None) -> Degrees:
    scale = DEGREES.get(unit or "c")
    return (values - 32) / 1.8 if scale == "f" else values - 273.15 if scale == "k" else values


def _squash(text: str) -> str:
    return "".join(filter(str.isalnum, text))


def find_maker(titles: Sequence[str]) -> str | None:
    if any(_BDF_TIME.fullmatch(title.strip().casefold()) for title in titles):
        return "Battery Data Format"
    stems = {parse_name(title).stem for title in titles}
    return next((maker for maker, group in MAKERS if stems.issuperset(group.split())), None)
