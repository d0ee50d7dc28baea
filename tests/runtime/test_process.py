import asyncio
import gc
import sys
import weakref

from relaxtrack.runtime import process


class Knot:
    def __init__(self):
        self.itself = self


def test_old_garbage_waits_until_the_heap_has_grown_and_young_garbage_does_not(monkeypatch):
    blocks, thresholds, frozen = [1000], gc.get_threshold(), []
    monkeypatch.setattr(gc, "freeze", lambda: frozen.append(True))
    monkeypatch.setattr(process, "_COLLECT_EVERY_S", 0)
    monkeypatch.setattr(sys, "getallocatedblocks", lambda: blocks[0])

    async def rounds():
        for _ in range(3):
            await asyncio.sleep(0)

    async def main():
        collector, knot = asyncio.create_task(process._collect_garbage()), Knot()
        await rounds()
        old, young = weakref.ref(knot), weakref.ref(Knot())
        del knot
        await rounds()
        assert (old() is None, young() is None) == (False, True)
        blocks[0] += 200_000
        await rounds()
        assert old() is None
        assert frozen == [True], "what survived is set aside, once"
        collector.cancel()

    try:
        asyncio.run(main())
    finally:
        gc.set_threshold(*thresholds)
