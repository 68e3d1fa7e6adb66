"""What the default monitor must do with real faults: shared, joint, slow and lasting ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import nbtorch
from nbtorch import ConfigError, Monitor, TwoViews
from nbtorch.cli.main import main
from nbtorch.data.runs import as_frame, separate_runs
from nbtorch.diagnosis.events import EventTracker

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")


def slow(random, rows, keep=0.9):
    return lfilter([(1 - keep**2) ** 0.5], [1, -keep], random.normal(size=rows))


def timed(columns, start="2025-01-01"):
    frame = pd.DataFrame(columns)
    return frame.set_axis(pd.date_range(start, periods=len(frame), freq="10min", name="time"))


def pump(rows, seed, probes=(0.0, 0.0)):
    """A bearing that follows the load and has a warmth of its own, read by probes with these offsets."""
    random = np.random.default_rng(seed)
    load = slow(random, rows)
    bearing = 60 + 3 * load + 0.6 * slow(random, rows)
    columns = {
        "flow": 50 + 10 * load + 0.3 * random.normal(size=rows),
        "pressure": 4 + 0.7 * load + 0.03 * random.normal(size=rows),
        "current": 30 + 5 * load + 0.2 * random.normal(size=rows),
        "vibration": 2 + 0.1 * random.normal(size=rows),
    }
    for number, offset in enumerate(probes):
        columns[f"bearing_{number}"] = bearing + offset + 0.05 * random.normal(size=rows)
    return timed(columns)


def shifted(frame, start, stop=None, **shifts):
    frame = frame.copy()
    for sensor, shift in shifts.items():
        frame.iloc[start:stop, frame.columns.get_loc(sensor)] += shift
    return frame


def alarms(monitor, frame):
    return monitor.detect(frame).scores["alarm"].to_numpy()


def longest(monitor, frame):
    events = monitor.detect(frame).events
    return events.loc[events["rows"].idxmax()]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("default") / "model.ckpt"
    Monitor().fit(pump(4000, 0)).save(path)
    return path


@pytest.fixture
def monitor(saved):
    return nbtorch.load(saved)


@pytest.mark.parametrize("probes", [(0.0, 0.0), (0.0, -1.5, 1.5)], ids=["two probes", "mean, least and most"])
def test_a_fault_that_relatives_share_is_found_and_all_of_them_are_named(probes):
    names = [f"bearing_{number}" for number in range(len(probes))]
    faulty = shifted(pump(1000, 1, probes), 300, **dict.fromkeys(names, 8.0))
    monitor = Monitor().fit(pump(4000, 0, probes))
    assert alarms(monitor, faulty)[340:].mean() > 0.98
    event = longest(monitor, faulty)
    assert sorted(event["sensors"]) == names
    assert event["description"].count("above the expected") == len(names)


def test_a_small_change_in_many_sensors_is_found_where_no_single_one_shows_it():
    def table(seed):
        return pd.DataFrame(np.random.default_rng(seed).normal(size=(3000, 40)))

    faulty = table(1)
    faulty[1000:] += 0.4 * (-1) ** np.arange(40)
    assert alarms(Monitor().fit(table(0)), faulty)[1100:].mean() > 0.95
    faulty = table(1)
    faulty[1000:] += 0.2 * (-1) ** np.arange(40)
    keen = alarms(Monitor(TwoViews(keenness=0.75)).fit(table(0)), faulty)
    quiet = alarms(Monitor(TwoViews(keenness=0)).fit(table(0)), faulty)
    assert keen[1100:].mean() > 0.4 > 0.15 > quiet[1100:].mean()
    assert keen[:1000].mean() < 0.01


@pytest.mark.parametrize("course", ["large", "growing"])
def test_the_alarm_stays_for_as_long_as_a_fault_is_large_or_grows(monitor, course):
    rows = 12_000
    shift = 6.0 if course == "large" else np.linspace(2, 20, rows - 200)
    assert alarms(monitor, shifted(pump(rows, 1), 200, flow=shift))[220:].all()


def test_a_small_shift_that_holds_still_gives_way_to_an_advisory(monitor):
    result = monitor.detect(shifted(pump(6000, 1), 200, vibration=0.055))
    assert result.scores["alarm"][300:800].mean() > 0.8
    assert result.scores["alarm"][4000:].mean() < 0.05
    assert result.scores["advisory"][4000:].all()


@pytest.mark.parametrize("size", [3.0, 30.0, 1e6])
@pytest.mark.parametrize("keenness", [None, 0.75])
def test_the_alarm_ends_soon_after_its_fault(keenness, size):
    monitor = Monitor(TwoViews(keenness=keenness)).fit(pump(4000, 0))
    alarm = alarms(monitor, shifted(pump(1200, 1), 200, 600, flow=size))
    assert alarm[220:600].all()
    assert alarm[680:].mean() < 0.03


@pytest.mark.parametrize("keenness", [None, 0.9])
def test_a_deviation_too_small_to_see_on_a_plot_is_no_alarm(keenness):
    def exact(seed):
        load = slow(np.random.default_rng(seed), 3000)
        return pd.DataFrame({"a": load, "b": 2 * load + 1, "c": -load})

    monitor = Monitor(TwoViews(keenness=keenness)).fit(exact(0))
    assert alarms(monitor, shifted(exact(1), 100, a=0.002)).mean() < 0.02
    assert alarms(monitor, shifted(exact(1), 100, a=0.2))[150:].mean() > 0.95


def units(count, seed, wear=0.0):
    """Short runs of machines that each sit a little differently."""
    random = np.random.default_rng(seed)
    direction = np.linspace(-1, 1, 8)
    return [
        pd.DataFrame(random.normal(size=(80, 8)) + 0.1 * random.normal(size=8) + wear * direction)
        for _ in range(count)
    ]


def test_learns_from_a_set_of_short_runs_and_is_keener_there():
    monitor = Monitor().fit(units(40, 0))
    shares = monitor.observer_.joining.shares
    assert shares == pytest.approx({"tracking": 3 / 15, "pooled": 8 / 15, "joint": 4 / 15})
    assert alarms(monitor, units(40, 1)).mean() < 0.02
    assert alarms(monitor, units(40, 1, wear=0.8)).mean() > 0.6


def test_one_record_has_the_lesser_keenness(monitor):
    assert monitor.observer_.joining.shares == pytest.approx({"tracking": 0.7, "pooled": 0.2, "joint": 0.1})


def test_pieces_of_one_record_are_not_separate_runs():
    record = pump(1200, 0)
    assert separate_runs(as_frame([record[n * 200 : n * 200 + 190] for n in range(6)]).index) == 1
    assert separate_runs(as_frame([record[n * 200 : n * 200 + 100] for n in range(6)]).index) == 6
    assert separate_runs(as_frame([record] * 6).index) == 6  # Machines side by side.
    assert separate_runs(as_frame(units(6, 0)).index) == 6
    assert separate_runs(record.index) == 1


def test_keenness_0_is_the_tracking_charts_alone():
    quiet = Monitor(TwoViews(keenness=0)).fit(pump(1500, 0)).detect(pump(300, 1)).scores
    pd.testing.assert_frame_equal(
        quiet, Monitor(statistics="tracking").fit(pump(1500, 0)).detect(pump(300, 1)).scores
    )


@pytest.mark.parametrize("keenness", [-0.1, 1.0, "high", True])
def test_a_wrong_keenness_is_refused(keenness):
    with pytest.raises(ConfigError, match=r"model\.keenness must be from 0"):
        TwoViews(keenness=keenness)


@pytest.mark.parametrize(
    "shifts", [{"flow": 6.0}, {"bearing_0": 8.0, "bearing_1": 8.0}], ids=["one", "twins"]
)
def test_stays_quiet_on_what_was_accepted_and_still_sees_other_faults(monitor, shifts):
    later = shifted(pump(3000, 2), 0, **shifts)
    assert alarms(monitor, later)[50:].mean() > 0.95
    monitor.accept(shifted(pump(600, 1), 0, **shifts))
    assert alarms(monitor, later).mean() < 0.02
    assert alarms(monitor, pump(3000, 3))[50:].mean() < 0.02
    assert alarms(monitor, shifted(later, 500, pressure=0.5))[530:].mean() > 0.98


def test_accepting_twins_by_name_covers_the_sensors_that_they_drag_along():
    def small_plant(rows, seed, warmer=0.0):
        random = np.random.default_rng(seed)
        load = slow(random, rows)
        bearing = 60 + 3 * load + 0.8 * slow(random, rows) + warmer
        noise = random.normal(size=(5, rows))
        columns = {"flow": 50 + 10 * load + 0.5 * noise[0], "pressure": 4 + 0.7 * load + 0.05 * noise[1]}
        columns["current"] = 30 + 5 * load + 0.3 * noise[4]
        return timed(columns | {"a": bearing + 0.05 * noise[2], "b": bearing + 0.05 * noise[3]})

    monitor = Monitor().fit(small_plant(2000, 0))
    later = small_plant(1000, 2, warmer=10)
    assert alarms(monitor, later)[50:].mean() > 0.95
    monitor.accept(small_plant(600, 1, warmer=10), sensors=["a", "b"])
    assert alarms(monitor, later).mean() < 0.03


@pytest.mark.parametrize("chunk", [1500, 37])
def test_a_fault_that_comes_and_goes_during_a_lasting_one_is_an_event_that_ends(monitor, chunk):
    frame = shifted(shifted(pump(1500, 1), 200, vibration=3.0), 600, 800, pressure=1.0)
    stream = monitor.stream()
    tracker = EventTracker(monitor.detect(frame[:50]).about)
    for start in range(0, len(frame), chunk):
        tracker.feed(stream.extend(frame[start : start + chunk]))
    first, second, third = (event for event in tracker.so_far() if event.last_row > 200)
    assert [event.leader.sensor.name for event in (first, second, third)] == [
        "vibration",
        "pressure",
        "vibration",
    ]
    assert (second.first_row, second.last_row) == pytest.approx((600, 799), abs=5)
    assert third.last_row == 1499


def test_an_alarm_that_another_fault_takes_over_is_not_said_to_have_ended(monitor):
    result = monitor.detect(shifted(shifted(pump(3200, 1), 200, vibration=3.0), 3000, pressure=1.0))
    assert result.scores["alarm"][210:].all() and result.advisories["ongoing"].any()
    assert "has ended" not in " ".join(result.findings["description"])


@pytest.mark.parametrize("column", ["advisory", "known", "tracking_limit", "", 3])
def test_a_member_cannot_take_another_column_of_the_scores(column):
    with pytest.raises(ConfigError, match="a name that the scores do not use"):
        nbtorch.Member("q", model="pca", column=column)


def test_accepting_one_sensor_leaves_the_fault_of_another_in_alarm(monitor):
    monitor.accept(shifted(pump(600, 1), 0, flow=6.0, vibration=2.0), sensors="vibration")
    assert alarms(monitor, shifted(pump(5000, 2), 0, vibration=2.0)).mean() < 0.02
    assert alarms(monitor, shifted(pump(5000, 2), 0, flow=6.0, vibration=2.0))[50:].all()


def test_the_smallest_bias_that_it_reports_for_twins_is_found_when_both_have_it(monitor):
    assert monitor.summary_["twins"] == {"bearing_0": ["bearing_1"], "bearing_1": ["bearing_0"]}
    bias = monitor.summary_["detectable_bias"]["bearing_0"]

    def found(size):
        return alarms(monitor, shifted(pump(2200, 1), 200, bearing_0=size, bearing_1=size))[200:].mean()

    assert min(found(1.1 * bias), found(-1.1 * bias)) > 0.5 > found(0.5 * bias)


@pytest.mark.parametrize("sensor", ["flow", "pressure", "vibration"])
def test_the_smallest_bias_that_it_reports_is_found_in_held_out_rows(monitor, sensor):
    bias = monitor.summary_["detectable_bias"][sensor]

    def found(size):
        runs = [shifted(pump(400, seed), 200, **{sensor: size * (-1) ** seed}) for seed in range(1, 9)]
        return alarms(monitor, runs).reshape(8, 400)[:, 200:].mean()

    assert found(1.1 * bias) > 0.5 > found(0.4 * bias)


def sparse(frame):
    return frame.assign(vibration=frame["vibration"].where(np.arange(len(frame)) % 15 == 0))


def test_a_slow_tag_in_a_table_is_held_so_that_its_bias_is_found():
    with pytest.warns(nbtorch.NbtorchWarning, match="'vibration' come slowly"):
        monitor = Monitor().fit(sparse(pump(4000, 0)))
    bias = monitor.summary_["detectable_bias"]["vibration"]
    assert alarms(monitor, sparse(pump(2000, 1))).mean() < 0.03
    assert alarms(monitor, sparse(shifted(pump(700, 1), 300, vibration=1.5 * bias)))[300:].mean() > 0.5
    assert alarms(monitor, sparse(shifted(pump(700, 1), 300, vibration=3.0)))[300:].mean() > 0.99


@pytest.mark.parametrize(
    "settings", [{"sensors": {"vibration": {"hold": 0}}}, {}], ids=["refused", "untimed"]
)
def test_a_slow_tag_that_is_not_held_is_reported_as_unwatched(settings):
    normal = sparse(pump(2000, 0))
    summary = Monitor(**settings).fit(normal if settings else normal.reset_index(drop=True)).summary_
    assert summary["detectable_bias"]["vibration"] is None
    assert "one at a time" in summary["unwatched"]["vibration"]


def means(frame):
    """As a historian's export of means has it: the same signals with less noise."""
    return frame.rolling(6).mean().dropna()


