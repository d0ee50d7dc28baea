"""What must hold of the model and its fit, whatever the pack."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from relaxtrack.control.engine import Engine
from relaxtrack.control.settings import EngineSettings
from relaxtrack.estimation.fused.cell_estimates import PackFigures
from relaxtrack.estimation.fused.cell_types import Candidate, calibrated_type, general_type
from relaxtrack.estimation.fused.count import Count
from relaxtrack.estimation.fused.discrepancy import Sensors
from relaxtrack.estimation.fused.model import Channel, voltage
from relaxtrack.estimation.fused.observations.inputs import Meter
from relaxtrack.estimation.fused.pack_fit import PackSetting, fit_pack
from relaxtrack.estimation.fused.pack_solver import NO_CELLS
from relaxtrack.estimation.types import GaugeSettings
from relaxtrack.lab.simulation.life import Scenario, live
from relaxtrack.logs.analyze import analyze, run_engine
from relaxtrack.logs.log import Log
from relaxtrack.storage.profiles import load_profile
from tests.support.cells import other_cells_profile

PROFILE = load_profile("nmc811", 100)
ONE_FIT = EngineSettings(GaugeSettings(final_only=True), can_pause=False)


@cache
def cycles(days=0.8, depth=0.7, *troubles):
    use = {"use": "cycles", "depth": depth, "days": days, "period_s": 60, "troubles": troubles}
    return live(Scenario(chemistry="nmc", cells=5, capacity_ah=100, seed=4, **use))


def fitted(log, settings=ONE_FIT):
    return analyze(log, PROFILE, settings).state


@pytest.mark.parametrize("name", ["lfp", "nca", "calibrated"])
def test_the_derivatives_are_those_of_the_voltage(name):
    kind = calibrated_type(other_cells_profile().model) if name == "calibrated" else general_type(name)
    random, points = np.random.default_rng(0), 200
    curves = tuple(curve(random.normal(size=curve.modes)) for curve in kind.electrodes)
    channels = random.normal(0.0, 0.01, (1, len(Channel), points))
    channels[0, Channel.SOH] = soh = random.uniform(0.6, 0.99, points)
    channels[0, Channel.DEPTH] = soh * random.uniform(0.05, 0.95, points)
    c_rate, load = random.uniform(-1, 1, (2, points))
    partials = voltage(kind, curves, channels, c_rate, load).partials[0]
    for channel in Channel:
        step = 1e-7 * (np.arange(len(Channel)) == channel)[:, None]
        above, below = (
            voltage(kind, curves, channels + each, c_rate, load).volts[0] for each in (step, -step)
        )
        np.testing.assert_allclose(partials[channel], (above - below) / 2e-7, rtol=0.02, atol=0.01)


def test_bars_cover_draws_from_the_models_own_prior():
    engine = Engine(PROFILE, 5, ONE_FIT)
    run_engine(engine, cycles()[0])
    points, kind = engine._gauge.state.memory.points()[::3], general_type("nmc811")
    count = Count.prior(Meter(least_a=0.0, step_a=0.0), 100.0, 0.0)
    setting = PackSetting([Candidate(kind, 1.0, True)], Sensors(), count, kind.soh_prior)
    best, random, scores = fit_pack(points, setting).best, np.random.default_rng(1), []
    model, prior = best.account.model, best.account.usual
    for _ in range(30):
        shared = random.normal(prior.mean, prior.std)
        shared[1] = soh = random.normal(*kind.soh_prior[0, 1:])
        shared[0] = best.weights("depth").item() * soh / best.sketch.soh  # the log must fit into the cell
        read_v = model.voltage(shared, NO_CELLS).volts.T + random.normal(0.0, 0.0005, (len(points), 1))
        found = PackFigures.of(fit_pack(replace(points, voltages_v=read_v), setting))
        scores.append([(found.soh - soh) / found.soh_std, (found.soc - 1 + shared[0] / soh) / found.soc_std])
    assert ((np.abs(scores) < 1.96).mean(axis=0) >= 0.9).all()
    assert (np.std(scores, axis=0) > 0.3).all()  # and not by being endless


def test_the_order_of_the_cells_changes_nothing():
    log, order = cycles(0.8, 0.7, "weak:2=0.12", "joint:4=2")[0], [3, 0, 4, 1, 2]
    plain = fitted(log).belief
    mixed = fitted(Log(log.time_s, log.current_a, log.voltages_v[:, order], log.temperatures_c)).belief
    for name in ("soc", "soc_std", "soh", "soh_std", "soh_vs_pack", "soh_vs_pack_std"):
        np.testing.assert_allclose(getattr(mixed, name), getattr(plain, name)[order], atol=1e-3)


def test_earlier_fits_change_nothing():
    log = cycles(0.8, 0.7, "weak:2=0.12", "joint:4=2")[0]
    once, often = (fitted(log, each).belief for each in (ONE_FIT, EngineSettings(can_pause=False)))
    np.testing.assert_allclose(often.soh, once.soh, atol=0.005)
    np.testing.assert_allclose(often.soh_vs_pack, once.soh_vs_pack, atol=0.005)


def test_more_of_the_same_use_neither_widens_a_bar_nor_withdraws_a_figure():
    beliefs = [fitted(cycles(days)[0]).belief for days in (0.8, 2.4, 7.2)]
    for name in ("soh_std", "soh_vs_pack_std"):
        stds = np.array([np.median(getattr(belief, name)) for belief in beliefs])
        assert (stds[1:] < 1.1 * stds[:-1]).all()


def test_a_next_step_that_is_followed_gives_about_the_bar_that_it_promised():
    promised = int(re.search(r"about ±(\d+)", fitted(cycles(0.8, 0.3)[0]).belief.next_step)[1])
    assert 196 * np.median(fitted(cycles(0.8, 1.0)[0]).belief.soh_std) == pytest.approx(promised, rel=0.4)


def test_a_declared_cable_is_no_loose_joint():
    log = cycles(0.8, 0.7, "weak:2=0.12", "joint:4=2")[0]
    declared = replace(ONE_FIT, gauge=replace(ONE_FIT.gauge, cables=((4, 5),)))
    assert {finding.kind for finding in fitted(log).belief.findings} == {"low_capacity", "high_resistance"}
    assert {finding.kind for finding in fitted(log, declared).belief.findings} == {"low_capacity"}


def test_the_measured_capacity_is_the_plain_count():
    log, _ = live(Scenario(chemistry="nmc", cells=3, capacity_ah=100, use="capacity_test", period_s=30))
    counted_ah = np.cumsum(log.current_a * np.diff(log.time_s, prepend=log.time_s[0])) / 3600
    summary = fitted(log).summary
    assert summary.measured_capacity_ah == pytest.approx(np.ptp(counted_ah), rel=0.01)
    assert summary.measured_at_s == pytest.approx(log.time_s[counted_ah.argmin()], abs=300)
    assert fitted(cycles(0.8, 0.3)[0]).summary.measured_capacity_ah is None


def test_auto_does_not_take_full_lfp_at_rest_for_a_low_cell_of_another_chemistry():
    time_s = np.arange(0.0, 900.0, 10.0)
    log = Log(time_s, np.zeros(len(time_s)), np.full((len(time_s), 1), 3.55))
    belief = analyze(log, load_profile("auto", 100)).state.belief
    assert all(abs(belief.soc[0] - soc) < 2.5 * belief.soc_std[0] for soc in (0.2, 1.0))
