"""The default sampler's moves, driven by hand with a reference that was never fitted to anything."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from statistical import Transition, Transitions, empty_problem

import phylomix_nb as pm
from phylomix_nb.engine._sampler import _from_start
from phylomix_nb.engine.reference._fitting import Laplace, Sample, fit_reference
from phylomix_nb.engine.search._coverage import Coverage
from phylomix_nb.engine.search._fusing import grafts, insert
from phylomix_nb.engine.steps._graft_proposal import NO_GRAFT_PAIRS, new_graft_pairs
from phylomix_nb.engine.steps._learned_spr import fit_attachments
from phylomix_nb.engine.steps._spr import guide_bits
from phylomix_nb.engine.steps._state import Chains, Schedule
from phylomix_nb.engine.steps._sweep import Adaptation, advance
from phylomix_nb.engine.target._coordinates import decode, encode, label_places
from phylomix_nb.model.mixtures import BranchPrior, Model, Parameters, sample_prior

# A small `unseen` lets the reference decide which NNIs are tried.
NO_MOVES = Schedule(independence=0, max_leapfrogs=0, unseen=0.3)
ALL_MOVES = NO_MOVES._replace(
    nni=12, spr=2, clade=2, learned=2, mode_jump=1, graft=4, independence=1, max_leapfrogs=8
)


def trees_of(point):
    return point.parent if point.topologies is None else point.topologies


def poor_graft_pairs(points, rng):
    """Pairs of trees from grafts between unrelated `points`, with shifts and odds at random."""
    parents, lengths = [], []
    for point, donor in pairwise(points):
        for graft in grafts(point.parent, donor.parent, donor.lengths[0]):
            parent, logs = point.parent.copy(), np.log(point.lengths)
            insert(graft, parent, logs)
            parents.append([point.parent, parent])
            lengths.append([point.lengths, point.lengths * rng.lognormal(0, 0.6, logs.shape)])
    if not parents:
        return NO_GRAFT_PAIRS
    graft_pairs = new_graft_pairs(
        np.array(parents), np.array(lengths), n_sites=100
    )  # drops some of the shifts
    return graft_pairs._replace(odds=rng.uniform(0.3, 1, len(parents)))


@cache
def poor_adaptation(model: Model, n_taxa: int, prior: BranchPrior) -> Adaptation:
    """A guide from unrelated data, and a reference that is off centre, correlated and fond of a few trees.

    There are two overlapping modes with unequal probabilities.
    """
    rng, problem = np.random.default_rng(0), empty_problem(model, n_taxa, prior)
    points = [sample_prior(model, n_taxa, prior, rng) for _ in range(200)]
    x, parents = np.array([encode(problem, p, rng) for p in points]), np.array(list(map(trees_of, points)))
    shares, root = np.array([0.7, 0.3]), np.linalg.cholesky(np.cov(x.T)).T
    modes = [Laplace(0.8 * x.mean(0) + 0.2 * x[m], parents[m], root, 0.0) for m in range(len(shares))]
    sample = Sample(x[-6:], parents[-6:], np.arange(6) % len(shares))
    reference, labels = fit_reference(problem, modes, shares, sample, np.full(6, 0.2))
    guide = reference.rearrangements
    guide = guide._replace(
        shifts=rng.normal(0, 0.15, guide.shifts.shape),
        widths=rng.lognormal(0, 0.3, guide.widths.shape),
        slowness=rng.random(guide.slowness.shape),
    )
    attachments = fit_attachments(problem, Sample(x, parents, np.zeros(len(x), int)), np.ones(len(x)))
    noise = {
        name: rng.lognormal(0, 0.4, len(attachments.keys)) for name in ("odds", "stem", "position", "spread")
    }
    codes, counts, _ = pm.datasets.primates().patterns
    return Adaptation(
        (guide_bits(np.resize(codes, (n_taxa, len(counts))), counts)[0], np.array([0.2])),
        reference._replace(escapes=np.full_like(reference.escapes, 0.3), rearrangements=guide),
        labels._replace(precision=2 * labels.precision),  # sharper scores make the shares matter more
        NO_MOVES,
        NO_GRAFT_PAIRS if model.own_trees else poor_graft_pairs(points[:12], rng),
        attachments._replace(**noise),
        reference._replace(order=np.array([reference.order[0], rng.permutation(reference.order[1])])),
    )


def sweep(problem, adaptation, starts, betas, schedule, n, rng, thin=1):
    """`n` sweeps of chains at the powers `betas`, from the points `starts`."""
    n_chains = len(betas)
    chains = Chains(
        betas=np.array(betas, float),
        x=np.array([encode(problem, point, rng) for point in starts]),
        parents=np.array(list(map(trees_of, starts))),
        modes=np.zeros(n_chains, int),
        fresh=np.zeros(n_chains, bool),
        step_sizes=np.array([0.6, 0.4]),  # long enough to be rejected often
    )
    return advance(problem, adaptation._replace(schedule=schedule), chains, range(n), thin, rng)


def as_points(problem, x, parents, rng) -> list[Parameters]:
    """States with their components shuffled, since the sampler keeps to one labelling of the posterior."""
    x, parents, owned = x.copy(), parents.copy(), label_places(problem).owned
    for row, trees in zip(x, parents, strict=True):
        order = rng.permutation(len(owned))
        row[owned] = row[owned[order]]
        if problem.n_trees > 1:
            trees[:] = trees[order]
    draws = decode(problem, x[None], parents[None])
    return [draws.parameters(0, i) for i in range(len(x))]


def sweeps(n: int, schedule: Schedule, betas=(1.0,), **changes) -> Transition:
    """The transition that makes `n` sweeps, on a problem with `changes`.

    Only the powers 0 and 1 start in equilibrium: the first by a fresh draw, the second by relabelling.
    """

    def transition(problem, point, rng):
        adaptation = poor_adaptation(problem.model, problem.n_taxa, problem.prior)
        end = sweep(replace(problem, **changes), adaptation, [point] * len(betas), betas, schedule, n, rng, n)
        return as_points(problem, end["end_x"][-1:], end["end_parents"][-1:], rng)[0]

    return transition


def sweeps_side_by_side(n: int, schedule: Schedule, blank=()) -> Transitions:
    """The same for a chain at the power 1 from each point, with a guide that lacks the `blank` taxa."""

    def transitions(problem, points, rng):
        adaptation = poor_adaptation(problem.model, problem.n_taxa, problem.prior)
        tips = adaptation.bits[0].copy()
        tips[list(blank)] = ~np.uint64(0)
        adaptation = adaptation._replace(bits=(tips, adaptation.bits[1]))
        end = sweep(problem, adaptation, points, np.ones(len(points)), schedule, n, rng, n)
        return as_points(problem, end["end_x"], end["end_parents"], rng)

    return transitions


def held_at(starts):
    """A stand-in for the search, after which each run knows only the mode above its own start."""

    def search(runs, known=(), earlier=()):
        found = yield [_from_start(run, start) for run, start in zip(runs, starts, strict=True)]
        return found, Coverage(0.0, 0.0, False)

    return search
