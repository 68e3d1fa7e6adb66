"""How fast the default monitor scores, and how its cost grows with rows and sensors."""

import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from scipy.signal import lfilter

from benchmarks.timing import Row, median_seconds
from nbtorch import Monitor

SENSORS, TRAINING_ROWS, BLOCK = 52, 20_000, 100_000

# Peak memory from inside the process: `getrusage` would count what the parent held when it forked.
_DETECT = """
import atexit, pathlib
from nbtorch.cli.main import launch
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text()))
launch("detect")
"""


def plant(rows: int, seed: int, sensors: int = SENSORS) -> pd.DataFrame:
    """Noisy sensors that share twenty slow drivers, a row a second."""
    random = np.random.default_rng(seed)
    drivers = lfilter([0.44], [1, -0.9], random.normal(size=(rows, 20)), axis=0)
    values = drivers @ np.random.default_rng(0).normal(size=(20, sensors)) + random.normal(
        size=(rows, sensors)
    )
    index = pd.date_range("2024-01-01", periods=rows, freq="s", name="time")
    return pd.DataFrame(values.round(3), index).add_prefix("sensor_")


def batch() -> list[Row]:
    """Scores and contributions of 100,000 rows, beside the scores alone of PyOD's default autoencoder."""
    from pyod.models.auto_encoder import AutoEncoder

    normal, new = plant(TRAINING_ROWS, 1), plant(BLOCK, 2)
    monitor, peer = Monitor().fit(normal), AutoEncoder(epoch_num=1, verbose=0).fit(normal.to_numpy())
    ours, other = median_seconds(
        [partial(monitor.detect, new), partial(peer.decision_function, new.to_numpy())], 3
    )
    ours_rate, other_rate = f"{BLOCK / ours:,.0f} rows/s", f"PyOD {BLOCK / other:,.0f} rows/s"
    return [("Batch scoring", ours_rate, other_rate, f"{other / ours:.1f} times faster", "at least 3")]


def streaming() -> list[Row]:
    """One sample at a time, each given in the form that its library takes."""
    import bibmon

    normal, new = plant(TRAINING_ROWS, 1), plant(300, 2)
    live, peer = Monitor().fit(normal).stream(), bibmon.PCA()
    peer.fit(normal)
    samples, frames = new.to_dict("records"), [new.iloc[[row]] for row in range(len(new))]
    rivals = [lambda: [live.update(sample) for sample in samples], lambda: [peer.predict(f) for f in frames]]
    ours, other = (1e3 * seconds / len(new) for seconds in median_seconds(rivals, 5))
    ratio = f"{other / ours:.1f} times faster"
    return [("One streamed sample", f"{ours:.3f} ms", f"BibMon {other:.2f} ms", ratio, "at least 10")]


def start_up() -> list[Row]:
    """The whole process of `nbtorch detect` on 1,000 rows with a fault, report included, in wall time."""
    with tempfile.TemporaryDirectory() as name:
        folder, new = Path(name), plant(1000, 2)
        new.iloc[500:, 3] += 10
        new.to_csv(folder / "new.csv")
        Monitor().fit(plant(TRAINING_ROWS, 1)).save(folder / "model.ckpt")
        bare = partial(subprocess.run, [sys.executable, "-c", "import lightning"], check=True)
        ours, other = median_seconds([partial(_detect, folder, "new.csv"), bare], 5, time.perf_counter)
    ratio = f"{ours / other:.2f} times the cost"
    return [
        (
            "`nbtorch detect`, small file",
            f"{ours:.1f} s",
            f"`import lightning` {other:.1f} s",
            ratio,
            "at most 1.5",
        )
    ]


def rows() -> list[Row]:
    """`nbtorch detect` on Parquet files of 1 and 10 million rows, once each, in wall time."""
    measured = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Monitor().fit(plant(TRAINING_ROWS, 1)).save(folder / "model.ckpt")
        for count in (1_000_000, 10_000_000):
            _write_long(folder / "long.parquet", count)
            began = time.perf_counter()
            peak = _detect(folder, "long.parquet")
            measured.append(
                (time.perf_counter() - began, peak, (folder / "out/report.html").stat().st_size / 1e6)
            )
    (short, short_peak, short_report), (long, peak, report) = measured
    return [
        (
            "10 million rows: time",
            f"{long:.0f} s",
            f"1 million {short:.0f} s",
            f"{long / short:.1f} times",
            "at most 11",
        ),
        ("10 million rows: memory", f"{peak:.0f} MB", f"1 million {short_peak:.0f} MB", "", "under 2,000 MB"),
        (
            "10 million rows: report",
            f"{report:.1f} MB",
            f"1 million {short_report:.1f} MB",
            "",
            "under 10 MB",
        ),
    ]


def sensors() -> list[Row]:
    """Fitting and scoring 20,000 rows of 520 sensors, beside 52."""
    times = []
    for count in (SENSORS, 10 * SENSORS):
        monitor, normal, new = Monitor(), plant(TRAINING_ROWS, 1, count), plant(TRAINING_ROWS, 2, count)
        times.append(median_seconds([partial(monitor.fit, normal), partial(monitor.detect, new)], 1))
    return [
        (
            f"520 sensors: {work}",
            f"{wide:.1f} s",
            f"52 sensors {narrow:.2f} s",
            f"{wide / narrow:.0f} times",
            "",
        )
        for work, narrow, wide in zip(("fit", "score"), *times, strict=True)
    ]


def _detect(folder: Path, file: str) -> float:
    """Run the command, and return its peak memory in MB."""
    command = [
        sys.executable,
        "-c",
        _DETECT,
        "ckpt=model.ckpt",
        f"data.path={file}",
        "out=out",
        "overwrite=true",
    ]
    status = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024


def _write_long(path: Path, count: int) -> None:
    """The same block over and over, with time running on."""
    block = plant(BLOCK, 2).reset_index()
    with pyarrow.parquet.ParquetWriter(path, pa.Schema.from_pandas(block), use_dictionary=False) as file:
        for start in range(0, count, BLOCK):
            file.write_table(
                pa.Table.from_pandas(block.assign(time=block["time"] + pd.Timedelta(seconds=start)))
            )
