"""What the latest fit foretells of every cell's voltage. Between fits, this is what watches the readings."""

from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.dynamics import SECONDS_PER_DAY
from relaxtrack.estimation.fused.cell_fit import CellFit
from relaxtrack.estimation.fused.cell_types import CellType
from relaxtrack.estimation.fused.count import Count
from relaxtrack.estimation.fused.model import Channel, Curves, voltage
from relaxtrack.estimation.fused.observations.inputs import Col
from relaxtrack.estimation.fused.observations.points import Points
from relaxtrack.estimation.fused.pack_fit import PackSolution
from relaxtrack.estimation.fused.pack_solver import NO_CELLS
from relaxtrack.estimation.fused.terms import Forcing, dynamic_terms, fixed_channels, stack
from relaxtrack.estimation.types import Floats

# A reading is a surprise once it is further out than these allow, across the curve and along it together.
SURPRISE_STDS, SURPRISE_V, SURPRISE_SOC = 3.0, 0.003, 0.012  # 3 points out would be a wrong figure
SURPRISE_SHARE = 0.25  # of the overpotential


@dataclass(frozen=True, slots=True)
class Forecast:
    type: CellType
    curve_weights: tuple[Floats, Floats]  # of the anode and the cathode
    dynamics: Floats  # the weights of the dynamic terms
    channels: Floats  # (cells, Channel): what stays as it was at the fit's last point
    joints_v: Floats  # per C
    leaks_per_day: Floats
    input_row: Floats  # of that point
    seen_depth: tuple[float, float]  # the range of the median cell's, from where it was there
    soc: float  # of the median cell there
    common_std_v: float
    own_std_v: float

    @classmethod
    def of(cls, pack: PackSolution, cells: CellFit | None, count: int) -> "Forecast":
        if cells is None:
            model, shared, own = pack.account.model, pack.posterior.mode.shared, np.zeros((count, 0))
            common_v, own_v = pack.posterior.problem.residuals(shared, NO_CELLS)[1], np.zeros(1)
        else:
            model, mode = cells.posterior.problem.model, cells.posterior.mode
            (shared, own), common_v, own_v = (
                mode.unknowns,
                mode.common_v,
                mode.errors_v[cells.posterior.problem.readings.worth > 0],
            )
        dynamic = slice(model.shared.rows["level"].start, model.shared.rows["cathode_lag"].stop)
        lasting = shared.copy()
        lasting[dynamic] = lasting[model.shared.rows["lead"]] = 0.0
        channels = np.tile(model.shared.channels(lasting)[:, -1], (count, 1))
        weights = {name: own[:count, rows.start].copy() for name, rows in model.own.rows.items()}
        for name in sorted(weights.keys() & {"soh", "depth", "anode", "cathode", "resistance", "offset"}):
            channels[:, model.own.channel[model.own.rows[name].start]] += weights[name]
        soc, soh = pack.sketch.soc, pack.sketch.soh
        return cls(
            model.type,
            (
                shared[model.shared.rows["anode_curve"]].copy(),
                shared[model.shared.rows["cathode_curve"]].copy(),
            ),
            shared[dynamic].copy(),
            channels,
            weights.get("joint", np.zeros(1)),
            weights.get("leak", np.zeros(1)),
            pack.account.points.inputs[-1].copy(),
            ((soc[-1] - soc.max()) * soh, (soc[-1] - soc.min()) * soh),
            soc.item(-1),
            float(np.sqrt(np.mean(common_v**2))),
            float(np.sqrt(np.mean(own_v**2))),
        )

    @property
    def curves(self) -> Curves:
        (anode, cathode), weights = self.type.electrodes, self.curve_weights
        return anode(weights[0]), cathode(weights[1])

    def check(self, points: Points, count: Count) -> tuple[float, float]:
        """The least surprise at these later points, from 1 up, and how closely the last tells the SOC."""
        forcing, moved = Forcing(self.type, points.inputs), points.inputs - self.input_row
        channels = fixed_channels(self.type, forcing, count.ahead(moved)[0], np.full(len(points), self.soc))
        channels += stack(dynamic_terms(self.type, forcing, 1.0), len(points))[0].channels(self.dynamics)
        channels = channels + self.channels[..., None]
        channels[:, Channel.VOLTS] += np.outer(self.joints_v, points.inputs[:, Col.C_RATE])
        channels[:, Channel.DEPTH] += np.outer(self.leaks_per_day, moved[:, Col.TIME_S] / SECONDS_PER_DAY)
        at = voltage(self.type, self.curves, channels, forcing.c_rate, forcing.load)
        beside_v = at.overpotential_v + channels[:, Channel.VOLTS] + self.type.chemistry.hysteresis_v / 2
        read_v, doubt_v = points.voltages_v.T, SURPRISE_SHARE * np.abs(at.overpotential_v)
        (warped_v, expected_v), (_, slope) = self.type.warp(
            np.array([fill(read_v), at.volts]) - beside_v, doubt_v
        )
        missed_v = np.where(np.isnan(read_v), np.nan, warped_v - expected_v)
        common_v, along_v = median_of_known(missed_v.T), np.abs(at.partials[:, Channel.DEPTH]) * slope
        allowed_v = SURPRISE_V + SURPRISE_SOC * along_v
        common = np.abs(common_v) / (
            (allowed_v + slope * doubt_v).mean(axis=0) + SURPRISE_STDS * self.common_std_v
        )
        own = np.abs(missed_v - common_v) / (allowed_v + SURPRISE_STDS * self.own_std_v)
        told_soc = np.hypot(self.common_std_v, SURPRISE_V) / max(along_v[:, -1].max(), 1e-6)
        return float(fill(np.fmax(common, np.fmax.reduce(own, axis=0))).min()), float(told_soc)
