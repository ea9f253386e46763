"""Every spelling of `bounds` and `constraints` gives the region that it means."""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import lbfgs_jax as lj
from lbfgs_jax._constraints.limits import read_limits
from lbfgs_jax._problem.layout import Layout

inf = np.inf
TREE = {"a": np.zeros(2), "b": np.zeros(())}


def region(x0, bounds=None, constraints=None):
    layout = Layout.of(x0)
    return read_limits(bounds, constraints, layout).region(layout)


@pytest.mark.parametrize("x0", [np.zeros(3), np.zeros((3, 1)), TREE])
@pytest.mark.parametrize(
    "bounds",
    [
        lj.Bounds([0, None, 1], np.array([2, 3, inf])),
        optimize.Bounds([0, -inf, 1], [2, 3, inf]),
        [(0, 2), (None, 3), (1, None)],
        ((0, 2), (None, 3), (1, None)),
        [[0, 2], [None, 3], [1, None]],
        np.array([[0, 2], [-inf, 3], [1, inf]]),
        ([0, -inf, 1], [2, 3, inf]),
    ],
)
def test_spellings_over_the_flat_vector(x0, bounds):
    np.testing.assert_array_equal(region(x0, bounds)[:2], [[0, -inf, 1], [2, 3, inf]])


@pytest.mark.parametrize(
    ("x0", "bounds", "expected"),
    [
        (np.zeros(2), ((0, 3), (1, 2)), [[0, 1], [3, 2]]),
        (np.zeros(2), [(0, 1), (2, 3)], [[0, 2], [1, 3]]),
        (np.zeros(2), ([0, 1], [2, 3]), [[0, 1], [2, 3]]),
        (np.zeros(2), (np.zeros(2), 3), [[0, 0], [3, 3]]),
        (np.zeros(2), (0, None), [[0, 0], [inf, inf]]),
        (np.zeros(()), [(0, 1)], [[0], [1]]),
        (TREE, optimize.Bounds(0, 1), [[0, 0, 0], [1, 1, 1]]),
        (TREE, ({"a": [0, 1], "b": None}, {"a": 5, "b": 6}), [[0, 1, -inf], [5, 5, 6]]),
        ([TREE, np.zeros(1)], lj.Bounds([1, 2], 3), [[1, 1, 1, 2], [3, 3, 3, 3]]),
    ],
)
def test_short_spellings_and_pytrees(x0, bounds, expected):
    np.testing.assert_array_equal(region(x0, bounds)[:2], expected)


@pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
def test_narrowing_never_widens_the_box(transform):
    lower, upper = np.array([0.7, 1e-300, 0.1]), np.array([1.1, 1e300, 0.1])
    box = transform(lambda *limits: region(np.zeros(3, "float32"), lj.Bounds(*limits)))(
        lower, upper
    )
    assert box.lower.dtype == "float32"
    assert (np.float64(box.lower)[:2] >= lower[:2]).all() and np.float64(box.upper)[0] <= upper[0]
    np.testing.assert_allclose([box.lower[0], box.upper[0]], [0.7, 1.1], rtol=2e-7)
    assert box.lower[2] == box.upper[2] == np.float32(0.1)


def test_rows_are_stacked_in_order():
    constraints = [
        lj.LinearConstraint([1, 2], upper=3),
        optimize.LinearConstraint(sparse.eye(2), 0, [4, 5]),
        lj.LinearConstraint(np.zeros((0, 2))),
    ]
    found = region(np.zeros(2), constraints=constraints)
    np.testing.assert_array_equal(found.rows, [[1, 2], [1, 0], [0, 1]])
    np.testing.assert_array_equal([found.row_lower, found.row_upper], [[-inf, 0, 0], [3, 4, 5]])


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (np.array([[0, 1], [2, 3]]), "`Bounds"),
        ([[0, 1], [2, 3]], "`Bounds"),
        ([np.zeros(2), np.ones(2)], "`Bounds"),
        ((1, 0), "`bounds` has a lower limit above"),
        ((np.nan, 0), "`bounds` has a NaN"),
        ([(0, 1)] * 3, "`bounds`.*shape"),
        ((np.zeros((4, 2)), 1), "`bounds`.*shape"),
        (({"a": 0}, 1), "`bounds`"),
        ([0, 1, 2], "`bounds`"),
        (3.0, "`bounds`"),
    ],
)
def test_bad_bounds(bounds, words):
    with pytest.raises((TypeError, ValueError), match=words):
        region(np.zeros(2), bounds)


