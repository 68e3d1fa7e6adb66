"""`nbtorch export`: a monitor as one ONNX graph."""

from omegaconf import DictConfig

from nbtorch import checkpoint
from nbtorch.cli.output import output_folder, say
from nbtorch.cli.tables import dataset_from, new_chunks
from nbtorch.export import export_onnx
from nbtorch.monitor import Monitor


def run(config: DictConfig) -> None:
    """Write `model.onnx`, after checking it under onnxruntime."""
    monitor = checkpoint.load(config.ckpt)
    with output_folder(config, "export", ["model.onnx"]) as folder:
        has_data = config.data.get("path") is not None or dataset_from(config.data)
        data = (
            next(new_chunks(config.data, monitor.columns_))
            if has_data and isinstance(monitor, Monitor)
            else None
        )
        say("Recording the graph, which takes some seconds.")
        difference = export_onnx(monitor, folder / "model.onnx", data)
        rows = "your data" if has_data else "made-up rows"
        print(f"On {rows}, onnxruntime agrees with nbtorch to a relative {difference:.1g}.")
