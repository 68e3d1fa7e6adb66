"""The classical structures. Each is a `DynamicModel`, and takes its arguments.

| Linear | Nonlinear | Regressors                        | The linear one matches |
|--------|-----------|-----------------------------------|------------------------|
| FIR    | NFIR      | inputs                            | d = B u + noise        |
| ARX    | NARX      | measured outputs, inputs          | A d = B u + noise      |
| OE     | NOE       | the model's own outputs, inputs   | d = (B / A) u + noise  |
| ARMAX  | NARMAX    | measured outputs, inputs, errors  | A d = B u + C noise    |
"""

from typing import Self

from nbtorch.data.healthy import Healthy
from nbtorch.models.dynamic.model import DynamicModel
from nbtorch.models.predictor import Purpose


class FIR(DynamicModel):
    """Finite impulse response: a linear function of the inputs alone."""

    kind = "fir"
    roles = ("input",)
    is_linear = True


class ARX(DynamicModel):
    """A linear function of past outputs and inputs, by least squares."""

    kind = "arx"
    roles = ("output", "input")
    is_linear = True


class OE(DynamicModel):
    """Output error: a linear system driven by the inputs, trained on its simulation."""

    kind = "oe"
    roles = ("output", "input")
    is_linear = True
    simulates = True


class ARMAX(DynamicModel):
    """ARX with past errors, which describe coloured noise with few parameters."""

    kind = "armax"
    is_linear = True


class NFIR(DynamicModel):
    """A nonlinear function of the inputs alone. With `input_lags=0` it is a static model."""

    kind = "nfir"
    roles = ("input",)


class NARX(DynamicModel):
    """A nonlinear function of past outputs and inputs. In a `Forecaster` it trains on that one's horizon."""

    kind = "narx"
    roles = ("output", "input")

    def tailored(self, healthy: Healthy, purpose: Purpose) -> Self:
        return super().tailored(healthy, purpose).clone(horizon=self.horizon or purpose.horizon)


class NOE(DynamicModel):
    """Nonlinear output error: a simulator, which noise on the measured outputs does not bias."""

    kind = "noe"
    roles = ("output", "input")
    simulates = True


class NARMAX(DynamicModel):
    """NARX with past errors. With `noise="linear"` they bypass the approximator."""

    kind = "narmax"
