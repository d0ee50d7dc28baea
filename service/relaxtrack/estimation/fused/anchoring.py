"""Places a long track from the point whose charge is best tied to the rest, and counts on from there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relaxtrack.estimation.fused.candidates import Candidate
from relaxtrack.estimation.fused.error_model import Track
from relaxtrack.estimation.fused.placement import LOOSE_STD, Placement, condense, place
from relaxtrack.estimation.types import Bools

ANCHOR_STD = 0.015


def place_latest(
    candidates: Sequence[Candidate], tried: Bools | None, track: Track, charge_now: float, latest: int
) -> tuple[Placement, tuple[float, float]]:
    """The placement as of the latest point, and the SOC there and SOH at which to draw the curve."""
    covariance = track.charge_covariance
    apart_var = np.maximum(covariance.diagonal()[:, None] + covariance.diagonal() - 2 * covariance, 0.0)

    def at(anchor: int) -> tuple[Placement, Track]:
        about = covariance - covariance[anchor] - covariance[:, anchor, None] + covariance[anchor, anchor]
        near = condense(replace(track, charge=track.charge - track.charge[anchor], charge_covariance=about))
        return place(candidates, near, tried), near

    tied = apart_var[: latest + 1] < LOOSE_STD**2
    spans = np.where(tied, track.charge, -np.inf).max(axis=1) - np.where(tied, track.charge, np.inf).min(
        axis=1
    )
    looseness = np.where(
        spans >= 0.9 * spans.max(), (apart_var[: latest + 1] * tied).sum(axis=1) / tied.sum(axis=1), np.inf
    )
    anchor = int(np.flatnonzero(looseness <= max(ANCHOR_STD**2, 2 * looseness.min()))[-1])
    placed, near = at(anchor)
    middle, ahead = float(near.charge.mean()), charge_now - track.charge[anchor]
    # A vague SOH swings from fit to fit, and would take the curve with it.
    soh = placed.soh if placed.informative else min(max(placed.soh, 0.8), max(1.0, 1.1 * np.ptp(near.charge)))
    frame = placed.after(middle)[0] + (ahead - middle) / soh, soh

    soc, spread = placed.after(ahead)
    spread[0, 0] += apart_var[anchor, latest] / placed.soh**2
    if apart_var[anchor, latest] > (2 * ANCHOR_STD) ** 2:  # as after a gap: the readings since may say more
        direct_soc, direct = at(latest)[0].after(charge_now - track.charge[latest])
        if direct[0, 0] < spread[0, 0] or (soc - direct_soc) ** 2 > 4 * direct[0, 0]:
            soc, spread = direct_soc, np.diag([direct[0, 0], spread[1, 1]])
    return replace(placed, soc=soc, covariance=spread), frame
