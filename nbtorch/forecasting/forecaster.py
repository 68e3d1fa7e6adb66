"""The forecaster: learns a series, then forecasts it with intervals, simulates it, and checks itself."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nbtorch.checkpoint import Stored
from nbtorch.data.columns import as_names
from nbtorch.data.healthy import Healthy
from nbtorch.data.provenance import Provenance, reading_warnings
from nbtorch.data.runs import Tables, as_frame
from nbtorch.errors import ConfigError, DataError, check_count, check_share, listed, warn
from nbtorch.forecasting.backtest import Backtest
from nbtorch.forecasting.blend.blend import Blend
from nbtorch.forecasting.blend.pool import forecast_pool, seasons_of
from nbtorch.forecasting.calendar import Calendar
from nbtorch.forecasting.cautions import check_free_run, check_range, check_unseen
from nbtorch.forecasting.ensemble import BlockValidated, Ensemble
from nbtorch.forecasting.outlook import Outlook, outlook, start_from_rest, without_overlap
from nbtorch.forecasting.timeline import Aligned, Timeline, row_at
from nbtorch.forecasting.wild_readings import checked, without_spikes
from nbtorch.models.density import InputDensity
from nbtorch.models.predictor import Predictor, Purpose
from nbtorch.parts import Part, resolve
from nbtorch.training.training import Training

_USUAL_HORIZON = 12
_LONGEST_DAY = 144
_MOST_ROWS_TO_BLEND = 100_000  # The latest. More would cost time, and no candidate has a use for them.


class Forecaster(Stored):
    """Forecasts and simulates one or more series.

    Args:
        model: A structure such as `NARMAX()`, or its name. None, or `blend`, averages linear, seasonal and
            nonlinear candidates by their held-out errors.
        target: The columns to forecast; by default, all but the inputs.
        inputs: Columns that drive the targets. Their future must be known, or forecast by other means.
        horizon: How many steps ahead the forecaster is meant to look. None is a day if that is 12 to 144
            steps, and otherwise 12.
        coverage: The share of observations that the intervals should hold.
        calendar: Any of `day`, `week` and `year`, as further inputs. `auto` takes those that show.
        timezone: Where the calendar applies, if the times are in another zone, such as UTC.
        folds: The record is cut into this many blocks, a model is fitted without each, and their forecasts
            are averaged. 1 fits a single model and holds out the last fifth.
        unknown_rate: Adds the column `known` to a forecast: false where targets and inputs are rarer than
            this share of the training rows.
        training: How and where the model is optimised.

    Attributes:
        targets_: The columns that are forecast.
        inputs_: The columns that drive them.
        horizon_: The horizon that it was trained for.
        summary_: Plain facts about the fit, with the errors on held-out rows.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import condenser
        >>> history = condenser(days=1)[["water_temperature"]]
        >>> forecaster = nbtorch.Forecaster("arx", folds=1).fit(history)
        >>> list(forecaster.forecast(history, 3))
        ['forecast', 'lower', 'upper']
    """

    usage = "Use `nbtorch forecast` with it."

    targets_: list[str]
    inputs_: list[str]
    horizon_: int
    summary_: dict[str, Any]
    reading_: dict[str, Any] | None = None
    timeline_: Timeline
    calendar_: Calendar
    ensemble_: BlockValidated
    input_range_: np.ndarray
    region_: InputDensity | None

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        model: Predictor | str | Mapping[str, Any] | None = None,
        *,
        target: str | Sequence[str] | None = None,
        inputs: str | Sequence[str] | None = None,
        horizon: int | None = None,
        coverage: float = 0.9,
        calendar: str | Sequence[str] | None = "auto",
        timezone: str | None = None,
        folds: int = 4,
        unknown_rate: float | None = None,
        training: Training | None = None,
    ) -> None:
        check_share("coverage", coverage)
        check_count("folds", folds)
        if horizon is not None:
            check_count("horizon", horizon)
        if unknown_rate is not None:
            check_share("unknown_rate", unknown_rate)
        Calendar(calendar, timezone)
        self.model = model
        self.target = as_names(target) or None
        self.inputs = as_names(inputs) or None
        self.horizon = horizon
        self.coverage = coverage
        self.calendar = calendar
        self.timezone = timezone
        self.folds = folds
        self.unknown_rate = unknown_rate
        self.training = training

    @property
    def models_(self) -> list[Any]:
        """The fitted models: one for each fold, or those of the candidates in a blend."""
        self._check_fitted()
        return self.ensemble_.models

    @property
    def memory(self) -> int:
        """The rows of history that a forecast needs."""
        self._check_fitted()
        return self.ensemble_.memory

    def fit(self, history: Tables, *, progress: Callable[[str], None] | None = None) -> Self:
        """Learn from a DataFrame, or a list of them if they are separate runs.

        `progress` is called with a line of text as each fold or family of candidates begins.
        """
        fitted = self.clone()  # So that a fit that fails leaves an earlier one whole.
        fitted._fit(as_frame(history), self.training or Training(), progress or (lambda line: None))
        return self.adopt(fitted)

    def forecast(
        self,
        history: Tables,
        horizon: int | None = None,
        future: pd.DataFrame | None = None,
        *,
        coverage: float | None = None,
    ) -> pd.DataFrame:
        """The steps after the last row of `history`.

        Args:
            history: Targets and inputs up to now, gaps allowed; of several runs, the last.
            horizon: The number of steps. None takes all of `future`, or else the trained horizon.
            future: The inputs over those steps. Slower ones are interpolated.
            coverage: In place of the forecaster's own.

        Returns:
            The columns `forecast`, `lower` and `upper`; with several targets, each has a column a target. If
            the model diverges there is a warning, and the steps from there on are missing.
        """
        self._check_fitted()
        coverage = self.coverage if coverage is None else coverage
        check_share("coverage", coverage)
        if horizon is not None:
            check_count("horizon", horizon)
        elif future is None:
            horizon = self.horizon_
        ahead = outlook(self.timeline_, as_frame(history), future, horizon)
        run, forecast, rows = self._look_ahead(ahead)
        edges = self.ensemble_.interval(
            run, torch.tensor([ahead.origin]), forecast[None], rows[None], coverage
        )
        lower, upper = (edge[0] for edge in edges)
        fields = {"forecast": forecast, "lower": lower, "upper": upper}
        table = pd.concat(
            {k: pd.DataFrame(v, ahead.labels, self.targets_) for k, v in fields.items()}, axis=1
        )
        table = table.droplevel(1, axis=1) if len(self.targets_) == 1 else table
        if self.region_ is not None:
            conditions = np.hstack([forecast, ahead.values[ahead.origin :, len(self.targets_) :]])
            table["known" if table.columns.nlevels == 1 else ("known", "")] = self.region_(
                torch.from_numpy(conditions)
            )["known"].numpy()
        return table

    def simulate(self, future_inputs: pd.DataFrame, history: Tables | None = None) -> pd.DataFrame:
        """Run free on the inputs alone: a column for each target, and a row for each of theirs.

        Args:
            future_inputs: The inputs. Any targets among its columns are not read.
            history: The rows just before, which set the initial state; where `future_inputs` repeats them,
                their measured targets are returned. None starts as training suggests.

        Gaps in the inputs are crossed by interpolating them, with a warning.
        """
        self._check_fitted()
        inputs = as_frame(future_inputs)
        if history is None:
            past = start_from_rest(self.timeline_, inputs, self.ensemble_.mean_, self.memory)
        else:
            past = as_frame(history)
        repeated, later = without_overlap(self.timeline_, past, inputs)
        check_free_run(self.summary_)
        ahead = outlook(self.timeline_, past, later, None, bridge=True)
        if history is None and self.ensemble_.starts_without_history:
            ahead.values[: ahead.origin, : len(self.targets_)] = np.nan
        simulated = self._look_ahead(ahead)[1][ahead.future_steps]
        return pd.DataFrame(np.concatenate([repeated, simulated]), inputs.index, self.targets_)

    def backtest(
        self,
        data: Tables,
        horizon: int | None = None,
        *,
        start: int | str | pd.Timestamp | None = None,
        every: int | None = None,
        season: int | None = None,
    ) -> Backtest:
        """Forecast from one origin after another in data that the forecaster has not seen, and score that.

        The inputs are taken as known, and the model is not refitted.

        Args:
            data: Targets and inputs.
            horizon: The steps of each forecast; by default, the trained horizon.
            start: The first row to forecast: its position in each run, or its time. Earlier rows are history.
                None starts as early as the model can.
            every: Steps from one origin to the next; by default, `horizon`.
            season: The steps that the seasonal-naive baseline looks back; by default, from the calendar.
        """
        self._check_fitted()
        for option, count in {"horizon": horizon, "every": every, "season": season}.items():
            if count is not None:
                check_count(option, count)
        horizon = horizon or self.horizon_
        least = self.ensemble_.least_history
        runs: list[tuple[Any, pd.Index, Tensor, int]] = []
        for name, rows in self.timeline_.runs(frame := as_frame(data)):
            run = self.timeline_.align(rows)
            row = 0 if start is None else row_at(rows.index, start, self.calendar_.timezone_)
            first = math.ceil(run.positions[row]) if row < len(rows) else len(run.index)
            if start is not None and first < least and not runs:
                raise ConfigError(f"start={start} leaves {first} rows of history, but {least} are needed.")
            if start is None or first < least:
                first = self.memory
            elif not runs:
                self._check_history(first)
            values = self._checked(run)
            if (wild := self.ensemble_.wild_) is not None:
                values[:, : len(self.targets_)][torch.from_numpy(wild.confirmed(values.numpy()))] = np.nan
            runs.append((name, run.index, values, first))
        self._check_inputs(np.concatenate([values[first:].numpy() for _, _, values, first in runs]))
        check_unseen([index[first:] for _, index, _, first in runs], self.summary_["training_times"])
        season = season or self.calendar_.season
        result = Backtest.of(
            self.ensemble_, runs, self.targets_, horizon, every or horizon, season, self.coverage
        )
        return replace(result, notes=tuple(reading_warnings(frame)))

    def _fit(self, frame: pd.DataFrame, training: Training, progress: Callable[[str], None]) -> None:
        if isinstance(self.model, Part) and not isinstance(self.model, Predictor):
            raise ConfigError(
                f"{type(self.model).__name__} cannot forecast. Choose a structure such as narx; "
                "an approximator goes inside one, as in NARX(PRBFN())."
            )
        model = None if self.model in (None, "blend") else resolve(Predictor, self.model, "model")
        self.timeline_ = timeline = Timeline.of(frame, as_names(self.target), as_names(self.inputs))
        self.targets_ = timeline.targets
        self.inputs_ = timeline.inputs
        period = timeline.period_
        runs = [self._screened(timeline.align(rows)) for _, rows in timeline.runs(frame)]
        self.calendar_ = Calendar(self.calendar, self.timezone).fit(runs, len(self.targets_), period)
        day = round(86400 / period) if period else 0
        self.horizon_ = self.horizon or (day if _USUAL_HORIZON <= day <= _LONGEST_DAY else _USUAL_HORIZON)

        healthy = Healthy(
            [self._with_calendar(run.values, run.index) for run in runs],
            self.targets_,
            self.inputs_ + self.calendar_.names_,
        )
        purpose = Purpose(self.horizon_, tuple(self.calendar_.names_))
        if model is None:
            healthy = healthy.between(len(healthy) - _MOST_ROWS_TO_BLEND, len(healthy))
            purpose = replace(purpose, seasons=seasons_of(healthy, self.calendar_.lengths))
            pool = forecast_pool(healthy, purpose)
            self.ensemble_ = blend = Blend(self.folds).fit(pool, healthy, purpose, training, progress)
            about = {"seasons": list(purpose.seasons), "weights": blend.shares(self.targets_, self.horizon_)}
        else:
            self.ensemble_ = Ensemble(model, self.folds).fit(healthy, purpose, training, progress)
            about = {}
        inputs = np.concatenate([run.values for run in runs])[:, len(self.targets_) :]
        self.input_range_ = np.stack([np.nanmin(inputs, 0), np.nanmax(inputs, 0)])
        self.region_ = None
        if self.unknown_rate is not None:
            conditions = healthy.rows()[:, : len(self.targets_) + len(self.inputs_)]
            self.region_ = InputDensity(unknown_rate=self.unknown_rate).fit(conditions)
        self.reading_ = Provenance.of(frame).remembered(self.targets_ + self.inputs_)
        self.summary_ = {
            "model": type(model or self.ensemble_).__name__,
            "targets": self.targets_,
            "inputs": self.inputs_,
            "calendar": self.calendar_.cycles_,
            "timezone": self.calendar_.timezone_,
            "training_rows": len(healthy),
            "training_runs": len(runs),
            "training_times": period and [[run.index[end].isoformat() for end in (0, -1)] for run in runs],
            "period_seconds": period,
            "horizon": self.horizon_,
            "history_needed": self.memory,
            "held_out": self.ensemble_.held_out_,
            "folds": [member.summary() for member in self.models_],
            **about,
        }
        check_free_run(self.summary_)

    def _screened(self, run: Aligned) -> Aligned:
        names = self.targets_ + self.inputs_
        return run._replace(values=without_spikes(run.values, run.index, names, len(self.targets_)))

    def _check_inputs(self, rows: np.ndarray) -> None:
        check_range(rows[:, len(self.targets_) :][:, : len(self.inputs_)], self.inputs_, self.input_range_)

    def _with_calendar(self, values: np.ndarray, index: pd.Index) -> Tensor:
        return torch.from_numpy(np.hstack([values, self.calendar_(index)]))

    def _check_history(self, rows: int) -> None:
        message = f"The history ends with {rows} unbroken rows, but this model looks {self.memory} rows back."
        if rows < self.ensemble_.least_history:
            raise DataError(f"{message} Give a longer history.")
        if rows < self.memory:
            warn(f"{message} Only the candidates that need less are used. Give a longer history.")

    def _checked(self, run: Aligned | Outlook) -> Tensor:
        """New rows with their calendar, once they are screened for wild readings."""
        wild = self.ensemble_.wild_
        names = (self.targets_, self.inputs_)
        return self._with_calendar(checked(wild, run.values, run.index, *names, self.input_range_), run.index)

    def _look_ahead(self, ahead: Outlook) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """The run, the forecast [steps, m], and the rows [steps, columns] that it is for."""
        self._check_history(ahead.origin)
        run = self._checked(ahead)
        steps = len(ahead.labels)
        self._check_inputs(run[ahead.origin :].numpy())
        origins = torch.tensor([ahead.origin])
        forecast, rows = (values[0] for values in self.ensemble_.look_ahead(run, origins, steps))
        diverged = self.ensemble_.diverged(forecast, run[: ahead.origin])
        if (np.isnan(forecast) & ~diverged[:, None]).any():
            recent = ahead.values[ahead.origin - self.memory : ahead.origin]
            names = np.array(self.targets_ + self.inputs_)[np.isnan(recent).any(0)]
            raise DataError(
                f"Too much of {listed(names)} is missing in the last {self.memory} rows of the history. "
                "Give a longer history, or fill the gaps."
            )
        if diverged.any():
            step = int(diverged.argmax())
            warn(
                f"The model diverged at step {step + 1} ({ahead.labels[step]}); the rows from there on "
                "are left missing. Keep the inputs within their training range, or train on a longer horizon."
            )
        return run, np.where(diverged[:, None], np.nan, forecast), rows
