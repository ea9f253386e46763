"""pandas, xarray and whatever else has `__array__`, as every kind of input."""

import decimal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lbfgs_jax as lj

pytestmark = pytest.mark.filterwarnings("error")

ROWS = np.array([[0.0, 2.0], [4.0, 6.0], [8.0, 10.0]])
MEANS, STARTS = [1, 5, 9], np.zeros(3)
TIMES, VALUES = np.arange(5.0), np.array([1.0, 2.5, 5.5, 7.0, 9.5])
LINE = np.polyfit(TIMES, VALUES, 1)
FRAME = pd.DataFrame({"t": TIMES, "y": VALUES, "site": list("abcde")})
MASKED = np.ma.array([1.0, 2.0, 3.0], mask=[False, True, False])


class OnlyArray:
    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self._values, dtype)


TABLES = {
    "frame": pd.DataFrame,
    "named frame": lambda rows: pd.DataFrame(rows).rename(columns=str, index=str),
    "nullable": lambda rows: pd.DataFrame(rows).astype("Float64"),
    "objects": lambda rows: rows.astype(object),
    "decimals": lambda rows: pd.DataFrame(rows).map(decimal.Decimal),
    "xarray": xr.DataArray,
    "protocol": OnlyArray,
}


def misfit(mean, y):
    return jnp.mean((mean - y) ** 2)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.parametrize("kind", TABLES)
def test_batched_and_shared(kind):
    table = TABLES[kind]
    close(lj.minimize_batch(misfit, STARTS, table(ROWS)).x, MEANS)
    close(lj.minimize_batch(misfit, 0.0, table(ROWS.T), in_axes=(None, -1)).x, MEANS)
    nested = lambda mean, data: misfit(mean, jnp.asarray(data["y"]))
    close(lj.minimize_batch(nested, STARTS, {"y": table(ROWS)}).x, MEANS)
    close(lj.minimize_batch(misfit, STARTS, table(ROWS), in_axes=(0, None)).x, 5)
    close(lj.minimize(misfit, 0.0, table(ROWS)).x, 5)


def test_missing_entry_fails_its_own_problem_alone():
    frame = pd.DataFrame({"a": [0, None, 8], "b": [2, 6, 10]}, dtype="Int64")
    with jax.enable_x64(False):
        result = lj.minimize_batch(misfit, 0.0, frame, in_axes=(None, 0))
        assert result.status[1] == lj.Status.NONFINITE and result.success[::2].all()
        np.testing.assert_allclose(result.x[::2], [1, 9], atol=1e-4)


@pytest.mark.parametrize(
    ("residuals", "args"),
    [
        (lambda p, f: p[0] * f["t"].values + p[1] - f.y.to_numpy(), (FRAME,)),
        (lambda p, f: p[0] * f["t"] + p[1] - f.y, (FRAME,)),
        (lambda p, f: p[0] * f.t + p[1] - f["y"], (FRAME.to_xarray(),)),
        (lambda p, f: p[0] * f["t"] + p[1] - f["y"], (FRAME.to_records(),)),
        (lambda p, t, y: p[0] * t + p[1] - y, (FRAME.t, FRAME.y.to_xarray())),
        (lambda p, t, y: p[0] * t.values + p[1] - y, (FRAME.t, FRAME.y)),
        (lambda p, t, y: p[0] * t + p[1] - y.values, (FRAME.t, FRAME.y)),
        (lambda p, X, y: X @ p - y, (FRAME[["t"]].assign(one=True), FRAME.y)),
    ],
)
def test_ways_to_use_a_shared_table(residuals, args):
    fun = lambda p, *args: jnp.sum(residuals(p, *args) ** 2)
    close(lj.minimize(fun, [0, 0], args).x, LINE)


def test_shared_table_keeps_its_own_methods():
    fun = lambda x, y: (x - y.std()) ** 2
    close(lj.minimize(fun, 0.0, pd.Series([*VALUES, None])).x, np.std(VALUES, ddof=1))


