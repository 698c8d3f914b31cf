"""Clean the notebooks for a commit.

Progress bars and warnings are dropped from the saved outputs: they clutter a page, and a warning names a
path on the machine that ran it.
"""

from pathlib import Path

from execnb.nbio import read_nb, write_nb
from nbdev.clean import clean_nb

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    for path in (ROOT / "nbs").rglob("*.ipynb"):
        notebook = read_nb(path)
        for cell in notebook.cells:
            if "outputs" in cell:
                cell["outputs"] = [output for output in cell["outputs"] if output.get("name") != "stderr"]
        clean_nb(notebook)
        write_nb(notebook, path)
