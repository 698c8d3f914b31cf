"""Made-up posterior samples whose labels, modes and autocorrelation are known."""

import numpy as np
from scipy.signal import lfilter

from phylomix_nb.data.datasets import primate_tree, primates
from phylomix_nb.data.trees import read_tree
from phylomix_nb.inference.draws import Draws
from phylomix_nb.model.mixtures import Problem, branch_prior, parse_model, sample_prior
from phylomix_nb.model.substitution import gamma_rates

ALIGNMENT = primates()
TREE = read_tree(primate_tree(), ALIGNMENT.taxa)


def problem_of(name, substitution="GTR"):
    """The primates under the named model."""
    codes, counts, _ = ALIGNMENT.patterns
    return Problem(codes, counts, parse_model(name, substitution), branch_prior(9, 2.5))


def draws_around(problem, centre_seed, seed, runs=4, n=500, phi=0.0):
    """Autoregressive noise, with lag-one correlation `phi`, about a point drawn from the prior."""
    model, rng = problem.model, np.random.default_rng(seed)
    centre = sample_prior(model, 9, problem.prior, np.random.default_rng(centre_seed), TREE.parent)

    def noise(*shape):
        white = rng.normal(size=(runs, n + 200, *shape)) * np.sqrt(1 - phi**2)
        return np.exp(0.08 * lfilter([1], [1, -phi], white, axis=1)[:, 200:])

    def unit(x):
        return x / x.sum(axis=-1, keepdims=True)

    k, size = model.k, model.n_components
    weights, shape = centre.weights * noise(size), centre.shape * noise()
    raw = centre.scales * (noise(size) if model.scaling == "free" else np.ones((runs, n, size)))
    if model.scaling == "gamma":
        weights[..., :k] = weights[..., :1]
        raw[..., :k] = [[gamma_rates(value, k) for value in run] for run in shape]
    weights = unit(weights)
    rate_noise = noise(size if model.own_rates else 1, 6)[..., list(model.rate_groups)]
    freq_noise = noise(size if model.own_freqs else 1, 4)
    return Draws(
        parents=np.tile(centre.parent, (runs, n, 1)),
        weights=weights,
        rates=unit(centre.rates * rate_noise),
        freqs=unit(centre.freqs * freq_noise**model.free_freqs),
        scales=raw / (weights * raw).sum(axis=-1, keepdims=True),
        lengths=centre.lengths * noise(*centre.lengths.shape),
        shape=shape,
        log_likelihood=-5000 - centre_seed + 10 * noise(),
        log_prior=noise(),
        basin=np.zeros((runs, n), dtype=np.int64),
        length_set=centre.length_set,
    )


def scrambled(draws, model, seed):
    """The same sample with the variable components of every draw in a random order."""
    rng = np.random.default_rng(seed)
    arrays = {name: np.array(value) for name, value in vars(draws).items()}
    names = ["weights", "rates", "freqs", "scales"] + ["lengths"] * model.own_lengths
    for at in np.ndindex(draws.n_runs, draws.n_draws):
        order = rng.permutation(model.k)
        for name in names:
            arrays[name][at][: model.k] = arrays[name][at][order]
    return Draws(**arrays)
