"""On a large tree, the good parts of several searches are kept, and rival parts get their right weights."""

import numpy as np
import pytest
from statistical import SEED

import phylomix_nb as pm
from phylomix_nb.engine._runs import new_runs
from phylomix_nb.engine.search._fusing import fuse, jumps_from_draws
from phylomix_nb.engine.search._search import optimise_from
from phylomix_nb.engine.target._coordinates import encode
from phylomix_nb.model.mixtures import Problem, branch_prior
from phylomix_nb.runtime._tasks import execute

MODEL = pm.parse_model("homogeneous", "JC")
GROUP = "((((#a,#b),#c),(#d,(#e,#f))),(((#g,#h),#i),(#j,(#k,#l))))"
NEWICK = "({},{},({},{}));".format(*(GROUP.replace("#", group) for group in "wxyz"))
TAXA = pm.read_tree(NEWICK).taxa


def traded(groups):
    """Each taxon's name once two distant taxa of each of the `groups` have traded places."""
    pairs = {group + one: group + other for group in groups for one, other in ("ag", "ga")}
    return {taxon: pairs.get(taxon, taxon) for taxon in TAXA}


def simulated(rng):
    truth = pm.make_parameters(MODEL, pm.read_tree(NEWICK).parent, rng.uniform(0.02, 0.06, 93))
    return dict(zip(TAXA, pm.simulate(truth, 800, seed=rng).alignment.sequences.values(), strict=True))


def maxima(rows, *trades):
    """Two runs, and the maximum on the true tree with each of the `trades` made."""
    problem = Problem(*pm.Alignment(rows).patterns[:2], MODEL, branch_prior(48))
    runs, trees = (
        new_runs(problem, SEED, 0, 2, 1),
        [pm.read_tree(NEWICK, tuple(traded(g).values())) for g in trades],
    )
    starts = [encode(problem, pm.make_parameters(MODEL, tree.parent, np.full(93, 0.04))) for tree in trees]
    return runs, execute(optimise_from(runs[0], starts, [tree.parent for tree in trees]))


def test_two_trees_that_are_wrong_in_different_parts_fuse_into_the_right_one():
    runs, (right, *wrong) = maxima(simulated(np.random.default_rng(SEED)), "", "wx", "yz")
    [fused], jumps = execute(fuse(runs, wrong[0], wrong))
    assert np.array_equal(fused.clades, right.clades) and fused.height > wrong[0].height + 100
    assert not len(jumps.odds)


def test_runs_on_mirror_islands_suggest_a_graft_between_them():
    rows = simulated(np.random.default_rng(SEED))
    runs, tops = maxima({taxon: rows[taxon] + rows[other] for taxon, other in traded("x").items()}, "", "x")
    x, parents = (np.repeat(values, 50, 0) for values in zip(*(top[:2] for top in tops), strict=True))
    jumps = execute(jumps_from_draws(runs, x, parents))
    both = {frozenset(top.clades) for top in tops}
    assert any({frozenset(keys[1:]) for keys in pair} == both for pair in jumps.keys)


@pytest.mark.slow
def test_a_fit_gives_every_split_the_probability_of_its_mirror_image():
    """Four pairs of taxa trade places in half the sites. These data have islands that NNI and SPR miss."""
    rows, mirror = simulated(np.random.default_rng(3)), traded("wxyz")
    fit = pm.fit({t: rows[t] + rows[mirror[t]] for t in TAXA}, "homogeneous", substitution="JC", seed=SEED)
    found = dict(fit.splits()[["taxa", "probability"]].to_numpy())
    found |= {frozenset(TAXA) - split: p for split, p in found.items()}
    apart = max(abs(p - found.get(frozenset(map(mirror.get, split)), 0)) for split, p in found.items())
    assert fit.converged and apart < 4.5 * 2 * fit.diagnostics().split_error
