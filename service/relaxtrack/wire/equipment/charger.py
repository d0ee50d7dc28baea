"""Renders the commands, and parses the reports, of any charger that a ChargerConfig describes."""

import contextlib
import json
import math
from collections import deque
from collections.abc import Sequence

from relaxtrack.control.pause import ChargerTraits
from relaxtrack.wire.equipment import values
from relaxtrack.wire.equipment.config import ChargerConfig, MessageTemplate
from relaxtrack.wire.equipment.config.charger import Guard, State
from relaxtrack.wire.equipment.requests import Requests
from relaxtrack.wire.ports import Publish, Rejection, Report

RIVAL_S = 600.0  # the least that another controller's command is taken to stand
NEVER = -math.inf
LEASE_NOT_CANCELLED = "the pause's timer outlived the resume; if it stops the charger, another resume follows"


class MappedCharger:
    def __init__(self, config: ChargerConfig, monitor_prefix: str = "") -> None:
        if not (config.pause and config.resume):
            raise ValueError(f'the preset "{config.preset}" has no mapping')
        self._config, self._pause, self._resume, state = config, config.pause, config.resume, config.state
        self.traits = ChargerTraits(
            latches=config.latches,
            names_pause=False,
            echoes=bool(state and state.echoes),
            polled_with_cells=bool(config.prefix) and config.prefix == monitor_prefix,
            restores=config.reads_before_resume,
            reports_often=bool(state and state.max_age_s),
        )
        self._requests = Requests(config)
        self._state_topics = [config.fill(topic) for topic in state.topic] if state else []
        self._guards = [(config.fill(topic), guard) for guard in config.guards for topic in guard.topic]
        self._command_topics = [config.fill(self._pause.topic)] if config.shared else []
        self._passed: dict[Guard, bool] = {}
        self._setting: str | None = None
        self._setting_topic = math.inf  # its place among the alternatives
        self._now_s = self._heard_s = self._rival_until_s = self._paused_s = NEVER
        self._lease_s: int | None = None  # of the last pause, unless an earlier run sent it
        self._warned = False
        self._limits: Publish | None = None  # puts back what others have set beside our stop
        self._after_resume: list[Publish] = []
        self._unechoed: deque[bytes] = deque(maxlen=8)

    @property
    def topics(self) -> Sequence[str]:
        guarded = [topic for topic, _ in self._guards]
        return list(dict.fromkeys(self._state_topics + guarded + self._command_topics))

    @property
    def latches(self) -> bool:
        return self.traits.latches

    @property
    def setting(self) -> str | None:
        max_age_s = self._config.state and self._config.state.max_age_s
        return None if max_age_s and self._now_s - self._heard_s > max_age_s else self._setting

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> Report | None:
        self._now_s, state = now_s, self._config.state
        shows = topic in self._state_topics and self._state_topics.index(topic) <= self._setting_topic
        if shows:  # unknown, if what follows raises
            self._setting, self._setting_topic = None, self._state_topics.index(topic)
        for guard in (guard for name, guard in self._guards if name == topic):
            self._note_guard(guard, values.find(values.decode(payload), self._config.fill(guard.path)))
        if state and shows:
            return self._read_state(state, values.decode(payload), retained)
        if topic in self._command_topics and payload:
            if retained or payload not in self._unechoed:
                self._rival_until_s = now_s + self._rival_timeout_s(payload)
                return None if retained else Report(None, rival=True)  # an old one has not replaced ours
            self._unechoed.remove(payload)
        return None

    def forget(self) -> None:
        self._setting = None

    def refusal(self) -> str | None:
        config, state = self._config, self._config.state
        if not config.accept_risk:
            return "charger_risk_not_accepted"
        if self._now_s < self._rival_until_s:
            return "charger_controlled_elsewhere"
        if state and self.setting is None and (state.required or config.reads_before_resume):
            return "charger_setting_unknown"
        if self._is_stopped():
            return "charger_already_stopped"
        if self._limits or (state and state.idle and self.setting not in (None, state.idle)):
            return "charger_controlled_elsewhere"
        for guard in config.guards:
            if not self._passed.get(guard, not guard.required):
                return f"charger_{guard.reason}" if guard in self._passed else "charger_setting_unknown"
        return None

    def pause(self, pause_id: str, lease_s: float, now_s: float) -> Publish:
        self._paused_s, self._lease_s = now_s, math.ceil(lease_s)
        return self._command(self._pause, lease_s=self._lease_s, lease_ms=math.ceil(lease_s * 1000))

    def resume(self, pause_id: str, earlier: str | None) -> Publish | None:
        earlier = self.as_setting(earlier)
        if self._config.restores and earlier is None:  # there is no safe guess: it could raise the current
            return None
        self._after_resume = [self._limits] if self._limits else []
        return self._command(self._resume, earlier=earlier)

    def repeat_due(self, now_s: float) -> bool:
        return bool(self._config.repeat_s and not 0 <= now_s - self._paused_s < self._config.repeat_s)

    def tick(self, now_s: float, at_once: bool = False) -> Sequence[Publish]:
        owed, self._after_resume, self._now_s = self._after_resume, [], now_s
        return owed + (self._requests.all(now_s) if at_once else self._requests.due(now_s))

    def as_setting(self, value: object) -> str | None:
        """Where the pause is a number, only a number may be written back."""
        state, word = self._config.state, values.word(value)
        if state and state.idle and value == state.idle:
            return state.idle
        numeric = state and self._config.restores and values.is_number(values.word(state.paused))
        return None if numeric and not values.is_number(word) else word

    def _read_state(self, state: State, document: object, retained: bool) -> Report:
        shown = values.find(document, state.path)
        if state.limits and shown is values.MISSING:  # there are only others' limits
            shown = state.idle
        self._setting, self._heard_s = self.as_setting(shown), self._now_s
        self._limits = self._limits_in(state, document)
        stopped, lease = self._is_stopped(), state.lease
        if not lease or retained or self._setting is None:
            return Report(self._setting, stopped)
        timer_s = values.word(values.find(document, lease.path))
        if stopped:
            ours = timer_s is not None and (self._lease_s is None or timer_s == str(self._lease_s))
            unattended = values.word(values.find(document, lease.source)) in lease.unattended
            return Report(self._setting, stopped, rival=not (ours or unattended))
        pending = timer_s == str(self._lease_s) and self._now_s - self._paused_s < 2 * float(timer_s)
        if pending and not self._warned:
            self._warned = True
            raise Rejection("lease_not_cancelled", LEASE_NOT_CANCELLED)
        return Report(self._setting, stopped=pending)  # the pause is not over while its timer can still act

    def _limits_in(self, state: State, document: object) -> Publish | None:
        if not isinstance(document, dict) or document.keys().isdisjoint(state.limits):
            return None
        fields = {
            key: int(value) if isinstance(value, float) and value.is_integer() else value
            for key, value in document.items()
            if key != state.path
        }
        return Publish(self._config.fill(self._pause.topic), json.dumps(fields).encode())

    def _rival_timeout_s(self, payload: bytes) -> float:
        if path := self._config.timeout_path:
            with contextlib.suppress(Rejection):
                return max(RIVAL_S, values.number(values.find(values.decode(payload), path)))
        return RIVAL_S

    def _is_stopped(self) -> bool:
        state, setting = self._config.state, self.setting
        return bool(state and setting and setting.lower() == str(values.word(state.paused)).lower())

    def _note_guard(self, guard: Guard, value: object) -> None:
        if (word := values.word(value)) is not None:
            self._passed[guard] = word.lower() == str(values.word(guard.safe)).lower()
        elif not guard.required:  # a topic that must answer may carry other answers too
            self._passed[guard] = True

    def _command(self, message: MessageTemplate, **more: object) -> Publish:
        payload = self._config.fill(message.payload, **more).encode()
        self._unechoed.append(payload)
        return Publish(self._config.fill(message.topic), payload)
