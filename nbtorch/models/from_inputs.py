"""The view from the inputs alone: each sensor is expected to follow the operating conditions, linearly.

    expected = mean + (u - mean u) W
    residual = (x - expected) / (deviation sqrt(1 + A max(h / h_usual - 1, 0)))

No sensor is read to predict another, so a fault that several of them share cannot explain itself away.
h is the squared Mahalanobis distance of the inputs u: the error of a regression grows with it.
"""

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.data.scaling import Scaler
from nbtorch.models.base import Explanation, NormalModel
from nbtorch.numerics.gaussian import JointGaussian
from nbtorch.parts import State
from nbtorch.training.training import Training

_SAMPLED_ROWS = 8000  # Enough for a regression on a few inputs.
_RIDGE = 3e-3  # As if each input had noise of 5 % of its deviation, so that near copies get small weights.
_USUAL_SHARE = 0.9  # So many of the training rows get no allowance.
_ALLOWANCE = 3.0  # A. At twice the usual h, errors count half.
_FURTHEST = 1e6  # In deviations. It keeps the square of a wild input finite.


class FromInputs(NormalModel):
    """Expects each sensor from the inputs by a linear regression; without inputs, at its mean."""

    kind = "from_inputs"
    default_statistics = ({"kind": "distance", "rate": 1.0},)

    scaler_: Scaler
    gaussian_: JointGaussian | None
    weights_: Tensor
    whitener_: Tensor
    usual_leverage_: float

    @property
    def extrapolates(self) -> bool:
        return True

    @property
    def reads_sensors(self) -> bool:
        return False

    def learn(self, healthy: Healthy, training: Training) -> None:
        sensors = len(healthy.sensors)
        stride = len(healthy) // _SAMPLED_ROWS + 1
        rows = torch.cat([run[::stride] for run in healthy.runs])
        rows = rows[~rows[:, :sensors].isnan().all(1)]
        self.scaler_ = Scaler().fit(rows)
        self.gaussian_ = None
        if not healthy.inputs:
            return
        self.gaussian_ = JointGaussian().fit(self.scaler_(rows))
        rows = self.gaussian_.fill(self.scaler_(rows))
        readings = rows[:, :sensors]
        inputs = rows[:, sensors:]
        covariance = inputs.T @ inputs / len(rows) + _RIDGE * torch.eye(inputs.shape[1]).to(rows)
        self.weights_ = torch.linalg.solve(covariance, inputs.T @ readings / len(rows))
        self.whitener_ = torch.linalg.cholesky(covariance).inverse().T
        leverage = (inputs @ self.whitener_).square().sum(1)
        self.usual_leverage_ = max(float(leverage.quantile(_USUAL_SHARE)), 1.0)

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        scaler = self.scaler_
        scaled = scaler.forward(rows)
        if self.gaussian_ is None:
            return Explanation(rows, scaler.offset_.expand_as(rows), scaled.unsqueeze(1)), state
        sensors = self.weights_.shape[1]
        inputs = self.gaussian_.fill(scaled.clamp(-_FURTHEST, _FURTHEST))[:, sensors:]
        predicted = inputs @ self.weights_
        leverage = (inputs @ self.whitener_).square().sum(1, keepdim=True)
        allowance = _ALLOWANCE * (leverage / self.usual_leverage_ - 1).relu()
        residual = (scaled[:, :sensors] - predicted) / (1 + allowance).sqrt()
        expected = scaler.offset_[:sensors] + scaler.scale_[:sensors] * predicted
        return Explanation(rows[:, :sensors], expected, residual[:, None]), state
