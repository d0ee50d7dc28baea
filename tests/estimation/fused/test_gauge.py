"""The fused method in closed loop, on cells that are not its model and were not in its calibration."""

import json
from dataclasses import replace

import numpy as np
import pytest

from relaxtrack.control.engine import Engine
from relaxtrack.estimation.dynamics import resistance_factor
from relaxtrack.lab.simulation.plant import PlantCell, Sensor
from relaxtrack.storage.profiles import load_profile
from tests.support.cells import CAPACITY_AH, Loop, other_cells_profile


def test_a_partial_charge_gives_every_cell_and_sharpens_as_it_goes():
    loop = Loop().charge()
    loop.assert_true(0.02)
    assert len(loop.pauses) == 1
    assert 0.45 < loop.pauses[0] < 0.75
    stds = [estimate.soh_std.mean() for estimate in loop.estimates if set(estimate.status) == {"ok"}]
    assert loop.belief.soh_std.mean() < 0.8 * stds[0]
    (paused,) = [estimate for estimate in loop.estimates if estimate.trigger == "rest"]
    # The plant's resistance is 18 mOhm when new, and grows by 1.5 times the SOH lost.
    np.testing.assert_allclose(paused.r1_ohm + paused.r2_ohm, 0.018 * (2.5 - 1.5 * loop.plant.soh), rtol=0.2)
    assert loop.engine.state().summary.weakest_cell == 4


def test_the_evidence_holds_the_readings_since_the_last_fit():
    loop = Loop(can_pause=False).charge(0.62)
    evidence = loop.engine.evidence()
    assert -120 < evidence.time_s[-1] <= 0
    assert evidence.pack_soc[-1] == pytest.approx(np.median(loop.plant.soc), abs=0.025)
    np.testing.assert_allclose(evidence.voltages_v[-1], loop.engine.state().voltages_v, atol=0.02)
    held_ah = loop.plant.soc * loop.plant.soh * CAPACITY_AH
    fitted = evidence.lead_ah[np.isfinite(evidence.lead_ah).all(axis=1)]
    np.testing.assert_allclose(fitted[-1], held_ah - np.median(held_ah), atol=0.04 * CAPACITY_AH)


def test_a_charge_met_in_full_flow_needs_a_pause_only_for_its_resistance():
    blind, paused = (Loop(can_pause=allowed) for allowed in (False, True))
    for loop in (blind, paused):
        loop.plant.step(loop.rig.charge_a, 300)
        loop.run("charge", until_soc=0.8).engine.finish()
    blind.assert_true(0.04, 0.025)
    assert not blind.pauses
    assert np.isnan(blind.belief.resistance_ohm).all()
    # The plant's is 18 mOhm when new, and grows by 1.5 times the SOH lost.
    true_ohm = 0.018 * (2.5 - 1.5 * paused.plant.soh)
    np.testing.assert_allclose(paused.belief.resistance_ohm, true_ohm, rtol=0.25)


def test_a_charge_straight_after_a_discharge():
    loop = Loop(soc=0.5)
    loop.rig.load_a = CAPACITY_AH
    loop.run("discharge").run("charge", until_soc=0.8).engine.finish()
    loop.assert_true(0.02)


def test_a_stream_that_begins_as_the_current_reverses():
    loop = Loop(soc=0.3)
    loop.plant.step(-CAPACITY_AH, 150)
    belief = loop.run("charge", 900).belief
    assert set(belief.status) == {"uninformative"}  # an eighth of a charge
    assert (np.abs(belief.soc - loop.plant.soc) < np.minimum(2 * belief.soc_std, 0.05)).all()


def test_a_gap_that_hides_a_discharge_teaches_no_resistance():
    loop = Loop().charge(0.6).run("rest", 100)
    before_ohm = loop.belief.resistance_ohm
    loop.plant.step(-CAPACITY_AH, 200)
    loop.run("charge", 100)
    np.testing.assert_allclose(loop.belief.resistance_ohm, before_ohm, rtol=0.1)
    loop.assert_true(0.03, 0.1)


def test_numpy_numbers_serve_as_well_as_pythons():
    profile = other_cells_profile().with_capacity(np.float64(CAPACITY_AH))
    Loop(profile=profile, c_rate=np.float64(0.5)).charge().assert_true(0.02)


@pytest.mark.parametrize("celsius", [5.0, 40.0])
def test_away_from_the_calibrated_temperature(celsius):
    Loop(temperature_c=celsius).charge().assert_true(0.025)


