"""Fixtures for every test, and one compilation of the kernels before parallel workers start."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]

os.environ.setdefault("MPLBACKEND", "Agg")
# The matrices here are tiny: BLAS threads only compete with the test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared() -> Path:
    """The folder of third-party alignments and reference values beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "alignments").is_dir():
        pytest.skip("needs the third-party alignments and reference values, which are not distributed")
    return folder
