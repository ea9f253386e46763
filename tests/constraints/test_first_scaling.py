"""The first guess at the variables' lengths, and the KKT error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from benchmarks import fits
from lbfgs_jax._constraints.first_scaling import guess_lengths
from lbfgs_jax._constraints.linearised import kkt_error
from lbfgs_jax._constraints.region import FeasibleSet

guess = jax.jit(jax.vmap(lambda x, gradient: guess_lengths(x, FeasibleSet(), gradient)))


def test_units_that_differ_widely_are_undone():
    rng, units = np.random.default_rng(0), np.geomspace(1e-6, 1e6, 5)
    x, gradient = rng.uniform(0.5, 2, (2, 100, 5))
    lengths = guess(x * units, gradient / units) / units
    assert lengths.min() > 1 / 16 and lengths.max() < 1


def test_ordinary_starts_keep_one_length():
    x, gradient = np.random.default_rng(0).normal(size=(2, 1000, 30))
    assert not np.ptp(guess(x, gradient), axis=1).any()
    np.testing.assert_array_equal(guess(0 * x, gradient), 1)


def test_the_kkt_error_counts_slopes_and_unmet_rows():
    region = FeasibleSet(
        jnp.zeros(2), jnp.full(2, 9.0), jnp.ones((1, 2)), jnp.ones(1), jnp.full(1, 9.0)
    )
    error = lambda x, gradient: kkt_error(
        jnp.array(x), jnp.array(gradient), region, jnp.array([-2.0])
    )
    assert error([0.0, 1.0], [5.0, 2.0]) == 0
    assert error([0.5, 0.5], [2.25, 2.0]) == pytest.approx(0.25)
    assert error([0.5, 0.625], [2.0, 2.0]) == pytest.approx(0.125)


def test_a_slope_that_is_small_by_chance_does_not_throw_a_peak_out_of_the_data():
    curves = fits.peaks(16384, "float32")
    slopes = jax.vmap(jax.grad(curves.cost))(curves.x0, curves.y)
    rows = np.argsort(np.abs(slopes[:, 1]))[:100]  # the centre starts at zero
    result = lj.minimize_batch(curves.cost, curves.x0[rows], curves.y[rows])
    assert result.success.all() and np.max(result.fun) < 0.15
    assert np.median(result.nhev) == 5  # one certificate, and no rescue
