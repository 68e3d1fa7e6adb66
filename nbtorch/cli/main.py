"""The `nbtorch` command: arguments in, one clear message out if anything is wrong."""

import argparse
import gc
import importlib
import io
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from nbtorch import __version__
from nbtorch.cli.commands import COMMANDS, SCORING_COMMANDS
from nbtorch.errors import ConfigError, NbtorchError, NbtorchWarning, nearest
from nbtorch.reading.passwords import hide_password
from nbtorch.training import scoring_only

if TYPE_CHECKING:
    from omegaconf import DictConfig

_OUT_OF_MEMORY = "can't allocate memory|not enough memory|out of memory|std::bad_alloc|ALLOC_FAILED"


def launch(*leading: str) -> NoReturn:
    """Run the process's own arguments, after any `leading` ones, and exit."""
    # Importing torch makes a million lasting objects, and scanning them for cycles would cost a second.
    gc.set_threshold(100_000)
    arguments = [*leading, *sys.argv[1:]]
    # A user's own model may call on Lightning anywhere, as in its constructor.
    has_own_code = any(argument.startswith("--import") for argument in arguments)
    scoring_only.is_on = bool(arguments) and arguments[0] in SCORING_COMMANDS and not has_own_code
    status = main(arguments)
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    # cmd does not take single quotes off an argument.
    arguments = [hide_password(re.sub(r"^'([\w.+~/@-]+=.*)'$", r"\1", argument)) for argument in arguments]
    for stream in (sys.stdout, sys.stderr):  # A name that the locale cannot spell is escaped.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _in_plain_words():
            _dispatch(list(arguments))
    except NbtorchError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1
    except KeyboardInterrupt:
        print("Interrupted. Earlier results are untouched.", file=sys.stderr)
        return 130
    return 0


@contextmanager
def _in_plain_words() -> Iterator[None]:
    """Show each warning as one line, and a lack of memory as an error with a remedy."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", NbtorchWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            yield
    except (MemoryError, RuntimeError) as error:
        # Torch has no class for this on the CPU.
        if isinstance(error, RuntimeError) and not re.search(_OUT_OF_MEMORY, str(error)):
            raise
        raise NbtorchError(
            "There is not enough memory. Use fewer sensors, lags or rows, a smaller model, or a smaller "
            "trainer.batch_size."
        ) from error


def _run_job(name: str, imports: list[str], config: "DictConfig") -> object:
    """One run, here or in a launcher's worker. Returns what a sweeper optimises, if the command has that."""
    from nbtorch.cli.configuration import check_complete

    with _in_plain_words():
        for module in imports:
            _import_own(module)
        check_complete(name, config)
        return importlib.import_module(f"nbtorch.cli.commands.{name}").run(config)


def _dispatch(arguments: list[str]) -> None:
    if not arguments or arguments[0] in ("-h", "--help", "help"):
        print(_overview())
        return
    if arguments[0] == "--version":
        print(f"nbtorch {__version__}")
        return
    name = arguments[0]
    if name not in COMMANDS:
        raise ConfigError(f"There is no command {name!r}. {nearest(name, COMMANDS)}")
    flags = _parser(name).parse_intermixed_args(arguments[1:])

    from nbtorch.cli import configuration

    if flags.help:
        print(f"{_parser(name).format_help()}\n{configuration.describe(name, flags.overrides)}")
        return
    for module in flags.imports:
        _import_own(module)
    asked = name, flags.overrides, flags.multirun, flags.config, flags.config_dir
    if request := configuration.hydra_request(*asked):
        if flags.cfg:
            print(configuration.as_yaml(configuration.job_part(request.config)))
            return
        from nbtorch.cli.launching import launch_with_hydra

        launch_with_hydra(name, request, partial(_run_job, name, flags.imports))
        return
    _run_jobs(name, flags, configuration.jobs(*asked))


def _run_jobs(name: str, flags: argparse.Namespace, jobs: "Sequence[tuple[list[str], DictConfig]]") -> None:
    """Run each job of a sweep, and go on after one that fails."""
    from nbtorch.cli import configuration

    failed = []
    for number, (overrides, config) in enumerate(jobs, start=1):
        if flags.multirun:
            print(f"Run {number} of {len(jobs)}: {' '.join(overrides)}", file=sys.stderr)
        if flags.cfg:
            print(configuration.as_yaml(config))
            continue
        configuration.check_complete(name, config)
        try:
            _run_job(name, [], config)
        except NbtorchError as error:
            if len(jobs) == 1:
                raise
            print(f"Error: {error}", file=sys.stderr)
            failed.append(str(number))
    if failed:
        raise NbtorchError(f"Of {len(jobs)} runs, these failed: {', '.join(failed)}.")


def _import_own(module: str) -> None:
    """A user's module, from the working folder or wherever Python finds it."""
    sys.path.append(str(Path.cwd()))
    try:
        importlib.import_module(module.removesuffix(".py"))
    except (ImportError, TypeError, ValueError) as error:
        raise ConfigError(f"--import cannot import {module!r}: {error}") from error


def _parser(name: str) -> argparse.ArgumentParser:
    examples = "".join(f"\n  nbtorch {name} {example}" for example in COMMANDS[name].examples)
    parser = argparse.ArgumentParser(
        prog=f"nbtorch {name}",
        description=COMMANDS[name].summary,
        epilog=f"examples:{examples}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument(
        "overrides", nargs="*", metavar="key=value", help="Hydra overrides of the options below"
    )
    parser.add_argument("-h", "--help", action="store_true", help="show this text")
    parser.add_argument("-m", "--multirun", action="store_true", help="run each combination of key=a,b,c")
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="start from a YAML file, such as a config.yaml"
    )
    parser.add_argument(
        "--config-dir", type=Path, metavar="DIR", help="also look here for models, experiments..."
    )
    parser.add_argument(
        "--import",
        dest="imports",
        action="append",
        default=[],
        metavar="MODULE",
        help="import your own models first",
    )
    parser.add_argument("--cfg", choices=["job"], help="print the config, and run nothing")
    return parser


def _overview() -> str:
    commands = "\n".join(f"  {name:<10} {command.summary}" for name, command in COMMANDS.items())
    examples = "\n".join(
        f"  nbtorch {name} {COMMANDS[name].examples[0]}" for name in ("inspect", "train", "detect")
    )
    return (
        "usage: nbtorch COMMAND [key=value ...]\n\n"
        "Learn how a process behaves when healthy; say when it stops, since when, and "
        "which sensors show it.\n\n"
        f"commands:\n{commands}\n\nexamples:\n{examples}\n\n"
        "`nbtorch COMMAND --help` lists a command's options."
    )
