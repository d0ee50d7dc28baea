"""Which of the instances configured for a pack may command it, and what they know of its pauses.

Each says so on the pack's owner topic, and a better claim is answered at once. A claim also names the open
pause and the latest that are over, so that another instance can release the one and never resumes the others.
A retained claim counts only for that: a dead owner keeps no hold on the pack.
"""

from collections.abc import Iterable, Sequence

from relaxtrack.wire.messages import Claim, PauseNotice, parse
from relaxtrack.wire.ports import Publish, Rejection

UNANSWERED_CLAIMS = 3  # before a standby takes over
KEPT_RELEASES = 8
MAX_CLAIM_BYTES = 4000
ONLOOKER = "~"  # begins the session of an instance that cannot take over, and ranks it last in every release


class Ownership:
    def __init__(self, topic: str, session: str, name: str, eligible: bool = True) -> None:
        self.topic, self._session, self._name = topic, session, name
        self.eligible = eligible  # false while another instance holds the store
        self.rival: str | None = None
        self.echoed = False
        self.pause: PauseNotice | None = None
        self.released: list[str] = []  # the ids of the latest pauses that are over
        self._since_s: float | None = None
        self._unanswered = 0

    @property
    def owned(self) -> bool:
        return self._since_s is not None

    @property
    def unanswered(self) -> bool:
        """Whether no other instance has answered for so long that any owner is dead or hung."""
        return self._unanswered >= UNANSWERED_CLAIMS

    def claim(self, retain: bool = False) -> Publish:
        return Publish(self.topic, self._claim().model_dump_json().encode(), qos=0, retain=retain)

    def connected(self) -> Publish:
        self._unanswered, self.echoed = 0, False
        return self.claim()

    def note_released(self, pause_ids: Iterable[str]) -> None:
        self.released = list(dict.fromkeys([*self.released, *pause_ids]))[-KEPT_RELEASES:]
        if self.pause and self.pause.record.id in self.released:
            self.pause = None

    def receive(self, payload: bytes, retained: bool = False) -> Sequence[Publish]:
        """May raise Rejection."""
        if len(payload) > MAX_CLAIM_BYTES:
            raise Rejection("too_large", "larger than any claim")
        heard = parse(Claim, payload)
        if heard.session.removeprefix(ONLOOKER) == self._session:
            # Counting echoes, not seconds, keeps an instance that is cut off from taking over.
            self._unanswered += not retained
            self.echoed |= not retained
            return ()
        answer = False
        if not (retained or heard.session.startswith(ONLOOKER)) and _rank(heard) < _rank(self._claim()):
            self._since_s, self._unanswered, self.rival = None, 0, heard.name
        else:
            answer = self.eligible and self.rival is None and not retained
        if retained:
            self.pause = self.pause or heard.pause
        elif heard.owner_since_s is not None and not self.owned:
            self.pause = heard.pause
        self.note_released(heard.released)
        return (self.claim(),) * answer

    def settle(self, now_s: float) -> Sequence[Publish]:
        """Call when the last claim has had time to be answered."""
        if self.owned:
            return () if self.echoed else (self.claim(),)  # the broker's ACL may have been mended
        if self.eligible and (self.rival is None or self.unanswered):
            self._since_s, self.rival = now_s, None
        return (self.claim(),)

    def _claim(self) -> Claim:
        return Claim(
            version=2,
            session=self._session if self.eligible else ONLOOKER + self._session,
            name=self._name,
            owner_since_s=self._since_s,
            pause=self.pause,
            released=self.released,
        )


def _rank(claim: Claim) -> tuple[float, str]:
    """The longest-serving owner first. Both sides compare the same figures, whatever their clocks say."""
    return float("inf") if claim.owner_since_s is None else claim.owner_since_s, claim.session
