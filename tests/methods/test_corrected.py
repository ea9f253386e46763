"""Corrected L-BFGS against Algorithm 4.1 and the theorems of Vlček and Lukšan (2011)."""

import jax
import numpy as np
import pytest

import lbfgs_jax as lj
from tests.support.dense_updates import DenseCorrected, DenseLBFGS
from tests.support.matrices import (
    SIZE,
    Learner,
    assert_clearing_forgets,
    assert_same_matrices,
    distance,
    random_pairs,
)
from tests.support.objectives import random_hessian, rosenbrock

SCALINGS = ["scalar", "diagonal"]

# Two steps and their changes of gradient, of which the second takes the branch named.
BRANCHES = {
    "mean": [[1], [1], [0.5, 1], [0.6, 1]],
    "opposite signs": [[1], [1], [0.3, 1], [-0.2, 1]],
    "not quadratic": [[1], [1], [2, 1], [0.1, 1]],
    "dependent": [[1], [1], [1, 1e-4], [1.1, 1e-4]],
    "plain": [[1], [1], [1, 0.05], [1.2, 0.1]],
    "large beta": [[1], [1], [0.1, 0.01], [0.5, 0.02]],
}
OVERGROWN = {
    "step": [[1e3, 1], [1e-3, 1], [0, 1, 1], [0, 1.1, 1]],
    "change": [[1e-3, 1], [1e3, 1], [0, 1, 1], [0, 1.1, 1]],
}


def padded(vectors):
    s0, y0, s1, y1 = (np.pad(np.array(v, float), (0, SIZE - len(v))) for v in vectors)
    return [(s0, y0), (s1, y1)]


@pytest.mark.parametrize(
    "options",
    [
        {"memory": 1},
        {"memory": 4},
        {"memory": 4, "max_deviation": 0.1},
        {"memory": 4, "scaling": "diagonal"},
    ],
    ids=str,
)
def test_the_matrix_is_that_of_algorithm_4_1(options):
    reference = DenseCorrected(SIZE, **options)
    assert_same_matrices(Learner(lj.Corrected(**options)), reference, random_pairs(0, count=40))
    assert {"mean", "not quadratic"} <= set(reference.events)


@pytest.mark.parametrize("branch", BRANCHES)
def test_each_safeguard_of_step_2(branch):
    reference, pairs = DenseCorrected(SIZE, 4), padded(BRANCHES[branch]) + random_pairs(0)
    assert_same_matrices(Learner(lj.Corrected(memory=4)), reference, pairs)
    assert reference.events[0] == branch


@pytest.mark.parametrize("memory", [1, 4])
@pytest.mark.parametrize("vector", OVERGROWN)
def test_an_overgrown_pair_is_replaced_once_it_is_the_oldest(vector, memory):
    reference, pairs = DenseCorrected(SIZE, memory), padded(OVERGROWN[vector]) + random_pairs(0)
    assert_same_matrices(Learner(lj.Corrected(memory=memory)), reference, pairs, 1e-7)
    assert reference.events[memory] == "replaced"


def test_float32_does_not_correct_away_all_but_rounding():
    pairs = padded([[1], [1], [1, 3e-3], [1.1, 3e-3]])
    ours = Learner(lj.Corrected(memory=4), dtype="float32")
    assert_same_matrices(ours, DenseLBFGS(SIZE, 4), pairs, 1e-5)


def test_without_corrections_it_is_lbfgs():
    ours = Learner(lj.Corrected(memory=4, max_deviation=0))
    assert_same_matrices(ours, DenseLBFGS(SIZE, 4), random_pairs(0))


@pytest.mark.parametrize("scaling", SCALINGS)
def test_theorem_3_2_unit_steps_are_conjugate_and_keep_earlier_secants(scaling):
    rng = np.random.default_rng(0)
    hessian, gradient = random_hessian(rng, SIZE, 10) / 5, rng.normal(size=SIZE)
    ours, steps = Learner(lj.Corrected(memory=4, scaling=scaling)), []
    cosine = lambda a, b: abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b)
    for _ in range(10):
        s = -ours.H @ gradient
        ours.update(s, hessian @ s, 1.0)
        gradient = gradient + hessian @ s
        assert distance(ours.H @ hessian @ s, s) < 1e-9  # Theorem 3.1
        if steps:
            s = s - (s @ hessian @ steps[-1]) / (steps[-1] @ hessian @ steps[-1]) * steps[-1]
        for earlier in steps[-4:]:
            assert cosine(s, hessian @ earlier) < 1e-9  # (b)
            assert cosine(gradient, earlier) < 1e-9  # (c)
        steps.append(s)
        for kept in steps[-4:]:
            assert distance(ours.H @ hessian @ kept, kept) < 1e-9  # (a)


def test_diagonal_scaling_learns_the_scale_of_each_variable():
    rng, curvatures = np.random.default_rng(0), np.geomspace(1, 1e4, SIZE)
    conditions = {}
    for scaling in SCALINGS:
        ours = Learner(lj.Corrected(memory=4, scaling=scaling))
        for s in rng.normal(size=(300, SIZE)) / np.sqrt(curvatures):
            ours.update(s, curvatures * s)
        conditions[scaling] = np.linalg.cond(ours.H * np.sqrt(np.outer(curvatures, curvatures)))
    assert conditions["diagonal"] < 2 and conditions["scalar"] > 1000


@pytest.mark.parametrize("scaling", SCALINGS)
def test_clearing_forgets_everything(scaling):
    assert_clearing_forgets(lj.Corrected(memory=4, scaling=scaling))


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"memory": 0}, ValueError),
        ({"scaling": "full"}, ValueError),
        ({"max_deviation": 1.5}, ValueError),
        ({"max_deviation": "1"}, TypeError),
    ],
)
def test_a_bad_option_is_named(options, error):
    with pytest.raises(error, match=f"`{next(iter(options))}`"):
        lj.Corrected(**options)


@pytest.mark.parametrize("method", ["corrected", "auto"])
def test_pairs_are_updated_without_a_second_copy(method):
    size, memory = 1000, 10
    solve = lambda x0: lj.minimize(rosenbrock, x0, method=method, gtol=1e-6).x
    executable = jax.jit(solve).lower(np.zeros(size)).compile()
    assert executable.memory_analysis().temp_size_in_bytes < 4 * memory * 8 * size
