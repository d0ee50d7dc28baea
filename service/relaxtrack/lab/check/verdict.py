"""Whether a set-up can work, judged from what was heard. Each problem comes with its fix."""

import contextlib
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from relaxtrack.lab.check.listen import Heard
from relaxtrack.lab.check.outlook import outlook
from relaxtrack.lab.check.stream import FLOWING_C, Stream
from relaxtrack.lab.check.topics import (
    LIVE_CELL_V,
    cells_with_readings,
    signal_topics,
    suggest_chargers,
    suggest_sources,
)
from relaxtrack.lab.starter import OVMS_PATIENCE, SOURCE_NOTES
from relaxtrack.logs.capacity import judge_capacity
from relaxtrack.logs.log import Log
from relaxtrack.runtime.config.schema import PackConfig
from relaxtrack.wire.equipment.source import MappedSource
from relaxtrack.wire.equipment.values import decode, number
from relaxtrack.wire.ports import Rejection
from relaxtrack.wire.wording import explain_waiting

SLOW_PERIOD_S, SLOW_UNPAUSED_PERIOD_S = 11.0, 66.0
COARSE_STEP_V = 0.002
CURVE_MARGIN_V = 0.15
IMPLAUSIBLE_C = 10.0
LFP_PLATEAU_V = (3.15, 3.42)
LFP_TOP_V = 3.8
SPARE_CELLS = 200

# As ESPHome's JK, ANT and JBD components and Victron's battery service name the BMS's own setting.
_CAPACITY_TOPIC = re.compile(
    r"(total_battery_capacity(_setting)?|nominal_capacity)/state$|InstalledCapacity$"
)

_SILENCE_FIXES = {
    "native": "publish telemetry there (docs/mqtt.md), or name your monitor's preset in [packs.source]",
    "esphome": "add an mqtt: section to the node, and check the prefix and the sensors' names",
    "daly2mqtt": f"check the prefix. {SOURCE_NOTES['daly2mqtt'].rstrip('.')}",
    "victron": "turn on MQTT on the GX device, and use its broker or a bridge; "
    "check prefix (portal ID) and device (battery instance)",
}
_NO_CELLS_FIXES = {"battery-emulator": "turn on the sending of all cell voltages in the emulator's settings"}


@dataclass(frozen=True, slots=True)
class Remark:
    level: Literal["ok", "warning", "problem"]
    subject: str
    text: str
    fix: str = ""


def diagnose(heard: Heard, survey: Mapping[str, bytes]) -> list[Remark]:
    findings = list(_topics(heard, survey))
    findings += (staleness := list(_staleness(heard)))
    if heard.live and all(finding.level != "problem" for finding in staleness):
        stream = Stream.of(heard.frames, heard.pack.cells)
        findings += [*_cells(heard, stream, survey), *_current(heard, stream, survey), *_temperature(heard)]
        if np.isfinite(stream.voltages_v).any():
            findings += [
                *_sampling(stream, heard.pack),
                _profile(heard, stream),
                *_capacity(heard, stream, survey),
            ]
            if all(finding.level != "problem" for finding in findings):
                findings.append(Remark("ok", "expect", outlook(heard.profile)))
    return [*findings, *_cautions(heard.pack), *_charger(heard, survey)]


def _topics(heard: Heard, survey: Mapping[str, bytes]) -> Iterator[Remark]:
    source = heard.pack.source
    if heard.refused:
        fix = "let this user read them in the broker's ACL"
        yield Remark("problem", "topics", f"the broker refused {_some(heard.refused)}", fix)
    for reason, example in heard.rejections.items():
        if reason == "shared_current":
            yield Remark("warning", "current", *example.split(": ", 2)[1:])
        elif reason not in ("wrong_length", "duplicate"):
            fix = (
                "make [packs.source] fit the payload (path, topic)" if source.voltage else "see docs/mqtt.md"
            )
            yield Remark("warning" if heard.enough else "problem", "messages", example, fix)
    if heard.live:
        return
    if heard.retained:
        text = f"only retained values, of unknown age, on {_some(sorted(heard.retained))}"
        fix = "check that the monitor is on and connected; if it is slow, listen longer with --seconds"
    else:
        expected = heard.source.topics
        if source.voltage:
            expected = [signal_topics(source, name)[0] for name in ("voltage", "current")]
        text = f"nothing arrived on {_some(expected)}"
        fix = _SILENCE_FIXES.get(source.preset, "check that the monitor uses this broker, and the prefix")
        fix = (
            _try(suggest_sources(survey, source.prefix))
            or f"{fix}; an ACL may also hide topics without a word"
        )
    yield Remark("problem", "topics", text, fix)


