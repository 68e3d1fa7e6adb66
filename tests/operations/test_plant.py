import itertools
import json

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from hypothesis import given, settings, strategies as st

import nbtorch
from nbtorch import CheckpointError, ConfigError, DataError, Plant
from nbtorch.cli.configuration import CONF
from nbtorch.cli.main import main
from nbtorch.datasets.simulators import cold_end
from nbtorch.operations.plant.components import Diagnosis
from nbtorch.results.component_states import FINDINGS

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")
DESCRIPTION = yaml.safe_load((CONF / "experiment" / "cold_end.yaml").read_text())["plant"]
CONDENSER, HOTWELL = "cold end/condenser", "cold end/hotwell"
SETTLED = slice(800, None)  # Well into the event of a one-day record.


@pytest.fixture(scope="module")
def unit():
    return Plant(**DESCRIPTION).fit(cold_end(4))


def biased(column, offset):
    frame = cold_end(1, seed=1)
    frame.iloc[720:, frame.columns.get_loc(column)] += offset
    return frame


def usual(scores, *columns):
    """The values that these columns hold together in most rows."""
    counts = scores.iloc[SETTLED].value_counts(list(columns), normalize=True)
    assert counts.iloc[0] > 0.6
    return counts.index[0]


def test_the_false_alarm_rate_is_the_whole_plant_s(unit):
    assert 0.003 < unit.detect(cold_end(4, seed=1)).scores["exceeds"].mean() < 0.02


def test_a_leak_is_the_condenser_s_and_rolls_up(unit):
    result = unit.detect(cold_end(1, seed=1, event="leak"))
    assert usual(result.scores, "state", "origin", "component") == ("fault", "internal", CONDENSER)
    states = (f"{path}.state" for path in ("cold end", CONDENSER, "cold end/cooling water"))
    assert usual(result.scores, *states) == ("fault", "fault", "normal")
    assert set(result.events["component"]) == {CONDENSER}
    assert result.components.loc["cold end", "fault_internal"] == pytest.approx(0.5, abs=0.07)
    assert result.contributions.iloc[SETTLED].sum().idxmax() == "vacuum"


def test_a_wrong_vacuum_reading_reaches_the_hotwell_as_incoming(unit):
    result = unit.detect(biased("vacuum", -4))
    assert usual(result.scores, "component", f"{HOTWELL}.origin") == (CONDENSER, "incoming")
    origins = result.events.sort_values("rows").groupby("component")["origin"].last()
    assert origins.to_dict() == {CONDENSER: "internal", HOTWELL: "incoming"}


def test_a_wrong_shared_input_blames_no_component(unit):
    scores = unit.detect(biased("water_temperature", 1)).scores
    assert usual(scores, "state", "origin", "component") == ("fault", "incoming", "")


def test_a_trip_is_unknown_and_external(unit):
    scores = unit.detect(cold_end(1, seed=1, event="trip")).scores
    assert usual(scores, "state", "origin", "component") == ("unknown", "external", "")
    assert not scores["alarm"].iloc[SETTLED].any()


@pytest.mark.parametrize(
    ("inputs", "states", "origins"),
    [
        ([["u"], ["a"], ["b"]], ["fault", "normal", "unknown"], ["internal", "", "incoming"]),
        ([["u"], ["a"], ["b"]], ["unknown", "fault", "fault"], ["external", "internal", "incoming"]),
        ([["b"], ["a"], ["b"]], ["fault", "fault", "fault"], ["internal", "internal", "incoming"]),
        ([["u"], ["u"], ["u"]], ["fault", "fault", "normal"], ["internal", "internal", ""]),
        ([[], ["a"], ["u"]], ["unknown", "stopped", "unscored"], ["fed_back", "", ""]),
    ],
)
def test_origins_in_chains_and_loops(inputs, states, origins):
    diagnosis = Diagnosis(list("ABC"), list("ABC"), [["a"], ["b"], ["c"]], inputs)
    samples = [{"score": 1.0, "state": state} for state in states]
    (found,), _ = diagnosis.findings(samples, np.array([False]), diagnosis.initial_memory())
    assert [FINDINGS[code] for code in found] == list(zip(states, origins, strict=True))


