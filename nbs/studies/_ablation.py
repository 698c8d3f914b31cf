"""Default fits with one mechanism of the engine turned off."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
from _instruments import ess_of, read_data, stopwatch
from _tables import Row, Table

import phylomix_nb as pm
from phylomix_nb.engine import _sampler, _warm_up
from phylomix_nb.engine._tempering import Tempering, on_powers
from phylomix_nb.engine.reference import _fitting
from phylomix_nb.engine.reference._fitting import Sample
from phylomix_nb.runtime._tasks import Plan


def _fixed(**fields: float) -> AbstractContextManager[Any]:
    """Hold some fields of the schedule, from the end of the pilots on."""
    reschedule = Tempering.reschedule
    return patch.object(Tempering, "reschedule", lambda t, **changes: reschedule(t, **changes | fields))


def _flattened(**tables: float) -> AbstractContextManager[Any]:
    """Fill some of the tables that guide a rearrangement with one value each."""
    fit = _fitting.fit_rearrangements

    def flat(*args: Any) -> Any:
        found = fit(*args)
        return found._replace(**{name: np.full_like(getattr(found, name), x) for name, x in tables.items()})

    return patch.object(_fitting, "fit_rearrangements", flat)


def _no_islands(t: Tempering) -> Plan[Sample]:
    yield []
    return Sample._make(a[:0] for a in t.training)


MECHANISMS: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "nothing": nullcontext,
    "NNI": lambda: _fixed(nni=0),
    "odds of NNI": lambda: _fixed(unseen=100),
    "SPR": lambda: _fixed(spr=0),
    "clade proposal": lambda: _fixed(clade=0),
    "shifts of lengths": lambda: _flattened(shifts=0, widths=1),
    "slowness of clades": lambda: _flattened(slowness=1),
    "graft proposal": lambda: _fixed(graft=0),
    "process proposal": lambda: _fixed(process=0),
    "shorter trajectories": lambda: patch.object(_sampler, "_is_tree_limited", lambda _: False),
    "allocations": lambda: _fixed(allocated=0),
    "independence proposal": lambda: _fixed(independence=0),
    "heated chain": lambda: patch.object(_warm_up, "explore_islands", _no_islands),
    "pooling of trees": lambda: patch.object(_sampler, "pool_trees", lambda *_: None),
    "tempering": lambda: patch.object(_warm_up, "on_powers", lambda chains, _: on_powers(chains, np.ones(1))),
}
FOR_TREES = "NNI", "odds of NNI", "SPR", "clade proposal", "heated chain", "pooling of trees"
FOR_ALL = "shifts of lengths", "slowness of clades", "independence proposal"
CASES: dict[tuple[str, str], tuple[dict[str, Any], tuple[str, ...]]] = {  # options, and what to turn off
    ("primates", "Q(3)"): ({"eta": 2.5}, (*FOR_TREES[:4], *FOR_ALL, "tempering")),
    ("primates", "Q+t(3)"): ({}, ("independence proposal", "tempering")),
    ("primates", "Q(4)"): ({"eta": 2.5}, ("independence proposal", "tempering")),
    ("DS1.fasta", "homogeneous"): ({"eta": 10, "substitution": "JC"}, FOR_TREES + FOR_ALL),
    ("Brown_2012.nex", "gamma(4)"): ({}, (*FOR_TREES, *FOR_ALL, "graft proposal")),
    ("Devitt_2013.nex", "gamma(4)"): ({}, (*FOR_TREES, *FOR_ALL, "graft proposal")),
    ("Devitt_2013.nex", "Q+s(2)+I+W"): ({}, ("process proposal",)),
    ("Brown_2012.nex", "Q+s(3)+G"): ({}, ("allocations",)),
    ("Wood_2012.nex", "Q+t(3)+I+G+W"): ({}, ("shorter trajectories",)),
}


def measure(data: str, model: str, without: str, seed: int, budget: float) -> Row:
    alignment, options = read_data(data), CASES[data, model][0]
    with stopwatch() as times, MECHANISMS[without]():
        fit = pm.fit(alignment, model, seed=seed, budget=budget, jobs=1, **options)
    error = fit.diagnostics().split_error
    return {"converged": fit.converged, "seconds": times["seconds"], **ess_of(fit), "split_error": error}


def ablation(table: Table) -> None:
    for (data, model), (_, mechanisms) in CASES.items():
        for without in ("nothing", *mechanisms):
            table.fill(measure, {"data": data, "model": model, "without": without, "seed": 1}, budget=0.5)
