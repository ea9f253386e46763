"""A batch's threads are not the caller's concern."""

import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from lbfgs_jax._batch.cpu import runner
from lbfgs_jax._batch.threads import Worker

VALUES, STARTS = np.arange(1.0, 41.0), np.zeros(40)

OUTLIVING = """
import threading, numpy as np, lbfgs_jax as lj

def fit():
    threading.main_thread().join()
    x = lj.minimize_batch(lambda x, c: (x - c) ** 2, np.zeros(3), np.arange(3.0)).x
    print(np.rint(x).astype(int).tolist())

threading.Thread(target=fit).start()
"""


@pytest.fixture(autouse=True)
def several_cores(monkeypatch):
    monkeypatch.setattr(runner, "count_cores", lambda: 3)


def to_logarithm(x, value):
    return (x - jnp.log(value)) ** 2


def check(result):
    np.testing.assert_allclose(result.x, np.log(VALUES), atol=1e-7)


def test_in_a_thread_that_outlives_the_main_one():
    run = subprocess.run([sys.executable, "-c", OUTLIVING], capture_output=True, text=True)
    assert run.stdout.strip() == "[0, 1, 2]", run.stderr


def test_when_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    check(lj.minimize_batch(to_logarithm, STARTS, VALUES))


def test_worker_has_the_settings_of_its_caller_and_hands_back_errors():
    read = lambda: (jax.default_matmul_precision.value, jax.transfer_guard_device_to_host.value)
    with jax.default_matmul_precision("highest"), jax.transfer_guard("log"):
        assert Worker(read).result() == ("highest", "log")
    with pytest.raises(ZeroDivisionError):
        Worker(lambda: 1 / 0).result()


@pytest.mark.parametrize(("mode", "bad"), [(jax.debug_nans, -1.0), (jax.debug_infs, 0.0)])
def test_checks_of_numbers(mode, bad):
    with mode(True):
        check(lj.minimize_batch(to_logarithm, STARTS, VALUES))
        with pytest.raises(FloatingPointError):
            lj.minimize_batch(to_logarithm, STARTS, np.append(VALUES[1:], bad))
        with pytest.raises(FloatingPointError):
            lj.minimize(to_logarithm, 0.0, bad)


def test_without_jit():
    with jax.disable_jit():
        result = lj.minimize_batch(to_logarithm, STARTS[:2], VALUES[:2])
    np.testing.assert_allclose(result.x, np.log(VALUES[:2]), atol=1e-7)


@pytest.mark.parametrize("solve", [lj.minimize, lj.minimize_batch])
def test_transfer_guard_judges_the_callers_arrays_alone(solve):
    fun = lambda x, value: jnp.sum(to_logarithm(x, value))
    starts, values = jax.device_put((STARTS, VALUES))
    with jax.transfer_guard("disallow"):
        result = solve(fun, starts, values)
        with pytest.raises(jax.errors.JaxRuntimeError, match="host-to-device"):
            solve(fun, starts, VALUES)
    check(result)


def test_debug_callback_is_never_called_twice_at_once():
    inside, overlaps = threading.Lock(), []

    def note(x):
        is_alone = inside.acquire(blocking=False)
        overlaps.append(not is_alone)
        threading.Event().wait(1e-3)  # lets another thread in, if there is one
        if is_alone:
            inside.release()

    def fun(x, value):
        jax.debug.callback(note, x)
        return to_logarithm(x, value)

    result = lj.minimize_batch(fun, STARTS, VALUES, lanes=1)
    check(result)
    assert len(overlaps) == np.sum(result.nfev + 2) and not any(overlaps)
