"""`fit` on data of any shape, against `curve_fit`."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lbfgs_jax as lj
from lbfgs_jax._curves import data
from tests.support.curves import NOISE, START, T, by_curve_fit, columns, decay, simulate

VOLUME = simulate(2, 3, 2)
MASK = np.random.default_rng(1).random((2, 3, 2)) < 0.7


def assert_matches(fit, y, t=T, sigma=None):
    best, covariance = by_curve_fit(y, t, sigma)
    assert fit.success
    np.testing.assert_allclose(columns(fit.x), best, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
    assert fit.dof == np.sum(~np.isnan(y + t)) - 3
    residuals = (y - decay(fit.x, t)) / (1 if sigma is None else sigma)
    np.testing.assert_allclose(fit.chi_square, np.nansum(residuals**2), rtol=1e-9)


def test_a_masked_volume_with_gaps_gives_maps():
    y, (gapped, dead, *_) = VOLUME.copy(), map(tuple, np.argwhere(MASK))
    y[gapped][5:9], y[dead] = np.nan, np.nan
    fit = lj.fit(decay, T, y, START, where=MASK)
    assert fit.x["rate"].shape == fit.dof.shape == MASK.shape
    assert fit.covariance.shape == (*MASK.shape, 3, 3)
    assert fit.status[dead] == lj.Status.NONFINITE and fit.success.sum() == MASK.sum() - 1
    for place in np.argwhere(fit.success):
        assert_matches(fit.take(tuple(place)), y[tuple(place)])
    out = fit.take(~MASK)
    assert (out.status == lj.Status.EXCLUDED).all() and not out.nfev.any()
    assert np.isnan([*out.x.values(), *out.stderr.values(), out.chi_square]).all()


def test_one_curve_and_none():
    assert_matches(lj.fit(decay, list(T), VOLUME[0, 0, 0], START), VOLUME[0, 0, 0])
    for shared in (), "rate":
        nothing = lj.fit(decay, T, VOLUME, START, where=False, shared=shared)
        assert np.isnan(nothing.x["rate"]).all() and "0 of 12" in str(nothing)


@pytest.mark.parametrize("shape", [(), (30,), (3, 1), (3, 30)])
def test_sigma_broadcasts_and_makes_errors_absolute(shape):
    y, sigma = simulate(3), np.random.default_rng(2).uniform(0.02, 0.2, shape)
    fit = lj.fit(decay, T, y, START, sigma=sigma)
    assert_matches(fit.take(2), y[2], sigma=np.broadcast_to(sigma, y.shape)[2])


def test_each_curve_has_its_own_ragged_abscissae_and_guess():
    t = T * np.array([[1.0], [0.9], [1.1]])
    y = simulate(3)
    t[1, 20:], y[2, :2] = np.nan, np.nan
    sigma = np.where(np.isnan(y), np.nan, NOISE)
    by_jax = lambda t, y: {"floor": y.min(), "height": jnp.ptp(y), "rate": 4 / t[-1]}
    by_numpy = lambda t, y: {"floor": float(y[-1]), "height": np.asarray(y)[0], "rate": 1.0}
    for start in by_jax, by_numpy:
        fit = lj.fit(decay, t, y, start, sigma=sigma)
        for row in range(3):
            assert_matches(fit.take(row), y[row], t[row], NOISE)


def test_a_guess_picks_the_basin():
    t, centres = np.linspace(-50, 50, 201), np.array([-31.0, 2.0, 40.0])
    peak = lambda p, t: p[0] * jnp.exp(-((t - p[1]) ** 2))
    y = np.exp(-((t - centres[:, None]) ** 2))
    fit = lj.fit(peak, t, y, lambda t, y: [y.max() / 2, t[y.argmax()] + 0.3])
    np.testing.assert_allclose(fit.x[:, 1], centres, rtol=1e-9)


def test_options_broadcast_against_the_batch_and_follow_the_mask():
    highest = np.linspace(0.5, 0.6, 12).reshape(MASK.shape)
    is_fixed = np.array([True, False])
    fit = lj.fit(
        decay, T, VOLUME, START | {"rate": 0.4}, where=MASK,
        bounds={"rate": (0, highest)}, fixed={"floor": is_fixed},
    )  # fmt: skip
    free = MASK & ~is_fixed
    np.testing.assert_allclose(fit.x["rate"][free], highest[free])
    np.testing.assert_array_equal((fit.x["floor"] == 0.1)[MASK], (is_fixed & MASK)[MASK])
    assert (fit.dof[free] == 28).all()


def test_complex_data_count_twice():
    rng = np.random.default_rng(3)
    y = 2 * np.exp(-(0.5 - 3j) * T) + NOISE * (rng.normal(size=30) + 1j * rng.normal(size=30))
    y[4] = complex(1, np.nan)
    wave = lambda p, t: p[0] * jnp.exp(-(p[1] - 1j * p[2]) * t)
    fit = lj.fit(wave, T, y, [1.0, 1.0, 2.8])
    kept = np.arange(30) != 4
    plain = lj.least_squares(lambda p: wave(p, T[kept]) - y[kept], [1.0, 1.0, 2.8], covariance=True)
    assert fit.dof == 55
    np.testing.assert_allclose(fit.stderr, plain.stderr, rtol=1e-6)
    assert jnp.iscomplexobj(fit.predict(T)[1])


def test_a_constraint_takes_only_the_parameters():
    product = lj.NonlinearConstraint(lambda p: p["height"] * p["rate"], 1, 1)
    fit = lj.fit(decay, T, VOLUME[0, 0, 0], START, constraints=product)
    assert fit.success and fit.dof == 28
    np.testing.assert_allclose(fit.x["height"] * fit.x["rate"], 1)


def test_xarray_inputs_are_matched_by_name():
    coordinates = {"time": T, "row": [10, 20], "depth": list("ab")}
    y = xr.DataArray(VOLUME, dims=("row", "rate", "depth", "time"), coords=coordinates)
    where = xr.DataArray(MASK, dims=y.dims[:3], coords={"row": [10, 20]})
    sigma = xr.DataArray([0.1, 0.2], coords={"row": [20, 10]})
    fit = lj.fit(decay, y.time, y.transpose("time", ...), START, where=where.T, sigma=sigma)
    maps = fit.to_xarray()
    np.testing.assert_array_equal(maps["success"].transpose("row", "rate", "depth"), MASK)
    row, column, depth = np.argwhere(MASK)[0]
    best, covariance = by_curve_fit(VOLUME[row, column, depth], sigma=[0.2, 0.1][row])
    voxel = maps.sel(row=[10, 20][row], rate=column, depth="ab"[depth])
    np.testing.assert_allclose(voxel["rate_fit"], best[2], rtol=1e-6)
    np.testing.assert_allclose(voxel["height_stderr"], covariance[1, 1] ** 0.5, rtol=1e-4)
    assert fit.to_pandas().index.names == ["row", "rate", "depth"]
    with pytest.raises(ValueError, match="`sigma` and `y` differ in their labels along 'row'"):
        lj.fit(decay, y.time, y, START, sigma=sigma.assign_coords(row=[1, 2]))
    with pytest.raises(ValueError, match="`where` has the dimension 'slice'"):
        lj.fit(decay, y.time, y, START, where=where.rename(depth="slice"))


def test_a_frame_is_fitted_along_the_axis_of_its_abscissae():
    y, names = simulate(3), ["c", "a", "b"]
    wide = pd.DataFrame(y.T, index=pd.Index(T, name="time"), columns=names)
    plain = wide.reset_index()
    for t, frame in (wide.index, wide), (T, wide.T), (plain["time"], plain[names]):
        table = lj.fit(decay, t, frame, START).to_pandas()
        assert list(table.index) == names
        np.testing.assert_allclose(table.loc["a", "rate"], by_curve_fit(y[1])[0][2], rtol=1e-6)
    of_columns = lambda p, frame: decay(p, frame["time"])
    assert_matches(lj.fit(of_columns, plain, plain["a"], START), y[1])


def test_a_file_streams_through_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(data, "BLOCK_BYTES", 2**20)
    t, slopes = np.arange(2000.0), np.arange(3000).reshape(50, 60) % 7
    y = np.memmap(tmp_path / "y", ">u2", "w+", shape=(50, 60, 2000))
    y[:] = slopes[..., None] * t + 5
    line, mask = lambda p, t: p[0] * t + p[1], slopes != 3
    lj.fit(line, t, y[:2], [1.0, 1.0])
    tracemalloc.start()
    fit = lj.fit(line, t, y, [1.0, 1.0], where=mask)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(fit.x[..., 0], np.where(mask, slopes, np.nan), atol=1e-9)
    assert peak < 8 * y.size / 2


def test_under_jit_and_vmap_bad_values_fail_their_curve():
    sigma = np.full((2, 3, 2, 1), NOISE)
    sigma[tuple(np.argwhere(MASK)[0])] = -1
    solve = lambda y, sigma, mask: lj.fit(decay, T, y, START, sigma=sigma, where=mask)
    fit = jax.jit(jax.vmap(solve))(VOLUME, sigma, MASK)
    np.testing.assert_array_equal(fit.success, MASK & (sigma[..., 0] > 0))
    assert np.isnan(fit.x["rate"][~MASK]).all()
    place = tuple(np.argwhere(MASK)[1].tolist())
    assert_matches(fit.take(place), VOLUME[place], sigma=NOISE)
    assert fit.predict(T[:5])[1].shape == (2, 3, 2, 5) and "curves solved" in str(fit)


def test_the_derivative_by_the_data_passes_over_gaps_and_masks():
    y, mask = simulate(3), np.array([True, False, True])
    y[0, 3] = np.nan
    rates = lambda y: jnp.sum(lj.fit(decay, T, y, START, where=mask).x["rate"][mask])
    slopes, move = jax.grad(rates)(y), np.random.default_rng(4).normal(size=y.shape)
    assert slopes[0, 3] == 0 and not slopes[1].any()
    difference = (rates(y + 1e-5 * move) - rates(y - 1e-5 * move)) / 2e-5
    np.testing.assert_allclose(np.sum(slopes * move), difference, rtol=1e-4)


def test_new_data_and_a_new_mask_compile_nothing(compilations):
    lj.fit(decay, T, VOLUME, START, where=MASK)
    compilations.clear()
    lj.fit(lambda p, t: decay(p, t), T, simulate(2, 3, 2, seed=5), START, where=~MASK)
    assert not compilations


def test_the_reports():
    y = simulate(4)
    y[3] = np.nan
    fits = lj.fit(decay, T, y, START, where=[True, True, False, True])
    best, covariance = by_curve_fit(y[0])
    one, correlation = (
        str(fits.take(0)),
        covariance[0, 2] / np.prod(np.diag(covariance)[::2]) ** 0.5,
    )
    assert f"= {best[2]:.6g}" in one and f"± {covariance[2, 2] ** 0.5:.2g}" in one
    assert f"correlation of floor and rate: {correlation:+.3f}" in one
    assert "27 degrees of freedom" in one
    for part in "2 of 4 curves", "1 NONFINITE", "1 EXCLUDED", f"{fits.x['rate'][:2].mean():.4g}":
        assert part in str(fits)


def test_without_errors():
    fit = lj.fit(decay, T, VOLUME[0, 0], START, covariance=False, fixed={"floor": True})
    assert fit.stderr is None and (fit.dof == 28).all() and "rate" in str(fit)
    with pytest.raises(ValueError, match="covariance=False"):
        fit.intervals()


BAD = [
    ({"y": simulate(7).T}, ValueError, r"\(30,\).*`y` has shape \(30, 7\).*last axis"),
    ({"model": lambda p, t: decay(p, t[1:])}, ValueError, r"`model` .*\(29,\).*\(7, 30\)"),
    ({"model": lambda p, t: np.exp(p["rate"]) * t}, TypeError, "`model` must use `jax.numpy`"),
    ({"y": -simulate(7), "noise": "poisson"}, ValueError, "`y` must hold counts"),
    ({"sigma": np.arange(30.0)}, ValueError, "`sigma` must be positive.*0.0"),
    ({"sigma": np.ones(7)}, ValueError, r"`sigma` of shape \(7,\).*\(7, 30\)"),
    ({"sigma": 1.0, "noise": "poisson"}, ValueError, "`sigma` cannot go with"),
    ({"loss": "huber", "noise": "poisson"}, ValueError, "`loss` cannot go with"),
    ({"noise": "poison"}, ValueError, "`noise`.*'poisson'"),
    ({"shared": ["rates"]}, ValueError, "`shared` has 'rates'.*Did you mean 'rate'"),
    ({"shared": "rate", "history": 3}, ValueError, "`history` cannot go with `shared`"),
    ({"where": np.ones(6, bool)}, ValueError, r"`where` of shape \(6,\).*\(7,\)"),
    ({"where": np.ones(7)}, TypeError, "`where` must hold True or False"),
    ({"bounds": {"rate": (0, np.ones(5))}}, ValueError, r"`bounds`.*\(5,\).*\(7,\)"),
    ({"y": 1.0}, ValueError, "`y` must have points"),
    ({"bound": (0, 1)}, TypeError, "Unknown option `bound`"),
]


@pytest.mark.parametrize(("changes", "kind", "message"), BAD)
def test_bad_input(changes, kind, message):
    with pytest.raises(kind, match=message):
        lj.fit(**{"model": decay, "t": T, "y": simulate(7), "start": START} | changes)


@pytest.mark.parametrize("options", [{"noise": "poisson"}, {"shared": "rate"}])
def test_it_lowers_for_accelerators(options, as_on_an_accelerator):
    solve = lambda y, mask: lj.fit(decay, T, y, START, where=mask, **options).stderr
    shapes = jax.ShapeDtypeStruct((4, 8, 30), "float32"), jax.ShapeDtypeStruct((4, 8), bool)
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(solve), platforms=("cuda", "rocm", "tpu"))(*shapes)
    assert "callback" not in exported.mlir_module() and "f64" not in exported.mlir_module()
