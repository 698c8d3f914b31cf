"""The benchmark's peers solve the same problem as we do, and its page says what its tables hold.

Nothing here is timed.
"""

import json

import _peers
import _tables
import benchmarks
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from _tables import Table, Unavailable
from _verdict import load, settled, verdict
from IPython.display import Markdown

import phylomix_nb as pm
from phylomix_nb.model.pruning import _pattern_log_likelihoods


def or_skip(measure, *args, **options):
    try:
        return measure(*args, **options)
    except Unavailable as reason:
        pytest.skip(str(reason))


@pytest.mark.slow
def test_libpll_computes_our_likelihood(monkeypatch):
    """The cached kernel stands in for the timing loop, which `test_machines` compiles and checks."""

    def likelihood(patterns, point, new_tree=False):
        return lambda n: _pattern_log_likelihoods(patterns.codes, point) @ patterns.counts

    monkeypatch.setattr("_loops.likelihood", likelihood)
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


# Made-up measurements, in the columns that the benchmarks write: the settings, and the rows.
FIT = dict(taxa=40, patterns=900, uncertain=20, within=19, converged=True, iqtree_seconds=100.0, reasons="")
COMMAND = dict(taxa=40, patterns=900, iqtree_seconds=100.0, seed=1, model="Q+s(2)+G", megabytes=500.0)
COMMAND |= dict(classes=True, parameters=True, tree=False, unsettled_splits=3, first_seconds=20.0)
COMMAND |= dict(report_seconds=0.5, first_as_last=0.99, n_classes=3, seeds_alike=float("nan"))
COMMAND |= dict(fit_seconds=40.0, smaller_seconds=10.0, loo_gain=90.0, loo_gain_se=9.0, loo_flagged=1)
MIXING = dict(data="A_2001.nex", sweep_ms=20.0, slow_splits=2.0, error=0.5, all_splits=0.4)
KNOWN = dict(data="DS1.fasta", without="nothing", seed=1, converged=True, seconds=9.0, off=0.01)
POSTERIOR = dict(seed=1, converged=True, ess=800.0, seconds=10.0, mrbayes_ess=40.0, mrbayes_seconds=50.0)
POSTERIOR |= dict(tree_length=2.1, tree_length_sd=0.1, mrbayes_tree_length=2.12, split_difference=0.04)
GAINS = dict(free=25.2, free_se=0.1, free_seconds=9.0, free_reliable=True)
GAINS |= {name.replace("free", "fixed"): value for name, value in GAINS.items()}
TIMES = dict(categories=4, seed=1, log_l=-1.0, ours_us=50.0, new_tree_us=90.0, libpll_us=100.0)
MADE_UP = {
    "command": (
        {},
        [
            dict(COMMAND, data="A_2001", seconds=300.0),
            dict(COMMAND, data="B_2002", seconds=50.0),
            dict(COMMAND, data="C_2003", seconds=1.0, classes=False),
        ],
    ),
    "large": ({}, [dict(FIT, data="a.ali", model="C20+G", seconds=1.0, megabytes=9.0, split_difference=0.1)]),
    "posterior": ({}, [dict(POSTERIOR, data="A_2001.nex")]),
    "one_tree": ({"model": "Q+s(2)"}, [dict(GAINS, data="primates")]),
    "likelihood_AVX2": ({}, [dict(TIMES, data="A_2001.nex")]),
    "likelihood_AVX-512": ({}, [dict(TIMES, data="B_2002.nex")]),
    "assembly": ({}, [dict(loop="pruning", vector=40, scalar=0, bits=256)]),
    "ess": ({"eta": 2.5}, [dict(model="Q(2)", program="auto", ess=900.0, seconds=2.0, mean_log_l=-5e3)]),
    "splits": (
        {"model": "JC", "eta": 10},
        [
            dict(data="DS1", program=program, seed=1, seconds=float(seconds), error=error)
            for program, errors in (("auto", (0.01, 0.2, 0.04, 0.02)), ("MrBayes", (0.3, 0.01, 0.1)))
            for seconds, error in enumerate(errors, 1)
        ],
    ),
    "screening": (
        {},
        [dict(data="primates", model="Q(2)", screened=50.0, full=52.0, margin=24.0, reliable=True)],
    ),
    "moves": ({"seconds": 4}, [dict(MIXING, change="none"), dict(MIXING, change="no learned SPR")]),
    "release": ({"seconds": 4}, [dict(MIXING, code="this")]),
    "allocations": (
        {"sweeps": 20},
        [dict(KNOWN, model="Q(5)", allocated=a, sweeps=5.0, accepted=90.0) for a in (True, False)],
    ),
    "starts": (
        {"starts": 24},
        [dict(KNOWN, model="Q(5)", bootstrap=b, gain=9.0 * b) for b in (True, False)],
    ),
    "ablation": ({}, [KNOWN, dict(KNOWN, without="mode jumps", converged=False)]),
    "errors": ({}, [dict(KNOWN, uncertain=18, within=17)]),
    "scaling": (
        {"leaps": 5},
        [dict(taxa=n, patterns=50, k=3, sweep_ms=n, messages=n, megabytes=n) for n in (20, 60)],
    ),
    "release_scaling": ({}, [dict(taxa=n, patterns=50, sweep_ms=2 * n, megabytes=n) for n in (20, 60)]),
    "many_taxa": ({"sites": 30, "budget": 0.02}, [dict(FIT, seconds=9.0, megabytes=9.0)]),
    "memory": ({"model": "Q+t(3)", "taxa": 16}, [dict(sites=50, draws=10, megabytes=1.0)]),
    "startup": ({}, [dict(what="phylomix --help", wall_seconds=0.1)]),
}


def write_made_up(folder, n_rows=None):
    for name, (settings, rows) in MADE_UP.items():
        Table(f"bench_{name}", folder).fill(lambda rows=rows, **_: rows[:n_rows], {}, **settings)


def test_the_verdict_gives_losses_as_well_as_wins_and_no_ratio_without_convergence(tmp_path):
    assert all(line.endswith("no stored measurement.") for line in verdict(load(tmp_path)))
    write_made_up(tmp_path)
    command, _, draw, likelihood, splits = verdict(stored := load(tmp_path))
    assert "from 2 times faster (B 2002) to 3 times slower (A 2001), over 2 alignments" in command
    assert "did not converge on C 2003" in command
    assert "100 times faster (A 2001)" in draw and "over 2 alignments" in likelihood
    assert likelihood.endswith("it is 1.1 times faster.")  # on a new tree
    assert "MrBayes: 0 of 1; phylomix_nb: 1 of 1" in splits
    assert settled(stored["splits"]).seconds["DS1", "phylomix_nb", 1] == 3


@pytest.mark.slow
@pytest.mark.parametrize("n_rows", [0, 1, None])
def test_the_page_runs_on_whatever_has_been_measured(n_rows, tmp_path, monkeypatch):
    page, shown = _tables.RESULTS.parent / "04_benchmarks.ipynb", []
    if n_rows != 0:
        write_made_up(tmp_path, n_rows)
    monkeypatch.setattr(_tables, "RESULTS", tmp_path)
    monkeypatch.setattr("IPython.display.display", shown.append)
    monkeypatch.setattr(plt, "show", plt.close)
    cells = json.loads(page.read_text("utf-8"))["cells"]
    with plt.rc_context(), pd.option_context("display.max_colwidth", None, "display.max_columns", None):
        exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), {})
    absent = sum("no stored measurement" in item.data for item in shown if isinstance(item, Markdown))
    assert absent == (len(benchmarks.PARTS) if n_rows == 0 else 0)
