"""Picks the gauge for a method."""

from relaxtrack.errors import InputError
from relaxtrack.estimation.fused.cell_types import candidates_for
from relaxtrack.estimation.fused.gauge import FusedGauge
from relaxtrack.estimation.paper.gauge import PaperGauge
from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.types import Gauge, GaugeSettings, Method


def check_method(profile: Profile, method: Method) -> None:
    if profile.families and method != "fused":
        raise InputError(f"method {method} needs a profile of the cell: auto works only with fused")


def fused_gauge(profile: Profile, cells: int, settings: GaugeSettings) -> FusedGauge:
    return FusedGauge(
        candidates_for(None if profile.families else profile.model), profile.capacity_ah, cells, settings
    )


def make_gauge(profile: Profile, cells: int, settings: GaugeSettings) -> Gauge:
    check_method(profile, settings.method)
    if settings.method == "fused":
        return fused_gauge(profile, cells, settings)
    return PaperGauge(profile.surface, profile.capacity_ah, profile.resistance_ohm, cells, settings)
