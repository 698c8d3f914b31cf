"""Modes get their right shares, and runs that are starved or held apart come back flagged."""

import math
from itertools import chain, product
from pathlib import Path

import numpy as np
import pytest
from default_sampler import held_at
from scipy import special, stats
from statistical import SEED, empty_problem, log_densities

import phylomix_nb as pm
from phylomix_nb.data.trees import random_topology
from phylomix_nb.engine import _evidence, _runs, _sampler, _warm_up
from phylomix_nb.engine._runs import new_runs
from phylomix_nb.engine._sampler import _from_start
from phylomix_nb.engine._stopping import Stopping
from phylomix_nb.engine.reference._fitting import jump_reference, laplace
from phylomix_nb.engine.search import _coverage
from phylomix_nb.engine.search._mass import weigh
from phylomix_nb.engine.search._search import optimise_from, search_trees
from phylomix_nb.engine.search._starts import bootstrap_start, vary
from phylomix_nb.engine.target._coordinates import encode, point_at
from phylomix_nb.model._layout import places_of
from phylomix_nb.model._regions import model_for, new_problem
from phylomix_nb.model.mixtures import branch_prior, make_parameters, sample_prior
from phylomix_nb.runtime._tasks import execute

TREE = pm.read_tree("(a:2,b:2,(c:2,(d:2,e:2):2):2);", "abcde")
OPTIONS = {"substitution": "F81", "eta": 0.5, "tree": TREE, "seed": SEED}


def three_classes(copies=(1, 1, 1)):
    """Every column of T and A, of T and C, and of T and G. Two components must merge two of the classes.

    F81 treats the letters alike, so equal numbers of `copies` give three modes of exactly equal mass.
    """
    classes = [n * list(product("T" + letter, repeat=5)) for letter, n in zip("ACG", copies, strict=True)]
    return dict(zip(TREE.taxa, map("".join, zip(*chain(*classes), strict=True)), strict=True))


def on_the_tree(copies=(1, 1, 1)):
    data, model = pm.Alignment(three_classes(copies)), pm.parse_model("Q(2)", "F81")
    return new_problem(data, model, branch_prior(5, 0.5), TREE.parent)


def start(alone):
    """A point in the mode where the class numbered `alone` has a component to itself."""
    own, t = np.eye(4)[alone], np.eye(4)[3]
    freqs, model = 0.02 + np.array([own + t, 1 - own + t]), pm.parse_model("Q(2)", "F81")
    return make_parameters(model, TREE.parent, TREE.lengths, freqs=freqs, weights=[1, 2])


@pytest.fixture(scope="module")
def whole():
    return pm.marginal_likelihood(three_classes(), "Q(2)", **OPTIONS)


def hold_evidence_runs(monkeypatch, modes):
    monkeypatch.setattr(_evidence, "search_together", held_at([start(mode) for mode in modes]))


def let_each_run_find(monkeypatch, modes):
    """Each run's search finds its one of the `modes`, and no later search finds another."""

    def first_search(run):
        return [(yield from _from_start(run, start(modes[run.key[1]]))).modes[0].maximum]

    def no_further_search(run, known):
        return known
        yield

    monkeypatch.setattr(_coverage, "find_maxima", first_search)
    monkeypatch.setattr(_coverage, "search_on", no_further_search)


@pytest.mark.slow
def test_three_modes_of_equal_mass_get_equal_shares():
    fit = pm.fit(three_classes(), "Q(2)", **OPTIONS)
    assert fit.converged and len(fit.modes()) == 3
    error = math.sqrt(1 / 3 * 2 / 3 / fit.diagnostics().lowest_ess)
    np.testing.assert_allclose(fit.modes().share, 1 / 3, atol=4 * error)


@pytest.mark.slow
def test_three_modes_of_equal_mass_hold_three_times_the_evidence_of_one(whole, monkeypatch):
    hold_evidence_runs(monkeypatch, [0, 0, 0, 0])
    one = pm.marginal_likelihood(three_classes(), "Q(2)", **OPTIONS)
    assert whole.reliable and abs(whole.log_z - one.log_z - math.log(3)) < 4 * math.hypot(whole.se, one.se)