def detect_from_the_command_line(normal, new, folder, capsys):
    normal.to_csv(folder / "normal.csv")
    new.to_csv(folder / "new.csv")
    main(
        ["train", f"data.path={folder / 'normal.csv'}", f"out={folder / 'm'}", "report=false", "logger=none"]
    )
    main(
        [
            "detect",
            f"ckpt={folder / 'm/model.ckpt'}",
            f"data.path={folder / 'new.csv'}",
            f"out={folder / 'd'}",
        ]
    )
    return " ".join(capsys.readouterr().out.split())


def test_when_all_sensors_get_noisier_it_says_that_the_export_may_have_changed(tmp_path, capsys):
    said = detect_from_the_command_line(means(pump(3000, 0)), pump(400, 1), tmp_path, capsys)
    assert "the export may have changed" in said
    assert "the export may have changed" in (tmp_path / "d/report.html").read_text(encoding="utf-8")


def test_noise_is_said_to_grow_only_if_it_does(monitor):
    def trend(seed, sizes):
        noise = np.random.default_rng(seed + 100).normal(size=400) * sizes
        return monitor.detect(shifted(pump(400, seed), 0, pressure=noise)).findings["trend"].iloc[0]

    assert not {trend(seed, 0.12) for seed in range(1, 9)} & {"worsening", "easing"}
    assert trend(1, np.linspace(0.15, 0.8, 400)) == "worsening"


