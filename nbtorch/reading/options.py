"""What a user can say about a file, checked before anything is read."""

import codecs
import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from datetime import tzinfo
from typing import Any

import pandas as pd

from nbtorch.data.columns import folded
from nbtorch.data.provenance import Provenance
from nbtorch.errors import ConfigError, check_choice, check_flag, nearest
from nbtorch.reading.sheet_file import read_sheet
from nbtorch.reading.times.periods import Bound, Period, parse_bound, parse_periods
from nbtorch.reading.values.quality import code_of
from nbtorch.signals.sheet import Sheet, Tag, hold_in_seconds
from nbtorch.signals.vocabulary import SECONDS_IN

WHITESPACE = "whitespace"
NO_SEPARATOR = "none"
EACH_FILE = "file"  # As the `run` option: every file is a run.
ONE_SOURCE = ("url", "query", "start", "end", "exclude")  # Not for a second table of the same command.
_LASTING = (
    "time",
    "time_format",
    "tag",
    "value",
    "ignore",
    "sentinels",
    "repeated",
    "quality",
    "good_quality",
)
_MARKS = {"comma": ",", "point": ".", "dot": ".", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|"}


@dataclass(frozen=True)
class Options:
    """The options of `read_table`, where each is described. None leaves a choice to the reader.

    Attributes:
        hold: Seconds by tag, where `*` stands for all others.
        soft: The options that a model remembered or the sheet implies. They give way to a file that differs.
        usual: How the training files wrote what this one may leave open: `dayfirst`, `decimal` and `opc`.
        settled: The kinds of remark that training has made already.
    """

    time: tuple[str, ...] | None = None  # Empty: the table has no time.
    run: str | None = None
    label: str | None = None
    columns: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    wanted: tuple[str, ...] = ()
    rename: tuple[tuple[str, str], ...] = ()
    tag: str | None = None
    value: str | None = None
    sheet: str | int | None = None
    sentinels: tuple[float, ...] = ()
    resample: pd.Timedelta | None = None
    repeated: str | None = None
    timezone: tzinfo | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None  # Zero: the table has no header.
    start: Bound | None = None
    end: Bound | None = None
    exclude: tuple[Period, ...] = ()
    sensors: Sheet = field(default_factory=Sheet)
    hold: dict[str, float] | None = None
    quality: tuple[str, ...] | None = None  # Empty: no column is one of quality.
    good_quality: tuple[str, ...] = ()
    modes: bool = False
    url: str | None = field(default=None, repr=False)
    query: str | None = None

    is_for_model: bool = False
    soft: frozenset[str] = frozenset()
    usual: dict[str, Any] = field(default_factory=dict)
    settled: frozenset[str] = frozenset()

    @classmethod
    def names(cls) -> list[str]:
        """The options that a user can give."""
        names = [field.name for field in fields(cls)]
        return [*names[: names.index("is_for_model")], "like"]

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Options":
        """Check options as they come from a call or a command line."""
        for name in given:
            if name not in cls.names():
                raise ConfigError(f"The reader has no option {name!r}. {nearest(name, cls.names())}")
        given = {name: value for name, value in given.items() if value is not None}
        like = given.pop("like", None)
        dayfirst = given.get("dayfirst")
        options = cls(**{name: _checked(name, value, dayfirst) for name, value in given.items()})
        if (options.url is None) != (options.query is None):
            raise ConfigError("A database needs both data.url and data.query.")
        if like is not None:
            options = options._like(reading_of(like), given.keys())
        if options.label is None and len(labels := options.sensors.named("label")) == 1:
            options = replace(options, label=labels[0], soft=options.soft | {"label"})
        return options

    def _like(self, reading: Mapping[str, Any], given: Collection[str]) -> "Options":
        """These options, and for the rest those that a model was trained with."""
        stored = dict(reading["options"])
        usual = {name: stored.pop(name) for name in ("dayfirst", "decimal", "opc") if name in stored}
        stored = {name: _checked(name, value) for name, value in stored.items()}
        renamed = dict(stored.pop("rename", ())) | dict(self.rename)
        stored = {name: value for name, value in stored.items() if name not in given}
        # What was not guessed in training is not guessed now.
        trained = {
            name: tag.over(Tag(kind="measurement"))
            for name, tag in Sheet.from_plain(reading["sheet"]).items()
        }
        return replace(
            self,
            **stored,
            rename=tuple(renamed.items()),
            sensors=self.sensors.over(Sheet(trained)),
            wanted=(*(name for name, tag in trained.items() if tag.kind != "label"), *self.wanted),
            is_for_model=True,
            soft=frozenset([*stored, *({"hold"} - set(given))]),
            usual=usual,
            settled=frozenset(reading["settled"]),
        )

    def lasting(self) -> dict[str, Any]:
        """The options that are not tied to one file, as plain values that `parse` takes."""
        kept = {name: getattr(self, name) for name in _LASTING}
        kept |= {name: False for name in ("time", "quality") if kept[name] == ()}
        kept |= {"rename": dict(self.rename) or None, "resample": self.resample and str(self.resample)}
        if self.run != EACH_FILE:
            kept["run"] = self.run
        if self.timezone is not None:
            with suppress(ConfigError):  # A zone of dateutil's has no name to store.
                kept["timezone"] = str(_timezone(str(self.timezone)))
        return {name: value for name, value in kept.items() if value not in (None, ())}

    def without(self, *names: str) -> "Options":
        """The options with those of `names` that are soft left to the reader."""
        return replace(self, **{name: getattr(Options(), name) for name in names if name in self.soft})

    def hold_of(self, name: str) -> float | None:
        """For how many seconds a tag's readings are held; None leaves it to the reader."""
        stated = {folded(tag): age for tag, age in (self.hold or {}).items()}
        ages = (stated.get(folded(name)), stated.get("*"), self.sensors.of(name).hold)
        return next((age for age in ages if age is not None), 0.0 if self.is_for_model else None)


def reading_of(model: Any) -> Mapping[str, Any]:
    """What a trained model remembers of how its data were read."""
    if isinstance(model, Mapping) and model.keys() == {"sheet", "options", "settled"}:
        return model
    if reading := getattr(model, "reading_", None):
        return reading
    columns = getattr(model, "columns_", None) or [
        *getattr(model, "targets_", ()),
        *getattr(model, "inputs_", ()),
    ]
    if not columns:
        raise ConfigError(f"like takes a fitted monitor, plant or forecaster, not {model!r:.60}.")
    return Provenance().remembered(columns)


def reading_of_all(models: Iterable[Any]) -> dict[str, Any]:
    """The same for models that were trained on one table."""
    each = [reading_of(model) for model in models]
    return {**each[0], "sheet": {name: facts for own in each for name, facts in own["sheet"].items()}}


def _checked(option: str, value: Any, dayfirst: bool | None = None) -> Any:  # noqa: C901, PLR0912, PLR0911 (a case for each option)
    match option:
        case "start" | "end":
            return parse_bound(option, value, dayfirst)
        case "exclude":
            return parse_periods(value, dayfirst)
        case "sensors":
            return read_sheet(value)
        case "hold":
            ages = value if isinstance(value, Mapping) else {"*": value}
            return {str(name): hold_in_seconds(option, age) for name, age in ages.items()}
        case "good_quality":
            return tuple(map(code_of, _as_tuple(value, str)))
        case "url" | "query":
            return str(value)
        case "time" | "quality":
            return () if value is False else _as_tuple(value, str)
        case "columns" | "ignore" | "wanted":
            return _as_tuple(value, str)
        case "run" | "label" | "tag" | "value":
            if isinstance(value, bool) or not isinstance(value, str | int):
                raise ConfigError(f"{option} must be the name of one column, not {value!r}.")
            return str(value)
        case "rename":
            if not isinstance(value, Mapping):
                raise ConfigError(
                    f"rename maps names in the file to others, as {{T1:oil}} does, not {value!r}."
                )
            return tuple((str(written), str(name)) for written, name in value.items())
        case "sentinels":
            return _sentinels(value)
        case "resample":
            return _period(value)
        case "repeated":
            check_choice(option, value, ["first", "last", "mean"])
        case "dayfirst" | "modes":
            check_flag(option, value)
        case "timezone":
            return _timezone(value)
        case "time_format" if not isinstance(value, str) or "%" not in value:
            if value not in [*SECONDS_IN, "excel"]:
                raise ConfigError(
                    f"time_format must be a pattern such as '%d/%m/%Y %H:%M', or 'excel', or a unit "
                    f"({', '.join(SECONDS_IN)}), not {value!r}."
                )
        case "separator":
            return _separator(value)
        case "decimal":
            check_choice(option, value, ["point", "comma", "dot", ".", ","])
            return _MARKS.get(value, value)
        case "encoding":
            return _encoding(value)
        case "header":
            if value is not False and not (isinstance(value, int) and value >= 1):
                raise ConfigError(
                    f"header must be the line of the names, counted from 1, or false, not {value!r}."
                )
            return int(value)
    return value


def _as_tuple(value: Any, kind: type) -> tuple[Any, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(kind(item) for item in value) if several else (kind(value),)


def _sentinels(value: Any) -> tuple[float, ...]:
    try:
        return tuple(number for number in _as_tuple(value, float) if math.isfinite(number))
    except (TypeError, ValueError):
        raise ConfigError(f"sentinels must be numbers such as [-9999, 888.8], not {value!r}.") from None


def _period(value: Any) -> pd.Timedelta:
    problem = ConfigError(f"resample must be a period with a unit, such as 30s, 10min or 1h, not {value!r}.")
    if str(value).replace(".", "").isdigit():
        raise problem
    try:
        period = pd.Timedelta(f"1{value}" if str(value).isalpha() else value)
    except (TypeError, ValueError):
        raise problem from None
    if not period >= pd.Timedelta(microseconds=1):
        raise problem
    return period


def _timezone(value: Any) -> tzinfo | None:
    try:
        return pd.Timestamp(0, tz=value if isinstance(value, tzinfo) else str(value)).tz
    except (KeyError, ValueError, OSError):
        from zoneinfo import available_timezones

        raise ConfigError(
            f"timezone must be a zone such as Europe/Paris or an offset such as UTC+01:00, not {value!r}. "
            + nearest(value, sorted(available_timezones()))
        ) from None


def _separator(value: Any) -> str:
    separator = (_MARKS | {"space": " "}).get(str(value), str(value))
    if len(separator) != 1 or not separator.isascii() or separator.isalnum() or separator in '"\r\n':
        check_choice("separator", value, ["comma", "semicolon", "tab", "pipe", WHITESPACE, NO_SEPARATOR])
    return separator


def _encoding(value: Any) -> str:
    try:
        "a".encode(str(value))
    except LookupError:
        usual = ["utf-8", "utf-16", "cp1250", "cp1251", "cp1252", "latin-1", "shift_jis", "gbk"]
        raise ConfigError(f"There is no encoding {value!r}. {nearest(value, usual)}") from None
    return codecs.lookup(str(value)).name
