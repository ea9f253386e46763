"""`as_optax` and `scale_by`, used as optax's own L-BFGS is used."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lbfgs_jax as lj
from tests.support.objectives import rosenbrock

START = np.array([-1.2, 1.0, 0.5])
CURVATURES = np.array([1.0, 4.0, 9.0])


def bowl(x, centre):
    return jnp.sum(CURVATURES.astype(x.dtype) * (x - centre) ** 2)


def training_step(optimiser, loss, from_state=True):
    """The step that optax documents for its L-BFGS."""

    def step(params, state, **extra):
        if from_state:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(loss)(params, **extra)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **extra
        )
        return optax.apply_updates(params, updates), state

    return step


def train(optimiser, loss, params, steps, **extra):
    """The last parameters and state, and those of every step."""
    step = training_step(optimiser, loss)
    body = lambda carry, _: (step(*carry, **extra),) * 2
    return jax.lax.scan(body, (params, optimiser.init(params)), length=steps)


def assert_pairs_show_the_bowl(state):
    steps, changes = (leaf for leaf in jax.tree.leaves(state) if leaf.shape == (10, 3))
    assert np.all(steps != 0)
    np.testing.assert_allclose(changes, 2 * CURVATURES * steps, atol=1e-4)


@functools.cache
def bowl_step(from_state=True):
    return jax.jit(training_step(lj.as_optax(), bowl, from_state))


@pytest.mark.parametrize("method", ["lbfgs", "projective", "lsr1"])
def test_it_converges_and_then_stays_put(method):
    (x, state), (path, states) = train(lj.as_optax(method), rosenbrock, START, 250)
    np.testing.assert_allclose(x, 1, atol=1e-7)
    assert state.count == 250 and state.status in (lj.Status.CONVERGED, lj.Status.PRECISION_LIMIT)
    assert np.all(path[-100:] == x) and not states.num_linesearch_steps[-100:].any()
    np.testing.assert_allclose(states.value, jax.vmap(rosenbrock)(path), rtol=1e-6, atol=1e-18)


def test_it_takes_the_steps_and_evaluations_of_minimize():
    result = lj.minimize(rosenbrock, START, method="lbfgs", gtol=1e-8, max_iterations=15)
    (x, _), (_, states) = train(lj.as_optax(), rosenbrock, START, 15)
    np.testing.assert_allclose(x, result.x, rtol=1e-8)
    assert 1 + states.num_linesearch_steps.sum() == result.nfev


def test_float32_pytrees_keep_their_dtypes_and_compile_once(compilations):
    loss = lambda p: rosenbrock(p["w"].ravel()) + (p["b"] - 2) ** 2
    params = {"w": jnp.zeros((2, 2), "float32"), "b": jnp.zeros((), "float32")}
    optimiser = lj.as_optax()
    state, step = optimiser.init(params), jax.jit(training_step(optimiser, loss))
    first = jax.tree.map(jax.typeof, (params, state))
    compilations.clear()
    for _ in range(150):
        params, state = step(params, state)
    assert len(compilations) == 1
    assert jax.tree.map(jax.typeof, (params, state)) == first
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(state))
    assert loss(params) < 1e-9


def test_eager_steps_with_fresh_closures_share_a_compilation(compilations):
    optimiser, x = lj.as_optax(), jnp.asarray(START)
    state = optimiser.init(x)
    for count, centre in enumerate(np.repeat([[1.0] * 3, [3.0] * 3], 12, axis=0)):
        if count == 1:
            compilations.clear()
        loss = functools.partial(bowl, centre=centre)
        updates, state = optimiser.update(None, state, x, value_fn=loss)
        x = optax.apply_updates(x, updates)
    assert not compilations
    np.testing.assert_allclose(x, 3, atol=1e-5)


@pytest.mark.parametrize("from_state", [True, False])
def test_pairs_never_mix_two_losses(from_state):
    # Every loss has the same Hessian, so honest pairs show it however the centre jumps. Even
    # `value_and_grad_from_state` does no harm, though it reports the last batch's gradient.
    x, state = START, lj.as_optax().init(START)
    for centre in 5 * np.random.default_rng(0).normal(size=(40, 3)):
        before = x
        x, state = bowl_step(from_state)(x, state, centre=centre)
        assert bowl(x, centre) < bowl(before, centre)
        np.testing.assert_allclose(state.value, bowl(x, centre), rtol=1e-9)
    assert_pairs_show_the_bowl(state)
    assert state.num_linesearch_steps == 1 + from_state


def test_a_new_loss_revives_a_converged_state_and_a_nan_batch_is_skipped():
    x, state = START, lj.as_optax().init(START)
    for centre in [np.nan, 1.0, np.nan, -2.0]:
        before = x
        for _ in range(40):
            x, state = bowl_step()(x, state, centre=np.full(3, centre))
        assert state.status != lj.Status.RUNNING
        np.testing.assert_allclose(x, before if np.isnan(centre) else centre, atol=1e-10)


def test_a_change_inside_a_jitted_loss_is_noticed():
    optimiser, x = lj.as_optax(), START
    state = optimiser.init(x)
    for centre in [START, START + 1]:
        loss = jax.jit(functools.partial(bowl, centre=centre))
        updates, state = optimiser.update(None, state, x, value_fn=loss)
    assert loss(x + updates) < 0.5 * loss(x)


def test_in_a_chain_that_damps_the_step_and_has_keywords_of_its_own():
    def damp(updates, state, params=None, *, share, **_):
        return optax.tree.scale(share, updates), state

    damping = optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), damp)
    optimiser = optax.chain(optax.clip(1.0), lj.as_optax(), damping)
    loss = lambda x: bowl(x, 2.0)

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=loss, share=0.5
        )
        return (x + updates, state), None

    (x, _), _ = jax.lax.scan(step, (START, optimiser.init(START)), length=50)
    np.testing.assert_allclose(x, 2, atol=1e-9)


def test_vmap_trains_each_problem_on_its_own():
    centres = np.array([[1.0, 2, 3], [np.nan, 0, 0], [-4, 0, 4]])
    x = jax.vmap(lambda centre: train(lj.as_optax(), bowl, START, 25, centre=centre)[0][0])(centres)
    np.testing.assert_allclose(x, [centres[0], START, centres[2]], atol=1e-9)


def test_complex_parameters_and_a_random_key():
    def loss(z, key):
        return jnp.sum(CURVATURES * jnp.abs(z - jax.random.normal(key, 3, complex)) ** 2)

    key = jax.random.key(0)
    (z, _), (path, states) = train(lj.as_optax(), loss, START + 1j, 25, key=key)
    np.testing.assert_allclose(z, jax.random.normal(key, 3, complex), atol=1e-9)
    np.testing.assert_allclose(states.grad[0], jax.grad(loss)(path[0], key))


def test_parameters_never_leave_the_bounds_by_rounding(dtype):
    # From 1, the update to a bound of 1e-20 rounds to -1, which would land on 0.
    lower, upper = np.array([1e-20, -5, -5], dtype), np.array([5, 0.3, 5], dtype)
    loss = lambda x: bowl(x, jnp.array([-30, 30, 1], dtype))
    optimiser = lj.as_optax(bounds=lj.Bounds(lower, upper))
    (x, _), (path, _) = train(optimiser, loss, np.array([1, 7, -2], dtype), 20)
    assert np.all((lower <= path) & (path <= upper))
    np.testing.assert_array_equal(x[:2], [lower[0], upper[1]])
    np.testing.assert_allclose(x[2], 1, atol=1e-3)


@pytest.mark.parametrize("conjugates", [True, False])
def test_a_complex_gradient_may_come_conjugated(conjugates):
    loss, optimiser = lambda z: jnp.sum(jnp.abs(z - (1 + 3j)) ** 2), lj.as_optax()
    z = jnp.ones(2, complex)
    state = optimiser.init(z)
    for _ in range(4):
        value, grad = optax.value_and_grad_from_state(loss)(z, state=state)
        grad = jnp.conj(grad) if conjugates else grad
        updates, state = optimiser.update(grad, state, z, value=value, grad=grad, value_fn=loss)
        z += updates
    np.testing.assert_allclose(z, 1 + 3j)


def test_frozen_parameters_stay_and_the_rest_reach_their_minimum():
    # The frozen one has no gradient at the start, and one at the end.
    loss = lambda p: bowl(p["free"], 2.0) + p["frozen"] * jnp.sum(p["free"])
    optimiser = optax.chain(optax.freeze({"free": False, "frozen": True}), lj.as_optax())
    (_, _), (path, _) = train(optimiser, loss, {"free": np.zeros(3), "frozen": np.ones(())}, 40)
    assert np.all(path["frozen"] == 1)
    np.testing.assert_allclose(path["free"][-1], 2 - 0.5 / CURVATURES, atol=1e-8)


@pytest.mark.as_users
def test_a_float32_network_ends_no_higher_than_with_optax():
    t = np.linspace(0, 1, 50, dtype="float32")
    slope = lambda f: lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1]

    def loss(w):  # a damped oscillator
        u = lambda t: w[2] @ jnp.tanh(w[0][:, None] * t + w[1][:, None])
        residuals = slope(slope(u))(t) + 2 * slope(u)(t) + 100 * u(t)
        return jnp.mean(residuals**2) / 100 + (u(t)[0] - 1) ** 2 + slope(u)(t)[0] ** 2

    def ends(optimiser, starts):
        return jax.lax.map(lambda w: loss(train(optimiser, loss, w, 3000)[0][0]), starts)

    starts = np.random.default_rng(0).normal(size=(9, 3, 16)).astype("float32")
    with jax.enable_x64(False):
        ours, theirs = (
            jax.jit(functools.partial(ends, optimiser))(starts)
            for optimiser in (lj.as_optax(), optax.lbfgs())
        )
    assert np.median(ours) <= np.nanmedian(theirs)


def test_mistakes_are_explained():
    optimiser = lj.as_optax()
    state = optimiser.init(START)
    with pytest.raises(TypeError, match=r"(?s)needs `value_fn`.*value_fn=loss"):
        optimiser.update(START, state, START)
    with pytest.raises(TypeError, match="needs `params`"):
        optimiser.update(START, state, value_fn=rosenbrock)
    with pytest.raises(ValueError, match="`state` does not fit"):
        optimiser.update(START[:2], state, START[:2], value_fn=rosenbrock)
    with pytest.raises(ValueError, match="cannot honour `bounds`.*'lbfgsb'"):
        lj.as_optax("bfgs", bounds=(0, 1)).init(START)
    with pytest.raises(ValueError, match="'lsr1' has no direction.*`as_optax`"):
        lj.scale_by("lsr1")
    with pytest.raises(TypeError, match="needs `params`"):
        lj.scale_by().update(START, lj.scale_by().init(START))


@pytest.mark.parametrize("is_scaled", [True, False])
def test_scale_by_gives_the_directions_of_optax(is_scaled):
    def path(transform):
        def step(carry, _):
            x, state = carry
            direction, state = transform.update(2 * CURVATURES * (x - 3), state, x)
            return (x - 0.5 * direction, state), direction

        x = START + 1j * CURVATURES
        return jax.lax.scan(step, (x, transform.init(x)), length=10)[1]

    options = dict(memory_size=4, scale_init_precond=is_scaled)
    ours, theirs = lj.scale_by(**options), optax.scale_by_lbfgs(**options)
    np.testing.assert_allclose(path(ours), path(theirs), rtol=1e-8 if is_scaled else 1e-6)


@pytest.mark.parametrize("method", ["bfgs", "ssbroyden", "projective"])
def test_scale_by_chains_with_the_search_of_optax(method):
    search = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    optimiser = optax.chain(lj.scale_by(method), optax.scale(-1.0), search)
    (x, _), _ = train(optimiser, rosenbrock, START, 200)
    np.testing.assert_allclose(x, 1, atol=1e-7)


def test_scale_by_measures_curvature_on_one_loss_when_given_it():
    optimiser = optax.chain(lj.scale_by(), optax.scale_by_learning_rate(1.0))
    step = jax.jit(training_step(optimiser, bowl, from_state=False))
    x = START.astype("float32")
    state = optimiser.init(x)
    for centre in 5 * np.random.default_rng(0).normal(size=(40, 3)).astype("float32"):
        x, state = step(x, state, centre=centre)
    assert x.dtype == "float32"
    assert_pairs_show_the_bowl(state)


def test_direction_for_a_part_of_the_parameters():
    parts = {"curved": optax.chain(lj.scale_by(), optax.scale(-1.0)), "plain": optax.sgd(0.25)}
    optimiser = optax.partition(parts, {"x": "curved", "y": "plain"})
    loss = lambda params: bowl(params["x"], 1.0) + (params["y"] - 2) ** 2
    step = jax.jit(training_step(optimiser, loss, from_state=False))
    params = {"x": jnp.asarray(START), "y": jnp.zeros(())}
    state = optimiser.init(params)
    for _ in range(30):
        params, state = step(params, state)
    np.testing.assert_allclose([*params["x"], params["y"]], [1, 1, 1, 2], atol=1e-6)
