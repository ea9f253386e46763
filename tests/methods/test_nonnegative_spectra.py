"""Levenberg-Marquardt on spectra of decay times, whose Jacobian is far from full rank."""

import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj


@pytest.mark.as_users
def test_a_batch_of_spectra_reaches_the_values_of_nnls():
    rng = np.random.default_rng(0)
    decays = np.exp(-np.linspace(0.01, 3, 64)[:, None] / np.geomspace(0.02, 3, 40))
    spectra = rng.random((50, 40)) * (rng.random((50, 40)) < 0.1)
    signals = spectra @ decays.T + 1e-4 * rng.normal(size=(50, 64))
    result = lj.least_squares_batch(
        lambda w, y: decays @ w - y, np.zeros_like(spectra), args=(signals,), bounds=(0, np.inf)
    )
    least = [scipy.optimize.nnls(decays, y, maxiter=10_000)[1] ** 2 / 2 for y in signals]
    assert np.all(result.x >= 0)
    np.testing.assert_allclose(result.fun, least, rtol=1e-8)
    assert np.percentile(result.nfev, 90) <= 20