@pytest.mark.slow
def test_fits_held_in_different_modes_are_flagged():
    options = {"budget": 0.02, **OPTIONS}
    with pytest.warns(pm.ConvergenceWarning, match="different modes"):
        fit = pm.fit(three_classes(), "Q(2)", start=[start(0), start(0), start(0), start(1)], **options)
    assert not fit.converged and list(fit.modes().share) == [0.75, 0.25]


@pytest.mark.slow
def test_one_start_is_trusted_only_if_a_search_finds_little_else():
    with pytest.warns(pm.ConvergenceWarning, match="search finds other modes with about 6[67]%"):
        pm.fit(three_classes(), "Q(2)", start=start(0), budget=0.1, **OPTIONS)
    assert pm.fit(three_classes((2, 1, 1)), "Q(2)", start=start(0), budget=0.1, **OPTIONS).converged


@pytest.mark.slow
@pytest.mark.parametrize(
    ("copies", "reason"), [((2, 1, 1), "runs differ by"), ((1, 1, 1), "different places")]
)
def test_estimates_held_in_different_modes_are_flagged(monkeypatch, copies, reason):
    hold_evidence_runs(monkeypatch, [0, 0, 0, 1])
    with pytest.warns(pm.ConvergenceWarning, match=reason):
        assert not pm.marginal_likelihood(three_classes(copies), "Q(2)", budget=0.02, **OPTIONS).reliable


@pytest.mark.slow
def test_runs_that_each_found_one_mode_sum_all_three(whole, monkeypatch):
    let_each_run_find(monkeypatch, [0, 1, 2, 0])
    found = pm.marginal_likelihood(three_classes(), "Q(2)", **OPTIONS)
    assert found.reliable and abs(found.log_z - whole.log_z) < 4 * math.hypot(found.se, whole.se)
    assert "pooled" in repr(pm.fit(three_classes(), "Q(2)", **OPTIONS).diagnostics())


@pytest.mark.slow
def test_a_round_that_outweighs_all_before_it_is_followed_by_another_whatever_it_cost(monkeypatch):
    rounds = []

    def dear_search(run, known):
        rounds.append(run.key)
        run.spent += run.limit / 2
        return [*known, (yield from _from_start(run, start(0))).modes[0].maximum]

    let_each_run_find(monkeypatch, [1, 2])
    monkeypatch.setattr(_coverage, "search_on", dear_search)
    found, coverage = execute(_coverage.search_together(new_runs(on_the_tree((2, 1, 1)), SEED, 0, 2, 1.0)))
    assert len(rounds) == 4 and not coverage.reasons and len(found[0].modes) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("tree_share", "spared"), [(1.0, True), (math.inf, False)])
def test_tree_moves_are_spared_while_the_runs_differ_on_the_modes(monkeypatch, tree_share, spared):
    """Only by a fit that does not wait for the tree."""
    sweep, chances = _runs.Tempering.sweep, set()

    def noting(t, *args):
        chances.add(t.adaptation.schedule.cold_trees)
        return sweep(t, *args)

    monkeypatch.setattr(_runs.Tempering, "sweep", noting)
    monkeypatch.setattr(_warm_up, "mode_moves", lambda *_: {"mode_jump": 0, "independence": 0})
    execute(_sampler.sample_posterior(on_the_tree(), SEED, runs=2, budget=0.05, tree_share=tree_share))
    assert chances == ({1, 0.25} if spared else {1})


@pytest.mark.slow
def test_modes_that_are_left_out_are_reported(monkeypatch):
    monkeypatch.setattr(_coverage, "worth_sampling", lambda run, modes: modes[:2])
    for analysis in (pm.fit, pm.marginal_likelihood):
        with pytest.warns(pm.ConvergenceWarning, match="left out hold about 3[34]%"):
            analysis(three_classes(), "Q(2)", **OPTIONS)


