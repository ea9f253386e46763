"""What each example must find. A check gets the example's names, and what it printed."""

import re

import numpy as np
import scipy.optimize
from sklearn.linear_model import Lasso


def figures(pattern, output):
    """The numbers that stand where `pattern` has a `#`."""
    found = re.findall(re.escape(pattern).replace(r"\#", r"(-?\d[\d.e+-]*\d|\d)"), output)
    assert found, pattern
    return np.array(found, float).squeeze()


def by_slsqp(fun, x0, **limits):
    options = {"ftol": 1e-12, "maxiter": 500}
    return scipy.optimize.minimize(fun, x0, method="SLSQP", options=options, **limits)


def arm(names, output):
    assert figures("# of 16", output) >= 15
    targets = names["draw_targets"](16)
    angles = np.float64(names["reach"](targets).x)

    def joints(angles):
        return np.cumsum(names["LENGTH"] * np.exp(1j * np.cumsum(angles)))

    for pose, target in zip(angles[:3], targets @ [1, 1j]):
        miss = lambda a: np.array([joints(a)[-1] - target]).view(float)  # noqa: B023
        gaps = lambda a: (
            abs(joints(a)[:, None] - names["DISCS"] @ [1, 1j]).ravel() - names["RADIUS"]
        )
        limits = [{"type": "eq", "fun": miss}, {"type": "ineq", "fun": gaps}]
        effort = lambda a: np.sum((a - names["REST"]) ** 2)
        best = by_slsqp(effort, pose, bounds=[(-1.5, 1.5)] * 7, constraints=limits)
        np.testing.assert_allclose(pose, best.x, atol=1e-3)


def batched_ask_tell(names, output):
    assert "8 of 8" in output and figures("rate #, capacity #", output).max() < 0.01


def bootstrap(names, output):
    assert "128 of 128" in output and figures("their coefficients: #", output) < 1e-3


def bounded_peaks(names, output):
    errors = figures("median error #,", output)
    assert "32 of 32" in output and errors.size == 4 and errors.max() < 0.05


def burgers(names, output):
    losses = names["losses"]
    assert losses[9] < losses[0] / 1.2 and np.all(np.diff(np.reshape(losses, (2, 10))) <= 0)


def decays(names, output):
    fits = names["fits"]
    misses = (fits.x["lifetime"] - names["lifetimes"]) / fits.stderr["lifetime"]
    assert fits.success.all() and abs(misses.mean()) < 0.1 and 0.93 < misses.std() < 1.1


def diffusion_tensors(names, output):
    assert figures("a share of at most #.", output) < 5e-3


def flax_training(names, output):
    adam, theirs, ours = figures("loss #,", output)
    assert ours < adam / 2 and ours < 1.2 * theirs


def global_kinetics(names, output):
    rates, errors = np.array(re.findall(r"rates\[\d\]\s+(\S+) +± (\S+)", output), float).T
    assert np.all(abs(rates - names["RATES"]) < 3 * errors) and np.all(errors < rates / 10)


def lifetime_maps(names, output):
    assert 60 < figures("#% of the lifetimes", output) < 77


def portfolios(names, output):
    returns, aversions = names["draw_markets"](16)
    chosen, rows = names["choose"](returns, aversions), names["SECTOR_ROWS"]
    limits = [scipy.optimize.LinearConstraint(*a) for a in ((np.ones(20), 1, 1), (rows, 0, 0.35))]
    for weights, market, aversion in zip(chosen.x[:3], returns, aversions):
        loss = lambda w: np.log(np.mean(np.exp(-aversion * market @ w))) / aversion  # noqa: B023
        best = by_slsqp(loss, np.full(20, 0.05), bounds=[(0, 0.15)] * 20, constraints=limits)
        np.testing.assert_allclose(weights, best.x, atol=1e-3)
    assert "16 of 16" in output


def sparse_regression(names, output):
    rows, y = names["rows"], names["y"]
    fit = lambda penalty, kept: Lasso(penalty, fit_intercept=False, tol=1e-9).fit(
        rows[kept], y[kept]
    )

    def validation_loss(penalty):
        errors = [fit(penalty, ~out).predict(rows[out]) - y[out] for out in names["in_fold"] > 0]
        return np.mean([np.mean(error**2) / 2 for error in errors])

    least = min(map(validation_loss, np.geomspace(0.005, 0.3, 25)))
    assert abs(figures("validation loss #", output) - least) < 3e-4
    for penalty, slopes in zip(names["penalties"], names["path"].x):
        np.testing.assert_allclose(slopes, fit(float(penalty), slice(None)).coef_, atol=1e-4)


def tune_penalties(names, output):
    start, tuned = figures("held-out loss #", output)
    assert tuned < start / 2
