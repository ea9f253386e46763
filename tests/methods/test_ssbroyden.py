"""Self-scaled Broyden, against the formulas of Urbán, Stefanou and Pons as they are printed."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lbfgs_jax as lj
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._matrices import factor
from lbfgs_jax._matrices.pair import Pair
from tests.support.objectives import bowl, rosenbrock


def printed_update(H, s, y, g, alpha, variant):
    ys, Hy, n = y @ s, H @ y, len(s)
    h, b = y @ Hy / ys, -alpha * (s @ g) / ys
    a = b * h - 1
    phi, tau = 1, min(1, 1 / b)
    if variant == "broyden":
        rho = min(1, h * (1 - np.sqrt(abs(a) / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + a * theta
        q, phi = abs(sigma) ** (1 / (1 - n)), (1 - theta) / sigma
        tau = min(tau * q, sigma) if theta <= 0 else tau * min(q, 1 / theta)
    v = s / ys - Hy / (y @ Hy)
    kept = H - np.outer(Hy, Hy) / (y @ Hy) + phi * (y @ Hy) * np.outer(v, v)
    return kept / tau + np.outer(s, s) / ys


@pytest.mark.parametrize("variant, large", [("broyden", 1024), ("bfgs", 1024), ("broyden", 2)])
def test_updates_are_the_papers(variant, large, monkeypatch):
    monkeypatch.setattr(factor, "_LARGE", large)
    method, rng = lj.SSBroyden(variant), np.random.default_rng(0)
    gradient = jax.jit(jax.grad(lambda x: bowl(x, 0.0)))
    update, dense = jax.jit(method.update), jax.jit(jax.vmap(method.apply, (None, 0)))
    x, H = 3 * rng.normal(size=7), 0.1 * np.eye(7)
    memory = method.clear(method.empty_memory(jnp.asarray(x), FeasibleSet()), jnp.asarray(0.1))
    for alpha in rng.uniform(0.3, 1.5, 14):
        g = np.asarray(gradient(x))
        s = -alpha * H @ g
        y = np.asarray(gradient(x + s)) - g
        memory = update(memory, Pair.of(s, y, g, alpha))
        x, H = x + s, printed_update(H, s, y, g, alpha, variant)
        np.testing.assert_allclose(dense(memory, np.eye(7)), H, atol=1e-9 * np.abs(H).max())


def test_each_direction_is_the_matrix_times_the_gradient_and_one_variable_is_enough():
    solver = lj.Solver("ssbroyden")
    state = solver.init(np.full(4, -1.0))
    for _ in range(12):
        state = solver.step(rosenbrock, state)
        now = solver.result(state)
        step = -state.method.search.step * solver.inverse_hessian(state)(now.grad)
        np.testing.assert_allclose(solver.ask(state) - now.x, step, rtol=1e-8, atol=1e-13)
    np.testing.assert_allclose(lj.minimize(lambda x: jnp.cosh(x - 2), 9.0, method="ssbroyden").x, 2)


def test_it_stays_definite_and_keeps_learning_through_50000_new_losses_in_float32():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
    root = (np.geomspace(1, 1e3, 12)[:, None] * basis).astype("float32")
    loss = lambda x, centre: jnp.sum((root @ (x - centre)) ** 2) / 2
    optimiser, x = lj.as_optax("ssbroyden"), jnp.zeros(12, "float32")

    def step(carry, key):
        x, state = carry
        centre = jax.random.normal(key, 12, "float32")
        updates, state = optimiser.update(None, state, x, value_fn=loss, centre=centre)
        return (x + updates, state), state.value / loss(x, centre)

    keys = jax.random.split(jax.random.key(0), 50_000)
    (_, state), shares = jax.lax.scan(step, (x, optimiser.init(x)), keys)
    (J,) = (np.asarray(leaf, float) for leaf in state.solver if leaf.shape == (12, 12))
    assert shares.max() < 1 and np.median(shares[-1000:]) < 1e-4
    ratios = np.linalg.svd(J @ root.T)[1]  # all 1 for the true inverse Hessian
    assert ratios.min() > 1e-3 and np.allclose(ratios[:4], 1, rtol=0.05)


@pytest.mark.parametrize("driver", ["minimize", "as_optax", "scale_by"])
def test_5000_weights_need_one_matrix(driver):
    x = jax.ShapeDtypeStruct((5000,), "float32")
    if driver == "minimize":
        program = jax.jit(lambda x: lj.minimize(rosenbrock, x, method="ssbroyden")).lower(x)
    else:
        optimiser = getattr(lj, driver)("ssbroyden")
        step = lambda x, state: optimiser.update(x, state, x, value_fn=rosenbrock)
        program = jax.jit(step, donate_argnums=1).lower(x, jax.eval_shape(optimiser.init, x))
    memory = program.compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes < 1.05 * 4 * 5000**2


def test_a_matrix_that_cannot_fit_is_refused():
    for start in (lj.Solver("ssbroyden").init, lj.as_optax("ssbroyden").init):
        with pytest.raises(ValueError, match="n x n matrix.*'lbfgs', 'corrected'"):
            start(np.zeros(10**5))
    with pytest.raises(ValueError, match="`variant`"):
        lj.SSBroyden("dfp")
    with pytest.raises(ValueError, match="`memory_size`.*'ssbroyden' has none"):
        optax.chain(lj.as_optax("ssbroyden", memory_size=5))
