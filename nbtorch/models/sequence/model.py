"""A causal network that predicts each sensor's mean and spread, from the past and from the other sensors.

    h = tanh(W [features, convolution(past)])      a few units for each sensor and view
    e = linear error - mean(h)
    v = exp(spread(h)) + what gaps and novelty add
    residual = e / sqrt(v)

W is masked. A sensor's temporal view does not see its present reading, and its cross view sees nothing of
it. Both spreads come from the cross view, so that a faulty sensor cannot excuse itself.

It is made of torch's own layers and of the methods that any user's network has: `prepare`, `examples`,
`scaled`, `loss` and `explain`. See docs/methods/sequence-model.md.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from nbtorch.data.healthy import Healthy
from nbtorch.data.scaling import Scaler
from nbtorch.errors import ConfigError, DataError, check_count, check_not_negative
from nbtorch.models.base import Explanation, NormalModel
from nbtorch.models.sequence.features import (
    BLOCKS,
    LONGEST_CONTEXT,
    STEP,
    Features,
    causal_convolution,
    features_of,
)
from nbtorch.models.sequence.linear_path import FOLDS, LinearPath
from nbtorch.models.windows import windows_of
from nbtorch.parts import State
from nbtorch.training.recipe import Batch, Recipe
from nbtorch.training.training import Training

_WINDOW = 128  # Rows of a training example. Most of them then have their whole context.
_WINDOWS_A_BATCH = 4
_STEPS = 400  # A few seconds for a small plant, whatever the length of its record.
# Every row is seen a few times, and no row is learned by heart.
_FEWEST_EPOCHS = 5
_MOST_EPOCHS = 40
_MOST_COLUMNS = 300  # The layers grow with its square, and the linear path's fit with its cube.
_FARTHEST = 1e6  # Standard deviations at which a wild reading is held, so that its square stays finite.
_SPREAD_RANGE = 4.0  # The layers move a log variance by at most this: a factor of 7 in the spread.
_TAIL = 10.0  # Degrees of freedom of the likelihood: nearly Gaussian, but a spike cannot wreck a step.
_GAPS = 2  # The layers are told how much of a column's past is missing, and whether its step is.
_ROWS_AT_ONCE = 2048  # Bounds the memory of scoring.
_OUTPUTS = 3  # For each sensor: a correction of its view's mean, and the log variance of both views.


class SequenceModel(NormalModel):
    """Temporal convolutions that predict each sensor's mean and spread, and bear missing readings.

    Args:
        context: How many past rows it reads.
        filters: The number of temporal convolutions, which all columns share.
        units: Hidden units for each sensor and view.
        masking: The share of the readings that is hidden from it in training.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import cold_end
        >>> brief = nbtorch.Training(max_epochs=3)
        >>> monitor = nbtorch.Monitor(nbtorch.SequenceModel(units=4), training=brief).fit(cold_end(days=1))
        >>> len(monitor.detect(cold_end(days=1, seed=1)).scores)
        1440
    """

    kind = "sequence"
    default_statistics = ("tracking",)
    default_limit = "forward"
    recipe = Recipe("adam", {"lr": 0.003}, batch_size=_WINDOWS_A_BATCH)
    cross_validates = True
    loss_is_likelihood = True

    sensors_: list[str]
    scaler_: Scaler
    linear_: LinearPath
    convolution_: nn.Conv1d
    hidden_: nn.Linear
    heads_: nn.Conv1d
    links_: Tensor

    def __init__(self, context: int = 32, filters: int = 3, units: int = 8, masking: float = 0.04) -> None:
        super().__init__()
        for option, count in {"context": context, "filters": filters, "units": units}.items():
            check_count(f"model.{option}", count)
        check_not_negative("model.masking", masking)
        if context > LONGEST_CONTEXT or masking >= 1:
            raise ConfigError(
                f"model.context can be at most {LONGEST_CONTEXT} and model.masking must be below 1, but they "
                f"are {context} and {masking}. For a longer memory, resample the data."
            )
        self.context = context
        self.filters = filters
        self.units = units
        self.masking = masking

    def learn(self, healthy: Healthy, training: Training) -> list[Explanation]:
        """Train as any network does, then explain each row by the linear path that left it out."""
        steps_an_epoch = max(len(healthy) // (_WINDOWS_A_BATCH * _WINDOW), 1)
        epochs = min(max(_STEPS // steps_an_epoch, _FEWEST_EPOCHS), _MOST_EPOCHS)
        preferred = self.recipe
        self.recipe = replace(preferred, max_epochs=epochs, patience=max(epochs // 3, 3), scheduler="cosine")
        try:
            super().learn(healthy, training)
        finally:
            self.recipe = preferred

        is_read = ~healthy.rows()[:, : len(healthy.sensors)].isnan().all(1)
        sizes = torch.tensor([len(part) for part in is_read[is_read].tensor_split(FOLDS)])
        folds = torch.bucketize(is_read.cumsum(0), sizes.cumsum(0)).split([len(run) for run in healthy.runs])
        with torch.no_grad():
            return [
                replace(
                    self._explain(run, self.initial_state(), fold)[0], conditions=run[:, len(self.sensors_) :]
                )
                for run, fold in zip(healthy.runs, folds, strict=True)
            ]

    def prepare(self, healthy: Healthy) -> None:
        self.sensors_ = healthy.sensors
        sensors = len(healthy.sensors)
        columns = healthy.runs[0].shape[1]
        if columns > _MOST_COLUMNS:
            raise DataError(
                f"The sequence model takes at most {_MOST_COLUMNS} columns, not {columns}. Choose some, or "
                "split the plant into components."
            )
        self.scaler_ = Scaler().fit(healthy.rows())
        record = torch.cat([self._with_empty_past(self._scaled(run)[None]) for run in healthy.runs], 1)
        features = features_of(record, self.context)
        is_read = ~record[0, self.context :, :sensors].isnan().all(1)
        self.linear_ = LinearPath().fit(Features(*(part[0, is_read] for part in features)), sensors)

        each = BLOCKS + _GAPS + self.filters
        self.convolution_ = nn.Conv1d(2, self.filters, self.context, dtype=torch.float32)
        self.hidden_ = nn.Linear(columns * each, 2 * sensors * self.units, dtype=torch.float32)
        self.heads_ = nn.Conv1d(
            2 * sensors * self.units, 2 * sensors * _OUTPUTS, 1, groups=2 * sensors, dtype=torch.float32
        )
        for parameter in self.heads_.parameters():  # It starts as the linear path alone.
            nn.init.zeros_(parameter)
        links = torch.ones(2, sensors, columns, each)
        own = torch.arange(sensors)
        links[0, own, own, STEP] = links[1, own, own] = 0
        # The level of a wandering sensor, and so its filtered past, will leave the range of the record.
        links[:, :, :sensors, -self.filters :] *= ~self.linear_.wanders_[:, None]
        self.links_ = links.flatten(2).flatten(0, 1).bool()

    def examples(self, healthy: Healthy) -> Tensor:
        length = min(_WINDOW, max(len(run) for run in healthy.runs))
        windows = windows_of(healthy.runs, length, length)
        return windows[~windows[..., : len(healthy.sensors)].isnan().flatten(1).all(1)]

    def scaled(self, examples: Tensor) -> Batch:
        return (self._with_empty_past(self._scaled(examples if examples.ndim == 3 else examples[None])),)

    def loss(self, batch: Batch) -> Tensor:
        """The negative log-likelihood of a reading under Student's t, less its constant."""
        (rows,) = batch
        errors, variance = self._predict(self._masked(rows) if self.training and self.masking else rows)
        is_scored = ~errors.isnan()
        surprise = (_TAIL + 1) * (errors.nan_to_num().square() / (_TAIL * variance)).log1p() + variance.log()
        return (surprise * is_scored).sum() / (2 * is_scored.sum().clamp(min=1))

    def initial_state(self) -> State:
        return {"past": self.scaler_.scale_.new_full((self.context, len(self.scaler_.scale_)), torch.nan)}

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        return self._explain(rows, state, None)

    def judged_on_changes(self) -> list[str]:
        return [
            name for name, flag in zip(self.sensors_, self.linear_.wanders_.tolist(), strict=True) if flag
        ]

    def summary(self) -> dict[str, Any]:
        return {
            "parameters": sum(p.numel() for p in self.parameters() if p.requires_grad),
            "wandering": self.judged_on_changes(),
        }

    def _explain(self, rows: Tensor, state: State, folds: Tensor | None) -> tuple[Explanation, State]:
        sensors = len(self.sensors_)
        table = torch.cat([state["past"], self._scaled(rows)])
        pieces = [
            self._predict(
                table[None, start : start + self.context + _ROWS_AT_ONCE],
                None if folds is None else folds[None, start : start + _ROWS_AT_ONCE],
            )
            for start in range(0, len(rows), _ROWS_AT_ONCE)
        ]
        errors, variance = (torch.cat(parts, 1)[0] for parts in zip(*pieces, strict=True))
        unit = self.linear_.deviation_[1] * self.scaler_.scale_[:sensors]
        # From the reading as it was held, or a wild one would drag its expected value along.
        expected = self.scaler_.inverse(table[self.context :])[:, :sensors] - errors[:, 1] * unit
        explanation = Explanation(rows[:, :sensors], expected, errors / variance.sqrt())
        return explanation, {"past": table[-self.context :].clone()}

    def _predict(self, rows: Tensor, folds: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The errors [B, T, 2, m] and their variance, from scaled `rows` [B, context + T, columns]."""
        # The linear path is in float64, which mixed precision leaves alone.
        features = features_of(rows.double(), self.context)
        errors, added = (part.to(self.hidden_.weight.dtype) for part in self.linear_(features, folds))
        outputs = self._layers(rows, features).to(errors.dtype)
        log_variance = _SPREAD_RANGE * (outputs[:, :, 1, :, 1:].mT / _SPREAD_RANGE).tanh()

        sensors = len(self.sensors_)
        wanders = self.linear_.wanders_
        is_missing = rows[:, self.context :, None, :sensors].isnan()
        # Without a past there is no step to judge, and so nothing at all of a wandering sensor.
        needs_step = torch.stack([torch.ones_like(wanders), wanders])
        is_unjudged = is_missing | (needs_step & (features.gaps[:, :, None, :sensors, STEP] > 0))
        return (errors - outputs[..., 0]).masked_fill(is_unjudged, torch.nan), log_variance.exp() + added

    def _layers(self, rows: Tensor, features: Features) -> Tensor:
        """Run the network's layers. Shape: [B, T, 2, m, _OUTPUTS]."""
        dtype = self.hidden_.weight.dtype
        missing = rows.isnan()
        series = torch.stack([_squashed(rows.masked_fill(missing, 0.0)).to(dtype), missing.to(dtype)], -1)
        filtered = causal_convolution(series, self.convolution_.weight, self.convolution_.bias)
        standardised = _squashed(self.linear_.standardised(features).to(dtype))
        fixed = torch.cat([standardised, features.gaps[..., -_GAPS:].to(dtype)], -1).flatten(2)
        weight = (self.hidden_.weight.unflatten(0, (-1, self.units)) * self.links_[:, None]).flatten(0, 1)
        # In two products, so that no gradient is worked out for the inputs that are not learned.
        of_fixed, of_filtered = weight.unflatten(1, (rows.shape[-1], -1)).split(
            [BLOCKS + _GAPS, self.filters], 2
        )
        hidden = linear(fixed, of_fixed.flatten(1), self.hidden_.bias)
        hidden = (hidden + linear(filtered.tanh().flatten(2), of_filtered.flatten(1))).tanh()
        # The grouped convolution as one product for each group, which is quicker and exports in float64.
        by_group = hidden.flatten(0, 1).unflatten(1, (-1, self.units)).transpose(0, 1)
        outputs = by_group @ self.heads_.weight.view(-1, _OUTPUTS, self.units).mT
        outputs = outputs.transpose(0, 1).flatten(1) + self.heads_.bias
        return outputs.view(*hidden.shape[:2], 2, -1, _OUTPUTS)

    def _masked(self, rows: Tensor) -> Tensor:
        """Hide single readings, and whole columns from some row on, as a dead sensor would."""
        single = torch.rand_like(rows) < self.masking / 2
        dies = torch.rand_like(rows[:, :1]) < self.masking
        time = torch.linspace(0, 1, rows.shape[1], device=rows.device)[:, None]
        return rows.masked_fill(single | (dies & (time > torch.rand_like(rows[:, :1]))), torch.nan)

    def _scaled(self, rows: Tensor) -> Tensor:
        return self.scaler_(rows).clamp(-_FARTHEST, _FARTHEST)

    def _with_empty_past(self, windows: Tensor) -> Tensor:
        return pad(windows, (0, 0, self.context, 0), value=torch.nan)


def _squashed(values: Tensor) -> Tensor:
    """Nearly unchanged within two standard deviations, and bounded, so that no one column swamps a unit."""
    return 3 * (values / 3).tanh()
