"""The options of `minimize`, and its result."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import lbfgs_jax as lj
from tests.support.objectives import bowl, rosenbrock

START = [-1.2, 1.0]


def test_newcomer_in_float32():
    with jax.enable_x64(False):
        result = lj.minimize(rosenbrock, START)
    assert result.success and result.x.dtype == "float32"
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    "x0", [[0, 0], (0, 0.0), np.zeros(2, int), jnp.zeros(2, int), [[0], [0]], 0]
)
def test_starts_as_scipy_takes_them(x0):
    result = lj.minimize(lambda x: jnp.sum((x - 0.5) ** 2), x0)
    np.testing.assert_allclose(result.x, np.full(np.shape(x0), 0.5), strict=True)


def test_result_describes_the_last_point():
    result = lj.minimize(rosenbrock, START, max_iterations=7)
    x = np.asarray(result.x)
    np.testing.assert_allclose(result.fun, optimize.rosen(x))
    np.testing.assert_allclose(result.grad, optimize.rosen_der(x))
    assert result.optimality == np.abs(result.grad).max()
    assert result.aux is result.multipliers is result.history is None
    text = str(result)
    assert "MAX_ITERATIONS" in text and "max_iterations" in text and len(text.splitlines()) <= 5


def test_result_prints_while_traced():
    texts = []
    jax.make_jaxpr(lambda x0: texts.append(str(lj.minimize(rosenbrock, x0))))(np.zeros(2))
    assert texts[0].startswith("Result(x=")


def test_complex_gradient_follows_jax():
    fun = lambda z: jnp.sum(jnp.abs(z - (1 + 2j)) ** 4)
    result = lj.minimize(jax.value_and_grad(fun), [0j, 1j], value_and_grad=True, max_iterations=3)
    np.testing.assert_allclose(result.grad, jax.grad(fun)(result.x))
    assert result.fun < 0.1 * fun(np.array([0j, 1j]))


def test_half_precision_leaf():
    fun = lambda x: jnp.sum((x["low"].astype("float32") - 1.3) ** 2) + jnp.sum((x["high"] - 2) ** 2)
    result = lj.minimize(fun, {"low": jnp.zeros(2, "bfloat16"), "high": jnp.zeros(2, "float32")})
    assert result.success and result.x["low"].dtype == "bfloat16"
    np.testing.assert_allclose(result.x["low"].astype("float32"), 1.3, atol=0.01)


def test_float32_value_of_float64_variables():
    centre = np.float32([0.1, 0.7, -2.3])
    result = lj.minimize(lambda x: bowl(3 * x.astype("float32"), centre), np.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.x, centre / 3, atol=1e-5)


def test_aux_with_own_gradient_belongs_to_the_accepted_point():
    fun = jax.value_and_grad(lambda x: (rosenbrock(x), 2 * x), has_aux=True)
    for budget in range(1, 12):
        result = lj.minimize(fun, START, has_aux=True, value_and_grad=True, max_evaluations=budget)
        np.testing.assert_array_equal(result.aux, 2 * result.x)


@pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
def test_history_agrees_with_the_callback(transform):
    seen = []
    note = lambda result: seen.append(jax.tree.map(np.array, result))
    result = transform(lambda x0: lj.minimize(rosenbrock, x0, history=60, callback=note))(
        np.array(START)
    )
    count = int(result.nit)
    assert [step.nit for step in seen] == list(range(1, count + 1))
    steps = np.linalg.norm(np.diff([START] + [step.x for step in seen], axis=0), axis=1)
    expected = [step.fun for step in seen], [step.optimality for step in seen], steps
    for recorded, values in zip(result.history, expected):
        np.testing.assert_allclose(recorded[:count], values)
        assert np.isnan(recorded[count:]).all()


def test_short_history_keeps_the_first_iterations():
    short, long = (lj.minimize(rosenbrock, START, history=size).history for size in (3, 60))
    chex.assert_trees_all_close(short, jax.tree.map(lambda log: log[:3], long))


def test_callback_stops_or_raises():
    def raising(error):
        def callback(result):
            if result.nit == 3:
                raise error

        return callback

    for callback in (lambda result: result.nit == 3, raising(StopIteration)):
        result = lj.minimize(rosenbrock, START, callback=callback)
        assert (result.status, result.nit, result.success) == (lj.Status.STOPPED, 3, False)
    with pytest.raises(KeyError):
        lj.minimize(rosenbrock, START, callback=raising(KeyError))


def test_progress_counts_iterations(capsys):
    result = lj.minimize(rosenbrock, START, progress=True)
    assert f"{result.nit}iteration" in capsys.readouterr().err


def test_nfev_counts_every_evaluation():
    calls = []

    def fun(x):
        jax.debug.callback(calls.append, x)
        return rosenbrock(x)

    result = lj.minimize(fun, START, gtol=1e-8)
    jax.effects_barrier()
    assert len(calls) == result.nfev and result.nhev == 0
    calls.clear()
    result = lj.minimize(fun, START)
    jax.effects_barrier()
    # One pass serves the two products of the Hessian, and another the one that checks it.
    assert len(calls) == result.nfev + 2 and result.nhev == 3


def test_backend_by_name_or_device():
    device = jax.devices("cpu")[0]
    for backend in ("cpu", device):
        result = lj.minimize(rosenbrock, START, backend=backend)
        assert result.success and result.x.committed and result.x.devices() == {device}


@pytest.mark.parametrize("gtol, vectors", [(1e-6, 12), (None, 28)], ids=["descent", "rescue"])
def test_large_problem_needs_little_more_than_its_pairs(gtol, vectors):
    size, memory = 10**6, 10
    fun = lambda x: jnp.sum(jnp.cosh(x - 1))
    solve = lambda x0: lj.minimize(fun, x0, method="lbfgs", gtol=gtol).x
    executable = jax.jit(solve).lower(jax.ShapeDtypeStruct((size,), "float64")).compile()
    assert executable.memory_analysis().temp_size_in_bytes <= (2 * memory + vectors) * 8 * size


def test_long_nan_gradient_has_no_optimality():
    result = lj.minimize(lambda x: jnp.sum(jnp.sqrt(x)), -np.ones(5000))
    assert result.status == lj.Status.NONFINITE and np.isnan(result.optimality)


def test_status_takes_the_array_of_a_result():
    result = lj.minimize(rosenbrock, np.array([-1.2, 1.0]), max_iterations=1)
    assert lj.Status(result.status) is lj.Status.MAX_ITERATIONS
    with pytest.raises(ValueError, match="99"):
        lj.Status(jnp.array(99))


def test_each_problem_has_its_own_tolerance_and_budget():
    starts, options = np.zeros((3, 4)), dict(gtol=[1e-1, 1e-9, 1e-9], max_iterations=[99, 99, 3])
    results = lj.minimize_batch(rosenbrock, starts, **options)
    assert 1e-9 < results.optimality[0] <= 1e-1 and results.optimality[1] <= 1e-9
    assert results.nit[2] == 3 and results.success.tolist() == [True, True, False]
    with pytest.raises(ValueError, match="`gtol` must be one number, or one for each of the 3"):
        lj.minimize_batch(rosenbrock, starts, gtol=[1e-3, 1e-3])


def test_an_exported_result_is_serialised():
    solve = jax.jit(lambda x: lj.minimize(rosenbrock, x, bounds=(0, 2), history=2))
    stored = jax.export.export(solve)(np.zeros(2)).serialize()
    result = jax.export.deserialize(stored).call(np.zeros(2))
    assert isinstance(result, lj.Result) and result.multipliers.rows is None
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
