"""Picks the gauge for a method."""

from relaxtrack.estimation.fused.gauge import FusedGauge
from relaxtrack.estimation.paper.gauge import PaperGauge
from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.types import Gauge, GaugeSettings


def make_gauge(profile: Profile, cells: int, settings: GaugeSettings) -> Gauge:
    if settings.method == "fused":
        return FusedGauge(profile.model, profile.capacity_ah, cells, settings)
    return PaperGauge(profile.surface, profile.capacity_ah, profile.resistance_ohm, cells, settings)
