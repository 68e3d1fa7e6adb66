"""From a series to the structure and lags of its model, with the evidence for them."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from nbtorch.data.columns import as_names
from nbtorch.data.healthy import Healthy
from nbtorch.data.provenance import reading_warnings
from nbtorch.data.runs import Tables, as_frame
from nbtorch.errors import ConfigError, DataError, check_choice, check_count, check_flag, check_share, listed
from nbtorch.forecasting.forecaster import Forecaster
from nbtorch.forecasting.timeline import Timeline
from nbtorch.forecasting.wild_readings import without_spikes
from nbtorch.identification.candidates import Candidate, Workbench, one_step_errors
from nbtorch.identification.comparison import DEFAULT, better, compared
from nbtorch.identification.residuals import LAGS, residual_tests
from nbtorch.identification.result import Identification
from nbtorch.identification.structure_search import STRUCTURES, StructureSearch, best_structure
from nbtorch.models.base import Approximator
from nbtorch.models.dynamic.model import DynamicModel
from nbtorch.parts import resolve
from nbtorch.training.size_search import check_sizes
from nbtorch.training.training import Training

_FIT_SHARE = 0.6
_TEST_SHARE = 0.2
_FEWEST_ROWS = 150
_MOST_UNNAMED_TARGETS = 5
_SEARCH_EPOCHS = 60


def identify_model(  # noqa: PLR0913 (fixtures and parameters)
    history: Tables,
    target: str | Sequence[str] | None = None,
    inputs: str | Sequence[str] | None = None,
    *,
    structures: str | Sequence[str] = STRUCTURES,
    approximator: Approximator | str | Mapping[str, Any] = "mlp",
    sizes: Sequence[int] | None = (3, 6, 12, 24),
    max_lag: int | None = None,
    window: int = 5,
    cutoff: float = 0.1,
    max_rows: int = 10_000,
    horizon: int | None = None,
    calendar: str | Sequence[str] | None = "auto",
    timezone: str | None = None,
    compare: bool = True,
    training: Training | None = None,
    progress: Callable[[str], None] | None = None,
) -> Identification:
    """Find the lags and the simplest structure that predict a series, and set them beside the default.

    The first 60 % of the rows fit each candidate, the next 20 % choose among them, and the rest only test.

    Args:
        history: A DataFrame, or a list of them if they are separate runs.
        target: The columns to predict; by default, all but the inputs.
        inputs: The columns that may drive them.
        structures: The candidates to try, among `arx`, `armax`, `narx` and `narmax`.
        approximator: The function inside the nonlinear structures, or its name.
        sizes: The numbers of units to try, once the lags are found. None keeps the approximator's own.
        max_lag: Every lag up to this is tried; 0 gives a static model. None tries those up to 10, and the
            seasons and dead times that a linear analysis finds.
        window: How many lags of each signal are offered at a time.
        cutoff: Regressors whose sensitivity scores below this are dropped together, if the refit is no worse.
        max_rows: Only this many of the latest rows of a longer record are used.
        horizon: The structures are finally judged on forecasts of this many steps. None is as a `Forecaster`.
        calendar: The calendar of those forecasts, as in a `Forecaster`.
        timezone: The time zone of that calendar.
        compare: False skips those forecasts, and chooses by the one-step error alone.
        training: How each candidate is optimised. Levenberg-Marquardt gets 60 epochs by default.
        progress: Is called with a line of text about each candidate.
    """
    kinds = as_names(structures) or list(STRUCTURES)
    for kind in kinds:
        check_choice("structures", kind, STRUCTURES)
    check_count("max_lag", max_lag or 0, least=0)
    check_count("window", window)
    check_share("cutoff", cutoff)
    check_count("max_rows", max_rows, least=_FEWEST_ROWS)
    function = resolve(Approximator, approximator, "approximator")
    training = training or Training()
    if "units" not in function.settings():
        raise ConfigError(
            f"NARX and NARMAX cannot use {function!r}. For linear models, set structures=[arx,armax]."
        )
    if sizes is not None:
        check_sizes(sizes)
    check_flag("compare", compare)
    task: dict[str, Any] = {"horizon": horizon, "calendar": calendar, "timezone": timezone}
    default = Forecaster(training=training, **task)
    if training.max_epochs is None and (training.optimizer or function.recipe.optimizer) == "lm":
        training = training.clone(max_epochs=_SEARCH_EPOCHS)

    frame = as_frame(history)
    record, runs = _record(frame, as_names(target), as_names(inputs), max_rows)
    if max_lag == 0 and not (record.inputs and {"arx", "narx"} & set(kinds)):
        raise ConfigError("max_lag=0 is a static model. Name its inputs, and keep arx or narx in structures.")
    fit_rows = round(_FIT_SHARE * len(record))
    test_start = round((1 - _TEST_SHARE) * len(record))
    bench = Workbench(record.between(0, test_start), fit_rows, training)
    if progress:
        bench.on_fit = lambda candidate: progress(_progress_line(candidate))
    search = StructureSearch(bench, function, max_lag, window, cutoff, sizes)
    found = search.run(kinds)
    chosen = one_step = best_structure(found)
    comparison = None
    if compare:
        default = default.clone(target=record.sensors, inputs=record.inputs)
        rivals = {
            kind: default.clone(model=own.model, inputs=_inputs_of(own.model), training=training)
            for kind, own in found.items()
        }
        comparison = compared(
            rivals | {DEFAULT: default}, runs, fit_rows, test_start, progress or (lambda line: None)
        )
        chosen = better(comparison, one_step, list(found))

    errors = {kind: one_step_errors(candidate.model, record) for kind, candidate in found.items()}
    test = record.between(test_start, len(record))
    test_rows = _parted(test.rows(), test, record.sensors + record.inputs)
    residuals = {kind: _parted(values[test_start:], test, record.sensors) for kind, values in errors.items()}
    tests = {kind: _tests(values, test_rows) for kind, values in residuals.items()}
    model = found[chosen].model
    return Identification(
        model=model,
        targets=record.sensors,
        inputs=_inputs_of(model),
        ladder=_candidate_table(found, errors, tests, chosen, test_start),
        tests=tests[chosen],
        sensitivity=found[chosen].sensitivity,
        wide_sensitivity=search.widened(found[chosen]).sensitivity,
        test_rows=test_rows,
        residuals=residuals[chosen],
        rows={"fit": fit_rows, "selection": test_start - fit_rows, "test": len(test)},
        comparison=comparison,
        one_step_model=found[one_step].model,
        task=task,
        fitted_rows=_parted(bench.fitting.rows()[:, : len(record.sensors)], bench.fitting, record.sensors),
        notes=reading_warnings(frame),
    )


def _inputs_of(model: DynamicModel) -> list[str]:
    return [name for name, lags in model.regressors_.input.items() if lags]


def _record(
    frame: pd.DataFrame, target: list[str], inputs: list[str], max_rows: int
) -> tuple[Healthy, list[pd.DataFrame]]:
    """The latest rows on the targets' clock, as a `Forecaster` would lay them out; and the same as tables."""
    timeline = Timeline.of(frame, target, inputs)
    targets = timeline.targets
    inputs = timeline.inputs
    if not target and len(targets) > _MOST_UNNAMED_TARGETS:
        raise ConfigError(f"Name the target (data.target), among {listed(targets)}.")
    aligned = [timeline.align(run) for _, run in timeline.runs(frame)]
    screened = [without_spikes(run.values, run.index, targets + inputs, len(targets)) for run in aligned]
    record = Healthy([torch.from_numpy(run) for run in screened], targets, inputs)
    known = record.rows()[:, : len(targets)].isfinite().all(1).nonzero()[-max_rows:, 0]
    if len(known) < _FEWEST_ROWS:
        raise DataError(f"{len(known)} rows of {listed(targets)} are too few. Give at least {_FEWEST_ROWS}.")
    record = record.between(int(known[0]), int(known[-1]) + 1)
    if constant := [n for n, column in zip(targets, record.rows().T, strict=False) if np.nanstd(column) == 0]:
        raise DataError(f"There is nothing to identify in {listed(constant)}: it never changes.")
    index = aligned[0].index.append([run.index for run in aligned[1:]])[int(known[0]) : int(known[-1]) + 1]
    table = pd.DataFrame(record.rows().numpy(), index, targets + inputs)
    ends = np.cumsum([0, *map(len, record.runs)])
    return record, [table.iloc[start:stop] for start, stop in pairwise(ends)]


