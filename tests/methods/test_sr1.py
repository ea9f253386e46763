"""Dense SR1 and optimally scaled SR1 against the formulas of Lu (1996)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from lbfgs_jax._globalisation.trust_region import Secant
from tests.support import dense_sr1
from tests.support.objectives import quadratic, random_hessian, rosenbrock

SIZE = 6
PLAIN, SCALED = lj.SR1(), lj.SR1(optimal_scaling=True)
update = jax.jit(lj.SR1.update, static_argnums=0)
find_step = jax.jit(PLAIN.step)


def learn(method, memory, step, change):
    length, size = np.linalg.norm(step), np.linalg.norm(change)
    return update(method, memory, Secant(step / length, change / (size or 1), size / length))


def start(curvature=1.0, is_guess=False):
    memory = PLAIN.clear(PLAIN.empty_memory(jnp.zeros(SIZE)), jnp.float64(curvature))
    return memory._replace(is_guess=jnp.asarray(is_guess))


def matrix_of(memory):
    return np.asarray(memory.hessian.matrix) * float(memory.hessian.scale)


def assert_holds(memory, matrix, tolerance=1e-9):
    """The matrix, its inverse and its count of negative eigenvalues are those of `matrix`."""
    np.testing.assert_allclose(matrix_of(memory), matrix, atol=tolerance * np.abs(matrix).max())
    np.testing.assert_allclose(PLAIN.apply(memory, matrix), np.eye(SIZE), atol=100 * tolerance)
    assert memory.hessian.negatives == np.sum(np.linalg.eigvalsh(matrix) < 0)


def pairs(rng, count, shift):
    """Pairs that no one matrix fits, of either sign of curvature if `shift` is above 1."""
    hessian = random_hessian(rng, SIZE, 20) - shift * np.eye(SIZE)
    for _ in range(count):
        step = rng.normal(size=SIZE) * 10 ** rng.uniform(-3, 3)
        yield step, hessian @ step * rng.uniform(0.8, 1.2, SIZE)


@pytest.mark.parametrize("shift", [0, 6])
@pytest.mark.parametrize(
    "method, formula", [(PLAIN, dense_sr1.update), (SCALED, dense_sr1.scaled_update)]
)
def test_matrix_follows_the_formula(method, formula, shift):
    for seed in range(5):
        memory, condition = start(3), 1
        for pair in pairs(np.random.default_rng(seed), 15, shift):
            memory, matrix = learn(method, memory, *pair), formula(matrix_of(memory), *pair)
            condition = max(condition, np.linalg.cond(matrix))
            # Omega comes from the inverse, and magnifies its error until a step refreshes it.
            assert_holds(memory, matrix, (1e-12 if method is PLAIN else 1e-8) * condition)
            memory, _ = find_step(memory, pair[1] / np.linalg.norm(pair[1]), 1.0, 1e6)
            assert method is PLAIN or np.linalg.eigvalsh(matrix_of(memory))[0] > 0


def test_first_pair_sets_the_scale_by_algorithm_4_5():
    ((step, change),) = pairs(np.random.default_rng(0), 1, 0)
    gamma = dense_sr1.initial_curvature("definite_large", step[None], change[None], None)
    expected = dense_sr1.update(gamma * np.eye(SIZE), step, change)
    assert_holds(learn(PLAIN, start(is_guess=True), step, change), expected)


@pytest.mark.parametrize("shift", [0, 6])
def test_independent_steps_recover_a_quadratic_s_hessian(shift):
    rng = np.random.default_rng(1)
    hessian, memory = random_hessian(rng, SIZE) - shift * np.eye(SIZE), start(is_guess=True)
    for step in rng.normal(size=(SIZE, SIZE)):
        memory = learn(PLAIN, memory, step, hessian @ step)
    assert_holds(memory, hessian)


@pytest.mark.parametrize("cosine, skipped", [(0, True), (5e-8, True), (2e-7, False)])
def test_update_is_skipped_below_the_least_cosine(cosine, skipped):
    step, across = np.eye(SIZE)[:2]
    memory = learn(PLAIN, start(), step, step + across + cosine * step)
    assert np.array_equal(matrix_of(memory), np.eye(SIZE)) == skipped


def test_optimal_scaling_alone_fits_a_change_parallel_to_the_prediction():
    step = np.eye(SIZE)[0]
    assert_holds(learn(SCALED, start(), step, 3 * step), 3 * np.eye(SIZE))


def test_optimal_scales_do_not_pile_up_over_a_long_run():
    memory, find_scaled_step = start(), jax.jit(SCALED.step)
    for step, change in pairs(np.random.default_rng(5), 500, 0):
        memory = learn(SCALED, memory, step, change)
        np.testing.assert_allclose(matrix_of(memory) @ step, change, atol=1e-6 * max(abs(change)))
        memory, _ = find_scaled_step(memory, np.eye(SIZE)[0], 1.0, 1e6)
        assert np.diag(matrix_of(memory)).max() <= 100 * 20 * 1.2  # no pair's curvature is above 24


def test_optimal_scaling_loses_no_direction_in_a_long_valley():
    starts = np.random.default_rng(6).uniform(-2, 2, (20, 16))
    result = lj.minimize_batch(rosenbrock, starts, method=SCALED, max_evaluations=1500)
    assert result.success.all()
    np.testing.assert_allclose(jax.vmap(jax.grad(rosenbrock))(result.x), 0, atol=1e-7)


def test_step_where_the_objective_is_linear_runs_to_the_boundary():
    step = np.eye(SIZE)[0]
    memory = learn(PLAIN, start(), step, 0 * step)
    assert np.isfinite(memory.hessian.inverse).all()
    _, found = find_step(memory, step, 1.0, 1e6)
    np.testing.assert_allclose(found.vector, -1e6 * step)


@pytest.mark.parametrize("units", [1e-100, 1, 1e100])
def test_step_is_nearly_the_best_in_any_units(units):
    rng, memory = np.random.default_rng(2), start(units)
    for step, change in pairs(rng, 40, 2):
        memory = learn(PLAIN, memory, step, units * change)
        gradient, radius = rng.normal(size=SIZE), 10 ** rng.uniform(-2, 2)
        matrix, slope = matrix_of(memory) / units, float(np.linalg.norm(gradient))
        _, found = find_step(memory, gradient / slope, slope * units, radius)
        exact = dense_sr1.exact_step(matrix, gradient, radius)
        gained = dense_sr1.decrease(matrix, gradient, np.asarray(found.vector))
        assert np.linalg.norm(found.vector) <= radius * (1 + 1e-9)
        assert gained >= 0.99 * dense_sr1.decrease(matrix, gradient, exact)
        assert found.decrease / units == pytest.approx(gained)


def test_inverse_that_has_drifted_is_computed_afresh():
    matrix, memory = random_hessian(np.random.default_rng(3), SIZE), start()
    memory = memory._replace(hessian=memory.hessian._replace(matrix=jnp.asarray(matrix)))
    memory, _ = find_step(memory, np.eye(SIZE)[0], 1.0, 100.0)
    assert_holds(memory, matrix)


@functools.cache
def driver(method):
    solver = lj.Solver(method=method, gtol=1e-9)
    return solver, jax.jit(solver.tell)


def run(method, fun, x0):
    (solver, tell), evaluate = driver(method), jax.jit(jax.value_and_grad(fun))
    state = solver.init(np.asarray(x0, float))
    while not solver.done(state):
        state = tell(state, *evaluate(solver.ask(state)))
    return solver.result(state), solver.inverse_hessian(state)


def test_quadratic_is_solved_in_few_iterations_and_its_inverse_hessian_found():
    rng = np.random.default_rng(4)
    hessian, linear = random_hessian(rng, SIZE), rng.normal(size=SIZE)
    result, inverse = run(PLAIN, lambda x: quadratic(x, hessian, linear), np.zeros(SIZE))
    assert result.success and result.nit <= SIZE + 1
    np.testing.assert_allclose(inverse(linear), np.linalg.solve(hessian, linear), atol=1e-7)


@pytest.mark.parametrize("kind", [lj.SR1, lj.LSR1])
@pytest.mark.parametrize("is_definite", [False, True])
def test_negative_curvature_leads_off_a_ridge_where_no_gradient_does(kind, is_definite):
    fun = lambda x: jnp.cos(x[0]) + x[1] ** 2
    optimiser = lj.as_optax(kind(optimal_scaling=is_definite))

    def step(carry, index):
        x, state = carry
        x = jnp.where(index == 1, jnp.array([0.0, 1.0]), x)  # once it has seen the crest
        updates, state = optimiser.update(None, state, x, value_fn=fun)
        return (x + updates, state), None

    x = jnp.array([1e-3, 0.0])
    (x, _), _ = jax.lax.scan(step, (x, optimiser.init(x)), jnp.arange(40))
    assert fun(x) == pytest.approx(1 if is_definite else -1)


def test_run_from_beside_a_saddle_finds_a_minimiser():
    saddle = lambda x: jnp.sum(x[1:] ** 2) + (x[0] ** 2 - 1) ** 2
    result, _ = run(PLAIN, saddle, [1e-6, *[1] * (SIZE - 1)])
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), np.eye(SIZE)[0], atol=1e-8)


@pytest.mark.parametrize("method", [PLAIN, lj.SR1(optimal_scaling=True, radius_rule="ratio")])
def test_options_solve_rosenbrock(method):
    result, _ = run(method, rosenbrock, np.zeros(SIZE))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.parametrize(
    "option, value, error",
    [("optimal_scaling", "yes", TypeError), ("radius_rule", "double", ValueError)],
)
def test_bad_option_is_named(option, value, error):
    with pytest.raises(error, match=option):
        lj.SR1(**{option: value})


def test_problem_too_large_for_a_matrix_is_refused():
    with pytest.raises(ValueError, match="limited-memory"):
        lj.minimize(rosenbrock, np.zeros(20000), method="sr1")
