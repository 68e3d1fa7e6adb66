"""What everything that nbtorch stores has in common.

A part follows scikit-learn's convention: its constructor checks and stores keyword arguments (the
*settings*), and whatever it learns from data goes into attributes that end in an underscore. Those two
sets of values describe it fully, so cloning, printing and saving are written once, here and in
`checkpoint.py`.
"""

import copy
import importlib
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

from torch import Tensor, nn

from nbtorch.errors import ConfigError, nearest
from nbtorch.randomness import borrowed_generators

State: TypeAlias = dict[str, Tensor]
"""What a computation remembers between rows. Keys and shapes never change once it is fitted."""

PartT = TypeVar("PartT", bound="Part")

_REGISTRY: dict[str, type["Part"]] = {}  # By stored name, in the order of definition.
_WITH_MOST_PARTS = {"compat", "detection", "models"}
_WITHOUT_PARTS = {
    "__main__",
    "cli",
    "conf",
    "data_module",
    "diagnosis",
    "export",
    "reading",
    "report",
    "wording",
}


def stored_name(part: type) -> str:
    """`Name` for a class of nbtorch and `module.Name` for a user's, so that the two never collide."""
    return part.__name__ if part.__module__.startswith("nbtorch.") else f"{part.__module__}.{part.__name__}"


class Part:
    """An object that is rebuilt from its settings and its learned values."""

    kind: ClassVar[str] = ""
    """The short name by which a user may ask for this class, such as `"t2"`."""

    transient: ClassVar[tuple[str, ...]] = ()
    """Settings that belong to one machine or run, and so are not saved."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _REGISTRY.pop(stored_name(cls), None)
        _REGISTRY[stored_name(cls)] = cls

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The constructor's arguments with their default values."""
        arguments = list(inspect.signature(cls.__init__).parameters.values())[1:]
        return {a.name: a.default for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)}

    def settings(self) -> dict[str, Any]:
        """The arguments that this part was built with."""
        return {name: getattr(self, name) for name in self.defaults()}

    def learned(self) -> dict[str, Any]:
        """Everything that fitting has added."""
        held = dict(vars(self))
        for table in ("_parameters", "_buffers", "_modules"):
            held |= held.get(table, {})
        return {name: value for name, value in held.items() if _is_learned(name)}

    def clone(self, **changes: Any) -> Self:
        """An unfitted copy, with any settings changed."""
        settings = {name: _cloned(value) for name, value in (self.settings() | changes).items()}
        return construct(type(self), settings)

    def __sklearn_clone__(self) -> Self:
        """Lets `sklearn.base.clone` copy a part."""
        return self.clone()

    def adopt(self, fitted: "Part") -> Self:
        """Take over everything that another part has learned."""
        for name, value in fitted.learned().items():
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        defaults = self.defaults()
        changed = (f"{k}={v!r}" for k, v in self.settings().items() if repr(v) != repr(defaults[k]))
        return f"{type(self).__name__}({', '.join(changed)})"


class Module(Part, nn.Module):
    """A part that holds tensors. A learned tensor becomes a buffer, and so follows `.to(device)`."""

    def __setattr__(self, name: str, value: Any) -> None:
        is_plain_tensor = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
        if is_plain_tensor and _is_learned(name) and name not in self._buffers:
            if hasattr(self, name):
                delattr(self, name)
            self.register_buffer(name, value)
        else:
            super().__setattr__(name, value)


def is_users(part: type) -> bool:
    """Whether a class was defined outside nbtorch."""
    return "." in stored_name(part)


def construct(part: type[PartT], settings: Mapping[str, Any]) -> PartT:
    """Call a constructor. A user's may create layers, whose starting weights draw random numbers."""
    if not is_users(part):
        return part(**settings)
    with borrowed_generators():
        return part(**settings)


def substate(state: State, owner: str) -> State:
    """The entries of `state` that `nested(owner, ...)` put there."""
    prefix = f"{owner}."
    return {key[len(prefix) :]: value for key, value in state.items() if key.startswith(prefix)}


def nested(owner: str, state: State) -> State:
    """A child's state under its owner's name, ready to merge into the parent's."""
    return {f"{owner}.{key}": value for key, value in state.items()}


def registered(name: str) -> type[Part] | None:
    """The class with this stored name. Nothing outside nbtorch is imported to find it."""
    if "." in name:  # A user's class may have moved, as from a script to a module.
        return _REGISTRY.get(name) or users_class(name.rpartition(".")[2])
    package = importlib.import_module("nbtorch")
    if name in package.__all__:
        getattr(package, name)
    _import_until(lambda: name in _REGISTRY)
    return _REGISTRY.get(name)


def users_class(name: str) -> type[Part] | None:
    """The latest class called `name` that was defined outside nbtorch."""
    return next((part for stored, part in reversed(_REGISTRY.items()) if stored.endswith(f".{name}")), None)


def resolve(base: type[PartT], choice: PartT | str | Mapping[str, Any], option: str) -> PartT:
    """An unfitted part, from an instance, a kind, or a mapping such as `{"kind": "q", "weighted": True}`."""
    if isinstance(choice, base):
        return choice.clone()
    if not isinstance(choice, str | Mapping):
        raise ConfigError(f"{option} takes a name or a {base.__name__}, not {choice!r}.")
    settings = {"kind": choice} if isinstance(choice, str) else dict(choice)
    kind = settings.pop("kind", base.kind)

    def kinds() -> dict[str, type[PartT]]:
        # Users' classes come last and win, so that a kind added to nbtorch never replaces theirs.
        parts = sorted(_REGISTRY.values(), key=is_users)
        return {part.kind: part for part in parts if issubclass(part, base) and vars(part).get("kind")}

    _import_until(lambda: kind in kinds())
    if kind not in kinds():
        raise ConfigError(f"{option} cannot be {kind!r}. {nearest(kind, kinds())}")
    return build(kinds()[kind], settings)


def build(part: type[PartT], settings: Mapping[str, Any]) -> PartT:
    """Construct a part from a user's settings, naming any that is mistyped or missing."""
    defaults = part.defaults()
    for name in settings:
        if name not in defaults:
            raise ConfigError(f"{part.__name__} has no option {name!r}. {nearest(name, defaults)}")
    for name, default in defaults.items():
        if default is inspect.Parameter.empty and name not in settings:
            raise ConfigError(f"{part.__name__} needs the option {name!r}.")
    return construct(part, settings)


def _import_until(found: Callable[[], bool], package: str = "nbtorch") -> None:
    """Import the modules that may define parts, and stop at the first hit, as some are slow to import."""
    if found():
        return
    modules = pkgutil.iter_modules(getattr(importlib.import_module(package), "__path__", []))
    for module in sorted(modules, key=lambda module: module.name not in _WITH_MOST_PARTS):
        if module.name not in _WITHOUT_PARTS:
            _import_until(found, f"{package}.{module.name}")


def _is_learned(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _cloned(value: Any) -> Any:
    if isinstance(value, Part):
        return value.clone()
    if isinstance(value, nn.Module):  # Or a fit would train the caller's own, and every fold the same one.
        return copy.deepcopy(value)
    if isinstance(value, list | tuple):
        return type(value)(_cloned(item) for item in value)
    if isinstance(value, dict):
        return {key: _cloned(item) for key, item in value.items()}
    return value
