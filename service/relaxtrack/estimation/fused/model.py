"""The voltage of every cell of a string at every remembered point, and its derivatives.

    V = P(s_p, Q) + N(s_n, Q) + exp(rho) * (R(s, Q) * load - Butler-Volmer saving) + volts
    s = 1 - depth / Q,   s_p = 1 - (depth - lag_p) / (Q exp(c)),   s_n = (Q - depth + lag_n) / (Q exp(a))

P and N are what the cathode and the anode add to the voltage: the cell type's tables, plus latent curves that
all cells share. The cathode is counted from full and the anode from empty, so Q is the cell's capacity, and c
and a say how much more of each electrode it has than is usual at that health.

Those eight quantities are the channels. Each is linear in the unknowns: a fixed part, plus terms that the
string shares, plus each cell's own. terms.py lists them.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np

from relaxtrack.estimation.cell_model import SOC_GRID, SOC_STEP, SOH_GRID, THERMAL_V
from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.cell_types import CellType, electrode_size
from relaxtrack.estimation.fused.tables import Curve, locate
from relaxtrack.estimation.types import Floats, Ints

LEAST_SOH, LARGEST_LOG = 0.05, 5.0  # a trial step past these must still give numbers


Curves: TypeAlias = tuple[
    tuple[Floats, Floats], tuple[Floats, Floats]
]  # of the anode and the cathode: see LatentCurve


class Channel(IntEnum):
    DEPTH = 0  # the charge that it lacks of full
    SOH = 1
    ANODE = 2
    CATHODE = 3
    ANODE_LAG = 4
    CATHODE_LAG = 5
    RESISTANCE = 6
    VOLTS = 7


class Voltage(NamedTuple):
    volts: Floats  # (cells, points), like the next three
    overpotential_v: Floats
    anode_at: Floats  # where each latent curve is read
    cathode_at: Floats
    partials: Floats  # (cells, Channel, points)
    curves: Curves


@dataclass(frozen=True, slots=True)
class Terms:
    """Unknowns that each add a known pattern over the points to one channel."""

    basis: Floats  # (terms, points) if shared, and (cells, terms, points) if each cell's own
    channel: Ints
    rows: dict[str, slice]

    def indices(self, *names: str) -> Ints:
        return np.array(
            [row for name in names for row in range(self.rows[name].start, self.rows[name].stop)], np.intp
        )

    def channels(self, weights: Floats) -> Floats:
        """(..., Channel, points)"""
        chosen = self.channel == np.arange(len(Channel))[:, None]
        return np.asarray((chosen * weights[..., None, : len(self.channel)]) @ self.basis)


@dataclass(frozen=True, slots=True)
class StringModel:
    """The shared unknowns are the terms' weights, then those of the anode's modes and of the cathode's."""

    type: CellType
    c_rate: Floats  # scaled for temperature, like the load
    load: Floats
    fixed: Floats  # (Channel, points)
    shared: Terms
    own: Terms

    def curves(self, shared: Floats) -> Curves:
        rows = self.shared.rows
        anode, cathode = self.type.electrodes
        return anode(shared[rows["anode_curve"]]), cathode(shared[rows["cathode_curve"]])

    def channels(self, shared: Floats, own: Floats) -> Floats:
        return np.asarray(self.fixed + self.shared.channels(shared) + self.own.channels(own))

    def voltage(self, shared: Floats, own: Floats) -> Voltage:
        return voltage(self.type, self.curves(shared), self.channels(shared, own), self.c_rate, self.load)

    def own_jacobian(self, at: Voltage, scale: Floats, cells: slice = slice(None)) -> Floats:
        """(cells, own terms, points), with each reading's row multiplied by its scale."""
        partials = at.partials[cells] * scale[cells, None]
        return np.asarray(partials.take(self.own.channel, axis=1) * self.own.basis[cells])


def curve_jacobian(at: Voltage, scale: Floats, cells: slice = slice(None)) -> Floats:
    """(cells, points, modes): the same for the weights of the latent curves."""
    parts = []
    for (_, modes_v), place in zip(at.curves, (at.anode_at, at.cathode_at), strict=True):
        interval, along = locate(place[cells], SOC_GRID[0], SOC_STEP, len(SOC_GRID))
        right = (along * scale[cells])[..., None]
        part = modes_v.take(interval, axis=0)
        part *= scale[cells, :, None] - right
        parts.append(part + modes_v.take(interval + 1, axis=0) * right)
    return np.concatenate(parts, axis=2)


