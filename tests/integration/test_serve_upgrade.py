"""The service on a store that an earlier one left."""

import re
import time

import pytest

from tests.storage.test_stored_formats import EXPECTED_3, version_3_store
from tests.support.broker import wait_until
from tests.support.service import LivePack, ServiceThread, latching, pack, write_config


def test_the_service_takes_over_from_a_version_3_store_and_shows_its_age(broker, tmp_path, monkeypatch):
    monkeypatch.setattr("relaxtrack.runtime.pack.RELEASE_WAIT_S", 0)
    version_3_store(tmp_path / "state")
    shed = pack(cells=4, profile="nmc811", capacity_ah=100, method="fused", charger=latching())
    with LivePack(broker.port) as live, ServiceThread(write_config(tmp_path, broker.port, [shed])) as service:
        service.wait_ready()
        wait_until(lambda: live.actions == ["resume"] and live.state)
        assert live.state["cells"]["soh"] == EXPECTED_3["soh"]
        assert [[each["kind"], each["cells"]] for each in live.state["findings"]] == EXPECTED_3["findings"]
        ohms = [sample.value for sample in service.samples("cell_resistance_ohms")]
        assert ohms == pytest.approx(EXPECTED_3["resistance_ohm"], rel=1e-5)  # a metric has six digits
        page = service.get("/")[1]
    assert "2025-06-15 to 2025-06-18, UTC" in page
    for phrase in ("These figures are", "The newest estimate is"):
        days = int(re.search(rf"{phrase} (\d+) days old", page)[1])
        assert days == pytest.approx((time.time() - EXPECTED_3["history"][-1][0]) / 86400, abs=1)
