"""The speed of dynamic models, beside the plain loop and beside SysIdentPy, in processor time."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from benchmarks.timing import Row, median_seconds
from nbtorch import MLP, PRBFN, Forecaster, Training
from nbtorch.datasets.series import Silverbox
from nbtorch.models.approximators.linear import Linear
from nbtorch.models.base import Approximator
from nbtorch.models.dynamic.lags import Regressors
from nbtorch.models.dynamic.recurrence import Recurrence
from nbtorch.models.dynamic.structures import NARX

SAMPLES = 3000
LAGS = 3
UNITS = 16


def gradient_seconds(function: Approximator) -> tuple[float, float, float]:
    """A loss and gradient on five output and five error lags: fast, unrolled, and with nothing fed back."""
    torch.manual_seed(0)
    regressors = Regressors.of(["d"], [], {"output": 5, "error": 5})
    table = torch.randn(1, regressors.memory + SAMPLES, 2, dtype=torch.float64)
    vectors = regressors(table)[0]
    targets = table[:, regressors.memory :, :1]
    function.initialise(vectors, targets[0])
    limits = torch.tensor([[-1e6], [1e6]], dtype=torch.float64)
    loop = Recurrence(function, regressors, torch.ones(1, dtype=torch.float64), limits)
    free = torch.zeros_like(targets, dtype=torch.bool)

    def gradient(predict: Callable[[], torch.Tensor]) -> None:
        function.zero_grad()
        (targets - predict()).square().mean().backward()

    fast, narx = median_seconds(
        [partial(gradient, lambda: loop(table, free)), partial(gradient, lambda: function(vectors))], 100
    )
    (plain,) = median_seconds([partial(gradient, lambda: loop.unroll(table, free)[0])], 1)
    return fast, plain, narx


def recurrence() -> list[Row]:
    """NARMAX beside the plain loop, and beside a NARX of the same size whose regressors are ready made."""
    rows = []
    functions = {"MLP": MLP(15), "PRBFN I": PRBFN(15, variant=1), "PRBFN II": PRBFN(15), "linear": Linear()}
    for name, function in functions.items():
        fast, plain, narx = (1e3 * value for value in gradient_seconds(function))
        work = f"NARMAX loss and gradient, {name}"
        ours = f"{fast:.2f} ms"
        rows.append((work, ours, f"plain loop {plain:.0f} ms", f"{plain / fast:.0f} times faster"))
        rows.append((work, ours, f"NARX {narx:.2f} ms", f"{fast / narx:.1f} times the cost"))
    return rows


def silverbox() -> list[Row]:
    """Fit and free run of a NARX with 3 lags and 16 tanh units, here and in SysIdentPy.

    Ours reads the input at lags 0 to 2; SysIdentPy's lags begin at 1. Both are trained one step ahead.
    """
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.neural_network import NARXNN

    training = Silverbox().training()
    (test, start) = Silverbox().trial()
    # SysIdentPy leaves scaling to its user, and learns far better with it.
    mean = training.mean()
    deviation = training.std()
    (u, y) = [((training - mean) / deviation)[[column]].to_numpy() for column in ("V1", "V2")]
    (test_u, test_y) = [
        ((test[start - LAGS :] - mean) / deviation)[[column]].to_numpy() for column in ("V1", "V2")
    ]
    network = torch.nn.Sequential(
        torch.nn.Linear(2 * LAGS, UNITS), torch.nn.Tanh(), torch.nn.Linear(UNITS, 1)
    )
    peer = NARXNN(
        net=network,
        ylag=LAGS,
        xlag=LAGS,
        basis_function=Polynomial(1),
        epochs=30,
        optim_params={},
        random_state=0,
    )
    model = NARX(MLP(UNITS), output_lags=LAGS, input_lags=LAGS - 1, horizon=1)
    ours = Forecaster(model, target="V2", inputs="V1", folds=1, training=Training(max_epochs=10))

    (fit,) = median_seconds([lambda: ours.fit(training)], 3)
    began = time.process_time()
    peer.fit(X=u, y=y)
    peer_fit = time.process_time() - began

    def simulate() -> np.ndarray:
        return ours.simulate(test[start:], history=test[:start])["V2"].to_numpy()

    def peer_simulate() -> np.ndarray:
        return peer.predict(X=test_u, y=test_y[:LAGS])[LAGS:, 0] * deviation["V2"] + mean["V2"]

    run, peer_run = median_seconds([simulate, peer_simulate], 15)
    error = 1000.0 * np.sqrt(np.mean((simulate() - test["V2"][start:]) ** 2))
    peer_error = 1000.0 * np.sqrt(np.mean((peer_simulate() - test["V2"][start:]) ** 2))
    return [
        (
            "Free run of Silverbox",
            f"{1e3 * run:.1f} ms",
            f"SysIdentPy {1e3 * peer_run:.0f} ms",
            f"{peer_run / run:.0f} times faster",
        ),
        (
            "Fit on Silverbox",
            f"{fit:.2f} s, to {error:.2f} mV",
            f"SysIdentPy {peer_fit:.1f} s, to {peer_error:.2f} mV",
            f"{peer_fit / fit:.0f} times faster",
        ),
    ]
