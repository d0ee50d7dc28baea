import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relaxtrack.control.events import Frame
from relaxtrack.wire.limits import RateLimit, check_nesting
from relaxtrack.wire.messages import Claim, parse, parse_control
from relaxtrack.wire.native import NativeSource
from relaxtrack.wire.payloads import encode, telemetry_payload
from relaxtrack.wire.ports import Rejection
from relaxtrack.wire.topics import PackTopics, check_pack_id

TOPICS = PackTopics("site/bms", "shed")
NAN = np.nan
REASONS = {"bad_json", "bad_field", "too_deep", "too_many_cells", "unknown_cell", "duplicate"}


@pytest.fixture
def source():
    return NativeSource(TOPICS, 3, capacity_ah=10.0)


def whole(source, text):
    (frame,) = source.receive("site/bms/shed/telemetry", text.encode(), False, 99.0)
    return frame


def feed(source, *readings):
    """Each reading is (cell, time_s, current_a), and its voltage tells its cell and time."""
    frames = []
    for cell, time_s, current_a in readings:
        body = {"time_s": time_s, "current_a": current_a, "voltage_v": cell + time_s / 100}
        frames += source.receive(TOPICS.cell_telemetry(cell), json.dumps(body).encode(), False, 0.0)
    return frames


def voltages(frames):
    return [[None if np.isnan(v) else round(v, 3) for v in frame.voltages_v] for frame in frames]


def test_a_whole_pack_message(source):
    frame = whole(
        source,
        '{"time_s": 7, "current_a": 1, "voltages_v": [3.8, null, NaN], "temperatures_c": 25,'
        ' "balancing": [true, 0, null], "firmware": {"any": "thing"}}',
    )
    assert (frame.time_s, frame.current_a) == (7, 1)
    np.testing.assert_array_equal(frame.voltages_v, [3.8, NAN, NAN])
    assert frame.temperatures_c.tolist() == [25]
    assert frame.balancing.tolist() == [True, False, False]


def test_a_message_without_a_time_is_stamped_on_arrival(source):
    frame = whole(source, '{"current_a": null, "voltages_v": [3.8], "temperatures_c": []}')
    assert (frame.time_s, frame.temperatures_c) == (99.0, None)
    assert np.isnan(frame.current_a)


def test_a_frame_survives_the_wire_to_the_last_digit(source):
    sent = Frame(
        0.1 + 0.2,
        1 / 3,
        np.array([np.pi, NAN, 3.0]),
        np.array([np.e]),
        np.array([0, 1.5, 2]),
        np.arange(3) > 1,
    )
    got = whole(source, encode(telemetry_payload(sent)).decode())
    for name in Frame.__slots__:
        np.testing.assert_array_equal(getattr(got, name), getattr(sent, name))


@pytest.mark.parametrize(
    ("text", "reason", "named"),
    [
        ("", "bad_json", ""),
        ("[1]", "bad_field", ""),
        ('{"voltages_v": [3.8]}', "bad_field", "current_a"),
        ('{"current_a": true, "voltages_v": [3.8]}', "bad_field", "current_a"),
        ('{"current_a": 1, "voltages_v": [3.8, "3.9"]}', "bad_field", "voltages_v.1"),
        ('{"time_s": NaN, "current_a": 1, "voltages_v": [3.8]}', "bad_field", "time_s"),
        ('{"time_s": 1e999, "current_a": 1, "voltages_v": [3.8]}', "bad_field", "time_s"),
        ('{"a":' * 17 + "1" + "}" * 17, "too_deep", ""),
    ],
)
def test_refusals_name_the_field(source, text, reason, named):
    with pytest.raises(Rejection, match=named or None) as caught:
        whole(source, text)
    assert caught.value.reason == reason


@pytest.mark.parametrize("cell", ["0", "4", "-1", "", "x", "\u00b2", "9" * 5000])
def test_cells_are_numbered_from_one(source, cell):
    with pytest.raises(Rejection, match="unknown_cell"):
        source.receive(TOPICS.cell_telemetry(cell), b'{"voltage_v": 3.7}', False, 0.0)


def test_retained_readings_are_refused(source):
    with pytest.raises(Rejection, match="retained"):
        source.receive(TOPICS.telemetry, b'{"current_a": 1, "voltages_v": [3.8]}', True, 0.0)


def test_a_round_becomes_a_frame_as_its_last_cell_arrives(source):
    (frame,) = feed(source, (2, 10, 1.0), (1, 11, 1.0), (3, 12, 1.01))
    assert (frame.time_s, frame.current_a) == (12, 1.01)
    assert voltages([frame]) == [[1.11, 2.1, 3.12]]
    assert frame.ages_s.tolist() == [1, 2, 0]


