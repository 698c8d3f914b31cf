"""Alignments whose posterior has a symmetry, so that the right answer is known without computing it."""

import numpy as np

import phylomix_nb as pm


def _joined(parts, longest, rng):
    """A random tree on the Newick texts `parts`. A new branch is between a quarter of `longest` and all."""
    parts = list(parts)
    while len(parts) > 1:
        a, b = (parts.pop(rng.integers(len(parts))) for _ in range(2))
        parts.append(f"({a}:{rng.uniform(0.25, 1) * longest},{b}:{rng.uniform(0.25, 1) * longest})")
    return parts[0]


def _three_groups(n_taxa, n_sites, rng, **process):
    """The names and rows of three groups of taxa. Each group is the same three clades, and the deep
    branches that join all nine have no symmetry."""
    size, names = n_taxa // 3, [f"t{i:02}" for i in range(n_taxa)]
    members = np.array_split(np.arange(size), min(3, size))
    clades = [_joined((f"{{{i}}}" for i in tips), 0.2, rng) for tips in members]
    pieces = [clade.format(*names[group * size :]) for group in range(3) for clade in clades]
    tree = pm.read_tree(_joined(pieces, 0.1, rng) + ";", names)
    truth = pm.make_parameters("homogeneous", tree.parent, tree.lengths, **process)
    return names, list(pm.simulate(truth, n_sites, seed=rng).alignment.sequences.values())


def three_rotations(n_taxa, n_sites, rng):
    """Three groups of taxa and three blocks of `n_sites`, rich in A, in C and in G.

    Nothing changes when the groups, the blocks and those bases are rotated together. Two components must
    merge two of the blocks, so there are three modes of equal mass, which favour different trees as well.
    """
    names, rows = _three_groups(n_taxa, n_sites, rng, freqs=[0.7, 0.1, 0.1, 0.1])
    turns = [str.maketrans("ACG", bases) for bases in ("ACG", "CGA", "GAC")]
    return {
        name: "".join(rows[i - n_taxa // 3 * c].translate(turn) for c, turn in enumerate(turns))
        for i, name in enumerate(names)
    }


def three_gene_trees(n_taxa, n_sites, rng):
    """Three genes of `n_sites`, whose trees differ by rotations of three groups of taxa."""
    names, rows = _three_groups(n_taxa, n_sites, rng)
    joined = {name: "".join(rows[i - n_taxa // 3 * c] for c in range(3)) for i, name in enumerate(names)}
    return pm.Alignment(joined, {f"g{c}": range(c * n_sites + 1, (c + 1) * n_sites + 1) for c in range(3)})
