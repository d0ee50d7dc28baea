import csv
import re

import pytest

from relaxtrack.cli.main import main
from relaxtrack.control.engine import Engine
from relaxtrack.control.events import Estimated
from relaxtrack.lab.simulation.plant import Plant, PlantCell
from relaxtrack.lab.simulation.rig import Rig
from relaxtrack.storage.profiles import load_profile
from relaxtrack.storage.recorder import Recorder
from relaxtrack.storage.store import Changes, NewEstimate, PackStore, Series
from relaxtrack.wire.payloads import estimate_payload
from tests.views.page.samples import estimate, state, with_rest

CONFIG = '[[packs]]\nid = "shed"\ncells = 3\nprofile = "nmc532"\ncapacity_ah = 50\n'
PROFILE = ["--profile", "nmc532", "--capacity-ah", "5"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config.toml").write_text('state_dir = "state"\n' + CONFIG)
    (tmp_path / "rest.csv").write_text("time_s,current_a,voltage_v\n0,0,3.7\n10,0,3.7\n")
    return tmp_path


def history(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_recording_gives_the_live_estimates_and_finds_the_weak_cell(folder):
    profile = load_profile("nmc532", 5)
    rig = Rig(Plant(PlantCell.typical(profile.ocv_v, 5), soh=[0.96, 0.83, 0.95, 0.97], soc=0.25))
    engine, recorder, live = Engine(profile, 4), Recorder(folder / "shed", 4, 10**7), []
    for frame in rig.run("charge", dt_s=5):
        recorder.add(frame)
        events = engine.step(frame)
        while engine.work_due:
            events += engine.work()
        rig.obey(events)
        live += [estimate_payload(event.estimate) for event in events if isinstance(event, Estimated)]
    recorder.close()

    assert main(["report", "shed", *PROFILE, "--out", "page.html", "--csv", "history.csv"]) == 0
    page = (folder / "page.html").read_text(encoding="utf-8")
    assert "Weakest: cell 2" in page
    assert "Voltage during the last pause" in page
    replayed = [float(row["soh"]) if row["soh"] else None for row in history(folder / "history.csv")]
    assert replayed == [soh for payload in live for soh in payload["cells"]["soh"]]


def test_from_the_store(folder):
    latest = estimate([0.95, 0.96, 0.85])
    stored = NewEstimate("a", latest, with_rest(latest)["rest"])
    store = PackStore(folder / "state", "shed", Series(3, "x", 50), "nmc532")
    store.write(Changes(estimates=[stored], snapshot={}, state=state(latest)))

    assert main(["report", "--config", "config.toml", "--csv", "history.csv"]) == 0
    assert [row["soh"] for row in history(folder / "history.csv")] == ["0.95", "0.96", "0.85"]
    assert not (folder / "report.html").exists()
    assert main(["report", "--config", "config.toml"]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    for phrase in ("Stands out: cell 3", "Weakest: cell 3", "Voltage during the last pause"):
        assert phrase in page


def test_one_bad_estimate_costs_the_report_that_one(folder, capsys):
    store = PackStore(folder / "state", "shed", Series(3, "x", 50), "nmc532")
    store.write(Changes(estimates=[NewEstimate(str(soh), estimate([soh] * 3)) for soh in (0.95, 0.94)]))
    store.path.write_bytes(store.path.read_bytes().replace(b'"soh":[0.94', b'"soh":[0.84'))
    assert main(["report", "--config", "config.toml", "--csv", "history.csv"]) == 0
    assert [row["soh"] for row in history(folder / "history.csv")] == ["0.95"] * 3
    assert "Lost: 1 of 2 estimates" in capsys.readouterr().err


def test_a_log_with_no_charge_gets_a_page_that_says_why(folder):
    assert main(["report", "rest.csv", *PROFILE]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "Health not known yet" in page
    assert page.index("The log does not cover enough") < page.index("Next step")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "give --config FILE"),
        ("rest.csv", "needs --profile"),
        ("rest.csv --profile nmc532 --pack shed", "--pack goes with --config"),
        ("rest.csv --profile nmc532 --csv ./rest.csv", "would be overwritten"),
        ("rest.csv --profile nmc532 --out nowhere/page.html", "folder that exists"),
        ("--config config.toml --method dr", "go with a log"),
        ("--config config.toml", "nothing is stored"),
        ("--config config.toml --pack barn", "no pack 'barn'"),
    ],
)
def test_bad_usage_is_named_and_nothing_is_written(folder, capsys, words, message):
    assert main(["report", *words.split()]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (folder / "report.html").exists()
