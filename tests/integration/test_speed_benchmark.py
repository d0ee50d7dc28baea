"""The speed benchmark's rig still drives the real service. Nothing is timed here."""

import asyncio

import pytest

from benchmarks.speed import load as speed_load
from benchmarks.speed import site as speed_site
from relaxtrack.runtime.scheduling import FLEET_PACKS
from relaxtrack.storage.profiles import load_profile
from tests.support.calibrated import CAPACITY_AH


@pytest.mark.parametrize("packs", [2, FLEET_PACKS])
def test_the_service_asks_for_the_pause_in_a_recording(monkeypatch, packs):
    profile = load_profile("nmc811", CAPACITY_AH)  # spares the calibration
    for module in (speed_load, speed_site):
        monkeypatch.setattr(module, "profile", lambda: profile)
    recording = speed_load.Take(4, 0.4).run("rest", 3, 10.0).reach_pause(10.0).recording

    async def pauses():
        async with speed_site.open_site("service", packs, cells=4) as site:
            await site.flood([recording.frames, recording.frames[:-1]] * (packs // 2))
            return [len(times) for times in site.paused_s]

    assert asyncio.run(pauses()) == [1, 0] * (packs // 2)
