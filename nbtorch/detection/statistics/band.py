"""The normal band: the prediction, plus and minus a multiple of the local deviation of its error.

    band = max over the sensors of |observed - expected| / s(x)

So the statistic is in deviations, and its limit is the multiple. The local deviation s(x) comes from the
confidence region. Without a region it is one number for each sensor, and the band has a constant width.
"""

import torch
from torch import Tensor

from nbtorch.detection.statistics.base import Reading, Statistic
from nbtorch.detection.statistics.shares import share_out
from nbtorch.models.base import Explanation
from nbtorch.parts import State


class Band(Statistic):
    """How many deviations the worst sensor lies from any model's prediction.

    It adds `prediction`, `lower` and `upper` to the scores. With several sensors, each
    name begins with the sensor's: `flow_prediction`.
    """

    kind = "band"

    deviation_: Tensor

    def fit(self, healthy: list[Explanation]) -> None:
        errors = torch.cat([run.observed - run.expected for run in healthy])
        self.deviation_ = errors.square().nanmean(0).sqrt().nan_to_num(1.0).clamp(min=1e-12)

    def forward(self, explanation: Explanation, state: State) -> tuple[Reading, State]:
        distances = (explanation.observed - explanation.expected).abs() / self._deviation(explanation)
        missing = distances.isnan()
        distances = distances.masked_fill(missing, 0.0)
        value = distances.amax(1).masked_fill(missing.all(1), torch.nan)
        return Reading(value, lambda: share_out(value, distances.square())), state

    def parametric_limit(self, rate: float) -> float:
        """The multiple that any of m independent Gaussian errors exceeds at this rate."""
        each = 1 - (1 - rate) ** (1 / len(self.deviation_))
        return -float(torch.special.ndtri(self.deviation_.new_tensor(each / 2)))

    def columns(self, explanation: Explanation, limit: Tensor, sensors: list[str]) -> dict[str, Tensor]:
        prediction = explanation.expected
        reach = limit * self._deviation(explanation)
        edges = {"prediction": prediction, "lower": prediction - reach, "upper": prediction + reach}
        columns = {
            name if len(sensors) == 1 else f"{sensor}_{name}": values[:, position]
            for position, sensor in enumerate(sensors)
            for name, values in edges.items()
        }
        if explanation.inputs_known is not None:
            columns["inputs_known"] = explanation.inputs_known
        return columns

    def _deviation(self, explanation: Explanation) -> Tensor:
        return self.deviation_ if explanation.spread is None else explanation.spread
