"""Whether the charge in progress has reached a moment worth pausing at."""

import math

import numpy as np

from relaxtrack.estimation.fused.blocks import Block
from relaxtrack.estimation.fused.model import USUAL_SOH, CellModel
from relaxtrack.estimation.fused.planning import LATEST_PAUSE_SOC, MIN_RUN_SOC, plan_pauses
from relaxtrack.estimation.types import OK, Floats, GaugeSettings


class PauseTiming:
    def __init__(self, model: CellModel, settings: GaugeSettings) -> None:
        self._model, self._settings = model, settings
        self.plan: tuple[float, ...] | None = None
        self._middle_soc = self._middle_v = math.nan

    def follow(self, soc: Floats, block: Block) -> None:
        self._middle_soc = _middle(soc)
        if block.readings:
            self._middle_v = _middle(block.voltages_v)

    def make_plan(self, charged: float, c_rate: float) -> None:
        if not math.isnan(self._middle_soc):
            start_soc = max(round((self._middle_soc - charged / USUAL_SOH) * 20) / 20, 0.05)
            c_rate = 1.5 ** round(math.log(min(max(c_rate, 0.03), 3.0), 1.5))
            self.plan = plan_pauses(self._model, start_soc, c_rate, self._settings.rest_s)

    def why_not(self, rests_taken: int, charged_since_rest: float, hopeless: bool) -> str:
        """OK if now suits a pause."""
        trigger_v, plan = self._settings.trigger_v, self.plan
        if rests_taken >= (1 if trigger_v is not None or not plan else len(plan)):
            return "already_measured"
        if trigger_v is not None and not self._middle_v >= trigger_v:
            return "below_trigger"
        if plan is None or charged_since_rest < MIN_RUN_SOC * USUAL_SOH:
            return "too_little_charge"
        if hopeless:
            return "misfit"
        if trigger_v is not None:
            return OK
        if not plan:
            return "pause_cannot_help"
        if not self._middle_soc >= plan[rests_taken]:
            return "before_window"
        return OK if self._middle_soc <= LATEST_PAUSE_SOC else "past_window"


def _middle(values: Floats) -> float:
    """The median of what is known: pausing for it suits the most cells."""
    known = np.sort(values[~np.isnan(values)])
    return float(known[len(known) // 2]) if len(known) else math.nan
