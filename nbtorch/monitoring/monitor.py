"""The monitor: learns a healthy process, then says when it stops being one."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd

from nbtorch.checkpoint import Stored
from nbtorch.data.columns import as_names, locate_trained
from nbtorch.data.healthy import Healthy
from nbtorch.data.provenance import Provenance
from nbtorch.data.runs import Clock, Tables, as_frame, describe_row, separate_runs, to_seconds
from nbtorch.detection.limits.base import FEWEST_REFERENCE_ROWS, Calibration, Limit, warn_if_faulty
from nbtorch.detection.limits.censoring import Screening
from nbtorch.detection.observer import Observer
from nbtorch.detection.region import ConfidenceRegion
from nbtorch.detection.rules import Persistence
from nbtorch.detection.scorer import Scorer
from nbtorch.detection.statistics.base import Statistic
from nbtorch.errors import ConfigError, DataError, check_flag, check_share, warn
from nbtorch.models.base import Approximator, NormalModel
from nbtorch.models.pretrained import is_pretrained, taken_over
from nbtorch.monitoring.about import about_monitor
from nbtorch.monitoring.false_alarms import check_new_target, check_time_between, rows_between
from nbtorch.monitoring.fitting.choices import persistence, unfitted_parts
from nbtorch.monitoring.fitting.columns import Columns, check_units, find_columns
from nbtorch.monitoring.fitting.conditions import propose_inputs
from nbtorch.monitoring.fitting.fit_record import abnormal_periods, fingerprint
from nbtorch.monitoring.fitting.healthy_facts import model_errors
from nbtorch.monitoring.fitting.healthy_rows import accepted_rows, baseline_of, training_rows
from nbtorch.monitoring.mute import muted_sensors, without_readings
from nbtorch.monitoring.result import Detection
from nbtorch.monitoring.sensitivity import check_deadband, judged, what_it_sees
from nbtorch.monitoring.stream import Stream, StreamState, warn_of_dead_sensors, warn_of_silence
from nbtorch.parts import resolve
from nbtorch.reading.sheet_file import SheetLike, read_sheet
from nbtorch.signals.features import Signals
from nbtorch.signals.running import Running
from nbtorch.training.training import Training

Choice = str | Mapping[str, Any]


class Monitor(Stored):
    """Learns how a process behaves when healthy, and detects when it does not.

    Args:
        model: The model of normal behaviour. None is the default monitor, `TwoViews`. One that your own
            Lightning Trainer has trained keeps its weights, and `fit` only sets statistics and limits.
        false_alarm_rate: The share of healthy rows that may exceed the limit.
        time_between_false_alarms: Asks instead for a mean time between false events: `"30D"`, or rows.
        inputs: The operating conditions. They explain the other columns and are not judged themselves.
        target: The sensors to judge; by default, all columns but the inputs. Given without `inputs`,
            it makes every other column an input.
        statistics: What is charted, such as `["t2", "q"]`. None follows the model, as do `limit` and `rule`.
        limit: How limits are set, such as `"held_out"`.
        rule: How many rows above the limit make an alarm: `3` in a row, or `Persistence(2, 3)`.
        region: The confidence region. `"auto"` fits one if there are inputs; None never does.
        running: When the plant counts as running; other rows are `stopped`.
        max_step: The longest step between two rows that is not a gap. None measures it on the data.
        training: How and where the model is optimised.
        deadband: By sensor, a deviation in its own units that is too small to be an alarm.
        sensors: The sensor sheet, as a file or as `{tag: {"kind": "angle", ...}}`. A table from `read_table`
            brings its own, over which this one prevails.
        batches: Whether the runs are batches that follow one course. None lets the default monitor find out,
            if a column names the runs.

    Attributes:
        sensors_: The columns that are judged.
        inputs_: The columns that explain them.
        columns_: Every column that detection needs.
        limits_: The limit of each statistic, and of the overall `score`.
        reading_: How the training data were read, for `read_table(path, like=monitor)`.
        summary_: Plain facts about the fit and the calibration.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import condenser
        >>> monitor = nbtorch.Monitor(inputs=["load", "water_temperature"]).fit(condenser(days=8))
        >>> result = monitor.detect(condenser(days=2, seed=1, event="leak"))
        >>> worst = result.findings.iloc[0]
        >>> worst["sensors"][0]
        'vacuum'
    """

    usage = "A monitor detects: use `nbtorch detect` with it. `train task=forecaster` makes a forecaster."

    sensors_: list[str]
    inputs_: list[str]
    columns_: list[str]
    limits_: dict[str, float]
    summary_: dict[str, Any]
    clock_: dict[str, float | None]
    observer_: Observer
    limit_: Limit
    rule_: Persistence
    running_: Running | None
    fingerprint_: str
    screening_: Screening | None = None
    baseline_: dict[str, Any] | None = None
    signals_: Signals | None = None
    reading_: dict[str, Any] | None = None

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        model: NormalModel | Approximator | Choice | None = None,
        *,
        false_alarm_rate: float = 0.01,
        time_between_false_alarms: str | int | None = None,
        inputs: str | Sequence[str] | None = None,
        target: str | Sequence[str] | None = None,
        statistics: Sequence[Statistic | Choice] | Statistic | Choice | None = None,
        limit: Limit | Choice | None = None,
        rule: Persistence | Mapping[str, int] | int | None = None,
        region: ConfidenceRegion | Choice | None = "auto",
        running: Running | Mapping[str, Any] | None = None,
        max_step: str | None = None,
        training: Training | None = None,
        deadband: Mapping[str, float] | None = None,
        sensors: SheetLike | None = None,
        batches: bool | None = None,
    ) -> None:
        if batches is not None:
            check_flag("batches", batches)
        check_deadband(deadband)
        check_share("false_alarm_rate", false_alarm_rate)
        check_time_between(time_between_false_alarms)
        self.model = model
        self.training = training
        self.false_alarm_rate = false_alarm_rate
        self.time_between_false_alarms = time_between_false_alarms
        self.inputs = as_names(inputs) or None
        self.target = as_names(target) or None
        self.statistics = statistics
        self.limit = limit
        self.rule = rule
        self.region = region
        self.running = running
        self.max_step = max_step
        self.deadband = None if deadband is None else dict(deadband)
        self.sensors = None if sensors is None else read_sheet(sensors).plain()
        self.batches = batches

    @property
    def model_(self) -> NormalModel:
        """The fitted model."""
        self._check_fitted()
        return self.observer_.model_

    @property
    def clock(self) -> Clock:
        """How the training data were sampled."""
        self._check_fitted()
        return Clock(**self.clock_)

    @property
    def modes(self) -> dict[str, dict[float, str]]:
        """The modes that training saw, by column and code."""
        return {} if self.signals_ is None else self.signals_.modes_

    def about(self, muted: Sequence[str] = ()) -> dict[str, Any]:
        """The summary, with what is known of each sensor when healthy. Results carry it as `about`."""
        self._check_fitted()
        return about_monitor(self.summary_, self.observer_, self.baseline_, muted)

    def named_monitors(self) -> dict[str, "Monitor"]:
        """This monitor under an empty name, as a `Plant` gives those of its relations."""
        return {"": self}

    def named_columns(self) -> list[str]:
        """The columns that the settings name, as they spell them."""
        running = [] if self.running is None else [resolve(Running, self.running, "running").column]
        return as_names(self.target) + as_names(self.inputs) + running

    def fit(self, normal: Tables) -> Self:
        """Learn from healthy data: a DataFrame, or a list of them if they are separate runs."""
        trained = self.model if is_pretrained(self.model) else None
        # On a clone, so that a fit that fails leaves an earlier one whole.
        fitted = self.clone()._fit(as_frame(normal), trained=trained)
        vars(self).pop("screening_", None)
        return self.adopt(fitted)

    def calibrate(
        self,
        false_alarm_rate: float | None = None,
        *,
        time_between_false_alarms: str | int | None = None,
        normal: Tables | None = None,
        rule: Persistence | Mapping[str, int] | int | None = None,
    ) -> Self:
        """Set new limits without retraining.

        Args:
            false_alarm_rate: The new rate.
            time_between_false_alarms: Or the new mean time between false events.
            normal: Fresh healthy data to set the limits on, in place of those kept from training.
            rule: A new persistence rule.
        """
        self._check_fitted()
        check_new_target(false_alarm_rate, time_between_false_alarms)
        changed = copy.copy(self)
        if false_alarm_rate is not None or time_between_false_alarms is not None:
            changed.false_alarm_rate = self.false_alarm_rate if false_alarm_rate is None else false_alarm_rate
            changed.time_between_false_alarms = time_between_false_alarms
        if rule is not None:
            changed.rule = rule
            changed.rule_ = persistence(rule)
        if normal is not None:
            frame = as_frame(normal)
            self.clock.check(frame.index)
            changed.limit_ = copy.deepcopy(self.limit_)
            changed.screening_ = None
            changed.limit_.refer_to(
                self.observer_, training_rows(frame, columns_of(self), self.clock).healthy
            )
            warn_if_faulty(changed.limit_, self.observer_, self.limits_, self.summary_["false_alarm_rate"])
        changed._set_limits(is_asked=false_alarm_rate is not None or normal is not None)
        vars(self).update(vars(changed))
        return self

    def accept(self, period: Tables, sensors: str | Sequence[str] | None = None) -> Self:
        """Take a period as healthy after all, without retraining or the original data.

        What alarmed in it no longer does, and a level that a sensor has moved to becomes normal.

        Args:
            period: The rows, with every column that detection needs.
            sensors: The sensors that were healthy in it. None means all.
        """
        self._check_fitted()
        observer = copy.deepcopy(self.observer_)
        if not observer.accepting:
            raise ConfigError(
                "accept needs the statistic `tracking`, or another that can take it, and this monitor has "
                "none. Train the default monitor again, or give the period to adapt with trusted=true."
            )
        positions = judged("sensors", as_names(sensors) or self.sensors_, self.sensors_)
        frame = as_frame(period)
        self.check(frame)
        before = self.stream().extend(frame).scores
        if (rows := int(before["score"].notna().sum())) < FEWEST_REFERENCE_ROWS:
            raise DataError(
                f"The period has {rows} rows that can be scored. Give {FEWEST_REFERENCE_ROWS} or more."
            )
        limits = observer.joining.limits_in_force(self.limits_)
        columns = columns_of(self)
        observer.accept(accepted_rows(frame, columns, self.clock), columns.features_of(positions), limits)
        self.observer_ = observer
        record = {
            "start": describe_row(frame.index[0]),
            "end": describe_row(frame.index[-1]),
            "rows": rows,
            "sensors": [self.sensors_[p] for p in positions] if as_names(sensors) else None,
            "alarm_before": float(before["alarm"].sum() / rows),
            "alarm_after": float(self.stream().extend(frame).scores["alarm"].sum() / rows),
        }
        accepted = [*self.summary_.get("accepted", []), record]
        self.summary_ = self.summary_ | self._sensitivity() | {"accepted": accepted}
        return self

    def detect(self, data: Tables, *, mute: str | Sequence[str] | None = None) -> Detection:
        """Score every row of new data. Columns are found by name, and extra ones are ignored.

        Args:
            data: A table, or a list of runs.
            mute: Sensors to leave out, as if they had no readings. The data need not hold them.
        """
        self._check_fitted()
        muted = muted_sensors(mute, self.sensors_)
        frame = without_readings(as_frame(data), muted, self.columns_)
        self.check(frame)
        stream = self.stream()
        result = Detection(**vars(stream.extend(frame)), about=self.about(muted))
        warn_of_silence(stream.silent_conditions)
        warn_of_dead_sensors(result.observed.drop(columns=muted) if muted else result.observed)
        return result

    def check(self, frame: pd.DataFrame) -> None:
        """Raise a `DataError` if a table lacks a column, or has another sampling period than training had."""
        self.clock.check(frame.index)
        locate_trained(self.columns_, frame.columns)
        check_units(frame, self.summary_.get("sheet", {}))
        if self.clock.period is None and (own := Clock.of(frame.index)).period is not None:
            gaps = len(own.runs(frame.index)) - len(self.clock.runs(frame.index))
            if gaps:
                warn(f"The monitor was trained without times, so it reads across these data's {gaps} gaps.")

    def stream(self, resume: StreamState | str | os.PathLike[str] | None = None) -> Stream:
        """Start scoring live data, or go on from a state that `Stream.save` wrote."""
        stream = Stream(self.scorer(), self.columns_, self.clock, self.fingerprint_)
        if resume is not None:
            stream.restore(StreamState.of(resume))
        return stream

    def scorer(self) -> Scorer:
        """The monitor as a torch module from rows and state to scores and state."""
        self._check_fitted()
        width = len(self.sensors_) + len(self.inputs_)
        return Scorer(
            self.observer_, self.limits_, self.rule_, self.running_, self.columns_, width, self.signals_
        ).eval()

    def _fit(self, frame: pd.DataFrame, clock: Clock | None = None, trained: object = None) -> Self:
        training = self.training or Training()
        max_step = None if self.max_step is None else to_seconds("max_step", self.max_step)
        own_clock = Clock.of(frame.index, max_step)
        columns = find_columns(frame, own_clock, self.settings())
        self.sensors_ = columns.sensors
        self.inputs_ = columns.inputs
        self.columns_ = columns.names
        self.running_ = columns.running
        self.signals_ = columns.signals
        self.reading_ = columns.reading
        rows = training_rows(frame, columns, own_clock)
        for message in rows.warnings:
            warn(message)
        healthy = rows.healthy
        observer, limit, self.rule_ = unfitted_parts(self.settings(), columns, separate_runs(frame.index))
        self.observer_ = observer
        self.limit_ = limit

        if type(limit).fit is Limit.fit or trained is not None:
            fitting, calibrating = limit.split(observer, healthy)
            model = None if trained is None else taken_over(trained, fitting, calibrating)
            explained = observer.fit_model(fitting, training, model)
            explained = observer.fit_statistics(explained, training)
            limit.gather(observer, Calibration(calibrating, explained, training))
            errors = model_errors(observer, fitting, calibrating, explained)
        else:  # A user's limit rule that takes the steps in its own way.
            limit.fit(observer, healthy, training)
            errors = model_errors(observer, healthy, healthy, [])
        if observer.joining.is_mean:
            observer.note_usual(limit.reference_)
        self.baseline_ = baseline_of(rows, errors, columns)
        self.clock_ = asdict(clock or own_clock)
        self._describe(healthy, frame.index, Provenance.of(frame).warnings + rows.warnings)
        self._set_limits()
        return self

    def _describe(self, healthy: Healthy, index: pd.Index, warnings: list[str]) -> None:
        self.fingerprint_ = fingerprint(self.observer_, self.columns_)
        self.summary_ = {
            "model": type(self.model_).__name__,
            "sensors": self.sensors_,
            "inputs": self.inputs_,
            "proposed_inputs": {} if healthy.inputs else propose_inputs(healthy),
            "sheet": columns_of(self).described(),
            "batch_rows": columns_of(self).batch_rows,
            "reading_warnings": warnings,
            "statistics": self.observer_.names,
            "training_rows": len(healthy),
            "training_runs": len(healthy.runs),
            "period_seconds": self.clock.period,
            "abnormal_periods": abnormal_periods(self.limit_, self.observer_, index),
            "periods_left_out": len(self.observer_.left_out_),
            "detectors": {s.name: facts for s in self.observer_.statistics_ if (facts := s.summary())},
            **self.model_.summary(),
            **({} if self.screening_ is None else {"generation": self.screening_.generation}),
        }

    def _set_limits(self, is_asked: bool = False) -> None:
        rate = self.false_alarm_rate
        between = self.time_between_false_alarms
        if self.limit_.is_fixed:
            if between is not None or is_asked:
                warn(
                    f"The limit {self.limit_.kind!r} is fixed, and ignores the rate, time and data that you "
                    "give. Train with another limit for that."
                )
            between = None
        elif between is not None:
            rate = self.limit_.rate_for(self.observer_, rows_between(between, self.clock.period), self.rule_)
        self.limits_ = self.limit_.limits(
            self.observer_, rate if self.screening_ is None else self.screening_.remaining(rate)
        )
        if not np.isfinite(list(self.limits_.values())).all():
            raise DataError(
                "No finite limit fits these data. Look for extreme values with `nbtorch inspect`."
            )
        calibration = self.limit_.summary(self.observer_, rate)
        self.summary_ = self.summary_ | {
            "false_alarm_rate": calibration.get("nominal_rate", rate),
            "time_between_false_alarms": between,
            "rule": self.rule_.settings(),
            "limits": self.limits_,
            "calibration": calibration,
            **self._sensitivity(),
        }

    def _sensitivity(self) -> dict[str, Any]:
        facts = (self.baseline_ or {}).get("columns", {})
        is_strict = self.rule_.k > 1
        lone = [name for name in facts if is_strict and facts[name].get("is_lone")]
        return what_it_sees(self.observer_, self.limits_, lone)


def columns_of(monitor: Monitor) -> Columns:
    """What a fitted monitor takes its columns to be."""
    return Columns(
        monitor.sensors_,
        monitor.inputs_,
        monitor.columns_,
        monitor.running_,
        monitor.signals_,
        monitor.reading_,
    )
