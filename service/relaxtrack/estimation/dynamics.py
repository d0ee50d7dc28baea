"""How a cell remembers its current.

Current is in C of the new cell and charge in new-cell capacities, so a model fits any size of its cell.
A bank of low-pass filters on the current, shared by the whole string, stands in for every RC pair
and diffusion mode: each is a weighted sum of the bank's outputs, the "responses".
"""

import numpy as np

from relaxtrack.estimation.arrays import clip
from relaxtrack.estimation.types import Floats

TAUS_S = np.array([6.0, 20.0, 60.0, 180.0, 540.0, 1600.0])
RESPONSES = len(TAUS_S) + 1  # the current itself comes first
SECONDS_PER_HOUR, SECONDS_PER_DAY = 3600.0, 86400.0
HYSTERESIS_CHARGE = 0.03  # the charge over which a cell crosses from one OCV branch to the other
ACTIVATION_K = 2000.0  # of a cell with its wiring: resistance nearly doubles from 25 to 0 degrees C
KELVIN = 273.15


def resistance_factor(temperature_c: Floats, reference_c: float) -> Floats:
    """Arrhenius growth of resistance and lag in the cold. 1 where the temperature is unknown."""
    known_c = np.where(np.isfinite(temperature_c), clip(temperature_c, -30.0, 70.0), reference_c)
    return np.exp(ACTIVATION_K * (1 / (known_c + KELVIN) - 1 / (reference_c + KELVIN)))


def diffusion_weights(lag_s: float) -> Floats:
    """Response weights that give how far a spherical particle's surface SOC runs ahead of its mean.

    At a steady current it runs ahead by lag_s seconds of charge, which is radius^2 / (15 D).
    """
    near = (np.arange(1, 200) + 0.5) * np.pi
    roots = near - 1 / near  # of tan(x) = x
    shares = 10 / roots**2
    # Each mode is shared between the two nearest filters; the quickest count as instant.
    nodes = np.log(np.concatenate([[TAUS_S[0] / 3], TAUS_S]))
    modes = np.log(15 * lag_s / roots**2)
    weights = np.array([shares @ np.interp(modes, nodes, unit) for unit in np.eye(RESPONSES)])
    weights[0] += 1 - shares.sum()
    return weights * lag_s / SECONDS_PER_HOUR
