"""XLA's GPU compiler without a device, and the launches in the program that it makes."""

import collections
import re
import time
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

from benchmarks.gpu.flow import Replay

# NVIDIA's figures for an H100 SXM.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
    **dict.fromkeys(["thread_dim_limit_x", "thread_dim_limit_y"], 1024),
    "thread_dim_limit_z": 64,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    **dict.fromkeys(["driver_version", "runtime_version"], '"13.0.0"'),
    "compile_time_toolkit_version": '"13.0.0"',
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in _DEVICE.items())} }} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info { major: 9 minor: 10 } runtime_version { major: 13 }"
)
_NO_KERNEL = re.compile(
    r"parameter|constant|bitcast|(get-)?tuple(-element)?|opt-barrier|after-all|add-dependency"
    r"|.*-done"
)


class Counts(NamedTuple):
    launches: int
    waits: int
    branches: int  # conditionals. One that holds a loop is also a wait, and on ROCm every one is.
    flops: float  # XLA's estimate, with each loop's body and each branch counted once
    temporary_bytes: int
    compile_seconds: float
    outputs: object


def compile_for_gpu(function, leaves, options=None):
    jax.devices()  # this loads the plugin, which registers its compiler
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_TARGET, topology="1x1x1"
    )
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding) for a in leaves]
    lowered, began = jax.jit(function).lower(*shapes), time.perf_counter()
    executable = lowered.compile({"xla_gpu_autotune_level": 0, **(options or {})})
    return executable, time.perf_counter() - began


def count(function, *args):
    """What a GPU would do to run `jit(function)(*args)`. A library call is one launch."""
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):  # it sets the rescue's lanes
        replay = Replay(function, *args)
    trips = replay.count()
    executable, seconds = compile_for_gpu(replay, replay.leaves)
    launches, totals = tally(executable.as_text(), trips.counts)
    flops = jax.jit(replay).lower(*replay.leaves).cost_analysis()["flops"]
    memory = executable.memory_analysis()
    figures = launches.total(), totals["waits"], totals["branches"], flops
    return Counts(*figures, memory.temp_size_in_bytes, seconds, trips.outputs)


def read_computations(text):
    """The instructions of each computation in a module's text. The entry has the name None."""
    computations, lines = {}, []
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            lines = computations[None if header[1] else header[2]] = []
        elif operation := re.match(r"\s+(?:ROOT )?%\S+ = .*?[)}\]] ([a-z-]+)\(", line):
            lines.append((operation[1], line))
    return computations


def tally(text, trips):
    """Launches by place, and the waits and branches, given how often each site was taken."""
    computations = read_computations(text)
    launches, totals = collections.Counter(), collections.Counter()

    def holds_loop(name):
        callees = lambda line: re.findall(r"%([\w.-]+)", line.partition("), ")[2])
        return any(
            operation == "while"
            or (operation in ("call", "conditional") and any(map(holds_loop, callees(line))))
            for operation, line in computations.get(name, ())
        )

    def visit(name, times, place):
        for operation, line in computations[name]:
            called = lambda key: re.search(rf"\b{key}=%([\w.-]+)", line)[1]  # noqa: B023
            site = re.search(r'op_name="[^"]*site(\d+)/(?:while|cond)"', line)
            site = site and int(site[1])
            if operation == "while":
                length = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                passes = times * int(length[1]) if length else int(trips[site, 0])
                visit(called("body"), passes, (site, 0))
                if not length:
                    totals["waits"] += passes + times
                    visit(called("condition"), passes + times, (site, 0))
            elif operation == "conditional":
                totals["branches"] += times
                sides = re.search(r"branch_computations=\{%(.*?)\}", line)[1].split(", %")
                totals["waits"] += times * any(map(holds_loop, sides))
                for number, side in enumerate(sides):
                    visit(side, int(trips[site, number]), (site, number))
            elif operation == "call":
                visit(called("to_apply"), times, place)
            elif not _NO_KERNEL.fullmatch(operation):
                launches[place] += times

    visit(None, 1, None)
    return launches, totals
