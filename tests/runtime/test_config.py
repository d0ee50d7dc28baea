import re
from collections import Counter
from pathlib import Path

import pytest
from pydantic import BaseModel

from relaxtrack.errors import InputError
from relaxtrack.runtime.config.schema import Config, PackConfig, load_config, replica_of

PACK = '[[packs]]\nid = "shed"\ncells = 12\nprofile = "profile.json"\n'
COMPLETE = f"""state_dir = "state"

[mqtt]
host = "127.0.0.1"
port = 1883

[metrics]
host = "127.0.0.1"
port = 9464

{PACK}method = "dr"  # für später
"""
ESPHOME = 'charger = { preset = "esphome", prefix = "jk" }\n'
DOCS = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **environ):
        (tmp_path / "relaxtrack.toml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "relaxtrack.toml", environ)

    return load


def test_the_defaults_are_loopback_and_paths_start_at_the_file(load, tmp_path):
    config = load(PACK)
    assert (config.mqtt.address, config.metrics.host) == ("127.0.0.1:1883", "127.0.0.1")
    assert (config.state_dir, config.base_dir) == (tmp_path / "state", tmp_path)
    assert config.status_topic == "bms/status"
    assert config.pack().engine_settings().gauge.method == "fused"
    assert not load(PACK + 'charger = { preset = "none" }').pack().engine_settings().can_pause


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it(load, encoding):
    typed = (
        COMPLETE.replace("\n", "\r\n").replace("[mqtt]", "[MQTT]").replace('method = "dr"', 'Method = "DR"')
    )
    assert load(typed, encoding) == load(COMPLETE)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "packs is required"),
        (PACK + "cels = 3", "unknown key packs[0].cels (did you mean cells?)"),
        ("[mqtt]\nhots = 'x'\n" + PACK, "unknown key mqtt.hots (did you mean host?)"),
        ("[mqtt]\nhost = 'mqtt://x:1883'\n" + PACK, "mqtt.host must be a bare host name"),
        ("[mqtt]\nport = 70000\n" + PACK, "mqtt.port"),
        ("[mqtt]\nprefix = 'a/#'\n" + PACK, "mqtt.prefix"),
        ("[mqtt]\nca_file = 'gone.pem'\n" + PACK, "mqtt.ca_file"),
        ("[mqtt]\ncert_file = 'relaxtrack.toml'\n" + PACK, "mqtt.cert_file"),
        ("[mqtt]\npassword_file = 'gone'\n" + PACK, "mqtt.password_file"),
        ("[mqtt]\ntls = false\nca_file = 'ca.pem'\n" + PACK, "tls is false"),
        (PACK.replace("[[packs]]", "[packs]"), "write [[packs]]"),
        (PACK.replace("shed", "../shed"), "packs[0].id"),
        (PACK.replace("12", "0"), "packs[0].cells"),
        (PACK.replace("12", "true"), "packs[0].cells"),
        (PACK.replace("12", "10001"), "packs[0].cells"),
        (PACK + PACK.replace("shed", "Shed"), "'Shed' is used twice"),
        (PACK + "method = 'best'", "packs[0].method"),
        (PACK + "capacity_ah = nan", "packs[0].capacity_ah"),
        (PACK + "capacity_ah = 2,5", "capacity_ah: write decimals with a point"),
        (PACK + "min_cell_v = 4\nmax_cell_v = 3", "max_cell_v"),
        (PACK + "source = { preset = 'esp' }", "packs[0].source: unknown preset"),
        (PACK + ESPHOME + PACK.replace("shed", "barn") + ESPHOME, "command the same charger"),
        ('state_dir = "C:\\Users"\n' + PACK, "'single quotes'"),
        ("state_dir = \u201cstate\u201d\n" + PACK, "straight quotes"),
        ("state_dir =\u00a0'state'\n" + PACK, "no-break"),
        (f"```toml\n{PACK}```", "remove the ```"),
        ("[limits]\nqueue_mb = 1e308\n" + PACK, "limits.queue_mb"),
        ("replicas = 2\n" + PACK, "set replica_index"),
        ("replicas = 2\ninstance = 'pod-2'\n" + PACK, "below replicas"),
    ],
)
def test_a_fault_is_named(load, text, named):
    with pytest.raises(InputError, match=re.escape(named)):
        load(text)


