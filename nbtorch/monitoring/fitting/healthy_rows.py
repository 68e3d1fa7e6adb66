"""From a table of healthy data to the rows that a model learns from, just as a stream will make them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nbtorch.data.columns import numeric_values
from nbtorch.data.healthy import Healthy
from nbtorch.data.preparation import FEWEST_ROWS, training_values
from nbtorch.data.provenance import Provenance
from nbtorch.data.runs import Clock, slices, steps_of
from nbtorch.errors import DataError, listed
from nbtorch.monitoring.fitting.columns import Columns
from nbtorch.monitoring.fitting.healthy_facts import Errors, measure_baseline
from nbtorch.signals.features import Signals
from nbtorch.signals.interpolation import interpolated_columns, stepped_columns, with_noise
from nbtorch.signals.modes import numbered, with_codes
from nbtorch.signals.sheet import Sheet


@dataclass(frozen=True)
class TrainingRows:
    """Healthy data, prepared.

    Attributes:
        healthy: The model's features, missing wherever the plant was stopped.
        readings: [T, columns] what they were made from, stops included.
        warnings: What the user should know of them.
    """

    healthy: Healthy
    readings: np.ndarray
    warnings: list[str]


def training_rows(frame: pd.DataFrame, columns: Columns, clock: Clock) -> TrainingRows:
    """The rows to fit a model or its limits on."""
    runs = slices(clock.starts_in(frame))
    values = training_values(with_codes(frame, columns.modes), columns.names)
    readings = _readings(values, runs, frame, columns.signals, clock)
    stopped = _stopped(readings, runs, columns)
    if stopped is not None and int((~stopped).sum()) < FEWEST_ROWS:
        raise DataError(f"By {columns.running}, the plant almost never runs in these data. Check the bounds.")
    readings, warnings = _roughened(readings, columns.sheet)
    return TrainingRows(_features(readings, stopped, runs, columns), readings, warnings)


def accepted_rows(frame: pd.DataFrame, columns: Columns, clock: Clock) -> Healthy:
    """The rows of a period that is to be accepted, which may be short or lack a sensor's readings."""
    runs = slices(clock.starts_in(frame))
    values = numeric_values(with_codes(frame, columns.modes), columns.names)
    readings = _readings(values, runs, frame, columns.signals, clock)
    return _features(readings, _stopped(readings, runs, columns), runs, columns)


def baseline_of(rows: TrainingRows, errors: Errors, columns: Columns) -> dict[str, Any]:
    """The baseline in terms of readings, which reports show, and not of the model's features."""
    names = columns.sensors + columns.inputs
    healthy = rows.healthy
    readings = rows.readings[:, : len(names)]
    if columns.signals is not None:
        readings = numbered(readings, names, columns.modes)
        is_blank = healthy.rows().isnan().all(1, keepdim=True)
        running = torch.from_numpy(readings).masked_fill(is_blank, torch.nan)
        healthy = Healthy([running], columns.sensors, columns.inputs)
    baseline = measure_baseline(pd.DataFrame(readings, columns=names, copy=False), healthy, errors)
    # Events would take what a batch should read from the other sensors, which stray with it.
    return baseline | {"precision": None} if columns.batch_rows else baseline


def _readings(
    values: np.ndarray, runs: list[slice], frame: pd.DataFrame, signals: Signals | None, clock: Clock
) -> np.ndarray:
    if signals is None:
        return values
    is_held = Provenance.of(frame).is_held
    is_named = isinstance(frame.index, pd.MultiIndex)
    pieces = []
    state = signals.initial_state()
    steps = steps_of(frame.index)
    for run in runs:
        is_new = is_named and frame.index[run.start][0] != frame.index[run.start - 1][0]
        missed = clock.missed(steps[run.start]) if is_named else None
        state = signals.initial_state() if is_new else signals.after_gap(state, missed)
        readings, state = signals.readings(torch.from_numpy(values[run]), state, is_held)
        pieces.append(readings)
    return torch.cat(pieces).numpy()


def _stopped(readings: np.ndarray, runs: list[slice], columns: Columns) -> Tensor | None:
    if (running := columns.running) is None:
        return None
    signal = torch.from_numpy(readings[:, columns.names.index(running.column)])
    return torch.cat([running(signal[run], running.initial_memory())[0] for run in runs])


def _features(readings: np.ndarray, stopped: Tensor | None, runs: list[slice], columns: Columns) -> Healthy:
    rows = torch.from_numpy(readings)
    sensors = columns.sensors
    inputs = columns.inputs
    if (signals := columns.signals) is None:
        rows = rows[:, : len(sensors) + len(inputs)]
    else:
        rows = signals.features(rows)[0]
        sensors = signals.sensors_
        inputs = signals.inputs_
    if stopped is not None:
        # Stops stay in as missing rows, so that the model meets them here just as it will later.
        rows = rows.masked_fill(stopped[:, None], torch.nan)
    return Healthy([rows[run] for run in runs], sensors, inputs)


def _step_warnings(values: np.ndarray, plain: list[int], names: list[str]) -> list[str]:
    """A warning if most of the `plain` columns are held in steps. A few such are slow instruments."""
    stepped = [names[plain[at]] for at in stepped_columns(values[:, plain])]
    if len(stepped) < 2 or 2 * len(stepped) <= len(plain):
        return []
    return [
        f"The readings of {listed(stepped, 4)} move in steps, as when a historian keeps only larger changes. "
        "Export new data in the same way, or train on raw values: raw readings would raise alarms."
    ]


def _roughened(values: np.ndarray, sheet: Sheet) -> tuple[np.ndarray, list[str]]:
    """Healthy rows with noise where a historian has interpolated them, and the warning of that."""
    plain = [
        at for at, tag in enumerate(sheet.values()) if tag.kind in ("measurement", "input") and not tag.hold
    ]
    lengths = {plain[at]: length for at, length in interpolated_columns(values[:, plain]).items()}
    if not lengths:
        return values, _step_warnings(values, plain, list(sheet))
    names = listed((list(sheet)[at] for at in lengths), 4)
    rows = int(np.median(list(lengths.values())))
    found = (
        f"The readings of {names} lie on straight lines or steps of about {rows} rows, as when a historian "
        "interpolates compressed data."
    )
    # A few such columns are slow instruments, which stay so in new data. Most of them are the export's doing.
    if 2 * len(lengths) < len(plain):
        return values, [f"{found} Export new data in the same way: raw readings would raise alarms."]
    message = (
        f"{found} Noise was added so that raw readings do not look like faults, which makes the monitor less "
        "sensitive. If you can, export raw values."
    )
    return with_noise(values, lengths), [message]
