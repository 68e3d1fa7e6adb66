"""A monitor as one ONNX graph, for a plant computer that has no torch.

The graph takes `rows` [T, columns] and each `memory.<name>`. It gives every column of the scores [T],
`contributions` and `expected` [T, sensors], and each `next.<name>` to feed back. Its metadata hold all else
that a caller needs.
"""

import importlib.util
import json
import math
import os
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from nbtorch import __version__
from nbtorch.data.columns import numeric_values
from nbtorch.data.runs import Tables, as_frame
from nbtorch.detection.scorer import LABELS, Scorer
from nbtorch.errors import ConfigError, DataError, listed
from nbtorch.files import atomic_write, jsonable
from nbtorch.monitoring.monitor import Monitor
from nbtorch.signals.modes import with_codes

FORMAT_VERSION = 1
EXPORTABLE = (
    "default",
    "pca",
    "autoencoder",
    "vae",
    "distributed_vae",
    "normal_behaviour",
    "sequence",
    "from_inputs",
)

_TOLERANCE = 1e-4
_MOST_CHECKED_ROWS = 5000


def export_onnx(monitor: Monitor, path: str | os.PathLike[str], check_on: Tables | None = None) -> float:
    """Write scaling, model, statistics, limits and alarm rule as one graph, once it is seen to agree.

    Args:
        monitor: The default monitor, a latent monitor or a normal-behaviour detector.
        path: The file to write.
        check_on: Data whose first 5,000 rows onnxruntime must score as the monitor does. None makes some up.

    Returns:
        The largest relative difference on those rows.
    """
    _check_exportable(monitor)
    from nbtorch.operations.export.scan import record_step, scan_over_rows

    scorer = monitor.scorer()
    rows = _made_up_rows(monitor) if check_on is None else _given_rows(monitor, as_frame(check_on))
    step = _Step(scorer)
    memory = scorer.initial_state()
    with torch.no_grad():
        wanted = step.outputs(rows, memory)
        graph = record_step(step, (*memory.values(), rows[:1]), type(monitor.model_).__name__)
    model = scan_over_rows(graph, ["rows", *(f"memory.{key}" for key in memory)], list(wanted))
    model.producer_name = "nbtorch"
    model.producer_version = __version__
    for key, value in _metadata(monitor, memory, wanted).items():
        model.metadata_props.add(key=key, value=json.dumps(value, allow_nan=False))
    content = model.SerializeToString()
    difference = _difference(content, rows, memory, wanted)
    with atomic_write(path) as file:
        file.write(content)
    return difference


class _Step(nn.Module):
    """The scorer between flat lists of tensors, the memory first in both."""

    def __init__(self, scorer: Scorer) -> None:
        super().__init__()
        self.scorer = scorer
        self.keys = list(scorer.initial_state())

    def outputs(self, rows: Tensor, memory: dict[str, Tensor]) -> dict[str, Tensor]:
        scored, following = self.scorer(rows, memory)
        by_sensor = {
            "contributions": scored.contributions(),
            "expected": scored.expected,
        }
        return {f"next.{key}": following[key] for key in self.keys} | scored.columns | by_sensor

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        *memory, row = tensors
        return tuple(self.outputs(row, dict(zip(self.keys, memory, strict=True))).values())


def _check_exportable(monitor: object) -> None:
    instead = f"Export takes a monitor whose model is one of {listed(EXPORTABLE)}."
    if not isinstance(monitor, Monitor):
        raise ConfigError(f"A {type(monitor).__name__} cannot be exported. {instead}")
    if monitor.model_.kind not in EXPORTABLE:
        raise ConfigError(
            f"A monitor with the model {type(monitor.model_).__name__} cannot be exported. {instead} "
            "`nbtorch watch` runs any monitor live."
        )
    if missing := [
        name for name in ("onnx", "onnxruntime", "onnxscript") if not importlib.util.find_spec(name)
    ]:
        raise ConfigError(f'Export needs {listed(missing)}. Run pip install "nbtorch[onnx]".')


