"""Direct linear prediction of several horizons, and how good any such prediction can be.

After Bernabeu Soler's doctoral thesis on early fire detection. N past values `w`, newest first, predict
the next D values `x`, each horizon by its own row of H:

    H = Rxw Rww^-1        Rzz = E[(x - H w)(x - H w)']

Every function takes any leading dimensions, and leaves out windows that hold a NaN.
"""

import torch
from torch import Tensor

_FREQUENCIES = 1024


def second_moments(windows: Tensor) -> Tensor:
    """`E[x x']` [..., D, D] over the complete rows of `windows` [..., V, D]; 0 if there is none."""
    complete = ~windows.isnan().any(-1, keepdim=True)
    kept = windows.where(complete, 0)
    return kept.mT @ kept / complete.sum(-2, keepdim=True).clamp(min=1)


def least_squares(inputs: Tensor, targets: Tensor) -> Tensor:
    """H [..., D, N] that best gives `targets` [..., V, D] from `inputs` [..., V, N]."""
    order = inputs.shape[-1]
    moments = second_moments(torch.cat([inputs, targets], dim=-1))
    inverse = torch.linalg.pinv(moments[..., :order, :order], rtol=1e-12, hermitian=True)
    return moments[..., order:, :order] @ inverse


def prediction_gain(signal: Tensor, error: Tensor) -> Tensor:
    """How many times smaller the errors' power is than the signal's, from their covariances [..., D, D]."""
    return signal.diagonal(0, -2, -1).sum(-1) / error.diagonal(0, -2, -1).sum(-1)


def decorrelation_gain(signal: Tensor, error: Tensor) -> Tensor:
    """How many times closer to white the errors are than the signal, from their covariances [..., D, D]."""

    def colour(covariance: Tensor) -> Tensor:
        deviations = covariance.diagonal(0, -2, -1).sqrt()
        return (covariance / deviations[..., None] / deviations[..., None, :]).triu(1).square().sum((-2, -1))

    return colour(signal) / colour(error)


def autoregressive_spectrum(windows: Tensor) -> Tensor:
    """The spectrum [..., 1024] of the longest autoregression that `windows` [..., V, L], oldest first, allow.

    Unlike a transform of truncated correlations, it is positive without a taper that would bias it.
    """
    past = windows[..., :-1].flip(-1)
    present = windows[..., -1:]
    coefficients = least_squares(past, present)
    variance = second_moments(present - past @ coefficients.mT)[..., 0]
    polynomial = torch.cat([torch.ones_like(variance), -coefficients[..., 0, :]], dim=-1)
    return variance / torch.fft.fft(polynomial, _FREQUENCIES).abs().square()


def linear_error_bound(spectrum: Tensor, horizon: int) -> Tensor:
    """The least mean squared error of any linear predictor, however long its memory. Shape: [..., horizon].

    The cepstrum c of `spectrum` [..., F] gives the response h of Wold's decomposition:

        h(0) = exp(c_0 / 2)     h(n) = sum_{k=1..n} k c_k h(n - k) / n     bound_l = sum_{n<l} h(n)^2
    """
    cepstrum = torch.fft.ifft(spectrum.log()).real
    response = [(cepstrum[..., 0] / 2).exp()]
    for n in range(1, horizon):
        response.append(sum(k * cepstrum[..., k] * response[n - k] for k in range(1, n + 1)) / n)
    return torch.stack(response, dim=-1).square().cumsum(-1)
