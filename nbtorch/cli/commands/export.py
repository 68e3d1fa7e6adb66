"""`nbtorch export`: a monitor as one ONNX graph."""

from omegaconf import DictConfig

from nbtorch import checkpoint
from nbtorch.cli.output import output_folder, say
from nbtorch.cli.tables import has_data, new_chunks
from nbtorch.monitoring.monitor import Monitor
from nbtorch.operations.export.monitor_graph import export_onnx


def run(config: DictConfig) -> None:
    """Write `model.onnx`, after checking it under onnxruntime."""
    monitor = checkpoint.load_as(Monitor, config.ckpt)
    with output_folder(config, "export", ["model.onnx"]) as folder:
        data = next(new_chunks(config.data, monitor)) if has_data(config.data) else None
        say("Recording the graph, which takes some seconds.")
        difference = export_onnx(monitor, folder / "model.onnx", data)
        rows = "made-up rows" if data is None else "your data"
        print(f"On {rows}, onnxruntime agrees with nbtorch to a relative {difference:.1g}.")
