"""Each paper's method, as printed, against a result that the paper publishes.

The problems are CUTE's, written from their formulas. Counts move a little with the line search.
The paper of `corrected` has only totals over collections: test_corrected.py holds its Theorem 3.2.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj

WEAK = {"wolfe": "weak"}
NUMBERS = np.arange(1, 1001)
GENROSE = lambda x: 1 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2), NUMBERS / 1001
POWER = lambda x: jnp.sum(NUMBERS * x * x) ** 2, np.ones(1000)
DQDRTIC = lambda x: jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2), np.full(5000, 3.0)


def solve(method, fun, start, gtol=1e-6):
    solver = lj.Solver(method, gtol=gtol)
    tick = lambda state: solver.tell(state, *jax.value_and_grad(fun)(solver.ask(state)))
    result = solver.result(jax.lax.while_loop(lambda s: ~solver.done(s), tick, solver.init(start)))
    assert result.success
    return result


def test_projective_on_genrose():
    # Table 2 of the projective report.
    method = lj.Projective(projection_mix=None, drop_redundant=False, **WEAK)
    counts = [int(solve(m, *GENROSE).nfev) for m in (method, lj.LBFGS(**WEAK))]
    assert counts == pytest.approx([2102, 2374], rel=0.05)


def test_invariant_keeps_up_on_genrose_and_loses_on_power():
    # Table 3 of the paper on invariant matrices has -4 and 64, as (ours - theirs) / their sum in %.
    method = lj.Invariant(broyden=0.5, correction_broyden=0.5, least_scale=0, **WEAK)
    (a, b), (c, d) = (
        [solve(m, *p).nfev for m in (method, lj.LBFGS(**WEAK))] for p in (GENROSE, POWER)
    )
    assert abs(100 * (a - b) / (a + b) + 4) < 8 and (c - d) / (c + d) > 0.1


def test_lsr1_halves_the_iterations_on_dqdrtic():
    # Table 6.13 of Lu (1996).
    methods = lj.LSR1(10, radius_rule="printed"), lj.LBFGS(10)
    assert [solve(method, *DQDRTIC, gtol=1e-5).nit for method in methods] == [6, 12]


def test_conjugate_directions_on_the_first_problem_of_the_thesis():
    # Table 6-2 of Bouzaher (1983): -7.1601 after 3 iterations, and by Table 6-15, 4 values.
    result = lj.minimize(
        lambda x: 2 * (x @ x - x[0] * x[1]) - 4 * x[0] - 6 * x[1],
        np.zeros(2),
        method=lj.ConjugateDirections(alpha=0.25, mukai=False),
        bounds=(0, None),
        constraints=lj.LinearConstraint([[1, 1], [1, 5]], upper=[2, 5]),
        gtol=0,
        max_iterations=3,
    )
    assert result.nfev == 4 and result.fun == pytest.approx(-7.1601, abs=1.2e-3)
