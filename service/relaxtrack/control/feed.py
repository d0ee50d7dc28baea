"""Keeps the gauge's calls in order, and holds them back while it has work to do."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

from relaxtrack.estimation.types import Estimate, Gauge, Sample


class GaugeFeed:
    def __init__(self, gauge: Gauge) -> None:
        self.gauge = gauge
        self.muted = False  # while the data is not to be trusted at all
        self._sender_s = 0.0  # of the latest sample that the gauge has seen
        self._waiting: deque[Callable[[], None]] = deque()

    @property
    def work_due(self) -> bool:
        return bool(self._waiting) or self.gauge.work_due

    def observe(self, sample: Sample, sender_s: float) -> None:
        self.call(lambda: self._observe(sample, sender_s))

    def call(self, action: Callable[[], None]) -> None:
        if self.muted:
            return
        if self.work_due:
            self._waiting.append(action)
        else:
            action()

    def work(self) -> list[Estimate]:
        """The estimates, on the sender's clock."""
        estimates = []
        while self.work_due:
            if not self.gauge.work_due:
                self._waiting.popleft()()
            elif (estimate := self.gauge.work()) is not None:
                estimates.append(replace(estimate, time_s=self._sender_s))
        return estimates

    def _observe(self, sample: Sample, sender_s: float) -> None:
        self._sender_s = sender_s
        self.gauge.observe(sample)
