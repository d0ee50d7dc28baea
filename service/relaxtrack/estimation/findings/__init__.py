"""From what was measured to what an owner should know and do. Every view shows these words."""

from typing import get_args

from relaxtrack.estimation.findings.cells import cell_findings
from relaxtrack.estimation.findings.pack import next_step, pack_findings
from relaxtrack.estimation.findings.symptoms import CellSymptoms, PackSymptoms
from relaxtrack.estimation.types import Finding, Kind, Level

__all__ = ["findings", "next_step"]


def findings(pack: PackSymptoms, cells: CellSymptoms | None) -> tuple[Finding, ...]:
    """Worst first."""
    of_cells = list(cell_findings(cells)) if cells else []
    found = [*pack_findings(pack, any(finding.cells for finding in of_cells)), *of_cells]
    return tuple(sorted(found, key=lambda f: (get_args(Level).index(f.level), get_args(Kind).index(f.kind))))
