"""A history and the inputs to come, joined into one run with the targets ahead left blank."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nbtorch.data.columns import numeric_values
from nbtorch.data.runs import as_frame, named_runs
from nbtorch.errors import DataError, counted, listed, warn
from nbtorch.forecasting.timeline import LONGEST_GAP, Timeline, bridged

_LONGEST_BRIDGE = 200_000  # Steps. A longer gap is a wrong date, and would fill the memory.


@dataclass(frozen=True)
class Outlook:
    """A run on the clock.

    Attributes:
        index: [T]
        values: [T, targets + inputs]
        origin: The first step to forecast.
        labels: The labels of the steps to forecast. Without a clock they are the future table's own.
        future_steps: The step nearest to each row of the future table, counted from the origin.
    """

    index: pd.Index
    values: np.ndarray
    origin: int
    labels: pd.Index
    future_steps: np.ndarray


def outlook(
    timeline: Timeline,
    history: pd.DataFrame,
    future: pd.DataFrame | None,
    steps: int | None,
    bridge: bool = False,
) -> Outlook:
    """The last run of `history` and the `steps` that follow it; None is as many as `future` covers.

    A gap in the future inputs is an error, unless they are to `bridge` it.
    """
    if future is None and timeline.inputs:
        raise DataError(f"This model needs the future of {listed(timeline.inputs)}. Give it as future.")
    past = _stamped(timeline, list(timeline.runs(history))[-1][1])
    coming = past.iloc[:0] if future is None else _stamped(timeline, _one_run(future))
    labels = coming.index
    by_time = timeline.times(past) is not None
    if by_time and len(coming):
        coming = _after(timeline, coming, past.index[-1], bridge)
    if not len(coming) and (steps is None or timeline.inputs):
        raise DataError(f"The future table has no row after the history, which ends at {past.index[-1]}.")
    index = past.index
    m = len(timeline.targets)
    rows = np.full((len(past) + len(coming), m + len(timeline.inputs)), np.nan)
    rows[: len(past)] = numeric_values(past, timeline.targets + timeline.inputs)
    if len(coming):
        rows[len(past) :, m:] = numeric_values(coming, timeline.inputs)
        index = index.append(coming.index).rename(index.name) if by_time else pd.RangeIndex(len(rows))
    run = timeline.lay_out(index, rows, beyond=steps or 1)
    origin = int(run.positions[: len(past)].max()) + 1
    future_steps = (run.positions[len(past) :].round().astype(int) - origin).clip(min=0)
    end = origin + (steps or int(future_steps.max()) + 1)
    labels = labels[: end - origin] if not by_time and len(labels) >= end - origin else run.index[origin:end]
    values = run.values[:end]
    missing = np.isnan(values[origin:, m:])
    if bridge and missing.any() and not missing.all(0).any():
        warn(
            f"The inputs are missing in {counted(int(missing.any(1).sum()), 'step')}, first at "
            f"{labels[int(missing.any(1).argmax())]}. The simulation crosses them on interpolated inputs."
        )
    values = bridged(values, m) if bridge and not missing.all(0).any() else values
    missing = np.isnan(values[origin:, m:])
    if missing.any():
        step = int(missing.any(1).argmax())
        names = listed(np.array(timeline.inputs)[missing.any(0)])
        raise DataError(
            f"The future of {names} is missing at step {step + 1} "
            f"of {end - origin} ({labels[step]}). Give it for every step, or shorten the horizon."
        )
    return Outlook(run.index[:end], values, origin, labels, future_steps)


def without_overlap(
    timeline: Timeline, history: pd.DataFrame, inputs: pd.DataFrame
) -> tuple[np.ndarray, pd.DataFrame]:
    """The measured targets in those first rows of `inputs` that repeat the history, and the other rows."""
    past = named_runs(history)[-1]
    inputs = _one_run(inputs)
    count = 0
    if timeline.times(past) is not None and timeline.times(inputs) is not None and len(past):
        past = _stamped(timeline, past)
        inputs = _stamped(timeline, inputs)
        count = len(inputs) - len(_after(timeline, inputs, past.index[-1], True))
        past = past[~past.index.duplicated(keep="last")].reindex(inputs.index[:count])
    elif timeline.inputs and inputs.index[: len(past)].equals(past.index):
        own = numeric_values(past.iloc[: len(past)], timeline.inputs)
        given = numeric_values(inputs.iloc[: len(past)], timeline.inputs)
        count = len(past) * np.array_equal(own, given, equal_nan=True)
    if not count:
        return np.empty((0, len(timeline.targets))), inputs
    return numeric_values(past.iloc[:count], timeline.targets), inputs.iloc[count:]


def start_from_rest(timeline: Timeline, inputs: pd.DataFrame, targets: np.ndarray, rows: int) -> pd.DataFrame:
    """A history of `rows` rows in which the targets and the first inputs have stood still."""
    inputs = _stamped(timeline, _one_run(inputs))
    if not len(inputs):
        raise DataError("The table of inputs has no rows.")
    index = (
        pd.RangeIndex(-rows, 0) if timeline.times(inputs) is None else timeline.steps(inputs.index[0], -rows)
    )
    row = np.concatenate(
        [targets, pd.DataFrame(numeric_values(inputs, timeline.inputs)).bfill().to_numpy()[0]]
    )
    return pd.DataFrame(np.tile(row, (rows, 1)), index, timeline.targets + timeline.inputs)


def _one_run(future: pd.DataFrame) -> pd.DataFrame:
    runs = named_runs(as_frame(future))
    if len(runs) != 1:
        raise DataError(f"The future inputs hold {len(runs)} runs. Give one at a time.")
    return runs[0]


def _stamped(timeline: Timeline, frame: pd.DataFrame) -> pd.DataFrame:
    """The table, indexed by plain time stamps where the model uses them."""
    times = timeline.times(frame)
    return frame if times is None else frame.set_axis(times)


def _after(timeline: Timeline, future: pd.DataFrame, now: pd.Timestamp, bridge: bool) -> pd.DataFrame:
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
    longest = np.where((np.arange(len(gaps)) > 0) & bridge, _LONGEST_BRIDGE, LONGEST_GAP)
    if (gaps > longest * (timeline.period_ or 0)).any():
        raise DataError(
            f"The history ends at {now}, and the future jumps to {later.index[gaps.argmax()]}. "
            "Give rows that follow one another."
        )
    return later
