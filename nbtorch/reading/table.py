"""Read plant files into a table of sensors.

Files are read twice over. A survey sees every row, so that the order of day and month, the order of rows
and the choice of sensors rest on the whole table. Then the numbers are gathered into their places: from
memory if they fit, otherwise from the files again.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from nbtorch.data.provenance import Provenance
from nbtorch.errors import DataError, check_count, listed, warn
from nbtorch.reading.assembly.arrangement import Keys, check_repeats
from nbtorch.reading.assembly.column_profile import ColumnProfiles
from nbtorch.reading.assembly.gathering import CELLS_HELD, gather
from nbtorch.reading.assembly.interpretation import Interpretation
from nbtorch.reading.assembly.stretches import Stretch, read_stretches
from nbtorch.reading.capacity import check_cells_in_memory, check_columns, check_rows
from nbtorch.reading.options import Options
from nbtorch.reading.read_report import FileReport, ReadReport
from nbtorch.reading.sources.origins import opened
from nbtorch.reading.times.sampling import Sampling
from nbtorch.signals.sheet import Sheet, Tag

Progress = Callable[[int], None] | None
"""Is told, again and again, how many rows the survey has seen."""

_GUESSES = frozenset(
    ["long", "time", "header", "encoding", "names", "sheet", "totals"]
)  # Said once, in training.
_REPEATED_IN_REPORTS = frozenset(["unread time", "quality", "swapped", "units"])
_MANY_COLUMNS = 50  # With fewer, a table that is wider than long may just be short.
_UNALIGNED_SHARE = 0.4  # Two sensors that are sampled in turn leave half of the cells empty.


@dataclass
class Table:
    """Sensors, the labels that go with them, and a report of how the files were understood."""

    frame: pd.DataFrame
    labels: pd.Series | None
    account: ReadReport


def read_table(path: Any = None, **options: Any) -> pd.DataFrame:
    """Read what a historian, a logger or a spreadsheet wrote.

    No option is needed for an ordinary file. Where a file is ambiguous, the error names the one to set.

    Args:
        path: A text, JSON Lines, workbook, Parquet or Arrow file, possibly packed; a folder; a glob; a list
            of these; an open file; or a Polars, Arrow or pandas table. None with `url`.
        **options: See below.

    Keyword Args:
        time (str | list[str] | bool): The column of the time, or its date and time of day; False for none.
        run (str): The column that tells runs or machines apart; `"file"` for a run in each file.
        label (str): The column of fault labels, which is kept out of the sensors.
        columns (list[str]): The sensors to keep, by name or by a pattern such as `*_avg`.
        ignore (list[str]): Columns to leave out, likewise.
        wanted (list[str]): Columns to deliver, if present, even when they look like counters or labels.
        rename (dict[str, str]): Other names for columns or tags. The other options use the new ones.
        tag (str): In a long table, the column that names the sensor.
        value (str): In a long table, the column of the readings.
        sheet (str | int): The Excel sheet, by name or by position from 0.
        sentinels (list[float]): Numbers that stand for no reading.
        resample (str): Average over periods of this length, such as `"10min"`.
        repeated (str): What a repeated time stamp keeps: `"first"`, `"last"` or `"mean"`.
        timezone (str): The zone of stamps without an offset, and of the index.
        dayfirst (bool): Whether 01/02/2024 is in February.
        time_format (str): A `strftime` pattern, `"excel"`, or the unit of a numeric time, such as `"s"`.
        separator (str): A character, `"tab"`, `"whitespace"`, or `"none"` for a single column.
        decimal (str): `"point"` or `"comma"`.
        encoding (str): Such as `"cp1251"`.
        header (int | bool): The line of the column names, counted from 1; False if there is none.
        start (str | int): The first time to keep; in a table without times, the first row.
        end (str | int): The first time that is no longer kept.
        exclude (list | str): Periods to leave out, as `"START/END"` or pairs, or a file of them.
        sensors (str | dict): The sensor sheet: a file, or `{tag: {"kind": "angle", ...}}`.
        hold (str | bool | dict): For how long a reading stands in for those that do not come, for all tags
            or by tag: `"15min"`, `"forever"` or False.
        quality (str | list[str] | bool): The columns of quality codes; False if there are none.
        good_quality (list): The codes of a good reading.
        modes (bool): Whether to deliver text that looks like operating modes.
        url (str): A database, such as `"postgresql://user@host/name"`.
        query (str): The SQL query for it, or an `.sql` file.
        like (Monitor | Plant | Forecaster): Read the data as this model's training data were read.

    Returns:
        A float64 column for each sensor, NaN where a value is missing, and a categorical one for each text
        mode. The index is the time, if there is one, under an outer level `run` if `run` is given or
        several files have no time.

    Raises:
        DataError: The files cannot be read, or can be read in more than one way.
        ConfigError: An option is unknown or out of range.

    Example:
        >>> import nbtorch, pathlib, tempfile
        >>> file = pathlib.Path(tempfile.mkdtemp(), "log.csv")
        >>> _ = file.write_text("flow;level\\n1,5;7\\n2,5;8\\n")
        >>> nbtorch.read_table(file)["flow"].tolist()
        [1.5, 2.5]
    """
    return load_table(path, **options).frame


def load_table(path: Any = None, progress: Progress = None, **options: Any) -> Table:
    """Like `read_table`, with the labels and the report of how the files were understood."""
    try:
        (table,) = _tables(path, Options.parse(options), None, progress)
    except MemoryError:
        raise DataError(
            "The table does not fit in memory. Read fewer files or columns, or resample."
        ) from None
    return table


def iter_tables(
    path: Any = None, chunk_rows: int = 100_000, progress: Progress = None, **options: Any
) -> Iterator[Table]:
    """The result of `load_table` in chunks of at most `chunk_rows` rows, without holding all of it."""
    check_count("chunk_rows", chunk_rows)
    return _tables(path, Options.parse(options), chunk_rows, progress)


def _tables(source: Any, options: Options, chunk_rows: int | None, progress: Progress) -> Iterator[Table]:
    with opened(source, options) as files:
        yield from _read(ReadReport(files), options, chunk_rows, progress)


def _read(
    report: ReadReport, options: Options, chunk_rows: int | None, progress: Progress
) -> Iterator[Table]:
    profiles = ColumnProfiles(report, options)
    keys = Keys(report, options)
    whole = chunk_rows is None and options.resample is None
    held = _survey(report, options, profiles, keys, whole, progress)
    meaning = Interpretation(keys, profiles)
    arrangement = meaning.gathered
    report.rows = len(meaning.index)
    if chunk_rows is None:
        check_cells_in_memory(max(report.rows, arrangement.rows) * meaning.width)
    _remark_on_table(report, meaning)
    _remark_on_files(report)
    for kind, remark in report.remarks.items():
        if kind not in options.settled:
            warn(remark)

    def stretches() -> Iterable[Stretch]:
        if held is None:
            return read_stretches(
                ReadReport([FileReport(file.path, file.batches) for file in report.files]), options
            )
        return held if chunk_rows else (held.pop(0) for _ in range(len(held)))  # Freed as they are copied.

    block_rows = min(chunk_rows, max(1, CELLS_HELD // 2 // meaning.width)) if chunk_rows else arrangement.rows
    provenance = _provenance(report, meaning, keys)
    most_readings = max(profiles.tallies[name].numbers for name in meaning.sensors)
    clashes = 0
    first_clash = ""
    empty_cells = 0
    for block in gather(stretches, arrangement, meaning.numbers, meaning.width, block_rows, meaning.merge):
        if options.repeated is None and meaning.period is None and block.clashes.any():
            clashes += int(block.clashes.sum())
            row = block.start + int(block.clashes.argmax())
            first_clash = first_clash or str(arrangement.index(row, row + 1).get_level_values(-1)[0])
            # A few stamps that swallow most rows, as dates do without their time of day, count by those rows.
            swallowed = most_readings - arrangement.rows if most_readings > 3 * arrangement.rows else 0
            check_repeats(max(clashes, swallowed), arrangement.rows, first_clash)
        for frame, labels in meaning.pieces(block, chunk_rows):
            empty_cells += int(frame.isna().to_numpy().sum()) if len(set(keys.sensor_sets)) > 1 else 0
            series = None if labels is None else pd.Series(labels, frame.index, name=report.roles["label"])
            yield Table(provenance.attach(frame), series, report)
    _remark_on_merging(report, clashes, first_clash, empty_cells / report.rows / len(meaning.sensors))


def _provenance(report: ReadReport, meaning: Interpretation, keys: Keys) -> Provenance:
    """What a model needs to know of the table, and must remember to read the next one alike."""
    options = meaning.options
    forms = [file.form for file in report.files]
    marks = {form["decimal mark"] for form in forms if "decimal mark" in form}
    found = {
        "resample": meaning.period and str(meaning.period),
        "dayfirst": keys.day_first,
        "decimal": {"point": ".", "comma": ","}[marks.pop()] if len(marks) == 1 else None,
        "opc": any(form.get("quality") == "OPC" for form in forms) or None,
    }
    repeated = [remark for kind, remark in report.remarks.items() if kind in _REPEATED_IN_REPORTS]
    if options.is_for_model and "missing" in report.remarks and meaning.profiles.has_readings_out_of_range():
        repeated.append(report.remarks["missing"])  # To a report, such a sensor looks dead.
    sheet = {name: Tag(kind="label") for name in options.sensors.named("label")}
    for name, tag in meaning.sheet.items():
        # A model guesses kinds on the rows that it is given, but means no longer show that an angle wraps.
        is_certain = tag.kind == "mode" or (tag.kind == "angle" and meaning.period is not None)
        sheet[name] = tag if is_certain else replace(tag, kind=options.sensors.of(name).kind)
    return Provenance(
        {name: facts for name, tag in sheet.items() if (facts := tag.plain())},
        options.lasting() | {name: value for name, value in found.items() if value is not None},
        sorted(_GUESSES & report.remarks.keys()),
        repeated,
        meaning.cuts,
        is_held=any(tag.hold for tag in meaning.sheet.values()),
    )


def _remark_on_table(report: ReadReport, meaning: Interpretation) -> None:
    left_out = {
        name: Tag(kind="label" if why == "a label" else "ignored") for name, why in report.left_out.items()
    }
    report.sheet = Sheet(meaning.options.sensors | meaning.sheet | left_out).plain()
    width = len(meaning.sensors)
    if report.rows < width > _MANY_COLUMNS and report.files[0].form.get("header") == "none":
        report.remarks["shape"] = (
            f"There are {width:,} columns but {report.rows:,} rows. If a row is a sensor, transpose the file."
        )
    report.sampling = Sampling.of(meaning.index)
    # The user knows of the gaps that an excluded period leaves.
    unforeseen = Sampling.of(meaning.index, meaning.cuts) if meaning.cuts else report.sampling
    if "periods" in report.roles and "missing" in report.remarks:
        report.remarks["missing"] += " The count covers all rows, also those left out."
    if unforeseen and (remark := unforeseen.remark()):
        report.remarks["sampling"] = remark


def _survey(  # noqa: PLR0913 (the state of one reading)
    report: ReadReport,
    options: Options,
    profiles: ColumnProfiles,
    keys: Keys,
    whole: bool,
    progress: Progress,
) -> list[Stretch] | None:
    """Show every row to `profiles` and `keys`. Return the stretches, unless they are too many to hold."""
    held: list[Stretch] | None = []
    cells = 0
    for stretch in read_stretches(report, options):
        if not keys.rows and len(report.files) == 1 and "tag" not in report.roles:
            profiles.check_names()  # No need to wait for the end of a long file.
        profiles.add(stretch)
        keys.add(stretch)
        if progress:
            progress(keys.rows)
        cells += stretch.values.size
        check_rows(keys.rows, stretch.file.name)
        check_columns(len(profiles.tallies), stretch.file.name)
        if whole:
            check_cells_in_memory(cells)
        elif cells > CELLS_HELD:
            held = None
        if held is not None:
            held.append(stretch)
    if not any(file.rows for file in report.files):
        raise DataError(
            f"No rows with numbers were found in {listed((file.name for file in report.files), 3)}. "
            "Check the file, and data.separator, data.header or data.sheet."
        )
    profiles.check_names()
    if not keys.rows:
        raise DataError("data.columns and data.ignore leave no sensor.")
    return held


def _remark_on_files(report: ReadReport) -> None:
    """Say once what the files have to say."""
    for file in report.files:
        if file.encoding_is_a_guess and (foreign := [name for name in file.columns if not name.isascii()]):
            file.remarks["encoding"] = (
                f"{file.name} is not UTF-8 and was read as {file.form['encoding']}. "
                f"If {foreign[0]!r} looks wrong, set data.encoding."
            )
        for kind, remark in file.remarks.items():
            report.remarks.setdefault(kind, remark)
    if empty := [file.name for file in report.files if not file.rows]:
        report.remarks["empty"] = f"No rows with numbers were found in {listed(empty, 3)}."
    if total := sum(file.n_skipped for file in report.files):
        lines = [
            f"line {line} of {file.name} {reason}"
            for file in report.files
            for line, reason in sorted(file.skipped.items())
        ]
        report.remarks["skipped"] = (
            f"{total:,} damaged {'line was' if total == 1 else 'lines were'} left out: {'; '.join(lines[:3])}"
            + ("." if total <= 3 else "; nbtorch inspect lists more.")
        )


def _remark_on_merging(report: ReadReport, clashes: int, first_clash: str, share_empty: float) -> None:
    remarks = {}
    if clashes:
        remarks["repeated"] = (
            f"{clashes:,} time {'stamp is' if clashes == 1 else 'stamps are'} repeated with other values, "
            f"from {first_clash}; the first values were kept. Set data.repeated to choose, or data.timezone "
            "if the clocks went back."
        )
    if share_empty > _UNALIGNED_SHARE:
        remarks["unaligned"] = (
            f"The sensors were not sampled together, so {share_empty:.0%} of the table is missing. "
            "Set data.resample to a period in which each has a reading, or data.hold."
        )
    report.remarks |= remarks
    for remark in remarks.values():
        warn(remark)
