"""The resume machine: where the command that ends one pause stands, and when it is repeated."""

PHASES = ("unsent", "held", "sent", "delivered", "held_again", "barred")
# (phase, input): next phase. Any other pair is a bug, and raises. A resume is held while it could overwrite
# someone's setting, until the charger shows our stop. It is barred once a stop may well be the owner's.
TRANSITIONS = {
    ("unsent", "send"): "sent",
    ("unsent", "hold"): "held",
    ("unsent", "bar"): "barred",
    ("held", "send"): "sent",
    ("held", "hold"): "held",
    ("held", "confirm"): "held_again",
    ("held", "bar"): "barred",
    ("sent", "send"): "sent",
    ("sent", "hold"): "held",
    ("sent", "confirm"): "delivered",
    ("sent", "bar"): "barred",
    ("delivered", "send"): "delivered",
    ("delivered", "hold"): "held_again",
    ("delivered", "bar"): "barred",
    ("held_again", "send"): "delivered",
    ("held_again", "hold"): "held_again",
    ("held_again", "bar"): "barred",
    ("barred", "hold"): "barred",
    ("barred", "bar"): "barred",
}

FIRST_REPEAT_S, MAX_REPEAT_S = 10.0, 300.0  # between resumes, doubling from the one to the other


class ResumeMachine:
    def __init__(self) -> None:
        self.phase = "unsent"
        self.waited_s = self._since_sent_s = 0.0
        self._interval_s = FIRST_REPEAT_S

    @property
    def held(self) -> bool:
        return self.phase in ("held", "held_again")

    @property
    def barred(self) -> bool:
        return self.phase == "barred"

    @property
    def settled(self) -> bool:
        """The broker has had a resume, or none may be sent."""
        return self.phase in ("delivered", "held_again", "barred")

    def signal(self, signal: str) -> None:
        if (self.phase, signal) not in TRANSITIONS:
            raise RuntimeError(f"the resume machine cannot take {signal!r} in the phase {self.phase!r}")
        self.phase = TRANSITIONS[self.phase, signal]

    def confirm(self) -> None:
        """Each repeat is confirmed, and only the first is news."""
        if (self.phase, "confirm") in TRANSITIONS:
            self.signal("confirm")

    def repeat_due(self, step_s: float) -> bool:
        """Takes the time that has passed."""
        self.waited_s += step_s
        self._since_sent_s += step_s
        if due := self._since_sent_s >= self._interval_s:
            self._since_sent_s, self._interval_s = 0.0, min(2 * self._interval_s, MAX_REPEAT_S)
        return due

    def quicken(self, just_sent: bool = False) -> None:
        self._interval_s = FIRST_REPEAT_S
        if just_sent:
            self._since_sent_s = 0.0
