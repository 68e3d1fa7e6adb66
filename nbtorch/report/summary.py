"""A detection in plain words, for the top of the report and for the terminal."""

from nbtorch.data.runs import describe_row
from nbtorch.errors import counted, listed
from nbtorch.report.digest import Digest

_STATE_NOTES = {
    "unknown": "had operating conditions outside what was learned, so no verdict is given on them",
    "stopped": "fell in stops of the plant",
    "unscored": "could not be scored, for missing readings or too little past at the start of a run",
}


def overall_state(digest: Digest) -> str:
    """`fault` if there is an event; otherwise `normal` only if most rows were judged so."""
    if len(digest.events):
        return "fault"
    return "normal" if digest.states["normal"] > 0.5 * (digest.rows - digest.states["stopped"]) else "unknown"


def sentences(digest: Digest) -> list[str]:
    """The verdict first, then what qualifies it."""
    events, rows = digest.events, digest.rows
    if len(events):
        gravest = digest.gravest(1).iloc[0]
        alarmed = _share(digest.flag_counts["alarm"], rows)
        latest, worst = ("The last one", "The gravest") if len(events) > 1 else ("It", "It")
        ongoing = f" {latest} was still going at the end." if digest.scores["alarm"].iloc[-1] else ""
        span = f"from {describe_row(gravest.start)} to {describe_row(gravest.end)}"
        said = [
            f"{counted(len(events), 'event')} in {rows:,} rows, {alarmed} of them in alarm.{ongoing}",
            f"{worst} ran {span}. {gravest.description}",
        ]
    elif overall_state(digest) == "normal":
        said = [f"No event in {rows:,} rows: the process behaved as it does when healthy."]
    else:
        said = [f"No event in {rows:,} rows, but most of them could not be judged."]
    said.append(
        f"{_share(digest.flag_counts['exceeds'], rows)} of the rows exceeded the limit; "
        f"about {_share(digest.about['false_alarm_rate'], 1)} would by chance."
    )
    if len(events) and digest.flag_counts["exceeds"] <= 1.5 * digest.about["false_alarm_rate"] * rows:
        said[-1] += " So an event that is short and barely over the limit may well be a false alarm."
    for state, note in _STATE_NOTES.items():
        if count := digest.states[state]:
            said.append(f"{counted(count, 'row')} ({_share(count, rows)}) {note}.")
    flags = digest.flag_counts
    if "inputs_known" in flags and (own := flags["inputs_known"] - flags["known"]) > 0.05 * rows:
        said.append(
            f"In about {_share(own, rows)} of the rows the inputs were familiar but the target's own past "
            "was not, which is how a lasting fault looks to this model."
        )
    silent = digest.missing_counts[digest.missing_counts > 0.05 * rows].index
    if len(silent):
        said.append(
            f"Over 5 % of the readings of {listed(silent)} are missing, and a fault there could hide."
        )
    return said


def _share(count: float, total: int) -> str:
    return f"{100 * count / total:.3g} %"
