"""Relabelling, modes and the verdict on convergence, on samples whose faults are known."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from made_up import draws_around, problem_of, scrambled
from statistical import SEED

import phylomix_nb as pm
from phylomix_nb.core.errors import PhylomixError
from phylomix_nb.data.trees import random_topology
from phylomix_nb.engine.target._coordinates import decode, encode
from phylomix_nb.inference.checks import _relabelling, _sites
from phylomix_nb.inference.checks._classes import find_classes
from phylomix_nb.inference.checks._relabelling import invariant_last
from phylomix_nb.inference.diagnostics import assess
from phylomix_nb.inference.draws import Draws, _concatenate
from phylomix_nb.model.mixtures import Problem, branch_prior


def assert_same(a, b):
    for name, value in vars(a).items():
        np.testing.assert_array_equal(value, getattr(b, name), err_msg=name)


def said(assessment, words):
    return any(words in reason for reason in assessment.diagnostics.reasons)


@pytest.mark.parametrize("name", ["Q(2)", "Q(3)+I", "Q+t(3)", "Q+t(2)+I", "r+t(4)", "Q+s(3)+I", "Q+t(6)"])
@pytest.mark.parametrize("centre", [1, 2])
def test_scrambled_labels_are_undone_in_every_parameter(name, centre):
    problem = problem_of(name)
    draws = draws_around(problem, centre, 0, n=40)
    found = assess(problem, scrambled(draws, problem.model, 1)).draws
    order = np.argsort(-draws.weights.mean(axis=(0, 1)))
    np.testing.assert_array_equal(found.weights, draws.weights[..., order])
    np.testing.assert_array_equal(found.rates, draws.rates[:, :, order])
    np.testing.assert_array_equal(found.freqs, draws.freqs[:, :, order])
    np.testing.assert_array_equal(
        found.parameters(2, 7).component_lengths, draws.parameters(2, 7).component_lengths[order]
    )
    assert_same(assess(problem, found).draws, found)
    assert (invariant_last(found, problem.model).length_set == problem.model.length_set).all()


def test_components_of_equal_weight_are_told_apart():
    problem = problem_of("Q(2)")
    draws = draws_around(problem, 1, 0, n=100)
    share = np.random.default_rng(0).normal(0.5, 0.03, size=(4, 100))
    draws = replace(draws, weights=np.stack([share, 1 - share], axis=-1))
    found = assess(problem, scrambled(draws, problem.model, 1)).draws
    assert any(np.array_equal(found.freqs[:, :, 0], draws.freqs[:, :, c]) for c in (0, 1))


@pytest.mark.parametrize("centre", range(4))
def test_gamma_categories_stay_in_order_wherever_the_invariant_one_falls(centre):
    problem = problem_of("gamma(4)+I")
    found = assess(problem, draws_around(problem, centre, 0, n=20)).draws
    scales = found.scales.mean(axis=(0, 1))
    assert (np.diff(scales[scales > 0]) > 0).all()
    assert (np.diff(found.weights.mean(axis=(0, 1))) <= 1e-12).all()
    assert_same(assess(problem, found).draws, found)


@pytest.mark.parametrize(
    ("name", "substitution"),
    [
        ("homogeneous", "JC"),
        ("homogeneous+I", "K80"),
        ("gamma(4)", "HKY"),
        ("Q(2)", "F81"),
        ("Q+t(6)", "GTR"),
    ],
)
def test_a_sound_sample_passes(name, substitution):
    problem = problem_of(name, substitution)
    found = assess(problem, draws_around(problem, 1, 5, n=600, phi=0.5))  # a true ESS of 800
    assert found.diagnostics.converged, found.diagnostics
    assert len(found.modes) == 1 and found.modes[0].share == 1


@pytest.mark.parametrize("n", [1, 3, 8, 30])
def test_a_starved_sample_fails(n):
    problem = problem_of("Q(2)")
    found = assess(problem, draws_around(problem, 1, 0, n=n))
    assert not found.diagnostics.converged and said(found, "Run for longer")
    assert "NOT converged" in repr(found) and "NOT converged" in found.diagnostics._repr_html_()


def test_a_long_but_sluggish_sample_fails():
    problem = problem_of("homogeneous")
    assert said(assess(problem, draws_around(problem, 1, 0, n=1000, phi=0.95)), "too small")


def test_runs_held_in_different_modes_fail():
    problem = problem_of("Q(2)")
    parts = [draws_around(problem, 1, 0, runs=3), draws_around(problem, 2, 1, runs=1)]
    found = assess(problem, _concatenate(parts, 0))
    assert [mode.run_shares for mode in found.modes] == [(1, 1, 1, 0), (0, 0, 0, 1)]
    assert said(found, "different modes") and not found.diagnostics.converged
    assert said(found, "seen only in runs 1, 2, 3; one at") and said(found, "seen only in run 4)")
    assert not found.diagnostics.checks.passed.iloc[-1]


def test_a_mode_that_every_run_visits_names_no_run():
    problem = problem_of("Q(2)")
    stays = draws_around(problem, 1, 0, runs=1, n=400)
    halves = [draws_around(problem, centre, centre - 1, runs=1, n=200) for centre in (1, 2)]
    halves[1] = replace(halves[1], basin=halves[1].basin + 1)
    found = assess(problem, _concatenate([stays, _concatenate(halves, 1)], 0))
    assert said(found, "seen in every run; one at") and said(found, "seen only in run 2)")


def test_html_sets_names_as_code_and_escapes_the_rest():
    problem = problem_of("homogeneous")
    found = assess(problem, draws_around(problem, 1, 0, n=20)).diagnostics
    assert "<code>budget</code>" in found._repr_html_() and "`" not in found._repr_html_()
    assert "<li>`&lt;b&gt;`</li>" in replace(found, reasons=("`<b>`",))._repr_html_()


def test_runs_that_move_between_modes_pass_and_report_their_shares():
    problem, rng = problem_of("Q(3)"), np.random.default_rng(0)
    major, minor = vars(draws_around(problem, 1, 0)), vars(draws_around(problem, 2, 1))
    in_minor = rng.random((4, 500)) < 0.2
    for name in set(major) - {"length_set"}:
        major[name][in_minor] = minor[name][in_minor]
    major["basin"] = np.where(in_minor, 2, rng.integers(2, size=(4, 500))) ^ np.arange(4)[:, None]
    found = assess(problem, scrambled(Draws(**major), problem.model, 2))
    assert found.diagnostics.converged, found.diagnostics
    np.testing.assert_array_equal(found.mode, in_minor)
    assert found.modes[1].share == in_minor.mean()


def test_a_stuck_run_is_named():
    problem = problem_of("homogeneous")
    draws = draws_around(problem, 1, 0)
    draws.rates[2] = draws.rates[2, 0]
    assert said(assess(problem, draws), "stuck in run 3: r_AC")


def test_runs_on_different_trees_fail_for_that_alone():
    problem = problem_of("homogeneous")
    draws = draws_around(problem, 1, 0)
    draws.parents[0] = random_topology(9, np.random.default_rng(0))
    (reason,) = assess(problem, draws).diagnostics.reasons
    assert "tree is not settled" in reason


def test_one_run_is_never_enough():
    problem = problem_of("Q(2)")
    (reason,) = assess(problem, draws_around(problem, 1, 0, runs=1, n=2000)).diagnostics.reasons
    assert "single run" in reason


def test_a_nan_is_reported():
    problem = problem_of("Q(2)")
    draws = draws_around(problem, 1, 0)
    draws.log_likelihood[1, 5] = np.nan
    assert said(assess(problem, draws), "log_likelihood is not a finite number in run 2")


def test_a_sample_of_the_prior_can_be_assessed():
    problem = problem_of("Q(2)")
    draws = replace(draws_around(problem, 1, 0), log_likelihood=np.zeros((4, 500)))
    assert assess(replace(problem, counts=0 * problem.counts), draws).diagnostics.converged


def test_draws_of_another_model_are_refused():
    with pytest.raises(PhylomixError, match="do not come from Q"):
        assess(problem_of("Q(3)"), draws_around(problem_of("Q(2)"), 1, 0, n=10))


def test_memory_does_not_grow_as_sites_times_draws():
    problem = problem_of("Q(2)")
    draws = draws_around(problem, 1, 0)
    assess(problem, draws)
    large = replace(problem, codes=np.tile(problem.codes, 300), counts=np.tile(problem.counts, 300))
    tracemalloc.start()
    assess(large, draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < large.n_patterns * 2000 / 10  # a tenth of a byte for each pattern and draw


def test_runs_that_give_the_modes_different_shares_fail():
    problem = problem_of("Q(2)")
    major, minor = vars(draws_around(problem, 1, 0)), vars(draws_around(problem, 2, 1))
    in_minor = np.random.default_rng(0).random((4, 500)) < np.array([0.1, 0.1, 0.1, 0.6])[:, None]
    for name in set(major) - {"length_set"}:
        major[name][in_minor] = minor[name][in_minor]
    found = assess(problem, Draws(**major | {"basin": in_minor.astype(int)}))
    assert said(found, "classify some sites differently") and not said(found, "different modes")


def test_runs_that_differ_in_one_pair_of_branches_fail():
    """Exchanging two branches in one run changes no tree length."""
    problem = problem_of("homogeneous")
    draws = draws_around(problem, 1, 0)
    ends = draws.lengths[0, 0, 0].argsort()[[0, -1]]
    draws.lengths[2][..., ends] = draws.lengths[2][..., ends[::-1]]
    (reason,) = assess(problem, draws).diagnostics.reasons
    assert "length of a branch" in reason


def test_a_site_outside_the_subsample_is_checked_too(monkeypatch):
    """One run classifies one rare pattern, and no other, differently."""
    problem, real = problem_of("Q(2)"), _relabelling.responsibilities
    outside = np.setdiff1d(np.arange(problem.n_patterns), _relabelling.pick_subsample(problem.counts, 64)[0])
    draws = draws_around(problem, 1, 0)
    assert assess(problem, draws).diagnostics.converged

    def doctored(codes, draws, run, *more):
        p, odd = real(codes, draws, run, *more), (codes == problem.codes[:, outside[-1:]]).all(0)
        p[..., odd, :] = [1, 0] if run else [0, 1]
        return p

    for module in (_relabelling, _sites):
        monkeypatch.setattr(module, "responsibilities", doctored)
    (reason,) = assess(problem, draws).diagnostics.reasons
    assert "classify some sites differently" in reason and "on 64 of the 65" in reason


def test_runs_that_disagree_are_not_blurred_into_one_class_that_is_settled():
    """Each of three runs gives another third of the sites a component of its own."""
    rng, freqs = np.random.default_rng(SEED), 0.02 + np.eye(4)[:3]
    parent, lengths = random_topology(12, rng), np.full(21, 0.5)
    data = pm.simulate(pm.make_parameters("Q(3)", parent, lengths, freqs=freqs), 600, seed=rng).alignment
    problem = Problem(*data.patterns[:2], pm.parse_model("Q(2)"), branch_prior(12), parent)
    points = [
        pm.make_parameters("Q(2)", parent, lengths, freqs=[freqs.sum(0) - own, own], weights=[2, 1])
        for own in freqs
    ]
    x = np.array([encode(problem, point) for point in points])[:, None]
    x = x + rng.normal(0, 0.02, (3, 200, x.shape[2]))
    draws = decode(problem, x, np.tile(parent, (3, 200, 1)), rng.normal(size=(3, 200)))
    assert find_classes(problem, draws).tolist() == [0, 1]
    assert not assess(problem, draws).diagnostics.settled["classes"]
