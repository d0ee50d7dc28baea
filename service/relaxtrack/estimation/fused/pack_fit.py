"""The first half of a fit: the pack's health, charge, curve and sensor, from its median cell.

Each cell type is solved from each start, and the solutions are weighed by their evidence. Between rounds of
the solver, the priors' scales take their most probable values.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from relaxtrack.estimation.arrays import median_of_known
from relaxtrack.estimation.cell_model import SOC_GRID, curve_at
from relaxtrack.estimation.fused import hyperpriors, priors
from relaxtrack.estimation.fused.cell_types import UNKNOWN, Candidate, CellType
from relaxtrack.estimation.fused.count import Count, CountErrors
from relaxtrack.estimation.fused.discrepancy import (
    SAME_START_S,
    Sensors,
    Sketch,
    WarpedReadings,
    common_covariances,
)
from relaxtrack.estimation.fused.hyperpriors import Scales
from relaxtrack.estimation.fused.mixtures import Weighed, moments
from relaxtrack.estimation.fused.model import LARGEST_LOG, Channel, StringModel
from relaxtrack.estimation.fused.observations.inputs import REST_C, Col
from relaxtrack.estimation.fused.observations.points import Points
from relaxtrack.estimation.fused.pack_solver import NO_CELLS, CommonError, PackPosterior, Problem, solve_pack
from relaxtrack.estimation.fused.starts import Start, find_starts, is_same, resistance_ratio, scan
from relaxtrack.estimation.fused.terms import Forcing, Prior, shared_model
from relaxtrack.estimation.types import Bools, Floats

ROUGH, CLOSE, CONVERGED = 1.5, 0.4, 0.05  # the solver's tolerances, in units of chi-squared
HOPELESS = 8.0  # the log odds at which a rival is given up
MOST_STARTS, POOR_START, MOST_ROUNDS = 3, 8.0, 4
SAME_SOLUTION, UNTOLD_SOH_STD = 0.02, 0.3
# Other types are tried if the curve or the residuals are this much further out than usual, or the SOH is.
SUSPECT_CURVE, SUSPECT_MISFIT, SUSPECT_STDS = 1.2, 3.0, 2.5
# How far apart the probes are, how tightly each is pinned as a share of that, and where they stop.
PROBE_STDS, LEAST_PROBE, PROBE_WIDTH, MOST_PROBES, PROBE_DROP = 1.6, 0.03, 0.5, 8, 3.0
PLATEAU_TOP_V, KNEE_V, LEADING_V = 3.38, 3.41, 0.06  # of LFP at rest: off its top knee, on it, and ahead


@dataclass(frozen=True, slots=True)
class PackSetting:
    """All that the pack's fit takes beside the points."""

    candidates: Sequence[Candidate]
    sensors: Sensors
    count: Count
    soh_prior: Floats  # rows of chance, mean and deviation


@dataclass(frozen=True, slots=True)
class Account:
    """One cell type's model of the median cell's readings."""

    candidate: Candidate
    setting: PackSetting
    points: Points
    count: CountErrors
    model: StringModel
    usual: Prior
    stepped: bool  # whether steps in the current show the resistance

    def problem(self, sketch: Sketch, scales: Scales) -> Problem:
        readings = WarpedReadings.of(self.model.type, self.points, sketch, self.setting.sensors)
        parts = common_covariances(self.model.type, self.points, sketch, self.count.bridge_var)
        return Problem(
            self.model,
            readings,
            CommonError(parts, scales.common, scales.outlying_v2 + readings.std_v[0] ** 2),
            scales.prior,
        )


