"""From a command line to Hydra configs. Composing, unlike `hydra.main`, leaves the working folder alone."""

import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from textwrap import indent
from typing import Any, NamedTuple

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from nbtorch.cli.commands import COMMANDS
from nbtorch.cli.overrides import expand, key_of, unexpanded
from nbtorch.errors import ConfigError, nearest
from nbtorch.reading.passwords import hide_password

_PACKAGE = Path(__file__).parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""A wheel carries `conf/` inside the package; a checkout has it at the top."""

_FROM_FILE = "from_file"
_GLOBAL_PACKAGE = "# @package _global_"
_OPEN_GROUPS = (
    "optimizer.",
    "scheduler.",
    "trainer.",
    "callbacks.",
    "logger.",
    "limit.",
    "rule.",
    "running.",
    "region.",
    "model.blocks.",
    "model.approximator.",
    "data.rename.",
    "data.hold.",
)
"""Their keys depend on what is chosen, so the chosen class checks them instead of Hydra."""


_WHOLE_GROUPS = ("callbacks", "logger")
"""Lists of objects, which a file replaces rather than adds to."""

_SET_BY_COMPOSING = ("hydra.runtime", "hydra.overrides", "hydra.job.override_dirname", "hydra.searchpath")
_PLUG_INS = {"hydra/launcher/joblib", "hydra/sweeper/optuna"}


class HydraRequest(NamedTuple):
    """A command line that sets something under `hydra`, itself or through a config file.

    Attributes:
        overrides: As Hydra takes them, with their sweeps.
        config: The config of one of the runs, with its `hydra` node.
        changed: The keys of that node that differ from Hydra's defaults.
        swept: The keys to which the command line gives several values.
        is_sweep: Whether there are to be several runs.
    """

    overrides: list[str]
    config: DictConfig
    changed: set[str]
    swept: list[str]
    is_sweep: bool


def hydra_request(
    command: str, overrides: list[str], multirun: bool, file: Path | None, extra_dir: Path | None
) -> HydraRequest | None:
    """What Hydra itself must run, or None if `jobs` serves."""
    is_named = any(key_of(override).startswith(("hydra.", "hydra/")) for override in overrides)
    if not (is_named or extra_dir or file or "experiment" in map(key_of, overrides)):
        return None
    whole, sample, swept = unexpanded(overrides)
    setup = _setup(command, whole, file, extra_dir)
    try:
        config = _composed(command, setup, sample, with_hydra=True)
    except ConfigError:
        if is_named or not swept or multirun:
            raise
        return None  # Several values without --multirun, which `jobs` reads as a list or explains.
    usual = dict(_leaves(OmegaConf.to_container(_composed(command, [], [], with_hydra=True).hydra), "hydra."))
    changed = {
        key
        for key, value in _leaves(OmegaConf.to_container(config.hydra), "hydra.")
        if value != usual.get(key) and not key.startswith(_SET_BY_COMPOSING)
    }
    if not (is_named or changed):
        return None
    is_sweep = multirun or str(config.hydra.mode).endswith("MULTIRUN")
    if not is_sweep:
        (whole,) = expand(overrides, False)
        swept = []
    return HydraRequest(setup + _opened(whole), config, changed, swept, is_sweep)


def jobs(
    command: str, overrides: list[str], multirun: bool, file: Path | None, extra_dir: Path | None
) -> list[tuple[list[str], DictConfig]]:
    """The overrides and config of each run, all composed before any starts."""
    expanded = expand(overrides, multirun)
    configs = [_compose(command, job, file, extra_dir) for job in expanded]
    if "out" in configs[0] and multirun and len({config.out for config in configs}) < max(len(configs), 2):
        root = configs[0].out or default_folder(command)
        for number, config in enumerate(configs):
            config.out = str(Path(root) / str(number))
    return list(zip(expanded, configs, strict=True))


def default_folder(command: str) -> str:
    """A new folder under `runs/`, for a user who names none."""
    return f"runs/{command}-{datetime.now():%Y%m%d-%H%M%S-%f}"[:-3]


def check_complete(command: str, config: DictConfig) -> None:
    """Raise a `ConfigError` that names any required option without a value."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        example = "".join(f" For example: nbtorch {command} {e}" for e in COMMANDS[command].examples[:1])
        raise ConfigError(f"{command} needs {' and '.join(f'{key}=...' for key in missing)}.{example}")


