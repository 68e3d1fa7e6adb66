"""What `identify_model` returns, and its report."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.forecasting.forecaster import Forecaster
from nbtorch.identification.comparison import DEFAULT, better
from nbtorch.identification.residuals import (
    LEVEL,
    correlogram,
    lags_to_test,
    partial_autocorrelation,
)
from nbtorch.identification.sensitivity import Sensitivity
from nbtorch.models.dynamic.model import DynamicModel
from nbtorch.models.normal_behaviour import NormalBehaviour
from nbtorch.monitoring.monitor import Monitor

_CORRELOGRAM_LAGS = 60  # Past a day of half hours.


@dataclass(frozen=True, repr=False)
class Identification:
    """What `identify_model` found.

    Attributes:
        model: The chosen structure with its lags, as fitted during the search.
        targets: The columns that it predicts.
        inputs: The candidate inputs that it uses.
        ladder: A row for each candidate structure and target: regressors, and one-step errors in its units.
        tests: A row for each target and residual test, on the test rows.
        sensitivity: How much the chosen model depends on each regressor.
        wide_sensitivity: The sensitivity of the same structure with the first window of lags added.
        test_rows: The targets and all candidate inputs in the test rows. Missing rows part the runs.
        residuals: The chosen model's one-step errors there, a column a target.
        rows: How many rows served for `fit`, `selection` and `test`.
        comparison: Each structure and the default as forecasters: the RMSE up to the `horizon`, in the
            selection and test rows. None if they were not compared.
        one_step_model: The best structure one step ahead, which suits a monitor. Mostly it is `model`.
        task: The `horizon`, `calendar` and `timezone` of the comparison.
        fitted_rows: The targets in the rows that served for the fit.
        notes: What reading the data has warned of.
    """

    model: DynamicModel
    targets: list[str]
    inputs: list[str]
    ladder: pd.DataFrame
    tests: pd.DataFrame
    sensitivity: Sensitivity
    wide_sensitivity: Sensitivity
    test_rows: pd.DataFrame
    residuals: pd.DataFrame
    rows: dict[str, int]
    comparison: pd.DataFrame | None = None
    one_step_model: DynamicModel | None = None
    task: dict[str, Any] = field(default_factory=dict)
    fitted_rows: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def regressors(self) -> list[str]:
        """Such as `level[t-1]`, `pump[t]` and `error(level)[t-2]`."""
        return self.model.regressors_.names

    @property
    def failed_tests(self) -> list[str]:
        """The residual tests that any target fails."""
        return self.tests.index.get_level_values("test")[~self.tests.passed].unique().tolist()

    @property
    def default_is_better(self) -> bool:
        """Whether a `Forecaster` with no settings clearly beat this structure on the selection rows."""
        own = self.ladder.index[self.ladder["chosen"]][0][0]
        return self.comparison is not None and better(self.comparison, own, [DEFAULT]) == DEFAULT

    def monitor(self, **settings: Any) -> Monitor:
        """An unfitted `Monitor` of the thesis's kind around the best one-step structure.

        It takes any further settings. If that structure reads no input, give it the targets' columns alone.
        """
        model = self.one_step_model or self.model
        inputs = [name for name, lags in model.regressors_.input.items() if lags]
        roles: dict[str, Any] = {"target": self.targets, "inputs": inputs} if inputs else {}
        return Monitor(NormalBehaviour(model.clone()), **roles | settings)

    def forecaster(self, **settings: Any) -> Forecaster:
        """An unfitted `Forecaster` of this structure, which takes any further settings."""
        return Forecaster(self.model.clone(), target=self.targets, inputs=self.inputs, **self.task | settings)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the candidate structures, the sensitivities and the residual tests as one HTML page."""
        from nbtorch.report.page import write_page

        write_page(
            path,
            "identification.html",
            found=self,
            unused=[name for name in self.test_rows if name not in self.targets + self.inputs],
            candidates=self.ladder.reset_index().to_dict("records"),
            sections=[self._section(output) for output in range(len(self.targets))],
            level=LEVEL,
            forecasters=[] if self.comparison is None else self.comparison.reset_index().to_dict("records"),
        )

    def _section(self, output: int) -> dict[str, Any]:
        from nbtorch.report.identification import correlogram_figure, residual_figure, sensitivity_figure

        target = self.targets[output]
        errors = self.residuals[target].to_numpy()
        inputs = self.test_rows.drop(columns=self.targets)
        lags = lags_to_test(errors)
        cross = {
            name: correlogram(errors, inputs[name].to_numpy(), lags)
            for name in inputs.dropna(axis=1, how="all")
        }
        chosen = sensitivity_figure(
            pd.DataFrame(self.sensitivity.slopes[:, output], columns=self.sensitivity.names),
            self.sensitivity.scores_by_output()[output],
            self.regressors,
        )
        wide = sensitivity_figure(
            pd.DataFrame(self.wide_sensitivity.slopes[:, output], columns=self.wide_sensitivity.names),
            self.wide_sensitivity.scores_by_output()[output],
            self.regressors,
        )
        series = (self.test_rows if self.fitted_rows is None else self.fitted_rows)[target].to_numpy()
        count = int(np.isfinite(series).sum())
        own = correlogram(series, series, min(_CORRELOGRAM_LAGS, count // 4))
        return {
            "target": target,
            "correlograms": correlogram_figure(own, partial_autocorrelation(own), count),
            "chosen": chosen,
            "wide": wide,
            "residuals": residual_figure(self.residuals[target], correlogram(errors, errors, lags), cross),
            "tests": self.tests.loc[target].reset_index().to_dict("records"),
        }

    def __repr__(self) -> str:
        return _described(self.model)


def _described(model: DynamicModel) -> str:
    function = model.approximator_
    inside = (
        "" if model.is_linear else f" around {type(function).__name__}(units={function.settings()['units']})"
    )
    return f"{type(model).__name__}{inside} on {', '.join(model.regressors_.names)}"
