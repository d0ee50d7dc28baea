"""From a pack's config to the objects that speak to its equipment."""

import asyncio
from collections.abc import Callable

from relaxtrack.chargers.control import Send
from relaxtrack.errors import InputError
from relaxtrack.estimation.gauges import check_method
from relaxtrack.estimation.profile import Profile
from relaxtrack.runtime.config.schema import Config, PackConfig
from relaxtrack.runtime.context import Context, PackLog
from relaxtrack.runtime.mqtt.link import TIMEOUT_S
from relaxtrack.storage.profiles import load_profile
from relaxtrack.wire.equipment import build_source
from relaxtrack.wire.native import NativeSource
from relaxtrack.wire.ports import Publish, Source


def pack_profiles(config: Config) -> dict[str, Profile]:
    """For this replica's packs, by id. Packs of one kind share one object."""
    kinds: dict[tuple[str, float | None], Profile] = {}
    for pack in config.own_packs:
        try:
            if (kind := (pack.profile, pack.capacity_ah)) not in kinds:
                kinds[kind] = load_profile(pack.profile, pack.capacity_ah, config.base_dir)
            check_method(kinds[kind], pack.method)
        except InputError as error:
            raise InputError(f"packs[{config.packs.index(pack)}].profile: {error}") from error
    return {pack.id: kinds[pack.profile, pack.capacity_ah] for pack in config.own_packs}


def pack_source(config: Config, pack: PackConfig, profile: Profile) -> Source:
    if pack.source.preset == "native":
        return NativeSource(config.topics(pack), pack.cells, profile.capacity_ah)
    return build_source(pack.source, pack.cells)


def command_sender(context: Context, log: PackLog) -> Send:
    def send(message: Publish, action: str = "", on_ack: Callable[[], None] | None = None) -> None:
        if not (link := context.link):
            return
        if action == "pause":  # one that is stuck in a stalled connection must not arrive later
            on_ack = asyncio.get_running_loop().call_later(TIMEOUT_S, link.abort).cancel
        link.send(message, on_ack)
        if action:
            log.count("commands", action)
            log.info("%s sent", action)

    return send
