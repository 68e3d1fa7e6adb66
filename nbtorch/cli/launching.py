"""Runs that ask for Hydra's own machinery: launchers, sweepers, run folders, logging and callbacks."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from nbtorch.cli.configuration import (
    CONF,
    HydraRequest,
    check_complete,
    default_folder,
    job_part,
    without_password,
)
from nbtorch.cli.overrides import key_of, quoted
from nbtorch.errors import ConfigError, NbtorchError
from nbtorch.reading.passwords import hide_password, with_password

_FOR_SWEEPS = ("hydra.sweep", "hydra.launcher", "hydra/sweeper", "hydra/launcher")
_FOR_ONE_RUN = ("hydra.run.",)
_SET_BY_HYDRA = ("hydra.runtime", "hydra.overrides", "hydra.job.num", "hydra.job.id", "hydra.job.config_name")
_FOR_HYDRAS_HELP = ("hydra.help", "hydra/help", "hydra.hydra_help", "hydra/hydra_help")


def launch_with_hydra(command: str, request: HydraRequest, job: Callable[[DictConfig], Any]) -> None:
    """Run `job` on each config that Hydra's sweeper makes, wherever its launcher puts it."""
    _refuse_what_has_no_effect(command, request)
    check_complete(command, job_part(request.config))
    root, own_out = _folder(command, request)
    # A launcher's workers are new processes, which never saw the password that the URL has lost.
    url = with_password(str(OmegaConf.select(request.config, "data.url")))
    is_sweep = request.is_sweep
    start = Path.cwd()

    def task(config: DictConfig) -> Any:
        hide_password(url)
        config.out = str(start / config.out) if own_out else HydraConfig.get().runtime.output_dir
        try:
            result = job(without_password(config))
            if result is None and "direction" in HydraConfig.get().sweeper:
                raise ConfigError(
                    f"This fit has no {config.objective}, as it holds no rows out. Set objective."
                )
            return result
        except NbtorchError as error:
            if Path.cwd() != start:
                print(f"With hydra.job.chdir, a relative path starts at {Path.cwd()}.", file=sys.stderr)
            if is_sweep:  # Hydra would tell of the first failure only, and only at the end.
                print(f"Error in run {HydraConfig.get().job.num}: {error}", file=sys.stderr)
            raise

    arguments = [*request.overrides, f"hydra.{'sweep' if is_sweep else 'run'}.dir={quoted(root)}"]
    if not any(key_of(override) == "hydra.job.name" for override in arguments):
        arguments.append(f"hydra.job.name={command}")
    if is_sweep:
        arguments.insert(0, "--multirun")
    with _as_a_hydra_program(arguments):
        try:
            hydra.main(str(CONF), command, version_base="1.3")(task)()
        except (HydraException, OmegaConfBaseException) as error:
            raise ConfigError(f"Hydra cannot run this: {hide_password(str(error))}") from error
    if is_sweep:
        best = Path(root) / "optimization_results.yaml"
        print(
            f"The sweep is in {Path(root).resolve()}" + f", and its best trial in {best.name}" * best.exists()
        )


def _refuse_what_has_no_effect(command: str, request: HydraRequest) -> None:
    if "out" not in request.config or command == "watch":
        raise ConfigError(f"{command} takes no hydra.* options, as it makes no run folder.")
    for key in map(key_of, request.overrides):
        if key.startswith(_SET_BY_HYDRA + _FOR_HYDRAS_HELP):
            raise ConfigError(f"{key} would have no effect here. Leave it out.")
        if key.startswith(_FOR_SWEEPS) and not request.is_sweep:
            raise ConfigError(f"{key} has an effect only in a sweep. Add --multirun.")
        if key.startswith(_FOR_ONE_RUN) and request.is_sweep:
            raise ConfigError(f"{key} has no effect in a sweep. Use out, or hydra.sweep.dir.")
    if "direction" in request.config.hydra.sweeper:
        if not request.is_sweep:
            raise ConfigError("A sweeper is chosen, which has an effect only in a sweep. Add --multirun.")
        if "objective" not in request.config:
            raise ConfigError(f"{command} has no objective for a sweeper to optimise; train has.")


def _folder(command: str, request: HydraRequest) -> tuple[str, bool]:
    """Hydra's folder for the run or the sweep, and whether each run has an `out` of its own beside it."""
    kind = "sweep" if request.is_sweep else "run"
    written: Any = OmegaConf.to_container(request.config)
    outs = [override for override in request.overrides if key_of(override) == "out"]
    own_out = request.is_sweep and ("${" in str(written["out"]) or "out" in request.swept)
    if f"hydra.{kind}.dir" in request.changed:
        if outs and not own_out and f"hydra.{kind}.dir" in map(key_of, request.overrides):
            raise ConfigError(f"out and hydra.{kind}.dir both name the folder. Give one of them.")
        if own_out or not outs:
            return str(request.config.hydra[kind].dir), own_out
    if own_out or request.config.out is None:
        return default_folder(command), own_out
    return str(Path(str(request.config.out)).expanduser()), False


@contextmanager
def _as_a_hydra_program(arguments: list[str]) -> Iterator[None]:
    """`hydra.main` reads `sys.argv`, takes over logging, and exits on an error unless it is told not to."""
    root = logging.getLogger()
    argv = sys.argv
    full_error = os.environ.get("HYDRA_FULL_ERROR")
    handlers = root.handlers[:]
    level = root.level
    sys.argv = ["nbtorch", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        del os.environ["HYDRA_FULL_ERROR"]
        os.environ.update({} if full_error is None else {"HYDRA_FULL_ERROR": full_error})
        for handler in set(root.handlers) - set(handlers):
            handler.close()
        root.handlers[:] = handlers
        root.setLevel(level)
