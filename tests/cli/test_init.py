import io
import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest

from relaxtrack.cli.main import main
from relaxtrack.runtime.config.schema import load_config, parse_config
from relaxtrack.storage.profiles import load_profile, save_profile
from relaxtrack.wire.equipment.presets import CHARGERS, SOURCES

CELL = ["--cells", "14", "--profile", "nmc811", "--capacity-ah", "50"]
DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(*flags, path="relaxtrack.toml"):
    assert main(["init", *flags]) == 0
    return load_config(path, {}).pack()


@pytest.mark.parametrize("preset", SOURCES)
def test_every_source_loads_as_written(preset):
    pack = written(*CELL, "--preset", preset, "--prefix", "mine")
    assert (pack.cells, pack.capacity_ah, pack.source.preset, pack.source.prefix) == (14, 50, preset, "mine")
    assert pack.charger.preset == (preset if preset in ("victron", "battery-emulator") else "none")


@pytest.mark.parametrize("charger", CHARGERS)
def test_every_charger_loads_and_a_latching_one_says_so(charger):
    pack = written(*CELL, "--charger", charger, "--charger-prefix", "mine")
    assert (pack.source.preset, pack.charger.preset) == ("native", charger)
    expires = charger in ("battery-emulator", "evcc-battery", "shelly", "tasmota")
    assert ("LATCHES" in Path("relaxtrack.toml").read_text()) != expires
    words = Path("relaxtrack.toml").read_text().replace("\n# ", " ")
    assert CHARGERS[charger].get("caution", "") in words
    assert ("accept_risk = false" in words) == (charger == "evcc-battery")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("preset", ["esphome", "batmon"])
@pytest.mark.parametrize(("typed", "allowed"), [("y\n", True), ("Yes\n", True), ("\n", False), ("", False)])
def test_at_a_terminal_opening_the_mosfet_needs_a_yes(preset, typed, allowed, monkeypatch):
    monkeypatch.setattr(sys, "stdin", Terminal(typed))
    monkeypatch.setattr(sys, "stderr", shown := Terminal())
    assert written(*CELL, "--preset", preset, "--prefix", "x").charger.preset == (
        preset if allowed else "none"
    )
    assert re.search(r"MOSFET.*alternator.*\[y/N\]", shown.getvalue(), re.S)


@pytest.mark.parametrize("preset", ["esphome", "batmon"])
def test_with_no_terminal_the_mosfet_is_not_picked_unasked(preset, capsys):
    assert written(*CELL, "--preset", preset, "--prefix", "x").charger.preset == "none"
    assert f"--charger {preset}" in " ".join(capsys.readouterr().err.split())


def test_with_no_terminal_it_warns_and_keeps_the_config_clean(capsys):
    flags = ["--preset", "esphome", "--prefix", "x", "--charger", "esphome", "--out", "-"]
    assert main(["init", *CELL, *flags]) == 0
    config, warning = capsys.readouterr()
    assert tomllib.loads(config)["packs"][0]["charger"]["preset"] == "esphome"
    assert all(word in warning for word in ("Warning", "alternator", "--charger none"))
    assert "[y/N]" not in warning


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--charger", "custom"], "cannot be known"),
        (["--charger", "evcc-battery"], "can raise a limit"),
        (["--preset", "ovms", "--prefix", "x"], "updatetime.idle"),
        (["--preset", "yambms", "--prefix", "x"], "cannot be seen"),
    ],
)
def test_what_cannot_be_known_is_said_plainly(flags, said, capsys):
    written(*CELL, *flags)
    assert said in " ".join(capsys.readouterr().err.split())


def test_an_existing_file_is_kept_unless_forced(capsys):
    Path("relaxtrack.toml").write_text("mine")
    assert main(["init", *CELL]) == 2
    assert "--force" in capsys.readouterr().err
    assert Path("relaxtrack.toml").read_text() == "mine"
    assert written(*CELL, "--force").cells == 14


def test_text_stays_text():
    prefix = 'a"\\ü🔋 = 1'
    assert written(*CELL, "--preset", "esphome", "--prefix", prefix).source.prefix == prefix


def test_a_profile_file_is_found_from_the_configs_own_folder():
    save_profile(load_profile("nca", 3.0), Path("cell.json"))
    Path("etc").mkdir()
    pack = written("--cells", "3", "--profile", "cell.json", "--out", "etc/r.toml", path="etc/r.toml")
    assert load_profile(pack.profile, pack.capacity_ah, Path("etc")).capacity_ah == 3.0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([*CELL, "--preset", "victron"], "portal ID"),
        ([*CELL, "--prefix", "jk"], "takes no --prefix"),
        ([*CELL, "--charger", "tasmota"], "--charger-prefix"),
        ([*CELL, "--preset", "esphome", "--prefix", "#"], "wildcards"),
        ([*CELL, "--pack", "a/b"], "not a usable name"),
        ([*CELL, "--cells", "0"], "cells"),
        ([*CELL, "--profile", "nmc"], "nmc"),
        ([*CELL, "--out", "no/such/folder.toml"], "cannot write"),
        (CELL[:4], "needs --capacity-ah"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(flags, cause, capsys):
    assert main(["init", *flags]) == 2
    assert cause in capsys.readouterr().err
    assert not list(Path().iterdir())


def test_the_quickstarts_command_works():
    (command,) = re.findall(r"^relaxtrack init (.*)", (DOCS / "quickstart.md").read_text(), re.M)
    assert written(*shlex.split(command)).id == "shed"


def test_the_equipment_pages_examples_load():
    examples = re.findall(r"```toml\n(.*?)```", (DOCS / "equipment.md").read_text(), re.S)
    head = '[[packs]]\nid = "p"\ncells = 4\nprofile = "lfp"\n'
    packs = [
        parse_config(tomllib.loads(x if "[[packs]]" in x else head + x), Path()).pack() for x in examples
    ]
    assert [pack.charger.preset for pack in packs] == ["tasmota", "native", "custom"]
