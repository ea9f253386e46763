import os
import pathlib
import subprocess
import sys

ROOT = pathlib.Path(__file__).parent.parent
WITH_A_STUCK_PEER = """
import threading
from benchmarks import timing, watchdog

watchdog.PATIENCE = 2.0
first = timing.measure_all({"ours": int, "peer": threading.Event().wait}, rounds=1, budget=0.01)
second = timing.measure_all({"ours": int, "peer": int}, rounds=1, budget=0.01)
print(list(first), list(second))
"""


def test_a_peer_that_hangs_is_left_out_of_that_contest_alone():
    command = [sys.executable, "-c", WITH_A_STUCK_PEER]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120, check=True)
    assert run.stdout.splitlines()[-1] == "['ours'] ['ours', 'peer']"


def test_make_gpu_says_at_once_that_there_is_none(tmp_path):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\nexit 9\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    settings = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    command = ["make", "gpu", f"GPU_VENV={tmp_path / 'venv'}"]
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert done.returncode and "No NVIDIA GPU" in done.stderr
    assert not (tmp_path / "venv").exists()


def test_the_steps_of_make_gpu_run_on_a_cpu(tmp_path):
    options = "--backend cpu --scale 0.002 --batches peaks --fits decays --tests optax".split()
    command = [sys.executable, "-m", "benchmarks.device", *options, "--output", tmp_path / "table"]
    quickly = os.environ | {"XLA_FLAGS": "--xla_backend_optimization_level=0"}
    subprocess.run(command, cwd=ROOT, env=quickly, check=True)
    title, _, _, _, *rows = (tmp_path / "table").read_text(encoding="utf-8").splitlines()
    assert title.startswith("cpu, JAX") and "1 passed" in title
    cells = [row.strip("| ").split(" | ") for row in rows]
    solvers = "minimize_batch,under jit,optax,Optimistix,least_squares_batch,under jit,Optimistix"
    assert [row[2] for row in cells] == solvers.split(",")
    assert {row[5] for row in cells} == {"100.0%"}
