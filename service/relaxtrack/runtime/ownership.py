"""Which of the instances configured for a pack may command it.

Each says so on the pack's owner topic, and a better claim is answered at once. Nothing is retained, so a
dead owner leaves nothing behind, and a lone instance sends one claim for each connection.
"""

from collections.abc import Sequence

from relaxtrack.wire.messages import Claim, parse
from relaxtrack.wire.ports import Publish

UNANSWERED_CLAIMS = 3  # before a standby takes over


class Ownership:
    def __init__(self, topic: str, session: str, name: str) -> None:
        self.topic = topic
        self._claim = Claim(version=1, session=session, name=name, owner_since_s=None)
        self._unanswered = 0
        self.rival: str | None = None
        self.echoed = False

    @property
    def owned(self) -> bool:
        return self._claim.owner_since_s is not None

    def claim(self) -> Publish:
        return Publish(self.topic, self._claim.model_dump_json().encode(), qos=0)

    def connected(self) -> Publish:
        self._unanswered, self.echoed = 0, False
        return self.claim()

    def receive(self, payload: bytes) -> Sequence[Publish]:
        heard = parse(Claim, payload)
        if heard.session == self._claim.session:
            # Counting echoes, not seconds, keeps an instance that is cut off from taking over.
            self._unanswered += 1
            self.echoed = True
        elif _rank(heard) < _rank(self._claim):
            self._claim.owner_since_s, self._unanswered, self.rival = None, 0, heard.name
        elif self.rival is None:
            return (self.claim(),)
        return ()

    def settle(self, now_s: float) -> Sequence[Publish]:
        """Call when the last claim has had time to be answered."""
        if self.owned:
            return () if self.echoed else (self.claim(),)  # the broker's ACL may have been mended
        if self.rival is None or self._unanswered >= UNANSWERED_CLAIMS:
            self._claim.owner_since_s, self.rival = now_s, None
        return (self.claim(),)


def _rank(claim: Claim) -> tuple[float, str]:
    """The longest-serving owner first. Both sides compare the same figures, whatever their clocks say."""
    return float("inf") if claim.owner_since_s is None else claim.owner_since_s, claim.session
