import time

from relaxtrack.runtime.config.schema import parse_config
from relaxtrack.runtime.context import Context, PackLog
from relaxtrack.runtime.inbox import Inbox


def test_a_full_queue_counts_its_drops_and_still_takes_control_messages(tmp_path, caplog):
    values = {"packs": [{"id": "shed", "cells": 1, "profile": "x"}], "limits": {"queue_mb": 0.1}}
    log = PackLog("shed")
    inbox = Inbox(Context(parse_config(values, tmp_path), time.time), log)
    for _ in range(1000):
        inbox.put("telemetry", "t", b"x" * 699, False)  # 1,000 bytes with its overhead
    inbox.put("control", "c", b"{}", False)
    assert log.counts == {("messages_rejected", "queue_full"): 900}
    assert len(caplog.records) == 1
    assert [inbox.take().kind for _ in range(len(inbox))] == ["telemetry"] * 100 + ["control"]
    inbox.put("telemetry", "t", b"x", False)
    assert len(inbox) == 1
