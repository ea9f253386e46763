"""On random convex programs, a solution, its multipliers and its Jacobians are those of a dense
KKT solve, however the limits are written and whatever the units."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from tests.support import convex_programs as programs

CLOSE = {"float32": 2e-3, "float64": 1e-6}


def solve(spelling, tilt, shift, program, units):
    """The solution, and again with the multipliers and the success, in the program's own units."""
    size, scales, factors = len(tilt), units.variables, units.constraints

    def fun(x):
        d = x / scales - program.solution
        value = d @ program.hessian @ d / 2 + program.quartic @ d**4 + (program.slope + tilt) @ d
        return units.objective * (100 + value)

    moved = jnp.dot(program.normals, shift, precision="highest")
    lower, upper = program.lower + moved, program.upper + moved
    rows = factors[:, None] * program.normals / scales, factors * lower, factors * upper
    first = 0 if spelling == "rows" else size
    result = lj.minimize(
        fun,
        0.25 * scales,
        bounds=lj.Bounds(lower[:size] * scales, upper[:size] * scales) if first else None,
        constraints=[] if spelling == "bounds" else lj.LinearConstraint(*(a[first:] for a in rows)),
    )
    on_bounds, on_rows = result.multipliers
    multipliers = jnp.zeros_like(factors).at[:size].set(on_bounds * scales)
    if on_rows is not None:
        multipliers = multipliers.at[first:].set(on_rows * factors[first:])
    return result.x / scales, (result.x / scales, multipliers / units.objective, result.success)


def check(program, jacobians, x, multipliers, close):
    np.testing.assert_allclose(x, program.solution, atol=close / 4)
    np.testing.assert_allclose(jacobians, programs.exact_jacobians(program), atol=close, rtol=close)
    np.testing.assert_allclose(multipliers @ program.normals, -program.slope, atol=10 * close)
    np.testing.assert_array_equal(multipliers[~program.active], 0)
    if programs.has_unique_multipliers(program):
        np.testing.assert_allclose(multipliers, program.multipliers, atol=30 * close)


@pytest.mark.parametrize(
    "spelling, size, dtype, jacobian",
    [
        ("both", 6, "float64", jax.jacfwd),
        ("rows", 6, "float32", jax.jacrev),
        ("bounds", 66, "float32", jax.jacrev),
        ("bounds", 66, "float64", jax.jacfwd),
    ],
)
def test_random_programs(spelling, size, dtype, jacobian):
    has_rows = spelling != "bounds"
    differentiate = jax.jit(jacobian(functools.partial(solve, spelling), (0, 1), has_aux=True))
    zeros, successes = np.zeros(size), []
    for kind in programs.KINDS if has_rows else ["plain", "equal_bounds"]:
        for seed in range(10 if has_rows else 2):
            program = programs.make_program(seed, kind, size, has_rows)
            everything = dict(rows=True, objective=True, variables=True)
            for scaled in [{}, dict(rows=True), everything]:
                inputs = zeros, zeros, program, programs.make_units(seed, size, dtype, **scaled)
                inputs = jax.tree.map(lambda a: np.asarray(a, dtype), inputs)
                jacobians, (x, multipliers, success) = jax.device_get(differentiate(*inputs))
                successes.append(success)
                if success:
                    check(program, jacobians, x, multipliers, CLOSE[dtype])
                else:
                    assert np.isnan(jacobians).all()
    assert np.mean(successes) > 0.97
