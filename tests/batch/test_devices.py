"""Meshes, in processes of their own, since JAX fixes its devices when it starts."""

import os
import pathlib
import re
import socket
import subprocess
import sys

ROOT = pathlib.Path(__file__).parents[2]


def launch(*arguments, devices):
    settings = {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "PYTHONPATH": str(ROOT),
    }
    # The processes talk over loopback, never through a proxy.
    inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=ROOT,
        env={**inherited, **settings},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def outputs_of(*processes):
    try:
        outputs = [process.communicate(timeout=900)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all(process.returncode == 0 for process in processes), "\n".join(outputs)
    return outputs


def test_four_virtual_devices(request):
    flags = [flag for flag in ("--thorough", "--as-users") if request.config.getoption(flag)]
    command = "-m", "pytest", "-q", *flags, "tests/support/on_four_devices.py"
    (output,) = outputs_of(launch(*command, devices=4))
    assert " passed" in output


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [
        "examples/cluster.py",
        "--coordinator",
        address,
        "--processes",
        "2",
        "--per-device",
        "8",
    ]
    for output in outputs_of(*(launch(*command, "--index", i, devices=2) for i in "01")):
        assert "32 of 32 solved" in output
        assert float(re.search(r"16 fits, worst rate off by (\S+)", output)[1]) < 0.1