@dataclass(frozen=True)
class PackSolution:
    account: Account
    posterior: PackPosterior
    used: Scales

    @cached_property
    def soh(self) -> Weighed:
        return hyperpriors.weigh_soh(self.posterior, self.account.setting.soh_prior)

    @cached_property
    def scales(self) -> Scales:
        """As it would have them."""
        account = self.account
        return hyperpriors.update_scales(
            self.posterior, self.used, account.usual, account.count, self.soh, account.setting.soh_prior
        )

    @cached_property
    def log_evidence(self) -> float:
        return self.posterior.log_evidence + self.used.log_chance + self.soh.log_ratio.item()

    @cached_property
    def score(self) -> float:
        """Its log chance among its rivals, less a constant."""
        # The evidence is tempered, and the priors of SOH and of the scales within it must not be.
        chances, means, stds = self.account.setting.soh_prior.T
        stds = np.hypot(stds, math.sqrt(self.posterior.covariance[1, 1]))
        usual = np.logaddexp.reduce(
            np.log(chances * stds[0] / stds) - ((self.weights("soh") - means) / stds) ** 2 / 2
        )
        return (
            math.log(self.account.candidate.chance)
            + priors.EVIDENCE_WEIGHT * self.log_evidence
            + (1 - priors.EVIDENCE_WEIGHT) * (float(usual) + self.used.log_chance)
        )

    @cached_property
    def sketch(self) -> Sketch:
        return _sketch(self.account.model, self.posterior.mode.shared)

    def rival_of(self, leader: "PackSolution", problem: Problem) -> "PackSolution":
        """Solved again with the leader's errors and scales, but its own part of the prior of SOH."""
        if self is not leader and leader.scales.curve > SUSPECT_CURVE:  # it may need less excusing
            return self.refined(CLOSE)
        prior, row = (
            replace(problem.prior, mean=problem.prior.mean.copy(), std=problem.prior.std.copy()),
            problem.model.shared.rows["soh"],
        )
        scales = self.scales if self is leader else self.used
        prior.mean[row], prior.std[row] = scales.prior.mean[row], scales.prior.std[row]
        if self is not leader and self.account.model.type.calibrated:
            problem = self.account.problem(self.sketch, leader.scales)
        return PackSolution(
            self.account,
            solve_pack(replace(problem, prior=prior), self.posterior.mode.shared, CLOSE),
            leader.scales,
        )

    def refined(self, tolerance: float) -> "PackSolution":
        posterior = solve_pack(
            self.account.problem(self.sketch, self.scales), self.posterior.mode.shared, tolerance
        )
        return PackSolution(self.account, posterior, self.scales)

    @property
    def soh_reading_var(self) -> float:
        """Of the SOH, from the readings with no prior. It is at most that of a figure that says nothing."""
        row, posterior = self.account.model.shared.rows["soh"], self.posterior
        information = (
            1 / posterior.covariance[row, row].item() - posterior.problem.prior.std[row].item() ** -2
        )
        return float(self.account.model.type.model.soh_spread**2 / max(information, UNTOLD_SOH_STD**-2))

    @property
    def held(self) -> float:
        """The charge that the cell holds."""
        return self.weights("soh").item() - self.weights("depth").item()

    def weights(self, name: str) -> Floats:
        return self.posterior.mode.shared[self.account.model.shared.rows[name]]


class Normals(NamedTuple):
    """A mixture over the median cell's depth and SOH."""

    chances: Floats
    means: Floats  # (parts, 2)
    covariances: Floats


@dataclass(frozen=True, slots=True)
class PackFit:
    best: PackSolution
    type_chance: float  # of its cell type
    mixture: Normals  # with every rival
    soh_reading_var: float  # over all of them


