"""Benchmarks on published alignments: whole analyses beside IQ-TREE, and posteriors beside MrBayes."""

import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import _peers
import numpy as np
import pandas as pd
import psutil
from _instruments import (
    apart,
    compile_kernels,
    data_file,
    ess_of,
    lowest_ess,
    peak_megabytes,
    read_data,
    stopwatch,
)
from _peers import Split
from _tables import Row, Table
from scipy.optimize import linear_sum_assignment

import phylomix_nb as pm
from phylomix_nb.engine._sampler import sample_posterior
from phylomix_nb.model._regions import model_for, new_problem
from phylomix_nb.model.mixtures import branch_prior
from phylomix_nb.results.choosing._searched import margin
from phylomix_nb.results.predictive.loo import elpd_difference
from phylomix_nb.runtime._tasks import execute
from phylomix_nb.workflow._choosing import finalists, search_request
from phylomix_nb.workflow._jobs import estimate_all
from phylomix_nb.workflow.request._options import configured_comparison

SMALLER = ("Devitt_2013", "Bergsten_2013", "Brown_2012", "Kawahara_2013")


def _size(alignment: pm.Alignment) -> Row:
    return {"taxa": alignment.n_taxa, "sites": alignment.n_sites, "patterns": len(alignment.patterns.counts)}


def _splits(fit: pm.Fit) -> dict[Split, float]:
    return dict(fit.splits()[["taxa", "probability"]].to_numpy())


def _largest_difference(a: dict[Split, float], b: dict[Split, float]) -> float:
    return max(abs(a.get(split, 0) - b.get(split, 0)) for split in {*a, *b})


def _probabilities(path: Path) -> pd.DataFrame:
    sites = pd.read_csv(path, sep="\t", index_col=0).rename(columns=lambda c: c.removeprefix("provisional_"))
    return sites.filter(regex=r"^class_p\d+$")


def _renumbered(sites: pd.DataFrame, like: pd.DataFrame) -> Any:
    """Classes are numbered by weight, so two of nearly equal weight may have traded numbers."""
    return sites.to_numpy()[:, linear_sum_assignment(like.T @ sites, maximize=True)[1]]


def _run_command(path: Path, seed: int) -> tuple[Row, pd.DataFrame, pm.Fit]:
    """One default run, watched from outside; its site probabilities; and its fit."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(
            os.environ.get("PHYLOMIX_KEEP", folder), f"{path.stem}_{seed}"
        )  # there, it can be read later
        options = ["--out", str(out), "--seed", str(seed), "--jobs", "1"]
        run = psutil.Popen(
            [sys.executable, "-m", "phylomix_nb", "run", str(path), *options], stdout=sys.stderr
        )
        at: dict[str, float] = {}
        for name in "sites.tsv", "models.tsv", "fit.npz":  # each is moved into place when its stage ends
            while not (out / name).exists() and run.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.05)
            at[name] = sum(run.cpu_times()[:2])
            if name == "sites.tsv":
                first = _probabilities(out / name)
        _, status, usage = os.wait4(run.pid, 0)
        if status:
            raise RuntimeError(f"phylomix run failed on {path.name}")
        fit, last = pm.load(out), _probabilities(out / "sites.tsv")
        models = pd.read_csv(out / "models.tsv", sep="\t", index_col=0)
    sure = (last.max(axis=1) > 0.8).to_numpy()
    together = pd.crosstab(last.to_numpy().argmax(1)[sure], first.to_numpy().argmax(1)[sure])
    return (
        {
            "seed": seed,
            "model": fit.model.name,
            "n_classes": last.shape[1],
            "screened": bool(models.screened[fit.model.name]),
            **fit.settled,
            "unsettled_splits": int((~fit.splits().settled).sum()),
            "first_seconds": at["sites.tsv"],
            "fit_seconds": at["fit.npz"] - at["models.tsv"],
            "report_seconds": usage.ru_utime + usage.ru_stime - at["fit.npz"],
            "seconds": usage.ru_utime + usage.ru_stime,
            "megabytes": usage.ru_maxrss / 1024,
            "first_as_last": float(together.max(axis=1).sum() / sure.sum()),
        },
        last,
        fit,
    )


def _beside(smaller: str, fit: pm.Fit, seed: int) -> Row:
    """A `smaller` model, fitted and stopped as the command would, and what the `fit` gains on it by LOO."""
    data = fit.alignment
    problem = new_problem(data, model_for(data, smaller), branch_prior(data.n_taxa))
    with stopwatch() as times:
        assessment, _ = execute(sample_posterior(problem, seed, tree_share=0.5), jobs=1)
    ours = fit.loo(repair=False)
    gain, error = elpd_difference(ours, pm.Fit(data, problem.model, assessment).loo(repair=False))
    return {
        "smaller_seconds": times["seconds"],
        "loo_gain": gain,
        "loo_gain_se": error,
        "loo_flagged": len(ours.flagged),
    }


def measure_command(data: str, seeds: list[int], smaller: str | None = None) -> list[Row]:
    alignment = read_data(f"{data}.nex")
    compile_kernels()
    rows, sites, fits = zip(*(_run_command(data_file(f"{data}.nex"), seed) for seed in seeds), strict=True)
    comparable = len(seeds) > 1 and rows[0]["n_classes"] == rows[1]["n_classes"]
    alike = (
        float((abs(sites[0].to_numpy() - _renumbered(sites[1], sites[0])) <= 0.1).all(1).mean())
        if comparable
        else np.nan
    )
    peer = _peers.iqtree(alignment.sequences, "MFP", seeds[0])
    rows = ({**rows[0], **(_beside(smaller, fits[0], seeds[0]) if smaller else {})}, *rows[1:])
    return [{**_size(alignment), **row, "seeds_alike": alike, "iqtree_seconds": peer} for row in rows]


def command(table: Table) -> None:
    for data in "Oaks_2011", "Wood_2012", "Seago_2011":
        table.fill(measure_command, {"data": data}, seeds=[1])
    for data, seeds in ("Brown_2012", [1, 2]), ("Kawahara_2013", [1]):
        table.fill(measure_command, {"data": data}, seeds=seeds, smaller="Q+s(3)+I+G+W")


def measure_screening(data: str, seed: int) -> list[Row]:
    """Each finalist's gain over gamma(4), by screening and by a full estimate on the same tree."""
    alignment, given = read_data(data), {"runs": None, "budget": None}
    plan, options = configured_comparison("evidence", "auto", True, given)
    request = search_request(alignment, options, substitution=None, eta=None, tree=None, seed=seed)
    request, search = finalists(request, None, {"jobs": 1})
    full: dict[str, Any] = estimate_all(request, plan, None, {"jobs": 1})[1]
    return [
        {
            "model": name,
            "screened": search.screened[name] - search.screened["gamma(4)"],
            "full": estimate.log_z - full["gamma(4)"].log_z,
            "reliable": estimate.reliable and full["gamma(4)"].reliable,
            "margin": margin(search.screened),
        }
        for name, estimate in full.items()
        if name != "gamma(4)"
    ]


