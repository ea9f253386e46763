"""Threads that work under the JAX settings of the thread that starts them.

They are plain threads: `concurrent.futures` refuses work once the main thread has ended.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from lbfgs_jax._linalg.platform import IS_CPU

# Every context manager such as `jax.debug_nans`. Each holds for one thread alone.
_SETTINGS = [item for item in vars(jax).values() if isinstance(item, type(jax.enable_x64))]


class Worker:
    """Calls `function` in a new thread, or in `result` if Python will start no more threads."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self._function = function
        self._settings = [(setting, setting.value) for setting in (*_SETTINGS, IS_CPU)]
        self._value: Any = None
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run)
        with contextlib.suppress(RuntimeError):
            self._thread.start()

    def result(self) -> Any:
        """Wait for what the function returns or raises."""
        if self._thread.ident is None:
            return self._function()
        self._thread.join()
        if self._error is not None:
            raise self._error
        return self._value

    def _run(self) -> None:
        try:
            with contextlib.ExitStack() as scopes:
                for setting, value in self._settings:
                    if setting.value != value:
                        scopes.enter_context(setting(value))
                self._value = self._function()
        except BaseException as error:
            self._error = error


@contextlib.contextmanager
def compiling_side_by_side() -> Iterator[Callable[[Any], None]]:
    """Gives a function that compiles a traced program in a thread, while the next is traced.

    When the block has ended, a call of any of them finds its code.
    """
    workers: list[Worker] = []
    yield lambda traced: workers.append(Worker(traced.lower().compile))
    for worker in workers:
        worker.result()