def test_a_solar_chargers_wandering_current():
    loop, random = Loop().run("rest", 120), np.random.default_rng(0)
    while loop.plant.soc.max() < 0.8:
        loop.rig.charge_a = CAPACITY_AH * random.uniform(0.15, 0.35)
        loop.run("charge", 60)
    loop.assert_true(0.02)


def test_charges_with_only_rest_between_them_add_up():
    loop = Loop(can_pause=False)
    for soc in (0.42, 0.55, 0.68, 0.8):
        loop.run("rest", 3600, dt_s=30).run("charge", until_soc=soc)
    loop.assert_true(0.02)
    assert loop.belief.soh_std.max() < 0.025


def test_a_rest_reveals_a_large_current_offset():
    loop = Loop(sensor=Sensor(offset_a=0.03 * CAPACITY_AH)).run("charge", until_soc=0.8)
    loop.assert_true(0.025)  # uncorrected it would be 6 % high


def test_cells_with_missing_readings_are_estimated_like_the_others():
    loop, random = Loop(), np.random.default_rng(0)
    for frame in loop.rig.run("charge", 3000, 10.0):
        missing = (random.random(4) < 0.15) | ((np.arange(4) == 1) & (900 < frame.time_s < 1200))
        loop.feed(replace(frame, voltages_v=np.where(missing, np.nan, frame.voltages_v)))
    loop.assert_true(0.03)


def test_a_gap_in_the_charge_widens_the_bars_and_they_hold():
    whole, broken = Loop().charge(), Loop().charge(0.45)
    broken.plant.step(0.1 * CAPACITY_AH, 900)  # unseen, and at another current than either side
    broken.run("charge", until_soc=0.8).assert_true(0.08, 0.03)
    assert not broken.engine.finish() + whole.engine.finish()
    assert broken.belief.soh_std.mean() > whole.belief.soh_std.mean()


def test_a_flat_curve_gets_its_first_pause_and_gives_no_figure():
    lfp = load_profile("lfp", CAPACITY_AH)
    loop = Loop(soc=0.35, kind=PlantCell.typical(lfp.ocv_v, CAPACITY_AH), profile=lfp).charge()
    assert len(loop.pauses) == 1
    assert loop.run("charge", 30).engine.state().waiting_for == "already_measured"
    assert set(loop.belief.status) == {"uninformative"}
    assert np.isnan(loop.belief.soh).all()


def test_the_wrong_profile_is_named_and_gives_no_health():
    lco = load_profile("lco")
    loop = Loop(soc=0.1, kind=PlantCell.typical(lco.ocv_v, CAPACITY_AH)).charge()
    assert np.isnan(loop.belief.soh).all()
    assert not (np.abs(loop.belief.soc - loop.plant.soc) > 2 * loop.belief.soc_std).any()
    assert any(f.kind == "settings" and "profile" in f.text for f in loop.belief.findings)


def test_nmc_on_the_lfp_profile_is_a_misfit():
    loop = Loop(profile=load_profile("lfp", CAPACITY_AH)).charge()
    assert set(loop.belief.status) == {"misfit"}
    assert np.isnan([loop.belief.soh, loop.belief.soc]).all()
    assert [f.kind for f in loop.belief.findings] == ["settings"]


def test_lfp_on_an_nmc_profile_is_recognised():
    loop = Loop(soc=0.1, kind=PlantCell.typical(load_profile("lfp").ocv_v, CAPACITY_AH)).charge()
    assert not (np.abs(loop.belief.soh - loop.plant.soh) > 2 * loop.belief.soh_std).any()
    assert [(f.kind, "Set the profile to lfp" in f.text) for f in loop.belief.findings] == [
        ("settings", True)
    ]


def test_a_collapsed_cell_is_below_range_and_the_weakest():
    loop = Loop(soh=(0.95, 0.45, 0.9, 0.92), soc=0.02).charge(0.99)
    assert loop.belief.status == ("ok", "below_range", "ok", "ok")
    assert loop.engine.state().summary.weakest_cell == 2


def test_a_collapsed_cell_is_an_outlier_after_half_a_charge():
    loop = Loop(soh=(0.95, 0.45, 0.9, 0.92), soc=0.2).charge(0.9)
    assert not loop.belief.soh[1] > 0.45 + 2 * loop.belief.soh_std[1]
    assert loop.engine.state().summary.health_outliers == (2,)


def test_a_cell_more_worn_than_any_calibrated_gets_a_wide_bar():
    loop = Loop(soh=(0.95, 0.66, 0.9, 0.92), soc=0.2).charge(0.9)
    loop.assert_true(0.15, 0.08)
    assert loop.belief.soh_std[1] > 1.5 * loop.belief.soh_std[0]
    assert loop.engine.state().summary.health_outliers == (2,)


