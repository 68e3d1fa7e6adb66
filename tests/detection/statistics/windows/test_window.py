import numpy as np
import pytest
import torch
from scipy import stats
from scipy.signal.windows import dpss

import nbtorch
from benchmarks import prediction_detection as benchmark
from nbtorch.datasets.infrared import event_shape, infrared_scan
from nbtorch.detection.statistics.windows.detectors import Energy, Growth, Subspace, Windows
from nbtorch.detection.statistics.windows.growth_fusion import GrowthFusion
from nbtorch.detection.statistics.windows.shapes import growth_filter, slepian_basis

POWERS = 0.9 ** np.arange(1, 7)
COVARIANCE = 0.9 ** np.abs(np.subtract.outer(range(6), range(6))) - np.outer(POWERS, POWERS)


def calibrated(detector, cells=1):
    detector.calibrate(torch.tensor(COVARIANCE)[None], torch.zeros(cells, dtype=torch.int64))
    return detector


@pytest.fixture(scope="module")
def noise():
    return torch.tensor(np.random.default_rng(0).multivariate_normal(np.zeros(6), COVARIANCE, 600_000))[
        ..., None
    ]


def test_the_published_subspace_gains():
    published = [[5.99, 2.99, 2.00, 1.50, 1.20, 1.00], [1.08, 0.59, 0.75, 0.70, 0.73, 1.00]]
    assert benchmark.subspace_gains().to_numpy() == pytest.approx(np.array(published), abs=0.01)


def test_alarm_rates_in_white_noise():
    expected = [
        [0.75, 0.75, 0.75, 0.75, 0.75, 0.75, 0.75],
        [0.95, 0.87, 0.87, 0.09, 0.11, 0.10, 0.09],
        [0.90, 0.90, 0.90, 0.46, 0.08, 0.19, 0.46],
        [0.45, 0.89, 0.01, 0.00, 0.02, 0.19, 0.46],
    ]
    assert benchmark.alarm_rates(20_000).to_numpy() == pytest.approx(np.array(expected), abs=0.02)


def test_the_slepian_basis_is_scipys():
    overlaps = slepian_basis(20, 4, 0.2).numpy().T @ dpss(20, 2.0, 4, norm=2).T
    assert np.abs(overlaps) == pytest.approx(np.eye(4), abs=1e-9)


def test_growth_is_the_t_value_of_a_generalised_least_squares_slope():
    design, precision = np.vander(np.arange(6.0), 2), np.linalg.inv(COVARIANCE)
    uncertainty = np.linalg.inv(design.T @ precision @ design)
    weights = (uncertainty @ design.T @ precision)[0] / uncertainty[0, 0] ** 0.5
    assert growth_filter(torch.tensor(COVARIANCE), 1)[0].numpy() == pytest.approx(weights)


def test_whitened_shapes_keep_a_levels_energy():
    level = Windows(torch.ones(1, 6, 1, dtype=torch.float64))
    energy = calibrated(Energy()).measure(level)
    assert calibrated(Subspace()).measure(level) / energy > 0.99
    assert float(calibrated(Subspace(matched=False)).measure(level) / energy) == pytest.approx(0.86, abs=0.01)


@pytest.mark.parametrize(
    "detector",
    [
        Energy(),
        Subspace(),
        Growth(),
        Growth(degree=2, direction="either"),
        GrowthFusion(),
        GrowthFusion(direction="either"),
        *(GrowthFusion(rate, gradual=False) for rate in (0.02, 0.5, 0.7)),
    ],
    ids=repr,
)
def test_false_alarms_are_within_sampling_error(detector, noise):
    values = calibrated(detector).measure(Windows(noise))
    for rate in (0.01, 0.001):
        alarms = int((values > detector.cell_limit(rate)).sum())
        assert stats.binomtest(alarms, len(noise), rate).pvalue > 0.001


def test_the_limit_of_a_row_allows_for_all_its_cells(noise):
    detector = calibrated(GrowthFusion(), cells=20)
    rows = detector.measure(Windows(noise.view(-1, 20, 6).mT)).amax(1)
    assert (
        stats.binomtest(int((rows > detector.parametric_limit(0.02)).sum()), len(rows), 0.02).pvalue > 0.001
    )