def voltage(cell_type: CellType, curves: Curves, channels: Floats, c_rate: Floats, load: Floats) -> Voltage:
    """The module's equation. `channels` is (cells, Channel, points)."""
    depth, soh, log_anode, log_cathode, anode_lag, cathode_lag, log_resistance, volts = channels.swapaxes(
        0, 1
    )
    soh = np.maximum(soh, LEAST_SOH)
    per_anode, per_cathode, resistance = np.exp(
        np.clip([-log_anode, -log_cathode, log_resistance], -LARGEST_LOG, LARGEST_LOG)
    )
    per_anode, per_cathode = per_anode / soh, per_cathode / soh
    anode_soc, cathode_depth = (soh - depth + anode_lag) * per_anode, (depth - cathode_lag) * per_cathode

    # The latent curves belong to the electrodes, of which a worn cell uses less.
    size, soc = electrode_size(soh), 1 - depth / soh
    used, used_by_soh = soh / size, (soh < 1) * (1 - priors.ELECTRODE_LOSS) / size**2
    anode_at, cathode_at = anode_soc * used, 1 - cathode_depth * used
    anode_v, anode_slope = Curve(SOC_GRID, curves[0][0])(anode_at)
    cathode_v, cathode_slope = Curve(SOC_GRID, curves[1][0])(cathode_at)
    ageing = (anode_slope * anode_soc - cathode_slope * cathode_depth) * used_by_soh
    ocv_v, anode_slope, cathode_slope = anode_v + cathode_v, anode_slope * used, cathode_slope * used
    if tables := cell_type.measured_electrodes:
        anode, cathode = tables[0](anode_soc, soh), tables[1](1 - cathode_depth, soh)
        ocv_v, ageing = ocv_v + anode[0] + cathode[0], ageing + anode[2] + cathode[2]
        anode_slope, cathode_slope = anode_slope + anode[1], cathode_slope + cathode[1]

    # Butler-Volmer: eta = (2RT/F) asinh(I / 2I0), in place of a straight line through the measured current.
    inside, model = soc.clip(SOC_GRID[0], SOC_GRID[-1]), cell_type.model
    settled_v, settled_by_soc, settled_by_soh = cell_type.resistance(inside, soh)
    transfer_share = model.load_weights[0] * (
        1 - np.interp(soh, SOH_GRID, cell_type.ohmic_v) / settled_v
    ).clip(0.0)
    transfer = transfer_share * settled_v / THERMAL_V
    linear, measured = transfer * c_rate, transfer * model.measured_at_c
    saving_v = THERMAL_V * (np.arcsinh(measured) * (c_rate / model.measured_at_c) - np.arcsinh(linear))
    saving_by_transfer = c_rate * (1 / np.sqrt(1 + measured * measured) - 1 / np.sqrt(1 + linear * linear))
    overpotential_v = resistance * (settled_v * load - saving_v)
    loaded_by_soc = (
        resistance * (load - saving_by_transfer * model.load_weights[0]) * settled_by_soc * (inside == soc)
    )
    loaded_by_soh = resistance * (load - saving_by_transfer * transfer_share) * settled_by_soh

    partials = np.empty(channels.shape)
    partials[:, Channel.ANODE_LAG] = by_anode = anode_slope * per_anode
    partials[:, Channel.CATHODE_LAG] = by_cathode = cathode_slope * per_cathode
    partials[:, Channel.DEPTH] = -(by_anode + by_cathode + loaded_by_soc / soh)
    partials[:, Channel.ANODE] = anode_stretch = -anode_slope * anode_soc
    partials[:, Channel.CATHODE] = cathode_stretch = cathode_slope * cathode_depth
    stretch = anode_stretch + cathode_stretch + loaded_by_soc * (1 - soc)
    partials[:, Channel.SOH] = by_anode + stretch / soh + ageing + loaded_by_soh
    partials[:, Channel.RESISTANCE], partials[:, Channel.VOLTS] = overpotential_v, 1.0
    return Voltage(volts + ocv_v + overpotential_v, overpotential_v, anode_at, cathode_at, partials, curves)
