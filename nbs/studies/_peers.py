"""Run libpll, MrBayes and IQ-TREE at their fastest settings, on our data. Times are CPU time."""

import re
import resource
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _tables import Unavailable
from numpy.typing import NDArray

from phylomix_nb.data.alignment import encode

Sequences = Mapping[str, str]
Split = frozenset[str]

LETTERS = np.array(list("-ACMGRSVTWYHKDBN"))  # by bit mask: A = 1, C = 2, G = 4, T = 8
BEAGLE = "usebeagle=yes beagledevice=cpu beaglesse=yes beagleprecision=double beaglescaling=dynamic"
# MrBayes's default priors on rates, frequencies and topologies are the flat ones that we use.
MODELS = {
    "JC": "lset nst=1; prset statefreqpr=fixed(equal);",
    "homogeneous": "lset nst=6;",
    "gamma(4)": "lset nst=6 rates=gamma ngammacat=4; prset shapepr=exponential(1);",
}


def children_seconds() -> float:
    """CPU time used so far by this process's finished children."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _letters(codes: NDArray[Any]) -> NDArray[Any]:
    if codes.itemsize == 1:
        return np.asarray(LETTERS[codes])
    known = {int(encode(letter, "protein")[0]): letter for letter in "ARNDCQEGHILKMFPSTWYVBZX"}
    return np.asarray(np.vectorize(known.__getitem__)(codes))


def _fasta(sequences: Sequences) -> str:
    return "".join(f">t{i}\n{row}\n" for i, row in enumerate(sequences.values()))


def iqtree(sequences: Sequences, model: str, seed: int) -> float:
    """The seconds of a tree search with 1,000 ultrafast bootstraps. The model MFP searches for one."""
    if not shutil.which("iqtree2"):
        raise Unavailable("needs IQ-TREE (Debian: iqtree)")
    known = {taxon: row for taxon, row in sequences.items() if row.strip("-?NX")}  # it refuses empty taxa
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "data.fa").write_text(_fasta(known))
        command = ["iqtree2", "-s", "data.fa", "-m", model, "-B", "1000", "-T", "1", "-seed", str(seed)]
        before = children_seconds()
        subprocess.run(command, cwd=folder, capture_output=True, check=True)
        return children_seconds() - before


def libpll(
    codes: NDArray[Any],
    counts: NDArray[Any],
    steps: Sequence[Sequence[int]],
    lengths: NDArray[Any],
    rates: NDArray[Any],
    freqs: NDArray[Any],
    scales: NDArray[Any],
    seconds: float,
) -> tuple[float, float]:
    """libpll's log-likelihood and its seconds per evaluation; `steps` is (node, left, right) in postorder."""
    lines = [[*codes.shape, len(freqs), len(scales), seconds], rates / rates[-1], freqs, scales, counts]
    lines += [["".join(row)] for row in _letters(codes)] + [lengths, *steps]
    text = "\n".join(" ".join(map(str, line)) for line in lines)  # type: ignore[call-overload]
    with tempfile.TemporaryDirectory() as folder:
        driver = Path(folder) / "driver"
        build = ["cc", "-O2", str(Path(__file__).with_name("_libpll.c")), "-lpll", "-lm", "-o", str(driver)]
        if not shutil.which("cc") or subprocess.run(build, capture_output=True).returncode:
            raise Unavailable("needs a C compiler and libpll (Debian: gcc, libpll-dev)")
        output = subprocess.run([driver], input=text, stdout=subprocess.PIPE, text=True, check=True).stdout
    log_likelihood, each = map(float, output.split())
    return log_likelihood, each


