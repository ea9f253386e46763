"""The invariant-matrix method against the formulas and theorems of Vlček and Lukšan (2008)."""

import numpy as np
import pytest

import lbfgs_jax as lj
from tests.support.dense_updates import DenseInvariant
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

OPTIONS = [{"memory": 4, "correction": correction} for correction in (0, 1, 2, "q")] + [
    {"memory": 3, "correction": 1, "broyden": 0.0},
    {"memory": 3, "correction": 1, "broyden": 1.5},
    {"memory": 3, "broyden": 1.0, "correction_broyden": 0.5},
    {"memory": 3, "broyden": 0.7, "correction_broyden": 2.0},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_matrix_is_the_papers(options):
    for seed in range(3):
        ours, reference = Learner(lj.Invariant(**options)), DenseInvariant(SIZE, **options)
        assert_same_matrices(ours, reference, random_pairs(seed, count=25))
        assert min(reference.kappas) > 0.011  # so formula (9) held throughout


def test_formula_10_between_and_at_its_limits():
    pairs = [(s, y * (1, 2, 20)[k % 3]) for k, (s, y) in enumerate(random_pairs(0, count=25))]
    reference = DenseInvariant(SIZE, 4)
    assert_same_matrices(Learner(lj.Invariant(4)), reference, pairs)
    etas = reference.etas[1:]
    assert {0, 1} <= set(etas) and any(0 < eta < 1 for eta in etas)


def test_zeta_keeps_up_with_an_objective_of_small_curvature(dtype):
    ours, reference = Learner(lj.Invariant(4), dtype=dtype), DenseInvariant(SIZE, 4)
    assert_same_matrices(ours, reference, random_pairs(0, curvature=1e-12), 1e-3)
    np.testing.assert_allclose(reference.kappas[1:], 0.01)


@pytest.mark.parametrize("options", [*OPTIONS[1:], {"memory": 1}], ids=str)
def test_secant_condition_and_definiteness(options):
    assert_secant_and_definite(Learner(lj.Invariant(**options)), random_pairs(3, count=40))


def test_secant_condition_and_definiteness_with_more_columns_than_variables():
    assert_secant_and_definite(Learner(lj.Invariant(4), size=2), random_pairs(0, count=40, size=2))


def test_theorem_1_2_the_low_rank_part_transforms_like_an_inverse_hessian():
    def low_rank_part(learner):
        # With correction 0, H is U U' + zeta I, and zeta is its least eigenvalue.
        return learner.H - np.linalg.eigvalsh(learner.H)[0] * np.eye(SIZE)

    rng = np.random.default_rng(0)
    R = rng.normal(size=(SIZE, SIZE)) + 3 * np.eye(SIZE)
    plain, changed = (Learner(lj.Invariant(4, correction=0)) for _ in range(2))
    for s, y in random_pairs(0):
        gradient = rng.normal(size=SIZE)
        plain.update(s, y, gradient=gradient)
        changed.update(R @ s, np.linalg.solve(R.T, y), gradient=np.linalg.solve(R.T, gradient))
        assert distance(low_rank_part(changed), R @ low_rank_part(plain) @ R.T) < 1e-9
    assert distance(changed.H, R @ plain.H @ R.T) > 0.1


# With eta_p above 1 the columns grow at every step, and rounding errors with them.
@pytest.mark.parametrize("options", [OPTIONS[1], OPTIONS[4]], ids=str)
def test_theorem_4_1_exact_searches_end_on_a_quadratic_in_n_steps(options):
    norms = descend_exactly(Learner(lj.Invariant(**options)), seed=0)
    assert norms[-1] < 1e-9 < norms[-2]


@pytest.mark.parametrize("correction", [0, "q"])
def test_clearing_forgets_everything(correction):
    assert_clearing_forgets(lj.Invariant(4, correction))


@pytest.mark.parametrize(
    "options",
    [
        {"memory": 0},
        {"correction": 3},
        {"broyden": -0.1},
        {"correction_broyden": 2.5},
        {"correction_broyden": 0.5, "correction": 1},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        lj.Invariant(**options)


@pytest.mark.parametrize("options", [{"least_scale": 0}, {"scaling": "plain"}], ids=str)
def test_zeta_as_printed_on_a_flat_objective(options):
    ours, papers = Learner(lj.Invariant(4, **options)), DenseInvariant(SIZE, 4, **options)
    assert_same_matrices(ours, papers, random_pairs(0, count=8, curvature=1e-5), 1e-7)
    assert (min(papers.kappas) < 0.01) == ("least_scale" in options)
