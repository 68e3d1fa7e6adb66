"""The AND fusion of the subspace and growth detectors, after Bernabeu Soler's doctoral thesis.

alarm = (r > T) AND (c > Tc)
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from nbtorch.detection.statistics.windows.detectors import SIGNS, Subspace, Windows, normal_limit
from nbtorch.detection.statistics.windows.shapes import growth_filter, signatures, whitening
from nbtorch.errors import check_choice, check_count, check_share
from nbtorch.models.base import Explanation

_SIMULATED_WINDOWS = 40_000
_MOST_ROUNDS = 20


class GrowthFusion(Subspace):
    """Subspace AND growth: the subspace energy where the window grows, and 0 elsewhere.

    Args:
        growth_rate: The share of noise that passes the growth gate. At 0.5 any positive slope does.
        gradual: Also ask that a ramp fits the window better than any spike or jump does, and that the
            series itself rises. Without this, the onset of a decay passes for growth. None turns it on
            for a Wiener predictor only: in one-step errors, a ramp too may look like a jump.
        degree: See `Growth`, as for `direction`.
        rank: See `Subspace`, as for `bandwidth`, `matched` and `window`.
    """

    kind = "growth_fusion"
    slope_: Tensor
    ramps_: Tensor | None
    jumps_: Tensor
    prediction_covariance_: Tensor | None

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        growth_rate: float = 0.5,
        gradual: bool | None = None,
        degree: int = 1,
        direction: str = "rise",
        rank: int = 2,
        bandwidth: float | None = None,
        matched: bool = True,
        window: int | None = None,
    ) -> None:
        super().__init__(rank, bandwidth, matched, window)
        check_share("growth_rate", growth_rate)
        check_choice("gradual", gradual, (True, False, None))
        check_count("degree", degree)
        check_choice("direction", direction, SIGNS)
        self.growth_rate = growth_rate
        self.gradual = gradual
        self.degree = degree
        self.direction = direction

    def fit(self, healthy: list[Explanation]) -> None:
        horizons = healthy[0].horizons
        self.prediction_covariance_ = None if horizons is None else horizons.prediction_covariance
        super().fit(healthy)

    def design(self, covariance: Tensor) -> None:
        super().design(covariance)
        self._window(self.degree + 1, f"degree {self.degree}")
        self.slope_ = growth_filter(covariance, self.degree)
        self.ramps_ = None
        is_gradual = self.gradual
        if is_gradual is None:
            is_gradual = self.scaler_ is None
        if is_gradual:
            root = whitening(covariance)
            window = self._window(3, "gradual")
            self.ramps_, self.jumps_ = (
                normalize(shapes @ root, dim=-1, eps=0) @ root for shapes in signatures(window)
            )

    def measure(self, windows: Windows) -> Tensor:
        return super().measure(windows).where(self._grows(windows), 0)

    def cell_limit(self, rate: float) -> float:
        """The two detectors are far from independent, so the gate is tried on simulated noise.

        The joint rate is `P(r > T) P(gate | r > T)`. Drawing only windows with `r > T` makes the second
        factor as accurate at a rate of 1e-9 as at 0.01.
        """
        from scipy.special import chdtri

        generator = torch.Generator().manual_seed(0)
        noise = self._noise(self.covariance_, _SIMULATED_WINDOWS, generator)
        coordinates = self._filtered(self.filters_, noise)
        inside = self._filtered(
            torch.linalg.matrix_power(whitening(self.covariance_), -2) @ self.filters_.mT, coordinates.mT
        ).mT
        energy = coordinates.square().sum(-1)[:, None]
        quantiles = 1 - torch.rand(energy.shape, generator=generator, dtype=torch.float64).numpy()
        # Errors are independent of the predictions, and the two add up to the series.
        covariance = getattr(self, "prediction_covariance_", None)
        predicted = None if covariance is None else self._noise(covariance, _SIMULATED_WINDOWS, generator)
        subspace_rate = rate
        never_far = noise.new_tensor(torch.inf)
        for _ in range(_MOST_ROUNDS):
            drawn = torch.from_numpy(chdtri(self.rank, quantiles * subspace_rate))
            errors = noise + inside * ((drawn / energy).sqrt() - 1)
            both = (
                Windows(e, None if predicted is None else predicted + e, never_far) for e in (errors, -errors)
            )
            passed = float(torch.cat([self._grows(windows) for windows in both]).double().mean())
            before = subspace_rate
            subspace_rate = rate / max(passed, rate)
            if abs(subspace_rate / before - 1) < 0.005:
                break
        return super().cell_limit(subspace_rate)

    def _grows(self, windows: Windows) -> Tensor:
        """Whether each window passes the gate. Shape: [T, m]."""
        slope = self._filtered(self.slope_, windows.errors)[..., 0]
        gates = []
        for sign in SIGNS[self.direction]:
            gate = sign * slope > normal_limit(self.growth_rate)
            if self.ramps_ is not None:
                ramp = self._filtered(sign * self.ramps_, windows.errors).amax(-1)
                gate = gate & (ramp > self._filtered(sign * self.jumps_, windows.errors).amax(-1))
                gate = gate & windows.rise_is_real(sign)
            gates.append(gate)
        return gates[0] | gates[-1]
