"""The optimisers on Rosenbrock's function, and fitting and identification on series with known equations.

    python -m benchmarks.identification [rosenbrock] [fit] [identify]

Every figure for a series is measured on its last rows, which no fit has seen, over the seeds 0 to 4.
"""

import sys
import time
from collections.abc import Iterator
from statistics import median

import numpy as np
import torch

from benchmarks.tables import print_tables
from nbtorch import MLP, PRBFN, Training
from nbtorch.data.healthy import Healthy
from nbtorch.datasets.synthetic import (
    Bilinear,
    Chen,
    Priestley,
    SensitivityExample,
    SparseARMA,
    SyntheticSeries,
)
from nbtorch.identification.candidates import one_step_errors
from nbtorch.identification.identify import identify_model
from nbtorch.models.dynamic.model import DynamicModel
from nbtorch.models.dynamic.structures import ARMAX, ARX, NARMAX, NARX
from nbtorch.optim.lmqn import DIRECTIONS, LMQN1

SEEDS = range(5)

TRUE_REGRESSORS = {
    Chen: ["d[t-1]", "d[t-2]", "u[t-1]", "u[t-2]"],
    Bilinear: ["d[t-1]", "d[t-2]", "error(d)[t-1]"],
    SparseARMA: ["d[t-3]", "d[t-4]", "error(d)[t-1]", "error(d)[t-2]"],
    Priestley: ["error(d)[t-1]", "error(d)[t-2]"],
    SensitivityExample: ["x2[t]", "x5[t]", "x7[t]"],
}


def rosenbrock_iterations(direction: str) -> int:
    """Iterations from (-1.2, 1) until the squared move is under 1e-3 and the squared gradient under 1e-7."""
    point = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer = LMQN1([point], direction)

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        value = 100 * (point[1] - point[0] ** 2) ** 2 + (1 - point[0]) ** 2
        value.backward()
        return value

    for iteration in range(1, 20_000):
        before = point.detach().clone()
        optimizer.step(loss)
        gradient = (loss(), point.grad)[1]
        if (point - before).square().sum() < 1e-3 and gradient.square().sum() < 1e-7:
            return iteration
    raise RuntimeError(f"{direction} did not converge.")


def held_out(model: DynamicModel, series: SyntheticSeries) -> tuple[float, float]:
    """The deviation of the one-step residuals in the test rows, and their correlation with the true noise."""
    record = _record(series, ["d", *model.regressors_.input])
    errors = one_step_errors(model, record)[series.training_rows :, 0].numpy()
    return errors.std(), np.corrcoef(errors, series.noise[series.training_rows :])[0, 1]


def fitted(model: DynamicModel, series: SyntheticSeries, training: Training) -> DynamicModel:
    """A copy of the model, fitted on the training rows."""
    model = model.clone()
    with training.seeded():
        model.learn(_record(series, list(series.table)).between(0, series.training_rows), training)
    return model


def rosenbrock() -> list[dict[str, object]]:
    """Each direction rule of `LMQN1`."""
    return [{"Direction": f"`{name}`", "Iterations": rosenbrock_iterations(name)} for name in DIRECTIONS]


def fit() -> Iterator[dict[str, object]]:
    """The true lags, and the published shares of rows for fitting and for stopping."""
    chen = {"output_lags": 2, "input_lags": [1, 2], "validation_share": 0.5}
    bilinear = {"output_lags": 2, "error_lags": 1, "validation_share": 0.5}
    cases = [
        (Chen, ARX(**chen), Training()),
        (Chen, NARX(PRBFN(), **chen), Training(optimizer="lmqn1")),
        (Chen, NARX(MLP(), **chen), Training()),
        (Bilinear, ARMAX(**bilinear), Training()),
        (Bilinear, NARMAX(PRBFN(), **bilinear), Training(optimizer="lmqn1")),
        (Bilinear, NARMAX(MLP(), **bilinear), Training()),
        (SparseARMA, ARMAX(output_lags=[3, 4], error_lags=2, validation_share=0.25), Training()),
        (Priestley, NARMAX(MLP(), output_lags=[], error_lags=2, validation_share=0.25), Training()),
    ]
    for example, model, training in cases:
        started = time.process_time()
        scores = [held_out(fitted(model, series, training), series) for series in map(example, SEEDS)]
        name = ", ".join(
            str(part) for part in (type(model).__name__, model.approximator, training.optimizer) if part
        )
        yield {"Series": example.__name__, "Model": name, **_summary(scores, started)}


def identify() -> Iterator[dict[str, object]]:
    """`identify_model` at its defaults, and on Priestley's series with a radial network of five units."""
    radial = {"structures": "narmax", "approximator": PRBFN(5), "sizes": None, "max_lag": 5}
    cases = [
        (Chen, "defaults", {}),
        (Bilinear, "defaults", {}),
        (SparseARMA, "defaults", {}),
        (Priestley, "defaults", {}),
        (Priestley, "five radial units", radial | {"training": Training(optimizer="lmqn1")}),
        (SensitivityExample, "`max_lag=0`", {"max_lag": 0}),
    ]
    for example, label, settings in cases:
        started = time.process_time()
        scores = []
        exact = 0
        for series in map(example, SEEDS):
            found = identify_model(series.training(), "d", list(series.table)[1:], compare=False, **settings)
            print(f"{example.__name__}: {found}", file=sys.stderr)
            scores.append(held_out(found.model, series))
            exact += found.regressors == TRUE_REGRESSORS[example]
        found_in = {"Series": example.__name__, "Settings": label, "True lags": f"{exact} of {len(SEEDS)}"}
        yield found_in | _summary(scores, started)


def _record(series: SyntheticSeries, columns: list[str]) -> Healthy:
    return Healthy([torch.tensor(series.table[columns].to_numpy())], columns[:1], columns[1:])


def _summary(scores: list[tuple[float, float]], started: float) -> dict[str, object]:
    deviations, correlations = zip(*scores, strict=True)
    return {
        "Deviation (range)": f"{median(deviations):.3f} ({min(deviations):.3f} to {max(deviations):.3f})",
        "Correlation": f"{median(correlations):.3f}",
        "CPU seconds": f"{(time.process_time() - started) / len(scores):.2g}",
    }


if __name__ == "__main__":
    print_tables(rosenbrock, fit, identify)
