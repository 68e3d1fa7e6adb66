"""How well a monitor does on data whose faults are known."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torchmetrics import Metric

from nbtorch.data.columns import locate
from nbtorch.data.labels import HEALTHY, UNLABELLED, fault_codes
from nbtorch.data.runs import Clock, Tables, as_frame, slices
from nbtorch.errors import ConfigError, DataError, listed
from nbtorch.metrics.detection import (
    AUPRC,
    AUROC,
    F1,
    DetectionDelay,
    DetectionRate,
    EventRecall,
    FalseAlarmRate,
    FalseEventRate,
)
from nbtorch.monitoring.monitor import Monitor
from nbtorch.monitoring.result import Detection
from nbtorch.operations.plant.plant import Plant, PlantDetection
from nbtorch.results.blocks import block_parts

OVERALL = "score"
MEAN = "mean"
BLOCK = "block:"

_SECONDS_A_DAY = 86_400


def evaluate(
    monitor: Monitor | Plant,
    data: Tables | Mapping[str, tuple[Tables, Any]],
    labels: Any = None,
    *,
    healthy: object = None,
    averages: Mapping[str, Sequence[str]] | None = None,
) -> pd.DataFrame:
    """Score labelled data, and measure detection beside false alarms.

    Args:
        monitor: A fitted monitor, or a plant, whose relations then stand in for the statistics.
        data: A table or a list of runs; or named tests, each a pair of data and labels.
        labels: A label for each row, or the name of their column. Each label but the healthy one is a fault.
        healthy: The label of a healthy row. None knows 0, False, `normal`, `ok` and the like.
        averages: Further means to add, each a name and the faults that it covers.

    Returns:
        A row for each fault and statistic, the overall `score` among them, and for the `mean` of several
        faults. Each block of a distributed model is a statistic too, named `block:NAME`.
        Rates are shares, and what the data cannot measure is NaN.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import condenser
        >>> monitor = nbtorch.Monitor("pca").fit(condenser(days=2))
        >>> leak = condenser(days=1, seed=1, event="leak")
        >>> labels = [0] * 720 + [1] * 720
        >>> nbtorch.evaluate(monitor, leak, labels).index.names
        FrozenList(['fault', 'statistic'])
    """
    is_one_test = not isinstance(data, Mapping) and labels is not None
    are_named_tests = isinstance(data, Mapping) and len(data) > 0 and labels is None
    if not (is_one_test or are_named_tests):
        raise ConfigError("evaluate takes data and their labels, or a mapping of names to (data, labels).")
    tests = data if isinstance(data, Mapping) else {"": (data, labels)}
    measured = [
        each
        for name, (rows, truth) in tests.items()
        for each in _faults(monitor, str(name), rows, truth, healthy)
    ]
    faults = dict(measured)
    groups = ({MEAN: list(faults)} if len(faults) > 1 else {}) | dict(averages or {})
    if len(faults) < len(measured) or groups.keys() & faults.keys():
        raise ConfigError(f"Two rows would share a name among {listed([*groups, *faults])}. Rename a test.")
    for name, members in groups.items():
        if not members or not set(members) <= faults.keys():
            raise ConfigError(f"The average {name!r} must cover some of {listed(faults)}, and nothing else.")
    means = {
        name: pd.concat(faults[member] for member in members).groupby(level=0, sort=False).mean()
        for name, members in groups.items()
    }
    return pd.concat(faults | means, names=["fault", "statistic"])


def _faults(
    monitor: Monitor | Plant, test: str, data: Tables, labels: Any, healthy: object
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each fault of one test against all of its healthy rows, by statistic."""
    frame = as_frame(data)
    if isinstance(labels, str):
        labels = frame.iloc[:, locate([labels], frame.columns)[0]]
        if str(labels.name) in monitor.columns_:
            raise DataError(f"The monitor was trained on the label {labels.name!r}. Train it without that.")
    codes, names = fault_codes(labels, frame.index, healthy)
    result = monitor.detect(frame)
    # An unlabelled row is passed over, so that it does not cut a fault in two.
    kept = torch.from_numpy(codes != UNLABELLED)
    runs = torch.from_numpy(result.starts.cumsum())[kept]
    starts = runs != runs.roll(1)
    charts = {name: [column[kept] for column in columns] for name, columns in _charts(monitor, result)}
    period = Clock.of(frame.index).period or np.nan
    for code, name in enumerate(names or [""], start=1):
        faulty = torch.from_numpy(np.select([codes == code, codes == HEALTHY], [1, 0], -1))[kept]
        rows = {chart: _measure(columns, faulty, starts, period) for chart, columns in charts.items()}
        table = pd.DataFrame.from_dict(rows, orient="index")
        of_interest = faulty == (1 if names else 0)
        table["unknown_share"] = [
            float(columns[-1][of_interest].double().mean()) for columns in charts.values()
        ]
        if len(names) > 1:
            title = f"{test}_fault_{name}" if test else f"fault_{name}"
        else:
            title = test or ("fault" if names else "healthy")
        yield title, table


