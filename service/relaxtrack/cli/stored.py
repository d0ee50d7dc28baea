"""A pack's engine as the service last stored it, for the commands that only read."""

from relaxtrack.control.engine import Engine
from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.types import Gauge
from relaxtrack.runtime.config.schema import Config, PackConfig
from relaxtrack.storage.store import PackStore, Series


def restore_engine(config: Config, pack: PackConfig, profile: Profile, gauge: Gauge | None = None) -> Engine:
    """With all that it remembers fitted. ValueError or StoreError if there is none to be had."""
    series = Series(pack.cells, profile.fingerprint, profile.capacity_ah)
    stored = PackStore(config.state_dir, pack.id, series, profile.name, pack.method).load_around_damage()
    if stored.snapshot is None or stored.replaced:
        raise ValueError(f"nothing is stored in {config.state_dir} for these cells and this profile")
    engine = Engine(profile, pack.cells, pack.engine_settings(), gauge=gauge)
    engine.restore(stored.snapshot)
    engine.finish()
    return engine
