"""Classes, parameters and tree each get a verdict, and what is not settled is never shown as known."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from statistical import SEED

import phylomix_nb as pm
from phylomix_nb.data.trees import random_topology
from phylomix_nb.engine import _sampler
from phylomix_nb.results.exports import read_table
from phylomix_nb.workflow.cli import main
from phylomix_nb.workflow.report import write_report
from phylomix_nb.workflow.reporting._answer import sites_agreed

pytestmark = pytest.mark.slow
ONLY_THE_TREE = {"classes": True, "parameters": True, "tree": False}


@pytest.fixture(scope="module")
def sound():
    return pm.fit(pm.datasets.primates(), "gamma(2)", seed=SEED)


def with_one_run_elsewhere(draws, swap):
    """The first run on other trees, in which two taxa have changed places and kept their branches."""
    parents = draws.parents.copy()
    parents[0][:, swap] = parents[0][:, swap[::-1]]
    return replace(draws, parents=parents)


def refit(fit, draws):
    return pm.Fit(fit.alignment, fit.model, draws, fit.settings)


def test_converged_is_all_three(sound):
    assert sound.converged and all(sound.settled.values()) and "?" not in sound.consensus_newick()
    assert sound.splits().settled.all() and sound.splits().error.max() <= 0.025


def test_a_drifting_parameter_unsettles_only_the_parameters(sound):
    drift = np.linspace(0, 1, sound.draws.n_draws) * 3 * sound.draws.shape.std()
    fit = refit(sound, replace(sound.draws, shape=sound.draws.shape + drift))
    assert fit.settled == {"classes": True, "parameters": False, "tree": True} and not fit.converged


def test_classes_that_depend_on_where_a_run_sits_are_not_settled(sound):
    parents = sound.draws.parents.copy()
    parents[0] = random_topology(9, np.random.default_rng(SEED))
    fit = refit(sound, replace(sound.draws, parents=parents))
    assert fit.settled == {"classes": False, "parameters": True, "tree": False}
    assert not sites_agreed(fit)  # its categories are one class


def test_the_sites_on_which_the_runs_differ_are_told_from_the_others():
    sound = pm.fit(pm.datasets.primates(), "Q+s(2)", seed=SEED)
    parents = sound.draws.parents.copy()
    parents[0] = random_topology(9, np.random.default_rng(SEED))
    fit = refit(sound, replace(sound.draws, parents=parents))
    spread, letters = fit.site_spread(), np.array([list(row) for row in fit.alignment.sequences.values()])
    constant = (letters == letters[0]).all(0)  # the topology hardly matters to these
    assert spread.index.equals(fit.classify().index) and spread[constant].max() < 0.05 < spread.max()
    assert f"of {(spread <= 0.05).sum()} of the 888 sites" in sites_agreed(fit) and not sites_agreed(sound)


@pytest.fixture(scope="module")
def split(sound):
    """Runs that differ on how three identical sequences are related, which no class can depend on."""
    rows = sound.alignment.sequences
    data = {"a": rows["human"], "b": rows["human"], "c": rows["human"]}
    data |= {name: rows[name] for name in ("gibbon", "macaque", "tarsier", "lemur")}
    tree = "(((a,b),c),gibbon,(macaque,(tarsier,lemur)));"
    fit = pm.fit(data, "gamma(2)", tree=tree, seed=SEED)
    return pm.Fit(fit.alignment, fit.model, with_one_run_elsewhere(fit.draws, [1, 2]), {"seed": SEED})


@pytest.mark.usefixtures("unrendered")
def test_an_unsettled_split_is_named_and_its_support_is_not_shown(split, tmp_path):
    table = split.splits()
    assert split.settled == ONLY_THE_TREE and "Settled: the classes and the parameters" in repr(split)
    assert sorted(table.probability[~table.settled]) == [0.25, 0.75] and table.settled.sum() == 3
    text = split.consensus_newick()
    assert text.startswith("[tree not settled") and text.count(")?") == 1 and ")0.75" not in text
    assert pm.read_tree(text, split.alignment.taxa).splits() == set(table.taxa[table.probability > 0.5])
    assert "?" in [label.get_text() for label in split.plot_tree().texts]
    page = write_report(tmp_path / "report.html", split).read_text("utf-8")
    assert "are settled, but not the tree" in page and "2 splits that are not settled" in page
    assert "0.750" not in page.split('id="tree"')[1].split('id="settings"')[0]


def test_the_verdict_is_saved_and_an_older_file_gets_it_from_its_draws(split, tmp_path):
    assert pm.load(split.save(tmp_path / "new.npz")).settled == ONLY_THE_TREE
    for more, expected in (
        ([], ONLY_THE_TREE),
        (["Modes were left out."], dict.fromkeys(ONLY_THE_TREE, False)),
    ):
        with zipfile.ZipFile(tmp_path / "new.npz") as new, zipfile.ZipFile(tmp_path / "old.npz", "w") as old:
            header = json.loads(new.read("fit.json"))
            assert header["diagnostics"].pop("settled") == ONLY_THE_TREE
            header["diagnostics"]["reasons"] += more
            for name in new.namelist():
                old.writestr(name, json.dumps(header) if name == "fit.json" else new.read(name))
        assert pm.load(tmp_path / "old.npz").settled == expected


@pytest.mark.usefixtures("unrendered")
def test_the_command_does_not_wait_for_a_tree_that_never_settles(tmp_path, monkeypatch, capsys):
    def apart(problem, draws, **options):
        return assess(problem, with_one_run_elsewhere(draws, [1, 2]), **options)

    assess = _sampler.assess
    monkeypatch.setattr(_sampler, "assess", apart)
    monkeypatch.setattr("phylomix_nb.engine._stopping._LITTLE", 0)
    assert (
        main(
            [
                "run",
                "--example",
                "primates",
                "--models",
                "homogeneous",
                f"--seed={SEED}",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    fit, printed = pm.load(tmp_path), capsys.readouterr()
    assert fit.settled == ONLY_THE_TREE and "more than its share of the work" in fit.settings["stop_reason"]
    assert "Splits that are not settled: 2" in printed.out and "in doubt: the tree." in printed.err
    assert (~read_table(tmp_path / "splits.tsv").settled).sum() == 2
