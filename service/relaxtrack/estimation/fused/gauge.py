"""The fused method as the machines see it: it takes every reading, and fits when there is news."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from relaxtrack.estimation.arrays import median_of_known
from relaxtrack.estimation.findings.symptoms import REFUSALS
from relaxtrack.estimation.fused import stored
from relaxtrack.estimation.fused.cell_types import Candidate
from relaxtrack.estimation.fused.count import Count
from relaxtrack.estimation.fused.discrepancy import Sensors
from relaxtrack.estimation.fused.estimator_state import EstimatorState
from relaxtrack.estimation.fused.observations.blocks import Block, BlockBuilder
from relaxtrack.estimation.fused.observations.inputs import TOTALS, Col
from relaxtrack.estimation.fused.refit_policy import Due, RefitPolicy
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
LEAST_CHARGE = 0.015  # the end of a smaller one is no event


class FusedGauge:
    def __init__(
        self, candidates: Sequence[Candidate], capacity_ah: float, cells: int, settings: GaugeSettings
    ) -> None:
        self._capacity_ah, self._cells, self._settings = capacity_ah, cells, settings
        self._state = EstimatorState(candidates, capacity_ah, cells, settings)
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
        self._published_deep = False
        self._policy = RefitPolicy()
        self._latest: Block | None = None  # with readings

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
        if self._blocks.meter.charge - self._began_at > LEAST_CHARGE:
            self._flush()
            self._due.append("charge_end")

    def catch_up(self) -> None:
        self._flush()
        if self._moved()[Col.TIME_S] > 0 or self._state.forecast is None:
            self._due.append(Due.FIT)
            self._ending = True

    def advise_pause(self, rests_taken: int, wanted_anyway: bool) -> PauseAdvice:
        self._advising = True
        if self._untimed is not None:
            self._follow_charge(self._untimed)
        charged = self._blocks.meter.charge - self._rested_at
        # What a pause shows is the resistance. A pack whose current steps by itself has shown that already.
        flat = self._state.type.model.flat
        reason = self._timing.why_not(rests_taken, charged, not self._state.stepped, flat, wanted_anyway)
        if reason == OK and self._state.estimates.belief.status[0] in REFUSALS:
            reason = "misfit"
        return PauseAdvice(reason == OK, reason)

    def work(self) -> Estimate | None:
        if not self._due:
            return None
        due, state = self._due.pop(0), self._state
        if due is Due.LOOK and not self._policy.look(state, float(median_of_known(self.belief().soc_std))):
            return None
        trigger = None if isinstance(due, Due) else due
        if trigger == "rest":
            self._rests.read(self._rest_start_s, self._sensors[0], circuit=not self._settings.final_only)
            state.pause_c = self._rests.c_rate
        if trigger is not None and self._settings.final_only:
            return None
        if trigger is None or self._is_worth_a_fit(trigger):
            state.learn(self._blocks.meter, Sensors(*self._sensors))
        trigger = trigger or self._worth_publishing()
        if trigger is None or (
            trigger != "rest" and set(state.estimates.belief.status) == {"too_little_charge"}
        ):
            return None
        return self._estimate(trigger)

    def belief(self) -> Belief:
        state = self._state
        belief = state.estimates.belief
        bled_h = state.memory.bled_h if state.memory.bled else None
        soc, soc_std = state.estimates.soc_after(self._moved(), self._count(), bled_h, state.balancer_c)
        if self._published_s == -math.inf and not self._charging and "too_little_charge" in belief.status:
            belief = replace(
                belief, status=tuple("no_estimate" if s == "too_little_charge" else s for s in belief.status)
            )
        counted = state.capacity_count
        return belief.as_of_now(
            soc, soc_std, counted.capacity * self._capacity_ah, self._blocks.meter.time_s - counted.ended_s
        )

    def evidence(self) -> Evidence | None:
        if (track := self._state.track) is None or not len(points := self._state.memory.points()):
            return None
        return track.evidence(points, self._blocks.meter.time_s, self._capacity_ah)

    @property
    def state(self) -> EstimatorState:
        return self._state

    def reset_cells(self, cells: Bools) -> None:
        self._flush()
        self._state.forget(cells)

    def snapshot(self) -> dict[str, Any]:
        return stored.store(self._state, self._blocks.meter)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        state = EstimatorState(self._state.candidates, self._capacity_ah, self._cells, self._settings)
        try:
            meter = stored.restore(state, snapshot)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"the stored state is not that of the fused method: {error!r}") from error
        self._state, self._blocks = state, BlockBuilder(self._capacity_ah, meter=meter)
        self._published_std = self._typical_std()

    def _moved(self) -> Floats:
        """The change in the count's totals since the latest fit."""
        totals = self._blocks.meter.totals
        return (
            np.zeros(TOTALS) if math.isnan(totals[0]) else np.subtract(totals, self._state.estimates.totals)
        )

    def _count(self) -> Count:
        return self._state.count or Count.prior(self._blocks.meter, self._capacity_ah, self._state.pause_c)

    def _flush(self) -> None:
        block = self._blocks.flush()
        self._rests.add(block)
        if block is not None:
            self._take(block)
        self._count_capacity()

    def _count_capacity(self) -> None:
        chemistry_known = self._state.forecast is not None or not self._state.candidates[1].named
        if self._latest is not None and chemistry_known:
            self._state.capacity_count.observe(self._latest, self._state.type.model.flat)

    def _take(self, block: Block) -> Due | None:
        state = self._state
        closed = state.memory.add(block)
        if closed:  # a point ends where the current or the voltage turns, so its last block is enough
            self._count_capacity()
            if block.temperatures_c is not None:
                state.note_temperatures(block.temperatures_c)
        if block.readings:
            self._latest = block
        if not block.readings or self._settings.final_only:
            return None
        if state.forecast is None:
            return Due.FIT
        if not closed:
            return None
        if self._charging:
            self._follow_charge(block)
        return self._policy.at_point(state, block.input_row)

    def _is_worth_a_fit(self, trigger: Trigger) -> bool:
        state = self._state
        # Every cloud brings a rest, so one is news only while the resistance is unknown.
        return (trigger == "rest" and not state.stepped) or self._policy.at_event(state, self._moved())

    def _follow_charge(self, block: Block) -> None:
        self._untimed = None if self._advising else block
        if not self._advising:
            return
        self._timing.middle_soc = float(median_of_known(self.belief().soc))
        self._timing.middle_v = float(median_of_known(block.voltages_v))

    def _typical_std(self) -> float:
        std = float(median_of_known(self._state.estimates.belief.soh_std))
        return math.inf if math.isnan(std) else std

    def _worth_publishing(self) -> Trigger | None:
        meter, std = self._blocks.meter, self._typical_std()
        ending, self._ending = self._ending, False
        if self._charging:
            # Where the data happens to end is no event, unless it is the only figure that there will be.
            ripe = meter.charge - self._published_at >= PUBLISH_CHARGE
            return "progress" if (std < math.inf == self._published_std if ending else ripe) else None
        track = self._state.track
        deep = track is not None and np.ptp(track.soc) > DEEP_SPAN
        narrower = (
            std < (1.0 if deep and not self._published_deep else PUBLISH_NARROWER) * self._published_std
        )
        if narrower or (std < math.inf and meter.time_s > self._published_s + PUBLISH_S):
            self._published_deep = bool(deep)
            return "deep_cycle" if deep else "progress"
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
