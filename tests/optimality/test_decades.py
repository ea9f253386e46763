"""The rays of a plateau, against the powers that the objective was built with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lbfgs_jax._optimality.decades import Scan, find_rays
from lbfgs_jax._optimality.dense import DenseModel
from lbfgs_jax._optimality.model import Terms
from lbfgs_jax._optimality.reduced_hessian import ConjugateBasis
from lbfgs_jax._optimality.rounding import Rounding
from tests.support.oracles import make_oracle

NOISE = 1e-14


def rays_of(fun, x, start=None):
    oracle = make_oracle(fun, x if start is None else start)

    @jax.jit
    def run(x):
        point, hessian = oracle.evaluate(x), oracle.hessian(x, None, None)
        basis = ConjugateBasis.at(point, None, oracle.setting)
        model = DenseModel.form(oracle, hessian, point, basis, Terms(100))
        rounding = Rounding.at(point, model.roots, oracle.setting)._replace(usual=NOISE)
        return find_rays(point, model, rounding, oracle.setting, True)

    return run(x), oracle.setting


def is_on_a_plateau(fun, x):
    x = jnp.asarray(x, float)
    (rays, setting), scan = rays_of(fun, x), Scan.begin(x[0])
    while scan.number < rays.total and not scan.is_plateau:
        scan = scan.advance(rays, fun(scan.target(rays, x)) - fun(x), NOISE, setting)
    return bool(scan.is_plateau)


@pytest.mark.parametrize("power", [1, -2, 1.7])
def test_a_ray_keeps_a_product_of_powers(power):
    x = jnp.array([3.0, 5.0, 0.7, 2.0])
    product = lambda p: p[0] * p[2] ** power
    rays = rays_of(lambda p: (product(p) - product(x)) ** 2 + (p[1] - 5) ** 2, x)[0]
    assert rays.total == 3  # the pair, the last variable, and the valley of all three
    pair, alone = (Scan.begin(x[0]).replace(number=n, length=30).target(rays, x) for n in (0, 1))
    assert pair[0] == pytest.approx(3 * 2**30) and product(pair) == pytest.approx(product(x))
    np.testing.assert_allclose(alone, [3, 5, 0.7, 2**31])


@pytest.mark.parametrize(
    ("far", "is_plateau"),
    [
        (lambda b: 0 * b, False),
        (lambda b: -1 / (1 + 1e20 * b), True),  # falls on the way to zero
        (lambda b: 1e-20 / b, True),  # rises there, and falls for the other sign
        (lambda b: (1e-20 / b) ** 2, True),  # rises for both, so that its least is at infinity
        (lambda b: jnp.exp(-1e9 / b), True),  # has underflowed
        (lambda b: (1e-20 * b) ** 2, False),  # a minimiser that is hard to see
        (lambda b: jnp.maximum(b - 1e6, 0) ** 2, False),  # an edge
        (lambda b: jnp.where(b > 1e20, -1.0, 0.0), False),  # a jump, as by an overflow
    ],
)
def test_how_the_level_ends(far, is_plateau):
    assert is_on_a_plateau(lambda p: (p[0] - 2) ** 2 + far(p[1]), [2, 1]) == is_plateau


@pytest.mark.parametrize(("width", "is_plateau"), [(0, False), (1e-5, True), (1e-12, True)])
def test_a_ratio_that_is_exact_only_at_infinity(width, is_plateau):
    """The value rises towards zero for either sign, so no sample is lower."""
    fun = lambda p: (p[0] / p[1] - 2) ** 2 + (width / p[1]) ** 4
    assert is_on_a_plateau(fun, [2, 1]) == is_plateau


def test_a_power_that_is_nearly_whole_is_left_as_it_is():
    rays = rays_of(lambda p: (p[0] * p[1] ** 2.01 - 1) ** 2, jnp.ones(2))[0]
    assert rays.powers[0] == pytest.approx(-1 / 2.01)


def test_variables_far_below_their_start_have_a_ray_if_they_matter():
    rays = rays_of(lambda p: (p[0] / p[1] - 1) ** 2, jnp.full(2, 1e-5), start=jnp.ones(2))[0]
    assert rays.total == 1 and rays.powers[0] == 1
