"""Keep-alives and read requests, each on its own interval."""

import math

from relaxtrack.wire.equipment.config import ChargerConfig, SourceConfig
from relaxtrack.wire.ports import Publish


class Requests:
    def __init__(self, config: SourceConfig | ChargerConfig) -> None:
        self._requests = [
            (
                Publish(config.fill(request.topic), config.fill(request.payload).encode(), qos=0),
                request.every_s,
            )
            for request in config.requests
        ]
        self._sent_s = [-math.inf] * len(self._requests)

    def all(self, now_s: float) -> list[Publish]:
        self._sent_s = [-math.inf] * len(self._requests)
        return self.due(now_s)

    def due(self, now_s: float) -> list[Publish]:
        messages = []
        for index, (message, every_s) in enumerate(self._requests):
            if not 0 <= now_s - self._sent_s[index] < every_s:  # a clock set back must not stop them
                self._sent_s[index] = now_s
                messages.append(message)
        return messages
