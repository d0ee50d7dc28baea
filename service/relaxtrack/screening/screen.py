"""Turns frames as they were reported into samples that may be believed."""

import math
from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from relaxtrack.estimation.types import Floats, Sample, Samples
from relaxtrack.screening.calm import LEAST_CALM_ROWS, CalmStretches
from relaxtrack.screening.clock import MAX_AGE_S, MIN_GAP_S, Clock, Tick
from relaxtrack.screening.current import REST, FlowTracker, is_step
from relaxtrack.screening.expectation import Expectation
from relaxtrack.screening.frames import Dropped, Drops, Frames, Limits, Sightings
from relaxtrack.screening.ripple import RippleWatch
from relaxtrack.screening.streaks import LASTING_READINGS
from relaxtrack.screening.survey import DOUBTFUL_SHARE, Survey, has_shape
from relaxtrack.screening.temperatures import TemperatureScreen
from relaxtrack.screening.trends import TrendWatch
from relaxtrack.screening.voltages import VoltageScreen

CURRENT_HOLD_S = 15.0  # a frame with no current may borrow one this recent
STEADY_SAMPLES = 3
LABELS = 7
LEAP_KEPT = 0.25  # a real pulse leaves more than this behind in the next frame; a glitch leaves nothing


class Doubted(NamedTuple):
    """A frame whose current and voltages disagree. The next one says which was right."""

    tick: Tick
    current_a: float
    leap_v: float  # of all the voltages together; 0 if it is the current that leapt


class ScreenedRun(NamedTuple):
    samples: Samples
    sender_s: list[float]
    levels_a: list[float]  # the flow tracker's, after each


