"""The projective method against sections 3.1 to 3.5 of Vlček and Lukšan (2008)."""

import functools

import numpy as np
import pytest

import lbfgs_jax as lj
from tests.support.dense_updates import DenseLBFGS, DenseProjective, broyden
from tests.support.matrices import (
    SIZE,
    Learner,
    assert_clearing_forgets,
    assert_same_matrices,
    assert_secant_and_definite,
    distance,
    random_pairs,
)

AsInPaper = functools.partial(lj.Projective, drop_redundant=False)
VARIANTS = ["bfgs", "inverse", "variational", "shifted", "broyden"]
# At the default eta = 1 the last three variants are BFGS once the memory is full.
OPTIONS = [{"memory": 4, "variant": variant} for variant in VARIANTS] + [
    {"memory": 3, "variant": variant, "broyden": 0.6, "first_broyden": 0.3, "projection_mix": mix}
    for variant, mix in zip(VARIANTS[2:], [0, 0.4, None])
]
OPTIONS += [{"memory": 4, "removed_memory": 2, "variant": v} for v in ("broyden", "inverse")]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_matrix_is_the_papers(options):
    for seed in range(3):
        ours, papers = Learner(AsInPaper(**options)), DenseProjective(SIZE, **options)
        pairs = random_pairs(seed, count=25)
        # Each update can double a rounding error, in the dense form as much as in ours.
        assert_same_matrices(ours, papers, pairs[:15], 1e-10)
        assert_same_matrices(ours, papers, pairs[15:], 1e-7)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_scaling_below_a_thousandth_is_replaced(variant):
    pairs = random_pairs(0, count=2) + random_pairs(1, curvature=1e4)
    reference = DenseProjective(SIZE, 4, variant)
    assert_same_matrices(Learner(AsInPaper(4, variant)), reference, pairs, 1e-7)
    assert reference.small_scalings > 0


@pytest.mark.parametrize("options", [*OPTIONS, {"memory": 1}], ids=str)
def test_secant_condition_and_definiteness(options):
    assert_secant_and_definite(Learner(lj.Projective(**options)), random_pairs(3, count=40))


@pytest.mark.parametrize("variant", ["broyden", "inverse"])
def test_secant_condition_and_definiteness_with_more_columns_than_variables(variant):
    ours = Learner(lj.Projective(4, variant), size=2)
    assert_secant_and_definite(ours, random_pairs(0, count=40, size=2))


@pytest.mark.parametrize(("variant", "eta"), [("bfgs", 1), ("inverse", 1), ("broyden", 0.8)])
def test_it_is_the_scaled_broyden_update_while_the_memory_fills(variant, eta):
    ours, H, gaps = Learner(lj.Projective(4, variant)), np.eye(SIZE), []
    for s, y in random_pairs(0, count=5):
        ours.update(s, y)
        H = broyden(s @ y / (y @ H @ y) * H, s, y, eta)
        gaps.append(distance(ours.H, H))
    assert max(gaps[:4]) < 1e-12 and gaps[4] > 1e-2


@pytest.mark.parametrize("size", [2, SIZE])
def test_only_redundant_columns_change_the_papers_choice(size):
    ours, papers = Learner(lj.Projective(3), size=size), Learner(AsInPaper(3), size=size)
    for pair in random_pairs(0, count=12, size=size):
        ours.update(*pair)
        papers.update(*pair)
        columns = np.asarray(ours.memory.added)
        assert distance(ours.memory.gram, columns @ columns.T) < 1e-10
    assert (distance(ours.H, papers.H) > 1e-8) == (size == 2)


def test_the_variants_differ_from_each_other_and_from_lbfgs():
    learners = [Learner(lj.Projective(4, variant)) for variant in VARIANTS] + [DenseLBFGS(SIZE, 4)]
    for learner in learners:
        for pair in random_pairs(0):
            learner.update(*pair)
    assert min(distance(a.H, b.H) for i, a in enumerate(learners) for b in learners[:i]) > 1e-5


@pytest.mark.parametrize("curvature", [1e-12, 1, 1e12])
def test_float32_follows_the_papers_matrix_in_any_units(curvature):
    ours, pairs = Learner(AsInPaper(4), dtype="float32"), random_pairs(0, curvature=curvature)
    assert_same_matrices(ours, DenseProjective(SIZE, 4), pairs, 1e-4)


def test_the_memory_starts_afresh_when_rounding_has_cost_c_its_definiteness():
    # Each of these updates halves C along y, and a memory this long projects nothing back.
    ours = Learner(lj.Projective(100), size=2, dtype="float32")
    s, y = random_pairs(0, size=2)[0]
    for k in range(100):
        ours.update(s, y * 1e4 ** (k % 2))
        assert np.isfinite(ours.H).all() and np.linalg.eigvalsh(ours.H)[0] > 0
    assert ours.memory.count < 100  # it counts from the last restart


@pytest.mark.parametrize("variant", ["broyden", "inverse"])
def test_clearing_forgets_everything(variant):
    assert_clearing_forgets(lj.Projective(4, variant))


@pytest.mark.parametrize(
    "options",
    [
        {"memory": 0},
        {"variant": "dfp"},
        {"broyden": 0},
        {"first_broyden": 1.1},
        {"projection_mix": 2},
        {"drop_redundant": 1},
        {"removed_memory": 11},
        {"wolfe": "exact"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}`"):
        lj.Projective(**options)