def fit_pack(points: Points, setting: PackSetting) -> PackFit:
    count = CountErrors(points.inputs, setting.count)
    rivals = _solve_types([each for each in setting.candidates if each.named], points, count, setting)
    if _is_suspect(rivals[0]) and (others := [each for each in setting.candidates if not each.named]):
        rivals += _solve_types(others, points, count, setting)
        rivals.sort(key=lambda rival: -rival.score)
    scores, best = np.array([rival.score for rival in rivals]), _settled(rivals[0])
    scores += _log_odds_at_full(rivals)
    # A calibration has measured its errors, so between its own solutions the evidence needs no tempering.
    trust = (1 - priors.EVIDENCE_WEIGHT) * (1 - best.account.model.type.novelty)
    scores += [
        trust * min(each.log_evidence - rivals[0].log_evidence, 0.0) * (each.account is best.account)
        for each in rivals
    ]
    chances, probes = softmax(scores), _probes(best)
    shares = softmax([probe.log_evidence for probe in probes])
    parts = [_under_soh_prior(probe, chances[0] * share) for probe, share in zip(probes, shares, strict=True)]
    probed = [probe.held for probe in probes]
    for rival, chance in zip(rivals[1:], chances[1:], strict=True):
        if not (rival.account is best.account and min(probed) < rival.held < max(probed)):
            parts.append(_under_soh_prior(rival, chance))
    mixture = Normals(*map(np.concatenate, zip(*parts, strict=True)))
    means, variances = np.array([(each.sketch.soh, each.soh_reading_var) for each in (best, *rivals[1:])]).T
    reading_var = moments(chances[None], means[None], variances[None])[1].item() ** 2
    type_chance = chances[[rival.account is best.account for rival in rivals]].sum()
    return PackFit(
        best,
        float(type_chance),
        mixture._replace(chances=mixture.chances / mixture.chances.sum()),
        reading_var,
    )


def _log_odds_at_full(rivals: list[PackSolution]) -> Floats:
    """For each rival of another cell type than the first. The fit's own prior of SOC is flat."""
    lacking = np.array([1 - rival.sketch.soc[-1] for rival in rivals]) / priors.AT_FULL_STD
    density = np.exp(-(lacking**2) / 2) / (priors.AT_FULL_STD * math.sqrt(2 * math.pi))
    odds = np.log1p(density * priors.AT_FULL_CHANCE / (1 - priors.AT_FULL_CHANCE))
    return np.where([rival.account is rivals[0].account for rival in rivals], 0.0, odds - odds[0])


def _is_suspect(solution: PackSolution) -> bool:
    usual = solution.account.usual
    scales = solution.scales
    return (
        scales.curve > SUSPECT_CURVE
        or scales.misfit > SUSPECT_MISFIT
        or abs(solution.sketch.soh - usual.mean[1]) > SUSPECT_STDS * usual.std[1]
    )


def _settled(solution: PackSolution) -> PackSolution:
    """More rounds, until the errors were sized for where the solution is."""
    for _ in range(MOST_ROUNDS):
        before, solution = solution, solution.refined(CONVERGED)
        if is_same(before.sketch, solution.sketch, SAME_SOLUTION / 2):
            break
    return solution


def _solve_types(
    candidates: list[Candidate], points: Points, count: CountErrors, setting: PackSetting
) -> list[PackSolution]:
    """The distinct solutions that have a chance, with the best first."""
    begun = [_begin(candidate, points, count, setting) for candidate in candidates]
    # A type whose best start is far worse than another's is not worth a solve. "None of these" has no start.
    least = min(
        (starts[0].misfit for account, starts in begun if account.model.type.name != UNKNOWN), default=0.0
    )
    # Nor can LFP's be compared with the others': it is judged against a far narrower curve.
    begun = [
        (account, starts)
        for account, starts in begun
        if starts[0].misfit < 2 * least + POOR_START or account.model.type.model.flat
    ]
    rough = _distinct([solution for account, starts in begun for solution in _first_rounds(account, starts)])
    hopeful = [each for each in rough if rough[0].score - each.score < HOPELESS * rough[0].scales.misfit ** 2]
    # The solutions of one type are weighed with the same errors, sized for its best.
    leaders = {id(each.account): each for each in reversed(hopeful)}
    problems = {key: each.account.problem(each.sketch, each.scales) for key, each in leaders.items()}
    return _distinct(
        [each.rival_of(leaders[id(each.account)], problems[id(each.account)]) for each in hopeful]
    )


