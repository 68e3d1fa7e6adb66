"""Ridge regression that chooses its penalty, and how many of the features to read, by cross-validation."""

import numpy as np

_PENALTIES = np.logspace(-9, 2, 23)  # Times the mean square of a feature.
_FOLDS = 5
_SHARPNESS = 15  # A squared error 5 % above the best halves the share of a size.
_LEAST_SHARE = 0.1  # Which a squared error 17 % above the best falls below.


def cross_validated_ridge(
    features: np.ndarray, targets: np.ndarray, sizes: list[int], price: float
) -> np.ndarray:
    """Weights on the first so many features, averaged over the `sizes` that cross-validate best.

    Each size must lower the squared error by the factor `price` to count as well as the one before.
    """
    blocks = list(zip(np.array_split(features, _FOLDS), np.array_split(targets, _FOLDS), strict=True))
    grams = np.stack([x.T @ x for x, _ in blocks])
    products = np.stack([x.T @ y for x, y in blocks])
    penalties = _PENALTIES * (np.trace(grams.sum(0)) / features.shape[1] + 1e-300)
    total = np.square(targets).sum(0) + 1e-300

    priced_errors = []
    fits = []
    for position, size in enumerate(sizes):
        errors = _held_out_errors(grams[:, :size, :size], products[:, :size], total, penalties)
        best = penalties[[errors.argmin()]]
        priced_errors.append(errors.min() * price**position)
        fits.append(_solutions(grams.sum(0)[:size, :size], products.sum(0)[:size], best)[0])

    shares = (min(priced_errors) / np.array(priced_errors)) ** _SHARPNESS
    kept = np.flatnonzero(shares >= _LEAST_SHARE)
    padded = [np.pad(fits[k], ((0, sizes[kept[-1]] - sizes[k]), (0, 0))) for k in kept]
    return np.average(padded, 0, shares[kept])


def _solutions(gram: np.ndarray, product: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """The solution of (X'X + penalty I) w = X'y for each penalty. Shape: [penalties, features, targets]."""
    values, vectors = np.linalg.eigh(gram)
    shrunk = values.clip(min=0) + penalties[:, None]
    return vectors @ (vectors.T @ product / shrunk[..., None])


def _held_out_errors(
    grams: np.ndarray, products: np.ndarray, total: np.ndarray, penalties: np.ndarray
) -> np.ndarray:
    """The squared error on the held-out blocks, as a share of the `total` [targets]. Shape: [penalties]."""
    errors = np.tile(total, (len(penalties), 1))
    for gram, product in zip(grams, products, strict=True):
        weights = _solutions(grams.sum(0) - gram, products.sum(0) - product, penalties)
        errors += (weights * (gram @ weights - 2 * product)).sum(1)
    return (errors / total).mean(1).clip(min=1e-14)