def job_part(config: DictConfig) -> DictConfig:
    """A config without its `hydra` node."""
    return without_password(OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]))


def as_yaml(config: DictConfig) -> str:
    """A config as text that `--config` accepts."""
    return OmegaConf.to_yaml(config)


def plain(node: Any) -> Any:
    """A config node as ordinary dicts and lists."""
    return OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node


def describe(command: str, overrides: list[str]) -> str:
    """The groups and options of a command, as `overrides` choose them, with the comments of their files."""
    given = dict(override.partition("=")[::2] for override in overrides)
    if "task" in given and (task := CONF / "task" / f"{given['task']}.yaml").is_file():
        given = _default_choices(task) | given
    main = CONF / f"{command}.yaml"
    groups = []
    options = [_commented_options(main)]
    for group, usual in _default_choices(main).items():
        groups.append(f"  {group}= {' | '.join(_choices(group))}")
        if (chosen := CONF / group / f"{given.get(group, usual)}.yaml").is_file():
            is_global = chosen.read_text(encoding="utf-8").startswith(_GLOBAL_PACKAGE)
            own = _commented_options(chosen)
            if own != "{}":
                options.append(own if is_global else f"{group}:\n{indent(own, '  ')}")
    text = "options and their defaults:\n" + indent("\n\n".join(options), "  ")
    if not groups:
        return text
    hint = f"A choice may bring other options: nbtorch {command} GROUP=CHOICE --help"
    return "\n".join(["groups:", *groups, "", hint, "", text])


def _default_choices(file: Path) -> dict[str, Any]:
    """What the defaults list of a config file chooses for each group."""
    defaults = yaml.safe_load(file.read_text(encoding="utf-8")).get("defaults", [])
    choices = [choice for entry in defaults if isinstance(entry, dict) for choice in entry.items()]
    return {group.removeprefix("override /"): choice for group, choice in choices}


def _commented_options(file: Path) -> str:
    """The text of a config file, without the entries that are meant for Hydra."""
    text = file.read_text(encoding="utf-8").removeprefix(_GLOBAL_PACKAGE)
    lines = text.splitlines()
    root = yaml.compose(text)
    for key, value in reversed(root.value if root else []):
        if key.value in ("defaults", "_target_"):
            last = value.value[-1].start_mark if isinstance(value, yaml.SequenceNode) else value.end_mark
            del lines[key.start_mark.line : last.line + 1]
    return "\n".join(lines).strip()


