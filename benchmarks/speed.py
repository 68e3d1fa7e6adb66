"""Every speed target, each beside its peer or baseline in the same process, on one thread.

python -m benchmarks.speed [case ...]
"""

import multiprocessing
import os
import re
import sys
import warnings
from pathlib import Path

from benchmarks import dynamics_speed, scoring_speed, training_speed
from benchmarks.timing import Row

CASES = {
    case.__name__: case
    for case in (
        training_speed.networks,
        training_speed.blocks,
        dynamics_speed.recurrence,
        dynamics_speed.silverbox,
        scoring_speed.batch,
        scoring_speed.streaming,
        scoring_speed.start_up,
        scoring_speed.rows,
        scoring_speed.sensors,
    )
}
HEADER = ("Work", "nbtorch", "Beside it", "Ratio", "Target", "Peak MB of the case")


def measure(name: str) -> tuple[list[Row], int]:
    """A case's rows, and the peak memory of the process that ran it, peer included (Linux)."""
    warnings.simplefilter("ignore")
    rows = CASES[name]()
    return rows, int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) // 1024


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {', '.join(sorted(unknown))}. Choose from {', '.join(CASES)}.")
    os.environ |= {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}
    print(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    for name in sys.argv[1:] or CASES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rows, peak = pool.apply(measure, (name,))
        for row in rows:
            print(f"| {' | '.join(row)} | {peak:,} |", flush=True)
