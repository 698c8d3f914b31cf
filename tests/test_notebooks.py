"""Every notebook runs, and the package is exactly what the notebooks export."""

import json
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook
from notebook_runner import Runner

ROOT = Path(__file__).resolve().parents[1]
NBS = ROOT / "nbs"
SCRIPTS = Path(sysconfig.get_path("scripts"))
NOTEBOOKS = sorted(p.relative_to(NBS) for p in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in p.parts)
# Elsewhere notebooks sample, or compile their own kernels, which are never cached there.
QUICK_FOLDERS = {"core", "data"}


def case(notebook):
    marks = () if notebook.parts[0] in QUICK_FOLDERS else pytest.mark.slow
    return pytest.param(notebook, id=notebook.with_suffix("").as_posix(), marks=marks)


def run(*command, cwd=ROOT):
    done = subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8", errors="replace")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def modules(package):
    """Every module's text, except nbdev's index of symbols, which is not kept."""
    paths = [p for p in package.rglob("*.py") if p.name != "_modidx.py"]
    return {p.relative_to(package).as_posix(): p.read_text(encoding="utf-8") for p in paths}


@pytest.fixture(scope="session")
def runner():
    with Runner() as started:
        yield started


@pytest.mark.parametrize("notebook", [case(notebook) for notebook in NOTEBOOKS])
def test_notebook_runs(notebook, runner, tmp_path):
    log = tmp_path / "log"
    assert runner.passes(NBS / notebook, log), log.read_text(encoding="utf-8", errors="replace")


@pytest.mark.parametrize(
    ("first", "passes"),
    [("np.left_over = 1", True), ("assert False", False), ("os._exit(0)", False), ("pd.DataFrame()", False)],
)
def test_a_notebook_starts_clean_and_fails_with_any_cell(first, passes, runner, tmp_path):
    clean = "assert not hasattr(np, 'left_over') and 'phylomix_nb' not in sys.modules"
    cells = map(new_code_cell, ["import os, sys, numpy as np", clean, first, "import phylomix_nb"])
    nbformat.write(new_notebook(cells=list(cells)), tmp_path / "page.ipynb")
    assert [runner.passes(tmp_path / "page.ipynb", tmp_path / "log") for _ in range(2)] == [passes] * 2


def test_no_page_holds_a_progress_bar_or_a_warning():
    def streams(notebook):
        cells = json.loads((NBS / notebook).read_text(encoding="utf-8"))["cells"]
        return {output.get("name") for cell in cells for output in cell.get("outputs", [])}

    assert not [n for n in NOTEBOOKS if "stderr" in streams(n)], "run tools/clean_pages.py"


def test_package_matches_notebooks(tmp_path):
    shutil.copy(ROOT / "settings.ini", tmp_path)
    shutil.copytree(NBS, tmp_path / "nbs")
    run(SCRIPTS / "nbdev_export", cwd=tmp_path)
    exported, kept = modules(tmp_path / "phylomix_nb"), modules(ROOT / "phylomix_nb")
    stale = sorted(name for name in exported.keys() | kept.keys() if exported.get(name) != kept.get(name))
    assert not stale, f"these differ from the notebooks; run nbdev_export: {stale}"


def test_exported_modules_define_every_name_they_use():
    """A notebook can run on an import that it forgot to export."""
    run(sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", "--select", "F821", "phylomix_nb")
