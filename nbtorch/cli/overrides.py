"""Hydra's override grammar, made forgiving of the names that plants give their files and sensors."""

from itertools import product
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from nbtorch.errors import ConfigError

# `out=007` names a folder, not the number seven.
_TEXT_KEYS = {"out", "ckpt", "path", "store", "time", "run", "label", "column", "separator", "decimal"}
_TEXT_KEYS |= {"patterns", "normal", "new", "asset", "start", "end", "remove", "address", "plant", "future"}
_NAME_KEYS = {"columns", "ignore", "inputs", "target"}


def key_of(override: str) -> str:
    """The key that an override sets."""
    return override.partition("=")[0].lstrip("+~")


def expand(overrides: list[str], multirun: bool) -> list[list[str]]:
    """The overrides of each run."""
    parseable = [_parseable(override, multirun) for override in overrides]
    if not multirun:
        return [parseable]
    values: dict[str, list[str]] = {}
    try:
        for override in OverridesParser.create().parse_overrides(parseable):
            key = override.get_key_element()
            if not override.is_sweep_override():
                values[key] = [str(override.input_line)]
            elif override.is_discrete_sweep():
                values[key] = [f"{key}={value}" for value in override.sweep_string_iterator()]
            else:
                raise ConfigError(
                    f"Cannot sweep {override.input_line}. List the values, as {key}=a,b,c, or add "
                    "hydra/sweeper=optuna."
                )
    except HydraException as error:
        raise ConfigError(str(error)) from error
    return [list(job) for job in product(*values.values())]


def unexpanded(overrides: list[str]) -> tuple[list[str], list[str], list[str]]:
    """For Hydra's own sweepers: the overrides whole, those of one sample run, and the keys that are swept."""
    whole = [_parseable(override, True) for override in overrides]
    sample = []
    swept = []
    try:
        for override in OverridesParser.create().parse_overrides(whole):
            if not override.is_sweep_override():
                sample.append(str(override.input_line))
                continue
            swept.append(override.key_or_group)
            sweep: Any = override.value()
            first = next(override.sweep_string_iterator()) if override.is_discrete_sweep() else sweep.start
            sample.append(f"{override.get_key_element()}={first}")
    except HydraException as error:
        raise ConfigError(str(error)) from error
    return whole, sample, swept


def _parseable(override: str, multirun: bool) -> str:
    key, equals, value = override.partition("=")
    if override.startswith("~"):
        return override
    if not equals:
        raise ConfigError(
            f"Options take the form key=value, not {override!r}. For a file, write data.path={override}"
        )
    leaf = key_of(override).rpartition(".")[2]
    try:
        is_sweep = OverridesParser.create().parse_override(override).is_sweep_override()
        parses = True
    except HydraException:
        is_sweep = multirun and "," in value and not value.startswith("[")
        parses = False
    if is_sweep and multirun:
        return override if parses else f"{key}={_quoted_items(value)}"
    if (
        parses
        and not is_sweep
        and (value in ("null", "true", "false") or value[:1] in "'\"" or "${" in value)
    ):
        return override
    # In a Windows path, the grammar would take a backslash for an escape.
    is_text = leaf in _TEXT_KEYS | _NAME_KEYS or ("\\" in value and not value.startswith("{"))
    if value.startswith("[") and value.endswith("]") and (is_text or not parses):
        return (
            override if parses and ("'" in value or '"' in value) else f"{key}=[{_quoted_items(value[1:-1])}]"
        )
    if is_sweep and leaf in _NAME_KEYS:
        return f"{key}=[{_quoted_items(value)}]"
    if is_sweep and not is_text:
        raise ConfigError(
            f"{override} gives several values. Write {key}=[{value}] for a list, or add --multirun."
        )
    return f"{key}={quoted(value)}" if is_text or not parses else override


def quoted(text: str) -> str:
    """Any text as the value of an override."""
    return QuotedString(text=text, quote=Quote.single).with_quotes()


def _quoted_items(text: str) -> str:
    return ",".join(quoted(item.strip()) for item in text.split(",") if item.strip())
