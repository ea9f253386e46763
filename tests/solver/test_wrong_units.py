"""Fits that start at ones, while their data are in units that are many decades from 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import lbfgs_jax as lj
from benchmarks.wrong_units import count_outcomes

T = np.linspace(0.02, 1, 30)
COUNT = 24
# Each with its true parameters, and the powers of time's unit in them.
MODELS = {
    "ratio": (lambda p, t: p[0] * t / (p[1] + t), [2, 0.3], [0, 1]),
    "product": (lambda p, t: p[0] * p[1] * t / (1 + p[1] * t), [2, 3], [0, -1]),
    "square": (lambda p, t: p[0] * t**2 / (p[1] ** 2 + t**2), [2, 0.3], [0, 1]),
    "saturation": (lambda p, t: p[0] * (1 - jnp.exp(-p[1] * t)), [2, 3], [0, -1]),
    "decay": (lambda p, t: p[0] * jnp.exp(-p[1] * t), [2, 3], [0, -1]),
}


def fit_from_ones(model, truth, t, noise, dtype, as_sum=False):
    """Whether each fit claims success, and whether its cost is below that of the truth."""
    errors = noise * np.random.default_rng(0).normal(size=t.shape)
    y = np.asarray(jax.vmap(model)(truth, t)) + errors
    x0, args = np.ones(truth.shape, dtype), (t.astype(dtype), y.astype(dtype))
    residuals = lambda p, t, y: model(p, t) - y
    if as_sum:
        result = lj.minimize_batch(lambda *a: jnp.sum(residuals(*a) ** 2) / 2, x0, args)
    else:
        result = lj.least_squares_batch(residuals, x0, args)
    return np.asarray(result.success), result.fun <= 1.01 * np.sum(errors**2, axis=1) / 2


@pytest.mark.parametrize(
    ("name", "dtype", "decades", "height"),
    [
        ("ratio", "float32", (-10, -7), 1),
        ("square", "float32", (-7, -5), 1),
        pytest.param("product", "float32", (-10, -7), 1, marks=pytest.mark.slow),
        pytest.param("product", "float32", (6, 10), 1, marks=pytest.mark.slow),
        pytest.param("saturation", "float32", (6, 10), 1, marks=pytest.mark.slow),
        pytest.param("decay", "float32", (5, 9), 1e-6, marks=pytest.mark.slow),
    ],
)
def test_a_start_on_a_plateau_is_no_minimiser(name, dtype, decades, height):
    """Half the problems have plain units, so that failing always will not pass."""
    model, truth, powers = MODELS[name]
    units = np.r_[np.logspace(*decades, COUNT), np.linspace(1, 2, COUNT)][:, None]
    truth = np.array([height, 1]) * truth * units ** np.array(powers)
    success, is_best = fit_from_ones(model, truth, T * units, 0.02 * height, dtype)
    assert not np.any(success & ~is_best)
    assert np.mean(success[COUNT:]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("height", "decades"), [(1e-3, (-6, -2)), (1e-6, (-11, -6))])
def test_an_amplitude_and_an_offset_that_cancel(height, decades):
    """From ones, the first step makes the model a straight line. At 1e-6, rounding hides that."""
    model, units = lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], np.logspace(*decades, COUNT)
    units = np.r_[units, np.ones(COUNT)][:, None]
    truth = np.array([2 * height, 3, height / 2]) * units ** np.array([0, -1, 0])
    success, is_best = fit_from_ones(model, truth, T * units, 0.02 * height, "float32")
    assert not np.any(success & ~is_best)
    assert np.any(success) and np.all(success[is_best])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least_solved", "most_suspect"),
    [("gaussian", 150, 2), ("gaussian+offset", 30, 10)],
)
def test_how_often_a_plateau_passes(name, least_solved, most_suspect):
    """Of 528 runs: a peak that reaches one point, and a flank that is a line."""
    *_, solved, _, suspect = count_outcomes(name, 24, "float32", seed=1)
    assert solved >= least_solved and suspect <= most_suspect


def test_a_scout_leads_off_a_plateau_to_the_answer():
    """While t is tiny beside the width, only the ratio of the height to it matters."""
    model, units = lambda p, t: p[0] * jnp.tanh(t / p[1]), np.logspace(-9, -6, COUNT)[:, None]
    truth = np.array([2e-3, 0.3]) * units ** np.array([0, 1])
    success, is_best = fit_from_ones(model, truth, T * units, 2e-5, "float32")
    assert np.all(success == is_best) and np.mean(success) > 0.75


def test_a_scout_that_finds_nothing_leaves_no_trace():
    """The ray of a power that is not whole drifts off the floor of a valley that is truly flat."""
    cost, seen = lambda p: (p[0] * p[1] ** 1.73 - 2) ** 2 + 1e-6, []

    def watched(p):
        jax.debug.callback(lambda p: seen.append(np.array(p)), p)
        return cost(p)

    result = lj.minimize(watched, np.ones(2), history=100)
    jax.effects_barrier()
    assert result.success and result.fun == pytest.approx(1e-6)
    assert np.all(np.abs(np.log(result.x)) < 1) and np.max(np.abs(np.log(np.abs(seen)))) > 5
    assert np.all(np.diff(result.history.value[: result.nit]) <= 0)
    assert result.nfev <= len(seen)


@pytest.mark.slow
def test_a_small_variable_beside_others_has_its_own_rounding():
    """The midpoint ends at 1e-24 of its start, while the others stay near theirs."""
    model = lambda p, t: p[0] * t ** p[2] / (p[1] ** p[2] + t ** p[2])
    units = np.logspace(-24, -23.5, COUNT)[:, None]
    truth = np.array([2, 0.3, 2]) * units ** np.array([0, 1, 0])
    success, is_best = fit_from_ones(model, truth, T * units, 0.02, "float64")
    assert np.all(success == is_best) and np.any(success)


@pytest.mark.parametrize("as_sum", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("dtype", "least"), [("float32", -10), ("float64", -20)])
def test_an_answer_far_below_its_start_has_all_its_digits(dtype, least, as_sum):
    """Beside zero, the square's variable is also beside a saddle."""
    model, units = lambda p, t: p[0] ** 2 + p[1] * t, np.logspace(least, -6, COUNT)[:, None]
    truth, t = np.c_[np.sqrt(units), 2 * units], np.tile(T, (COUNT, 1))
    success, is_best = fit_from_ones(model, truth, t, 0.02 * units, dtype, as_sum)
    assert np.all(success) and np.all(is_best)


