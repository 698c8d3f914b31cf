"""The measurements of the validation page. Seed 1 of the primates is in the primate study's tables."""

from typing import Any

import _primates
import pandas as pd
from _measure import evidence_row, timed, verdict
from _published import REFERENCE, TREE_SPACE
from _tables import Row, Table
from benchmarks import data_file

import phylomix_nb as pm

SEEDS = range(2, 11)
SLOW = ("Q+t(3)", "Q(4)")
JUKES_CANTOR = {"model": "homogeneous", "substitution": "JC", "eta": 10}


def evidence(table: Table) -> None:
    for models in ([model for model in REFERENCE.index if model not in SLOW], SLOW):
        for seed in SEEDS:
            for model in models:
                table.fill(_primates.measure_evidence, {"model": model, "seed": seed}, eta=_primates.ETA)


def fits(table: Table) -> None:
    for seed in SEEDS:
        for model in _primates.FITTED:
            table.fill(_primates.measure_fit, {"model": model, "seed": seed}, eta=_primates.ETA)


def measure_ds_evidence(data: str, **options: Any) -> Row:
    return evidence_row(pm.read_alignment(data_file(f"{data}.fasta")), **options)


def ds_evidence(table: Table) -> None:
    for data in reversed(TREE_SPACE.index):
        table.fill(measure_ds_evidence, {"data": data, "seed": 1}, **JUKES_CANTOR)


def measure_ds_splits(data: str, **options: Any) -> list[Row]:
    """Our frequency and the reference's, for each split to which either gives 0.01 or more."""
    alignment = pm.read_alignment(data_file(f"{data}.fasta"))
    listed, everyone = pd.read_csv(data_file(f"{data}.splits.tsv"), sep="\t"), frozenset(alignment.taxa)
    sides = [frozenset(names.split(",")) for names in listed["taxa"]]
    if unknown := frozenset().union(*sides) - everyone:
        raise ValueError(f"{data}.splits.tsv names {min(unknown)}, which is not in {data}.fasta")
    sides = [everyone - side if alignment.taxa[0] in side else side for side in sides]
    reference = dict(zip(sides, listed["mean"], strict=True))
    fit, times = timed(pm.fit, alignment, **options)
    ours = dict(fit.splits()[["taxa", "probability"]].to_numpy())
    pairs = sorted(((reference.get(s, 0.0), ours.get(s, 0.0)) for s in {*ours, *reference}), reverse=True)
    whole = {**verdict(fit), **times}
    return [{"reference": a, "ours": round(b, 4), **whole} for a, b in pairs if max(a, b) >= 0.01]


def ds_splits(table: Table) -> None:
    for data in reversed(TREE_SPACE.index):
        table.fill(measure_ds_splits, {"data": data, "seed": 1}, **JUKES_CANTOR)