def _staleness(heard: Heard) -> Iterator[Remark]:
    source = heard.source
    if not isinstance(source, MappedSource):
        return
    if source.stale_topics:
        text = f"it has lost its BMS and repeats old readings, by {_some(sorted(source.stale_topics))}"
        yield Remark("problem", "monitor", text, "check its cable to the BMS, and that the BMS is awake")
    elif source.oldest_age_s >= heard.pack.source.skew_s > 0:
        text = f"readings are up to {source.oldest_age_s:.0f} s old, so a voltage may get the wrong current"
        fix = "poll the BMS more often, or set skew_s in [packs.source] above its polling interval"
        yield Remark("warning", "monitor", text, fix)


def _cells(heard: Heard, stream: Stream, survey: Mapping[str, bytes]) -> Iterator[Remark]:
    source, cells = heard.pack.source, heard.pack.cells
    found = set((np.flatnonzero(stream.typical_v > LIVE_CELL_V) + 1).tolist())
    if source.voltage:
        found |= cells_with_readings(source, {**survey, **heard.live}, cells + SPARE_CELLS) - {
            *range(cells + 1)
        }
        found |= cells_with_readings(source, heard.live, cells)
    if heard.lengths and not heard.frames:
        found = set(range(1, heard.lengths.most_common(1)[0][0] + 1))
    missing = sorted({*range(1, cells + 1)} - found)
    if not found:
        where = signal_topics(source, "voltage")[0] if source.voltage else "the telemetry topic"
        fix = _NO_CELLS_FIXES.get(source.preset, "check the monitor's link to the cells, and voltage.topic")
        yield Remark("problem", "cells", f"no cell voltage on {where}", fix)
    elif len(found) == max(found) != cells or max(found) > cells:
        text = f"{len(found)} found, but the config says {cells}"
        yield Remark("problem", "cells", text, f"set cells = {max(found)}")
    elif missing:
        text = f"{len(found)} of {cells} found: no reading of cell {_some(missing)}"
        where = f" and {signal_topics(source, 'voltage', missing[0])[0]}" if source.voltage else ""
        yield Remark("problem", "cells", text, f"check the sense wires{where}")
    elif "wrong_length" in heard.rejections:
        fix = "set cells to the length of the monitor's list"
        yield Remark("problem", "cells", heard.rejections["wrong_length"], fix)
    else:
        yield Remark("ok", "cells", f"{cells} of {cells} found")


def _current(heard: Heard, stream: Stream, survey: Mapping[str, bytes]) -> Iterator[Remark]:
    signal, capacity_ah, amps = heard.pack.source.current, heard.profile.capacity_ah, stream.latest_a
    if math.isnan(amps):
        if not heard.lengths and not (heard.rejections and not signal):
            where = signal_topics(heard.pack.source, "current")[0] if signal else "current_a"
            fix = "a current sensor is essential: check that there is one, and current.topic and current.path"
            unheard = signal and heard.live.keys().isdisjoint(signal_topics(heard.pack.source, "current"))
            other = _try(suggest_sources(survey, heard.pack.source.prefix)) if unheard else ""
            yield Remark("problem", "current", f"no reading in {where}", f"{fix}; {other}" if other else fix)
        return
    text = f"{amps:+.4g} A ({abs(amps) / capacity_ah:.2f} C)"
    sign = stream.sign(capacity_ah)
    if abs(amps) > IMPLAUSIBLE_C * capacity_ah:
        units = "set current.scale = 0.001 in [packs.source]" if signal else "send amps"
        fix = f"check capacity_ah ({capacity_ah:g}); if the monitor sends mA, {units}"
        yield Remark("problem", "current", f"{text} is too much for these cells", fix)
    elif sign > 0:
        yield Remark("ok", "current", f"{text}; the sign is right, since the voltages move with it")
    elif sign < 0:
        fix = (
            f"set current.sign = {-signal.sign} in [packs.source]" if signal else "send charging as positive"
        )
        text += "; the sign looks wrong, since the voltages move against it"
        yield Remark("problem", "current", text, f"{fix} (unless the current changed just before: run again)")
    elif abs(amps) > FLOWING_C * capacity_ah:
        text += (
            f", so {'charging' if amps > 0 else 'discharging'}; the voltages moved too little to confirm it"
        )
        yield Remark("warning", "current", text, "see that this is so, or listen longer with --seconds 180")
    else:
        yield Remark(
            "warning", "current", f"{text}; at rest the sign cannot be told", "run again while charging"
        )


