"""Each form of the quadratic model, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._optimality.dense import DenseModel
from lbfgs_jax._optimality.krylov import Krylov, Witness, equilibrate
from lbfgs_jax._optimality.model import Terms
from lbfgs_jax._optimality.reduced_hessian import Cholesky, ConjugateBasis, factorise_reduced
from tests.support.oracles import make_oracle, quadratic

DEFINITE = np.geomspace(1, 1e-3, 8)


def examine(kind, fun, x, region=None, multipliers=None):
    """The model at `x`, its step, and its drift if the Hessian were half as large again."""

    @jax.jit
    def run(x):
        oracle = make_oracle(fun, x, region)
        point, hessian = oracle.evaluate(x), oracle.hessian(x, multipliers, None)
        basis = (Witness if kind is Krylov else ConjugateBasis).at(
            point, multipliers, oracle.setting
        )
        model = kind.form(oracle, hessian, point, basis, Terms(10_000))
        drifts = model.drift(hessian), model.drift(lambda vector: 1.5 * hessian(vector))
        return model, model.step(oracle, hessian, point), drifts

    return run(np.asarray(x, float))


@pytest.mark.parametrize("kind", [Cholesky, DenseModel, Krylov])
def test_the_step_and_the_decrement_are_newtons(kind):
    fun, hessian, slope = quadratic(DEFINITE)
    model, step, (same, changed) = examine(kind, fun, np.zeros(8))
    newton = -np.linalg.solve(hessian, slope)
    assert model.is_definite and same < 0.02 and changed > 0.25
    np.testing.assert_allclose(step.move, newton, atol=1e-2 if kind is Krylov else 1e-10)
    assert step.decrement == pytest.approx(-slope @ newton, rel=1e-5)


@pytest.mark.parametrize("kind", [Cholesky, DenseModel, Krylov])
@pytest.mark.parametrize("least", [-1e-4, 0])
def test_a_curvature_that_is_not_positive_is_found(kind, least):
    fun, hessian, _ = quadratic([*DEFINITE[:-1], least])
    model = examine(kind, fun, np.zeros(8))[0]
    assert not model.is_definite
    if kind is DenseModel:  # a first Hessian has no last one to agree with, so all is in doubt
        rows = np.asarray(model.basis.rows)
        assert min(row @ hessian @ row / (row @ row) for row in rows) <= 1e-12
    if kind is Krylov or (kind is DenseModel and least < 0):
        line = np.asarray(model.line(jnp.int32(0), jnp.zeros(8), jnp.ones(8)))
        assert line.any() and line @ hessian @ line <= 1e-12 * (line @ line)


@pytest.mark.parametrize(("multiplier", "holds"), [(1e-3, True), (1e-12, False)])
def test_only_a_multiplier_above_rounding_holds_against_negative_curvature(multiplier, holds):
    fun = lambda x: 1 + multiplier * x[0] - x[0] ** 2 + (x[1] - 1) ** 2
    region = FeasibleSet(jnp.array([0.0, -9.0]), jnp.full(2, 9.0))
    assert examine(Cholesky, fun, [0, 1], region)[0].is_definite == holds


def test_the_tilt_is_the_fall_along_a_flat_direction_over_the_size_of_x():
    fun = lambda x: (x[0] - x[1]) ** 2 + 1e-3 * (x[0] + x[1])
    assert examine(DenseModel, fun, [5, 5])[0].tilt == pytest.approx(1e-3 * (5 + 5))


def test_curvature_counts_only_along_the_active_constraints():
    fun, hessian, slope = quadratic([3, 2, 1, 1, -1.0])
    normal = np.linalg.eigh(hessian)[1][:, :1].T + 0.1
    region = FeasibleSet(None, None, jnp.asarray(normal), jnp.zeros(1), jnp.zeros(1))
    model, step, _ = examine(DenseModel, fun, np.zeros(5), region, jnp.ones(1))
    basis = scipy.linalg.null_space(normal)
    expected = -basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ slope)
    assert model.is_definite and step.keeps_active
    np.testing.assert_allclose(step.move, expected, atol=1e-12)
    np.testing.assert_allclose(slope + hessian @ expected, -step.multipliers @ normal, atol=1e-12)


def test_the_step_within_bounds_is_exact():
    fun, hessian, slope = quadratic(DEFINITE)
    box, root = (np.full(8, -0.3), np.full(8, 0.3)), np.linalg.cholesky(hessian)
    step = examine(DenseModel, fun, np.zeros(8), FeasibleSet(*map(jnp.asarray, box)))[1]
    expected = scipy.optimize.lsq_linear(root.T, -np.linalg.solve(root, slope), box, "bvls").x
    np.testing.assert_allclose(step.target, expected, atol=1e-10)


def test_the_reduced_factor_inverts_the_hessian_on_its_directions():
    hessian, rng = quadratic(DEFINITE)[1], np.random.default_rng(0)
    directions, is_free = rng.normal(size=(8, 8)), np.arange(8) < 5
    scales, factor, is_definite = factorise_reduced(hessian, is_free, directions, 0.0)
    rows, basis = factor * scales @ directions.T, directions[:, :5]
    expected = basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T)
    assert is_definite
    np.testing.assert_allclose(rows.T @ rows, expected, atol=1e-9)


def test_equilibration_undoes_the_units():
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, 50)
    hessian = quadratic(np.linspace(1, 2, 50))[1] * np.outer(units, units)
    scales = equilibrate(jax.lax.while_loop, lambda vector: hessian @ vector, jnp.ones(50))[0]
    assert np.linalg.cond(hessian * np.outer(scales, scales)) < 10
