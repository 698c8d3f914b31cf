"""A kernel's disk cache is used while its code is unchanged, and never after a callee has changed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import phylomix_nb

MODULES = {
    "core/_leaf.py": """
from ._accelerate import inner

@inner
def number():
    return 1
""",
    "model/_middle.py": """
from phylomix_nb.core._accelerate import inner
from phylomix_nb.core._leaf import number

@inner
def tenfold():
    return 10 * number()
""",
    "inference/_top.py": """
from ..core._accelerate import kernel
from ..model._middle import tenfold

@kernel
def answer():
    return tenfold()
""",
}
SCRIPT = "from phylomix_nb.inference._top import answer; print(answer(), len(answer.stats.cache_hits))"


@pytest.mark.slow
def test_a_kernel_is_recompiled_when_a_callee_two_modules_away_changes(tmp_path):
    package = tmp_path / "phylomix_nb"
    shutil.copytree(Path(phylomix_nb.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for name, source in MODULES.items():
        (package / name).write_text(source, encoding="utf-8")

    def answer_and_cache_hits():
        environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        command = [sys.executable, "-B", "-c", SCRIPT]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return tuple(map(int, done.stdout.split()))

    assert answer_and_cache_hits() == (10, 0)
    assert answer_and_cache_hits() == (10, 1)
    changed = MODULES["core/_leaf.py"].replace("return 1", "return 2")
    (package / "core/_leaf.py").write_text(changed, encoding="utf-8")
    assert answer_and_cache_hits() == (20, 0)
