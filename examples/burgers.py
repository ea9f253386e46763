"""A physics-informed network for Burgers' equation, u_t + u u_x = nu u_xx, in plain float32.

Self-scaled Broyden keeps its matrix while the collocation points are drawn anew.
It writes burgers.png. With --quick it only shows that it runs.
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import lbfgs_jax as lj

QUICK = "--quick" in sys.argv
VISCOSITY = 0.01 / np.pi
ROUNDS, STEPS, POINTS = (2, 10, 100) if QUICK else (8, 400, 3000)


def velocity(network, x, t):
    """It starts as -sin(pi x) and is zero at both ends, whatever the network."""
    return -jnp.sin(jnp.pi * x) + t * (1 - x**2) * network(jnp.stack([x, t]))


def loss(network, points):
    def residual(x, t):
        u = lambda x, t: velocity(network, x, t)
        u_x, u_t = jax.jacfwd(u, 0), jax.jacfwd(u, 1)
        return u_t(x, t) + u(x, t) * u_x(x, t) - VISCOSITY * jax.jacfwd(u_x)(x, t)

    return jnp.mean(jax.vmap(residual)(*points) ** 2)


def draw_points(rng):
    """Denser towards the shock at x = 0."""
    x = np.sinh(rng.uniform(-4, 4, POINTS)) / np.sinh(4)
    return jnp.stack([x, rng.uniform(0, 1, POINTS)])


def train(optimiser):
    @eqx.filter_jit
    def step(network, state, points):
        updates, state = optimiser.update(None, state, network, value_fn=loss, points=points)
        return eqx.apply_updates(network, updates), state

    network = eqx.nn.MLP(2, "scalar", 12, 3, jnp.tanh, key=jax.random.key(0))
    state, losses, rng = optimiser.init(network), [], np.random.default_rng(0)
    for _ in range(ROUNDS):
        points = draw_points(rng)
        for _ in range(STEPS):
            network, state = step(network, state, points)
            losses.append(float(state.value))
    return network, losses


figure = Figure(figsize=(10, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
for method in ["ssbroyden"] if QUICK else ["lbfgs", "ssbroyden"]:
    network, losses = train(lj.as_optax(method))
    left.semilogy(losses, label=method)
    print(f"{method}: loss {losses[-1]:.1e}")

x = jnp.linspace(-1, 1, 801)
for t in (0.0, 0.25, 0.5, 1.0):
    right.plot(x, jax.vmap(velocity, (None, 0, None))(network, x, t), label=f"t = {t:g}")
left.set(xlabel="iteration", ylabel="mean squared residual", title="Training")
right.set(xlabel="x", ylabel="u", title="The solution by ssbroyden")
left.legend()
right.legend()
figure.savefig("burgers.png", dpi=110)
