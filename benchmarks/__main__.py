"""List the benchmarks, or run one and print the tables that the manual shows.

A benchmark is a module with a dict ``TABLES``, from a name to a function that returns a DataFrame.
The function may take ``sets``, the number of simulated data sets, whose default is the manual's. It
lists any targets that were missed in the frame's ``attrs["missed"]``, and the run then exits with 1.
"""

import argparse
import ast
import importlib
import inspect
import sys
from pathlib import Path

import pandas as pd


def available() -> dict[str, str]:
    """Give each benchmark's first line, by name, without importing it."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
        source = path.read_text(encoding="utf-8")
        if "\nTABLES = " in source:
            found[path.stem] = (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
    return found


def markdown(table: pd.DataFrame) -> str:
    """Write a table as the manual does; an index with no name is left out."""
    table = table.reset_index(drop=not any(table.index.names))
    cells = table.map(lambda cell: f"{cell:.3f}" if isinstance(cell, float) else str(cell))
    rows = [map(str, table.columns), ["---"] * table.shape[1], *cells.to_numpy()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main(arguments: list[str] | None = None) -> int:
    known = available()
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__.partition("\n")[0])
    parser.add_argument("name", nargs="?", choices=known, metavar="name")
    parser.add_argument("tables", nargs="*", help="only these of the benchmark's tables")
    parser.add_argument("--sets", type=int, help="the number of simulated data sets")
    given = parser.parse_args(arguments)
    if given.name is None:
        print("\n".join(f"{name:<22}{line}" for name, line in known.items()))
        return 0
    tables, missed = importlib.import_module(f"benchmarks.{given.name}").TABLES, []
    if unknown := set(given.tables) - set(tables):
        parser.error(f"{given.name} has the tables {list(tables)}, not {sorted(unknown)}")
    for name in given.tables or tables:
        sized = given.sets and "sets" in inspect.signature(tables[name]).parameters
        table = tables[name](sets=given.sets) if sized else tables[name]()
        print(f"{name}\n\n{markdown(table)}\n", flush=True)
        missed += table.attrs.get("missed", [])
    for line in missed:
        print(f"Missed: {line}", file=sys.stderr)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