def test_an_upstream_alarm_excuses_for_thirty_rows_but_not_across_a_gap():
    diagnosis = Diagnosis(list("AB"), list("AB"), [["a"], ["b"]], [["u"], ["a"]])
    upstream = pd.DataFrame({"score": 1.0, "state": (["fault"] + ["normal"] * 39) * 2})
    scores, starts = [upstream, upstream.assign(state="fault")], np.arange(80) == 45
    memory, origins = diagnosis.initial_memory(), []
    for rows in (slice(0, 20), slice(20, 46), slice(46, 80)):
        found, memory = diagnosis.findings([own[rows] for own in scores], starts[rows], memory)
        origins += [FINDINGS[code][1] for code in found[:, 1]]
    assert origins == ["incoming"] * 31 + ["internal"] * 9 + ["incoming"] * 5 + ["internal"] * 35


@pytest.fixture(scope="module")
def untidy():
    frame = biased("vacuum", -4).iloc[700:750].copy()
    frame.iloc[5] = frame.iloc[30, 2] = float("nan")
    return frame.drop(frame.index[35:40])


def test_samples_equal_the_batch_and_a_bad_row_changes_nothing(unit, untidy):
    live, samples = unit.stream(), []
    for _, row in untidy.iterrows():
        with pytest.raises(DataError, match="feedwater_temperature"):
            live.update(row.drop("feedwater_temperature"))
        samples.append(live.update(row))
    pd.testing.assert_frame_equal(pd.DataFrame(samples, index=untidy.index), unit.detect(untidy).scores)
    assert set(live.explain().index[:2]) == {"vacuum", "hotwell_temperature"}


@settings(max_examples=5)
@given(cuts=st.sets(st.integers(1, 44), max_size=4))
def test_any_split_with_saving_in_between_equals_the_batch(unit, untidy, tmp_path_factory, cuts):
    saved, pieces = tmp_path_factory.mktemp("stream") / "state.ckpt", []
    unit.stream().save(saved)
    for start, stop in itertools.pairwise([0, *sorted(cuts), len(untidy)]):
        live = unit.stream(resume=saved)
        pieces.append(live.extend(untidy.iloc[start:stop]).scores)
        live.save(saved)
    pd.testing.assert_frame_equal(pd.concat(pieces), unit.detect(untidy).scores, check_freq=False)


def test_one_checkpoint_holds_the_plant_and_no_other_state_resumes_it(unit, untidy, tmp_path):
    unit.save(tmp_path / "model.ckpt")
    torch.load(tmp_path / "model.ckpt", weights_only=True)
    loaded = nbtorch.load(tmp_path / "model.ckpt")
    pd.testing.assert_frame_equal(loaded.detect(untidy).scores, unit.detect(untidy).scores)
    with pytest.raises(CheckpointError, match="belongs to another plant"):
        loaded.stream(resume=next(iter(unit.monitors_.values())).stream().state())


def test_the_commands_take_a_yaml_file_and_keep_names_as_text(tmp_path, capsys):
    (tmp_path / "plant.yaml").write_text(
        """
        shared: {rule: 4}
        components:
          "<b>$condenser$":
            relations: [{target: Vacuum, inputs: [load, water_temperature]}]
          heater:
            relations: {target: [hotwell_temperature, feedwater_temperature, load], model: pca}
        """
    )
    cold_end(2).to_csv(tmp_path / "normal.csv")
    cold_end(1, seed=1, event="leak").iloc[600:900].to_csv(tmp_path / "new.csv")
    model, found = tmp_path / "model", tmp_path / "found"
    training = ["task=plant", f"plant={tmp_path}/plant.yaml", f"data.path={tmp_path}/normal.csv"]
    assert main(["train", *training, "false_alarm_rate=0.02", f"out={model}"]) == 0
    relations = json.loads((model / "metrics.json").read_text())["relations"].values()
    assert [(own["false_alarm_rate"], own["rule"]["k"]) for own in relations] == [(0.01, 4)] * 2
    assert main(["detect", f"ckpt={model}/model.ckpt", f"data.path={tmp_path}/new.csv", f"out={found}"]) == 0
    assert "<b>$condenser$" in set(pd.read_csv(found / "events.csv")["component"])
    assert len(pd.read_csv(found / "scores.csv")) == len(pd.read_csv(found / "relations.csv")) == 300
    page = (found / "report.html").read_text()
    assert "&lt;b&gt;$condenser$" in page
    assert "<b>" not in page