def test_a_dead_cell_holds_up_one_round_only_and_can_return(source):
    assert feed(source, (1, 0, 1), (2, 0, 1)) == []
    assert voltages(feed(source, (1, 1, 1), (2, 1, 1))) == [[1, 2, None], [1.01, 2.01, None]]
    assert voltages(feed(source, (1, 2, 1), (2, 2, 1), (3, 2, 1))) == [[1.02, 2.02, None]]
    assert voltages(feed(source, (1, 3, 1), (2, 3, 1), (3, 3, 1))) == [[1.03, 2.03, 3.03]]


def test_a_slower_cell_is_never_starved(source):
    readings = [(cell, t, 1) for t in range(30) for cell in (1, 2, 3) if cell < 3 or t % 5 == 0]
    heard = [row[2] for row in voltages(feed(source, *readings)) if row[2]]
    assert heard == [3.0, 3.05, 3.1, 3.15, 3.2, 3.25]


def test_joining_in_mid_round_falls_into_step(source):
    frames = feed(source, (3, 0, 1), *((cell, t, 1) for t in (1, 2, 3) for cell in (1, 2, 3)))
    assert voltages(frames)[1:] == [[1.02, 2.02, 3.02], [1.03, 2.03, 3.03]]


def test_a_voltage_from_before_a_current_step_is_not_given_the_new_current(source):
    frames = feed(source, (1, 0, 5), (2, 1, 0), (3, 2, 0), (1, 3, 0))
    assert [frame.current_a for frame in frames] == [5, 0]
    assert voltages(frames) == [[1, None, None], [1.03, 2.01, 3.02]]


def test_one_wild_timestamp_stays_out_of_the_other_cells_frames(source):
    frames = feed(source, (1, 0, 1), (2, 1e9, 1), (3, 0, 1), (1, 1, 1), (2, 1, 1))
    assert [np.isfinite(frame.voltages_v).sum() for frame in frames if frame.time_s > 1] == [1]
    assert frames[-1].time_s == 1


def test_a_repeated_cell_message_is_a_duplicate(source):
    with pytest.raises(Rejection, match="duplicate"):
        feed(source, (1, 0, 1), (1, 0, 1))


def test_reset_names_cells_that_exist():
    assert parse_control(b'{"action": "reset", "cells": [1, 3]}', False, 3).cells == [1, 3]
    for body in ({}, {"cells": []}, {"cells": [0]}, {"cells": [4]}, {"cell": 1}, {"cells": [True]}):
        with pytest.raises(Rejection):
            parse_control(json.dumps({"action": "reset", **body}).encode(), False, 3)


def test_nesting_is_depth_and_not_a_count_of_brackets():
    check_nesting(json.dumps({"rows": [[1]] * 100, "text": '\\"' + "[" * 100}).encode())
    check_nesting(b"[" * 16 + b"]" * 16 + b"[]")
    with pytest.raises(Rejection, match="too_deep"):
        check_nesting(b'["]]]",' * 17)


def test_the_rate_limit_allows_a_burst_and_then_its_rate():
    limit = RateLimit(10)
    assert sum(limit.allows(0.0) for _ in range(100)) == 50
    assert sum(limit.allows(2.0) for _ in range(100)) == 20


@pytest.mark.parametrize(
    "name", ["", "a/b", "..", "+", "#", "$SYS", 'a"b', "a\n", "status", "x" * 65, "\u00e9"]
)
def test_unsafe_pack_ids_are_refused(name):
    with pytest.raises(ValueError, match=r"name|status"):
        check_pack_id(name)


SCALARS = st.none() | st.booleans() | st.floats() | st.integers() | st.just(10**400) | st.text(max_size=3)
VALUES = st.floats() | st.lists(st.floats(), max_size=4) | st.recursive(SCALARS, st.lists, max_leaves=4)
OPTIONAL = ("time_s", "temperatures_c", "temperature_c", "ages_s", "balancing", "cells", "action")
REQUIRED = {
    "current_a": st.floats(),
    "voltage_v": st.floats(),
    "voltages_v": st.lists(st.floats(), max_size=4),
}
BODIES = st.fixed_dictionaries(REQUIRED, optional=dict.fromkeys(OPTIONAL, VALUES))
TIMED = st.fixed_dictionaries({**REQUIRED, "time_s": st.floats() | st.sampled_from([1.7e308, -1.7e308, 1])})
PAYLOADS = st.binary(max_size=30) | (BODIES | TIMED).map(lambda body: json.dumps(body).encode())


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 3), PAYLOADS), max_size=8))
def test_any_message_gives_frames_or_a_named_refusal(messages):
    source = NativeSource(TOPICS, 3, 10.0)
    for cell, payload in messages:
        topic = TOPICS.cell_telemetry(cell) if cell else TOPICS.telemetry
        for frame in _outcome(source.receive, topic, payload, False, 0.0) or ():
            assert np.isfinite(frame.time_s)
            assert (frame.voltages_v.dtype, frame.voltages_v.ndim) == (np.float64, 1)
        _outcome(parse_control, payload, False, 3)
        _outcome(parse, Claim, payload)


def _outcome(parser, *arguments):
    try:
        return parser(*arguments)
    except Rejection as error:
        reason = error.reason
    assert reason in REASONS
    return None
