"""Which candidates a record is offered."""

import numpy as np
import pandas as pd
from scipy.signal import correlate, find_peaks

from nbtorch.data.healthy import Healthy
from nbtorch.forecasting.blend.decomposition import Decomposition
from nbtorch.forecasting.blend.family import Family, geometric
from nbtorch.forecasting.blend.iterated import Iterated
from nbtorch.forecasting.blend.remainders import Autoregression, Baseline, Remainder
from nbtorch.forecasting.blend.smoother import Smoother
from nbtorch.models.approximators.mlp import MLP
from nbtorch.models.dynamic.structures import ARX, NARX, NOE
from nbtorch.models.predictor import Purpose

_LONGEST_SEASON = 2100  # A week of five-minute rows.
_FEWEST_CYCLES = 3  # Two to fit on, and one to hold out.
_CLEAR_PEAK = 0.2  # A season with a lower autocorrelation gains under 2 % of the error.
_DEVIATIONS = 3.5  # Which chance seldom reaches at any of a few hundred lags.
_FEWEST_NETWORK_ROWS = 120
_SIMULATOR_ORDER = 3
_SIMULATOR_REACH = 40
_SIMULATOR_INPUT_TERMS = 30
_INTEGRATES = 0.02  # Changes with under this share of the variance may come from an integrator.
_SATURATED_SHARE = 0.02  # Readings at exactly the extreme that show it to be a hard limit.


def seasons_of(record: Healthy, by_clock: list[int]) -> tuple[int, ...]:
    """The lengths of the targets' cycles, in rows: those of the clock, or else any that show."""
    longest = max(record.runs, key=len)[:, : len(record.sensors)].numpy()
    seasons = [rows for rows in by_clock if 1 < rows <= min(_LONGEST_SEASON, len(longest) / _FEWEST_CYCLES)]
    return tuple(seasons or sorted({season for column in longest.T if (season := _season(column))})[:2])


def forecast_pool(record: Healthy, purpose: Purpose) -> list[Family]:
    """The families for a forecaster, the quick ones first. The very first candidate is the last value."""
    targets = record.rows()[:, : len(record.sensors)].numpy()
    seasons = purpose.seasons
    forms = [(trend, passing) for passing in (False, True) for trend in (False, True)]
    smoothers = [Smoother(*form, season) for season in (0, *seasons) for form in forms]
    fitted: list[Remainder] = [*smoothers, *(Autoregression(lag, seasons) for lag in (0, 1, *seasons))]
    pool: list[Family] = [Decomposition(None, [*(Baseline(lag) for lag in (1, 0, *seasons)), *fitted])]
    low = np.nanmin(targets, 0)
    high = np.nanmax(targets, 0)
    if (low > 0).all() and (high > 2 * low).any():  # Over a smaller range the logarithm is nearly linear.
        pool.append(Decomposition(None, [*smoothers[-4:-2], Autoregression(1, seasons)], logarithm=True))
    inputs = len(record.inputs) - len(purpose.calendar)
    steady = [
        Smoother(),
        *(Smoother(passing=True, season=rows) for rows in (0, *seasons)),
        Autoregression(0, seasons),
    ]
    if record.inputs:
        pool.append(Decomposition("level", steady))
        pool.append(Decomposition("change", [*steady, Smoother(trend=True), Autoregression(1, seasons)]))
    if inputs:
        pool.append(Decomposition("sum", [Smoother(), Autoregression(1, seasons)]))
    if inputs or len(record.sensors) > 1:
        pool.append(Iterated("ARX", ARX(validation_share=0)))
    if len(record) < _FEWEST_NETWORK_ROWS or (low == high).all():
        return pool
    bounds = _saturation(targets)
    if record.inputs:
        pool.append(Decomposition("network", steady))
    pool.append(Iterated("NARX", NARX(bounds=bounds)))
    if inputs:
        names = record.inputs[:inputs]
        reach = min(_SIMULATOR_REACH, max(map(len, record.runs)) // 20)
        options = ([0, *geometric(1, reach, ratio)] for ratio in (1.5, 2, 3, 6))
        lags = next((own for own in options if inputs * len(own) <= _SIMULATOR_INPUT_TERMS), [0, 1])
        simulator = NOE(MLP(8), output_lags=_SIMULATOR_ORDER, validation_share=0)
        pool.append(Iterated("NOE", simulator.clone(input_lags=dict.fromkeys(names, lags), bounds=bounds)))
        if ((table := pd.DataFrame(targets)).diff().var() < _INTEGRATES * table.var()).all():
            short = simulator.clone(approximator=MLP(4), output_lags=2, input_lags=dict.fromkeys(names, 2))
            pool.append(Iterated("NOE of changes", short, on_changes=True))
    return pool


def soft_sensor_pool() -> list[Family]:
    """The families that read the target only to update a bias. The very first candidate is the last value."""
    biases = [Baseline(), Smoother(), Smoother(passing=True)]
    responses = [Decomposition(form, biases) for form in ("level", "change", "network")]
    return [Decomposition(None, [Baseline(1), *biases]), *responses]


def _season(series: np.ndarray) -> int:
    """The lag of the highest clear peak in the autocorrelation, or 0."""
    reach = min(_LONGEST_SEASON, len(series) // _FEWEST_CYCLES)
    values = pd.Series(series)
    # Changes give the sharper peak. Under heavy noise, only the departures from a long mean show one.
    for moves in (values.diff(), values - values.rolling(reach + 1, center=True, min_periods=1).mean()):
        centred = (moves - moves.mean()).fillna(0).to_numpy()
        products = correlate(centred, centred)[len(centred) - 1 :][: reach + 2]
        correlations = products / (products[0] + 1e-300)
        # Bartlett's deviation: a smooth series has high peaks by chance.
        central = correlations[: np.append(correlations <= 0, True).argmax()]
        least = max(_CLEAR_PEAK, _DEVIATIONS * np.sqrt(max(2 * central @ central - 1, 1) / len(series)))
        peaks, found = find_peaks(correlations, height=least, prominence=least)
        if len(peaks):
            heights = found["peak_heights"]
            return int(peaks[(heights > 0.8 * heights.max()).argmax()])  # Rather than a multiple of it.
    return 0


def _saturation(targets: np.ndarray) -> list[float | None] | None:
    """The limits at which a single target is seen to stop, as a full tank or a closed valve does."""
    if targets.shape[1] > 1:
        return None
    known = targets[np.isfinite(targets)]
    return [
        float(end) if (known == end).mean() > _SATURATED_SHARE else None for end in (known.min(), known.max())
    ]
