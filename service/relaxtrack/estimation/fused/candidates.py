"""The accounts of what the cells may be. The profile is the likeliest, and not the only one."""

from dataclasses import dataclass, replace
from functools import lru_cache

from relaxtrack.estimation.findings.symptoms import UNLIKE
from relaxtrack.estimation.fused.generic import blurred, generic, lfp, spinel
from relaxtrack.estimation.fused.model import CellModel

UNLIKE_CALIBRATION = 0.02  # the chance that cells are unlike those that their profile was made from
UNLIKE_TYPE, UNLIKE_AGEING = 0.5, 0.15  # and by how much, in CellModel's terms
OTHER_FAMILY = 0.02  # the chance that they are not of the chemistry that was named
MISTAKEN_LFP = 0.001
# By its weight, a candidate is tried again: on the learned curve, in the next fit, and for each cell.
HOPELESS, UNLIKELY, LIKELY = 1e-6, 0.005, 0.01
PASSED_OVER = 0.007  # the most weight of one that there was no call to try: it stays in the running
SPINEL, LFP = "manganese spinel", "lfp"


@dataclass(frozen=True, slots=True)
class Candidate:
    """One account of what the cells are."""

    model: CellModel
    chance: float
    name: str = ""  # of its chemistry, where that is not the one that the owner named


@lru_cache(maxsize=32)
def candidates_for(
    model: CellModel, families: tuple[tuple[str, CellModel], ...] = ()
) -> tuple[Candidate, ...]:
    """With `families`, the owner has named no chemistry. Packs of one type share the result."""
    if families:
        named = [Candidate(generic(family), 1.0, name) for name, family in families]
        return (*named, Candidate(spinel(model), 1.0, SPINEL))
    others = [] if model.flat else [Candidate(lfp(model), MISTAKEN_LFP, LFP)]
    if model.unseen_type >= 1:
        others += [] if model.flat else [Candidate(spinel(model), OTHER_FAMILY, SPINEL)]
        return (Candidate(generic(model), 1.0), *others)
    unlike = replace(
        model if model.flat else blurred(model),
        unseen_type=max(model.unseen_type, UNLIKE_TYPE),
        unseen_ageing=max(model.unseen_ageing, UNLIKE_AGEING),
        soc_spread=1.0,
        soh_spread=1.0,
    )
    return (Candidate(model, 1.0), Candidate(unlike, UNLIKE_CALIBRATION, UNLIKE), *others)
