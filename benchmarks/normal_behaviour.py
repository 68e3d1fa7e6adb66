"""The normal-behaviour detector on the thesis's examples, simulated, and on two real records.

Run `python -m benchmarks.normal_behaviour [cubic] [condenser] [chemistry] [identification] [real]`.
"""

import warnings

import numpy as np
import pandas as pd

from benchmarks.tables import print_tables
from nbtorch import Monitor, NbtorchWarning, NormalBehaviour, read_table
from nbtorch.datasets import simulators
from nbtorch.datasets.base import data_folder
from nbtorch.identification.identify import identify_model

NOMINAL_RATE = 0.05


def cubic() -> pd.DataFrame:
    """Coverage of the 95 % band in each third of the range: the mean of 20 training sets."""

    def sample(rows: int, seed: int) -> pd.DataFrame:
        x = np.linspace(-1, 1, rows)
        noise = (0.045 + 0.04 * x) * np.random.default_rng(seed).normal(size=rows)
        return pd.DataFrame({"x": x, "d": 2 * x**3 - x + noise})

    fresh = sample(15_000, seed=999)
    records = []
    choices = [("calibrated", "likelihood"), ("published", "likelihood"), ("published", "smoothed")]
    for rows in (201, 1001):
        for band, variance in choices:
            for seed in range(20):
                monitor = Monitor(
                    NormalBehaviour(band=band),
                    target="d",
                    false_alarm_rate=NOMINAL_RATE,
                    region={"variance": variance},
                )
                scores = monitor.fit(sample(rows, seed)).detect(fresh).scores
                covered = 100 * (1 - scores["exceeds"].to_numpy().reshape(3, -1).mean(1))
                region = fresh["x"][scores["known"]]
                records.append(
                    {"rows": rows, "band": band, "variance": variance}
                    | dict(zip(("left %", "middle %", "right %"), covered, strict=True))
                    | {"sets within 92-98 %": 100.0 * (np.abs(covered - 95) <= 3).all()}
                    | {"region from": region.min(), "to": region.max()}
                )
    return _means(records, "rows", "band", "variance")


def condenser() -> pd.DataFrame:
    """Per cent of the rows, from an hour into each event: the mean of 5 seeds, with 1 % asked for."""
    records = []
    for seed in range(0, 10, 2):
        for band in ("calibrated", "published"):
            monitor = Monitor(NormalBehaviour(band=band), target="vacuum").fit(
                simulators.condenser(seed=seed)
            )
            for event in (None, *simulators.CONDENSER_EVENTS):
                scores = monitor.detect(simulators.condenser(4, seed + 1, event, during=(0.25, 1))).scores
                records.append({"band": band, "event": event or "none"} | _states(scores.iloc[1500:]))
    return _means(records, "band", "event")


def chemistry() -> pd.DataFrame:
    """Per cent of the rows, from an hour into the leak: the mean of 5 seeds, with 1 % asked for."""
    records = []
    for seed in range(0, 10, 2):
        for kind in ("narx", "noe"):
            model = NormalBehaviour({"kind": kind, "input_lags": [2, 3], "output_lags": 2})
            monitor = Monitor(model, target="conductivity", inputs="load")
            monitor.fit(simulators.water_chemistry(seed=seed))
            for event in (None, *simulators.CHEMISTRY_EVENTS):
                scores = monitor.detect(simulators.water_chemistry(40, seed + 1, event)).scores
                records.append({"predictor": kind, "event": event or "none"} | _states(scores.iloc[1924:]))
    return _means(records, "predictor", "event")


def identification() -> pd.DataFrame:
    """The regressors found. The truth is lags 1 and 2 of the conductivity, and 2 and 3 of the load."""
    records = {}
    for seed in range(5):
        found = identify_model(
            simulators.water_chemistry(seed=seed), "conductivity", ["load", "steam_conductivity"]
        )
        records[seed] = {"structure": type(found.model).__name__, "regressors": " ".join(found.regressors)}
    return pd.DataFrame(records).T.rename_axis("seed")


def real() -> pd.DataFrame:
    """The 95 % band on held-out rows inside the region, in all and by thirds of the first input."""
    power_plant = read_table(data_folder("ccpp") / "Folds5x2_pp.xlsx", sheet=0)
    turbine = read_table(data_folder("wind_la_haute_borne"), columns=["*_avg"])
    narx = NormalBehaviour({"kind": "narx", "input_lags": 1, "output_lags": 2})
    bearing = {"target": "Gb1t_avg", "inputs": ["P_avg", "Rs_avg", "Ot_avg"]}
    producing = {"column": "P_avg", "above": 0, "settling": "1h"}
    cases = {
        "ccpp": (power_plant, 0.5, {"target": "PE", "inputs": ["AT", "V", "AP", "RH"]}),
        "bearing, static": (turbine, 0.7, bearing),
        "bearing, NARX": (turbine, 0.7, bearing | {"model": narx}),
        "bearing, static, producing": (turbine, 0.7, bearing | {"running": producing}),
        "bearing, NARX, producing": (turbine, 0.7, bearing | {"model": narx, "running": producing}),
        "bearing, static, oil": (turbine, 0.7, bearing | {"inputs": ["P_avg", "Rs_avg", "Gost_avg"]}),
    }
    records = {}
    for case, (frame, share, settings) in cases.items():
        cut = round(share * len(frame))
        for band, variance in (("local", "likelihood"), ("constant", "constant")):
            monitor = Monitor(
                "normal_behaviour", false_alarm_rate=NOMINAL_RATE, region={"variance": variance}
            )
            scores = monitor.clone(**settings).fit(frame.iloc[:cut]).detect(frame.iloc[cut:]).scores
            inside = scores["state"].isin(["normal", "fault"])
            covered = 100.0 * ~scores["exceeds"][inside]
            width = (scores["upper"] - scores["lower"])[inside]
            thirds = pd.qcut(frame[settings["inputs"][0]].iloc[cut:][inside], 3, labels=False)
            records[f"{case}, {band}"] = {
                "inside %": 100 * inside.mean(),
                "covered %": covered.mean(),
                "covered by thirds": " / ".join(f"{value:.1f}" for value in covered.groupby(thirds).mean()),
                "width by thirds": " / ".join(f"{value:.1f}" for value in width.groupby(thirds).mean()),
            }
    return pd.DataFrame.from_dict(records, orient="index").round(2)


def _means(records: list[dict], *keys: str) -> pd.DataFrame:
    table = pd.DataFrame(records).groupby(list(keys), sort=False).mean().round(2)
    return table.set_axis([", ".join(map(str, key)) for key in table.index])


def _states(scores: pd.DataFrame) -> dict[str, float]:
    states = {state: 100 * (scores["state"] == state).mean() for state in ("normal", "fault", "unknown")}
    return {"exceeds": 100 * scores["exceeds"].mean(), **states}


if __name__ == "__main__":
    warnings.simplefilter("ignore", NbtorchWarning)
    print_tables(cubic, condenser, chemistry, identification, real)
