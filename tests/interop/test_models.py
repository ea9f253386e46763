"""Models of other libraries, as their users write them."""

import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
import tinygp

import lbfgs_jax as lj
from tests.support.earlier_states import Module, needs_nnx, nnx

TIMES = np.linspace(0, 2, 8)
ROWS = np.random.default_rng(0).normal(size=(20, 2))
TARGETS = ROWS @ [[1.0], [-2.0]] + 0.5 + np.random.default_rng(1).normal(0, 0.1, (20, 1))


class Polynomial(eqx.Module):
    coefficients: jax.Array
    degree: int
    link: object

    def __call__(self, t):
        return self.link(sum(self.coefficients[k] * t**k for k in range(self.degree + 1)))


class Network(Module):
    def __init__(self, rngs):
        self.norm = nnx.BatchNorm(2, use_bias=False, use_scale=False, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, rngs=rngs)
        self.first, self.second = (nnx.Linear(2, 1, param_dtype=float, rngs=rngs) for _ in "12")
        self.second.kernel = self.first.kernel

    def features(self, rows):
        return self.dropout(self.norm(rows.astype("float32")))

    def __call__(self, rows):
        return self.first(self.features(rows)) + self.second(rows)


def polynomial_loss(model):
    return jnp.sum((model(TIMES) - np.exp(1 - TIMES**2)) ** 2)


def test_an_equinox_module_comes_back_with_its_settings():
    start = Polynomial(jnp.zeros(3), 2, jnp.exp)
    result = lj.minimize(polynomial_loss, start, fixed={"degree": True})
    assert type(result.x) is Polynomial and result.x.link is jnp.exp
    assert type(result.x.degree) is int
    np.testing.assert_allclose(result.x.coefficients, [1, 0, -1], atol=1e-6)
    with pytest.warns(UserWarning, match=r"`x0.degree` is an integer.*`fixed`"):
        lj.Solver().init(start)


def test_an_equinox_module_is_trained_as_it_stands():
    model = Polynomial(jnp.zeros(3), 2, jnp.exp)
    optimiser = lj.as_optax("ssbroyden", fixed=jax.tree.map(lambda a: type(a) is int, model))

    @eqx.filter_jit
    def step(model, state):
        value, grad = eqx.filter_value_and_grad(polynomial_loss)(model)
        extra = dict(value=value, grad=grad, value_fn=polynomial_loss)
        updates, state = optimiser.update(grad, state, model, **extra)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(model)
    for _ in range(40):
        model, state = step(model, state)
    np.testing.assert_allclose(model.coefficients, [1, 0, -1], atol=1e-6)


@needs_nnx
def test_only_the_params_of_an_nnx_module_move_and_tied_ones_stay_tied():
    start = Network(nnx.Rngs(0))
    result = lj.minimize(lambda model: jnp.sum((model(ROWS) - TARGETS) ** 2), start)
    model = result.x
    assert result.success and type(model) is Network and model.first.kernel is model.second.kernel
    assert not model.norm.mean[...].any() and model.dropout.rngs.count[...] == 0
    features = np.c_[nnx.clone(start).features(ROWS) + ROWS, np.ones(20)]
    expected = np.linalg.lstsq(features, TARGETS)[0]
    np.testing.assert_allclose(model.first.kernel[...], expected[:2], rtol=1e-5)
    assert model(ROWS).shape == (20, 1) and "success=True" in repr(result)


def decay(adjoint):
    def misfit(rate, y):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        options = dict(args=rate, saveat=diffrax.SaveAt(ts=TIMES), adjoint=adjoint, max_steps=64)
        solution = diffrax.diffeqsolve(term, diffrax.Bosh3(), 0, 2, 0.05, 1.0, **options)
        return jnp.sum((solution.ys - jnp.exp(-y * TIMES)) ** 2)

    return misfit


def by_root(a, y):
    cubic = lambda z, a: z**3 + z - a
    root = optimistix.root_find(cubic, optimistix.Newton(1e-12, 1e-12), jnp.ones(()), args=a).value
    return (root**3 + root - y) ** 2


def by_process(mean, y):
    process = tinygp.GaussianProcess(tinygp.kernels.quasisep.Matern32(1.0), TIMES, diag=0.1)
    return -process.log_probability(jnp.full(8, y - mean))


@pytest.mark.parametrize(
    "fun",
    [
        decay(diffrax.RecursiveCheckpointAdjoint()),
        decay(diffrax.ForwardMode()),
        by_root,
        by_process,
    ],
    ids=["diffrax", "forward", "optimistix", "tinygp"],
)
def test_it_compiles_once(fun, compilations):
    lj.minimize(fun, 1.0, 0.5, gtol=1e-7)
    compilations.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        result = lj.minimize(fun, 1.0, 1.5, gtol=1e-7)
    assert not compilations
    np.testing.assert_allclose(result.x, 1.5, rtol=1e-3)


def test_a_new_callback_is_never_replaced_by_an_old_one_and_warns_once():
    logs = []

    def fun(x):
        logs.append(log := [])
        jax.debug.callback(lambda x: log.append(x), x)
        return (x - 1) ** 2

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            jax.block_until_ready(lj.minimize(fun, 0.0, gtol=1e-6))
    assert sum(map(bool, logs)) == 3
    assert len(caught) == 1 and "jax.jit" in str(caught[0].message)


def test_an_objective_with_only_a_forward_derivative_is_solved_and_differentiated():
    def fun(x, c):
        goes_on = lambda carry: carry[0] < 3
        eighth = jax.lax.while_loop(goes_on, lambda carry: (carry[0] + 1, carry[1] / 2), (0, x))[1]
        return jnp.sum((eighth - c) ** 2) + c**2

    def both(c):
        result = lj.minimize(fun, np.zeros(2), c)
        return result.x.sum() + result.fun

    np.testing.assert_allclose(jax.value_and_grad(both)(0.5), [8.25, 17])


def test_empty_parameters_are_accepted_as_by_optax():
    w = {"w": jnp.ones(2)}
    for optimiser in (lj.scale_by(), lj.as_optax()):
        state = optimiser.init(w)
        mapped = optax.tree_map_params(optimiser, lambda leaf: leaf + 1, state)
        assert jax.tree.structure(mapped) == jax.tree.structure(state)
    parts = optax.partition({"none": lj.scale_by(), "all": optax.sgd(0.5)}, {"w": "all"})
    assert parts.update(w, parts.init(w), w)[0]["w"].tolist() == [-0.5, -0.5]
