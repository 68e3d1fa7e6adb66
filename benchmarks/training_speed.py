"""How fast the networks train, beside a bare torch loop and PyOD, in processor time.

Our time is that of the whole `Monitor.fit`, with its scaling, validation, statistics and limits.
The others get the rows that it trains on.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import nn

from benchmarks.timing import Row, median_seconds
from nbtorch import VAE, Autoencoder, DistributedVAE, Monitor, Training
from nbtorch.models.base import NormalModel

ROWS = 24_000
SENSORS = 52
HIDDEN = 48
LATENT = 28
EPOCHS = 50
BATCH = 1024
TRAINED_ROWS = round(0.85 * ROWS)


def plant() -> pd.DataFrame:
    """Sensors that share twenty drivers."""
    random = np.random.default_rng(0)
    values = random.normal(size=(ROWS, 20)) @ random.normal(size=(20, SENSORS))
    return pd.DataFrame(values + random.normal(size=values.shape)).add_prefix("sensor_")


def fit_ours(model: NormalModel, frame: pd.DataFrame) -> None:
    training = Training(max_epochs=EPOCHS, patience=EPOCHS, batch_size=BATCH)
    Monitor(model, limit="training_percentile", training=training).fit(frame)


def fit_bare(variational: bool, frame: pd.DataFrame) -> None:
    """The least that trains the same network: slices of one tensor, and fused Adam."""
    rows = torch.tensor(frame.to_numpy()[:TRAINED_ROWS], dtype=torch.float32)
    rows = (rows - rows.mean(0)) / rows.std(0)
    encoder = nn.Sequential(
        nn.Linear(SENSORS, HIDDEN), nn.ELU(), nn.Linear(HIDDEN, LATENT * (1 + variational))
    )
    decoder = nn.Sequential(nn.Linear(LATENT, HIDDEN), nn.ELU(), nn.Linear(HIDDEN, SENSORS))
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], fused=True)
    for _ in range(EPOCHS):
        for batch in rows[torch.randperm(len(rows))].split(BATCH):
            code = encoder(batch)
            penalty = 0.0
            if variational:
                mean, log_variance = code.chunk(2, dim=1)
                code = mean + (0.5 * log_variance).exp() * torch.randn_like(mean)
                penalty = 0.5 * (mean.square() + log_variance.exp() - log_variance - 1).sum()
            loss = ((decoder(code) - batch).square().sum() + penalty) / len(batch)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()


def fit_pyod(variational: bool, frame: pd.DataFrame) -> None:
    from pyod.models import auto_encoder, vae

    shared = {"epoch_num": EPOCHS, "batch_size": BATCH, "hidden_activation_name": "elu", "verbose": 0}
    shared |= {"batch_norm": False, "dropout_rate": 0.0, "device": "cpu"}
    if variational:
        peer = vae.VAE(
            encoder_neuron_list=[HIDDEN], decoder_neuron_list=[HIDDEN], latent_dim=LATENT, **shared
        )
    else:
        peer = auto_encoder.AutoEncoder(hidden_neuron_list=[HIDDEN, LATENT], **shared)
    peer.fit(frame.to_numpy()[:TRAINED_ROWS])


def seconds(fits: list[Callable[[pd.DataFrame], None]], repeats: int) -> list[float]:
    frame = plant()
    return median_seconds([partial(fit, frame) for fit in fits], repeats)


def networks(repeats: int = 5) -> list[Row]:
    """The same network, batch and epochs under nbtorch, a bare loop and PyOD."""
    rows: list[Row] = []
    for kind, variational in ((Autoencoder, False), (VAE, True)):
        model = kind(LATENT, [HIDDEN], bypass=False)
        name = kind.__name__
        fits = [partial(fit_ours, model), partial(fit_bare, variational), partial(fit_pyod, variational)]
        ours, bare, pyod = seconds(fits, repeats)
        rows += [
            (f"{name} training", f"{ours:.2f} s", f"bare loop {bare:.2f} s", f"{ours / bare:.2f}"),
            (f"{name} training", f"{ours:.2f} s", f"PyOD {pyod:.2f} s", f"{pyod / ours:.1f} faster"),
        ]
    return rows


def sequence(repeats: int = 1, epochs: tuple[int, ...] = (5, 10)) -> list[Row]:
    """The sequence model beside PyOD's LSTM detector, at default sizes, on the same rows and epochs."""
    from pyod.models.ts_lstm import LSTMAD

    frame = plant().iloc[:6000]
    table = []
    # We hold out 15 % of the rows to stop by, so the peer is given only those that we train on.
    rows = frame.to_numpy()[: round(0.85 * len(frame))]
    for count in epochs:
        monitor = Monitor("sequence", training=Training(max_epochs=count, patience=count))
        fits = [partial(monitor.fit, frame), partial(LSTMAD(epochs=count).fit, rows)]
        ours, pyod = median_seconds(fits, repeats)
        work = f"Sequence model training, {count} epochs"
        ratio = f"{pyod / ours:.1f} times faster"
        table.append((work, f"{ours:.2f} s", f"PyOD's LSTM {pyod:.2f} s", ratio))
    return table


def blocks(repeats: int = 3) -> list[Row]:
    """Seven VAEs beside one, all at their default sizes."""
    seven = {f"block_{number}": [f"sensor_{n}" for n in range(number, SENSORS, 7)] for number in range(7)}
    ours, one = seconds([partial(fit_ours, DistributedVAE(blocks=seven)), partial(fit_ours, VAE())], repeats)
    return [("Distributed VAE, 7 blocks", f"{ours:.2f} s", f"one VAE {one:.2f} s", f"{ours / one:.2f}")]