def _temperature(heard: Heard) -> Iterator[Remark]:
    source, pack = heard.pack.source, heard.pack
    reported = [frame.temperatures_c for frame in heard.frames if frame.temperatures_c is not None]
    known = reported[-1][np.isfinite(reported[-1])] if reported else np.empty(0)
    if not known.size:
        where = f" on {signal_topics(source, 'temperature')[0]}" if source.temperature else ""
        fix = "add one if you can: without it a cold or hot pack goes unnoticed"
        if heard.frames:
            yield Remark("warning", "temperature", f"no reading{where}", fix)
    elif pack.min_temperature_c <= known.min() and known.max() <= pack.max_temperature_c:
        yield Remark("ok", "temperature", f"{_span(known.min(), known.max(), '.1f')} °C")
    else:
        text = f"{_span(known.min(), known.max(), '.1f')} °C is outside the limits, so no pause will begin"
        yield Remark(
            "warning", "temperature", text, "check the sensor, min_temperature_c and max_temperature_c"
        )


def _sampling(stream: Stream, pack: PackConfig) -> Iterator[Remark]:
    period_s, step_v = stream.period_s, stream.step_v
    if math.isnan(period_s):
        yield Remark("warning", "period", "no cell was read twice", "listen longer with --seconds")
    elif period_s > SLOW_UNPAUSED_PERIOD_S:
        text = f"{period_s:.3g} s misses much of what the current does"
        yield Remark("warning", "period", text, "report every minute or faster if the monitor can")
    elif period_s > SLOW_PERIOD_S and pack.charger.preset != "none":
        text = f"{period_s:.3g} s leaves few readings in a pause"
        yield Remark("warning", "period", text, "report every 10 s or faster if the monitor can")
    else:
        yield Remark("ok", "period", f"{period_s:.3g} s")
    if step_v > COARSE_STEP_V:
        fix = "publish three decimals if the monitor has them"
        yield Remark("warning", "resolution", f"{1000 * step_v:g} mV is coarse", fix)
    else:
        yield Remark("ok", "resolution", f"{1000 * step_v:g} mV" if step_v else "finer than 0.1 mV")


def _profile(heard: Heard, stream: Stream) -> Remark:
    profile, volts = heard.profile, stream.typical_v
    live = volts[volts > LIVE_CELL_V] if (volts > LIVE_CELL_V).any() else volts[np.isfinite(volts)]
    seen = f"cells at {_span(live.min(), live.max(), '.3f')} V"
    curves = [replace(profile, model=model) for _, model in profile.families] or [profile]
    min_v, max_v = min(each.min_v for each in curves), max(each.max_v for each in curves)
    curve = f"{profile.name} ({min_v:.2f} to {max_v:.2f} V)"
    outside = (live < min_v - CURVE_MARGIN_V) | (live > max_v + CURVE_MARGIN_V)
    if np.median(live) > 1000:
        mapped = heard.pack.source.voltage
        fix = "set voltage.scale = 0.001 in [packs.source]" if mapped else "send volts"
        return Remark("problem", "profile", f"{seen} must be millivolts", fix)
    if outside.any():
        fix = (
            "choose another from `relaxtrack profiles`"
            if outside.mean() > 0.5
            else "check those cells' wiring"
        )
        return Remark("problem", "profile", f"{seen} do not fit {curve}", fix)
    if profile.families:
        return Remark("ok", "profile", f"{seen} fit the range of {curve}; use will tell the chemistry")
    if profile.max_v > LFP_TOP_V and LFP_PLATEAU_V[0] < live.min() and live.max() < LFP_PLATEAU_V[1]:
        fix = 'if they are LFP, set profile = "lfp"'
        return Remark("warning", "profile", f"{seen} are nearly empty for {curve}", fix)
    return Remark("ok", "profile", f"{seen} fit the range of {curve}; a charge will test its shape")


