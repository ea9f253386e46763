"""Keeps a peer that hangs from hanging a benchmark.

A stuck XLA call cannot be interrupted, and it blocks every later one. So the command starts afresh,
and leaves out the run that hung.
"""

import contextlib
import itertools
import os
import sys
import threading

PATIENCE = 240.0  # seconds; the slowest peer that ends takes about a third of it
_HUNG = "BENCHMARK_HUNG"
_contests = itertools.count()


def admit(names):
    """For each of `names` that has not hung, a key that will be the same after a fresh start."""
    contest, hung = next(_contests), os.environ.get(_HUNG, "").splitlines()
    keys = {name: f"{contest}: {name}" for name in names}
    for name, key in keys.items():
        if key in hung:
            print(f"Left out, since it hung: {name}", flush=True)
    return {name: key for name, key in keys.items() if key not in hung}


@contextlib.contextmanager
def watching(key):
    alarm = threading.Timer(PATIENCE, _start_afresh, [key])
    alarm.start()
    try:
        yield
    finally:
        alarm.cancel()


def _start_afresh(key):
    print(f"No answer within {PATIENCE:g} s from {key}. Starting afresh without it.", flush=True)
    os.environ[_HUNG] = os.environ.get(_HUNG, "") + key + "\n"
    os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
