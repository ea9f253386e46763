"""Compiling is most of the suite's time, so it saves on that, unless it runs `--as-users`."""

import contextlib
import gc
import importlib.metadata
import os
import pathlib
import threading

import jax
import pytest

from lbfgs_jax._linalg.platform import assuming

jax.config.update("jax_enable_x64", True)
# Tracing makes many small objects, and the default collects them far too often.
gc.set_threshold(100_000)

# These always trace the forms of every platform, as a caller's `jit` does.
EVERY_PLATFORM = ["compilation", "contract_transforms", "minimize", "pool", "stream", "device"]
# These files are left to `make test-more`.
SLOW = """
    awkward_fits benchmarks conjugate_directions contract_transforms counts covariance
    degenerate_derivatives derivative_properties derivatives device devices examples fixed
    flat_valleys inference jax_features joint l1 linear_constraints matrix_free_marquardt models
    newton nonlinear ordinary_fits pool precision root second_order snapshots staleness stream
    tables units value_derivative
    """.split()
# They start first, so that no worker is left with one at the end.
LONGEST = (
    "second_order devices contract_transforms pool examples least_squares contract_inputs".split()
)


def pytest_addoption(parser):
    parser.addoption("--as-users", action="store_true", help="compile as a user's call does")
    parser.addoption("--thorough", action="store_true", help="run every combination of parameters")


def pytest_configure(config):
    """Through the environment, so that the processes which tests start do likewise."""
    has_accelerator = bool(importlib.metadata.entry_points(group="jax_plugins"))
    config.option.as_users |= has_accelerator and os.environ.get("JAX_PLATFORMS") != "cpu"
    if config.option.as_users:
        return
    flags = (
        "--xla_cpu_parallel_codegen_split_count=1 --xla_disable_hlo_passes="
        "while-loop-invariant-code-motion,simplify-while-loops,small-while-loop-hoisting"
    )
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ |= {"XLA_FLAGS": flags, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    jax.config.update("jax_disable_most_optimizations", True)


def topic(node):
    return node.path.stem.removeprefix("test_")


def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: [*LONGEST, topic(item)].index(topic(item)))
    for item in items:
        is_cpu_only = item.get_closest_marker("cpu_only") or item.path.parent.name == "cpu"
        if is_cpu_only and jax.default_backend() != "cpu":
            item.add_marker(pytest.mark.skip("an accelerator has other forms"))
        if topic(item) in SLOW:
            item.add_marker("slow")
    if config.option.thorough:
        return
    by_test = {}
    for item in items:
        by_test.setdefault(item.nodeid.partition("[")[0], []).append(item)
    kept = {item for cases in by_test.values() for item in cover(cases)}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def cover(cases):
    """Some cases of one test, among which each value of each parameter occurs."""
    parameters = lambda case: getattr(getattr(case, "callspec", None), "params", {})
    values = {case: {(k, id(v)) for k, v in parameters(case).items()} or {None} for case in cases}
    missing = set().union(*values.values())
    while missing:
        best = max(cases, key=lambda case: len(values[case] & missing))
        missing -= values[best]
        yield best


@pytest.fixture(autouse=True, scope="module")
def spare_the_memory_maps():
    """A process can map only so many compiled programs: on Linux, 65,530 regions."""
    maps = pathlib.Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def trace_sparingly(request):
    needs_all = topic(request.node) in EVERY_PLATFORM or request.config.option.as_users
    needs_all |= "as_on_an_accelerator" in request.fixturenames
    with contextlib.nullcontext() if needs_all else assuming(is_cpu=True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def as_on_an_accelerator():
    """The CPU runs every form that an accelerator would."""
    with assuming(is_cpu=False):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    events = []

    def listen(name, duration, **details):
        if name.endswith("backend_compile_duration"):
            events.append(details | {"thread": threading.current_thread()})

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
