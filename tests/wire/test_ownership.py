import pytest

from relaxtrack.control.pause import PauseRecord
from relaxtrack.wire.messages import PauseNotice
from relaxtrack.wire.ownership import Ownership


def deliver(messages, *hearers):
    """As a broker would: to everyone, the sender included, in one order."""
    waiting = list(messages)
    while waiting:
        payload = waiting.pop(0).payload
        for hearer in hearers:
            waiting += hearer.receive(payload)


def instance(name):
    return Ownership("bms/shed/owner", name, name)


def owner(name, since_s):
    made = instance(name)
    made.settle(since_s)
    return made


@pytest.mark.parametrize("name", ["a", "z"])
def test_a_newcomer_never_displaces_an_owner_whatever_its_clock_says(name):
    old, new = owner("m", 1000.0), instance(name)
    deliver([new.connected()], old, new)
    for _ in range(10):
        deliver(new.settle(0.0), old, new)
    assert (old.owned, new.owned, new.rival) == (True, False, "m")


def test_a_standby_takes_over_after_three_unanswered_claims_but_not_while_cut_off():
    old, new = owner("a", 0.0), instance("b")
    deliver([new.connected()], old, new)
    for _ in range(10):
        new.settle(1.0)
    for _ in range(3):
        deliver(new.settle(2.0), new)
        assert not new.owned
    new.settle(3.0)
    assert new.owned


@pytest.mark.parametrize("returning", [0, 1])
def test_of_two_owners_that_meet_the_older_stays(returning):
    pair = [owner("z", 1.0), owner("a", 2.0)]
    deliver([pair[returning].connected()], *pair)
    assert [each.owned for each in pair] == [True, False]


def test_instances_that_cannot_take_over_neither_stand_in_the_way_nor_answer_each_other():
    onlookers = [Ownership("bms/shed/owner", name, name, eligible=False) for name in "ab"]
    starting = instance("z")
    for now_s in range(4):
        deliver([message for each in onlookers for message in each.settle(now_s)], *onlookers)
    assert [(each.owned, each.unanswered) for each in onlookers] == [(False, True)] * 2
    deliver([each.claim() for each in onlookers], *onlookers, starting)
    starting.settle(4.0)
    assert starting.owned and not any(each.unanswered for each in onlookers)


def test_a_retained_claim_names_its_pause_but_holds_no_pack():
    dead, new = owner("a", 0.0), instance("b")
    dead.pause = PauseNotice(charger=1, record=PauseRecord("p1"))
    assert new.receive(dead.claim().payload, retained=True) == ()
    new.settle(1.0)
    assert (new.owned, new.pause) == (True, dead.pause)
    new.note_released(["p1"])
    new.receive(dead.claim().payload, retained=True)
    assert new.pause is None


def test_a_claim_of_the_first_version_is_understood():
    new = instance("b")
    new.receive(b'{"version": 1, "session": "a", "name": "old", "owner_since_s": 5.0}')
    assert new.rival == "old"


def test_three_that_start_together_agree():
    three = [instance(name) for name in "cab"]
    deliver([each.connected() for each in three], *three)
    for now_s in range(6):
        deliver([message for each in three for message in each.settle(now_s)], *three)
        assert [each.owned for each in three] == [False, True, False]