def test_a_replaced_cell_is_noticed():
    loop = Loop().charge(0.9).run("discharge")
    loop.plant.age(np.array([0, 0, 0, -0.19]))
    loop.charge(0.9).engine.finish()
    assert loop.belief.changed_cells == (4,)
    assert abs(loop.belief.soh[3] - 1.0) < min(0.03, 2 * loop.belief.soh_std[3])


def test_a_reset_forgets_only_that_cell():
    loop = Loop().charge()
    before = loop.belief
    loop.engine.control("reset", [2])
    assert loop.belief.status == ("ok", "no_estimate", "ok", "ok")
    np.testing.assert_array_equal(loop.belief.soh, np.where(np.arange(4) == 1, np.nan, before.soh))


def test_a_deep_cycle_corrects_a_generic_profile():
    loop = Loop(soh=(0.9,), profile=load_profile("nmc811", CAPACITY_AH), c_rate=0.3).charge()
    vague_std = loop.belief.soh_std[0]
    loop.rig.empty_soc = 0.0
    loop.run("charge").run("rest", 2400).run("discharge").run("rest", 5400)
    assert loop.estimates[-1].trigger == "deep_cycle"
    assert abs(loop.belief.soh[0] - 0.9) < 2 * loop.belief.soh_std[0] < 2 * 0.6 * vague_std


def test_a_restart_keeps_health_and_checks_soc_against_the_voltage():
    loop = Loop().charge()
    before, stored = loop.belief, json.loads(json.dumps(loop.engine.snapshot(), allow_nan=False))
    loop.engine = Engine(other_cells_profile(), 4)
    loop.engine.restore(stored)
    np.testing.assert_array_equal(loop.belief.soh, before.soh)
    loop.plant.step(-0.1 * CAPACITY_AH, 10800)
    loop.plant.step(0.0, 7200)
    loop.run("rest", 120).assert_true(0.02, 0.025)


def test_a_collapsed_cell_is_not_shown_as_healthy_after_a_charge_in_which_it_is_bled():
    loop = Loop(soh=(0.95, 0.96, 0.93, 0.91), can_pause=False)
    for loss in (0.0, 0.46):
        loop.plant.age([0, loss, 0, 0])
        loop.run("rest", 4000, dt_s=60).charge().run("rest", 2000).run("discharge").run("rest", 2000)
    assert not loop.belief.soh[1] > 0.6
    for frame in loop.run("rest", 120).rig.run("charge", 900, 10.0):
        loop.feed(replace(frame, balancing=np.arange(4) == 1))
    loop.run("rest", 60).run("discharge").run("rest", 4000)
    assert not loop.belief.soh[1] > 0.6
    assert loop.engine.state().summary.weakest_cell == 2


def test_a_cell_that_is_being_bled_is_less_sure_of_its_charge():
    loop = Loop().charge().run("rest", 7200, dt_s=60)
    loop.engine.finish()
    before = loop.belief.soc_std
    for frame in loop.rig.run("rest", 600, 30.0):
        loop.feed(replace(frame, balancing=np.arange(4) == 0))
    grown = loop.belief.soc_std**2 - before**2
    # A balancer may take up to 0.02 C, which in ten minutes is a third of a point.
    assert grown[0] - grown[1:].max() == pytest.approx((0.02 / 6 / loop.plant.soh[0]) ** 2, rel=0.4)


def test_a_cold_cell_is_expected_to_have_the_resistance_that_it_has():
    warm, cold = (Loop(temperature_c=celsius).plant.resistance_ohm[0] for celsius in (25.0, 0.0))
    assert resistance_factor(np.array(0.0), 25.0) == pytest.approx(cold / warm, rel=0.3)


def test_a_cell_of_three_times_the_resistance_is_not_refused_for_want_of_a_step():
    loop = Loop(soh=(0.9,), can_pause=False)
    loop.plant.step(loop.rig.charge_a, 300)
    for frame in loop.rig.run("charge", 3000, 10.0):
        loop.feed(replace(frame, voltages_v=frame.voltages_v + 0.04 * frame.current_a))
    loop.engine.finish()
    assert abs(loop.belief.soh[0] - 0.9) < 2.5 * loop.belief.soh_std[0]


def test_an_owner_who_asks_gets_a_pause_at_once():
    loop = Loop(soc=0.15).run("rest", 120).run("charge", 120)
    assert (loop.pauses, loop.engine.state().waiting_for) == ([], "too_little_charge")
    loop.engine.control("estimate")
    assert len(loop.run("charge", 20).pauses) == 1
