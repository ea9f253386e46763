import gc

import jax
import pytest

from lbfgs_jax._linalg.platform import assuming

jax.config.update("jax_enable_x64", True)
# Tracing makes many small objects, and the default collects them far too often.
gc.set_threshold(100_000)

# These always meet the machine code that users get. Saved states are compared across processes.
ALWAYS_OPTIMISED = ["batch", "contract_inputs", "examples", "rewrite", "saving", "vectors"]
# One for each frame, and `auto`. The others keep their own files, and the bad inputs in float32.
CORE_METHODS = ["auto", "lbfgs", "lbfgsb", "lsr1", "sqp"]
SHARED_BY_METHODS = (
    "contract_inputs contract_transforms derivatives linear_constraints units".split()
)


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compile", action="store_true", help="skip LLVM's optimisations in most test files"
    )
    parser.addoption(
        "--core-methods", action="store_true", help="run the slowest shared tests on fewer methods"
    )


def pytest_collection_modifyitems(config, items):
    def is_kept(item):
        params = getattr(getattr(item, "callspec", None), "params", {})
        is_shared = item.path.stem.removeprefix("test_") in SHARED_BY_METHODS
        is_core = params.get("method", "auto") in CORE_METHODS
        return is_core or not is_shared or params.get("dtype") == "float32"

    if config.getoption("core_methods"):
        config.hook.pytest_deselected(items=[item for item in items if not is_kept(item)])
        items[:] = filter(is_kept, items)


@pytest.fixture(autouse=True, scope="module")
def optimisation_level(request):
    """Compiling is most of the suite's time."""
    is_quick = request.config.getoption("quick_compile")
    is_exempt = request.path.stem.removeprefix("test_") in ALWAYS_OPTIMISED
    jax.config.update("jax_disable_most_optimizations", is_quick and not is_exempt)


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


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """A process can map only so many compiled programs."""
    yield
    jax.clear_caches()
