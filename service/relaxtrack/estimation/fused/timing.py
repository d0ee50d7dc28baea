"""Whether the charge in progress has reached a moment worth pausing at."""

import math

import numpy as np

from relaxtrack.estimation.fused.model import USUAL_SOH, CellModel
from relaxtrack.estimation.fused.planning import LATEST_PAUSE_SOC, MIN_RUN_SOC, plan_pauses
from relaxtrack.estimation.types import OK, GaugeSettings

DISTANT_SOC = 0.08  # the middle SOC moves by 0.02 with each point, and by a few times that with an early fit


class PauseTiming:
    """For one charge."""

    def __init__(self, settings: GaugeSettings) -> None:
        self._settings = settings
        self.plan: tuple[float, ...] | None = None
        self.middle_soc = self.middle_v = math.nan  # of the median cell: pausing for it suits the most

    def make_plan(self, model: CellModel, charged: float, c_rate: float) -> None:
        if not math.isnan(self.middle_soc):
            start_soc = max(round((self.middle_soc - charged / USUAL_SOH) * 20) / 20, 0.05)
            c_rate = 1.5 ** round(math.log(float(np.clip(c_rate, 0.03, 3.0)), 1.5))
            self.plan = plan_pauses(model, start_soc, c_rate, self._settings.rest_s)

    def is_distant(self, rests_taken: int) -> bool:
        return self.plan is not None and self.middle_soc < self.plan[rests_taken] - DISTANT_SOC

    def why_not(self, rests_taken: int, charged: float, stepped: bool, wanted_anyway: bool) -> str:
        """OK if now suits a pause. `charged` is since the last rest; `stepped` if resistances are known."""
        trigger_v, plan = self._settings.trigger_v, self.plan
        if rests_taken >= (1 if trigger_v is not None or not plan else len(plan)):
            return "already_measured"
        if trigger_v is not None and not self.middle_v >= trigger_v:
            return "below_trigger"
        if plan is None or charged < MIN_RUN_SOC * USUAL_SOH:
            return "too_little_charge"
        if trigger_v is not None:
            return OK
        # What a pause shows is the resistance. A pack whose current steps by itself has shown that already.
        if not plan or (stepped and not (wanted_anyway or rests_taken)):
            return OK if wanted_anyway else "pause_cannot_help"
        if not self.middle_soc >= plan[rests_taken]:
            return "before_window"
        return OK if wanted_anyway or self.middle_soc <= LATEST_PAUSE_SOC else "past_window"
