"""The quick forms of the fit's sums, against their plain definitions."""

import math

import numpy as np
import pytest

from relaxtrack.estimation.arrays import fading_sums, median_of_known, quantile
from relaxtrack.estimation.fused.algebra import Ridge, explained, whiten
from relaxtrack.estimation.fused.model import SOC_GRID, SOH_GRID, Lookup, curve_at, on_curves
from relaxtrack.estimation.fused.usual import _log_normal_cdf


def covariances(random, tiles=5, points=32):
    """As ill-conditioned as a fit's: a few errors of 30 mV over 0.3 mV of noise."""
    factors = 0.03 * random.standard_normal((tiles, points, 4))
    return factors @ factors.transpose(0, 2, 1) + 0.0003**2 * np.eye(points)


def test_whitened_products_and_determinants_are_numpys():
    random = np.random.default_rng(0)
    covariance, columns = covariances(random), random.normal(0, 0.01, (5, 32, 3))
    white, log_det = whiten(covariance, columns.transpose(0, 2, 1))
    expected = columns.transpose(0, 2, 1) @ np.linalg.solve(covariance, columns)
    np.testing.assert_allclose(white @ white.transpose(0, 2, 1), expected, rtol=1e-7)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(covariance).logabsdet)


@pytest.mark.parametrize("length", [1, 2, 37, 64])
def test_sums_that_fade_are_a_geometric_series(length):
    kept, steps = np.array([[0.0], [0.5], [0.99]]), np.arange(1, length + 1)
    sums = fading_sums((7.0, 7.0, 7.0), kept.repeat(length, axis=1), np.full((3, length), 2.0))
    np.testing.assert_allclose(sums, 7 * kept**steps + 2 * (1 - kept**steps) / (1 - kept))


def test_what_a_large_covariance_explains_is_numpys():
    random = np.random.default_rng(3)
    covariance, links = covariances(random, 1, 130)[0], random.normal(0, 0.01, (130, 9))
    np.testing.assert_allclose(
        explained(covariance, links), links.T @ np.linalg.solve(covariance, links), rtol=1e-6
    )


@pytest.mark.parametrize("points", [1, 11, 12, 70])
def test_a_ridge_regression_is_the_least_squares_fit_with_its_prior_as_extra_rows(points):
    random = np.random.default_rng(points)
    features, targets = random.normal(0, 300, (3, 12, points)), random.normal(0, 30, (3, points))
    stds, ridge = 10.0 ** random.uniform(-4, 0, (3, 12)), Ridge(12, points)
    weights, essence = ridge.solve(features, stds, targets)
    covariances, log_dets = ridge.spread(essence, stds, slice(1, 4))
    for n in range(3):
        rows = np.vstack([features[n].T * stds[n], np.eye(12)])
        expected = np.linalg.lstsq(rows, np.append(targets[n], np.zeros(12)))[0] * stds[n]
        np.testing.assert_allclose(weights[n], expected, rtol=1e-6)
        covariance = np.linalg.inv(rows.T @ rows) * np.outer(stds[n], stds[n])
        np.testing.assert_allclose(covariances[n], covariance[1:4, 1:4], rtol=1e-5)
        assert log_dets[n] == pytest.approx(np.linalg.slogdet(rows.T @ rows).logabsdet)


def test_many_points_on_a_curve_are_interpolated_as_numpy_does():
    soc = np.random.default_rng(4).uniform(-0.3, 1.4, (16, 300))
    soc[0, :2] = SOC_GRID[[0, -1]]
    curves = np.sin(9 * SOC_GRID), SOC_GRID**3
    expected = [np.interp(soc, SOC_GRID, curve) for curve in curves]
    np.testing.assert_allclose(on_curves(soc, *curves), expected, atol=1e-12)


def test_the_normal_tail_is_that_of_the_error_function():
    z = np.array([-20.0, -6.0, -2.0, -0.3, 0.0, 1.0, 4.0])
    expected = [math.log(math.erfc(-x / math.sqrt(2)) / 2) for x in z]
    np.testing.assert_allclose(_log_normal_cdf(z), expected, atol=0.005)


def test_medians_skip_what_is_unknown():
    values = np.random.default_rng(1).normal(size=(40, 7))
    values[np.random.default_rng(2).random(values.shape) < 0.3] = np.nan
    np.testing.assert_allclose(median_of_known(values), np.nanmedian(values, axis=1))
    assert np.isnan(median_of_known(np.full(3, np.nan)))


@pytest.mark.parametrize("count", [1, 2, 11, 300])
def test_quantiles_are_numpys(count):
    values, shares = np.random.default_rng(count).normal(size=count), [0.0, 0.25, 0.8, 1.0]
    np.testing.assert_allclose([quantile(values, share) for share in shares], np.quantile(values, shares))


def test_lookups_are_exact_on_a_bilinear_table_and_carry_on_past_the_soc_grid():
    def surface(soc, soh):
        return 3.0 + 0.9 * soc - 0.2 * soh + 0.4 * soc * soh

    table = surface(SOC_GRID, SOH_GRID[:, None])
    soc, soh = np.array([[-0.3], [0.1234], [0.77], [1.4]]), np.array([0.41, 0.863, 1.2])
    np.testing.assert_allclose(Lookup(soc, soh)(table), surface(soc, soh))
    np.testing.assert_allclose(curve_at(table, 0.863), surface(SOC_GRID, 0.863))