def screening(table: Table) -> None:
    for data in ("primates", *(f"{name}.nex" for name in (*SMALLER, "Oaks_2011"))):
        table.fill(measure_screening, {"data": data, "seed": 1})


def measure_posterior(data: str, seed: int, generations: int) -> Row:
    """gamma(4) by both programs: their speed, and how far their answers lie apart."""
    alignment = read_data(data)
    traces, trees, seconds = _peers.mrbayes_posterior(alignment.sequences, "gamma(4)", seed, generations)
    compile_kernels()
    with stopwatch() as times:
        fit = pm.fit(alignment, "gamma(4)", seed=seed, jobs=1)
    theirs = {split: n / len(trees) for split, n in Counter(s for tree in trees for s in tree).items()}
    lengths = fit.to_arviz()["tree_length"]
    return {
        "converged": fit.converged,
        "ess": ess_of(fit)["ess"],
        "seconds": times["seconds"],
        "mrbayes_ess": lowest_ess(traces)["ess"],
        "mrbayes_seconds": seconds,
        "tree_length": lengths.mean(),
        "tree_length_sd": lengths.std(),
        "mrbayes_tree_length": traces["TL"].mean(),
        "split_difference": _largest_difference(_splits(fit), theirs),
    }


def posterior(table: Table) -> None:
    key = {"data": "Kawahara_2013.nex", "seed": 1}
    table.fill(measure_posterior, key, generations=2_000_000)  # for an ESS of about 200


def _agreement(a: pm.Fit, b: pm.Fit) -> Row:
    """How many splits are uncertain in the mean of two fits, and how many agree within two errors."""
    both = pd.concat([fit.splits().set_index("taxa")[["probability", "error"]] for fit in (a, b)], axis=1)
    p, error = (both[name].fillna(0).to_numpy() for name in ("probability", "error"))
    off, uncertain = abs(p[:, 0] - p[:, 1]), abs(p.mean(1) - 0.5) < 0.45
    within = uncertain & (off < 2 * np.hypot(*error.T))
    return {"split_difference": off.max(), "uncertain": int(uncertain.sum()), "within": int(within.sum())}


def measure_fit(data: str, model: str, peer: str, seeds: list[int]) -> Row:
    """Default fits with two seeds, beside IQ-TREE with the model `peer`."""
    alignment = read_data(data)
    with stopwatch() as times:
        fits = [pm.fit(alignment, model, seed=seed, jobs=1) for seed in seeds]
    return {
        **_size(alignment),
        "converged": all(fit.converged for fit in fits),
        "seconds": times["seconds"] / len(fits),
        "megabytes": peak_megabytes(),
        "split_error": max(fit.diagnostics().split_error for fit in fits),
        **_agreement(*fits),
        "iqtree_seconds": _peers.iqtree(alignment.sequences, peer, seeds[0]),
        "reasons": " ".join(dict.fromkeys(reason for fit in fits for reason in fit.diagnostics().reasons)),
    }


def large(table: Table) -> None:
    key = {"data": "Anderson_2013.nex", "model": "Q+s(3)+G"}
    table.fill(apart(measure_fit), key, peer="GTR+G", seeds=[1, 2])


def measure_one_tree(data: str, seed: int, model: str) -> Row:
    """The gain of `model` over gamma(4), with the topology free and with it fixed."""
    alignment, row = read_data(data), dict[str, float]()
    draws = pm.fit(alignment, "gamma(4)", seed=seed, jobs=1).draws
    best = draws.parents.reshape(-1, draws.parents.shape[-1])[draws.log_likelihood.argmax()]
    for name, tree in (("free", None), ("fixed", pm.Tree(alignment.taxa, best))):
        with stopwatch() as times:
            found = pm.compare(alignment, ["gamma(4)", model], tree=tree, runs=2, seed=seed, jobs=1).table
        row |= {name: found.log_z[model] - found.log_z["gamma(4)"], f"{name}_se": float(np.hypot(*found.se))}
        row |= {f"{name}_seconds": times["seconds"], f"{name}_reliable": bool(found.reliable.all())}
    return row


def one_tree(table: Table) -> None:
    for data in ("primates", "iq_example.phy", "DS1.fasta"):
        table.fill(measure_one_tree, {"data": data, "seed": 1}, model="Q+s(2)")


PARTS = command, screening, posterior, large, one_tree