def _distinct(solutions: list[PackSolution]) -> list[PackSolution]:
    kept: list[PackSolution] = []
    for each in sorted(solutions, key=lambda solution: -solution.score):
        if not any(
            each.account is other.account and is_same(each.sketch, other.sketch, SAME_SOLUTION)
            for other in kept
        ):
            kept.append(each)
    return kept


def _begin(
    candidate: Candidate, points: Points, count: CountErrors, setting: PackSetting
) -> tuple[Account, list[Start]]:
    cell_type, inputs = candidate.type, points.inputs
    voltage_v, leading = _median_cell(cell_type, points)
    ratio, stepped = resistance_ratio(cell_type, inputs, voltage_v)
    starts = find_starts(cell_type, inputs, voltage_v, count, hyperpriors.first_count_std(count), ratio)
    model, usual = shared_model(
        cell_type, inputs, count, starts[0].sketch.soc, starts[0].resistance_ratio, stepped, leading
    )
    median = replace(points, voltages_v=voltage_v[:, None])
    hopeful = [start for start in starts[:MOST_STARTS] if start.misfit < 2 * starts[0].misfit + POOR_START]
    return Account(candidate, setting, median, count, model, usual, stepped), hopeful


def rough_start(account: Account, rows: slice) -> Start:
    """The plainest one, for some of its points alone."""
    cell_type, points = account.model.type, account.points[rows]
    count, voltage_v = CountErrors(points.inputs, account.setting.count), points.voltages_v[:, 0]
    ratio = resistance_ratio(cell_type, points.inputs, voltage_v)[0]
    return find_starts(
        cell_type, points.inputs, voltage_v, count, hyperpriors.first_count_std(count), ratio, 1
    )[0]


def _first_rounds(account: Account, starts: list[Start]) -> Iterator[PackSolution]:
    def first(
        sketch: Sketch, shared: Floats, like: Problem | None = None, start_scale: float = 1.0
    ) -> PackSolution:
        scales = hyperpriors.first_scales(
            account.usual,
            account.model.shared,
            sketch.soh,
            account.setting.soh_prior,
            start_scale,
            account.model.type.novelty,
        )
        problem = replace(like, prior=scales.prior) if like else account.problem(sketch, scales)
        return PackSolution(account, solve_pack(problem, shared, ROUGH), scales)

    yield (plainest := first(starts[0].sketch, _unknowns(account, starts[0])))
    if not account.model.type.calibrated:
        for start in starts[1:]:
            yield first(start.sketch, _unknowns(account, start), plainest.posterior.problem)
        return
    inputs = account.points.inputs  # a first charge that was met in full flow may have only just reversed
    if (
        abs(inputs[0, Col.C_RATE]) > REST_C
        and inputs[0, Col.SINCE_START_S] < SAME_START_S
        and np.ptp(inputs[:, Col.THROUGHPUT]) < 1
    ):
        reversed_scale = priors.REVERSED_SHARE / priors.START_SHARE.at(account.model.type.novelty)
        yield first(starts[0].sketch, _unknowns(account, starts[0]), start_scale=reversed_scale)
    for shared in scan(plainest.posterior):
        if not is_same(sketch := _sketch(account.model, shared), plainest.sketch, SAME_SOLUTION):
            yield first(sketch, shared)


def _median_cell(cell_type: CellType, points: Points) -> tuple[Floats, Bools]:
    """Its voltage, and where that of the leading cell stands in for it.

    A charger stops when the first LFP cell is full, which may be all that ever shows where full is.
    """
    median_v, highest_v = median_of_known(points.voltages_v), np.fmax.reduce(points.voltages_v, axis=1)
    load = Forcing(cell_type, points.inputs).load
    loaded_v = (
        load * resistance_ratio(cell_type, points.inputs, median_v)[0] * cell_type.model.usual_resistance_v
    )
    leading = (median_v - loaded_v < PLATEAU_TOP_V) & (
        highest_v - loaded_v > np.maximum(KNEE_V, median_v - loaded_v + LEADING_V)
    )
    leading &= cell_type.model.flat & (load > -REST_C)
    return np.where(leading, highest_v, median_v), leading


