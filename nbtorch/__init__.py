"""Learn how a process behaves when healthy; say when it stops, since when, and which sensors show it.

The names below are the public interface. Each is imported on first use, so that `import nbtorch` and
`nbtorch --help` do not wait for torch.
"""

import importlib
from typing import Any

__version__ = "1.0.0"

_EXPORTS = {
    "checkpoint": ["load"],
    "data.reading.table": ["read_table"],
    "detection.band": ["Band"],
    "detection.band_limits": ["Deviations", "OutOfFold"],
    "detection.normal_behaviour": ["NormalBehaviour"],
    "plant": ["Plant"],
    "evaluation": ["evaluate"],
    "export": ["export_onnx"],
    "detection.t2": ["T2"],
    "detection.q": ["Q"],
    "detection.fusion": ["FusedQ", "FusedT2"],
    "data.tennessee_eastman": ["TennesseeEastman"],
    "models.wiener": ["Wiener"],
    "detection.window": ["Energy", "Growth", "Subspace"],
    "detection.growth_fusion": ["GrowthFusion"],
    "dynamics.neuro_wavelet": ["NeuroWavelet"],
    "models.wavelet": ["WaveletAutoregression", "WaveletNetwork"],
    "optim.genetic": ["Genetic"],
    "data.infrared": ["infrared_scan"],
    "detection.limits": ["HeldOut", "KernelDensity", "Parametric", "TrainingPercentile"],
    "detection.region": ["ConfidenceRegion"],
    "detection.rules": ["Persistence"],
    "detection.running": ["Running"],
    "errors": [
        "CheckpointError",
        "ConfigError",
        "DataError",
        "NbtorchError",
        "NbtorchWarning",
        "NotFittedError",
        "OutputError",
        "TrainingError",
    ],
    "forecaster": ["Forecaster"],
    "models.autoencoder": ["Autoencoder"],
    "models.distributed_vae": ["DistributedVAE"],
    "models.grnn": ["GRNN"],
    "models.linear": ["Linear"],
    "models.mlp": ["MLP"],
    "models.pca": ["PCA"],
    "models.prbfn": ["PRBFN"],
    "models.rbfn": ["RBFN"],
    "models.two_views": ["TwoViews"],
    "models.vae": ["VAE"],
    "monitor": ["Monitor"],
    "result": ["Detection"],
    "stream": ["Stream"],
    "training.training": ["Training"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nbtorch' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nbtorch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
