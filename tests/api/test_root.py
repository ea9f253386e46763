"""`root`: a success is a root, in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj

SHARED_START = {"in_axes": (None, 0)}


def kepler(anomaly, mean, eccentricity=0.7):
    return anomaly - eccentricity * jnp.sin(anomaly) - mean


def test_keplers_equation_with_a_bad_row():
    means = np.array([0, 1e-9, 1, 3, 6, np.nan])
    roots = lj.root_batch(kepler, 2.0, means, **SHARED_START)
    expected = [scipy.optimize.brentq(kepler, -1, 7, (mean,), xtol=1e-30) for mean in means[:5]]
    np.testing.assert_allclose(roots.x[:5], expected, rtol=1e-13, atol=1e-17)
    assert roots.success[:5].all() and roots.status[5] == lj.Status.NONFINITE


def test_any_units_of_equations_and_variables(dtype):
    """A circle meets a line at (3, 4)."""

    def equations(x, units):
        a, b = x / units[:2]
        return {"circle": units[2] * (a * a + b * b - 25), "line": units[3] * (b - a - 1)}

    units = (10 ** np.random.default_rng(0).uniform(-9, 9, (200, 4))).astype(dtype)
    roots = lj.root_batch(equations, units[:, :2] * np.array([9, 0], dtype), units)
    assert roots.success.all()
    np.testing.assert_allclose(roots.x / units[:, :2], [[3, 4]] * 200, 30 * np.finfo(dtype).eps)
    squares = roots.residuals["circle"] ** 2 + roots.residuals["line"] ** 2
    np.testing.assert_allclose(roots.fun, squares / 2, rtol=1e-5, atol=1e-30)


def test_a_minimum_that_is_not_zero_is_no_root_but_a_multiple_root_is(dtype):
    parabola = lambda x, c: c[0] * ((x - c[1]) ** 2 + c[2])
    cases = np.array(np.meshgrid([1e-12, 1, 1e12], [0, 1000], [0, 1e-3], [1.5, -4e3]), dtype)
    cases = cases.reshape(4, -1).T
    roots, has_root = lj.root_batch(parabola, cases[:, 3], cases), cases[:, 2] == 0
    np.testing.assert_array_equal(roots.status, np.where(has_root, 0, lj.Status.NO_ROOT))
    np.testing.assert_allclose(roots.x[has_root], cases[has_root, 1], rtol=1e-5, atol=1e-5)


def test_roots_whose_terms_cancel_unseen():
    centres = np.random.default_rng(1).uniform(0.1, 9, 50)
    squares = lambda x, c: x * x - 2 * c * x + c * c
    for equation, start, unit in (
        (squares, 12.0, 1),
        (lambda x, c: jnp.exp(x) - 1 - c * 1e-9, 0.0, 1e-9),
    ):
        roots = lj.root_batch(equation, start, centres, **SHARED_START)
        assert roots.success.all()
        np.testing.assert_allclose(roots.x, centres * unit, rtol=1e-5)


def test_a_tail_and_a_jump_are_no_roots():
    shapes = lambda x, k: jnp.where(k == 0, jnp.exp(-x), jnp.where(x < 1, 2 - x, x - 0.999))
    result = lj.root_batch(shapes, 3.0, np.arange(2), **SHARED_START)
    assert not result.success.any() and result.x[0] > 20 and abs(result.x[1] - 1) < 1e-2


def test_a_step_onto_a_plateau_finds_no_root():
    """Newton's first step from -4 lands where the equation rounds to zero."""
    result = lj.root_batch(lambda x: 1 - 1 / (1 + jnp.exp(-x)), np.array([-4.0, 0, 30, 50]))
    assert (result.status == lj.Status.NO_ROOT).all()


@pytest.mark.parametrize("device", ["cpu", "as_on_an_accelerator"])
def test_newton_steps_solve_near_starts_and_the_descent_far_ones(device, request):
    if device != "cpu":
        request.getfixturevalue(device)
    starts, equation = np.array([1.5, 1, 9, -30, 0.3]), lambda x: jnp.arctan(x - 1)
    roots = lj.root_batch(equation, starts)
    assert roots.success.all() and roots.nfev[1] == 1
    np.testing.assert_allclose(roots.x, 1, rtol=1e-14)
    np.testing.assert_array_equal(roots.nhev > 0, abs(starts - 1) > 1.4)  # where Newton diverges
    for budget in 1, 2, 3, 6:
        short = lj.root_batch(equation, starts, max_evaluations=budget)
        assert short.nfev.max() == budget and short.status[3] == lj.Status.MAX_EVALUATIONS


def test_bounds_pick_a_root_or_shut_it_out():
    lower, upper = np.array([-9, 2, 2.001]), np.array([0, 9, 9])
    roots = lj.root_batch(
        lambda x: x * x - 4, np.array([-0.1, 7, 7]), bounds=lj.Bounds(lower, upper)
    )
    np.testing.assert_allclose(roots.x, [-2, 2, 2.001])
    assert roots.status.tolist() == [0, 0, lj.Status.NO_ROOT]


def test_derivatives_under_jit_and_vmap():
    def solve(mean, square):
        equations = lambda x: jnp.stack([1e-9 * kepler(x[0], mean), x[1] ** 2 - square * x[0]])
        return lj.root(equations, np.ones(2)).x[0]

    anomalies, slopes = jax.jit(jax.vmap(jax.value_and_grad(solve)))(
        np.ones(2), np.array([2, -2.0])
    )
    np.testing.assert_allclose(slopes, [1 / (1 - 0.7 * np.cos(anomalies[0])), np.nan])


def test_aux_a_fixed_variable_and_a_callback():
    seen, equation = [], lambda p: (kepler(p["anomaly"], p["mean"]), 2 * p["anomaly"])
    options = dict(has_aux=True, fixed={"mean": True}, callback=seen.append)
    result = lj.root(equation, {"anomaly": 0.0, "mean": 1.0}, **options)
    assert (
        result.success and abs(result.residuals) < 1e-15 and result.aux == 2 * result.x["anomaly"]
    )
    np.testing.assert_allclose(seen[0].residuals, kepler(seen[0].x["anomaly"], 1.0))


def test_what_is_refused():
    with pytest.raises(ValueError, match="3 numbers for the 2 unknowns.*`least_squares`"):
        lj.root(lambda x: jnp.append(x, 1.0), np.ones(2))
    with pytest.raises(ValueError, match="`root` takes no `gtol`"):
        lj.root(kepler, 1.0, 1.0, gtol=1e-3)
