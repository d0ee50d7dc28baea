"""A log gives the same events, estimates and state in runs of any length as it does frame by frame."""

from collections import Counter
from dataclasses import fields, is_dataclass
from itertools import cycle

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from relaxtrack.control.engine import Engine
from relaxtrack.control.events import Estimated, FaultChanged, Pause
from relaxtrack.control.settings import EngineSettings
from relaxtrack.estimation.fused.observations.blocks import BlockBuilder
from relaxtrack.estimation.fused.observations.memory import Memory
from relaxtrack.estimation.fused.observations.tracker import InputTracker
from relaxtrack.estimation.types import GaugeSettings
from relaxtrack.screening.current import FlowTracker
from relaxtrack.storage.profiles import load_profile
from tests.support.bench import LFP, ScriptedGauge, SketchProfile, drive
from tests.support.troubled import TROUBLES, USES, troubled_log

RUN_LENGTHS = st.lists(st.sampled_from([4000, 150, 37, 9, 1]), min_size=1, max_size=4)


class NotingGauge(ScriptedGauge):
    """Makes blocks and points like the fused method, and has work at every third point, but fits nothing."""

    def __init__(self, cells, capacity_ah):
        super().__init__(cells)
        self.builder, self.memory, self.points, self.rows_in_runs = (
            BlockBuilder(capacity_ah),
            Memory(cells),
            0,
            0,
        )

    def observe(self, sample):
        super().observe(sample)
        self.work_due = self._take(self.builder.add(sample))

    def observe_run(self, samples, start, stop):
        assert not self.work_due
        blocks = self.builder.add_run(samples, start, stop)
        due = next((row for row, block in blocks if self._take(block)), None)
        stop = stop if due is None else due + 1
        self.samples += [samples[row] for row in range(start, stop)]
        self.work_due, self.rows_in_runs = due is not None, self.rows_in_runs + stop - start
        if stop == len(samples):
            self.builder.end_run()
        return stop

    def _note(self, name, *values):
        self._take(self.builder.flush())
        super()._note(name, *values)

    def _take(self, block):
        if block is None or not self.memory.add(block):
            return False
        self.points += 1
        self.calls.append(("point", self.builder.meter.totals, self.builder.meter.step_a))
        return self.points % 3 == 0


def take_apart(value, numbers):
    """Its form, with the floats moved into `numbers`."""
    if is_dataclass(value):
        return type(value).__name__, [take_apart(getattr(value, f.name), numbers) for f in fields(value)]
    if isinstance(value, list | tuple | dict):
        return [take_apart(each, numbers) for each in (value.items() if isinstance(value, dict) else value)]
    if isinstance(value, float | np.ndarray):
        numbers += np.ravel(value).tolist()
        return np.shape(value)
    return value


def assert_same(batched, single):
    """But for rounding: a sum that fades is added up in another order."""
    numbers = [], []
    assert take_apart(batched, numbers[0]) == take_apart(single, numbers[1])
    np.testing.assert_allclose(*numbers, rtol=1e-9, atol=1e-12)


def screen_sums(engine):
    """What a calm stretch keeps up. One that went wrong would show only at some rare verdict."""
    screen, voltages = engine._screen, engine._screen.voltages
    stimulus = voltages._stimulus
    parts = engine._clock, screen, screen.flow, screen.trends, voltages, voltages.noise
    sums = [
        {k: v for k, v in vars(part).items() if isinstance(v, int | float | np.ndarray)} for part in parts
    ]
    return sums, stimulus.foresee(stimulus.time_s + 60, 0.0), stimulus._restless_v, stimulus.step_v


def compare(new_engine, log, lengths, live_rows):
    """The last rows come live, with pauses allowed: what a run left wrong would show in them."""
    engines = single, batched = new_engine(), new_engine()
    frames, end = list(log.frames()), max(log.rows - live_rows, 1)
    for engine in engines:
        engine.inhibit("importing")
    start, events = 0, []
    for length in cycle(lengths):
        stop = min(start + length, end)
        expected = [
            (row - start, event) for row in range(start, stop) for event in drive(single, [frames[row]])
        ]
        assert_same(batched.run(log.run(start, stop)), expected)
        assert_same(batched.state(), single.state())
        assert_same(screen_sums(batched), screen_sums(single))
        events += [event for _, event in expected]
        if (start := stop) == end:
            break
    assert_same(batched.snapshot(), single.snapshot())
    for engine in engines:
        engine.inhibit(None)
    for frame in [*frames[end - 1 : end], *frames[end:]]:  # the first comes twice
        events += (expected := drive(single, [frame]))
        assert_same(drive(batched, [frame]), expected)
    assert_same(batched.finish(), single.finish())
    assert_same(batched.state(), single.state())
    return events