def _parted(values: torch.Tensor, record: Healthy, columns: list[str]) -> pd.DataFrame:
    """A value for each row of a record, with missing rows between its runs so that no test reaches across."""
    gap = values.new_full((LAGS, len(columns)), torch.nan)
    pieces = [piece for run in values.split([len(run) for run in record.runs]) for piece in (gap, run)]
    return pd.DataFrame(torch.cat(pieces[1:]).numpy(), columns=columns)


def _tests(residuals: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    inputs = {name: rows[name].to_numpy() for name in rows if name not in residuals}
    tables = {
        name: residual_tests(residuals[name].to_numpy(), rows[name].to_numpy(), inputs) for name in residuals
    }
    return pd.concat(tables, names=["target"])


def _candidate_table(
    found: dict[str, Candidate],
    errors: dict[str, torch.Tensor],
    tests: dict[str, pd.DataFrame],
    chosen: str,
    test_start: int,
) -> pd.DataFrame:
    """Errors are measured on the rows that every structure can predict."""
    missing = torch.stack(list(errors.values())).isnan().any(0)
    rows = {}
    for kind, candidate in found.items():
        squares = errors[kind].square().masked_fill(missing, torch.nan)
        for column, target in enumerate(candidate.fitted_on.sensors):
            rows[kind, target] = {
                "structure": type(candidate.model).__name__,
                "regressors": ", ".join(candidate.model.regressors_.names),
                "parameters": candidate.n_parameters,
                "selection_rmse": float(
                    squares[len(candidate.fitted_on) : test_start, column].nanmean().sqrt()
                ),
                "test_rmse": float(squares[test_start:, column].nanmean().sqrt()),
                "tests_failed": int((~tests[kind].loc[target].passed).sum()),
                "chosen": kind == chosen,
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["rung", "target"])


def _progress_line(candidate: Candidate) -> str:
    size = f"{len(candidate.terms)} regressors, {candidate.n_parameters} parameters"
    return f"{type(candidate.model).__name__}, {size}: {candidate.held_out_loss:.3%} of the variance left"
