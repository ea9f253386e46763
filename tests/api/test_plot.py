"""What `lbfgs_jax.plot` draws, read back from the axes."""

import importlib
import io
import subprocess
import sys

import jax
import numpy as np
import pytest

import lbfgs_jax as lj
from lbfgs_jax._result import History
from tests.support.objectives import rosenbrock

pytest.importorskip("matplotlib").use("agg")
pyplot = importlib.import_module("matplotlib.pyplot")
plot = importlib.import_module("lbfgs_jax.plot")

pytestmark = pytest.mark.filterwarnings("error")
NAN, INF = np.nan, np.inf


@pytest.fixture(autouse=True)
def render_and_close():
    pyplot.close("all")  # the manual's code leaves figures open
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), format="raw", dpi=20)
    pyplot.close("all")


@pytest.fixture(scope="module")
def batch():
    starts = np.array([[-1.2, 1], [0, 0], [NAN, 0]])
    return jax.device_get(lj.minimize_batch(rosenbrock, starts, history=100))


def history(values):
    return History(*[np.array(values, float)] * 3)


@pytest.mark.parametrize("quantity", History._fields)
def test_one_run_is_its_history_up_to_the_last_iteration(batch, quantity):
    run = jax.tree.map(lambda leaf: leaf[0], batch)
    ax = plot.convergence(run, quantity, label="run", color="red")
    (line,) = ax.lines
    np.testing.assert_array_equal(line.get_xdata(), np.arange(1, run.nit + 1))
    np.testing.assert_array_equal(line.get_ydata(), getattr(run.history, quantity)[: run.nit])
    assert (ax.get_yscale(), line.get_color()) == ("log", "red")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["run"]


def test_a_batch_has_a_curve_for_each_run_that_moved(batch):
    curves = plot.convergence(batch).collections[0].get_segments()
    assert [len(curve) for curve in curves] == sorted(batch.nit[:2])


def test_the_median_keeps_the_last_value_of_a_finished_run():
    runs = [[[4, NAN, NAN, NAN], [8, 2, NAN, NAN]], [[90, 7, 5, NAN], [NAN, NAN, NAN, NAN]]]
    ax = plot.convergence(history(runs))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [8, 4, 4])
    assert ax.get_ylim()[0] <= 2 and ax.get_ylim()[1] >= 90


def test_a_large_batch_is_thinned_but_keeps_its_longest_run():
    runs = np.tile([1, 0.1, NAN], (5000, 1))
    runs[1234, 2] = 0.01
    curves = plot.convergence(history(runs)).collections[0].get_segments()
    assert len(curves) == 100 and len(curves[-1]) == 3


@pytest.mark.parametrize(
    ("values", "scale", "points"),
    [
        ([3, 0, NAN], "log", 2),
        ([3, -1, -2], "linear", 3),
        ([0, NAN], "linear", 1),
        ([NAN, NAN], "linear", 0),
        (np.zeros((0, 5)), "linear", 0),
    ],
)
def test_zeros_negative_values_and_runs_without_iterations(values, scale, points):
    ax = plot.convergence(history(values), "value")
    assert (ax.get_yscale(), len(ax.lines[0].get_xdata())) == (scale, points)


def test_a_later_curve_does_not_hide_a_negative_one():
    ax = plot.convergence(history([1, -1]), "value")
    assert plot.convergence(history([2, 1]), "value") is ax
    assert ax.get_yscale() == "linear"


def test_given_axes_are_drawn_on():
    _, (left, middle, current) = pyplot.subplots(1, 3)
    assert plot.convergence(history([2, 1]), ax=left) is left
    assert plot.profiles({"a": [1]}, ax=middle) is middle
    assert (len(left.lines), len(middle.lines), len(current.lines)) == (1, 1, 0)


def test_profiles_count_ties_and_failures():
    ax = plot.profiles({"a": [10, 30, 5, INF, NAN], "b": [10, 10, 10, 7, INF], "c": [INF] * 5})
    a, b, c = (dict(line.get_xydata()) for line in ax.lines)
    end = ax.get_xlim()[1]
    assert a == {1: 0.4, 3: 0.6, end: 0.6}
    assert b == {1: 0.6, 2: 0.8, end: 0.8}
    assert c == {1: 0, end: 0}
    assert [line.get_label() for line in ax.lines] == ["a", "b", "c"]
    assert ax.lines[0].get_drawstyle() == "steps-post"


