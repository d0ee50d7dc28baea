import csv
import html
import io
import re
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaxtrack.estimation.types import Finding, Kind
from relaxtrack.storage.store import History
from relaxtrack.views.history_csv import history_csv
from relaxtrack.views.page.proofs import proof
from relaxtrack.views.page.record import Record, from_store
from relaxtrack.views.page.render import render_report
from relaxtrack.wire.payloads import state_payload
from tests.support.states import LEAK, NEXT_STEP, WEAK, belief, compared, evidence, pack_state
from tests.views.page.samples import DAY_S, START_S, estimate, record, with_rest


def words(page):
    return html.unescape(" ".join(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.DOTALL).split()))


def ranked(page):
    table = page[page.index("Cells, weakest first") : page.index("<h2>Trend")]
    return [int(number) for number in re.findall(r'<th scope="row">(\d+)', table)]


@pytest.mark.parametrize("cells", [1, 12, 96])
def test_the_page_is_whole_and_needs_nothing_else(cells):
    soh = np.random.default_rng(cells).uniform(0.85, 0.98, cells)
    history = [estimate(soh + 0.0001 * day, START_S - day * DAY_S) for day in range(400, 0, -1)]
    page = render_report(record(*history, with_rest(estimate(soh))))
    assert not re.search(r"<script|<link|<img|src=|href=|url\(|https?:|\bnan\b|None", page)
    assert page.count("<figure") == (6 if cells == 96 else 2)
    assert f"{100 * soh.min():.1f}" in words(page)
    assert "±2.0" in page
    assert len(page) < 150_000
    if cells > 1:
        assert ranked(page) == (np.argsort(soh) + 1).tolist()


def test_bars_stand_where_the_axis_says():
    page = render_report(record(estimate([0.84, 0.96], std=0.02 / 1.96)))
    ticks = {int(label): float(x) for x, label in re.findall(r'<text x="([\d.]+)%" y="22"[^>]*>(\d+)<', page)}
    low, high = re.search(r'class="interval" x1="([\d.]+)%" x2="([\d.]+)%"', page).groups()
    per_point = (ticks[95] - ticks[85]) / 10
    assert [85 + (float(x) - ticks[85]) / per_point for x in (low, high)] == pytest.approx([82, 86], abs=0.01)


def test_the_pause_shows_the_weakest_cell_and_how_well_it_fits():
    text = words(render_report(record(with_rest(estimate([0.95, 0.8, 0.96])), estimate([0.95, 0.8, 0.96]))))
    assert "Fit error mV 2 3.900 2.50 1.00 40 0.50" in text


def test_a_collapsed_cell_comes_first_and_an_unknown_one_last_with_no_figure():
    status = ["no_data", "ok", "below_range", "ok"]
    page = render_report(record(with_rest(estimate([np.nan, 0.95, np.nan, 0.9], status=status))))
    assert ranked(page) == [3, 4, 2, 1]
    assert "Weakest: cell 3 No figure" in words(page)
    assert "nan" not in words(page).split()


@pytest.mark.parametrize("cells", [1, 96])
def test_with_nothing_stored_it_says_so(cells):
    page = render_report(from_store("shed", History([], None, "mine", 50, cells), START_S))
    assert "Waiting for readings" in page
    assert "Health is learned as the pack is used" in page
    assert "<svg" not in page


def shown(known, summary=None, proofs=None, **more):
    state = state_payload(pack_state(known, summary, **more))
    return render_report(Record("shed", "made up", "lfp", 100, state, evidence=proofs))


def test_it_opens_on_the_findings_in_their_own_words_and_the_next_step():
    page = shown(compared(), {"weakest_cell": 2}, evidence())
    text = words(page)
    places = [text.index(each) for each in (WEAK.text, NEXT_STEP, LEAK.text, "Cells, weakest first")]
    assert places == sorted(places)
    assert "Weakest: cell 2 \u221213.0 ±2.0 points against the pack" in text
    assert "3 0.0 ±2.0 3.300 +0.40 ±0.10" in text
    assert ranked(page) == [2, 3, 1]
    assert page[: page.index("<dl")].count("<figure") == 2
    assert "<b>watch" not in page


def test_a_repair_comes_before_the_next_step_and_missing_health_is_explained_once():
    text = words(shown(replace(compared(), status=("uninformative",) * 3)))
    assert f"Next step: See to the trouble first. {NEXT_STEP}" in text
    assert text.count("No figure for") == 1
    assert f"Next step: {NEXT_STEP}" in words(shown(compared(findings=(LEAK,))))


@pytest.mark.parametrize(
    ("gaps", "doubt"),
    [([0, -0.1, 0, 0], None), ([0, -0.1, -0.09, 0], "cell 3"), ([0, -0.005, 0, 0], "3 others")],
)
def test_a_weakest_cell_that_may_not_be_is_called_so(gaps, doubt):
    text = words(shown(belief(4, soh_vs_pack=gaps, soh_vs_pack_std=0.01), {"weakest_cell": 2}))
    assert re.findall(r"; ([\w ]+) may be as low", text) == [doubt] * bool(doubt)


def test_a_rest_of_two_readings_does_not_replace_the_last_real_pause():
    real, sparse = with_rest(estimate([0.95, 0.8])), with_rest(estimate([0.95, 0.8], START_S + DAY_S))
    sparse["rest"] = {key: values[:2] for key, values in sparse["rest"].items()}
    assert "rested on 2026-01-01" in render_report(record(real, sparse))
    assert "The last pause" not in render_report(record(sparse))


