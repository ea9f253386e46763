"""The accelerator's pool and its forms of the methods, run on the CPU."""

import chex
import jax
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import fits, ordinary_fits, workloads
from benchmarks.gpu.flow import Replay
from lbfgs_jax._batch.accelerator import sizing
from tests.support.objectives import bowl, counted, rosenbrock

rng = np.random.default_rng(0)
STARTS = rng.uniform(-2, 2, (16 * 64, 4))
ROWS = lj.LinearConstraint(np.ones(4), -np.inf, 2.5)
forced = pytest.mark.usefixtures("as_on_an_accelerator")


@pytest.mark.parametrize(
    "options, most_waits",
    [
        ({}, 0.3),
        ({"method": "lbfgsb", "bounds": (-1.5, 0.9)}, 0.3),
        ({"bounds": (-1.5, 0.9)}, 0.3),
        ({"method": "lsr1"}, 2),
        ({"method": "sr1"}, 0.3),
        ({"bounds": (-1.5, 0.9), "constraints": ROWS}, 8),
        ({"constraints": lj.NonlinearConstraint(lambda x: x @ x, 0, 2)}, 10),
    ],
    ids=["auto", "lbfgsb", "bounded", "lsr1", "sr1", "sqp", "nonlinear"],
)
def test_few_waits_lead_to_the_cpus_minimisers(options, most_waits):
    starts = np.abs(STARTS[:64]) / 2
    solve = lambda x0: lj.minimize_batch(rosenbrock, x0, **options)
    trips, on_cpu = Replay(solve, starts).count(), solve(starts)
    assert trips.outputs.success.all()
    np.testing.assert_allclose(trips.outputs.x, on_cpu.x, atol=1e-6)
    assert trips.outputs.nfev.mean() < 1.15 * on_cpu.nfev.mean()
    # However long the run: the test of success, and projections of the start and the result.
    setting_out = 24 if "constraints" in options else 4
    assert 0 < trips.waits <= most_waits * trips.outputs.nfev.max() + setting_out


@pytest.mark.parametrize("options", [{}, {"bounds": (-0.4, 2.9), "covariance": True}])
def test_a_batch_of_fits_waits_only_between_rounds(options):
    curves = fits.peaks(4096, "float32")
    solve = lambda x0, y: lj.least_squares_batch(curves.residuals, x0, y, **options)
    trips, on_cpu = Replay(solve, *curves[1:]).count(), solve(*curves[1:])
    assert trips.outputs.success.all()
    np.testing.assert_allclose(trips.outputs.x, on_cpu.x, atol=1e-4)
    assert trips.waits <= (12 if options else 6)


def test_the_test_of_success_adds_two_waits():
    work = workloads.peaks(1024, "float32")
    trips = Replay(lambda *data: lj.minimize_batch(work.fun, *data), work.x0, *work.args).count()
    assert trips.outputs.success.all()
    loops = [row for row, kind in zip(trips.counts, trips.kinds) if kind == "while"]
    assert trips.waits - loops[0].sum() == 2  # the first loop is the pool's


def test_a_branch_that_holds_a_loop_counts_as_a_wait():
    halve = lambda x: jax.lax.fori_loop(0, 3, lambda _, x: x / 2, x)
    run = lambda x: jax.lax.cond(x > 0, halve, abs, jax.lax.cond(x > 1, abs, abs, x))
    assert Replay(run, np.float32(-1)).count().waits == 1


@forced
@pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
@pytest.mark.parametrize("lanes", [None, 5])
def test_results_and_progress(lanes, transform, capsys):
    centres = rng.normal(size=(37, 3))
    centres[4] = np.nan
    fun = lambda x, centre: (bowl(x, centre), {"offset": x - centre, "small": x[0] < 0})
    options = dict(has_aux=True, history=40, lanes=lanes, progress=True)
    result = transform(lambda c: lj.minimize_batch(fun, np.zeros((37, 3)), c, **options))(centres)
    good = np.arange(37) != 4
    np.testing.assert_array_equal(result.success, good)
    np.testing.assert_allclose(result.x[good], centres[good], atol=1e-7)
    chex.assert_trees_all_close(result.aux, jax.vmap(fun)(result.x, centres)[1])
    last = result.history.value[np.arange(37), result.nit - 1]
    np.testing.assert_array_equal(last[good], result.fun[good])
    jax.effects_barrier()
    assert "37/37" in capsys.readouterr().err


