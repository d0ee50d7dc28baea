import numpy as np
import pytest

from relaxtrack.estimation.fused.health import REPEATED_SHARE, Health
from relaxtrack.estimation.fused.ledger import Ledger
from relaxtrack.estimation.fused.verdict import Verdict


def after(*estimates, health=None):
    health = health or Health.unknown(1)
    for soh, std in estimates:
        health = health.aged(cycles=0.5, days=1).with_charge(np.array([soh]), np.array([std]))
    return health


def test_one_bias_repeated_is_not_fresh_evidence():
    health = after(*[(0.85, 0.02)] * 200)
    assert health.soh[0] == pytest.approx(0.85)
    assert REPEATED_SHARE * 0.02 <= health.soh_std[0] < 0.02


def test_many_vague_estimates_do_not_drown_a_sharp_one():
    health = after((0.90, 0.005), *[(0.84, 0.05)] * 30)
    assert health.soh[0] == pytest.approx(0.90, abs=0.002)


def test_it_follows_a_fading_cell():
    health = after(*[(soh, 0.015) for soh in np.linspace(1.0, 0.8, 400)])
    assert health.soh[0] == pytest.approx(0.8, abs=0.005)


def test_a_refusal_leaves_the_history_alone():
    assert after((0.9, 0.01), (np.nan, np.nan)).soh[0] == 0.9


def test_a_figure_withdrawn_by_its_own_charge_is_no_longer_ok():
    ledger, vague = Ledger(1), np.array([0.1])
    ledger.enter(Verdict(np.array([0.25]), vague, np.array([1.0]), vague, ("ok",)))
    ledger.enter(Verdict.refusal(1, "uninformative"))
    assert (ledger.status, np.isnan(ledger.soh[0])) == (("uninformative",), True)


def test_a_jump_starts_the_history_again():
    health = after(*[(0.78, 0.01)] * 10)
    assert health.jumped(np.array([0.99]), np.array([0.01]))[0]
    assert after((0.99, 0.01), health=health).soh[0] == 0.99


def test_a_deep_cycle_corrects_the_charges_after_it():
    measured = after(*[(0.84, 0.04)] * 5).with_capacity(np.array([0.90]), np.array([0.008]))
    soh, std = measured.corrected(np.array([0.83]), np.array([0.04]))
    assert soh[0] == pytest.approx(0.89, abs=0.02)
    assert std[0] < 0.03
    assert after(*[(0.84, 0.04)] * 300, health=measured).soh[0] > 0.875
