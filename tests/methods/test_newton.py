"""Newton's method, against its theory, closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj
from tests.support.objectives import rosenbrock


def test_it_takes_newtons_steps_and_converges_quadratically():
    fun, points = (
        lambda x: jnp.sum(jnp.exp(x) - x) + (x[0] - x[1]) ** 2 / 4,
        [np.array([0.3, -0.2])],
    )
    note = lambda result: points.append(np.array(result.x))
    result = lj.minimize(fun, points[0], method=lj.Newton(), callback=note)
    assert result.success and result.nit <= 6 and result.nhev >= 2 * result.nit
    for old, new in zip(points[:3], points[1:]):
        step = np.linalg.solve(jax.hessian(fun)(old), jax.grad(fun)(old))
        np.testing.assert_allclose(new, old - step, atol=1e-14)
        assert np.abs(new).max() <= np.abs(old).max() ** 2


def test_an_ill_conditioned_quadratic_within_bounds():
    rng = np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(20, 25, 25)))[0]
    A = np.geomspace(1, 1e-4, 25)[:, None] * turns
    b = np.einsum("bij,bj->bi", A, 3 * rng.normal(size=(20, 25)))
    fun = lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2
    results = lj.minimize_batch(fun, np.zeros((20, 25)), (A, b), method="newton", bounds=(-1, 1))
    assert results.success.all() and results.nit.max() <= 5
    for x, own in zip(results.x, zip(A, b)):
        expected = scipy.optimize.lsq_linear(*own, (-1, 1), "bvls", tol=1e-15, max_iter=1000).x
        np.testing.assert_allclose(x, expected, atol=1e-6)


def test_on_a_simplex_with_its_multipliers_and_its_derivative():
    simplex = dict(bounds=(0, None), constraints=lj.LinearConstraint(np.ones(4), 1, 1))
    entropy = lambda p, scores: jnp.sum(p * jnp.log(p)) - scores @ p
    solve = lambda scores: lj.minimize(
        entropy, np.full(4, 0.25), scores, method="newton", **simplex
    )
    scores = jnp.array([1.0, -2, 0.5, 3])
    result = solve(scores)
    np.testing.assert_allclose(result.x, jax.nn.softmax(scores), rtol=1e-8)
    np.testing.assert_allclose(result.multipliers.rows, jax.nn.logsumexp(scores) - 1, rtol=1e-7)
    found = jax.jacrev(lambda scores: solve(scores).x)(scores)
    np.testing.assert_allclose(found, jax.jacrev(jax.nn.softmax)(scores), atol=1e-8)


def test_it_needs_no_more_iterations_than_scipys():
    start, derivatives = [-1.2, 1, -1.2, 1], (scipy.optimize.rosen_der, scipy.optimize.rosen_hess)
    peer = scipy.optimize.minimize(scipy.optimize.rosen, start, (), "trust-exact", *derivatives)
    result = lj.minimize(rosenbrock, start, method="newton", gtol=1e-8)
    assert result.success and result.optimality <= 1e-8 and result.nit <= peer.nit


def test_many_variables_need_no_matrix():
    centre = np.linspace(-1, 1, 50_000)
    fun = lambda x: jnp.sum(jnp.cosh(x - centre)) + jnp.sum(jnp.diff(x - centre) ** 2)
    result = lj.minimize(fun, 0 * centre, method="newton", bounds=(-2, 2))
    assert result.success and result.nhev < 1000
    np.testing.assert_allclose(result.x, centre, atol=1e-7)


@pytest.mark.parametrize("make", [lj.Solver, lj.as_optax, lj.scale_by])
def test_it_is_refused_where_there_is_no_hessian(make):
    for method in ("newton", lj.Newton()):
        with pytest.raises(ValueError, match="'newton' needs the Hessian"):
            make(method)