def _choices(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def _compose(command: str, overrides: list[str], file: Path | None, extra_dir: Path | None) -> DictConfig:
    return without_password(_composed(command, _setup(command, overrides, file, extra_dir), overrides))


def _opened(overrides: list[str]) -> list[str]:
    return [f"++{o}" if o.startswith(_OPEN_GROUPS) else o for o in overrides]


def _setup(command: str, overrides: list[str], file: Path | None, extra_dir: Path | None) -> list[str]:
    """The overrides that stand for `--config` and `--config-dir`."""
    setup = _from_file(command, file, {key_of(o) for o in overrides}) if file else []
    if extra_dir is not None:
        if not extra_dir.is_dir():
            raise ConfigError(f"--config-dir {extra_dir} is not a folder.")
        if "hydra.searchpath" in map(key_of, overrides):
            raise ConfigError("hydra.searchpath would replace --config-dir. Give one of them.")
        setup.append(f"hydra.searchpath=['file://{extra_dir.resolve().as_posix()}']")
    return setup


def _composed(command: str, setup: list[str], overrides: list[str], with_hydra: bool = False) -> DictConfig:
    opened = _opened(overrides)
    with initialize_config_dir(str(CONF), version_base="1.3"):
        try:
            config = compose(command, setup + opened, return_hydra_config=with_hydra)
            if not with_hydra:  # Some of Hydra's own values exist only once a job runs.
                OmegaConf.to_container(config, resolve=True)
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise _mistake(command, setup, opened, error) from error
    return config


def without_password(config: DictConfig) -> DictConfig:
    """The config, with the password of a URL from a file or the environment kept out of it."""
    if isinstance(url := OmegaConf.select(config, "data.url"), str) and hide_password(url) != url:
        config.data.url = hide_password(url)
    return config


def _from_file(command: str, file: Path, overridden: set[str]) -> list[str]:
    """Offer a user's YAML file to Hydra, as choices that the command line still overrides."""
    try:
        content = plain(OmegaConf.load(file))
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise ConfigError(f"Cannot read the config {file}: {hide_password(str(error))}") from error
    if not isinstance(content, dict):
        raise ConfigError(f"{file} must hold `key: value` lines, as a config.yaml of an earlier run does.")
    store = ConfigStore.instance()
    choices = []
    for group in [group for group in _default_choices(CONF / f"{command}.yaml") if group in content]:
        if group in overridden:
            del content[group]
        elif isinstance(content[group], str):
            choices.append(f"{group}={content.pop(group)}")
        elif isinstance(content[group], dict) and ("_target_" in content[group] or group in _WHOLE_GROUPS):
            # A whole object: merging it over the default one would mix two classes' options.
            store.store(group=group, name=_FROM_FILE, node=content.pop(group))
            choices.append(f"{group}={_FROM_FILE}")
    with initialize_config_dir(str(CONF), version_base="1.3"):
        try:
            known = compose(command, choices)
        except HydraException as error:
            raise _mistake(command, [], choices, error) from error
    for key in content:
        if key not in list(known):
            raise ConfigError(f"{file} has the unknown option {key!r}. {nearest(key, known)}")
    store.store(group="given", name=_FROM_FILE, node=content, package="_global_")
    return [*choices, f"+given={_FROM_FILE}"]


def _mistake(command: str, setup: list[str], overrides: list[str], error: Exception) -> ConfigError:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        if error.missing_cfg_file in _PLUG_INS:
            return ConfigError(f'{group}={choice} needs a plug-in. Run pip install "nbtorch[sweep]".')
        if group.startswith("hydra/"):
            return ConfigError(
                f"There is no {group} called {choice!r}. {nearest(choice, error.options or [])}"
            )
        hint = f"For a file, write data.path={choice}" if "." in choice else nearest(choice, _choices(group))
        return ConfigError(f"There is no {group} called {choice!r}. {hint}")
    if unknown := re.search(r"Could not override '([^']+)'", str(error)):
        if unknown[1].startswith("hydra"):
            return ConfigError(f"Hydra has no option {unknown[1]!r} with this launcher and sweeper.")
        groups = [o for o in overrides if (CONF / key_of(o)).is_dir() and key_of(o) != unknown[1]]
        keys = list(_keys(OmegaConf.to_container(compose(command, setup + groups))))
        if command == "train":
            keys += ["experiment", "debug"]
        elsewhere = [key for key in keys if key.endswith(f".{unknown[1]}")]
        hint = f"Did you mean {elsewhere[0]!r}?" if elsewhere else nearest(unknown[1], keys)
        for task in _choices("task") if command == "train" else []:
            if unknown[1] in list(OmegaConf.load(CONF / "task" / f"{task}.yaml")):
                hint = f"It belongs to task={task}."
        return ConfigError(f"{command} has no option {unknown[1]!r}. {hint}")
    return ConfigError(f"The options do not fit together: {hide_password(str(error)).splitlines()[0]}")


def _leaves(node: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        yield from (
            _leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else [(f"{prefix}{key}", value)]
        )


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        if not key.startswith("_"):
            yield f"{prefix}{key}"
            if isinstance(value, dict):
                yield from _keys(value, f"{prefix}{key}.")
