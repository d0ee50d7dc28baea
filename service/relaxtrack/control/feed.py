"""Keeps the gauge's calls in order, and holds them back while it has work to do."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from relaxtrack.estimation.types import Estimate, Gauge, Sample, Samples


class GaugeFeed:
    def __init__(self, gauge: Gauge) -> None:
        self.gauge = gauge
        self.muted = False  # while the data is not to be trusted at all
        self.has_new_readings = False  # since the start, or the latest estimate
        self._sender_s = 0.0  # of the latest sample that the gauge has seen
        self._waiting: deque[Callable[[], None]] = deque()
        self._run: tuple[Samples, list[float]] | None = None  # with the sender's times
        self._row = 0  # of the run, the first that the gauge has not seen

    @property
    def work_due(self) -> bool:
        return bool(self._waiting) or self.gauge.work_due

    def observe(self, sample: Sample, sender_s: float) -> None:
        if self._waiting or self.muted or self.gauge.work_due:
            self.call(partial(self._observe, sample, sender_s))
        else:
            self._observe(sample, sender_s)

    def begin_run(self, samples: Samples, sender_s: list[float]) -> None:
        """These come next, each through `observe` or `observe_until`."""
        self._run, self._row = None if self.muted else (samples, sender_s), 0

    def observe_until(self, stop: int) -> int:
        """The run's rows up to this one, or until work is due. Returns the first that was not taken."""
        if self._run is None:
            return stop
        samples, sender_s = self._run
        self._row = self.gauge.observe_run(samples, self._row, stop)
        self._sender_s, self.has_new_readings = sender_s[self._row - 1], True
        if self._row == len(sender_s):
            self._run = None
        return self._row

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
                self.has_new_readings = False
        return estimates

    def _observe(self, sample: Sample, sender_s: float) -> None:
        if self._run is None:
            self._sender_s, self.has_new_readings = sender_s, True
            self.gauge.observe(sample)
        else:
            self.observe_until(self._row + 1)
