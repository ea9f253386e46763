"""The lane pool, the threads, and `vmap`."""

import _thread
import os
import signal
import subprocess
import sys
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from lbfgs_jax._batch.cpu import chunks
from lbfgs_jax._batch.cpu import lanes as sizing
from tests.support.objectives import bowl, counted, rosenbrock

pytestmark = pytest.mark.as_users

rng = np.random.default_rng(0)
CENTRES = rng.normal(size=(37, 3))


@pytest.mark.parametrize("lanes", [None, 1, 5, 64])
def test_each_problem_agrees_with_solving_it_alone(lanes):
    fun = lambda x, centre: (bowl(x, centre), x - centre)
    options = dict(has_aux=True, history=4, gtol=1e-7)
    for size in (0, 1, 2, 37):
        batch = lj.minimize_batch(fun, np.zeros((size, 3)), CENTRES[:size], lanes=lanes, **options)
        assert batch.x.shape == (size, 3) and batch.history.value.shape == (size, 4)
        for index in range(0, size, 6):
            alone = lj.minimize(fun, np.zeros(3), CENTRES[index], **options)
            one = jax.tree.map(lambda rows: rows[index], batch)  # noqa: B023
            chex.assert_trees_all_close(one, alone, atol=1e-9)
            chex.assert_trees_all_equal_dtypes(one, alone)


@pytest.mark.parametrize(
    "hold", [np.asarray, np.asfortranarray, jnp.asarray, lambda a: np.repeat(a, 2, axis=0)[::2]]
)
def test_batch_of_many_windows(hold):
    centres = rng.normal(size=(5003, 3))
    result = lj.minimize_batch(bowl, np.zeros(3), hold(centres), in_axes=(None, 0))
    np.testing.assert_allclose(result.x, centres, atol=1e-7)


@pytest.mark.parametrize("lanes", [1, 4])
def test_last_window_starts_before_its_chunk(lanes, monkeypatch):
    monkeypatch.setattr(sizing, "choose_window", lambda *_: 16)
    result = lj.minimize_batch(bowl, np.zeros((37, 3)), CENTRES, lanes=lanes)
    np.testing.assert_allclose(result.x, CENTRES, atol=1e-7)


def test_in_axes_as_in_vmap():
    def fun(x, data, key, label):
        assert label == "static"
        return bowl(x, data["scale"] * data["centre"] + jax.random.uniform(key))

    keys = jax.random.split(jax.random.key(0), 37)
    args = ({"centre": CENTRES.T, "scale": 2.0}, keys, "static")
    in_axes = (-1, {"centre": 1, "scale": None}, 0, None)
    result = lj.minimize_batch(fun, np.zeros((3, 37)), args, in_axes=in_axes)
    expected = 2 * CENTRES + jax.vmap(jax.random.uniform)(keys)[:, None]
    np.testing.assert_allclose(result.x, expected, atol=1e-7)


