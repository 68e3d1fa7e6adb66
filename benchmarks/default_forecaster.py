"""The forecaster and the soft sensor with no settings, on rows that no fit has seen, in processor time.

python -m benchmarks.default_forecaster [simulation] [classics] [victoria] [design] [unseen] [soft_sensor]

It needs `NBTORCH_DATA` and the extras `bench` and `dev`.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.forecast_series import DESIGN, UNSEEN, autoregression, baselines, plant, published
from benchmarks.tables import print_tables
from nbtorch import Forecaster, NbtorchWarning, SoftSensor
from nbtorch.datasets.series import EMPS, CascadedTanks, Silverbox, VictoriaDemand

Result = TypeVar("Result")
Rows = Iterator[dict[str, object]]

_TRAINING_SHARE = 0.7
_PEER_LAGS, _PEER_ROWS = 5, 20_000  # SysIdentPy's search takes minutes on more rows, and finds no better.


def timed(work: Callable[..., Result], *arguments: object) -> tuple[Result, str]:
    began = time.process_time()
    return work(*arguments), f"{time.process_time() - began:.1f}"


def rmse(errors: object) -> float:
    return float(np.sqrt(np.nanmean(np.square(np.asarray(errors, dtype=float)))))


def simulation() -> Rows:
    """Free-run RMSE, beside SysIdentPy's polynomial NARX of degree 3 on 5 lags."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    def peer_fit(training: pd.DataFrame) -> FROLS:
        peer = FROLS(
            ylag=_PEER_LAGS,
            xlag=_PEER_LAGS,
            basis_function=Polynomial(3),
            estimator=LeastSquares(),
            order_selection=True,
            n_info_values=20,
        )
        return peer.fit(X=training[[u]].to_numpy()[:_PEER_ROWS], y=training[[y]].to_numpy()[:_PEER_ROWS])

    for series, y, u, unit in (
        (Silverbox(), "V2", "V1", 1e3),
        (CascadedTanks(), "y", "u", 1),
        (EMPS(), "y", "u", 1e3),
    ):
        training = series.training()
        (test, start) = series.trial()
        ours, seconds = timed(Forecaster(target=y, inputs=u).fit, training)
        simulated = ours.simulate(test[[u]][start:], test[:start])[y]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of its divergence, which the table shows.
            peer, peer_seconds = timed(peer_fit, training)
            given = test[start - _PEER_LAGS :]
            theirs = peer.predict(X=given[[u]].to_numpy(), y=given[[y]].to_numpy()[:_PEER_LAGS])[
                _PEER_LAGS:, 0
            ]
            peer_error = (
                f"{unit * rmse(theirs - test[y][start:]):.3g}" if np.isfinite(theirs).all() else "diverges"
            )
        yield {
            "Series": type(series).__name__,
            "RMSE": f"{unit * rmse(simulated - test[y][start:]):.3g}",
            "Seconds": seconds,
            "SysIdentPy": peer_error,
            "Its seconds": peer_seconds,
        }


