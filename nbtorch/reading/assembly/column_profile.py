"""Count what each column holds over a whole table, and so tell sensors from everything else."""

from collections import Counter, defaultdict
from functools import cached_property

import numpy as np

from nbtorch.data.columns import folded
from nbtorch.errors import DataError, listed, nearest
from nbtorch.reading.assembly.stretches import Stretch
from nbtorch.reading.layout.header import Kind, kind_of_cell
from nbtorch.reading.layout.roles import chosen, find_column, matching, no_such_column
from nbtorch.reading.options import Options
from nbtorch.reading.read_report import ReadReport, shortened
from nbtorch.reading.values.tally import Tally
from nbtorch.signals.kinds import looks_like_mode, names_mode, says_measurement, with_guessed_kind
from nbtorch.signals.modes import MOST_MODES
from nbtorch.signals.sheet import Sheet, Tag
from nbtorch.signals.units import factor, unit_in_name
from nbtorch.signals.vocabulary import (
    COUNTER_NAMES,
    IDENTIFIER_NAMES,
    LABEL_NAMES,
    LABEL_WORDS,
    SWITCHES,
    names_time,
    squeezed,
    words,
)

_RISES_OF_A_COUNTER = 20


class ColumnProfiles:
    """The tallies of all columns of a table."""

    def __init__(self, report: ReadReport, options: Options) -> None:
        self.report = report
        self.options = options
        self.tallies: dict[str, Tally] = defaultdict(Tally)
        self.files_with: dict[str, set[int]] = defaultdict(set)
        self.rows = 0
        self._entries: dict[str, list[tuple[int, int, np.ndarray | None]]] = defaultdict(list)
        self._modes: set[str] = set()
        self._guessed_modes: list[str] = []

    def add(self, stretch: Stretch) -> None:
        """Count one more stretch."""
        for name, column in zip(stretch.names, stretch.columns, strict=True):
            tally = self.tallies[name]
            entries = column.entries()
            tally.add(column)
            tally.entries += (count := int(np.count_nonzero(entries)))
            self._entries[name].append(
                (self.rows, len(entries), None if count == len(entries) else np.packbits(entries))
            )
            self.files_with[name].add(id(stretch.file))
        self.rows += len(stretch.lines)

    def entries(self, name: str) -> np.ndarray:
        """The rows of the files, counted through all stretches, in which a column is not empty."""
        return np.concatenate(
            [
                start + (np.arange(rows) if bits is None else np.flatnonzero(np.unpackbits(bits)))
                for start, rows, bits in self._entries[name] or [(0, 0, None)]
            ]
        )

    def needed(self, names: list[str]) -> list[str]:
        """Select the columns that the model needs, if the table is read for one."""
        if not self.options.is_for_model:
            return names
        wanted = set(map(folded, self.options.wanted))
        return [name for name in names if folded(name) in wanted]

    def has_readings_out_of_range(self) -> bool:
        """Whether the valid range of a needed column has made readings missing."""
        reasons = (
            reason for name in self.needed(list(self.tallies)) for reason in self.tallies[name].blanked
        )
        return any(reason.startswith(("below", "above")) for reason in reasons)

    def tag(self, name: str) -> Tag:
        """What the sheet says of a column, or else the files, or else a guess."""
        tag = self.options.sensors.of(name).over(self._written.of(name))
        tag = tag.over(Tag(unit=unit_in_name(name)))
        if tag.kind is not None or name in self._modes:
            return Tag(kind="mode").over(tag) if name in self._modes else tag
        return with_guessed_kind(name, tag, self.tallies[name])

    @cached_property
    def _written(self) -> Sheet:
        return Sheet(
            {
                name: Tag(file.descriptions.get(name) or None, file.units.get(name, "").strip("-") or None)
                for file in reversed(self.report.files)
                for name in file.units | file.descriptions
            }
        )

    def check_names(self) -> None:
        """Refuse a column in the options that no file has."""
        files = self.report.files
        options = self.options
        known = {name: None for file in files for name in file.columns}
        where = files[0].name if len(files) == 1 else "any of the files"
        if options.label and "label" not in self.report.roles and "label" not in options.soft:
            raise no_such_column("label", options.label, known, where)
        for name in options.hold or ():
            if name != "*" and not find_column(name, known):
                raise no_such_column("hold", name, known, where)
        for option, patterns in (("columns", options.columns), ("ignore", options.ignore)):
            for pattern in () if option in options.soft else patterns:
                if not any(matching(pattern, file.columns) for file in files):
                    raise no_such_column(option, pattern, known, where)

    def sensors(self, newest_first: bool) -> list[str]:
        """Choose the sensors, and record in the read report what was left out or made missing."""
        report = self.report
        options = self.options
        if newest_first:
            for tally in self.tallies.values():
                tally.reverse()
        wanted = {find_column(name, self.tallies) for name in options.wanted}
        sensors = self._choose(wanted)
        if not any(
            self.tallies[name].numbers or self.tallies[name].is_flag or name in wanted for name in sensors
        ):
            raise DataError(self._why_no_sensors())
        if options.is_for_model and "tag" in report.roles:  # A tag that never changed has no line there.
            silent = [
                name for name in options.wanted if options.hold_of(name) and not find_column(name, sensors)
            ]
            sensors += dict.fromkeys(silent)
        for name in sensors:
            self._note_missing(name)
        self._remark_on_left_out()
        self._remark_on_sheet(self.needed(sensors))
        self._remark_on_sensors(self.needed(sensors))
        return sensors

    def _choose(self, wanted: set[str | None]) -> list[str]:
        """Tell the sensors and modes from the other columns. Those that are `wanted` are always kept."""
        report = self.report
        options = self.options
        named = {find_column(name, self.tallies) for name in options.columns}
        unnamed = {name for file in report.files for name in file.unnamed}
        sensors = []
        for name in chosen(self.tallies, options):
            tally = self.tallies[name]
            kind = options.sensors.of(name).kind
            is_asked = name in named or name in wanted
            if kind in ("label", "ignored") and not is_asked:
                continue
            if self._is_mode(name, kind, is_asked):
                self._modes.add(name)
                sensors.append(name)
            elif name in named - wanted and tally.is_text:
                raise DataError(
                    f"Column {name!r} holds text such as {shortened(next(iter(tally.texts)))}, not "
                    "numbers. Take it out of data.columns, or name it as data.time, data.run or data.label."
                )
            elif is_asked or kind is not None:
                sensors.append(name)
            elif name in report.unread_times:
                report.left_out[name] = "a time that was not read"
            elif reason := _not_a_sensor(name, tally, name in unnamed):
                report.left_out[name] = reason
            elif tally.numbers or tally.is_flag or name not in unnamed:
                sensors.append(name)
        return sensors

    def _note_missing(self, name: str) -> None:
        """Record the cells of a sensor that were not read as values."""
        tally = self.tallies[name]
        if name in self._modes:
            used = set(tally.modes)
        else:
            used = {text for text in tally.texts if tally.is_flag and text.lower() in SWITCHES}
        unused = Counter({text: count for text, count in tally.texts.items() if text not in used})
        if texts := unused + tally.blanked:
            self.report.made_missing[name] = texts

    def _is_mode(self, name: str, kind: str | None, is_asked: bool) -> bool:
        tally = self.tallies[name]
        if kind == "mode" and len(tally.texts) > MOST_MODES:
            raise DataError(f"{name!r} has over {MOST_MODES} different texts, too many for a mode.")
        if kind not in (None, "input") or not tally.words or tally.is_switch or len(tally.texts) > MOST_MODES:
            return kind == "mode"
        modes = tally.modes
        if tally.numbers:  # Grades such as 100, A2 and 7B; but not a count with a word for an outage.
            is_grade = (
                names_mode(name) and tally.whole and tally.has_few_values and not self._written.of(name).unit
            )
            if not is_grade:
                return False
            modes = modes + [f"{value:g}" for value in tally.values]
        if is_asked or kind == "input":  # A single text may be what a historian writes for a dead sensor.
            return len(modes) > 1 or self.options.modes
        if is_mode := self.options.modes and looks_like_mode(name, modes, self.rows, tally.word_changes):
            self._guessed_modes.append(name)
        return is_mode

    def _why_no_sensors(self) -> str:
        left_out = [f"{name!r:.40} is {reason}" for name, reason in list(self.report.left_out.items())[:4]]
        example = next((next(iter(tally.texts)) for tally in self.tallies.values() if tally.texts), None)
        return (
            f"{self.report.files[0].name} has no column of numbers"
            + (f": {', '.join(left_out)}" if left_out else "")
            + (f" (one cell is {shortened(example)})" if example else "")
            + ". Check data.separator and data.decimal, or name the sensors with data.columns."
        )

    def _remark_on_left_out(self) -> None:
        report = self.report
        if left_out := [
            name for name in self.needed(list(report.left_out)) if name not in report.unread_times
        ]:
            by_reason = defaultdict(list)
            for name in left_out:
                by_reason[report.left_out[name]].append(name)
            report.remarks["left out"] = (
                "Not used as sensors: "
                + "; ".join(f"{listed(names, 4)} ({reason})" for reason, names in by_reason.items())
                + ". To settle it, name such a column in data.ignore, data.run, data.label, data.inputs or "
                "data.columns, or give its kind in data.sensors."
            )
        if self._guessed_modes:
            report.remarks["modes"] = (
                f"The text in {listed(self._guessed_modes, 4)} was taken as operating modes, which "
                "explain the sensors. To settle it, name it in data.inputs or data.ignore."
            )
        if spoiled := self.needed(list(report.made_missing)):
            texts = sum((report.made_missing[name] for name in spoiled), Counter[str]())
            commonest = ", ".join(
                f"{shortened(text, 24)} x {count:,}" for text, count in texts.most_common(3)
            )
            report.remarks["missing"] = f"Taken as missing in {listed(spoiled, 3)}: {commonest}" + (
                f", {texts.total():,} cells in all." if len(texts) > 3 else "."
            )

    def _remark_on_sheet(self, sensors: list[str]) -> None:
        report = self.report
        for name in sensors:
            written = self._written.of(name).unit
            stated = self.options.sensors.of(name).unit
            if written and stated and factor(written, stated) not in (None, 1):
                report.remarks["units"] = (
                    f"{name!r} is headed {written}, but the sensor sheet or the training data have it in "
                    f"{stated}. It was not converted. Export it in {stated}, or correct the sheet."
                )
        known = {folded(name): name for file in report.files for name in file.columns}
        sheet = self.options.sensors
        absent = [
            name
            for name in sheet
            if folded(name) not in known and sheet[name].kind not in ("label", "ignored")
        ]
        if absent and not self.options.is_for_model:
            report.remarks["sheet tags"] = (
                f"The sensor sheet names {listed(absent, 3)}, which the data lack. "
                + nearest(absent[0], known.values())
            )

    def _remark_on_sensors(self, sensors: list[str]) -> None:
        report = self.report
        suspected = {name: found for name in sensors if (found := self.tallies[name].likely_sentinels())}
        if suspected:
            values = sorted({value for found in suspected.values() for value in found})
            written = ",".join(repr(value).removesuffix(".0") for value in values[:8])
            report.remarks["sentinels"] = (
                f"Values in {listed(suspected, 3)} look like codes for no reading, and were kept. "
                f"If they are, set data.sentinels=[{written}]."
            )
        spellings = Counter(map(folded, self.tallies) if "tag" in report.roles else ())
        if twins := [name for name in self.tallies if spellings[folded(name)] > 1]:
            report.remarks["twins"] = (
                f"The tags {listed(twins, 4)} differ only in letter case or spaces, and were kept apart. If "
                "they are one, spell them alike in the export."
            )
        files = sum(file.rows > 0 for file in report.files)
        if patchy := [name for name in sensors if 0 < len(self.files_with[name]) < files]:
            report.remarks["patchy"] = f"Only some of the files have {listed(patchy, 4)}."