def _charts(
    monitor: Monitor | Plant, result: Detection | PlantDetection
) -> Iterator[tuple[str, list[Tensor]]]:
    """The verdicts of the whole, then of each statistic, block or relation as if it stood alone."""
    scores = result.scores
    starts = result.starts
    yield OVERALL, (overall := _verdicts(scores))
    if isinstance(result, PlantDetection):
        yield from ((name, _verdicts(own.scores)) for name, own in result.relations.items())
        return
    assert isinstance(monitor, Monitor)
    rule = monitor.rule_
    unknown = overall[-1]
    counts = ~unknown | result.about["judges_unknown"]
    for name in monitor.summary_["statistics"]:
        value = torch.tensor(scores[name].to_numpy())
        exceeds = value > torch.tensor(scores[f"{name}_limit"].to_numpy())
        counted = (exceeds & counts)[:, None]
        persistent = torch.cat([rule(counted[run], rule.initial_memory(1))[0] for run in slices(starts)])
        yield name, [value, exceeds, persistent[:, 0] & counts & ~value.isnan(), unknown]
    for block, parts in block_parts(monitor.summary_).items():
        ratios = np.fmax.reduce([scores[part].to_numpy() / monitor.limits_[part] for part in parts])
        alarm = scores[[f"{part}_alarm" for part in parts]].any(axis=1).to_numpy()
        value = torch.tensor(ratios)
        yield f"{BLOCK}{block}", [value, value > 1, torch.tensor(alarm) & counts, unknown]


def _verdicts(scores: pd.DataFrame) -> list[Tensor]:
    """The value, `exceeds`, `alarm`, and whether the state is unknown."""
    columns = scores["score"], scores["exceeds"], scores["alarm"], scores["state"] == "unknown"
    return [torch.tensor(column.to_numpy()) for column in columns]


def _measure(columns: list[Tensor], faulty: Tensor, starts: Tensor, period: float) -> dict[str, float]:
    value, exceeds, alarm, _ = columns
    unscored = float(value.isnan()[faulty >= 0].double().mean())
    # A fault without a score is missed, but a healthy row without one earns no credit for its silence.
    faulty = faulty.masked_fill(value.isnan() & (faulty == 0), -1)

    def measured(metric: Metric, verdicts: Tensor, *more: Tensor) -> float:
        metric.update(verdicts, faulty, *more)
        return float(metric.compute())

    delay = measured(DetectionDelay(), alarm, starts)
    false_events = measured(FalseEventRate(), alarm, starts)
    return {
        "detection_rate": measured(DetectionRate(), exceeds),
        "false_alarm_rate": measured(FalseAlarmRate(), exceeds),
        "delay_rows": delay,
        "delay_seconds": delay * period,
        "event_recall": measured(EventRecall(), alarm, starts),
        "false_events_per_1000_rows": 1000 * false_events,
        "false_events_per_day": _SECONDS_A_DAY / period * false_events,
        "f1": measured(F1(), exceeds) if (faulty == 1).any() else np.nan,
        "auroc": measured(AUROC(), value),
        "auprc": measured(AUPRC(), value),
        "unscored_share": unscored,
    }
