"""How much a first call compiles, and how little a small change to it does. All are counts."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import first_jobs
from lbfgs_jax._linalg.platform import assuming
from lbfgs_jax._problem.jaxprs import cpu_equations

# Operations and copies of the objective, with every call inlined. These include the rescue.
CEILINGS = {
    "one fit": (6500, 7),
    "1000 fits": (6650, 7),
    "bounds and errors": (10600, 12),
    "exp(B @ p)": (7800, 12),
    "simplex": (13000, 7),
    "nonlinear": (13000, 7),
    "jit(grad)": (15700, 13),
}

TIMES = np.linspace(0, 4, 20)
CURVES = 2 * np.exp(-np.linspace(0.5, 1.5, 300)[:, None] * TIMES) + 0.01 * np.sin(9 * TIMES)


def decay(p, curve):
    return p[0] * jnp.exp(-p[1] * TIMES) - curve


@pytest.mark.cpu_only
@pytest.mark.parametrize("name", CEILINGS)
def test_size_of_the_program(name):
    with jax.enable_x64(False):
        jaxpr = jax.make_jaxpr(first_jobs.build(mark=jnp.arcsinh)[name])()
    names = [eqn.primitive.name for eqn in cpu_equations(jaxpr)]
    assert len(names) <= CEILINGS[name][0]
    assert 0 < names.count("asinh") <= CEILINGS[name][1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_cpu", [True, False])
def test_a_derivative_outside_jit_shares_the_programs_of_the_solve(is_cpu, compilations):
    solve = lambda curves: lj.least_squares_batch(decay, np.ones(2), curves, in_axes=(None, 0))
    with assuming(is_cpu=is_cpu):
        solve(CURVES)
        compilations.clear()
        jax.grad(lambda curves: solve(curves).fun[0])(CURVES)
    assert sum(event["fun_name"] == "jit(solve)" for event in compilations) <= 2  # its two passes


@pytest.mark.cpu_only
@pytest.mark.parametrize("is_fit", [True, False])
def test_a_small_change_compiles_little(is_fit, compilations):
    fun = decay if is_fit else lambda p, curve: jnp.sum(decay(p, curve) ** 2) / 2
    one, many = (
        (lj.least_squares, lj.least_squares_batch) if is_fit else (lj.minimize, lj.minimize_batch)
    )
    first = many(fun, np.ones(2), CURVES, in_axes=(None, 0))
    compilations.clear()
    again = many(fun, first.x, CURVES)
    alone = one(fun, [1, 1], CURVES[7])
    assert not compilations
    with_errors = many(fun, np.ones(2), CURVES, in_axes=(None, 0), covariance=True)
    assert len(compilations) == 1  # the report
    fewer = many(fun, np.ones(2), CURVES[:9], in_axes=(None, 0), covariance=True)
    alone_with_errors = one(fun, [1, 1], CURVES[7], covariance=True)
    assert len(compilations) == 1

    model = lambda t, height, rate: height * np.exp(-rate * t)
    best, covariance = scipy.optimize.curve_fit(model, TIMES, CURVES[7], xtol=1e-14, ftol=1e-14)
    assert alone.success.shape == () and np.max(again.nfev) <= 3
    for x in (first.x[7], again.x[7], alone.x):
        np.testing.assert_allclose(x, best, rtol=1e-7)
    variance = 1 if is_fit else 2 * alone.fun / (TIMES.size - 2)
    for errors in (with_errors.covariance[7], fewer.covariance[7], alone_with_errors.covariance):
        np.testing.assert_allclose(variance * errors, covariance, rtol=1e-2)


def test_a_tolerance_of_the_callers_spares_the_test_of_success(compilations):
    fun = lambda x, centre: jnp.sum(jnp.cosh(x - centre) ** 3)
    lj.minimize(fun, np.zeros(7), np.ones(7), gtol=1e-6)
    compilations.clear()
    assert lj.minimize(fun, np.zeros(7), np.ones(7)).success
    assert len(compilations) == 1


SCRIPT = """
import sys, jax, numpy as np, lbfgs_jax as lj
assert not {"optax", "scipy"} & set(sys.modules)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
t = np.linspace(0, 1, 9)
decay = lambda p, y: p[0] * jax.numpy.exp(-p[1] * t) - y
curves = np.exp(-np.linspace(1, 2, int(sys.argv[1]))[:, None] * t) + t % 0.01
fits = lj.least_squares_batch(decay, np.ones(2), curves, in_axes=(None, 0), covariance=True)
print(np.all(np.asarray(fits.success)), events.count("cache_hits"), events.count("cache_misses"))
"""


def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    settings = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run(size):
        command = [sys.executable, "-c", SCRIPT, str(size)]
        return subprocess.check_output(command, env=settings, text=True).split()

    is_solved, hits, misses = run(10)
    assert (is_solved, hits) == ("True", "0") and int(misses) >= 3
    assert run(50) == ["True", misses, "0"]
