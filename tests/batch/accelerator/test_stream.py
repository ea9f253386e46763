"""Batches outside `jit` on the accelerator's path, with a CPU that claims little memory."""

import _thread
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from lbfgs_jax._batch.accelerator import sizing, stream
from lbfgs_jax._batch.footprint import count_bytes
from tests.support.objectives import rosenbrock

pytestmark = pytest.mark.usefixtures("as_on_an_accelerator")

MEMORY = 2**21
SAMPLES = np.random.default_rng(0).normal(size=(3001, 200))  # over twice that memory
spread = lambda x, samples: jnp.mean((samples - x) ** 2)


@pytest.fixture
def calls(monkeypatch):
    """For each call of the pool's program: its problem, and the bytes that it works with."""
    monkeypatch.setattr(sizing, "find_budget", lambda device=None: int(sizing.SHARE * MEMORY))
    seen, donating = [], stream._donating

    def watched(*static):
        def play(pool, problem, *rest):
            stats = donating(*static).lower(pool, problem, *rest).compile().memory_analysis()
            seen.append((problem, count_bytes(pool) + stats.temp_size_in_bytes))
            return donating(*static)(pool, problem, *rest)

        play.trace = donating(*static).trace
        return play

    monkeypatch.setattr(stream, "_donating", watched)
    return seen


@pytest.mark.parametrize("backend", [None, "cpu"])
def test_host_data_streams_through_a_smaller_device(calls, backend, capsys):
    starts = jnp.zeros(len(SAMPLES))
    result = lj.minimize_batch(spread, starts, SAMPLES, backend=backend, progress=True)
    assert result.success.all() and isinstance(result.x, jax.Array)
    np.testing.assert_allclose(result.x, SAMPLES.mean(axis=1), atol=1e-8)
    assert max(count_bytes(problem) + extra for problem, extra in calls) < MEMORY / 4
    assert "3001/3001" in capsys.readouterr().err


def test_device_data_is_read_in_place_and_results_stay(calls, monkeypatch):
    samples, read = jnp.asarray(SAMPLES), []
    asarray = np.asarray
    with monkeypatch.context() as patch:
        patch.setattr(
            np, "asarray", lambda a, *more, **named: read.append(a) or asarray(a, *more, **named)
        )
        result = lj.minimize_batch(spread, jnp.zeros(len(samples)), samples)
    np.testing.assert_allclose(result.x, SAMPLES.mean(axis=1), atol=1e-8)
    assert max(a.size for a in read if isinstance(a, jax.Array)) <= 2
    places = {problem.data[-1].unsafe_buffer_pointer() for problem, _ in calls}
    assert places == {samples.unsafe_buffer_pointer()}
    assert max(extra for _, extra in calls) - count_bytes(result) < MEMORY * sizing.SHARE


def test_new_data_compiles_nothing(compilations):
    lj.minimize_batch(spread, np.zeros(50), SAMPLES[:50])
    before = len(compilations)
    result = lj.minimize_batch(spread, np.ones(50), SAMPLES[50:100], gtol=1e-7)
    np.testing.assert_allclose(result.x, SAMPLES[50:100].mean(axis=1), atol=1e-7)
    assert len(compilations) == before


@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
def test_batches_of_many_sizes_share_a_few_programs(place, compilations):
    for size in (1, 7, 300, 1024, 1025, 1500, 2047):
        samples = place(SAMPLES[:size, :9])
        result = lj.minimize_batch(spread, 0.0, samples, in_axes=(None, 0), covariance=True)
        np.testing.assert_allclose(result.x, SAMPLES[:size, :9].mean(axis=1), atol=1e-7)
        np.testing.assert_allclose(result.stderr, np.full(size, 0.5**0.5))
        if size in (1, 1025):
            compilations.clear()
        assert not compilations


@pytest.mark.parametrize("backend", [None, "cpu"])
def test_the_stages_compile_side_by_side_and_once(backend, compilations):
    fun = lambda x, samples: jnp.mean((samples - x) ** 2) + len(str(backend))
    result = lj.minimize_batch(fun, np.zeros(1024), SAMPLES[:1024, :5], backend=backend)
    threads = [event["thread"] for event in compilations if event["fun_name"] == "jit(solve)"]
    assert len(set(threads[:5])) == 5 and threading.current_thread() not in threads[:5]
    assert len(threads) <= 6  # the last tells whether any problem needs the rescue
    np.testing.assert_allclose(result.x, SAMPLES[:1024, :5].mean(axis=1), atol=1e-7)


def test_without_a_cpu_backend_large_results_are_numpy(calls, monkeypatch):
    monkeypatch.setattr(stream, "find_devices", lambda platform: [])
    result = lj.minimize_batch(spread, np.zeros(len(SAMPLES)), SAMPLES, history=40)
    assert isinstance(result.x, np.ndarray)
    np.testing.assert_allclose(result.x, SAMPLES.mean(axis=1), atol=1e-8)


def test_interrupt_is_heard_while_the_pool_runs(monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    solved = []

    def interrupt(bar, count):
        solved.append(count)
        _thread.interrupt_main()

    monkeypatch.setattr("lbfgs_jax._api.progress.Bar.advance", interrupt)
    starts = np.random.default_rng(1).uniform(-2, 2, (10**5, 8))
    with pytest.raises(KeyboardInterrupt):
        lj.minimize_batch(rosenbrock, starts, lanes=32, progress=True)
    assert 0 < sum(solved) < len(starts) / 2
