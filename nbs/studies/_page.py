"""What the pages of the simulated study, the primate study and the validation share."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
import seaborn as sns
from _published import FAMILIES
from IPython.display import Markdown
from matplotlib.axes import Axes

import phylomix_nb as pm

# Greys and shapes tell methods and families apart, so that colours go on meaning components.
INK, GREY = "0.15", "0.6"
MARKERS = dict(zip(FAMILIES, "^soD", strict=True))


def set_style() -> None:
    sns.set_theme(style="ticks", palette="colorblind")
    sns.set_style("ticks", {"axes.spines.top": False, "axes.spines.right": False})
    pd.set_option("display.max_colwidth", None, "display.max_columns", None)


def family(values: Any, name: str) -> Any:
    """The rows of a table indexed by model that belong to one family, indexed by k, from the homogeneous."""
    models = {"homogeneous": 1} | {f"{name}({k})": k for k in range(2, 7)}
    return values.loc[[model for model in models if model in values.index]].rename(index=models)


def plot_estimates(ax: Axes, x: Any, rows: pd.DataFrame, marker: str = "o", **options: Any) -> None:
    """`log_z` with two standard errors either side. Estimates that are not reliable are hollow."""
    ax.errorbar(x, rows["log_z"], 2 * rows["se"], color=INK, linewidth=1, marker=marker, **options)
    doubtful = rows["log_z"].mask(rows["reliable"].astype(bool))
    ax.plot(x, doubtful, marker, color=INK, markerfacecolor="white", zorder=3)


def unbroken(text: str) -> str:
    """Text that a narrow column will not wrap."""
    return text.replace(" ", "\N{NO-BREAK SPACE}").replace("-", "−")


def with_error(rows: pd.DataFrame) -> pd.Series:
    """Each estimate as text, with a dagger if it is not reliable."""
    cells = zip(rows["log_z"], rows["se"], rows["reliable"], strict=True)
    return pd.Series([unbroken(f"{z:.2f} ± {se:.2f}{'' if ok else ' †'}") for z, se, ok in cells], rows.index)


def agree(live: pm.MarginalLikelihood, row: Any) -> bool:
    """Whether a live estimate is within five standard errors of a stored one.

    Five, because each error is itself estimated from a few runs.
    """
    return bool(abs(live.log_z - row["log_z"]) <= 5 * math.hypot(live.se, row["se"]))


def bound_slack(log_z: pd.Series, n_sites: int) -> pd.DataFrame:
    """How far each step from k to k + 1 components stays above its lower bound, log(k / (N + k))."""
    slack = {}
    for name in FAMILIES[:3]:
        z = family(log_z, name)
        steps = [k for k in z.index if k + 1 in z.index]
        slack[name] = {f"{k} → {k + 1}": z[k + 1] - z[k] - math.log(k / (n_sites + k)) for k in steps}
    return pd.DataFrame(slack).T


def listed(names: Iterable[Any]) -> str:
    words = [str(name) for name in names] or ["none"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def span(values: Any, decimals: int = 1) -> str:
    low, high = (f"{value:.{decimals}f}".replace("-", "−") for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def prose_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> Markdown:
    return Markdown("\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows]))


def claims_table(claims: Iterable[Sequence[str]], source: str) -> Markdown:
    return prose_table(["The paper's claim, in our words", "Here", f"Evidence ({source})"], claims)


def provenance(*tables: pd.DataFrame) -> Markdown:
    """Where and at what cost these tables were computed."""
    rows = pd.concat(tables)
    keys = [name for name in ("data", "model", "start", "seed", "settings") if name in rows]
    minutes = rows.drop_duplicates([*keys, "seconds"])["seconds"].sum() / 60
    machines = sorted({f"version {v} on {h}" for v, h in zip(rows["version"], rows["hardware"], strict=True)})
    return Markdown(f"The stored tables took {minutes:.0f} CPU-minutes with {'; '.join(machines)}.")
