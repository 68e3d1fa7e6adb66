import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
# Mutation testing only asks whether a test fails, and shrinking a failure takes minutes.
settings.register_profile(
    "no shrinking", settings.get_profile("seeded"), phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("no shrinking" if os.environ.get("NBTORCH_MUTANTS") else "seeded")
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data_dir():
    """`data_dir("tep")` is that data set's folder. Without it a test skips, unless data are required."""

    def find(name):
        folder = Path(os.environ.get("NBTORCH_DATA", "/nonexistent")) / name
        if not folder.is_dir():
            give_up = pytest.fail if os.environ.get("NBTORCH_REQUIRE_DATA") else pytest.skip
            give_up(f"needs the data set {name} under NBTORCH_DATA")
        return folder

    return find


def simulate_plant(rows=1500, seed=0):
    random = np.random.default_rng(seed)
    drivers = random.normal(size=(rows + 50, 2))
    for step in range(1, len(drivers)):
        drivers[step] = 0.8 * drivers[step - 1] + 0.6 * drivers[step]
    mixing = np.array([[1, 0.9, 0.8, 0.1, -0.7, 0.5], [0, 0.3, -0.5, 1, 0.6, 0.8]])
    values = drivers[50:] @ mixing + 0.15 * random.normal(size=(rows, 6))
    return pd.DataFrame(
        values * [10, 2, 0.5, 3, 1, 0.1] + [100, 40, 6, 75, 20, 1],
        columns=["load", "flow", "pressure", "temperature", "level", "vibration"],
        index=pd.date_range("2025-01-01", periods=rows, freq="min", name="time"),
    )


@pytest.fixture(scope="session")
def plant():
    """`plant(rows, seed)` is a small healthy process: five sensors driven by a load and a hidden state."""
    return simulate_plant


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    give_up = pytest.fail if os.environ.get("NBTORCH_REQUIRE_BROWSER") else pytest.skip
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        give_up("needs playwright")
    if program is None:
        give_up("needs Chromium on PATH")
    with sync_playwright() as driver:
        flags = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield driver.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def opened(browser):
    """`opened(path)` is the page, drawn. The test fails on any console error, dialog or further request."""
    complaints, context = (
        [],
        browser.new_context(viewport={"width": 1300, "height": 900}, timezone_id="Asia/Tokyo"),
    )

    def open_page(path):
        page = context.new_page()
        page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
        is_own = lambda url: url == path.as_uri() or url.startswith("data:")  # noqa: E731
        page.on("request", lambda request: is_own(request.url) or complaints.append(request.url))
        page.goto(path.as_uri())
        if page.locator("#library").count():
            page.wait_for_selector("body[data-ready]")
        return page

    yield open_page
    context.close()
    assert not complaints
