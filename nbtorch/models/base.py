"""The two kinds of model: a function to fit, and a model of a healthy process."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from nbtorch.data.healthy import Healthy
from nbtorch.errors import DataError
from nbtorch.models.loader_batches import facts_of, joined, unnamed_record
from nbtorch.optim.levenberg_marquardt import autograd_jacobian
from nbtorch.parts import State
from nbtorch.training.loaders import as_batch, leading_batches, shuffles
from nbtorch.training.trainable import Batch, Recipe, Trainable
from nbtorch.training.training import Training

_BLOCK_ROWS = 1024
"""Derivatives are worked out for this many rows at a time, so that they stay in the processor's cache."""

_NOT_FOR_VMAP = (nn.RNNBase, nn.RNNCellBase, nn.BatchNorm1d)  # They have no rule for it, or need a batch.
_VALIDATION_SHARE = 0.15  # Enough rows to stop by, and most are left to learn from.


class Approximator(Trainable):
    """A function from inputs [..., n] to outputs [..., m], sized from standardised data.

    A subclass writes `initialise` and `forward`. Autograd supplies the derivatives, unless the subclass has
    quicker formulas for `parameter_derivatives`.
    """

    recipe = Recipe(optimizer="lm", max_epochs=200, patience=15)
    needs_optimiser = True
    """False if `initialise` already gives the fitted function."""

    def initialise(self, inputs: Tensor, targets: Tensor) -> None:
        """Create the parameters, in the data's dtype, from `inputs` [N, n] and `targets` [N, m]."""
        raise NotImplementedError

    def fit(self, train: Batch, validation: Batch, training: Training | None = None) -> Self:
        """Initialise and optimise on `(inputs, targets)`, stopping by the validation pair."""
        check_examples(train, validation)
        training = training or Training()
        vars(self).pop("trained_on_", None)
        if self.needs_optimiser:
            training.run(self, train, validation, initialise=lambda: self._start(train))
            return self
        with training.seeded():
            self._start(train)
        return self.eval()

    def predict_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The outputs for a batch of inputs, or of `(inputs, targets)`."""
        return self(self.in_own_dtype(as_batch(batch))[0])

    def residuals(self, batch: Batch) -> Tensor:
        """Targets less outputs, [N, m]."""
        inputs, targets = batch
        return targets - self(inputs)

    def loss(self, batch: Batch) -> Tensor:
        return self.residuals(batch).square().sum(-1).mean()

    def jacobian(self, batch: Batch) -> Iterator[Tensor]:
        return (self.parameter_jacobian(block).neg_() for block in batch[0].split(_BLOCK_ROWS))

    @torch.no_grad()
    def parameter_jacobian(self, inputs: Tensor) -> Tensor:
        """d outputs / d parameters [N, m, q] at `inputs` [N, n]: the trainable ones, in order."""
        sizes = {name: value.numel() for name, value in self.named_parameters() if value.requires_grad}
        jacobian = inputs.new_empty(len(inputs), self(inputs[:1]).shape[-1], sum(sizes.values()))
        for block, rows in zip(inputs.split(_BLOCK_ROWS), jacobian.split(_BLOCK_ROWS), strict=True):
            derivatives = self.parameter_derivatives(block)
            torch.cat([derivatives[name].flatten(2) for name in sizes], dim=2, out=rows)
        return jacobian

    def parameter_derivatives(self, inputs: Tensor) -> dict[str, Tensor]:
        """d outputs / d parameter, [N, m, *parameter.shape], under each parameter's name."""

        def output(parameters: dict[str, Tensor], row: Tensor) -> Tensor:
            return torch.func.functional_call(self, parameters, (row,))

        if not any(isinstance(layer, _NOT_FOR_VMAP) for layer in self.modules()):
            return torch.vmap(torch.func.jacrev(output), in_dims=(None, 0))(
                dict(self.named_parameters()), inputs
            )
        trained = {name: value for name, value in self.named_parameters() if value.requires_grad}
        whole = autograd_jacobian(lambda: self(inputs), list(trained.values())).unflatten(
            0, (len(inputs), -1)
        )
        return dict(zip(trained, whole.split([value.numel() for value in trained.values()], 2), strict=True))

    @torch.enable_grad()
    def input_jacobian(self, inputs: Tensor) -> Tensor:
        """d outputs / d inputs [N, m, n] at `inputs` [N, n]. One pass serves all the rows."""
        inputs = inputs.detach().requires_grad_()
        totals = self(inputs).sum(0)
        return torch.stack([torch.autograd.grad(total, inputs, retain_graph=True)[0] for total in totals], 1)

    def _start(self, train: Batch) -> None:
        self.initialise(*train)
        if any(parameter.dtype != train[0].dtype for parameter in self.parameters()):
            self.to(train[0].dtype)  # Torch's own layers are float32, whatever the data.

    def _meet_data(self, is_built: bool) -> dict[str, Any]:
        examples = self._leading_examples()
        check_examples(examples, examples)
        if len(examples) != 2 and not self.loss_is_likelihood:
            raise DataError(f"{type(self).__name__} needs batches of (inputs, targets).")
        if not is_built:
            self._start(examples)
        if data := _healthy_data_module(self):
            return facts_of(data.training_record, True) | {
                "offset": data.scaler.offset_,
                "scale": data.scaler.scale_,
            }
        return facts_of(unnamed_record([examples]), False) if len(examples) == 2 else {}

    def _leading_examples(self) -> Batch:
        return tuple(torch.cat(parts) for parts in zip(*leading_batches(self.trainer), strict=True))


