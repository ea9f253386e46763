"""`fixed=`, leaves that cannot vary, and options by name, against linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lbfgs_jax as lj
from tests.support.objectives import random_hessian

HESSIAN = random_hessian(np.random.default_rng(0), 6, 20.0)
LINEAR = np.arange(6.0)
START = {"a": np.array([0.1, 0.2, 0.3]), "b": 0.7, "c": np.array([-0.4, 0.9])}
FIXED = {"a": np.array([False, True, False]), "b": True}
IS_FIXED = np.array([False, True, False, True, False, False])


def flat(x):
    return jnp.concatenate([x["a"], x["b"][..., None], x["c"]], axis=-1)


def quadratic(x, linear=LINEAR):
    return flat(x) @ HESSIAN @ flat(x) / 2 - linear @ flat(x)


def least(is_fixed=IS_FIXED, linear=LINEAR, b=0.7):
    x, free = np.array([0.1, 0.2, 0.3, b, -0.4, 0.9]), ~is_fixed
    x[free] = np.linalg.solve(HESSIAN[free][:, free], (linear - HESSIAN @ (x * is_fixed))[free])
    return x


def inverse_over_free(is_fixed):
    matrix = np.zeros((6, 6))
    matrix[np.ix_(~is_fixed, ~is_fixed)] = np.linalg.inv(HESSIAN[~is_fixed][:, ~is_fixed])
    return matrix


def test_fixed_leaves_and_entries_stay_and_have_no_error():
    result = lj.minimize(quadratic, START, fixed=FIXED, covariance=True)
    assert result.success and result.x["a"][1] == 0.2 and result.x["b"] == 0.7
    np.testing.assert_allclose(flat(result.x), least(), atol=1e-7)
    np.testing.assert_allclose(result.covariance, inverse_over_free(IS_FIXED), atol=1e-10)
    np.testing.assert_allclose(flat(result.stderr) ** 2, np.diag(result.covariance))
    assert not flat(result.grad)[IS_FIXED].any() and "b    = 0.7 ± 0" in repr(result)


def test_each_problem_may_fix_others_or_all():
    masks = np.array([IS_FIXED, ~IS_FIXED, [False] * 6, [True] * 6])
    fixed = {"a": masks[:, :3], "b": masks[:, 3], "c": masks[:, 4:]}
    linear = np.tile(LINEAR, (4, 1))
    results = lj.minimize_batch(
        quadratic, START, (linear,), in_axes=(None, 0), fixed=fixed, covariance=True
    )
    assert results.success.all()
    np.testing.assert_allclose(flat(results.x), list(map(least, masks)), atol=1e-7)
    np.testing.assert_allclose(results.covariance, list(map(inverse_over_free, masks)), atol=1e-10)


def test_a_profile_is_differentiated_by_the_fixed_value():
    solve = lambda b: flat(lj.minimize(quadratic, START | {"b": b}, fixed=FIXED).x)
    slopes = jax.jit(jax.vmap(jax.jacrev(solve)))(jnp.array([0.0, 2.0]))
    np.testing.assert_allclose(slopes, [least(b=1) - least(b=0)] * 2, atol=1e-9)


def test_limits_speak_of_all_variables():
    options = dict(constraints=lj.LinearConstraint(np.ones(6), 1, 1), x_scale={"c": 2.0})
    ours = lj.minimize(quadratic, START, fixed=FIXED, bounds={"c": (None, 0.25)}, **options)
    pins = [(v, v) if f else (None, None) for v, f in zip(least()[:4], IS_FIXED)]
    pinned = lj.minimize(quadratic, START, bounds=pins + [(None, 0.25)] * 2, **options)
    assert ours.success and ours.x["c"].max() == 0.25
    np.testing.assert_allclose(flat(ours.x), flat(pinned.x), atol=1e-7)
    np.testing.assert_allclose(ours.multipliers.rows, pinned.multipliers.rows, rtol=1e-6)


def test_a_fixed_value_outside_its_bounds_is_no_solution():
    with pytest.raises(ValueError, match="`fixed` lies outside its `bounds`"):
        lj.minimize(quadratic, START, fixed=FIXED, bounds={"b": (0, 0.5)})
    starts, axes = START | {"b": np.array([0.7, 0.4])}, ({"a": None, "b": 0, "c": None},)
    results = lj.minimize_batch(
        quadratic, starts, in_axes=axes, fixed=FIXED, bounds={"b": (0, 0.5)}
    )
    assert results.status[0] == lj.Status.INFEASIBLE and results.success[1]
    np.testing.assert_allclose(flat(results.take(1).x), least(b=0.4), atol=1e-7)


def test_a_fit_counts_only_free_parameters_as_scipy_does():
    from scipy.optimize import curve_fit

    t = np.linspace(0, 3, 12)
    y = 2 * np.exp(-t) + 1 + np.random.default_rng(0).normal(0, 0.05, 12)
    residuals = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y
    fit = lj.least_squares(residuals, [1, 1, 0], fixed=[False, True, False], covariance=True)
    x, covariance = curve_fit(lambda t, a, c: a * np.exp(-t) + c, t, y)
    np.testing.assert_allclose(fit.x, np.insert(x, 1, 1), rtol=1e-6)
    np.testing.assert_allclose(fit.covariance[::2, ::2], covariance, rtol=1e-5)


def test_leaves_that_cannot_vary_are_carried_and_shown_to_a_callback():
    key, seen = jax.random.key(3), []
    start = {"w": np.zeros((2, 40)), "f": jnp.cosh, "name": "a", "on": True, "terms": 3}
    start["key"] = jax.random.split(key)

    def fun(x):
        assert x["name"] == "a" and x["on"] is True
        return jnp.sum(x["f"](x["w"] - len(range(x["terms"])) * jax.random.uniform(x["key"])))

    fixed = {"terms": True, "w": np.arange(40) % 2 == 1}
    best = lj.multistart(fun, start, fixed=fixed, callback=lambda now: seen.append(now.x["f"]))
    assert best.x["f"] is jnp.cosh and set(seen) == {jnp.cosh} and best.grad["f"] is None
    assert best.x["terms"] == 3 and not best.x["w"][1::2].any() and "CONVERGED" in repr(best)
    np.testing.assert_allclose(best.x["w"][::2], 3 * jax.random.uniform(best.x["key"]), atol=1e-7)


def test_a_fixed_leaf_takes_no_room_in_a_solver_and_is_stored_with_it():
    solver = lj.Solver("bfgs", fixed=FIXED | {"frozen": True})
    state = solver.init(START | {"frozen": np.ones(10**5)})
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 10**5 + 200
    state = solver.step(quadratic, state)
    state = jax.tree.map(np.asarray, state)
    while not solver.done(state):
        state = solver.tell(state, *jax.value_and_grad(quadratic)(solver.ask(state)))
    np.testing.assert_allclose(flat(solver.result(state).x), least(), atol=1e-7)
    assert solver.inverse_hessian(state)(solver.ask(state))["b"] == 0


@pytest.mark.parametrize(
    "optimiser",
    [lj.as_optax(fixed=FIXED), optax.chain(lj.scale_by(fixed=FIXED), optax.scale(-1.0))],
)
def test_optax_leaves_fixed_parameters_alone(optimiser):
    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(quadratic)(x)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=quadratic
        )
        return (optax.apply_updates(x, updates), state), None

    start = jax.tree.map(np.asarray, START)
    (x, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=25)
    np.testing.assert_allclose(flat(x), least(), atol=1e-6)


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"fixed": {"bb": True}}, ValueError, "`fixed` has the key 'bb'.*Did you mean 'b'"),
        ({"bounds": {"d": (0, 1)}}, ValueError, "`bounds` has the key 'd'"),
        ({"bounds": {"a": 1.0}}, TypeError, "`bounds` must be"),
        ({"x_scale": {"a": {"z": 1.0}}}, TypeError, "`x_scale` has the keys"),
        ({"fixed": {"a": 1}}, TypeError, "`fixed` must hold True or False"),
        ({"fixed": {"a": [True, False]}}, ValueError, "`fixed` has an entry of shape"),
    ],
)
def test_mistakes_are_named(options, error, words):
    with pytest.raises(error, match=words):
        lj.minimize(quadratic, START, **options)
