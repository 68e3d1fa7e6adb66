"""The detection report of a million rows of 52 sensors: its size, how soon it opens, and its peaks.

Run as `python -m benchmarks.report_size`. It needs playwright, and Chromium on the path.
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

from benchmarks.tables import print_rows
from nbtorch import Monitor
from nbtorch.monitoring.review import Review

ROWS = 1_000_000
CHUNK = 50_000
SENSORS = 52
FAULTS_A_CHUNK = 10
TRAINING_ROWS = 10_000


def chunk(number: int) -> pd.DataFrame:
    """Sensors that five hidden states drive."""
    mixing = np.random.default_rng(0).normal(size=(5, SENSORS))
    random = np.random.default_rng(number + 1)
    values = random.normal(size=(CHUNK, 5)) @ mixing + 0.2 * random.normal(size=(CHUNK, SENSORS))
    times = pd.Timestamp("2025-01-01") + pd.to_timedelta(number * CHUNK + np.arange(CHUNK), unit="min")
    return pd.DataFrame(100 + values, times, [f"sensor_{n}" for n in range(SENSORS)])


def write(path: Path) -> tuple[np.ndarray, float, float]:
    """Returns each sensor's highest reading, and the processor time of scoring and of the report."""
    monitor = Monitor().fit(chunk(0).iloc[:TRAINING_ROWS])
    random = np.random.default_rng(0)
    stream = monitor.stream()
    review = Review(monitor.detect(chunk(0).iloc[:10]).about)
    highest = np.zeros(SENSORS)
    scoring = 0.0
    reporting = 0.0
    for number in range(1, ROWS // CHUNK + 1):
        frame = chunk(number)
        for start in random.integers(CHUNK, size=FAULTS_A_CHUNK):
            frame.iloc[start : start + random.choice([1, 20, 400]), random.integers(SENSORS)] += 20
        highest = np.maximum(highest, frame.max().to_numpy())
        started = time.process_time()
        rows = stream.extend(frame)
        scored = time.process_time()
        review.feed(rows)
        scoring = scoring + scored - started
        reporting = reporting + time.process_time() - scored
    started = time.process_time()
    review.write_report(path, "benchmark", None)
    return highest, scoring, reporting + time.process_time() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        highest, scoring, reporting = write(path := Path(folder, "report.html"))
        flags = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        page = driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page()
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        metrics = {own["name"]: own["value"] for own in session.send("Performance.getMetrics")["metrics"]}
        drawn = []
        for sensor in range(SENSORS):
            page.select_option("#choice", str(sensor))
            drawn.append(page.evaluate("Math.max(...document.getElementById('sensor').data[2].y)"))
        row = {
            "Size, MB": round(path.stat().st_size / 1e6, 1),
            "Drawn after, s": round(int(page.get_attribute("body", "data-ready")) / 1000, 1),
            "Browser's processor time, s": round(metrics["ProcessTime"], 1),
            "Peaks drawn": f"{np.isclose(drawn, highest, rtol=1e-6).sum()} of {SENSORS}",
            "Time to gather and write, as a multiple of scoring": round(reporting / scoring, 1),
        }
        print_rows([row])


if __name__ == "__main__":
    main()
