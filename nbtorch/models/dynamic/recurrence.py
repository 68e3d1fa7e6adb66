"""The closed loop around an approximator, and its exact derivatives.

A table [B, memory + T, channels] holds B segments of standardised outputs d, inputs u and errors e. Its
first `memory` rows are history. Each later row k is visited in turn:

    y[k] = f(x[k], w)                                      x[k] is cut from the rows up to k
    d[k], e[k] = y[k], 0                                   where the row runs free
    d[k], e[k] = measured, gain (measured - y[k])          elsewhere

One mask thus gives one-step prediction, multi-step prediction and simulation. If a regressor is missing,
y[k] is NaN and the measured output stays, so a simulation seeds itself at the start and after a gap.

Differentiating gives (I - A) dy = F dw, where F = df/dw and A[k, k - h] = df/dx dx/dy[k - h] is strictly
lower triangular and banded. Source: Muñoz and Czernichow's article on NARMAX forecasting, whose recursive
derivative is the forward solution of that system. A gradient needs just one solution of its transpose.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nbtorch.models.base import Approximator
from nbtorch.models.dynamic.lags import LARGEST_ERROR, Regressors
from nbtorch.numerics.kernels import is_being_recorded


@dataclass(frozen=True)
class Recurrence:
    """An approximator wired to its own past.

    Attributes:
        approximator: The function f.
        regressors: What it reads.
        gain: [m] scales an error to about unit variance.
        limits: [2, m] the least and greatest y, which also keep an unstable loop finite.
    """

    approximator: Approximator
    regressors: Regressors
    gain: Tensor
    limits: Tensor

    def __call__(self, table: Tensor, free: Tensor) -> Tensor:
        """The predictions [B, T, m], differentiable in the parameters. `free` is a boolean [B, T, m]."""
        if table.is_meta:
            return self.unroll(table, free)[0]
        settled, table_after = self.settle(table, free)
        if not torch.is_grad_enabled():
            return settled
        vectors = self.regressors(table_after).nan_to_num_()
        return _ClosedLoop.apply(self.approximator(vectors), settled, self, vectors, table, free)

    def open_loop(self, table: Tensor) -> Tensor:
        """The predictions [..., T, m] from a table as it stands, with nothing fed back."""
        return self._predict(self.regressors(table))

    def unroll(self, table: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """The predictions and the completed table, by a plain loop that autograd and tracing can follow."""
        memory = self.regressors.memory
        m = self.regressors.n_outputs
        past = table[:, :memory]
        rows = [table[:, :memory]]
        predictions = []
        for step in range(free.shape[1]):
            row = table[:, memory + step, None]
            runs_free = free[:, step, None]
            prediction = self.open_loop(torch.cat([past, row], 1))
            measured = row[..., :m]
            output = torch.where(runs_free & ~prediction.isnan(), prediction, measured)
            error = self.gain * (measured - prediction)
            error = torch.where(~runs_free & (error.abs() < LARGEST_ERROR), error, 0.0)
            rows.append(torch.cat([output, row[..., m:-m], error], -1))
            past = torch.cat([past, rows[-1]], 1)[:, 1:]
            predictions.append(prediction)
        return torch.cat(predictions, 1), torch.cat(rows, 1)

    def settle(self, table: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """What `unroll` returns, without a graph, and in compiled code where there is some.

        That runs on the CPU wherever the table is: two copies cost far less than a GPU's call for each row.
        """
        if not table.is_meta and not is_being_recorded():
            from nbtorch.models.dynamic import compiled

            if (network := compiled.network_of(self.approximator, self.regressors)) is not None:
                return compiled.run(network, self.regressors, self.gain, self.limits, table, free)
        with torch.no_grad():
            return self.unroll(table, free)

    @torch.no_grad()
    def jacobian(self, table: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """The predictions [B, T, m], and their total derivatives [B, T, m, q] in the parameters."""
        from nbtorch.models.dynamic import compiled

        predictions, table_after = self.settle(table, free)
        vectors = self.regressors(table_after).nan_to_num_()
        moves, slopes, coupling = self.linearised(predictions, vectors, table, free)
        direct = self.approximator.parameter_jacobian(vectors.flatten(0, 1)).unflatten(0, free.shape[:2])
        total = compiled.solve_forward(self.regressors, slopes, coupling, direct)
        total[~moves] = 0
        return predictions, total

    def linearised(
        self, predictions: Tensor, vectors: Tensor, table: Tensor, free: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The pieces of A.

        Returns:
            [B, T, m] where y moves with f, being neither missing nor at a limit; [B, T, m, n] df/dx; and
            [B, T, 2 m] the derivatives of each row's outputs, then errors, in that row's y.
        """
        moves = (predictions > self.limits[0]) & (predictions < self.limits[1])
        measured = table[:, self.regressors.memory :, : self.regressors.n_outputs]
        feeds_error = moves & ~free & ((self.gain * (measured - predictions)).abs() < LARGEST_ERROR)
        coupling = torch.cat([(moves & free).to(table.dtype), -self.gain * feeds_error], -1)
        slopes = self.approximator.input_jacobian(vectors.flatten(0, 1)).unflatten(0, free.shape[:2])
        return moves, slopes, coupling

    def _predict(self, vectors: Tensor) -> Tensor:
        missing = vectors.isnan()
        outputs = self.approximator(torch.where(missing, 0.0, vectors))
        return torch.where(missing.any(-1, keepdim=True), torch.nan, outputs.clamp(*self.limits))


class _ClosedLoop(torch.autograd.Function):
    """Gives f(x), evaluated in one batch at the settled regressors, the gradient of the closed loop."""

    @staticmethod
    def forward(
        context: Any, opened: Tensor, settled: Tensor, recurrence: Recurrence, *rest: Tensor
    ) -> Tensor:
        context.recurrence = recurrence
        context.save_for_backward(settled, *rest)
        return settled.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        from nbtorch.models.dynamic import compiled

        moves, slopes, coupling = context.recurrence.linearised(*context.saved_tensors)
        direct = torch.where(moves, gradient, 0.0)
        return compiled.solve_backward(context.recurrence.regressors, slopes, coupling, direct), *[None] * 5
