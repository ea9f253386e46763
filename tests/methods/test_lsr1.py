"""Limited-memory SR1 against the dense formulas of Lu (1996)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from lbfgs_jax._globalisation.trust_region import Secant
from lbfgs_jax._methods.lsr1 import SCALINGS
from lbfgs_jax._problem.jaxprs import equations
from tests.support import dense_sr1
from tests.support.objectives import random_hessian, rosenbrock

SIZE, MEMORY = 10, 3
DEFAULT = lj.LSR1(MEMORY)
update = jax.jit(lj.LSR1.update, static_argnums=0)
find_step = jax.jit(DEFAULT.step)
invert = jax.jit(jax.vmap(DEFAULT.apply, (None, 0)))


def learn(method, memory, step, change):
    length, size = np.linalg.norm(step), np.linalg.norm(change)
    secant = Secant(step / length, change / size, size / length)
    return update(method, memory, Secant(*(part.astype(memory.gram.dtype) for part in secant)))


def remember(method, steps, changes):
    memory = method.empty_memory(jnp.zeros(SIZE))
    for pair in zip(steps, changes):
        memory = learn(method, memory, *pair)
    return memory


def histories(method, shift, runs=5, span=SIZE, dtype="float64"):
    """Yield a memory and the pairs it should hold, as the ring wraps three times.

    No one matrix fits the pairs. They lie in `span` dimensions, and have either sign of curvature
    if `shift` is above 1.
    """
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        hessian = random_hessian(rng, span, 20) - shift * np.eye(span)
        basis = np.linalg.qr(rng.normal(size=(SIZE, span)))[0]
        memory, pairs = method.empty_memory(jnp.zeros(SIZE, dtype)), []
        for _ in range(3 * MEMORY + 1):
            step = rng.normal(size=span) * 10 ** rng.uniform(-1, 1)
            pair = basis @ step, basis @ (hessian @ step * rng.uniform(0.8, 1.2, span))
            pairs, previous = [*pairs, pair][-MEMORY:], float(memory.initial)
            memory = learn(method, memory, *pair)
            yield memory, *map(np.array, zip(*pairs)), previous


def matrix_of(memory):
    basis = np.asarray(memory.mixing, float) @ np.asarray(memory.vectors, float)
    inner = np.asarray(memory.hessian.matrix, float)[:-1, :-1] - np.eye(len(basis))
    return float(memory.hessian.scale) * (np.eye(SIZE) + basis.T @ inner @ basis)


def assert_holds(memory, matrix):
    """The matrix, its inverse and its count of negative eigenvalues are those of `matrix`."""
    values = np.linalg.eigvalsh(matrix)
    np.testing.assert_allclose(matrix_of(memory), matrix, atol=1e-8 * np.abs(values).max())
    if np.linalg.cond(matrix) < 1e12:  # one pair after its own scaling y'y / y's is singular
        np.testing.assert_allclose(invert(memory, matrix), np.eye(SIZE), atol=1e-6)
        assert memory.hessian.negatives == np.sum(values < 0)
    assert np.isfinite(invert(memory, matrix)).all()


def safe_compact(steps, changes, gamma):
    order = dense_sr1.safe_order(steps, changes, gamma)
    return dense_sr1.compact(steps[order], changes[order], gamma)


@pytest.mark.parametrize("shift", [0, 6])
@pytest.mark.parametrize("scaling", SCALINGS)
def test_scaling_and_matrix_follow_the_formulas(scaling, shift):
    # The positive-initial scalings estimate their eigenvalue.
    tolerance = 0.01 if scaling.startswith("definite") else 1e-12
    for memory, steps, changes, previous in histories(lj.LSR1(MEMORY, scaling), shift):
        gamma = dense_sr1.initial_curvature(scaling, steps, changes, previous)
        assert float(memory.initial) == pytest.approx(gamma, rel=tolerance)
        assert_holds(memory, safe_compact(steps, changes, float(memory.initial)))


@pytest.mark.parametrize("span", [2, 4])
def test_pairs_may_be_linearly_dependent(span):
    for memory, steps, changes, _ in histories(DEFAULT, 0, span=span):
        assert_holds(memory, safe_compact(steps, changes, float(memory.initial)))


def test_matrix_holds_in_float32():
    for memory, steps, changes, _ in histories(DEFAULT, 0, dtype="float32"):
        matrix = safe_compact(steps, changes, float(memory.initial))
        np.testing.assert_allclose(matrix_of(memory), matrix, atol=1e-4 * np.abs(matrix).max())


@pytest.mark.parametrize("shift", [0, 6])
def test_optimal_scaling_follows_algorithm_4_1_and_stays_definite(shift):
    for memory, steps, changes, _ in histories(lj.LSR1(MEMORY, optimal_scaling=True), shift):
        matrix = float(memory.initial) * np.eye(SIZE)
        for pair in zip(steps, changes):
            matrix = dense_sr1.scaled_update(matrix, *pair)
        assert_holds(memory, matrix)
        assert np.linalg.eigvalsh(matrix_of(memory))[0] > 0


@pytest.mark.parametrize("scaling, edge", [("definite_small", 0), ("definite_large", 1)])
def test_theorem_4_2_gives_a_definite_matrix_where_a_traditional_scaling_does_not(scaling, edge):
    rescued = 0
    for memory, steps, changes, _ in histories(lj.LSR1(MEMORY, scaling), 0):
        if np.isfinite(dense_sr1.definite_edges(steps, changes)[edge]):
            assert np.linalg.eigvalsh(matrix_of(memory))[0] > 0
            gamma = dense_sr1.initial_curvature("geometric", steps, changes, None)
            rescued += np.linalg.eigvalsh(dense_sr1.compact(steps, changes, gamma))[0] < 0
    assert rescued > 10


@pytest.mark.parametrize("coupling, order", [(0, [1, 2]), (1, [1, 0, 2])])
def test_unsafe_pair_waits_for_another_and_is_dropped_if_none_helps(coupling, order):
    steps, axes = np.eye(SIZE)[:3], np.eye(SIZE)
    # The newest pair makes gamma 2, for which the oldest has a denominator of almost zero.
    changes = np.array(
        [(2 + 1e-9) * axes[0] + axes[5], 5 * axes[1] + coupling * axes[0], axes[2] + axes[6]]
    )
    assert dense_sr1.safe_order(steps, changes, 2) == order
    matrix = matrix_of(remember(lj.LSR1(MEMORY, "large"), steps, changes))
    np.testing.assert_allclose(
        matrix, dense_sr1.compact(steps[order], changes[order], 2), atol=1e-9
    )


def test_repeated_pair_changes_nothing():
    method, (_, steps, changes, _) = lj.LSR1(MEMORY, "geometric"), next(histories(DEFAULT, 0))
    repeated = remember(method, steps.repeat(MEMORY, 0), changes.repeat(MEMORY, 0))
    assert_holds(repeated, dense_sr1.compact(steps, changes, float(repeated.initial)))


def test_clearing_forgets_every_pair():
    *_, (memory, steps, changes, _) = histories(DEFAULT, 0, runs=1)
    memory = DEFAULT.clear(memory, jnp.float64(7))
    assert_holds(memory, 7 * np.eye(SIZE))
    memory = learn(DEFAULT, memory, steps[0], changes[0])
    assert_holds(memory, matrix_of(remember(DEFAULT, steps[:1], changes[:1])))


@pytest.mark.parametrize("kind", ["any", "within the pairs' span", "hard"])
@pytest.mark.parametrize("shift, span", [(0, SIZE), (6, SIZE), (6, 2)])
def test_step_is_nearly_the_best_in_the_whole_space(kind, shift, span):
    rng = np.random.default_rng(0)
    for memory, steps, changes, _ in histories(DEFAULT, shift, span=span):
        matrix, radius = matrix_of(memory), 10 ** rng.uniform(-2, 2)
        gradient = rng.normal(size=SIZE)
        if kind == "hard":
            lowest = np.linalg.eigh(matrix)[1][:, 0]
            gradient -= lowest * (lowest @ gradient)
        elif kind != "any":
            gradient = rng.normal(size=len(steps)) @ changes
        slope = np.linalg.norm(gradient)
        _, found = find_step(memory, gradient / slope, slope, np.float64(radius))
        exact = dense_sr1.exact_step(matrix, gradient, radius)
        gained = dense_sr1.decrease(matrix, gradient, np.asarray(found.vector))
        assert np.linalg.norm(found.vector) <= radius * (1 + 1e-6)
        assert gained >= 0.99 * dense_sr1.decrease(matrix, gradient, exact)
        assert found.decrease == pytest.approx(gained, rel=1e-5)


def wells(x, depth):
    """Rosenbrock's valley, beside a variable with a saddle at 0 between wells at 1 and -1."""
    return rosenbrock(x[1:]) + depth * (x[0] ** 2 - 1) ** 2


