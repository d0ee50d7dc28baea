"""Records with chosen figures."""

import numpy as np

from relaxtrack.control.events import PackState
from relaxtrack.estimation.summary import summarize
from relaxtrack.estimation.types import Belief, Estimate, RestCurve
from relaxtrack.storage.store import History
from relaxtrack.views.page.record import from_store
from relaxtrack.wire.payloads import estimate_payload, rest_payload, state_payload

DAY_S = 86400
START_S = 1767225600.0  # 2026-01-01


def estimate(soh, time_s=START_S, std=0.01, status=None, trigger="rest"):
    soh = np.array(soh, dtype=float)
    ones = np.ones_like(soh)
    status = status or ["ok"] * len(soh)
    values = (
        0.7 * ones,
        soh,
        0.005 * ones,
        std * ones,
        50 * soh,
        3.9 * ones,
        0.002 / soh,
        0.001 * ones,
        40 * ones,
    )
    return {
        **estimate_payload(Estimate(time_s, "fused", trigger, *values, tuple(status))),
        "stored_s": time_s,
        "date_s": time_s,
    }


def with_rest(payload):
    """Readings that lie 0.5 mV to either side of the fit."""
    time_s = np.arange(2.0, 122.0, 4)
    sizes_v = 0.02 / np.array(payload["cells"]["soh"], dtype=float)
    fitted_v = 3.9 + np.exp(-time_s / 40)[:, None] * sizes_v
    measured_v = fitted_v + 0.0005 * (-1.0) ** np.arange(len(time_s))[:, None]
    return {**payload, "rest": rest_payload(RestCurve(time_s, measured_v, fitted_v))}


def state(latest, faults=(), cell_faults=None, soc=None):
    cells = {key: np.array(values, dtype=float) for key, values in latest["cells"].items() if key != "status"}
    count, soc = len(cells["soh"]), cells["soc"] if soc is None else np.array(soc)
    status = tuple(latest["cells"]["status"])
    belief = Belief(soc, cells["soc_std"], cells["soh"], cells["soh_std"], cells["r1_ohm"], status)
    pack = (latest["time_s"], "track", True, 0.0, None, faults, 0.0, False, ("track",) * count)
    cell_faults = cell_faults or (None,) * count
    return state_payload(PackState(*pack, cell_faults, cells["ocv_v"], belief, summarize(belief, 50)))


def record(*estimates, name="shed", days_later=0, **state_options):
    latest = estimates[-1]
    cells, read_s = len(latest["cells"]["soh"]), latest["date_s"]
    history = History(list(estimates), state(latest, **state_options), "mine", 50, cells, read_s)
    return from_store(name, history, latest["stored_s"] + days_later * DAY_S)
