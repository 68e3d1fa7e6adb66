"""`nbtorch watch`: a JSON line for each live sample, or for each turn of an event."""

import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from omegaconf import DictConfig

from nbtorch.cli.configuration import plain
from nbtorch.cli.objects import load_detector
from nbtorch.cli.output import say
from nbtorch.cli.tables import reader_arguments
from nbtorch.errors import ConfigError, check_choice
from nbtorch.operations.live.event_lines import EVENT_LOG
from nbtorch.operations.live.journal import LOG, json_line
from nbtorch.operations.live.watcher import Watcher


def run(config: DictConfig) -> None:
    """Score standard input or a growing file, until it ends or the process is told to stop."""
    if "_target_" in config.data or config.data.get("url") or not isinstance(config.data.path, str | None):
        raise ConfigError("watch follows one file, in data.path, or else standard input.")
    check_choice("lines", config.lines, ("samples", "events"))
    config.data.path = config.data.path or "-"
    options = reader_arguments(config.data)
    path = options.pop("path")
    source = sys.stdin.buffer if path == "-" else path
    options |= {name: config[name] for name in ("out", "follow", "backlog", "poll")}
    watcher = Watcher(load_detector(config.ckpt), source, mute=plain(config.mute), **options)
    say(f"Watching {'standard input' if path == '-' else path}. Ctrl-C stops.")
    states: Counter[str] = Counter()
    tells_events = config.lines == "events"
    with _on_termination(watcher.stop), closing(watcher.events() if tells_events else iter(watcher)) as lines:
        try:
            for line in lines:
                states[line["change" if tells_events else "state"]] += 1
                print(json_line(line), flush=True)
        except BrokenPipeError:  # The reader has gone; Python must not try to flush to it again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    counts = "".join(f", {count:,} {state}" for state, count in states.most_common())
    say(f"{states.total():,} {'lines on events' if tells_events else 'samples'}{counts}.")
    if config.out is not None:
        logs = f"{LOG}, {EVENT_LOG}" if tells_events else LOG
        say(f"Results are in {Path(config.out).expanduser().resolve()}: {logs}")


@contextmanager
def _on_termination(stop: Callable[[], None]) -> Iterator[None]:
    """Let a first Ctrl-C or SIGTERM finish the lines in hand. A second one has its usual effect."""
    is_main = threading.current_thread() is threading.main_thread()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def handle(*_: object) -> None:
        restore()
        stop()

    for number in usual:
        signal.signal(number, handle)
    try:
        yield
    finally:
        restore()
