"""The fused method as the machines see it: it takes every reading, and fits when there is news."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from relaxtrack.estimation.arrays import median_of_known
from relaxtrack.estimation.fused import stored
from relaxtrack.estimation.fused.blocks import Block, BlockBuilder
from relaxtrack.estimation.fused.candidates import Candidate
from relaxtrack.estimation.fused.count import Count, CountPrior
from relaxtrack.estimation.fused.drives import TOTALS, Col
from relaxtrack.estimation.fused.error_model import Sensors
from relaxtrack.estimation.fused.knowledge import Knowledge
from relaxtrack.estimation.fused.news import Due, News
from relaxtrack.estimation.fused.rests import RestReader
from relaxtrack.estimation.fused.timing import PauseTiming
from relaxtrack.estimation.types import (
    OK,
    Belief,
    Bools,
    Estimate,
    Evidence,
    Floats,
    GaugeSettings,
    PauseAdvice,
    Sample,
    Samples,
    Trigger,
)

PUBLISH_CHARGE = 0.1  # fits in between only refine the state
PUBLISH_NARROWER = 0.7  # outside a charge, a fit is published if it narrows the bars to this share
PUBLISH_S = 86400.0  # or if nothing was for this long
DEEP_SPAN = 0.75  # of SOC
PLAN_CHARGE = 0.03
REFUSALS = ("misfit", "current_too_high")  # no pause can help these


class FusedGauge:
    def __init__(
        self, candidates: Sequence[Candidate], capacity_ah: float, cells: int, settings: GaugeSettings
    ) -> None:
        self._capacity_ah, self._cells, self._settings = capacity_ah, cells, settings
        self._known = Knowledge(candidates, capacity_ah, cells)
        self._blocks = BlockBuilder(capacity_ah)
        self._rests = RestReader(cells, settings.rest_s)
        self._sensors = (Sensors().noise_v, Sensors().step_v)
        self._due: list[Trigger | Due] = []
        self._rest_start_s = math.nan
        self._charging = self._ending = False
        self._timing = PauseTiming(settings)
        # A log asks for no advice, so charges are followed only once some has been asked for.
        self._advising = False
        self._untimed: Block | None = None  # until then, the latest to close a point of this charge
        self._began_at = self._rested_at = self._published_at = 0.0  # counted charge
        self._published_s, self._published_std = -math.inf, math.inf
        self._news = News()

    @property
    def work_due(self) -> bool:
        return bool(self._due)

    def observe(self, sample: Sample) -> None:
        block = self._blocks.add(sample)
        self._sensors = sample.noise_v, sample.resolution_v
        self._rests.observe(sample, block)
        if block is not None and (due := self._take(block)) and not self._due:
            self._due.append(due)

    def observe_run(self, samples: Samples, start: int, stop: int) -> int:
        for row, block in self._blocks.add_run(samples, start, stop):
            self._rests.add(block)
            if (due := self._take(block)) and not self._due:
                self._due.append(due)
                stop = row + 1
                break
        self._sensors = samples.noise_v[stop - 1], samples.resolution_v[stop - 1]
        self._rests.observe_run(samples, start, stop)
        if stop == len(samples):
            self._blocks.end_run()
        return stop

    def begin_charge(self) -> None:
        self._charging, self._timing, self._untimed = True, PauseTiming(self._settings), None
        self._began_at = self._rested_at = self._published_at = self._blocks.meter.charge
        self._rests.clear()

    def finish_rest(self, start_s: float) -> None:
        self._flush()
        self._rest_start_s, self._rested_at = start_s, self._blocks.meter.charge
        self._due.append("rest")

    def end_charge(self) -> None:
        self._charging = False
        if self._blocks.meter.charge - self._began_at > PLAN_CHARGE / 2:
            self._flush()
            self._due.append("charge_end")

    def catch_up(self) -> None:
        self._flush()
        if self._moved()[Col.TIME_S] > 0 or self._known.expected is None:
            self._due.append(Due.FIT)
            self._ending = True

    def advise_pause(self, rests_taken: int, wanted_anyway: bool) -> PauseAdvice:
        self._advising = True
        if self._untimed is not None:
            self._follow_charge(self._untimed)
        charged = self._blocks.meter.charge - self._rested_at
        reason = self._timing.why_not(rests_taken, charged, self._known.stepped, wanted_anyway)
        if reason == OK and self._known.standing.belief.status[0] in REFUSALS:
            reason = "misfit"
        return PauseAdvice(
            reason == OK, reason, reason == "before_window" and self._timing.is_distant(rests_taken)
        )

    def work(self) -> Estimate | None:
        if not self._due:
            return None
        due, known = self._due.pop(0), self._known
        if due is Due.LOOK and not self._news.look(known):
            return None
        trigger = None if isinstance(due, Due) else due
        if trigger == "rest":
            self._rests.read(self._rest_start_s, self._sensors[0], circuit=not self._settings.final_only)
            known.rest_c = self._rests.c_rate
        if trigger is not None and self._settings.final_only:
            return None
        if trigger is None or self._is_worth_a_fit(trigger):
            known.learn(self._blocks.meter, Sensors(*self._sensors))
        trigger = trigger or self._worth_publishing()
        if trigger is None or (
            trigger != "rest" and set(known.standing.belief.status) == {"too_little_charge"}
        ):
            return None
        return self._estimate(trigger)

    def belief(self) -> Belief:
        known = self._known
        standing, belief = known.standing, known.standing.belief
        bled_h = known.memory.bled_h if known.memory.bled else None
        soc, soc_std = standing.soc_after(self._moved(), self._count(), bled_h, known.balancer_c)
        if self._published_s == -math.inf and not self._charging and "too_little_charge" in belief.status:
            belief = replace(
                belief, status=tuple("no_estimate" if s == "too_little_charge" else s for s in belief.status)
            )
        return belief.with_soc(soc, soc_std)

    def evidence(self) -> Evidence | None:
        if (trail := self._known.trail) is None or not len(points := self._known.memory.points()):
            return None
        return trail.evidence(points, self._blocks.meter.time_s, self._capacity_ah)

    @property
    def knowledge(self) -> Knowledge:
        return self._known

    def reset_cells(self, cells: Bools) -> None:
        self._flush()
        self._known.forget(cells)

    def snapshot(self) -> dict[str, Any]:
        return stored.store(self._known, self._blocks.meter)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        known = Knowledge(self._known.candidates, self._capacity_ah, self._cells)
        try:
            meter = stored.restore(known, snapshot)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"the stored state is not that of the fused method: {error!r}") from error
        self._known, self._blocks = known, BlockBuilder(self._capacity_ah, meter=meter)
        self._published_std = self._typical_std()

    def _moved(self) -> Floats:
        """The change in the count's totals since the latest fit."""
        totals = self._blocks.meter.totals
        return np.zeros(TOTALS) if math.isnan(totals[0]) else np.subtract(totals, self._known.standing.totals)

    def _count(self) -> Count:
        if (start := self._known.start) is not None:
            return start.count
        return Count.unlearned(CountPrior.of(self._blocks.meter, self._capacity_ah, self._known.rest_c))

    def _flush(self) -> None:
        block = self._blocks.flush()
        self._rests.add(block)
        if block is not None:
            self._take(block)

    def _take(self, block: Block) -> Due | None:
        known = self._known
        closed = known.memory.add(block)
        if not block.readings or self._settings.final_only:
            return None
        if known.expected is None:
            return Due.FIT
        if not closed:
            return None
        if self._charging:
            self._follow_charge(block)
        return self._news.at_point(known, block.drive, self._count())

    def _is_worth_a_fit(self, trigger: Trigger) -> bool:
        known = self._known
        # On LFP's plateau a rest shows only the resistance, and every cloud brings one.
        telling = trigger == "rest" and not (known.stepped and known.best.model.flat)
        return telling or self._news.at_event(known, self._moved(), self._count())

    def _follow_charge(self, block: Block) -> None:
        self._untimed = None if self._advising else block
        if not self._advising:
            return
        timing, charged = self._timing, self._blocks.meter.charge - self._began_at
        timing.middle_soc = float(median_of_known(self.belief().soc))
        timing.middle_v = float(median_of_known(block.voltages_v))
        if timing.plan is None and charged >= PLAN_CHARGE:
            timing.make_plan(
                self._known.best.model, charged, block.drive[Col.C_RATE + 3]
            )  # over about a minute

    def _typical_std(self) -> float:
        std = float(median_of_known(self._known.standing.belief.soh_std))
        return math.inf if math.isnan(std) else std

    def _worth_publishing(self) -> Trigger | None:
        meter, std = self._blocks.meter, self._typical_std()
        ending, self._ending = self._ending, False
        if self._charging:
            # Where the data happens to end is no event, unless it is the only figure that there will be.
            ripe = meter.charge - self._published_at >= PUBLISH_CHARGE
            return "progress" if (std < math.inf == self._published_std if ending else ripe) else None
        if std < PUBLISH_NARROWER * self._published_std or (
            std < math.inf and meter.time_s > self._published_s + PUBLISH_S
        ):
            trail = self._known.trail
            return "deep_cycle" if trail is not None and np.ptp(trail.soc) > DEEP_SPAN else "progress"
        return None

    def _estimate(self, trigger: Trigger) -> Estimate:
        belief, meter = self.belief(), self._blocks.meter
        self._published_at, self._published_s, self._published_std = (
            meter.charge,
            meter.time_s,
            self._typical_std(),
        )
        hide = np.where(np.isnan(belief.soh), np.nan, 1.0)
        ocv_v, r1_ohm, r2_ohm, tau_s = self._rests.circuit
        return Estimate(
            time_s=meter.time_s,
            method="fused",
            trigger=trigger,
            soc=belief.soc * hide,
            soh=belief.soh,
            soc_std=belief.soc_std * hide,
            soh_std=belief.soh_std,
            capacity_ah=belief.soh * self._capacity_ah,
            ocv_v=ocv_v if trigger == "rest" else np.full(self._cells, np.nan),
            r1_ohm=r1_ohm,
            r2_ohm=r2_ohm,
            tau_s=tau_s,
            status=belief.status,
            rest=self._rests.curve if trigger == "rest" else None,
        )