def _healthy_data_module(model: Trainable) -> Any:
    """The `HealthyDataModule` that the model's Trainer was given, or None."""
    from nbtorch.models.data_module import HealthyDataModule

    data = getattr(model.trainer, "datamodule", None)
    return data if isinstance(data, HealthyDataModule) else None


def check_examples(train: Batch, validation: Batch) -> None:
    """Raise a `DataError` unless both are finite, non-empty matrices of matching shapes."""
    for role, batch in (("training", train), ("validation", validation)):
        if not all(
            isinstance(part, Tensor) and part.is_floating_point() and part.ndim == 2 for part in batch
        ):
            raise DataError(f"The {role} data must be float tensors: inputs [rows, n] and targets [rows, m].")
        if len({len(part) for part in batch}) != 1 or not len(batch[0]):
            rows = " and ".join(str(len(part)) for part in batch)
            raise DataError(
                f"The {role} tensors need the same number of rows, at least one; they have {rows}."
            )
        if not all(part.isfinite().all() for part in batch):
            raise DataError(f"The {role} data hold missing or infinite values. Drop those rows.")
    if [part.shape[1] for part in train] != [part.shape[1] for part in validation]:
        raise DataError("The training and validation data must have the same columns.")


def for_each_output(shared: Tensor, outputs: int) -> Tensor:
    """`shared` [N, ...] as derivatives [N, m, m, ...] by weights [m, ...] with a row for each output."""
    if outputs == 1:
        return shared[:, None, None]
    return torch.diag_embed(shared.unsqueeze(-1).expand(*shared.shape, outputs), dim1=1, dim2=2)


class SensorBlock(NamedTuple):
    """Where a block lies in an explanation: the positions of its sensors, and its latent units."""

    sensors: list[int]
    units: slice


class Horizons(NamedTuple):
    """A predictor's last D rows, each predicted from before the first, in units of its one-step error.

    Attributes:
        errors: [T, D, m] the prediction errors.
        series: [T, D, m] the signal itself.
        deviation: [m] the signal's healthy standard deviation.
        error_covariance: [G, D, D] of the healthy errors, for each group of sensors.
        prediction_covariance: [G, D, D] of the predictions.
        groups: [m] the group of each sensor.
    """

    errors: Tensor
    series: Tensor
    deviation: Tensor
    error_covariance: Tensor
    prediction_covariance: Tensor
    groups: Tensor


