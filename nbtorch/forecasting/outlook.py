"""A history and the inputs to come, joined into one run with the targets ahead left blank."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nbtorch.data.columns import numeric_values
from nbtorch.data.runs import as_frame, named_runs
from nbtorch.errors import DataError, listed
from nbtorch.forecasting.timeline import LONGEST_GAP, Timeline


@dataclass(frozen=True)
class Outlook:
    """A run on the clock.

    Attributes:
        index: [T]
        values: [T, targets + inputs]
        origin: The first step to forecast.
        labels: Those of the steps to forecast. Without a clock they are the future table's own.
        future_steps: The step nearest to each row of the future table, counted from the origin.
    """

    index: pd.Index
    values: np.ndarray
    origin: int
    labels: pd.Index
    future_steps: np.ndarray


def outlook(
    timeline: Timeline, history: pd.DataFrame, future: pd.DataFrame | None, steps: int | None
) -> Outlook:
    """The last run of `history` and the `steps` that follow it; None is as many as `future` covers."""
    if future is None and timeline.inputs:
        raise DataError(f"This model needs the future of {listed(timeline.inputs)}. Give it as future.")
    past = _columns(timeline, list(timeline.runs(history))[-1][1], timeline.targets + timeline.inputs)
    coming = past.iloc[:0] if future is None else _columns(timeline, _one_run(future), timeline.inputs)
    labels = coming.index
    by_time = timeline.times(past) is not None
    if by_time and len(coming):
        coming = _after(timeline, coming, past.index[-1])
    if not len(coming) and (steps is None or timeline.inputs):
        raise DataError(f"The future table has no row after the history, which ends at {past.index[-1]}.")
    joined = pd.concat([past, coming], ignore_index=not by_time) if len(coming) else past
    run = timeline.align(joined.rename_axis(past.index.name), beyond=steps or 1)
    origin = int(run.positions[: len(past)].max()) + 1
    future_steps = (run.positions[len(past) :].round().astype(int) - origin).clip(min=0)
    end = origin + (steps or int(future_steps.max()) + 1)
    labels = labels[: end - origin] if not by_time and len(labels) >= end - origin else run.index[origin:end]
    missing = np.isnan(run.values[origin:end, len(timeline.targets) :])
    if missing.any():
        step = int(missing.any(1).argmax())
        names = listed(np.array(timeline.inputs)[missing.any(0)])
        raise DataError(
            f"The future of {names} is missing at step {step + 1} "
            f"of {end - origin} ({labels[step]}). Give it for every step, or shorten the horizon."
        )
    return Outlook(run.index[:end], run.values[:end], origin, labels, future_steps)


def without_overlap(
    timeline: Timeline, history: pd.DataFrame, inputs: pd.DataFrame
) -> tuple[np.ndarray, pd.DataFrame]:
    """The measured targets in those first rows of `inputs` that repeat the history, and the other rows."""
    past, inputs = named_runs(history)[-1], _one_run(inputs)
    count = 0
    if timeline.times(past) is not None and timeline.times(inputs) is not None and len(past):
        past, inputs = (_columns(timeline, frame, None) for frame in (past, inputs))
        count = len(inputs) - len(_after(timeline, inputs, past.index[-1]))
        past = past[~past.index.duplicated(keep="last")].reindex(inputs.index[:count])
    elif timeline.inputs and inputs.index[: len(past)].equals(past.index):
        own, given = (numeric_values(frame.iloc[: len(past)], timeline.inputs) for frame in (past, inputs))
        count = len(past) * np.array_equal(own, given, equal_nan=True)
    return numeric_values(past.iloc[:count], timeline.targets), inputs.iloc[count:]


def start_from_rest(timeline: Timeline, inputs: pd.DataFrame, targets: np.ndarray, rows: int) -> pd.DataFrame:
    """A history of `rows` rows in which the targets and the first inputs have stood still."""
    inputs = _columns(timeline, _one_run(inputs), timeline.inputs)
    if not len(inputs):
        raise DataError("The table of inputs has no rows.")
    index = (
        pd.RangeIndex(-rows, 0) if timeline.times(inputs) is None else timeline.steps(inputs.index[0], -rows)
    )
    row = np.concatenate([targets, inputs.bfill().to_numpy()[0]])
    return pd.DataFrame(np.tile(row, (rows, 1)), index, timeline.targets + timeline.inputs)


def _one_run(future: pd.DataFrame) -> pd.DataFrame:
    runs = named_runs(as_frame(future))
    if len(runs) != 1:
        raise DataError(f"The future inputs hold {len(runs)} runs. Give one at a time.")
    return runs[0]


def _columns(timeline: Timeline, frame: pd.DataFrame, names: list[str] | None) -> pd.DataFrame:
    """The named columns under the model's own spelling, indexed by time stamps where the model uses them."""
    times = timeline.times(frame)
    frame = frame if times is None else frame.set_axis(times)
    return frame if names is None else pd.DataFrame(numeric_values(frame, names), frame.index, names)


def _after(timeline: Timeline, future: pd.DataFrame, now: pd.Timestamp) -> pd.DataFrame:
    """The rows after `now`, in its time zone. Rows without times are taken to be the next steps."""
    times = timeline.times(future)
    if times is None:
        return future.set_axis(timeline.steps(now, len(future)))
    if (times.tz is None) != (now.tz is None):
        raise DataError(
            "Only one of the history and the future has a time zone. Give both one (data.timezone)."
        )
    if not times.is_monotonic_increasing:
        raise DataError("The future rows are not in time order. Sort them with frame.sort_index().")
    later = future.set_axis(times if now.tz is None else times.tz_convert(now.tz))[times > now]
    gaps = later.index.insert(0, now).diff()[1:].total_seconds()
    if (gaps > LONGEST_GAP * (timeline.period_ or 0)).any():
        raise DataError(
            f"The history ends at {now}, and the future jumps to {later.index[gaps.argmax()]}. "
            "Give rows that follow one another."
        )
    return later
