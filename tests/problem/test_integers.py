"""Without 64-bit mode, large integers give the right answer or an error that names them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lbfgs_jax as lj

STAMPS = 1_700_000_000_000 + 1000 * np.arange(5)
FRAME = pd.DataFrame({"t": STAMPS, "y": np.arange(5.0), "day": pd.to_datetime(STAMPS * 10**6)})


@pytest.fixture(autouse=True)
def in_32_bits():
    with jax.enable_x64(False):
        yield


def misfit(m, t):
    return jnp.mean((m - t) ** 2)


def closing_over(times):
    return lambda m: misfit(m, times)


class Model:
    def __init__(self):
        self.times = STAMPS[::-1].copy()

    def loss(self, m):
        return misfit(m, self.times[1:])


@pytest.mark.parametrize(
    ("fun", "args", "name"),
    [
        (misfit, (STAMPS,), r"args\[0\]"),
        (misfit, (-STAMPS[0],), r"args\[0\]"),
        (jax.jit(misfit), (STAMPS.astype("uint64"),), r"args\[0\]"),
        (lambda m, d: misfit(m, d["t"][1:]), ({"t": STAMPS},), r"args\[0\]\['t'\]"),
        (lambda m, t: misfit(m, t - t[0]), (STAMPS * 10**6,), r"args\[0\]"),
        (misfit, (FRAME.t,), r"args\[0\]"),
        (misfit, (xr.DataArray(STAMPS),), r"args\[0\]"),
        (lambda m, f: misfit(m, f["t"]), (FRAME,), r"args\[0\]\['t'\]"),
        (lambda m, f: misfit(m, f["t"].to_numpy()), (FRAME,), r"args\[0\]"),
        (lambda m, f: misfit(m, f.day.to_numpy().astype("int64")), (FRAME,), r"args\[0\]"),
        (lambda m: misfit(m, STAMPS), (), "STAMPS"),
        (lambda m: misfit(m, STAMPS[0]), (), "STAMPS"),
        (closing_over(STAMPS + 1), (), "times"),
        (jax.jit(closing_over(STAMPS + 2)), (), "times"),
        (functools.partial(misfit, t=STAMPS + 3), (), "fun"),
        (Model().loss, (), "fun"),
    ],
)
def test_wrapped_data_are_refused(fun, args, name):
    with pytest.raises(ValueError, match=f"`{name}` holds integers.*jax_enable_x64"):
        lj.minimize(fun, 0.0, args)


def test_every_way_in():
    rows, fun = np.stack([STAMPS, STAMPS]), lambda x: x["a"] ** 2
    limit = {"type": "ineq", "fun": misfit, "args": (STAMPS,)}
    for name, call in [
        (r"args\[0\]", lambda: lj.minimize_batch(misfit, np.zeros(2), rows)),
        (r"args\[0\]", lambda: lj.minimize_batch(misfit, np.zeros(2), pd.DataFrame(rows))),
        (r"args\[0\]", lambda: lj.least_squares(lambda m, t: m - t, 0.0, STAMPS)),
        ("STAMPS", lambda: lj.least_squares(lambda m: m - STAMPS, 0.0)),
        (r"args\[0\]", lambda: lj.Solver().step(misfit, lj.Solver().init(0.0), STAMPS)),
        (r"x0\['t'\]", lambda: lj.minimize(fun, {"a": 1.0, "t": STAMPS}, fixed={"t": True})),
        (r"x0\['t'\]", lambda: lj.minimize(fun, {"a": 1.0, "t": 2**40}, fixed={"t": True})),
        (".*", lambda: lj.minimize(jnp.square, 0.0, constraints=limit)),
    ]:
        with pytest.raises(ValueError, match=f"`{name}` holds integers"):
            call()
    with pytest.raises(TypeError, match=r"`args\[0\]`.*timedelta64\(1, 's'\)"):
        lj.minimize(misfit, 0.0, FRAME.day.to_numpy())


def test_uses_that_need_no_high_bits():
    def fun(x, t, origin, frame, seed):
        noise = 0 * jax.random.normal(jax.random.fold_in(jax.random.key(seed + 1), seed))
        spans = [t - t[0], t - t.min(), t - origin, t - STAMPS[0], STAMPS - STAMPS[0]]
        spans += [1000 * frame["y"], jnp.asarray(STAMPS // 1000) - 1_700_000_000]
        return sum(map(misfit, x, spans)) + noise

    result = lj.minimize(fun, np.zeros(7), (STAMPS, STAMPS[0], FRAME, STAMPS[1]))
    np.testing.assert_allclose(result.x, [2000] * 6 + [2], rtol=1e-4)


def test_starts_and_limits_become_floats():
    def solve(least):
        bounds = lj.Bounds([least, STAMPS[0]], 3 * STAMPS[:2])
        return lj.minimize(lambda x: jnp.sum(x), 2 * STAMPS[:2], bounds=bounds, max_iterations=99).x

    np.testing.assert_allclose(jax.jit(solve)(1e12), [1e12, STAMPS[0]], rtol=1e-6)


def test_64_bit_mode_is_the_cure():
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            lj.minimize(misfit, 1e12, STAMPS.copy()).x, STAMPS[2], rtol=1e-12
        )


def test_the_caches_of_a_jitted_function_hide_nothing(monkeypatch):
    monkeypatch.setattr("lbfgs_jax._problem.integers._MOST_SEARCHED", 8)
    with pytest.raises(ValueError, match="`times` holds integers"):
        lj.minimize(jax.jit(closing_over(STAMPS + 4)), 0.0)
