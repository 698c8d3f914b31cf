"""Timed calls of the package, as rows of a result table, and the way back from rows to estimates."""

import functools
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import pandas as pd
from _published import FAMILIES
from _tables import Row

import phylomix_nb as pm
from phylomix_nb.inference.steppingstone import Evidence

T = TypeVar("T")

GRID = ["homogeneous", *(f"{family}({k})" for k in range(2, 7) for family in FAMILIES)]


@functools.cache
def _compile(paper: bool) -> None:
    """Compile or load one sampler's kernels, so that no timing includes that."""
    small = pm.datasets.primates().select(range(1, 41))
    if paper:
        pm.fit(small, "Q+t(2)", seed=0, sampler="paper", iterations=100, burn_in=0)
    else:
        pm.fit(small, "Q+t(2)", seed=0, budget=0.02)


def timed(call: Callable[..., T], *args: Any, **options: Any) -> tuple[T, Row]:
    """The result of `pm.fit` or `pm.marginal_likelihood`, with its CPU and wall seconds."""
    _compile(options.get("sampler", options.get("method", "auto")) != "auto")
    cpu, wall = time.process_time(), time.perf_counter()
    result = call(*args, progress=False, **options)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    return result, {"seconds": round(cpu, 1), "wall_seconds": round(wall, 1)}


def evidence_row(alignment: pm.Alignment, model: str, **options: Any) -> Row:
    found, times = timed(pm.marginal_likelihood, alignment, model, **options)
    return {
        "log_z": round(found.log_z, 3),
        "se": round(found.se, 3),
        "reliable": found.reliable,
        "replicates": pack(found.replicates, 2),
        **times,
        "reasons": " | ".join(found.reasons),
    }


def verdict(fit: pm.Fit) -> Row:
    checks = fit.diagnostics()
    return {
        "converged": fit.converged,
        "ess": round(checks.lowest_ess, 0),
        "r_hat": round(checks.highest_r_hat, 3),
    }


def pack(values: Iterable[float], decimals: int) -> str:
    """Many numbers in one cell."""
    return " ".join(f"{value:.{decimals}f}" for value in values)


def unpack(cell: Any) -> list[float]:
    return [float(word) for word in str(cell).split()]


def comparison(rows: pd.DataFrame, n_taxa: int) -> pm.Comparison:
    """What `pm.compare` makes of these stored estimates, one for each model."""
    estimates = []
    for row in rows.to_dict("records"):
        reasons = tuple(row["reasons"].split(" | ")) if isinstance(row["reasons"], str) else ()
        values = (row["model"], row["log_z"], row["se"], row["reliable"])
        estimates.append(Evidence(*values, "stored", reasons, tuple(unpack(row["replicates"]))))
    return pm.Comparison(estimates, n_taxa)