def test_in_a_raw_series_fusion_finds_more_ramps_and_passes_few_decays():
    normal, new = (infrared_scan(1200, 3, 8, seed=seed)[0].to_numpy() for seed in (20, 21))
    table = benchmark.added_events(normal, new, 0.001, (8,))
    assert table.loc["fusion", "ramp 8"] > table.loc["energy", "ramp 8"] + 5
    assert table.loc["fusion", "decay 8"] < 5 < 90 < table.loc["energy", "decay 8"]


def test_a_spike_in_a_long_filters_memory_does_not_pass_for_growth(data_dir):
    data_dir("nab_machine_temperature")
    series = benchmark.machine_temperature()
    table = benchmark.added_events(series[:8000], series[8000:13_000], 0.001, (80,))
    assert table.loc["fusion", "ramp 80"] > 95
    assert table.loc["fusion", ["decay 80", "spike 80"]].max() < 5


@pytest.mark.parametrize(
    ("direction", "sign", "alarms"), [("rise", -1, 0), ("fall", -1, 1), ("either", 1, 1)]
)
def test_a_direction_is_kept(plant, direction, sign, alarms):
    monitor = nbtorch.Monitor("wiener", statistics=GrowthFusion(direction=direction))
    frame = plant(60, seed=2)
    frame.iloc[-12:, 3] += sign * 80 * event_shape("fire")
    assert monitor.fit(plant(1000)).detect(frame).scores["alarm"].iloc[-1] == alarms


def test_a_large_lasting_step_is_found(plant):
    frame = plant(100, seed=2)
    frame.iloc[50:, 3] += 30
    assert (
        nbtorch.Monitor("wiener").fit(plant(1000)).detect(frame).events["sensors"].iloc[-1][0]
        == "temperature"
    )


def test_heavy_tails_in_some_cells_do_not_blind_the_others():
    normal = infrared_scan(1500, 3, 16)[0]
    normal.iloc[:, :16] = np.random.default_rng(0).standard_t(3, size=(1500, 16))
    detector = (
        nbtorch.Monitor("wiener", statistics="energy").fit(normal.iloc[:, :32]).observer_.statistics_[0]
    )
    tails = detector.tails_[detector.groups_]
    assert tails[:16].median() > 2
    assert tails[16:].median() == 1


@pytest.mark.parametrize("model", ["arx", "pca"])
def test_the_detectors_read_any_models_errors_however_a_run_is_cut(plant, model, tmp_path):
    statistics = ["energy", "subspace", "growth", "growth_fusion"]
    nbtorch.Monitor(model, statistics=statistics).fit(plant(2000)).save(tmp_path / "model.ckpt")
    monitor, frame = nbtorch.load(tmp_path / "model.ckpt"), plant(300, seed=2)
    frame.iloc[-20:, 3] += 0.2 * np.arange(20) ** 2
    whole = monitor.detect(frame).scores
    for name in statistics:
        assert (whole[name] > whole[f"{name}_limit"]).iloc[-5:].all()
    assert whole["exceeds"].iloc[:-20].mean() < 0.05
    stream = monitor.stream()
    pieces = [
        stream.extend(frame.iloc[rows]).scores["score"] for rows in np.split(np.arange(300), [1, 3, 290])
    ]
    np.testing.assert_allclose(np.concatenate(pieces), whole["score"])


@pytest.mark.parametrize(
    ("horizon", "statistic", "message"),
    [
        (1, "growth_fusion", "at least 2 rows"),
        (2, "growth_fusion", "at least 3"),
        (6, Energy(4), "model.horizon"),
    ],
)
def test_a_window_that_does_not_fit_is_refused(plant, horizon, statistic, message):
    with pytest.raises(nbtorch.ConfigError, match=message):
        nbtorch.Monitor({"kind": "wiener", "horizon": horizon}, statistics=statistic).fit(plant(200))
