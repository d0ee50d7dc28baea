"""The second half of a fit: every cell at once, starting from the pack's solution.

Only the differences between cells are taken from it. They are read ten times as finely as the common voltage,
and move the pack's own health to suit details of the curve that no prior knows. So that stays as the median
cell gave it: a cut posterior (Plummer, Statistics and Computing 25, 2015).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from relaxtrack.estimation.arrays import median_of_known
from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.cell_priors import FAULTS, HYPOTHESES, CellPriors, update_noise
from relaxtrack.estimation.fused.cell_solver import CellPosterior, Unknowns, solve_cells, solve_string
from relaxtrack.estimation.fused.changes import Change, best_starts, find_changes
from relaxtrack.estimation.fused.discrepancy import WarpedReadings
from relaxtrack.estimation.fused.mixtures import Weighed
from relaxtrack.estimation.fused.model import StringModel
from relaxtrack.estimation.fused.observations.points import Points
from relaxtrack.estimation.fused.pack_fit import ROUGH, PackSolution
from relaxtrack.estimation.fused.pack_solver import NO_CELLS, CommonError, Problem
from relaxtrack.estimation.fused.terms import with_cells
from relaxtrack.estimation.types import Bools, Floats

MOST_RESTARTED, FAR_APART, MOST_LOG_ODDS = 4, 0.035, 10.0
CHARGE_FAULTS = ("capacity", "lithium", "imbalance")
TOLERANCES = (3 * ROUGH, 2 * ROUGH, 0.7)  # of each round, for each root of cells


@dataclass(frozen=True, slots=True)
class CellSetting:
    """What is known of each cell beside its readings."""

    balancer_c: float
    inherited: tuple[Floats, Floats] | None  # its SOH against the pack, as an earlier release measured it
    cold: Floats  # its log resistance against the pack's, by its own probe
    cabled: Bools  # a cable is read with it


@dataclass(frozen=True, slots=True)
class CellFit:
    """Its cells are today's, and then the earlier period of each change."""

    posterior: CellPosterior
    priors: CellPriors
    faults: Weighed
    changes: Sequence[Change]


def fit_cells(pack: PackSolution, points: Points, setting: CellSetting) -> CellFit:
    account, shared = pack.account, pack.posterior.mode.shared.copy()
    model, std = with_cells(account.model, points, pack.sketch.soc, setting.balancer_c)
    usual = _cell_priors(model, std, setting)
    prior = replace(pack.scales.prior, mean=pack.scales.prior.mean.copy(), std=pack.scales.prior.std.copy())
    lead = model.shared.rows["lead"]  # every cell is read here, so none stands in for another
    prior.mean[lead], prior.std[lead], shared[lead] = 0.0, 1e-4, 0.0
    readings = WarpedReadings.of(model.type, points, pack.sketch, account.setting.sensors)
    common = CommonError(pack.posterior.problem.common.parts, pack.scales.common, pack.scales.outlying_v2)
    problem = Problem(model, readings, common, prior).with_own_prior(*usual.first())
    tolerances = [tolerance * len(usual.mean) ** 0.5 for tolerance in TOLERANCES]

    common_v = pack.posterior.problem.residuals(pack.posterior.mode.shared, NO_CELLS)[1][0]
    posterior = solve_string(problem, _start(problem, shared, common_v), tolerances[0])
    noise = np.ones(len(usual.mean))
    if changes := find_changes(posterior):
        problem, usual, start = _split(posterior, usual, changes)
        posterior, noise = solve_string(problem, start, tolerances[0]), np.ones(len(usual.mean))
    readings = problem.readings
    for tolerance in tolerances[1:]:
        (expected, faults), noise = usual.as_mixed_as_seen(posterior), update_noise(posterior, noise)
        cells = expected.learned(posterior, faults)
        problem = replace(problem, readings=replace(readings, std_v=readings.std_v * noise[:, None]))
        posterior = solve_string(
            problem.with_own_prior(*cells.given(faults.chances @ HYPOTHESES)),
            posterior.mode.unknowns,
            tolerance,
        )
    return CellFit(posterior, cells, _with_own_starts(posterior, cells, cells.weigh(posterior)), changes)


