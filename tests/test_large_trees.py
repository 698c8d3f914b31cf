"""What changes on large trees: the sparse reference, the change of mode, and comparing on one tree."""

import numpy as np
import pytest
from statistical import SEED

import phylomix_nb as pm
from phylomix_nb.data.trees import random_topology
from phylomix_nb.engine import _strategy, _warm_up
from phylomix_nb.engine.reference import _fitting
from phylomix_nb.inference.checks._chains import effective_size, halves
from phylomix_nb.selection import _model_search

pytestmark = pytest.mark.slow


def test_the_evidence_is_the_same_with_a_sparse_reference(monkeypatch):
    data, options = pm.datasets.primates(), {"eta": 2.5, "seed": SEED, "runs": 2}
    dense = pm.marginal_likelihood(data, "gamma(4)", **options)
    monkeypatch.setattr(_fitting, "MOST_CORRELATED", 0)
    sparse = pm.marginal_likelihood(data, "gamma(4)", **options)
    assert sparse.reliable and sparse.log_z != dense.log_z
    assert abs(sparse.log_z - dense.log_z) < 4.5 * np.hypot(sparse.se, dense.se)


def test_drawing_the_process_alone_gives_mirror_image_modes_equal_shares(monkeypatch):
    """Joined to their complement, the data give each mode a mirror image with the same mass.

    The proposal is made to favour one of them, so that only the acceptance ratio can even them out.
    """
    complement = str.maketrans("ACGT", "TGCA")
    rows = {name: row + row.translate(complement) for name, row in pm.datasets.primates().sequences.items()}

    def lopsided(guess, visits):
        odds = np.append(4.0, np.ones(len(guess) - 1))
        return odds / odds.sum()

    monkeypatch.setattr(_strategy, "MANY_TAXA", 0)
    monkeypatch.setattr(_warm_up, "mode_moves", lambda *_: {"mode_jump": 4, "independence": 0})
    monkeypatch.setattr(_warm_up, "_mode_probabilities", lopsided)
    fit = pm.fit(rows, "Q(3)", eta=5, seed=SEED, substitution="F81")
    assert fit.converged and len(fit.modes()) == 2
    heaviest = np.take_along_axis(fit.draws.freqs, fit.draws.weights.argmax(-1)[..., None, None], 2)[:, :, 0]
    more_a_than_t = (heaviest[..., 0] > heaviest[..., 3]).astype(float)
    error = 0.5 / effective_size(halves(more_a_than_t[None]))[0] ** 0.5
    assert error < 0.03 and abs(more_a_than_t.mean() - 0.5) < 4.5 * error


def test_a_search_on_many_taxa_compares_on_one_tree_and_says_so(tmp_path, monkeypatch):
    rng = np.random.default_rng(SEED)
    truth = pm.make_parameters("gamma(4)", random_topology(31, rng), rng.uniform(0.02, 0.1, 59), shape=0.5)
    data, options = (
        pm.simulate(truth, 150, seed=rng).alignment,
        {"substitution": "JC", "seed": SEED, "runs": 2},
    )
    found = pm.compare(data, checkpoint=tmp_path, **options)
    assert "one fixed topology" in found.verdict and pm.read_tree(found.settings["tree"]).taxa
    alone = pm.marginal_likelihood(data, "gamma(4)", tree=found.settings["tree"], **options)
    kept = found.estimates["gamma(4)"]
    assert abs(alone.log_z - kept.log_z) < 4.5 * np.hypot(alone.se, kept.se)
    monkeypatch.setattr(_model_search, "screen_first", None)
    assert found.table.equals(pm.compare(data, checkpoint=tmp_path, **options).table)