def test_a_line_through_femtoamperes():
    y = 1e-15 * (1 + 2 * T + 0.02 * np.sin(40 * T))
    result = lj.least_squares(lambda p: p[0] * T + p[1] - y, np.ones(2))
    assert result.success
    np.testing.assert_allclose(result.x, np.polyfit(T, y, 1), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("total", [0, 1e-9])
def test_a_small_answer_stays_on_its_row(total):
    weights, row = np.float32([1, 2, 4]), LinearConstraint(np.ones((1, 3), "float32"), total, total)
    result = lj.minimize(lambda x: weights @ x**2, np.float32([1, 2, 0.5]), constraints=row)
    assert result.success
    np.testing.assert_allclose(result.x, total / weights / 1.75, rtol=1e-4, atol=1e-13)


def test_a_norm_has_its_minimum_where_it_has_no_gradient():
    x0 = np.float32(np.random.default_rng(0).normal(size=(20, 4)))
    result = lj.minimize_batch(lambda x: jnp.linalg.norm(x) ** 2, x0)
    assert np.all(result.success) and np.max(np.abs(result.x)) < 1e-10


def test_an_objective_with_a_loop_is_not_taken_far_away():
    """An adaptive solver would take as long as the rate that the cost ignores is large."""
    rates = []

    def cost(p):
        jax.debug.callback(lambda rate: rates.append(float(rate)), p[1])
        rate = jax.lax.stop_gradient(p[1])
        steps = jax.lax.while_loop(lambda n: n < jnp.minimum(rate, 1e4), lambda n: n + 1, 0.0)
        return (p[0] - 2) ** 2 + 0 * steps

    result = lj.minimize(cost, np.ones(2))
    jax.effects_barrier()
    assert result.success and result.x[0] == pytest.approx(2)
    assert 1 < np.max(np.abs(rates)) < 1000


def test_a_bound_ends_a_slope_that_would_lead_to_infinity():
    """The second variable is idle for many decades below its bound, and the third everywhere."""
    cost = lambda p: 1 + (p[0] - 2) ** 2 + (1e-20 / p[1]) ** 2
    solve = lambda most: lj.minimize(cost, np.ones(3), bounds=(0, np.array([9, most, 9])))
    assert solve(1.0).success and solve(np.inf).status == lj.Status.DIVERGED
