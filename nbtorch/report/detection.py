"""The HTML report of a detection."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from nbtorch.data.runs import describe_duration, describe_row
from nbtorch.errors import counted
from nbtorch.report.accepting import Accepting, accept_step
from nbtorch.report.digest import Digest
from nbtorch.report.explorer import explorer, has_region
from nbtorch.report.figures.cells import cell_figures
from nbtorch.report.page import write_page
from nbtorch.report.summary import remarks, state_of, verdict
from nbtorch.report.traces import Traces
from nbtorch.results.advisories import Advisory
from nbtorch.results.blocks import block_parts
from nbtorch.results.events import Event
from nbtorch.results.findings import Finding
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.wording.numbers import amount, joined, number, percent
from nbtorch.wording.sentences import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_EVENTS = 200
_MOST_FINDINGS = 200
_ON_FIRST_SCREEN = 6
_WORTH_NAMING = 0.1  # A cause of fewer than this share of the unknown rows is not named.


class Heading(NamedTuple):
    """What a report calls the plant and the data."""

    asset: str | None
    source: str | None


def write_report(
    path: str | os.PathLike[str], digest: Digest, traces: Traces, heading: Heading, accepting: Accepting
) -> None:
    """Write one HTML file that needs no network."""
    about = digest.about
    events = digest.events
    blocks = [
        (
            block,
            about["blocks"][block],
            max(digest.flag_counts[f"{part}_alarm"] for part in parts) / digest.rows,
        )
        for block, parts in block_parts(about).items()
    ]
    write_page(
        path,
        "detection.html",
        about=about,
        asset=heading.asset,
        subtitle=subtitle(digest, heading.source),
        period=about["period_seconds"] and describe_duration(about["period_seconds"]),
        state=state_of(digest),
        sentences=[verdict(digest)],
        remarks=remarks(digest),
        **first_screen(digest, accepting),
        events=longest_events(events),
        event_count=len(events),
        explorer=explorer(digest, traces),
        has_band=bool(traces.whole.reach.rows),
        blocks=blocks,
        conditions=about["region"]["conditions"] if has_region(digest, traces) else [],
        why_unknown=_why_unknown(digest, traces),
        figures=cell_figures(about, digest.alarm_counts),
        moment=describe_row,
        digits=number,
    )


def subtitle(digest: Digest, source: str | None) -> str:
    """The file, the period and its length."""
    first = describe_row(digest.scores.index[0])
    last = describe_row(digest.scores.index[-1])
    return " · ".join(filter(None, [source, f"{first} to {last}", counted(digest.rows, "row")]))


def longest_events(events: list[Event]) -> list[Event]:
    """The events that a report lists, in time order."""
    longest = sorted(events, key=lambda event: event.rows)[-_MOST_EVENTS:]
    return sorted(longest, key=lambda event: event.number)


def first_screen(digest: Digest, accepting: Accepting | None) -> dict[str, Any]:
    """What `templates/findings.html` takes."""

    def listed(records: Sequence[Finding | Advisory]) -> list[tuple[int, Finding | Advisory, str | None]]:
        return [
            (rank, record, None if accepting is None else accept_step(record, digest, accepting))
            for rank, record in enumerate(records[:_MOST_FINDINGS], start=1)
        ]

    standing = len([advisory for advisory in digest.advisories if advisory.ongoing])
    wanted = standing if digest.findings else max(standing, 1)
    advised = min(wanted, max(_ON_FIRST_SCREEN - len(digest.findings), 2))
    return {
        "findings": listed(digest.findings),
        "advisories": listed(digest.advisories),
        "totals": (len(digest.findings), len(digest.advisories)),
        "shown": (_ON_FIRST_SCREEN - advised, advised),
        "gravest": max((finding.severity for finding in digest.findings), default=0),
        "describe": describe,
    }


def further_figures(digest: Digest) -> list[tuple[str, "Figure"]]:
    """The titled figures that only some monitors have."""
    from nbtorch.report.figures.band import band_figures

    return band_figures(digest) + cell_figures(digest.about, digest.alarm_counts)


def _why_unknown(digest: Digest, traces: Traces) -> str:
    if not (unknown := digest.states["unknown"]):
        return "No row had operating conditions outside what was learned."
    causes = []
    for name, (below, above) in traces.beyond.items():
        facts = SensorFacts.of(name, digest.about)
        for rows, side, edge in ((below, "below", facts.low), (above, "above", facts.high)):
            if rows >= _WORTH_NAMING * unknown:
                level = amount(facts, edge, facts.span() / 10)
                causes.append((rows, f"{facts.title} was {side} {level} in {percent(rows, unknown)}"))
    said = f"{counted(unknown, 'row')} ({percent(unknown, digest.rows)}) had rare or new conditions."
    if causes:
        named = joined([cause for _, cause in sorted(causes, reverse=True)[:3]])
        said += f" Of these rows, {named}, which training hardly ever saw."
    return f"{said} If they were healthy, train on them too, or let the adapt command learn them."
