"""The benchmark's peers solve the same problem as we do. Nothing here is timed."""

import _peers
import benchmarks
import pytest
from _tables import Unavailable

import phylomix_nb as pm


def or_skip(measure, *args, **options):
    try:
        return measure(*args, **options)
    except Unavailable as reason:
        pytest.skip(str(reason))


@pytest.mark.slow
def test_libpll_computes_our_likelihood():
    # The measurement raises if the two differ.
    or_skip(benchmarks.measure_likelihood, "50 x 5000", 4, seed=1, seconds=0)
    row = benchmarks.measure_likelihood("primates", 1, seed=1, seconds=0)
    assert row["log_l"] == pytest.approx(-5426.0645, abs=1e-3)  # by IQ-TREE


@pytest.mark.slow
def test_mrbayes_samples_our_posterior():
    primates = pm.datasets.primates()
    trna = primates.select(primates.charsets["tRNA"])
    theirs, _ = or_skip(_peers.mrbayes_traces, trna.sequences, "gamma(4)", 2.5, seed=1, generations=300_000)
    ours = pm.fit(trna, "gamma(4)", eta=2.5, seed=1).to_arviz()
    for their_name, our_name in {"TL": "tree_length", "alpha": "shape", "r(A<->G)": "r_AG"}.items():
        traces = theirs[their_name], ours[our_name]
        variance = sum(trace.var() / benchmarks.lowest_ess({"": trace})["ess"] for trace in traces)
        assert abs(traces[0].mean() - traces[1].mean()) < 4.5 * variance**0.5, our_name


def test_splits_of_a_mrbayes_tree():
    tree = "((1:1.0e-01,4:2.0e-02):3.0e-01,(2:1.0e-01,5:1.0e-01):1.0e-01,3:1.0e-01)"
    assert _peers._splits(tree, "abcde") == {frozenset("bce"), frozenset("be")}
