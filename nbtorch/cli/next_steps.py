"""Commands that a user may want to run next, ready to paste."""

from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig

from nbtorch.cli.configuration import plain
from nbtorch.cli.output import typed

# The period is the finding's own, and a database's address may hold a password.
_NOT_REPEATED = ("start", "end", "inputs", "target", "url", "query")


def accept_command(config: DictConfig, start: Any, end: Any, sensors: Sequence[str]) -> str:
    """The `accept` that takes a period of the data that `detect` read, from `start` and before `end`."""
    data = {} if "_target_" in config.data else plain(config.data)
    options: dict[str, Any] = {"ckpt": str(config.ckpt), "data.path": "FILE"}
    options |= {f"data.{k}": v for k, v in data.items() if v is not None and k not in _NOT_REPEATED}
    options |= {"data.start": start, "data.end": end, "sensors": list(sensors)}
    return "nbtorch accept " + " ".join(typed(f"{key}={_written(value)}") for key, value in options.items())


def _written(value: Any) -> str:
    """Write a value in the grammar of overrides, with quotes only where they are needed."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_written, value))}]"
    if not isinstance(value, str):
        return str(value).lower()
    is_plain = value.isascii() and all(letter.isalnum() or letter in "_-+./:*" for letter in value)
    return (
        value
        if is_plain and value and not _is_literal(value)
        else QuotedString(value, Quote.single).with_quotes().replace("${", "\\${")
    )


def _is_literal(text: str) -> bool:
    """Whether it would be read as something other than text."""
    try:
        float(text)
    except ValueError:
        return text.lower() in ("null", "true", "false")
    return True