def classics() -> Rows:
    """RMSE up to 12 steps ahead, from every origin, beside the textbook model of each series."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    def ar9(values: np.ndarray, origins: np.ndarray) -> np.ndarray:
        return autoregression(values, origins[0], origins, 12, order=9)

    def airline(values: np.ndarray, origins: np.ndarray) -> np.ndarray:
        fit = SARIMAX(values[: origins[0]], order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=False)
        states = fit.apply(values).predicted_state[:, origins]
        powers = (np.linalg.matrix_power(fit.model["transition"], step) for step in range(12))
        return np.concatenate([fit.model["design"] @ power @ states for power in powers]).T

    spots = published("sunspots")[["SUNACTIVITY"]].set_axis(pd.date_range("1700", "2008", freq="YS"))
    co2 = published("co2").resample("MS").mean().interpolate()
    for name, table, first, peer_name, peer in (
        ("Sunspots", spots, "1921", "AR(9)", ar9),
        ("CO2", co2, "1992", "SARIMA (0,1,1)(0,1,1)", airline),
    ):
        start = int((table.index < first).sum())
        ours, seconds = timed(Forecaster().fit, table[:start])
        metrics = ours.backtest(table, 12, start=start, every=1).metrics.iloc[0]
        origins = np.arange(start, len(table) - 11)
        values = table.to_numpy()
        theirs, peer_seconds = timed(peer, values, origins)
        yield {
            "Series": name,
            "RMSE": f"{metrics['rmse']:.3g}",
            "90 % intervals cover": f"{metrics['coverage']:.1%}",
            "Seconds": seconds,
            "Peer": f"{peer_name}: {rmse(theirs - values[origins[:, None] + np.arange(12), 0]):.3g}",
            "Its seconds": peer_seconds,
        }


def victoria() -> Rows:
    """365 forecasts of 24 hours."""
    series = VictoriaDemand()
    ours, seconds = timed(
        Forecaster(target="Demand", inputs=["Temperature", "Holiday"]).fit, series.training()
    )
    test, start = series.trial()
    metrics = ours.backtest(test, start=start).metrics.iloc[0]
    yield {
        "MAPE": f"{metrics['mape']:.2f}",
        "90 % intervals cover": f"{metrics['coverage']:.1%}",
        "Seconds": seconds,
    }


def beside_baselines(makers: Mapping[str, Callable[[], pd.DataFrame]]) -> Rows:
    for name, make in makers.items():
        table = make()
        start = round(_TRAINING_SHARE * len(table))
        ours = Forecaster(target=table.columns[0], inputs=list(table.columns[1:])).fit(table[:start])
        metrics = ours.backtest(table, start=start, every=1).metrics.iloc[0]
        errors = pd.Series(baselines(table, start, ours.horizon_, ours.calendar_.season))
        yield {
            "Series": name,
            "Training rows": start,
            "Best baseline": errors.idxmin(),
            "RMSE over its": f"{metrics['rmse'] / errors.min():.2f}",
            "Over the last value's": f"{metrics['rmse'] / errors['last value']:.2f}",
            "Over AR's": f"{metrics['rmse'] / errors['AR']:.2f}",
            "Coverage": f"{metrics['coverage']:.0%}",
        }


def design() -> Rows:
    """The series that shaped the blend, beside the baseline that turns out best on the last 30 %."""
    return beside_baselines(DESIGN)


def unseen() -> Rows:
    """The same for series that did not."""
    return beside_baselines(UNSEEN)


def soft_sensor() -> Rows:
    """RMSE in every row of the second half, beside ridge regression on the inputs and their last 10 rows."""
    gas = ["u1", "u2", "u3", "u4", "u5"]
    bearing = ["P_avg", "Ot_avg", "Rs_avg"]
    for name, target, inputs in (("sru", "y1", gas), ("sru", "y2", gas), ("turbine", "Gb1t_avg", bearing)):
        first = plant(name, 0, [target, *inputs], 12000)
        second = plant(name, 1, [target, *inputs], 12000)
        table = pd.concat([first, second], ignore_index=True)
        start = len(first)
        lagged = pd.concat([table[inputs].shift(lag).bfill() for lag in range(11)], axis=1).to_numpy()
        truth = table[target][start:]
        for every in (1, 30):
            read = table.assign(**{target: table[target].where(table.index % every == 0)})
            known = np.arange(0, start, every)
            ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 4, 15)))
            theirs = ridge.fit(lagged[known], table[target][known]).predict(lagged[start:])
            ours, seconds = timed(SoftSensor(target).fit, read[:start])
            alone = ours.estimate(table[inputs])[start:]
            updated = ours.estimate(table.assign(**{target: table[target].where(table.index % 30 == 0)}))[
                start:
            ]
            yield {
                "Target": f"{name} {target}",
                "Trained on a reading every": every,
                "Ridge": f"{rmse(theirs - truth):.3g}",
                "Inputs alone": f"{rmse(alone['estimate'] - truth):.3g}",
                "Updated every 30": f"{rmse(updated['estimate'] - truth):.3g}",
                "Last reading": f"{rmse(updated['last_reading'] - truth):.3g}",
                "Coverage": ", ".join(
                    f"{truth.between(t['lower'], t['upper']).mean():.0%}" for t in (alone, updated)
                ),
                "Seconds": seconds,
            }


if __name__ == "__main__":
    warnings.simplefilter("ignore", NbtorchWarning)
    print_tables(simulation, classics, victoria, design, unseen, soft_sensor)