def test_a_result_costs_its_evaluations_where_it_succeeded(batch):
    ours, other = plot.profiles({"ours": batch, "other": np.maximum(batch.nfev, 1) / 2}).lines
    np.testing.assert_allclose(ours.get_xydata()[:2], [[1, 0], [2, 2 / 3]])
    assert other.get_ydata()[0] == 1


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: plot.convergence(None), ValueError, "`history=k`"),
        (lambda: plot.convergence([1.0, 0.1]), TypeError, "`result`"),
        (lambda: plot.convergence(history([1]), "values"), ValueError, "mean 'value'"),
        (lambda: plot.profiles([[1, 2]]), TypeError, "`costs`"),
        (lambda: plot.profiles({}), ValueError, "`costs`"),
        (lambda: plot.profiles({"a": []}), ValueError, "`costs`"),
        (lambda: plot.profiles({"a": [1], "b": [1, 2]}), ValueError, "same problems"),
        (lambda: plot.profiles({"a": [1, 0]}), ValueError, "positive"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(call, error, match):
    with pytest.raises(error, match=match):
        call()
    assert not pyplot.get_fignums()


def test_only_the_plot_module_needs_matplotlib():
    program = "import sys; sys.modules['matplotlib'] = None; import lbfgs_jax; print('imported')"
    run = subprocess.run(
        [sys.executable, "-c", f"{program}; import lbfgs_jax.plot"], capture_output=True, text=True
    )
    assert run.stdout == "imported\n"
    assert "lbfgs-jax[plot]" in run.stderr.splitlines()[-1]


def test_a_fit_above_its_residuals():
    t, y, line = np.arange(4.0), np.array([1, 3.1, np.nan, 7]), lambda p, t: p[0] * t + p[1]
    result = lj.least_squares(lambda p: line(p, t) - y, np.zeros(2), nan_policy="omit")
    above, below = plot.fit(result, line, t, y, sigma=0.1)
    expected = np.polyfit(t[[0, 1, 3]], y[[0, 1, 3]], 1)
    curve = above.lines[-1]
    np.testing.assert_allclose(curve.get_ydata(), np.polyval(expected, curve.get_xdata()))
    np.testing.assert_allclose(below.lines[-1].get_ydata(), (y - np.polyval(expected, t)) / 0.1)
    with pytest.raises(ValueError, match="`t` and `y`"):
        plot.fit(result, line, t, y[:2])


def fit_lines(**options):
    t, slopes = np.arange(5.0), np.arange(1.0, 19).reshape(2, 3, 3)
    y = slopes[..., None] * t + [0.1, -0.1, 0, 0.1, -0.1]
    y[1, 2, 1] = NAN
    return lj.fit(lambda p, t: p["slope"] * t, t, y, {"slope": 1.0}, **options), t, y


def test_a_fit_draws_its_own_band():
    fits, t, y = fit_lines(sigma=0.1)
    above, below = plot.fit(fits.take((0, 1, 2)))
    slope = y[0, 1, 2] @ t / (t @ t)
    across, up = above.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(abs(up - slope * across), 0.196 * across / (t @ t) ** 0.5, atol=1e-9)
    np.testing.assert_allclose(below.lines[-1].get_ydata(), (y[0, 1, 2] - slope * t) / 0.1)


def test_a_model_that_is_not_pointwise_is_drawn_at_the_data():
    t = np.arange(5.0)
    above, _ = plot.fit(lj.fit(lambda p, t: p * t.cumsum(), t, 2 * t.cumsum(), 1.0, sigma=0.1))
    np.testing.assert_allclose(above.lines[-1].get_xydata().T, [t, 2 * t.cumsum()])


def test_maps_of_the_middle_slice():
    mask = np.arange(6).reshape(2, 3, 1) > 0
    fits, t, y = fit_lines(sigma=0.1, where=mask)
    (values,), (errors,) = plot.maps(fits)
    slopes, failures = (image.get_array().filled(NAN) for image in values.images)
    np.testing.assert_allclose(slopes, np.where(mask[..., 0], y[:, :, 1] @ t / (t @ t), NAN))
    assert np.argwhere(failures == 1).tolist() == [[1, 2]]
    np.testing.assert_allclose(errors.images[0].get_array()[0, 1], 0.1 / (t @ t) ** 0.5)
    with pytest.raises(ValueError, match="`names` 'slop'. Did you mean 'slope'"):
        plot.maps(fits, ["slop"])
    with pytest.raises(ValueError, match=r"two or three batch axes, got \(3,\)"):
        plot.maps(fits.take((0, 0)))
