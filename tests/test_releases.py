"""Programs that were written against a release keep working."""

import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lbfgs_jax as lj
from tests.support import interface
from tests.support.earlier_states import Network, needs_nnx, nnx

FIXTURES = pathlib.Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("release", ["d0faefe", "b47aaad"])
def test_every_released_name_and_argument(release):
    then, now = (
        json.loads((FIXTURES / release / "interface.json").read_text()),
        interface.describe(),
    )
    assert then["statuses"].items() <= now["statuses"].items()
    assert set(then["fields"]) <= set(now["fields"])
    for name in then["methods"]:
        lj.Solver(name)
    for name, before in then["calls"].items():
        today = now["calls"][name]
        # A parameter that was required may have gained a default.
        kept = [entry if entry in before else entry.partition("=")[0] for entry in today]
        by_place = [entry for entry in before if entry.startswith("POSITIONAL")]
        assert kept[: len(by_place)] == by_place and set(before) <= set(kept), name
        assert all("=" in entry or "VAR_" in entry for entry in set(today) - set(before)), name


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_zeros_may_stand_in_for_the_updates_and_frozen_parameters_stay(transform):
    loss = lambda p: jnp.sum((p["a"] - 1) ** 2) + jnp.sum((p["b"] - 2) ** 2)

    def train(optimiser, params, stand_in):
        @transform
        def step(params, state):
            value, grad = jax.value_and_grad(loss)(params)
            terms = dict(value=value, grad=grad, value_fn=loss)
            updates, state = optimiser.update(stand_in(grad), state, params, **terms)
            return optax.apply_updates(params, updates), state

        state = optimiser.init(params)
        for _ in range(5):
            params, state = step(params, state)
        return np.array([params["a"], params["b"]])

    start = {"a": np.zeros(()), "b": np.zeros(())}
    np.testing.assert_allclose(train(lj.as_optax(), start, optax.tree.zeros_like), [1, 2])
    chain = optax.chain(optax.freeze({"a": False, "b": True}), lj.as_optax())
    for first in 0.0, 1.0:  # at 1 the free one has no gradient, so all the updates are zero
        end = train(chain, start | {"a": np.full((), first)}, lambda grad: grad)
        np.testing.assert_allclose(end, [1, 0])


@pytest.mark.parametrize("x0", [np.array([True, False]), [True, False], {"a": np.ones(2, bool)}])
def test_booleans_alone_are_solved_as_floats(x0):
    result = lj.minimize(lambda x: jnp.sum((jax.tree.leaves(x)[0] - 0.25) ** 2), x0)
    np.testing.assert_allclose(jax.tree.leaves(result.x)[0], 0.25)


@needs_nnx
@pytest.mark.parametrize("is_variable", [False, True])
def test_an_undeclared_array_in_a_module_stays_with_a_warning(is_variable):
    network = Network()
    network.gain = nnx.data(nnx.Variable(jnp.ones(2)) if is_variable else jnp.ones(2))
    loss = lambda net: jnp.sum((net.weights[...] - net.gain[...] / 2) ** 2) + net.bias[...] ** 2
    with pytest.warns(UserWarning, match=r"`x0.*gain.*` is not an `nnx.Param`"):
        result = lj.minimize(loss, network)
    np.testing.assert_allclose([result.x.gain[...], result.x.weights[...]], [[1, 1], [0.5, 0.5]])


@needs_nnx
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_state_of_a_module_is_read_as_the_module_is():
    graph, state = nnx.split(Network(has_key=True))
    whole = lj.minimize(Network.loss, Network(has_key=True), gtol=1e-8).x
    apart = lj.minimize(lambda state: nnx.merge(graph, state).loss(), state, gtol=1e-8).x
    assert apart["mean"][...].tolist() == [0.5, 0.25]
    np.testing.assert_allclose(apart["weights"][...], whole.weights[...], rtol=1e-6)
    # A caller who has left out every `Param` means the rest.
    statistics = nnx.state(Network(), nnx.BatchStat)
    result = lj.minimize(lambda state: jnp.sum((state["mean"][...] - 3) ** 2), statistics)
    np.testing.assert_allclose(result.x["mean"][...], 3)