@pytest.mark.slow
def test_a_mode_that_only_a_run_finds_is_given_to_all(monkeypatch):
    """No search finds the heaviest mode, but the first run stands in it."""
    search, searches = _coverage.search_together, []

    def search_and_stray(runs, known, earlier):
        found, coverage = yield from search(runs, known, earlier)
        if not searches:
            found[0] = found[0]._replace(start=(yield from _from_start(runs[0], start(0))).modes[0].maximum)
        searches.append(earlier)
        return found, coverage

    data = three_classes((2, 1, 1))
    right = pm.fit(data, "Q(2)", min_ess=100, **OPTIONS).draws.log_likelihood
    let_each_run_find(monkeypatch, [1, 1, 1, 1])
    monkeypatch.setattr(_sampler, "search_together", search_and_stray)
    fit = pm.fit(data, "Q(2)", min_ess=100, budget=0.1, **OPTIONS)
    assert fit.converged and len(searches) == 2
    assert abs(fit.draws.log_likelihood.mean() - right.mean()) < 4 * right.std() * math.sqrt(2 / 100)


@pytest.mark.slow
@pytest.mark.parametrize(("far_mass", "goes_there"), [(0.09, False), (0.11, True)])
def test_a_mode_out_of_reach_gets_a_run_or_is_reported(monkeypatch, far_mass, goes_there):
    def never_connected(t, mass, visited):
        return np.array([True, False])
        yield

    [run] = new_runs(on_the_tree(), SEED, 0, 1, 1.0)
    monkeypatch.setattr(_warm_up, "_connected", never_connected)
    shares = {0: 1 - far_mass, 1: far_mass}
    modes = [
        execute(_from_start(run, start(m))).modes[0]._replace(log_mass=math.log(p)) for m, p in shares.items()
    ]
    found = _coverage.SearchResult(modes, [], first_mode=1)
    t = _warm_up._pilots(run, found, np.ones(2))
    execute(_warm_up._choose_pilot(t, found, np.zeros((1, 2), int)))
    assert (t.chains.modes[-1] == 1) == goes_there
    assert t.out_of_reach == pytest.approx(0 if goes_there else far_mass)


@pytest.mark.parametrize("name", ["Q+s(4)+I+G+W", "Q+t(4)"])
@pytest.mark.parametrize("step", [1, 150])
def test_a_resample_moves_every_component_even_if_it_lacks_a_region(name, step):
    data, rng = pm.datasets.primates(), np.random.default_rng(SEED)
    data = data.select(data.site_numbers[::step])
    problem = new_problem(data, model_for(data, name), branch_prior(9))
    point = sample_prior(problem.model, 9, problem.prior, rng)
    x = bootstrap_start(problem, encode(problem, point), point.parent, rng)["x"]
    assert (abs(point_at(problem, x, point.parent).freqs - point.freqs).max(1) > 0.01).all()


HIDDEN = Path(__file__).parent / "fixtures" / "three_hidden_modes"


@pytest.mark.slow
def test_three_modes_that_differ_only_in_which_branches_are_long():
    """Importance sampling in one mode gives -5127.67 ± 0.02, and by symmetry the other two add log 3."""
    data = HIDDEN.with_suffix(".fasta")
    options = {"substitution": "JC", "eta": 5, "tree": HIDDEN.with_suffix(".nwk"), "seed": SEED}
    found, fit = pm.marginal_likelihood(data, "Q+t(2)", **options), pm.fit(data, "Q+t(2)", **options)
    assert found.reliable and abs(found.log_z + 5126.57) < 4 * math.hypot(found.se, 0.02) < 0.5
    assert fit.converged and len(fit.modes()) == 3
    np.testing.assert_allclose(
        fit.modes().share, 1 / 3, atol=4 * math.sqrt(2 / 9 / fit.diagnostics().lowest_ess)
    )


def long_stems():
    """Four cherries and four blocks of sites. In each block one cherry has a long stem: an interior branch.

    The blocks are images of one another under the symmetries of the tree, so the four ways to give
    one block a component to itself have equal mass.
    """
    names = [f"{cherry}{tip}" for cherry in "abcd" for tip in "12"]
    tree = pm.read_tree(
        "(((a1:.05,a2:.05):1.5,(b1:.05,b2:.05):.05):.05,(c1:.05,c2:.05):.05,(d1:.05,d2:.05):.05);", names
    )
    truth = make_parameters(pm.parse_model("homogeneous", "JC"), tree.parent, tree.lengths)
    rows = list(pm.simulate(truth, 250, seed=1).alignment.sequences.values())
    blocks = {name: "".join(rows[i ^ 2 * image] for image in range(4)) for i, name in enumerate(names)}
    return pm.read_alignment(blocks, checks="off"), tree  # a row holds exact copies of others, elsewhere