@pytest.mark.parametrize(
    "method",
    [DEFAULT, lj.LSR1(MEMORY, "definite_small", optimal_scaling=True, radius_rule="ratio")],
)
def test_run_from_beside_a_saddle_finds_a_minimiser(method):
    x0 = np.append(1e-8, np.zeros(SIZE - 1))
    result = lj.minimize(wells, x0, 1.0, method=method, gtol=1e-8)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-6)


@pytest.mark.parametrize("optimal_scaling", [False, True])
def test_no_array_is_larger_than_the_pairs(optimal_scaling):
    size, solver = 1000, lj.Solver(method=lj.LSR1(MEMORY, optimal_scaling=optimal_scaling))

    def use(x):
        state = solver.tell(solver.init(x), x[0], x)
        return state, solver.inverse_hessian(state)(x)

    program = jax.make_jaxpr(use)(jnp.ones(size))
    sizes = [var.aval.size for eqn in equations(program) for var in eqn.outvars]
    assert max(sizes) == 2 * MEMORY * size


@pytest.mark.parametrize(
    "option, value, error",
    [
        ("memory", 0, ValueError),
        ("memory", 2.5, TypeError),
        ("scaling", "definite", ValueError),
        ("optimal_scaling", 1, TypeError),
        ("radius_rule", None, ValueError),
    ],
)
def test_bad_option_is_named(option, value, error):
    with pytest.raises(error, match=option):
        lj.LSR1(**{option: value})
