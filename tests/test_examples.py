"""The examples, and the code in the README, the docs and the docstrings, all run."""

import doctest
import pathlib
import re
import runpy
import sys

import jax
import pytest

import lbfgs_jax as lj
from tests.support import example_answers
from tests.support.earlier_states import nnx

ROOT = pathlib.Path(__file__).parent.parent
# cluster.py needs several processes: see test_devices.py.
EXAMPLES = sorted(path for path in ROOT.glob("examples/*.py") if path.name != "cluster.py")
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
name_of = lambda path: path.name


@pytest.fixture(autouse=True)
def as_a_newcomer(tmp_path, monkeypatch):
    """In an empty folder, with JAX's default of 32 bits."""
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("path", EXAMPLES, ids=name_of)
def test_example(path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
    names = runpy.run_path(str(path), run_name="__main__")
    output = capsys.readouterr().out
    assert not re.search(r"\bnan\b", output)
    getattr(example_answers, path.stem)(names, output)


@pytest.mark.parametrize("path", PAGES, ids=name_of)
def test_page(path, capsys):
    text, namespace = path.read_text(), {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if nnx or "nnx" not in block:
            exec(block, namespace)
    printed = capsys.readouterr().out
    assert all(shown in printed for shown in re.findall(r"^```text\n(.*?)^```", text, re.S | re.M))
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (path.parent / link).exists()] == []


def test_docstrings():
    runner = doctest.DocTestRunner()
    for name in lj.__all__:
        for test in doctest.DocTestFinder(recurse=False).find(getattr(lj, name)):
            runner.run(test)
    assert runner.tries and not runner.failures


def test_reference_covers_the_public_names():
    public = {name for name in vars(lj) if not name.startswith("_")} - {"plot"}
    assert public == set(lj.__all__)
    glance, reference = ((ROOT / "docs" / page).read_text() for page in ("api.md", "reference.md"))
    assert [name for name in public if f"`{name}" not in glance] == []
    assert set(re.findall(r"auto(?:class|function):: (\w+)", reference)) == public
