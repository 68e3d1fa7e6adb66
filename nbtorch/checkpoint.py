"""Saving and loading. A checkpoint holds tensors and plain values only, so opening one runs no code."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from nbtorch import __version__
from nbtorch.errors import CheckpointError, NotFittedError, listed, warn
from nbtorch.files import atomic_write
from nbtorch.layers import FUNCTIONS, describe_layer, holds_tensors, rebuild_layer
from nbtorch.parts import Part, PartT, construct, is_users, registered, stored_name, users_class

FORMAT_VERSION = 3

_OTHER_FILE = "Check which file belongs to which option."

_BUILT_INTO_FORMAT_1 = """
    ARMAX ARX Adaptation Approximator Autoencoder Band Bank BlockLayer BlockNetwork Bookmark Bottleneck
    Calendar Chart Charts ConfidenceRegion Correction CrossValidated Cusum Deviations DistributedVAE
    DynamicModel EachTarget Energy Ensemble Evolution Ewma FIR Familiarity Forecaster FusedQ FusedT2 Fusion
    GRNN Genetic Growth GrowthFusion HeldOut History InputDensity Intervals JointGaussian KernelDensity Limit
    Linear LinearNoise MLP Module Monitor NARMAX NARX NFIR NOE NeuroWavelet NormalBehaviour NormalModel OE
    Observer OutOfFold PCA PRBFN Parametric Patterns Persistence Plant Predictor Q RBFN Regressors Rows
    Running Scaler SeparableFit Shewhart Signature Standardiser Statistic Stored StreamState Subspace T2
    Timeline Trainable Training TrainingPercentile TwoViews VAE WaveletAutoregression WaveletLayer
    WaveletNetwork Wiener WindowDetector
""".split()  # noqa: SIM905
"""Format 1 stored every class under its bare name. Any name but these was a user's."""


class Stored(Part):
    """A part that a user holds and saves. It is of no use until it has learned something."""

    first_step: ClassVar[str] = "fit"
    usage: ClassVar[str] = _OTHER_FILE
    """Told to a user who hands it to a command that needs something else."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that it has learned to one file, for `nbtorch.load`."""
        self._check_fitted()
        save(self, path)

    def _check_fitted(self) -> None:
        if not self.learned():
            raise NotFittedError(
                f"This {type(self).__name__.lower()} has learned nothing yet. Call {self.first_step}, "
                "or open one with nbtorch.load."
            )


def save(part: Part, path: str | os.PathLike[str]) -> None:
    """Write a part to one file, which is either whole or left as it was."""
    # Through memory, because torch reports a full disk as an opaque RuntimeError.
    packed = io.BytesIO()
    torch.save(pack(part), packed)
    with atomic_write(path) as file:
        file.write(packed.getbuffer())


def load(path: str | os.PathLike[str]) -> Any:
    """Open whatever nbtorch saved at `path`: a monitor, a forecaster, a plant or a store."""
    path = Path(path).expanduser()
    return unpack(read_archive(path), path)


def pack(part: Part) -> dict[str, Any]:
    """A part as tensors and plain values, under the header of the format."""
    return {
        "format": "nbtorch",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "content": _Encoder().encode(part),
    }


def unpack(stored: object, path: object) -> Any:
    """The part that `pack` packed. `path` names its file in an error."""
    if isinstance(stored, dict) and "nbtorch" in stored and "state_dict" in stored:
        raise CheckpointError(
            f"{path} is a Lightning checkpoint of a model alone. Open it with the model's "
            "load_from_checkpoint, or use the model.ckpt of a training run."
        )
    if not isinstance(stored, dict) or stored.get("format") != "nbtorch":
        raise CheckpointError(
            f"{path} is a torch file, but not nbtorch's. Use the model.ckpt of a training run."
        )
    version = stored.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format version {version} (written by nbtorch {stored.get('written_by')}), and "
            f"nbtorch {__version__} reads up to version {FORMAT_VERSION}. Upgrade nbtorch."
        )
    try:
        return _Decoder(version).decode(stored["content"])
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise CheckpointError(f"{path} cannot be rebuilt: {error}. Restore it from a copy.") from error


def load_as(expected: type[PartT], path: str | os.PathLike[str]) -> PartT:
    """Like `load`, for a caller that can use only one class."""
    part = load(path)
    if not isinstance(part, expected):
        raise wrong_kind(path, part, expected.__name__)
    return part


def wrong_kind(path: str | os.PathLike[str], found: object, needed: str) -> CheckpointError:
    """The error for a sound file that holds something else than is needed."""
    fix = found.usage if isinstance(found, Stored) else _OTHER_FILE
    return CheckpointError(
        f"{path} holds a stored {type(found).__name__}, but a stored {needed} is needed here. {fix}"
    )


