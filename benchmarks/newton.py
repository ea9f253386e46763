"""Newton's method beside SciPy's `trust-exact`, on the small CUTEst problems, in float64.

    python -m benchmarks.newton

Both have exact derivatives, and a run is judged as in `benchmarks.unconstrained`. It must also
reach the lower of the two values.
"""

import jax
import numpy as np
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import small_problems, timing
from benchmarks.unconstrained import BUDGET, GTOL


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    print(f"{'':16}" + f"{'value':>14}{'iterations':>11}{'evaluations':>12}" * 2)
    for name in small_problems.NAMES:
        problem = small_problems.load(name)
        fun, gradient = jax.jit(problem.objective), jax.jit(jax.grad(problem.objective))
        ours = lj.minimize(fun, problem.start, method="newton", gtol=GTOL, max_evaluations=BUDGET)
        peer = scipy.optimize.minimize(
            fun,
            problem.start,
            method="trust-exact",
            jac=lambda x, gradient=gradient: np.array(gradient(x)),
            hess=lambda x, hessian=jax.jit(jax.hessian(fun)): np.array(hessian(x)),  # noqa: B008
            options={"gtol": GTOL, "maxiter": BUDGET},
        )
        least = min(ours.fun, peer.fun)
        rows.append(
            [
                (np.abs(gradient(r.x)).max() <= GTOL and r.fun <= least + 1e-5, r.nit, r.nfev)
                for r in (ours, peer)
            ]
        )
        cells = (f"{float(r.fun):14.6g}{int(r.nit):11}{int(r.nfev):12}" for r in (ours, peer))
        print(f"{name:16}", *cells, sep="", flush=True)
    solved, *counts = np.array(rows, float).T
    both = solved.all(axis=0)
    for side, label in enumerate(("newton", "trust-exact")):
        iterations, evaluations = (timing.geometric_mean(count[side][both]) for count in counts)
        print(
            f"{label}: {solved[side].sum():.0f} of {len(rows)} solved; where both solve, "
            f"{iterations:.1f} iterations and {evaluations:.1f} evaluations by geometric mean"
        )


if __name__ == "__main__":
    main()
