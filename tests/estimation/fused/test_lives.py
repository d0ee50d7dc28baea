"""Days of a simulated pack with one thing wrong, and no calibration: the finding, and its right value."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.accuracy.judging import confidently_wrong, named
from relaxtrack.control.engine import Engine
from relaxtrack.control.settings import EngineSettings
from relaxtrack.lab.simulation.life import Scenario, live
from relaxtrack.logs.analyze import analyze, run_engine
from relaxtrack.logs.log import Log
from relaxtrack.storage.profiles import load_profile

PROFILES = {"lfp": "lfp", "nmc": "nmc811"}
CAPACITY_AH = 120
BENCH = {"use": "cycles", "depth": 0.8, "days": 0.8}


@cache
def life(chemistry, *troubles, profile=None, **others):
    """The belief at the end and the truth, having checked that nothing was confidently wrong on the way."""
    others = {"cells": 7, "days": 2, "period_s": 40, "depth": 0.7, "use": "rides", "start_hour": 6, **others}
    log, truth = live(Scenario(chemistry=chemistry, capacity_ah=CAPACITY_AH, troubles=troubles, **others))
    analysis = analyze(log, load_profile(profile or PROFILES[chemistry], CAPACITY_AH), every_s=7200.0)
    assert confidently_wrong(analysis, truth.time_s, truth.soc, truth.soh) == []
    return analysis.state, truth


def said(state, kind):
    (finding,) = [finding for finding in state.belief.findings if finding.kind == kind]
    return finding


@pytest.mark.parametrize("chemistry", PROFILES)
def test_a_sound_pack_has_figures_and_no_finding(chemistry):
    state, truth = life(chemistry)
    assert named(state.belief.findings) == set()
    np.testing.assert_allclose(state.belief.soh_vs_pack, truth.soh_vs_pack[-1], atol=0.02)
    np.testing.assert_allclose(state.belief.soc, truth.soc[-1], atol=0.04)
    assert (np.abs(state.belief.soh - truth.soh[-1]) < 2.5 * state.belief.soh_std).all()
    assert state.belief.soh_vs_pack_std.mean() < state.belief.soh_std.mean() / 2


@pytest.mark.parametrize(("chemistry", "loss"), [("lfp", 0.16), ("nmc", 0.13)])
def test_a_weak_cell(chemistry, loss):
    state, truth = life(chemistry, f"weak:5={loss}", **BENCH)
    assert named(state.belief.findings) == {("low_capacity", 5)}
    assert state.belief.soh_vs_pack[4] == pytest.approx(truth.soh_vs_pack[-1, 4], abs=0.035)
    assert state.summary.weakest_cell == state.summary.limiting_cell == 5


@pytest.mark.parametrize(("chemistry", "per_day"), [("lfp", 0.015), ("nmc", 0.008)])
def test_a_leak(chemistry, per_day):
    state, _ = life(chemistry, f"leak:2={per_day}", balancer="none", days=3)
    assert named(state.belief.findings) == {("self_discharge", 2)}
    assert state.belief.self_discharge_per_day[1] == pytest.approx(per_day, rel=0.25)


@pytest.mark.parametrize(("chemistry", "times"), [("lfp", 0.8), ("nmc", 3)])
def test_a_loose_joint(chemistry, times):
    state, truth = life(chemistry, f"joint:6={times}", **BENCH)
    assert named(state.belief.findings) == {("high_resistance", 6)}
    found, true = (ohm[5] - np.median(ohm) for ohm in (state.belief.resistance_ohm, truth.resistance_ohm))
    assert found == pytest.approx(true, rel=0.3)


def test_a_blown_fuse():
    state, truth = life("nmc", "fuse:3=0.25@0.4", **BENCH)
    assert said(state, "capacity_dropped").level == "act"
    assert state.belief.changed_cells == said(state, "capacity_dropped").cells == (3,)
    assert state.belief.soh_vs_pack[2] == pytest.approx(truth.soh_vs_pack[-1, 2], abs=0.04)


def test_an_lfp_cell_stays_changed_when_it_begins_to_fill_first():
    solar = {"use": "solar", "start_hour": 0, "period_s": 60, "reserve_soc": 0.35}
    log, _ = live(Scenario(cells=8, capacity_ah=200, days=3.6, troubles=["fuse:2=0.25@2"], **solar))
    states = analyze(log, load_profile("lfp", 200), every_s=3600.0).states[-26:]  # from its first full charge
    assert not [s.time_s for s in states if s.belief.soh_vs_pack[1] > -0.05]
    assert states[-1].summary.weakest_cell == 2


def test_a_weak_cell_is_not_vouched_for_before_the_pack_has_been_low():
    solar = {"use": "solar", "start_hour": 0, "period_s": 60, "depth": 0.5, "reserve_soc": 0.35}
    state, _ = life("nmc", "weak:7=0.1", days=0.9, seed=13, **solar)
    assert not state.belief.soh_vs_pack_std[6] < 1.5 * np.median(state.belief.soh_vs_pack_std[:6])


def test_lfp_relaxing_on_its_plateau_is_not_taken_for_a_sure_drift():
    solar = {"use": "solar", "start_hour": 0, "period_s": 60, "depth": 0.5, "reserve_soc": 0.75}
    state, _ = life("lfp", cells=16, days=1.3, soh=0.8, soc=0.8, seed=36, **solar)
    assert "current_sensor" not in {kind for kind, _ in named(state.belief.findings)}


def test_a_cell_that_only_sits_low_is_not_called_weak():
    state, truth = life("nmc", "low:4=0.07", balancer="none", **BENCH)
    assert named(state.belief.findings) == {("imbalance", 4)}
    gap, true_gap = (soc[3] - np.median(soc) for soc in (state.belief.soc, truth.soc[-1]))
    assert gap == pytest.approx(true_gap, abs=0.015)


def test_a_balancer_that_the_monitor_does_not_flag():
    state, truth = life("nmc", "low:1=0.12", balancer="active", **BENCH)
    assert said(state, "unflagged_balancing")
    np.testing.assert_allclose(state.belief.soh_vs_pack, truth.soh_vs_pack[-1], atol=0.03)


def test_a_current_sensors_offset():
    state, _ = life("nmc", "offset=0.006", days=2)
    assert state.belief.current_offset_a == pytest.approx(0.006 * CAPACITY_AH, rel=0.1)
    assert "too high" in said(state, "current_sensor").text


def test_a_load_that_hides_in_the_dead_band():
    state, truth = life("nmc", "dead-band=0.025", use="solar", depth=0.4, reserve_soc=0.3)
    assert "while the sensor reads zero" in said(state, "current_sensor").text
    np.testing.assert_allclose(state.belief.soc, truth.soc[-1], atol=0.05)


@pytest.mark.parametrize("trouble", ["ripple=0.3", "sentinels=0.05", "drop-outs=500", "coarse-voltage=0.005"])
def test_poor_instruments_still_give_figures(trouble):
    state, truth = life("nmc", trouble, days=1.3)
    assert not [name for name in named(state.belief.findings) if name[1]]
    np.testing.assert_allclose(state.belief.soh, truth.soh[-1], atol=0.08)


@pytest.mark.parametrize(("chemistry", "family"), [("lfp", "lfp"), ("nmc", "nmc811")])
def test_auto_tells_the_chemistry(chemistry, family):
    state, truth = life(chemistry, profile="auto", **BENCH)
    assert family in said(state, "settings").text
    assert said(state, "settings").level == "info"
    np.testing.assert_allclose(state.belief.soh, truth.soh[-1], atol=0.06)


def test_lfp_that_never_leaves_the_plateau_is_refused_and_told_what_would_help():
    state, _ = life("lfp", use="solar", depth=0.1, reserve_soc=0.8, soc=0.85, days=2)
    assert np.isnan(state.belief.soh).all()
    assert "run down until a cell reads 3.1 V" in state.belief.next_step


def test_a_capacity_test_that_ends_with_the_file():
    state, truth = life("lfp", "weak:2=0.07", use="capacity_test", period_s=30)
    assert state.summary.limiting_cell == truth.limiting_cell == 2
    assert state.summary.usable_capacity_ah == pytest.approx(truth.usable_capacity_ah, rel=0.04)


def test_what_was_learned_outlives_a_restart():
    scenario = Scenario(cells=5, use="rides", depth=0.7, days=3, period_s=120, troubles=["weak:2=0.15"])
    log, profile, settings = live(scenario)[0], load_profile("lfp", 100), EngineSettings(can_pause=False)

    def part(rows):
        return Log(log.time_s[rows], log.current_a[rows], log.voltages_v[rows], log.temperatures_c[rows])

    before, after = (Engine(profile, 5, settings) for _ in range(2))
    stored_belief = run_engine(before, part(slice(-60))).state.belief
    after.restore(json.loads(json.dumps(before.snapshot(), allow_nan=False)))
    assert after.state().belief.findings == stored_belief.findings != ()
    restarted, unbroken = (
        run_engine(after, part(slice(-60, None))).state.belief,
        analyze(log, profile).state.belief,
    )
    assert (np.abs(restarted.soh - unbroken.soh) < unbroken.soh_std).all()
    np.testing.assert_allclose(restarted.soh_vs_pack_std, unbroken.soh_vs_pack_std, rtol=0.3)


def test_a_string_that_drops_out_of_a_parallel_pair():
    log, _ = live(Scenario(chemistry="nmc", cells=4, use="cycles", depth=0.7, days=0.9, period_s=60))
    # Until then the sensor saw the current of two such strings.
    log = replace(log, current_a=log.current_a * np.where(log.time_s < 0.6 * 86400, 2.0, 1.0))
    state = analyze(log, load_profile("nmc811", 200)).state
    assert said(state, "capacity_dropped").cells == ()
    assert set(state.belief.status) == {"below_range"}  # half of what was set
