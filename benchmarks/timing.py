"""Timing, and the options and tables that the speed benchmarks share."""

import argparse
import os
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks import watchdog

GTOL = {"float64": 1e-6, "float32": 1e-3}
TURN_SECONDS = 0.3  # a fast run repeats for this long, so that it is also timed warm


class Timing(NamedTuple):
    seconds: float  # the best warm run
    compile_seconds: float  # the first run, less the best
    output: Any


def measure_all(runs, rounds=6, budget=3.0):
    """Time each of `runs`, a dict of functions, to `block_until_ready`.

    They take turns, so that a busy spell of the machine falls on all alike. One that has spent
    `budget` seconds sits out the later rounds. One that hangs is left out.
    """
    keys = watchdog.admit(runs)

    def once(name):
        with watchdog.watching(keys[name]):
            start = time.perf_counter()
            output = jax.block_until_ready(runs[name]())
            return time.perf_counter() - start, output

    firsts = {name: once(name) for name in keys}
    times = {name: [] for name in keys}
    for _ in range(rounds):
        for name in keys:
            end_of_turn = min(sum(times[name]) + TURN_SECONDS, budget)
            while sum(times[name]) < end_of_turn:
                times[name].append(once(name)[0])
    return {
        name: Timing(min(times[name]), max(first - min(times[name]), 0.0), output)
        for name, (first, output) in firsts.items()
    }


def measure(run, rounds=3, budget=3.0):
    return measure_all({"ours": run}, rounds, budget)["ours"]


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--backend", default="cpu", choices=["cpu", "gpu", "tpu"])
    options.add_argument("--dtype", default="float64", choices=["float32", "float64"])
    options.add_argument("--one-core", action="store_true", help="hold everyone to one core")
    options.add_argument("--scale", type=float, default=1.0, help="multiply the problem counts")
    return options


def set_up(arguments):
    """Apply the shared options. Call it before any array exists."""
    if arguments.one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", arguments.dtype == "float64")
    jax.config.update("jax_default_matmul_precision", "highest")  # the peers need it as we do
    device = jax.devices(arguments.backend)[0]
    jax.config.update("jax_default_device", device)
    cores = "one core" if arguments.one_core else f"{os.cpu_count()} cores"
    print(f"JAX {jax.__version__}, {device.device_kind}, {cores}, {arguments.dtype}", flush=True)
