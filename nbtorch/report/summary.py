"""A detection in plain words, for the top of the report and for the terminal."""

from collections.abc import Iterable, Sequence

from nbtorch.errors import counted, listed
from nbtorch.report.digest import Digest
from nbtorch.results.advisories import Advisory
from nbtorch.results.findings import Finding, InstrumentFinding
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.wording.numbers import joined, percent
from nbtorch.wording.sentences import describe

_LEAST_JUDGED = 0.8
_MOST_SAID = 5
_STATE_NOTES = {
    "unknown": "had operating conditions outside what was learned, so no verdict is given on them",
    "stopped": "fell in stops of the plant",
    "unscored": "could not be scored, for missing readings or too little past at the start of a run",
}


def _overall_state(events: int, normal: int, running: int) -> str:
    """`fault` if there is an event; otherwise `normal` only if nearly all running rows were judged so."""
    return "fault" if events else "normal" if normal > _LEAST_JUDGED * running else "unknown"


def state_of(digest: Digest) -> str:
    """The `_overall_state` of one monitor's rows. A faulty instrument or an advisory rules out `normal`."""
    state = _overall_state(
        len(digest.events), digest.states["normal"], digest.rows - digest.states["stopped"]
    )
    return "unknown" if state == "normal" and len(digest.findings) + len(digest.advisories) else state


def _no_event(state: str, rows: int, normal: int) -> str:
    """The headline if nothing was found, which must not pass for an all-clear if much went unjudged."""
    if state == "normal":
        return f"No event in {counted(rows, 'row')}: the process behaved as it does when healthy."
    judged = f"only {percent(normal, rows)}" if normal else "none"
    return f"No event in {counted(rows, 'row')}, but {judged} of them could be judged."


def verdict(digest: Digest) -> str:
    """The headline."""
    if digest.events:
        return _verdict_with_events(digest)
    normal = digest.states["normal"]
    state = _overall_state(0, normal, digest.rows - digest.states["stopped"])
    if not digest.findings and not digest.advisories:
        return _no_event(state, digest.rows, normal)
    said = [describe([*digest.findings, *digest.advisories][0])]
    if state == "normal":
        said.append(f"No event in {counted(digest.rows, 'row')}.")
    else:
        said.append(_no_event(state, digest.rows, normal))
    totals = []
    if len(digest.findings) > 1:
        totals.append(counted(len(digest.findings), "finding"))
    if digest.advisories:
        totals.append(_advisory_count(digest.advisories))
    if totals:
        said.append(f"In all: {joined(totals)}.")
    return " ".join(said)


def _verdict_with_events(digest: Digest) -> str:
    findings = digest.findings
    ongoing = [finding for finding in findings if finding.ongoing]
    worsening = [finding for finding in findings if finding.trend == "worsening"]
    if len(findings) == 1:
        states = ", ongoing" if ongoing else ", not ongoing"
        states += " and getting worse" if worsening else ""
    else:
        states = f": {len(ongoing) or 'none'} ongoing"
        states += f" and {len(worsening)} getting worse" if worsening else ""
    in_alarm = (
        f"{percent(digest.flag_counts['alarm'], digest.rows)} of {counted(digest.rows, 'row')} in alarm"
    )
    if digest.advisories:
        in_alarm += f", and {_advisory_count(digest.advisories)}"
    events = counted(len(digest.events), "event")
    return f"{counted(len(findings), 'finding')}{states}. {events}, with {in_alarm}."


def _advisory_count(advisories: list[Advisory]) -> str:
    standing = [advisory for advisory in advisories if advisory.ongoing]
    count = len(standing or advisories)
    return f"{count:,} {'standing' if standing else 'past'} {'advisory' if count == 1 else 'advisories'}"


def sentences(digest: Digest) -> list[str]:
    """For the terminal: the verdict, the gravest findings and advisories, then what qualifies them."""
    said = verdict(digest)
    return [said, *gravest(digest, said), *remarks(digest)]


