"""Run by test_devices.py, with four virtual CPU devices."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import lbfgs_jax as lj
from lbfgs_jax._batch.accelerator import sizing
from tests.support.objectives import bowl

# Under `jit` this spares compiling the rescue, in tests of where a call runs.
QUICK = {"gtol": 1e-9}
CENTRES = np.random.default_rng(0).normal(size=(12, 3))
COLLECTIVES = re.compile(r"(all-reduce|all-gather|all-to-all|collective-permute)(-start)?\(")


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return jax.make_mesh((4,), ("devices",), axis_types=(request.param,))


def split(array, mesh, axis="devices"):
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P(axis)))


def solve(centres, **options):
    return lj.minimize_batch(bowl, np.zeros(3), centres, in_axes=(None, 0), **options)


def shard_shapes(array):
    return [shard.data.shape for shard in array.addressable_shards]


@pytest.mark.parametrize(("size", "lanes"), [(12, None), (7, 2), (0, None)])
def test_mesh_as_backend(mesh, size, lanes):
    result = solve(CENTRES[:size], backend=mesh, lanes=lanes)
    np.testing.assert_allclose(result.x, CENTRES[:size], atol=1e-7)
    if size == 12:
        assert shard_shapes(result.x) == [(3, 3)] * 4


def test_sharded_inputs_are_followed_without_communication(mesh):
    centres = split(CENTRES, mesh)
    by_vmap = jax.vmap(lambda centre: lj.minimize(bowl, np.zeros(3), centre, **QUICK))
    jitted = jax.jit(solve)
    for run in (solve, jitted, jax.jit(by_vmap)):
        result = run(centres)
        np.testing.assert_allclose(result.x, CENTRES, atol=1e-7)
        assert shard_shapes(result.x) == [(3, 3)] * 4 and shard_shapes(result.nit) == [(3,)] * 4
    assert not COLLECTIVES.search(jitted.lower(centres).compile().as_text())
    assert COLLECTIVES.search(jax.jit(jnp.sum).lower(centres).compile().as_text())


def test_one_axis_of_a_larger_mesh():
    grid = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("data", "model"))
    result = solve(split(CENTRES, grid, "data"))
    np.testing.assert_allclose(result.x, CENTRES, atol=1e-7)
    assert shard_shapes(result.x) == [(6, 3)] * 4


@pytest.mark.parametrize("size", [12, 7])
def test_derivatives(mesh, size):
    def total(centres, scale):
        fun = lambda x, centre: bowl(x, scale * centre)
        options = dict(in_axes=(None, 0), backend=mesh, **(QUICK if size == 12 else {}))
        result = lj.minimize_batch(fun, np.zeros(3), centres, **options)
        return jnp.sum(result.x**2)

    centres = split(CENTRES, mesh) if size == 12 else CENTRES[:size]
    with jax.set_mesh(mesh):
        by_centres, by_scale = jax.jit(jax.grad(total, (0, 1)))(centres, 2.0)
    np.testing.assert_allclose(by_centres, 8 * CENTRES[:size], atol=1e-6)
    np.testing.assert_allclose(by_scale, 4 * np.sum(CENTRES[:size] ** 2), rtol=1e-6)


def test_derivative_through_vmap():
    mesh = jax.sharding.Mesh(jax.devices(), ("devices",))
    squares = jax.vmap(lambda c: jnp.sum(lj.minimize(bowl, np.zeros(3), c, **QUICK).x ** 2))
    gradient = jax.jit(jax.grad(lambda centres: jnp.sum(squares(centres))))(split(CENTRES, mesh))
    np.testing.assert_allclose(gradient, 2 * CENTRES, atol=1e-6)


def test_multistart(mesh):
    wells = lambda x: (x**2 - 1) ** 2 + 0.3 * x
    best = lj.multistart(wells, np.linspace(-2, 2, 8), backend=mesh)
    assert best.x == pytest.approx(np.roots([4, 0, -4, 0.3]).min())


def test_one_device_of_several():
    device = jax.devices()[2]
    for result in (solve(CENTRES, backend=device), solve(jax.device_put(CENTRES, device))):
        assert result.x.devices() == {device}
        np.testing.assert_allclose(result.x, CENTRES, atol=1e-7)


def test_inside_the_callers_shard_map(mesh):
    spec = jax.P("devices")
    run = jax.shard_map(
        lambda c: solve(c, **QUICK).x, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )
    np.testing.assert_allclose(jax.jit(run)(split(CENTRES, mesh)), CENTRES, atol=1e-7)


def test_objective_that_names_the_mesh_axes():
    mesh = jax.sharding.Mesh(jax.devices(), ("devices",))
    spread = lambda array: jax.lax.with_sharding_constraint(array, jax.P("devices"))
    with jax.set_mesh(mesh):
        result = lj.minimize(lambda x: jnp.sum(spread(CENTRES - x) ** 2), np.zeros(3))
    np.testing.assert_allclose(result.x, CENTRES.mean(axis=0), atol=1e-7)


def test_large_problem_keeps_its_history_sharded(mesh):
    size = 40000
    fun = lambda x, centre: jnp.sum(jnp.cosh(x - centre))
    x0, centre = split(np.zeros(size), mesh), split(np.linspace(-2, 2, size), mesh)
    run = lambda x0, centre: lj.minimize(fun, x0, centre)
    result = run(x0, centre)
    np.testing.assert_allclose(result.x, centre, atol=1e-7)
    assert shard_shapes(result.x) == [(size // 4,)] * 4
    program = jax.jit(run).lower(x0, centre).compile().as_text()
    assert f"f64[10,{size // 4}]" in program and f"f64[10,{size}]" not in program

    solver = lj.Solver()
    first = solver.init(x0)
    second = solver.tell(solver.step(fun, first, centre), 1e9, centre)
    for state in (first, second):
        large = [leaf for leaf in jax.tree.leaves(state) if leaf.shape[-1:] == (size,)]
        assert large and all(shard_shapes(leaf)[0][-1] == size // 4 for leaf in large)


def test_a_dense_matrix_is_sharded_with_the_start(mesh):
    size, fun = 1200, lambda x, centre: jnp.sum(jnp.cosh(x - centre))
    x0, centre = split(np.zeros(size), mesh), split(np.linspace(-2, 2, size), mesh)
    run = jax.jit(lambda x0, centre: lj.minimize(fun, x0, centre, method="ssbroyden"))
    program = run.lower(x0, centre).compile()
    np.testing.assert_allclose(program(x0, centre).x, centre, atol=1e-7)
    assert program.memory_analysis().temp_size_in_bytes < 0.3 * 8 * size**2
    for start in (lj.Solver("ssbroyden"), lj.as_optax("ssbroyden"), lj.scale_by("ssbroyden")):
        (matrix,) = (a for a in jax.tree.leaves(start.init(x0)) if a.shape == (size, size))
        assert shard_shapes(matrix) == [(size, size // 4)] * 4


def test_fits_with_a_fixed_parameter(mesh):
    residuals, fixed = lambda x, centre: x - centre, [False, True, False]
    fits = lj.least_squares_batch(residuals, np.zeros((12, 3)), CENTRES, fixed=fixed, backend=mesh)
    np.testing.assert_allclose(fits.x, CENTRES * [1, 0, 1], atol=1e-7)
    assert shard_shapes(fits.x) == [(3, 3)] * 4


def test_scipy_method_ticks_on_the_first_cpu_whatever_the_default(monkeypatch):
    adapter, places = sys.modules["lbfgs_jax._interop.host"], set()
    compiled = adapter.compiled

    def watched(*static):
        def call(*inputs):
            outputs = compiled(*static)(*inputs)
            places.update(*(leaf.devices() for leaf in jax.tree.leaves(outputs)))
            return outputs

        return call

    monkeypatch.setattr(adapter, "compiled", watched)
    with jax.default_device(jax.devices()[2]):
        box = lj.Bounds(jax.device_put(np.zeros(2), jax.devices()[3]), 0.5)
        result = lj.scipy_method(lambda x: np.sum((x - 1) ** 2), [0, 0], bounds=box)
    assert result.x.tolist() == [0.5, 0.5] and places == {jax.devices()[0]}


@pytest.mark.parametrize("transform", [jax.jit, lambda function: function], ids=["jit", "eager"])
def test_backend_is_honoured(transform):
    device, fixed = jax.devices()[2], np.array([False, True, False])
    one = lambda centre: lj.minimize(
        bowl, np.zeros(3), centre, backend=device, fixed=fixed, **QUICK
    )
    for run in (jax.vmap(one), lambda centres: solve(centres, backend=device, fixed=fixed)):
        result = transform(run)(CENTRES)
        assert result.x.devices() == result.success.devices() == {device}
        assert result.success.all() and not result.x[:, 1].any()
    assert transform(lj.Solver(backend=device).init)(np.zeros(3)).trial.devices() == {device}


def test_backend_under_jit_is_refused_if_the_inputs_are_elsewhere():
    with pytest.raises(ValueError, match="incompatible devices"):
        jax.jit(lambda c: solve(c, backend=jax.devices()[2], **QUICK))(
            jax.device_put(CENTRES, jax.devices()[1])
        )


def test_under_jit_a_platform_leaves_the_device_to_the_inputs():
    device = jax.devices()[1]
    result = jax.jit(lambda c: solve(c, backend="cpu", gtol=1e-9))(jax.device_put(CENTRES, device))
    assert result.success.all() and result.x.devices() == {device}


def test_fixed_variables_follow_the_backend():
    device, x0 = jax.devices()[2], jax.device_put(np.ones(3), jax.devices()[1])
    fixed = jax.device_put(np.array([[False, True, False]] * 12), jax.devices()[1])
    for mask in (fixed, fixed[0]):
        options = dict(in_axes=(None, 0), backend=device, fixed=mask, covariance=True)
        result = lj.least_squares_batch(lambda x, c: jnp.tile(x - c, 2), x0, CENTRES, **options)
        assert result.x.devices() == result.covariance.devices() == {device}
        np.testing.assert_allclose(result.x, np.where(fixed, 1, CENTRES), atol=1e-7)


def test_a_batch_with_a_callback_keeps_its_place():
    device, mesh = jax.devices()[2], jax.sharding.Mesh(jax.devices(), ("devices",))
    seen = set()
    watch = dict(callback=lambda result: seen.update(result.x.devices()))
    for result in (
        solve(CENTRES[:4], backend=device, **watch),
        solve(jax.device_put(CENTRES[:4], device), **watch),
    ):
        assert result.x.devices() == seen == {device}
    result = solve(CENTRES[:4], backend=mesh, **watch)
    np.testing.assert_allclose(result.x, CENTRES[:4], atol=1e-7)
    assert shard_shapes(result.x) == [(1, 3)] * 4


def test_streamed_errors(as_on_an_accelerator, monkeypatch):
    monkeypatch.setattr(sizing, "_ASSUMED_MEMORY", 2**17)
    samples = np.random.default_rng(0).normal(size=(900, 20))
    options = dict(
        in_axes=(None, 0), covariance=True, backend=jax.devices()[3], fixed=[False, True]
    )
    result = lj.least_squares_batch(lambda x, y: x[0] + x[1] - y, np.zeros(2), samples, **options)
    np.testing.assert_allclose(result.stderr[:, 0], samples.std(axis=1, ddof=1) / 20**0.5)
    assert result.stderr.devices() == {jax.devices()[0]}  # which stands in for the host


def test_the_curves_of_a_joint_fit_are_sharded(mesh):
    t, y = np.arange(5.0), np.random.default_rng(0).normal(size=(8, 5))
    line, start = lambda p, t: p["offset"] + p["slope"] * t, {"offset": 0.0, "slope": 0.0}
    given = (split(y, mesh), None) if mesh.explicit_axes else (y, mesh)
    fit = lj.fit(line, t, given[0], start, shared="slope", backend=given[1])
    np.testing.assert_allclose(fit.x["slope"], np.polyfit(t, y.T, 1)[0].mean())
    assert shard_shapes(fit.x["offset"]) == shard_shapes(fit.stderr["offset"]) == [(2,)] * 4


def test_a_masked_image_on_a_mesh(mesh):
    t, y, mask = np.arange(5.0), np.random.default_rng(0).normal(size=(4, 3, 5)), np.eye(4, 3) == 0
    fit = lj.fit(lambda p, t: p, t, split(y, mesh), 0.0, where=mask)
    np.testing.assert_allclose(fit.x, np.where(mask, y.mean(axis=2), np.nan))
    assert shard_shapes(fit.x) == [(1, 3)] * 4
    np.testing.assert_allclose(fit.predict(t)[1][0, 1], y[0, 1].std(ddof=1) / 5**0.5)
    np.testing.assert_allclose(fit.take((0, 1)).x, y[0, 1].mean())
