"""The default `fit`, search and warm-up included, gives the posterior, also on awkward data."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from statistical import SEED, assert_calibrated, log_likelihood

import phylomix_nb as pm
from phylomix_nb.model._regions import new_problem
from phylomix_nb.model.mixtures import Problem, branch_prior, sample_prior
from phylomix_nb.model.simulation import paper_simulation, simulate

SMALL = dict(zip("abcde", (row[:60] for row in pm.datasets.primates().sequences.values()), strict=False))
may_not_converge = pytest.mark.filterwarnings("ignore::phylomix_nb.core.errors.ConvergenceWarning")


def unlabelled(x):
    """Functions of `Parameters` or `Draws` that do not depend on how components or nodes are numbered."""
    suffixes = {} if x.shapes is None else {"shape": x.shape}
    if x.region_weights is not None:
        suffixes["gap between regions"] = np.ptp(x.region_weights[..., 0], axis=-1)
        suffixes["largest weight in region 2"] = x.region_weights[..., 1, :].max(-1)
    return suffixes | {
        "largest weight": x.weights.max(-1),
        "shortest tree": x.lengths.sum(-1).min(-1),
        "longest tree": x.lengths.sum(-1).max(-1),
        "mean log branch": np.log(x.lengths).mean((-2, -1)),
        "branch to tip 1": x.lengths[..., 0].mean(-1),
        "mean AG rate": (x.weights * x.rates[..., 1]).sum(-1),
        "gap between AG rates": np.ptp(x.rates[..., 1], axis=-1),
    }


@pytest.mark.slow
@may_not_converge
@pytest.mark.parametrize("name", ["Q+t(2)", "Q+s(2)+G+W"])
def test_simulation_based_calibration(name):
    """If the truth comes from the prior, its rank among posterior draws is uniform."""
    rng, model, prior, ranks = (
        np.random.default_rng(SEED),
        pm.parse_model(name, "K80", region_sizes=(25, 15)),
        branch_prior(4, 4),
        [],
    )
    for seed in range(50):
        truth = sample_prior(model, 4, prior, rng)
        data = simulate(truth, 40, seed=rng, scheme={"a": range(1, 26), "b": range(26, 41)}).alignment
        draws = pm.fit(data, model.name, substitution="K80", eta=4, seed=seed, runs=1, budget=0.02).draws
        true = unlabelled(truth) | {"fit": log_likelihood(new_problem(data, model, prior), truth)}
        drawn = unlabelled(draws) | {"fit": draws.log_likelihood}
        ranks.append({key: ((x < true[key]).sum() + 0.5) / (x.size + 1) for key, x in drawn.items()})
    p_values = {}
    for key in ranks[0]:
        z = stats.norm.ppf([row[key] for row in ranks])
        squares = stats.chi2.cdf(z @ z, len(z))
        p_values[f"{key}: centre"] = 2 * stats.norm.sf(abs(z.sum()) / np.sqrt(len(z)))
        p_values[f"{key}: width"] = 2 * min(squares, 1 - squares)
    assert_calibrated(p_values)


def mean_and_error(trace):
    return trace.mean(), trace.std() / np.sqrt(
        array_stats.ess(trace, chain_axis=0, draw_axis=1, method="mean")
    )


@pytest.mark.slow
@may_not_converge
def test_both_samplers_give_the_same_posterior():
    tuning = pm.Tuning(delta=3, sigma=0.1, alpha_rates=40, alpha_freqs=40)
    paper = dict(sampler="paper", iterations=40_000, burn_in=2000, thin=20, tuning=tuning)
    fits = [
        pm.fit(SMALL, "Q+t(2)", eta=10, seed=SEED, **options)
        for options in ({"runs": 2, "min_ess": 200}, paper)
    ]
    traces = [
        unlabelled(x)
        | {"log-likelihood": x.log_likelihood, "mean frequency of A": (x.weights * x.freqs[..., 0]).sum(-1)}
        | {"cherry (b, c)": 1.0 * (x.parents[..., 1] == x.parents[..., 2])}
        for x in (fit.draws for fit in fits)
    ]
    p_values = {}
    for name in traces[0]:
        (a, a_error), (b, b_error) = (mean_and_error(each[name]) for each in traces)
        assert max(a_error, b_error) < 0.15 * traces[0][name].std(), f"{name} is too noisy to compare"
        p_values[name] = 2 * stats.norm.sf(abs(a - b) / np.hypot(a_error, b_error))
    assert fits[0].converged
    assert_calibrated(p_values)


@pytest.mark.slow
def test_the_papers_simulation_is_classified():
    study = paper_simulation(SEED)
    fit = pm.fit(study.alignment, "Q+t(2)", eta=4.5, seed=SEED, runs=2)
    # The truth's first class is its larger one, and so is a fit's.
    assert fit.converged and (fit.classify().component == study.allocations).mean() >= 0.97


@may_not_converge
def test_a_seed_fixes_the_draws_whatever_the_threads():
    first, again, other = (
        pm.fit(SMALL, "Q+t(2)", seed=seed, jobs=jobs, budget=0.003).draws
        for seed, jobs in [(1, 1), (1, 3), (2, 1)]
    )
    for name, values in vars(first).items():
        np.testing.assert_array_equal(values, getattr(again, name))
    assert len({*first.log_likelihood[:, -1], *other.log_likelihood[:, -1]}) == 8


def columns(*patterns):
    return {f"t{i}": "".join(letters) for i, letters in enumerate(zip(*patterns, strict=True))}


AWKWARD = {
    "three taxa": (columns("AAA", "ACA", "GGT", "CCC"), "Q+t(2)+I", {}),
    "four taxa": (columns("AACC", "ACAC", "GGGG"), "r+t(2)", {}),
    "one site": (columns("ACGTA"), "Q+s(3)", {}),
    "only gaps": (columns("-----", "NN??-"), "gamma(4)+I", {}),
    "a taxon of gaps": (columns("AAC-C", "GRG-T", "TTT-T"), "Q(2)", {"substitution": "HKY"}),
    "constant": (columns(*["AAAAA"] * 500), "Q+t(2)+I", {}),
    "never constant": (columns(*["ACGTA", "CATGG"] * 200), "homogeneous+I", {"substitution": "JC"}),
    "fixed topology": (SMALL, "Q+t(2)", {"tree": "(a,d,(b,(c,e)));"}),
    "identical components": (SMALL, "Q(3)", {"substitution": "JC"}),
    "ten components": (SMALL, "Q+t(10)+I", {"budget": 0.02}),  # its labels can hold it for 30 sweeps
    "thirty-two categories": (SMALL, "gamma(32)", {}),
    "short branches": (SMALL, "Q(2)", {"eta": 1e6}),
    "long branches": (SMALL, "gamma(2)", {"eta": 1e-4}),
}


@may_not_converge
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_problems_give_sound_draws(case):
    data, name, options = AWKWARD[case]
    options = {"seed": SEED, "runs": 2, "budget": 0.005, **options}
    data = pm.Alignment(data, checks="off")
    fit = pm.fit(data, name, **options)
    problem = Problem(*fit.alignment.patterns[:2], fit.model, branch_prior(data.n_taxa))
    for run in range(2):
        fresh = log_likelihood(problem, fit.draws.parameters(run, -1))
        assert fit.draws.log_likelihood[run, -1] == pytest.approx(fresh, rel=1e-6, abs=1e-6)
        assert len(np.unique(fit.draws.weights[run] * fit.draws.lengths[run, :, :1, 0], axis=0)) > 1
    np.testing.assert_allclose(fit.classify().filter(regex=r"^p\d").sum(axis=1), 1)
    if "tree" in options:
        assert set(fit.splits().taxa) == {frozenset("bce"), frozenset("ce")}
    evidence = pm.marginal_likelihood(data, name, **options)
    assert np.isfinite([evidence.log_z, evidence.se]).all()