def test_the_environment_overrides_the_file(load):
    config = load(
        COMPLETE,
        RELAXTRACK_MQTT__PORT="8883",
        RELAXTRACK_MQTT__PASSWORD="0123",
        RELAXTRACK_MQTT__USERNAME="",
        RELAXTRACK_PACKS__0__CELLS="14",
        RELAXTRACK_RECORDING__ENABLED="true",
        RELAXTRACK_PORT="tcp://set-by-kubernetes",
    )
    assert (config.mqtt.port, config.mqtt.read_password(), config.mqtt.username) == (8883, "0123", None)
    assert (config.pack().cells, config.recording.enabled) == (14, True)


@pytest.mark.parametrize(
    "name", ["MQTT__PASWORD", "MQT__HOST", "PACKS__1__CELLS", "STATE_DIR__X", "MQTT__PORT"]
)
def test_a_bad_variable_is_named_and_its_value_is_not(load, name):
    with pytest.raises(InputError, match=f"RELAXTRACK_{name}") as caught:
        load(COMPLETE, **{f"RELAXTRACK_{name}": "hunter2"})
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "lines",
    [
        "password = hunter2",
        "password = ['hunter2']",
        "pasword = 'hunter2'",
        "password = 'hunter2'\npassword_file = 'x'",
    ],
)
def test_no_error_shows_the_password(load, lines):
    with pytest.raises(InputError, match="password") as caught:
        load(f"[mqtt]\n{lines}\n{PACK}")
    assert "hunter2" not in str(caught.value)
    assert "hunter2" not in repr(load(PACK, RELAXTRACK_MQTT__PASSWORD="hunter2"))


def test_each_pack_has_exactly_one_replica(load):
    fleet = "".join(PACK.replace("shed", f"bike-{n}") for n in range(90))
    replicas = [load(fleet, RELAXTRACK_REPLICAS="3", RELAXTRACK_INSTANCE=f"fleet-{n}") for n in range(3)]
    owners = Counter(pack.id for config in replicas for pack in config.own_packs)
    assert (len(owners), set(owners.values())) == (90, {1})
    assert all(20 <= len(config.own_packs) <= 40 for config in replicas)
    assert replicas[2].status_topic == "bms/status/fleet-2"
    assert load("replicas = 3\nreplica_index = 1\n" + fleet).status_topic == "bms/status/replica-1"


def test_a_new_replica_only_takes_packs_and_the_assignment_never_changes():
    assert all(replica_of(f"p{n}", 4) in (replica_of(f"p{n}", 3), 3) for n in range(200))
    # By `printf 0/shed | sha256sum` and so on. A change here would part every pack from its store.
    assert replica_of("shed", 3) == 2


def test_every_key_is_documented():
    sections = [field.annotation for field in Config.model_fields.values()]
    models = [
        Config,
        PackConfig,
        *(kind for kind in sections if isinstance(kind, type) and issubclass(kind, BaseModel)),
    ]
    keys = {key for model in models for key in model.model_fields}
    assert {key for key in keys if not re.search(rf"`\[*{key}\]*`", DOCS)} == set()


@pytest.mark.parametrize(("packs", "cells"), [(5001, 1), (51, 10_000)])
def test_there_is_a_limit_to_the_packs(tmp_path, packs, cells):
    text = "".join(f'[[packs]]\nid = "p{n}"\ncells = {cells}\nprofile = "lfp"\n' for n in range(packs))
    (tmp_path / "many.toml").write_text(text)
    with pytest.raises(InputError, match="limit is 5,000 packs with 500,000 cells"):
        load_config(tmp_path / "many.toml")


def test_two_switches_of_one_shelly_are_two_chargers(load):
    switch = 'charger = {{ preset = "shelly", prefix = "pro", device = "{}" }}\n'.format
    assert len(load(PACK + switch(0) + PACK.replace("shed", "barn") + switch(1)).packs) == 2
    with pytest.raises(InputError, match="command the same charger"):
        load(PACK + switch(1) + PACK.replace("shed", "barn") + switch(1))


def test_cables_and_the_end_of_life_reach_the_estimator(tmp_path):
    path, pack = tmp_path / "relaxtrack.toml", '[[packs]]\nid = "van"\ncells = 4\nprofile = "lfp"\n'
    path.write_text(f"{pack}cables = [[2, 3]]\nend_of_life_soh = 0.7")
    gauge = load_config(path, {}).packs[0].engine_settings().gauge
    assert (gauge.cables, gauge.end_of_life_soh) == (((2, 3),), 0.7)
    path.write_text(f"{pack}cables = [[1, 3]]")
    with pytest.raises(InputError, match=r"two neighbouring cells from 1 to 4, not \[1, 3\]"):
        load_config(path, {})