def _given_rows(monitor: Monitor, frame: pd.DataFrame) -> Tensor:
    if not len(frame):
        raise DataError("The table has no rows to check the graph on.")
    return torch.from_numpy(
        numeric_values(with_codes(frame.iloc[:_MOST_CHECKED_ROWS], monitor.modes), monitor.columns_)
    )


def _made_up_rows(monitor: Monitor) -> Tensor:
    """Noise with a missing reading and a missing row, during which the plant runs."""
    rows = np.random.default_rng(0).normal(size=(64, len(monitor.columns_)))
    for name, modes in monitor.modes.items():
        rows[:, monitor.columns_.index(name)] = np.resize(list(modes), len(rows))
    for name, tag in monitor.summary_.get("sheet", {}).items():
        if tag["kind"] != "mode" and (tag["low"], tag["high"]) != (None, None):
            column = rows[:, monitor.columns_.index(name)]
            column[:] = column.clip(tag["low"], tag["high"])
    if (running := monitor.running_) and running.codes_:
        rows[:, monitor.columns_.index(running.column)] = running.codes_[0]
    elif running:
        low = -math.inf if running.above is None else running.above
        high = math.inf if running.below is None else running.below
        rows[:, monitor.columns_.index(running.column)] = np.clip(0.0, low + 1e-3, high - 1e-3)
    rows[40, 0] = rows[50] = np.nan
    return torch.from_numpy(rows)


def _metadata(monitor: Monitor, memory: dict[str, Tensor], outputs: dict[str, Tensor]) -> dict[str, Any]:
    def described(tensor: Tensor) -> dict[str, Any]:
        # JSON has no NaN or infinity, so those are text, which numpy reads back.
        values = [value if math.isfinite(value) else str(value) for value in tensor.flatten().tolist()]
        return {"dtype": str(tensor.numpy().dtype), "shape": list(tensor.shape), "values": values}

    return {
        "format_version": FORMAT_VERSION,
        "columns": monitor.columns_,
        "sensors": monitor.sensors_,
        "sheet": jsonable(monitor.summary_.get("sheet", {})),
        "modes": {name: {mode: code for code, mode in own.items()} for name, own in monitor.modes.items()},
        "labels": {column: words for column, words in LABELS.items() if column in outputs},
        "period_seconds": monitor.clock.period,
        "max_step_seconds": monitor.clock.max_step,
        "initial_memory": {key: described(tensor) for key, tensor in memory.items()},
        "lasting_memory": monitor.scorer().lasting,
    }


def _difference(content: bytes, rows: Tensor, memory: dict[str, Tensor], wanted: dict[str, Tensor]) -> float:
    """Run the graph, and raise unless every output agrees with torch's."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    feeds = {"rows": rows.numpy()} | {f"memory.{key}": tensor.numpy() for key, tensor in memory.items()}
    try:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        outputs = session.run(list(wanted), feeds)
    except Exception as error:  # Onnxruntime's errors share no narrower base.
        raise ConfigError(
            f"This monitor cannot be exported, as onnxruntime cannot run it: {error}"
        ) from error
    largest = {}
    for (name, ours), output in zip(wanted.items(), outputs, strict=True):
        theirs = torch.from_numpy(output)
        same = (ours == theirs) | (ours.isnan() & theirs.isnan())
        if same.all():
            largest[name] = 0.0
        elif not ours.is_floating_point():  # A score right on its limit may round to either side.
            largest[name] = float(same.double().mean() < 0.99)
        else:
            size = ours.abs() + ours.abs().nanmedian() + 1e-3
            if name == "expected":  # A reading less its error is only as exact as the reading is small.
                size += rows[:, : ours.shape[1]].abs().nan_to_num()
            largest[name] = float(((ours - theirs).abs() / size)[~same].nan_to_num(math.inf).max())
    if wrong := [name for name, gap in largest.items() if gap > _TOLERANCE]:
        raise ConfigError(
            f"This monitor cannot be exported: under onnxruntime {listed(wrong)} would differ, by up to "
            f"{max(largest.values()):.2g} of their size. `nbtorch watch` runs it live."
        )
    return max(largest.values())
