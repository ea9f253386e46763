"""A call sees its inputs as they were when it was made."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import lbfgs_jax as lj
from lbfgs_jax._problem.snapshot import allocate

LEVELS = [1.0, 2.0, 3.0, 4.0]


def aligned(*shape):
    """JAX reads such an array in place."""
    return allocate(shape, np.dtype(float))


def misfit(x, y):
    return jnp.mean((x - y) ** 2)


def refill(buffer, call):
    """What `call` gives for each level, read only after the buffer has been spoilt."""
    results = []
    for level in LEVELS:
        buffer[...] = level
        results.append(call(buffer))
    buffer[...] = -1
    return jnp.stack([jnp.mean(result) for result in results])


def stepped(y):
    solver = lj.Solver("lbfgs")
    return solver.ask(solver.step(misfit, solver.step(misfit, solver.init(0.0), y), y))


CALLS = {
    "args": lambda y: lj.minimize(misfit, 0.0, y).x,
    "closure": lambda y: lj.minimize(lambda x: misfit(x, y), 0.0).x,
    "table": lambda y: lj.minimize(misfit, 0.0, pd.Series(y, copy=False)).x,
    "x0": lambda y: lj.minimize(jnp.sum, y, max_iterations=0).x,
    "bounds": lambda y: lj.minimize(jnp.sum, np.zeros(y.size), bounds=(y, None)).x,
    "backend": lambda y: lj.minimize(misfit, 0.0, y, backend="cpu").x,
    "batch": lambda y: lj.minimize_batch(misfit, np.zeros(4), y.reshape(4, -1)).x,
    "multistart": lambda y: lj.multistart(misfit, np.zeros(2), y).x,
    "nested": lambda y: jax.vmap(jax.vmap(CALLS["args"]))(y.reshape(2, 2, -1)),
    "init": lambda y: lj.Solver("lbfgs").ask(lj.Solver("lbfgs", backend="cpu").init(y)),
    "step": stepped,
}


@pytest.mark.parametrize("size", [100_000, 200_000], ids=["copied", "awaited"])
@pytest.mark.parametrize("name", CALLS)
def test_refilled_buffer(name, size):
    np.testing.assert_allclose(refill(aligned(size), CALLS[name]), LEVELS, atol=1e-6)


@pytest.mark.parametrize("size", [10, 200_000])
def test_buffer_refilled_while_tracing(size):
    fit = lambda scale: refill(aligned(size), lambda y: lj.minimize(misfit, scale, y).x)
    np.testing.assert_allclose(jax.jit(fit)(0.0), LEVELS, atol=1e-6)


def test_buffer_refilled_before_the_backward_pass():
    buffer = aligned(200_000)
    buffer[:] = 3
    fit = lambda scale: lj.minimize(lambda x, y: misfit(x, scale * y), 0.0, buffer).x
    _, pull_back = jax.vjp(fit, 1.0)
    buffer[:] = -1
    assert pull_back(1.0)[0] == pytest.approx(3)


def test_buffer_refilled_by_the_callback():
    buffer = aligned(200_000)
    buffer[:] = 30
    result = lj.minimize(misfit, 0.0, buffer, callback=lambda _: buffer.fill(-1))
    assert result.nit > 1 and result.x == pytest.approx(30)


@pytest.mark.parametrize("spell", [lj.Bounds, scipy.optimize.Bounds])
def test_solver_keeps_the_bounds_that_it_was_given(spell):
    lower = np.ones(2)
    solver = lj.Solver(bounds=spell(lower, np.inf))
    lower[:] = 5
    np.testing.assert_array_equal(solver.ask(solver.init(np.zeros(2))), 1)


@pytest.mark.cpu_only
@pytest.mark.parametrize("wrap", [np.asarray, lambda rows: pd.DataFrame(rows, copy=False)])
def test_large_batch_is_not_copied_whole(wrap):
    rows = np.arange(2000.0)[:, None] % 7 * np.ones(8000)
    solve = lambda rows: lj.minimize_batch(misfit, 0.0, wrap(rows), in_axes=(None, 0)).x
    with pytest.MonkeyPatch.context() as patch, jax.enable_x64(False):
        patch.setattr("lbfgs_jax._batch.cpu.runner.count_cores", lambda: 2)  # a window for each
        solve(rows[:2])
        tracemalloc.start()
        means = solve(rows)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    np.testing.assert_allclose(means, rows[:, 0], atol=1e-3)
    assert peak < rows.nbytes / 4
