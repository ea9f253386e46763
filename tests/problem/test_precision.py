"""What an accelerator's number formats ask of the programs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from lbfgs_jax._linalg.platform import IS_CPU

DESIGN = np.vander(np.linspace(-1, 1, 9), 3)


@jax.custom_jvp
def with_a_rule(x):
    return DESIGN @ x


with_a_rule.defjvp(lambda primals, tangents: (DESIGN @ primals[0], DESIGN @ tangents[0]))


def lowered(function, platform):
    with IS_CPU(None):
        return jax.export.export(jax.jit(function), platforms=[platform])(np.ones(9)).mlir_module()


def precisions(function):
    products = [line for line in lowered(function, "cuda").splitlines() if "dot_general" in line]
    products = [line for line in products if "stablehlo." in line and "9x3x" in line]
    return {(re.findall(r"precision = \[(\w+)", line) or ["DEFAULT"])[0] for line in products}


@pytest.mark.parametrize(
    "model", [lambda x: DESIGN @ x, jax.jit(lambda x: DESIGN @ x), with_a_rule]
)
def test_products_in_the_objective_keep_all_their_digits(model):
    limit = lj.NonlinearConstraint(lambda x, _: jnp.sum(model(x)), -9, 9)
    cost = lambda x, y: jnp.sum((model(x) - y) ** 2)
    fit = lambda y: lj.least_squares(lambda x: model(x) - y, np.ones(3), covariance=True).stderr
    held = lambda y: lj.minimize(cost, np.ones(3), y, constraints=limit, gtol=1e-6).x[0]
    assert precisions(lambda y: (fit(y), jax.grad(held)(y))) == {"HIGHEST"}


def test_a_precision_of_the_callers_stands():
    solve = lambda product, y: lj.minimize(
        lambda x: jnp.sum((product(DESIGN, x) - y) ** 2), np.ones(3), gtol=1e-6
    )
    rough = lambda a, b: jnp.matmul(a, b, precision="default")
    assert precisions(lambda y: solve(rough, y).x) == {"DEFAULT"}
    with jax.default_matmul_precision("high"):
        assert precisions(lambda y: solve(jnp.matmul, y).x) == {"HIGH"}


def test_a_tpu_never_reads_the_bits_of_a_float64():
    cost = lambda x, y: jnp.sum((DESIGN @ x - y) ** 2)
    optimiser, x0 = lj.as_optax(), jnp.ones(3)

    def run(y):
        rows = lj.LinearConstraint(np.ones(3), 0, 1)
        step = optimiser.update(x0, optimiser.init(x0), x0, value_fn=lambda x: cost(x, y))
        return lj.minimize(cost, x0, y, constraints=rows).x, step

    reads = lambda platform: re.findall(r"bitcast_convert.*f64", lowered(run, platform))
    assert reads("cuda") and not reads("tpu")
