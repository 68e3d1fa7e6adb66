"""A benchmark as functions that each return a table."""

import sys
from collections.abc import Callable

import pandas as pd


def print_tables(*makers: Callable[[], pd.DataFrame]) -> None:
    """Print in Markdown the tables that the command line names, or all of them."""
    by_name = {make.__name__: make for make in makers}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"There is no table {', '.join(sorted(unknown))}. Choose from {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        table = by_name[name]()
        print(f"\n{name}: {(by_name[name].__doc__ or '').splitlines()[0]}\n")
        for row in [("", *table.columns), ["---"] * (table.shape[1] + 1), *table.itertuples()]:
            print("|", " | ".join(map(str, row)), "|", flush=True)
