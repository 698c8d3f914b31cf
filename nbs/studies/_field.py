"""Benchmarks on published alignments: whole analyses beside IQ-TREE, and posteriors beside MrBayes."""

import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import _peers
import numpy as np
import pandas as pd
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

import phylomix_nb as pm

UNDER_100_TAXA = ("Devitt_2013", "Bergsten_2013", "Brown_2012", "Kawahara_2013", "Wood_2012", "Seago_2011")


def _size(alignment: pm.Alignment) -> Row:
    return {"taxa": alignment.n_taxa, "sites": alignment.n_sites, "patterns": len(alignment.patterns.counts)}


def _splits(fit: pm.Fit) -> dict[Split, float]:
    return dict(fit.splits()[["taxa", "probability"]].to_numpy())


def _largest_difference(a: dict[Split, float], b: dict[Split, float]) -> float:
    return max(abs(a.get(split, 0) - b.get(split, 0)) for split in {*a, *b})


def _compile_for(alignment: pm.Alignment) -> None:
    pm.fit(alignment.select(alignment.site_numbers[:20], alignment.taxa[:5]), "gamma(4)", seed=0, budget=0.01)


def measure_command(data: str, seed: int) -> Row:
    alignment = read_data(f"{data}.nex")
    compile_kernels()
    with tempfile.TemporaryDirectory() as out:
        before, run = _peers.children_seconds(), [sys.executable, "-m", "phylomix_nb", "run"]
        options = ["--out", out, "--seed", str(seed), "--jobs", "1"]
        subprocess.run([*run, str(data_file(f"{data}.nex")), *options], stdout=sys.stderr, check=True)
        seconds, fit = _peers.children_seconds() - before, pm.load(out)
        models = pd.read_csv(Path(out) / "models.tsv", sep="\t", index_col=0)
    gains = models.log_z[fit.model.name] - models.log_z.reindex(["gamma(4)", "partition+G"])
    return {
        **_size(alignment),
        "model": fit.model.name,
        "over_gamma": gains.iloc[0],
        "over_partition": gains.iloc[1],
        "reliable": bool(models.reliable[fit.model.name]),
        "converged": fit.converged,
        "seconds": seconds,
        "iqtree_seconds": _peers.iqtree(alignment.sequences, "MFP", seed),
        "reasons": " ".join(fit.diagnostics().reasons),
    }


def command(table: Table) -> None:
    for data in UNDER_100_TAXA:
        table.fill(measure_command, {"data": data, "seed": 1})


def measure_posterior(data: str, seed: int, generations: int) -> Row:
    """gamma(4) by both programs: their speed, and how far their answers lie apart."""
    alignment = read_data(data)
    protein = alignment.alphabet == "protein"
    traces, trees, seconds = _peers.mrbayes_posterior(
        alignment.sequences, "LG+G" if protein else "gamma(4)", seed, generations
    )
    _compile_for(alignment)
    with stopwatch() as times:
        fit = pm.fit(alignment, "gamma(4)", substitution="LG" if protein else None, seed=seed, jobs=1)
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
    runs = (
        ("Brown_2012.nex", 400_000),
        ("ef2.ali", 40_000),
        ("Kawahara_2013.nex", 2_000_000),
        ("Seago_2011.nex", 150_000),
    )
    for data, generations in runs:
        table.fill(measure_posterior, {"data": data, "seed": 1}, generations=generations)


def measure_fit(data: str, model: str, peer: str, seeds: list[int]) -> Row:
    """Default fits beside IQ-TREE with the model `peer`. A second seed is tried if the first converges."""
    alignment, fits = read_data(data), list[pm.Fit]()
    _compile_for(alignment)
    with stopwatch() as times:
        for seed in seeds:
            fits.append(pm.fit(alignment, model, seed=seed, jobs=1))
            if not fits[-1].converged:
                break
    return {
        **_size(alignment),
        "converged": all(fit.converged for fit in fits),
        "seconds": times["seconds"] / len(fits),
        "megabytes": peak_megabytes(),
        "split_error": max(fit.diagnostics().split_error for fit in fits),
        "split_difference": _largest_difference(_splits(fits[0]), _splits(fits[1])) if fits[1:] else np.nan,
        "iqtree_seconds": _peers.iqtree(alignment.sequences, peer, seeds[0]),
        "reasons": " ".join(dict.fromkeys(reason for fit in fits for reason in fit.diagnostics().reasons)),
    }


def large(table: Table) -> None:
    table.fill(apart(measure_fit), {"data": "ef2.ali", "model": "C20+G"}, peer="LG+C20+G", seeds=[1])
    for data in ("Anderson_2013.nex", "Tolley_2013.nex"):
        table.fill(apart(measure_fit), {"data": data, "model": "Q+s(3)+G"}, peer="GTR+G", seeds=[1, 2])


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


PARTS = command, posterior, large, one_tree
