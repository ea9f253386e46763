"""Every method under JAX's transformations, on pytrees, and through each driver."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import lbfgs_jax as lj
from tests.support.catalogue import FOR_SQUARES, METHODS
from tests.support.objectives import bowl

each_method = pytest.mark.parametrize("method", METHODS)
CENTRES = np.random.default_rng(0).normal(size=(11, 3))


@each_method
def test_pytree_of_mixed_and_complex_leaves(method):
    target = {"w": np.array([[1.0, -2.0]]), "b": np.float32(0.5), "z": np.array([1 + 2j, -1j])}

    def fun(x):
        errors = jax.tree.map(lambda a, b: jnp.sum(jnp.abs(a - b) ** 2), x, target)
        return errors["w"] + 3 * errors["b"] + 7 * errors["z"], {"w": x["w"], "count": 3}

    result = lj.minimize(fun, jax.tree.map(np.zeros_like, target), method=method, has_aux=True)
    assert result.success
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, result.grad, target)
    chex.assert_trees_all_close(result.x, target, atol=1e-5)
    np.testing.assert_array_equal(result.aux["w"], result.x["w"])


@each_method
def test_lanes_agree_and_a_nan_problem_harms_no_other(method):
    centres = CENTRES.astype("float32")
    spoilt = centres.copy()
    spoilt[2, 1] = np.nan
    others = np.arange(len(centres)) != 2
    for lanes in (1, 4):
        solve = lambda centres: lj.minimize_batch(
            bowl,
            np.zeros_like(centres),
            centres,
            method=method,
            lanes=lanes,  # noqa: B023
        )
        clean, result = solve(centres), solve(spoilt)
        assert clean.success.all() and clean.x.dtype == "float32"
        np.testing.assert_allclose(clean.x, centres, atol=1e-3)
        assert result.status[2] == lj.Status.NONFINITE
        np.testing.assert_array_equal(result.x[others], clean.x[others])


@each_method
def test_jitted_steps_compile_once_and_stay_put_after_convergence(method):
    chex.clear_trace_counter()
    solver = lj.Solver(method)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(state, centre):
        return solver.step(bowl, state, centre)

    centre = CENTRES[0].astype("float32")
    first = state = solver.init(np.zeros(3, "float32"))
    assert all(isinstance(leaf, jax.Array) and leaf.size for leaf in jax.tree.leaves(state))
    for count in range(1, 200):
        state = step(state, centre)
        if solver.done(state):
            break
        assert solver.result(state).nit == count
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    result = solver.result(state)
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=1e-3)
    for _ in range(100):
        state = step(state, centre)
    chex.assert_trees_all_equal(solver.result(state), result)
    image = solver.inverse_hessian(state)(np.ones(3, "float32"))
    assert image.dtype == "float32" and np.isfinite(image).all()


@pytest.mark.parametrize("method", [*METHODS, "newton"])
def test_gradient_through_vmap(method):
    def total(centres):
        solve = lambda centre: lj.minimize(bowl, jnp.zeros(3), centre, method=method).x
        return jnp.sum(jax.vmap(solve)(centres) ** 2)

    np.testing.assert_allclose(jax.grad(total)(CENTRES), 2 * CENTRES, atol=1e-6)


gap = lambda x, centre: jnp.sinh(x - centre)
EXPORTED = {
    **{name: (lj.minimize_batch, bowl, {"method": name}) for name in [*METHODS[1:], "newton"]},
    **{name: (lj.least_squares_batch, gap, {"method": name}) for name in FOR_SQUARES},
    "root": (lj.root_batch, gap, {}),
    "l1": (lj.minimize_batch, bowl, {"l1": 0.1}),
}


@pytest.mark.parametrize("name", EXPORTED)
def test_exports_for_accelerators_without_callbacks_or_float64(name):
    def total(centres):
        solve, fun, options = EXPORTED[name]
        result = solve(fun, jnp.zeros_like(centres), centres, **options)
        return jnp.sum(result.x) + jnp.sum(result.fun)

    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(jax.grad(total)), platforms=("cuda", "rocm", "tpu"))
        text = export(jax.ShapeDtypeStruct((64, 3), "float32")).mlir_module()
    assert "stablehlo.while" in text
    assert "python_cpu_callback" not in text and "python_gpu_callback" not in text
    assert "f64" not in text and "xla_cpu_small_call" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


@each_method
@pytest.mark.parametrize("transform", [jax.jit, lambda tell: tell], ids=["jit", "plain"])
def test_the_caller_evaluates(method, transform):
    evaluate = jax.jit(jax.value_and_grad(bowl))
    solver = lj.Solver(method, gtol=1e-7)
    state, calls, tell = solver.init([0, 0, 0]), 0, transform(solver.tell)
    while not solver.done(state):
        state = tell(state, *evaluate(solver.ask(state), CENTRES[0]))
        calls += 1
    result = solver.result(state)
    assert result.success and result.nfev == calls
    np.testing.assert_allclose(result.x, CENTRES[0], atol=1e-6)


@each_method
def test_in_optax_and_scipy(method):
    loss, x, optimiser = lambda x: bowl(x, CENTRES[0]), jnp.zeros(3), lj.as_optax(method)
    state, update = (
        optimiser.init(x),
        jax.jit(lambda x, s: optimiser.update(x, s, x, value_fn=loss)),
    )
    for _ in range(60):
        step, state = update(x, state)
        x = optax.apply_updates(x, step)
    options = dict(jac=True, method=lj.scipy_method, tol=1e-8, options={"method": method})
    result = scipy.optimize.minimize(jax.jit(jax.value_and_grad(loss)), np.zeros(3), **options)
    assert result.success
    np.testing.assert_allclose([x, result.x], CENTRES[[0, 0]], atol=1e-6)
