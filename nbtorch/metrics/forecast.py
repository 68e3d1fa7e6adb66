"""Eleven measures of a forecast, after Trigo Galdames (2011).

All share one call, `metric.update(forecast, observed, naive)`, so they fit in one `MetricCollection`.
Points with a missing value are left out. Below, N points are scored, `SSE = sum (observed - forecast)^2`
and `SST = sum (observed - mean observed)^2`.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torchmetrics import Metric, MetricCollection
from torchmetrics.utilities import dim_zero_cat

from nbtorch.errors import DataError, check_count


class ForecastMetric(Metric):
    """Collects forecasts beside what was observed. A subclass writes `measure`."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    points: list[Tensor]

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("points", default=[], dist_reduce_fx="cat")

    def update(self, forecast: Tensor, observed: Tensor, naive: Tensor | None = None) -> None:
        """Add points. `naive` is the last value known when each forecast was made."""
        naive = torch.full_like(observed, torch.nan, dtype=torch.float64) if naive is None else naive
        if not forecast.shape == observed.shape == naive.shape:
            shapes = ", ".join(str(list(values.shape)) for values in (forecast, observed, naive))
            raise DataError(f"forecast, observed and naive must have one shape, but have {shapes}.")
        points = torch.stack(
            [values.detach().double().flatten() for values in (forecast, observed, naive)], 1
        )
        self.points.append(points[~points[:, :2].isnan().any(1)])

    def compute(self) -> Tensor:
        """The measure over every point so far; NaN if there is none."""
        if not len(self.points):
            return torch.tensor(torch.nan, dtype=torch.float64, device=self.device)
        return self.measure(*dim_zero_cat(self.points).unbind(1))

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        """The formula, on three tensors [N]."""
        raise NotImplementedError


class MeanSquaredError(ForecastMetric):
    """`SSE / N`."""

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        return (observed - forecast).square().mean()


class RootMeanSquaredError(MeanSquaredError):
    """`sqrt(SSE / N)`."""

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        return super().measure(forecast, observed, naive).sqrt()


class MeanAbsoluteError(ForecastMetric):
    """`mean |observed - forecast|`."""

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        return (observed - forecast).abs().mean()


class StandardErrorOfPrediction(RootMeanSquaredError):
    """The root mean squared error in percent of the observed mean."""

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        return 100 * super().measure(forecast, observed, naive) / observed.mean().abs()


class Correlation(ForecastMetric):
    """Pearson's correlation of forecast and observation."""

    higher_is_better = True

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        forecast = forecast - forecast.mean()
        observed = observed - observed.mean()
        return forecast @ observed / (forecast.norm() * observed.norm())


class SquaredCorrelation(Correlation):
    """The correlation squared. Unlike `Efficiency`, it is blind to a wrong offset or scale."""

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        return super().measure(forecast, observed, naive).square()


class AverageRelativeVariance(ForecastMetric):
    """`SSE / SST`."""

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        return (observed - forecast).square().sum() / (observed - observed.mean()).square().sum()


class Efficiency(AverageRelativeVariance):
    """Nash and Sutcliffe's `1 - SSE / SST`, which scikit-learn calls `r2_score`."""

    higher_is_better = True

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        return 1 - super().measure(forecast, observed, naive)


class PersistenceIndex(ForecastMetric):
    """`1 - SSE / SSE of the naive forecast`, where that is given: positive if the model beats it."""

    higher_is_better = True

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        known = ~naive.isnan()
        return 1 - (observed - forecast)[known].square().sum() / (observed - naive)[known].square().sum()


class AkaikeCriterion(MeanSquaredError):
    """`log(MSE) + 2 m / N`.

    Args:
        parameters: The model's number of parameters, m.
        base: The logarithm's base. The thesis uses 10, which upsets the balance that selection needs.
    """

    def __init__(self, parameters: int, base: float = math.e, **options: Any) -> None:
        super().__init__(**options)
        check_count("parameters", parameters, least=0)
        self.n_parameters = parameters
        self.base = base

    def measure(self, forecast: Tensor, observed: Tensor, naive: Tensor) -> Tensor:
        fit = super().measure(forecast, observed, naive).log() / math.log(self.base)
        points = max(len(observed), 1)
        return fit + self.n_parameters * self._price(points) / points

    def _price(self, points: int) -> float:
        return 2.0


class BayesianCriterion(AkaikeCriterion):
    """`log(MSE) + m log(N) / N`, with the arguments of `AkaikeCriterion`."""

    def _price(self, points: int) -> float:
        return math.log(points, self.base)


def forecast_metrics(parameters: int | None = None, base: float = math.e) -> MetricCollection:
    """All eleven by name. `aic` and `bic` are left out unless the number of `parameters` is given."""
    metrics: dict[str, Any] = {
        "mse": MeanSquaredError(),
        "rmse": RootMeanSquaredError(),
        "mae": MeanAbsoluteError(),
        "standard_error_percent": StandardErrorOfPrediction(),
        "correlation": Correlation(),
        "squared_correlation": SquaredCorrelation(),
        "efficiency": Efficiency(),
        "relative_variance": AverageRelativeVariance(),
        "persistence_index": PersistenceIndex(),
    }
    if parameters is not None:
        metrics |= {"aic": AkaikeCriterion(parameters, base), "bic": BayesianCriterion(parameters, base)}
    return MetricCollection(metrics)


def score_forecast(
    forecast: ArrayLike, observed: ArrayLike, naive: ArrayLike | None = None, parameters: int | None = None
) -> dict[str, float]:
    """`forecast_metrics` of arrays or Series, as plain numbers. One that is undefined is not finite."""
    given = [forecast, observed] if naive is None else [forecast, observed, naive]
    metrics = forecast_metrics(parameters)
    metrics.update(*(torch.from_numpy(np.array(values, dtype=float)) for values in given))
    return {name: float(value) for name, value in metrics.compute().items()}
