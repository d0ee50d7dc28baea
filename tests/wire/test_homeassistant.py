import json
import re
from dataclasses import replace

import jinja2
import numpy as np
import pytest
from jinja2.sandbox import ImmutableSandboxedEnvironment

from relaxtrack.wire.homeassistant import discovery
from relaxtrack.wire.messages import parse_control
from relaxtrack.wire.payloads import encode, state_payload
from relaxtrack.wire.wording import WAITING
from tests.support.states import LEAK, NEXT_STEP, WEAK, belief, compared, pack_state


def device(pack_id="shed", cells=2, prefix="bms", earlier=()):
    topics = [f"{prefix}/{pack_id}/state", f"{prefix}/{pack_id}/control", f"{prefix}/status"]
    (message,) = discovery("homeassistant", pack_id, cells, *topics, earlier)
    assert message.retain
    return message.topic, json.loads(message.payload)


def rendered(state):
    """What the templates make of a real state message: each entity's state, and attributes as key.name."""
    message = json.loads(encode(state_payload(state)))
    templates, values = ImmutableSandboxedEnvironment(undefined=jinja2.StrictUndefined), {}
    for key, entity in device(cells=len(state.cell_phases))[1]["components"].items():
        if entity["platform"] != "button":
            values[key] = templates.from_string(entity["value_template"]).render(value_json=message)
        if "json_attributes_template" in entity:
            assert entity["json_attributes_topic"] == "bms/shed/state"
            text = templates.from_string(entity["json_attributes_template"]).render(value_json=message)
            values |= {f"{key}.{name}": value for name, value in json.loads(text).items()}
    return values


def test_the_released_entities_keep_their_ids_and_show_percentages():
    known = belief(2, soc=0.5, soh=[0.9, 0.8123], soh_std=0.01)
    summary = {"soc": 0.5, "soh": 0.8123, "soh_min": 0.8123, "weakest_cell": 2}
    released = {
        "soc": "50.0",
        "soh": "81.2",
        "soh_min": "81.2",
        "weakest_cell": "2",
        "phase": "track",
        "problem": "OFF",
        "problems": "no problems",
        "enabled": "ON",
        "cell_1_soc": "50.0",
        "cell_1_soh": "90.0",
        "cell_2_soc": "50.0",
        "cell_2_soh": "81.2",
    }
    values, components = rendered(pack_state(known, summary)), device()[1]["components"]
    assert {key: values[key] for key in released} == released
    assert all(components[key]["unique_id"] == f"relaxtrack_bms_shed_{key}" for key in released)
    assert values["soh_min.plus_minus"] == values["cell_1_soh.plus_minus"] == 2.0
    assert values["soh_min_plus_minus"] == "2.0"


def test_it_leads_with_the_verdict_the_weakest_cell_and_the_next_step():
    values = rendered(pack_state(compared(), {"weakest_cell": 2}))
    leading = [values[key] for key in list(device()[1]["components"])[:4]]
    assert leading == ["Low capacity: cell 2", "2", f"See to the trouble first. {NEXT_STEP}", WEAK.text]
    assert [each["text"] for each in values["verdict.findings"]] == [WEAK.text, LEAK.text]
    assert (values["soh_vs_pack"], values["soh_vs_pack.plus_minus"]) == ("-13.0", 2.0)
    assert values["cell_3_soh_vs_pack.self_discharge_per_day"] == 0.4
    assert (values["problems"], values["waiting_for"]) == ("low_capacity", WAITING["not_charging"])


@pytest.mark.parametrize(
    ("findings", "faults", "problem"),
    [((WEAK,), (), "ON"), ((LEAK,), (), "OFF"), ((), ("pause_ignored",), "ON"), ((), ("balancing",), "OFF")],
)
def test_problem_is_on_for_a_finding_to_act_on_or_a_fault_that_matters(findings, faults, problem):
    assert rendered(pack_state(belief(findings=findings), faults=faults))["problem"] == problem


def test_what_is_not_known_is_none_and_zero_is_zero():
    values = rendered(pack_state(belief(2, soc=[0.0, np.nan])))
    assert values["cell_1_soc"] == "0.0"
    unknown = ("soc", "soh", "soh_min", "weakest_cell", "cell_2_soc", "soh_vs_pack", "soh_min_plus_minus")
    assert {values[key] for key in unknown} == {"None"}
    assert values["soh_min.plus_minus"] is None


def test_long_words_fit_in_a_state():
    wordy = belief(findings=(replace(WEAK, text="word " * 99),), next_step="x" * 300)
    values = rendered(pack_state(wordy, faults=("charger_not_resumed",) * 30, enabled=False))
    assert max(len(value) for key, value in values.items() if "." not in key) == 255
    assert (values["enabled"], values["next_step.text"][-301:]) == ("OFF", " " + "x" * 300)
    assert values["problems"].startswith("charger_not_resumed, ")


def test_the_entities_of_cells_that_have_gone_are_removed():
    components = device(cells=2, earlier=(2, 3))[1]["components"]
    bare = {key for key, entity in components.items() if entity == {"platform": "sensor"}}
    assert bare == {"cell_3_soc", "cell_3_soh", "cell_3_soh_vs_pack"}


def test_the_controls_send_what_the_service_accepts():
    config = device()[1]
    button, switch = config["components"]["estimate"], config["components"]["enabled"]
    payloads = [button["payload_press"], switch["payload_on"], switch["payload_off"]]
    assert [parse_control(text.encode(), False, 2).action for text in payloads] == [
        "estimate",
        "enable",
        "disable",
    ]
    assert parse_control(config["components"]["abort"]["payload_press"].encode(), False, 2).action == "abort"
    assert button["command_topic"] == switch["command_topic"] == "bms/shed/control"
    assert (config["state_topic"], config["availability_topic"]) == ("bms/shed/state", "bms/status")


def test_ids_are_legal_and_never_shared():
    packs = [("a.b", "bms"), ("a_b", "bms"), ("a-b", "bms"), ("b", "bms/a"), ("a.b", "häus 2")]
    devices = [device(pack_id, 2, prefix) for pack_id, prefix in packs]
    assert all(re.fullmatch(r"homeassistant/device/[A-Za-z0-9_-]+/config", topic) for topic, _ in devices)
    ids = [entity["unique_id"] for _, config in devices for entity in config["components"].values()]
    assert len(set(ids)) == len(ids)


@pytest.mark.parametrize(("cells", "entities"), [(16, 16 + 48), (96, 16 + 192), (8000, 16)])
def test_a_huge_pack_gets_its_summary_only(cells, entities):
    assert len(device(cells=cells)[1]["components"]) == entities
