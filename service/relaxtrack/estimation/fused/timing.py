"""Whether the charge in progress has reached a moment worth pausing at.

A pause is the one clean step that a pack may get. It shows the resistance and the sensor's zero, which one
pause does as well as two, and a rest tells most where the curve is steep.
"""

import math

from relaxtrack.estimation.types import OK, GaugeSettings

PAUSE_SOC, LATEST_PAUSE_SOC = 0.6, 0.92  # layered oxides are steep from about half charge up
MIN_RUN = 0.055  # of charge, before a pause


class PauseTiming:
    """For one charge."""

    def __init__(self, settings: GaugeSettings) -> None:
        self._settings = settings
        self.middle_soc = self.middle_v = math.nan  # of the median cell: pausing for it suits the most

    def why_not(
        self, rests_taken: int, charged: float, can_help: bool, flat: bool, wanted_anyway: bool
    ) -> str:
        """OK if now suits a pause. `charged` is since the last rest."""
        trigger_v = self._settings.trigger_v
        if rests_taken:
            return "already_measured"
        if trigger_v is not None and not self.middle_v >= trigger_v:
            return "below_trigger"
        if math.isnan(self.middle_v) or charged < MIN_RUN:
            return "too_little_charge"
        if trigger_v is not None or (flat and wanted_anyway):
            return OK
        if flat or not (can_help or wanted_anyway):
            return "pause_cannot_help"
        if not self.middle_soc >= PAUSE_SOC:
            return "before_window"
        return OK if wanted_anyway or self.middle_soc <= LATEST_PAUSE_SOC else "past_window"
