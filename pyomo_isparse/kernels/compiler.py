"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile at the first call, cache on disk where possible, and run without the GIL."""
    return _compiled(function)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, for loops that vectorise only if they never meet a NaN."""
    return _compiled(function, fastmath={"nnan", "nsz", "reassoc", "contract"})


def helper(function: Function) -> Function:
    """For a function that only kernels call. It builds faster, as it needs no entry from Python."""
    return cast(Function, register_jitable(error_model="numpy")(function))


def _compiled(function: Function, **settings: Any) -> Function:
    settings.update(nogil=True, error_model="numpy")
    try:
        return cast(Function, njit(cache=True, **settings)(function))
    except RuntimeError:  # numba found no folder to write to, as in a read-only container
        return cast(Function, njit(**settings)(function))
