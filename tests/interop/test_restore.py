"""`restore` opens what d0faefe and b47aaad stored, and the run goes on as it did there."""

import pathlib

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import lbfgs_jax as lj
from tests.support.earlier_states import (
    IN_ORBAX,
    advance,
    flatten,
    make_cases,
    needs_nnx,
    with_booleans,
)

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"
CASES = {
    f"{release}/{name}": case
    for release in ("d0faefe", "b47aaad")
    for name, case in make_cases(release).items()
}


@pytest.mark.parametrize("name", CASES)
def test_an_earlier_state_goes_on_as_it_would_have(name):
    case, stored = CASES[name], np.load(FIXTURES / f"{name}.npz")
    state = lj.restore(case.init(), stored)
    np.testing.assert_array_equal(flatten(case.x(state)), stored["now"])
    distance = np.abs(stored["later"] - stored["now"]).max()
    assert distance > 1e-4
    end = flatten(case.x(advance(case, state)))
    np.testing.assert_allclose(end, stored["later"], rtol=0, atol=1e-4 * distance)

    sources = [jax.tree.leaves(state)]
    if name.partition("/")[2] in IN_ORBAX:
        orbax, folder = ocp.StandardCheckpointer(), FIXTURES / name
        shapes = orbax.metadata(folder).item_metadata.tree
        on_host = jax.tree.map(lambda leaf: np.empty(leaf.shape, leaf.dtype), shapes)
        sources.append(orbax.restore(folder, on_host))
        if jax.default_backend() == "cpu":  # on which it was stored
            sources.append(orbax.restore(folder))
    for source in sources:
        np.testing.assert_array_equal(flatten(lj.restore(case.init(), source)), flatten(state))


@pytest.mark.parametrize(
    "name",
    ["d0faefe/booleans-bfgs", pytest.param("d0faefe/idle_statistics-lbfgs", marks=needs_nnx)],
)
def test_leaves_that_the_run_never_felt_are_carried_as_today(name):
    template = CASES[name].init()
    state = lj.restore(template, np.load(FIXTURES / f"{name}.npz"))
    describe = lambda tree: jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)
    assert describe(jax.tree.leaves(state)) == describe(jax.tree.leaves(template))
    assert jax.tree.structure(state) == jax.tree.structure(template)


def test_a_batch_of_earlier_states():
    case, stored = CASES["d0faefe/booleans-bfgs"], np.load(FIXTURES / "d0faefe/booleans-bfgs.npz")
    twice = lambda tree: jax.tree.map(lambda leaf: np.stack([leaf, leaf]), tree)
    states = lj.restore(twice(case.init()), twice(dict(stored)))
    np.testing.assert_array_equal(jax.vmap(case.x)(states)["w"][1], stored["now"][3:])


def test_narrow_floats_through_numpy(tmp_path):
    state = lj.Solver().init({"w": np.ones(2), "step": jax.numpy.ones(2, "bfloat16")})
    state = state, jax.numpy.full(2, 1.5, "bfloat16")
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(state))
    assert lj.restore(state, np.load(tmp_path / "state.npz"))[1].tolist() == [1.5, 1.5]


@pytest.mark.parametrize("x0", [np.zeros(6), with_booleans(6)[0]], ids=["plain", "carrying"])
def test_leaves_that_fit_no_release_are_named(x0):
    template = lj.Solver("bfgs").init(x0)
    leaves = jax.tree.leaves(template)
    changed = lambda place, new: [*leaves[:place], new, *leaves[place + 1 :]]
    for stored, words in [
        (changed(4, np.zeros(7)), r"leaf 4, `.*trial`, is float64\[7\], where .* float64\[6\]"),
        (changed(2, np.float32(0)), "leaf 2, `.*value`, is float32"),
        (changed(0, np.int32(2)), "leaf 0, `format`, is 2"),
        (leaves[:-1], f"leaf {len(leaves) - 1}, .* is missing"),
        (leaves + leaves[:1], f"leaf {len(leaves)} of the"),
        (jax.tree.leaves(lj.Solver("lbfgs").init(x0)), r"leaf 17, `.*method"),
    ]:
        with pytest.raises(ValueError, match=f"`leaves`.*{words}"):
            lj.restore(template, stored)
    with pytest.raises(TypeError, match="`leaves`"):
        lj.restore(template, "state.npz")
    with pytest.raises(TypeError, match="`template`"):
        lj.restore(x0, leaves)


def test_optax_states_of_other_parameters_are_refused():
    for optimiser, size in (lj.as_optax(), 7), (lj.scale_by(), 5):
        leaves = jax.tree.leaves(optimiser.init(np.zeros(size)))
        with pytest.raises(ValueError, match=rf"`leaves`.*is float64\[{size}\]"):
            lj.restore(optimiser.init(np.zeros(6)), leaves)
