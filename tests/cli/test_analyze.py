"""`relaxtrack analyze` and the Python API, on a simulated string whose truth is known."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import relaxtrack
from relaxtrack.cli.main import main
from relaxtrack.control.engine import Engine
from relaxtrack.lab.simulation.plant import Plant, PlantCell
from relaxtrack.lab.simulation.rig import Rig, record
from relaxtrack.logs.analyze import analyze
from relaxtrack.storage.profiles import load_profile
from relaxtrack.views.terminal import finding_lines
from relaxtrack.wire.payloads import state_payload
from tests.support.states import LEAK, NEXT_STEP, WEAK, compared, pack_state

SOH = [0.97, 0.84, 0.92]
PROFILE = {"profile": "nmc532", "capacity_ah": 5.0}
FLAGS = ["--profile", "nmc532", "--capacity-ah", "5"]


@pytest.fixture(scope="module")
def log():
    profile = load_profile("nmc532", 5.0)
    rig = Rig(Plant(PlantCell.typical(profile.ocv_v, 5.0, profile.resistance_ohm), SOH, 0.15), 0.3)
    steps = [("rest", 300), ("charge", 5400), ("rest", 150), ("charge", 2400), ("rest", 300)]
    return record(frame for mode, duration_s in steps for frame in rig.run(mode, duration_s, 10))


def save(path, time_s, current_a, voltages_v):
    names = [f"cell_{n:03}_v" for n in range(1, voltages_v.shape[1] + 1)]
    header = ",".join(["time_s", "current_a", *(names if len(names) > 1 else ["voltage_v"])])
    np.savetxt(
        path, np.column_stack([time_s, current_a, voltages_v]), "%.4f", ",", header=header, comments=""
    )
    return str(path)


@pytest.fixture
def path(log, tmp_path):
    return save(tmp_path / "log.csv", log.time_s, log.current_a, log.voltages_v)


def test_json_has_the_contracts_shape_and_the_true_health(log, path, capsys):
    assert main(["analyze", path, *FLAGS, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert printed["log"] == {"rows": log.rows, "cells": 3, "min_current_a": 0.0, "max_current_a": 1.5}
    assert printed["state"]["time_s"] == log.time_s[-1]
    assert printed["state"]["cells"]["soh"] == pytest.approx(SOH, abs=0.05)
    assert printed["estimates"][-1]["cells"]["status"] == ["ok"] * 3
    assert (printed["faults"], printed["why_no_estimate"]) == ([], None)


def test_the_table_names_the_weakest_cell(path, capsys):
    assert main(["analyze", path, *FLAGS]) == 0
    printed = capsys.readouterr().out
    assert "Weakest cell: 2." in printed
    assert float(re.search(r"^ +2 +([\d.]+) \+/-", printed, re.MULTILINE)[1]) == pytest.approx(84, abs=5)


@pytest.mark.parametrize(
    ("rows", "sign", "method", "why"),
    [
        (slice(25), 1, "fused", "does not cover enough"),
        (slice(400), 1, "dr", "needs two rests of 120 s"),
        (slice(None), -1, "fused", "Invert the current"),
    ],
)
def test_a_log_that_allows_no_estimate_says_why(log, tmp_path, capsys, rows, sign, method, why):
    path = save(tmp_path / "log.csv", log.time_s[rows], sign * log.current_a[rows], log.voltages_v[rows])
    assert main(["analyze", path, *FLAGS, "--method", method, "--current-sign", "charge-positive"]) == 0
    assert re.search(f"No estimate.*{why}", " ".join(capsys.readouterr().out.split()))


@pytest.mark.parametrize("capacity", ["0", "-1", "nan", "inf", "big"])
def test_an_impossible_capacity_is_bad_usage(path, capacity, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["analyze", path, "--profile", "nmc532", f"--capacity-ah={capacity}"])
    assert "positive number" in capsys.readouterr().err


def test_every_adds_a_state_for_each_stretch_of_the_log(log, path, capsys):
    assert main(["analyze", path, *FLAGS, "--json", "--every", "3600"]) == 0
    times_s = [state["time_s"] for state in json.loads(capsys.readouterr().out)["states"]]
    assert times_s == [log.time_s[0] + 3600 * hour for hour in range(3)]
    assert main(["analyze", path, *FLAGS, "--every", "3600"]) == 2
    assert "give --json too" in capsys.readouterr().err


def test_findings_reach_the_terminal_the_json_and_the_api(log, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(Engine, "state", lambda _: pack_state(compared(), {"weakest_cell": 2}))
    rows = (log.time_s[:20], log.current_a[:20], log.voltages_v[:20])
    command = ["analyze", save(tmp_path / "short.csv", *rows), *FLAGS]
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert re.search(r"^ +2 +-13\.0 \+/-2\.0 +-0\.02 \+/-0\.10", printed, re.MULTILINE)
    assert "SOH %" not in printed
    for words in ("Verdict: Low capacity: cell 2.", "Weakest cell: 2.", WEAK.text, LEAK.text, NEXT_STEP):
        assert words in printed
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["state"]["findings"][0]["text"] == WEAK.text
    result = relaxtrack.estimate(*rows, **PROFILE)
    assert (result.findings, result.next_step, result.weakest_cell) == ((WEAK, LEAK), NEXT_STEP, 2)
    assert (result.soh_vs_pack[1], result.self_discharge_per_day[2]) == (-0.13, 0.004)


def test_findings_are_spelled_out_for_a_terminal_that_has_only_ascii():
    lines = finding_lines(state_payload(pack_state(compared())), ascii_only=True)
    assert "holds 13 +/- 2 points" in next(lines).plain


def test_progress_runs_from_nothing_to_all(log):
    fractions = []
    analyze(log, load_profile("nmc532", 5.0), progress=fractions.append)
    assert (fractions[0], fractions[-1]) == (0.0, 1.0)


def test_the_api_estimates_from_arrays(log):
    result = relaxtrack.estimate(log.time_s, log.current_a, log.voltages_v, temperatures_c=25, **PROFILE)
    assert isinstance(result, relaxtrack.Result)
    assert (np.abs(result.soh - SOH) < np.minimum(0.05, 3 * result.soh_std)).all()
    np.testing.assert_allclose(result.capacity_ah, 5 * result.soh)
    assert (result.status, result.faults, result.why_no_estimate) == (("ok",) * 3, (), None)


def test_the_documented_example_runs(log, tmp_path, monkeypatch, capsys):
    save(tmp_path / "charge.csv", log.time_s, log.current_a, log.voltages_v[:, :1])
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert float(capsys.readouterr().out.split()[1]) == pytest.approx(SOH[0], abs=0.05)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"time_s": []}, "time_s must have one value per row"),
        ({"time_s": np.array([0, 1, 2], dtype="datetime64[s]")}, "to seconds"),
        ({"current_a": [1, 1]}, "current_a must have 3 rows"),
        ({"current_a": ["a", "b", "c"]}, "current_a must hold numbers"),
        ({"voltages_v": np.ones((2, 3))}, r"voltages_v must have 3 rows .* \(2, 3\)"),
        ({"temperatures_c": np.ones((3, 2))}, "temperatures_c has 2 columns"),
        ({"method": "best"}, "one of fused, single, dr"),
        ({"capacity_ah": -1}, "capacity_ah"),
        ({"profile": "unobtainium"}, "unobtainium"),
    ],
)
def test_the_api_names_what_is_wrong_with_its_arguments(change, cause):
    good = {"time_s": [0, 1, 2], "current_a": [1, 1, 1], "voltages_v": [3.7, 3.7, 3.7], **PROFILE}
    with pytest.raises(relaxtrack.InputError, match=cause):
        relaxtrack.estimate(**(good | change))


def test_importing_the_package_does_not_load_numpy():
    code = "import sys, relaxtrack.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    assert dir(relaxtrack) == ["InputError", "Result", "estimate"]


@pytest.mark.parametrize(
    ("lost", "fault"), [([0], "current_missing"), ([1], "cell_missing"), ([1, 2, 3], "no_cell_data")]
)
def test_advice_on_a_file_speaks_of_no_topic(log, tmp_path, capsys, lost, fault):
    table = np.column_stack([log.current_a, log.voltages_v])[:100]
    table[:, lost] = np.nan
    assert (
        main(["analyze", save(tmp_path / "log.csv", log.time_s[:100], table[:, 0], table[:, 1:]), *FLAGS])
        == 0
    )
    said = capsys.readouterr().out
    assert fault in said and not re.search("topic|broker|MQTT", said)


def test_a_cable_must_join_two_of_the_logs_cells(path, capsys):
    assert main(["analyze", path, *FLAGS, "--cable", "3"]) != 0
    assert "a cable joins two neighbouring cells from 1 to 3, not [3, 4]" in capsys.readouterr().err