def _not_a_sensor(name: str, tally: Tally, unnamed: bool) -> str | None:  # noqa: PLR0911 (a return for each reason)
    """Why a column is no sensor, if it is none."""
    if tally.is_text:
        return "a time" if kind_of_cell(next(iter(tally.texts))) is Kind.TIME else "text"
    if _is_label(name, tally):
        return "a label"
    if not tally.numbers:
        return None
    rises = tally.rises
    falls = tally.falls
    mostly_rising = rises > 0.8 * tally.steps
    if names_time(name) and rises > 10 * falls:
        return "a time"
    if not tally.whole:
        return None
    if squeezed(name) in IDENTIFIER_NAMES and tally.low >= 0:
        return "an identifier"
    counts_rows = tally.steps_of_one >= max(_RISES_OF_A_COUNTER, 0.9 * tally.steps)
    if (
        (counts_rows and not says_measurement(name))
        or (unnamed and rises + falls > 0.8 * tally.steps)
        or (squeezed(name) in COUNTER_NAMES and mostly_rising)
    ):
        return "a row counter"
    if tally.low >= 19_700_101 and tally.high <= 21_001_231 and not falls and _is_compact_date(tally.low):
        return "a date"
    return None


def _is_label(name: str, tally: Tally) -> bool:
    """Under a name that says nothing else, there may be many classes. `failure rate` needs to have few."""
    said = set(words(name))
    if not (said & LABEL_WORDS or squeezed(name) in LABEL_NAMES) or says_measurement(name):
        return False
    is_plain = said <= LABEL_WORDS | {"code", "id", "number", "no", "type", "is"}
    return tally.whole and tally.low >= -1 and (tally.has_few_values or (is_plain and tally.high <= 100))


def _is_compact_date(value: float) -> bool:
    return 1 <= value // 100 % 100 <= 12 and 1 <= value % 100 <= 31
