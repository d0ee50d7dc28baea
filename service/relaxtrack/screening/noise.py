"""The one measure of a monitor's voltage noise and resolution."""

import math

import numpy as np

from relaxtrack.estimation.types import Floats
from relaxtrack.screening.arrays import PEERS

FIRST_NOISE_V = 0.0025  # until some is seen: a poor monitor's, so that nothing true is withheld meanwhile
FIRST_RESOLUTION_V = 0.001  # what most monitors report
RESOLUTIONS_V = (1e-6, 0.02)  # a finer change is rounding; no monitor is coarser
CHANGES_TO_COARSEN = 8  # frames that change by no less, before a coarser resolution is believed
LEAST_NOISE_V = 2e-5  # a good cycler's
MEMORY = 50  # measurements
CLIP_STDS = 4.0  # a spike counts for no more than this
LOOKS, DUTY = 3, 24  # once learned, so many frames in so many are looked at: this is the hot path

_sum = np.add.reduce


class ReadingNoise:
    """Learned from second differences, which a trend does not reach, less what all cells share."""

    def __init__(self) -> None:
        self.noise_v = FIRST_NOISE_V  # one standard deviation, rounding included
        self.resolution_v = FIRST_RESOLUTION_V
        self._variance = FIRST_NOISE_V**2
        self._measured = self._frames = self._changes = 0
        self._least_v = math.inf
        self._last_v: Floats | None = None
        self._change_v: Floats | None = None

    def wants(self) -> bool:
        """Call it once for every frame: whether this one is to be observed."""
        self._frames += 1
        if self._frames % DUTY < LOOKS or self._measured < MEMORY:
            return True
        self._last_v = self._change_v = None
        return False

    def skip(self, most: int) -> int:
        """As `wants` for the frames that it would refuse next, up to so many. Returns how many they are."""
        place = (self._frames + 1) % DUTY
        if place < LOOKS or self._measured < MEMORY:
            return 0
        skipped = min(DUTY - place, most)
        self._frames += skipped
        self._last_v = self._change_v = None
        return skipped

    def observe(self, voltages_v: Floats, steady: bool) -> None:
        """NaN for cells with no reading. Across a step in current only the resolution can be told."""
        last_v, self._last_v = self._last_v, voltages_v.copy()
        if last_v is None:
            return
        change_v = voltages_v - last_v
        change_size_v = np.abs(change_v)
        if steady and self._change_v is not None:
            bend_v = change_v - self._change_v
            self._learn_variance(bend_v)
            change_size_v = np.concatenate((change_size_v, np.abs(bend_v)))  # tiny, on a smooth curve
        self._learn_resolution(change_size_v)
        self._change_v = change_v if steady else None
        self.noise_v = max(math.sqrt(self._variance), self.resolution_v / math.sqrt(12), LEAST_NOISE_V)

    def _learn_resolution(self, size_v: Floats) -> None:
        size_v = size_v[size_v > RESOLUTIONS_V[0]]
        if not size_v.size:
            return
        self._changes += 1
        self._least_v = min(self._least_v, round(size_v.item(size_v.argmin()), 6))
        if self._least_v <= self.resolution_v or (
            self._changes >= CHANGES_TO_COARSEN and self._least_v <= RESOLUTIONS_V[1]
        ):
            self.resolution_v = self._least_v

    def _learn_variance(self, bend_v: Floats) -> None:
        bend_v = bend_v[np.isfinite(bend_v)]
        freedom = bend_v.size
        if freedom >= PEERS:
            bend_v, freedom = bend_v - _sum(bend_v) / freedom, freedom - 1
        if not freedom:
            return
        # A second difference of white noise has six times its variance.
        most = max(6 * (CLIP_STDS * self.noise_v) ** 2, (2 * self.resolution_v) ** 2)
        variance = float(_sum(np.minimum(bend_v * bend_v, most))) / (6 * freedom)
        self._measured += 1
        # The first guess counts as one measurement, and fades faster than an average would let it.
        self._variance += (variance - self._variance) * max(2 / (self._measured + 3), 1 / MEMORY)
