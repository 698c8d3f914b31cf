"""Posteriors with a symmetry: what it makes equal must come out equal, at every size of tree."""

from pathlib import Path

import numpy as np
import pytest
from constructed import three_gene_trees, three_rotations
from statistical import SEED

import phylomix_nb as pm
from phylomix_nb.engine._runs import new_runs
from phylomix_nb.engine.search._coverage import search_together
from phylomix_nb.engine.target._maxima import divide_sites
from phylomix_nb.inference.checks._chains import error_of_mean
from phylomix_nb.model._regions import model_for, new_problem
from phylomix_nb.model.mixtures import branch_prior
from phylomix_nb.runtime._tasks import execute

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*only variable sites")]

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("n_taxa", [6, 30, 33, 90])
def test_three_rotated_modes_get_a_third_each(n_taxa):
    rng, given = np.random.default_rng(SEED), FIXTURES / "three_modes_33_taxa.fasta"
    fit = pm.fit(
        given if n_taxa == 33 else three_rotations(n_taxa, 200, rng), "Q+s(2)", seed=SEED, min_ess=100
    )
    assert fit.converged

    # In each mode the smaller component is rich in another base.
    smaller = np.take_along_axis(fit.draws.freqs, fit.draws.weights.argmin(-1)[..., None, None], 2)[:, :, 0]
    in_mode = np.array([smaller[..., :3].argmax(-1) == base for base in range(3)], float)
    errors = error_of_mean(in_mode)
    assert errors.max() < 0.07 and (abs(in_mode.mean((1, 2)) - 1 / 3) < 4 * errors).all()

    thirds = fit.classify().p1.to_numpy().reshape(3, -1).mean(1)
    assert abs(thirds - thirds.mean()).max() < 4 * errors.max()


def test_a_taxon_with_two_equal_places_in_a_tree_class_is_in_each_half_the_time():
    fit = pm.fit(FIXTURES / "two_places_in_a_tree_class.nex", "trees(2) by gene", seed=SEED)
    component = fit.classify_genes().component["g1"]
    assert fit.converged and (fit.classify_genes().component[["g2", "g3", "g4"]] == component).all()
    splits, everyone = fit.splits(component=component), set(fit.alignment.taxa)
    for pair in ({"X", "l0"}, {"X", "r0"}):
        [row] = [row for row in splits.itertuples() if set(row.taxa) in (pair, everyone - pair)]
        assert row.error < 0.03 and abs(row.probability - 0.5) < 4 * row.error


def test_an_empty_class_outweighs_three_far_higher_modes():
    """A second tree gains 128 in log-likelihood, which does not pay for choosing one on 36 taxa.

    Under `homogeneous`, log Z is -17837.6 for all the genes, but -5959.5 - 11930.7 for one and the others.
    """
    data = three_gene_trees(36, 200, np.random.default_rng(1))
    problem = new_problem(data, model_for(data, "trees(2) by gene"), branch_prior(36))
    [found], _ = execute(search_together(new_runs(problem, SEED, 0, 1, 0.1)))
    for mode in found.modes:
        assert divide_sites(problem, mode.maximum.x, mode.maximum.parent)[1].sum(1).min() < 1
