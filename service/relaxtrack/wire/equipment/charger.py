"""Pause and resume for any charger that a ChargerConfig describes."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from relaxtrack.wire.equipment import values
from relaxtrack.wire.equipment.config import ChargerConfig, Message
from relaxtrack.wire.equipment.requests import Requests
from relaxtrack.wire.ports import Publish

# A switch may flap while it takes a command. Only a setting that stood this long has ended our pause.
SETTLE_S = 15.0
LOOK_FIRST_S = 10.0  # how long a resume waits to see a setting that is not known
RIVAL_S = 600.0  # how long another controller's command is taken to stand
NEVER = -math.inf


class MappedCharger:
    def __init__(self, config: ChargerConfig) -> None:
        if not (config.pause and config.resume):
            raise ValueError(f'the preset "{config.preset}" has no mapping')
        self._config, self._pause, self._resume = config, config.pause, config.resume
        self._requests = Requests(config)
        self._state_topics = [config.fill(topic) for topic in config.state.topic] if config.state else []
        self._paused_word = values.word(config.state.paused) if config.state else None
        self._now_s = NEVER
        self._setting: str | None = None
        self._last_running: str | None = None
        self._setting_topic = math.inf  # its place among the alternatives
        self._heard_s = self._running_since_s = self._rival_s = NEVER
        self._unechoed: deque[bytes] = deque(maxlen=8)
        self._pause_id: str | None = None
        self._taken_over = self._seen_paused = False
        self._hold: tuple[Publish, float, float] | None = None  # the message, when it was sent, its end
        self._owed: tuple[Mapping[str, Any], float] | None = None  # a resume that waits, and since when

    @property
    def topics(self) -> Sequence[str]:
        return self._state_topics + ([self._config.fill(self._pause.topic)] if self._config.shared else [])

    @property
    def latches(self) -> bool:
        return self._config.latches

    @property
    def setting(self) -> str | None:
        """What the charger last showed, unless that is too old."""
        max_age_s = self._config.state and self._config.state.max_age_s
        return None if max_age_s and self._now_s - self._heard_s > max_age_s else self._setting

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> None:
        self._now_s = now_s
        if self._config.state and topic in self._state_topics:
            rank = self._state_topics.index(topic)
            if rank <= self._setting_topic:
                self._setting, self._setting_topic = None, rank
                shown = values.find(values.decode(payload), self._config.state.path)  # unknown, if it raises
                self._setting = self._as_setting(shown)
                self._note_setting(now_s)
        elif self._config.shared and payload and not retained and topic in self.topics:
            self._note_command(payload, now_s)

    def refusal(self) -> str | None:
        state = self._config.state
        if self._now_s - self._rival_s < RIVAL_S:
            return "charger_controlled_elsewhere"
        if state and self.setting is None and (state.required or self._config.restores):
            return "charger_setting_unknown"
        return "charger_already_stopped" if self._is_paused(self.setting) else None

    def intent(self) -> dict[str, Any]:
        return {"earlier": self.setting}

    def pause(self, pause_id: str, lease_s: float, now_s: float) -> Sequence[Publish]:
        self._adopt(pause_id, now_s)
        self._owed = None
        message = self._render(self._pause, lease_s=math.ceil(lease_s), lease_ms=math.ceil(lease_s * 1000))
        self._hold = (message, now_s, now_s + lease_s) if self._config.repeat_s else None
        return self._send(message)

    def resume(self, pause_id: str, intent: Mapping[str, Any], now_s: float) -> Sequence[Publish]:
        self._hold = None
        self._adopt(pause_id, now_s)
        if self._must_look(now_s):  # someone may have chosen a lower setting while we were away
            self._owed = self._owed or (intent, now_s)
            return self._requests.all(now_s)
        return self._release(intent)

    def tick(self, now_s: float) -> Sequence[Publish]:
        self._now_s = now_s
        messages = self._requests.due(now_s)
        if self._owed and not self._must_look(now_s):
            messages += self._release(self._owed[0])
        if self._hold and self._config.repeat_s:
            message, sent_s, until_s = self._hold
            if self._taken_over or not sent_s <= now_s < until_s:
                self._hold = None
            elif now_s - sent_s >= self._config.repeat_s:
                self._hold = (message, now_s, until_s)
                messages += self._send(message)
        return messages

    def _adopt(self, pause_id: str, now_s: float) -> None:
        self._now_s = now_s
        if pause_id != self._pause_id:
            self._pause_id, self._seen_paused = pause_id, self._is_paused(self._setting)
            self._taken_over = now_s - self._rival_s < RIVAL_S

    def _must_look(self, now_s: float) -> bool:
        waited_s = now_s - self._owed[1] if self._owed else 0.0
        return self._config.restores and self.setting is None and 0 <= waited_s < LOOK_FIRST_S

    def _release(self, intent: Mapping[str, Any]) -> list[Publish]:
        self._owed = None
        earlier = self._as_setting(intent.get("earlier"))
        if self._taken_over:
            return []
        if self._is_paused(self._setting):  # a change may have landed just ahead of our pause
            earlier = self._last_running or earlier
        if self._config.restores:
            if earlier is None:  # there is no safe guess: it could raise the current
                return []
            if self._setting not in (None, earlier) and not self._is_paused(self._setting):
                return []
        return self._send(self._render(self._resume, earlier=earlier))

    def _note_setting(self, now_s: float) -> None:
        self._heard_s = now_s
        if self._is_paused(self._setting):
            ran_s = now_s - self._running_since_s if self._running_since_s > NEVER else 0.0
            self._taken_over |= self._seen_paused and ran_s >= SETTLE_S
            self._seen_paused, self._running_since_s = True, NEVER
        elif self._setting is None:
            self._running_since_s = NEVER
        else:
            self._last_running = self._setting
            if self._running_since_s == NEVER:
                self._running_since_s = now_s

    def _note_command(self, payload: bytes, now_s: float) -> None:
        if payload in self._unechoed:
            self._unechoed.remove(payload)
        else:
            self._rival_s, self._taken_over = now_s, True

    def _as_setting(self, value: Any) -> str | None:
        """Where the pause is a number, only a number may be written back."""
        word = values.word(value)
        numeric = self._config.restores and values.is_number(self._paused_word)
        return None if numeric and not values.is_number(word) else word

    def _is_paused(self, setting: str | None) -> bool:
        return setting is not None and setting.lower() == str(self._paused_word).lower()

    def _render(self, message: Message, **more: object) -> Publish:
        return Publish(self._config.fill(message.topic), self._config.fill(message.payload, **more).encode())

    def _send(self, message: Publish) -> list[Publish]:
        self._unechoed.append(message.payload)
        return [message]