def _capacity(heard: Heard, stream: Stream, survey: Mapping[str, bytes]) -> Iterator[Remark]:
    log = Log(np.array([frame.time_s for frame in heard.frames]), stream.current_a, stream.voltages_v)
    if found := judge_capacity(heard.profile, log, _reported_ah(heard, survey)):
        text, _, fix = found.text.rpartition(". ")
        yield Remark("problem" if found.level == "act" else "warning", "capacity", text, fix)
    elif heard.pack.capacity_ah is None and heard.profile.simulated:
        text = f"none is given, so the built-in profile's {heard.profile.capacity_ah:.3g} Ah is taken"
        yield Remark("warning", "capacity", text, "set capacity_ah to that of a new cell or parallel group")


def _reported_ah(heard: Heard, survey: Mapping[str, bytes]) -> float | None:
    """The capacity that the monitor publishes beside its current, if it publishes just one."""
    if not heard.pack.source.current:
        return None
    current_topic = signal_topics(heard.pack.source, "current")[-1]
    beside = re.split(r"current|Dc/0", current_topic)[0]
    found = set()
    for topic, payload in survey.items():
        if topic.startswith(beside) and _CAPACITY_TOPIC.match(topic, len(beside)):
            with contextlib.suppress(Rejection):
                value = decode(payload)
                found.add(number(value.get("value") if isinstance(value, dict) else value))
    return found.pop() if len(found) == 1 and 0 < min(found) < math.inf else None


def _cautions(pack: PackConfig) -> Iterator[Remark]:
    if pack.source.caution:
        yield Remark("warning", "monitor", pack.source.caution, "see that this does not apply here")
    hasty = any(getattr(pack, key) < seconds for key, seconds in OVMS_PATIENCE.items())
    if pack.source.preset == "ovms" and pack.charger.preset != "none" and hasty:
        keys = " and ".join(f"{key} = {seconds}" for key, seconds in OVMS_PATIENCE.items())
        text = "OVMS slows its reports in a pause, which will look like silence"
        yield Remark("warning", "period", text, f"set its updatetime.idle to 10, or to 60 with {keys}")


def _charger(heard: Heard, survey: Mapping[str, bytes]) -> Iterator[Remark]:
    config, charger = heard.pack.charger, heard.charger
    if charger is None or config.pause is None:
        text = "none: the pack is only watched, and health is measured from its ordinary use"
        yield Remark(
            "ok",
            "charger",
            text if config.preset == "none" else "native topics, where a pause ends by itself; not tried",
        )
        return
    refusal = charger.refusal()
    if config.state and charger.setting is None:
        text = f"its setting was not seen on {config.fill(config.state.topic[0])}"
        fix = _try(suggest_chargers(config, survey)) or "check prefix and device in [packs.charger]"
        if not heard.may_ask_charger:
            yield Remark("warning", "charger", f"{text}, and only `serve` asks for it", fix)
        else:
            yield Remark("problem" if refusal else "warning", "charger", text, fix)
    elif refusal:
        fix = "run again while it charges" if "stopped" in refusal else f"see {refusal} in docs/equipment.md"
        yield Remark("warning", "charger", f"it will not be paused. {explain_waiting(refusal)}", fix)
    else:
        shown = f"shows {charger.setting}; " if charger.setting else ""
        yield Remark("ok", "charger", f"{shown}a pause would go to {config.fill(config.pause.topic)}")
    if config.caution:
        yield Remark("warning", "charger", config.caution, 'if that could do harm here, use preset = "none"')
    if charger.latches:
        text = "its pause latches: if this host dies during one, charging stays off until the service is back"
        better = "deploy/esphome/pause.yaml has" if config.preset == "esphome" else "docs/equipment.md lists"
        yield Remark("warning", "charger", text, f"restart the service at boot; {better} pauses that expire")


def _try(lines: list[str]) -> str:
    return f"if it is this pack's, use what the broker shows: {', or '.join(lines[:3])}" if lines else ""


def _some(items: Iterable[object], most: int = 4) -> str:
    names = list(dict.fromkeys(map(str, items)))
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _span(low: float, high: float, form: str) -> str:
    return " to ".join(dict.fromkeys([format(low, form), format(high, form)]))