@pytest.mark.parametrize("table", [FRAME, FRAME.to_xarray()])
def test_batched_row_by_name(table):
    fun = lambda x, row: (x - row["t"] * row.y) ** 2
    close(lj.minimize_batch(fun, 0.0, table, in_axes=(None, 0)).x, TIMES * VALUES)


def test_shared_table_indexed_by_each_problem():
    picks = np.array([[0, 0, 1], [2, 4, 4]])
    fun = lambda mean, y, pick: misfit(mean, y[pick])
    result = lj.minimize_batch(fun, 0.0, (FRAME.y, picks), in_axes=(None, None, 0))
    close(result.x, VALUES[picks].mean(1))


def test_new_table_compiles_nothing(compilations):
    by_values = lambda mean, frame: misfit(mean, frame.to_numpy())
    for shift in (0.0, 3.0):
        compilations.clear()
        frame = pd.DataFrame(ROWS + shift)
        close(lj.minimize(misfit, 0.0, frame).x, 5 + shift)
        close(lj.minimize(by_values, 0.0, frame).x, 5 + shift)
        close(lj.minimize_batch(misfit, STARTS, frame).x, np.add(MEANS, shift))
    assert not compilations


def test_under_transformations():
    def means(scale):
        fun = lambda mean, y: misfit(mean, scale * y)
        return lj.minimize_batch(fun, STARTS, pd.DataFrame(ROWS)).x

    close(jax.jit(means)(2.0), np.multiply(MEANS, 2))
    close(jax.vmap(means)(np.array([1.0, 3.0])), np.outer([1, 3], MEANS))
    close(jax.jacrev(means)(2.0), MEANS)
    labelled = lambda y: lj.minimize(misfit, 0.0, xr.DataArray(y)).x
    close(jax.grad(labelled)(jnp.asarray(VALUES)), 1 / 5)


def test_in_a_loop_of_the_callers():
    solver = lj.Solver()
    state = solver.init(pd.Series([0.0]))
    state = solver.tell(state, xr.DataArray(np.mean(VALUES**2)), pd.Series([-2 * VALUES.mean()]))
    while not solver.done(state):
        state = solver.step(misfit, state, FRAME.y)
    close(solver.result(state).x, VALUES.mean())


def test_as_starts_and_limits():
    fun = lambda x: jnp.sum((x - 20) ** 2)
    nullable = TABLES["nullable"]
    bounds = lj.Bounds(upper=nullable(ROWS + 1))
    close(lj.minimize_batch(fun, nullable(ROWS), bounds=bounds).x, ROWS + 1)
    close(lj.multistart(fun, nullable(ROWS), max_iterations=0).x, ROWS[-1])
    close(lj.minimize(fun, STARTS, bounds=pd.DataFrame(ROWS)).x, ROWS[:, 1])
    budget = lj.LinearConstraint(nullable(np.ones((1, 2))), upper=pd.Series([4]))
    close(lj.minimize(fun, [0, 0], constraints=budget).x, 2)


def test_labelled_limits_follow_the_keys_of_x0():
    fun, x0 = lambda x: (x["b"] - 9) ** 2 + (x["a"] - 9) ** 2, {"b": 0.0, "a": 0.0}
    x = lj.minimize(fun, x0, bounds=lj.Bounds(upper=pd.Series({"b": 1.0, "a": 2.0}))).x
    close([x["b"], x["a"]], [1, 2])


def test_scalars_and_strings_stay_shared():
    fun = lambda mean, y, shift, names: misfit(mean, y + float(shift) + len(names))
    args = ROWS, xr.DataArray(1.0), np.array(["a", "b", "c"])
    close(lj.minimize_batch(fun, STARTS, args).x, np.add(MEANS, 4))


@pytest.mark.parametrize("numbers", [MEANS, [1.0, 5.0, 9.0], ROWS.tolist(), range(1, 10, 4)])
def test_list_as_long_as_the_batch_is_shared_with_a_warning(numbers):
    fun = lambda mean, data: misfit(mean, jnp.asarray(data["y"]))
    with pytest.warns(UserWarning, match=r"`args\[0\]\['y'\]`.*shared") as caught:
        close(lj.minimize_batch(fun, STARTS, {"y": numbers}).x, 5)
    assert [warning.filename for warning in caught] == [__file__]
    close(lj.minimize_batch(fun, STARTS, {"y": numbers}, in_axes=(0, None)).x, 5)
    close(lj.minimize_batch(fun, np.zeros(4), {"y": numbers}).x, 5)


