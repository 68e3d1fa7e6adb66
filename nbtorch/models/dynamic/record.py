"""A record laid out for a recurrence, and the training batches that are cut from it."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import linear

from nbtorch.models.approximators.linear import least_squares
from nbtorch.models.dynamic.lags import Regressors
from nbtorch.models.dynamic.recurrence import Recurrence
from nbtorch.training.trainable import Batch

_PILOT_LAGS = 5
_VALIDATION_BLOCKS = 4
_FEWEST_SCORED_ROWS = 6000
_ROWS_PER_PILOT_LAG = 20  # With fewer, the pilot model fits the noise that it is meant to estimate.


def blank_rows(count: int, regressors: Regressors, like: Tensor) -> Tensor:
    """Rows of a table that nobody has seen: missing outputs and inputs, and errors of zero."""
    return with_errors(
        like.new_full((count, regressors.n_channels - regressors.n_outputs), torch.nan), regressors
    )


def with_errors(rows: Tensor, regressors: Regressors) -> Tensor:
    """Standardised outputs and inputs as rows of a table."""
    return torch.cat([rows, rows.new_zeros(rows.shape[0], regressors.n_outputs)], 1)


@dataclass(frozen=True)
class PaddedRuns:
    """Runs end to end, each after `memory` blank rows, so that no lag reaches from one into the next.

    Attributes:
        regressors: What will be read from it.
        table: [memory + T, channels]
        targets: [T, m] the outputs that count in a loss; NaN elsewhere.
        age: [T] rows since the run began; -1 between runs.
    """

    regressors: Regressors
    table: Tensor
    targets: Tensor
    age: Tensor

    @classmethod
    def of(cls, runs: list[Tensor], regressors: Regressors) -> Self:
        """Build the record from standardised runs.

        Rows whose error lags have not yet filled are no targets.
        """
        memory = regressors.memory
        blank = blank_rows(memory, regressors, runs[0])
        table = torch.cat([rows for run in runs for rows in (blank, with_errors(run, regressors))])
        age = torch.cat([torch.arange(-memory, len(run)).clamp(min=-1) for run in runs])[memory:]
        is_young = age[:, None] < memory + regressors.error_memory
        return cls(
            regressors, table, table[memory:, : regressors.n_outputs].masked_fill(is_young, torch.nan), age
        )

    def with_error_channels(self, errors: Tensor) -> Self:
        """The record with `errors` [T, m] in place of its own."""
        table = self.table.clone()
        table[self.regressors.memory :, -self.regressors.n_outputs :] = errors.nan_to_num()
        return replace(self, table=table)

    def with_shuffled_errors(self) -> Self:
        """The record with errors of the same size that tell nothing."""
        errors = self.table[self.regressors.memory :, -self.regressors.n_outputs :]
        return self.with_error_channels(errors[torch.randperm(len(errors))])

    def linear_errors(self) -> Tensor:
        """The residuals of a linear model with a few more lags: a first guess at the errors.

        Shape: [T, m].
        """
        own = self.regressors
        memory = self.regressors.memory
        deeper = range(
            1, min(memory + _PILOT_LAGS, len(self.targets) // (_ROWS_PER_PILOT_LAG * own.n_outputs)) + 1
        )
        outputs = {name: sorted({*lags, *deeper[: 2 * _PILOT_LAGS], 1}) for name, lags in own.output.items()}
        pilot = Regressors(outputs, own.input, {name: [] for name in outputs})
        extra = pilot.memory - memory
        table = torch.cat([blank_rows(max(extra, 0), own, self.table), self.table[max(-extra, 0) :]])
        vectors = pilot(table).nan_to_num()
        measured = self.table[memory:, : own.n_outputs]
        usable = self._usable(own(self.table))
        errors = measured - linear(vectors, *least_squares(vectors[usable], measured[usable]))
        return errors.masked_fill(~usable[:, None], torch.nan)

    def completed(self, recurrence: Recurrence, *, fill: bool = True, simulate: bool = False) -> Self:
        """The record with a model's one-step errors.

        Args:
            recurrence: The model.
            fill: Whether predictions take the place of missing outputs.
            simulate: Whether they take the place of all outputs.
        """
        memory = self.regressors.memory
        missing = self.table[memory:, : self.regressors.n_outputs].isnan()
        free = (missing & fill | simulate) & (self.age[:, None] >= 0)
        if not len(free) or not (self.regressors.n_errors or free.any()):
            return self
        return replace(self, table=recurrence.settle(self.table[None], free[None])[1][0])

    def split(self, share: float) -> tuple[Self, Self]:
        """For training and for validation. The second keeps that share of the targets, in a few blocks.

        Both keep the whole table, so a loop runs unbroken through the other's blocks.
        """
        if not share:
            return self, self
        usable = self._usable(self.regressors(self.table))
        progress = usable.cumsum(0) / usable.sum()
        held = ((progress * _VALIDATION_BLOCKS + torch.rand(())) % 1 < share)[:, None]
        train = self.targets.masked_fill(held, torch.nan)
        validation = self.targets.masked_fill(~held, torch.nan)
        return replace(self, targets=train), replace(self, targets=validation)

    def regression(self) -> tuple[Tensor, Tensor]:
        """The regressor vectors [N, n] and targets [N, m] of the complete rows."""
        vectors = self.regressors(self.table)
        usable = self._usable(vectors)
        return vectors[usable], self.targets[usable]

    def segments(self, span: int | None, free: bool) -> Batch:
        """Tables, free-running masks and targets, each with one entry a segment.

        Args:
            span: The scored rows of a segment; None makes one segment of everything. A segment starts from
                the table's own history, then spends the longest error lag on one-step errors of its own.
            free: Whether the scored rows run free.
        """
        length = len(self.targets)
        if span is None or span >= length:
            is_free = (self.age >= 0)[:, None].expand_as(self.targets) & free
            return self.table[None], is_free[None], self.targets[None]
        memory = self.regressors.memory
        warm_up = self.regressors.error_memory
        # A forecast depends on where it starts, so a short record is covered several times over, and the
        # starts are jittered lest they all fall on one phase of a season.
        stride = max(1, min(span, span * length // _FEWEST_SCORED_ROWS)) if free else span
        starts = torch.arange(warm_up, length, stride)
        starts = starts + torch.randint(stride, starts.shape) * free
        starts = starts.clamp(max=length - span).clamp(min=0).unique()
        rows = starts[:, None] + torch.arange(-warm_up, span)
        is_scored = torch.arange(-warm_up, span) >= 0
        targets = self.targets[rows.clamp(min=0)].masked_fill(~is_scored[:, None], torch.nan)
        is_free = ((self.age[rows.clamp(min=0)] >= 0) & is_scored & free)[..., None].expand_as(targets)
        kept = targets.isfinite().flatten(1).any(1)
        window = starts[kept, None] + torch.arange(-warm_up, memory + span)
        return self.table[window.clamp(min=0)], is_free[kept], targets[kept]

    def _usable(self, vectors: Tensor) -> Tensor:
        return vectors.isfinite().all(1) & self.targets.isfinite().all(1)