@pytest.mark.parametrize(
    "constraints",
    [
        lj.LinearConstraint(np.ones((1, 3)), 0, 1),
        lj.LinearConstraint(np.ones((4, 1, 2)), 0, 1),
        lj.LinearConstraint(np.ones((1, 2)), [0, 0], 1),
        lj.LinearConstraint([1, 1], 1, 0),
        lj.LinearConstraint([1, 1], np.nan, 0),
        lj.LinearConstraint([1, np.nan], 0, 1),
        "x >= 0",
    ],
)
def test_bad_constraints(constraints):
    with pytest.raises((TypeError, ValueError), match="`constraints`"):
        region(np.zeros(2), constraints=constraints)


def test_limits_broadcast_against_the_batch():
    fun, starts = lambda x: -x.sum(), np.zeros((3, 3))
    caps = np.array([1.0, 2, 3])
    for upper in (caps, caps[None], caps[:, None], np.outer(caps, caps)):
        result = lj.minimize_batch(fun, starts, bounds=(0, upper))
        np.testing.assert_array_equal(result.x, np.broadcast_to(upper, (3, 3)))


def test_traced_limits_that_cross_are_infeasible():
    solve = lambda upper: lj.minimize(lambda x: -x.sum(), np.zeros(2), bounds=[(0, upper), (0, 1)])
    result = jax.vmap(solve)(np.array([2.0, -1.0, np.nan]))
    assert result.status.tolist() == [lj.Status.CONVERGED] + [lj.Status.INFEASIBLE] * 2
    np.testing.assert_array_equal(result.x, [[2, 1], [0, 0], [0, 0]])


@pytest.mark.filterwarnings("error")
def test_two_tuples_that_curve_fit_would_read_otherwise():
    words = r"\[\(-5, 0\), \(5, 10\)\].*Bounds\(\[-5, 0\], \[5, 10\]\)"
    with pytest.warns(UserWarning, match=words) as caught:
        np.testing.assert_array_equal(
            region(np.zeros(2), ((-5, 0), (5, 10)))[:2], [[-5, 5], [0, 10]]
        )
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="curve_fit"):
        region({"a": np.zeros(2)}, {"a": ((0, 0), (inf, inf))})
    with pytest.raises(ValueError, match=r"above its upper.*Bounds\(\[1, 0\], \[5, 10\]\)"):
        region(np.zeros(2), ((1, 0), (5, 10)))
    for plain in [[(-5, 0), (5, 10)], ((0, 1), (0, 1)), ((0, 1), (1, 2)), ((0, None), (0, None))]:
        region(np.zeros(2), plain)


def test_dictionaries_that_scipy_accepts():
    fun = lambda x: ((x - 3) ** 2).sum()
    constraints = [
        {"type": "ineq", "fun": lambda x, a, b: a - b * x[0], "args": np.array([2, 4]), "name": ""},
        {"type": "ineq", "fun": lambda x, *p: p[0] - x[1], "args": np.array([1.0, 9.0])},
        {"type": "ineq", "fun": lambda x: 0},
    ]
    expected = optimize.minimize(fun, np.zeros(3), constraints=constraints).x
    whole = {"type": "ineq", "fun": lambda x, a: 99 - a @ x, "args": np.ones(3)}
    idle = {"type": "eq", "fun": lambda x: 0}
    result = lj.minimize(fun, np.zeros(3), constraints=[*constraints, whole, idle])
    on_host = optimize.minimize(fun, np.zeros(3), method=lj.scipy_method, constraints=constraints)
    assert result.success and on_host.success
    np.testing.assert_allclose([result.x, on_host.x], [expected] * 2, atol=1e-5)
