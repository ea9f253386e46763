"""Whole jobs, from the start of a process to the answer, each beside the tool that its users have.

    python -m benchmarks.whole_jobs [JOB ...]

Each job runs at two sizes, and the line through their times gives the size from which we win.
"Cached" is a second process with JAX's persistent cache. All are in float64, as the peers are.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

AGREEMENT = 1e-3  # of a problem's largest entry


def with_jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def tensors(size, is_ours):
    """The mean diffusivity of real voxels, which dipy ships. They repeat to make up the size."""
    from dipy.data import get_fnames
    from nibabel import load

    image, *tables = get_fnames(name="small_64D")
    b, (gx, gy, gz) = np.loadtxt(tables[0]), np.nan_to_num(np.loadtxt(tables[1])).T
    voxels = np.resize(np.maximum(load(image).get_fdata(), 1), (size, b.size))
    if not is_ours:
        from dipy.core.gradients import gradient_table
        from dipy.reconst.dti import TensorModel

        table = gradient_table(b, bvecs=np.stack([gx, gy, gz], axis=1))
        return TensorModel(table, fit_method="NLLS").fit(voxels).md
    jnp = with_jax()[1]
    import lbfgs_jax as lj

    terms = [gx * gx, gy * gy, gz * gz, 2 * gx * gy, 2 * gx * gz, 2 * gy * gz]
    design = np.stack([*(-b * term for term in terms), np.ones_like(b)], axis=1)
    starts = np.log(voxels) @ np.linalg.pinv(design).T
    fits = lj.least_squares_batch(lambda p, voxel: jnp.exp(design @ p) - voxel, starts, voxels)
    return np.asarray(fits.x)[:, :3].mean(axis=1)


def curves(size, is_ours):
    """Decays, with their errors."""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 40)
    model = lambda xp: lambda t, height, rate, floor: height * xp.exp(-rate * t) + floor
    data = model(np)(t, *rng.uniform(0.5, 2, (3, size, 1))) + rng.normal(0, 0.02, (size, 40))
    if not is_ours:
        from scipy.optimize import curve_fit

        fits = [curve_fit(model(np), t, curve, np.ones(3)) for curve in data]
        return np.array([[*p, *np.sqrt(np.diag(covariance))] for p, covariance in fits])
    jnp = with_jax()[1]
    import lbfgs_jax as lj

    residuals = lambda p, curve: model(jnp)(t, *p) - curve
    fits = lj.least_squares_batch(residuals, np.ones(3), data, in_axes=(None, 0), covariance=True)
    return np.hstack([fits.x, fits.stderr])


def counts(size, is_ours):
    """Poisson regressions on one design, with their errors."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(100), rng.normal(size=(100, 4))])
    data = rng.poisson(np.exp(1 + rng.normal(0, 0.3, (size, 5)) @ design.T)).astype(float)
    if not is_ours:
        from statsmodels.genmod import families, generalized_linear_model

        fits = (generalized_linear_model.GLM(y, design, families.Poisson()).fit() for y in data)
        return np.array([[*fit.params, *fit.bse] for fit in fits])
    jnp = with_jax()[1]
    import lbfgs_jax as lj

    loss = lambda p, y: jnp.sum(jnp.exp(design @ p) - y * (design @ p))
    fits = lj.minimize_batch(loss, np.zeros(5), data, in_axes=(None, 0), covariance=True)
    return np.hstack([fits.x, fits.stderr])


def layer(size, is_ours):
    """The gradient through portfolios on a simplex, under `jit`."""
    (jax, jnp), rng = with_jax(), np.random.default_rng(0)
    factors, even = rng.normal(size=(12, 12)), np.full(12, 1 / 12)
    risk = factors @ factors.T / 12 + 0.1 * np.eye(12)
    utility = lambda w, gains: w @ risk @ w - gains @ w
    if is_ours:
        import lbfgs_jax as lj

        simplex = {"bounds": (0, 1), "constraints": lj.LinearConstraint(np.ones(12), 1, 1)}
        solve = lambda gains: lj.minimize(utility, even, gains, **simplex).x
    else:
        import jaxopt

        solver = jaxopt.ProjectedGradient(utility, jaxopt.projection.projection_simplex, tol=1e-8)
        solve = lambda gains: solver.run(even, 1.0, gains).params
    loss = lambda returns: jnp.sum(jax.vmap(solve)(returns) ** 2)
    return np.asarray(jax.jit(jax.grad(loss))(0.3 * rng.normal(size=(size, 12))))


JOBS = {
    "tensors": (tensors, "dipy", 20_000),
    "curves": (curves, "curve_fit", 20_000),
    "counts": (counts, "statsmodels", 5000),
    "layer": (layer, "JAXopt", 20_000),
}
SMALL = 1000


def run(name, size, is_ours, folder, is_cached=False):
    """The seconds of a fresh process, and its answer."""
    path, settings = os.path.join(folder, "answer.npy"), dict(os.environ)
    settings.pop("JAX_COMPILATION_CACHE_DIR", None)
    if is_cached:
        settings["JAX_COMPILATION_CACHE_DIR"] = os.path.join(folder, "cache")
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    code = f"from benchmarks.whole_jobs import *; np.save({path!r}, {name}({size}, {is_ours}))"
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env=settings, check=True)
    return time.perf_counter() - began, np.load(path).reshape(size, -1)


def break_even(sizes, ours, theirs):
    behind = np.subtract(ours, theirs)
    slope = (behind[1] - behind[0]) / (sizes[1] - sizes[0])
    if slope >= 0:
        return "never" if behind[0] > 0 else "at these sizes"
    return f"{max(float(f'{sizes[0] - behind[0] / slope:.2g}'), 1):.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    for name in parser.parse_args().jobs:
        _, peer, large = JOBS[name]
        sizes, times = (SMALL, large), {"cold": [], "cached": [], peer: []}
        with tempfile.TemporaryDirectory() as folder:
            for size in sizes:
                # The first of two processes finds its cache empty.
                settings = {"is_cached": True, "folder": os.path.join(folder, str(size))}
                os.mkdir(settings["folder"])
                (cold, ours), (cached, _) = (run(name, size, True, **settings) for _ in range(2))
                seconds, theirs = run(name, size, False, folder)
                for column, figure in zip(times.values(), (cold, cached, seconds)):
                    column.append(figure)
        errors = np.abs(ours - theirs).max(axis=1) / (np.abs(theirs).max(axis=1) + 1e-6)
        print(f"\n{name}: {np.mean(errors <= AGREEMENT):.1%} of the answers agree")
        print(f"{'':12}" + "".join(f"{size:>10}" for size in sizes) + "   we win from")
        for label, column in times.items():
            wins = "" if label == peer else break_even(sizes, column, times[peer])
            print(f"{label:12}" + "".join(f"{s:10.1f}" for s in column) + f"   {wins}", flush=True)


if __name__ == "__main__":
    main()
