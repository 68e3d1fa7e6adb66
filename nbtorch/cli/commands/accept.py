"""`nbtorch accept`: a period that was healthy after all, learned into a new checkpoint."""

from pathlib import Path

from omegaconf import DictConfig

from nbtorch import checkpoint
from nbtorch.cli.commands.calibrate import carry_over, check_no_store
from nbtorch.cli.configuration import plain
from nbtorch.cli.output import output_folder
from nbtorch.cli.tables import new_table
from nbtorch.errors import counted, listed
from nbtorch.files import write_json
from nbtorch.monitoring.monitor import Monitor

_BLUNTED = 1.5  # A smallest bias that grows by less than half is not worth a line.


def run(config: DictConfig) -> None:
    """Write a new checkpoint that is quiet on the period, leaving the old one as it is."""
    monitor = checkpoint.load_as(Monitor, config.ckpt)
    home = Path(config.ckpt).expanduser().parent
    with output_folder(config, "accept", ["model.ckpt", "metrics.json"]) as folder:
        check_no_store(folder, home)
        before = monitor.summary_.get("detectable_bias", {})
        monitor.accept(new_table(config.data, monitor), plain(config.sensors))
        monitor.save(folder / "model.ckpt")
        carry_over(home, folder, monitor)
        write_json(folder / "metrics.json", monitor.summary_)

        period = monitor.summary_["accepted"][-1]
        was = f"{100 * period['alarm_before']:.3g} %"
        left = f"{100 * period['alarm_after']:.3g} %"
        print(
            f"Accepted {counted(period['rows'], 'row')} from {period['start']} to {period['end']} for "
            f"{'all sensors' if period['sensors'] is None else listed(period['sensors'])}. Of those rows, "
            f"{was} were in alarm before, and {left} are now."
        )
        for sensor, bias in monitor.summary_["detectable_bias"].items():
            if before[sensor] and (bias is None or bias > _BLUNTED * before[sensor]):
                now = "none is found" if bias is None else f"it is {bias:g}"
                print(f"The smallest bias found in {sensor} was {before[sensor]:g}; now {now}.")
