"""Compiled loops for recursions, which tensor operations can only run a row at a time.

A `kernel` is a loop over arrays. It may call a `formula`, which is a small function for one step of its
equations. A formula that uses only operators and `elementwise` takes tensors as well as numbers, so the
compiled loop and its torch form share it.
"""

import functools
import inspect
import pickle
import types
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record", bound=tuple[Any, ...])

_ON_NUMBERS: dict[Callable[..., Any], Callable[..., Any]] = {}  # What a kernel runs for each formula.
_KNOWN_TO_NUMBA: set[Callable[..., Any]] = set()


def runs_compiled(tensor: Tensor) -> bool:
    """Whether a kernel may work on `tensor`. Other devices, and graphs being recorded, need plain torch."""
    return tensor.is_cpu and not is_being_recorded()


def is_being_recorded() -> bool:
    """Whether torch is making a graph of what runs, as for export."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def as_arrays(record: Record) -> Record:
    """A named tuple of CPU tensors with arrays in their place, for a kernel."""
    return type(record)(*[np.ascontiguousarray(tensor.numpy()) for tensor in record])


def as_tensors(arrays: Iterable[np.ndarray]) -> list[Tensor]:
    """What a kernel has returned, as tensors."""
    return [torch.from_numpy(array) for array in arrays]


def formula(function: Function) -> Function:
    """Let kernels call a function. It may read and fill the arrays that it is given, but not make any."""
    _ON_NUMBERS[function] = function
    return function


def on_numbers(replacement: Callable[..., Any]) -> Callable[[Function], Function]:
    """Let kernels call a function of tensors, and run `replacement` in its place."""

    def register(function: Function) -> Function:
        _ON_NUMBERS[function] = replacement
        return function

    return register


class kernel:
    """Compiles a loop over arrays with numba, which is slow to import, when it is first called."""

    def __init__(self, loop: Callable[..., Any]) -> None:
        functools.update_wrapper(self, loop)
        self._loop = loop

    def __call__(self, *arrays: Any) -> Any:
        try:
            return self._compiled(*arrays)
        except (EOFError, pickle.UnpicklingError, OSError):
            # Numba's cache is empty or cut short, as after a power cut. The loop has not begun to run.
            try:
                self._compiled.recompile()  # Which starts the cache afresh.
                return self._compiled(*arrays)
            except OSError:
                self._compiled = self._compile(cache=False)
                return self._compiled(*arrays)

    def __reduce__(self) -> str:
        return self._loop.__qualname__  # Copied and pickled by name, like a function.

    @functools.cached_property
    def _compiled(self) -> Any:
        try:
            return self._compile(cache=True)
        except RuntimeError:  # There is nowhere to write the cache.
            return self._compile(cache=False)

    def _compile(self, cache: bool) -> Any:
        import numba

        formulas = _formulas_called_by(self._loop)
        for function in formulas - _KNOWN_TO_NUMBA:
            _tell_numba_of(function)
        return numba.njit(_named_after(formulas, self._loop), cache=cache, nogil=True, error_model="numpy")


def _formulas_called_by(function: Callable[..., Any]) -> set[Callable[..., Any]]:
    """The formulas that a function calls, itself or through other formulas."""
    called: set[Callable[..., Any]] = set()
    callers = [function]
    while callers:
        caller = callers.pop()
        for name in caller.__code__.co_names:
            value = caller.__globals__.get(name)
            if isinstance(value, types.FunctionType) and value in _ON_NUMBERS and value not in called:
                called.add(value)
                callers.append(_ON_NUMBERS[value])
    return called


def _tell_numba_of(function: Callable[..., Any]) -> None:
    from numba.extending import overload

    def implementation(*types_of_arguments: Any) -> Callable[..., Any]:
        return _ON_NUMBERS[function]

    # Inlined, and without counting references to its arrays, a formula costs no more than its lines would.
    options: Any = {"forceinline": True, "_nrt": False, "error_model": "numpy"}
    overload(function, jit_options=options, strict=False)(implementation)
    _KNOWN_TO_NUMBA.add(function)


def _named_after(formulas: set[Callable[..., Any]], loop: Callable[..., Any]) -> Callable[..., Any]:
    """The loop under a name that changes with its formulas' files, as numba's cache watches only its own."""
    checksum = 0
    for file in sorted({inspect.getfile(function) for function in formulas} - {inspect.getfile(loop)}):
        if Path(file).is_file():
            checksum = zlib.crc32(Path(file).read_bytes(), checksum)
    named = types.FunctionType(loop.__code__, loop.__globals__, loop.__name__)
    named.__qualname__ = f"{loop.__qualname__}_{checksum:x}"
    return named
