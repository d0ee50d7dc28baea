"""The rules of benchmarks.accuracy, on answers whose errors are known."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.accuracy import essl, owners, packs, physics, real_use, situations
from benchmarks.accuracy.judging import (
    DAY_S,
    Count,
    Errors,
    Outcome,
    Truth,
    confidently_wrong,
    states_shown,
    wrong_figures,
)
from benchmarks.accuracy.packs import Expected
from benchmarks.accuracy.runner import Runner, listing, sides_of_cells, thinned
from benchmarks.accuracy.table import ASIDE, DEVELOPMENT, TableRow, in_figures
from relaxtrack.estimation.types import Belief, Finding
from relaxtrack.logs.log import Log

HOURS = np.arange(100)
SOH, SOC = np.array([0.9, 0.8, 0.92]), np.full((HOURS.size, 3), 0.5)
BOTH = (DEVELOPMENT, ASIDE)


def analysis(soh_at=lambda hour: SOH, soc_at=lambda hour: SOC[hour], findings=(), std=0.005):
    stds, states = np.full(3, std), []
    for hour in HOURS:
        soh = soh_at(hour)
        compared = {"soh_vs_pack": soh - np.median(soh), "soh_vs_pack_std": stds, "findings": findings}
        belief = Belief(soc_at(hour), stds, soh, stds, stds, ("ok",) * 3, **compared)
        states.append(SimpleNamespace(time_s=3600.0 * hour, belief=belief))
    return SimpleNamespace(states=states, state=states[-1], estimates=(), faults=())


def judged(findings=(), expected=None, **answers):
    answer = analysis(findings=tuple(Finding(*finding, "") for finding in findings), **answers)
    expected = expected or Expected({("low_capacity", 2)}, {("self_discharge", 3)})
    outcome = packs.judge(answer, Truth(3600.0 * HOURS, SOC, np.zeros(1), SOH[None]), expected, [])
    return {what: in_figures([figure]) for what, figure in outcome.figures.items()}


def entries(count):
    return listing({"name": f"case{n}"} for n in range(count))


def outcome_of(runner, row):
    error = int(row["name"].removeprefix("case")) / 100
    return Outcome({"SOH": Errors.one(error, 0.02), "cases": Count(1)}, ["a note"], ["a cell"])


def test_every_third_entry_is_set_aside():
    assert [entry.name for entry in entries(7) if entry.side == ASIDE] == ["case2", "case5"]
    assert {entry.side for entry in entries(2)} == {DEVELOPMENT}
    assert list(owners.PACKS)[2::3] == ["henan-rest", "industrial-24s"]


def test_a_calibrated_set_is_split_by_its_sorted_cells(tmp_path):
    (tmp_path / "cases.csv").write_text("cell\nc\nd\na\nc\nb\n")
    assert sides_of_cells(tmp_path) == {"a": DEVELOPMENT, "b": DEVELOPMENT, "c": ASIDE, "d": DEVELOPMENT}


@pytest.mark.parametrize(
    ("seed", "sides"), [(1, BOTH), (2, (DEVELOPMENT,) * 2), (99, (DEVELOPMENT,) * 2), (100, (ASIDE,) * 2)]
)
def test_a_seed_lies_wholly_on_one_side_unless_it_is_that_of_physics(seed, sides):
    assert tuple(physics.side_of_seed(physics.seed_of(Path(f"seed{seed}")), side) for side in BOTH) == sides


def test_a_folder_that_hides_its_seed_is_refused():
    with pytest.raises(ValueError, match="seedN"):
        physics.seed_of(Path("fresh"))


def test_the_two_sides_are_pooled_apart_and_only_development_cases_are_described():
    lines = list(Runner(sides=BOTH, verbose=2).score("set", entries(6), outcome_of))
    # Errors of 0, 1, 3 and 4 points, and of 2 and 5, against a bar of 3.92.
    figures = {DEVELOPMENT: "2.55 ±3.9, 75% held, worst 4.0", ASIDE: "3.81 ±3.9, 50% held, worst 5.0"}
    assert lines[-2] == TableRow("set", "SOH", figures)
    assert lines[:-2:2] == [f"set, case{n}: SOH +{n}.0 ±3.9; a note" for n in (0, 1, 3, 4)]
    assert all(
        isinstance(line, TableRow)
        for line in Runner(sides=(ASIDE,), verbose=2).score("set", entries(6), outcome_of)
    )


def test_set_aside_cases_run_only_when_asked_for_and_never_by_their_own_name():
    def chosen(**options):
        return [entry.name for entry in Runner(**options).choose("set", entries(4))]

    assert chosen() == ["case0", "case1", "case3"]
    assert chosen(sides=BOTH, only=("case1", "case2")) == ["case1"]
    assert chosen(sides=(ASIDE,), only=("set",)) == ["case2"]


def test_thinning_keeps_both_sides_and_every_place_in_a_repeating_list():
    assert [entry.name for entry in thinned(entries(9), 3)] == ["case0", "case4", "case8"]
    chosen = Runner(sides=BOTH).choose("set", entries(9), every=3)
    assert [entry.name for entry in chosen] == ["case0", "case6", "case2"]


def test_refusals_are_counted_beside_the_error_of_the_rest():
    refused = Errors.one(np.nan)
    assert in_figures([Errors.one(-0.03, 0.01), refused]) == "3.00 ±2.0, 0% held, worst 3.0, 50.0% refused"
    assert in_figures([refused]) == "no figure"
    assert in_figures([Count(1, 2), Count(0, 0), Count(True)]) == "2 of 3"


def test_a_shared_error_leaves_health_against_the_pack_right():
    figures = judged(soh_at=lambda hour: SOH + 0.04)
    assert figures["SOH"] == "4.00 ±1.0, 0% held, worst 4.0"
    assert figures["SOH against the pack"] == "0.00 ±1.0, 100% held, worst 0.0"
    assert figures["end with no SOH"] == "0 of 1"
    assert judged(soh_at=lambda hour: SOH * np.nan)["end with no SOH"] == "1 of 1"


def test_soc_counts_from_the_end_of_day_three():
    assert judged(soc_at=lambda hour: SOC[hour] + 0.3 * (hour < 72))["SOC"].startswith("0.00")
    assert judged(soc_at=lambda hour: SOC[hour] * (np.nan if hour > 92 else 1))["SOC"].endswith(
        "25.0% refused"
    )


def test_true_soc_follows_the_charge_between_its_hourly_rows():
    # 10 Ah flows in the first half hour and 5 Ah in the second, while a leak takes 2 points.
    log = Log(np.array([0.0, 1800, 3600]), np.array([20.0, 20, 0]), np.full((3, 1), 3.3))
    soc = packs.soc_at_rows(log, np.array([0.0, 3600]), np.array([[0.5], [0.63]]), np.array([100.0]))
    assert soc[:, 0] == pytest.approx([0.5, 0.59, 0.63])


@pytest.mark.parametrize(
    ("findings", "found", "false_act", "false"),
    [
        ([("low_capacity", "info", (2,))], 0, 0, 0),
        ([("low_capacity", "watch", (2,)), ("self_discharge", "act", (3,))], 1, 0, 0),
        ([("imbalance", "watch", (2,))], 0, 0, 1),
        ([("low_capacity", "act", (1, 2))], 1, 1, 1),
        ([("capacity_dropped", "act", (2,))], 0, 1, 1),
        ([("settings", "act", ())], 0, 1, 1),
    ],
)
def test_only_watch_and_act_name_a_cell_and_the_cause_must_be_right(findings, found, false_act, false):
    figures = judged(findings)
    assert figures["weak cells and step losses named"] == f"{found} of 1"
    assert figures["end with a false act"] == f"{false_act} of 1"
    assert figures["end with a false watch or act"] == f"{false} of 1"


def test_in_physics_a_loss_is_due_beyond_six_points_and_a_step_may_be_called_weak():
    planted = {("low_capacity", 1), ("capacity_dropped", 2), ("high_resistance", 3)}
    expected = physics.expected_of(planted, np.array([0.841, 0.839, 0.9, 0.9, 0.9]), active_balancer=False)
    assert expected.optional == {("low_capacity", 1)}
    figures = judged([("low_capacity", "act", (1, 2))], expected)
    assert figures["weak cells and step losses named"] == "1 of 1"
    assert (figures["joints named"], figures["end with a false act"]) == ("0 of 1", "0 of 1")


@pytest.mark.parametrize(("late_h", "std", "wrong"), [(5, 0.005, False), (7, 0.005, True), (50, 0.07, False)])
def test_a_real_change_is_excused_for_five_hours(late_h, std, wrong):
    truth = SOH - np.outer(HOURS >= 10, [0, 0.2, 0])
    answer = analysis(lambda hour: truth[max(hour - late_h, 0)], std=std)
    assert bool(confidently_wrong(answer, 3600.0 * HOURS, SOC, truth)) == wrong


@pytest.mark.parametrize(("late_h", "grace_s", "times"), [(25, DAY_S, 0), (27, DAY_S, 2), (3, None, 3)])
def test_the_grace_may_be_a_day_or_nothing(late_h, grace_s, times):
    soh = SOH - np.outer(HOURS >= 10, [0, 0.2, 0])
    shown = states_shown(analysis(lambda hour: soh[max(hour - late_h, 0)]))
    found = wrong_figures(shown, Truth(3600.0 * HOURS, SOC, 3600.0 * HOURS, soh), grace_s)
    assert found[0].startswith(f"WRONG soh {times} times") if times else not found


def test_swapped_cells_have_each_others_health_until_day_five():
    truth = situations.with_swap(Truth(np.zeros(1), SOC, np.zeros(1), np.array([[0.9] * 5 + [0.8]])))
    assert truth.at("soh", np.array([4, 5]) * DAY_S)[:, [2, 5]].tolist() == [[0.8, 0.9], [0.9, 0.8]]


@pytest.mark.parametrize(
    ("name", "planted", "findings", "right"),
    [
        ("control-lfp", set(), [("current_sensor", "watch", (), "")], False),
        ("heater-lfp", set(), [("current_sensor", "watch", (), "")], True),
        ("heater-lfp", set(), [("imbalance", "watch", (1,), "")], False),
        ("long-cable-lfp16", set(), [("high_resistance", "watch", (9,), "Check its joint.")], False),
        ("long-cable-lfp16", set(), [("high_resistance", "watch", (9,), "A joint, or a cable.")], True),
        ("never-full-lfp", {("low_capacity", 3)}, [], True),
        ("sorted-rows-nmc", {("low_capacity", 3)}, [], False),
    ],
)
def test_each_situation_has_its_own_right_answer(name, planted, findings, right):
    findings = [Finding(*finding) for finding in findings]
    assert situations.told_right(name, situations.expected_of(name, planted, findings), findings) == right


def test_a_worn_cell_is_held_against_its_latest_run_once_it_stays_under_65_percent():
    summaries = [SimpleNamespace(measured_capacity_ah=1.3)] * 4 + [SimpleNamespace()]
    states = [SimpleNamespace(time_s=10.0 * n + 5, summary=summary) for n, summary in enumerate(summaries)]
    worn = real_use.once_worn(states, 10.0 * np.arange(5), np.array([0.7, 0.6, 0.66, 0.64, 0.5]))
    assert [(state.time_s, soh) for state, soh in worn] == [(35, 0.64), (45, 0.5)]
    assert in_figures([real_use.measured_errors(worn, 2.0)]) == "1.00, worst 1.0, 50.0% refused"


def test_charges_are_lined_up_at_full_from_where_the_weakest_is_at_five_percent():
    def charge(capacity_ah):
        held_ah = np.arange(capacity_ah + 1.0)
        return Log(3600 * held_ah, np.ones(held_ah.size), held_ah[:, None], np.full((held_ah.size, 1), 25.0))

    string = essl.in_series([charge(90), charge(80)])
    assert string.voltages_v[[0, -1]].tolist() == [[14, 4], [90, 80]]