def test_table_of_another_length_is_shared_if_its_rows_are_no_use():
    fun = lambda mean, frame: misfit(mean, frame["y"].values)
    with pytest.warns(UserWarning, match=r"`args\[0\]` is shared"):
        close(lj.minimize_batch(fun, STARTS, FRAME).x, VALUES.mean())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(args=FRAME.y), r"`x0` has 3, `args\[0\]` has 5"),
        (dict(args=FRAME), r"`x0` has 3, `args\[0\]` has 5"),
        (dict(args=FRAME[:3]), r"`args\[0\]` must hold numbers, got 'a'"),
        (dict(args=FRAME, in_axes=(0, None)), r"`args\[0\]` must hold numbers, got 'a'"),
        (dict(args=pd.date_range("2020", periods=3)), r"`args\[0\]` must hold numbers"),
        (dict(args=FRAME.y[:3], in_axes=(0, 1)), r"`args\[0\]` has shape \(3,\)"),
        (dict(args=FRAME.y[:3], fun=lambda x, y: x * y.values), r"`args\[0\]`.*None in `in_axes`"),
        (dict(args=MEANS, x0=0.0, in_axes=(None, 0)), r"`args\[0\]` needs `np.asarray`"),
        (dict(args={"y": MASKED}), r"`args\[0\]\['y'\]` is a masked array"),
        (dict(args=MASKED, in_axes=(0, None)), r"`args\[0\]` is a masked array"),
        (dict(x0={"a": MASKED}), r"`x0\['a'\]` is a masked array"),
        (dict(x0=list(MASKED)), r"`x0\[1\]` is a masked array"),
        (dict(x0=FRAME.site), "`x0` must hold numbers"),
        (dict(bounds=(MASKED, None)), "`bounds` is a masked array"),
        (dict(bounds=(pd.Series([0, None, 0], dtype="Int64"), 1)), "`bounds` has a NaN"),
        (dict(constraints=lj.LinearConstraint(MASKED)), "`constraints` is a masked array"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        lj.minimize_batch(**{"fun": misfit, "x0": STARTS, "args": ROWS, **changes})


def test_masked_gradient_or_value():
    solver = lj.Solver()
    with pytest.raises(ValueError, match="`grad` is a masked array"):
        solver.tell(solver.init(STARTS), 1.0, MASKED)
    with pytest.raises(ValueError, match="`value` is a masked array"):
        solver.tell(solver.init(STARTS), np.ma.masked, STARTS)


def test_objective_keeps_an_error_of_its_own():
    with pytest.raises(ZeroDivisionError):
        lj.minimize(lambda x, frame: 1 / 0, 0.0, FRAME)


def test_neither_library_is_imported():
    code = "import sys, lbfgs_jax; assert not {'pandas', 'xarray'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_named_dimensions_tell_a_shared_table_from_a_batched_one():
    Y = xr.DataArray([[0.0, 4.0], [4.0, 8.0]], dims=("pixel", "time"))
    w = xr.DataArray([3.0, 1.0], dims="time")
    fun = lambda mean, y, w: jnp.sum(w * (mean - y) ** 2)
    for args in [(Y, w), (Y.to_pandas(), w.to_pandas()), (Y, Y.T), xr.Dataset({"Y": Y, "w": w})]:
        with pytest.raises(ValueError, match=r"`args\[.\]` would be batched along.*'time'"):
            lj.minimize_batch(fun, np.zeros(2), args)
    close(lj.minimize_batch(fun, np.zeros(2), (Y, w), in_axes=(0, 0, None)).x, [1, 5])
    close(lj.minimize_batch(fun, np.zeros(2), (Y, w), in_axes=(0, 1, 0)).x, [2, 6])
    close(lj.minimize_batch(fun, np.zeros(2), (Y, w.rename(time="site"))).x, [2, 6])
