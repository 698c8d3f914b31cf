"""Run notebooks as `nbdev_test` does, each in a new fork of one process that has imported the libraries.

That process never imports the package or runs a cell, so every notebook starts from the same clean state.
"""

import gc
import importlib
import io
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SUCCESS = "Every cell ran."
LIBRARIES = ("matplotlib.pyplot", "pandas", "scipy.stats", "seaborn", "dendropy", "arviz_stats.base")


class Runner:
    """The process that forks, for use in a `with` block."""

    def __enter__(self) -> "Runner":
        pipe = subprocess.PIPE
        self.process = subprocess.Popen([sys.executable, __file__], stdin=pipe, stdout=pipe, encoding="utf-8")
        return self

    def __exit__(self, *error: object) -> None:
        self.process.communicate()

    def passes(self, notebook: Path, log: Path) -> bool:
        """Whether every cell ran. What the notebook's process printed goes to `log`."""
        print(notebook, log, sep="\n", file=self.process.stdin, flush=True)
        # A cell that ends the process early with status 0 must not pass.
        return int(self.process.stdout.readline()) == 0 and SUCCESS.encode() in log.read_bytes()


def prepare() -> None:
    """Do once what the libraries would do at their first use in each notebook."""
    import nbdev.test
    import numba
    import numpy as np
    from matplotlib.figure import Figure
    from matplotlib_inline.config import InlineBackend

    for library in LIBRARIES:
        importlib.import_module(library)
    numba.njit(lambda x: np.exp(x).sum())(np.zeros(1))
    figure = Figure()
    figure.subplots().set_title("$x$")
    figure.savefig(io.BytesIO())
    # Every figure is rendered, but nobody sees it: so at the plain resolution, and with its margins.
    InlineBackend.instance().print_figure_kwargs = {"bbox_inches": None}
    nbdev.test.CaptureShell = partial(nbdev.test.CaptureShell, mpl_format="png")
    gc.set_threshold(100_000)
    gc.freeze()


def serve() -> None:
    """Read pairs of lines, a notebook and its log, and answer each with the exit status of its fork."""
    from nbdev.test import test_nb

    prepare()
    del sys.path[0]  # tests/, which a reader's notebook would not find
    while notebook := sys.stdin.readline().rstrip("\n"):
        log = sys.stdin.readline().rstrip("\n")
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        for source, stream in ((os.open(os.devnull, os.O_RDONLY), 0), (output, 1), (output, 2)):
            os.dup2(source, stream)
        passed, _ = test_nb(Path(notebook), basepath=ROOT)
        print(SUCCESS if passed else "Failure.")
        return


if __name__ == "__main__":
    serve()