def test_a_quiet_record_has_no_events_and_a_report(unit, tmp_path):
    result = unit.detect(cold_end(1, seed=1).iloc[:3].reset_index(drop=True))
    assert result.events.empty
    result.report(tmp_path / "report.html")
    assert "No event in 3 rows" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("- pump", "must hold `components:`"),
        ("component: {}", "Did you mean 'components'"),
        ("components: [pump]", "must be given by name"),
        ("components: {pump: }", "'pump' needs `relations`"),
        ("components: {a/b: {relations: {target: x}}}", "without '/'"),
        ("components: {pump: {relation: {target: x}}}", "Did you mean 'relations'"),
        ("components: {pump: {relations: {inputs: x}}}", "needs a target"),
        ("components: {pump: {relations: {target: x, input: y}}}", "In 'pump: x'.*Did you mean 'inputs'"),
        ("components: {pump: {relations: [{target: x}, {target: x}]}}", "its own `name`"),
        ("components: {pump: {relations: {target: x}}, pump: {relations: {target: y}}}", "given twice"),
        ("components: &all {pump: {components: *all}}", "contain itself"),
        ("components: !!python/name:print", "Cannot read the plant"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, text, message):
    (tmp_path / "plant.yaml").write_text(text)
    with pytest.raises(ConfigError, match=message):
        Plant.from_yaml(tmp_path / "plant.yaml")


def test_a_missing_column_is_found_before_anything_is_fitted():
    begun = []
    with pytest.raises(DataError, match=r"In 'heater: feedwater_temperature'.*lack"):
        Plant(**DESCRIPTION).fit(cold_end(1).drop(columns="feedwater_temperature"), progress=begun.append)
    assert not begun


def limits(plant):
    return [own.limits_["score"] for own in plant.monitors_.values()]


def pair(own=(), **options):
    relations = [{"target": "vacuum", "inputs": ["load", "water_temperature"]}]
    relations += [{"target": "hotwell_temperature", "inputs": ["vacuum"], **dict(own)}]
    return Plant({"cold end": {"relations": relations}}, **options)


def test_calibrating_equals_training_anew_and_survives_a_refit():
    normal = cold_end(2)
    plant = pair(shared={"time_between_false_alarms": "1D", "rule": 2}).fit(normal)
    state = plant.stream().state()
    plant.calibrate(0.04).stream(resume=state)
    with pytest.raises(CheckpointError, match="another persistence rule"):
        plant.calibrate(rule=6).stream(resume=state)
    anew = pair(false_alarm_rate=0.04, shared={"rule": 6}).fit(normal)
    assert plant.summary_ == anew.summary_
    assert plant.settings() == anew.settings()


@pytest.mark.parametrize(("asked", "each"), [("12h", "1 days"), ("3h", "06:00:00"), (200, 400)])
def test_relations_share_a_time_between_false_alarms(asked, each):
    normal = cold_end(2)
    plant = pair().fit(normal).calibrate(time_between_false_alarms=asked)
    alone = nbtorch.Monitor(
        "normal_behaviour", target="hotwell_temperature", inputs="vacuum", time_between_false_alarms=each
    )
    assert limits(plant)[1] == alone.fit(normal).limits_["score"]


def test_a_relation_keeps_its_own_rate_and_rule_and_the_user_is_told():
    plant = pair({"false_alarm_rate": 0.02, "rule": 5}).fit(cold_end(2))
    before = limits(plant)
    with pytest.warns(nbtorch.NbtorchWarning) as caught:
        plant.calibrate(time_between_false_alarms="1h", rule=1)
    for kept in ("false alarm rate", "rule"):
        assert any(f"hotwell_temperature': It keeps the {kept}" in str(each.message) for each in caught)
    assert limits(plant)[0] < before[0]
    assert limits(plant)[1] == before[1]
    assert [own.rule_.k for own in plant.monitors_.values()] == [1, 5]
    assert limits(plant.clone().fit(cold_end(2))) == limits(plant)


