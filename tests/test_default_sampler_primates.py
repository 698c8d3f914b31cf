"""Default settings on the primates, against values from separate programs.

The gamma value is from MrBayes 3.2.7a. The others are from a separate sampler, by bridge sampling in the
dominant mode and by parallel tempering. All use the paper's priors with eta = 2.5.
"""

import numpy as np
import pandas as pd
import pytest

import phylomix_nb as pm

pytestmark = pytest.mark.slow
PRIMATES = pm.datasets.primates()
OPTIONS = {"eta": 2.5, "seed": 1}


@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        ("homogeneous", -5266.2, 0.5),
        ("Q(2)", -5118.7, 0.5),
        ("Q+t(2)", -5094.1, 0.5),
        ("r+t(2)", -5127.4, 0.5),
        ("gamma(4)", -5095.6, 2),
    ],
)
def test_log_marginal_likelihood(name, expected, tolerance):
    found = pm.marginal_likelihood(PRIMATES, name, **OPTIONS)
    assert found.reliable and found.log_z == pytest.approx(expected, abs=tolerance)


def test_homogeneous_posterior_means():
    fit = pm.fit(PRIMATES, "homogeneous", **OPTIONS)
    found = fit.summary().filter(regex="^(tree_length|r_|pi_)", axis=0)
    expected = [1.368, 0.152, 0.302, 0.076, 0.046, 0.413, 0.011, 0.305, 0.276, 0.130, 0.290]
    # The reference is rounded to 0.001. Its Monte Carlo error is not stated; allow that of 1,000 draws.
    tolerance = 0.0005 + 4 * found["sd"] * np.sqrt(1 / found["ess_bulk"] + 1 / 1000)
    assert fit.converged and (abs(found["mean"] - expected) < tolerance).all()


def test_the_dominant_mode_of_two_rate_matrices():
    """Most single chains settle in a mode with a mean log-likelihood of -5070."""
    fit = pm.fit(PRIMATES, "Q(2)", **OPTIONS)
    assert fit.converged
    np.testing.assert_allclose(fit.draws.log_likelihood.mean(axis=1), -5030, atol=2)


@pytest.fixture(scope="module")
def slow_and_fast():
    """Q+t(2), whose slow component is the heavier and therefore the first."""
    fit = pm.fit(PRIMATES, "Q+t(2)", **OPTIONS)
    assert fit.converged
    return fit


def test_site_probabilities(shared, slow_and_fast):
    expected = pd.read_csv(shared / "reference" / "primates_Qt2_sites.tsv", sep="\t", index_col="site").p_slow
    np.testing.assert_allclose(slow_and_fast.classify().p1[expected.index], expected, atol=0.03)


def test_predictions_for_the_papers_table_2(slow_and_fast):
    """Each pair is the human's base, and that of all the others."""
    pairs = "CA TA AC GC TC AG CG TG AT CT GT".split()
    expected = [0.19, 0.40, 0.37, 0.59, 0.54, 1.00, 1.00, 1.00, 0.95, 0.93, 0.92]
    found = slow_and_fast.predict([human + 8 * rest for human, rest in pairs])
    np.testing.assert_allclose(found.p1, expected, atol=0.03)