def importance_log_z(fit, seed, n=18_000):
    """Log Z of JC `Q+t(2)` on a fixed tree, from a Student proposal in each mode and labelling."""
    d, prior, rng = fit.draws, branch_prior(8, 5), np.random.default_rng(seed)
    roots = np.cbrt(d.lengths).reshape(*d.shape.shape, -1)  # nearly normal, where the logarithms are skewed
    y = np.concatenate([d.weights[..., :1] - 0.5, roots], -1)
    members = [y[fit.assessment.mode == m] for m in range(len(fit.modes()))]
    members += [np.hstack([-x[:, :1], x[:, 14:], x[:, 1:14]]) for x in members]
    parts = [stats.multivariate_t(x.mean(0), np.cov(x.T), df=30, seed=rng) for x in members]
    drawn = np.vstack([part.rvs(n // len(parts)) for part in parts])
    inside, terms = (drawn[:, 1:].min(1) > 0) & (abs(drawn[:, 0]) < 0.5), np.full(len(drawn), -np.inf)
    weights, roots = 0.5 + drawn[inside, :1] * [1, -1], drawn[inside, 1:]
    problem, lengths = new_problem(fit.alignment, fit.model, prior), roots.reshape(len(roots), 2, -1) ** 3
    terms[inside] = log_densities(problem, d.parameters(0, 0), weights=weights, lengths=lengths)
    terms[inside] += np.log(3 * roots**2).sum(1)
    logs = terms - special.logsumexp([part.logpdf(drawn) for part in parts], axis=0, b=1 / len(parts))
    log_z = special.logsumexp(logs) - math.log(len(logs))
    return log_z, np.exp(logs - log_z).std() / math.sqrt(len(logs))


@pytest.mark.slow
def test_six_modes_that_differ_only_in_which_interior_branch_is_long():
    data, tree = long_stems()
    options = {"substitution": "JC", "eta": 5, "tree": tree, "seed": SEED}
    fit, whole = pm.fit(data, "Q+t(2)", **options), pm.marginal_likelihood(data, "Q+t(2)", **options)
    modes = fit.modes()
    uneven = abs(modes["weight[1]"] - 0.5) > 0.1  # two more modes divide the blocks two and two
    assert fit.converged and all(len(set(run)) == 6 for run in fit.draws.basin)
    assert uneven.sum() == 4 and len(modes) in (5, 6)  # those two are wide, and may be listed as one
    error = math.sqrt(0.2 * 0.8 / fit.diagnostics().lowest_ess)
    np.testing.assert_allclose(modes.share[uneven], modes.share[uneven].mean(), atol=4 * error)
    assert whole.reliable
    direct, error = importance_log_z(fit, seed=SEED)
    assert abs(whole.log_z - direct) < 4 * math.hypot(whole.se, error) < 0.5


@pytest.mark.parametrize("budget", [1e-9, 0.003])
def test_a_starved_budget_is_flagged(budget):
    primates, options = pm.datasets.primates(), {"eta": 2.5, "seed": SEED, "budget": budget}
    with pytest.warns(pm.ConvergenceWarning, match="budget"):
        fit = pm.fit(primates, "Q(3)", **options)
    assert not fit.converged and "budget" in fit.settings["stop_reason"]
    with pytest.warns(pm.ConvergenceWarning, match="budget"):
        assert not pm.marginal_likelihood(primates, "Q(3)", **options).reliable


@pytest.mark.slow
def test_modes_that_were_found_on_different_trees_are_alike_to_a_jump(monkeypatch):
    """On any one tree, the three rotations of A, C and G have modes of the same width."""
    rng, turns = np.random.default_rng(SEED), [str.maketrans("ACG", to) for to in ("ACG", "CGA", "GAC")]
    tree, lengths = random_topology(60, rng), rng.exponential(0.02, 117)
    truth = make_parameters(pm.parse_model("homogeneous", "F81"), tree, lengths, freqs=[7, 1, 1, 1])
    rows = pm.simulate(truth, 60, seed=rng).alignment.sequences
    data = pm.Alignment({name: "".join(map(row.translate, turns)) for name, row in rows.items()})
    problem = new_problem(data, model_for(data, "Q(2)", "F81"), branch_prior(60))

    def each_from_a_fresh_tree(runs, *known):
        modes = []
        for base in range(3):
            freqs = [np.roll([7, 1, 1], base).tolist() + [1], np.roll([1, 4, 4], base).tolist() + [1]]
            point = make_parameters(problem.model, tree, lengths, freqs=freqs, weights=[1, 2])
            like = yield from optimise_from(runs[0], [encode(problem, point)], [tree])
            modes.append((yield from weigh(runs[0], (yield from search_trees(runs[0], *like))[0])))
        return [_coverage.SearchResult(modes, [])], _coverage.Coverage(0, 0, False)

    monkeypatch.setattr(_sampler, "search_together", each_from_a_fresh_tree)
    stopping = Stopping(new_runs(problem, SEED, 0, 1, 0.05), 100, [0.05])
    [t] = execute(_sampler._prepare(stopping, None, (), [])).team
    q = t.adaptation.laplace
    assert len({maximum.clades.tobytes() for maximum in t.maxima}) == 3
    assert (q.slot == q.slot[0]).all() and np.ptp(q.log_norm - np.log(q.probabilities)) < 0.5


def test_a_start_that_replaces_every_component_forgets_their_shape_too():
    data, rng = pm.datasets.primates(), np.random.default_rng(SEED)
    problem = new_problem(data, model_for(data, "Q+s(3)+G"), branch_prior(9))
    x = encode(problem, sample_prior(problem.model, 9, problem.prior, rng))
    [shape] = set(places_of(problem.model, 15).shapes)
    x[shape] = -3
    assert vary(problem, x, False, rng)[shape] == -3
    assert abs(np.mean([vary(problem, x, True, rng)[shape] for _ in range(100)])) < 0.45


@pytest.mark.parametrize("plan", [_sampler.sample_posterior, _evidence.generalised_steppingstone])
def test_a_search_that_a_raised_budget_repeats_has_the_whole_budget(monkeypatch, plan):
    class Repeated(Exception):
        """Ends the plan."""

    def first_budget(budget):
        return 1e-9
        yield

    def search(runs, *known):
        if runs[0].tasks:
            raise Repeated(max(run.spent for run in runs))
        return (yield from _coverage.search_together(runs, *known))

    module = _sampler if plan is _sampler.sample_posterior else _evidence
    monkeypatch.setattr(module, "recorded", first_budget)
    monkeypatch.setattr(module, "search_together", search)
    with pytest.raises(Repeated) as stopped:
        execute(plan(on_the_tree(), SEED, runs=2))
    assert stopped.value.args == (0,)


def test_a_jump_matches_the_invariant_component_with_the_slow_one_that_takes_its_part():
    model, modes = pm.parse_model("Q+s(2)+I", "F81"), []
    parent, problem = (
        random_topology(8, np.random.default_rng(SEED)),
        empty_problem(model, 8, branch_prior(8)),
    )
    freqs, weights = np.array([[1, 1, 1, 1], [12, 4, 1, 1], [1, 4, 1, 12]]), np.array([5, 2, 3])
    for order in [0, 1, 2], [0, 2, 1]:
        options = {"freqs": freqs[order], "weights": weights[order], "speeds": [1, 0.02]}
        x = encode(problem, pm.make_parameters(model, parent, np.full(13, 0.1), **options))
        modes.append(laplace(x, parent, 0.0, 100 * np.eye(len(x))))
    q = jump_reference(problem, modes, np.full(2, 0.5))
    assert not np.allclose(modes[0].x, modes[1].x)
    np.testing.assert_allclose(q.centre[0], q.centre[1], atol=1e-9)
