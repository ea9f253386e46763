"""What compiles again, what does not, and that nothing is stale."""

import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from lbfgs_jax._solver.run import compiled
from tests.support.objectives import bowl

ZERO = np.zeros(3)


def test_objective_is_traced_once_a_call():
    chex.clear_trace_counter()
    fun = chex.assert_max_traces(lambda x, centre: bowl(x, centre), n=1)
    assert lj.minimize_batch(fun, np.zeros((5, 3)), np.ones((5, 3))).success.all()


def test_new_data_tolerances_and_budgets_compile_nothing(compilations):
    fun = lambda x, centre, scale: bowl(x, scale * centre) + jnp.sum(jax.nn.relu(x - 100))
    lj.minimize(fun, ZERO, (np.ones(3), 1.0))
    assert compilations
    compilations.clear()
    options = dict(gtol=1e-7, ftol=1e-30, xtol=1e-30, max_iterations=99, max_evaluations=200)
    result = lj.minimize(fun, ZERO + 1, (np.arange(3.0), 2.5), **options)
    assert not compilations
    np.testing.assert_allclose(result.x, [0, 2.5, 5], atol=1e-6)


@pytest.mark.cpu_only
def test_new_batch_size_compiles_nothing(compilations):
    batches = [jnp.ones((size, 3)) for size in (1000, 1100, 700, 3, 5000)]
    lj.minimize_batch(bowl, ZERO, batches[0], in_axes=(None, 0))
    compilations.clear()
    for centres in batches[1:]:
        result = lj.minimize_batch(bowl, ZERO, centres, in_axes=(None, 0))
        assert np.asarray(result.success).all()
    assert not compilations


def test_changed_closure_is_never_stale():
    settings = {"centre": np.ones(3), "scale": 1.5, "sign": 1, "shape": jnp.square}
    fun = lambda x: jnp.sum(
        settings["shape"](x - settings["sign"] * settings["scale"] * settings["centre"])
    )
    solve = lambda: lj.minimize(fun, ZERO).x
    np.testing.assert_allclose(solve(), 1.5)
    settings["centre"][:] = 2
    np.testing.assert_allclose(solve(), 3)
    settings["sign"] = -1
    np.testing.assert_allclose(solve(), -3)
    settings["shape"] = lambda offset: (offset - 1) ** 2
    np.testing.assert_allclose(solve(), -2)


def test_changed_value_in_a_custom_rule_or_inner_loop_is_never_stale():
    def with_rule(centre):
        fun = jax.custom_jvp(lambda x: 0 * jnp.sum(x))
        fun.defjvps(lambda tangent, _, x: (x - centre) @ tangent)
        return fun

    def with_loop(centre):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, sum: sum + bowl(x, centre), 0.0)

    for make in (with_rule, with_loop):
        for centre in (3.0, 4.0):
            np.testing.assert_allclose(lj.minimize(make(centre), ZERO).x, centre, atol=1e-7)


def test_a_thousand_lambdas_share_their_programs_and_are_released(compilations):
    references = []
    for shift in np.linspace(3, 4, 1000).tolist():
        centre = np.full(3, shift)
        fun = lambda x: jnp.sum((x - centre - shift) ** 2)  # noqa: B023
        assert float(np.asarray(lj.minimize(fun, ZERO).x)[0]) == pytest.approx(2 * shift)
        references += [weakref.ref(fun), weakref.ref(centre)]
    gc.collect()
    assert len(compilations) <= 4  # the stages, and one to try the compiler's options
    assert sum(reference() is not None for reference in references) < 10


def test_evicted_program_is_released():
    first = weakref.ref(compiled(jnp.add, -1))
    for shift in range(compiled.cache_info().maxsize):
        compiled(jnp.add, shift)
    gc.collect()
    assert first() is None


@pytest.mark.parametrize(
    "term",
    [
        lambda x: jnp.sum(x[np.array([0, 0, 2])] ** 2),  # its gradient scatters
        lambda x: jnp.sum(jnp.sort(x**2)),
        lambda x: jnp.linalg.slogdet(jnp.eye(3) + jnp.outer(x, x))[1],
        lambda x: jnp.mean((np.ones((5000, 3)) @ x) ** 2),
        lambda x: jnp.mean((np.ones((4000, 3)) @ x) ** 2),
        lambda x: jnp.mean(jnp.tanh(np.ones((60, 60)) @ jnp.tile(x, (60, 20))) ** 2),
        lambda x: jnp.mean((np.ones((200, 300)) @ jnp.tile(x, 100)) ** 2) / 1e4,
        lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x)) ** 2),
        lambda x: jnp.sum(jnp.cumsum(x) ** 2) + jax.nn.logsumexp(x**2),
    ],
)
def test_operations_inside_and_outside_a_single_kernel(term):
    result = lj.minimize_batch(lambda x: x @ x + term(x), np.ones((2, 3)), lanes=1)
    np.testing.assert_allclose(result.x, 0, atol=1e-7)


def test_data_that_the_compiler_finds_unused():
    fun = lambda x, unused: jnp.sum((x - 1) ** 2) + jnp.sum(jnp.where(True, 0.0, unused))
    np.testing.assert_allclose(lj.minimize(fun, np.zeros(3), np.ones(4)).x, 1)


def test_rule_with_unhashable_settings_inside_jit_compiles_once(compilations):
    def fun(x, centre):
        shift = jax.custom_vjp(lambda settings, x: x - settings["by"], nondiff_argnums=(0,))
        shift.defvjp(lambda settings, x: (shift(settings, x), None), lambda _, __, back: (back,))
        return bowl(jax.jit(lambda x: shift({"by": 3.0}, x))(x), centre)

    np.testing.assert_allclose(lj.minimize(fun, ZERO, np.ones(3)).x, 4)
    compilations.clear()
    np.testing.assert_allclose(lj.minimize(fun, ZERO, np.zeros(3)).x, 3)
    assert not compilations
