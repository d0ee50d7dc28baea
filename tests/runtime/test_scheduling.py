import asyncio
import itertools
from types import SimpleNamespace

import pytest

from relaxtrack.runtime import scheduling


def test_a_ready_fleet_runs_in_order_with_the_loop_getting_a_pass_between(monkeypatch):
    clock, order = SimpleNamespace(now_s=0.0), []
    monkeypatch.setattr(scheduling, "time", SimpleNamespace(perf_counter=lambda: clock.now_s))

    async def pack(gate, number):
        await gate.take()
        clock.now_s += 3 * scheduling.TURN_S
        order.append(number)

    async def main():
        gate = scheduling.Turns()
        tasks = [asyncio.create_task(pack(gate, number)) for number in range(20)]
        by_pass = []
        while not all(task.done() for task in tasks):
            before = len(order)
            await asyncio.sleep(0)
            by_pass.append(len(order) - before)
            tasks[7].cancel()
        return by_pass

    by_pass = asyncio.run(main())
    assert max(map(sum, itertools.pairwise(by_pass))) == 1, "each was long, so a free pass must follow"
    assert order == [number for number in range(20) if number != 7]


def test_packs_get_their_turns_though_other_work_makes_every_pass_long(monkeypatch):
    clock = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(scheduling, "time", SimpleNamespace(perf_counter=lambda: clock.now_s))

    async def pack(gate):
        await gate.take()
        clock.now_s += 3 * scheduling.TURN_S

    async def main():
        gate = scheduling.Turns()
        tasks = [asyncio.create_task(pack(gate)) for _ in range(5)]
        for _ in range(12):
            await asyncio.sleep(0)
            clock.now_s += 3 * scheduling.TURN_S
        return [task.done() for task in tasks]

    assert asyncio.run(main()) == [True] * 5


@pytest.mark.parametrize(
    ("packs", "others_until_s", "mail_at_s", "waited_s"),
    [
        (1, 0, 9, 0),
        (100, 0, 9, 0.1),
        (100, 0.35, 9, 0.4),
        (100, 9, 9, 1.0),
        (100, 9, 0.25, 0.3),
        (100, 9, 0, 0),
    ],
)
def test_a_pack_sits_out_a_rush_of_pauses_but_not_for_long(
    monkeypatch, packs, others_until_s, mail_at_s, waited_s
):
    rush, now_s = scheduling.Rush(fleet=packs >= scheduling.FLEET_PACKS), [0.0]

    async def sleep(delay_s):
        now_s[0] = round(now_s[0] + delay_s, 6)
        if now_s[0] < others_until_s:
            await rush.sit_out(lambda: True)  # another pack has sent its pause

    monkeypatch.setattr(scheduling, "time", SimpleNamespace(monotonic=lambda: now_s[0]))
    monkeypatch.setattr(scheduling, "asyncio", SimpleNamespace(sleep=sleep))
    asyncio.run(rush.sit_out(lambda: now_s[0] >= mail_at_s))
    assert now_s[0] == pytest.approx(waited_s, abs=0.11 * (0.3 < others_until_s < 1))
