"""Classes as users meet them: the table, the names, the columns, the exports and IQ-TREE's model file."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from test_exports import run

import phylomix_nb as pm
from phylomix_nb.data.trees import random_topology
from phylomix_nb.inference.draws import Draws
from phylomix_nb.model.proteins._matrices import published_profiles
from phylomix_nb.model.pruning import log_likelihood
from phylomix_nb.results.exports import read_table, write_alignment
from phylomix_nb.workflow.cli import main
from phylomix_nb.workflow.commands._outputs import Provisional

RELEASED = Path(__file__).parent / "fixtures" / "released" / "6cc40fd"
TAXA = [f"t{i}" for i in range(20)]
TREE = pm.Tree(TAXA, random_topology(20, np.random.default_rng(1)), np.full(37, 0.15))
EVEN, AC, TRANSITIONS = [0.25] * 4, [0.42, 0.42, 0.04, 0.12], np.array([1, 12, 1, 1, 12, 1]) / 28


def at_point(name, alignment=None, n=1, substitution=None, n_sites=400, **values):
    """A fit whose draws are all one point, to data from that point."""
    model = pm.parse_model(name, substitution)
    point = pm.make_parameters(model, TREE.parent, TREE.lengths, **values)
    data = alignment or pm.simulate(point, n_sites, taxa=TAXA, seed=1).alignment
    parts = ["parent", "weights", "rates", "freqs", "scales", "lengths", "shape"]
    arrays = [np.array([[getattr(point, part)] * n]) for part in parts]
    draws = Draws(*arrays, *np.zeros((2, 1, n)), np.zeros((1, n), int), model.length_set)
    shapes = None if point.shapes is None else np.array([[point.shapes] * n])
    return pm.Fit(data, model, replace(draws, shapes=shapes, variable_only=point.variable_only))


@pytest.fixture(scope="module")
def three():
    """Two fast components that are nearly the same, and a conserved one that is heavier than either."""
    return at_point(
        "Q+s(3)",
        weights=[0.4, 0.35, 0.25],
        speeds=[0.03, 1.6, 1.7],
        freqs=[EVEN, AC, AC],
        rates=[np.full(6, 1 / 6), TRANSITIONS, TRANSITIONS],
    )


def test_the_table_and_the_probabilities(three):
    table, sites, components = three.classes(), three.classify(classes=True), three.classify()
    assert list(table.columns) == ["name", "components", "weight", "speed"] and list(table.index) == [1, 2]
    assert table.name.tolist() == ["fast, rich in A and C, transitions", "conserved"]
    assert table.components.tolist() == [(2, 3), (1,)] and np.allclose(table.weight, [0.6, 0.4])
    assert table.weight @ table.speed == pytest.approx(1) and table.speed[2] == pytest.approx(0.03, rel=0.01)
    assert list(sites.columns) == ["p1", "p2", "class", "entropy"] and len(components.columns) == 5
    assert np.allclose(sites.p1, components.p2 + components.p3)
    assert sites["class"].eq(1).equals(sites.p1 > 0.5) and sites.entropy.sum() < components.entropy.sum() / 2
    assert np.allclose(three.predict(three.alignment, classes=True).p1, sites.p1)
    assert np.allclose(three.site_table().class_p1, sites.p1)
    assert np.allclose(three.profiles(classes=True).filter(like="pi_"), [AC, EVEN])
    assert repr(three).index(table.name[1]) < repr(three).index("tree length")
    assert f"2 classes: “{table.name[1]}” (60%)" in three.methods()


def test_a_spare_component_is_no_class_and_colours_no_name(three, monkeypatch):
    values = {"weights": [0.6, 0.39, 0.01], "speeds": [1.65, 0.03, 30], "freqs": [AC, EVEN, EVEN]}
    fit = at_point("Q+s(3)", three.alignment, rates=[TRANSITIONS, *np.full((2, 6), 1 / 6)], **values)
    assert len(fit.classes()) == 2
    monkeypatch.setattr("phylomix_nb.results.fitted.find_classes", lambda *_: np.array([0, 1, 1]))
    assert pm.Fit(fit.alignment, fit.model, fit.assessment).classes().name[2] == "conserved"
    monkeypatch.setattr("phylomix_nb.results._classes.SPARE", 0)
    assert pm.Fit(fit.alignment, fit.model, fit.assessment).classes().name[2] == "slow"


def test_exports_are_by_class_only_if_asked(three, tmp_path):
    sites = three.classify(classes=True)
    for classes, first in (False, "component1"), (True, "class1"):
        sets = pm.read_alignment(
            three.alignment, regions=three.write_partitions(tmp_path / "p.nex", classes=classes)
        ).charsets
        assert first in sets
    assert list(sets["class2"]) == sites.index[sites["class"] == 2].tolist()
    assert three.without_class(1).site_numbers.tolist() == list(sets["class2"])
    with pytest.raises(pm.PhylomixError, match="the class must be a number from 1 to 2"):
        three.without_class(3)


def test_the_legend_names_the_classes_beside_the_regions(three):
    data = pm.Alignment(
        three.alignment.sequences, {name: range(i, 401, 3) for i, name in enumerate("abc", 1)}
    )
    ax = pm.Fit(data, three.model, three.assessment).plot_classification(True, classes=True)
    assert [text.get_text() for text in ax.get_legend().texts][1:] == ["2: conserved"]
    assert [text.get_text() for text in ax.get_xticklabels()] == list("abc")
    plt.close("all")


def test_a_first_answer_from_one_draw(three, tmp_path):
    assert Provisional(tmp_path, three.alignment, None, []).write("Q+s(3)", three.draws, "Screened.")
    assert "provisional_class_p2" in read_table(tmp_path / "sites.tsv")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "2 classes of sites, from 3 components" in page and "rich in A and C" in page


@pytest.mark.parametrize("folder", ["dna", "converged", "protein", "by_gene", "tree_classes"])
def test_released_fits_have_classes(folder):
    fit = pm.load(RELEASED / folder)
    table = fit.classes()
    assert sorted(sum(table.components, ())) == list(range(1, fit.model.n_components + 1))
    assert table.name.is_unique and table.weight.sum() == pytest.approx(1) and table.speed.notna().all()
    assert np.allclose(fit.classify(classes=True).filter(regex=r"^p\d").sum(axis=1), 1)
    if fit.model.by_gene:
        assert "class" in fit.classify_genes(classes=True) and len(fit.plot_genes(classes=True)) == 2
    plt.close("all")


@pytest.mark.slow
def test_the_command_adds_classes_to_a_released_folder(tmp_path, monkeypatch, capsys, unrendered):
    from test_released import COMMANDS

    monkeypatch.chdir(shutil.copytree(RELEASED.parent, tmp_path / "released") / RELEASED.name)
    monkeypatch.setattr("phylomix_nb.results.fitted.find_classes", lambda *_: np.array([1, 0]))
    Path("protein/classes.tsv").write_text("mine")
    then = read_table("protein/sites.tsv")
    assert main([*COMMANDS["protein"], "--partitions", "--without", "class1"]) == 0
    fit, now, said = pm.load("protein"), read_table("protein/sites.tsv"), capsys.readouterr().out
    added = ["class", "class_p1", "class_p2", "class_entropy", "class_spread"]
    assert list(now.columns) == [*then.columns, *added] and not fit.settled["classes"]
    assert np.allclose(now.class_p1, then.p2) and Path("protein/classes.tsv").read_text() == "mine"
    assert (
        fit.classes().name[1] in said
        and fit.iqtree_command() in said
        and Path("protein/profiles.nex").exists()
    )
    assert "charset class" in Path("protein/partitions/iqtree.nex").read_text()
    assert "charset component" in Path("protein/partitions/components/iqtree.nex").read_text()
    assert pm.read_alignment("protein/without_class1.fasta").n_sites == (now["class"] == 2).sum()


def test_sixty_classes_have_sixty_names_and_a_legend_that_fits(monkeypatch):
    monkeypatch.setattr("phylomix_nb.results.fitted.find_classes", lambda *_: np.arange(60))
    fit = at_point("C60", n_sites=30)
    ax = fit.plot_classification(classes=True)
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert fit.classes().name.is_unique and len(repr(fit).splitlines()) < 75
    assert ax.figure.bbox.contains(*legend.min) and ax.bbox.width > ax.figure.bbox.width / 2
    plt.close("all")


PROFILES = 0.9 * published_profiles(10)[1] + 0.005


@pytest.mark.parametrize(
    ("name", "matrix", "values"),
    [
        ("Q(3)+G", "LG", {"freqs": PROFILES[:3], "weights": [0.5, 0.3, 0.2], "shape": 0.7}),
        ("Q+s(2)+I+G", "cpREV64+F", {"freqs": PROFILES[3:6], "speeds": [0.4, 2], "shape": 1.5}),
        ("C10", "Poisson", {}),
    ],
)
def test_iqtree_reproduces_our_likelihood_from_the_model_file(name, matrix, values, tmp_path):
    fit = at_point(name, substitution=matrix, n_sites=200, **values)
    fit.write_iqtree_model(tmp_path / "profiles.nex")
    write_alignment(tmp_path / "ALIGNMENT", fit.alignment)
    (tmp_path / "tree.nwk").write_text(TREE.newick())
    program, words = fit.iqtree_command().split(" ", 1)
    output = run(program, f"{words} -te tree.nwk -blfix -nt 1", tmp_path)
    theirs = float(re.search(r"BEST SCORE FOUND : (\S+)", output)[1])
    assert theirs == pytest.approx(log_likelihood(fit.alignment, fit.draws.parameters(0, 0)), abs=0.01)


def test_a_model_without_profiles_has_no_file_for_iqtree(three, tmp_path):
    with pytest.raises(pm.PhylomixError, match="no profiles of amino acids"):
        three.write_iqtree_model(tmp_path / "profiles.nex")
    assert not list(tmp_path.iterdir())
