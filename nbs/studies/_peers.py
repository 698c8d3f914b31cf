"""Run libpll and MrBayes at their fastest settings, on our data, models and priors. Times are CPU time."""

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
    lines = [[*codes.shape, len(scales), seconds], rates / rates[-1], freqs, scales, counts]
    lines += [["".join(row)] for row in LETTERS[codes]] + [lengths, *steps]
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
    sequences: Sequences, model: str, eta: float, seed: int, command: str
) -> Iterator[tuple[Path, float]]:
    """Run one command; give the folder of its `run.*` files and the CPU seconds that it took."""
    if not shutil.which("mb"):
        raise Unavailable("needs MrBayes (Debian: mrbayes)")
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
prset brlenspr=unconstrained:exponential({eta});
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
    sequences: Sequences, model: str, eta: float, seed: int, generations: int
) -> tuple[dict[str, NDArray[Any]], float]:
    """One unheated chain's log L, tree length, rates, frequencies and shape, less its first tenth."""
    command = f"mcmc nruns=1 nchains=1 ngen={generations} samplefreq=100 mcmcdiagn=no"
    with _mrbayes(sequences, model, eta, seed, command) as (folder, seconds):
        trace = pd.read_csv(folder / "run.p", sep="\t", skiprows=1)
    trace = trace.iloc[len(trace) // 10 :].filter(regex=r"(?i)^(lnL|TL|r\(|pi\(|alpha)")
    return {str(name): column.to_numpy()[None] for name, column in trace.items()}, seconds


def mrbayes_evidence(
    sequences: Sequences, model: str, eta: float, seed: int, generations: int
) -> tuple[float, float]:
    """One unheated chain's steppingstone estimate over 30 stones, and its seconds."""
    command = f"ss nruns=1 nchains=1 nsteps=30 ngen={generations} samplefreq=50 mcmcdiagn=no"
    with _mrbayes(sequences, model, eta, seed, command) as (folder, seconds):
        stones = pd.read_csv(folder / "run.ss", sep="\t", comment="[")
    return float(stones["run1"].sum()), seconds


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
    sequences: Sequences, model: str, eta: float, seed: int, generations: int
) -> tuple[list[list[set[Split]]], float]:
    """The splits of every tree from MrBayes's default two runs of four chains, and their seconds."""
    command = f"mcmc ngen={generations} samplefreq=100"
    with _mrbayes(sequences, model, eta, seed, command) as (folder, seconds):
        runs = [re.findall(r"\] (\(.*);", (folder / f"run.run{run}.t").read_text()) for run in (1, 2)]
    return [[_splits(tree, list(sequences)) for tree in run] for run in runs], seconds