def test_one_noisy_sensor_is_no_change_of_the_export(tmp_path, capsys):
    noisy = shifted(pump(400, 1), 0, flow=np.random.default_rng(0).normal(0, 10, 400))
    said = detect_from_the_command_line(pump(3000, 0), noisy, tmp_path, capsys)
    assert "flow jitters" in said
    assert "export" not in said


def test_training_warns_of_readings_that_are_held_in_steps():
    def compressed(column):
        held = column.to_numpy(copy=True)
        for row in range(1, len(held)):
            if abs(held[row] - held[row - 1]) < 0.8 * column.std():
                held[row] = held[row - 1]
        return held

    normal = pump(1500, 0).drop(columns="vibration")
    assert Monitor().fit(normal.round(0)).summary_["reading_warnings"] == []  # Coarse, but not compressed.
    with pytest.warns(nbtorch.NbtorchWarning, match="move in steps"):
        Monitor().fit(normal.apply(compressed))


def heater(rows, seed):
    random = np.random.default_rng(seed)
    feed = slow(random, rows)
    air = slow(random, rows)
    target = np.repeat(random.choice([60.0, 61.0, 70.0, 80.0], rows // 100), 100)
    outlet = lfilter([0, 0.3], [1, -0.7], feed) + 0.02 * random.normal(size=rows)
    columns = {"FT101": feed, "TT102": outlet, "AmbientTemp": air, "TIC7": target}
    return timed(columns | {"shell": air + 0.3 * random.normal(size=rows)})


def test_training_proposes_the_columns_that_look_like_operating_conditions(tmp_path, capsys):
    proposed = {"FT101": "leads", "AmbientTemp": "name", "TIC7": "setting"}
    assert Monitor().fit(heater(3000, 0)).summary_["proposed_inputs"] == proposed
    assert Monitor(inputs="FT101").fit(heater(3000, 0)).summary_["proposed_inputs"] == {}
    heater(3000, 0).to_csv(tmp_path / "normal.csv")
    main(["train", f"data.path={tmp_path / 'normal.csv'}", f"out={tmp_path / 'm'}", "logger=none"])
    assert "look like operating conditions: 'AmbientTemp' (by name); 'FT101'" in capsys.readouterr().out
    assert "look like operating conditions" in (tmp_path / "m/report.html").read_text(encoding="utf-8")


def test_a_bias_in_a_noisy_sensor_is_not_blamed_on_the_precise_one_that_leans_on_it():
    def loop(seed):
        analyser = np.random.default_rng(seed).normal(size=3000)
        valve = lfilter([0, 1], [1], analyser) + 0.01 * np.random.default_rng(seed + 9).normal(size=3000)
        return pd.DataFrame({"analyser": analyser, "valve": valve})

    event = longest(Monitor().fit(loop(0)), shifted(loop(1)[:600], 200, analyser=1.0))
    assert event["sensors"] == ["analyser"]
