"""From a torch module that takes one row to an ONNX graph that takes any number.

Recording one row needs no symbolic shapes and unrolls no recursion. A `Scan` node then repeats it. This
module imports the extra `[onnx]`.
"""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import onnx
import torch
from onnx import helper
from onnxscript import DOUBLE, opset18, optimizer, script
from onnxscript.ir.passes.common import ClearMetadataAndDocStringPass
from torch import Tensor, nn

from nbtorch.errors import ConfigError

op: Any = opset18  # Its annotations do not know that it takes Python numbers and lists.

_OPSET = 18
_IR_VERSION = 8  # The oldest that has this opset, so that older runtimes open the file.


@script(default_opset=op)
def _solve(systems: DOUBLE, right: DOUBLE) -> DOUBLE:
    """Gauss-Jordan for one positive definite system, passing over rows that are the identity's."""
    system = op.Squeeze(systems, [0])
    identity = op.EyeLike(system)
    differs = op.Cast(op.ReduceMax(op.Abs(system - identity), [1], keepdims=0), to=onnx.TensorProto.BOOL)
    pivots = op.Squeeze(op.NonZero(differs), [0])
    table = op.Concat(system, op.Squeeze(right, [0]), axis=1)
    for step in range(op.Size(pivots)):
        pivot = op.Gather(pivots, step)
        row = op.Gather(table, pivot) / op.Gather(op.Gather(table, pivot), pivot)
        is_pivot = op.Cast(op.Unsqueeze(op.Gather(identity, pivot), [1]), to=onnx.TensorProto.BOOL)
        table = op.Where(is_pivot, row, table - op.Unsqueeze(op.Gather(table, pivot, axis=1), [1]) * row)
    return op.Unsqueeze(op.Slice(table, op.Shape(system, start=1), op.Shape(table, start=1), [1]), [0])


def _extreme(reduction: str) -> Callable[..., Any]:
    """The maximum or minimum that is NaN if any entry is, as in torch. Onnxruntime's may skip a NaN."""

    def translate(values: Any, dim: Sequence[int] = (), keepdim: bool = False) -> Any:
        axes = op.Constant(value_ints=list(dim)) if dim else None
        extreme = getattr(op, reduction)(values, axes, keepdims=keepdim)
        if not values.dtype.is_floating_point():
            return extreme
        gaps = op.Where(op.IsNaN(values), values, op.CastLike(0.0, values))
        return op.Add(extreme, op.ReduceSum(gaps, axes, keepdims=keepdim))

    return translate


_TRANSLATIONS: dict[Any, Any] = {
    torch.ops.aten.linalg_solve.default: lambda systems, right: _solve(systems, right),
    torch.ops.aten.amax.default: _extreme("ReduceMax"),
    torch.ops.aten.amin.default: _extreme("ReduceMin"),
}
"""Operations that ONNX lacks, or that onnxruntime does differently or not in float64."""


def record_step(step: nn.Module, example: tuple[Tensor, ...], name: str) -> onnx.ModelProto:
    """The graph of `step` for inputs shaped like `example`."""
    silenced = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                step.eval(),
                tuple(tensor.clone() for tensor in example),
                dynamo=True,
                opset_version=_OPSET,
                custom_translation_table=_TRANSLATIONS,
                optimize=False,
                verbose=False,
            )
            assert program is not None
            # Not the whole optimiser, whose rewrites take a constant near 0 or 1 for exactly that.
            optimizer.fold_constants(program.model)
            optimizer.remove_unused_nodes(program.model)
            ClearMetadataAndDocStringPass()(program.model)  # Stack traces, with the paths of this machine.
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise ConfigError(
            f"This {name} monitor cannot be exported, as a part of it has no ONNX form ({cause}). "
            "`nbtorch watch` runs it live."
        ) from error
    finally:
        logging.disable(silenced)
    return program.model_proto


def scan_over_rows(step: onnx.ModelProto, inputs: list[str], outputs: list[str]) -> onnx.ModelProto:
    """Repeat a step for each row.

    Args:
        step: From the memory and one row [1, n] to the next memory and that row's results [1, ...].
        inputs: Names for the rows [T, n], then for the memory.
        outputs: Names for the next memory, then for the results [T, ...].
    """
    body = onnx.compose.add_prefix_graph(step.graph, "step/")
    (rows, *memory) = inputs
    for name, output in zip(outputs, body.output, strict=True):  # A Scan cannot give one value twice.
        body.node.append(helper.make_node("Identity", [output.name], [f"step/output/{name}"]))
        output.name = f"step/output/{name}"
    kept = outputs[: len(memory)]
    results = outputs[len(memory) :]
    stacked = [f"stacked/{name}" for name in results]
    nodes = [
        helper.make_node("Constant", [], ["axis"], value_ints=[1]),
        helper.make_node("Unsqueeze", [rows, "axis"], ["single_rows"]),
        helper.make_node("Scan", [*memory, "single_rows"], kept + stacked, body=body, num_scan_inputs=1),
        *(helper.make_node("Squeeze", [f"stacked/{name}", "axis"], [name]) for name in results),
    ]

    def outer(name: str, inner: onnx.ValueInfoProto) -> onnx.ValueInfoProto:
        shape: list[int | str] = [size.dim_value for size in inner.type.tensor_type.shape.dim]
        if name == rows or name in results:
            shape[0] = "T"
        return helper.make_tensor_value_info(name, inner.type.tensor_type.elem_type, shape)

    graph = helper.make_graph(
        nodes,
        "monitor",
        [outer(rows, body.input[-1]), *map(outer, memory, body.input)],
        list(map(outer, outputs, body.output)),
    )
    return helper.make_model(
        graph, opset_imports=step.opset_import, ir_version=_IR_VERSION, functions=step.functions
    )
