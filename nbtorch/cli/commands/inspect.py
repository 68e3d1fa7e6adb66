"""`nbtorch inspect`: show how a file is understood, before anything is trained on it."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from omegaconf import DictConfig

from nbtorch.cli.configuration import plain
from nbtorch.cli.output import output_folder, typed
from nbtorch.cli.tables import dataset_from, table_chunks
from nbtorch.data.columns import as_names, locate
from nbtorch.data.runs import as_frame, describe_duration
from nbtorch.errors import NbtorchWarning, OutputError, listed, warn
from nbtorch.reading.layout.roles import find_column
from nbtorch.reading.read_report import ReadReport, shortened
from nbtorch.reading.table import Table
from nbtorch.reading.times.sampling import Sampling
from nbtorch.signals.sheet import Sheet, hold_as_text

DRAFT = "sensors.csv"
_FILES_NAMED = 3
_DAMAGED_LINES_SHOWN = 50


def run(config: DictConfig) -> None:
    """Print the form of the files, the time line, a line for each sensor, and what was left out.

    A draft of the sensor sheet goes to the output folder.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NbtorchWarning)  # They close the output instead.
        report, sensors, runs, labels = _summarise(_tables(config.data))
    for role in ("inputs", "target"):
        names = sensors.index[locate(as_names(plain(config.data).get(role)), sensors.index)]
        report.roles |= {role: ", ".join(names)} if len(names) else {}
    facts = [*_file_facts(report), *_table_facts(report, sensors, runs, labels)]
    sections = [_aligned(facts, "<<"), _sensor_lines(report, sensors)]
    if report.left_out:
        sections.append(_aligned([("Left out", "because it is"), *report.left_out.items()], "<<"))
    if damaged := [
        f"  line {line} of {file.name} {reason}"
        for file in report.files
        for line, reason in sorted(file.skipped.items())
    ]:
        total = sum(file.n_skipped for file in report.files)
        sections.append([f"Damaged lines, left out: {total:,}", *damaged[:_DAMAGED_LINES_SHOWN]])
    shown = ("left out", "missing", "sampling", "skipped")
    if notes := [f"- {remark}" for kind, remark in report.remarks.items() if kind not in shown]:
        sections.append(["Notes", *notes])
    print("\n\n".join("\n".join(map(_printable, section)) for section in sections))
    if report.sheet:
        _write_draft(config, report)


def _write_draft(config: DictConfig, report: ReadReport) -> None:
    sheet = Sheet.from_plain(report.sheet)
    for given in as_names(plain(config.data).get("inputs")):
        if (name := find_column(given, sheet)) and sheet[name].kind == "measurement":
            sheet[name] = replace(sheet[name], kind="input")
    try:
        with output_folder(config, "inspect", [DRAFT]) as folder:
            sheet.write(folder / DRAFT)
            option = typed(f"data.sensors={folder / DRAFT}")
            print(f"\nEdit the draft of the sensor sheet, and give it as {option}")
    except OutputError as error:
        if config.out is not None:
            raise
        warn(
            f"No draft of the sensor sheet was written. {error}"
        )  # Looking at a file needs no place to write.


def _tables(data: DictConfig) -> Iterable[Table]:
    if dataset := dataset_from(data):
        frame = as_frame(dataset.training())
        return [Table(frame, None, ReadReport(rows=len(frame), sampling=Sampling.of(frame.index)))]
    return table_chunks(data, modes=True)


