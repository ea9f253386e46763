import gc

import jax
import pytest

from lbfgs_jax._linalg.platform import assuming

jax.config.update("jax_enable_x64", True)
# Tracing makes many small objects, and the default collects them far too often.
gc.set_threshold(100_000)

# These always meet the machine code that users get. Saved states are compared across processes.
ALWAYS_OPTIMISED = ["batch", "contract_inputs", "examples", "rewrite", "saving", "vectors"]


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compile", action="store_true", help="skip LLVM's optimisations in most test files"
    )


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
