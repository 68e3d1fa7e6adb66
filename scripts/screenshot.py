"""Make docs/images/report.png: the detection report of a simulated condenser with several faults.

It needs playwright, and Chromium on the path.
"""

import io
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image
from playwright.sync_api import sync_playwright

import nbtorch
from nbtorch.datasets.simulators import cold_end

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "report.png"
WIDTH = 1240
DAY = 1440
SHEET = {
    "load": {"description": "Load", "unit": "MW", "kind": "input"},
    "water_temperature": {"description": "Cooling water", "unit": "°C", "kind": "input"},
    "vacuum": {"description": "Condenser pressure", "unit": "mbar"},
    "outlet_temperature": {"description": "Water outlet", "unit": "°C"},
    "hotwell_temperature": {"description": "Hotwell", "unit": "°C"},
    "feedwater_temperature": {"description": "Feedwater", "unit": "°C"},
}


def faulty_week() -> pd.DataFrame:
    """A feed heater that fails for ever longer, a sensor that sticks, and one that drifts."""
    week = cold_end(days=7, seed=1, start="2025-07-01")
    for number, start in enumerate(range(DAY, 7 * DAY, DAY - 40)):
        week.loc[week.index[start : start + 120 + 60 * number], "feedwater_temperature"] -= 3 + 1.5 * number
    stuck = week.index[3500:4100]
    week.loc[stuck, "hotwell_temperature"] = week["hotwell_temperature"][stuck[0]]
    week["outlet_temperature"] += np.linspace(0, 1.4, len(week))
    return week


def main() -> None:
    """Write the report, and photograph it down to the chart of the first sensor."""
    monitor = nbtorch.Monitor(sensors=SHEET, false_alarm_rate=0.001).fit(cold_end(days=14))
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        report = Path(folder, "report.html")
        monitor.detect(faulty_week()).report(report, asset="Unit 2", source="july.csv")
        flags = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page = browser.new_page(viewport={"width": WIDTH, "height": 900})
        page.goto(report.as_uri())
        page.wait_for_selector("body[data-ready]")
        height = page.evaluate("document.getElementById('difference').getBoundingClientRect().bottom")
        shot = page.screenshot(full_page=True, clip={"x": 0, "y": 0, "width": WIDTH, "height": height})
    Image.open(io.BytesIO(shot)).convert("RGB").quantize(dither=Image.Dither.NONE).save(
        PICTURE, optimize=True
    )
    print(f"Wrote {PICTURE}, {PICTURE.stat().st_size // 1000} kB.")


if __name__ == "__main__":
    main()
