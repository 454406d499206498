"""How every loop is compiled, and the array type that the whole package annotates with."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, full or unwritable costs only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            # Damaged pickles fail in any way. With an empty index, the next save replaces them.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, free of the GIL, with a disk cache where a folder is writable."""
    loop = numba.njit(nogil=True, error_model="numpy", **options)(function)
    # This is what cache=True does, with numba's own class.
    with suppress(RuntimeError):
        loop._cache = _ForgivingCache(function)
    return loop


def summing(function: Function) -> Function:
    """As `compiled`, and free to add in any order, so that sums of floats are vectorised."""
    return compiled(function, fastmath={"reassoc", "contract", "nsz"})