def test_it_has_no_opinion_of_its_own():
    worn = belief(soh=[0.7, 0.5, 0.7], soh_std=0.1, soh_vs_pack=[0, -0.2, 0], soh_vs_pack_std=0.1)
    page = shown(worn, {"health_outliers": (2,)})
    assert "No cell stands out" in page
    assert "<article" not in page


@pytest.mark.parametrize("field", ["soc", "soh_mean", "usable_capacity_ah", "limiting_cell", "weakest_cell"])
def test_any_one_figure_of_the_summary_is_shown_alone(field):
    page = shown(belief(soc=0.5, soc_std=0.02), {field: 1})
    assert page.count("<dd>") == 1
    assert not re.search(r"\b(nan|None)\b", page)


def test_a_named_cell_of_a_long_string_is_not_folded_away():
    leak = Finding("self_discharge", "act", (200,), "It leaks.")
    page = shown(belief(252, soh_vs_pack=np.linspace(-0.02, 0.02, 252), findings=(leak,)))
    assert ranked(page)[:12] == [*range(1, 11), 200, 11]
    assert page.index('<th scope="row">200') < page.index("<details")


def test_many_findings_are_folded_and_none_is_lost():
    findings = tuple(Finding("low_capacity", "act", (n,), f"Text {n}.") for n in range(1, 21))
    page = shown(belief(30, findings=findings), proofs=evidence(30))
    assert page[: page.index("<details")].count("<h3") == 6
    assert all(finding.text in page for finding in findings)
    assert "Low capacity: cells 1, 2, 3, 4, 5, 6, 7, 8 and 12 more" in page


def test_a_picture_is_chosen_that_shows_the_difference():
    cycles = evidence(6)
    plateau = replace(cycles, pack_soc=np.where(cycles.pack_soc > 0.5, cycles.pack_soc, np.nan))
    plateau.voltages_v[cycles.pack_soc <= 0.5] = np.nan
    assert proof("low_capacity", (2,), evidence(6)).y.title == "Voltage, V"
    assert proof("low_capacity", (2,), plateau).y.title == "Voltage against the median cell, mV"
    idle = replace(evidence(6), pack_soc=np.full(300, 0.3))
    assert proof("self_discharge", (3,), idle).y.title == "Change of voltage, mV"


def test_the_picture_of_a_leak_falls_as_the_readings_do():
    chart = proof("self_discharge", (3,), evidence())
    path = dict(chart.lines)["weak "]
    first, *_, last = (100 - float(point.split()[1]) for point in path.split("L"))
    amp_hours = [chart.y.low + (chart.y.high - chart.y.low) * place / 100 for place in (first, last)]
    assert amp_hours == pytest.approx([0, -2], abs=0.05)


@given(
    kind=st.sampled_from([*get_args(Kind), "new_kind"]),
    cells=st.sampled_from([(), (2,), (1, 2, 3, 4, 6), (1, 2, 3, 4, 5, 6)]),
    unknown=st.sets(st.sampled_from(["current_a", "pack_soc", "voltages_v", "lead_ah"])),
    share=st.sampled_from([0.3, 0.99, 1]),
)
def test_every_finding_has_a_picture_whatever_is_missing(kind, cells, unknown, share):
    whole, rng = evidence(6), np.random.default_rng(0)
    arrays = {name: getattr(whole, name) for name in sorted(unknown)}
    holed = {name: np.where(rng.random(each.shape) < share, np.nan, each) for name, each in arrays.items()}
    page = shown(belief(6, findings=(Finding(kind, "act", cells, "Text."),)), proofs=replace(whole, **holed))
    assert not re.search(r"\b(nan|inf|None)\b", page)
    assert "<figure" in page or ("voltages_v" in unknown and share > 0.3)


def test_names_stay_text():
    page = render_report(record(estimate([0.9]), name="<script>alert(1)</script>"))
    assert "<script" not in page
    assert "&lt;script&gt;" in page


@pytest.mark.parametrize(
    ("name", "written"), [("=1+1", "'=1+1"), ("a;@b\t", "a_@b_"), ("shed, 2", "shed, 2")]
)
def test_history_has_a_row_for_each_cell_and_no_formulas(name, written):
    report = record(estimate([0.9, np.nan], status=["ok", "misfit"]), estimate([0.89, 0.8], -5.0), name=name)
    rows = list(csv.DictReader(io.StringIO(history_csv(report))))
    assert [(row["cell"], row["soh"], row["status"]) for row in rows] == [
        ("1", "0.9", "ok"),
        ("2", "", "misfit"),
        ("1", "0.89", "ok"),
        ("2", "0.8", "ok"),
    ]
    assert (rows[0]["pack"], rows[0]["stored_utc"], rows[2]["time_s"]) == (
        written,
        "2026-01-01 00:00:00",
        "-5.0",
    )


@given(
    soh=st.lists(
        st.lists(st.floats(0.3, 1.3) | st.just(np.nan), min_size=3, max_size=3), min_size=1, max_size=4
    ),
    step_s=st.sampled_from([0, 1e-3, 600, -DAY_S, 900 * DAY_S]),
    std=st.sampled_from([0, 0.01, 5, np.nan]),
    copies=st.sampled_from([1, 9]),
)
def test_any_pattern_of_unknown_figures_draws(soh, step_s, std, copies):
    history = [with_rest(estimate(row * copies, START_S + n * step_s, std)) for n, row in enumerate(soh)]
    assert not re.search(r"\b(nan|inf|None)\b", render_report(record(*history)))