@dataclass(frozen=True)
class Explanation:
    """What a model makes of T rows of m sensors. A row that it cannot explain is NaN.

    Attributes:
        observed: [T, m] the sensors, in physical units.
        expected: [T, m] what they should have read, in physical units.
        residual: [T, V, m] scaled errors: V for each sensor (one a lag, view or horizon; often just one).
        latent: [T, k] coordinates inside the model, if it has any.
        attribute: Shares out a weight on `latent` [T, k] among the sensors [T, m].
        conditions: [T, c] where the confidence region lives, if not in the monitor's `inputs`.
        spread: [T, m] the local deviation of `observed - expected`, which a confidence region adds.
        extras: Whatever else your own model hands to a statistic made for it.
        reconstruction: From chosen rows to their reconstruction-based contributions [rows, m]: the
            log-likelihood that each sensor alone is at fault.
        blocks: The named blocks of a distributed model.
        horizons: The errors of a predictor that looks several rows ahead.
        inputs_known: [T] whether the inputs, apart from any lagged outputs, are like those of training.
        first_row: Where in the training record an out-of-fold explanation begins.
        in_service: The `residual` of an out-of-fold explanation, as the finished model will scale it.
        inputs: [T, n - m] what the inputs read. A monitor adds them for a member with a model of its own.
    """

    observed: Tensor
    expected: Tensor
    residual: Tensor
    latent: Tensor | None = None
    attribute: Callable[[Tensor], Tensor] | None = None
    conditions: Tensor | None = None
    spread: Tensor | None = None
    extras: Mapping[str, Any] = field(default_factory=dict)
    reconstruction: Callable[[Tensor | slice], Tensor] | None = None
    blocks: Mapping[str, SensorBlock] | None = None
    horizons: Horizons | None = None
    inputs_known: Tensor | None = None
    first_row: int | None = None
    in_service: Tensor | None = None
    inputs: Tensor | None = None

    def __post_init__(self) -> None:
        for key in self.extras.keys() & _RELEASED_EXTRAS.keys() if self.extras else ():
            if getattr(self, _RELEASED_EXTRAS[key]) is None:
                object.__setattr__(self, _RELEASED_EXTRAS[key], self.extras[key])


_RELEASED_EXTRAS = {
    "suspicion": "reconstruction",
    "served": "in_service",
    **{name: name for name in ("blocks", "inputs_known", "first_row")},
}
"""Keys by which models written for version 1.0 fill the typed fields."""


