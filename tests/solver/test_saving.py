"""Stored states resume: those of every released format, and bit for bit in a new process."""

import json
import pathlib
import subprocess
import sys

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

from tests.support import saved_states
from tests.support.saved_states import STEPS_AFTER, advance, load, make_cases

ROOT = pathlib.Path(__file__).parents[2]
FIXTURES = sorted(ROOT.glob("tests/fixtures/format_*/*.npz"))
CASES = make_cases()

RESUME = """
import sys
import jax, numpy as np, orbax.checkpoint as ocp
jax.config.update("jax_enable_x64", True)
from tests.support.saved_states import STEPS_AFTER, advance, load, make_cases

folder, *names = sys.argv[1:]
for name in names:
    case = make_cases()[name]
    by_numpy = load(case, np.load(f"{folder}/{name}.npz"))
    by_orbax = ocp.StandardCheckpointer().restore(f"{folder}/{name}", case.init())
    ends = [case.position(advance(case, state, STEPS_AFTER)) for state in (by_numpy, by_orbax)]
    np.save(f"{folder}/{name}_ends.npy", ends)
"""


def test_every_case_has_a_fixture():
    assert {path.stem for path in FIXTURES} == set(CASES)


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_released_state_resumes(path):
    case, stored = CASES[path.stem], np.load(path)
    state = load(case, stored)
    distance = np.abs(case.position(state) - stored["later"]).max()
    assert distance > 1e-4
    # Another processor or JAX version rounds differently. A lost memory would miss by far more.
    end = case.position(advance(case, state, STEPS_AFTER))
    share = 1e-4 if jax.default_backend() == "cpu" else 1e-3  # L-SR1's step magnifies rounding
    np.testing.assert_allclose(end, stored["later"], rtol=0, atol=share * distance)


def test_leaves_keep_their_paths():
    stored = json.loads((ROOT / "tests/fixtures/paths.json").read_text())
    assert {name: " ".join(saved_states.name_leaves(CASES[name])) for name in stored} == stored


@pytest.mark.cpu_only  # on a GPU each process may tune its kernels differently
def test_bit_for_bit_in_a_new_process(tmp_path):
    names = ["two_loop", "lsr1", "as_optax", "scale_by"]
    with ocp.StandardCheckpointer() as checkpointer:
        for name in names:
            checkpointer.save(tmp_path / name, saved_states.store(name, CASES[name], tmp_path))
    command = [sys.executable, "-c", RESUME, tmp_path, *names]
    subprocess.run(command, cwd=ROOT, check=True)
    for name in names:
        expected = np.load(tmp_path / f"{name}.npz")["later"]
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}_ends.npy"), [expected] * 2)
