"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile at the first call, cache on disk, and run without the GIL."""
    return cast(Function, njit(cache=True, nogil=True, error_model="numpy")(function))


def vector_kernel(function: Function) -> Function:
    """As `kernel`, for loops that vectorise only if they never meet a NaN."""
    flags = {"nnan", "nsz", "reassoc", "contract"}
    return cast(
        Function, njit(cache=True, nogil=True, error_model="numpy", fastmath=flags)(function)
    )