def test_a_failed_calibration_changes_no_relation(unit):
    before = limits(unit), unit.settings()
    with pytest.raises(DataError, match=r"In 'heater: feedwater_temperature'.*lack"):
        unit.calibrate(0.2, normal=cold_end(2, seed=2).drop(columns="feedwater_temperature"))
    with pytest.raises(ConfigError, match="false_alarm_rate"):
        unit.calibrate(2.0)  # Each relation's share would pass.
    assert (limits(unit), unit.settings()) == before


def test_evaluation_counts_the_plant_and_each_relation(unit):
    frame, faulty = biased("vacuum", -4), np.arange(1440) >= 720
    table, result = nbtorch.evaluate(unit, frame, faulty).loc["fault"], unit.detect(frame)
    charts = {"score": result.scores} | {name: own.scores for name, own in result.relations.items()}
    assert list(table.index) == list(charts)
    for name, scores in charts.items():
        counted = [
            scores["exceeds"][faulty],
            scores["exceeds"][~faulty],
            scores["state"][faulty] == "unknown",
        ]
        measured = table.loc[name, ["detection_rate", "false_alarm_rate", "unknown_share"]]
        assert measured.tolist() == pytest.approx([column.mean() for column in counted])


def test_the_commands_calibrate_and_evaluate_a_plant_and_the_others_say_what_to_do(unit, tmp_path, capsys):
    unit.save(given := tmp_path / "model.ckpt")
    assert main(["calibrate", f"ckpt={given}", "false_alarm_rate=0.2", f"out={tmp_path}/loose"]) == 0
    assert "Now: a false alarm rate of 20 % in all." in capsys.readouterr().out
    assert main(["evaluate", f"ckpt={tmp_path}/loose/model.ckpt", "data=cold_end", f"out={tmp_path}/e"]) == 0
    mean = json.loads((tmp_path / "e" / "evaluation.json").read_text())["mean"]["score"]
    assert 0.1 < mean["false_alarm_rate"] < 0.3
    assert mean["detection_rate"] > 0.9
    assert main(["adapt", f"ckpt={given}", "data=cold_end", f"out={tmp_path}/a"]) == 1
    assert "train a relation alone" in capsys.readouterr().err


def test_null_leaves_the_promise_and_the_rule_to_the_plant():
    plant = pair({"time_between_false_alarms": None, "rule": None}).fit(cold_end(2))
    plant.calibrate(time_between_false_alarms="6h", rule=2)
    assert [own.rule_.k for own in plant.monitors_.values()] == [2, 2]
    assert limits(plant.clone().fit(cold_end(2))) == limits(plant)


@pytest.mark.parametrize("asked", [{"time_between_false_alarms": "1D"}, {"false_alarm_rate": 0.001}])
def test_a_fixed_band_says_that_it_ignores_a_promise_and_claims_none(asked):
    plant = pair({"limit": "deviations"}).fit(cold_end(2))
    with pytest.warns(nbtorch.NbtorchWarning, match="hotwell_temperature.*is fixed"):
        plant.calibrate(**asked)
    fixed = plant.summary_["relations"]["cold end: hotwell_temperature"]
    assert fixed["time_between_false_alarms"] is None
    assert fixed["false_alarm_rate"] == pytest.approx(0.0455, abs=1e-4)


def test_a_brief_fault_that_ruins_a_limit_draws_a_warning():
    plant = pair().fit(cold_end(3))
    with pytest.warns(nbtorch.NbtorchWarning, match="vacuum.*exceed the old limit"):
        plant.calibrate(normal=cold_end(3, seed=2, event="leak", during=(0.5, 0.51)))


def test_a_dead_sensor_is_named(unit, tmp_path):
    with pytest.warns(nbtorch.NbtorchWarning, match="no readings.*feedwater_temperature"):
        result = unit.detect(cold_end(1, seed=1).iloc[:200].assign(feedwater_temperature=np.nan))
    result.report(tmp_path / "report.html")
    assert "feedwater_temperature&#39; are missing" in (tmp_path / "report.html").read_text()
