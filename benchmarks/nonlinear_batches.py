"""Batches under nonlinear constraints, beside a loop of SLSQP with derivatives by hand in NumPy."""

import time

import jax.numpy as jnp
import numpy as np

import lbfgs_jax as lj
from benchmarks import timing
from benchmarks.nonlinear import TOLERANCE, kkt_error, run_slsqp
from examples import arm

ASSETS = 20


def arms(count):
    """Our solve, the start, bounds, upper limits, and each problem's evaluation in NumPy."""
    targets, below = arm.draw_targets(count), np.tri(arm.LINKS)

    def evaluate(angles, target):
        headings = np.cumsum(angles)
        cos, sin = arm.LENGTH * np.cos(headings), arm.LENGTH * np.sin(headings)
        places = np.cumsum([cos, sin], axis=1).T
        rates = np.stack([(below * -sin) @ below, (below * cos) @ below], axis=1)
        gaps = places[:, None] - arm.DISCS
        values = np.r_[places[-1] - target, np.sum(gaps**2, axis=-1).ravel() - arm.RADIUS**2]
        jacobian = np.vstack([rates[-1], (2 * gaps @ rates).reshape(-1, arm.LINKS)])
        return np.sum((angles - arm.REST) ** 2), 2 * (angles - arm.REST), values, jacobian

    box, upper = np.full(arm.LINKS, arm.LIMIT), np.r_[0, 0, np.full(2 * arm.LINKS, np.inf)]
    each = [lambda x, target=target: evaluate(x, target) for target in targets]
    return (arm.reach, targets), arm.REST, (-box, box), upper, each


def portfolios(count):
    """The most return from 20 assets, at no more variance than that of equal weights."""
    rng, start = np.random.default_rng(0), np.full(ASSETS, 1 / ASSETS)
    loadings = rng.normal(0.08, 0.08, (count, ASSETS, 3))
    risks = loadings @ loadings.mT + rng.uniform(0.01, 0.06, (count, ASSETS, 1)) * np.eye(ASSETS)
    means, caps = rng.normal(0.06, 0.03, (count, ASSETS)), risks @ start @ start

    def solve(means, risks, caps):
        variance = lambda w, mean, risk: jnp.sum(w * (risk @ w))
        rows = [
            lj.LinearConstraint(np.ones(ASSETS), 1, 1),
            lj.NonlinearConstraint(variance, None, caps),
        ]
        options = dict(in_axes=(None, 0, 0), bounds=(0, 0.25), constraints=rows)
        return lj.minimize_batch(lambda w, mean, risk: -mean @ w, start, (means, risks), **options)

    def evaluate(w, mean, risk, cap):
        pull = risk @ w
        return (
            -mean @ w,
            -mean,
            np.r_[w.sum() - 1, cap - w @ pull],
            np.array([1 + 0 * w, -2 * pull]),
        )

    each = [lambda w, data=data: evaluate(w, *data) for data in zip(means, risks, caps)]
    return (solve, means, risks, caps), start, (0 * start, 0 * start + 0.25), np.r_[0, np.inf], each


BATCHES = {"arms": arms, "portfolios": portfolios}


def compare(name, count):
    (solve, *data), start, bounds, upper, each = BATCHES[name](count)

    def count_solved(points):
        parts = (evaluate(x)[1:] for evaluate, x in zip(each, points))
        errors = [kkt_error(x, g, bounds, *curves, upper) for x, (g, *curves) in zip(points, parts)]
        return np.sum(np.array(errors) <= TOLERANCE)

    ours = timing.measure(lambda: solve(*data))
    print(
        f"{name}: {ours.seconds:.3f} s, {count_solved(np.array(ours.output.x, float))} of {count} "
        f"solved, {ours.output.nfev.mean():.1f} evaluations, {ours.compile_seconds:.0f} s compiling"
    )
    for ftol in (1e-14, 1e-6):
        begun = time.perf_counter()
        results = [run_slsqp(start, bounds, upper, evaluate, ftol, 100) for evaluate in each]
        seconds = time.perf_counter() - begun
        print(
            f"  SLSQP at ftol={ftol:g}: {seconds / ours.seconds:.0f} times as long, "
            f"{count_solved([result.x for result in results])} solved",
            flush=True,
        )


if __name__ == "__main__":
    arguments = timing.parser(__doc__).parse_args()
    timing.set_up(arguments)
    for name in BATCHES:
        compare(name, int(1024 * arguments.scale))
