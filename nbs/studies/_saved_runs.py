"""The runs of a fit, taken from it once they have explored the trees, so that their mixing can be timed.

As a script, it times whichever version of the package it can import: _saved_runs.py FILE MODEL SECONDS OUT
"""

import sys
import time
from contextlib import suppress
from typing import Any
from unittest.mock import patch

import numpy as np

import phylomix_nb as pm
from phylomix_nb.engine import _sampler
from phylomix_nb.runtime._tasks import Plan, execute

SEEDS = 5  # each run has its own


class _Explored(Exception):
    """Ends the fit."""


def explored_runs(data: pm.Alignment, model: str) -> list[Any]:
    saved, explore = list[Any](), _sampler.explore_together

    def explore_and_stop(team: list[Any]) -> Plan[None]:
        yield from explore(team)
        saved.extend(team)
        raise _Explored

    with patch.object(_sampler, "explore_together", explore_and_stop), suppress(_Explored):
        pm.fit(data, model, runs=SEEDS, seed=1, jobs=1, progress=False)
        raise ValueError("the runs agreed on the tree without exploring")
    return saved


def timed_draws(team: list[Any], seconds: float) -> dict[str, Any]:
    """The trees that the runs draw in about so many CPU `seconds` each, and the time for all of them."""
    start, parts = time.process_time(), []
    while time.process_time() - start < seconds * len(team):
        parts.append([execute(t.sweep(40), jobs=1).parents[:, 0] for t in team])
    return {"parents": np.concatenate(parts, axis=1), "seconds": time.process_time() - start}


if __name__ == "__main__":
    _, path, model, seconds, out = sys.argv
    np.savez(out, **timed_draws(explored_runs(pm.read_alignment(path), model), float(seconds)))
