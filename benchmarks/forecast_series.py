"""Series on which the default forecaster is set beside simple baselines, and those baselines.

Each is a table whose first column is the target and whose others are inputs. `DESIGN` was looked at while the
blend was designed, and `UNSEEN` was not.
"""

import importlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from nbtorch.datasets.base import data_folder
from nbtorch.datasets.synthetic import Chen

_HIGHEST_ORDER = 26


def published(name: str) -> pd.DataFrame:
    """A data set that comes with statsmodels."""
    return importlib.import_module(f"statsmodels.datasets.{name}").load_pandas().data


def quarterly(column: str) -> pd.DataFrame:
    table = published("macrodata")[[column]]
    return table.set_axis(pd.date_range("1959", periods=len(table), freq="QS"))


def monthly(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"y": values}, pd.date_range("1950", periods=len(values), freq="MS"))


def plant(name: str, run: int, columns: list[str], rows: int = 3000) -> pd.DataFrame:
    """The start of a run, on a regular clock and with its gaps interpolated, as the baselines need."""
    table = pd.read_parquet(data_folder("plants") / name / "rows.parquet")
    table = table[table["run"] == run].iloc[:rows]
    if "time" in table:
        table = table.set_index("time")[columns].resample(table["time"].diff().median()).mean()
    else:
        table = table.reset_index(drop=True)
    return table[columns].astype(float).interpolate().dropna().iloc[:rows]


def noise(rows: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=rows)


def growing_season() -> pd.DataFrame:
    months = np.arange(160)
    wave = 0.2 * np.sin(2 * np.pi * months / 12) + 0.08 * np.cos(2 * np.pi * months / 4)
    return monthly(100 * np.exp(0.01 * months + wave + 0.01 * noise(160, 1).cumsum() + 0.02 * noise(160, 2)))


def noisy_integrator() -> pd.DataFrame:
    flow = lfilter([1], [1, -0.7], noise(1500, 3))
    return pd.DataFrame({"y": 0.1 * flow.cumsum() + 0.3 * noise(1500, 4), "u": flow})


def dead_time() -> pd.DataFrame:
    valve = np.repeat(noise(300, 5), 5)
    drift = 0.05 * noise(1500, 6).cumsum() + 0.1 * noise(1500, 7)
    return pd.DataFrame({"y": lfilter([0] * 17 + [0.2], [1, -0.8], valve) + drift, "u": valve})


def weekly_shop() -> pd.DataFrame:
    days = pd.date_range("2020", periods=500)
    rate = np.exp(1 + 0.6 * (days.day_of_week > 4) + 0.02 * noise(500, 8).cumsum())
    return pd.DataFrame({"y": np.random.default_rng(9).poisson(rate).astype(float)}, days)


DESIGN: dict[str, Callable[[], pd.DataFrame]] = {
    "Nile": lambda: published("nile")[["volume"]],
    "US GDP": lambda: quarterly("realgdp"),
    "US unemployment": lambda: quarterly("unemp"),
    "US inflation": lambda: quarterly("infl"),
    "German interest": lambda: published("interest_inflation")[["R"]],
    "US prices": lambda: quarterly("cpi"),
    "US investment": lambda: quarterly("realinv"),
    "US government spending": lambda: quarterly("realgovt"),
    "Transformer oil": lambda: plant("ett", 0, ["OT"]),
    "Wind power": lambda: plant("turbine", 0, ["P_avg"], 2000),
    "Gearbox bearing": lambda: plant("turbine", 0, ["Gb1t_avg", "P_avg", "Ot_avg"], 2000),
    "Water pH": lambda: plant("gecco2018", 0, ["pH"], 2000),
    "White noise": lambda: pd.DataFrame({"y": noise(300, 10)}),
    "Random walk": lambda: pd.DataFrame({"y": noise(400, 11).cumsum()}),
    "Growing season": growing_season,
    "Noisy integrator": noisy_integrator,
}

