"""The weights of the candidates, by how far ahead they forecast.

In each band of steps, stacking finds the average with the least held-out squared error: no weight is
negative, and they sum to 1. Three things keep the weights from following the noise in those errors:

- They are found for many resamplings of the held-out stretches, and averaged.
- They are drawn towards a plain average of all candidates that are nearly as good as the best.
- The errors of a candidate that returns to the mean count for more, as far as the series wanders. Its mean
  was learned on both sides of the held-out block, which no real forecast can do.

The last two grow with the uncertainty `sqrt(step / rows)`, and vanish on a long record.
"""

from typing import Self

import numpy as np
from scipy.optimize import nnls

from nbtorch.parts import Part

STRETCHES = 16
"""Of the held-out rows, which are resampled as wholes because neighbouring errors are alike."""

_RESAMPLINGS = 24
_GREATEST_UNCERTAINTY = 0.25  # Beyond it, a free run would owe little to the evidence.
# These three did best on the design series of the benchmark, and the optimum is flat.
_HANDICAP = 1.3  # Times the uncertainty.
_PLAIN_SHARE = 1.5  # Times the uncertainty.
_PLAIN_POWER = 8  # An RMSE 4 % above the best halves a candidate's part in the plain average.
_RIDGE = 0.02  # A share of each candidate's squared error, so that no two cancel each other by chance.
_NEIGHBOURS = 0.5  # The say of the adjoining bands, which keeps a forecast from jumping between candidates.
_NEGLIGIBLE = 0.01  # A smaller weight does not pay for running its candidate.


def band_of(steps: np.ndarray) -> np.ndarray:
    """0 for step 1, 1 for step 2, 2 for steps 3 and 4, 3 for steps 5 to 8, and so on."""
    return np.ceil(np.log2(steps)).astype(int)


def error_products(errors: np.ndarray, bands: np.ndarray, stretches: np.ndarray, count: int) -> np.ndarray:
    """The summed products of errors [K, N, m], by their band and stretch [N].

    Shape: [m, count, STRETCHES, K, K].
    """
    products = np.zeros((errors.shape[-1], count, STRETCHES, len(errors), len(errors)))
    cells = bands * STRETCHES + stretches
    for cell in np.unique(cells):
        own = np.nan_to_num(errors[:, cells == cell]).transpose(2, 0, 1)
        products[:, cell // STRETCHES, cell % STRETCHES] = own @ own.transpose(0, 2, 1)
    return products


class Weights(Part):
    """A weight for each candidate, step ahead and target.

    Attributes:
        table_: [K, bands + 1, m]. The last row serves where there is no reading to start from.
    """

    table_: np.ndarray

    def fit(
        self,
        products: np.ndarray,
        follows_level: np.ndarray,
        readings: np.ndarray,
        allowed: np.ndarray | None = None,
    ) -> Self:
        """Weigh the candidates.

        Args:
            products: The `error_products`, whose last band had no reading to start from.
            follows_level: [K] whether each stays at a new level.
            readings: [T, m] the targets at every step of the record.
            allowed: [K] those that may have weight; by default, all.
        """
        m, count = products.shape[:2]
        allowed = np.ones_like(follows_level) if allowed is None else allowed
        own = products[..., allowed, :][..., allowed]
        # In units of the best candidate's error, so that all bands count alike.
        best = np.einsum("mbskk->mbk", own).min(-1)
        largest = np.einsum("mbskk->mbk", own).max(-1)
        own = own / np.maximum(best, 1e-12 * largest + 1e-300)[..., None, None, None]
        pooled = own.copy()
        pooled[:, 1:-1] += _NEIGHBOURS * own[:, :-2]
        pooled[:, :-2] += _NEIGHBOURS * own[:, 1:-1]
        shares = np.random.default_rng(0).exponential(size=(_RESAMPLINGS, STRETCHES))
        self.table_ = np.zeros((len(allowed), count, m))
        for j, band in np.ndindex(m, count):
            if band and not largest[j, band]:  # No error was seen so far ahead.
                self.table_[:, band, j] = self.table_[:, band - 1, j]
                continue
            uncertainty = min(np.sqrt(2.0**band / len(readings)), _GREATEST_UNCERTAINTY)
            wandering = _wandering(readings[:, j], 2**band) if band < count - 1 else 0
            handicap = np.where(follows_level[allowed], 1, 1 + _HANDICAP * uncertainty * wandering)
            evidence = pooled[j, band] * np.outer(handicap, handicap)
            stacked = np.mean([_stacked(sample) for sample in np.tensordot(shares, evidence, 1)], 0)
            errors = np.einsum("skk->k", evidence) + 1e-12
            plain = (errors.min() / errors) ** _PLAIN_POWER
            share = _PLAIN_SHARE * uncertainty
            weights = (1 - share) * stacked + share * plain / plain.sum()
            weights[weights < min(_NEGLIGIBLE, weights.max())] = 0
            self.table_[allowed, band, j] = weights / weights.sum()
        return self

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        """The weights [K, ..., m], given the steps [..., m] since the last reading, or infinity."""
        last = self.table_.shape[1] - 2
        place = (np.log2(steps) + 0.4 * (steps > 2)).clip(0, last)  # A band's middle lies 0.4 below its end.
        below = place.astype(int)
        targets = np.arange(steps.shape[-1])
        above = (below + 1).clip(max=last)
        share = place - below
        below = np.where(np.isinf(steps), last + 1, below)
        return (1 - share) * self.table_[:, below, targets] + share * self.table_[:, above, targets]


def _mean_square_change(series: np.ndarray, lag: int) -> float:
    changes = series[lag:] - series[:-lag]
    return np.nansum(np.square(changes)) / max(np.isfinite(changes).sum(), 1)


def _wandering(series: np.ndarray, steps: int) -> float:
    """The share of a series' change over so many steps that piles up, rather than being noise."""
    first = _mean_square_change(series, 1)
    far = _mean_square_change(series, min(steps, len(series) // 2))
    return float(1 - first / far) if far > first else 0.0


def _stacked(products: np.ndarray) -> np.ndarray:
    """The w that minimises w'Pw, with none negative and a sum of 1."""
    sizes = np.sqrt(products.diagonal()).clip(min=1e-6)
    correlations = products / np.outer(sizes, sizes)
    np.fill_diagonal(correlations, 1 + _RIDGE)
    # Up to scale, that w minimises w'Pw - 2 sum(w), which is least squares in the factor of P.
    factor = np.linalg.cholesky(correlations)
    target = np.linalg.solve(factor, sizes.min() / sizes)
    weights = nnls(factor.T, target, maxiter=100 * len(sizes))[0] / sizes
    return weights / weights.sum()
