"""How fast the default monitor scores, and how its cost grows with rows and sensors."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from scipy.signal import lfilter

from benchmarks.detection_cases import long_runs
from benchmarks.timing import Row, median_seconds, peak_megabytes
from nbtorch import Monitor

SENSORS = 52
TRAINING_ROWS = 20_000
BLOCK = 100_000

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
    """Scores and contributions, beside the scores alone of PyOD's default autoencoder.

    The simulated plant needs one lag, and Tennessee Eastman as many as the monitor will take.
    """
    from pyod.models.auto_encoder import AutoEncoder

    runs = long_runs()
    table = []
    records = {
        "simulated plant": (plant(TRAINING_ROWS, 1), plant(BLOCK, 2)),
        "Tennessee Eastman": (pd.concat(runs[:20], keys=range(20)), pd.concat(runs[20:], keys=range(80))),
    }
    for name, (normal, new) in records.items():
        monitor = Monitor().fit(normal)
        peer = AutoEncoder(epoch_num=1, verbose=0).fit(normal.to_numpy())
        ours, other = median_seconds(
            [partial(monitor.detect, new), partial(peer.decision_function, new.to_numpy())], 7
        )
        rates = f"{len(new) / ours:,.0f} rows/s", f"PyOD {len(new) / other:,.0f} rows/s"
        table.append((f"Batch scoring, {name}", *rates, f"{other / ours:.1f} times faster"))
    return table


def streaming() -> list[Row]:
    """One sample at a time, each given in the form that its library takes."""
    import bibmon

    normal = plant(TRAINING_ROWS, 1)
    new = plant(300, 2)
    live = Monitor().fit(normal).stream()
    peer = bibmon.PCA()
    peer.fit(normal)
    samples = new.to_dict("records")
    frames = [new.iloc[[row]] for row in range(len(new))]
    rivals = [lambda: [live.update(sample) for sample in samples], lambda: [peer.predict(f) for f in frames]]
    ours, other = (1e3 * seconds / len(new) for seconds in median_seconds(rivals, 5))
    ratio = f"{other / ours:.1f} times faster"
    return [("One streamed sample", f"{ours:.3f} ms", f"BibMon {other:.2f} ms", ratio)]


def start_up() -> list[Row]:
    """The whole process of `nbtorch detect` on 1,000 rows with a fault, report included."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        new = plant(1000, 2)
        new.iloc[500:, 3] += 10
        new.to_csv(folder / "new.csv")
        Monitor().fit(plant(TRAINING_ROWS, 1)).save(folder / "model.ckpt")
        rivals = [
            partial(_detect, folder, "new.csv"),
            partial(_detect, folder, "new.csv", "--import=lightning"),
            partial(subprocess.run, [sys.executable, "-c", "import torch"], check=True),
        ]
        ours, whole, bare = median_seconds(rivals, 5, _children_seconds)
    work = "`nbtorch detect`, small file"
    seconds = f"{ours:.1f} s"
    return [
        (work, seconds, f"with Lightning imported {whole:.1f} s", f"{whole / ours:.1f} times faster"),
        (work, seconds, f"`import torch` {bare:.1f} s", f"{ours / bare:.1f} times the cost"),
    ]


def _children_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def rows() -> list[Row]:
    """`nbtorch detect` on files of 1 and 10 million rows, once each, in wall time."""
    table = []
    for form in ("Parquet", "CSV"):
        (short, short_peak, short_report) = _detect_long(form, 10**6)
        (long, peak, report) = _detect_long(form, 10**7)
        work = f"10 million rows of {form}"
        table += [
            (f"{work}: time", f"{long:.0f} s", f"1 million {short:.0f} s", f"{long / short:.1f} times"),
            (f"{work}: memory", f"{peak:,.0f} MB", f"1 million {short_peak:,.0f} MB", ""),
            (f"{work}: report", f"{report:.1f} MB", f"1 million {short_report:.1f} MB", ""),
        ]
    return table


def sensors() -> list[Row]:
    """Fitting and scoring 20,000 rows of 520 sensors, beside 52."""
    times = []
    for count in (SENSORS, 10 * SENSORS):
        monitor = Monitor()
        normal = plant(TRAINING_ROWS, 1, count)
        new = plant(TRAINING_ROWS, 2, count)
        times.append(median_seconds([partial(monitor.fit, normal), partial(monitor.detect, new)], 1))
    return [
        (f"520 sensors: {work}", f"{wide:.1f} s", f"52 sensors {narrow:.2f} s", f"{wide / narrow:.0f} times")
        for work, narrow, wide in zip(("fit", "score"), *times, strict=True)
    ]


def widest() -> list[Row]:
    """Fitting 20,000 rows of 2,000 sensors, for the peak memory of the case."""
    normal = plant(TRAINING_ROWS, 1, 2000)
    started = time.process_time()
    Monitor().fit(normal)
    return [("2,000 sensors: fit", f"{time.process_time() - started:.0f} s", "", "")]


def fit() -> list[Row]:
    """Fitting 80 runs of Tennessee Eastman, beside PyOD's default autoencoder."""
    from pyod.models.auto_encoder import AutoEncoder

    runs = long_runs()[:80]
    rivals = [partial(Monitor().fit, runs), partial(AutoEncoder(verbose=0).fit, pd.concat(runs).to_numpy())]
    ours, other = median_seconds(rivals, 1)
    return [
        (
            "Fit, Tennessee Eastman",
            f"{ours:.1f} s",
            f"PyOD {other:.1f} s",
            f"{ours / other:.2f} times the cost",
        )
    ]


def _detect(folder: Path, file: str, *flags: str) -> float:
    """Run the command, and return its peak memory in MB."""
    command = [
        sys.executable,
        "-c",
        _DETECT,
        "ckpt=model.ckpt",
        f"data.path={file}",
        "out=out",
        "overwrite=true",
        *flags,
    ]
    return peak_megabytes(
        subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    )


def _detect_long(form: str, count: int) -> tuple[float, float, float]:
    """Seconds, peak MB and the report's MB, on the same block over and over, with time running on."""
    block = plant(BLOCK, 2).reset_index()
    block["time"] = block["time"].dt.as_unit("s")
    writer = (
        pyarrow.csv.CSVWriter
        if form == "CSV"
        else partial(pyarrow.parquet.ParquetWriter, use_dictionary=False)
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file_name = f"long.{form.lower()}"
        Monitor().fit(plant(TRAINING_ROWS, 1)).save(folder / "model.ckpt")
        with writer(folder / file_name, pa.Schema.from_pandas(block)) as file:
            for start in range(0, count, BLOCK):
                later = block["time"] + np.timedelta64(start, "s")
                file.write_table(pa.Table.from_pandas(block.assign(time=later)))
        began = time.perf_counter()
        peak = _detect(folder, file_name)
        return time.perf_counter() - began, peak, (folder / "out/report.html").stat().st_size / 1e6
