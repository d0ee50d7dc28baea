import numpy as np
import pytest

from relaxtrack.estimation.fused.blocks import BlockBuilder, Col
from relaxtrack.estimation.fused.dynamics import TAUS_S, diffusion_weights
from relaxtrack.estimation.fused.model import kinetic_saving_v
from relaxtrack.estimation.fused.noise import VoltageNoise
from relaxtrack.estimation.fused.trace import POINTS, Trace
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
    drive, elapsed_s = builder.flush().drive, times[-1] + 1
    assert drive[Col.CHARGE] == pytest.approx(0.5 * elapsed_s / 3600)
    np.testing.assert_allclose(drive[Col.C_RATE + 1 :], 0.5 * (1 - np.exp(-elapsed_s / TAUS_S)))
    assert drive[Col.CHARGE_VAR] == 0


def test_a_gap_is_not_counted_as_known():
    volts = np.array([3.7])
    builder, _ = blocks_of([Sample(0, 1.0, volts), Sample(1800, 1.0, volts, after_gap=True)])
    assert builder.charge == 0
    assert builder.charge_var**0.5 == pytest.approx(0.25)  # all that 0.5 C could have brought


def test_a_long_trace_stays_small_and_on_the_line_with_cells_read_in_turn():
    def volts(t):
        return np.where(np.arange(3) == t // 20 % 3, 3.5 + 0.01 * np.arange(3) + 0.7 * t / 36000, np.nan)

    trace = Trace()
    for block in blocks_of([Sample(t, 0.2, volts(t)) for t in range(0, 20000, 20)])[1]:
        trace.add(block)
    drives, voltages_v, _ = trace.arrays()
    assert len(drives) <= POINTS
    np.testing.assert_allclose(
        voltages_v, 3.5 + 0.01 * np.arange(3) + 0.7 * drives[:, [Col.CHARGE]], atol=0.006
    )


@pytest.mark.parametrize(("noise_v", "step_v"), [(0.0002, 0.0001), (0.001, 0.001), (0.004, 0.002)])
def test_noise_and_step_are_learned_from_the_stream(noise_v, step_v):
    random, learned = np.random.default_rng(1), VoltageNoise()
    for row in range(1000):
        learned.observe(0.5, np.round((3.6 + 1e-4 * row + random.normal(0, noise_v, 4)) / step_v) * step_v)
    assert learned.std_v == pytest.approx(np.hypot(noise_v, step_v / 12**0.5), rel=0.2)
    assert learned.step_v == pytest.approx(step_v)


def test_a_slow_loggers_step_may_have_come_anywhere_in_its_interval():
    builder, _ = blocks_of([Sample(t, 2.0 * (t > 100), np.array([3.7])) for t in range(0, 300, 60)])
    assert builder.charge_var**0.5 == pytest.approx(60 / 3600 / 12**0.5)  # uniform over a minute at 1 C