def _summarise(tables: Iterable[Table]) -> tuple[ReadReport, pd.DataFrame, list[object], Counter[object]]:
    """The read report; the count, least, mean and greatest value of each sensor; the runs; the labels."""
    parts = []
    runs = dict[object, None]()
    labels = Counter[object]()
    modes: dict[str, dict[str, None]] = {}
    for table in tables:
        frame = table.frame.copy(deep=False)
        for name in frame.select_dtypes("category"):
            modes.setdefault(name, {}).update(dict.fromkeys(frame[name].dropna().unique()))
            frame[name] = frame[name].cat.codes.where(frame[name].notna())
        with np.errstate(over="ignore", invalid="ignore"):
            parts.append(
                pd.DataFrame(
                    {"n": frame.count(), "low": frame.min(), "sum": frame.sum(), "high": frame.max()}
                )
            )
        if isinstance(frame.index, pd.MultiIndex):
            runs |= dict.fromkeys(frame.index.unique(0))
        if table.labels is not None:
            labels.update(table.labels.value_counts().to_dict())
    sensors = (
        pd.concat(parts)
        .groupby(level=0, sort=False)
        .agg({"n": "sum", "low": "min", "sum": "sum", "high": "max"})
    )
    sensors["modes"] = [list(modes.get(name, ())) for name in sensors.index]
    return table.account, sensors.assign(mean=sensors["sum"] / sensors["n"]), list(runs), labels


def _file_facts(report: ReadReport) -> Iterator[tuple[str, str]]:
    if report.files:
        yield "Files", listed((file.name for file in report.files), _FILES_NAMED)
    forms = Counter(
        ", ".join(f"{key}: {value}" for key, value in file.form.items()) for file in report.files if file.rows
    )
    for form, count in forms.items():
        yield "Read as", form + (f" ({count} of the files)" if len(forms) > 1 else "")


def _table_facts(
    report: ReadReport, sensors: pd.DataFrame, runs: list[object], labels: Counter[object]
) -> Iterator[tuple[str, str]]:
    yield "Rows", f"{report.rows:,}"
    empty = int((sensors["n"] == 0).sum())
    constant = int((sensors["low"] == sensors["high"]).sum())
    yield "Sensors", f"{len(sensors):,}, of which {constant} constant and {empty} all missing"
    for role, name in report.roles.items():
        yield role.capitalize(), name
    if runs:
        yield "Runs", f"{len(runs):,}: {listed(runs, 5)}"
    if labels:
        yield "Labels", ", ".join(f"{label} x {count:,}" for label, count in labels.most_common(8))
    if sampling := report.sampling:
        yield "Span", f"{sampling.first} to {sampling.last}"
        uneven = f", uneven steps: {sampling.n_uneven:,}" if sampling.n_uneven else ""
        yield "Period", describe_duration(sampling.period) + uneven
        yield "Gaps", f"{sampling.n_gaps:,}" if sampling.n_gaps else "none"
        for before, seconds in sampling.longest_gaps:
            yield "", f"{describe_duration(seconds)} after {before}"
    elif "time" not in report.roles:
        yield "Time", "none; rows are taken as evenly spaced, in the order of the file"


def _sensor_lines(report: ReadReport, sensors: pd.DataFrame) -> list[str]:
    sheet = Sheet.from_plain(report.sheet)
    rows: list[tuple[str, ...]] = [("Sensor", "missing", "least", "mean", "greatest", "")]
    for name, sensor in sensors.iterrows():
        tag = sheet.of(name)
        notes = [f"in {tag.unit}"] if tag.unit and tag.unit not in str(name) else []
        if tag.kind not in (None, "measurement"):
            notes.append(f"{tag.kind}: {listed(sensor['modes'], 5)}" if sensor["modes"] else str(tag.kind))
        notes += [f"held {hold_as_text(tag.hold)}"] if tag.hold else []
        notes += ["constant"] if sensor["low"] == sensor["high"] else [] if sensor["n"] else ["all missing"]
        texts = report.made_missing.get(name, Counter())
        notes += [f"{shortened(text, 24)} x {count:,}" for text, count in texts.most_common(3)]
        figures = [
            f"{sensor[key]:.6g}" if sensor["n"] and not sensor["modes"] else ""
            for key in ("low", "mean", "high")
        ]
        rows.append((str(name), f"{report.rows - int(sensor['n']):,}", *figures, ", ".join(notes)))
    return _aligned(rows, "<>>>><")


def _aligned(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, alignment, widths, strict=True)
        ).rstrip()
        for row in rows
    ]


def _printable(line: str) -> str:
    """Text from a file must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in line)