UNSEEN: dict[str, Callable[[], pd.DataFrame]] = {
    "El Niño": lambda: monthly(published("elnino").iloc[:, 1:].to_numpy().ravel()),
    "Electrical equipment": lambda: monthly(published("elec_equip").to_numpy().ravel()),
    "German inflation": lambda: published("interest_inflation")[["Dp"]],
    "US treasury bills": lambda: quarterly("tbilrate"),
    "US consumption": lambda: quarterly("realcons"),
    "US money": lambda: quarterly("m1"),
    "US real interest": lambda: quarterly("realint"),
    "US disposable income": lambda: quarterly("realdpi"),
    "Transformer load": lambda: plant("ett", 1, ["HUFL"]),
    "Second transformer's oil": lambda: plant("ett", 2, ["OT", "HUFL", "MUFL"]),
    "Outdoor temperature": lambda: plant("turbine", 1, ["Ot_avg"]),
    "Stator temperature": lambda: plant("turbine", 1, ["Dst_avg", "P_avg", "Ot_avg"]),
    "Water redox": lambda: plant("gecco2018", 0, ["Redox"]),
    "Water flow": lambda: plant("gecco2018", 0, ["Fm"]),
    "Chiller power": lambda: plant("monash_chiller", 0, ["Demand Kilowatts"]),
    "Riser pressure": lambda: plant("cranfield", 2, ["PT401_riser_bottom", "FT305_air_in", "FT104_water_in"]),
    "Pump temperature": lambda: plant("skab", 1, ["Temperature"]),
    "Pump current": lambda: plant("skab", 3, ["Current"]),
    "Tail gas SO2": lambda: plant("sru", 0, ["y2", "u1", "u2", "u3", "u4", "u5"]),
    "Chen's system": lambda: Chen().training()[["d", "u"]],
    "Dead time and drift": dead_time,
    "Daily counts": weekly_shop,
}


def baselines(table: pd.DataFrame, start: int, horizon: int, season: int | None) -> dict[str, float]:
    """The RMSE of each, fitted before `start`, over `horizon` steps from every later row."""
    values = table.to_numpy()
    origins = np.arange(start, len(table) - horizon + 1)
    y = values[:, 0]
    steps = np.arange(horizon)
    smoothed = [pd.Series(y).ewm(alpha=alpha).mean().to_numpy() for alpha in np.geomspace(0.01, 1, 30)]
    best = min(smoothed, key=lambda level: np.square(y[1:start] - level[: start - 1]).sum())
    forecasts = {
        "last value": y[origins - 1, None],
        "mean": y[:start].mean(),
        "drift": y[origins - 1, None] + (steps + 1) * (y[start - 1] - y[0]) / (start - 1),
        "exponential smoothing": best[origins - 1, None],
        "AR": autoregression(values, start, origins, horizon),
    }
    if season:
        forecasts["seasonal naive"] = y[origins[:, None] - season + steps % season]
    observed = y[origins[:, None] + steps]
    return {name: float(np.sqrt(np.square(observed - own).mean())) for name, own in forecasts.items()}


def autoregression(
    values: np.ndarray, start: int, origins: np.ndarray, horizon: int, order: int | None = None
) -> np.ndarray:
    """[B, horizon] from an AR or ARX model by least squares, whose order Akaike's criterion picks."""

    def regressors(windows: np.ndarray, lags: int) -> np.ndarray:
        past = windows[:, -lags - 1 : -1].reshape(len(windows), -1)
        return np.column_stack([np.ones(len(windows)), past, windows[:, -1, 1:]])

    def fitted(lags: int, first: int) -> tuple[float, np.ndarray]:
        windows = values[np.arange(first, start)[:, None] + np.arange(-lags, 1)]
        weights = np.linalg.lstsq(design := regressors(windows, lags), windows[:, -1, 0])[0]
        misfit = np.square(windows[:, -1, 0] - design @ weights).mean()
        return len(design) * np.log(misfit) + 2 * len(weights), weights

    highest = min(_HIGHEST_ORDER, start // 10)
    order = order or min(range(1, highest + 1), key=lambda lags: fitted(lags, highest)[0])
    weights = fitted(order, order)[1]
    windows = values[origins[:, None] + np.arange(-order, horizon)]
    for step in range(horizon):
        windows[:, order + step, 0] = regressors(windows[:, : order + step + 1], order) @ weights
    return windows[:, order:, 0]