@contextmanager
def _mrbayes(
    sequences: Sequences, model: str, eta: float | None, seed: int, command: str
) -> Iterator[tuple[Path, float]]:
    """Run one command; give the folder of its `run.*` files and the CPU seconds that it took."""
    if not shutil.which("mb"):
        raise Unavailable("needs MrBayes (Debian: mrbayes)")
    prior = "gammadir(1, 0.1, 1, 1)" if eta is None else f"exponential({eta})"
    rows = "\n".join(f"t{i} {sequence}" for i, sequence in enumerate(sequences.values()))
    script = f"""#NEXUS
begin data;
dimensions ntax={len(sequences)} nchar={len(next(iter(sequences.values())))};
format datatype=dna gap=- missing=?;
matrix
{rows}
;
end;
begin mrbayes;
set autoclose=yes nowarnings=yes seed={seed} swapseed={seed} {BEAGLE};
{MODELS[model]}
prset brlenspr=unconstrained:{prior};
{command} filename=run printfreq=10000000 checkpoint=no;
quit;
end;
"""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job.nex").write_text(script)
        before = children_seconds()
        done = subprocess.run(
            ["mb", "job.nex"], cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        if done.returncode or "Error" in done.stdout:
            raise RuntimeError(f"MrBayes failed:\n{done.stdout[-2000:]}{done.stderr}")
        yield folder, children_seconds() - before


def mrbayes_traces(
    sequences: Sequences, model: str, eta: float | None, seed: int, generations: int
) -> tuple[dict[str, NDArray[Any]], float]:
    """One unheated chain's log L, tree length, rates, frequencies and shape, less its first tenth."""
    command = f"mcmc nruns=1 nchains=1 ngen={generations} samplefreq=100 mcmcdiagn=no"
    with _mrbayes(sequences, model, eta, seed, command) as (folder, seconds):
        trace = pd.read_csv(folder / "run.p", sep="\t", skiprows=1)
    trace = trace.iloc[len(trace) // 10 :].filter(regex=r"(?i)^(lnL|TL|r\(|pi\(|alpha)")
    return {str(name): column.to_numpy()[None] for name, column in trace.items()}, seconds


def _splits(newick: str, taxa: Sequence[str]) -> set[Split]:
    """The inner splits of one of MrBayes's numbered trees, each as the side without the first taxon."""
    found, everyone = set(), frozenset(taxa)
    clades: list[set[str]] = [set()]
    for token in re.findall(r"[()]|\d+", re.sub(r":[^,()]+", "", newick)):
        if token == "(":
            clades.append(set())
        elif token == ")":
            clade = frozenset(clades.pop())
            clades[-1] |= clade
            found.add(everyone - clade if taxa[0] in clade else clade)
        else:
            clades[-1].add(taxa[int(token) - 1])
    return {split for split in found if 1 < len(split) < len(taxa) - 1}


def mrbayes_trees(
    sequences: Sequences, model: str, eta: float | None, seed: int, generations: int, chains: int
) -> tuple[list[list[set[Split]]], float]:
    """The splits of every tree from one chain alone, or from two runs of several, and their seconds."""
    names = ["run.t"] if chains == 1 else ["run.run1.t", "run.run2.t"]
    command = f"mcmc nruns={len(names)} nchains={chains} ngen={generations} samplefreq=100"
    with _mrbayes(sequences, model, eta, seed, command) as (folder, seconds):
        runs = [re.findall(r"\] (\(.*);", (folder / name).read_text()) for name in names]
    return [[_splits(tree, list(sequences)) for tree in run] for run in runs], seconds


def mrbayes_posterior(
    sequences: Sequences, model: str, seed: int, generations: int
) -> tuple[dict[str, NDArray[Any]], list[set[Split]], float]:
    """One unheated chain's traces and trees after its first quarter, and its seconds."""
    command = f"mcmc nruns=1 nchains=1 ngen={generations} samplefreq=100 mcmcdiagn=no"
    with _mrbayes(sequences, model, None, seed, command) as (folder, seconds):
        trace = pd.read_csv(folder / "run.p", sep="\t", skiprows=1)
        trees = re.findall(r"\] (\(.*);", (folder / "run.t").read_text())
    trace = trace.iloc[len(trace) // 4 :].filter(regex=r"(?i)^(lnL|TL|r\(|pi\(|alpha)")
    traces = {str(name): column.to_numpy()[None] for name, column in trace.items()}
    return traces, [_splits(tree, list(sequences)) for tree in trees[len(trees) // 4 :]], seconds
