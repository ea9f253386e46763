"""`root_batch` beside SciPy's `hybr` on square test systems, and beside Optimistix on batches.

    python -m benchmarks.roots [--only counts|speed]

A run has found a root if no residual exceeds 1e-7 in float64. SciPy gets the exact Jacobian.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import peers, square_systems, timing

SMALL = {"float64": 1e-7, "float32": 1e-4}


def count_roots():
    totals = np.zeros(3, int)
    for fun, x0 in square_systems.SYSTEMS:
        starts, values, slopes = (
            square_systems.list_starts(x0),
            jax.jit(fun),
            jax.jit(jax.jacfwd(fun)),
        )
        is_root = lambda x: bool(np.max(abs(values(x))) <= SMALL["float64"])  # noqa: B023
        ours = lj.root_batch(fun, starts)
        theirs = [is_root(scipy.optimize.root(values, start, jac=slopes).x) for start in starts]
        found = np.array(list(map(is_root, ours.x)))
        totals += np.sum([ours.success & found, ours.success & ~found, theirs], axis=1)
        statuses = " ".join(lj.Status(status).name for status in ours.status)
        print(
            f"{fun.__name__:22}{x0.size:3}  hybr {sum(theirs)}  {statuses} {ours.nfev}", flush=True
        )
    print("We solve {}, with {} false successes, and hybr solves {}.".format(*totals))


def kepler(batch, rng):
    equation = lambda x, orbit: x - orbit[0] * jnp.sin(x) - orbit[1]
    orbits = rng.uniform([0, 0], [0.8, 2 * np.pi], (batch, 2))
    return equation, orbits[:, 1:], orbits


def implicit_step(batch, rng):
    """Backward Euler on a chain of six cubic reactions."""
    equations = lambda x, old: x - old + 0.5 * (x**3 - jnp.roll(x, 1) ** 2)
    return equations, *[rng.uniform(0.5, 2, (batch, 6))] * 2


def compare_speed(make, batch, dtype):
    import optimistix

    fun, *arrays = make(batch, np.random.default_rng(0))
    x0, data = (jnp.asarray(array, dtype) for array in arrays)
    newton = optimistix.Newton(rtol=SMALL[dtype], atol=SMALL[dtype])
    peer = lambda x0, data: optimistix.root_find(fun, newton, x0, data, throw=False).value
    runs = {"root_batch": lambda: lj.root_batch(fun, x0, data).x}
    for name, drive in peers.DRIVERS.items():
        runs[f"Optimistix, {name}"] = functools.partial(drive(peer, (0, 0)), x0, data)
    times = timing.measure_all(runs, rounds=3)
    print(f"{make.__name__:24}{'ms':>8}{'over ours':>11}{'solved':>9}")
    for name, (seconds, _, x) in times.items():
        solved = np.mean(np.max(abs(jax.vmap(fun)(x, data)), axis=1) <= SMALL[dtype])
        ratio = seconds / times["root_batch"].seconds
        print(f"  {name:22}{1e3 * seconds:8.1f}{ratio:11.2f}{solved:9.1%}", flush=True)


def main(argv=None):
    parser = timing.parser(__doc__)
    parser.add_argument("--only", choices=["counts", "speed"])
    arguments = parser.parse_args(argv)
    timing.set_up(arguments)
    for make in () if arguments.only == "counts" else (kepler, implicit_step):
        compare_speed(make, int(16384 * arguments.scale), arguments.dtype)
    if arguments.only != "speed" and arguments.dtype == "float64":
        count_roots()


if __name__ == "__main__":
    main()
