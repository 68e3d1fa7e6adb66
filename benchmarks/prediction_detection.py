"""The figures of prediction-detection: `python -m benchmarks.prediction_detection [TABLE...]`."""

import json
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter

from benchmarks.tables import print_tables
from nbtorch import Monitor, Training
from nbtorch.data.healthy import Healthy
from nbtorch.datasets.base import data_folder
from nbtorch.datasets.infrared import EVENT_SCANS, event_shape, infrared_scan
from nbtorch.detection.statistics.windows.detectors import Energy, Growth, Subspace, WindowDetector, Windows
from nbtorch.detection.statistics.windows.growth_fusion import GrowthFusion
from nbtorch.models.base import Explanation
from nbtorch.models.wiener.model import Wiener

WINDOW = 6
STEPS = torch.arange(1.0, WINDOW + 1, dtype=torch.float64)
SHAPES = {"level": STEPS**0, "ramp": STEPS, "reversed ramp": STEPS.flip(0)} | {
    f"impulse {j}": (j == STEPS).double() for j in (1, 3, 5, 6)
}
EVENT_SPACING = 60


def detectors() -> dict[str, WindowDetector]:
    return {
        "energy": Energy(),
        "subspace": Subspace(),
        "growth": Growth(),
        "fusion, published": GrowthFusion(gradual=False),
        "fusion": GrowthFusion(),
    }


def in_white_noise(detector: WindowDetector) -> WindowDetector:
    detector.calibrate(torch.eye(WINDOW, dtype=torch.float64)[None], torch.zeros(1, dtype=torch.int64))
    return detector


def subspace_gains() -> pd.DataFrame:
    """The gain over the energy detector, `(D / p) s'Ps / s's`, at a bandwidth of 0.1."""
    shapes = {name: SHAPES[name] / SHAPES[name].norm() for name in ("level", "impulse 3")}
    windows = Windows(torch.stack(list(shapes.values()))[..., None])
    gains = {
        f"p = {rank}": WINDOW / rank * in_white_noise(Subspace(rank, 0.1)).measure(windows)[:, 0]
        for rank in range(1, WINDOW + 1)
    }
    return pd.DataFrame(gains, index=list(shapes)).round(3)