class Vmap(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_nested_over_closures_and_tolerances(self):
        def solve(centre, scale, budget):
            fun = lambda x: bowl(x, scale * centre)
            return lj.minimize(fun, jnp.zeros(3), max_iterations=budget)

        nested = jax.vmap(jax.vmap(solve, (0, None, None)), (None, 0, 0))
        scales = np.array([1.0, -2.0, 3.0])
        result = self.variant(nested)(CENTRES, scales, np.array([100, 100, 1]))
        np.testing.assert_allclose(result.x[:2], scales[:2, None, None] * CENTRES, atol=1e-7)
        assert (result.status[2] == lj.Status.MAX_ITERATIONS).all()

    @chex.variants(with_jit=True, without_jit=True)
    def test_around_minimize_batch(self):
        solve = lambda centres: lj.minimize_batch(bowl, jnp.zeros((4, 3)), centres, lanes=3).x
        centres = CENTRES[:20].reshape(4, 5, 3)
        np.testing.assert_allclose(self.variant(jax.vmap(solve, 1, 1))(centres), centres, atol=1e-7)


def test_batch_of_constants_under_jit():
    solve = jax.jit(lambda: lj.minimize_batch(bowl, np.zeros((37, 3)), CENTRES).x)
    np.testing.assert_allclose(solve(), CENTRES, atol=1e-7)


@pytest.mark.cpu_only
def test_vmap_reaches_the_pool():
    starts, calls = np.ones((300, 4)), []
    starts[0] = -1  # the only one with work to do
    result = jax.jit(jax.vmap(lambda x0: lj.minimize(counted(rosenbrock, calls), x0)))(starts)
    assert result.success.all()
    assert sum(calls) < 300 * result.nfev[0] / 4


def test_solver_memory_follows_the_lanes():
    def temporary_bytes(size):
        solve = lambda x0: lj.minimize_batch(rosenbrock, x0, method="lbfgs", lanes=8)
        lowered = jax.jit(solve).lower(jax.ShapeDtypeStruct((size, 50), "float64"))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(20000) < 1.5 * temporary_bytes(20)


@pytest.mark.cpu_only
def test_every_core_works(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    together, take, threads = threading.Barrier(3, timeout=120), chunks._Queue.take, set()

    def take_together(queue, speed):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            together.wait()
        return take(queue, speed)

    monkeypatch.setattr(chunks._Queue, "take", take_together)
    result = lj.minimize_batch(bowl, np.zeros((37, 3)), CENTRES)
    np.testing.assert_allclose(result.x, CENTRES, atol=1e-7)
    assert len(threads) == 3


FACTORISING = """
import jax.numpy as jnp, numpy as np, lbfgs_jax as lj
fun = lambda x: jnp.sum(jnp.linalg.cholesky(jnp.eye(40) * (1 + (x - 2) ** 2)))
for lanes in (None, 32):
    assert np.allclose(lj.minimize_batch(fun, np.zeros(1024), lanes=lanes).x, 2, atol=1e-2)
"""


def test_lapack_in_every_thread_does_not_hang():
    subprocess.run([sys.executable, "-c", FACTORISING], check=True, timeout=600)


@pytest.mark.cpu_only
def test_interrupt_abandons_the_queue(monkeypatch):
    take, taken = chunks._Queue.take, []
    # A background job starts with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def take_and_interrupt(queue, speed):
        taken.append(take(queue, speed))
        if taken[-1].start == 0:
            _thread.interrupt_main()
        return taken[-1]

    monkeypatch.setattr(chunks._Queue, "take", take_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        lj.minimize_batch(rosenbrock, rng.uniform(-2, 2, (10**6, 8)))
    assert sum(map(len, taken)) < 10**6 / 2


def test_scoped_precision_reaches_the_threads():
    with jax.enable_x64(False):
        result = lj.minimize_batch(bowl, np.zeros((37, 3)), CENTRES)
    assert result.x.dtype == "float32"
    np.testing.assert_allclose(result.x, CENTRES, atol=1e-4)


@pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
def test_progress_counts_problems(transform, capsys):
    solve = lambda centres: lj.minimize_batch(bowl, np.zeros((37, 3)), centres, progress=True)
    jax.block_until_ready(transform(solve)(CENTRES))
    jax.effects_barrier()
    assert "37/37" in capsys.readouterr().err


@pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
def test_callback_stops_single_problems(transform):
    stop_on_the_left = lambda result: result.x[0] < 0
    centres = np.array([[-5.0, 1, 1], [5.0, 1, 1]])
    solve = lambda c: lj.minimize_batch(bowl, np.zeros((2, 3)), c, callback=stop_on_the_left)
    assert transform(solve)(centres).status.tolist() == [lj.Status.STOPPED, lj.Status.CONVERGED]


def test_multistart_prefers_success_to_a_lower_value():
    fun = lambda x, tilt: jnp.where(x < 3, (x**2 - 1) ** 2 + tilt * x, -x)
    best = lj.multistart(fun, [np.nan, 1.2, -1.2, 4.0], 0.3)
    assert best.success and best.x == pytest.approx(np.roots([4, 0, -4, 0.3]).min())
    fallback = lj.multistart(fun, [np.nan, 0.4, 4.0], 0.3, max_iterations=0)
    assert not fallback.success and fallback.x == 4


def test_batch_prints_counts_by_status():
    centres = CENTRES.copy()
    centres[:2] = np.nan
    text = str(lj.minimize_batch(bowl, np.zeros((37, 3)), centres))
    assert "35 CONVERGED" in text and "2 NONFINITE" in text and len(text.splitlines()) <= 5


@pytest.mark.parametrize("is_jitted", [False, True])
def test_the_rescue_finds_a_few_problems_among_many(is_jitted):
    starts = np.full(1000, 0.5)
    starts[[0, 1, 257, 700, 999]] = 0  # a maximum
    solve = lambda starts: lj.minimize_batch(lambda x: (x * x - 1) ** 2, starts)
    result = (jax.jit(solve) if is_jitted else solve)(starts)
    assert result.success.all()
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-7)