@forced
def test_nested_vmaps():
    centres = rng.normal(size=(4, 5, 3))
    solve = jax.vmap(jax.vmap(lambda c, s: lj.minimize(bowl, np.zeros(3), s * c).x, (0, None)))
    np.testing.assert_allclose(jax.jit(solve)(centres, np.full(4, 2.0)), 2 * centres, atol=1e-7)


@forced
def test_fits_in_any_units():
    fit, solution = ordinary_fits.build("decay", "bounds")
    weights, lengths = ordinary_fits.draw_units(fit, 100, "float32")
    result = lj.minimize_batch(**ordinary_fits.in_units(fit, weights, lengths, "float32"))
    assert result.success.all()
    assert ordinary_fits.is_solved(result.x, lengths, solution, "float32").all()


@forced
def test_starts_that_are_projected_ahead_of_the_pool():
    centres, totals = rng.normal(size=(23, 4)), np.linspace(-1, 3, 23)[:, None]
    simplex = dict(
        bounds=(0, None), constraints=lj.LinearConstraint(np.ones((1, 4)), totals, totals)
    )
    fun = lambda x, centre: ((x - centre) ** 2).sum()
    result = lj.minimize_batch(fun, STARTS[:23], centres, lanes=4, **simplex)
    np.testing.assert_array_equal(result.status == lj.Status.INFEASIBLE, totals[:, 0] < 0)
    for x, start, centre, (total,) in zip(result.x, STARTS, centres, totals):
        excess = lambda level: np.maximum(centre - level, 0).sum() - total  # noqa: B023
        level = scipy.optimize.brentq(excess, -9, 9) if total > 0 else None
        np.testing.assert_allclose(x, np.maximum(centre - level, 0) if level else start, atol=1e-7)


@forced
def test_lanes_do_useful_work():
    calls = []
    result = jax.jit(lambda x0: lj.minimize_batch(counted(rosenbrock, calls), x0, lanes=64))(STARTS)
    assert result.success.all() and max(calls) == 64
    hessian_passes = 2 * len(STARTS)
    assert (result.nfev.sum() + hessian_passes) / sum(calls) > 0.9


@forced
def test_lanes_do_useful_work_through_a_long_tail():
    weights, calls = np.ones(16 * 64), []
    weights[-60::10] = 10.0 ** np.arange(1, 7)  # the last problems include the slowest
    centres = STARTS[:, :2]

    def valley(x, weight, centre):
        u, v = x - centre + 1
        return weight * (v - u**2) ** 2 + (1 - u) ** 2

    fun = lambda x, weight, centre: (counted(valley, calls)(x, weight, centre), weight)
    solve = lambda *args: lj.minimize_batch(fun, centres - [2.2, 0], args, has_aux=True, lanes=64)
    result = jax.jit(solve)(weights, centres)
    assert result.success.all()
    np.testing.assert_allclose(result.x, centres, atol=1e-6)
    np.testing.assert_array_equal(result.aux, weights)
    assert max(calls) == 64 and result.nfev.max() > 10 * result.nfev.mean()
    hessian_passes = 2 * len(weights)
    assert (result.nfev.sum() + hessian_passes) / sum(calls) > 0.9


@forced
@pytest.mark.parametrize("size", [1, 3, 1025])
def test_the_pool_is_no_wider_than_the_batch(size):
    calls, centres = [], rng.normal(size=(size, 3))
    solve = lambda centres: lj.minimize_batch(counted(bowl, calls), np.zeros((size, 3)), centres)
    np.testing.assert_allclose(jax.jit(solve)(centres).x, centres, atol=1e-6)
    assert max(calls) == size


@forced
def test_a_costly_objective_gets_little_padding(monkeypatch):
    monkeypatch.setattr(sizing, "_COSTLY_BYTES", 2**12)
    calls, centres = [], rng.normal(size=(33, 3))
    result = lj.minimize_batch(counted(bowl, calls), np.zeros((33, 3)), centres)
    np.testing.assert_allclose(result.x, centres, atol=1e-6)
    assert max(calls) == 40


@forced
@pytest.mark.cpu_only  # an accelerator's budget is a share of its own memory
def test_lanes_leave_room_for_the_objectives_temporaries(monkeypatch):
    monkeypatch.setattr(sizing, "_ASSUMED_MEMORY", 2**29)
    table = rng.normal(size=(20000, 4))
    fun = lambda x: jax.numpy.sort(jax.numpy.cosh(table @ x)).mean()
    program = jax.jit(lambda x0: lj.minimize_batch(fun, x0)).lower(STARTS).compile()
    assert 2**29 / 200 < program.memory_analysis().temp_size_in_bytes < 2**29 * sizing.SHARE
