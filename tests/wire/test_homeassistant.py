import json
import re

import jinja2
import numpy as np
import pytest

from relaxtrack.control.events import PackState
from relaxtrack.estimation.summary import summarize
from relaxtrack.estimation.types import Belief
from relaxtrack.wire.homeassistant import discovery
from relaxtrack.wire.messages import parse_control
from relaxtrack.wire.payloads import encode, state_payload


def device(pack_id="shed", cells=2, prefix="bms"):
    topics = [f"{prefix}/{pack_id}/state", f"{prefix}/{pack_id}/control", f"{prefix}/status"]
    (message,) = discovery("homeassistant", pack_id, cells, *topics)
    assert message.retain
    return message.topic, json.loads(message.payload)


def shown(soc, soh, faults=(), enabled=True):
    """What each entity's template makes of a real state message."""
    spread = np.full(2, 0.01)
    belief = Belief(np.array(soc), spread, np.array(soh), spread, spread, ("ok", "ok"))
    cells = (("track", "track"), (None, None), np.full(2, 3.8), belief, summarize(belief, 10.0))
    state = PackState(0.0, "idle", enabled, 0.0, None, faults, 0.0, False, *cells)
    message = json.loads(encode(state_payload(state)))
    templates = jinja2.Environment(undefined=jinja2.StrictUndefined)
    return {
        key: templates.from_string(entity["value_template"]).render(value_json=message)
        for key, entity in device()[1]["components"].items()
        if entity["platform"] != "button"
    }


def test_entities_show_percentages():
    assert shown([0.5, 0.5], [0.9, 0.8123]) == {
        "soc": "50.0",
        "soh": "81.2",
        "soh_min": "81.2",
        "weakest_cell": "2",
        "phase": "idle",
        "problem": "OFF",
        "problems": "no problems",
        "enabled": "ON",
        "cell_1_soc": "50.0",
        "cell_1_soh": "90.0",
        "cell_2_soc": "50.0",
        "cell_2_soh": "81.2",
    }


def test_what_is_not_known_is_none_and_zero_is_zero():
    values = shown([0.0, np.nan], [np.nan, np.nan])
    assert values["cell_1_soc"] == "0.0"
    assert {values[key] for key in ("soc", "soh", "soh_min", "weakest_cell", "cell_2_soc")} == {"None"}


def test_problems_fit_in_a_state():
    values = shown([0.5, 0.5], [0.9, 0.9], faults=("charger_not_resumed",) * 30, enabled=False)
    assert (values["problem"], values["enabled"], len(values["problems"])) == ("ON", "OFF", 255)
    assert values["problems"].startswith("charger_not_resumed, ")


def test_the_controls_send_what_the_service_accepts():
    config = device()[1]
    button, switch = config["components"]["estimate"], config["components"]["enabled"]
    payloads = [button["payload_press"], switch["payload_on"], switch["payload_off"]]
    assert [parse_control(text.encode(), False, 2).action for text in payloads] == [
        "estimate",
        "enable",
        "disable",
    ]
    assert button["command_topic"] == switch["command_topic"] == "bms/shed/control"
    assert (config["state_topic"], config["availability_topic"]) == ("bms/shed/state", "bms/status")


def test_ids_are_legal_and_never_shared():
    packs = [("a.b", "bms"), ("a_b", "bms"), ("a-b", "bms"), ("b", "bms/a"), ("a.b", "häus 2")]
    devices = [device(pack_id, 2, prefix) for pack_id, prefix in packs]
    assert all(re.fullmatch(r"homeassistant/device/[A-Za-z0-9_-]+/config", topic) for topic, _ in devices)
    ids = [entity["unique_id"] for _, config in devices for entity in config["components"].values()]
    assert len(set(ids)) == len(ids)


@pytest.mark.parametrize(("cells", "entities"), [(96, 9 + 192), (8000, 9)])
def test_a_huge_pack_gets_its_summary_only(cells, entities):
    assert len(device(cells=cells)[1]["components"]) == entities
