"""The default limit holds after the record, and nothing in the record makes it blind."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from nbtorch import Forward, Monitor, NbtorchWarning

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")


def noise(rows):
    return torch.from_numpy(np.random.default_rng(0).normal(size=rows))


def test_on_steady_scores_it_is_their_quantile():
    assert Forward().threshold(noise(50_000), 0.01) == pytest.approx(norm.ppf(0.99), rel=0.06)


def test_it_is_raised_if_the_last_fifth_would_exceed_it_twice_as_often_as_asked():
    early, late = noise(50_000), noise(50_000)
    early[:10_000] += 2
    late[-10_000:] += 2
    assert Forward().threshold(late, 0.01) == pytest.approx(2 + norm.ppf(0.98), rel=0.05)
    assert Forward().threshold(early, 0.01) == pytest.approx(2 + norm.ppf(0.95), rel=0.05)


def test_it_keeps_its_rate_while_a_sensor_wanders_on_as_it_did_in_training(plant):
    frame = plant(16_000)
    frame["pressure"] += 0.01 * frame["pressure"].std() * noise(len(frame)).cumsum(0).numpy()
    scores = Monitor().fit(frame[:4000]).detect(frame[4000:]).scores
    assert scores["exceeds"].mean() < 0.01
    jumped = frame[4000:].assign(
        pressure=frame["pressure"] + 3 * plant(4000)["pressure"].std() * (np.arange(16_000) >= 15_800)
    )
    assert Monitor().fit(frame[:4000]).detect(jumped).scores["alarm"][-200:].mean() > 0.9


def test_a_stop_and_a_fault_in_the_record_are_named_and_leave_a_large_fault_in_sight(plant):
    record, new = plant(6000), plant(1500, seed=1)
    deviation = record.std()
    record.iloc[1500:1600] = (record.mean() - 4 * deviation).to_numpy() + 0.01 * noise((100, 1)).numpy()
    record.iloc[4000:4100, 1] += 3 * deviation.iloc[1]
    new.iloc[1000:, 2] += 3 * deviation.iloc[2]
    with pytest.warns(NbtorchWarning, match="were left out"):
        monitor = Monitor().fit(record)
    named = [range(first, last + 1) for first, last, _ in monitor.limit_.abnormal_]
    assert all(any(row in period for period in named) for row in (1550, 4050))
    alarm = monitor.detect(new).scores["alarm"]
    assert alarm[:1000].mean() < 0.01 and alarm[1000:].mean() > 0.9
    # Left in, the stop bends the regressions. A network would partly learn its way round it.
    blunted = Monitor({"kind": "default", "robust": False, "neural": False}).fit(record)
    assert blunted.detect(new).scores["alarm"].mean() < 0.1
