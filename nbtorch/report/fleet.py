"""The page that ranks a fleet's assets by health, and compares them sensor by sensor."""

import os
from itertools import groupby
from typing import Any

import pandas as pd

from nbtorch.errors import counted, listed
from nbtorch.report.page import STATE_COLOURS, write_page
from nbtorch.wording.numbers import number

_MOST_STANDING_OUT = 10
_MOST_ASSETS = 40
_MOST_SENSORS = 16
# The scores between which a cell of the comparison takes on colour.
_PALEST = 2.0
_FULL = 10.0


def write_fleet_page(
    path: str | os.PathLike[str],
    ranking: pd.DataFrame,
    sisters: pd.DataFrame,
    shared: str | None,
    has_reports: bool,
) -> None:
    """Write the ranking and the comparison, with a link to each asset's report, or else to its events."""
    assets = ranking.astype(object).where(ranking.notna(), None).reset_index().to_dict("records")
    scored = [asset for asset in assets if asset["error"] is None]
    for asset in scored:
        asset["timeline"] = [(state, len(list(cells))) for state, cells in groupby(asset["timeline"])]
    standing_out = sisters[sisters["stands_out"].astype(bool)]
    state, said = _verdict(scored, len(assets), standing_out)
    names = sisters.index.unique(0)
    sensors = sisters.index.unique(1)
    write_page(
        path,
        "fleet.html",
        state=state,
        sentences=[*said, shared] if shared else said,
        scored=scored,
        failed=[asset for asset in assets if asset["error"] is not None],
        standing_out=standing_out.head(_MOST_STANDING_OUT).reset_index().to_dict("records"),
        compared=names[:_MOST_ASSETS],
        sensors=sensors[:_MOST_SENSORS],
        is_cut=len(names) > _MOST_ASSETS or len(sensors) > _MOST_SENSORS,
        cells={
            key: cell | {"colour": _colour(cell["score"])} for key, cell in sisters.to_dict("index").items()
        },
        folders=ranking["folder"],
        link="report.html" if has_reports else "events.csv",
        colours=STATE_COLOURS,
        digits=number,
    )


def _verdict(scored: list[dict[str, Any]], assets: int, standing_out: pd.DataFrame) -> tuple[str, list[str]]:
    """The fleet's verdict, by each asset's last judged row. Stopping makes an asset no healthier."""
    # A result that an earlier version left has no last verdict.
    in_alarm = [own["asset"] for own in scored if (own["last_verdict"] or own["state"]) == "fault"]
    odd = standing_out.index.unique("asset")
    troubled = sum(bool(own["events"] or own["description"]) for own in scored)
    unjudged = [own["asset"] for own in scored if own["health"] is None]
    idle = sum(own["state"] not in ("normal", "fault") for own in scored)
    named = f": {listed(in_alarm, 4)}" if in_alarm else ""
    said = [f"{len(in_alarm)} of {counted(assets, 'asset')} in alarm when last judged{named}."]
    if len(odd):
        said.append(f"Unlike {'its' if len(odd) == 1 else 'their'} sisters: {listed(odd, 4)}.")
    if advised := [own["asset"] for own in scored if own["advisory"]]:
        said.append(f"With a standing advisory: {listed(advised, 4)}.")
    if not in_alarm:  # That none is in alarm must not be the headline while something stands.
        said.append(said.pop(0))
    said.append(f"Scored: {len(scored)} of {assets}. With findings or advisories in the period: {troubled}.")
    if idle:
        said[-1] += f" Stopped or without a verdict at the latest row: {idle}."
    if unjudged:
        said[-1] += f" Never judged: {listed(unjudged, 4)}."
    is_clear = not troubled and not unjudged and len(scored) == assets
    return "fault" if in_alarm or len(odd) else "normal" if is_clear else "unknown", said


def _colour(score: float) -> str:
    strength = min(max((abs(score) - _PALEST) / (_FULL - _PALEST), 0), 1)
    return f"rgba({'200, 55, 45' if score > 0 else '31, 111, 178'}, {0.7 * strength:.2f})"
