"""Neuro-wavelet forecasting, after Trigo Galdames's thesis (2011).

Each target has an autoregression of its own, whose coefficients are wavelet networks:

    f(t) = sum_i c_i(x) f(t-i)        x = [f(t-1), ..., f(t-p), inputs]

f is the target after an optional pre-filter. The filter is undone on the way out, so that forecasts,
residuals and scores are always those of the raw series.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from nbtorch.data.healthy import Healthy
from nbtorch.data.prefilters import PREFILTERS
from nbtorch.errors import ConfigError, check_choice
from nbtorch.models.base import Approximator
from nbtorch.models.dynamic.lags import Lags
from nbtorch.models.dynamic.model import DynamicModel
from nbtorch.models.dynamic.record import PaddedRuns
from nbtorch.models.dynamic.structures import ARX
from nbtorch.models.predictor import Purpose
from nbtorch.models.wavelet.network import WaveletAutoregression
from nbtorch.optim.genetic import Genetic
from nbtorch.training.trainable import Batch
from nbtorch.training.training import Training


class NeuroWavelet(DynamicModel):
    """An autoregression whose coefficients depend on the state. It serves a `Forecaster` and a `Monitor`.

    Args:
        output_lags: The past values that it may read, as in `NARX`. The genetic algorithm chooses among them.
        input_lags: The past inputs that it may read. None chooses them from the data.
        prefilter: `mean3`, `exponential` or None.
        units: See `WaveletAutoregression`, as for `networks`, `method`, `bypass`, `ridge` and `genetic`.
        bounds: See `NARX`, as for `validation_share`.
    """

    kind = "wavelet"
    roles = ("output", "input")

    smoothed_lags_: dict[str, list[int]]

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        *,
        output_lags: Lags | None = 8,
        input_lags: Lags | None = None,
        prefilter: str | None = None,
        units: int = 3,
        networks: int = 8,
        method: str = "separable",
        bypass: bool = True,
        ridge: float = 1e-4,
        genetic: Genetic | Mapping[str, Any] | None = None,
        bounds: Sequence[float | None] | None = None,
        validation_share: float = 0.2,
    ) -> None:
        super().__init__(
            output_lags=output_lags, input_lags=input_lags, bounds=bounds, validation_share=validation_share
        )
        if prefilter is not None:
            check_choice("prefilter", prefilter, PREFILTERS)
        self.prefilter = prefilter
        self.units = units
        self.networks = networks
        self.method = method
        self.bypass = bypass
        self.ridge = ridge
        self.genetic = genetic
        self.genetic = self._autoregression().genetic

    def tailored(self, healthy: Healthy, purpose: Purpose) -> Self:
        linear = ARX(output_lags=self.output_lags, input_lags=self.input_lags).tailored(healthy, purpose)
        return self.clone(output_lags=linear.output_lags, input_lags=linear.input_lags)

    def summary(self) -> dict[str, Any]:
        functions: Any = self.approximator_.functions_
        described = {}
        parameters = 0
        for (target, lags), function in zip(self.smoothed_lags_.items(), functions, strict=True):
            used = function.inputs_used()
            neurons = int(function.links_.any(-1).sum())
            described[target] = {"neurons": neurons, "lags": torch.tensor(lags)[used[: len(lags)]].tolist()}
            parameters += 3 * neurons + self.bypass * (int(used.sum()) + 1)
        return super().summary() | {
            "approximator": repr(functions[0]),
            "parameters": parameters,
            "prefilter": self.prefilter,
            "wavelets": described,
        }

    def _lags(self, healthy: Healthy, reach: int, instant: Sequence[str] = ()) -> dict[str, Lags]:
        """The raw lags that the filtered ones are made of."""
        lags: dict[str, Any] = super()._lags(healthy, reach, instant)
        # The linear choice of lags may leave a noisy target with none.
        self.smoothed_lags_ = {name: own or [1] for name, own in lags["output"].items()}
        taps = range(len(_weights(self.prefilter)))
        raw = {
            name: sorted({lag + tap for lag in own for tap in taps} | set(taps[1:]))
            for name, own in self.smoothed_lags_.items()
        }
        return lags | {"output": raw}

    def _train(self, train: PaddedRuns, validation: PaddedRuns, training: Training) -> None:
        function = EachTarget(
            self._autoregression(), self.regressors_.terms, self.smoothed_lags_, self.prefilter
        )
        self.approximator_ = function.fit(train.regression(), validation.regression(), training)

    def prepare(self, healthy: Healthy) -> None:
        raise ConfigError("NeuroWavelet is fitted in stages of its own. Fit it in a Monitor or a Forecaster.")

    def _autoregression(self) -> WaveletAutoregression:
        return WaveletAutoregression(
            **{name: getattr(self, name) for name in WaveletAutoregression.defaults()}
        )


class EachTarget(Approximator):
    """Gives each target a function of its own filtered lags and the inputs, and undoes the filter.

    Args:
        function: What to copy for each target.
        terms: `(role, signal, lag)` for each raw regressor.
        lags: The filtered lags of each target.
        prefilter: The filter's name, or None.
    """

    functions_: Any

    def __init__(
        self,
        function: WaveletAutoregression,
        terms: Sequence[tuple[str, str, int]],
        lags: dict[str, list[int]],
        prefilter: str | None,
    ) -> None:
        super().__init__()
        self.function = function
        self.terms = terms
        self.lags = lags
        self.prefilter = prefilter
        self._newest = _weights(prefilter)[0]
        self._filters = nn.ModuleList(_Filter(terms, name, own, prefilter) for name, own in lags.items())

    def fit(self, train: Batch, validation: Batch, training: Training | None = None) -> Self:
        functions = []
        for column, (lags, prefilter) in enumerate(zip(self.lags.values(), self._filters, strict=True)):
            examples = []
            for regressors, targets in (train, validation):
                inputs, known = prefilter(regressors)
                examples.append((inputs, self._newest * targets[:, column, None] + known))
            function = self.function.clone(networks=min(self.function.networks, len(lags)))
            functions.append(function.fit(examples[0], examples[1], training))
        self.functions_ = nn.ModuleList(functions)
        return self.eval()

    def forward(self, regressors: Tensor) -> Tensor:
        outputs = []
        for function, prefilter in zip(self.functions_, self._filters, strict=True):
            inputs, known = prefilter(regressors)
            outputs.append(function(inputs) - known)
        return torch.cat(outputs, dim=-1) / self._newest


class _Filter(nn.Module):
    """Turns raw regressors into one target's filtered lags, the inputs, and the known part of f(t)."""

    columns: Tensor
    matrix: Tensor

    def __init__(
        self, terms: Sequence[tuple[str, str, int]], target: str, lags: list[int], prefilter: str | None
    ) -> None:
        super().__init__()
        columns = [c for c, (role, name, _) in enumerate(terms) if role == "input" or name == target]
        raw_lags = [lag for role, _, lag in (terms[c] for c in columns) if role == "output"]
        weights = dict(enumerate(_weights(prefilter)))
        rows = [[weights.get(raw - lag, 0.0) for raw in raw_lags] for lag in (0, *lags)]
        inputs = torch.eye(len(columns) - len(raw_lags))
        matrix = torch.block_diag(torch.tensor(rows, dtype=torch.float64), inputs)
        self.register_buffer("columns", torch.tensor(columns), persistent=False)
        self.register_buffer("matrix", matrix.T.contiguous(), persistent=False)

    def forward(self, regressors: Tensor) -> tuple[Tensor, Tensor]:
        filtered = regressors.index_select(-1, self.columns) @ self.matrix
        return filtered[..., 1:], filtered[..., :1]


def _weights(prefilter: str | None) -> list[float]:
    return [1.0] if prefilter is None else PREFILTERS[prefilter].tolist()
