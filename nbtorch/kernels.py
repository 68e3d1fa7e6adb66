"""Compiled loops for recursions, which tensor operations can only run a row at a time."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def runs_compiled(tensor: Tensor) -> bool:
    """Whether a kernel may work on `tensor`. Other devices, and graphs being recorded, need plain torch."""
    return tensor.is_cpu and not (torch.compiler.is_compiling() or torch.jit.is_tracing())


def kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop over arrays with numba, which is slow to import, when it is first called."""

    @functools.cache
    def compiled() -> Any:
        import numba

        options = {"nogil": True, "error_model": "numpy"}
        try:
            return numba.njit(loop, cache=True, **options)
        except RuntimeError:  # There is nowhere to write the cache.
            return numba.njit(loop, **options)

    @functools.wraps(loop)
    def call(*arrays: Any) -> Any:
        return compiled()(*arrays)

    return call
