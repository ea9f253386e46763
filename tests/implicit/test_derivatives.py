"""Derivatives of a solution, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import lbfgs_jax as lj
from tests.support.objectives import bowl, quadratic, random_hessian

rng = np.random.default_rng(0)
HESSIAN, LINEAR = random_hessian(rng, 4), rng.normal(size=4)
ROWS, TARGETS = rng.normal(size=(12, 4)), rng.normal(size=12)
ZERO = np.zeros(4)


def assert_close(actual, expected, tolerance=1e-6):
    flat = lambda tree: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    scale = np.abs(flat(expected)).max()
    np.testing.assert_allclose(flat(actual), flat(expected), atol=tolerance * scale, rtol=0)


def central_difference(function, point, direction, step=1e-4):
    at = lambda t: function(jax.tree.map(lambda p, d: p + t * step * d, point, direction))
    stencil = lambda a, b, c, d: (8 * (a - b) - (c - d)) / (12 * step)
    return jax.tree.map(stencil, at(1), at(-1), at(2), at(-2))


def ridge(penalty, fun_of=lambda result: result.x):
    loss = lambda w: jnp.sum((ROWS @ w - TARGETS) ** 2) + penalty * w @ w  # closes over a tracer
    return fun_of(lj.minimize(loss, ZERO, gtol=1e-11))


def exact_ridge(penalty):
    return jnp.linalg.solve(ROWS.T @ ROWS + penalty * jnp.eye(4), ROWS.T @ TARGETS)


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_closed_over_value(transform):
    assert_close(transform(ridge)(0.7), transform(exact_ridge)(0.7))


def test_value_by_the_envelope_theorem_needs_no_solve():
    value = lambda penalty: ridge(penalty, lambda result: result.fun)
    squared_norm = lambda penalty: jnp.sum(exact_ridge(penalty) ** 2)
    assert_close(jax.grad(value)(0.7), squared_norm(0.7))
    assert_close(jax.hessian(value)(0.7), jax.grad(squared_norm)(0.7))
    text = lambda function: jax.jit(jax.grad(function)).lower(0.7).as_text()
    assert "potrf" not in text(value)
    assert "potrf" in text(lambda penalty: ridge(penalty)[0])


def test_aux_beside_integer_and_static_arguments():
    def fun(x, centre, order, mode):
        assert mode == "plain"
        return bowl(x, centre[order]), {"moment": jnp.sum(x**2 * centre), "order": order}

    order = np.array([1, 0, 3, 2])
    moment = lambda c: lj.minimize(fun, ZERO, (c, order, "plain"), has_aux=True).aux["moment"]
    assert_close(jax.grad(moment)(LINEAR), jax.grad(lambda c: jnp.sum(c[order] ** 2 * c))(LINEAR))


def test_complex_solution():
    fun = lambda z, target: jnp.sum(jnp.abs((1 + 2j) * z - target) ** 2)
    loss = lambda z: jnp.sum(z.real * z.imag**2)
    target = np.array([1 - 1j, 2j])
    actual = jax.grad(lambda t: loss(lj.minimize(fun, np.zeros(2, complex), t).x))(target)
    assert_close(actual, jax.grad(lambda t: loss(t / (1 + 2j)))(target))


def test_objective_with_its_own_gradient():
    fun = lambda x, linear: (quadratic(x, HESSIAN, linear), HESSIAN @ x - linear)
    solve = lambda linear: lj.minimize(fun, ZERO, linear, value_and_grad=True).x
    assert_close(jax.jacrev(solve)(LINEAR), np.linalg.inv(HESSIAN))


def test_batch_with_shared_and_own_data():
    def total(hessian, linears):
        result = lj.minimize_batch(quadratic, ZERO, (hessian, linears), in_axes=(None, None, 0))
        return jnp.sum(jnp.sin(result.x))

    exact = lambda h, linears: jnp.sum(jnp.sin(jnp.linalg.solve((h + h.T) / 2, linears.T)))
    assert_close(jax.grad(total, (0, 1))(HESSIAN, ROWS), jax.grad(exact, (0, 1))(HESSIAN, ROWS))


def test_large_batch_is_differentiated_in_groups():
    def total(linears):
        result = lj.minimize_batch(quadratic, ZERO, (HESSIAN, linears), in_axes=(None, None, 0))
        return jnp.sum(result.x**2) / 2

    linears = rng.normal(size=(1009, 4))
    assert_close(jax.grad(total)(linears), linears @ np.linalg.inv(HESSIAN @ HESSIAN))


@pytest.mark.cpu_only  # an accelerator's budget is a share of its own memory
def test_hessians_of_a_batch_are_not_formed_all_at_once():
    rows = rng.normal(size=(300, 40))
    fun = lambda x, targets: jnp.sum(jnp.cosh(rows @ x - targets))
    total = lambda y: jnp.sum(lj.minimize_batch(fun, np.zeros(40), y, in_axes=(None, 0)).x)
    targets = jax.ShapeDtypeStruct((1000, 300), "float64")
    memory = jax.jit(jax.grad(total)).lower(targets).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 1000 * rows.nbytes / 4


def test_hessian_through_nested_vmap_and_multistart():
    wells = lambda x, tilt: (x**2 - 1) ** 2 + tilt * x
    best = lambda tilt: lj.multistart(wells, jnp.array([-1.5, 1.5, jnp.nan]), tilt, gtol=1e-12).x
    tilts = np.array([-0.3, 0.2])
    x = jax.vmap(best)(tilts)
    assert (np.sign(x) == -np.sign(tilts)).all()
    curvature = 12 * x**2 - 4
    assert_close(jax.jit(jax.vmap(jax.hessian(best)))(tilts), -24 * x / curvature**3)


@pytest.mark.parametrize("size", [5, 200])
def test_ignored_variable(size):
    fun = lambda x, centre: bowl(x[1:], centre)
    total = lambda centre: jnp.sum(lj.minimize(fun, np.zeros(size), centre).x)
    assert_close(jax.grad(total)(np.ones(size - 1)), np.ones(size - 1))


def test_direction_that_the_objective_ignores():
    fun = lambda x, shift: jnp.cosh(x[0] - x[1] - shift) + (x[2] - shift) ** 2
    solve = lambda shift: lj.minimize(fun, np.zeros(3), shift).x @ np.array([1.0, -1, 2])
    assert_close(jax.grad(solve)(0.4), 3.0)


@pytest.mark.parametrize("second_order", [False, True])
def test_masked_failure_leaves_the_shared_gradient_right(second_order):
    centres = ROWS[:5].copy()
    centres[1, 2] = np.nan

    def total(scale):
        fun = lambda x, centre: bowl(x, scale * centre) + scale**2 * centre[2]
        result = lj.minimize_batch(fun, np.zeros((5, 4)), centres)
        return jnp.sum(jnp.where(result.success, jnp.sum(result.x**2, axis=1) + result.fun, 0))

    good = np.delete(centres, 1, axis=0)
    exact = lambda scale: scale**2 * (np.sum(good**2) + good[:, 2].sum())
    transform = jax.hessian if second_order else jax.grad
    assert_close(jax.jit(transform(total))(1.5), transform(exact)(1.5))


def test_unfinished_run_gives_nan_only_where_it_is_used():
    solve = lambda centre, budget: lj.minimize(bowl, ZERO, centre, max_iterations=budget).x[0]
    total = lambda centres: jnp.sum(jax.vmap(solve)(centres, np.array([1, 100])))
    gradient = jax.grad(total)(ROWS[:2])
    assert np.isnan(gradient[0]).all()
    assert_close(gradient[1], np.eye(4)[0])


def test_unsolvable_system_gives_nan():
    # The minimisers form a line, so the sum of x has no derivative.
    fun = lambda x, shift: jnp.sum(jnp.diff(x) ** 2) + (x[1] - x[0] - shift) ** 2
    total = lambda shift: jnp.sum(lj.minimize(fun, np.zeros(80), shift).x)
    assert np.isnan(jax.grad(total)(0.3))


def test_nan_in_a_long_tangent_is_not_lost():
    solve = lambda centre: lj.minimize(bowl, np.zeros(5000), centre).x
    tangent = np.where(np.arange(5000) == 7, np.nan, 0)
    assert np.isnan(jax.jvp(solve, (np.ones(5000),), (tangent,))[1][7])


def test_python_number_as_a_tangent():
    solve = lambda centre: lj.minimize(bowl, ZERO, centre).x
    assert_close(jax.jvp(solve, (0.7,), (2.0,))[1], np.full(4, 2))


def test_hundred_thousand_variables_in_linear_memory():
    size = 10**5
    fun = lambda x, signal: jnp.sum((x - signal) ** 2) + 5 * jnp.sum((x - jnp.roll(x, 1)) ** 2)
    signal, weights = rng.normal(size=(2, size))
    total = lambda signal, weights: lj.minimize(fun, jnp.zeros(size), signal).x @ weights
    executable = jax.jit(jax.grad(total)).lower(signal, weights).compile()
    spectrum = 1 + 10 * (1 - np.cos(2 * np.pi * np.fft.fftfreq(size)))
    assert_close(executable(signal, weights), np.fft.ifft(np.fft.fft(weights) / spectrum).real)
    assert executable.memory_analysis().temp_size_in_bytes < 60 * 8 * size


def test_solution_on_a_bound(dtype):
    def solve(target, upper):
        fun = lambda x: jnp.sum((x - target) ** 2)
        return lj.minimize(fun, np.zeros(2, dtype), bounds=lj.Bounds(-np.inf, upper)).x

    by_target, by_upper = jax.jacrev(solve, (0, 1))(*np.array([[3, 0.5], [1, 1]], dtype))
    np.testing.assert_allclose(by_target, [[0, 0], [0, 1]], atol=1e-6)
    np.testing.assert_allclose(by_upper, [[1, 0], [0, 0]], atol=1e-6)


@pytest.mark.parametrize("method", ["sqp", "conjugate_directions"])
def test_every_input_and_output_under_constraints(method):
    @jax.jit
    def solve(inputs):
        centre, upper, A, row_lower, total = inputs
        constraints = [
            lj.LinearConstraint(A, row_lower),
            lj.LinearConstraint([1] * 5, total, total),
        ]
        options = dict(bounds=(None, upper), constraints=constraints, method=method, gtol=1e-12)
        result = lj.minimize(bowl, np.zeros(5), centre, **options)
        return result.x, result.fun, result.grad, result.multipliers

    A = np.array([[1.0, -1, 0, 0.5, 0], [0, 1, 1, 0, 0]])
    inputs = (np.array([0, 1.0, 3, 0, 0]), np.ones(5), A, np.array([0.5, -9]), 2.0)
    multipliers = solve(inputs)[3]
    assert np.count_nonzero(multipliers.bounds) == 1 and np.count_nonzero(multipliers.rows) == 2
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), inputs)
    expected = central_difference(solve, inputs, direction, step=1e-3)
    assert_close(jax.jvp(solve, (inputs,), (direction,))[1], expected)
    total = lambda tree: sum(jnp.sum(leaf) for leaf in jax.tree.leaves(tree))
    gradient = jax.grad(lambda inputs: total(solve(inputs)))(inputs)
    assert_close(total(jax.tree.map(jnp.multiply, gradient, direction)), total(expected))


@pytest.mark.parametrize("size", [3, 70])
def test_dependent_active_rows(size):
    def solve(target, total):
        A = np.outer([1, 1, 2, 0], np.ones(size))
        limits = total * np.array([1, 1, 2, 0])
        fun = lambda x: jnp.sum((x - target) ** 2)
        return lj.minimize(
            fun, np.zeros(size), constraints=lj.LinearConstraint(A, limits, limits)
        ).x

    by_target, by_total = jax.jit(jax.jacrev(solve, (0, 1)))(np.linspace(0, 1, size), 1.0)
    assert_close(by_target, np.eye(size) - 1 / size)
    assert_close(by_total, np.full(size, 1 / size))


def reverse_only(function):
    """As JAX's manual writes a `custom_vjp`: the forward rule calls the function itself."""
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, back: jax.vjp(function, x)[1](back))
    return wrapped


