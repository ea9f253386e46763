"""Compiling is most of the suite's time, so by default it saves on that. `--thorough` does not."""

import contextlib
import gc
import pathlib

import jax
import pytest
from jax._src import compiler

from lbfgs_jax._linalg.platform import assuming

jax.config.update("jax_enable_x64", True)
# Tracing makes many small objects, and the default collects them far too often.
gc.set_threshold(100_000)

QUICK_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,simplify-while-loops,small-while-loop-hoisting"
    ),
}
# These always meet the machine code that users get.
ALWAYS_OPTIMISED = ["batch", "rewrite", "vectors"]
# These always trace the forms of every platform, as a caller's `jit` does.
EVERY_PLATFORM = ["compilation", "contract_transforms", "minimize", "pool", "stream", "device"]
# One for each frame, and `auto`. The others keep their own files, and the bad inputs in float32.
CORE_METHODS = ["auto", "lbfgs", "lbfgsb", "lsr1", "sqp", "newton"]
SHARED_BY_METHODS = (
    "contract_inputs contract_transforms derivatives linear_constraints units".split()
)
# They start first, so that no worker is left with one at the end.
LONGEST = ["devices", "examples", "pool", "derivatives", "saving", "nonlinear", "models"]


def pytest_addoption(parser):
    parser.addoption(
        "--thorough", action="store_true", help="run every combination, compiled as for users"
    )


def topic(node):
    return node.path.stem.removeprefix("test_")


def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: [*LONGEST, topic(item)].index(topic(item)))
    if config.getoption("thorough"):
        return
    by_test = {}
    for item in items:
        if is_core(item):
            by_test.setdefault(item.nodeid.partition("[")[0], []).append(item)
    kept = {item for cases in by_test.values() for item in cover(cases)}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def parameters(item):
    return getattr(getattr(item, "callspec", None), "params", {})


def is_core(item):
    given = parameters(item)
    is_shared = topic(item) in SHARED_BY_METHODS and given.get("method", "auto") not in CORE_METHODS
    return not is_shared or given.get("dtype") == "float32"


def cover(cases):
    """Some cases of one test, among which each value of each parameter occurs."""
    values = {case: {(k, id(v)) for k, v in parameters(case).items()} or {None} for case in cases}
    missing = set().union(*values.values())
    while missing:
        best = max(cases, key=lambda case: len(values[case] & missing))
        missing -= values[best]
        yield best


def is_short_of_maps():
    """A process can map only so many compiled programs: on Linux, 65,530 regions."""
    maps = pathlib.Path("/proc/self/maps")
    return not maps.exists() or maps.read_bytes().count(b"\n") > 20_000


def is_sparing(request):
    """On an accelerator, every test runs what a user's call would."""
    return jax.default_backend() == "cpu" and not request.config.getoption("thorough")


def is_known(option):
    try:
        jax.jit(lambda x: x, compiler_options={option: QUICK_OPTIONS[option]})(0)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@pytest.fixture(scope="session")
def extra_options():
    """A dictionary that every compilation adds to its options."""
    extra, assemble = {}, compiler.get_compile_options

    def with_extra(*args, env_options_overrides=None, **kwargs):
        options = (env_options_overrides or {}) | extra
        return assemble(*args, env_options_overrides=options, **kwargs)

    # XLA_FLAGS is read once, and so cannot differ by module.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", with_extra)
        yield extra


@pytest.fixture(autouse=True, scope="module")
def compile_sparingly(request, extra_options):
    is_quick = is_sparing(request) and topic(request.node) not in ALWAYS_OPTIMISED
    if is_quick != bool(extra_options) or is_short_of_maps():
        jax.clear_caches()
        extra_options.clear()
        if is_quick:
            extra_options |= {k: v for k, v in QUICK_OPTIONS.items() if is_known(k)}


@pytest.fixture(autouse=True)
def trace_sparingly(request):
    needs_all = topic(request.node) in EVERY_PLATFORM or not is_sparing(request)
    needs_all |= "as_on_an_accelerator" in request.fixturenames
    with contextlib.nullcontext() if needs_all else assuming(is_cpu=True):
        yield


@pytest.fixture
def compiled_as_for_users(extra_options, monkeypatch):
    """For a test that spends its time running, not compiling."""
    for option in list(extra_options):
        monkeypatch.delitem(extra_options, option)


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
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
