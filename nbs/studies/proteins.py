"""Compute the stored tables of the protein study.

ef2.ali (an example of PhyloBayes MPI) and microspo_10genes.fa (microspo.fa of the IQ-TREE workshop) are not
distributed: they are looked for under the folder in PHYLOMIX_DATA.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads spin, and would count as CPU time

import functools
from typing import Any

from _instruments import apart, data_file, peak_megabytes, quiet
from _measure import evidence_row, timed, verdict
from _tables import Row, Table, main

import phylomix_nb as pm

FUNGI = "Candida_al Saccharomy Neurospora Schizosacc Cryptococc Ustilago_m Glomus_int Chytridiom".split()
ARCHAEA = "Aeropyrum0 Archaeoglo Methanococ Pyrococcus Pyrobaculu Sulfolobus".split()
SHORT = {"runs": 2, "min_ess": 100}


@functools.cache
def compile_kernels() -> None:
    pm.fit(pm.datasets.lysozymes().select(range(1, 21)), "Q(2)", seed=0, budget=0.02, progress=False)


def timed_fit(file: str, **options: Any) -> tuple[pm.Fit, Row]:
    alignment = pm.read_alignment(data_file(file))
    compile_kernels()
    fit, times = timed(pm.fit, alignment, **options)
    return fit, {**verdict(fit), **times, "reasons": " | ".join(fit.diagnostics().reasons)}


def measure_lysozymes(**options: Any) -> Row:
    compile_kernels()
    return evidence_row(pm.datasets.lysozymes(), **options)


def measure_ef2(**options: Any) -> Row:
    fit, whole = timed_fit("ef2.ali", **options)
    score, variety, n = fit.loo(), fit.check().loc["states_per_site"], fit.alignment.n_sites
    loo = {"loo_per_site": round(score.elpd / n, 4), "loo_reliable": score.reliable}
    checked = {name: round(variety[name], 4) for name in ("observed", "mean", "z")}
    return {**loo, **checked, "megabytes": round(peak_megabytes()), **whole}


def measure_microsporidia(**options: Any) -> Row:
    """The support for Encephalitozoon, the microsporidian, beside the fungi, and beside the archaea."""
    fit, whole = timed_fit("microspo_10genes.fa", **options)
    splits, everyone = fit.splits(), frozenset(fit.alignment.taxa)

    def support(group: list[str]) -> float:
        side = frozenset(f"{name}_10G" for name in [*group, "Encephalit"])
        return round(splits.probability[[s in (side, everyone - side) for s in splits.taxa]].sum(), 3)

    return {"with_fungi": support(FUNGI), "with_archaea": support(ARCHAEA), **whole}


def lysozymes(table: Table) -> None:
    for seed in (1, 2, 3):
        table.fill(measure_lysozymes, {"model": "gamma(4)", "substitution": "LG", "seed": seed}, eta=5)


def ef2(table: Table) -> None:
    for model, substitution in [("gamma(4)", "LG"), ("C10+G", "LG"), ("C60+G", "LG")]:
        table.fill(apart(measure_ef2), {"model": model, "substitution": substitution, "seed": 1}, **SHORT)


def microsporidia(table: Table) -> None:
    for model in ("gamma(4)", "C10+G"):
        table.fill(measure_microsporidia, {"model": model, "substitution": "LG", "seed": 1}, **SHORT)


if __name__ == "__main__":
    quiet()
    main(
        {"protein_lysozymes": lysozymes, "protein_ef2": ef2, "protein_microsporidia": microsporidia}, __doc__
    )
