"""What a run down or up would tell: the posterior again, with the readings that it would bring."""

import numpy as np

from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.count import Count
from relaxtrack.estimation.fused.discrepancy import Sketch, common_covariances
from relaxtrack.estimation.fused.model import Channel, curve_jacobian, voltage
from relaxtrack.estimation.fused.observations.inputs import Col, resting_inputs
from relaxtrack.estimation.fused.observations.points import Points
from relaxtrack.estimation.fused.pack_fit import PackSolution

RUN_POINTS, RUN_C = 12, 0.1


def expected_soh_var(fit: PackSolution, count: Count, *stops_soc: float) -> float:
    """The variance of the pack's SOH, once it has gone from where it is to each of these SOCs in turn."""
    model, shared = fit.posterior.problem.model, fit.posterior.mode.shared
    rows, sketch, stops = model.shared.rows, fit.sketch, np.array([fit.sketch.soc[-1], *stops_soc])
    soc = np.interp(
        np.linspace(0, len(stops_soc), RUN_POINTS * len(stops_soc) + 1), range(len(stops)), stops
    )[1:]
    inputs, nothing = resting_inputs(len(soc)), np.zeros(len(soc))
    inputs[:, Col.THROUGHPUT] = np.cumsum(np.abs(np.diff(soc, prepend=stops[0]))) * sketch.soh
    inputs[:, Col.TIME_S] = 3600 * inputs[:, Col.THROUGHPUT] / RUN_C
    channels = np.zeros((1, len(Channel), len(soc)))
    channels[0, Channel.DEPTH] = (1 - soc) * sketch.soh
    lasting = {"soh": Channel.SOH, "anode": Channel.ANODE, "cathode": Channel.CATHODE, "level": Channel.VOLTS}
    for name, channel in lasting.items():
        channels[0, channel] = shared[rows[name]]
    at = voltage(model.type, model.curves(shared), channels, nothing, nothing)

    jacobian = np.zeros((len(shared), len(soc)))
    for name, channel in (lasting | {"depth": Channel.DEPTH}).items():
        jacobian[rows[name]] = at.partials[0, channel]
    jacobian[rows["anode_curve"].start :] = curve_jacobian(at, nothing[None] + 1)[0].T
    jacobian *= model.type.warp(at.volts[0] - channels[0, Channel.VOLTS], nothing)[1]
    imagined = Sketch(soc, sketch.soh, nothing, channels[0, Channel.VOLTS], nothing)
    noise = np.tensordot(
        fit.scales.common,
        common_covariances(
            model.type, Points(inputs, at.volts.T, nothing + 1, nothing[:, None]), imagined, nothing
        ),
        1,
    )
    count_var, along = count.ahead(inputs)[1], jacobian[rows["depth"].start]
    noise += np.outer(along, along) * (
        np.minimum.outer(count_var, count_var) + priors.KNEE_CHARGE.at(model.type.novelty) ** 2
    )
    spread = fit.posterior.covariance @ jacobian
    with_soh = spread[rows["soh"].start]
    explained = with_soh @ np.linalg.solve(jacobian.T @ spread + noise, with_soh)
    return float(fit.posterior.covariance[rows["soh"], rows["soh"]].item() - explained)
