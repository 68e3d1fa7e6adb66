"""The soft sensor: estimates a quantity that is seldom measured from those that always are."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from nbtorch.checkpoint import Stored
from nbtorch.data.columns import as_names, folded, numeric_values
from nbtorch.data.healthy import Healthy
from nbtorch.data.preparation import FEWEST_ROWS, choose_columns, training_values
from nbtorch.data.provenance import Provenance
from nbtorch.data.runs import Tables, as_frame, describe_duration, to_seconds
from nbtorch.errors import ConfigError, DataError, check_count, check_share, counted, warn
from nbtorch.forecasting.blend.blend import Blend
from nbtorch.forecasting.blend.pool import soft_sensor_pool
from nbtorch.forecasting.cautions import check_range
from nbtorch.forecasting.timeline import Aligned, Timeline
from nbtorch.forecasting.wild_readings import checked, without_spikes
from nbtorch.models.predictor import Purpose
from nbtorch.training.training import Training

_HELD_SHARE = 0.75  # With so many repeats, a column holds each result for at least four rows.
_READINGS_AHEAD = 4  # Drift over so many readings is left to the bias, and kept out of the response.


class SoftSensor(Stored):
    """Estimates a target in every row from the inputs, and corrects its bias by any readings of the target.

    Args:
        target: The column to estimate. It may be blank between its readings, or hold each until the next.
        inputs: The columns to estimate it from; by default, all others.
        delay: How long after its row a reading becomes known, as a duration such as `2h` or in rows.
        coverage: The share of readings that the intervals should hold.
        folds: The readings are cut into this many blocks, on each of which the candidates are tried.
        training: How the network among the candidates is optimised.

    Attributes:
        target_: The column that is estimated.
        inputs_: The columns that it is estimated from.
        summary_: Plain facts about the fit, with the errors on held-out readings.

    Example:
        >>> import nbtorch, numpy as np, pandas as pd
        >>> flow = np.random.default_rng(0).normal(size=600)
        >>> plant = pd.DataFrame({"flow": flow, "purity": np.where(np.arange(600) % 10, np.nan, 2 * flow)})
        >>> sensor = nbtorch.SoftSensor("purity").fit(plant)
        >>> float(sensor.estimate(pd.DataFrame({"flow": [1.5]}))["estimate"].iloc[0].round(2))
        3.0
    """

    usage = "Use `nbtorch forecast` with it."

    target_: str
    inputs_: list[str]
    summary_: dict[str, Any]
    reading_: dict[str, Any] | None = None
    timeline_: Timeline
    blend_: Blend
    input_range_: np.ndarray

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        target: str,
        inputs: str | Sequence[str] | None = None,
        *,
        delay: str | int | None = None,
        coverage: float = 0.9,
        folds: int = 4,
        training: Training | None = None,
    ) -> None:
        if len(names := as_names(target)) != 1:
            raise ConfigError("A soft sensor estimates one column. Name it as the target (data.target).")
        if isinstance(delay, str):
            to_seconds("delay", delay)
        elif delay is not None:
            check_count("delay", delay, least=0)
        check_share("coverage", coverage)
        check_count("folds", folds)
        self.target = names[0]
        self.inputs = as_names(inputs) or None
        self.delay = delay
        self.coverage = coverage
        self.folds = folds
        self.training = training

    def fit(self, history: Tables, *, progress: Callable[[str], None] | None = None) -> Self:
        """Learn from a DataFrame, or a list of them. `progress` is called with a line for each family."""
        fitted = self.clone()  # So that a fit that fails leaves an earlier one whole.
        fitted._fit(as_frame(history), progress or (lambda line: None))
        return self.adopt(fitted)

    def estimate(self, data: Tables, *, coverage: float | None = None) -> pd.DataFrame:
        """A row for each of the data's, from the inputs up to it and the readings known before it.

        Args:
            data: The inputs, and the target if there are readings of it.
            coverage: In place of the sensor's own.

        Returns:
            `estimate`, `lower` and `upper`, which are missing where an input is; the `reading` in that row,
            which the estimate has not used; and the `last_reading` that it has.
        """
        self._check_fitted()
        coverage = self.coverage if coverage is None else coverage
        check_share("coverage", coverage)
        frame = as_frame(data)
        if folded(self.target_) not in map(folded, frame.columns):
            frame = frame.assign(**{self.target_: np.nan})
        pieces = []
        for _, rows in self.timeline_.runs(frame):
            run = self._aligned(rows)
            table = self._estimate(run, coverage)
            pieces.append(table.iloc[run.positions.round().astype(int).clip(0, len(table) - 1)].copy())
            # Several rows may fall on one step, and its reading belongs to one of them.
            is_blank = np.isnan(numeric_values(rows, [self.target_])[:, 0])
            pieces[-1]["reading"] = pieces[-1]["reading"].mask(is_blank)
        table = pd.concat(pieces).set_axis(frame.index)
        if missing := int(table["estimate"].isna().sum()):
            warn(f"There is no estimate in {counted(missing, 'row')}, where an input is missing.")
        return table

    def _fit(self, frame: pd.DataFrame, progress: Callable[[str], None]) -> None:
        (self.target_,), self.inputs_ = choose_columns(frame, [self.target], as_names(self.inputs))
        if not self.inputs_:
            raise DataError(f"There is no column to estimate {self.target_!r} from. Name some in inputs.")
        names = [self.target_, *self.inputs_]
        training_values(frame, names)
        self.timeline_ = timeline = Timeline([self.target_], self.inputs_, by_inputs=True).fit(frame)
        aligned = [self._aligned(rows) for _, rows in timeline.runs(frame)]
        runs = [without_spikes(run.values, run.index, names, 1) for run in aligned]
        rows = np.concatenate(runs)
        if (readings := int(np.isfinite(rows).all(1).sum())) < FEWEST_ROWS:
            raise DataError(
                f"{self.target_!r} has {counted(readings, 'reading')} with all inputs beside them, and a "
                f"soft sensor needs {FEWEST_ROWS}. Give a longer record, or leave out inputs with many gaps."
            )
        self.input_range_ = np.nanquantile(rows[:, 1:], [0, 1], axis=0)
        record = Healthy([torch.from_numpy(run) for run in runs], [self.target_], self.inputs_)
        self.blend_ = Blend(self.folds, by_readings=True).fit(
            soft_sensor_pool(), record, Purpose(_READINGS_AHEAD), self.training or Training(), progress
        )
        self.reading_ = Provenance.of(frame).remembered(names)
        errors = self.blend_.held_out_[self.target_]
        weights = self.blend_.shares([self.target_], 1)[self.target_]
        period = timeline.period_
        self.summary_ = {
            "model": type(self).__name__,
            "target": self.target_,
            "inputs": self.inputs_,
            "training_rows": len(rows),
            "readings": readings,
            "period_seconds": period,
            "between_readings": (
                describe_duration(self.blend_.pace_ * period)
                if period
                else counted(round(self.blend_.pace_), "row")
            ),
            "delay_rows": self._delay(),
            "held_out": {
                "updated_rmse": errors["one_step_rmse"],
                "inputs_alone_rmse": errors["no_history_rmse"],
                "last_reading_rmse": errors["naive_one_step_rmse"],
                "mean_rmse": errors["mean_rmse"],
            },
            "weights": {"updated": weights["one_step"], "inputs_alone": weights["no_history"]},
        }

    def _aligned(self, rows: pd.DataFrame) -> Aligned:
        """A run on the inputs' clock, in which a result that is held counts once."""
        run = self.timeline_.align(rows)
        known = np.flatnonzero(np.isfinite(run.values[:, 0]))
        repeats = known[1:][np.diff(run.values[known, 0]) == 0]
        if len(repeats) >= _HELD_SHARE * len(known) and len(known) > len(run.values) / 2:
            # A value in the very first row was read at some unknown time before it.
            run.values[[0, *repeats], 0] = np.nan
        return run

    def _delay(self) -> int:
        if not isinstance(self.delay, str):
            return self.delay or 0
        if not self.timeline_.period_:
            raise ConfigError(
                f"These data have no times, so delay must be a number of rows, not {self.delay!r}."
            )
        return math.ceil(to_seconds("delay", self.delay) / self.timeline_.period_)

    def _estimate(self, run: Aligned, coverage: float) -> pd.DataFrame:
        blend = self.blend_
        rows = np.arange(len(run.values))
        values = checked(blend.wild_, run.values, run.index, [self.target_], self.inputs_, self.input_range_)
        check_range(values[:, 1:], self.inputs_, self.input_range_)
        history = blend.history(torch.from_numpy(values))
        known = history.numpy()
        # The origin of a row follows the last reading that is known there, or is 0.
        after_reading = np.concatenate([[0], np.where(np.isfinite(known[:, 0]), rows + 1, 0)])
        origins = np.maximum.accumulate(after_reading)[(rows - self._delay()).clip(min=0)]
        leads = (rows - origins)[:, None]
        starts = torch.from_numpy(origins)
        estimate = blend.at(known, origins, leads).clip(min=blend.floor(history, starts))
        steps = blend.steps(known, origins, leads)[..., 0]
        lower, upper = blend.interval(history, starts, estimate, known[:, None], coverage, steps)
        table = pd.DataFrame({"estimate": estimate.ravel(), "lower": lower.ravel(), "upper": upper.ravel()})
        table[np.isnan(values[:, 1:]).any(1)] = np.nan
        return table.assign(
            reading=known[:, 0], last_reading=np.where(origins > 0, known[origins - 1, 0], np.nan)
        )
