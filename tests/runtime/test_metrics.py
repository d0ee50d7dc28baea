"""The series of a state, as Prometheus' own parser reads them."""

from collections import defaultdict
from dataclasses import replace

from prometheus_client.parser import text_string_to_metric_families

from tests.support.states import LEAK, NEXT_STEP, WEAK, belief, compared, exposition, pack_state


def scrape(state):
    found = defaultdict(list)
    for family in text_string_to_metric_families(exposition(state)):
        for sample in family.samples:
            del sample.labels["pack"]
            found[sample.name.removeprefix("relaxtrack_")].append((*sample.labels.values(), sample.value))
    return found


def test_findings_and_the_comparison_are_exported_where_health_is_unknown():
    found = scrape(pack_state(compared(), {"weakest_cell": 2}))
    assert found["cell_soh_vs_pack"] == [("1", 0.01), ("2", -0.13), ("3", 0.0)]
    assert found["pack_weakest_cell_soh_vs_pack"] == [(-0.13,)]
    assert found["pack_self_discharge_per_day_max"] == [(0.004,)]
    assert found["pack_findings"] == [("act", 1), ("watch", 1), ("info", 0)]
    assert found["pack_finding"] == [("low_capacity", "act", "2", 1), ("self_discharge", "watch", "3", 1)]
    assert [row[3] for row in found["pack_finding_info"]] == [WEAK.text, LEAK.text]
    assert found["pack_next_step_info"] == [(f"See to the trouble first. {NEXT_STEP}", 1)]
    assert scrape(pack_state(belief(next_step=NEXT_STEP)))["pack_next_step_info"] == [(NEXT_STEP, 1)]
    assert "cell_soh" not in found


def test_two_findings_alike_are_one_series():
    found = scrape(pack_state(belief(findings=(WEAK, replace(WEAK, text="More.")))))
    assert len(found["pack_finding"]) == 1
    assert found["pack_finding_info"][0][3] == f"{WEAK.text} More."
    assert "pack_self_discharge_per_day_max" not in found
