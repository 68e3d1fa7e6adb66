"""The methods that are compared. Each is fitted on a split, and gives back a function that flags rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.detection_cases import Split
from nbtorch.monitoring.monitor import Monitor

RATE = 0.01

Flags = Callable[[pd.DataFrame], np.ndarray]
Method = Callable[[Split], Flags]


def ours(takes_inputs: bool = True, **settings: Any) -> Method:
    def fit(split: Split) -> Flags:
        inputs = split.inputs if takes_inputs else None
        monitor = Monitor(false_alarm_rate=RATE, inputs=inputs, **settings).fit(split.training)
        return lambda frame: monitor.detect(frame).scores["exceeds"].to_numpy()

    return fit


def pyod_autoencoder(split: Split) -> Flags:
    from pyod.models.auto_encoder import AutoEncoder

    model = AutoEncoder(contamination=RATE, verbose=0).fit(pd.concat(split.training).to_numpy())
    return lambda frame: model.predict(frame.to_numpy()) > 0


def bibmon_pca(split: Split) -> Flags:
    import bibmon

    model = bibmon.PCA()
    model.fit(pd.concat(split.training, ignore_index=True), lim_conf=1 - RATE)

    def flags(frame: pd.DataFrame) -> np.ndarray:
        model.predict(frame.reset_index(drop=True))
        return np.asarray(model.SPE_test > model.limSPE)

    return flags


METHODS: dict[str, Method] = {
    "nbtorch default": ours(),
    "nbtorch PCA": ours(False, model="pca"),
    "nbtorch autoencoder": ours(False, model="autoencoder"),
    "nbtorch VAE": ours(False, model="vae"),
    "nbtorch distributed VAE": ours(False, model="distributed_vae"),
    "nbtorch Wiener": ours(False, model="wiener"),
    "Full-rank T2": ours(False, model={"kind": "pca", "components": "all"}, statistics="t2"),
    "PyOD autoencoder": pyod_autoencoder,
    "BibMon PCA": bibmon_pca,
}

ABLATIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "no temporal view": {"model": {"kind": "default", "views": ["cross"]}},
    "no cross view": {"model": {"kind": "default", "views": ["temporal"]}},
    "no neural correction": {"model": {"kind": "default", "neural": False}},
    "no allowance for extrapolation": {"model": {"kind": "default", "extrapolation": False}},
    "abnormal periods left in": {"model": {"kind": "default", "robust": False}},
    "fixed baselines": {"model": {"kind": "default", "wandering": False}},
    "tracking alone": {"statistics": "tracking"},
    "limit not checked forward": {"limit": "cross_validated"},
}
"""The settings of the default monitor without each of its parts."""
