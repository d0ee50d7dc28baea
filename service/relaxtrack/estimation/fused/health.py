"""Each cell's SOH across charges.

An estimate's error is mostly the model's, and comes back at every charge. So that part is carried along
beside the mean and never averaged away; only a deep cycle, which measures capacity, can remove it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from relaxtrack.estimation.arrays import clip, fill
from relaxtrack.estimation.types import Bools, Floats, from_json, to_json

REPEATED_SHARE = 0.85  # of an estimate's standard deviation
DRIFT_PER_CYCLE = 0.002  # random walk of SOH, per root of equivalent full cycles
DRIFT_PER_DAY = 0.0005
JUMP_STDS, MIN_JUMP = 3.0, 0.04
LEAST_LEFT = 0.5  # a correction holds for the charges that it was learned on; others differ
CORRECTION_REACH = 0.15  # in SOH: by then the cell has changed, and the correction is forgotten


@dataclass(frozen=True, slots=True)
class Health:
    """NaN where a cell has no history."""

    soh: Floats
    random_var: Floats
    repeated_std: Floats
    partial_soh: Floats  # a running mean of uncorrected estimates from partial charges
    partial_std: Floats
    correction: Floats  # what a deep cycle found that such estimates need
    left: Floats  # the share of their error that remains after it
    corrected_at_soh: Floats

    @classmethod
    def unknown(cls, cells: int) -> "Health":
        return cls(*np.full((len(fields(cls)), cells), np.nan))

    @property
    def soh_std(self) -> Floats:
        return np.sqrt(self.random_var + self.repeated_std**2)

    def aged(self, cycles: float, days: float) -> "Health":
        return replace(
            self, random_var=self.random_var + DRIFT_PER_CYCLE**2 * cycles + DRIFT_PER_DAY**2 * days
        )

    def corrected(self, soh: Floats, soh_std: Floats) -> tuple[Floats, Floats]:
        """An estimate from one charge, after what deep cycles have taught."""
        kept = fill(np.maximum(1 - np.abs(self.soh - self.corrected_at_soh) / CORRECTION_REACH, 0.0))
        # A fuller charge than those has less of their bias.
        kept *= fill(np.minimum(soh_std / self.partial_std, 1.0))
        return soh + kept * fill(self.correction), soh_std * (1 - kept * fill(1 - self.left))

    def jumped(self, soh: Floats, soh_std: Floats) -> Bools:
        """Cells whose estimate cannot be of the cell in the history: replaced, or suddenly failing."""
        return np.abs(soh - self.soh) > np.maximum(JUMP_STDS * np.hypot(soh_std, self.soh_std), MIN_JUMP)

    def with_charge(self, soh: Floats, soh_std: Floats) -> "Health":
        """Add one charge's uncorrected estimate. NaN leaves a cell as it is."""
        health = self.forgetting(self.jumped(*self.corrected(soh, soh_std)))
        blended = health._blend(*health.corrected(soh, soh_std))
        # Remember the usual partial charge, not the rare full one.
        usual = ~np.isnan(soh) & ~(soh_std < 0.7 * health.partial_std)
        return replace(
            blended,
            partial_soh=np.where(usual, soh + fill(health.partial_soh - soh) / 2, health.partial_soh),
            partial_std=np.where(usual, soh_std, np.where(np.isnan(soh), 1.0, 0.9) * health.partial_std),
        )

    def with_capacity(self, soh: Floats, soh_std: Floats) -> "Health":
        """Add a deep cycle's measurement, and learn from it how wrong the partial charges are."""
        bias_var = (REPEATED_SHARE * self.partial_std) ** 2
        gain = bias_var / (bias_var + soh_std**2 + self.random_var)
        health = self.forgetting(self.jumped(soh, soh_std))
        learned = (soh_std < 0.7 * self.partial_std) & ~np.isnan(health.soh)
        return replace(
            health._blend(soh, soh_std),
            correction=np.where(learned, gain * (soh - self.partial_soh), health.correction),
            left=np.where(
                learned, np.maximum(np.sqrt(1 - gain * REPEATED_SHARE**2), LEAST_LEFT), health.left
            ),
            corrected_at_soh=np.where(learned, soh, health.corrected_at_soh),
        )

    def forgetting(self, cells: Bools) -> "Health":
        return Health(*(np.where(cells, np.nan, getattr(self, field.name)) for field in fields(self)))

    def _blend(self, soh: Floats, soh_std: Floats) -> "Health":
        """The weighted mean with the least variance, if the repeated errors are one and the same."""
        repeated, random_var = REPEATED_SHARE * soh_std, (1 - REPEATED_SHARE**2) * soh_std**2
        apart = self.repeated_std - repeated
        gain = (self.random_var + self.repeated_std * apart) / (self.random_var + random_var + apart**2)
        gain = np.where(np.isnan(soh), 0.0, np.where(np.isnan(self.soh), 1.0, clip(gain, 0.0, 1.0)))

        def mix(old: Floats, new: Floats, power: int = 1) -> Floats:
            both = (1 - gain) ** power * old + gain**power * new
            return np.where(gain == 0, old, np.where(gain == 1, new, both))

        return replace(
            self,
            soh=mix(self.soh, soh),
            random_var=mix(self.random_var, random_var, 2),
            repeated_std=mix(self.repeated_std, repeated),
        )

    def to_dict(self) -> dict[str, Any]:
        return {field.name: to_json(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], cells: int) -> "Health":
        return cls(*(from_json(stored[field.name], (cells,)) for field in fields(cls)))
