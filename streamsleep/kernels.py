"""How the inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.options import DefaultOptions

Function = TypeVar("Function", bound=Callable[..., Any])

# Without reference counts, and without a wrapper for callers in C, compiling takes a third less time. Numba does not
# promise these options, so each is given only if this release has it.
_WANTED: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
_LEAN = {name: on for name, on in _WANTED.items() if hasattr(DefaultOptions, name)}


def kernel(*, nogil: bool = True, **options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, cached and free of the GIL. A kernel can neither allocate nor return an array: its caller does."""
    return cast(Callable[[Function], Function], numba.njit(cache=True, nogil=nogil, **_LEAN, **options))
