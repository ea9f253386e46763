"""The matrices of L-BFGS and dense BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from lbfgs_jax._methods.hybrid_bfgs import HybridBFGS
from tests.support.dense_updates import DenseBFGS, DenseLBFGS, bfgs
from tests.support.matrices import (
    SIZE,
    Learner,
    assert_clearing_forgets,
    assert_same_matrices,
    assert_secant_and_definite,
    descend_exactly,
    distance,
    random_pairs,
)
from tests.support.objectives import random_hessian

FORMS = ["compact", "two_loop"]
METHODS = [lj.LBFGS(memory=4), lj.LBFGS(memory=4, form="two_loop"), lj.BFGS(), HybridBFGS()]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("memory", [1, 4, 20])
def test_lbfgs_is_the_bfgs_update_by_the_last_pairs(memory, form):
    ours = Learner(lj.LBFGS(memory=memory, form=form))
    assert_same_matrices(ours, DenseLBFGS(SIZE, memory), random_pairs(0, count=45))


@pytest.mark.parametrize("form", FORMS)
def test_lbfgs_with_more_pairs_than_variables(form):
    ours = Learner(lj.LBFGS(memory=4, form=form), size=2)
    assert_same_matrices(ours, DenseLBFGS(2, 4), random_pairs(0, size=2))


@pytest.mark.parametrize("form", FORMS)
def test_lbfgs_gathers_no_rounding_as_steps_shrink_in_float32(form):
    pairs = [(0.9**k * s, 0.9**k * y) for k, (s, y) in enumerate(random_pairs(0, count=200))]
    ours = Learner(lj.LBFGS(memory=4, form=form), dtype="float32")
    assert_same_matrices(ours, DenseLBFGS(SIZE, 4), pairs, 1e-5)


def test_bfgs_scales_to_the_first_pair_and_later_only_up():
    pairs = [(s, y / (1 + k)) for k, (s, y) in enumerate(random_pairs(0))]
    reference = DenseBFGS(SIZE)
    assert_same_matrices(Learner(lj.BFGS()), reference, pairs)
    first, *later = reference.scalings
    assert first < 1 == min(later) < max(later)


@pytest.mark.parametrize(
    ("predicted", "share_of_sr1"), [(1.2, 0), (0.3, 1), (0.9, 1), (0.99, 1 / 11)]
)
def test_hybrid_grows_by_sr1_within_a_limit_and_shrinks_by_bfgs(predicted, share_of_sr1):
    ours, (*earlier, (s, y)) = Learner(HybridBFGS()), random_pairs(2)
    for pair in earlier:
        ours.update(*pair)
    H = ours.H
    y = y * predicted * (s @ y) / (y @ H @ y)  # now y'Hy / s'y = predicted
    sr1 = H + np.outer(s - H @ y, s - H @ y) / ((s - H @ y) @ y)
    ours.update(s, y)
    assert distance(ours.H, share_of_sr1 * sr1 + (1 - share_of_sr1) * bfgs(H, s, y)) < 1e-9


@pytest.mark.parametrize(
    ("cubic", "limited"), [(0.0, None), (0.1, None), (-0.1, None), (-0.3, 1 / 3)]
)
def test_auto_learns_the_curvature_at_the_end_of_a_step(cubic, limited):
    solver = lj.Solver()
    state = solver.step(lambda x: jnp.sum(x**2 - 1.5 * x + cubic * x**3), solver.init(np.zeros(1)))
    (x,) = solver.result(state).x
    expected = 2 + 6 * cubic * x if limited is None else limited * (2 + 3 * cubic * x)
    assert solver.inverse_hessian(state)(np.ones(1))[0] == pytest.approx(1 / float(expected))


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_secant_condition_and_definiteness(method):
    assert_secant_and_definite(Learner(method), random_pairs(1))


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_exact_searches_end_on_a_quadratic_in_n_steps(method):
    norms = descend_exactly(Learner(method), seed=0)
    assert norms[-1] < 1e-9 < norms[-2]


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_clearing_forgets_everything(method):
    assert_clearing_forgets(method)


def test_the_solver_learns_from_accepted_steps_and_no_others():
    rng = np.random.default_rng(0)
    hessian, solver = 100 * random_hessian(rng, SIZE), lj.Solver(lj.LBFGS(memory=4))
    x = 0.01 * rng.normal(size=SIZE)  # so near that the first trial overshoots
    state, reference, tell = solver.init(x), DenseLBFGS(SIZE, 4), jax.jit(solver.tell)
    for _ in range(12):
        trial = np.asarray(solver.ask(state))
        state = tell(state, trial @ hessian @ trial / 2, hessian @ trial)
        step = np.asarray(solver.result(state).x) - x
        if step.any():
            reference.update(step, hessian @ step)
        x = x + step
    assert 4 < solver.result(state).nit < 11
    vector = rng.normal(size=SIZE)
    assert distance(solver.inverse_hessian(state)(vector), reference.H @ vector) < 1e-9


@pytest.mark.parametrize(
    ("options", "error"),
    [({"memory": 0}, ValueError), ({"memory": 2.5}, TypeError), ({"form": "dense"}, ValueError)],
)
def test_a_bad_option_is_named(options, error):
    with pytest.raises(error, match=f"`{next(iter(options))}`"):
        lj.LBFGS(**options)


@pytest.mark.parametrize("size, name", [(4, "hybrid_bfgs"), (12, "cubic_bfgs")])
@pytest.mark.parametrize("bounds", [None, (-2, 0.8)])
def test_what_auto_picks_can_be_named(size, name, bounds):
    fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    solve = lambda method: lj.minimize(fun, np.zeros(size), method=method, bounds=bounds, gtol=1e-8)
    auto, named, other = map(solve, ["auto", name, "lbfgsb"])
    assert named.success and named.nfev == auto.nfev != other.nfev and (named.x == auto.x).all()
