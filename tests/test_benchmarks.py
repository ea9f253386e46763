import pathlib
import subprocess
import sys

WITH_A_STUCK_PEER = """
import threading
from benchmarks import timing, watchdog

watchdog.PATIENCE = 2.0
first = timing.measure_all({"ours": int, "peer": threading.Event().wait}, rounds=1, budget=0.01)
second = timing.measure_all({"ours": int, "peer": int}, rounds=1, budget=0.01)
print(list(first), list(second))
"""


def test_a_peer_that_hangs_is_left_out_of_that_contest_alone():
    root = pathlib.Path(__file__).parent.parent
    command = [sys.executable, "-c", WITH_A_STUCK_PEER]
    run = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=120, check=True)
    assert run.stdout.splitlines()[-1] == "['ours'] ['ours', 'peer']"
