"""Tests and timings on one device, as one table that names the hardware. `make gpu` runs it.

    python -m benchmarks.device [--backend gpu] [--output output/device.md]

We run at default options, as a plain call and under `jit`.
The peers run under `vmap`, which is how a batch fills an accelerator.
"""

import functools
import os
import pathlib
import subprocess
import sys

import jax

import lbfgs_jax as lj
from benchmarks import batches, fits, peers, timing, workloads

ROOT = pathlib.Path(__file__).parent.parent
FITS = {make.__name__: (make, batch) for make, batch in fits.BATCHES.items()}
HEADS = "Job", "Problems × variables", "Solver", "Warm, ms", "Compiling, s", "Solved", "Over ours"


def run_tests(backend, selection):
    """Whether they pass, and pytest's summary."""
    options = ["-q", "--as-users", "-k", selection]
    command = [sys.executable, "-m", "pytest", *options, "tests/test_device.py"]
    settings = os.environ | {"JAX_PLATFORMS": "cpu"} if backend == "cpu" else None
    done = subprocess.run(command, cwd=ROOT, env=settings, stdout=subprocess.PIPE, text=True)
    print(done.stdout, flush=True)
    return done.returncode == 0, done.stdout.splitlines()[-1]


def batch_contest(name, scale, dtype):
    """The starts, each solver's timing, and the judge of their answers."""
    work, gtol = workloads.build(name, scale, dtype), timing.GTOL[dtype]
    ours = lambda x0, args: lj.minimize_batch(work.fun, x0, args, in_axes=work.in_axes).x
    forms = {"minimize_batch": ours, "under jit": jax.jit(ours)}
    runs = {label: functools.partial(form, work.x0, work.args) for label, form in forms.items()}
    for label, make in (("optax", peers.optax_lbfgs), ("Optimistix", peers.optimistix_lbfgs)):
        solve = peers.by_vmap(make(work.fun, gtol), work.in_axes)
        runs[label] = functools.partial(solve, work.x0, *work.args)
    return (
        work.x0,
        timing.measure_all(runs, rounds=3),
        functools.partial(batches.share_solved, work, gtol=gtol),
    )


def fit_contest(name, scale, dtype):
    make, batch = FITS[name]
    curves = make(int(batch * scale), dtype)
    ours = lambda *inputs: lj.least_squares_batch(curves.residuals, *inputs).x
    first = timing.measure(lambda: ours(*curves[1:]))  # before finding the solutions compiles it
    _, solved, tolerance = fits.calibrate(curves, peers.by_vmap)
    solve = peers.by_vmap(fits.by_optimistix(curves, tolerance), (0, 0))
    forms = {"least_squares_batch": ours, "under jit": jax.jit(ours), "Optimistix": solve}
    runs = {label: functools.partial(form, *curves[1:]) for label, form in forms.items()}
    times = timing.measure_all(runs, rounds=3)
    both = times["least_squares_batch"]._replace(compile_seconds=first.compile_seconds)
    return curves.x0, times | {"least_squares_batch": both}, solved


def tabulate(name, starts, times, solved):
    ours, size = next(iter(times.values())).seconds, "{} × {}".format(*starts.shape)
    for label, (seconds, compiling, x) in times.items():
        figures = f"{1e3 * seconds:.1f}", f"{compiling:.1f}", f"{solved(x):.1%}"
        yield name, size, label, *figures, f"{seconds / ours:.1f}"


def main(argv=None):
    parser = timing.parser(__doc__)
    parser.set_defaults(backend="gpu", dtype="float32")
    parser.add_argument("--batches", nargs="*", choices=workloads.ALL, default=workloads.STANDARD)
    parser.add_argument("--fits", nargs="*", choices=FITS, default=FITS)
    parser.add_argument("--tests", default="", help="an expression that selects some, as pytest's")
    parser.add_argument("--output", type=pathlib.Path, default=ROOT / "output" / "device.md")
    arguments = parser.parse_args(argv)
    # The tests are another process, and need their share of the device's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        device = jax.devices(arguments.backend)[0]
    except RuntimeError as error:
        sys.exit(f"JAX finds no {arguments.backend.upper()} here: {error}")
    passes, summary = run_tests(arguments.backend, arguments.tests)

    timing.set_up(arguments)
    rows = [HEADS, ["---"] * len(HEADS)]
    for contest, names in ((batch_contest, arguments.batches), (fit_contest, arguments.fits)):
        for name in names:
            print(f"Timing {name}", flush=True)
            rows += tabulate(name, *contest(name, arguments.scale, arguments.dtype))
    title = f"{device.device_kind}, JAX {jax.__version__}, {arguments.dtype}. Tests: {summary}"
    table = "\n".join([title, "", *(f"| {' | '.join(row)} |" for row in rows), ""])
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text(table, encoding="utf-8")
    print(f"\n{table}\nWritten to {arguments.output}")
    sys.exit(not passes)


if __name__ == "__main__":
    main()