class FrameScreen:
    def __init__(
        self, cells: int, expected: Expectation, settings: Limits, clock: Clock, board: Sightings
    ) -> None:
        self.voltages = VoltageScreen(cells, expected, board)
        self.trends = TrendWatch(self.voltages, expected, board)
        self.flow = FlowTracker(expected.zero_a, expected.offset_a)
        self.current_a = math.nan
        self._cells, self._expected = cells, expected
        self._temperatures = TemperatureScreen(cells, settings, board)
        self._clock, self._board = clock, board
        self._sampled_s = self._current_read_s = self._step_s = -math.inf
        self._steady_samples = self._unusable_frames = 0
        self._ripple = RippleWatch(expected.zero_a)
        self._gap = False
        self._doubted: Doubted | None = None

    def admit(self, tick: Tick, events: Drops) -> list[tuple[Sample, float]]:
        """Samples, each with the sender's time. A doubtful step waits for the next frame."""
        self._gap |= tick.after_gap
        current_a = self._usable_current(tick, events)
        if current_a is None:
            self._gap |= tick.time_s - self._sampled_s > self._clock.gap_limit_s
            return []
        voltages_v = tick.frame.voltages_v
        self._unusable_frames = 0
        samples = [self._settle_doubt(self._doubted, current_a, voltages_v)] if self._doubted else []
        # Between frames further apart, anything may have happened.
        comparable = not self._gap and tick.time_s - self._sampled_s <= MIN_GAP_S
        if comparable and self._is_doubtful(current_a, voltages_v):
            self._doubted = Doubted(tick, current_a, 0.0)
        elif not self._gap and (leap_v := self.voltages.leap_v(voltages_v, tick.time_s, current_a)):
            if comparable:
                self._doubted = Doubted(tick, current_a, leap_v)
            else:
                self.voltages.accept_leap(leap_v, tick.time_s)
                samples.append(self._sample(tick, current_a, after_gap=False))
        else:
            samples.append(self._sample(tick, current_a, self._gap))
            self._gap = False
        self._sampled_s = tick.time_s
        return samples

    def survey(self, frames: Frames) -> Survey | None:
        """None if these frames can only be taken one by one."""
        if not has_shape(frames, self._cells):
            return None
        return Survey(frames, self._expected, self.voltages, self._temperatures)

    @property
    def may_run(self) -> bool:
        """Whether the latest frame became a sample, and left nothing for the next to settle."""
        waiting = self._gap or self._doubted is not None or self._sampled_s != self._clock.now_s
        return self._clock.in_order and not waiting

    def admit_run(self, survey: Survey, start: int, review: Callable[[int], bool]) -> ScreenedRun | None:
        """Rows from `start`, through the clock too, for as long as each becomes a sample at once.

        `review` is called after a row that the faults must be reviewed for, and says whether to go on.
        """
        clock, board, voltages, trends, flow = self._clock, self._board, self.voltages, self.trends, self.flow
        noise, reported_v, zero_a = voltages.noise, survey.frames.voltages_v, self._expected.zero_a
        senders_s, currents_a, changes = survey.sender_s, survey.current_a, survey.changes
        smooth, plain = survey.smooth, survey.plain
        labels: list[Any] = []  # LABELS for each row, end to end
        # The survey compares each row with the one before it, which for the first may not have been used.
        surveyed, passed = False, start
        calm, calm_ends = CalmStretches(clock, voltages, trends, flow, board), survey.calm_ends
        rows, tried = iter(range(start, survey.ends[start])), start
        for row in rows:
            if calm_ends[row] - row >= LEAST_CALM_ROWS and surveyed and row >= tried:
                tried = calm.end(survey, row)
                if tried - row >= LEAST_CALM_ROWS and (taken := calm.take(survey, row, tried)):
                    labels += taken
                    self._steady_samples += tried - row
                    self.current_a = currents_a[tried - 1]
                    next(islice(rows, tried - row - 2, None))  # the rest of them
                    continue
            sender_s, current_a = senders_s[row], currents_a[row]
            if not (surveyed and smooth[row] and voltages.settled):
                self._sampled_s = clock.now_s
                if self._has_leapt(clock.time_of(sender_s), current_a, reported_v[row]):
                    break
            if not clock.follow(sender_s):
                break
            time_s = board.now_s = clock.now_s
            board.period_s = clock.period_s
            if surveyed and plain[row]:
                if stepped := is_step(self.current_a, current_a, zero_a):
                    self._steady_samples, self._step_s = 0, time_s
                self._steady_samples += 1
                self.current_a, change = current_a, changes[row]
                voltages_v = voltages.screen(time_s, current_a, reported_v[row], None, change)
                if voltages_v is not change[0]:
                    survey.voltages_v[row] = voltages_v
                trends.observe(time_s, current_a)
                flow.observe(time_s, current_a, False, trends.offset_a)
            else:
                stepped = self._sample_row(survey, passed, row, time_s).stepped
                surveyed, passed = self._temperatures.calm and survey.ages_s is None, row + 1
            labels += time_s, flow.flow is REST, stepped, flow.interrupted, flow.level_a
            labels += noise.noise_v, noise.resolution_v
            if time_s > board.review_s and not review(row):
                break
        if not labels:
            return None
        stop = start + len(labels) // LABELS
        clock.remember(survey.frames, start, stop)
        if survey.temperatures_c is not None:
            self._temperatures.pass_over(survey.temperatures_c[passed:stop])
        self._sampled_s = self._current_read_s = clock.now_s
        self._unusable_frames = 0
        return self._gather(survey, slice(start, stop), labels)

    def _has_leapt(self, time_s: float, current_a: float, voltages_v: Floats) -> bool:
        comparable = time_s - self._sampled_s <= MIN_GAP_S
        doubtful = comparable and self._is_doubtful(current_a, voltages_v)
        return doubtful or bool(self.voltages.leap_v(voltages_v, time_s, current_a))

    def _sample_row(self, survey: Survey, passed: int, row: int, time_s: float) -> Sample:
        """As a frame by itself. The temperatures from the row `passed` on have not been looked at."""
        celsius = survey.temperatures_c
        if celsius is not None and passed < row:
            self._temperatures.pass_over(celsius[passed:row])
        sample, _ = self._sample(Tick(survey.frames[row], time_s, False), survey.current_a[row], False)
        survey.voltages_v[row] = sample.voltages_v
        if celsius is not None:
            celsius[row] = np.nan if sample.temperatures_c is None else sample.temperatures_c
        if survey.ages_s is not None:
            survey.ages_s[row] = sample.ages_s
        return sample

    def _gather(self, survey: Survey, rows: slice, labels: list[Any]) -> ScreenedRun:
        times_s, resting, stepped, interrupted, levels_a, *noise = (labels[n::LABELS] for n in range(LABELS))
        celsius, ages_s, balancing = survey.temperatures_c, survey.ages_s, survey.frames.balancing
        samples = Samples(
            times_s,
            survey.current_a[rows],
            survey.voltages_v[rows],
            None if celsius is None else celsius[rows],
            None if ages_s is None else ages_s[rows],
            None if balancing is None else balancing[rows],
            *(resting, stepped, noise[0], noise[1], interrupted),
            self._board.lost,
        )
        return ScreenedRun(samples, survey.sender_s[rows], levels_a)

    def flush(self) -> list[tuple[Sample, float]]:
        """No more frames will come: the one in doubt is judged by itself."""
        doubted, self._doubted = self._doubted, None
        return [self._sample(doubted.tick, doubted.current_a, after_gap=False)] if doubted else []

    def _usable_current(self, tick: Tick, events: Drops) -> float | None:
        current_a = tick.frame.current_a
        if tick.frame.voltages_v.shape != (self._cells,):
            reason = "cell_count"
        elif abs(current_a) <= self._expected.max_a:
            self._current_read_s = tick.time_s
            return current_a
        elif not math.isnan(current_a):
            reason = "current_invalid"
        elif tick.time_s - self._current_read_s <= CURRENT_HOLD_S:
            return self._borrowed_current()
        else:
            reason = "current_missing"
        self._unusable_frames += 1
        if self._unusable_frames >= LASTING_READINGS:
            self._board.see(reason)
        events.append(Dropped(reason))
        return None

    def _borrowed_current(self) -> float | None:
        if self._doubted is None:
            return self.current_a
        return self._doubted.current_a if self._doubted.leap_v else None

    def _is_step(self, from_a: float, to_a: float) -> bool:
        return is_step(from_a, to_a, self._expected.zero_a)

    def _is_doubtful(self, current_a: float, voltages_v: Floats) -> bool:
        """Whether the current has dropped to zero or leapt while the voltages say nothing of it."""
        step_a = current_a - self.current_a
        steady = self._steady_samples >= STEADY_SAMPLES
        # Exact zeros are checked at any time: they may come so often that the current is never steady.
        if not (steady or current_a == 0):
            return False
        if not abs(step_a) > self._expected.offset_a or abs(step_a) <= DOUBTFUL_SHARE * abs(self.current_a):
            return False
        step_v = step_a * self._expected.resistance_ohm
        share = self.voltages.response_v(voltages_v) / step_v
        showing = abs(step_a) * self.voltages.response_ohm / self.voltages.visible_v
        if abs(current_a) <= self._expected.offset_a and (current_a == 0 or showing > 1):
            return not abs(share) > 0.2 if steady else abs(share) < 0.1
        return showing > 2 and abs(share) < 0.1 and not self.voltages.scanning

    def _settle_doubt(self, doubted: Doubted, next_a: float, next_v: Floats) -> tuple[Sample, float]:
        self._doubted = None
        tick, current_a, leap_v = doubted
        if leap_v:
            # No voltages in the next frame, or a step in its current, are no evidence against this one.
            undone = self.voltages.response_v(next_v) / leap_v < LEAP_KEPT
            if skewed := self._gap or not undone or self._is_step(current_a, next_a):
                self.voltages.accept_leap(leap_v, tick.time_s)
            return self._sample(tick, current_a, after_gap=False, skewed=skewed)
        if self._gap or self._is_step(self.current_a, next_a):
            return self._sample(tick, current_a, after_gap=False)
        self._board.see("current_glitch")
        return self._sample(tick, self.current_a, after_gap=False)

    def _sample(
        self, tick: Tick, current_a: float, after_gap: bool, skewed: bool = False
    ) -> tuple[Sample, float]:
        frame, time_s = tick.frame, tick.time_s
        restart = after_gap or math.isnan(self.current_a)
        self._steady_samples += 1
        stepped = self._is_step(self.current_a, current_a)
        if restart or stepped:
            self._steady_samples = 1
        aged = frame.ages_s is not None
        if restart or (
            self._ripple.is_step(self.current_a, current_a, frame.voltages_v) if aged else stepped
        ):
            self._step_s = time_s
        self.current_a = current_a
        if restart:
            self.voltages.restart(time_s, current_a)
        voltages_v, ages_s = self._drop_aged(frame.voltages_v, frame.ages_s, time_s)
        balancing = frame.balancing
        if balancing is not None and not (
            balancing.shape == voltages_v.shape and np.count_nonzero(balancing)
        ):
            balancing = None
        voltages_v = self.voltages.screen(time_s, current_a, voltages_v, balancing)
        if restart:
            self.trends.restart(time_s, current_a)
        self.trends.observe(time_s, current_a)
        temperatures_c = frame.temperatures_c
        if temperatures_c is not None:
            temperatures_c = self._temperatures.screen(temperatures_c)
        self.flow.observe(time_s, current_a, after_gap, self.trends.offset_a)
        noise = self.voltages.noise
        sample = Sample(
            time_s,
            current_a,
            voltages_v,
            temperatures_c,
            ages_s,
            balancing,
            after_gap,
            self.flow.flow is REST,
            stepped,
            skewed,
            noise.noise_v,
            noise.resolution_v,
            self.flow.interrupted,
            self._board.lost,
        )
        return sample, frame.time_s

    def _drop_aged(
        self, voltages_v: Floats, ages_s: Floats | None, time_s: float
    ) -> tuple[Floats, Floats | None]:
        """A voltage read before the latest step was read at another current."""
        if ages_s is None or ages_s.shape != voltages_v.shape:
            return voltages_v.copy(), None
        ages_s = np.fmax(ages_s, 0.0)
        timely = ages_s <= min(MAX_AGE_S, time_s - self._step_s)
        return np.where(timely, voltages_v, np.nan), np.where(timely, ages_s, 0.0)
