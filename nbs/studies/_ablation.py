"""What each mechanism of the engine is worth, and how honest the errors of splits are."""

import copy
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from _instruments import data_file, read_data, stopwatch
from _saved_runs import SEEDS, explored_runs, timed_draws
from _tables import Row, Table, Unavailable, read

import phylomix_nb as pm
from phylomix_nb.engine import _sampler, _warm_up
from phylomix_nb.engine._runs import Tempering, new_runs
from phylomix_nb.engine._strategy import mode_moves
from phylomix_nb.engine.search import _coverage, _search
from phylomix_nb.engine.search._islands import pool_graft_pairs, pool_trees
from phylomix_nb.engine.search._mass import weigh_all
from phylomix_nb.engine.steps._graft_proposal import NO_GRAFT_PAIRS
from phylomix_nb.engine.steps._state import TREES_MOVED
from phylomix_nb.inference.checks._chains import batch_means, effective_size
from phylomix_nb.inference.checks._splits import index_splits
from phylomix_nb.model._regions import model_for, new_problem
from phylomix_nb.model.mixtures import Problem, branch_prior
from phylomix_nb.runtime._tasks import Plan, execute
from phylomix_nb.selection._screening import screen_first

JC: dict[str, Any] = {"substitution": "JC", "eta": 10}

# Moves, on saved runs


def _flatten(t: Tempering, **tables: float) -> None:
    """Fill some of the tables that guide a rearrangement with one value each."""
    q = t.adaptation.reference
    flat = {name: np.full_like(getattr(q.rearrangements, name), x) for name, x in tables.items()}
    t.adaptation = t.adaptation._replace(
        reference=q._replace(rearrangements=q.rearrangements._replace(**flat))
    )


CHANGES: dict[str, Callable[[Tempering], None]] = {
    "none": lambda t: None,
    "no learned SPR": lambda t: t.reschedule(learned=0),
    "no clade proposal": lambda t: t.reschedule(clade=0),
    "no graft proposal": lambda t: t.reschedule(graft=0),
    "no odds of NNI": lambda t: t.reschedule(unseen=100),
    "no shifts of lengths": lambda t: _flatten(t, shifts=0, widths=1),
    "no slowness of clades": lambda t: _flatten(t, slowness=1),
}


def _times(traces: Any, seconds: float) -> Any:
    """The CPU seconds for one independent draw of each quantity in `traces[quantity, run, draw]`."""
    batches = batch_means(traces, 32)
    return seconds * batches.var((1, 2)) / effective_size(batches) / np.maximum(traces.var((1, 2)), 1e-12)