@pytest.mark.parametrize("transform", [jax.jacrev, jax.hessian])
def test_objective_with_only_a_reverse_rule(transform):
    exp = reverse_only(jnp.exp)

    def solve(target):
        fun = lambda x: (jnp.sum((exp(x) - target) ** 2) + target[0] ** 3, (1j * exp(x), 7))
        result = lj.minimize(fun, np.zeros(2), has_aux=True, gtol=1e-11)
        return result.x, result.fun, result.aux[0].imag

    exact = lambda target: (jnp.log(target), target[0] ** 3, target)
    target = np.array([1.5, 2.5])
    assert_close(transform(solve)(target), transform(exact)(target))


def test_batch_of_fits_through_odeint():
    def fun(rate, end):
        path = odeint(lambda y, _: -rate * y, 1.0, jnp.array([0.0, 1.0]), rtol=1e-10, atol=1e-10)
        return (path[1] - end) ** 2

    total = lambda ends: jnp.sum(lj.minimize_batch(fun, 1.0, ends, in_axes=(None, 0)).x)
    ends = np.array([0.3, 0.5])
    assert_close(jax.grad(total)(ends), -1 / ends)  # the rate is -log(end)


def test_reverse_rule_with_no_derivative_of_its_own():
    halve = lambda x: jax.lax.while_loop(lambda s: s[1], lambda s: (s[0] / 2, False), (x, True))[0]
    half = jax.custom_vjp(halve)
    half.defvjp(lambda x: (half(x), None), lambda _, back: (halve(back),))
    solve = lambda centre: lj.minimize(lambda x: (half(x) - centre) ** 2, 0.0).x
    assert_close(solve(1.5), 3.0)
    with pytest.raises(TypeError, match="second derivatives of `fun`"):
        jax.grad(solve)(1.5)
