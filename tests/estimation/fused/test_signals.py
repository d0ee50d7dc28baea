import numpy as np
import pytest

from relaxtrack.estimation.cell_model import kinetic_saving_v
from relaxtrack.estimation.dynamics import TAUS_S, diffusion_weights
from relaxtrack.estimation.fused.observations.blocks import BlockBuilder
from relaxtrack.estimation.fused.observations.inputs import Col
from relaxtrack.estimation.fused.observations.memory import POINTS, SPARE_POINTS, Memory
from relaxtrack.estimation.types import Sample


def surface_lead_of_a_sphere(diffusion_s, until_s, shells=60):
    """Finite volumes: how far the surface runs ahead of the mean, in seconds of a steady inflow."""
    edges = np.linspace(0, 1, shells + 1)
    volumes, filled = np.diff(edges**3), np.zeros(shells)
    steps = int(until_s / diffusion_s * shells**2 * 8)
    for _ in range(steps):
        inflow = np.r_[0, 3 * edges[1:-1] ** 2 * np.diff(filled) * shells / diffusion_s, 1]
        filled += np.diff(inflow) / volumes * until_s / steps
    return 1.5 * filled[-1] - 0.5 * filled[-2] - filled @ volumes


@pytest.mark.parametrize("time_s", [60.0, 300.0, 1500.0])
def test_the_filter_bank_follows_diffusion_in_a_sphere(time_s):
    responses = np.r_[1, 1 - np.exp(-time_s / TAUS_S)]
    lead_s = 3600 * diffusion_weights(300.0) @ responses
    assert lead_s == pytest.approx(surface_lead_of_a_sphere(15 * 300.0, time_s), rel=0.06)


def test_kinetics_follow_butler_volmer():
    # 0.1 V per C at small currents: at 2 C the sinh law gives 2RT/F asinh(0.2 V / (2RT/F)).
    assert 0.2 - kinetic_saving_v(np.array(0.1), np.array(2.0), 0.0) == pytest.approx(0.1063, abs=2e-4)
    assert kinetic_saving_v(np.array(0.1), np.array(0.5), 0.5) == pytest.approx(0.0, abs=1e-12)


def blocks_of(samples, capacity_ah=2.0):
    builder = BlockBuilder(capacity_ah)
    return builder, [block for block in (*map(builder.add, samples), builder.flush()) if block]


def test_charge_and_responses_match_the_closed_form_on_irregular_samples():
    times = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0.5, 40, 60))]
    builder, _ = blocks_of([Sample(t, float(t > 0), np.array([3.7])) for t in times])
    builder.add(Sample(times[-1] + 1, 1.0, np.array([3.7])))
    input_row, elapsed_s = builder.flush().input_row, times[-1] + 1
    assert input_row[Col.CHARGE] == pytest.approx(0.5 * elapsed_s / 3600)
    np.testing.assert_allclose(input_row[Col.C_RATE + 1 :], 0.5 * (1 - np.exp(-elapsed_s / TAUS_S)))
    assert input_row[Col.CHARGE_VAR] < (0.5 * times[1] / 3600) ** 2  # only the moment of the step is in doubt


def gap_of(before_a, after_a, gap_s):
    volts = np.array([3.7])
    meter = blocks_of([Sample(0, before_a, volts), Sample(gap_s, after_a, volts, after_gap=True)])[0].meter
    return meter.charge, meter.charge_var**0.5


def test_a_gap_is_judged_by_the_currents_around_it():
    charge, std = gap_of(0.2, 0.2, 300)
    assert charge == pytest.approx(0.1 * 300 / 3600)
    assert 0.1 * charge < std < 0.4 * charge
    # Had the charger stopped at once, or only at the very end, either would be within two errors.
    charge, std = gap_of(1.0, 0.0, 600)
    assert charge - 2 * std < 0 and charge + 2 * std > 0.5 * 600 / 3600
    assert gap_of(0.0, 0.0, 86400) == (0.0, 0.5)  # anything may have happened


def test_cells_read_in_turn_are_averaged_onto_one_line():
    def volts(t):
        return np.where(np.arange(3) == t // 20 % 3, 3.5 + 0.01 * np.arange(3) + 0.7 * t / 36000, np.nan)

    memory = Memory(3)
    for block in blocks_of([Sample(t, 0.2, volts(t)) for t in range(0, 20000, 20)])[1]:
        memory.add(block)
    points = memory.points()[5:]
    expected_v = 3.5 + 0.01 * np.arange(3) + 0.7 * points.inputs[:, [Col.CHARGE]]
    np.testing.assert_allclose(points.voltages_v, expected_v, atol=0.002)


def test_memory_stays_bounded_and_keeps_the_one_deep_day():
    memory, builder, soc = Memory(1), BlockBuilder(1.0), 1.0
    for step in range(40 * 96):
        day, quarter = divmod(step, 96)
        current_a = (0.9 if day == 3 else 0.3) / 12 * (-1 if quarter < 48 else 1)
        soc += current_a / 4
        if block := builder.add(Sample(900.0 * step, current_a, np.array([3.2 + soc]))):
            memory.add(block)
            assert len(memory.closed) < POINTS + SPARE_POINTS
    assert memory.points().voltages_v.min() < 3.2 + 0.15


@pytest.mark.parametrize(
    ("readings_a", "step_a"), [((0, 3.0, -7.5), 0.5), ((2.3, 0.4), 0.1), ((1.234,), 0.0)]
)
def test_the_current_sensors_step_is_the_coarsest_that_explains_its_readings(readings_a, step_a):
    builder, _ = blocks_of([Sample(n, a, np.array([3.7])) for n, a in enumerate(readings_a)])
    assert builder.meter.step_a == step_a


def test_a_slow_loggers_step_may_have_come_anywhere_in_its_interval():
    builder, _ = blocks_of([Sample(t, 2.0 * (t > 100), np.array([3.7])) for t in range(0, 300, 60)])
    assert builder.meter.charge_var**0.5 == pytest.approx(60 / 3600 / 12**0.5)  # uniform over a minute at 1 C
