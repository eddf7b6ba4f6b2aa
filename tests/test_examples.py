"""The notebooks, at their small size, and every Python example in the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))) if BLOCK.search(page.read_text())]


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, monkeypatch, tmp_path):
    monkeypatch.setenv("L2QP_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert any("image/png" in output.get("data", ()) for cell in notebook.cells for output in cell.get("outputs", ()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_examples_run_and_print_what_they_say(page, monkeypatch, tmp_path, capsys):
    """A comment on a line that prints is its expected output."""
    monkeypatch.chdir(tmp_path)
    program = "\n".join(BLOCK.findall(page.read_text()))
    exec(compile(program, page.name, "exec"), {"__name__": "example"})
    expected, printed = re.findall(r"^print\(.*\)  # (.*)$", program, re.MULTILINE), capsys.readouterr().out
    assert expected and [line for line in printed.splitlines() if line in expected] == expected


def test_the_demo_compares_three_solves_and_saves_its_figure(tmp_path):
    command = [sys.executable, ROOT / "examples" / "demo.py", tmp_path / "demo.png"]
    done = subprocess.run(command, env=os.environ | {"L2QP_SMALL": "1"}, capture_output=True, text=True, check=True)
    objectives = [float(found) for found in re.findall(r"(\S+)  optimal", done.stdout)]
    assert objectives == pytest.approx(objectives[:1] * 3, rel=1e-2) and "%|" in done.stderr
    assert "In separate calls" in done.stderr and re.search(r"with the model.* 20 of 20", done.stdout)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_manual_names_everything_that_is_public():
    import l2qp
    from l2qp.solver.settings import NAMES

    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in (*l2qp.__all__, *NAMES) if not re.search(rf"`(l2qp\.)?{name}\b", page)] == []
