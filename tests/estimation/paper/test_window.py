import numpy as np
import pytest

from relaxtrack.estimation.paper.iteration import iterate
from relaxtrack.estimation.paper.surface import OcvSurface
from relaxtrack.estimation.paper.timing import best_wait
from relaxtrack.estimation.paper.window import (
    Window,
    convergence_factor,
    find_window,
    find_windows,
    iteration_error,
    trigger_voltage,
)


def lines(slope_at):
    """Straight OCV curves through 3.2 V, for which L = SOH x slope'(SOH) / slope(SOH)."""
    soh = np.linspace(0.5, 1.1, 121)
    coefficients = np.zeros((1, soh.size, 10))
    coefficients[0, :, 0], coefficients[0, :, 1] = 3.2, slope_at(soh)
    return OcvSurface(soh, np.array([25.0]), coefficients)


def solve(surface, soc, soh):
    return iterate(surface, surface.ocv_v([soc], [soh]), surface.slope_v([soc], [soh]) / soh)


@pytest.mark.parametrize("power", [-2.0, -0.5, 0.0, 0.6])
def test_the_factor_and_the_iteration_on_a_closed_form(power):
    surface = lines(lambda soh: soh**power)
    assert convergence_factor(surface, 0.6, 0.85) == pytest.approx(power, abs=1e-3)
    solution = solve(surface, 0.6, 0.85)
    assert solution.converged.all()
    assert (solution.soc[0], solution.soh[0]) == pytest.approx((0.6, 0.85), abs=1e-3)


def test_non_convergence_is_reported():
    surface = lines(lambda soh: soh**0.99)
    assert not solve(surface, 0.6, 0.7).converged.any()
    assert find_window(surface) is None


def test_the_factor_is_the_slope_of_one_iteration(jiang):
    soc, soh, nudge = np.linspace(0.45, 0.9, 10), 0.9, np.array([[-0.005], [0.005]])
    guessed = jiang.soc(jiang.ocv_v(soc, soh), soh + nudge)
    below, above = soh * jiang.slope_v(guessed, soh + nudge) / jiang.slope_v(soc, soh)
    assert convergence_factor(jiang, soc, soh) == pytest.approx((above - below) / 0.01, abs=0.02)


def test_the_papers_window(jiang):
    window = find_window(jiang)
    assert (window.low_soc, window.high_soc) == pytest.approx((0.57, 0.77), abs=0.04)
    assert iteration_error(jiang, np.linspace(0.58, 0.77, 20)).max() < 0.008
    assert not any(w.low_soc <= 0.5 <= w.high_soc for w in find_windows(jiang))
    assert iteration_error(jiang, np.array([0.5]))[0] > 0.1
    assert np.median(convergence_factor(jiang, 0.5, jiang.soh)) > 1


def test_the_papers_trigger_voltage(jiang):
    assert trigger_voltage(jiang, find_window(jiang), 0.44, 0.13) == pytest.approx(3.9, abs=0.06)


def test_the_moment_suits_the_most_cells():
    window = Window(0.55, 0.75, 0.65)
    assert best_wait(window, np.array([0.5, 0.5, 0.5, 0.05]), 0.0) == pytest.approx(0.17, abs=0.006)
    assert 0.175 <= best_wait(window, np.array([0.55, 0.55, 0.55, 0.39]), 0.0) <= 0.22
    assert best_wait(window, np.array([0.7, 0.72, np.nan]), 0.0) == 0
    assert best_wait(window, np.array([0.85, 0.9]), 0.0) is None


def test_the_pause_comes_before_the_fullest_cell_ends_the_charge():
    assert best_wait(Window(0.55, 0.75, 0.7), np.array([0.5, 0.5, 0.8]), 0.05) < 0.13
