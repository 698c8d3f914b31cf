"""Result tables that fill row by row and resume where they stopped.

A study is a set of named parts. Each part fills the table `results/<name>.tsv`:

    def evidence(table: Table) -> None:
        for seed in (1, 2):
            table.fill(measure, {"model": "Q(2)", "seed": seed}, eta=2.5)

    if __name__ == "__main__":
        main({"primate_evidence": evidence}, __doc__)

and its page shows `read("primate_evidence")`.
"""

import argparse
import csv
import json
import os
import platform
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import phylomix_nb

RESULTS = Path(__file__).resolve().parent / "results"
PROVENANCE = ["settings", "version", "hardware"]
FRESH = ".fresh"  # the suffix of a table that is being redone

Row = Mapping[str, Any]


class Unavailable(Exception):
    """A part needs a program or a data set that this machine does not have."""


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    return info.read_text() if info.exists() else ""


def vectors() -> str:
    """The processor's widest vector instructions, or else its family."""
    known = (("avx512f", "AVX-512"), ("avx2", "AVX2"))
    return next((label for flag, label in known if flag in _processor()), platform.machine())


def hardware() -> str:
    """The processor, its vector instructions and the number of cores."""
    name = re.search(r"model name\s*: (.+)", _processor())
    return ", ".join([*(name.groups() if name else ()), vectors(), f"{os.cpu_count()} cores"])


def _text(value: Any) -> str:
    return f"{value:.9g}" if isinstance(value, float) else str(value)


class Table:
    """One tab-separated file of measurements, each with its settings, package version and hardware."""

    def __init__(self, name: str, folder: Path = RESULTS) -> None:
        self.path = folder / f"{name}.tsv"
        self._lock = threading.Lock()

    def fill(self, measure: Callable[..., Row | Sequence[Row]], key: Row, **settings: Any) -> None:
        """Store the row or rows of `measure(**key, **settings)`, unless they are already there.

        `key` says which measurement this is, seed included, and becomes the first columns. Rows stored
        under that key with other settings or by another version are replaced. Threads may share a table.
        """
        wanted = {name: _text(value) for name, value in key.items()}
        stamp = {"settings": json.dumps(settings, sort_keys=True), "version": phylomix_nb.__version__}
        if any((wanted | stamp).items() <= row.items() for row in self._load()):
            return
        result = measure(**key, **settings)
        found = [result] if isinstance(result, Mapping) else result
        stamp["hardware"] = hardware()
        new = [wanted | {name: _text(value) for name, value in row.items()} | stamp for row in found]
        with self._lock:
            self._store([row for row in self._load() if not wanted.items() <= row.items()] + new)
        print(self.path.stem, wanted, dict(found[0]) if len(found) == 1 else f"{len(found)} rows", flush=True)

    def _load(self) -> list[dict[str, str]]:
        if not self.path.exists():
            return []
        with self.path.open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file, delimiter="\t"))

    def _store(self, rows: list[dict[str, str]]) -> None:
        columns = [
            *dict.fromkeys(name for row in rows for name in row if name not in PROVENANCE),
            *PROVENANCE,
        ]
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".part")
        with draft.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, columns, delimiter="\t", lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        draft.replace(self.path)


def read(name: str, folder: Path = RESULTS) -> pd.DataFrame:
    """A stored table, with its `PROVENANCE` columns last."""
    return pd.read_csv(Table(name, folder).path, sep="\t", dtype={"version": str})


def _fill(part: Callable[[Table], None], table: Table) -> None:
    """Run a part, into its table's fresh copy if there is one. Only a whole copy replaces the table."""
    stored, fresh = table.path, table.path.with_suffix(FRESH)
    redoing = fresh.exists()
    table.path = fresh if redoing else stored
    try:
        part(table)
    except Unavailable as reason:
        kept = "; the stored table is kept" if redoing else ""
        print(f"{stored.stem}: skipped: {reason}{kept}", flush=True)
    else:
        if redoing and fresh.stat().st_size:
            fresh.replace(stored)
    if fresh.exists() and not fresh.stat().st_size:
        fresh.unlink()


def main(
    parts: Mapping[str, Callable[[Table], None]], description: str | None, argv: Sequence[str] | None = None
) -> None:
    """The command line of a study: fill the tables named, or all of them."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all of\n" + "\n".join(parts))
    parser.add_argument(
        "--fresh",
        action="store_true",
        help=f"redo these parts. New rows gather in PART{FRESH}, which replaces the table\n"
        "once it is whole. To resume, repeat the command without --fresh",
    )
    parser.add_argument("--out", type=Path, default=RESULTS, help="folder of the tables")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.parts if name not in parts]:
        parser.error(f"no part named {unknown[0]}; choose from {', '.join(parts)}")
    tables = {name: Table(name, args.out) for name in args.parts or parts}
    if args.fresh:
        # All at once, so that an interrupted run resumes without mixing old rows and new.
        for table in tables.values():
            if table.path.exists():
                table.path.with_suffix(FRESH).write_text("")
    for name, table in tables.items():
        _fill(parts[name], table)