def gravest(digest: Digest, said: str) -> list[str]:
    """A line for each of the first findings and advisories, but for one that was `said` already."""
    lines = []
    titled: dict[str, Sequence[Finding | Advisory]] = {"": digest.findings, "Advisory ": digest.advisories}
    for title, records in titled.items():
        for rank, record in enumerate(records[:_MOST_SAID], start=1):
            if (description := describe(record)) not in said:
                where = "" if record.place is None else f"In {record.place.component}: "
                lines.append(f"{title}{rank}. {where}{description}")
    return lines


def muted_note(digest: Digest) -> list[str]:
    """A sentence on the muted sensors, if there are any."""
    muted = digest.about.get("muted")
    return [f"Muted, and so not judged: {listed(muted)}."] if muted else []


def remarks(digest: Digest) -> list[str]:
    """What qualifies the verdict."""
    rows = digest.rows
    said = muted_note(digest)
    if digest.noisiness.is_general():
        said.append(
            "Nearly all sensors are noisier than in training, so the export may have changed, as from means "
            "to spot values. If it has, export as for training, or train again on such data."
        )
    broken = [
        finding.sensors
        for finding in digest.findings
        if isinstance(finding, InstrumentFinding) and finding.ongoing and finding.kind != "dead"
    ]
    if names := [name for name, *others in broken if not others and name in digest.about["sensors"]]:
        said.append(f"To judge the rest alone until a repair, set mute to {listed(names)}.")
    if scored := rows - digest.states["stopped"] - digest.states["unscored"]:
        said.append(_against_chance(digest, scored))
    for state, note in _STATE_NOTES.items():
        if state == "unknown" and digest.about.get("judges_unknown"):
            note = (
                "had operating conditions outside what was learned, where only a large fault raises an alarm"
            )
        if count := digest.states[state]:
            said.append(f"{counted(count, 'row')} ({percent(count, rows)}) {note}.")
    unwatched = (SensorFacts.of(name, digest.about) for name in digest.about.get("unwatched", []))
    if blind := [sensor.title for sensor in unwatched if not sensor.is_switch]:
        said.append(
            f"A lasting bias in {listed(blind, 12)} would be found only if very large, or not at all."
        )
    flags = digest.flag_counts
    if "inputs_known" in flags and (own := flags["inputs_known"] - flags["known"]) > 0.05 * rows:
        said.append(
            f"In about {percent(own, rows)} of the rows the inputs were familiar but the target's own past "
            "was not, which is how a lasting fault looks to this model."
        )
    return said + missing_readings([digest]) + reading_notes([digest])


def reading_notes(digests: Iterable[Digest]) -> list[str]:
    """What the reader warned of, in the new data and in training."""
    said: list[str] = []
    for own in digests:
        said += [*own.reading_warnings, *(f"In training: {w}" for w in own.about.get("reading_warnings", []))]
    return list(dict.fromkeys(said))


def missing_readings(digests: Iterable[Digest]) -> list[str]:
    """A sentence on the sensors that were often without a reading, if there are any."""
    silent = dict.fromkeys(
        name
        for own in digests
        for name, count in own.missing_counts.items()
        if count > 0.05 * own.rows and name not in own.about.get("muted", [])
    )
    if not silent:
        return []
    return [f"Over 5 % of the readings of {listed(silent)} are missing, and a fault there could hide."]


def _against_chance(digest: Digest, scored: int) -> str:
    exceeding = digest.flag_counts["exceeds"]
    rate = digest.about["false_alarm_rate"]
    calibration = digest.about["calibration"]
    chance = f"about {percent(rate)} would by chance"
    if not calibration.get("promised", True):
        chance = f"{percent(rate)} was asked for, but training could not confirm it"
        if (reached := calibration["held_out_rate"]) > rate:
            chance = f"{chance}, and {percent(reached)} of its held-out rows did"
            rate = reached
    said = f"{percent(exceeding, scored)} of the scored rows exceeded the limit; {chance}."
    if len(digest.events) and exceeding <= 1.5 * rate * scored:
        said += " So an event that is short and barely over the limit may well be a false alarm."
    return said
