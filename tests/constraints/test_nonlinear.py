"""Nonlinear constraints, against closed forms and SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj
from examples import arm
from tests.support import convex_programs

INF, NOTHING = np.inf, ([0] * 5, -np.inf, np.inf)
CIRCLE, SUM = ([1, 1, 0, 0, 0], 2, 2), [0, 0, 0, 1, 1]
# A start; the objective and the constraints as factors on x², y², xy, x and y; the solution.
CASES = {
    "infeasible start": ([3, -9], SUM, [CIRCLE], [-1, -1]),
    "no tangent at the start": ([0, 0], SUM, [CIRCLE], [-1, -1]),
    "on a line to the maximum": ([2, 2], SUM, [CIRCLE], [-1, -1]),
    "at the maximum": ([1, 1], SUM, [CIRCLE], [-1, -1]),
    "at the solution": ([-1, -1], SUM, [CIRCLE], [-1, -1]),
    "dependent": ([1, 0.3], SUM, [CIRCLE, ([2, 2, 0, 0, 0], 4, 4)], [-1, -1]),
    "Maratos": ([0.6, 0.8], [10, 10, 0, -1, 0], [([1, 1, 0, 0, 0], 1, 1)], [1, 0]),
    "inactive": ([5, 5], [1, 1, 0, -1, 1], [([1, 1, 0, 0, 0], -INF, 2)], [0.5, -0.5]),
    "vertex": ([3, 0.1], [0, 0, 0, 0, -1], [CIRCLE, ([-1, 0, 0, 0, 1], -INF, 0)], [1, 1]),
    "far": ([1e4, -3e3], [1, 1, 0, -8, -6], [([1, 1, 0, 0, 0], -INF, 1)], [0.8, 0.6]),
    "no root": ([1, 2], SUM, [([1, 1, 0, 0, 0], -1, -1)], None),
    "discs apart": (
        [1, -2],
        SUM,
        [([1, 1, 0, 0, 0], -INF, 1), ([1, 1, 0, -6, -6], -INF, -17)],
        None,
    ),
}


def terms(x):
    return jnp.stack([x[0] ** 2, x[1] ** 2, x[0] * x[1], x[0], x[1]])


def solve_cases(dtype, seed=None):
    """All in one batch, in random units if there is a seed."""
    starts, costs, rows, _ = zip(*CASES.values())
    factors, lower, upper = (
        np.array([[row[place] for row in (*own, NOTHING)[:2]] for own in rows], float)
        for place in range(3)
    )
    units = 10 ** np.random.default_rng(seed).uniform(-5, 5, (len(CASES), 5))
    of_x, of_rows, of_cost = np.split(units if seed else units**0, [2, 4], axis=1)
    data = [of_x, costs * of_cost, factors * of_rows[..., None]]
    curves = lambda x, of_x, cost, factors: factors @ terms(x / of_x)
    results = lj.minimize_batch(
        lambda x, of_x, cost, factors: cost @ terms(x / of_x),
        (starts * of_x).astype(dtype),
        tuple(array.astype(dtype) for array in data),
        constraints=lj.NonlinearConstraint(curves, lower * of_rows, upper * of_rows),
    )
    return results, results.x / of_x


def check_cases(results, points, tolerance):
    for place, (name, (*_, solution)) in enumerate(CASES.items()):
        if solution is None:
            assert results.status[place] == lj.Status.INFEASIBLE and results.violation[place] > 0
        else:
            assert results.success[place], name
            np.testing.assert_allclose(points[place], solution, atol=tolerance, err_msg=name)


def test_hard_starts_in_any_units(dtype):
    for seed in (None, 1, 2, 3):
        check_cases(*solve_cases(dtype, seed), 1e-3 if dtype == "float32" else 1e-6)
    results, _ = solve_cases(dtype)
    assert results.nfev[list(CASES).index("Maratos")] <= 12 and "is local" in results.message


def test_in_the_forms_of_an_accelerator(as_on_an_accelerator):
    check_cases(*solve_cases("float32"), 1e-3)


def test_every_spelling_in_the_order_given_and_never_outside_the_linear_limits():
    seen, note = [], lambda x: seen.append(np.array(x))

    def cost(x):  # problem 71 of Hock and Schittkowski, with a row that cuts off its solution
        jax.debug.callback(note, x)
        return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]

    row = np.array([0, 1.0, -1, 0])
    constraints = [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
        scipy.optimize.LinearConstraint(row, -INF, 0.5),
        scipy.optimize.NonlinearConstraint(lambda x: x @ x, 40, 40),
    ]
    options = dict(bounds=[(1, 5)] * 4, constraints=constraints)
    result = jax.block_until_ready(lj.minimize(cost, [0, 5, 5, 1], method="SLSQP", **options))
    points, plain = np.array(seen), lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    assert points.min() >= 1 and points.max() <= 5 and (points @ row).max() <= 0.5 + 1e-14
    expected = scipy.optimize.minimize(plain, [1, 4, 4, 1], tol=1e-13, **options)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    x, (on_bounds, on_rows) = result.x, result.multipliers
    normals = np.array([x.prod() / x, row, 2 * x])
    np.testing.assert_allclose(result.grad + on_bounds + on_rows @ normals, 0, atol=1e-7)
    assert result.success and on_rows[0] < 0 < on_rows[1] and result.violation < 1e-12

    through_scipy = scipy.optimize.minimize(plain, [0, 5, 5, 1], method=lj.scipy_method, **options)
    assert through_scipy.success and through_scipy.maxcv < 1e-10
    np.testing.assert_allclose(through_scipy.x, x, atol=1e-6)
    np.testing.assert_allclose(through_scipy.multipliers.rows, on_rows, atol=1e-5)


def test_derivatives_by_data_closures_and_limits():
    def by_solver(point, centre, radius):
        disc = lj.NonlinearConstraint(lambda x, _: jnp.sum((x - centre) ** 2), upper=radius**2)
        result = lj.minimize(
            lambda x, p: jnp.sum((x - p) ** 2), jnp.zeros(2), point, constraints=disc
        )
        return jnp.r_[result.x, result.fun, result.multipliers.rows]

    def by_formula(point, centre, radius):
        distance = jnp.linalg.norm(point - centre)
        x = centre + (point - centre) * jnp.minimum(radius / distance, 1)
        return jnp.r_[x, jnp.sum((x - point) ** 2), jnp.maximum(distance / radius - 1, 0)]

    inputs = jnp.array([[3.0, 1.0], [0.6, 0.1]]), jnp.array([0.5, -0.2]), jnp.array([1.0, 2.0])
    ours, true = (jax.vmap(jax.jacrev(f, (0, 1, 2)), (0, None, 0)) for f in (by_solver, by_formula))
    for found, expected in zip(jax.jit(ours)(*inputs), true(*inputs)):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_errors_along_a_circle_and_a_fixed_radius():
    y = np.array([1.5, 2.0]) + np.random.default_rng(0).normal(0, 0.1, (9, 2))
    circle = lj.NonlinearConstraint(lambda p, _: p["x"] @ p["x"] - p["radius"] ** 2, 0, 0)
    options = dict(constraints=circle, fixed={"radius": True})
    start, mean = {"radius": 2.0, "x": np.ones(2)}, y.mean(axis=0)
    along = np.array([-mean[1], mean[0]]) / np.linalg.norm(mean)
    fit = lj.least_squares(lambda p, y: p["x"] - y, start, y, covariance="absolute", **options)
    np.testing.assert_allclose(fit.x["x"], 2 * mean / np.linalg.norm(mean), atol=1e-7)
    np.testing.assert_allclose(fit.covariance[1:, 1:], np.outer(along, along) / 9, atol=1e-8)
    # By the angle, the true curvature is 9 r |mean|.
    half = lambda p, y: jnp.sum((p["x"] - y) ** 2) / 2
    result = lj.minimize(half, start, y, covariance=True, **options)
    expected = np.outer(along, along) * 2 / (9 * np.linalg.norm(mean))
    np.testing.assert_allclose(result.covariance[1:, 1:], expected, atol=1e-8)


def test_nan_makes_the_search_back_off_and_spoils_only_its_own_problem():
    product = lj.NonlinearConstraint(lambda x, shift: jnp.sum(jnp.log(x)) + shift, lower=0)
    starts, shifts = np.array([[5, 9.0], [5, 9], [5, -9]]), np.array([6, np.nan, 6])
    results = lj.minimize_batch(
        lambda x, _: x.sum(), starts, shifts, constraints=product, gtol=1e-11
    )
    np.testing.assert_allclose(results.x[0], np.exp(-3), rtol=1e-9)
    assert results.status.tolist() == [0, lj.Status.NONFINITE, lj.Status.NONFINITE]
    assert results.optimality[0] <= 1e-11


@pytest.mark.parametrize(
    "constraint, error, words",
    [
        (lj.NonlinearConstraint(lambda x: x, [0, 0, 0]), ValueError, "has a limit of shape"),
        (lj.NonlinearConstraint(lambda x: x > 0, 0), TypeError, "must return a real float"),
        (lj.NonlinearConstraint(lambda x: {"a": x}, 0), TypeError, "must return a real float"),
        (lj.NonlinearConstraint(lambda x, a: x, 0), TypeError, "must take `x`"),
        (lj.NonlinearConstraint(lambda x: np.sin(x), 0), TypeError, "`jax.numpy`"),
        (lj.NonlinearConstraint(jnp.sum, 1, 0), ValueError, "lower limit above"),
        (lj.NonlinearConstraint(jnp.sum, np.nan), ValueError, "NaN limit"),
        (lj.NonlinearConstraint(3.0), TypeError, "must be callable"),
        ({"type": "le", "fun": jnp.sum}, ValueError, "'ineq'"),
        ({"fun": jnp.sum}, ValueError, "needs the keys"),
    ],
)
def test_mistakes_name_the_constraint(constraint, error, words):
    with pytest.raises(error, match=rf"constraints\[1\].*{words}"):
        lj.minimize(jnp.sum, [1, 2], constraints=[lj.NonlinearConstraint(jnp.sum, 0), constraint])


def test_what_cannot_honour_them_says_so():
    disc = lj.NonlinearConstraint(lambda x: x @ x, upper=1)
    with pytest.raises(ValueError, match="'lbfgsb' cannot honour nonlinear.*'sqp'"):
        lj.minimize(jnp.sum, [1, 2], constraints=disc, method="lbfgsb")
    with pytest.raises(TypeError, match="`Solver` takes only linear.*`minimize`"):
        lj.Solver(constraints=disc)


def test_an_endless_descent_is_no_success_when_a_constraint_overflows():
    always = lj.NonlinearConstraint(lambda x: x * x + 1, lower=0)
    result = lj.minimize(lambda x: x, np.float32(0), constraints=always)
    assert not result.success and result.fun < -1e6


def test_a_bound_that_the_step_only_just_reaches_proves_nothing_from_afar():
    # Problem 32 of Hock and Schittkowski. At its solution x[0] >= 0 has a multiplier of zero.
    fun = lambda x: (x[0] + 3 * x[1] + x[2]) ** 2 + 4 * (x[0] - x[1]) ** 2
    curves = lambda x: jnp.array([1 - x.sum(), 6 * x[1] + 4 * x[2] - x[0] ** 3 - 3])
    starts = np.random.default_rng(0).dirichlet(np.ones(3), 256)
    constraints = lj.NonlinearConstraint(curves, 0, [0, np.inf])
    result = lj.minimize_batch(fun, starts, bounds=(0, None), constraints=constraints)
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.tile([0, 0, 1], (256, 1)), atol=1e-6)


def test_a_least_violation_that_is_not_zero_is_soon_reported(dtype):
    """These arms get caught between the discs."""
    targets = arm.draw_targets(1024)[[182, 261, 471, 763]]
    with jax.enable_x64(dtype == "float64"):
        poses = arm.reach(targets)
    assert np.all(np.asarray(poses.status) == lj.Status.INFEASIBLE)
    assert np.max(np.asarray(poses.nfev)) < 250


def test_multipliers_balance_the_slope_at_degenerate_vertices():
    """There the rows may put a variable on its bound only to rounding."""
    far = lj.NonlinearConstraint(lambda x, _: x @ x, None, 1e4)
    for kind in convex_programs.KINDS:
        for seed in range(10):
            program = convex_programs.make_program(seed, kind)
            rows = lj.LinearConstraint(program.normals[6:], program.lower[6:], program.upper[6:])
            limits = dict(bounds=lj.Bounds(program.lower[:6], program.upper[:6]))
            fun = lambda x, p: (x - p.solution) @ (p.hessian @ (x - p.solution) / 2 + p.slope)
            result = lj.minimize(
                fun, np.full(6, 0.25), (program,), constraints=[rows, far], **limits
            )
            forces = np.concatenate(result.multipliers)[:-1] @ program.normals
            assert result.success
            np.testing.assert_allclose(forces, -program.slope, atol=1e-6)
