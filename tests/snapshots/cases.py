"""Seeded fits and faults whose results are kept, so that no tuning constant or sentence changes unseen.

They show that a result has changed, not that it is right; the other tests do that. After a change that is
meant, run `python -m tests.snapshots.cases`, and read the difference that git shows.
"""

import json
import sys
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import nbtorch
from nbtorch import Forecaster, Monitor, SoftSensor, Training
from tests.conftest import simulate_plant
from tests.snapshots.digest import by_stretch, digest, rows_of

FOLDER = Path(__file__).parent
SHEET = {
    "temperature": {"unit": "°C", "description": "Bearing", "high": 400},
    "pressure": {"unit": "bar", "low": 0, "high": 50},
    "vane": {"kind": "angle"},
    "yaw": {"kind": "angle"},
    "total": {"kind": "counter"},
}


def site(rows, seed):
    """The small plant with a wandering level, twins, two angles, a counter, a switch and stops."""
    random = np.random.default_rng(seed + 100)
    table = simulate_plant(rows, seed)
    row = np.arange(rows)
    table["level"] += 0.01 * random.normal(size=rows).cumsum()
    oil = 50 + lfilter([1], [1, -0.9], random.normal(size=rows))
    table["oil_a"] = oil + 0.1 * random.normal(size=rows)
    table["oil_b"] = oil + 0.1 * random.normal(size=rows)
    table["vane"] = (12 * random.normal(size=rows).cumsum()) % 360
    table["yaw"] = (table["vane"] + 2 * random.normal(size=rows)) % 360
    table["total"] = (table["flow"] + random.normal(size=rows)).cumsum()
    table["fan"] = (row // 70 % 2).astype(float)
    table["dose"] = np.where(row % 200 < 60, 0.0, 5 + 0.3 * random.normal(size=rows)).round(2)
    table.loc[row % 650 >= 620, ["load", "flow"]] = 0.0
    return table.mask(random.random(table.shape) < 0.002)


def with_fault(table, random):
    """One of the things that go wrong, in a random sensor, at a random time and of a random size."""
    table = table.copy()
    rows = len(table)
    start = int(random.integers(40, rows // 2))
    length = min(int(random.choice([3, 12, 60, 250, rows])), rows - start)
    sensor = random.choice(table.columns[1:])
    size = table[sensor].diff().std() * random.choice([1.5, 4, 12, 60]) * random.choice([-1, 1])
    values = table[sensor].to_numpy(copy=True)
    faulty = values[start : start + length]
    time = np.arange(length)
    kind = random.choice(
        ["bias", "drift", "fading", "noise", "swing", "bursts", "spike", "stuck", "dead", "all"]
    )
    added = {
        "bias": 1.0,
        "drift": time / length,
        "fading": 1 - 0.7 * time / length,
        "noise": random.normal(size=length),
        "swing": np.sin(time / 6),
        "bursts": (time % 40 < 8) * (1 + time / length),
        "spike": 0.1 + 5.0 * (time == length // 2),
    }
    if kind in added:
        faulty += size * added[kind]
    elif kind in ("stuck", "dead"):
        faulty[:] = values[start] if kind == "stuck" else np.nan
    table[sensor] = values
    if kind == "all":
        table.iloc[start : start + length, 1:] += random.normal(0, 8, table.shape[1] - 1) * table.std()[1:]
    return table


@cache
def monitor_of(name):
    if name == "site":
        running = {"column": "load", "above": 20, "settling": 5}
        model = nbtorch.TwoViews(neural=False)
        statistics = nbtorch.Tracking(patience=150)
        unfitted = Monitor(model, statistics=statistics, inputs="load", running=running, sensors=SHEET)
        return unfitted.fit(site(2600, 0))
    if name == "plain":
        return Monitor(nbtorch.TwoViews(), statistics=nbtorch.Tracking(patience=100)).fit(
            simulate_plant(1500)
        )
    return Monitor("pca").fit(simulate_plant(1500).reset_index(drop=True))


def what_is_said(result):
    return {
        "scores": by_stretch(result.scores[["score", "alarm", "state"]]),
        "contributions": digest(result.contributions.to_numpy()),
        "expected": digest(result.expected.to_numpy()),
        "events": rows_of(result.events),
        "advisories": rows_of(result.advisories),
        "findings": rows_of(result.findings),
    }


def faults(name, count):
    found = {}
    for seed in range(count):
        random = np.random.default_rng(seed)
        table = site(700, seed + 1) if name == "site" else simulate_plant(600, seed + 1)
        for _ in range(1 + seed % 2):
            table = with_fault(table, random)
        if name == "pca":
            table = table.reset_index(drop=True)
        data = [table[:300], table[300:]] if seed % 7 == 6 else table
        found[seed] = what_is_said(monitor_of(name).detect(data))
    return found


def default_fits():
    found = {name: digest(monitor_of(name)) for name in ("site", "plain")}

    spoiled = simulate_plant(3000)
    spoiled.iloc[1000:1060, 1] += 20
    spoiled.iloc[2000:2015, 3] += 40 * np.random.default_rng(0).normal(size=15)
    found["abnormal periods"] = digest(Monitor(nbtorch.TwoViews(), deadband={"flow": 1.0}).fit(spoiled))

    short_runs = [simulate_plant(80, seed) for seed in range(12)]
    found["short runs"] = digest(Monitor(nbtorch.TwoViews(), time_between_false_alarms=500).fit(short_runs))
    found["long"] = digest(Monitor(nbtorch.TwoViews()).fit(simulate_plant(10_500).iloc[:, :3]))

    random = np.random.default_rng(0)
    wide = pd.DataFrame(np.tile(random.normal(size=(200, 22)), 3) + 0.2 * random.normal(size=(200, 66)))
    found["wide"] = digest(Monitor(nbtorch.TwoViews(max_lags=1)).fit(wide).observer_.model_.weights_)

    speed = random.uniform(0.5, 1.5, 1500)
    pump = pd.DataFrame({"speed": speed, "power": speed**3 + 0.02 * random.normal(size=1500)})
    curved = Monitor(nbtorch.TwoViews(), target="power", training=Training(max_epochs=3)).fit(pump)
    found["curved"] = digest(curved), by_stretch(curved.detect(pump[:200] * 1.2).scores)

    accepting = monitor_of("plain").clone().adopt(monitor_of("plain"))
    later = simulate_plant(400, 5)
    later["flow"] += 3
    later["level"] += np.random.default_rng(1).normal(size=400)
    accepting.accept(later, ["flow", "level"])
    found["accepted"] = (
        digest(accepting),
        what_is_said(accepting.detect(later.assign(flow=later["flow"] + 2))),
    )
    return found


def other_fits():
    normal, new = simulate_plant(1200), simulate_plant(200, 1)
    new.iloc[100:, 1] += np.linspace(0, 8, 100)
    new.iloc[150:, 4] = 20.0
    new.iloc[40:50, 2] = np.nan
    charts = ["shewhart", "ewma", "cusum", nbtorch.Cusum(watch="variance"), nbtorch.Ewma(watch="swing")]
    windows = ["energy", "subspace", "growth", "growth_fusion"]
    brief = Training(max_epochs=1)
    monitors = {
        "charts": Monitor("pca", statistics=charts, limit="kernel_density"),
        "bank": Monitor(nbtorch.TwoViews(), statistics="bank", limit="cross_validated"),
        "parametric": Monitor("pca", statistics=["t2", "q", "ewma"], limit="parametric"),
        "weighted": Monitor("pca", statistics=nbtorch.Q(weighted=True), time_between_false_alarms=200),
        "windows": Monitor("wiener", statistics=windows, limit="parametric"),
        "one-step windows": Monitor("pca", statistics=windows[:3], limit="training_percentile"),
        "band": Monitor(nbtorch.NormalBehaviour("fir"), target="flow", inputs=["load", "level"]),
        "published band": Monitor("pca", statistics="band", limit="deviations", inputs="load"),
        "fused": Monitor("distributed_vae", training=brief),
    }
    found = {}
    for name, monitor in monitors.items():
        result = monitor.fit(normal).detect(new)
        found[name] = digest(monitor), by_stretch(result.scores), digest(result.contributions.to_numpy())

    random = np.random.default_rng(0)
    course = np.minimum(np.arange(60), 30)[:, None] * [1, 0.5]
    batches = [pd.DataFrame(np.roll(course, k % 3, 0) + random.normal(size=(60, 2))) for k in range(13)]
    in_batches = Monitor("pca", batches=True).fit(batches[:12])
    found["batches"] = digest(in_batches), what_is_said(in_batches.detect(batches[12] * 0.8))
    return found


def demand(rows, seed=0, period="h"):
    """A positive series with a daily season, a lagged curved input, a slow drift and a few gaps."""
    random = np.random.default_rng(seed)
    weather = lfilter([1], [1, -0.8], random.normal(size=rows))
    response = lfilter([0, 0.5], [1, -0.5], weather + 0.3 * weather**2)
    season = 6 * np.sin(2 * np.pi * np.arange(rows) / 24)
    load = 14 + season + response + 0.1 * random.normal(size=rows).cumsum() + 0.3 * random.normal(size=rows)
    load[random.random(rows) < 0.02] = np.nan
    index = pd.date_range("2025-01-01", periods=rows, freq=period)
    return pd.DataFrame({"load": load, "weather": weather}, index)


def forecasts(name):
    data = demand(520)
    quick = {"target": "load", "horizon": 6, "folds": 2, "training": Training(max_epochs=2)}
    if name == "blend":
        unfitted = Forecaster(inputs="weather", unknown_rate=0.05, **quick)
    elif name == "own past":
        unfitted, data = Forecaster(**quick), data[["load"]].reset_index(drop=True)[290:]
    else:
        unfitted = Forecaster(
            "arx", inputs="weather", calendar=["day", "week", "year"], **quick | {"folds": 4}
        )
    history, later = data[:-120], data[-120:]
    forecaster = unfitted.fit(history)
    future = later[["weather"]] if forecaster.inputs_ else None
    backtest = forecaster.backtest(data, start=len(history))
    found = {"fit": digest(forecaster), "backtest": backtest.summary(), "steps": rows_of(backtest.by_step)}
    found["all metrics"] = rows_of(backtest.all_metrics)
    noise = np.random.default_rng(1).normal(size=60)
    changes = {"none": 0, "shift": 25, "noise": 3 * noise, "wild": 9999 * (np.arange(60) == 59)}
    for change, added in changes.items():
        recent = history.copy()
        recent.iloc[-60:, 0] += added
        found[change] = by_stretch(forecaster.forecast(recent, 120, future))
    if future is not None:
        found["simulated"] = by_stretch(forecaster.simulate(future.drop(future.index[50:55])))
    return found


def estimates():
    data = demand(900)
    data["load"] = data["load"].where(np.arange(900) % 4 == 0)
    sensor = SoftSensor("load", delay=2, folds=2, training=Training(max_epochs=2)).fit(data[:700])
    held = data[700:].ffill()
    return {
        "fit": digest(sensor),
        "estimates": [by_stretch(sensor.estimate(new)) for new in (data[700:], held)],
    }


CASES = {
    "default_fits": default_fits,
    "faults_plain": partial(faults, "plain", 40),
    "faults_site": partial(faults, "site", 40),
    "faults_pca": partial(faults, "pca", 15),
    "other_fits": other_fits,
    "forecasts_own_past": partial(forecasts, "own past"),
    "forecasts_arx": partial(forecasts, "arx"),
    "forecasts_blend": partial(forecasts, "blend"),
    "estimates": estimates,
}


def results(name):
    """What a case gives today, with the warnings that it draws."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = CASES[name]()
    said = {str(warning.message) for warning in caught if warning.category is nbtorch.NbtorchWarning}
    if name.startswith(("forecasts", "estimates")):
        found["warnings"] = sorted(said)
    return json.loads(json.dumps(digest(found)), parse_float=lambda text: float(f"{float(text):.7g}"))


def write(name):
    """An entry a line, so that git shows which has changed."""
    lines = [
        f"{json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in results(name).items()
    ]
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        write(case)
        print(f"Wrote {FOLDER / case}.json")