class NormalModel(Trainable):
    """Learns a healthy process, then explains new rows one after another.

    A model fitted in closed form writes `learn` and `explain`. A network writes `prepare`, `scaled`, `loss`
    and `explain` instead, and then trains in a `Monitor` and in any Lightning Trainer alike.

    The class attributes name the parts that a `Monitor` adds unless its user chooses others.
    """

    default_statistics: ClassVar[tuple[str | Mapping[str, Any], ...]] = ("q",)
    default_limit: ClassVar[str] = "held_out"
    default_rule: ClassVar[tuple[int, int]] = (3, 3)
    needs_region: ClassVar[bool] = False
    """Whether a confidence region is fitted even if the monitor has no `inputs`."""

    cross_validates: ClassVar[bool] = False
    """Whether `learn` returns out-of-fold explanations."""

    def statistics_for(self, separate_runs: int) -> tuple[str | Mapping[str, Any], ...]:
        """The default statistics for training data of so many separate runs."""
        return self.default_statistics

    def learn(self, healthy: Healthy, training: Training) -> list[Explanation] | None:
        """Fit, forgetting any earlier fit. Torch is already seeded.

        A model that cross-validates returns its out-of-fold explanations of the training runs, and the
        region and the statistics then learn from those.
        """
        self.prepare(healthy)
        train, validation = (self.examples(part) for part in healthy.split(_VALIDATION_SHARE))
        if not len(train) or not len(validation):
            raise DataError(
                f"{len(healthy)} rows are too few for {type(self).__name__}. Give a longer record."
            )
        training.run(self, self.in_own_dtype(self.scaled(train)), self.in_own_dtype(self.scaled(validation)))
        self.eval().finish(healthy)
        return None

    def prepare(self, healthy: Healthy) -> None:
        """Learn the scaling and create the layers, which are yet to be trained."""
        raise NotImplementedError(f"{type(self).__name__} needs either learn or prepare.")

    def examples(self, healthy: Healthy) -> Tensor:
        """What is trained on, in physical units: rows [N, columns], or windows [N, T, columns] of them."""
        rows = healthy.rows()
        return rows[~rows[:, : len(healthy.sensors)].isnan().all(1)]

    def scaled(self, examples: Tensor) -> Batch:
        """Some of the `examples`, in float64, as the batch that `loss` takes."""
        return (examples,)

    def finish(self, healthy: Healthy) -> None:
        """Get ready to explain, once the layers are trained. Scoring is in float64."""
        self.double()

    def forward(self, rows: Tensor) -> Tensor:
        """The expected sensors [..., T, m] for runs [..., T, sensors + inputs], in physical units."""
        if rows.ndim > 2:
            return torch.stack([NormalModel.forward(self, run) for run in rows])
        with torch.autocast(rows.device.type, enabled=False):  # Three digits are too few for a reading.
            return self.explain(rows.double(), self.initial_state())[0].expected

    def predict_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The expected sensors for a batch of consecutive rows, or of windows."""
        return NormalModel.forward(self, joined(as_batch(batch)))

    def initial_state(self) -> State:
        """The memory at the start of a run. Past rows not yet seen are NaN."""
        return {}

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        """Explain the next `rows` [T, sensors + inputs] of a run, without changing `state` in place.

        The result for a row depends on it and its past alone, however the run is cut into calls.
        """
        raise NotImplementedError

    def summary(self) -> dict[str, Any]:
        """Plain facts about the fitted model, such as the sizes that it chose, for `metrics.json`.

        The key `blocks`, a mapping from a block's name to its sensors, gives the report its block view.
        """
        return {}

    @property
    def fits_robustly(self) -> bool:
        """Whether a monitor fits the model again without the record's clearly abnormal periods."""
        return False

    @property
    def extrapolates(self) -> bool:
        """Whether the residuals allow for new operating conditions, so that a fault can be told there too."""
        return False

    @property
    def reads_sensors(self) -> bool:
        """Whether an expected value leans on any sensor, which can hide a fault that the two share."""
        return True

    def effect_on_expected(self, shifts: Tensor) -> Tensor:
        """The most that another sensor's lasting shift, of `shifts` [m], moves each expected value.

        Shape: [m].

        A deadband and `accept` then cover that effect as well. Zero, if the model cannot tell.
        """
        return torch.zeros_like(shifts)

    def judged_on_changes(self) -> list[str]:
        """The sensors whose level the residuals ignore, so that no lasting bias in them can be found."""
        return []

    def for_refit(self) -> "NormalModel":
        """The unfitted model that takes this one's place when its monitor is fitted again."""
        return self.clone()

    def refit_changes(self) -> list[str]:
        """Sentences that tell how `for_refit` differs from this model. Only a retired method has any."""
        return []

    def _meet_data(self, is_built: bool) -> dict[str, Any]:
        if type(self).prepare is NormalModel.prepare:  # Its batches are its own affair.
            return {}
        if data := _healthy_data_module(self):
            healthy = data.training_record
            has_names = True
        else:
            healthy = unnamed_record(leading_batches(self.trainer))
            has_names = False
        if not is_built:
            self.prepare(healthy)
        is_shuffled_rows = (
            not has_names and shuffles(self.trainer) and joined(leading_batches(self.trainer)[0]).ndim == 2
        )
        if is_shuffled_rows and self.initial_state():
            raise DataError(
                f"{type(self).__name__} reads the past, but the loader shuffles single rows. Give it windows "
                "[batch, time, columns], leave the rows in order, or use nbtorch.HealthyDataModule."
            )
        # A model that was built earlier may have split a plain loader's columns otherwise.
        return facts_of(healthy, has_names) if has_names or not is_built else {}

    def _ready(self, batch: Batch) -> Batch:
        if type(self).prepare is NormalModel.prepare:
            return super()._ready(batch)
        examples = joined(batch).double()
        facts = self.trained_on_ or {}
        if "sensors" in facts and examples.shape[-1] != (width := len(facts["sensors"] + facts["inputs"])):
            raise DataError(f"The model was built for {width} columns, but a batch has {examples.shape[-1]}.")
        return self.in_own_dtype(self.scaled(examples))