def unnamed_layers(part: Part) -> dict[str, Any]:
    """The layers and tensors that a user's part holds under ordinary names, without a final underscore."""
    if not is_users(type(part)):
        return {}
    held = dict(vars(part))
    for table in ("_parameters", "_buffers", "_modules"):
        held |= held.pop(table, {})
    left_out = {*part.learned(), *part.transient, *held.get("_non_persistent_buffers_set", ())}
    # An argument is stored as one, unless it is a part that was fitted in place.
    left_out |= {k for k, v in part.settings().items() if not (isinstance(v, Part) and v.learned())}
    return {name: value for name, value in held.items() if name not in left_out and holds_tensors(value)}


def check_storable(model: nn.Module, is_saved: bool) -> None:
    """Before training: refuse a layer that cannot be stored, and anything else if the model `is_saved`."""
    if not isinstance(model, Part) or not any(
        isinstance(m, Part) and is_users(type(m)) for m in model.modules()
    ):
        return
    try:
        pack(model)
    except CheckpointError as error:
        if is_saved or isinstance(error, UnstorableLayerError):
            raise CheckpointError(f"This model could not be saved, so it is not trained. {error}") from None
        warn(f"This model will train, but cannot be saved. {error}")


class UnstorableLayerError(CheckpointError):
    """A torch layer holds something that is neither a tensor nor a plain value."""


def read_archive(path: Path) -> object:
    """The tensors and plain values in a torch file, once its checksums are seen to hold."""
    if not path.is_file():
        inside = path / "model.ckpt"
        fix = f"Did you mean {inside}?" if inside.is_file() else "Check the path."
        raise CheckpointError(f"There is no file at {path}. {fix}")
    try:
        # Torch skips the archive's checksums, and would load a flipped bit as a wrong weight.
        with zipfile.ZipFile(path) as archive:
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(damaged)
        return torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise CheckpointError(f"{path} may not be read. Check its permissions.") from error
    except Exception as error:  # The unpickler can raise nearly anything on foreign bytes.
        raise CheckpointError(
            f"{path} is truncated, damaged or not an nbtorch checkpoint. Copy it again, or give the "
            "model.ckpt of a training run."
        ) from error


class _Encoder:
    """Plain values and tensors stand for themselves; any dict in the result is a tagged object."""

    def __init__(self) -> None:
        # A layer or parameter that is held twice becomes one dict, which torch's archive keeps as one.
        self._shared: dict[int, tuple[object, Any]] = {}

    def encode(self, value: Any) -> Any:
        if not isinstance(value, nn.Parameter | nn.Module) or isinstance(value, Part):
            return self._encoded(value)
        if id(value) not in self._shared:
            self._shared[id(value)] = value, self._encoded(value)
        return self._shared[id(value)][1]

    def _encoded(self, value: Any) -> Any:  # noqa: C901, PLR0912, PLR0911 (a case for each type)
        match value:
            case np.generic():
                return value.item()
            case None | bool() | int() | float() | str() | torch.dtype():
                return value
            case Part():
                return self._part(value)
            case Tensor() if nn.parameter.is_lazy(value):
                raise UnstorableLayerError("A lazy layer has no weights yet; call it once first.")
            case nn.Parameter():
                return {"parameter": self.encode(value.data), "trainable": value.requires_grad}
            case Tensor():
                return value.detach().cpu().clone()
            case np.ndarray():
                return {"array": torch.tensor(np.ascontiguousarray(value).reshape(value.shape))}
            case nn.ModuleList() if type(value) is nn.ModuleList:
                return {"modules": self.encode(list(value))}
            case nn.ParameterList() if type(value) is nn.ParameterList:
                return {"parameters": self.encode(list(value))}
            case nn.Module():
                return self._layer(value)
            case dict():
                return {"mapping": {self.encode(key): self.encode(item) for key, item in value.items()}}
            case set():
                return {"set": self.encode(list(value))}
            case list() | range():
                return [self.encode(item) for item in value]
            case tuple():
                return tuple(self.encode(item) for item in value)
        for name, function in FUNCTIONS.items():
            if value is function:
                return {"function": name}
        raise CheckpointError(
            f"A {type(value).__name__} cannot be saved; hold it as tensors and plain values."
        )

    def _part(self, part: Part) -> dict[str, Any]:
        name = stored_name(type(part))
        if registered(name) is not type(part):
            raise CheckpointError(f"Another class has taken the name {name}; rename one.")
        fresh = part.clone()
        kept = {key: value for key, value in fresh.settings().items() if key not in part.transient}
        stored = {"part": name, "settings": self._each(part, kept)}
        stored["learned"] = self._each(part, part.learned(), fresh)
        if layers := unnamed_layers(part):
            stored["layers"] = self._each(part, layers, fresh)
        return stored

    def _layer(self, layer: nn.Module) -> dict[str, Any]:
        try:
            name, attributes = describe_layer(layer)
            return {"layer": name, "attributes": self._each(layer, attributes)}
        except CheckpointError as error:
            raise UnstorableLayerError(str(error)) from None

    def _each(self, owner: object, values: dict[str, Any], fresh: Part | None = None) -> dict[str, Any]:
        stored = {}
        for name, value in values.items():
            try:
                stored[name] = self.encode(value)
            except CheckpointError as error:
                if not _is_built_alike(getattr(fresh, name, None), value):
                    where = "" if name == "_modules" else f"{type(owner).__name__}.{name}: "
                    raise type(error)(f"{where}{error}") from None
                # The constructor makes this layer again, code and all, so its weights are enough.
                stored[name] = {"weights": self._each(value, value.state_dict())}
        return stored


