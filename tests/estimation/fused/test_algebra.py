"""The quick forms of the fit's sums, against their plain definitions."""

import numpy as np

from relaxtrack.estimation.fused.model import SOC_GRID, SOH_GRID, Lookup, curve_at
from relaxtrack.estimation.fused.posterior import _compare, _invert


def covariances(random, tiles=5, points=32):
    """As ill-conditioned as a fit's: a few errors of 30 mV over 0.3 mV of noise."""
    factors = 0.03 * random.standard_normal((tiles, points, 4))
    return factors @ factors.transpose(0, 2, 1) + 0.0003**2 * np.eye(points)


def test_inverses_and_determinants_are_numpys():
    covariance = covariances(np.random.default_rng(0))
    precision, log_det = _invert(covariance)
    np.testing.assert_allclose(precision @ covariance, np.broadcast_to(np.eye(32), (5, 32, 32)), atol=1e-8)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(covariance).logabsdet)


def test_split_residuals_score_as_whole_ones_even_beside_a_collapsed_cell():
    random = np.random.default_rng(1)
    precision, gain = np.linalg.inv(covariances(random)), random.standard_normal((5, 2, 32))
    voltages_v, predicted_v = random.normal(3.8, 0.0003, (32, 7)), random.normal(3.8, 0.0003, (5, 32))
    voltages_v[:, 0] -= 3.0
    residual = voltages_v - predicted_v[:, :, None]
    chi2, steps = _compare(voltages_v, predicted_v, precision, gain)
    np.testing.assert_allclose(chi2, np.einsum("tpc,tpq,tqc->tc", residual, precision, residual), rtol=1e-6)
    np.testing.assert_allclose(steps, gain @ residual, atol=1e-12)


def test_lookups_are_exact_on_a_bilinear_table_and_carry_on_past_the_soc_grid():
    def surface(soc, soh):
        return 3.0 + 0.9 * soc - 0.2 * soh + 0.4 * soc * soh

    table = surface(SOC_GRID, SOH_GRID[:, None])
    soc, soh = np.array([[-0.3], [0.1234], [0.77], [1.4]]), np.array([0.41, 0.863, 1.2])
    np.testing.assert_allclose(Lookup(soc, soh)(table), surface(soc, soh))
    np.testing.assert_allclose(curve_at(table, 0.863), surface(SOC_GRID, 0.863))