def counting(method, seen):
    def counted(owner, *arrays):
        seen[type(owner)] += len(arrays[1])
        return method(owner, *arrays)

    return counted


def test_any_log_in_any_runs(monkeypatch):
    seen = Counter()
    for owner, name in ((FlowTracker, "pass_over"), (InputTracker, "_count_run")):
        monkeypatch.setattr(owner, name, counting(getattr(owner, name), seen))

    @settings(max_examples=20, phases=[Phase.explicit, Phase.generate])  # a smaller seed is no simpler
    @given(seed=st.integers(0, 2**32), lengths=RUN_LENGTHS)
    def check(seed, lengths):
        rng = np.random.default_rng(seed)
        profile = [SketchProfile(), SketchProfile(100.0, LFP)][rng.integers(2)]
        cells = int(rng.choice([1, 2, 4, 16]))
        spells = [
            (rng.choice(USES), rng.choice(TROUBLES) if rng.random() < 0.75 else None, rng.integers(20, 140))
            for _ in range(6)
        ]
        if rng.random() < 0.2:  # for long enough to end the charge
            spells[:2] = ("charge", None, 30), ("rest", None, 130)
        spells[3] = rng.choice(USES), TROUBLES[seed % len(TROUBLES)], 120
        noise_v, step_v = [(5e-4, 1e-3), (5e-4, 1e-3), (0.003, 0.005), (1e-4, 1e-4)][rng.integers(4)]
        sensor = {"noise_v": noise_v, "step_v": step_v, "aged": rng.random() < 0.1}
        period_s = rng.choice([0.2, 2.0, 10.0, 20.0, 20.0, 120.0])
        log = troubled_log(profile, cells, [*spells, ("charge", None, 30)], seed, period_s=period_s, **sensor)
        gauges = []

        def new_engine():
            gauges.append(NotingGauge(cells, profile.capacity_ah))
            return Engine(profile, cells, gauge=gauges[-1])

        events = compare(new_engine, log, lengths, live_rows=rng.choice([15, 50]))
        single, batched = ([g.samples, g.calls, g.memory.points(), g.builder.meter] for g in gauges)
        assert_same(batched, single)
        seen.update(event.reason if isinstance(event, FaultChanged) else type(event) for event in events)
        seen.update(rows=log.rows, in_runs=gauges[1].rows_in_runs, rests=len(gauges[1].named("finish_rest")))

    for seed in range(len(TROUBLES)):  # each trouble once, whatever else is drawn
        check = example(seed=seed, lengths=[4000] if seed % 2 else [150, 37])(check)
    check()
    assert seen["in_runs"] > 0.5 * seen["rows"], "too few rows were taken in runs for this to show anything"
    assert min(seen[FlowTracker], seen[InputTracker]) > 0.1 * seen["rows"], "too few were calm, or in arrays"
    wanted = (Pause, Estimated, "rests", "voltage_invalid", "voltage_spike", "cell_missing", "balancing")
    assert [name for name in wanted if not seen[name]] == []


@pytest.mark.parametrize(("method", "name"), [("fused", "lfp"), ("fused", "nmc532"), ("single", "nmc532")])
def test_the_methods_give_the_same_estimates(method, name):
    profile = load_profile(name, 50.0)
    spells = [("load", None, 40), ("charge", "spikes", 80), ("pause", None, 150), ("solar", "dead", 80)]
    log = troubled_log(
        profile, 4, [*spells, ("rest", "gap", 60), ("load", "balancing", 60)], 5, period_s=20.0
    )
    events = compare(lambda: Engine(profile, 4, EngineSettings(GaugeSettings(method))), log, [170, 23], 10)
    assert any(isinstance(event, Estimated) for event in events)
