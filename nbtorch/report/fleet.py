"""The page that ranks a fleet's assets by health."""

import os
from itertools import groupby

import pandas as pd

from nbtorch.report.page import STATE_COLOURS, write_page


def write_fleet_page(path: str | os.PathLike[str], ranking: pd.DataFrame, has_reports: bool) -> None:
    """Write the ranking, with a link to each asset's report, or else to its events."""
    assets = ranking.astype(object).where(ranking.notna(), None).reset_index().to_dict("records")
    scored = [asset for asset in assets if asset["error"] is None]
    for asset in scored:
        asset["timeline"] = [(state, len(list(cells))) for state, cells in groupby(asset["timeline"])]
    write_page(
        path,
        "fleet.html",
        scored=scored,
        failed=[asset for asset in assets if asset["error"] is not None],
        in_alarm=int((ranking["state"] == "fault").sum()),
        link="report.html" if has_reports else "events.csv",
        colours=STATE_COLOURS,
    )
