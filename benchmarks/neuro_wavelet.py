"""The figures of neuro-wavelet forecasting: `python -m benchmarks.neuro_wavelet [TABLE...]`."""

import time

import pandas as pd
import torch

from benchmarks.tables import print_tables
from nbtorch import Training
from nbtorch.data.healthy import Healthy
from nbtorch.data.prefilters import PREFILTERS, smooth, smoothed_forecast
from nbtorch.datasets.series import FishRecruitment
from nbtorch.datasets.state_dependent import StateDependent
from nbtorch.metrics.forecast import score_forecast
from nbtorch.models.dynamic.model import DynamicModel
from nbtorch.models.dynamic.neuro_wavelet import NeuroWavelet
from nbtorch.models.dynamic.structures import ARX, NARX

LINEAR = {f"linear AR({order})": ARX(output_lags=order, validation_share=0) for order in (2, 8)}
WAVELET = {
    f"wavelet, {method}": NeuroWavelet(method=method) for method in ("separable", "gradient", "genetic")
}
EVOLVED_ALONE = NeuroWavelet(
    method="genetic", bypass=False, genetic={"solve_weights": False, "penalise_size": False}
)


def one_step(model: DynamicModel, series: pd.Series, tested: int, seed: int = 0) -> pd.Series:
    """Forecasts of the last `tested` rows, by a model of the rows before them."""
    model = model.clone()
    training = Training(seed=seed)
    run = torch.tensor(series.to_numpy(float))[:, None]
    with training.seeded():
        model.learn(Healthy([run[:-tested]], ["series"], []), training)
    forecast = model.predict(run, torch.arange(len(run) - tested, len(run)), 1)
    return pd.Series(forecast.flatten().numpy(), series.index[-tested:])


def state_dependent(seeds: int = 10) -> pd.DataFrame:
    """The mean squared error on 600 test rows, over 10 series."""
    datasets = [StateDependent(seed) for seed in range(seeds)]
    errors = {"the noise itself": [(data.noise[-600:] ** 2).mean() for data in datasets]}
    seconds = {}
    for name, model in (LINEAR | WAVELET | {"plain network in NARX": NARX("wavelet", output_lags=2)}).items():
        start = time.process_time()
        tables = [data.table["d"] for data in datasets]
        errors[name] = [((one_step(model, series, 600) - series) ** 2).mean() for series in tables]
        seconds[name] = f"{(time.process_time() - start) / seeds:.2f}"
    table = pd.DataFrame(errors).agg(["mean", "min", "max"]).T.round(4)
    return table.assign(**{"seconds a fit": pd.Series(seconds)}).fillna("")


def fish(seeds: int = 30, months: int = 96) -> pd.DataFrame:
    """One month ahead over the last 96 months: the mean of 30 seeds, ± their deviation."""
    series = FishRecruitment().new_data()["rec"]
    observed = series[-months:]
    naive = series.shift()[-months:]
    models = WAVELET | {
        f"genetic, {name}": NeuroWavelet(method="genetic", prefilter=name) for name in PREFILTERS
    }
    models["genetic, exponential, evolved weights alone"] = EVOLVED_ALONE.clone(prefilter="exponential")
    forecasts = {"naive": [naive]} | {
        name: [one_step(model, series, months)] for name, model in LINEAR.items()
    }
    for name, model in models.items():
        forecasts[name] = [one_step(model, series, months, seed) for seed in range(seeds)]

    def scores(forecast: pd.Series) -> dict[str, float]:
        raw = score_forecast(forecast, observed, naive)
        found = {f"raw {name}": raw[name] for name in ("rmse", "efficiency", "persistence_index")}
        for name in PREFILTERS:
            smoothed = score_forecast(
                smoothed_forecast(forecast, series, name), smooth(series, name)[-months:]
            )
            found[f"smoothed efficiency, {name}"] = smoothed["efficiency"]
        return found

    table = {}
    for name, runs in forecasts.items():
        each = pd.DataFrame(map(scores, runs))
        table[name] = {
            column: f"{values.mean():.3f}" + f" ± {values.std():.3f}" * (len(runs) > 1 and "raw" in column)
            for column, values in each.items()
        } | {"seeds that beat naive": f"{(each['raw persistence_index'] > 0).sum()} of {len(runs)}"}
    return pd.DataFrame(table).T


if __name__ == "__main__":
    print_tables(state_dependent, fish)
