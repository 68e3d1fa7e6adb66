"""A fleet of 200 simulated assets, on local processes and on a Ray cluster of two nodes.

Run as `python -m benchmarks.fleet [model]`.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.ray_cluster import two_nodes
from benchmarks.tables import print_rows
from nbtorch import Monitor
from nbtorch.datasets.simulators import cold_end
from nbtorch.operations.fleet.engines import LocalEngine, RayEngine
from nbtorch.operations.fleet.fleet import Fleet

ASSETS = 200
LEAKING = 10
INPUTS = ["load", "water_temperature"]


def write_assets(folder: Path) -> set[str]:
    """Twelve days of each condenser, every ten minutes. Returns those that leak in the last two."""
    folder.mkdir()
    leaking = set(np.random.default_rng(0).choice(ASSETS, LEAKING, replace=False))
    for number in range(ASSETS):
        table = cold_end(12, number, "leak" if number in leaking else None, during=(10 / 12, 1))
        table.iloc[::10].round(3).to_csv(folder / f"unit{number:03}.csv")
    return {f"unit{number:03}" for number in leaking}


def main(model: str = "default") -> None:
    with tempfile.TemporaryDirectory() as temporary, two_nodes() as address:
        root = Path(temporary)
        leaking = write_assets(root / "data")
        rows = []
        for name, engine in {"local": LocalEngine(workers=2), "ray": RayEngine(address=address)}.items():
            fleet = Fleet(root / name, engine=engine, reports=False)
            seconds = []
            for _ in range(2):
                start = time.perf_counter()
                ranking = fleet.train(Monitor(model, inputs=INPUTS), root / "data")
                seconds.append(time.perf_counter() - start)
            rows.append(
                {
                    "Engine": name,
                    "Scored": f"{ranking['health'].count()} of {ASSETS}",
                    "Leaks in the ten least healthy": len(leaking.intersection(ranking.index[:LEAKING])),
                    "Time, s": round(seconds[0]),
                    "Rerun, s": round(seconds[1], 1),
                }
            )
        print_rows(rows)
        tables = [path.relative_to(root / "local") for path in (root / "local").rglob("*.csv")]
        same = sum(
            (root / "local" / path).read_bytes() == (root / "ray" / path).read_bytes() for path in tables
        )
        print(f"{same} of {len(tables)} tables (scores, events and the ranking) are the same byte for byte.")


if __name__ == "__main__":
    main(*sys.argv[1:])
