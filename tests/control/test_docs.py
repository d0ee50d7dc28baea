"""The docs' diagrams and fault table are drawn from the code. Run this file to print them afresh."""

from pathlib import Path

import pytest

from relaxtrack.control import cells, pause, resume
from relaxtrack.control.faults import FAULTS

DOCS = Path(__file__).parents[2] / "docs"


def diagram(machine):
    arrows = [
        f"    {phase} --> {to}: {signal}"
        for (phase, signal), to in machine.TRANSITIONS.items()
        if to != phase
    ]
    return "\n".join(["```mermaid", "stateDiagram-v2", f"    [*] --> {machine.PHASES[0]}", *arrows, "```"])


def fault_table():
    rows = ["| fault | meaning, and what to do | effect |", "|---|---|---|"]
    rows += [f"| `{name}` | {rule.meaning} {rule.advice} | {rule.effect} |" for name, rule in FAULTS.items()]
    return "\n".join(rows) + "\n\n"


DRAWN = [
    *(("machines.md", diagram(machine)) for machine in (cells, pause, resume)),
    ("faults.md", fault_table()),
]


@pytest.mark.parametrize(("page", "text"), DRAWN, ids=["cells", "pause", "resume", "faults"])
def test_the_docs_match_the_tables(page, text):
    assert text in (DOCS / page).read_text(encoding="utf-8"), f"paste from `python {__file__}`"


@pytest.mark.parametrize("machine", [cells, pause])
def test_every_phase_can_be_entered_and_left(machine):
    assert {phase for phase, _ in machine.TRANSITIONS} == set(machine.PHASES)
    assert set(machine.TRANSITIONS.values()) == set(machine.PHASES)


def test_a_barred_resume_is_never_sent():
    assert {to for (phase, _), to in resume.TRANSITIONS.items() if phase == "barred"} == {"barred"}
    assert ("barred", "send") not in resume.TRANSITIONS


def test_a_pause_that_went_out_can_only_be_left_through_resume():
    exits = {
        (signal, to)
        for (phase, signal), to in pause.TRANSITIONS.items()
        if phase in pause.HOLDING and to not in (*pause.HOLDING, "resume")
    }
    assert exits == set()


if __name__ == "__main__":
    print("\n\n".join(text for _, text in DRAWN))