def _unknowns(account: Account, start: Start) -> Floats:
    rows, shared, sketch = account.model.shared.rows, account.usual.mean.copy(), start.sketch
    shared[rows["causes"].start : rows["walk"].stop] += start.count_errors
    shared[rows["soh"]], shared[rows["depth"]] = sketch.soh, (1 - sketch.soc[-1]) * sketch.soh
    shared[rows["resistance"]] = np.log(start.resistance_ratio)
    return shared


def _sketch(model: StringModel, shared: Floats) -> Sketch:
    channels = model.channels(shared, NO_CELLS)[0]
    soh = np.maximum(channels[Channel.SOH], 0.1)
    soc = 1 - channels[Channel.DEPTH] / soh
    resistance_v = np.interp(soc, SOC_GRID, curve_at(model.type.model.resistance_v, soh[-1]))
    resistance_v *= np.exp(channels[Channel.RESISTANCE].clip(-LARGEST_LOG, LARGEST_LOG))
    resistance_v += max(shared[model.shared.rows["responses"]].sum(), 0.0)
    beside_v = (
        model.voltage(shared, NO_CELLS).overpotential_v[0]
        + channels[Channel.VOLTS]
        + model.type.chemistry.hysteresis_v / 2
    )
    doubt_v = priors.LOAD_BROAD_SHARE.at(model.type.novelty) * np.abs(resistance_v * model.load)
    return Sketch(soc, soh.item(-1), resistance_v, beside_v, doubt_v, float(np.ptp(soh)))


def _under_soh_prior(solution: PackSolution, chance: float) -> Normals:
    """Its normal once for each part of the prior of SOH."""
    mean, covariance, parts = (
        solution.posterior.mean[:2],
        solution.posterior.covariance[:2, :2],
        solution.soh,
    )
    gain = covariance[1] / covariance[1, 1]
    covariances = covariance + np.outer(gain, gain) * (parts.covariances[0] - covariance[1, 1])
    return Normals(chance * parts.chances[0], mean + gain * (parts.means[0] - mean[1]), covariances)


def _probes(solution: PackSolution) -> list[PackSolution]:
    """Solutions with the charge that the cell holds pinned, further and further either side of this one.

    Together they are a quadrature of the posterior, which a plateau or a second solution can make reach much
    further than Laplace's normal does (Rue, Martino and Chopin, 2009).
    """
    account, centre, held = (
        solution.account,
        solution.posterior,
        np.zeros(len(solution.posterior.mode.shared)),
    )
    held[:2] = -1, 1
    spacing = max(PROBE_STDS * math.sqrt(held @ centre.covariance @ held), LEAST_PROBE)
    width = PROBE_WIDTH * spacing

    def probe(near: PackPosterior, target: float) -> PackSolution:
        spread, problem = near.covariance @ held, centre.problem
        start = near.mode.shared + spread * (target - held @ near.mode.shared) / (
            held @ spread + (near is centre) * width**2
        )
        if account.model.type.calibrated:  # how its cells differ depends on their age and charge
            moved = _sketch(account.model, start)
            problem = account.problem(
                replace(problem.readings.sketch, soc=moved.soc, soh=moved.soh), solution.used
            )
        return PackSolution(
            account, solve_pack(problem, start, ROUGH / 2, (held / width, target / width)), solution.used
        )

    probes = [middle := probe(centre, solution.held)]
    for side in (-1, 1):
        for number in range(1, MOST_PROBES + 1):
            probes.append(
                probe(
                    centre if number == 1 else probes[-1].posterior, solution.held + side * number * spacing
                )
            )
            if probes[-1].log_evidence < middle.log_evidence - PROBE_DROP:
                break
    return probes
