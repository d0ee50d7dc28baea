"""The source of the Grafana dashboards."""

import warnings
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

FOLDER = Path(__file__).with_name("dashboards")


def dashboards() -> dict[str, str]:
    """The text of each file, by name."""
    encoder = JSONEncoder(sort_keys=True, indent=1, ensure_ascii=False)
    with warnings.catch_warnings():
        # The SDK prefers a newer format, which most running Grafanas cannot read.
        warnings.filterwarnings("ignore", "Prefer using dashboardv2", DeprecationWarning)
        from deploy.grafana import fleet, pack

        boards = {"pack.json": pack.build(), "fleet.json": fleet.build()}
    return {name: encoder.encode(board) + "\n" for name, board in boards.items()}
