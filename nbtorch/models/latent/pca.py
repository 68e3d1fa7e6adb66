"""Principal component analysis: healthy rows lie near a plane.

    x = [x_t, x_t-1, ..., x_t-lags]    [T, d]  scaled sensors and their past
    h = x L                            [T, k]  scores on the k axes of largest variance, for T2
    e = x - h L'                       [T, d]  what the plane leaves, for Q

With lags this is dynamic PCA (Ku, Storer and Georgakis, "Disturbance detection and isolation by dynamic
principal component analysis"). With all components T2 is Hotelling's, and as the plane then leaves nothing,
e is each sensor's distance from what the others predict.
"""

from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.errors import ConfigError, check_count
from nbtorch.models.base import Explanation, NormalModel
from nbtorch.models.latent.standardiser import Standardiser, axes_for_share, principal_axes, usable_rows
from nbtorch.numerics.gaussian import JointGaussian
from nbtorch.parts import State
from nbtorch.training.training import Training


class PCA(NormalModel):
    """A linear model of the sensors' correlations, fitted in closed form.

    Args:
        components: A share of the variance to keep (`0.9`), a count (`5`), or `"all"` for Hotelling's T2.
        lags: How many past rows join each row.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import cold_end
        >>> monitor = nbtorch.Monitor(nbtorch.PCA(components=3, lags=2)).fit(cold_end(days=1))
        >>> monitor.model_.summary()["components"]
        3
    """

    kind = "pca"

    standardiser_: Standardiser
    variances_: Tensor
    loadings_: Tensor
    to_residual_: Tensor
    sensor_count_: int
    input_count_: int

    def __init__(self, components: float | int | Literal["all"] = 0.9, lags: int = 0) -> None:
        super().__init__()
        is_share = isinstance(components, float) and 0 < components < 1
        is_count = type(components) is int and components >= 1
        if not (is_share or is_count or components == "all"):
            raise ConfigError(
                "model.components must be a share of the variance (0.9), a count (5) or all, "
                f"not {components!r}."
            )
        check_count("model.lags", lags, least=0)
        self.components = components
        self.lags = lags

    @property
    def default_statistics(self) -> tuple[str | Mapping[str, Any], ...]:  # type: ignore[override]
        """T2 on all components sees whatever Q could."""
        return ("t2",) if self.components == "all" else ("t2", "q")

    def learn(self, healthy: Healthy, training: Training) -> None:
        self.sensor_count_ = len(healthy.sensors)
        self.input_count_ = len(healthy.inputs)
        if self.lags >= (longest := max(len(run) for run in healthy.runs)) - 2 and self.lags:
            raise ConfigError(
                f"model.lags={self.lags} is too many: the longest unbroken run to fit on has {longest} rows."
            )
        usable = usable_rows(healthy)
        past = healthy.runs[0].new_full((self.lags, healthy.runs[0].shape[1]), torch.nan)
        rows = torch.cat([self._with_past(torch.cat([past, run])) for run in healthy.runs])[usable]
        width = (self.lags + 1) * self.sensor_count_
        self.standardiser_ = Standardiser().fit(rows, width)
        scaled, _ = self.standardiser_(rows)
        self.variances_, axes = principal_axes(scaled)
        count = self._count(width)
        self.loadings_ = axes[:, :count].contiguous()
        if count < width:
            self.to_residual_ = axes[:, count:] @ axes[:, count:].T
        else:
            precision = JointGaussian().fit(scaled).precision_
            self.to_residual_ = precision / precision.diagonal()

    def initial_state(self) -> State:
        shape = (self.lags, self.sensor_count_ + self.input_count_)
        return {"past": self.loadings_.new_full(shape, torch.nan)} if self.lags else {}

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        count = self.sensor_count_
        observed = rows[:, : self.sensor_count_]
        if self.lags:
            recent = torch.cat([state["past"], rows])
            rows = self._with_past(recent)
            state = {"past": recent[-self.lags :]}
        scaled, inputs = self.standardiser_(rows)
        error = scaled @ self.to_residual_
        unexplained = observed.isnan().all(1, keepdim=True)
        missing = rows[:, : scaled.shape[1]].isnan() | unexplained

        def by_lag(values: Tensor, gap: float) -> Tensor:
            return values.masked_fill(missing, gap).unflatten(1, (self.lags + 1, count))

        def reconstruction_contributions(chosen: Tensor | slice) -> Tensor:
            return (
                self.standardiser_.reconstruction_contributions(rows, chosen)
                .unflatten(1, (self.lags + 1, count))
                .sum(1)
            )

        expected = self.standardiser_.inverse(scaled - error, inputs)[:, :count]
        explanation = Explanation(
            observed=observed,
            expected=expected.masked_fill(unexplained, torch.nan),
            residual=by_lag(error, torch.nan),
            latent=(scaled @ self.loadings_).masked_fill(unexplained, torch.nan),
            attribute=lambda weight: by_lag(weight @ self.loadings_.T, 0.0).norm(dim=1),
            reconstruction=reconstruction_contributions,
        )
        return explanation, state

    def summary(self) -> dict[str, Any]:
        count = self.loadings_.shape[1]
        total = float(self.variances_.sum())
        explained = float(self.variances_[:count].sum()) / total if total else 1.0
        return {"components": count, "lags": self.lags, "explained_variance": explained}

    def _count(self, width: int) -> int:
        if self.components == "all":
            return width
        if isinstance(self.components, float):
            return axes_for_share(self.variances_, self.components)
        if self.components > width:
            raise ConfigError(f"model.components is {self.components}, but these data have at most {width}.")
        return self.components

    def _with_past(self, recent: Tensor) -> Tensor:
        """Stack rows [lags + T, m + c] into [T, d]: the sensors at each lag, then the inputs at each lag."""
        shifted = [recent[self.lags - lag : len(recent) - lag] for lag in range(self.lags + 1)]
        count = self.sensor_count_
        return torch.cat([rows[:, :count] for rows in shifted] + [rows[:, count:] for rows in shifted], dim=1)
