"""How every loop is compiled, and the array type that the whole package annotates with."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, free of the GIL, with a disk cache where a folder is writable."""
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy", **options)(function)


def summing(function: Function) -> Function:
    """As `compiled`, and free to add in any order, so that sums of floats are vectorised."""
    return compiled(function, fastmath={"reassoc", "contract", "nsz"})