def _is_built_alike(fresh: object, trained: object) -> bool:
    if not isinstance(trained, nn.Module) or type(fresh).__name__ != type(trained).__name__:
        return False
    assert isinstance(fresh, nn.Module)
    shapes = [{key: tensor.shape for key, tensor in layer.state_dict().items()} for layer in (fresh, trained)]
    return shapes[0] == shapes[1]


class _Decoder:
    """Undoes `_Encoder`, for a file of the given format version."""

    def __init__(self, version: int) -> None:
        self._version = version
        self._shared: dict[int, Any] = {}

    def decode(self, stored: Any) -> Any:
        if not isinstance(stored, dict):
            return self._decoded(stored)
        if id(stored) not in self._shared:
            self._shared[id(stored)] = self._decoded(stored)
        return self._shared[id(stored)]

    def _decoded(self, stored: Any) -> Any:  # noqa: C901, PLR0911 (a case for each type)
        match stored:
            case {"part": str(name), "settings": settings, "learned": learned}:
                return self._part(name, settings, learned, stored.get("layers", {}))
            case {"parameter": tensor, "trainable": trainable}:
                return nn.Parameter(tensor, requires_grad=trainable)
            case {"array": tensor}:
                return tensor.numpy()
            case {"modules": modules}:
                return nn.ModuleList(self.decode(modules))
            case {"parameters": parameters}:
                return nn.ParameterList(self.decode(parameters))
            case {"layer": str(name), "attributes": attributes}:
                return rebuild_layer(name, {key: self.decode(value) for key, value in attributes.items()})
            case {"function": name}:
                return FUNCTIONS[name]
            case {"mapping": mapping}:
                return {key: self.decode(item) for key, item in mapping.items()}
            case {"set": items}:
                return set(self.decode(items))
            case dict():
                raise ValueError(f"it holds an unknown entry with the keys {list(stored)}")
            case list() | tuple():
                return type(stored)(self.decode(item) for item in stored)
        return stored

    def _part(
        self, name: str, settings: dict[str, Any], learned: dict[str, Any], layers: dict[str, Any]
    ) -> Part:
        part_class = registered(name) if self._version > 1 else _format_1_class(name, settings)
        if part_class is not None and stored_name(part_class) == "TwoViews" and "history_" in learned:
            part_class = registered("DenseTwoViews")  # Release 1.0 fitted another method under that name.
        if part_class is None:
            raise CheckpointError(
                f"The checkpoint needs a class {name!r}, which this nbtorch does not have. "
                "Upgrade nbtorch or, if the class is your own, import it first (--import MODULE)."
            )
        part = construct(part_class, {key: self.decode(value) for key, value in settings.items()})
        for key in learned:
            if key.startswith("_") or not key.endswith("_"):
                raise ValueError(f"{key!r} is not the name of a learned value")
        for key in layers:
            if key.startswith("__") or callable(getattr(part_class, key, None)) or not is_users(part_class):
                raise ValueError(f"{key!r} is not the name of a layer")
        _warn_of_lost_weights(part, layers)
        for key, value in (learned | layers).items():
            if isinstance(value, dict) and "weights" in value:
                weights = {name: self.decode(tensor) for name, tensor in value["weights"].items()}
                getattr(part, key).load_state_dict(weights, assign=True)
            elif key in layers and isinstance(value, Tensor) and isinstance(part, nn.Module):
                vars(part).pop(key, None)
                part.register_buffer(key, value)
            else:
                setattr(part, key, self.decode(value))
        return part.eval() if isinstance(part, nn.Module) else part


def _warn_of_lost_weights(part: Part, stored: dict[str, Any]) -> None:
    lost = [
        name
        for name, layer in unnamed_layers(part).items()
        if name not in stored
        and (isinstance(layer, nn.Parameter) or (isinstance(layer, nn.Module) and layer.state_dict()))
    ]
    if lost:
        warn(
            f"The checkpoint has no weights for {listed(lost)} of {type(part).__name__}, which nbtorch 1.0 "
            "did not save. They are untrained, so this model's results are wrong. Train it again."
        )


def _format_1_class(name: str, settings: dict[str, Any]) -> type[Part] | None:
    """Where a user's class shares the name of a built-in one, the stored arguments tell which it was."""
    built_in = registered(name) if name in _BUILT_INTO_FORMAT_1 else None
    users = users_class(name)
    if built_in is None or users is None:
        return built_in or users
    ours = built_in.defaults().keys() - set(built_in.transient)
    theirs = users.defaults().keys() - set(users.transient)
    return users if settings.keys() == theirs != ours else built_in
