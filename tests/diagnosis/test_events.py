import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, strategies as st

from nbtorch.detection.rules import Persistence
from nbtorch.diagnosis.events import EventTracker
from nbtorch.results.scored import ScoredRows, cut


def scored(deviation, alarm, starts=()):
    deviation = pd.DataFrame(deviation, columns=["flow", "level"])
    scores = pd.DataFrame({"score": (deviation**2).sum(axis=1), "exceeds": alarm, "alarm": alarm})
    return ScoredRows(scores, deviation**2, deviation + 10, deviation * 0 + 10, np.isin(scores.index, starts))


def events_of(rows, cuts=(), about=None):
    tracker = EventTracker(about)
    for start, stop in itertools.pairwise([0, *sorted(cuts), len(rows.scores)]):
        tracker.feed(cut(rows, slice(start, stop)))
    return tracker.table()


def test_an_event_says_which_sensor_which_way_how_much_and_since_when():
    deviation = np.random.default_rng(0).normal(size=(200, 2)) * 0.001
    deviation[80:150, 1] -= 2
    (event,) = events_of(scored(deviation, np.isin(range(200), range(100, 150)))).itertuples()
    assert (event.start, event.end, event.since, event.sensors) == (100, 149, 80, ["level"])
    assert event.description == "Since row 80, for 70 rows: level is 2 below the expected 10."


def test_noise_and_a_flat_line_are_not_called_shifts():
    alarm = np.ones(40, dtype=bool)
    swinging = np.column_stack([np.tile([3.0, -3.0], 20), np.zeros(40)])
    assert "flow swings by 3" in events_of(scored(swinging, alarm))["description"][0]
    assert "flow is stuck at 13" in events_of(scored(np.abs(swinging), alarm))["description"][0]


def test_close_alarms_are_one_event_unless_a_run_starts_between_them():
    alarm = np.isin(range(60), [5, 16, 28, 40, 42])
    events = events_of(scored(np.ones((60, 2)), alarm, starts=[41]))
    assert list(zip(events["start"], events["end"], strict=True)) == [(5, 16), (28, 28), (40, 40), (42, 42)]


@given(st.integers(0, 999), st.sets(st.integers(1, 299), max_size=12))
def test_events_do_not_depend_on_the_chunks(seed, cuts):
    random = np.random.default_rng(seed)
    rows = scored(random.normal(size=(300, 2)), random.random(300) < 0.1, starts=random.integers(1, 300, 3))
    pd.testing.assert_frame_equal(events_of(rows, cuts), events_of(rows))


@given(st.lists(st.booleans(), min_size=1, max_size=40), st.integers(1, 4), st.integers(0, 3))
def test_k_of_n_is_a_rolling_count(exceeds, k, spare):
    rule = Persistence(k, k + spare)
    alarms, _ = rule(torch.tensor(exceeds)[:, None], rule.initial_memory(1))
    assert alarms[:, 0].tolist() == (pd.Series(exceeds).rolling(k + spare, min_periods=1).sum() >= k).tolist()


def test_a_slight_old_bias_does_not_backdate_a_large_step():
    deviation = np.random.default_rng(0).normal(size=(500, 2)) * 0.1
    deviation[100:, 1] += 1
    deviation[400:, 1] += 7
    (event,) = events_of(scored(deviation, np.arange(500) >= 402)).itertuples()
    assert event.since == 400


ABOUT = {"baseline": {name: {"error": 0.1} for name in ("flow", "level")}}


def two_faults(seed, second):
    deviation = np.random.default_rng(seed).normal(size=(300, 2)) * 0.1
    deviation[20:, 0] += 5
    deviation[second:, 1] -= 2
    return scored(deviation, np.arange(300) >= 22)


@given(st.integers(0, 99), st.integers(70, 250), st.sets(st.integers(1, 299), max_size=12))
def test_a_new_fault_during_a_standing_alarm_is_a_new_event(seed, second, cuts):
    events = events_of(two_faults(seed, second), cuts, ABOUT)
    assert list(zip(events["start"], events["end"], strict=True)) == [(22, second - 1), (second, 299)]
    assert [sensors[0] for sensors in events["sensors"]] == ["flow", "level"]
    pd.testing.assert_frame_equal(events, events_of(two_faults(seed, second), (), ABOUT))


def test_an_alarm_that_outlasts_its_fault_does_not_shrink_it():
    deviation = np.random.default_rng(0).normal(size=(300, 2)) * 0.1
    deviation[100:164, 1] += 2
    (event,) = events_of(scored(deviation, np.isin(range(300), range(100, 228))), about=ABOUT).itertuples()
    assert event.description.startswith("Since row 100, for 64 rows: level is")
    assert event.sizes[0] == pytest.approx(2, abs=0.05)
    assert event.deviations[0] == pytest.approx(1, abs=0.05)