def _with_own_starts(posterior: CellPosterior, cells: CellPriors, faults: Weighed) -> Weighed:
    """A fault that lies far from a cell's solution cannot be weighed from there, as a knee may be between.

    So the cells that are furthest from the pack are solved again for each fault in their charge alone.
    """
    problem, (shared, own), rows = posterior.problem, posterior.mode.unknowns, cells.faulty_rows
    apart = np.abs(
        own[:, cells.terms.indices("soh", "depth")]
        - np.median(own[:, cells.terms.indices("soh", "depth")], axis=0)
    ).sum(axis=1)
    odd = np.argsort(-apart)[: min(int((apart > FAR_APART).sum()), MOST_RESTARTED)]
    if not len(odd):
        return faults
    best = faults.chances[odd].argmax(axis=1)
    # Its likeliest hypothesis, and then that with each of those faults in place of the ones that it has.
    in_charge = np.isin(FAULTS, CHARGE_FAULTS)
    wanted = (HYPOTHESES[best] * ~in_charge)[:, None] + np.eye(len(FAULTS))[in_charge]
    tried = np.column_stack([best, np.abs(wanted[:, :, None] - HYPOTHESES).sum(axis=3).argmin(axis=2)])
    columns = np.repeat(odd, tried.shape[1])
    mean, std = cells.of_cells(columns).given(HYPOTHESES[tried.ravel()])
    start, (soh, depth) = own[columns], cells.terms.indices("soh", "depth")
    moved = np.where(np.arange(len(columns)) % tried.shape[1] > 0, mean[:, depth] - start[:, depth], 0.0)
    start[:, [soh, depth]] += moved[:, None] * (
        mean[:, [soh]] != cells.mean[columns, soh, None]
    )  # it holds what it held
    found, evidence = solve_cells(
        problem.of_cells(columns).with_own_prior(mean, std),
        Unknowns(shared, start),
        posterior.mode.common_v,
        4,
    )
    evidence = priors.EVIDENCE_WEIGHT * evidence.reshape(tried.shape) + np.take_along_axis(
        cells.log_chances[odd], tried, axis=1
    )
    chances, means = faults.chances.copy(), faults.means.copy()
    solved = chances[odd, best, None] * np.exp(np.minimum(evidence - evidence[:, :1], MOST_LOG_ODDS))
    for n, k in zip(*np.nonzero(solved > chances[odd[:, None], tried]), strict=True):
        chances[odd[n], tried[n, k]], means[odd[n], tried[n, k]] = (
            solved[n, k],
            found[n * tried.shape[1] + k, rows],
        )
    return faults._replace(chances=chances / chances.sum(axis=1, keepdims=True), means=means)


def _cell_priors(model: StringModel, std: Floats, setting: CellSetting) -> CellPriors:
    rows, cells = model.own.rows, len(model.own.basis)
    mean, std = np.zeros((cells, len(std))), np.tile(std, (cells, 1))
    mean[:, rows["bled"].start], mean[:, rows["resistance"].start] = priors.OWN_BLED_SHARE, setting.cold
    mean[:, rows["lag"].start] = np.expm1(priors.LAG_ACTIVATION_SHARE * setting.cold)
    chances = np.tile([fault.chance for fault in priors.FAULTS.values()], (cells, 1))
    chances[setting.cabled, FAULTS.index("joint")] = priors.EXPECTED_FAULT_CHANCE
    if setting.inherited is not None:
        known = ~np.isnan(setting.inherited[0])
        mean[known, rows["soh"].start], std[known, rows["soh"].start] = (
            part[known] for part in setting.inherited
        )
    return CellPriors(model.own, mean, std, chances, priors.OWN_ELECTRODES.at(model.type.novelty))


def _start(problem: Problem, shared: Floats, common_v: Floats) -> Unknowns:
    """Each cell from the median one. Those that then fit worst are tried from other capacities too."""
    start, readings = Unknowns(shared, problem.prior.own_mean.copy()), problem.readings
    # Where the median cell has never been, the curve is still a guess, and must not bend a cell to suit it.
    median_v = median_of_known(np.where(readings.worth > 0, readings.warped_v, np.nan).T)
    beyond_v = readings.warped_v - readings.warped_v.clip(np.nanmin(median_v), np.nanmax(median_v))
    problem = replace(
        problem, readings=replace(readings, std_v=np.hypot(readings.std_v, priors.UNSEEN_SHARE * beyond_v))
    )
    # A joint or a channel that is far out would make every reading an outlier, so those two come first.
    _, residuals_v, slope = problem.residuals(*start)
    rows, weights = (
        problem.model.own.indices("joint", "offset"),
        problem.readings.worth / problem.readings.std_v**2,
    )
    patterns = problem.model.own.basis[:, rows] * slope[:, None]
    normal = (patterns * weights[:, None]) @ patterns.mT + np.eye(2) / problem.prior.own_std[
        :, rows, None
    ] ** 2
    start.own[:, rows] = np.linalg.solve(
        normal, np.matvec(patterns, weights * (residuals_v - common_v))[..., None]
    )[..., 0]
    own, evidence = solve_cells(problem, start, common_v, 3)
    spread = max(1.4826 * float(np.median(np.abs(evidence - np.median(evidence)))), 2.0)
    odd = np.argsort(evidence)[
        : min(int((evidence < np.median(evidence) - 2 * spread).sum()), MOST_RESTARTED)
    ]
    if len(odd):
        own[odd] = best_starts(problem, start._replace(own=own), common_v, odd)[0]
    return Unknowns(shared, own)


def _split(
    posterior: CellPosterior, usual: CellPriors, changes: list[Change]
) -> tuple[Problem, CellPriors, Unknowns]:
    """The readings from before each change become those of another cell, after today's."""
    changed, (shared, own) = [change.cell for change in changes], posterior.mode.unknowns
    columns = np.r_[: len(own), changed]
    problem, own, usual = posterior.problem.of_cells(columns), own[columns], usual.of_cells(columns)
    for earlier, change in enumerate(changes, len(own) - len(changes)):
        problem.readings.worth[change.cell, : change.row] = problem.readings.worth[earlier, change.row :] = (
            0.0
        )
        own[earlier], own[change.cell] = change.before, change.since
    for fault in (*priors.CAPACITY_FAULTS, "imbalance"):
        usual.fault_chances[changed, FAULTS.index(fault)] = priors.EXPECTED_FAULT_CHANCE
    return problem, usual, Unknowns(shared, own)