def autocorrelation_times(parents: Any, seconds: float) -> Row:
    index = index_splits(parents)
    uncertain = np.flatnonzero(abs(index.frequencies().mean(0) - 0.5) < 0.4)
    held = np.array([(index.ids == split).any(2) for split in uncertain], float)

    def slowest_tenth(runs: Any) -> float:
        times = np.sort(_times(held[:, runs], seconds * len(runs) / SEEDS))
        return float(times[-max(1, len(times) // 10) :].mean())

    left_out = [slowest_tenth(np.delete(np.arange(SEEDS), run)) for run in range(SEEDS)]  # the jackknife
    return {
        "sweep_ms": 1e3 * seconds / parents[..., 0].size,
        "uncertain": len(uncertain),
        "slow_splits": slowest_tenth(np.arange(SEEDS)),
        "error": float(np.std(left_out) * (SEEDS - 1) ** 0.5),
        "all_splits": float(_times(held, seconds).mean()),
    }


def _problem(data: str, model: str) -> Problem:
    alignment, options = read_data(data), JC if model == "homogeneous" else {}
    prior = branch_prior(alignment.n_taxa, options.get("eta"))
    return new_problem(alignment, model_for(alignment, model, options.get("substitution")), prior)


def _pooled_runs(problem: Problem) -> Plan[list[Tempering]]:
    runs = new_runs(problem, 1, 0, SEEDS, 1.0)
    found, _ = yield from _coverage.search_together(runs)
    team = yield [_warm_up.warm_up(run, own, False) for run, own in zip(runs, found, strict=True)]
    for _ in range(2):
        traces = yield [t.sweep(250) for t in team]
        yield from pool_graft_pairs(team, traces)
        pool_trees(team, traces)
    return list(team)


@functools.cache
def _saved(data: str, model: str, explored: bool) -> list[Tempering]:
    if explored:
        return explored_runs(read_data(data), model)
    return execute(_pooled_runs(_problem(data, model)), jobs=1)


def measure_moves(data: str, model: str, change: str, seconds: float, explored: bool) -> Row:
    team = copy.deepcopy(_saved(data, model, explored))
    for t in team:
        CHANGES[change](t)
    return autocorrelation_times(**timed_draws(team, seconds))


def moves(table: Table) -> None:
    for data, model, seconds, explored in (
        ("DS1.fasta", "homogeneous", 15, False),
        ("flu75.fasta", "homogeneous", 12, False),
        ("Seago_2011.nex", "gamma(4)", 50, True),
    ):
        for change in CHANGES:
            key = {"data": data, "model": model, "change": change}
            table.fill(measure_moves, key, seconds=seconds, explored=explored)


def _run_released(script: str | Path, *arguments: Any) -> None:
    """With the package of the checkout that PHYLOMIX_RELEASED names. A relative `script` is its own, too."""
    if not (checkout := os.environ.get("PHYLOMIX_RELEASED")):
        raise Unavailable("needs a checkout of 6cc40fd in the folder that PHYLOMIX_RELEASED names")
    command = [sys.executable, str(Path(checkout, script)), *map(str, arguments)]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": checkout}, check=True)


def measure_release(data: str, model: str, code: str, seconds: float) -> Row:
    if code == "this":
        return measure_moves(data, model, "none", seconds, explored=True)
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "draws.npz")
        _run_released(
            Path(__file__).resolve().with_name("_saved_runs.py"), data_file(data), model, seconds, out
        )
        with np.load(out) as found:
            return autocorrelation_times(found["parents"], float(found["seconds"]))


def release(table: Table) -> None:
    for version in ("this", "6cc40fd"):
        table.fill(
            measure_release, {"data": "Seago_2011.nex", "model": "gamma(4)", "code": version}, seconds=40
        )


def measure_release_scaling(code: str) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _run_released("nbs/studies/benchmarks.py", "--out", folder, "bench_scaling")
        found = read("bench_scaling", Path(folder))[["taxa", "patterns", "sweep_ms", "megabytes"]]
    return [{str(name): value for name, value in row.items()} for row in found.to_dict("records")]


def release_scaling(table: Table) -> None:
    table.fill(measure_release_scaling, {"code": "6cc40fd"})


def measure_allocations(data: str, model: str, sweeps: int) -> list[Row]:
    """Whole sweeps of one run that has been warmed up at the first maximum that it found."""
    [run] = new_runs(_problem(data, model), 1, 0, 1, 1.0)
    modes = execute(weigh_all([run], execute(_search.search_trees(run), jobs=1)), jobs=1)
    warm, rows = execute(_warm_up.warm_up(run, _coverage.SearchResult(modes[:1], []), False), jobs=1), []
    for seed, allocated in product(range(1, SEEDS + 1), (True, False)):
        t = replace(warm, run=replace(run, key=(seed,)))
        t.reschedule(allocated=warm.adaptation.schedule.allocated * allocated)
        with stopwatch() as times:
            execute(t.sweep(sweeps), jobs=1)
        rates = {"sweeps": sweeps / times["seconds"], "accepted": t.counters[TREES_MOVED] / times["seconds"]}
        rows.append({"seed": seed, "allocated": allocated, **rates})
    return list(rows)


def allocations(table: Table) -> None:
    for data, model in (("Brown_2012.nex", "Q+s(3)+I+G+W"), ("Seago_2011.nex", "Q+s(10)+I+G+W")):
        table.fill(measure_allocations, {"data": data, "model": model}, sweeps=20)


# The starts of a search


@functools.cache
def _on_one_tree(data: str, model: str) -> Problem:
    tree = execute(screen_first(_problem(data, "gamma(4)"), 1, 1.0), jobs=1).point.parent
    return replace(_problem(data, model), topology=tree)


def measure_starts(data: str, model: str, seed: int, starts: int) -> list[Row]:
    """What a second round of so many `starts` gains on one tree, with bootstrap restarts and without."""
    [run], rows = new_runs(_on_one_tree(data, model), seed, 0, 1, 1.0), list[Row]()
    first = execute(
        _search.search_components(run, execute(_search.search_trees(run), jobs=1), starts), jobs=1
    )
    for bootstrap in True, False:
        without = patch.object(_search, "bootstrap_share", lambda problem: 0.0)
        with stopwatch() as times, nullcontext() if bootstrap else without:
            found = execute(_search.search_components(replace(run), first, starts), jobs=1)
        gain = found[0].log_density - first[0].log_density
        rows.append({"bootstrap": bootstrap, "gain": gain, "seconds": times["seconds"]})
    return rows


def starts(table: Table) -> None:
    for seed in range(1, SEEDS + 1):
        table.fill(
            measure_starts, {"data": "Seago_2011.nex", "model": "Q+s(10)+I+G+W", "seed": seed}, starts=24
        )


# The search and the warm-up, in whole fits


def _no_fusing(runs: Any, best: Any, found: Any) -> Plan[Any]:
    yield []
    return [best], NO_GRAFT_PAIRS


MECHANISMS: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "nothing": nullcontext,
    "tree fusing": lambda: patch.object(_coverage, "fuse", _no_fusing),
    "pooling of trees": lambda: patch.object(_sampler._Sampling, "_should_pool", lambda *_: False),
    "mode jumps": lambda: patch.object(_warm_up, "mode_moves", lambda *a: mode_moves(*a) | {"mode_jump": 0}),
    "fresh draws": lambda: patch.object(
        _warm_up, "mode_moves", lambda *a: mode_moves(*a) | {"independence": 0}
    ),
}


def against_reference(data: str, fit: pm.Fit) -> Row:
    """How the uncertain splits lie beside those of ten long runs of MrBayes."""
    known = pd.read_csv(data_file(f"{Path(data).stem}.splits.tsv"), sep="\t", dtype={"taxa": str})
    known, taxa = known[abs(known["mean"] - 0.5) < 0.45], fit.alignment.taxa
    sides = (frozenset(names.split(",")) for names in known["taxa"])
    ours = {row["taxa"]: (row["probability"], row["error"]) for _, row in fit.splits().iterrows()}
    p, error = np.transpose([ours.get(frozenset(taxa) - s if taxa[0] in s else s, (0, 0)) for s in sides])
    off, allowed = abs(p - known["mean"]), 2 * np.hypot(error, known["sd_over_10_runs"] / 10**0.5)
    return {"off": off.max(), "uncertain": len(off), "within": int((off < allowed).sum())}


def measure_fit(data: str, model: str, without: str, seed: int) -> Row:
    """`off` is the largest error of a split, of a third's mean probability, or between runs at a site."""
    with stopwatch() as times, MECHANISMS[without]():
        fit = pm.fit(read_data(data), model, seed=seed, jobs=1, **(JC if model == "homogeneous" else {}))
    row = {"converged": fit.converged, "seconds": times["seconds"]}
    if model == "homogeneous":
        return row | dict(against_reference(data, fit))
    if data == "primates":
        return row | {"off": fit.diagnostics().site_spread}
    thirds = fit.classify()["p1"].to_numpy().reshape(3, -1).mean(1)
    return row | {"off": abs(thirds - thirds.mean()).max()}


def ablation(table: Table) -> None:
    for data, model, mechanisms in (
        ("DS1.fasta", "homogeneous", ("nothing", "tree fusing", "pooling of trees")),
        ("three_hidden_modes.fasta", "Q+t(2)", ("nothing", "mode jumps", "fresh draws")),
        ("primates", "Q(3)", ("nothing", "mode jumps", "fresh draws")),
    ):
        for without in mechanisms:
            for seed in range(1, SEEDS + 1):
                table.fill(measure_fit, {"data": data, "model": model, "without": without, "seed": seed})


def errors(table: Table) -> None:
    for data in ("DS1.fasta", "flu75.fasta"):
        for seed in range(1, 11):
            table.fill(
                measure_fit, {"data": data, "model": "homogeneous", "without": "nothing", "seed": seed}
            )


PARTS = release_scaling, moves, release, allocations, starts, ablation, errors
