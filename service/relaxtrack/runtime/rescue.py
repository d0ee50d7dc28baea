"""What a service that cannot run does before it exits: it releases its stored pauses."""

import asyncio
import time
from pathlib import Path
from typing import Any

from relaxtrack.errors import InputError
from relaxtrack.runtime.config.schema import load_essentials
from relaxtrack.runtime.context import Context, log
from relaxtrack.runtime.mqtt.link import LinkError, connect
from relaxtrack.runtime.orphans import Orphan, find_pauses

RESCUE_S = 8.0  # for the broker, and for the current to show. A supervisor's next start tries again
LAST_RESUME_S = RETRY_S = 0.5


async def rescue(config_path: Path, stop: asyncio.Event) -> list[str]:
    """Returns a sentence on each charger that may still be off."""
    config, knows_broker = load_essentials(config_path)
    context = Context(config, time.time)
    found = await asyncio.to_thread(find_pauses, context)
    orphans = [Orphan(pack_id, records, context) for pack_id, records in found.items() if records]
    if orphans and knows_broker:
        releasing = asyncio.gather(*(orphan.release() for orphan in orphans))
        ends: list[asyncio.Future[Any]] = [
            releasing,
            asyncio.ensure_future(_stay_connected(context)),
            asyncio.ensure_future(stop.wait()),
        ]
        await asyncio.wait(ends, timeout=RESCUE_S, return_when=asyncio.FIRST_COMPLETED)
        for orphan in orphans:
            orphan.charger.hurry("shutdown")
        await asyncio.wait([releasing], timeout=LAST_RESUME_S)
        for job in ends:
            job.cancel()
        await asyncio.gather(*ends, return_exceptions=True)
    unknown = [pack_id for pack_id, records in found.items() if records is None]
    return [
        *(f"The charger of pack {pack_id!r} may be off: its store cannot be read." for pack_id in unknown),
        *filter(None, (orphan.charger.warning() for orphan in orphans)),
    ]


async def _stay_connected(context: Context) -> None:
    said = False
    while True:
        try:
            async with connect(context.config.mqtt, context.router.route) as context.link:
                await context.link.wait()
        except (LinkError, InputError) as error:
            if not said:
                log.error("%s", error)
            context.link, said = None, True
        await asyncio.sleep(RETRY_S)