def alarm_rates(windows: int = 200_000) -> pd.DataFrame:
    """Signals of energy 24 in white noise, with the subspace detector at 0.001 and the gate at 0."""
    noise = torch.randn(windows, WINDOW, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    cases = {
        "energy": (Energy(), 0.001),
        "subspace, p = 1": (Subspace(1), 0.001),
        "subspace, p = 2": (Subspace(2), 0.001),
        "p = 2 AND growth": (GrowthFusion(gradual=False), 0.0005),
    }
    rates = {}
    for name, (detector, rate) in cases.items():
        limit = in_white_noise(detector).cell_limit(rate)
        signals = (24**0.5 * shape[:, None] / shape.norm() for shape in SHAPES.values())
        rates[name] = [float((detector.measure(Windows(noise + s)) > limit).double().mean()) for s in signals]
    return pd.DataFrame(rates, index=list(SHAPES)).T.round(3)


def false_alarms(cells: int = 200, rows: int = 12_000) -> pd.DataFrame:
    """Gaussian AR(1) noise through a fitted predictor and the theoretical limits, in percent."""
    random = np.random.default_rng(0)
    normal, new = (
        lfilter([1], [1, -0.9], random.normal(size=(100 + rows, cells)), axis=0)[100:] for _ in "ab"
    )
    model = fitted(normal)
    chosen = detectors() | {f"fusion, gate at {g}": GrowthFusion(g, gradual=False) for g in (0.1, 0.7)}
    table = {}
    for name, values in cell_values(model, chosen, normal[:100])(new).items():
        row = {}
        for rate in (0.01, 0.001):
            by_cell = 100 * (values[50:] > chosen[name].cell_limit(rate)).mean(0)
            row[f"at {100 * rate:g} %"] = f"{by_cell.mean():.3f} ± {2 * by_cell.std() / cells**0.5:.3f}"
        table[name] = row
    return pd.DataFrame(table).T


def bimodal_series(rows: int, seed: int) -> np.ndarray:
    """`x(t) = 1.8 tanh(1.5 x(t-1)) + 0.7 e(t)`, as one column."""
    series = 0.7 * np.random.default_rng(seed).normal(size=rows)
    for row in range(1, rows):
        series[row] += 1.8 * np.tanh(1.5 * series[row - 1])
    return series[:, None]


def bimodal() -> pd.DataFrame:
    """One step ahead from one lag, as a share of the variance, on a record that the fit never saw."""
    normal = bimodal_series(20_000, 0)
    new = bimodal_series(50_000, 1)
    table = {}
    for design in ("none", "direct", "hermite", "hermite_moments"):
        model = fitted(normal, horizon=1, orders=1, nonlinearities=design)
        group = model.summary()["cell_groups"][0]
        explanation = explained(model, new)
        table[design] = {
            "held-out error": round(group["error_by_nonlinearity"][design], 3),
            "kept": group["nonlinearity"],
            "test error": round(
                float((explanation.observed - explanation.expected).square().nanmean()) / new.var(), 3
            ),
        }
    return pd.DataFrame(table).T


def simulated_events() -> pd.DataFrame:
    """Events added to the raw series of 192 infrared cells."""
    normal = infrared_scan(1500, 12, 16, seed=10)[0].to_numpy()
    new = infrared_scan(1500, 12, 16, seed=11)[0].to_numpy()
    return added_events(normal, new, 0.001, (5, 10, 20))


def machine_temperature() -> np.ndarray:
    """The record as one column, with the labelled anomalies left out."""
    folder = data_folder("nab_machine_temperature")
    name = "machine_temperature_system_failure.csv"
    record = pd.read_csv(folder / name, parse_dates=["timestamp"])
    for start, end in json.loads((folder / "combined_windows.json").read_text())[f"realKnownCause/{name}"]:
        record.loc[record.timestamp.between(start, end), "value"] = np.nan
    return record[["value"]].to_numpy()


def real_events() -> pd.DataFrame:
    """Events added to the last 40 % of a machine's temperature, by a predictor of the first 60 %."""
    series = machine_temperature()
    cut = int(0.6 * len(series))
    rates = (0.001, 0.01)
    offsets = range(0, EVENT_SPACING, 6)
    tables = [added_events(series[:cut], series[cut:], rate, (10, 20, 40), offsets) for rate in rates]
    return pd.concat(
        table.add_prefix(f"{rate:g}: ", axis=0) for rate, table in zip(rates, tables, strict=True)
    )


def added_events(
    normal: np.ndarray, new: np.ndarray, rate: float, peaks: tuple[int, ...], offsets: range = range(1)
) -> pd.DataFrame:
    """The percentage of events with a window over the limit that a share `rate` of `new` exceeds.

    A ramp counts only while it grows. A decay or spike counts for 30 rows, to include its after-effects.
    Peaks are in deviations of the series' steps. A quiet place has no such window without the event.
    """
    measure = cell_values(fitted(normal), detectors(), normal)
    quiet = measure(new)
    unit = np.nanstd(np.diff(normal, axis=0), axis=0)
    limits = {name: np.nanquantile(values, 1 - rate) for name, values in quiet.items()}
    cases = {"none": ("spike", 0, 30)}
    for label, event, span in (
        ("ramp", "fire", EVENT_SCANS),
        ("decay", "cooling", 30),
        ("spike", "spike", 30),
    ):
        cases |= {
            f"{label} {peak}": (event, peak, span) for peak in (peaks[-1:] if event == "spike" else peaks)
        }
    table = {}
    for label, (event, peak, span) in cases.items():
        found: dict[str, list[np.ndarray]] = defaultdict(list)
        for offset in offsets:
            starts = np.arange(EVENT_SPACING + offset, len(new) - EVENT_SPACING, EVENT_SPACING)[:, None]
            changed = new.copy()
            changed[starts + np.arange(EVENT_SCANS)] += peak * event_shape(event)[:, None] * unit
            for name, values in measure(changed).items():
                highest = values[starts + np.arange(span)].max(1)
                without = quiet[name][starts + np.arange(span)].max(1)
                found[name].append(highest[~np.isnan(highest)] > limits[name])
                if name == "fusion":
                    found["fusion, in quiet places"].append(highest[without <= limits[name]] > limits[name])
        table[label] = {name: 100 * np.concatenate(hits).mean() for name, hits in found.items()}
    return pd.DataFrame(table).round(1)


def speed() -> pd.DataFrame:
    """Processor seconds for 4,096 cells at once, and for the same cells one at a time (from 8 of them)."""
    normal = infrared_scan(300, 64, 64, seed=0)[0]
    new = infrared_scan(300, 64, 64, seed=1)[0]

    def seconds(columns: pd.Index) -> np.ndarray:
        start = time.process_time()
        monitor = Monitor(Wiener(), false_alarm_rate=0.05).fit(normal[columns])
        middle = time.process_time()
        monitor.detect(new[columns])
        return np.array([middle - start, time.process_time() - middle])

    seconds(normal.columns[:1])
    together = seconds(normal.columns)
    alone = 512 * sum(seconds(normal.columns[[cell]]) for cell in range(0, 4096, 512))
    table = {"at once": together, "one at a time": alone, "ratio": alone / together}
    return pd.DataFrame(table, index=["fit 300 scans", "detect 300 scans"]).round(1)


def fitted(normal: np.ndarray, **settings: object) -> Wiener:
    model = Wiener().clone(**settings)
    model.learn(
        Healthy([torch.tensor(normal)], [str(cell) for cell in range(normal.shape[1])], []), Training()
    )
    return model


def explained(model: Wiener, rows: np.ndarray) -> Explanation:
    return model.explain(torch.tensor(rows), model.initial_state())[0]


def cell_values(
    model: Wiener, chosen: dict[str, WindowDetector], normal: np.ndarray
) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    """Fit the detectors, and return a function from rows to each one's statistic [T, m]."""
    healthy = [explained(model, normal)]
    for detector in chosen.values():
        detector.fit(healthy)

    def measure(rows: np.ndarray) -> dict[str, np.ndarray]:
        explanation = explained(model, rows)
        unscored = explanation.residual.isnan().any(1)
        return {
            name: detector(explanation, {})[0].contributions().masked_fill(unscored, np.nan).numpy()
            for name, detector in chosen.items()
        }

    return measure


if __name__ == "__main__":
    print_tables(subspace_gains, alarm_rates, false_alarms, bimodal, simulated_events, real_events, speed)
