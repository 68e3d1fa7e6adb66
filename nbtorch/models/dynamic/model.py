"""A dynamic model: an approximator, the lags that it reads, and the error that it is trained on.

From Muñoz San Roque's thesis (1996), chapter 3. With measured outputs d, inputs u and errors e = d - y:

    y[k] = f(d[k-1..], u[k..], e[k-1..])

The approximator sees standardised signals. `structures.py` names the classical choices of regressors, and
`recurrence.py` closes the loop.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from nbtorch.data.healthy import Healthy
from nbtorch.data.scaling import Scaler
from nbtorch.errors import ConfigError, DataError, check_choice, check_count, check_share
from nbtorch.models.approximators.linear import Linear
from nbtorch.models.base import Approximator, Explanation, NormalModel
from nbtorch.models.dynamic.lags import Lags, Regressors, checked
from nbtorch.models.dynamic.noise import LinearNoise
from nbtorch.models.dynamic.orders import choose_lags
from nbtorch.models.dynamic.record import PaddedRuns, blank_rows, with_errors
from nbtorch.models.dynamic.recurrence import Recurrence
from nbtorch.models.predictor import Predictor, Purpose
from nbtorch.models.windows import windows_of
from nbtorch.parts import State, resolve
from nbtorch.training.trainable import Batch, Recipe
from nbtorch.training.training import Training

_FARTHEST = 1e6
"""Standard deviations at which an unstable loop is held, so that it stays finite."""

_REACH_TO_MONITOR = 30
_REACH_TO_FORECAST = 1100
_FEWEST_EXAMPLES = 10
_START_EPOCHS = 20
# Scored rows of a window in a user's Trainer: enough to outweigh its history, or for a free run to settle.
_ROWS_A_WINDOW = 16
_SIMULATED_ROWS = 64
_BLOCK_VALUES = 2**20
_DENSE_ORIGINS = 20  # With an origin in every so many rows, it is quicker to predict all the rows.
_RECIPE_IF_LARGE = Recipe(optimizer="lbfgs", max_epochs=100, batch_size=None, patience=5)
_WORSE_THAN_LINEAR = 1.1  # A margin, so that noise alone does not force a second start.


class DynamicModel(NormalModel, Predictor):
    """Base of the structures, FIR to NARMAX. Each serves under a `Monitor` and in a `Forecaster`.

    Lags are written as `3` (every lag up to 3), `[1, 47, 48]`, or by signal: `{"pump": [0, 5]}`. Inputs
    begin at lag 0, outputs and errors at lag 1. None chooses them from the data.

    Args:
        approximator: The function f, or its name. None is an `MLP`, or `Linear` in a linear structure.
        output_lags: The past outputs that f reads.
        input_lags: The present and past inputs.
        error_lags: The past one-step errors. None is 2.
        noise: `linear` keeps the errors out of f, and adds a linear term in them.
        horizon: Training minimises the error up to this many steps ahead; `free` is the error of one
            unbroken simulation. None follows the structure.
        bounds: The least and greatest value that an output can take, such as `[0, None]`.
        validation_share: The share of the rows that stops training. 0 trains on all of them.
        segment: Cuts an unbroken loop into pieces of this many rows, which run side by side. That pays
            with minibatches, and around an approximator that has no compiled form.

    Attributes:
        approximator_: The fitted function.
        regressors_: The lags in use.
        scaler_: Standardises outputs and inputs.
        gain_: [m] scales a standardised error before it is fed back.
        spread_: [m] the deviation of the standardised residuals.
    """

    roles: ClassVar[tuple[str, ...]] = ("output", "input", "error")
    """The kinds of signal that the structure reads."""

    is_linear: ClassVar[bool] = False
    simulates: ClassVar[bool] = False
    """Whether the past outputs are the model's own, even where they were measured."""

    approximator_: Approximator
    regressors_: Regressors
    scaler_: Scaler
    gain_: Tensor
    limits_: Tensor
    spread_: Tensor

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        approximator: Approximator | str | Mapping[str, Any] | None = None,
        *,
        output_lags: Lags | None = None,
        input_lags: Lags | None = None,
        error_lags: Lags | None = None,
        noise: str = "nonlinear",
        horizon: int | str | None = None,
        bounds: Sequence[float | None] | None = None,
        validation_share: float = 0.2,
        segment: int | None = None,
    ) -> None:
        super().__init__()
        self.approximator = approximator
        self.output_lags = checked("output", output_lags)
        self.input_lags = checked("input", input_lags)
        self.error_lags = checked("error", error_lags)
        self.noise = noise
        self.horizon = horizon
        self.bounds = bounds
        self.validation_share = validation_share
        self.segment = segment
        self._check_settings()

    @property
    def memory(self) -> int:
        return self.regressors_.memory

    @property
    def has_feedback(self) -> bool:
        return any(role != "input" for role, *_ in self.regressors_.terms)

    @property
    def recurrence(self) -> Recurrence:
        """The fitted function in its loop."""
        return Recurrence(self.approximator_, self.regressors_, self.gain_, self.limits_)

    def tailored(self, healthy: Healthy, purpose: Purpose) -> Self:
        lags: dict[str, Any] = self._lags(healthy, _REACH_TO_FORECAST, purpose.calendar)
        if self.input_lags is None and any(lags["output"].values()):
            lags["input"] |= {name: [] for name in purpose.unseen}
        return self.clone(**{f"{role}_lags": lags[role] for role in self.roles})

    def learn(self, healthy: Healthy, training: Training) -> None:
        self._train(*self._measure(healthy).split(self.validation_share), training)
        self.finish(healthy)

    def prepare(self, healthy: Healthy) -> None:
        examples = self._measure(healthy).regression()
        self.approximator_ = self._function()
        self.approximator_.initialise(*examples)
        self.approximator_.double()
        if "recipe" not in vars(self):
            self.recipe = self.approximator_.recipe

    def around(self, function: Approximator, scaler: Scaler, healthy: Healthy) -> Self:
        """Take a `function` that was trained elsewhere, on the columns as `scaler` scales them."""
        self._measure(healthy, scaler)
        self.approximator_ = function.double()
        return self

    def examples(self, healthy: Healthy) -> Tensor:
        """Windows whose first rows are history, and whose others are each scored in one window only."""
        horizon = self._horizon()
        history = self.memory + self.regressors_.error_memory
        if self._runs_free():
            span = horizon if isinstance(horizon, int) else self.segment or _SIMULATED_ROWS
        else:
            span = self.segment or (_ROWS_A_WINDOW if self.regressors_.n_errors else 1)
        windows = windows_of(healthy.runs, history + span, span)
        return windows[windows[:, history:, : self.regressors_.n_outputs].isfinite().flatten(1).any(1)]

    def scaled(self, examples: Tensor) -> Batch:
        """Windows [B, T, columns], or one of consecutive rows [T, columns], as segments for `residuals`."""
        windows = self.scaler_(examples if examples.ndim == 3 else examples[None])
        m = self.regressors_.n_outputs
        warm_up = self.regressors_.error_memory
        horizon = self._horizon()
        history = self.memory + warm_up
        if windows.shape[1] <= history:
            if examples.ndim == 3:
                raise DataError(f"The lags need windows of more than {history} rows, not {windows.shape[1]}.")
            # The last batch of a loader may be this short. It has nothing to score.
            windows = pad(windows, (0, 0, 0, history + 1 - windows.shape[1]), value=torch.nan)
        if self._runs_free() and isinstance(horizon, int) and windows.shape[1] > history + horizon:
            windows = windows.unfold(1, history + horizon, horizon).flatten(0, 1).mT
        is_scored = (torch.arange(self.memory, windows.shape[1], device=windows.device) >= history)[:, None]
        targets = windows[:, self.memory :, :m].masked_fill(~is_scored, torch.nan)
        return pad(windows, (0, m)), (is_scored & self._runs_free()).expand_as(targets).contiguous(), targets

    def finish(self, healthy: Healthy) -> None:
        self.double()
        vectors, targets = self.regression(healthy)
        with torch.no_grad():
            self.spread_ = _deviation(targets - self.approximator_(vectors).clamp(*self.limits_))

    def is_quicker_on_cpu(self) -> bool:
        return True  # It is optimised as a whole only around a closed loop, which the CPU runs compiled.

    def _runs_free(self) -> bool:
        return self._horizon() != 1 and any(self.regressors_.output.values())

    def _measure(self, healthy: Healthy, scaler: Scaler | None = None) -> PaddedRuns:
        """Choose the lags and learn the scales. Returns the record, with a first guess at its errors."""
        regressors = Regressors.of(healthy.sensors, healthy.inputs, self._lags(healthy, _REACH_TO_MONITOR))
        self.regressors_ = regressors
        self.scaler_ = scaler or Scaler().fit(healthy.rows())
        self.limits_, self.gain_ = self._limits(), self.scaler_.scale_.new_ones(regressors.n_outputs)
        record = self._record(healthy)
        if (examples := len(record.regression()[0])) < max(_FEWEST_EXAMPLES, len(regressors.terms) + 1):
            raise DataError(
                f"Only {examples} rows have all their {len(regressors.terms)} regressors, which reach "
                f"{self.memory} rows back. Train on longer unbroken runs, use fewer lags, or leave out "
                "columns, above all those that are mostly missing."
            )
        if regressors.n_errors:
            errors = record.linear_errors()
            self.gain_ = 1 / _deviation(errors)
            record = record.with_error_channels(errors * self.gain_)
        self.spread_ = torch.ones_like(self.gain_)
        return record

    def regression(self, healthy: Healthy) -> tuple[Tensor, Tensor]:
        """The standardised regressors [N, n] that the model meets in a record, and the targets [N, m]."""
        return (
            self._record(healthy).completed(self.recurrence, simulate=self.simulates, fill=False).regression()
        )

    def residuals(self, batch: Batch) -> Tensor:
        """Targets less closed-loop predictions [N, m], in the scored rows of a batch of segments."""
        table, free, targets = batch
        errors = targets - self.recurrence(table, free)
        missing = errors.isnan()
        return errors.masked_fill(missing, 0)[~missing.all(-1)]

    def loss(self, batch: Batch) -> Tensor:
        residuals = self.residuals(batch)
        return residuals.square().sum() / max(len(residuals), 1)

    def jacobian(self, batch: Batch) -> Iterator[Tensor]:
        """The derivatives of `residuals` in the parameters, a few segments at a time."""
        values = batch[2][0].numel() * sum(parameter.numel() for parameter in self.parameters())
        for table, free, targets in zip(
            *(t.split(max(1, _BLOCK_VALUES // values)) for t in batch), strict=True
        ):
            predictions, total = self.recurrence.jacobian(table, free)
            missing = (targets - predictions).isnan()
            total[missing & ~missing.all(-1, keepdim=True)] = 0
            yield total.flatten(0, 1).index_select(0, (~missing.all(-1)).flatten().nonzero()[:, 0]).neg_()

    def initial_state(self) -> State:
        return {"past": blank_rows(self.memory, self.regressors_, self.gain_)} if self.memory else {}

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        regressors = self.regressors_
        m = self.regressors_.n_outputs
        present = with_errors(self.scaler_(rows), regressors)
        table = torch.cat([state["past"], present]) if self.memory else present
        if self.simulates or regressors.n_errors:
            free = torch.full_like(present[:, :m], self.simulates, dtype=torch.bool)
            predictions, table = (batch[0] for batch in self.recurrence.settle(table[None], free[None]))
        else:
            predictions = self.recurrence.open_loop(table)
        n_conditions = len(regressors.terms) - regressors.n_errors
        explanation = Explanation(
            observed=rows[:, :m],
            expected=self._physical(predictions),
            residual=((present[:, :m] - predictions) / self.spread_)[:, None],
            conditions=regressors(table)[:, :n_conditions] if n_conditions else None,
        )
        return explanation, {"past": table[-self.memory :].clone()} if self.memory else {}

    @torch.no_grad()
    def predict(self, run: Tensor, origins: Tensor, horizon: int) -> Tensor:
        """Iterate the model from each origin, on its own predictions and with errors of zero."""
        memory = self.memory
        m = self.regressors_.n_outputs
        history, ahead = self.scaler_(run).tensor_split([int(origins.max())])
        known = PaddedRuns.of([history], self.regressors_).completed(self.recurrence).table
        table = torch.cat([known, with_errors(ahead, self.regressors_)])
        if horizon == 1 and len(origins) * _DENSE_ORIGINS > len(run):
            # No loop is needed, which spares a copy of the long history of every origin.
            first = int(origins.min())
            return self._physical(self.recurrence.open_loop(table[first:])[origins - first, None])
        forecasts = []
        for block in origins.split(max(1, _BLOCK_VALUES // ((memory + horizon) * table.shape[1]))):
            rows = block[:, None] + torch.arange(memory + horizon, device=run.device)
            windows = table.index_select(0, rows.flatten()).unflatten(0, rows.shape)
            windows[:, memory:, :m] = torch.nan
            forecasts.append(self.recurrence.settle(windows, windows[:, memory:, :m].isnan())[0])
        return self._physical(torch.cat(forecasts))

    def summary(self) -> dict[str, Any]:
        return {
            "approximator": repr(self.approximator_),
            "parameters": sum(parameter.numel() for parameter in self.parameters()),
            **{f"{role}_lags": getattr(self.regressors_, role) for role in self.roles},
            "trained_horizon": self._horizon(),
        }

    def _train(self, train: PaddedRuns, validation: PaddedRuns, training: Training) -> None:
        """Fit the function on measured regressors, then go on in closed loop if there is a loop."""
        horizon = self._horizon()
        function = self._function()
        runs_free = self._runs_free()
        examples = train.regression(), validation.regression()
        is_recurrent = runs_free or self.regressors_.n_errors > 0
        function.initialise(*examples[0])
        if function.recipe.optimizer == "lm" and _is_large(function, train.targets.numel()):
            function.recipe = _RECIPE_IF_LARGE
        self.approximator_ = function
        self.recipe = replace(function.recipe, batch_size=None)
        if not is_recurrent or not any(parameter.requires_grad for parameter in function.parameters()):
            function.fit(*examples, training)
            return
        span = horizon if runs_free and isinstance(horizon, int) else self.segment
        batches = [record.segments(span, runs_free) for record in (train, validation)]
        recipe = training.recipe_for(function)
        epochs = min(recipe.max_epochs, _START_EPOCHS) if recipe.optimizer == "lm" else recipe.max_epochs

        def start() -> None:
            seed = int(torch.randint(2**31, ()))
            unwatched = dict.fromkeys(["log_dir", "resume_dir", "logger", "callbacks"])
            brief = training.clone(max_epochs=epochs, restarts=0, seed=seed, **unwatched)
            function.fit(*examples, brief)
            if not runs_free and self._error(batches[0]) > _WORSE_THAN_LINEAR * self.gain_.pow(-2).sum():
                # Worse than a linear model, once it meets its own errors: start as if there were none.
                function.fit(
                    train.with_shuffled_errors().regression(),
                    validation.with_shuffled_errors().regression(),
                    brief,
                )
            # The error of an unstable loop says nothing, so such a start first learns on short stretches.
            for shorter in (4, 16, 64, 256):
                if (span and shorter >= span) or self._error(batches[0]) < 4 * len(self.gain_):
                    break
                brief.run(self, train.segments(shorter, runs_free), validation.segments(shorter, runs_free))

        training.run(self, batches[0], batches[1], initialise=start)

    def _function(self) -> Approximator:
        default = "linear" if self.is_linear else "mlp"
        function = resolve(Approximator, self.approximator or default, "approximator")
        n_errors = self.regressors_.n_errors
        if self.noise == "nonlinear" or not n_errors:
            return function
        return LinearNoise(function, n_errors) if n_errors < len(self.regressors_.terms) else Linear()

    @torch.no_grad()
    def _error(self, batch: Batch) -> float:
        return float(self.loss(batch))

    def _lags(self, healthy: Healthy, reach: int, instant: Sequence[str] = ()) -> dict[str, Lags]:
        if "output" not in self.roles and not healthy.inputs:
            raise ConfigError(f"{type(self).__name__} predicts from inputs alone. Name them in inputs.")
        given = {"output": self.output_lags if "output" in self.roles else [], "input": self.input_lags}
        errors = 2 if self.error_lags is None else self.error_lags
        return {
            **choose_lags(healthy, given, reach, instant),
            "error": errors if "error" in self.roles else [],
        }

    def _horizon(self) -> int | str:
        return self.horizon or ("free" if self.simulates else 1)

    def _record(self, healthy: Healthy) -> PaddedRuns:
        return PaddedRuns.of([self.scaler_(run) for run in healthy.runs], self.regressors_)

    def _physical(self, outputs: Tensor) -> Tensor:
        m = self.regressors_.n_outputs
        return outputs * self.scaler_.scale_[:m] + self.scaler_.offset_[:m]

    def _limits(self) -> Tensor:
        m = self.regressors_.n_outputs
        (low, high) = self.bounds or (None, None)
        bounds = self.scaler_.scale_.new_tensor(
            [-torch.inf if low is None else low, torch.inf if high is None else high]
        )
        return ((bounds[:, None] - self.scaler_.offset_[:m]) / self.scaler_.scale_[:m]).clamp(
            -_FARTHEST, _FARTHEST
        )

    def _check_settings(self) -> None:
        name = type(self).__name__
        for role, better in (("output", "arx or narx"), ("error", "armax or narmax")):
            if role not in self.roles and getattr(self, f"{role}_lags"):
                raise ConfigError(f"{name} reads no past {role}s. Leave out {role}_lags, or use {better}.")
        if self.approximator is not None:
            function = resolve(Approximator, self.approximator, "approximator")
            if self.is_linear and not isinstance(function, Linear):
                raise ConfigError(f"{name} is linear. Around {function!r}, use N{name}.")
        check_choice("noise", self.noise, ("nonlinear", "linear"))
        if self.horizon not in (None, "free"):
            check_count("horizon, unless it is 'free',", self.horizon)
        if self.segment is not None:
            check_count("segment", self.segment, least=2)
        if self.validation_share != 0:
            check_share("validation_share", self.validation_share)
        match self.bounds:
            case None | [None, None | int() | float()] | [int() | float(), None]:
                pass
            case [int() | float() as low, int() | float() as high] if low < high:
                pass
            case _:
                raise ConfigError(
                    f"bounds must be [least, greatest], either of them null, not {self.bounds!r}."
                )


def _is_large(function: Approximator, targets: int) -> bool:
    """Whether a step of Levenberg-Marquardt would take many seconds, or its Jacobian a gigabyte."""
    parameters = sum(parameter.numel() for parameter in function.parameters())
    return parameters > 2500 or targets * parameters > 1e8 or targets * parameters**2 > 1e11


def _deviation(errors: Tensor) -> Tensor:
    """The root mean square of each column, kept clear of zero."""
    return errors.square().nanmean(0).sqrt().nan_to_num(1.0).clamp(min=1e-6)
